"""Control flow that skips needless work, and control over where derivatives may flow.

Under `vmap`, JAX turns a `cond` with a batched predicate into a `select`, which computes both sides
for every member. A costly path that is rarely needed would then always run. `run_if` asks instead
whether any member needs it, which is one answer for the whole batch, so the branch stays.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxord._base.errors import NoDerivativeError
from jaxord._base.placement import is_traced

T = TypeVar("T")

SELDOM = "jaxord.seldom"
"""A scope for a costly branch that seldom runs, and so should not narrow a study's rounds."""


@jax.custom_batching.custom_vmap
def batch_max(count: Array) -> Array:
    """The largest value of an integer scalar across every enclosing `vmap`.

    The result is not batched, so a `cond` or a loop that depends on it stays one under `vmap`.
    """
    return count


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(count, initial=0)), False


def run_if(needed: ArrayLike, compute: Callable[[], T], otherwise: T) -> T:
    """Returns `compute()` if `needed`, and else `otherwise`.

    Under `vmap`, `compute` runs only if some member needs it.
    """
    if not is_traced(needed):
        return compute() if needed else otherwise

    def choose(result: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, needed), result, otherwise)

    # Both branches choose, so that under shard_map both vary over the same devices.
    anywhere = batch_max(jnp.asarray(needed, jnp.int32)) > 0
    return lax.cond(anywhere, lambda: choose(compute()), lambda: choose(otherwise))


def held_fixed(tree: T) -> T:
    """Stops derivatives like `stop_gradient`, but keeps concrete arrays concrete inside `jit`."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def refuse_derivative(tree: T, message: str) -> T:
    """Returns `tree`, and raises with `message` if anything differentiates through it."""

    if not is_traced(tree):
        return tree

    @jax.custom_jvp
    def identity(tree: T) -> T:
        return tree

    @identity.defjvp
    def refuse(primals: tuple[T], tangents: tuple[T]) -> Any:
        raise NoDerivativeError(message)

    return identity(tree)


def forbid_derivative(tree: object, message: str) -> None:
    """Raises with `message` if anything differentiates the values in `tree`.

    The error comes while JAX traces the derivative, which under `grad(jit(f))` is after `f` has
    returned. So we leave an operation without results in the program, and raise from its rule of
    differentiation. Lowering drops the operation, so the compiled program is as without it.

    Unlike `refuse_derivative`, it needs no result to be used. Differentiating a `jit` drops the
    operation, so a later derivative of that derivative is not seen.
    """
    watched = [
        leaf
        for leaf in jax.tree.leaves(tree)
        if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    if not watched:
        return

    @jax.custom_jvp
    def watch(*values: Array) -> None:
        return None

    def rule(primals: tuple[Array, ...], tangents: tuple[object, ...]) -> tuple[None, None]:
        if not all(isinstance(tangent, SymbolicZero) for tangent in tangents):
            raise NoDerivativeError(message)
        return None, None

    watch.defjvp(rule, symbolic_zeros=True)
    watch(*watched)
