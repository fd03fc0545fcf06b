"""Reading observations of variables whose margins are known."""

from typing import Any

import numpy as np

from jaxord._base.arrays import AnyArray, is_pandas, read_array
from jaxord._base.control import is_traced
from jaxord._margins.collection import Margins


def read_observations(margins: Margins, x: Any) -> tuple[AnyArray, tuple[int, ...], bool]:
    """Returns floats of shape `(d, rows)`, the rows' shape, and whether none can be missing."""
    if is_pandas(x) and x.ndim == 2:
        x = _from_frame(margins, x)
    array = read_array("x", x)
    if array.shape[-1:] != (len(margins),):
        raise ValueError(
            f"x has shape {array.shape}, but the model has {len(margins)} variables. Put the "
            "variables on the last axis."
        )
    whole = array.dtype.kind in "biu"
    complete = whole or (not is_traced(array) and not np.isnan(array).any())
    # Narrower floats stay as they are, so that a value such as 0.1 is still found.
    if whole or array.dtype.itemsize > margins._stack.dtype.itemsize:
        array = array.astype(margins._stack.dtype)
    return array.reshape(-1, len(margins)).T, array.shape[:-1], complete


def _from_frame(margins: Margins, frame: Any) -> Any:
    names = margins._names
    if names is not None and list(frame.columns) != list(range(len(margins))):
        absent = [name for name in names if name not in frame.columns]
        if absent:
            raise ValueError(f"x has no column for {absent[:8]}. Add them, as NaN if not observed.")
        frame = frame[list(names)]
    if frame.shape[1] != len(margins):
        return frame
    return np.stack([_from_column(margins, i, frame.iloc[:, i]) for i in range(len(margins))], 1)


def _from_column(margins: Margins, position: int, column: Any) -> np.ndarray:
    labels = margins._labels[position]
    if not labels or column.dtype.kind in "iuf":
        numbers = read_array(f"Column {column.name!r}", column.astype(object))
        return numbers.astype(margins._stack.dtype)
    values = np.asarray(margins[position]._block.values)[0]  # type: ignore[attr-defined]
    lookup = dict(zip(labels, values, strict=True))
    scores = [
        lookup.get(label, np.inf) for label in column.astype(object).where(column.notna(), None)
    ]
    return np.where(column.isna(), np.nan, scores).astype(margins._stack.dtype)
