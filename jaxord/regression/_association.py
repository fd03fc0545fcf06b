"""Exact correlations of responses that have one latent error per category.

These need the errors of different categories to be independent. The joint probabilities of two
occasions then factor by category.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import bilinear, by_precision, require, with_diagonal
from jaxord._base.control import map_in_batches
from jaxord._matching.inputs import ROUNDING
from jaxord._numerics import bivariate, normal

_NODES = 48
_REACH = 7.0


@jax.jit
def code_moments(probs: Array) -> tuple[Array, Array]:
    """The mean and variance of the codes, from `(N, T, J)` probabilities."""
    codes = jnp.arange(probs.shape[-1], dtype=probs.dtype)[None, None, :]
    mean = jnp.sum(probs * codes, axis=-1)
    return mean, jnp.sum(probs * (codes - mean[..., None]) ** 2, axis=-1)


def latent_by_category(latent: Array, times: int, errors: int) -> Array:
    """Each category's `(T, T)` latent correlations, along a last axis."""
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


@functools.partial(jax.jit, static_argnames="by_utility")
def categorical_corr(probs: Array, latent: Array, by_utility: bool) -> Array:
    """`(N, T, T)` correlations of the codes, from `(N, T, J)` probabilities."""
    clusters, times, _ = probs.shape
    sd = jnp.sqrt(code_moments(probs)[1])
    s, t = np.triu_indices(times, 1)
    covariance = _utility_covariance if by_utility else _continuation_covariance

    def one_cluster(own: Array) -> Array:
        pairs = (own[s], own[t], latent[s, t])
        return jax.lax.map(lambda pair: covariance(*pair), pairs)

    upper = map_in_batches(one_cluster, probs, 1 if by_utility else 1024)
    half = jnp.zeros((clusters, times, times), probs.dtype).at[:, s, t].set(upper)
    cov = half + half.mT
    scale = sd[:, :, None] * sd[:, None, :]
    return jax.vmap(lambda matrix: with_diagonal(matrix, 1))(cov / jnp.where(scale == 0, 1, scale))


def _continuation_covariance(first: Array, second: Array, rho: Array) -> Array:
    """Sums `cov(Y > a, Y' > b)`. Passing a category depends on that category's errors alone."""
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
    codes = jnp.arange(len(first), dtype=first.dtype)
    nodes, weights = normal.legendre(_NODES, first.dtype)
    # A winning utility is standard Gumbel, so -log of its CDF is what the two grids discretise.
    z = _REACH * (2 * nodes - 1)
    hazards = -normal.log_cdf(jnp.asarray(z))
    mass = 2 * _REACH * weights * jnp.exp(normal.log_pdf(jnp.asarray(z)) + hazards)

    def latent(probs: Array) -> tuple[Array, Array]:
        scaled = probs[:, None] * hazards[None, :]
        below = jnp.exp(-scaled)
        cuts = normal.finite(normal.quantile(below, -jnp.expm1(-scaled)))
        return cuts, probs[:, None] * below * mass[None, :]

    h, dh = (part[:, :, None] for part in latent(first))
    k, dk = (part[:, None, :] for part in latent(second))
    rho = rho[:, None, None]
    joint = jnp.maximum(bivariate.cdf(h, k, rho), by_precision(first, single=1e-18, double=1e-150))
    wins_first = dh * normal.cdf(bivariate.standardized(k, h, rho))
    wins_second = dk * normal.cdf(bivariate.standardized(h, k, rho))
    others = ~np.eye(len(first), dtype=bool)
    rest = (others[:, None, :] & others[None, :, :])[..., None, None]
    beaten = jnp.prod(jnp.where(rest, joint[None, None], 1), axis=2)
    gaps = (codes[:, None] - codes[None, :]) ** 2
    disagreement = jnp.sum(bilinear(wins_first, gaps[:, :, None, None] * beaten, wins_second))
    return (bilinear(first, gaps, second) - disagreement) / 2
