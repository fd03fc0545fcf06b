"""The nearest correlation matrix, by the semismooth Newton method of Qi and Sun (2006).

The answer is the positive part of `matrix + diag(shift)`, for the shift that gives it a unit
diagonal. That shift minimises a convex dual function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import matmul, outer, poison, with_diagonal
from jaxord._numerics import spectral

_MAX_EIGENDECOMPOSITIONS = 200
_MAX_CG_STEPS = 200


class _Point(NamedTuple):
    shift: Array
    values: Array
    vectors: Array
    objective: Array
    gradient: Array


@jax.jit
def nearest_correlation(matrix: Array) -> Array:
    """Projects a symmetric matrix; NaN if the iteration does not converge."""
    shifted = matrix + jnp.diag(_optimal_shift(matrix))
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(shifted))
    positive = shifted + spectral.absolute(shifted, vectors, values)
    # Scaling, unlike overwriting the diagonal, keeps the matrix semidefinite.
    scale = lax.rsqrt(jnp.diagonal(positive))
    result = positive * outer(scale, scale)
    return with_diagonal(jnp.clip((result + result.T) / 2, -1, 1), 1)


def _conjugate_gradients(
    apply: Callable[[Array], Array], right: Array, diagonal: Array, tolerance: Array | float
) -> Array:
    """With a diagonal preconditioner. JAX's own `cg` fails inside `shard_map` in JAX 0.12."""
    goal = tolerance**2 * jnp.sum(right**2)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, solution, residual, direction, size = state
        image = apply(direction)
        length = size / jnp.sum(direction * image)
        residual -= length * image
        new_size = jnp.sum(residual**2 / diagonal)
        turned = residual / diagonal + new_size / size * direction
        return count + 1, solution + length * direction, residual, turned, new_size

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[0] < _MAX_CG_STEPS) & (jnp.sum(state[2] ** 2) > goal)

    zero = 0 * right / diagonal  # Keeps NaN.
    start = (0, zero, right + zero, right / diagonal, jnp.sum(right**2 / diagonal))
    return lax.while_loop(unfinished, advance, start)[1]


def _solve_hessian(
    values: Array, vectors: Array, right: Array, tolerance: Any, ridge: Any
) -> Array:
    """Solves a system in the dual's generalised Hessian, which is never formed."""
    positive, size = jnp.maximum(values, 0), jnp.abs(values)
    sums = jnp.maximum(size[:, None] + size[None, :], jnp.finfo(values.dtype).tiny)
    weights = (positive[:, None] + positive[None, :]) / sums  # Divided differences of max(x, 0).

    def apply(x: Array) -> Array:
        rotated = matmul(vectors.T, x[:, None] * vectors)
        return jnp.sum(matmul(vectors, weights * rotated) * vectors, axis=1) + ridge * x

    squares = vectors**2
    diagonal = jnp.sum(matmul(squares, weights) * squares, axis=1) + ridge
    return _conjugate_gradients(apply, right, jnp.maximum(diagonal, 1e-8), tolerance)


@jax.custom_jvp
def _optimal_shift(matrix: Array) -> Array:
    eps = float(jnp.finfo(matrix.dtype).eps)

    def evaluate(shift: Array) -> _Point:
        values, vectors = jnp.linalg.eigh(matrix + jnp.diag(shift), symmetrize_input=False)
        positive = jnp.maximum(values, 0)
        gradient = jnp.sum(vectors**2 * positive[None, :], axis=1) - 1
        return _Point(shift, values, vectors, jnp.sum(positive**2) / 2 - jnp.sum(shift), gradient)

    def error(point: _Point) -> Array:
        return jnp.max(jnp.abs(point.gradient))

    def attainable(point: _Point) -> Array:
        return 16 * eps + spectral.rounding_level(point.values) / 8

    def unfinished(state: tuple[Any, ...]) -> Array:
        count, point, _, length = state
        # Near the rounding level, a step that fails shows that no step can succeed.
        floor = jnp.where(length < 1, 64, 1).astype(matrix.dtype) * attainable(point)
        return (count < _MAX_EIGENDECOMPOSITIONS) & (error(point) > floor)

    def newton_direction(point: _Point) -> Array:
        forcing = jnp.clip(error(point), attainable(point) / error(point) / 4, 0.05)
        ridge = jnp.minimum(error(point), 1) * 1e-6
        return _solve_hessian(point.values, point.vectors, -point.gradient, forcing, ridge)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, point, direction, length = state
        direction = lax.cond(length == 1, newton_direction, lambda _: direction, point)
        trial = evaluate(point.shift + length * direction)
        promised = 1e-4 * length * jnp.sum(point.gradient * direction)
        noise = 64 * eps * (1 + jnp.sum(point.values**2))
        change = trial.objective - point.objective
        accept = (change < promised - noise) | ((change < noise) & (error(trial) < error(point)))
        point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, point)
        return count + 1, point, direction, jnp.where(accept, 1, length / 2)

    start = evaluate(1 - jnp.diagonal(matrix))
    state = (0, start, jnp.zeros_like(start.shift), jnp.ones_like(start.objective))
    point = lax.while_loop(unfinished, advance, state)[1]
    return poison(error(point) <= 1024 * attainable(point), point.shift)


@_optimal_shift.defjvp
def _optimal_shift_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Implicit function theorem: the diagonal of the positive part stays at 1.
    shift = _optimal_shift(*primals)
    shifted = primals[0] + jnp.diag(shift)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(shifted))
    size = spectral.absolute(shifted, vectors, values)
    eps = float(jnp.finfo(shift.dtype).eps)

    def diagonal_change(change: Array) -> Array:
        grown = spectral.absolute_tangent(shifted, size, vectors, values, change)
        return jnp.diagonal(change + grown) / 2

    tangent = lax.custom_linear_solve(
        lambda x: diagonal_change(jnp.diag(x)),
        -diagonal_change(tangents[0]),
        lambda _, right: _solve_hessian(values, vectors, right, 8 * eps, 0.0),
        symmetric=True,
    )
    return shift, tangent
