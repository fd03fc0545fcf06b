"""The distribution of a set of observations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import AnyArray, float_dtype, poison, require_finite
from jaxord._base.placement import is_traced
from jaxord._margins.collection import merge_blocks
from jaxord._margins.discrete import Discrete, DiscreteMargin, rounding_errors, storable
from jaxord._margins.interface import Block
from jaxord._reading.frames import is_frame
from jaxord._reading.numbers import read_array

_NEGLIGIBLE = 1e-5  # Values this close, relative to their range, may merge in rounding.


class Empirical(DiscreteMargin):
    """Draws the observed values, each with its observed frequency.

    Ties are kept, so rank correlations are exact for data with a spike such as many zeros. There
    is no limit on the number of distinct values.

    Args:
        observations: A vector without missing values, or a matrix with a row per variable.

    Raises:
        ValueError: If there are no observations, or one is infinite.

    Examples:
        >>> jo.Empirical([0.0, 2.5, 0.0, 7.0]).probs.tolist()
        [0.5, 0.25, 0.25]
    """

    def __init__(self, observations: Numbers) -> None:
        dtype = float_dtype(observations)
        array = read_array("observations", observations)
        if array.ndim not in (1, 2) or array.size == 0 or is_frame(observations):
            raise ValueError(
                f"observations has shape {array.shape}. Give a vector, or an array with a row per "
                "variable. For a data frame, use fit, or make one Empirical per column."
            )
        rows = require_finite("observations", array).reshape(-1, array.shape[-1])
        if is_traced(rows):
            values, counts = jax.vmap(_tally)(storable(rows, dtype))
            probs = poison(jnp.isfinite(rows).all(axis=1), counts.astype(dtype) / rows.shape[1])
            block: Block = Discrete(probs, values)
        else:
            tallies = [np.unique(row, return_counts=True) for row in rows]
            blocks = [from_observed(*tally, dtype) for tally in tallies]
            block = blocks[0] if len(blocks) == 1 else merge_blocks(blocks, dtype)
        self._assign(_block=block, _single=array.ndim == 1, _labels=None)


def _tally(row: AnyArray) -> tuple[Array, Array]:
    """Sorted values, with the count of each run of ties on its first member and 0 on the others.

    Unlike `unique`, this keeps the shape, as traced code must.
    """
    values = jnp.sort(row)
    first, end = jnp.searchsorted(values, values), jnp.searchsorted(values, values, side="right")
    return values, jnp.where(first == jnp.arange(len(row), dtype=first.dtype), end - first, 0)


def from_observed(levels: np.ndarray, weights: np.ndarray, dtype: np.dtype) -> Discrete:
    """The margin of distinct, increasing values, given in their own type, with these weights.

    Values that `dtype` would round keep their rounding errors, in `Discrete.rest`. If those that
    rounding would merge are all negligibly far apart, they become one category each.
    """
    levels, weights = merged_by_rounding(levels, weights, dtype)
    if _is_storable(levels, dtype):
        return Discrete(_shares(weights, dtype), storable(levels, dtype)[None])
    return Discrete(_shares(weights, dtype), *rounding_errors(levels.astype(float)[None], dtype))


def merged_by_rounding(
    levels: np.ndarray, weights: np.ndarray, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """The values and weights that `from_observed` keeps."""
    if _is_storable(levels, dtype):
        return levels, weights
    exact = levels.astype(float)
    merged = np.diff(exact.astype(dtype)) == 0
    if np.diff(exact)[merged].max(initial=0) > _NEGLIGIBLE * (exact[-1] - exact[0]):
        return levels, weights
    first = np.flatnonzero(np.append(True, ~merged))
    return levels[first], np.add.reduceat(weights, first)


def _is_storable(levels: np.ndarray, dtype: np.dtype) -> bool:
    if levels.dtype.kind == "f":
        return levels.dtype.itemsize <= dtype.itemsize
    return bool(np.abs(levels.astype(float)).max() < 2**30)


def _shares(weights: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (weights / weights.sum()).astype(dtype)[None]
