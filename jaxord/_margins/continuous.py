"""`Continuous`, which tabulates a quantile function at the nodes of `tabulated`.

The outer nodes have probabilities too close to 1 for a float to tell apart. So the function is
called only on the central nodes, and the rest of the table is extrapolated.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxord._base.arrays import AnyArray, float_dtype, numpy_unless_traced, require
from jaxord._base.placement import is_traced
from jaxord._margins.interface import Margin
from jaxord._margins.tabulated import LOWER_TAILS, NODES, REACH, SPACING, Tabulated
from jaxord._reading.numbers import read_array

# How far out a probability near 1 still tells neighbouring nodes apart, by precision.
_RESOLVED = {np.dtype(np.float64): 7.5, np.dtype(np.float32): 4.75}
_STRIDE = 32  # Nodes between the points that the tails are extrapolated from.
_ATOM = 0.02  # The share of tied values above which a variable is not taken for continuous.


class Continuous(Margin):
    """A continuous variable, given by its quantile function.

    The function is called once, on a vector of probabilities, and tabulated. It may be written in
    NumPy or in JAX; in JAX it may close over traced parameters. Beyond tail probabilities of 3e-14
    (1e-6 if it computes in float32) the table is extrapolated. A frozen `scipy.stats`
    distribution needs no wrapper: pass it as a margin.

    Args:
        quantile: Maps probabilities of shape `(m,)` to values of shape `(m,)`, or to
            `(variables, m)` for a block of variables.

    Raises:
        ValueError: If the function is not a finite, increasing quantile function.

    Examples:
        >>> exponential = jo.Continuous(lambda u: -np.log1p(-u))
        >>> round(float(exponential.var()), 4)
        1.0
    """

    def __init__(self, quantile: Callable[[Any], Any]) -> None:
        if not callable(quantile):
            raise ValueError(
                f"quantile must be a function of probabilities, not {type(quantile).__name__}. "
                "Use Empirical for observations, and pass a scipy.stats distribution as it is."
            )
        self._assign(**_tabulate(quantile))


def _tabulate(quantile: Callable[[Any], Any]) -> dict[str, Any]:
    """Calls and checks a quantile function, and returns the fields of its margin."""
    with np.errstate(all="ignore"):
        probe = _call(quantile, np.array([0.0, 0.5, 1.0]))
        dtype = float_dtype(probe)
        precision = np.dtype(np.float32 if probe.dtype.itemsize <= 4 else np.float64)
        inner = np.abs(NODES) <= _RESOLVED[precision]
        probabilities = LOWER_TAILS[inner].astype(precision)
        given = _call(quantile, probabilities).reshape(-1, len(probabilities))
    # The ends only limit the extrapolation, and an infinite one would spoil derivatives.
    probe = lax.stop_gradient(probe) if is_traced(probe) else probe
    xp = numpy_unless_traced(given, probe)
    ends = probe.reshape(-1, 3)  # The lowest value, the median and the highest.
    working = np.float64 if xp is np else dtype
    given, ends = given.astype(working), ends.astype(working)

    def explain(row: int) -> str:
        return (
            f"The quantile function gives {given[row, 0]:.6g}, {ends[row, 1]:.6g} and "
            f"{given[row, -1]:.6g} at the lower tail, the median and the upper tail, but it must "
            "be finite and increasing throughout (0, 1). Pass the inverse of the distribution "
            "function; for a constant c, use Ordinal([1.0], values=[c])."
        )

    values = require(is_increasing(given, precision), given, explain)
    if xp is np:
        _refuse_atoms(np.asarray(values), probabilities)
    # Each probability was rounded, which moved its node a little. Move the values back.
    actual = np.array([NormalDist().inv_cdf(float(u)) for u in probabilities])
    shift = ((NODES[inner] - actual) / np.gradient(actual)).astype(values.dtype)
    values = values + shift[None, :] * xp.gradient(values, axis=1)
    table = finish_table(values, ends[:, :1], ends[:, 2:], dtype)
    return {"_block": table, "_single": probe.ndim == 1, "_labels": None}


def _call(quantile: Callable[[Any], Any], probabilities: np.ndarray) -> AnyArray:
    """Calls the quantile function, and checks the shape of its result."""
    result = read_array("The quantile function's result", quantile(probabilities))
    if result.ndim not in (1, 2) or result.shape[-1] != len(probabilities):
        raise ValueError(
            f"The quantile function gave shape {result.shape} for {len(probabilities)} "
            "probabilities. It must work elementwise; give the parameters of a block of "
            "variables the shape (variables, 1)."
        )
    return result


def is_increasing(rows: AnyArray, precision: np.dtype) -> AnyArray:
    """Which rows are finite and rise, allowing for the noise of computing them."""
    xp = numpy_unless_traced(rows)
    middle = rows.shape[1] // 2
    spread = rows[:, middle + _STRIDE, None] - rows[:, middle - _STRIDE, None]
    noise = float(np.finfo(precision).eps) ** 0.75 * (xp.abs(rows[:, 1:]) + xp.abs(spread))
    with np.errstate(invalid="ignore"):
        rising = xp.all(xp.diff(rows, axis=1) >= -noise, axis=1)
    return rising & xp.all(xp.isfinite(rows), axis=1) & (rows[:, -1] > rows[:, 0])


def _refuse_atoms(values: np.ndarray, probabilities: np.ndarray) -> None:
    """Raises if a quantile function is flat over much of its mass, as that of a count is."""
    tied = np.max(np.sum((np.diff(values, axis=1) == 0) * np.diff(probabilities), axis=1))
    if tied > _ATOM:
        raise ValueError(
            f"The quantile function is flat over {tied:.0%} of its mass, but Continuous assumes "
            "that there are no ties, so rank correlations and likelihoods would be off. Use "
            "Ordinal, a count margin or Empirical for a variable with repeated values."
        )


def finish_table(
    values: AnyArray, lowest: AnyArray, highest: AnyArray, dtype: np.dtype
) -> Tabulated:
    """Extends values on the central nodes to all nodes, within the support and the float range."""
    xp = numpy_unless_traced(values)
    per_side = (len(NODES) - values.shape[1]) // 2
    if per_side:
        lower = -_extrapolate(-values[:, ::-1], per_side)[:, ::-1]
        values = xp.concatenate([lower, values, _extrapolate(values, per_side)], axis=1)
    largest = float(jnp.finfo(dtype).max) / 1024
    # A function can be NaN or wrap around at exactly 0 or 1; then that end says nothing.
    edge = int((REACH - _RESOLVED[np.dtype(np.float32)]) / SPACING)
    lowest = xp.where((lowest <= values[:, edge, None]) & (lowest > -largest), lowest, -largest)
    highest = xp.where(
        (highest >= values[:, -1 - edge, None]) & (highest < largest), highest, largest
    )
    values = xp.where(values < lowest, lowest, xp.where(values > highest, highest, values))
    if xp is np:
        values = np.maximum.accumulate(values, axis=1)
    return Tabulated(values.astype(dtype))


def _extrapolate(values: AnyArray, count: int) -> AnyArray:
    """Continues rows on the assumption that the log of their slope is quadratic in z.

    That is exact for normal and lognormal variables, and is the limit of exponential,
    polynomial and bounded tails.
    """
    xp = numpy_unless_traced(values)
    rises = xp.diff(values[:, -1 - 3 * _STRIDE :: _STRIDE], axis=1)
    usable = xp.all(rises > 0, axis=1, keepdims=True)
    logs = xp.log(xp.where(usable, rises, 1))
    growth = logs[:, 2:] - logs[:, 1:2]
    curvature = growth - (logs[:, 1:2] - logs[:, :1])
    # In strides from the middle of the last rise, for the steps within it and beyond it.
    t = ((np.arange(-_STRIDE, count) + 0.5) / _STRIDE + 0.5).astype(values.dtype)[None, :]
    steps = xp.exp(xp.minimum(growth * t + curvature * t * (t + 1) / 2, 60))
    within, beyond = steps[:, :_STRIDE], steps[:, _STRIDE:]
    share = xp.cumsum(beyond, axis=1) / xp.sum(within, axis=1, keepdims=True)
    return values[:, -1:] + xp.where(usable, rises[:, 2:] * share, 0)
