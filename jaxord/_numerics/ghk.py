"""Log-probabilities of normal rectangles in three or more dimensions.

This is the importance sampler of Geweke, Hajivassiliou and Keane (GHK), on Sobol points. It draws
the variables in turn, each within its limits given the earlier ones, and weights a draw by the
product of those intervals' probabilities. The exponential tilting of Botev (2017) shifts the mean
of each draw, which keeps the relative error small for improbable rectangles too.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxord._base.arrays import matmul
from jaxord._numerics import normal
from jaxord._runtime.platform import check_fits

_BITS = 23  # Cell midpoints at this resolution are exact in float32.
_TILTING_STEPS = 12  # Newton steps. If they do not settle, the sampler runs without tilting.
_BYTES_PER_POINT = 32.0  # In each dimension, while SciPy makes them.


@functools.lru_cache(maxsize=8)
def _sobol(dimension: int, draws: int) -> np.ndarray:
    """Scrambled Sobol points as integers of `_BITS` bits, with shape `(dimension, draws)`."""
    from scipy.stats import qmc  # Here, because it is slow to import.

    points = qmc.Sobol(dimension, bits=_BITS, seed=0).random_base2(math.ceil(math.log2(draws)))
    return (points[:draws].T * 2**_BITS).astype(np.uint32)


def quasi_uniforms(key: Array | None, dimension: int, draws: int, dtype: np.dtype) -> Array:
    """Scrambled Sobol points of shape `(dimension, draws)`; a key shifts their digits at random."""
    check_fits(_BYTES_PER_POINT * dimension * draws, f"draws={draws:,}", "Use fewer draws.")
    if draws > 2**_BITS:
        raise ValueError(f"draws is {draws:,}, but there are only {2**_BITS:,} points. Use fewer.")
    digits = jnp.asarray(_sobol(dimension, draws))
    if key is not None:
        digits ^= jax.random.bits(key, (dimension, 1), jnp.uint32) >> (32 - _BITS)
    return (digits.astype(dtype) + 0.5) / 2**_BITS


class _Draws(NamedTuple):
    """The variables drawn so far, as `(d, draws)` with zeros for the rest, and each log-weight."""

    z: Array
    log_weight: Array


def log_probability(factor: Array, low: Array, high: Array, uniforms: Array) -> Array:
    """`log P(low < factor @ Z <= high)` for a lower triangular factor and finite limits.

    Variable `j` is drawn from a normal distribution with mean `mu_j`, its tilt, restricted to its
    interval. It adds `log P(interval) + mu_j^2 / 2 - mu_j z_j` to the draw's log-weight. The
    estimate is the mean weight.
    """
    scale = jnp.diagonal(factor)
    unit, low, high = factor / scale[:, None], low / scale, high / scale
    tilts = _tilts(unit, low, high)

    def draw_next(draws: _Draws, item: tuple[Array, ...]) -> tuple[_Draws, None]:
        index, row, lower, upper, tilt, u = item
        centre = matmul(row, draws.z) + tilt  # Rows of z from `index` on are still zero.
        offset, log_mass = _truncated(lower - centre, upper - centre, u)
        log_weight = draws.log_weight + (log_mass - tilt * (offset + tilt / 2))
        return _Draws(draws.z.at[index].set(offset + tilt), log_weight), None

    zero = jnp.zeros_like(uniforms * low[0])  # Under shard_map, it varies as both inputs do.
    items = (jnp.arange(len(low)), unit, low, high, tilts, uniforms)
    draws, _ = lax.scan(draw_next, _Draws(zero, zero[0]), items)
    return logsumexp(draws.log_weight) - math.log(uniforms.shape[1])


def _truncated(low: Array, high: Array, u: Array) -> tuple[Array, Array]:
    """The `u` quantile of the normal distribution on an interval, and the interval's log mass.

    The quantile solves `Phi(z) = Phi(high) * fraction`, where `fraction` runs from
    `Phi(low) / Phi(high)` to 1 with `u`. Unlike `draw_between`, this can be differentiated.
    """
    low, high, mirrored = normal.lower_side(low, high)
    u = jnp.where(mirrored, 1 - u, u)
    log_high = normal.log_cdf(high)
    # The interval's share of the mass below `high`, kept above 0 for its logarithm.
    share = -jnp.expm1(jnp.minimum(normal.log_cdf(low) - log_high, -1e-30))
    fraction = 1 - share * (1 - u)
    far = high < normal.underflow_point(high) * 0.8
    below = jnp.where(far, 0.5, jnp.exp(log_high) * fraction)
    below = jnp.clip(below, 0, 1 - jnp.finfo(u.dtype).epsneg)
    exact = normal.finite(normal.quantile(below, 1 - below))
    # Where Phi would underflow, log Phi(z) is close to a constant less (z + 1 / high)^2 / 2.
    edge = jnp.where(far, high, -1)
    tail = -jnp.sqrt((edge + 1 / edge) ** 2 - 2 * jnp.log(fraction)) - 1 / edge
    z = jnp.where(far, tail, exact)
    return jnp.where(mirrored, -z, z), log_high + jnp.log(share)


def _tilts(unit: Array, low: Array, high: Array) -> Array:
    """Botev's shifts of the means, which minimise the largest importance weight.

    Let `U` be the factor with a unit diagonal, and `m(s)` the means of standard normal variables
    on the intervals from `low - s` to `high - s`. His saddle point equations then reduce to
    `s = (U U^T - I) m(s)`, and the tilts are `(U - I)^T m(s)`. Any tilts give an unbiased estimate,
    so we use zeros if Newton's method does not settle.
    """
    identity = jnp.eye(len(unit), dtype=unit.dtype)

    def moments(shift: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return normal.truncated_moments(low - shift, high - shift)

    def newton(shift: Array, unit: Array, low: Array, high: Array) -> Array:
        coupling = matmul(unit, unit.T) - identity
        mean, lost_variance = moments(shift, low, high)  # The slope of m is -lost_variance.
        jacobian = identity + coupling * lost_variance[None, :]
        with jax.default_matmul_precision("highest"):
            return shift - jnp.linalg.solve(jacobian, shift - matmul(coupling, mean))

    fixed_unit, fixed_low, fixed_high = lax.stop_gradient((unit, low, high))

    def iterate(shift: Array, _: None) -> tuple[Array, Array]:
        return newton(shift, fixed_unit, fixed_low, fixed_high), shift

    shift, earlier = lax.scan(iterate, jnp.zeros_like(fixed_low), length=_TILTING_STEPS)
    settled = jnp.all(jnp.abs(shift - earlier[-1]) < 0.05 * (1 + jnp.abs(shift)))
    # One more step at the solution carries its derivative, by the implicit function theorem.
    shift = newton(jnp.where(settled, shift, 0), unit, low, high)
    mean, _ = moments(shift, low, high)
    return jnp.where(settled, matmul(mean, unit - identity), 0)
