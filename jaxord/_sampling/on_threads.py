"""Drawing a large sample into the host's memory, on every core of a CPU.

The sample's blocks are grouped into tasks. Each thread runs one compiled program on a task, and
copies the rows into their place in the result.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxord._base.placement import on_device
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import ceil_div, even_size
from jaxord._runtime.platform import memory_bytes
from jaxord._runtime.threads import cores, programs_at_once, side_by_side
from jaxord._sampling.blocks import check_sample_fits, draw_blocks, rows_per_block
from jaxord._sampling.buffers import CACHED_BYTES, aligned_empty, lent_buffers
from jaxord._sampling.drawable import Drawable


class _Schedule(NamedTuple):
    """How many tasks run at once, and the fewest and the most blocks that one task draws."""

    workers: int
    fewest: int
    most: int


class _Task(NamedTuple):
    """Consecutive blocks, and where their rows go.

    Attributes:
        chunk: The array to fill.
        first_row: The row of `chunk` at which the blocks start. It is negative if the first block
            began in the chunk before.
        first_block: The number of the first block in the whole sample.
        blocks: How many blocks to draw.
    """

    chunk: np.ndarray
    first_row: int
    first_block: int
    blocks: int


def _schedule(model: Drawable, blocks: int, rows: int, dtype: np.dtype) -> _Schedule:
    """Shares out the `blocks` blocks of one chunk among tasks."""
    values = rows * math.prod(model._event_shape)
    # Each task sets the model up anew, so it should draw four times as many values as that reads.
    wanted = 4 * sum(leaf.size for leaf in jax.tree.leaves(model)) // values
    if wanted > 64:  # A huge factor is set up once, and its products fill the cores anyway.
        most = even_size(blocks, wanted)
        return _Schedule(1, most, most)
    rounds = ceil_div(blocks, cores() * max(1, min(wanted, 16)))
    fewest = ceil_div(blocks, cores() * rounds)
    fit_in_cache = min(CACHED_BYTES // (values * dtype.itemsize), 8)
    return _Schedule(programs_at_once(), fewest, max(fewest, fit_in_cache))


def on_threads(
    model: Drawable, key: Array, n: int, size: int, dtype: np.dtype
) -> Iterator[np.ndarray]:
    """Yields `n` rows in chunks of `size`, each drawn by every core of a CPU."""
    rows, width = rows_per_block(model, n), math.prod(model._event_shape)
    blocks = ceil_div(n, rows)
    workers, fewest, most = _schedule(model, ceil_div(size, rows), rows, dtype)
    workers = min(workers, ceil_div(blocks, fewest))
    most = max(fewest, min(most, ceil_div(blocks, workers)))
    shape = (most, rows, *model._event_shape)

    examples = np.zeros(2, np.uint32), jax.ShapeDtypeStruct(shape, dtype)
    with jax.set_mesh(None):  # Threads draw on one device, whatever mesh their caller has set.
        inputs = on_device((model, key))
        program = _draw_span.compile(*inputs, *examples, copies=workers)
    # Together, the workers may take an eighth of the memory.
    bytes_per_worker = math.prod(shape) * dtype.itemsize + program.scratch_bytes
    workers = max(1, int(min(workers, memory_bytes() / 8 / bytes_per_worker)))
    needed = size * width * dtype.itemsize + workers * bytes_per_worker
    check_sample_fits(needed, f"A sample of {size:,} rows, with its scratch,")

    def tasks() -> Iterator[_Task]:
        for start in range(0, n, size):
            chunk = aligned_empty((min(size, n - start), *model._event_shape), dtype)
            block, end = start // rows, ceil_div(start + len(chunk), rows)
            while block < end:
                # The last tasks shrink, so that the cores finish together.
                count = min(most, end - block, max(fewest, ceil_div(blocks - block, workers)))
                yield _Task(chunk, block * rows - start, block, count)
                block += count

    def fill(task: _Task) -> np.ndarray | None:
        """Draws a task's rows into its chunk, and returns the chunk if the task is its last."""
        span = np.array([task.first_block, task.first_block + task.blocks], np.uint32)
        # An explicit transfer would be most of the time for which a task holds Python's lock.
        with jax.transfer_guard_host_to_device("allow"):
            buffer = program.run(*inputs, span, spare.pop())
        end = task.first_row + task.blocks * rows
        part = task.chunk[max(task.first_row, 0) : end]
        skipped = max(-task.first_row, 0)
        part[:] = np.asarray(buffer).reshape(-1, *shape[2:])[skipped : skipped + len(part)]
        spare.append(buffer)
        return task.chunk if end >= len(task.chunk) else None

    with (
        lent_buffers(program, shape, dtype, workers) as spare,
        contextlib.closing(side_by_side(fill, tasks(), workers)) as filled,
    ):
        yield from (chunk for chunk in filled if chunk is not None)


@kernel(effort="wide", donate=("buffer",))
def _draw_span(model: Drawable, key: Array, span: Array, buffer: Array) -> Array:
    """Draws a span of blocks one by one, so that each is transposed while it is in the cache."""
    sampler = model._checked_sampler(buffer.dtype)

    def draw(block: Array, buffer: Array) -> Array:
        drawn = draw_blocks(model, sampler, key, block, 1, buffer.shape[1])
        return lax.dynamic_update_index_in_dim(buffer, drawn, block - span[0], 0)

    return lax.fori_loop(span[0], span[1], draw, buffer)
