"""The ways in which users write one table: its library, its types and its missing values."""

import numpy as np
import pandas as pd
import pyarrow as pa

from tests.contract.arguments import WORDS
from tests.support import HAS_POLARS, polars, polars_frame


def written(argument, spell, blank=None):
    """The argument with `spell` applied to each column, a list with `None` where it is blank."""
    cells = np.where(False if blank is None else blank, None, argument.value.astype(object))
    if cells.ndim == 1:
        return spell(cells.tolist())
    columns = [spell(column) for column in cells.T.tolist()]
    if isinstance(columns[0], list):
        return [list(row) for row in zip(*columns, strict=True)]
    if isinstance(columns[0], np.ndarray):
        return (np.ma if np.ma.isMaskedArray(columns[0]) else np).stack(columns, axis=1)
    frame = {pd.Series: pd.DataFrame, pa.ChunkedArray: pa.table}.get(type(columns[0]), polars_frame)
    return frame(dict(zip(argument.axes[1].labels(len(columns)), columns, strict=True)))


def filled(cells, code):
    return [code if cell is None else cell for cell in cells]


def with_nan(cells):
    return np.array(filled(cells, np.nan), float)


def words(cells):
    return [None if cell is None else WORDS[cell] for cell in cells]


def ordered(cells, categories):
    return pd.Series(pd.Categorical(cells, categories, ordered=True))


def if_polars(spellings):
    return spellings if HAS_POLARS else {}


NULLS = {
    "None in a list": list,
    "NaN in pandas": lambda cells: pd.Series(with_nan(cells)),
    "a masked array": lambda cells: np.ma.array(filled(cells, 1), mask=np.equal(cells, None)),
    "a nullable type": lambda cells: pd.Series(pd.array(cells)),
    "pandas.NA among objects": lambda cells: pd.Series(filled(cells, pd.NA), dtype=object),
    "an empty string": lambda cells: pd.Series(filled(cells, ""), dtype=object),
    "an Arrow null": lambda cells: pa.chunked_array([cells]),
} | if_polars(
    {
        "NaN in polars": lambda cells: polars().Series(with_nan(cells)),
        "a polars null": lambda cells: polars().Series(cells),
    }
)


def missing_codes(scale):
    """Ways of writing ordinal answers with a code for none, by the code."""

    def as_number(code):
        return lambda cells: np.array(filled(cells, code))

    return {code: as_number(code) for code in (-1, 9, -99)} | {
        "Don't know": lambda cells: ordered(
            filled(words(cells), "Don't know"), [*scale, "Don't know"]
        )
    }


# Every function that takes answers must take these.
NUMBERS = {
    "floats": with_nan,
    "bytes": lambda cells: np.array(cells, np.uint8),
    "a nullable type": lambda cells: pd.Series(cells, dtype="Int8"),
    "a categorical of codes": lambda cells: ordered(cells, sorted(set(cells))),
}


def labelled(scale):
    """Ways of writing answers that a function may refuse."""
    return {
        "an ordered categorical": lambda cells: ordered(words(cells), scale),
        "an Arrow dictionary": lambda cells: pa.chunked_array(
            [pa.array(ordered(words(cells), scale))]
        ),
        "numbers as text": lambda cells: pd.Series(map(str, cells)),
    } | if_polars(
        {"a polars Enum": lambda cells: polars().Series(words(cells), dtype=polars().Enum(scale))}
    )


UNORDERED = {
    "text": lambda cells: pd.Series(words(cells)),
    "a NumPy array of text": lambda cells: np.array(words(cells)),
    "an unordered categorical": lambda cells: pd.Series(words(cells), dtype="category"),
} | if_polars(
    {
        "a polars Categorical": lambda cells: polars().Series(
            words(cells), dtype=polars().Categorical
        )
    }
)


def arranged(argument, orders):
    """The plain value, with each axis in the order that `orders` gives it, if any."""
    value = argument.value
    for place, order in enumerate(orders):
        value = value if order is None else np.take(value, order, axis=place)
    return value


def with_labels(argument, orders, library):
    """The value as a Series or a frame, whose labels move with their rows and columns."""
    value = arranged(argument, orders)
    labels = [
        None if axis is None else [axis.labels(len(order))[i] for i in order]
        for axis, order in zip(argument.axes, orders, strict=True)
    ]
    has_index = argument.axes[0] is None or argument.axes[0].is_index
    if value.ndim == 1:  # Only pandas has a labelled vector, so the others' users borrow it.
        if library == "pandas" or not has_index:
            return pd.Series(value, labels[0])
        return pa.array(value) if library == "Arrow" else polars().Series(value)
    if library == "pandas":
        return pd.DataFrame(value, *labels)
    names = labels[1] or [f"column_{at}" for at in range(value.shape[1])]
    columns = ({} if has_index else {"name": labels[0]}) | dict(zip(names, value.T, strict=True))
    if library == "polars":
        return polars_frame(columns)
    # As from pandas, whose index comes along as a column.
    return pa.record_batch(columns | {"__index_level_0__": np.arange(len(value))[::-1]})
