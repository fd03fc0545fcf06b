"""Smooth unconstrained minimisation with optax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import by_precision

_PATIENCE = 5


def minimize(loss: Callable[[Array], Array], start: Array, max_steps: int) -> Array:
    """Runs L-BFGS until the loss stops falling, and returns the best point that it met."""
    import optax  # Here, because it is slow to import and most programs never need it.

    solver = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)
    progress = 1 - by_precision(start, single=1e-5, double=1e-9)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, stalled, point, state, best, least = carry
        value, gradient = value_and_grad(point, state=state)
        updates, state = solver.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        stalled = jnp.where(value < progress * least, 0, stalled + 1)
        best, least = jnp.where(value < least, point, best), jnp.fmin(value, least)
        return count + 1, stalled, point + updates, state, best, least

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < max_steps) & (carry[1] < _PATIENCE)

    # optax's inner products would otherwise be TF32 or bfloat16 on accelerators.
    with jax.default_matmul_precision("highest"):
        carry = (0, 0, start, solver.init(start), start, jnp.asarray(jnp.inf, start.dtype))
        return lax.while_loop(unfinished, advance, carry)[4]
