"""Factors `F` with `F F^T` equal to a correlation matrix, which may be singular."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision, matmul, with_diagonal
from jaxord._numerics import spectral
from jaxord._numerics.draws import normals

WIDE = 64
"""From this many variables on, factors are triangular, and draws have variables last in memory."""


@jax.custom_jvp
@jax.jit
def try_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor, and whether it failed. If so, the factor is the identity.

    A pivot at rounding level counts as a failure. A matrix with NaN does not: it gives NaN.
    """
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    smallest = by_precision(matrix, single=1.5e-3, double=1e-6)
    failed = ~jnp.all(jnp.diagonal(factor) > smallest) & ~jnp.isnan(jnp.sum(matrix))
    return jnp.where(failed, jnp.eye(len(matrix), dtype=matrix.dtype), factor), failed


@try_cholesky.defjvp
def _try_cholesky_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The built-in rule would spread the NaN of a failed attempt to the branch that replaces it.
    factor, failed = try_cholesky(*primals)
    half = jax.scipy.linalg.solve_triangular(factor, tangents[0], lower=True)
    whitened = jax.scipy.linalg.solve_triangular(factor, half.T, lower=True)
    lower = jnp.tril(whitened) - 0.5 * jnp.diag(jnp.diagonal(whitened))
    return (factor, failed), (matmul(factor, lower), jnp.zeros_like(failed, jax.dtypes.float0))


@jax.jit
def semidefinite_factor(matrix: Array) -> tuple[Array, Array, Array]:
    """A factor with unit rows, the least eigenvalue, and whether that is negative in earnest."""
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    root = spectral.square_root(matrix, vectors, values)
    # The allowance covers the error of the entries as well as that of the eigenvalues.
    allowance = spectral.rounding_level(values) + by_precision(matrix, single=1e-6, double=1e-10)
    factor = unit_rows(root)
    if len(matrix) >= WIDE:
        factor = _triangularize(factor)
    return factor, values[0], values[0] < -allowance


@jax.custom_jvp
def _triangularize(factor: Array) -> Array:
    """Rotates a factor to lower triangular form."""
    return jnp.linalg.qr(factor.T, mode="r").T


@_triangularize.defjvp
def _triangularize_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # At a singular matrix the rotation has no derivative. Holding it fixed changes no distribution.
    rotation = jnp.linalg.qr(lax.stop_gradient(primals[0]).T)[0]
    return _triangularize(*primals), matmul(tangents[0], rotation)


@jax.custom_jvp
def repeatable_matmul(a: Array, b: Array) -> Array:
    """A product whose rounding, on a CPU, does not depend on an enclosing `vmap`.

    A batched product picks its kernel by size. Its last digit can then move a draw across a
    threshold, and make a replication depend on the batch that it was in.
    """
    on_cpu = jax.default_backend() == "cpu"
    return (_one_at_a_time if on_cpu else matmul)(a, b)


@jax.custom_batching.sequential_vmap
def _one_at_a_time(a: Array, b: Array) -> Array:
    return matmul(*lax.optimization_barrier((a, b)))  # Or a transposition may change the kernel.


@repeatable_matmul.defjvp
def _repeatable_matmul_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return repeatable_matmul(*primals), jax.jvp(matmul, primals, tangents)[1]


def by_variable(
    draw: Callable[..., Array], key: Array, d: int, rows: int, dtype: np.dtype
) -> Array:
    """Independent draws of shape `(d, rows)`, with a long axis last in memory, to vectorise."""
    return draw(key, (d, rows), dtype) if d < WIDE else draw(key, (rows, d), dtype).T


def correlated_normals(factor: Array) -> Callable[[Array, int], Array]:
    """The function that draws `rows` normal vectors with this factor, with shape `(d, rows)`."""
    d = len(factor)
    if d < WIDE:
        return lambda key, rows: repeatable_matmul(factor, normals(key, (d, rows), factor.dtype))
    count = 4 if d < 512 else 8
    edges = [d * panel // count // 16 * 16 for panel in range(count)] + [d]
    panels = [factor[start:end, :end].T for start, end in itertools.pairwise(edges)]

    def draw(key: Array, rows: int) -> Array:
        return _triangular_product(normals(key, (rows, d), factor.dtype), panels, factor).T

    return draw


@jax.custom_jvp
def _triangular_product(noise: Array, panels: list[Array], factor: Array) -> Array:
    """`noise @ factor.T` in nearly half the work, from the panels that are not all zero."""
    return jnp.concatenate(
        [repeatable_matmul(noise[:, : len(panel)], panel) for panel in panels], axis=1
    )


@_triangular_product.defjvp
def _triangular_product_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The factor's derivative need not be triangular.
    change = jax.jvp(lambda noise, _, factor: matmul(noise, factor.T), primals, tangents)[1]
    return _triangular_product(*primals), change


@jax.jit
def gram_correlation(rows: Array) -> Array:
    """The correlation matrix whose off-diagonal entries are those of `rows @ rows.T`."""
    product = matmul(rows, rows.T)
    return with_diagonal(jnp.clip((product + product.T) / 2, -1, 1), 1)


def unit_rows(factor: Array) -> Array:
    return factor * lax.rsqrt(jnp.sum(factor**2, axis=1, keepdims=True))


def definite_cholesky(matrix: Array) -> Array:
    """A Cholesky factor for densities: a singular matrix is shrunk just enough to have one."""
    failed = try_cholesky(lax.stop_gradient(matrix))[1]
    ridge = len(matrix) * by_precision(matrix, single=1e-6, double=1e-12)
    shrunk = (1 - ridge) * matrix + ridge * jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.linalg.cholesky(jnp.where(failed, shrunk, matrix))
