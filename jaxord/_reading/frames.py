"""Reading columns from pandas, polars, Arrow and plain containers into one form, `Vector`.

Every table comes in through this module. Narwhals gives the libraries a common interface.
"""

import collections
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxord._reading import arrow


class Vector(NamedTuple):
    """One column, whatever it came from.

    Attributes:
        data: Numbers in their own type; or, if there are `labels`, indices into those.
        missing: Which entries have no value. `data` is arbitrary there.
        labels: The distinct values of a column that is categorical or not numeric.
        declared: Whether the labels are the categories of a categorical type, in its order.
        ordered: Whether that type says that their order has a meaning.
    """

    data: np.ndarray
    missing: np.ndarray
    labels: tuple[Any, ...] | None = None
    declared: bool = False
    ordered: bool = False

    def take(self, rows: slice | np.ndarray) -> "Vector":
        return self._replace(data=self.data[rows], missing=self.missing[rows])

    def floats(self) -> np.ndarray:
        """Float64, with NaN where missing or blank. Raises if a label is not a number."""
        if self.labels is None:
            return np.where(self.missing, np.nan, self.data.astype(float, copy=False))
        numbers = [np.nan if str(label).strip() == "" else float(label) for label in self.labels]
        return np.append(numbers, np.nan)[np.where(self.missing, -1, self.data)]

    def items(self) -> np.ndarray:
        """Python objects, with `None` where missing."""
        if self.labels is None:
            return np.where(self.missing, np.array(None), self.data.astype(object))
        labels = np.fromiter((*self.labels, None), object)
        return labels[np.where(self.missing, -1, self.data)]


@functools.cache
def _narwhals() -> ModuleType:
    import narwhals.stable.v2  # Here, because most programs pass no frame.

    return narwhals.stable.v2


def _wrapped(value: Any) -> Any:
    """The value as a narwhals frame or series, or `None` if it is neither."""
    package = type(value).__module__.partition(".")[0]
    if package in ("builtins", "numpy", "jaxord", "scipy") or isinstance(value, jax.Array):
        return None  # Without importing narwhals.
    nw = _narwhals()
    value = arrow.in_chunks(value) if arrow.is_arrow(value) else value
    try:
        wrapped = nw.from_native(value, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise _repeated_name_error(value.columns) from None
    if isinstance(wrapped, nw.LazyFrame):
        raise ValueError("This frame is lazy. Call .collect() on it first.")
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _repeated_name_error(names: Iterable[object]) -> ValueError:
    name = collections.Counter(map(_hashable, names)).most_common(1)[0][0]
    return ValueError(f"More than one column is named {name!r}. Give each its own name.")


def _hashable(name: object) -> Any:
    return name if isinstance(name, Hashable) else str(name)


def is_frame(value: Any) -> bool:
    return hasattr(_wrapped(value), "columns")


def is_series(value: Any) -> bool:
    wrapped = _wrapped(value)
    return wrapped is not None and not hasattr(wrapped, "columns")


def index_of(value: Any) -> Any:
    """The row index of a pandas object; `None` for anything else."""
    wrapped = _wrapped(value)
    return None if wrapped is None else _narwhals().maybe_get_index(wrapped)


def frame_like(frame: Any, columns: dict[str, Any]) -> Any:
    """A frame of these columns, from the library of another."""
    return _narwhals().from_dict(columns, backend=_wrapped(frame).implementation).to_native()


def select(frame: Any, names: list[Any]) -> Any:
    """The frame with only these columns, in this order."""
    return _wrapped(frame)[:, names].to_native()


def native_columns(table: Any) -> list[tuple[Any, Any]]:
    """The names and the columns of a frame, or of a mapping whose Series are aligned by index."""
    if isinstance(table, Mapping):
        return _aligned(list(table.items()))
    frame = _wrapped(table)
    return [(name, frame.get_column(name).to_native()) for name in frame.columns]


def _aligned(items: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Named columns, reindexed to the union of their pandas indexes if those differ."""
    indexes = [index_of(column) for _, column in items]
    found = [index for index in indexes if index is not None]
    if all(index.equals(found[0]) for index in found):
        return items
    if len(found) < len(items) or not all(index.is_unique for index in found):
        raise ValueError(
            "The columns' indexes differ, and cannot be aligned because some repeat or are "
            "absent. Put the columns in one data frame, or pass .to_numpy() of each."
        )
    rows = functools.reduce(lambda a, b: a.union(b, sort=False), found)
    return [(name, column.reindex(rows)) for name, column in items]


def plain_list(column: object) -> list[Any]:
    """A series as Python objects, each of its own type, with `None` where one is missing."""
    series = _wrapped(column)
    return [
        None if gap else item for item, gap in zip(series.to_list(), series.is_null(), strict=True)
    ]


def read_vector(subject: str, column: Any) -> Vector:
    """Reads a column of any library. `subject` names it in an error."""
    if hasattr(column, "categories") and hasattr(column, "codes"):  # A bare pandas.Categorical.
        return _categorical(column)
    if arrow.is_dictionary(column):
        codes, categories, ordered = arrow.read_dictionary(subject, column)
        return Vector(codes, codes < 0, categories, True, ordered)
    series = _wrapped(column)
    if series is None or hasattr(series, "columns"):
        return _from_array(subject, column)
    nw = _narwhals()
    if index_of(column) is not None and hasattr(column, "cat"):
        return _categorical(column.cat)
    missing = series.is_null().to_numpy().astype(bool)
    if not isinstance(series.dtype, nw.Enum | nw.Categorical):
        return _from_array(subject, series.to_numpy(), missing)
    ordered = nw.is_ordered_categorical(series)
    found = _factorize(np.fromiter(series.to_list(), object), missing)
    if not ordered:
        # Polars can share such a type's categories between columns, so only those seen count.
        return _in_order(found, by_alphabet(found.labels or ()), ordered=False)
    is_enum = isinstance(series.dtype, nw.Enum)
    labels = series.dtype.categories if is_enum else series.cat.get_categories().to_list()
    return _in_order(found, labels, ordered=True)


def by_alphabet(labels: Iterable[Any]) -> list[Any]:
    """Sorts labels: numbers by size, and then the rest by alphabet, whatever their letter case."""
    return sorted(labels, key=lambda x: (0, x) if is_number(x) else (1, str(x).casefold()))


def _in_order(found: Vector, labels: Sequence[Any], ordered: bool) -> Vector:
    """Recodes a vector so that its categories are `labels`, in that order."""
    place = {label: code for code, label in enumerate(labels)}
    # The last entry takes the code -1 of a missing value to itself.
    codes = np.array([*(place[label] for label in found.labels or ()), -1], np.int32)
    return Vector(codes[found.data], found.missing, tuple(labels), True, ordered)


def _categorical(categorical: Any) -> Vector:
    """Reads a `pandas.Categorical`, or the `.cat` of a Series."""
    codes, labels = np.asarray(categorical.codes), tuple(categorical.categories.tolist())
    return Vector(codes, codes < 0, labels, True, bool(categorical.ordered))


def _from_array(subject: str, column: Any, missing: np.ndarray | None = None) -> Vector:
    """Reads a column through NumPy: as numbers if every value is one, and otherwise as labels."""
    array = np.asarray(column)
    if array.dtype.kind in "US" and not isinstance(column, np.ndarray):
        array = np.asarray(column, object)  # Or NaN among text would become the word "nan".
    if array.ndim != 1:
        raise ValueError(f"{subject} has shape {array.shape}, but must be a vector.")
    if missing is None:
        missing = np.ma.getmaskarray(column if np.ma.isMaskedArray(column) else array)
    if array.dtype.kind in "biuf":
        return Vector(array, missing | (array != array))
    if array.dtype.kind in "mM":  # Dates and durations.
        distinct, codes = np.unique(array, return_inverse=True)
        return Vector(codes, missing | np.isnat(array), tuple(distinct))
    found = _factorize(array.astype(object, copy=False), missing)
    # A spreadsheet's empty cells do not make text of a column of numbers.
    labels = [x for x in found.labels or () if not isinstance(x, str) or x.strip()]
    if not all(map(is_number, labels)):
        return found
    numbers = found.floats()
    are_flags = labels and all(isinstance(label, bool | np.bool_) for label in labels)
    return Vector(numbers == 1 if are_flags else numbers, np.isnan(numbers))


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64)


def _factorize(items: np.ndarray, missing: np.ndarray) -> Vector:
    """Codes objects by their first appearance, with -1 for whatever is missing or null."""
    present = items[~missing].tolist()
    try:
        distinct = dict.fromkeys(present)
    except TypeError:  # Lists and the like, which whoever reads the labels will refuse.
        present = [item if item.__hash__ else (str(item),) for item in present]
        distinct = dict.fromkeys(present)
    labels = tuple(item for item in distinct if not _is_null(item))
    place = dict.fromkeys(distinct, -1) | {label: code for code, label in enumerate(labels)}
    codes = np.full(len(items), -1, np.int32)
    codes[~missing] = np.fromiter(map(place.__getitem__, present), np.int32, len(present))
    return Vector(codes, codes < 0, labels)


def _is_null(item: object) -> bool:
    """Whether this is `None`, `pandas.NA`, or a value that differs from itself: NaN or NaT."""
    return item is None or type(item).__name__ == "NAType" or bool(item != item)


def to_numbers(table: Any) -> np.ndarray:
    """A frame or a series as an array, in the type that its columns share, or else float64."""
    if not is_frame(table):
        return _as_numbers("it", table)
    parts = [_as_numbers(f"column {name!r}", column) for name, column in native_columns(table)]
    return np.stack(parts, axis=1) if parts else np.zeros((0, 0))


def _as_numbers(subject: str, column: Any) -> np.ndarray:
    vector = read_vector(subject, column)
    if vector.labels is None and not vector.missing.any():
        return vector.data
    try:
        return vector.floats()
    except (TypeError, ValueError):
        labels = list(vector.labels or ())[:4]
        raise ValueError(f"{subject} holds the labels {labels}. Convert it to numbers.") from None
