"""Reading a table of ordinal items as codes, for `polychoric` and `cfa`."""

from typing import Any, NamedTuple

import numpy as np

from jaxord._base.aliases import Codes, Data, Weights
from jaxord._base.arrays import AnyArray, float_dtype, numpy_unless_traced, require
from jaxord._base.errors import read_count, warn
from jaxord._base.labels import Names
from jaxord._reading import odd_columns
from jaxord._reading.data_warnings import warn_of_centred_scale, warn_of_derivative_in_response
from jaxord._reading.frames import index_of
from jaxord._reading.labels import align_index, column_labels
from jaxord._reading.numbers import read_array
from jaxord._reading.odd_rows import warn_of_odd_rows
from jaxord._reading.tables import Table, read_table
from jaxord._reading.variables import without_missing_codes
from jaxord._reading.weights import read_weights
from jaxord._runtime.control import held_fixed
from jaxord._runtime.sharding import unsharded

MAX_CATEGORIES = 100


class Items(NamedTuple):
    """Ordinal items.

    Attributes:
        codes: Shape `(rows, items)`, from 0, and -1 where an answer is missing.
        width: The most categories that an item has.
        weights: Each row's weight, if there are any.
        valid: Which items hold nothing but codes. Only traced ones can fail to.
        names: The items' names, if they have any.
        dtype: The precision to work in.
    """

    codes: AnyArray
    width: int
    weights: AnyArray | None
    valid: AnyArray
    names: Names
    dtype: np.dtype


def read_items(
    data: Data,
    categories: int | None,
    weights: Weights | None,
    levels: Codes | None,
    missing: Codes | None,
) -> Items:
    """Reads ordinal items: as codes if `categories` is given, and otherwise as any table.

    With `missing=None`, -1 is missing, and other negative codes get a warning.
    """
    if categories is not None:
        if levels is not None or isinstance(weights, str):
            raise ValueError("categories= is for arrays of codes. Leave it out to use names.")
        return _from_codes(data, read_count("categories", categories, 2), weights, missing)
    table = read_table(data, weights, levels, () if missing is None else missing)
    _refuse_unordered(table)
    if missing is None:
        table = _without_minus_one(table)
    items = from_table(table)
    odd_columns.warn_of_counts(table)
    odd_columns.warn_of_odd_columns(table)
    odd_columns.warn_of_tick_boxes(table)
    odd_columns.warn_of_alphabetical_order(table)
    warn_of_odd_rows(table)
    return items


def from_table(table: Table) -> Items:
    """A table's columns as items, with codes for only the categories that occur."""
    columns = [column.compact() for column in table.columns]
    widest = max(columns, key=lambda column: len(column.levels))
    if len(widest.levels) > MAX_CATEGORIES:
        raise ValueError(
            f"Column {widest.name!r} has {len(widest.levels):,} distinct values, too many for an "
            f"ordinal variable (the limit is {MAX_CATEGORIES}). Drop it if it is an identifier; "
            'bin it; or use fit(data, method="polychoric"), which takes continuous columns too.'
        )
    return Items(
        np.stack([column.codes for column in columns], axis=1),
        max(2, len(widest.levels)),
        table.weights,
        np.ones(len(columns), bool),
        tuple(table.names) if table.named else None,
        table.dtype,
    )


def _refuse_unordered(table: Table) -> None:
    for column in table.columns:
        labels = list(column.labels or ())
        if column.kind == "nominal" and len(labels) > 2:
            shown = repr(labels) if len(labels) <= 12 else f"{labels[:12]!r}"[:-1] + ", ...]"
            raise ValueError(
                f"Column {column.name!r} holds unordered text. Give its labels from lowest to "
                f"highest, as in levels={{{column.name!r}: {shown}}}, or drop it."
            )


def _without_minus_one(table: Table) -> Table:
    """The table with -1 as missing in its numeric columns, and a warning if it may be an answer."""
    numeric = [column.compact() for column in table.columns if column.labels is None]
    with_minus_one = [column.levels for column in numeric if -1 in column.levels]
    if others := [c for c in numeric if np.any((c.levels < 0) & (c.levels != -1))]:
        negative = [code for code in others[0].levels.tolist() if code < 0]
        warn(
            f"Column {others[0].name!r} has the negative codes {negative[:8]}. Of those, only -1 "
            "is taken as missing, and its rows are left out. Pass missing=() if they are all "
            f"answers, or missing={negative[:8]} if none is."
        )
    elif with_minus_one:
        warn_of_centred_scale(np.concatenate(with_minus_one))
    columns = [
        column.without(column.levels == -1) if column.labels is None else column
        for column in table.columns
    ]
    if empty := [column.name for column in columns if not column.totals().any()]:
        raise ValueError(f"Column {empty[0]!r} has no values at all. Drop it.")
    return table._replace(columns=columns)


def _from_codes(data: Any, width: int, weights: Weights | None, missing: Codes | None) -> Items:
    """Items from an array of codes below `width`, which may be traced."""
    array, dtype = unsharded(read_array("data", data)), float_dtype(data)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"data has shape {array.shape}. Give a row per observation.")
    warn_of_derivative_in_response("data", array)
    xp, x = numpy_unless_traced(array), held_fixed(array.astype(dtype))
    if missing is None and width == 3:
        warn_of_centred_scale(x)
    if isinstance(missing, dict):
        raise ValueError("With categories=, give missing= as one list for all the columns.")
    absent = xp.isnan(x) | ~without_missing_codes(x, -1 if missing is None else missing)
    is_allowed = absent | ((x >= 0) & (x < width) & (x == xp.round(x)))
    names = column_labels(data)
    # For traced data, this leaves NaN in place of 1 for a column with any other value.
    flags = require(
        xp.all(is_allowed, axis=0),
        xp.ones(x.shape[1], dtype),
        lambda i: (
            f"Column {names[i] if names else i!r} has the value "
            f"{x[np.argmin(is_allowed[:, i]), i]:g}, but categories={width} means codes 0 to "
            f"{width - 1}. Recode it, name it in missing=, or leave categories out."
        ),
    )
    valid, row_weights = flags == 1, None
    if weights is not None:
        weights = align_index("weights", weights, index_of(data))
        row_weights = read_weights(weights, ~xp.all(absent, axis=1))
        valid = valid & (row_weights.sum() > 0)
    return Items(xp.where(absent, -1, x).astype(np.int32), width, row_weights, valid, names, dtype)
