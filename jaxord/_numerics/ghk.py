"""Log-probabilities of normal rectangles in three or more dimensions.

This is the importance sampler of Geweke, Hajivassiliou and Keane (GHK), on Sobol points. It draws
the variables in turn, each within its limits given the earlier ones, and weights a draw by the
product of those intervals' probabilities. Left at that, a draw knows nothing of the limits still to
come, and strong correlations or a long series leave all the weight to a few draws. So each limit
gets a Gaussian stand-in, by expectation propagation (Minka 2001), and a variable is drawn given
the stand-ins of the later ones. Any stand-ins give an unbiased estimate.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxord._base.arrays import Flags, by_precision, diagonal, matmul, poison
from jaxord._numerics import normal
from jaxord._numerics.factorization import solve_lower
from jaxord._runtime.platform import check_fits

_BITS = 23  # Cell midpoints at this resolution are exact in float32.
_ROUNDS, _DAMPING = 14, 0.7
# Stand-ins are kept wider than those that fit best, or rare draws would get huge weights.
_SHARPNESS, _LEAST_VARIANCE = 0.55, 0.02
_FEWEST_EFFECTIVE = 10  # An estimate that rests on fewer draws is not trusted.
_PINCHED, _FEW_VARIABLES = 10, 32  # The first is a precision, for each entry of the matrix.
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


class Estimate(NamedTuple):
    """A log-probability, and whether enough draws had a share in it."""

    value: Array
    is_trusted: Flags = True

    def or_nan(self) -> Array:
        return self.value if self.is_trusted is True else poison(self.is_trusted, self.value)


class _StandIns(NamedTuple):
    """A factor `exp(shift x - precision x^2 / 2)` for each variable, and the normal law with them.

    Attributes:
        root: A lower triangular `M`, such that `M z - centre` is standard normal under that law.
        mean: The mean of each variable under it.
    """

    precision: Array
    shift: Array
    root: Array
    centre: Array
    mean: Array
    variance: Array


def log_probability(factor: Array, low: Array, high: Array, uniforms: Array) -> Estimate:
    """`log P(low < factor @ Z <= high)` for a lower triangular factor and finite limits.

    Given the earlier ones and the later stand-ins, `Z_j` is normal. It is drawn from that law
    within its own limits, which adds their log-probability and the log-ratio of the two densities
    to the draw's log-weight. The estimate is the mean weight.
    """
    precision, shift, root, centre, _, _ = _stand_ins(factor, low, high)
    own, pivot = diagonal(factor), diagonal(root)
    # A variable's own stand-in is taken out of its law, since its limits take that place.
    variance = 1 / jnp.maximum(pivot**2 - precision * own**2, 1)
    slopes = ((precision * own)[:, None] * factor - pivot[:, None] * root) * variance[:, None]
    intercepts = (pivot * centre - own * shift) * variance

    def draw_next(z: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
        index, rows, (intercept, sd, own, lower, upper), u = item
        explained, mean = matmul(rows, z)  # Rows of z from this one on are still zero.
        mean += intercept
        lower, upper = ((end - explained - own * mean) / (own * sd) for end in (lower, upper))
        offset, log_mass = _truncated(lower, upper, u)
        drawn = mean + sd * offset
        log_ratio = (offset - drawn) * (offset + drawn) / 2 + jnp.log(sd)
        return z.at[index].set(drawn), log_mass + log_ratio

    numbers = jnp.stack([intercepts, jnp.sqrt(variance), own, low, high], axis=1)
    items = (jnp.arange(len(low)), jnp.stack([factor, slopes], axis=1), numbers, uniforms)
    zero = jnp.zeros_like(uniforms * low[0])  # Under shard_map, it varies as both inputs do.
    log_weights = jnp.sum(lax.scan(draw_next, zero, items)[1], axis=0)
    total, draws = logsumexp(log_weights), uniforms.shape[1]
    effective = 1 / jnp.sum(jnp.exp(2 * lax.stop_gradient(log_weights - total)))
    # A nearly singular matrix rules some boxes out. Their stand-ins sharpen without end, and no
    # number of draws would make more of such a box than that it is all but impossible.
    is_ruled_out = (len(low) <= _FEW_VARIABLES) & (jnp.max(precision) > _PINCHED * factor.size)
    is_trusted = ~(effective < min(_FEWEST_EFFECTIVE, draws / 16)) | is_ruled_out
    return Estimate(jnp.minimum(total - math.log(draws), 0), is_trusted)


@jax.custom_jvp
@jax.jit
def _truncated(low: Array, high: Array, u: Array) -> tuple[Array, Array]:
    """The `u` quantile of the normal distribution on an interval, and the interval's log mass.

    The quantile solves `Phi(z) = Phi(high) * fraction`, where `fraction` runs from
    `Phi(low) / Phi(high)` to 1 with `u`. Unlike `draw_between`, it is accurate enough
    to be differentiated.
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


@_truncated.defjvp
def _truncated_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    """From `Phi(z) = (1 - u) Phi(low) + u Phi(high)`. The points `u` have no derivative."""
    (low, high, u), (low_change, high_change, _) = primals, tangents
    z, log_mass = _truncated(low, high, u)
    at_low, at_high = normal.end_densities(low, high)

    def pull(end: Array) -> Array:
        return jnp.exp(jnp.minimum((z - end) * (z + end) / 2, 17))

    change = (1 - u) * pull(low) * low_change + u * pull(high) * high_change
    return (z, log_mass), (change, at_high * high_change - at_low * low_change)


def _stand_ins(factor: Array, low: Array, high: Array) -> _StandIns:
    """Fits all stand-ins at once, in a fixed number of rounds, so that they have a derivative.

    In each, a variable's law without its own stand-in is cut to its limits. The new stand-in is the
    one that would give it the same mean, and nearly the same variance.
    """
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    # Beyond this, rounding could make the joint precision indefinite.
    most = by_precision(factor, single=4e5, double=1e13) / len(factor)

    def improve(old: _StandIns, _: None) -> tuple[_StandIns, None]:
        kept = jnp.maximum(1 - old.precision * old.variance, 1e-3)
        mean, sd = (old.mean - old.variance * old.shift) / kept, jnp.sqrt(old.variance / kept)
        moved, lost = normal.truncated_moments((low - mean) / sd, (high - mean) / sd)
        lost *= 1 - _LEAST_VARIANCE
        precision = jnp.minimum(_SHARPNESS * lost / (1 - lost) / sd**2, most)
        shift = precision * (mean + sd * moved) + moved / sd
        precision = old.precision + _DAMPING * (precision - old.precision)
        shift = old.shift + _DAMPING * (shift - old.shift)
        # Factored from the last variable up, it gives each one's law given those before it.
        joint = identity + matmul(factor.T * precision[None], factor)
        root = lax.linalg.cholesky(joint[::-1, ::-1], symmetrize_input=False)[::-1, ::-1].T
        spread = solve_lower(root, factor.T, transposed=True)
        centre = matmul(spread, shift)
        moments = matmul(centre, spread), jnp.sum(spread**2, axis=0)
        return _StandIns(precision, shift, root, centre, *moments), None

    zero = jnp.zeros_like(low * factor[0])
    start = _StandIns(zero, zero, identity + zero[None], zero, zero, zero + jnp.sum(factor**2, 1))
    return lax.scan(improve, start, length=_ROUNDS)[0]
