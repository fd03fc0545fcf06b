"""Functions of symmetric matrices whose derivatives are right at repeated eigenvalues.

Differentiating `eigh` divides by differences of eigenvalues. The derivatives here solve Lyapunov
equations instead, which divide by sums, and which can themselves be differentiated.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import matmul


def compose(vectors: Array, values: Array) -> Array:
    return matmul(vectors * values[None, :], vectors.T)


def filter_in_basis(vectors: Array, weights: Array, matrix: Array) -> Array:
    """Multiplies a matrix, written in an eigenbasis, entrywise by `weights`."""
    rotated = matmul(vectors.T, matmul(matrix, vectors))
    return matmul(vectors, matmul(weights * rotated, vectors.T))


def rounding_level(values: Array) -> Array:
    """The size below which a computed eigenvalue cannot be told from zero."""
    return 8 * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values))


def _solve_lyapunov(root: Array, vectors: Array, values: Array, right: Array) -> Array:
    """Solves `root X + X root = right`, given the eigenpairs of the semidefinite `root`."""
    sums = values[:, None] + values[None, :]
    weights = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    return lax.custom_linear_solve(
        lambda x: matmul(root, x) + matmul(x, root),
        right,
        lambda _, b: filter_in_basis(vectors, weights, b),
        symmetric=True,
    )


@jax.custom_jvp
def absolute(matrix: Array, vectors: Array, values: Array) -> Array:
    """`matrix` with the signs of its eigenvalues removed, given its (constant) eigenpairs."""
    return compose(vectors, jnp.abs(values))


def absolute_tangent(
    matrix: Array, result: Array, vectors: Array, values: Array, change: Array
) -> Array:
    """The change in `result = absolute(matrix)`, from `result^2 = matrix^2`."""
    right = matmul(matrix, change) + matmul(change, matrix)
    return _solve_lyapunov(result, vectors, jnp.abs(values), right)


@absolute.defjvp
def _absolute_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    matrix, vectors, values = primals
    result = absolute(*primals)
    return result, absolute_tangent(matrix, result, vectors, values, tangents[0])


@jax.custom_jvp
def square_root(matrix: Array, vectors: Array, values: Array) -> Array:
    """The symmetric root of a semidefinite matrix, given its (constant) eigenpairs."""
    return compose(vectors, _root_values(values))


def _root_values(values: Array) -> Array:
    # The root of a rounding error is large enough to make duplicated variables differ.
    return jnp.sqrt(jnp.where(values > rounding_level(values), values, 0))


@square_root.defjvp
def _square_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, vectors, values = primals
    root = square_root(*primals)
    return root, _solve_lyapunov(root, vectors, _root_values(values), tangents[0])
