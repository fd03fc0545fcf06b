"""Where values are: inside a transformation, on a device, or free to visit the host."""

import contextlib
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxord._base.limits import leaves_of


def is_traced(*trees: object) -> bool:
    """Whether any value is unknown, so that Python cannot branch or raise on it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves_of(trees))


def is_eager(*trees: object) -> bool:
    """Whether work on these values runs now. Inside `jit`, even work on constants waits."""
    # An operation on a constant gives a tracer only if we are inside `jit`, `scan` or the like.
    return not is_traced(trees) and not is_traced(jax.lax.stop_gradient(_constant()))


def may_visit_host(*trees: object) -> bool:
    """Whether work runs now, and the user has tied none of these arrays to a device."""
    leaves = jax.tree.leaves(trees)
    return is_eager(leaves) and not any(getattr(leaf, "committed", False) for leaf in leaves)


def at_once_unless_traced(*trees: object) -> contextlib.AbstractContextManager[object]:
    """A context in which work on concrete values runs now, and so not in every round of a study."""
    return contextlib.nullcontext() if is_traced(trees) else jax.core.eval_context()


@functools.cache
def _constant() -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.float32(0))


def on_device(tree: object) -> Any:
    """The same tree with JAX arrays for leaves, as a public function returns it."""
    leaves, structure = jax.tree.flatten(tree)
    on_host = [leaf for leaf in leaves if not isinstance(leaf, jax.Array)]
    moved = iter(jax.device_put(on_host) if on_host else ())
    leaves = [leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)
