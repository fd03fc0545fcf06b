"""Drawing a sample inside a compiled program, one block of rows at a time.

Block `i` is drawn from `fold_in(key, i)` alone. So any thread or device can draw any block, and a
sample is the same however the work was shared out.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._numerics.keys import fold, is_batchable
from jaxord._runtime.loops import ceil_div, even_size, map_items
from jaxord._runtime.platform import by_platform, check_fits, on_cpu
from jaxord._runtime.steering import apart
from jaxord._sampling.correlated import batched_products
from jaxord._sampling.drawable import Drawable, Sampler

BLOCK_VALUES = 2**19
"""The size of a block of draws. It decides what a key gives, so it is the same everywhere."""


def check_sample_fits(size: float, what: str) -> None:
    """Raises, with the remedies for a large sample, if `size` bytes would not fit in memory."""
    remedy = "Use stream to get it in chunks, monte_carlo to reduce it, or dtype=jnp.int8."
    check_fits(size, what, remedy)


def rows_per_block(model: Drawable, n: int) -> int:
    """The rows in each of the equal blocks of a sample, chosen so that few are left over."""
    return even_size(n, model._block_rows())


def _in_flight(model: Drawable, rows: int) -> int:
    """How many blocks to draw at once. It depends on the platform, but the draws do not."""
    values = rows * math.prod(model._event_shape)
    return max(1, by_platform(cpu=1, accelerator=2**24) // max(values, 2**18))


def draw_blocks(
    model: Drawable, sampler: Sampler, key: Array, first: Array | np.uint32, count: int, rows: int
) -> Array:
    """Draws `count` blocks of `rows` rows, from block number `first` on, and joins them."""
    # Inside the loop a transposition would fuse with the sampler, and stop it from vectorising.
    axis = -1 if model._draws_rows_last else 0

    def draw(index: Array) -> Array:
        return jnp.moveaxis(sampler(fold(key, index), rows), 0, axis)

    indices = first + jnp.arange(count, dtype=jnp.uint32)
    if count == 1:
        if axis == 0:
            return draw(indices[0])
        return jnp.moveaxis(apart(lambda: draw(indices[0])), axis, 0)
    at_once = _in_flight(model, rows) if is_batchable(key) else 1
    blocks = map_items(draw, indices, at_once)
    return jnp.moveaxis(blocks, axis or 1, 1).reshape(count * rows, *model._event_shape)


def draw_window(
    model: Drawable, sampler: Sampler, key: Array, block: Array, offset: Array, size: int, rows: int
) -> Array:
    """Draws `size` rows of the sample, starting at row `offset` of block number `block`."""
    count = ceil_div(size + rows - 1, rows)  # Enough for the largest offset.
    draws = draw_blocks(model, sampler, key, block, count, rows)
    return lax.dynamic_slice_in_dim(draws, offset, size)


def draw_shape(
    model: Drawable, sampler: Sampler, key: Array, shape: tuple[int, ...], lanes: int = 1
) -> Array:
    """Draws a whole sample, of shape `shape` followed by the model's own.

    `lanes` is the number of equal parts that devices may share the rows out in.
    """
    n = math.prod(shape)
    rows = rows_per_block(model, n)
    count = max(1, ceil_div(n, rows))
    if count > _in_flight(model, rows) and (lanes > 1 or not on_cpu()):
        draws = _draw_in_place(model, sampler, key, n, rows, lanes)
    else:
        draws = draw_blocks(model, sampler, key, np.uint32(0), count, rows)[:n]
    return draws.reshape(shape + model._event_shape)


def _draw_in_place(
    model: Drawable, sampler: Sampler, key: Array, n: int, rows: int, lanes: int
) -> Array:
    """Fills the result window by window, so that scratch memory does not grow with `n`.

    Each lane fills its own stretch of rows. If the result is sharded, the compiler gives each
    device its own lanes, and nothing is exchanged.
    """
    length = n // lanes
    # A window may straddle one more block than it fills.
    blocks_per_window = 4 if on_cpu() else max(1, _in_flight(model, rows) - 1)
    size = min(length, rows * blocks_per_window)
    # The last window starts early, so that all have one size.
    starts = np.minimum(np.arange(0, length, size), length - size)
    blocks, offsets = np.divmod(starts[:, None] + length * np.arange(lanes), rows)
    window = functools.partial(draw_window, model, sampler, key, size=size, rows=rows)

    def fill(result: Array, place: list[Any]) -> tuple[Array, None]:
        start, block, offset = place
        with batched_products():
            if lanes > 1:
                new = jax.vmap(window)(block, offset)
            else:
                new = window(block[0], offset[0])[None]
        return lax.dynamic_update_slice_in_dim(result, new, start, axis=1), None

    one_row = jax.eval_shape(lambda: sampler(key, 1))
    empty = jnp.zeros_like(one_row, shape=(lanes, length, *one_row.shape[1:]))
    places = [array.astype(np.uint32) for array in (starts, blocks, offsets)]
    return lax.scan(fill, empty, places)[0]
