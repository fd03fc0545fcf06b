"""Keeping a variable's own values when the working precision cannot hold them."""

import numpy as np

from jaxord._margins.discrete import Discrete, rounding_errors, storable

_NEGLIGIBLE = 1e-5  # Values this close, relative to their range, may merge in rounding.


def from_observed(levels: np.ndarray, weights: np.ndarray, dtype: np.dtype) -> Discrete:
    """The margin of distinct, increasing values, given in their own type, with these weights."""
    if levels.dtype.kind != "f" and np.abs(levels.astype(float)).max() < 2**30:
        return Discrete(
            (weights / weights.sum()).astype(dtype)[None], storable(levels, dtype)[None]
        )
    if levels.dtype.kind == "f" and levels.dtype.itemsize <= dtype.itemsize:
        return Discrete((weights / weights.sum()).astype(dtype)[None], levels.astype(dtype)[None])
    levels = levels.astype(float)
    merged = np.diff(levels.astype(dtype)) == 0
    if np.diff(levels)[merged].max(initial=0) <= _NEGLIGIBLE * (levels[-1] - levels[0]):
        first = np.flatnonzero(np.append(True, ~merged))
        levels, weights = levels[first], np.add.reduceat(weights, first)
    probs = (weights / weights.sum()).astype(dtype)[None]
    return Discrete(probs, *rounding_errors(levels[None], dtype))
