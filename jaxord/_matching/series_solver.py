"""Inverting the series: every pair's latent correlation, a tile of pairs at a time.

A tile stays in cache, and takes only as many terms and Newton steps as its own pairs need.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import SolverMethod
from jaxord._base.arrays import AnyArray, outer, with_diagonal
from jaxord._matching import series
from jaxord._matching.curves import beyond_series
from jaxord._matching.description import Traits
from jaxord._numerics.roots import Root, solve_correlation
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import even_size
from jaxord._runtime.platform import by_platform
from jaxord._runtime.sizes import AS_IS, PER_PAIR, PER_VARIABLE


@kernel(
    pad={"coefs": PER_VARIABLE, "traits": PER_VARIABLE, "target": PER_PAIR},
    crop=[PER_PAIR, PER_PAIR, AS_IS],
    effort="light",
)
def solve_by_series(
    coefs: Array | None,
    traits: Traits,
    target: Array,
    settle: Array | None,
    *,
    method: SolverMethod,
) -> tuple[Root, Array, Array]:
    """Solves `series(rho) = target` for every pair. `settle` is that of `solve_correlation`.

    Returns:
        The roots, with a zero diagonal; the pairs that need an exact path, for which those are
        only a start; and whether there are any.
    """
    if coefs is None:  # Kendall's tau has no series. This is its root for continuous margins.
        rho = with_diagonal(jnp.sin(jnp.clip(target, -1, 1) * (jnp.pi / 2)), 0)
        found = Root(rho, 0 * target, None if settle is None else 0 * target)  # Keeps NaN.
    else:
        size = even_size(len(target), by_platform(cpu=64, accelerator=1024))
        # Under shard_map, results vary as both inputs do.
        zero = jnp.zeros_like(target * coefs.ravel()[0])
        empty = Root(zero, zero, None if settle is None else zero)
        found = _over_tiles(_tile_solver(coefs, traits, target, settle, size), empty, size)
    pending = beyond_series(coefs, traits, found.rho)
    if method == "grid":
        pending |= with_diagonal(outer(traits.gridded, traits.gridded), False)
    return found, pending, jnp.any(pending)


def _tile_solver(
    coefs: Array, traits: Traits, target: Array, settle: Array | None, size: int
) -> Callable[[Array, Array], Root]:
    """The function from a tile's first row and column to its roots."""
    chunk = series.chunk_size(len(target))
    # Only a large problem repays the kernels that count its terms tightly and improve its start.
    is_large = chunk == series.FULL_CHUNK
    remainders = series.remainders(coefs, chunk) if is_large else None
    # A pair that the grid can take stops at the certified limit. Any other may go on to +-1.
    limit = jnp.where(traits.gridded, series.certified_limit(coefs), 1).astype(coefs.dtype)
    usual = np.asarray(series.tolerance_for(target), target.dtype)
    # A slope that will be used for a derivative needs more terms than a value does.
    allowed_error = usual if settle is None else jnp.where(settle, usual / series.PER_ORDER, usual)

    def solve_tile(i: Array, j: Array) -> Root:
        """Runs Newton's method on the tile at `(i, j)`, from the root of the first term alone."""

        def sides(array: Array) -> list[Array]:
            """The entries of the tile's rows, and those of its columns."""
            return [lax.dynamic_slice_in_dim(array, at, size, axis=-1) for at in (i, j)]

        left, right = sides(coefs)
        bound = None
        if remainders is not None:
            bound = jnp.multiply(*map(series.largest_remainder, sides(remainders)))
        index = jnp.arange(size, dtype=jnp.int32)
        on_diagonal = (i + index)[:, None] == (j + index)[None, :]
        goal = lax.dynamic_slice(target, (i, j), (size, size))
        goal = jnp.where(on_diagonal, 0 * goal, goal)  # Keeps NaN.
        row_limit, column_limit = sides(limit)
        reach = jnp.maximum(row_limit[:, None], column_limit[None, :])

        def evaluate(rho: Array) -> tuple[Array, Array]:
            if bound is None:
                chunks = series.chunks_enough(rho, len(coefs), chunk, allowed_error)
            else:
                chunks = series.chunks_needed(rho, bound, chunk, allowed_error)
            value, slope = _horner(left, right, rho, chunks, chunk)
            return value - goal, slope

        def improve(_: Array, rho: Array) -> Array:
            value, slope = _horner(left, right, rho, jnp.int32(1), chunk)
            return jnp.clip(rho - (value - goal) / jnp.maximum(slope, 1e-3), -reach, reach)

        linear = series.products(left[0], right[0])
        start = jnp.clip(goal / jnp.where(linear > 0, linear, 1), -reach, reach)
        if is_large:  # The first chunk alone brings most pairs within one full step.
            start = lax.fori_loop(0, 2, improve, start)
        tolerance = 2 * float(jnp.finfo(goal.dtype).eps) * jnp.abs(goal)
        return solve_correlation(evaluate, start, limit=reach, tolerance=tolerance, settle=settle)

    return solve_tile


def _over_tiles(solve_tile: Callable[[Array, Array], Root], empty: Root, size: int) -> Root:
    """Solves the tiles on and above the diagonal, and mirrors them into symmetric matrices.

    The last tile of a row overlaps the one before it, so that all have one size.
    """
    d = len(empty.rho)
    if size == d:
        return solve_tile(jnp.int32(0), jnp.int32(0))

    def store_tile(results: Root, corner: AnyArray) -> tuple[Root, None]:
        i, j = corner

        def store(result: Array, tile: Array) -> Array:
            result = lax.dynamic_update_slice(result, tile, (i, j))
            return lax.dynamic_update_slice(result, tile.T, (j, i))

        return jax.tree.map(store, results, solve_tile(i, j)), None

    starts = np.minimum(np.arange(0, d, size), d - size).astype(np.int32)
    corners = starts[np.transpose(np.triu_indices(len(starts)))]
    return lax.scan(store_tile, empty, corners)[0]


class _Horner(NamedTuple):
    chunks_left: Array
    value: Array
    slope: Array


def _horner(
    left: Array, right: Array, rho: Array, chunks: Array, chunk: int
) -> tuple[Array, Array]:
    """The series and its slope on a tile, by Horner's rule on the first `chunks * chunk` terms."""

    def add_chunk(state: _Horner) -> _Horner:
        chunks_left, value, slope = state
        first = (chunks_left - 1) * chunk
        a, b = (lax.dynamic_slice_in_dim(side, first, chunk) for side in (left, right))
        for term in reversed(range(chunk)):
            product = series.products(a[term], b[term])
            value = value * rho + product
            slope = slope * rho + product * (first + term + 1).astype(rho.dtype)
        return _Horner(chunks_left - 1, value, slope)

    zero = jnp.zeros_like(rho)
    start = _Horner(chunks, zero, zero)
    last = lax.while_loop(lambda state: state.chunks_left > 0, add_chunk, start)
    return last.value * rho, last.slope  # The series starts at rho^1.
