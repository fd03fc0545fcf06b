"""Reading covariates: numbers as they are, and text or categoricals as indicators."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced
from jaxord._base.limits import MOST_ESTIMATES, check_limit
from jaxord._base.placement import is_traced
from jaxord._reading import text
from jaxord._reading.columns import read_column
from jaxord._reading.frames import Vector, is_frame, is_number, native_columns, read_vector
from jaxord._reading.missing_codes import LONG_CODES, listed, says_none_is_missing, suspect_codes
from jaxord._reading.numbers import read_array, shape_of
from jaxord._reading.variables import joined
from jaxord._runtime.sharding import unsharded

_MOST_LEVELS = 200
_NUMBERS_OR_LABELS = (
    "Convert it to numbers, with NaN where it is missing, or make it a categorical if they are "
    "only labels."
)


class Covariate(NamedTuple):
    """One entry of `x`.

    Attributes:
        name: What the user calls it. `None` for a bare array, whose columns are `x0`, `x1`, ...
        values: Shape `(N, T, columns)`. For a factor, indices into `levels`, or NaN.
        levels: The labels of a factor, of which the first that occurs is the reference.
        is_matrix: Whether it was given with an axis of columns.
        term: If it is a formula's, the `Term` that names its columns.
    """

    name: str | None
    values: AnyArray
    levels: tuple[Any, ...] | None
    is_matrix: bool
    term: Any = None

    @property
    def has_levels(self) -> bool:
        return self.levels is not None if self.term is None else self.term.has_levels

    @property
    def is_interaction(self) -> bool:
        return self.term is not None and self.term.degree > 1


def read_covariate(name: str | None, given: Any, shape: tuple[int, ...], missing: Any) -> Covariate:
    """Reads one entry of `x`, for a response of this shape: `(N,)` or `(N, T)`."""
    subject = "x" if name is None else f"x[{name!r}]"
    if len(given_shape := shape_of(given)) > len(shape):
        check_columns(given_shape[-1])
    values, levels = read_numbers_or_levels(subject, given)
    if levels is None and not is_traced(values) and not says_none_is_missing(missing):
        values = without_missing_codes(subject, np.asarray(values), missing)
    spread = _spread(subject, values, shape, is_bare=name is None)
    is_matrix = values.ndim > len(shape) and values.shape[-1] != 1
    if levels is not None and is_matrix:
        raise ValueError(f"{subject} is a matrix with text. Give each column its own name in x.")
    return Covariate(name, spread, levels, is_matrix)


def check_columns(count: int) -> None:
    remedy = "Give it a row for each response, and a column for each covariate. Is it transposed?"
    check_limit(count, MOST_ESTIMATES, "x has {} columns", remedy)


def column_names(covariate: Covariate) -> list[str]:
    """A name for each column of its values."""
    if covariate.term is not None:
        return list(covariate.term.columns)
    name, numbers = covariate.name, range(covariate.values.shape[-1])
    if name is None:
        return [f"x{i}" for i in numbers]
    return [f"{name}[{i}]" for i in numbers] if covariate.is_matrix else [name]


def as_design(covariates: list[Covariate], used: np.ndarray) -> list[tuple[AnyArray, list[str]]]:
    """Each covariate's columns and their names, without those that an empty cell leaves idle."""
    found = [_as_columns(covariate, used) for covariate in covariates]
    if single := [
        x.name
        for x, (_, names) in zip(covariates, found, strict=True)
        if not names and x.has_levels
    ]:
        raise ValueError(f"The term {single[0]} has only one level in the rows used. Drop it.")
    has_cells = [each.has_levels and each.is_interaction for each in covariates]
    if not any(has_cells):
        return found
    # Each block's last column first, so that the one which goes is next to the reference.
    parts = [np.asarray(values)[used][:, ::-1] for values, _ in found]
    x = np.concatenate([np.ones((used.sum(), 1)), *parts], axis=1)
    is_idle = aliased(x[np.isfinite(x).all(axis=1)])[1:]
    ends = np.cumsum([part.shape[1] for part in parts])[:-1]
    kept = [
        ~(idle[::-1] & may) for idle, may in zip(np.split(is_idle, ends), has_cells, strict=True)
    ]
    return [
        (values[..., keep], list(itertools.compress(names, keep)))
        for (values, names), keep in zip(found, kept, strict=True)
    ]


def aliased(x: np.ndarray) -> np.ndarray:
    """Marks the columns that those before them determine."""
    triangle = np.asarray(np.linalg.qr(x, mode="r"))
    basis, is_aliased = np.zeros_like(triangle), np.zeros(x.shape[1], bool)
    for at, column in enumerate(triangle.T):
        left = column - basis @ (column @ basis)
        left -= basis @ (left @ basis)
        is_aliased[at] = np.linalg.norm(left) <= 1e-10 * np.linalg.norm(column)
        basis[:, at] = 0 if is_aliased[at] else left / np.linalg.norm(left)
    return is_aliased


def _as_columns(covariate: Covariate, used: np.ndarray) -> tuple[AnyArray, list[str]]:
    """The design's columns and their names. A level with none of the `used` rows has no column."""
    name, values, levels, *_ = covariate
    if levels is None:
        return values, column_names(covariate)
    name, codes = name or "x0", np.asarray(values)
    present = np.unique(codes[used & ~np.isnan(codes[..., 0])]).astype(int)
    all_differ = len(present) > 5 and len(present) == used.sum()
    if len(present) > _MOST_LEVELS or all_differ:
        raise ValueError(
            f"x[{name!r}] has {len(present):,} different labels in {used.sum():,} rows, like free "
            f"text or an identifier. Drop it, or group it into at most {_MOST_LEVELS} categories."
        )
    # A single level stays, as the constant column that it is, so that the fit can name it.
    shown = present[1:] if len(present) > 1 else present
    indicators = np.where(np.isnan(codes), np.nan, codes == shown[None, None])
    return indicators, [f"{name}[{levels[code]}]" for code in shown]


def read_numbers_or_levels(subject: str, given: Any) -> tuple[AnyArray, tuple[Any, ...] | None]:
    """Numbers and `None`; or, for a factor, its codes and its levels. Missing values are NaN."""
    if is_traced(given) or isinstance(given, jax.Array) or _holds_numbers(given):
        return unsharded(read_array(subject, given)), None
    vector, shape = _flattened(subject, given)
    labels = vector.labels
    if labels is not None and _is_factor(subject, vector):
        vector = text.without_codes(vector, ())
        vector = (
            vector if vector.declared else text.merged(subject, vector, "Make it a categorical")
        )
        return np.where(vector.missing, np.nan, vector.data).reshape(shape), vector.labels
    if labels is None and not vector.missing.any():
        return vector.data.reshape(shape), None  # Integers keep all their digits.
    return text.as_numbers(vector).reshape(shape), None


def _holds_numbers(given: object) -> bool:
    return isinstance(given, np.ndarray) and given.dtype.kind not in "OUSmM"


def _flattened(subject: str, given: Any) -> tuple[Vector, tuple[int, ...]]:
    """All the entries as one vector, row by row, and the shape that they had."""
    if is_frame(given):
        vectors = [read_vector(subject, column) for _, column in native_columns(given)]
        shape = (len(vectors[0].data), len(vectors))
        if all(vector.labels == vectors[0].labels for vector in vectors):
            by_row = np.arange(np.prod(shape)).reshape(shape[::-1]).T.ravel()
            return joined(vectors).take(by_row), shape
        items = np.stack([vector.items() for vector in vectors], axis=1)
        declared = all(vector.declared and not vector.ordered for vector in vectors)
        vector = read_vector(subject, items.ravel())
        return (_as_factor(vector) if declared else vector), shape
    if isinstance(given, list | tuple | np.ndarray) or np.isscalar(given):
        items = given if isinstance(given, np.ndarray) else np.asarray(given, object)
        return read_vector(subject, items.ravel()), items.shape
    vector = read_vector(subject, given)
    return vector, vector.data.shape


def _as_factor(vector: Vector) -> Vector:
    """The vector with its numbers turned into labels."""
    if vector.labels is not None:
        return vector
    labels = np.unique(vector.data[~vector.missing])
    codes = np.searchsorted(labels, vector.data)
    return Vector(codes, vector.missing, tuple(f"{label:g}" for label in labels), declared=True)


def _is_factor(subject: str, vector: Vector) -> bool:
    """Whether labelled values are categories, rather than numbers that were stored as labels."""
    labels = [label for label in vector.labels or () if text.match_key(label) != ""]
    if vector.declared:
        return not (vector.ordered and all(map(is_number, labels)))
    if others := [x for x in labels if not isinstance(x, str | bytes) and not is_number(x)]:
        raise ValueError(
            f"{subject} holds values such as {others[0]!r}, which are neither numbers nor text. "
            "Convert dates to a number of days, and give every row the same length."
        )
    if not all(isinstance(text.match_key(label), float) for label in labels):
        text.refuse_numbers_as_text(subject, labels, _NUMBERS_OR_LABELS)
        return True
    if text.has_thousands(labels):
        text.refuse_numbers_as_text(subject, labels, _NUMBERS_OR_LABELS)
    return False


def _spread(subject: str, values: AnyArray, shape: tuple[int, ...], is_bare: bool) -> AnyArray:
    """The values with shape `(N, T, columns)`, where `T` is 1 for independent rows."""
    given = values.shape
    if len(shape) == 1:
        if given[:1] != shape or len(given) > 2:
            raise ValueError(
                f"{subject} has shape {given} and y {shape}. Give it y's shape, or one more axis "
                "for several covariates."
            )
        return values.reshape(len(values), 1, given[1] if len(given) == 2 else 1)
    clusters, occasions = shape
    if given == (clusters,) == (occasions,) and clusters > 1:
        raise ValueError(
            f"{subject} has shape {given}, and y has as many clusters as occasions. Give it the "
            f"shape ({clusters}, 1) for the clusters, or (1, {occasions}) for the occasions."
        )
    if len(given) == 1:
        values = values[:, None] if given == (clusters,) else values[None]
    # A bare matrix may be one covariate at each occasion, or several for each cluster.
    is_unclear = is_bare and given == shape and occasions > 1
    if values.ndim == 2:
        values = values[..., None]
    fits = (
        values.ndim == 3 and values.shape[0] in (1, clusters) and values.shape[1] in (1, occasions)
    )
    if is_unclear or not fits:
        raise ValueError(
            f"{subject} has shape {given} and y {shape}. Give it y's shape, {(clusters, 1)} or "
            f"{(occasions,)} in a dict of covariates, or one more axis than y for several. For "
            "independent rows, make y a vector, as in y[:, 0]."
        )
    return numpy_unless_traced(values).broadcast_to(values, (*shape, values.shape[2]))


def without_missing_codes(subject: str, values: np.ndarray, missing: Any) -> np.ndarray:
    """Puts NaN for codes such as -99 that stand apart, and raises if `missing` does not name them.

    Any other value is real, even one that is missing in the response: a dose can be 9, or -1.
    """
    if values.dtype.kind == "b" or not np.isin(values, LONG_CODES).any():
        return values
    table = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
    named, is_code = set(map(text.match_key, listed(missing))), np.zeros(table.shape, bool)
    for position, numbers in enumerate(table.T):
        if not np.isfinite(numbers).any():
            continue
        vector = Vector(numbers, ~np.isfinite(numbers))
        column = read_column(subject, vector, levels=None, nominal=False, has_codes=False)
        codes = [code for code in suspect_codes(column) if code in LONG_CODES]
        if not named.issuperset(codes):
            raise ValueError(
                f"{subject} has {codes}, far from its other values, which looks like a code for a "
                f"missing answer. Pass missing={codes} if it is one, or missing=() if it is real."
            )
        is_code[:, position] = np.isin(numbers, codes)
    return np.where(is_code.reshape(values.shape), np.nan, values) if is_code.any() else values
