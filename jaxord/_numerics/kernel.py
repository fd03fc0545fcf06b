"""The public bivariate normal functions."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxord._base.arrays import float_dtype, namespace, read_floats, require
from jaxord._numerics import bivariate
from jaxord._numerics.rectangle import log_rectangle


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

    Examples:
        >>> round(float(jo.bvn_logcdf(-6.0, -6.0, -0.8)), 2)
        -188.14
    """
    h, k, rho = _read(h, k, rho)
    lowest = jnp.full((1,) * rho.ndim, -jnp.inf, rho.dtype)
    return log_rectangle(lowest, h, lowest, k, rho)


def _read(h: ArrayLike, k: ArrayLike, rho: ArrayLike) -> list[Array]:
    dtype = float_dtype(h, k, rho)
    corr = read_floats("rho", rho)
    corr = require(
        ~(namespace(corr).abs(corr) > 1),
        corr,
        lambda *index: f"rho is {corr[index]}, but a correlation must lie in [-1, 1].",
    )
    arrays = [read_floats("h", h), read_floats("k", k), corr]
    rank = len(jnp.broadcast_shapes(*(array.shape for array in arrays)))
    return [jnp.asarray(a.reshape((1,) * (rank - a.ndim) + a.shape), dtype) for a in arrays]
