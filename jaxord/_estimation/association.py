"""Sample correlations of a table with missing values, each from the rows that have both columns.

A pair in which a column does not vary gives NaN.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, matmul
from jaxord._estimation.contingency import LIMIT
from jaxord._estimation.counting import sum_over_rows
from jaxord._numerics import bivariate, normal
from jaxord._numerics.roots import solve_correlation, with_slope
from jaxord._reading.columns import Column
from jaxord._reading.tables import Table
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import map_items
from jaxord._runtime.platform import by_platform
from jaxord._runtime.sizes import (
    CATEGORIES,
    OTHER_VARIABLES,
    PER_PAIR,
    PER_VARIABLE,
    ROWS,
    VARIABLES,
    Axes,
)


def level_scores(column: Column, weights: np.ndarray | None, scale: str) -> np.ndarray:
    """Each level's standardised score, in float64, so that a large offset costs no digits.

    The score is the value itself for `"pearson"`, the normal quantile of the midrank for
    `"normal"`, and otherwise the midrank.
    """
    shares = column.totals(weights)
    shares = shares / shares.sum()
    if scale == "pearson":
        x = (column.levels - column.levels[0]).astype(float)
    else:
        x = np.cumsum(shares) - shares / 2
    if scale == "normal":
        from scipy import special

        x = special.ndtri(np.clip(x, 1e-16, 1 - 1e-16))
    x = x - shares @ x
    return x / np.sqrt(shares @ x**2) if np.count_nonzero(shares) > 1 else 0 * x


def score_table(table: Table, scale: str) -> np.ndarray:
    """Each value's score, with shape `(rows, columns)` and NaN where it is missing."""
    scores = np.empty((len(table.columns), len(table.columns[0].codes)), table.dtype)
    for row, column in zip(scores, table.columns, strict=True):
        row[:] = np.append(level_scores(column, table.weights, scale), np.nan)[column.codes]
    return scores.T


def unit_weights(table: Table) -> np.ndarray:
    """The weights in the working precision, with a mean of 1."""
    if table.weights is None:
        return np.ones(len(table.columns[0].codes), table.dtype)
    return (table.weights / table.weights.mean()).astype(table.dtype)


def pearson(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The correlations of the scores, which must be roughly centred, or their sums cancel."""
    sums = sum_over_rows(_moments, scores, weights)
    return np.array(_from_moments(tuple(part.astype(scores.dtype) for part in sums)))


@kernel(pad={"scores": PER_VARIABLE}, crop=PER_PAIR)
def _moments(scores: Array, weights: Array) -> tuple[Array, ...]:
    """For each pair, over the rows that have both: the sums of 1, x, x squared and x y."""
    missing = jnp.isnan(scores)
    seen, x = (~missing).astype(scores.dtype), jnp.where(missing, 0, scores)
    pairs = ((seen, seen), (x, seen), (x**2, seen), (x, x))
    return tuple(matmul(a.T, b * weights[:, None]) for a, b in pairs)


@kernel(pad={"moments": PER_PAIR}, crop=PER_PAIR)
def _from_moments(moments: tuple[Array, ...]) -> Array:
    count, sums, squares, products = moments
    means = sums / jnp.where(count > 0, count, 1)
    spread = squares - sums * means
    # A spread within rounding is that of a constant.
    varies = spread > 64 * jnp.finfo(count.dtype).eps * squares
    corr = (products - sums * means.T) * lax.rsqrt(spread) * lax.rsqrt(spread.T)
    return jnp.where(varies & varies.T, jnp.clip((corr + corr.T) / 2, -1, 1), jnp.nan)


@kernel(
    pad={
        "codes": Axes(ROWS, VARIABLES),
        "cuts": Axes(VARIABLES, CATEGORIES),
        "scores": Axes(ROWS, OTHER_VARIABLES),
        "weights": Axes(ROWS),
        "start": Axes(VARIABLES, OTHER_VARIABLES),
    },
    crop=Axes(VARIABLES, OTHER_VARIABLES),
    work=lambda sizes: 4 * sizes[VARIABLES],
)
def polyserial(
    codes: AnyArray, cuts: AnyArray, scores: AnyArray, weights: AnyArray, start: AnyArray
) -> Array:
    """Two-step maximum likelihood for each ordinal column with each column of normal scores.

    Given its score `z`, a row's latent variable is normal with mean `rho z` and variance
    `1 - rho^2`, and its likelihood is the probability of its category under that.

    `codes` count from 1, and are 0 where missing. `cuts` has a row of thresholds per ordinal
    column, which ends in infinity. `start` and the result have shape `(ordinal, continuous)`.
    """
    edges = jnp.pad(normal.finite(cuts), ((0, 0), (1, 0)), constant_values=-normal.FAR)

    def one_pair(pair: tuple[AnyArray, ...]) -> Array:
        i, j, guess = pair
        seen = (codes[:, i] > 0) & ~jnp.isnan(scores[:, j])
        code, z = jnp.maximum(codes[:, i] - 1, 0), jnp.nan_to_num(scores[:, j])

        def loss(rho: Array) -> Array:
            limits = (bivariate.standardized(edges[i, code + side], z, rho) for side in (0, 1))
            return -jnp.sum(jnp.where(seen, weights * normal.log_interval(*limits), 0))

        # The estimate is where the loss's derivative is zero, and the solver needs its slope too.
        derivative = with_slope(lambda rho: with_slope(loss)(rho)[1])
        first = jnp.clip(guess, -0.95, 0.95)
        return solve_correlation(derivative, first, limit=jnp.full_like(guess, LIMIT)).rho

    pairs = (*jnp.indices(start.shape).reshape(2, -1), start.ravel())
    batch = by_platform(cpu=2**12, accelerator=2**22) // len(codes)
    return map_items(one_pair, pairs, batch).reshape(start.shape)
