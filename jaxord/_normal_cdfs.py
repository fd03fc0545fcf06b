"""The public bivariate and multivariate normal distribution functions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxord._base.aliases import Corr, Numbers
from jaxord._base.arrays import float_dtype, numpy_unless_traced, poison, require
from jaxord._base.errors import read_count
from jaxord._base.labels import Names
from jaxord._base.placement import is_traced
from jaxord._matching.inputs import read_correlation
from jaxord._matching.repair import checked_factor
from jaxord._numerics import bivariate
from jaxord._numerics.box import log_boxes, refuse_rough
from jaxord._numerics.keys import check_key
from jaxord._numerics.rectangle import log_orthant
from jaxord._reading.alignment import align_parameters, labels_of_rows, matching_order
from jaxord._reading.frames import is_series
from jaxord._reading.labels import align_rows, align_square, column_labels, positions, row_labels
from jaxord._reading.numbers import read_array, read_floats
from jaxord._runtime.control import held_fixed


def bvn_cdf(h: ArrayLike, k: ArrayLike, rho: ArrayLike) -> Array:
    """`P(X <= h, Y <= k)` for standard normal variables with correlation `rho`.

    The absolute error is below 1e-14 in float64 and 1e-6 in float32; `bvn_logcdf` keeps relative
    accuracy in the tails. Differentiable to any order in all three arguments. At `rho = +-1` the
    derivative in `rho` is 0, which is its limit except on the line `h = +-k`, where it has none.

    Args:
        h: Upper limit of `X`; may be infinite.
        k: Upper limit of `Y`; may be infinite.
        rho: Correlation, in [-1, 1].

    Returns:
        The probabilities, with the broadcast shape of the arguments. NaN gives NaN.

    Raises:
        ValueError: If the shapes do not broadcast, or `rho` is beyond -1 or 1.

    Examples:
        >>> round(float(jo.bvn_cdf(0.0, 0.0, 0.5)), 6)
        0.333333
    """
    return bivariate.cdf(*_read(h, k, rho))


def bvn_logcdf(h: ArrayLike, k: ArrayLike, rho: ArrayLike) -> Array:
    """The logarithm of `bvn_cdf`, accurate also where the probability underflows.

    Args:
        h: Upper limit of `X`; may be infinite.
        k: Upper limit of `Y`; may be infinite.
        rho: Correlation, in [-1, 1].

    Returns:
        The log-probabilities, with the broadcast shape of the arguments. Limits beyond 10,000
        in size count as infinite.

    Raises:
        ValueError: If the shapes do not broadcast, or `rho` is beyond -1 or 1.

    Examples:
        >>> round(float(jo.bvn_logcdf(-6.0, -6.0, -0.8)), 2)
        -188.14
    """
    return log_orthant(*_read(h, k, rho))


def _read(h: ArrayLike, k: ArrayLike, rho: ArrayLike) -> list[Array]:
    """Checks the arguments of a bivariate function, and gives them one type and one rank."""
    dtype = float_dtype(h, k, rho)
    h, k, rho = align_parameters({"h": h, "k": k, "rho": rho})[0].values()
    corr = read_floats("rho", rho)
    corr = require(
        ~(numpy_unless_traced(corr).abs(corr) > 1),
        corr,
        lambda *index: f"rho is {corr[index]}, but a correlation must lie in [-1, 1].",
    )
    arrays = [read_floats("h", h), read_floats("k", k), corr]
    rank = len(jnp.broadcast_shapes(*(array.shape for array in arrays)))
    return [jnp.asarray(a.reshape((1,) * (rank - a.ndim) + a.shape), dtype) for a in arrays]


def mvn_logcdf(
    upper: Numbers,
    corr: Corr,
    *,
    lower: Numbers | None = None,
    key: Array | None = None,
    draws: int = 1024,
) -> Array:
    """`log P(lower < Z <= upper)` for standard normal variables with these correlations.

    It is exact where at most two variables have a finite limit. Beyond that it is a quasi-Monte
    Carlo estimate (GHK), whose relative error stays small far in the tails. It
    is differentiable in the limits and in the matrix.

    Args:
        upper: Upper limits of shape `(..., d)`; may be infinite.
        corr: A positive semidefinite `(d, d)` correlation matrix, or one number for every pair.
            For a covariance matrix, standardise it and the limits.
        lower: Lower limits that broadcast against `upper`. By default, minus infinity.
        key: Randomises the points. Without one, they are always the same.
        draws: The number of points; a power of two is best.

    Returns:
        The log-probabilities, with shape `(...)`; minus infinity for an empty box. NaN gives NaN.

    Raises:
        ValueError: If `corr` is not a correlation matrix of the limits' size, or the work would not
            fit in memory.

    Examples:
        >>> round(float(jnp.exp(jo.mvn_logcdf(jnp.zeros(4), 0.5))), 3)
        0.2
    """
    dtype = float_dtype(upper, corr, lower)
    corr, names = align_square("corr", corr, column_labels(upper))
    if is_series(upper):
        names = names or row_labels(upper)
    elif not is_series(lower):
        lower = _with_rows_of(upper, lower)
    high = _read_limits("upper", upper, names)
    low = _read_limits("lower", -jnp.inf if lower is None else lower, names)
    # If corr is one number for every pair, the limits tell the number of variables.
    first_shape = read_array("corr", corr).shape or high.shape or low.shape
    d = first_shape[-1] if first_shape else 0
    try:
        shape = jnp.broadcast_shapes(low.shape, high.shape, (d,))
    except ValueError:
        shape = (0,)
    if shape[-1] != d or d == 0:
        raise ValueError(
            f"upper has shape {high.shape} and lower {low.shape}, with {d} variables in corr. Give "
            "limits that broadcast together, with the variables on the last axis."
        )
    low, high = (numpy_unless_traced(x).broadcast_to(x, shape).reshape(-1, d) for x in (low, high))
    high = require(
        ~(low > high),
        high,
        lambda *at: f"lower is {low[at]} and upper {high[at]} for variable {at[1]}. Swap them.",
    )
    matrix = read_correlation("corr", corr, d, dtype)
    indefinite = checked_factor(held_fixed(matrix), "corr")[1]
    key = None if key is None else check_key(key)
    draws = read_count("draws", draws, 1)
    found = log_boxes(matrix, low.astype(dtype), high.astype(dtype), key, draws, reorder=True)
    if not is_traced(found):
        refuse_rough(found, ~np.isnan(np.maximum(low, high)).any(axis=1), draws)
    return poison(~indefinite, found).reshape(shape[:-1])


def _read_limits(name: str, limits: Numbers, names: Names) -> Any:
    """Reads limits, and puts labelled ones in the order of the variables' `names`."""
    if names and (labels := column_labels(limits)):
        return read_floats(name, limits)[:, positions(name, names, labels)]
    return read_floats(name, align_rows(name, limits, names))


def _with_rows_of(upper: Numbers, lower: Any) -> Any:
    """Puts the labelled rows of `lower` in the order of those of `upper`."""
    order = matching_order("lower", labels_of_rows(lower), labels_of_rows(upper))
    return lower if order is None else lower.iloc[order]
