"""Sums over replications, from which every line of a table follows.

Each measure is a function of the mean and the spread of some *series*, which has a value for each
replication: an estimate, its squared error, whether its interval covered. The same code adds them
up in NumPy, for results that were kept, and on the device, for those that are not.
"""

import collections
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxord._base.arrays import AnyArray, is_unusable, numpy_unless_traced
from jaxord._base.notes import NOTE_BITS, Note
from jaxord._numerics import student
from jaxord._studies.control_sums import ControlSums, controls_in, sum_with_controls
from jaxord._studies.quantities import Part, parts_of
from jaxord._studies.snapshot import Outcome
from jaxord.analysis._measurable import Columns

_CHUNK = 2**16  # A multiple of the number of folds, so that every chunk starts with fold 0.


class Series(NamedTuple):
    """Values `(replications, quantities)` in units of `2 ** exponent`, and which of them count."""

    name: str
    values: AnyArray
    used: AnyArray
    exponent: Any = 0


class Moments(NamedTuple):
    """Sums of one series for each of its quantities, taken about `shift` to keep their digits."""

    size: AnyArray
    shift: AnyArray
    total: AnyArray
    squares: AnyArray

    def __add__(self, other: Any) -> "Moments":
        shift = np.where(self.size > 0, self.shift, other.shift)
        with np.errstate(invalid="ignore"):  # A sum that has overflowed is reported later.
            step = other.shift - shift
        squares = other.squares + step * (2 * other.total + step * other.size)
        total = self.total + other.total + step * other.size
        return Moments(self.size + other.size, shift, total, self.squares + squares)

    def times(self, unit: np.ndarray) -> "Moments":
        return Moments(self.size, self.shift * unit, self.total * unit, self.squares * unit**2)

    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(invalid="ignore", divide="ignore"):
            offset = self.total / self.size
            variance = (self.squares - offset * self.total) / np.maximum(self.size - 1, 0)
            return np.asarray(self.shift + offset), np.sqrt(np.maximum(variance, 0))


class Tally(NamedTuple):
    """Everything that a table needs to know of some replications.

    Attributes:
        parts: The `Moments` of each part's series, by name.
        notes: How many replications left each bit of `Note`.
        controls: The sums for control variates, if the replications returned any.
    """

    parts: list[dict[str, Moments]]
    notes: AnyArray
    controls: ControlSums | None = None

    def __add__(self, other: Any) -> "Tally":
        pairs = zip(self.parts, other.parts, strict=True)
        parts = [{name: a[name] + b[name] for name in a} for a, b in pairs]
        joint = Tally(parts, self.notes + other.notes)
        if self.controls is None:
            return joint
        shift = joint.columns().shift
        first = self.controls.shifted(shift - self.columns().shift)
        second = other.controls.shifted(shift - other.columns().shift)
        return joint._replace(controls=first + second)

    def counting_failures(self, reps: int) -> "Tally":
        """The same, with each rejection rate over all the replications: a failure does not reject.

        If no model was valid there was no trial, and so there is no rate.
        """
        if by_note(self.notes)[Note.INVALID_MODEL] == reps:
            return self

        def over_all(name: str, sums: Moments) -> Moments:
            return (
                sums._replace(size=np.full_like(sums.size, reps))
                if name == "rejection_rate"
                else sums
            )

        found = self._replace(
            parts=[{name: over_all(name, x) for name, x in part.items()} for part in self.parts]
        )
        if self.controls is None:
            return found
        had_failures = found.columns().size != self.columns().size
        with_used = np.where(had_failures, self.controls.gram[:, :, :1], self.controls.with_used)
        lowest, highest = (
            np.where(had_failures, f(x, 0), x)
            for f, x in ((np.minimum, self.controls.lowest), (np.maximum, self.controls.highest))
        )
        return found._replace(
            controls=self.controls._replace(with_used=with_used, lowest=lowest, highest=highest)
        )

    def in_float64(self) -> "Tally":
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), self)

    def columns(self) -> Moments:
        """The moments of all series, joined in the order that `ControlSums` has them in."""
        series = [part[name] for part in self.parts for name in sorted(part)]
        return Moments(*map(np.concatenate, zip(*series, strict=True)))

    def split(self, by_column: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Undoes the joining in `columns`."""
        sizes = [len(part[name].size) for part in self.parts for name in sorted(part)]
        pieces = iter(np.split(by_column, np.cumsum(sizes)[:-1]))
        return [{name: next(pieces) for name in sorted(part)} for part in self.parts]


Groups = tuple[tuple[int, ...], ...]
"""The positions of a result's parts, in groups that are alike and so are added up as one."""


class Packed(NamedTuple):
    """A tally as a device leaves it: with a part for each group, in the units of its `Series`."""

    tally: Tally
    exponents: list[dict[str, Any]]

    def unpacked(self, groups: Groups, sizes: list[int]) -> Tally:
        """The tally in float64, with a part of each of these sizes."""
        joint = self.tally.in_float64()
        units = [
            {name: 2.0 ** np.asarray(x, float) for name, x in each.items()}
            for each in self.exponents
        ]
        parts: list[dict[str, Moments]] = [{} for _ in sizes]
        places: list[list[np.ndarray]] = [[] for _ in sizes]  # Among the controls' columns.
        by_column = [np.zeros(0)]
        for group, sums, unit in zip(groups, joint.parts, units, strict=True):
            ends = np.cumsum([sizes[at] for at in group])
            for name in sorted(sums):
                whole, first = sums[name].times(unit[name]), sum(map(len, by_column))
                by_column.append(np.broadcast_to(unit[name], ends[-1]))
                for at, end in zip(group, ends, strict=True):
                    parts[at][name] = Moments(*(x[end - sizes[at] : end] for x in whole))
                    places[at].append(first + np.arange(end - sizes[at], end))
        if joint.controls is None:
            return Tally(parts, joint.notes)
        columns = np.concatenate([each for part in places for each in part])
        return Tally(parts, joint.notes, joint.controls.taken(columns, np.concatenate(by_column)))


def groups_of(parts: list[Part]) -> Groups:
    groups = collections.defaultdict(list)
    for at, part in enumerate(parts):
        leaves, structure = jax.tree.flatten(part.columns(np.zeros(part.size)))
        groups[structure, *(leaf.dtype for leaf in leaves)].append(at)
    return tuple(map(tuple, groups.values()))


def tally_kept(outcomes: Outcome, truths: list[np.ndarray], level: float) -> Tally:
    """Adds up results in the host's memory, a chunk at a time to bound the copies."""
    groups, sizes = (
        groups_of(parts_of(jax.tree.map(lambda leaf: leaf[:0], outcomes.result))),
        list(map(len, truths)),
    )
    pairs = [(truth, np.zeros_like(truth)) for truth in truths]

    def chunk(start: int) -> Tally:
        some = jax.tree.map(lambda leaf: leaf[start : start + _CHUNK], outcomes)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            packed = tally(some, np.ones(len(some.notes), bool), pairs, level, groups)
            return packed.unpacked(groups, sizes)

    return sum(map(chunk, range(_CHUNK, len(outcomes.notes), _CHUNK)), chunk(0))


def tally(
    outcomes: Outcome, counted: AnyArray, truths: list[Any], level: float, groups: Groups
) -> Packed:
    """Adds up the replications that are `counted`.

    Each truth is a pair whose sum keeps its digits, and is NaN where it is not known.
    """
    xp, all_parts = numpy_unless_traced(counted), parts_of(outcomes.result)
    valid = counted & (outcomes.notes & np.uint32(Note.INVALID_MODEL) == 0)
    notes = count_notes(xp.where(counted, outcomes.notes, 0))
    series = []
    for group in groups:
        members = [(all_parts[at].columns(truths[at][0]), truths[at]) for at in group]
        columns, (truth, rest) = jax.tree.map(lambda *x: xp.concatenate(x, axis=-1), *members)
        series.append(
            {each.name: each for each in _series(columns, valid[:, None], truth, rest, level)}
        )
    parts = [{name: _moments(each) for name, each in part.items()} for part in series]
    exponents = [{name: xp.asarray(x.exponent) for name, x in part.items()} for part in series]
    controls = controls_in(outcomes.result)
    if not controls or not parts:
        return Packed(Tally(parts, notes), exponents)

    used, gaps = [], []
    for by_name, moments in zip(series, parts, strict=True):
        for name in sorted(by_name):
            _, values, is_used, _ = by_name[name]
            used.append(is_used)
            gaps.append(_gaps(values, is_used, moments[name].shift[None]))
    all_used, all_gaps = xp.concatenate(used, axis=1), xp.concatenate(gaps, axis=1)
    sums = sum_with_controls(controls, counted, valid, all_used, all_gaps)
    return Packed(Tally(parts, notes, sums), exponents)


def count_notes(notes: AnyArray) -> AnyArray:
    """How many of the replications' notes have each bit, from the lowest."""
    return (notes[None] & 1 << np.arange(NOTE_BITS, dtype=np.uint32)[:, None] != 0).sum(axis=1)


def by_note(counts: AnyArray) -> dict[Note, int]:
    """What `count_notes` gave, perhaps in a release that had fewer notes."""
    by_bit = {1 << bit: int(count) for bit, count in enumerate(counts)}
    return {what: by_bit.get(what, 0) for what in Note}


def count_of(event: str) -> str:
    """The name of the series that counts an event."""
    return f"count of {event}"


def _series(
    columns: Columns, valid: AnyArray, truth: AnyArray, truth_rest: AnyArray, level: float
) -> Iterator[Series]:
    """The series of some quantities. Their names are stored in checkpoints.

    The series "mean" uses every estimate that is a number. The others also need its standard error
    and its p-value, so that all their measures describe the same replications.
    """
    estimate, xp = columns.estimate, numpy_unless_traced(columns, valid)
    if estimate.dtype.kind == "i":
        used = valid & ~is_unusable(estimate)
    else:
        used = valid & xp.isfinite(_as_float(estimate))
    yield _in_range("mean", estimate, used)

    for other in (columns.stderr, columns.p_value):
        if other is not None:
            used = used & xp.isfinite(other)
    if columns.df is not None:
        used = used & ~xp.isnan(columns.df)
    error = _error(estimate, xp.nan_to_num(truth), truth_rest)
    yield _in_range("estimate", estimate, used)
    yield _squared(_in_range("squared error", error, used))
    if columns.stderr is not None:
        stderr = _as_float(columns.stderr)
        yield _squared(_in_range("variance", stderr, used))
        yield Series("coverage", ~_is_significant(error, stderr, columns.df, level), used)
        if columns.p_value is None:
            rejected = _is_significant(_as_float(estimate), stderr, columns.df, level)
            yield Series("rejection_rate", rejected, used)
    if columns.p_value is not None:
        yield Series("rejection_rate", columns.p_value < 1 - level, used)
    for name, p_value in (columns.tests or {}).items():
        yield Series(name, p_value < 1 - level, valid & xp.isfinite(p_value))
    for name, happened in (columns.events or {}).items():
        yield Series(count_of(name), happened, xp.broadcast_to(valid, happened.shape))


def _in_range(name: str, values: AnyArray, used: AnyArray) -> Series:
    """A series in exact units near its largest value, so that float32 can sum its powers."""
    if (
        isinstance(values, np.ndarray)
        or _as_float(values).dtype != np.float32
        or values.dtype.kind in "biu"
    ):
        return Series(name, values, used)
    values = _as_float(values)
    largest = jnp.max(jnp.where(used, jnp.abs(values), 0).T, axis=1)
    exponent = jnp.clip((lax.bitcast_convert_type(largest, np.int32) >> 23) - 127, -120, 120)
    factor = lax.bitcast_convert_type((127 - exponent) << 23, np.float32)
    return Series(name, values * factor[None], used, exponent)


def _squared(series: Series) -> Series:
    return series._replace(values=series.values**2, exponent=2 * series.exponent)


def _error(estimate: AnyArray, truth: AnyArray, truth_rest: AnyArray) -> AnyArray:
    """`estimate - (truth + truth_rest)`, in an order that loses no digits in float32."""
    if not _is_wide_integer(estimate):
        floats = _as_float(estimate)
        return floats - truth[None].astype(floats.dtype) - truth_rest[None].astype(floats.dtype)
    # Float32 would round a large count, so its last byte is added once the truth is taken away.
    last_byte = estimate % 256
    high = _as_float(estimate - last_byte)
    error = high - truth[None].astype(high.dtype) + _as_float(last_byte)
    return error - truth_rest[None].astype(high.dtype)


def _is_wide_integer(values: AnyArray) -> bool:
    return values.dtype.kind in "iu" and values.dtype.itemsize > 2


def _as_float(values: AnyArray) -> AnyArray:
    if isinstance(values, np.ndarray):
        return values.astype(float)
    return values.astype(np.float32 if values.dtype == np.float32 else float)


def _is_significant(gap: AnyArray, stderr: AnyArray, df: AnyArray | None, level: float) -> AnyArray:
    """Whether a two-sided z test rejects, or with `df` a t test."""
    if df is None:
        return numpy_unless_traced(gap).abs(gap) > NormalDist().inv_cdf((1 + level) / 2) * stderr
    df = numpy_unless_traced(df).minimum(df.astype(gap.dtype), 1e12)
    if isinstance(gap, np.ndarray):
        from scipy.special import stdtr

        return 2 * stdtr(df, -np.abs(gap / stderr)) < 1 - level
    return student.two_sided(gap / stderr, df) < 1 - level  # type: ignore[arg-type]


def _moments(series: Series) -> Moments:
    """The sums of a series about its mean, or for booleans about zero."""
    # Replications go last, where sums vectorise.
    values, used = series.values.T, series.used.T
    xp = numpy_unless_traced(values, used)
    count = xp.sum(used, axis=1)
    if values.dtype == bool:
        total = xp.sum(values & used, axis=1)
        return Moments(count, xp.zeros_like(count), total, total)
    if _is_wide_integer(values) and xp is not np:
        # Float32 would round large counts, so they are measured from the least of them.
        shift = xp.min(xp.where(used, values, np.iinfo(values.dtype).max), axis=1)
    else:
        floats = xp.where(used, _as_float(values), 0)
        shift = xp.sum(floats, axis=1) / xp.maximum(count, 1).astype(floats.dtype)
    gaps = _gaps(values, used, shift[:, None])
    return Moments(count, shift, xp.sum(gaps, axis=1), xp.sum(gaps**2, axis=1))


def _gaps(values: AnyArray, used: AnyArray, shift: AnyArray) -> AnyArray:
    """The values less their shift, as floats; 0 where they are not used."""
    xp = numpy_unless_traced(values, used)
    if values.dtype == bool:
        return _as_float(values & used)
    if _is_wide_integer(values) and xp is not np:
        return xp.where(used, _as_float((values - shift).astype(f"u{values.dtype.itemsize}")), 0)
    return xp.where(used, _as_float(values) - shift, 0)
