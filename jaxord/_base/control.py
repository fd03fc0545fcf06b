"""Control flow that skips work it does not need: eagerly, under `jit`, and under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.platform import on_cpu
from jaxord._base.sharding import with_auto_axes

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether this is inside `jit`, `scan` or the like, where even constants are traced."""
    return is_traced(jax.lax.stop_gradient(_constant()))


@functools.cache
def _constant() -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.float32(0))


def staged(*static_argnames: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorates a pipeline of jitted stages joined by `run_if`.

    With concrete arguments it runs in Python, so a stage that is not needed is never compiled.
    With traced arguments it is jitted, and inlined: each level of calls would be differentiated,
    lowered and copied once more.
    """

    def decorate(pipeline: Callable[P, T]) -> Callable[P, T]:
        jitted = jax.jit(pipeline, static_argnames=static_argnames, inline=True)

        @functools.wraps(pipeline)
        def run(*args: P.args, **kwargs: P.kwargs) -> T:
            if not is_traced(args, kwargs):
                return pipeline(*args, **kwargs)
            return with_auto_axes(jitted, args, kwargs)

        return run

    return decorate


@jax.custom_batching.custom_vmap
def batch_max(count: Array) -> Array:
    """The largest value of an integer scalar across every enclosing `vmap`.

    `vmap` runs both sides of a `cond` whose predicate is batched. This one is not batched.
    """
    return count


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, count: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(count, initial=0)), False


def run_if(needed: Any, compute: Callable[[], T], otherwise: T) -> T:
    """Returns `compute()` if `needed`; under `vmap` it runs only if some member needs it."""
    if not is_traced(needed):
        return compute() if needed else otherwise

    def choose(result: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, needed), result, otherwise)

    # Both branches choose, so that under shard_map both vary over the same devices.
    anywhere = batch_max(needed.astype(jnp.int32)) > 0
    return lax.cond(anywhere, lambda: choose(compute()), lambda: choose(otherwise))


def apart(compute: Callable[[], T]) -> T:
    """Computes in a branch, which XLA's CPU backend cannot fuse with what comes before or after."""
    if not on_cpu():
        return compute()
    compute = jax.jit(compute)  # Traced once, for its shapes and for its values.

    def never() -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.cond(lax.optimization_barrier(np.True_), compute, never)


def map_in_batches(function: Callable[[Any], T], items: Any, batch: int) -> T:
    """`lax.map` with a batch size, but compiled once: the last batch is padded with repeats."""
    count = len(jax.tree.leaves(items)[0])
    if count <= batch:
        return jax.vmap(function)(items)
    if batch <= 1:
        return lax.map(function, items)
    batches = -(-count // batch)
    batch = -(-count // batches)

    def split(leaf: Array) -> Array:
        padded = jnp.concatenate([leaf, leaf[: batches * batch - count]])
        return padded.reshape(batches, batch, *leaf.shape[1:])

    outputs = lax.map(jax.vmap(function), jax.tree.map(split, items))
    return jax.tree.map(lambda x: x.reshape(batches * batch, *x.shape[2:])[:count], outputs)


def map_selected(
    function: Callable[..., T], selected: Array, *matrices: Array, batch: int, most: int
) -> T:
    """Applies a vectorised function to the selected entries of some matrices.

    The entries are compacted into batches, and batches past the last entry are skipped. Unlike a
    loop with a dynamic trip count, this can be differentiated in reverse.

    Args:
        function: Maps `(rows, columns, *entries)`, each of shape `(batch,)`, to such arrays.
        selected: A boolean matrix.
        *matrices: Matrices of the same shape.
        batch: How many entries to process at a time.
        most: An upper limit on the number of selected entries.

    Returns:
        The outputs as matrices, with arbitrary values where nothing is selected.
    """
    batch = min(batch, most)
    batches = -(-most // batch)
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
        return lax.cond(item[0] < count, compute, skip, *item[1:])

    starts = batch * jnp.arange(batches, dtype=jnp.int32)
    outputs = lax.map(step, (starts, index, *(matrix.ravel()[index] for matrix in matrices)))
    return jax.tree.map(
        lambda output: output.ravel()[jnp.maximum(rank, 0)].reshape(selected.shape), outputs
    )


def held_fixed(tree: T) -> T:
    """`stop_gradient` that leaves concrete arrays where they are."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def refuse_derivative(tree: T, message: str) -> T:
    """Returns `tree`, and raises `TypeError(message)` if anything differentiates through it."""

    if not is_traced(tree):
        return tree

    @jax.custom_jvp
    def identity(tree: T) -> T:
        return tree

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    return identity(tree)
