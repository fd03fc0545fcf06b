"""Reading a table of data, column by column."""

import collections
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxord._base.arrays import float_dtype, is_pandas
from jaxord._base.control import is_traced


class Column(NamedTuple):
    """One variable of a table.

    Attributes:
        name: Its name, or its position.
        numbers: Its values as float64, with NaN where missing.
        levels: The increasing values that it can take.
        labels: The names of those values, if they have any.
        declared: Whether its type (boolean or ordered categorical) says that it is ordinal.
    """

    name: Any
    numbers: np.ndarray
    levels: np.ndarray
    labels: tuple[Any, ...] | None
    declared: bool

    def codes(self) -> np.ndarray:
        """The index of each value among those that occur, and -1 where it is missing."""
        missing = np.isnan(self.numbers)
        return np.where(
            missing, -1, np.searchsorted(np.unique(self.numbers[~missing]), self.numbers)
        )


class Table(NamedTuple):
    columns: list[Column]
    named: bool
    dtype: np.dtype


def read_table(data: Any) -> Table:
    if is_traced(data):
        raise ValueError(
            "The data are traced, but the categories found in them set the shapes of the result. "
            "Call this outside jit; under jit, use polychoric(codes, categories=k)."
        )
    if isinstance(data, Mapping):
        items, named = list(data.items()), True
    elif hasattr(data, "columns"):
        items = [
            (name, data.iloc[:, i] if is_pandas(data) else data[name])
            for i, name in enumerate(data.columns)
        ]
        named = list(data.columns) != list(range(len(items)))
    else:
        items, named = _array_columns(data)
    if len(items) == 1 and re.search("[;\t]", str(items[0][0])):
        raise ValueError(
            f"The only column is named {items[0][0]!r}, so the file was probably not split into "
            "columns. Read it with the right sep= and decimal=."
        )
    repeated = [
        name for name, count in collections.Counter(name for name, _ in items).items() if count > 1
    ]
    if repeated:
        raise ValueError(f"More than one column is named {repeated[0]!r}. Give each its own name.")
    columns = [_read_column(name, values) for name, values in items]
    lengths = {len(column.numbers) for column in columns}
    if len(lengths) != 1:
        raise ValueError(f"data needs columns of one length, but has lengths {sorted(lengths)}.")
    return Table(columns, named, float_dtype([values for _, values in items]))


def _array_columns(data: Any) -> tuple[list[tuple[Any, Any]], bool]:
    try:
        array = data if np.ma.isMaskedArray(data) else np.asarray(data)
    except ValueError:
        raise ValueError(
            "The rows of data differ in length. Write NaN for a missing value."
        ) from None
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names], True
    if array.ndim != 2:
        raise ValueError(
            f"data has shape {array.shape}. Give a table with a row per observation and a column "
            "per variable."
        )
    return list(enumerate(array.T)), False


def _read_column(name: Any, values: Any) -> Column:
    categorical = (
        getattr(values, "cat", values) if str(getattr(values, "dtype", "")) == "category" else None
    )
    if categorical is not None:
        column = _from_categorical(name, categorical)
    else:
        numbers, boolean = _to_numbers(name, values)
        levels = np.array([0.0, 1.0]) if boolean else np.unique(numbers[~np.isnan(numbers)])
        column = Column(name, numbers, levels, (False, True) if boolean else None, boolean)
    if np.isnan(column.numbers).all():
        raise ValueError(f"Column {name!r} has no values at all. Drop it.")
    if np.isinf(column.numbers).any():
        raise ValueError(
            f"Column {name!r} is infinite in row {np.isinf(column.numbers).argmax()}. Replace that "
            "with a number, or with NaN if it is missing."
        )
    return column


def _from_categorical(name: Any, categorical: Any) -> Column:
    categories, codes = categorical.categories, np.asarray(categorical.codes)
    # Numbers are the scores, unless a declared order contradicts theirs.
    in_order = categories.is_monotonic_increasing or not categorical.ordered
    numeric = categories.dtype.kind in "iuf" and in_order
    if not categorical.ordered and categories.dtype.kind not in "iufb":
        raise ValueError(_text_message(name, list(categories)))
    if numeric:
        scores = np.asarray(categories, float)
        return Column(name, np.append(scores, np.nan)[codes], np.sort(scores), None, True)
    levels = np.arange(len(categories), dtype=float)
    return Column(name, np.append(levels, np.nan)[codes], levels, tuple(categories.tolist()), True)


def _to_numbers(name: Any, values: Any) -> tuple[np.ndarray, bool]:
    """The values as floats, and whether they were booleans."""
    if np.ma.isMaskedArray(values):
        values = np.array(values.tolist(), object)  # Masked entries become None.
    elif is_pandas(values) and values.dtype.kind not in "mM" and values.hasnans:
        values = values.astype(object).where(values.notna(), None)
    array = np.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"Column {name!r} has shape {array.shape}, but must be a vector.")
    if array.dtype.kind in "biuf":
        return array.astype(float), array.dtype.kind == "b"
    present = [item for item in array.tolist() if item is not None and item == item]
    others = [item for item in present if not isinstance(item, Real | np.bool_)]
    if array.dtype.kind in "mM" or (others and not isinstance(others[0], str | bytes)):
        raise ValueError(
            f"Column {name!r} holds values such as {(others or array)[0]!r}, which "
            "are not real numbers. Convert it to numbers, or drop it."
        )
    if others:
        raise ValueError(_text_message(name, others))
    return array.astype(float), all(isinstance(item, bool | np.bool_) for item in present)


def _text_message(name: Any, texts: list[Any]) -> str:
    def is_number(text: Any) -> bool:
        return re.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*", str(text)) is not None

    distinct = list(dict.fromkeys(texts))
    words = [text for text in distinct if not is_number(text)]
    if 2 * len(words) <= len(distinct):
        return (
            f"Column {name!r} holds numbers as text, such as {(words or distinct)[0]!r}. Convert "
            "it with pandas.to_numeric, or read the file with the right decimal= and na_values=."
        )
    return (
        f"Column {name!r} holds unordered text, such as {distinct[:4]}. If its values have an "
        "order, give it with pandas.Categorical(column, categories=[...], ordered=True). If not, "
        "drop the column or code it as indicators with pandas.get_dummies."
    )
