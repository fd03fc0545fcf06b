"""Maximum likelihood for the latent correlation of contingency tables with known thresholds.

Tables have shape `(a, b, pairs)`, and thresholds `(a - 1, pairs)` and `(b - 1, pairs)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision, matmul
from jaxord._matching.series import chunks_enough
from jaxord._numerics import bivariate, normal
from jaxord._numerics.rectangle import log_rectangle
from jaxord._numerics.roots import solve_correlation
from jaxord._runtime.control import batch_max
from jaxord._runtime.platform import on_cpu

_MOST_TERMS = 1024
LIMIT = 0.9999
"""Where an estimate stops if the likelihood rises all the way to +-1."""


class Cells(NamedTuple):
    """Each cell's probability, and the first two derivatives of that in rho, divided by it."""

    probs: Array
    score: Array
    curvature: Array


CellFunction = Callable[[Array, Array, Array], Cells]


class Pairs(NamedTuple):
    """Weighted tables, and the category totals that each variable's thresholds come from.

    Attributes:
        counts: The sums of the weights in each cell.
        squares: The sums of their squares, which the standard errors need.
        rows: The first variable's totals, which include the rows that lack the second.
        columns: The second variable's totals, likewise.
        row_squares: As `rows`, with squared weights.
        column_squares: As `columns`, with squared weights.
    """

    counts: Array
    squares: Array
    rows: Array
    columns: Array
    row_squares: Array
    column_squares: Array

    def independent(self) -> Array:
        """The cells' probabilities at a correlation of 0."""
        rows, columns = (x / jnp.sum(x, axis=0, keepdims=True) for x in (self.rows, self.columns))
        return jnp.nan_to_num(rows[:, None] * columns[None, :])


def _log_density_slope(h: Array, k: Array, rho: Array) -> tuple[Array, Array]:
    """The logarithm of the bivariate normal density at `(h, k)`, and its derivative in `rho`."""
    inverse = 1 / ((1 - rho) * (1 + rho))
    slope = (rho + (h - rho * k) * (k - rho * h) * inverse) * inverse
    return bivariate.log_density(h, k, rho), slope


def _tolerance(like: Array) -> float:
    return by_precision(like, single=3e-8, double=1e-13)


def series_limit(like: Array) -> float:
    """The latent correlation up to which the series converges to rounding error."""
    return _tolerance(like) ** (1 / _MOST_TERMS)


def _covariances(h: Array, k: Array, rho: Array) -> Array:
    """`Phi2(h, k; rho) - Phi(h) Phi(k)` at each inner corner of the tables."""
    if on_cpu():
        return _mehler_series(h, k, rho)
    # An accelerator would wait for the host at each of the series' steps, and this is one kernel.
    return bivariate.indicator_cov(h[:, None], k[None, :], rho[None, None])


def _mehler_series(h: Array, k: Array, rho: Array) -> Array:
    """`_covariances` with fewer operations, in a loop whose length depends on the correlations.

    Mehler's formula gives the sum over `n >= 0` of `rho^(n + 1) f_n(h) f_n(k) / (n + 1)`, where
    `f_n` is the normal density times the normalised Hermite polynomial of degree `n`. The
    recurrence of `f_n` runs alongside the sum, with a root of `abs(rho)` folded into each step. A
    negative `rho` flips the sign of `k` instead.
    """
    z = jnp.stack([h, jnp.where(rho[None] < 0, -k, k)])
    size = jnp.abs(rho)[None, None]
    rise = jnp.sqrt(size) * z

    def add_two_terms(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        odd, even, total = state
        n = 2 * step.astype(rho.dtype)
        odd = (rise * even - size * jnp.sqrt(n) * odd) * lax.rsqrt(n + 1)
        for term, order in ((even, n + 1), (odd, n + 2)):
            total += (term[0] * jnp.where(step < steps, 1 / order, 0))[:, None] * term[1][None, :]
        return odd, (rise * odd - size * jnp.sqrt(n + 1) * even) * lax.rsqrt(n + 2), total

    steps = chunks_enough(rho, _MOST_TERMS, 2, _tolerance(rho))
    first = normal.pdf(z)
    start = (jnp.zeros_like(first), first, jnp.zeros_like(h[:, None] * k[None, :]))
    # Under vmap, one length spares every step a choice between its old and its new state. The terms
    # that only another member needs count as 0, so that no result depends on its neighbours.
    total = lax.fori_loop(jnp.int32(0), batch_max(steps), add_two_terms, start)[2]
    return rho[None, None] * total


def _by_cell(corners: Array) -> Array:
    """Each cell's double difference of values at the inner corners, with zero on the border."""
    return bivariate.cell_probs(jnp.pad(corners, ((1, 1), (1, 1), (0, 0))))


@jax.jit
def series_cells(independent: Array, h: Array, k: Array, rho: Array) -> Cells:
    """The cells from differences of the series, which lose their digits in very improbable cells.

    The derivative of `Phi2` in `rho` is the density at the same corner (Plackett's identity).
    """
    probs = independent + _by_cell(_covariances(h, k, rho))
    probs = jnp.maximum(probs, jnp.finfo(probs.dtype).eps ** 1.5)
    log_density, slope = _log_density_slope(h[:, None], k[None, :], rho[None, None])
    density = jnp.exp(log_density)
    return Cells(probs, _by_cell(density) / probs, _by_cell(density * slope) / probs)


@jax.jit
def careful_cells(h: Array, k: Array, rho: Array) -> Cells:
    """The cells from logarithms, which keep their digits for an observation far out in a tail."""
    x, y, rho = normal.edges(h)[:, None], normal.edges(k)[None, :], rho[None, None]
    log_probs = log_rectangle(x[:-1], x[1:], y[:, :-1], y[:, 1:], rho)
    empty = jnp.isneginf(log_probs)
    # The four corners of each cell: first the two that are added, then those that are subtracted.
    xs = jnp.stack([x[:-1], x[1:], x[:-1], x[1:]])
    ys = jnp.stack([y[:, :-1], y[:, 1:], y[:, 1:], y[:, :-1]])
    log_density, slope = _log_density_slope(xs, ys, rho[None])
    ratios = jnp.where(empty[None], 0, jnp.exp(log_density - jnp.where(empty, 0, log_probs)[None]))
    first, second = (c[0] + c[1] - c[2] - c[3] for c in (ratios, ratios * slope))
    return Cells(jnp.exp(log_probs), first, second)


def estimate(
    counts: Array, h: Array, k: Array, start: Array, cells: CellFunction, limit: float
) -> Array:
    """The correlation within `limit` that maximises `sum(counts * log(probs))`, for each table."""

    def falling_score(rho: Array) -> tuple[Array, Array]:
        _, score, curvature = cells(h, k, rho)
        outer_product = jnp.sum(counts * score**2, axis=(0, 1))
        information = outer_product - jnp.sum(counts * curvature, axis=(0, 1))
        # Where the likelihood is not concave, the scores' squares still give an uphill step.
        slope = jnp.where(information > 0, information, outer_product)
        return -jnp.sum(counts * score, axis=(0, 1)), slope

    reach = jnp.full_like(start, limit)
    return solve_correlation(falling_score, jnp.clip(start, -0.95, 0.95), limit=reach).rho


def too_coarse(counts: Array, h: Array, k: Array, cells: Cells) -> Array:
    """Whether the rounding errors of `series_cells` could move a table's estimate."""
    # The terms at a corner are about as large as the root of the density at each threshold.
    rows, columns = (jnp.exp(-(normal.edges(cuts) ** 2) / 4) for cuts in (h, k))
    size = (rows[:-1] + rows[1:])[:, None] * (columns[:-1] + columns[1:])[None, :] / 8
    error = jnp.where(
        counts > 0, by_precision(h, single=1e-7, double=1e-14) * size / cells.probs, 0
    )
    # The score's error over the information is the error of the estimate.
    shift = jnp.sum((counts * cells.score * error) ** 2, axis=(0, 1))
    allowed = by_precision(h, single=1e-5, double=1e-10) * jnp.sum(counts * cells.score**2, (0, 1))
    return ~(shift <= allowed**2) | jnp.any(error > 0.05, axis=(0, 1))


def errors(pairs: Pairs, h: Array, k: Array, rho: Array, cells: Cells) -> tuple[Array, Array]:
    """Muthén's (1984) sandwich standard error, which includes the error of the thresholds.

    With it comes how far one row in each cell moves the estimate, `(pairs, a + 1, b + 1)`. The
    first row and column are for a missing answer.
    """
    counts, squares = pairs.counts, pairs.squares
    probs, score, _ = cells
    score = jnp.where(counts > 0, score, 0)
    weighted = counts * score / jnp.where(probs > jnp.finfo(probs.dtype).tiny, probs, 1)

    def through_thresholds(cuts: Array, other_cuts: Array, weighted: Array, total: Array) -> Array:
        """How much a row in each of one variable's categories moves the score by its thresholds."""
        # Raising a cumulative probability moves mass from the cells above its cut to those below.
        limits = bivariate.standardized(
            normal.edges(other_cuts)[None, :], cuts[:, None], rho[None, None]
        )
        below, above = normal.tails(normal.finite(limits))
        upper = limits[:, :-1] > 0
        moved = jnp.where(upper, above[:, :-1] - above[:, 1:], below[:, 1:] - below[:, :-1])
        sensitivity = jnp.sum(moved * (weighted[:-1] - weighted[1:]), axis=1)
        effect = matmul(np.tri(len(cuts), len(cuts) + 1, dtype=cuts.dtype).T, sensitivity)
        size = jnp.sum(total, axis=0, keepdims=True)
        return (effect - jnp.sum(effect * total, axis=0, keepdims=True) / size) / size

    # One vmap serves the rows and the columns, which halves the code to compile.
    sides = ((h, k), (k, h), (weighted, weighted.swapaxes(0, 1)), (pairs.rows, pairs.columns))
    by_row, by_column = jax.vmap(through_thresholds)(*map(jnp.stack, sides))
    influence = score - by_row[:, None] - by_column[None, :]
    spread = jnp.sum(squares * influence**2, axis=(0, 1))
    for effect, total, axis in (
        (by_row, pairs.row_squares, 1),
        (by_column, pairs.column_squares, 0),
    ):
        alone = jnp.maximum(total - jnp.sum(squares, axis=axis), 0)  # Rows that lack the other.
        spread += jnp.sum(alone * effect**2, axis=0)
    information = jnp.sum(counts * score**2, axis=(0, 1))
    by_row, by_column = (jnp.pad(effect, ((1, 0), (0, 0))) for effect in (by_row, by_column))
    by_cell = jnp.pad(score, ((1, 0), (1, 0), (0, 0))) - by_row[:, None] - by_column[None, :]
    return jnp.sqrt(spread) / information, jnp.moveaxis(by_cell / information[None, None], 2, 0)
