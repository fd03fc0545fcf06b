"""A regression's data as a table: how often each response occurred at each row of covariates."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced
from jaxord._base.placement import is_traced
from jaxord._reading import text
from jaxord._reading.alignment import other_labels
from jaxord._reading.frames import index_of, is_frame, native_columns, read_vector
from jaxord._reading.labels import align_index, row_labels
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
    covariates = [x] if not is_frame(x) and not isinstance(x, Mapping) else []
    covariates = covariates or [column for _, column in native_columns(x)]
    table: AnyArray
    if is_frame(given):
        table, headings = _read_frame(name, given, covariates)
    else:
        table, headings = read_array(name, given), None
    if shape_of(y)[:1] != table.shape[1:]:
        raise ValueError(
            f"{name} is a table with {table.shape[1]:,} columns, but y has shape {shape_of(y)}. "
            "Give y a response for each column, and leave out any totals."
        )
    by_column = _order_by(name, headings, [y])
    table = table if by_column is None else table[:, by_column]
    if not is_traced(table) and not (is_count := (table >= 0) & (table < np.inf)).all():
        row, column = np.argwhere(~is_count)[0]
        raise ValueError(
            f"{name} is {table[row, column]} in row {row} and column {column}, but each must be "
            "finite and not negative. Write 0 for an empty cell."
        )
    return table


def _read_frame(name: str, frame: Any, covariates: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """The numbers, in the order of the covariates, and their headings. Blank lines are dropped."""
    headings, columns, labellings = [], [], [row_labels(frame) or ()]
    for heading, column in native_columns(frame):
        vector = read_vector(f"Column {heading!r} of {name}", column)
        if vector.labels and all(isinstance(text.match_key(each), str) for each in vector.labels):
            labellings.append(tuple(vector.items()))
        elif not vector.missing.all():
            headings.append(heading)
            columns.append(read_array(f"Column {heading!r} of {name}", column))
    table = np.array(columns, float).reshape(len(columns), len(frame)).T
    is_kept = ~np.isnan(table).all(axis=1)
    if any(
        shape_of(each)[:1] == (len(table),) for each in covariates
    ):  # They have those lines too.
        table[~is_kept], is_kept = 0, np.ones(len(table), bool)
    table, order = table[is_kept], None
    for labelling in labellings:
        labels = tuple(itertools.compress(labelling, is_kept))
        is_named_total = labels and TOTAL.fullmatch(str(labels[-1]).strip())
        if is_named_total and np.allclose(table[-1], table[:-1].sum(axis=0)):
            raise ValueError(f"The last row of {name} holds the sums of the others. Drop it.")
        order = _order_by(name, labels, covariates) if order is None else order
    indexes = [index for index in map(index_of, covariates) if index is not None]
    if order is None and indexes and index_of(frame) is not None:
        places = index_of(frame)[is_kept].to_frame().assign(place=np.arange(len(table)))["place"]
        order = np.asarray(align_index(name, places, indexes[0]))
    return table if order is None else table[order], headings


def _order_by(name: str, labels: Sequence[Any] | None, vectors: list[Any]) -> np.ndarray | None:
    """Where each value stands among the labels, for the first vector that has just those."""
    place = {text.match_key(label): at for at, label in enumerate(labels or ())}
    near_miss = None
    for vector in vectors:
        if labels and shape_of(vector) == (len(place),) == (len(labels),) and not is_traced(vector):
            values = read_vector("Each covariate and y", vector).items().tolist()
            keys = list(map(text.match_key, values))
            if set(keys) == set(place):
                return np.array([place[key] for key in keys])
            if any(
                isinstance(key, str) and place.get(key, at) != at for at, key in enumerate(keys)
            ):
                near_miss = other_labels(name, tuple(labels), tuple(values))
    if near_miss:
        raise near_miss
    return None


def for_each_response(covariate: AnyArray, responses: int) -> AnyArray:
    """Repeats an array of the table's rows, so that it has one for each cell."""
    return numpy_unless_traced(covariate).repeat(covariate, responses, axis=0)


def for_each_row(y: AnyArray, rows: int) -> AnyArray:
    """Repeats an array of the table's responses, so that it has one for each cell."""
    return numpy_unless_traced(y).tile(y, (rows, *(1,) * (y.ndim - 1)))
