"""Working around XLA's choices of what to fuse, to vectorise and to move out of a loop.

XLA compiles a program into kernels, each a loop over arrays that runs several fused operations. On
a CPU each kernel takes some 20 ms to compile, and a badly fused one is not vectorised. JAX has few
ways to direct this, so the functions here write the same computation in a form that XLA treats
better. None changes what is computed, so a test of values will not notice if one is removed: time
the change instead.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import matmul
from jaxord._runtime.platform import on_cpu

T = TypeVar("T")


def apart(compute: Callable[[], T]) -> T:
    """Returns `compute()`, in kernels that are not fused with the work before or after it.

    XLA's CPU backend fuses work into a slice or a transposition that follows it, and then runs that
    work one value at a time. It cannot fuse across a branch. So we compute inside a `cond` whose
    condition is always true, and hide the condition behind a barrier so that the branch stays.
    """
    if not on_cpu():
        return compute()
    compute = jax.jit(compute)  # Traced once, for its shapes and for its values.

    def never() -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.cond(lax.optimization_barrier(np.True_), compute, never)


class _Stacked(NamedTuple):
    step: Array
    rows: Array


def loop_on_one_array(
    unfinished: Callable[[T], Array], advance: Callable[[Array, T], T], state: T, most_steps: int
) -> T:
    """Repeats `state = advance(step, state)` while `unfinished(state)`, up to `most_steps` times.

    XLA compiles a kernel for each array that a loop carries, and each kernel repeats the work that
    the arrays share. So we stack the state's arrays between steps, and the loop carries one. They
    must all have one shape, and they come back in the dtype of the first.
    """
    leaves, structure = jax.tree.flatten(state)

    def stack(state: T) -> Array:
        return jnp.stack(jax.tree.leaves(state), dtype=leaves[0].dtype)

    def unstack(rows: Array) -> T:
        return jax.tree.unflatten(structure, [rows[row] for row in range(len(leaves))])

    def goes_on(carry: _Stacked) -> Array:
        return (carry.step < most_steps) & unfinished(unstack(carry.rows))

    def take_step(carry: _Stacked) -> _Stacked:
        return _Stacked(carry.step + 1, stack(advance(carry.step, unstack(carry.rows))))

    last = lax.while_loop(goes_on, take_step, _Stacked(jnp.int32(0), stack(state)))
    return unstack(last.rows)


def with_batch_last(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Wraps a function that works along any trailing axes, so that `vmap` puts its axis last.

    `vmap` puts its axis first, but a CPU vectorises only the last axis. Work on many tiny matrices
    would then run one value at a time. So we move the batch to the end for the call, and back
    afterwards. JAX cannot differentiate such a batching rule in reverse, so the caller must give
    the wrapped function a custom derivative.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def rule(size: int, is_batched: list[bool], array: Array) -> tuple[Array, bool]:
        if size < array.shape[-1]:  # The last axis is already the longer.
            return jax.vmap(function)(array), True
        return jnp.moveaxis(batched(jnp.moveaxis(array, 0, -1)), -1, 0), True

    return batched


def broadcast_first(array: Array, shape: tuple[int, ...]) -> Array:
    """Broadcasts an input before any work is done on it.

    XLA does costly work, such as an exponential, on the small array and broadcasts the result,
    which takes a kernel for each such result. For small arrays it is quicker to repeat the work
    than to compile those kernels. The barrier keeps XLA from moving the broadcast later.
    """
    return lax.optimization_barrier(jnp.broadcast_to(array, shape))


def after(earlier: Array, flags: Array) -> Array:
    """Returns `flags`, but makes XLA compute `earlier` before anything that uses them.

    XLA may order two independent computations so that the large temporary arrays of both are in
    memory at once. We make one depend on the other, so that it can reuse that memory. `earlier`
    must never be negative: the flags are then unchanged, but XLA cannot know that.
    """
    return flags & ~(earlier < 0)


def tied_to(step: Array, array: Array) -> Array:
    """Returns `array`, in a form that seems to change with a loop's `step`, which must be finite.

    XLA moves work that is the same in every step out of the loop, and compiles a kernel for each
    piece of it. Where that work is cheap, we would rather repeat it. So we add `0 * step`, which
    XLA does not simplify for floats, because it would be NaN for an infinite step.
    """
    return array + 0 * step


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, for long rows.

    From JAX 0.12 a CPU multiplies a matrix by a vector one value at a time, but is quick at sums.
    Before that it was the other way round. So there we choose the form once `vmap` has shown
    whether a batch makes it a product of two matrices.
    """
    is_quick = jax.__version_info__ < (0, 12) or not on_cpu() or len(vector) < 64
    return matmul(matrix, vector) if is_quick else _matvec(matrix, vector)


_batchable_matvec = jax.custom_batching.custom_vmap(matmul)


@_batchable_matvec.def_vmap
def _by_sums(size: int, batched: list[bool], matrix: Array, vector: Array) -> tuple[Array, bool]:
    vectors = vector if batched[1] else vector[None]
    if batched[0]:
        return jnp.sum(matrix * vectors[:, None], axis=2), True
    if len(matrix) > 1:
        return matmul(vectors, matrix.T), True
    return jnp.sum(lax.optimization_barrier(vectors * matrix), axis=1, keepdims=True), True


_matvec = jax.custom_jvp(lambda matrix, vector: _batchable_matvec(matrix, vector))
_matvec.defjvps(
    lambda change, _, matrix, vector: matmul(change, vector),
    lambda change, _, matrix, vector: matmul(matrix, change),
)
