"""Putting a regression's response, covariates and weights in one order of rows and occasions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxord._base.labels import Names
from jaxord._reading.alignment import labels_of_columns, labels_of_rows
from jaxord._reading.frames import index_of, is_frame, is_series, native_columns
from jaxord._reading.labels import CLUSTER_NAME, align_index, column_labels
from jaxord._reading.numbers import shape_of
from jaxord._reading.occasions import are_occasions, matching_occasions
from jaxord._reading.weights import Weighting


class Arguments(NamedTuple):
    """The user's arguments, still in their own types, once they can be taken by position."""

    y: Any
    covariates: list[tuple[str | None, Any]]
    weights: Any
    occasions: Names


def aligned_arguments(y: Any, x: Any, weights: Weighting, shape: tuple[int, ...]) -> Arguments:
    """Aligns the arguments by their labels, where they have any. `shape` is that of `y`.

    The first covariate with an index sets the order of the rows, or else `y` does. The columns of
    `y` set the order of the occasions.
    """
    occasions = labels_of_columns(y)
    by_row: dict[str | None, Any] = {}
    by_occasion: dict[str | None, Any] = {}
    entries = _entries(x, shape, occasions)
    for name, value in entries.items():
        subject = "x" if name is None else f"x[{name!r}]"
        if is_frame(value):
            occasions = occasions or labels_of_columns(value)
            by_row[name] = _columns_in_order(subject, value, occasions)
        elif _runs_over_occasions(value, shape, occasions):
            order = matching_occasions(subject, labels_of_rows(value), occasions)
            value = value if order is None else value.iloc[order]
            # With as many clusters as occasions, only the shape (1, T) says which are meant.
            is_unclear = shape[0] == shape[1]
            by_occasion[name] = value.to_frame().T if is_unclear and is_series(value) else value
        else:
            by_row[name] = value
    by_row = dict(native_columns(by_row))  # This aligns the Series among them.
    indexes = [index_of(value) for value in (*by_row.values(), y)]
    rows = next((index for index in indexes if index is not None), None)
    if index_of(y) is not None and not index_of(y).equals(rows):
        _refuse_unlabelled_rows({**by_row, weights.kind: weights.values})
    _refuse_repeated_clusters(rows, shape)
    return Arguments(
        align_index("y", y, rows),
        [(name, (by_row | by_occasion)[name]) for name in entries],
        align_index(weights.kind, weights.values, rows),
        occasions,
    )


def _entries(x: Any, shape: tuple[int, ...], occasions: Names) -> dict[str | None, Any]:
    """The covariates by name. Frames are split into columns, unless those are the occasions."""
    if x is None:
        return {}
    if not isinstance(x, Mapping):
        if not is_frame(x):
            return {None: x}
        if len(shape) == 2 and shape[1] > 1 and are_occasions(labels_of_columns(x), occasions):
            return {"x0": x}
        columns = native_columns(x)
        names = column_labels(x) or ()
        if len(names) != len(columns):
            names = tuple(f"x{i}" if name == i else name for i, (name, _) in enumerate(columns))
        return {str(name): column for name, (_, column) in zip(names, columns, strict=True)}
    entries: dict[str | None, Any] = {}
    for name, value in x.items():
        columns = native_columns(value) if is_frame(value) else []
        if len(columns) == 1:
            entries[str(name)] = columns[0][1]
        elif columns and shape[1:] != (len(columns),):
            entries |= {f"{name}[{label}]": column for label, column in columns}
        else:
            entries[str(name)] = value
    return entries


def _columns_in_order(subject: str, frame: Any, occasions: Names) -> Any:
    """The frame with its columns in the order of the occasions."""
    order = matching_occasions(subject, labels_of_columns(frame), occasions)
    if order is None:
        return frame
    if index_of(frame) is not None:
        return frame.iloc[:, order]
    names = [name for name, _ in native_columns(frame)]
    return frame.select([names[position] for position in order])


def _runs_over_occasions(value: Any, shape: tuple[int, ...], occasions: Names) -> bool:
    """Whether a covariate has one value for each occasion, rather than for each cluster."""
    if len(shape) == 1:
        return False
    given = shape_of(value)
    if shape[0] == shape[1] and given == shape[1:]:
        labels = labels_of_rows(value)
        return are_occasions(labels, occasions) and not all(type(x) is int for x in labels or ())
    return given == shape[1:] or (given[:1] == (1,) and shape[0] > 1)


def _refuse_unlabelled_rows(others: Mapping[Any, Any]) -> None:
    if plain := [name for name, x in others.items() if x is not None and index_of(x) is None]:
        raise ValueError(
            f"y and the covariates have their index in different orders, and {plain[0]!r} has "
            "none, so it could follow either. Give it an index too."
        )


def _refuse_repeated_clusters(rows: Any, shape: tuple[int, ...]) -> None:
    """Raises if rows that are taken as independent have an index of repeated ids."""
    if rows is None or len(shape) == 2:
        return
    for name in filter(lambda name: CLUSTER_NAME.search(str(name)), rows.names):
        if not rows.get_level_values(name).is_unique:
            raise ValueError(
                f"The index {name!r} repeats, as in long data, but a vector y has independent "
                "rows. Use a formula with cluster=, or give y a row for each subject, as "
                ".unstack() does; or, if the rows are independent, call .reset_index(drop=True)."
            )
