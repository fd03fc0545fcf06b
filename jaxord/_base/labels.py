"""Putting pandas input into the variables' order, by its labels."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from jaxord._base.arrays import is_pandas

Names: TypeAlias = tuple[Any, ...] | None


def row_labels(table: Any) -> Names:
    """A pandas object's index, unless that only counts the rows."""
    return _labels(table.index) if is_pandas(table) else None


def _labels(index: Any) -> Names:
    return None if list(index) == list(range(len(index))) else tuple(index)


def align_rows(name: str, table: Any, names: Names) -> Any:
    labels = row_labels(table)
    if names is None or labels is None:
        return table
    return table.iloc[_positions(name, names, labels)]


def align_square(name: str, matrix: Any, names: Names) -> tuple[Any, Names]:
    """Orders a labelled matrix's rows and columns. If there are no names yet, it gives them."""
    if not is_pandas(matrix) or matrix.shape != (len(names or matrix),) * 2:
        return matrix, names
    rows, columns = row_labels(matrix), _labels(matrix.columns)
    labels = columns or rows  # One labelled side stands for both.
    if labels is None:
        labels = tuple(range(len(matrix)))
        if set(names or ()) != set(labels):
            return matrix, names
    names = names or labels
    by_row, by_column = (_positions(name, names, side or labels) for side in (rows, columns))
    return matrix.iloc[by_row, by_column], names


def _positions(name: str, names: Sequence[Any], labels: Sequence[Any]) -> list[int]:
    odd = set(names) ^ set(labels)
    if odd or len(set(labels)) != len(labels):
        shown = [label for label in (*names, *labels) if label in odd][:8]
        raise ValueError(
            f"The labels of {name} must name each variable once, but {shown or 'repeated labels'} "
            f"do not match. Rename them, or pass {name}.to_numpy() to go by position."
        )
    position = {label: i for i, label in enumerate(labels)}
    return [position[label] for label in names]
