"""The results of a study, and their tables."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxord._base.arrays import is_unusable
from jaxord._base.errors import import_extra, warn
from jaxord._base.notes import Note
from jaxord._base.placement import on_device
from jaxord._studies.control_sums import controls_in, layout_of
from jaxord._studies.control_sums.check import fault_of
from jaxord._studies.control_sums.sharpening import Sharpened, sharpened
from jaxord._studies.design import Row
from jaxord._studies.measures import measured
from jaxord._studies.quantities import Part, blank, parts_of
from jaxord._studies.snapshot import Outcome
from jaxord._studies.summary import check_level
from jaxord._studies.summed import SummedResults
from jaxord._studies.tallies import Tally, by_note, tally_kept
from jaxord._studies.truths import TruthOfRow, read_truths
from jaxord.analysis._measurable import Result

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_LEFT_OUT = 0.1
_Lines = Iterator[dict[str, Any]]


class Study:
    """What `study` returns. `len` counts its rows, and indexing gives one row's results.

    Each leaf of those has a leading axis of replications.

    Examples:
        >>> found = jo.study(jax.random.key(0), lambda key, p: jax.random.bernoulli(key, p),
        ...                  {"p": [0.1, 0.5]}, reps=100)
        >>> len(found), found[0].shape
        (2, (100,))
    """

    def __init__(
        self,
        rows: list[Row],
        results: list[Outcome] | list[SummedResults],
        truth: TruthOfRow = None,
        level: float = 0.95,
    ) -> None:
        self._rows, self._results, self._truth, self._level = rows, results, truth, level

    @property
    def design(self) -> list[dict[str, Any]]:
        """The rows, each as a dict from the factors to their labels."""
        return [dict(row.labels) for row in self._rows]

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, row: int) -> Any:
        return on_device(self._outcomes(operator.index(row)).result)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        factors = f" of {', '.join(self._rows[0].labels)}" if self._rows[0].labels else ""
        return f"Study({len(self):,} row(s){factors}; {self._reps:,} replications)"

    def summarize(self, truth: TruthOfRow = None, *, level: float | None = None) -> "DataFrame":
        """Measures each quantity in each row, with Monte Carlo errors (`_mcse`).

        Every quantity gets its `mean`. A result of `jaxord.analysis`, or a dict of `estimate` and
        `stderr`, also gets `empirical_se`, `model_se` and `rejection_rate`, and with a truth
        `bias`, `rmse` and `coverage`. `failed` counts the replications that had no value. They do
        not reject, and the other measures leave them out. `failed_fits` counts those that held a
        failed fit, whatever they returned.

        If the replications returned `jaxord.controls`, and there are at least 100 of them, every
        measure but `empirical_se` is sharpened. The column `controls` then says how many a line
        used. Controls whose mean is not zero are left out, with a warning.

        Args:
            truth: The true values of the estimates, or a function that gives them from any of the
                row's factors, by name. Dicts and Series give them by name, and so does a frame,
                which may have columns of factors too. NaN stands for one that is not known. By
                default, what `study` was given.
            level: The confidence level; tests have size `1 - level`. By default, the study's.

        Returns:
            A pandas frame with the design's columns, and a line for each row and quantity. There
            is a warning if a line leaves out more than a tenth of the replications.
        """
        level = self._level if level is None else check_level(level)
        thinned: list[tuple[float, str]] = []
        faults: list[str] = []

        def measures(position: int) -> _Lines:
            parts, truths, sums = self._tally(position, truth, level)
            sums, failed_fits = sums.counting_failures(self._reps), _count_failed_fits(sums)
            better = self._sharpened(position, sums, faults)
            for part, known, moments, means in zip(parts, truths, sums.parts, better, strict=True):
                failed = self._reps - np.asarray(moments["estimate"].size, int)
                counts = {"reps": self._reps, "failed": failed, "failed_fits": failed_fits}
                yield measured(part, moments, known, means) | counts
                # A line with nothing left shows NaN, and so misleads nobody.
                shares = np.where(failed < self._reps, failed / self._reps, 0)
                if shares.max() > _MOST_LEFT_OUT:
                    name = part.quantities[shares.argmax()]
                    thinned.append((shares.max(), f"{name!r}{self._rows[position].place}"))

        table = self._table(measures)
        if thinned:
            _warn_of_thinned_lines(thinned)
        if faults:
            _warn_of_misused_controls(faults)
        return table

    def to_frame(self) -> "DataFrame":
        """Every result, as a pandas frame with a line for each row, quantity and replication."""

        def replications(position: int) -> _Lines:
            outcomes = jax.device_get(self._outcomes(position))
            invalid = outcomes.notes & np.uint32(Note.INVALID_MODEL) != 0
            for part in parts_of(outcomes.result):
                yield {
                    "quantity": np.repeat(np.array(part.quantities, object), self._reps),
                    "replication": np.tile(np.arange(self._reps), part.size),
                    **{name: x.T.ravel() for name, x in _raw_columns(part, invalid).items()},
                }

        return self._table(replications)

    @property
    def _reps(self) -> int:
        first = self._results[0]
        return len(first.notes) if isinstance(first, Outcome) else len(first)

    def _outcomes(self, position: int) -> Outcome:
        results = self._results[position]
        if not isinstance(results, Outcome):
            raise ValueError(
                "This study ran with keep=False, so it has only its summary. Run it with "
                "keep=True, and perhaps fewer replications, to get each one's results."
            )
        return results

    def _result(self, position: int) -> Any:
        """A row's results. If they were not kept, these have their form and no replications."""
        results = self._results[position]
        return results.result if isinstance(results, Outcome) else blank(results.shapes.result)

    @functools.cached_property
    def _all_parts(self) -> list[Part]:
        """The parts of every row's result."""
        return [part for at in range(len(self)) for part in parts_of(self._result(at))]

    @functools.cached_property
    def _has_controls(self) -> bool:
        return any(controls_in(self._result(at)) for at in range(len(self)))

    def _sharpened(
        self, position: int, sums: Tally, faults: list[str]
    ) -> Sequence[dict[str, Sharpened] | None]:
        """Each part's sharpened means. What is wrong with the controls is added to `faults`."""
        if sums.controls is not None:
            layout = layout_of(controls_in(self._result(position)))
            fault = fault_of(sums.controls, layout)
            if fault is None:
                return sharpened(sums, layout)
            faults.append(f"The controls{self._rows[position].place} {fault}")
        return [{} if self._has_controls else None for _ in sums.parts]

    def _tally(
        self, position: int, truth: TruthOfRow, level: float
    ) -> tuple[list[Part], list[np.ndarray | None], Tally]:
        """A row's parts, their true values, and their sums."""
        row, results = self._rows[position], self._results[position]
        if isinstance(results, Outcome):
            outcomes = jax.device_get(results)
            parts = parts_of(outcomes.result)
            truths = read_truths(
                self._truth if truth is None else truth, row, parts, self._all_parts
            )
            return parts, truths, tally_kept(outcomes, filled(truths, parts), level)
        parts = parts_of(self._result(position))
        asked = results.truths
        if truth is not None:
            asked = filled(read_truths(truth, row, parts, self._all_parts), parts)
        pairs = zip(asked, results.truths, strict=True)
        has_same_truth = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
        if level != results.level or not has_same_truth:
            raise ValueError(
                "This study ran with keep=False, so it was summed up for one truth and one level. "
                "Give yours to study(..., truth=, level=), or run it with keep=True."
            )
        return parts, [None if np.isnan(x).all() else x for x in asked], results.tally

    def _table(self, lines: Callable[[int], _Lines]) -> "DataFrame":
        """Joins the rows' blocks of lines, and puts the design's columns before them."""
        pandas = import_extra("pandas", "pandas")
        if not self._all_parts and self._has_controls:
            raise ValueError("Your function returned only controls. Return its results with them.")
        blocks = [(at, pandas.DataFrame(block)) for at in range(len(self)) for block in lines(at)]
        table = pandas.concat([block for _, block in blocks], ignore_index=True)
        last = [name for name in ("reps", "failed", "failed_fits", "controls") if name in table]
        table = table[[*table.columns.drop(last), *last]]
        owners = np.repeat([at for at, _ in blocks], [len(block) for _, block in blocks])
        design = pandas.DataFrame(self.design).iloc[owners].reset_index(drop=True)
        # A factor keeps its name, even if that is "mean".
        while shared := set(design) & set(table):
            table = table.rename(columns={name: f"{name}_" for name in shared})
        return pandas.concat([design, table], axis=1)


def filled(truths: list[np.ndarray | None], parts: list[Part]) -> list[np.ndarray]:
    """The truths with NaN, in place of `None`, for a part that has none."""
    pairs = zip(truths, parts, strict=True)
    return [np.full(part.size, np.nan) if truth is None else truth for truth, part in pairs]


def _count_failed_fits(sums: Tally) -> float:
    """NaN if some replications were stored without their notes."""
    counts = by_note(sums.notes)
    return np.nan if counts[Note.UNRECORDED] else int(counts[Note.FAILED_FIT])


def _raw_columns(part: Part, invalid: np.ndarray) -> dict[str, np.ndarray]:
    """A part's arrays by name. The first is called `estimate`, and is NaN where it failed."""
    arrays = part.node._fields() if isinstance(part.node, Result) else part.columns()._asdict()
    found = {name: np.asarray(part.spread(x)) for name, x in arrays.items() if x is not None}
    first = found.pop(next(iter(found)))
    failed = invalid[:, None] | (first.dtype.kind == "i" and is_unusable(first))
    return {"estimate": np.where(failed, np.nan, first.astype(float))} | found


def _warn_of_misused_controls(faults: list[str]) -> None:
    others = f" So do those of {len(faults) - 1:,} other row(s)." if faults[1:] else ""
    warn(
        f"{faults[0]}, so the table has the plain measures.{others} Give controls() the model that "
        "the sample was drawn from, the whole sample before any row or value is dropped or "
        "changed, and only covariates that do not depend on the responses."
    )


def _warn_of_thinned_lines(thinned: list[tuple[float, str]]) -> None:
    share, line = max(thinned)
    others = f", and over a tenth in {len(thinned) - 1:,} other place(s)" if thinned[1:] else ""
    warn(
        f"The table leaves out {share:.0%} of the replications for {line}{others}, because they "
        "failed. A rejection rate counts them as not rejecting. The other measures describe only "
        "the rest, which are no random sample, so report the column `failed` with them."
    )
