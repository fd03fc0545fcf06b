"""Putting the labelled arguments of one call into one order.

Labels win over position. The default labels of pandas, 0, 1, 2, ..., count as labels if the other
argument has the same ones in another order. Otherwise they say nothing.
"""

from collections.abc import Mapping
from typing import Any

from jaxord._base.labels import Names
from jaxord._reading.frames import index_of, is_frame, native_columns
from jaxord._reading.labels import body, column_labels, row_labels


def labels_of_rows(value: object) -> Names:
    """The labels of the rows. Unlike `row_labels`, this keeps a default index 0, 1, 2, ..."""
    index = index_of(value)
    return row_labels(value) or (None if index is None else tuple(index))


def labels_of_columns(value: object) -> Names:
    """The labels of the columns, or 0, 1, 2, ... for a pandas frame that has no others."""
    if index_of(value) is not None and is_frame(value):
        return column_labels(value) or tuple(range(len(native_columns(value))))
    return column_labels(value)


def only_counts(labels: tuple[Any, ...]) -> bool:
    """Whether the labels are just 0, 1, 2, ..., in that order."""
    return labels == tuple(range(len(labels)))


def matching_order(subject: str, labels: Names, wanted: Names) -> list[int] | None:
    """Where each wanted label stands among `labels`; `None` if they go by position."""
    if labels is None or wanted is None or labels == wanted or len(labels) != len(wanted):
        return None
    place = {label: position for position, label in enumerate(labels)}
    if len(place) == len(labels) and set(place) == set(wanted):
        return [place[label] for label in wanted]
    if not only_counts(labels) and not only_counts(wanted):
        raise other_labels(subject, labels, wanted)
    return None


def other_labels(subject: str, labels: tuple[Any, ...], wanted: tuple[Any, ...]) -> ValueError:
    return ValueError(
        f"{subject} has the labels {list(labels[:8])}, which do not match {list(wanted[:8])} of "
        "the other arguments. Give both the same labels, or pass .to_numpy() to go by position."
    )


def aligned(subject: str, value: Any, rows: Names, columns: Names = None) -> Any:
    """A Series or a frame in the order of these labels. Anything else stays as it is."""
    by_row = matching_order(subject, labels_of_rows(value), rows)
    by_column = matching_order(subject, labels_of_columns(value), columns)
    return rearranged(subject, value, by_row, by_column)


def rearranged(
    subject: str, value: Any, by_row: list[int] | None, by_column: list[int] | None
) -> Any:
    """The values with their rows and columns in these orders, where `None` leaves an axis alone."""
    if by_row is None and by_column is None:
        return value
    array = body(subject, value)
    if by_row is not None:
        array = array[by_row]
    return array if by_column is None else array[:, by_column]


def align_parameters(parameters: Mapping[Any, Any]) -> tuple[dict[Any, Any], Names]:
    """The parameters in the order of the first that has labels, and those labels."""
    found = [labels for labels in map(labels_of_rows, parameters.values()) if labels]
    longest = [labels for labels in found if len(labels) == max(map(len, found))]
    if not longest:
        return dict(parameters), None
    first = longest[0]
    # A default index sets the order only if the others are permutations of it.
    if only_counts(first) and not all(set(labels) == set(first) for labels in longest):
        first = next(labels for labels in longest if not only_counts(labels))
    ordered = {name: aligned(str(name), value, first) for name, value in parameters.items()}
    return ordered, None if only_counts(first) else first
