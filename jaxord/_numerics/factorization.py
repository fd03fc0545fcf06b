"""Factors `F` with `F F^T` equal to a correlation matrix, which may be singular."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import bilinear, by_precision, diagonal, matmul, with_diagonal
from jaxord._numerics import spectral


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    """Solves `factor @ x = right`, or with `factor.T`, for a lower triangular factor.

    We avoid `jax.scipy.linalg`, because importing it would slow a first call.
    """
    return lax.linalg.triangular_solve(
        factor, right, left_side=True, lower=True, transpose_a=transposed
    )


@jax.custom_jvp
@jax.jit
def try_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor, and whether it failed. If so, the factor is the identity.

    A pivot at rounding level counts as a failure. A matrix with NaN does not: it gives NaN.
    """
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    # The diagonal holds the roots of the pivots, so this refuses pivots below 2e-6 or 1e-12.
    smallest = by_precision(matrix, single=1.5e-3, double=1e-6)
    failed = ~jnp.all(diagonal(factor) > smallest) & ~jnp.isnan(jnp.sum(matrix))
    return jnp.where(failed, jnp.eye(len(matrix), dtype=matrix.dtype), factor), failed


@try_cholesky.defjvp
def _try_cholesky_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """`dL = L T(L^-1 dA L^-T)`, where `T` keeps the lower triangle and halves the diagonal.

    JAX's own rule would spread the NaN of a failed attempt to the branch that replaces it. Here
    `L` is then the identity.
    """
    factor, failed = try_cholesky(*primals)
    whitened = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    lower = with_diagonal(jnp.tril(whitened), whitened / 2)
    return (factor, failed), (matmul(factor, lower), jnp.zeros_like(failed, jax.dtypes.float0))


@jax.jit
def definiteness(matrix: Array, spectrum: spectral.Spectrum) -> tuple[Array, Array]:
    """A correlation matrix's least eigenvalue, and whether it is negative beyond rounding.

    An eigensolver's error can make a zero eigenvalue negative, and the one on TPUs stops at 1e-6.
    So we take `v^T A v` for the least eigenvector `v`. That is negative only for an indefinite
    matrix, however rough `v` is.
    """
    values, direction = spectrum.values, spectrum.vectors[:, 0]
    least = bilinear(direction, lax.stop_gradient(matrix), direction)
    # The allowance covers the error of the entries as well as that of the product.
    allowance = spectral.rounding_level(values) + by_precision(values, single=1e-6, double=1e-10)
    return least, least < -allowance


@jax.jit
def semidefinite_factor(matrix: Array, spectrum: spectral.Spectrum) -> Array:
    """For a matrix that has no Cholesky factor: its symmetric root, with rows of length 1."""
    return unit_rows(spectral.square_root(matrix, spectrum))


@jax.custom_jvp
@jax.jit
def triangularize(factor: Array) -> Array:
    """A lower triangular factor of the same matrix: if `F^T = Q R`, then `F F^T = R^T R`."""
    return jnp.linalg.qr(factor.T, mode="r").T


@triangularize.defjvp
def _triangularize_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # At a singular matrix the rotation has no derivative. Holding it fixed changes no distribution.
    rotation = jnp.linalg.qr(lax.stop_gradient(primals[0]).T)[0]
    return triangularize(*primals), matmul(tangents[0], rotation)


@jax.jit
def gram_correlation(rows: Array) -> Array:
    """The correlation matrix whose off-diagonal entries are those of `rows @ rows.T`."""
    product = matmul(rows, rows.T)
    return with_diagonal(jnp.clip((product + product.T) / 2, -1, 1), 1)


def unit_rows(factor: Array) -> Array:
    return factor * lax.rsqrt(jnp.sum(factor**2, axis=1, keepdims=True))


def definite_cholesky(matrix: Array) -> Array:
    """A Cholesky factor for densities. A singular matrix is first shrunk a little towards `I`.

    The last ridge covers the most negative eigenvalue that `definiteness` lets pass.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    least = len(matrix) * by_precision(matrix, single=1e-6, double=1e-12)

    def shrunk(ridge: Array) -> Array:
        return matrix + ridge * (identity - matrix)

    ridges = np.array([0, least], matrix.dtype)
    failed = jax.vmap(lambda ridge: try_cholesky(lax.stop_gradient(shrunk(ridge)))[1])(ridges)
    ridge = jnp.where(failed[0], jnp.where(failed[1], 4 * least + 1e-9, ridges[1]), 0)
    return jnp.linalg.cholesky(shrunk(ridge))


def bounded_rows(free: Array) -> Array:
    """Maps any rows to rows shorter than 1, by `x / sqrt(1 + |x|^2)`."""
    rows = jnp.pad(free, ((0, 0), (0, 1)), constant_values=1)
    return unit_rows(_without_overflow(rows))[:, :-1]


def _without_overflow(rows: Array) -> Array:
    """Divides each row by its largest entry in size, so that its squares cannot overflow."""
    return rows / lax.stop_gradient(jnp.max(jnp.abs(rows), axis=1, keepdims=True))


@jax.jit
def correlation_from_vector(free: Array) -> Array:
    """Maps any vector of `d (d - 1) / 2` numbers to a positive definite correlation matrix.

    The numbers fill a lower triangular matrix with a unit diagonal, column by column. Its rows,
    scaled to length 1, are the Cholesky factor.
    """
    d = (1 + math.isqrt(1 + 8 * len(free))) // 2
    upper = jnp.eye(d, dtype=free.dtype).at[np.triu_indices(d, 1)].set(free)
    # Huge numbers give a nearly singular matrix. Shrinking it keeps it definite after rounding.
    inside = 1 - 2 * d * jnp.finfo(free.dtype).eps
    return with_diagonal(inside * gram_correlation(unit_rows(_without_overflow(upper.T))), 1)
