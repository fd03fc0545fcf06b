"""Reading a table of ordinal items as codes, for `polychoric` and `cfa`."""

from typing import Any, NamedTuple

import numpy as np

from jaxord._base.aliases import Codes, Data
from jaxord._base.arrays import AnyArray, float_dtype, numpy_unless_traced, require
from jaxord._base.labels import Names
from jaxord._base.limits import read_categories
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced
from jaxord._reading import odd_columns
from jaxord._reading.columns import Column
from jaxord._reading.frames import index_of
from jaxord._reading.labels import align_index, column_labels
from jaxord._reading.missing_codes import negative_code_remedy, refuse_unnamed_codes
from jaxord._reading.numbers import read_array
from jaxord._reading.odd_rows import long_layout_message, refuse_totals
from jaxord._reading.tables import Table, read_table
from jaxord._reading.variables import forbid_derivative_in_response, without_missing_codes
from jaxord._reading.weights import Weighting, WeightKind, read_weights
from jaxord._runtime.control import held_fixed
from jaxord._runtime.sharding import unsharded

MAX_CATEGORIES = 100
LEAST_ROWS = 1.001
"""Weights that add up to no more than this are shares, and no numbers of rows."""


class Items(NamedTuple):
    """Ordinal items.

    Attributes:
        codes: Shape `(rows, items)`, from 0, and -1 where an answer is missing.
        width: The most categories that an item has.
        weights: Each row's weight, if there are any.
        weight_kind: What they mean.
        valid: Which items hold nothing but codes. Only traced ones can fail to.
        names: The items' names, if they have any.
        dtype: The precision to work in.
    """

    codes: AnyArray
    width: int
    weights: AnyArray | None
    weight_kind: WeightKind
    valid: AnyArray
    names: Names
    dtype: np.dtype


def read_items(
    data: Data,
    categories: int | None,
    weights: Weighting,
    levels: Codes | None,
    missing: Codes | None,
    takes_centred: bool = False,
) -> Items:
    """Reads ordinal items: as codes if `categories` is given, and otherwise as any table.

    A negative code needs `missing=`; but with `takes_centred`, a scale such as -2 to 2 does not.
    """
    if categories is not None:
        if levels is not None or isinstance(weights.values, str):
            raise ValueError("categories= is for arrays of codes. Leave it out to use names.")
        items = _from_codes(data, read_categories(categories), weights, missing)
    else:
        items = _from_any_table(read_table(data, weights, levels, missing), takes_centred)
    are_counts = items.weight_kind == "counts" and not is_traced(items.weights)
    if are_counts and items.weights is not None and items.weights.sum() <= LEAST_ROWS:
        raise ValueError(
            f"counts add up to {items.weights.sum():.3g}, but each is a number of respondents. "
            "Multiply shares by the size of the sample; or pass a model's as expected_counts=."
        )
    return items


def _from_any_table(table: Table, takes_centred: bool) -> Items:
    refuse_totals(table)
    if message := long_layout_message(table):
        raise ValueError(message)
    odd_columns.refuse_unordered(table)
    items = from_table(table)
    odd_columns.refuse_contingency_table(table)
    refuse_unnamed_codes(table.columns, table.counts, are_codes=True)
    _refuse_negative_codes(table, takes_centred)
    odd_columns.refuse_tick_boxes(table)
    odd_columns.warn_of_identifiers(table)
    return items


def _refuse_negative_codes(table: Table, takes_centred: bool) -> None:
    """Raises for one among plain numbers. An ordered categorical has declared its answers."""
    plain = [c for c in table.columns if c.kind in ("number", "coded") and not c.is_vouched_for]
    negative = [column for column in map(Column.compact, plain) if column.levels[0] < 0]
    values = {value for column in negative for value in column.levels.tolist()}
    is_centred = {-2, -1, 0} <= values or all(value % 1 for value in values if value < 0)
    if negative and not (takes_centred and is_centred):
        code = negative[0].levels[0]
        raise ValueError(
            f"{negative[0]} has the negative code {code:g}. {negative_code_remedy(code)}"
        )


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
        table.weight_kind,
        np.ones(len(columns), bool),
        tuple(table.names) if table.named else None,
        table.dtype,
    )


def _from_codes(data: Any, width: int, weights: Weighting, missing: Codes | None) -> Items:
    """Items from an array of codes below `width`, which may be traced."""
    array, dtype = unsharded(read_array("data", data)), float_dtype(data)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"data has shape {array.shape}. Give a row per observation.")
    forbid_derivative_in_response("data", array)
    xp, x = numpy_unless_traced(array), held_fixed(array.astype(dtype))
    if isinstance(missing, dict):
        raise ValueError("With categories=, give missing= as one list for all the columns.")
    absent = xp.isnan(x) | ~without_missing_codes(x, missing)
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
    valid, row_weights = noted(flags == 1, {Note.MISTAKE: flags != 1}), None
    if weights.values is not None:
        given = align_index(weights.kind, weights.values, index_of(data))
        row_weights = read_weights(given, ~xp.all(absent, axis=1), weights.kind)
        valid = valid & (row_weights.sum() > 0)
    return Items(
        xp.where(absent, -1, x).astype(np.int32),
        width,
        row_weights,
        weights.kind,
        valid,
        names,
        dtype,
    )
