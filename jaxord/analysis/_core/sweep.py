"""Inverting a small information matrix, and finding the directions in which it is flat.

The sweep operator (Goodnight 1979) inverts one pivot at a time. A pivot that is zero but for
rounding is *held*: its parameter takes no step, and the others are solved for as if it were fixed.
LAPACK would give no such answer, and its calls cost more than the whole of so small a solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision, matmul, outer
from jaxord._runtime.platform import on_cpu
from jaxord._runtime.steering import with_batch_last

_MOST_UNROLLED = 32
_FORCED = 2  # In the row of signs, marks a parameter that is held whatever its pivot.


class Swept(NamedTuple):
    """A swept matrix.

    Attributes:
        inverse: The inverse of what was not held, with zeros for what was.
        solution: `inverse` times the right-hand side.
        held: Which parameters were held.
        flat: For each that was, a column along which the matrix is flat; otherwise zeros.
        is_definite: Whether no pivot was negative. One that was is taken as positive.
    """

    inverse: Array
    solution: Array
    held: Array
    flat: Array
    is_definite: Array


def flatness(like: Array) -> float:
    """The curvature, beside that of each parameter alone, below which a direction is flat."""
    return by_precision(like, single=1e-5, double=1e-11)


def sweep(matrix: Array, right: Array | None = None, held: Array | None = None) -> Swept:
    """Inverts a symmetric matrix as far as it can be, and solves it for the vector `right`.

    The parameters in `held` are held whatever their pivots.
    """
    size, zero = len(matrix), jnp.zeros_like(matrix[0])
    right = zero if right is None else right
    signs = zero if held is None else jnp.where(held, _FORCED, zero)
    table = _swept_table(jnp.concatenate([matrix, right[None], signs[None]]))
    body, solution, signs = table[:size], table[size], table[-1]
    is_held = _is_held(signs)
    directions = jnp.where(is_held[:, None], np.eye(size, dtype=matrix.dtype), -body)
    return Swept(
        jnp.where(outer(~is_held, ~is_held), -body, 0),
        jnp.where(is_held, 0, solution),
        is_held,
        jnp.where(is_held[None], directions, 0),
        ~jnp.any(signs < 0),
    )


def invert(matrix: Array) -> Array:
    """The inverse of a positive definite matrix; NaN for any other."""
    swept = sweep(matrix)
    return jnp.where(swept.is_definite & ~jnp.any(swept.held), swept.inverse, jnp.nan)


def _is_held(signs: Array) -> Array:
    """A pivot's sign stays 0, or `_FORCED`, unless that pivot is swept."""
    return (signs == 0) | (signs == _FORCED)


@jax.custom_jvp
@with_batch_last
def _swept_table(table: Array) -> Array:
    """Sweeps each pivot in turn, after which the matrix's rows hold minus its inverse.

    The table has the matrix's rows, then the right-hand side, and then each pivot's sign. Any
    further axes are those of a batch.
    """
    size, batch = table.shape[1], (1,) * (table.ndim - 2)
    row_index = np.arange(size + 2, dtype=np.int32).reshape(-1, *batch)
    is_diagonal = row_index[:size, None] == row_index[None, :size]
    diagonal = jnp.abs(jnp.sum(jnp.where(is_diagonal, table[:size], 0), axis=0))

    def eliminate(k: Array, table: Array) -> Array:
        """Sweeps pivot `k`, unless it is held.

        With `p = a[k, k]`, each other `a[i, j]` loses `a[i, k] a[k, j] / p`, the rest of row and
        column `k` is divided by `p`, and `a[k, k]` becomes `-1 / p`.
        """
        in_row, is_pivot = row_index == k, row_index[:size] == k
        # Sums pick the column, because a slice at `k` would keep the rest from vectorising.
        column = jnp.sum(jnp.where(is_pivot[None], table, 0), axis=1)
        row = column[:size]
        reciprocal = jnp.sum(jnp.where(is_pivot, 1 / row, 0), axis=0)
        # A pivot is the curvature along a direction, whose entries so far are in its row. It is
        # flat if it is tiny beside the curvatures of those entries, each taken alone.
        earlier = jnp.where(_is_held(table[-1]), 0, row**2 * diagonal)
        least = flatness(table) * jnp.where(is_pivot, diagonal, earlier)
        is_flat = jnp.sum(jnp.where(is_pivot, jnp.abs(row), 0) - least, axis=0) <= 0
        is_held = is_flat | (column[-1] == _FORCED)
        others = jnp.where(in_row[:, None] | is_pivot[None], 0, table)
        ratios = jnp.where(is_pivot, -1, row) * jnp.abs(reciprocal)[None]
        swept = others - jnp.where(in_row, -1, column)[:, None] * ratios[None]
        signs = jnp.where(is_pivot, jnp.sign(reciprocal)[None], table[-1])
        swept = jnp.where((row_index == size + 1)[:, None], signs[None], swept)
        return jnp.where(is_held[None, None], table, swept)

    # On an accelerator each turn of a loop costs several launches.
    unroll = not on_cpu() and size <= _MOST_UNROLLED
    return lax.fori_loop(np.int32(0), np.int32(size), eliminate, table, unroll=unroll)


@_swept_table.defjvp
def _swept_table_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """`d inverse = -inverse d(matrix) inverse`, among the parameters that are not held."""
    table, change = _swept_table(*primals), tangents[0]
    size, is_free = table.shape[1], ~_is_held(table[-1])
    inverse = jnp.where(outer(is_free, is_free), -table[:size], 0)
    moved = matmul((change[:size] + change[:size].T) / 2, inverse)
    solution = matmul(change[size], inverse) - matmul(jnp.where(is_free, table[size], 0), moved)
    rows = [matmul(inverse, moved), solution[None], jnp.zeros_like(solution)[None]]
    return table, jnp.concatenate(rows)
