"""Loops over batches of one size, so that memory is bounded and the body is compiled once."""

from collections.abc import Callable
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._runtime.control import batch_max

S = TypeVar("S")
T = TypeVar("T")
Count = TypeVar("Count", int, Array)


def ceil_div(count: Count, size: int) -> Count:
    return -(-count // size)


def even_size(count: int, most: int) -> int:
    """The size of the fewest equal batches, of at most `most`, that hold `count` items."""
    batches = max(1, ceil_div(count, max(1, most)))
    return max(1, ceil_div(count, batches))


def _length(items: object) -> int:
    return len(jax.tree.leaves(items)[0])


def split_batches(items: S, most: int, mode: Literal["edge", "constant"]) -> S:
    """Splits the leading axis into equal batches. `mode` is how `jnp.pad` fills the last one."""
    count = _length(items)
    size = even_size(count, most)

    def split(leaf: Array) -> Array:
        spare = [(0, -count % size)] + [(0, 0)] * (leaf.ndim - 1)
        padded = jnp.pad(leaf, spare, mode) if count % size else leaf
        return padded.reshape(ceil_div(count, size), size, *leaf.shape[1:])

    return jax.tree.map(split, items)


def map_batches(function: Callable[[S], T], items: S, most: int) -> T:
    """Applies a function of many items to at most `most` at a time, and joins the results.

    The last batch is filled with copies of the last item, whose results are dropped.
    """
    count = _length(items)
    if count <= max(1, most):
        return function(items)
    outputs = lax.map(function, split_batches(items, most, "edge"))
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:])[:count], outputs)


def map_items(function: Callable[[S], T], items: S, most: int) -> T:
    """`vmap` of a function of one item, over at most `most` items at a time."""
    if most <= 1 < _length(items):
        return lax.map(function, items)
    return map_batches(jax.vmap(function), items, most)


def sum_batches(function: Callable[[S], T], items: S, most: int) -> T:
    """Adds up a function over batches, which are padded with zeros that must add nothing."""
    if _length(items) <= max(1, most):
        return function(items)
    batches = split_batches(items, most, "constant")
    term = jax.checkpoint(function)  # Or a gradient would store every batch's intermediate values.
    # We need only the first term's type, which under shard_map says over which devices it varies.
    zero = jax.tree.map(jnp.zeros_like, term(jax.tree.map(lambda x: x[0], batches)))

    def add_batch(total: T, batch: S) -> tuple[T, None]:
        return jax.tree.map(jnp.add, total, term(batch)), None

    return lax.scan(add_batch, zero, batches)[0]


def map_selected(
    function: Callable[..., T], selected: Array, *matrices: Array, batch: int, most: int
) -> T:
    """Applies a vectorised function to the selected entries of some matrices.

    The entries are compacted into batches, and batches past the last entry are skipped. Unlike a
    loop with a dynamic trip count, this can be differentiated in reverse.

    Args:
        function: Maps `(rows, columns, *entries)`, each a vector, to arrays of that length.
        selected: A boolean matrix.
        *matrices: Matrices of the same shape.
        batch: How many entries to process at a time.
        most: An upper limit on the number of selected entries.

    Returns:
        The outputs as matrices, with arbitrary values where nothing is selected.
    """
    batch = min(batch, most)
    batches = ceil_div(most, batch)
    # `index` lists the flat positions of the selected entries. The others go past its end.
    rank = jnp.cumsum(selected.ravel(), dtype=jnp.int32) - 1
    slots = jnp.where(selected.ravel(), rank, batches * batch)
    positions = jnp.arange(selected.size, dtype=jnp.int32)
    index = jnp.zeros(batches * batch, jnp.int32).at[slots].set(positions, mode="drop")
    index = index.reshape(batches, batch)
    count = batch_max(rank[-1] + 1)

    def compute(index: Array, *entries: Array) -> T:
        return function(*jnp.divmod(index, selected.shape[1]), *entries)

    compute = jax.jit(compute)  # Traced once, for its shapes and for its values.

    def skip(*arguments: Array) -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, *arguments))

    @jax.checkpoint
    def step(item: tuple[Array, ...]) -> T:
        start, *arguments = item
        return lax.cond(start < count, compute, skip, *arguments)

    def to_matrix(output: Array) -> Array:
        flat = output.reshape(-1, *output.shape[2:])
        return flat[jnp.maximum(rank, 0).reshape(selected.shape)]

    starts = batch * jnp.arange(batches, dtype=jnp.int32)
    outputs = lax.map(step, (starts, index, *(matrix.ravel()[index] for matrix in matrices)))
    return jax.tree.map(to_matrix, outputs)
