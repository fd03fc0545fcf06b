"""Reading observations of variables whose margins are known."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxord._base.aliases import Data
from jaxord._base.arrays import AnyArray
from jaxord._base.placement import is_traced
from jaxord._margins.collection import Margins, name_at
from jaxord._margins.discrete import Discrete
from jaxord._reading.frames import Vector, is_frame, is_series, native_columns, read_vector
from jaxord._reading.labels import align_rows, canonical, column_labels, row_labels
from jaxord._reading.numbers import read_array
from jaxord._reading.text import finder
from jaxord._reading.variables import forbid_derivative_in_response

_BY_COLUMN = " For a derivative in the continuous variables alone, give x as a dict of columns."


def read_observations(margins: Margins, x: Data) -> tuple[AnyArray, tuple[int, ...], bool]:
    """Reads data for a likelihood or a conditional draw.

    Returns floats of shape `(d, rows)`, the shape that the rows had, and whether they are known to
    have no missing value.
    """
    array = as_values(margins, x)
    if isinstance(x, Mapping) and is_traced(array):
        columns = _in_order(margins, x).values()
        discrete = [each for at, each in enumerate(columns) if margins[at]._block.discrete]
        forbid_derivative_in_response("a discrete column of x", discrete)
    elif any(block.discrete for block in margins._stack.blocks):
        forbid_derivative_in_response("x", array, "" if margins._stack.discrete else _BY_COLUMN)
    whole = array.dtype.kind in "biu"
    complete = whole or (not is_traced(array) and not np.isnan(array).any())
    # Narrower floats stay as they are, so that a value such as 0.1 is still found.
    if whole or array.dtype.itemsize > margins._stack.dtype.itemsize:
        array = _rounded(margins, array)
    return array.reshape(-1, len(margins)).T, array.shape[:-1], complete


def as_values(margins: Margins, x: Data, name: str = "x") -> AnyArray:
    """Reads data as an array with the model's variables on its last axis, and labels as values."""
    if is_series(x) and margins._names and row_labels(x):  # One row of a frame.
        items = read_vector(name, x).items()
        by_label = dict(zip(row_labels(x) or (), items, strict=True))
        in_order = align_rows(name, by_label, margins._names)
        table = {column: [item] for column, item in zip(margins._names, in_order, strict=True)}
        return _from_table(margins, table)[0]
    array = read_array(name, _from_table(margins, x) if _is_table(x) else x)
    if array.shape[-1:] != (len(margins),):
        raise ValueError(
            f"{name} has shape {array.shape}, but the model has {len(margins)} variables. Put the "
            "variables on the last axis."
        )
    return array


def refuse_unsupported(margins: Margins, given: AnyArray, supported: np.ndarray, use: str) -> None:
    """Raises for the first of `(d, rows)` values that its margin rules out."""
    if not supported.all():
        row, variable = np.argwhere(~supported.T)[0]
        value = float(given[variable, row])
        shown = "a label or value" if np.isinf(value) else f"the value {value:g}"
        raise ValueError(
            f"Row {row} of x gives variable {name_at(margins, variable)} {shown} that has no "
            f"probability under its margin, {margins[int(variable)]!r}. Correct it, or "
            f"write NaN to {use}."
        )


def read_latent(margins: Margins, z: Any) -> AnyArray:
    """Reads latent draws, with the model's variables on the last axis."""
    plain = margins._replace(_labels=(None,) * len(margins))
    return as_values(plain, z, "z")


def _is_table(x: Data) -> bool:
    return is_frame(x) or isinstance(x, Mapping)


def _rounded(margins: Margins, array: AnyArray) -> AnyArray:
    """Rounds observations to the model's precision, in the way that its own values were rounded.

    Those were moved apart where plain rounding would have merged them.
    """
    stack = margins._stack
    rounded = array.astype(stack.dtype)
    if not is_traced(array, stack):
        for position, block in margins._inexact():
            exact, x = block.exact_values()[0], array[..., position]
            codes = np.minimum(np.searchsorted(exact, x), len(exact) - 1)
            stored = np.asarray(block.values)[0, codes]
            rounded[..., position] = np.where(exact[codes] == x, stored, rounded[..., position])
    return rounded


def _from_table(margins: Margins, table: Any) -> Any:
    """Converts a frame or a dict to an array, with its columns in the model's order.

    One with the wrong number of columns is returned as it is, for the caller to refuse.
    """
    columns = _in_order(margins, table)
    if len(columns) != len(margins):
        return table
    if is_traced(list(columns.values())):
        return jnp.stack([jnp.asarray(column, float) for column in columns.values()], axis=-1)
    vectors = [read_vector(f"Column {name!r}", column) for name, column in columns.items()]
    return np.stack([_from_column(margins, *item) for item in enumerate(vectors)], axis=1)


def _in_order(margins: Margins, table: Any) -> dict[Any, Any]:
    names, columns = margins._names, dict(native_columns(table))
    if names is not None and (isinstance(table, Mapping) or column_labels(table)):
        if absent := [name for name in names if name not in columns]:
            raise ValueError(f"x has no column for {absent[:8]}. Add them, as NaN if not observed.")
        return {name: columns[name] for name in names}
    return dict(sorted(columns.items())) if set(columns) == set(range(len(margins))) else columns


def _from_column(margins: Margins, position: int, column: Vector) -> np.ndarray:
    """Converts one column to the values of its variable.

    Numbers are values, as in a sample. They are labels only in a categorical that shares some with
    the margin, or if the margin's labels are numbers and the column does not fit its values.
    """
    labels = margins._labels[position] or ()
    try:
        numbers = column.floats()
    except (TypeError, ValueError) as error:
        if labels:
            return _from_labels(margins, position, column)
        raise ValueError(
            f"Variable {name_at(margins, position)} takes numbers, but its column does not hold "
            f"them ({error}). Convert the column, or give the margin labels."
        ) from None
    if not labels:
        return numbers
    block = margins[position]._block
    assert isinstance(block, Discrete)
    if column.labels is not None:
        are_labels = not set(map(canonical, column.labels)).isdisjoint(map(canonical, labels))
    else:
        numbered = column.data.dtype == bool or all(type(x) in (int, float) for x in labels)
        are_labels = numbered and not np.isin(column.data[~column.missing], block.values).all()
    return _from_labels(margins, position, column) if are_labels else numbers


def _from_labels(margins: Margins, position: int, column: Vector) -> np.ndarray:
    """Converts labels to values. An unknown one becomes infinity, which is off the support."""
    block, labels = margins[position]._block, margins._labels[position] or ()
    assert isinstance(block, Discrete)
    find, values = finder(labels), block.exact_values()[0]

    def value(item: object) -> float:
        if canonical(item) in (None, ""):
            return np.nan
        return np.inf if (place := find(item)) is None else values[place]

    return np.array(list(map(value, column.items())), float)
