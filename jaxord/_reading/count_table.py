"""A regression's data as a table: how often each response occurred at each row of covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced
from jaxord._base.placement import is_traced
from jaxord._reading import text
from jaxord._reading.alignment import labels_of_columns, labels_of_rows
from jaxord._reading.frames import index_of, is_frame, native_columns, plain_list
from jaxord._reading.labels import align_index, body, row_labels
from jaxord._reading.numbers import shape_of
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
    columns = [x] if not is_frame(x) and not isinstance(x, Mapping) else []
    columns = columns or [column for _, column in native_columns(x)]
    by_row = _order_by(row_labels(given) and labels_of_rows(given), columns)
    if by_row is None:
        indexes = (index for index in map(index_of, columns) if index is not None)
        given = align_index(name, given, next(indexes, None))
    table = body(name, given)
    if shape_of(y)[:1] != table.shape[1:]:
        raise ValueError(
            f"{name} is a table with {table.shape[1]:,} columns, but y has shape {shape_of(y)}. "
            "Give y a response for each column, and leave out any totals."
        )
    by_column = _order_by(labels_of_columns(given), [y])
    table = table if by_row is None else table[by_row]
    table = table if by_column is None else table[:, by_column]
    if not is_traced(table) and not (is_count := (table >= 0) & (table < np.inf)).all():
        row, column = np.argwhere(~is_count)[0]
        raise ValueError(
            f"{name} is {table[row, column]} in row {row} and column {column}, but each must be "
            "finite and not negative. Write 0 for an empty cell."
        )
    return table


def _order_by(labels: Sequence[Any] | None, vectors: list[Any]) -> np.ndarray | None:
    """Where each value stands among the labels, for the first vector that has just those."""
    place = {text.match_key(label): at for at, label in enumerate(labels or ())}
    for vector in vectors:
        if labels and shape_of(vector) == (len(labels),) and not is_traced(vector):
            order = [place.get(text.match_key(value), -1) for value in plain_list(vector)]
            if sorted(order) == list(range(len(labels))):
                return np.array(order)
    return None


def for_each_response(covariate: AnyArray, responses: int) -> AnyArray:
    """Repeats an array of the table's rows, so that it has one for each cell."""
    return numpy_unless_traced(covariate).repeat(covariate, responses, axis=0)


def for_each_row(y: AnyArray, rows: int) -> AnyArray:
    """Repeats an array of the table's responses, so that it has one for each cell."""
    return numpy_unless_traced(y).tile(y, (rows, *(1,) * (y.ndim - 1)))
