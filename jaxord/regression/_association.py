"""Exact correlations of responses that have one latent error per category.

These need the errors of different categories to be independent. The joint probabilities of two
occasions then factor by category.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import bilinear, by_precision, require, with_diagonal
from jaxord._matching.inputs import ROUNDING
from jaxord._numerics import bivariate, normal
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import map_items
from jaxord._runtime.platform import by_platform

_NODES = 64  # Over the first occasion's winning utility.
_PIECE_NODES = 16  # On each smooth piece of the second's.
_REACH = 6.0  # Both are integrated between these normal scores.


@jax.jit
def code_moments(probs: Array) -> tuple[Array, Array]:
    """The mean and variance of the codes, from `(N, T, J)` probabilities."""
    codes = jnp.arange(probs.shape[-1], dtype=probs.dtype)[None, None, :]
    mean = jnp.sum(probs * codes, axis=-1)
    return mean, jnp.sum(probs * (codes - mean[..., None]) ** 2, axis=-1)


def latent_by_category(latent: Array, times: int, errors: int) -> Array:
    """Each category's `(T, T)` latent correlations, along a last axis.

    A full matrix that links different categories is refused.
    """
    if len(latent) == times:
        return jnp.broadcast_to(latent[..., None], (times, times, errors))
    blocks = latent.reshape(times, errors, times, errors).swapaxes(1, 2)
    crossed = jnp.where(np.eye(errors, dtype=bool)[None, None], 0, jnp.abs(blocks))
    return require(
        ~jnp.any(crossed > ROUNDING, axis=(2, 3)),
        jnp.diagonal(blocks, axis1=2, axis2=3),
        lambda s, t: (
            f"latent_corr links different categories of occasions {s} and {t}, so the responses' "
            "correlations have no exact formula. Estimate them from a sample."
        ),
    )


@kernel(effort="usual")
def categorical_corr(probs: Array, latent: Array, *, by_utility: bool) -> Array:
    """The `(N, T, T)` correlations of the codes, from `(N, T, J)` probabilities.

    `latent` is `(T, T, errors)`. `by_utility` is false only for the continuation ratio.
    """
    clusters, times, categories = probs.shape
    sd = jnp.sqrt(code_moments(probs)[1])
    s, t = np.triu_indices(times, 1)
    covariance = _utility_covariance if by_utility else _continuation_covariance

    def one_pair(index: Array) -> Array:
        cluster, pair = jnp.divmod(index, len(s))
        first, second = jnp.asarray(s)[pair], jnp.asarray(t)[pair]
        return covariance(probs[cluster, first], probs[cluster, second], latent[first, second])

    if times == 1:
        return jnp.ones((clusters, 1, 1), probs.dtype)
    work = categories**2 * (_NODES * _PIECE_NODES if by_utility else 1)
    batch = by_platform(cpu=2**14, accelerator=2**22) // work
    upper = map_items(one_pair, jnp.arange(clusters * len(s)), batch).reshape(clusters, -1)
    half = jnp.zeros((clusters, times, times), probs.dtype).at[:, s, t].set(upper)
    cov = half + half.mT
    scale = sd[:, :, None] * sd[:, None, :]
    return jax.vmap(lambda matrix: with_diagonal(matrix, 1))(cov / jnp.where(scale == 0, 1, scale))


def _continuation_covariance(first: Array, second: Array, rho: Array) -> Array:
    """The covariance of two continuation-ratio responses, as `sum_ab cov(Y > a, Y' > b)`.

    `Y > a` means passing the categories up to `a`, and each pass depends on that category's error
    alone. So `P(Y > a, Y' > b)` is `P(Y > a) P(Y' > b)` times a factor `1 + lift` for each category
    that both responses pass.
    """
    probs = jnp.stack([first, second])
    beyond = jax.lax.cumsum(probs, 1, reverse=True)[:, 1:]
    reached = jnp.maximum(beyond + probs[:, :-1], jnp.finfo(probs.dtype).tiny)
    cuts = normal.finite(normal.quantile(beyond / reached, probs[:, :-1] / reached))
    go_on = normal.cdf(cuts)
    independent = go_on[0] * go_on[1]
    excess = bivariate.indicator_cov(cuts[0], cuts[1], rho)
    lift = excess / jnp.where(independent > 0, independent, 1)
    index = np.arange(len(lift))
    shared = (jnp.cumprod(1 + lift) - 1)[np.minimum.outer(index, index)]
    return bilinear(beyond[0], shared, beyond[1])


def _utility_covariance(first: Array, second: Array, rho: Array) -> Array:
    """Integrates over the two occasions' winning utilities.

    Category `c` has utilities `log p_c + Gumbel` at the two occasions, with joint CDF `H_c`. That
    `a` wins the first at `u` and `b` the second at `v` has density `dH_a/du dH_b/dv` times the
    other `H_c`, for `a != b`. Those cases give `E (Y - Y')^2`, and so the covariance.
    """
    dtype = first.dtype
    codes = jnp.arange(len(first), dtype=dtype)

    def side(probs: Array, z: Array, weights: Array) -> tuple[Array, Array]:
        """Each category's latent limit and density at the winning utility's normal score."""
        hazard = -_log_cdf(z)
        scaled = probs[:, None, None] * hazard[None]
        below = jnp.exp(-scaled)
        mass = weights * jnp.exp(normal.log_pdf(z) + hazard)
        limit = normal.finite(normal.quantile(below, -jnp.expm1(-scaled)))
        return limit, probs[:, None, None] * below * mass[None]

    nodes, weights = (_REACH * 2 * part[:, None] for part in normal.legendre(_NODES, dtype))
    h, dh = side(first, jnp.asarray(nodes - _REACH), jnp.asarray(weights))
    rho = rho[:, None, None]
    # Near +-1 each category's term steps where k = rho h, so the inner rule breaks there.
    hazard = -_log_cdf(rho * h) / jnp.maximum(second, 1e-30)[:, None, None]
    breaks = jnp.clip(normal.quantile(jnp.exp(-hazard), -jnp.expm1(-hazard)), -_REACH, _REACH)
    ends = ((1, 1), (0, 0), (0, 0))
    breaks = jnp.pad(
        jnp.sort(lax.stop_gradient(breaks), axis=0),
        ends,
        constant_values=((-_REACH, _REACH), (0, 0), (0, 0)),
    )
    nodes, weights = (part[None, None] for part in normal.legendre(_PIECE_NODES, dtype))
    widths = jnp.diff(breaks, axis=0)
    inner = (breaks[:-1] + widths * nodes, widths * weights)
    k, dk = side(second, *(part.swapaxes(0, 1).reshape(_NODES, -1) for part in inner))
    joint = jnp.maximum(bivariate.cdf(h, k, rho), by_precision(first, single=1e-12, double=1e-100))
    wins_first = dh * normal.cdf(normal.finite(bivariate.standardized(k, h, rho))) / joint
    wins_second = dk * normal.cdf(normal.finite(bivariate.standardized(h, k, rho))) / joint
    gaps = (codes[:, None] - codes[None, :]) ** 2
    pairs = jnp.sum(wins_first * jnp.tensordot(gaps, wins_second, 1, precision="highest"), axis=0)
    return (bilinear(first, gaps, second) - jnp.sum(pairs * jnp.prod(joint, axis=0))) / 2


def _log_cdf(z: Array) -> Array:
    """The log of the normal distribution function, to relative accuracy also where it is near 0."""
    below, above = normal.tails(z)
    return jnp.where(
        z < 0, jnp.log(jnp.maximum(below, 1e-37)), jnp.log1p(-jnp.where(z < 0, 0, above))
    )
