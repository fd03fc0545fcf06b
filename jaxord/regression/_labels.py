"""Aligning the labelled arguments of a regression model with the rows and columns of `eta`."""

from typing import Any

import numpy as np

from jaxord._base.labels import Names
from jaxord._base.placement import is_traced
from jaxord._reading.alignment import (
    labels_of_columns,
    labels_of_rows,
    matching_order,
    rearranged,
)
from jaxord._reading.frames import is_frame, is_series
from jaxord._reading.numbers import read_floats, shape_of
from jaxord._reading.occasions import matching_occasions, refuse_occasions_out_of_order


def by_cluster_and_occasion(subject: str, table: Any, clusters: Names, occasions: Names) -> Any:
    """Puts a labelled table's rows in the order of `clusters`, and its columns in `occasions`'."""
    by_row = matching_order(subject, labels_of_rows(table), clusters)
    by_column = matching_occasions(subject, labels_of_columns(table), occasions)
    return rearranged(subject, table, by_row, by_column)


def intercepts_by_occasion(family: str, intercepts: Any, occasions: Names) -> Any:
    """Puts labelled intercepts in the order of the occasions.

    A Series runs over the occasions only in a binary model. In another it runs over the categories.
    """
    if is_series(intercepts) and family != "binary":
        return intercepts
    by_row = matching_occasions("intercepts", labels_of_rows(intercepts), occasions)
    return rearranged("intercepts", intercepts, by_row, None)


def matrix_by_occasion(subject: str, matrix: Any, occasions: Names) -> Any:
    """Puts both axes of a labelled correlation matrix in the order of the occasions.

    A matrix without labels goes by position, so it is refused if they look out of order.
    """
    if not is_frame(matrix):
        if len(shape_of(matrix)) == 2 and not _is_exchangeable(matrix):
            consequence = f"{subject} has no labels, so it goes by that order"
            refuse_occasions_out_of_order("eta", occasions, consequence)
        return matrix
    columns = labels_of_columns(matrix)
    rows = labels_of_rows(matrix)
    if rows is None or columns is None or set(rows) != set(columns):
        rows = columns = columns or rows  # One labelled side stands for both.
    by_row, by_column = (
        matching_occasions(subject, side, occasions or columns) for side in (rows, columns)
    )
    return rearranged(subject, matrix, by_row, by_column)


def _is_exchangeable(matrix: Any) -> bool:
    """Whether the order of the occasions is known to make no difference to it."""
    if is_traced(matrix):
        return False
    array = read_floats("The matrix", matrix)
    return len(np.unique(array[~np.eye(array.shape[0], array.shape[1], dtype=bool)])) <= 1
