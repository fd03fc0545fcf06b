"""A regression's data as a table: how often each response occurred at each row of covariates."""

import itertools
from typing import Any

import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced
from jaxord._base.placement import is_traced
from jaxord._reading import text
from jaxord._reading.count_labels import (
    Named,
    levels_of,
    order_by_labels,
    order_of_responses,
    vectors_in,
)
from jaxord._reading.frames import index_of, is_frame, native_columns, read_vector
from jaxord._reading.labels import align_index
from jaxord._reading.numbers import read_array, shape_of
from jaxord._reading.odd_rows import TOTAL
from jaxord._reading.tables import without_artefacts
from jaxord._reading.weights import Weighting


def is_table(weights: Weighting) -> bool:
    shape = shape_of(weights.values)
    return weights.kind != "sampling_weights" and len(shape) == 2 and shape[1] > 1


def read_table(weights: Weighting, y: Any, x: Any) -> AnyArray:
    """The `(N, M)` numbers, in the order of the covariates `x` and of the responses `y`.

    A frame's labels win where they are the values of `y`, or those of a covariate.
    """
    name, given = weights.kind, without_artefacts(weights.values)
    if isinstance(y, str):
        raise ValueError(
            f"{name} is a table, so y must list the response of each of its columns. Pass those "
            "as y, and the formula from its ~ on as x."
        )
    table: AnyArray
    if is_frame(given):
        table, headings = _read_frame(name, given, vectors_in(x))
    else:
        table, headings = read_array(name, given), None
    if shape_of(y)[:1] != table.shape[1:]:
        raise ValueError(
            f"{name} is a table with {table.shape[1]:,} columns, but y has shape {shape_of(y)}. "
            "Give y a response for each column, and leave out any totals."
        )
    by_column = order_of_responses(name, headings, y)
    is_moved = by_column is not None and np.any(np.diff(by_column) < 0)
    if is_moved and index_of(given) is not None and not levels_of(given.columns):
        raise ValueError(
            f"The columns of {name} have the default labels 0, 1, ..., and y has those in another "
            "order. Pass .to_numpy() to go by position, or sort y to go by the labels."
        )
    table = table if by_column is None else table[:, by_column]
    if not is_traced(table) and not (is_count := (table >= 0) & (table < np.inf)).all():
        row, column = np.argwhere(~is_count)[0]
        raise ValueError(
            f"{name} is {table[row, column]} in row {row} and column {column}, but each must be "
            "finite and not negative. Write 0 for an empty cell."
        )
    return table


def _read_frame(name: str, frame: Any, covariates: Named) -> tuple[np.ndarray, list[Any]]:
    """The numbers, in the order of the covariates, and their headings. Blank lines are dropped."""
    headings, columns, levels = [], [], levels_of(index_of(frame))
    for heading, column in native_columns(frame):
        vector = read_vector(f"Column {heading!r} of {name}", column)
        if vector.labels and all(isinstance(text.match_key(each), str) for each in vector.labels):
            levels.append((heading, vector.items()))
        elif not vector.missing.all():
            headings.append(heading)
            columns.append(read_array(f"Column {heading!r} of {name}", column))
    if not columns:
        raise ValueError(f"{name} has no column of plain numbers. Leave only a count in each cell.")
    table = np.array(columns, float).T
    is_kept = ~np.isnan(table).all(axis=1)
    if any(shape_of(each)[:1] == (len(table),) for _, each in covariates):
        table[~is_kept], is_kept = 0, np.ones(len(table), bool)  # They have those lines too.
    table = table[is_kept]
    levels = [(title, list(itertools.compress(labels, is_kept))) for title, labels in levels]
    is_named_total = any(TOTAL.fullmatch(str(labels[-1]).strip()) for _, labels in levels)
    if is_named_total and np.allclose(table[-1], table[:-1].sum(axis=0)):
        raise ValueError(f"The last row of {name} holds the sums of the others. Drop it.")
    order = order_by_labels(name, levels, covariates)
    indexes = [index for _, each in covariates if (index := index_of(each)) is not None]
    if order is None and indexes and index_of(frame) is not None:
        places = index_of(frame)[is_kept].to_frame().assign(place=np.arange(len(table)))["place"]
        order = np.asarray(align_index(name, places, indexes[0]))
    return table if order is None else table[order], headings


def for_each_response(covariate: AnyArray, responses: int) -> AnyArray:
    """Repeats an array of the table's rows, so that it has one for each cell."""
    return numpy_unless_traced(covariate).repeat(covariate, responses, axis=0)


def for_each_row(y: AnyArray, rows: int) -> AnyArray:
    """Repeats an array of the table's responses, so that it has one for each cell."""
    return numpy_unless_traced(y).tile(y, (rows, *(1,) * (y.ndim - 1)))
