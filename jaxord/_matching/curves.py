"""Every pair's curve from latent to observed correlation, and which path evaluates it.

Matrices here are in stacked order, with a zero diagonal.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import matmul, outer, poison, with_diagonal
from jaxord._base.control import map_selected, run_if, staged
from jaxord._base.platform import by_platform
from jaxord._base.pytree import PyTree, static
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete
from jaxord._margins.interface import Block
from jaxord._margins.tabulated import Tabulated
from jaxord._matching import grid, series
from jaxord._numerics import bivariate, normal

_GRID_WIDTH = 2048  # Wider margins are so nearly smooth that a long series beats their grid.


class Curves(PyTree):
    """What matching needs to know of the margins.

    Attributes:
        coefs: Hermite coefficients; `None` for Kendall's tau, which has no such series.
        steps: For each block, its thresholds if the grid can use them.
        valid: Which variables have this kind of correlation.
        varies: Which variables are not constant.
        sizes: The number of variables in each block.
    """

    coefs: Array | None
    steps: tuple[grid.Steps | None, ...]
    valid: Array
    varies: Array
    sizes: tuple[int, ...] = static()

    def series_limits(self) -> np.ndarray:
        """The series serves a pair up to the larger of its variables' limits; the grid, beyond."""
        if self.coefs is None:
            return np.zeros(sum(self.sizes), np.float32)
        limits = [1 if s is None else series.certified_limit(self.coefs) for s in self.steps]
        return np.repeat(limits, self.sizes).astype(self.coefs.dtype)

    def beyond_series(self, rho: Array) -> Array:
        limits = jnp.asarray(self.series_limits(), rho.dtype)
        reach = jnp.maximum(limits[:, None], limits[None, :])
        return with_diagonal((jnp.abs(rho) >= reach) & (reach < 1), False)


@functools.partial(jax.jit, static_argnames="kind")
def prepare(stack: Stack, kind: str) -> Curves:
    blocks, sizes = stack.blocks, tuple(block.size for block in stack.blocks)
    valid = jnp.concatenate([block.valid() for block in blocks])
    varies = ~jnp.concatenate([block.is_constant() for block in blocks])
    if kind == "kendall":
        return Curves(None, tuple(map(_kendall_steps, blocks)), valid, varies, sizes)
    if kind == "spearman":
        blocks = tuple(block.midranks() for block in blocks)
    valid &= jnp.concatenate([block.has_variance() for block in blocks])
    terms = max(map(_terms, blocks))
    coefs = jnp.concatenate([block.hermite(terms) for block in blocks], axis=1)
    return Curves(coefs, tuple(map(_pearson_steps, blocks)), valid, varies, sizes)


def _terms(block: Block) -> int:
    if isinstance(block, Tabulated):
        return 512
    return 2048 if block.width > _GRID_WIDTH else 256


def _pearson_steps(block: Block) -> grid.Steps | None:
    if not isinstance(block, Discrete) or block.width > _GRID_WIDTH:
        return None
    return grid.Steps(normal.finite(block.thresholds()).T, block.weights().T)


def _kendall_steps(block: Block) -> grid.Steps | None:
    if not isinstance(block, Discrete):
        return None
    untied = 2 * jnp.sum(block.probs[:, :-1] * block.tails()[1], axis=1)
    scale = jnp.where(untied == 0, 0, lax.rsqrt(jnp.where(untied == 0, 1, untied)))
    return grid.Steps(normal.finite(block.thresholds()).T, scale[None, :])


def map_grid(
    curves: Curves, function: Callable[..., Any], selected: Array, results: Any, *matrices: Array
) -> Any:
    """Overwrites the selected pairs of `results` with `function(curve, *entries)`.

    `curve(rho, cov=...)` is the exact curve of a batch of pairs. The loop is over pairs of blocks,
    of which there are few.
    """
    formula: grid.Curve = grid.kendall if curves.coefs is None else grid.pearson
    ends = list(itertools.accumulate(curves.sizes))
    blocks = list(zip(curves.steps, map(slice, [0, *ends], ends), strict=True))

    def update(results: Any, a: Any, rows: slice, b: Any, columns: slice) -> Any:
        chosen = selected[rows, columns]
        most = chosen.size
        if rows == columns:
            chosen, most = jnp.triu(chosen, 1), (most - len(chosen)) // 2
        if most == 0:
            return results

        def on_batch(i: Array, j: Array, *entries: Array) -> Any:
            left, right = jax.tree.map(lambda x: x[:, i], a), jax.tree.map(lambda x: x[:, j], b)
            return function(functools.partial(formula, left, right), *entries)

        cells = np.prod([len(side.cuts) for side in (a, b) if side is not None], dtype=int)
        batch = int(np.clip(by_platform(cpu=2**12, accelerator=2**20) // cells, 1, None))
        parts = (matrix[rows, columns] for matrix in matrices)
        found = map_selected(on_batch, chosen, *parts, batch=batch, most=most)

        def store(result: Array, new: Array) -> Array:
            part = jnp.where(chosen, new, result[rows, columns])
            if rows == columns:
                return result.at[rows, rows].set(jnp.where(chosen.T, new.T, part))
            return result.at[rows, columns].set(part).at[columns, rows].set(part.T)

        return jax.tree.map(store, results, found)

    for (a, rows), (b, columns) in itertools.combinations_with_replacement(blocks, 2):
        if curves.coefs is None or (a is not None and b is not None):
            results = update(results, a, rows, b, columns)
    return results


def extreme(curve: grid.Curve, sign: Array) -> Array:
    return curve(sign, cov=bivariate.extreme_cov)


@staged()
def implied(curves: Curves, rho: Array) -> Array:
    """The observed correlations at these latent ones."""
    observed, pending, any_pending = _implied_by_series(curves, rho)
    return run_if(any_pending, lambda: _implied_by_grid(curves, rho, pending, observed), observed)


@jax.jit
def _implied_by_series(curves: Curves, rho: Array) -> tuple[Array, Array, Array]:
    pending = curves.beyond_series(rho)
    if curves.coefs is None:
        return 0 * rho, pending, jnp.any(pending)  # Keeps NaN.
    return series.evaluate(curves.coefs, jnp.where(pending, 0, rho)), pending, jnp.any(pending)


@jax.jit
def _implied_by_grid(curves: Curves, rho: Array, pending: Array, observed: Array) -> Array:
    return map_grid(curves, lambda curve, x: curve(x), pending, observed, rho)


def bounds(curves: Curves, dtype: np.dtype) -> tuple[Array, Array]:
    """The correlations at latent -1 and +1: the least and greatest of any joint distribution."""
    d = len(curves.valid)
    lower = upper = jnp.zeros((d, d), dtype)
    if curves.coefs is not None and any(steps is None for steps in curves.steps):
        signs = ((-1) ** np.arange(1, len(curves.coefs) + 1))[:, None].astype(dtype)
        products = (matmul(a.T, curves.coefs) for a in (signs * curves.coefs, curves.coefs))
        lower, upper = ((product + product.T) / 2 for product in products)

    def both(curve: grid.Curve, one: Array) -> tuple[Array, Array]:
        return extreme(curve, -one), extreme(curve, one)

    everything = jnp.ones((d, d), bool)
    return map_grid(curves, both, everything, (lower, upper), jnp.ones_like(upper))


@jax.jit
def enter(stack: Stack, matrix: Array) -> Array:
    """From the caller's matrix to one in stacked order with a zero diagonal."""
    return stack.to_stacked(with_diagonal(matrix, 0), (0, 1))


@jax.jit
def leave(stack: Stack, curves: Curves, matrix: Array) -> Array:
    """The way back, with NaN for the pairs of an invalid margin."""
    matrix = jnp.where(jnp.abs(matrix) > 1, jnp.sign(matrix), matrix)
    checked = poison(outer(curves.valid, curves.valid), matrix)
    return with_diagonal(stack.to_given(checked, (0, 1)), 1)


@staged("kind")
def implied_matrix(stack: Stack, latent: Array, kind: str) -> Array:
    curves = prepare(stack, kind)
    return leave(stack, curves, implied(curves, enter(stack, latent)))


@functools.partial(jax.jit, static_argnames="kind")
def bound_matrices(stack: Stack, kind: str) -> tuple[Array, Array]:
    curves = prepare(stack, kind)
    lower, upper = bounds(curves, stack.dtype)
    return leave(stack, curves, lower), leave(stack, curves, upper)
