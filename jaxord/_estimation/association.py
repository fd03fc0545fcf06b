"""Sample correlations of a table with missing values, each from the rows that have both columns.

Tables have shape `(rows, columns)`, with NaN for missing values. A pair in which a column does
not vary gives NaN.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import matmul
from jaxord._base.control import map_in_batches
from jaxord._base.platform import by_platform
from jaxord._estimation.contingency import LIMIT
from jaxord._numerics import bivariate, normal
from jaxord._numerics.roots import solve_correlation, with_slope


def _ratio(product: Array, squares: Array, floor: Array | float) -> Array:
    varies = squares > floor
    corr = jnp.where(varies & varies.T, product * lax.rsqrt(squares * squares.T), jnp.nan)
    return jnp.clip((corr + corr.T) / 2, -1, 1)


@jax.jit
def pearson(table: Array) -> Array:
    """For columns that are roughly centred."""
    seen, x = (~jnp.isnan(table)).astype(table.dtype), jnp.nan_to_num(table)
    count, sums, squares = (matmul(a.T, seen) for a in (seen, x, x**2))
    means = sums / jnp.maximum(count, 1)
    noise = 64 * jnp.finfo(table.dtype).eps * squares
    return _ratio(matmul(x.T, x) - sums * means.T, squares - sums * means, noise)


@jax.jit
def kendall(table: Array) -> Array:
    """Tau-b, from the signs of all differences between rows."""

    def add_row(totals: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        differences = table - row[None, :]
        signs = jnp.nan_to_num(jnp.sign(differences))
        seen = (~jnp.isnan(differences)).astype(table.dtype)
        concordant, untied = matmul(signs.T, signs), matmul(jnp.abs(signs).T, seen)
        return (totals[0] + concordant, totals[1] + untied), None

    zero = jnp.zeros((table.shape[1],) * 2, table.dtype)
    return _ratio(*lax.scan(add_row, (zero, zero), table)[0], 0.0)


@jax.jit
def polyserial(codes: Array, thresholds: Array, scores: Array, start: Array) -> Array:
    """Two-step maximum likelihood for each ordinal column with each column of normal scores.

    `codes` is -1 where missing. `start` and the result have shape `(ordinal, continuous)`.
    """
    edges = normal.edges(normal.finite(thresholds).T).T

    def one_pair(pair: tuple[Array, Array, Array]) -> Array:
        i, j, guess = pair
        seen = (codes[:, i] >= 0) & ~jnp.isnan(scores[:, j])
        code, z = jnp.maximum(codes[:, i], 0), jnp.nan_to_num(scores[:, j])

        def loss(rho: Array) -> Array:
            limits = (bivariate.standardized(edges[i, code + side], z, rho) for side in (0, 1))
            return -jnp.sum(jnp.where(seen, normal.log_interval(*limits), 0))

        slope = with_slope(lambda rho: with_slope(loss)(rho)[1])
        return solve_correlation(
            slope, jnp.clip(guess, -0.95, 0.95), limit=jnp.full_like(guess, LIMIT)
        )[0]

    pairs = (*jnp.indices(start.shape).reshape(2, -1), start.ravel())
    batch = max(1, by_platform(cpu=2**14, accelerator=2**22) // len(codes))
    return map_in_batches(one_pair, pairs, batch).reshape(start.shape)
