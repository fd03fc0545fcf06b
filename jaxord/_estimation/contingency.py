"""Maximum likelihood for the latent correlation of contingency tables with known thresholds.

Tables have shape `(a, b, pairs)`, and thresholds `(a - 1, pairs)` and `(b - 1, pairs)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxord._base.arrays import by_precision
from jaxord._numerics import bivariate, normal
from jaxord._numerics.rectangle import log_rectangle
from jaxord._numerics.roots import solve_correlation

LIMIT = 0.9999
"""Where an estimate stops if the likelihood rises all the way to +-1."""


class Cells(NamedTuple):
    """Each cell's probability, and the first two derivatives of that in rho, divided by it."""

    probs: Array
    score: Array
    bend: Array


CellFunction = Callable[[Array, Array, Array], Cells]


def _log_density_slope(h: Array, k: Array, rho: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda r: bivariate.log_density(h, k, r), (rho,), (jnp.ones_like(rho),))


def quick_cells(h: Array, k: Array, rho: Array) -> Cells:
    """From differences of the CDF, which lose their digits in very improbable cells."""
    probs = bivariate.cell_probs(bivariate.cdf_grid(h, k, rho))
    probs = jnp.maximum(probs, jnp.finfo(probs.dtype).eps)
    log_density, slope = _log_density_slope(h[:, None], k[None, :], rho[None, None])
    density = jnp.exp(log_density)
    first, second = (
        bivariate.cell_probs(jnp.pad(corners, ((1, 1), (1, 1), (0, 0))))
        for corners in (density, density * slope)
    )
    return Cells(probs, first / probs, second / probs)


def careful_cells(h: Array, k: Array, rho: Array) -> Cells:
    """In logarithms, for tables with an observation far out."""
    x, y, rho = normal.edges(h)[:, None], normal.edges(k)[None, :], rho[None, None]
    log_probs = log_rectangle(x[:-1], x[1:], y[:, :-1], y[:, 1:], rho)
    empty = jnp.isneginf(log_probs)
    xs, ys = (
        jnp.stack([x[:-1], x[1:], x[:-1], x[1:]]),
        jnp.stack([y[:, :-1], y[:, 1:], y[:, 1:], y[:, :-1]]),
    )
    log_density, slope = _log_density_slope(xs, ys, rho[None])
    shares = jnp.where(empty[None], 0, jnp.exp(log_density - jnp.where(empty, 0, log_probs)[None]))
    first, second = (c[0] + c[1] - c[2] - c[3] for c in (shares, shares * slope))
    return Cells(jnp.exp(log_probs), first, second)


def estimate(counts: Array, h: Array, k: Array, start: Array, cells: CellFunction) -> Array:
    """Finds where the score is zero."""

    def falling_score(rho: Array) -> tuple[Array, Array]:
        _, score, bend = cells(h, k, rho)
        outer_product = jnp.sum(counts * score**2, axis=(0, 1))
        information = outer_product - jnp.sum(counts * bend, axis=(0, 1))
        # Where the likelihood is not concave, the scores' squares still give an uphill step.
        slope = jnp.where(information > 0, information, outer_product)
        return -jnp.sum(counts * score, axis=(0, 1)), slope

    limit = jnp.full_like(start, LIMIT)
    return solve_correlation(falling_score, jnp.clip(start, -0.95, 0.95), limit=limit)[0]


def too_coarse(counts: Array, cells: Cells) -> Array:
    """Whether `quick_cells` is too coarse for a table."""
    # A cell's probability is off by about eps, and its weight in the score is its count over that.
    strain = jnp.max(jnp.where(counts > 0, counts / cells.probs, 0), axis=(0, 1))
    return strain > by_precision(counts, single=1e2, double=1e8) * jnp.sum(counts, axis=(0, 1))


def standard_error(
    counts: Array, h: Array, k: Array, rho: Array, totals: tuple[Array, Array], cells: Cells
) -> Array:
    """Muthén's (1984) sandwich standard error, which includes the error of the thresholds.

    `totals` are the category counts from which each variable's thresholds were estimated.
    """
    probs, score, _ = cells
    n = jnp.sum(counts, axis=(0, 1))
    score = jnp.where(counts > 0, score, 0)
    weighted = counts * score / jnp.maximum(probs, jnp.finfo(probs.dtype).tiny)

    def through_thresholds(own: Array, other: Array, weighted: Array, total: Array) -> Array:
        # Raising a cumulative probability moves mass from the cells above its cut to those below.
        limits = bivariate.standardized(normal.edges(other)[None, :], own[:, None], rho[None, None])
        moved = normal.interval(limits[:, :-1], limits[:, 1:])
        sensitivity = jnp.sum(moved * (weighted[:-1] - weighted[1:]), axis=1)
        effect = jnp.pad(jax.lax.cumsum(sensitivity, 0, reverse=True), ((0, 1), (0, 0)))
        size = jnp.sum(total, axis=0, keepdims=True)
        return (effect - jnp.sum(effect * total, axis=0, keepdims=True) / size) / size

    by_row = through_thresholds(h, k, weighted, totals[0])
    by_column = through_thresholds(k, h, weighted.swapaxes(0, 1), totals[1])
    influence = score - by_row[:, None] - by_column[None, :]
    spread = jnp.sum(counts * influence**2, axis=(0, 1))
    for effect, total in zip((by_row, by_column), totals, strict=True):  # Rows that lack the other.
        spread += jnp.sum(total * effect**2, axis=0) * (1 - n / jnp.sum(total, axis=0))
    return jnp.sqrt(spread) / jnp.sum(counts * score**2, axis=(0, 1))
