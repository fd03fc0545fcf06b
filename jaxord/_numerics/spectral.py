"""Functions of symmetric matrices whose derivatives are right at repeated eigenvalues.

Differentiating `eigh` divides by differences of eigenvalues. The derivatives here solve Lyapunov
equations instead, which divide by sums, and which can themselves be differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import matmul


class Spectrum(NamedTuple):
    """A matrix's eigenvalues, in increasing order, and its eigenvectors, without derivatives."""

    values: Array
    vectors: Array


@jax.jit
def decompose(matrix: Array) -> Spectrum:
    return Spectrum(*jnp.linalg.eigh(lax.stop_gradient(matrix), symmetrize_input=False))


def compose(vectors: Array, values: Array) -> Array:
    """`V diag(values) V^T`."""
    return matmul(vectors * values[None, :], vectors.T)


@jax.jit
def filter_in_basis(vectors: Array, weights: Array, matrix: Array) -> Array:
    """`V (weights * (V^T matrix V)) V^T`: an entrywise product in the eigenbasis `V`."""
    rotated = matmul(vectors.T, matmul(matrix, vectors))
    return matmul(vectors, matmul(weights * rotated, vectors.T))


def rounding_level(values: Array) -> Array:
    """The size below which a computed eigenvalue cannot be told from zero."""
    return 8 * jnp.finfo(values.dtype).eps * jnp.maximum(-values[0], values[-1])


def _solve_lyapunov(root: Array, vectors: Array, values: Array, right: Array) -> Array:
    """Solves `root X + X root = right`, given the eigenpairs of the semidefinite `root`.

    In the eigenbasis that divides entry `(a, b)` by `l_a + l_b`. Where that sum is 0, we take 0.
    `custom_linear_solve` differentiates the equation, and so never the eigenpairs.
    """
    sums = values[:, None] + values[None, :]
    weights = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    return lax.custom_linear_solve(
        lambda x: matmul(root, x) + matmul(x, root),
        right,
        lambda _, b: filter_in_basis(vectors, weights, b),
        symmetric=True,
    )


@jax.jit
def positive_tangent(positive: Array, absolute: Array, spectrum: Spectrum, change: Array) -> Array:
    """The change `dP` in the positive part `P` of a matrix `M`, when that changes by `dM`.

    Differentiating `|M|^2 = M^2`, with `P = (M + |M|) / 2`, gives `|M| dP + dP |M| = P dM + dM P`.
    """
    right = matmul(positive, change) + matmul(change, positive)
    return _solve_lyapunov(absolute, spectrum.vectors, jnp.abs(spectrum.values), right)


@jax.custom_jvp
def square_root(matrix: Array, spectrum: Spectrum) -> Array:
    """The symmetric root of a semidefinite matrix."""
    return compose(spectrum.vectors, _root_values(spectrum.values))


@jax.custom_jvp
def inverse_root(matrix: Array, spectrum: Spectrum) -> Array:
    """The inverse of the symmetric root of a definite matrix."""
    return compose(spectrum.vectors, lax.rsqrt(spectrum.values))


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiating `R R = M^-1` gives `R dR + dR R = -M^-1 dM M^-1`."""
    values, vectors = primals[1]
    root = inverse_root(*primals)
    inverse = matmul(root, root)
    right = -matmul(inverse, matmul(tangents[0], inverse))
    return root, _solve_lyapunov(root, vectors, lax.rsqrt(values), right)


def _root_values(values: Array) -> Array:
    # The root of a rounding error is large enough to make duplicated variables differ.
    return jnp.sqrt(jnp.where(values > rounding_level(values), values, 0))


@square_root.defjvp
def _square_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiating `R R = M` gives `R dR + dR R = dM`."""
    values, vectors = primals[1]
    root = square_root(*primals)
    return root, _solve_lyapunov(root, vectors, _root_values(values), tangents[0])
