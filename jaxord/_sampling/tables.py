"""Drawing how often each outcome of a model occurs, in place of the rows."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, Flags, numpy_unless_traced, poison
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced
from jaxord._numerics.multinomial import multinomial
from jaxord._reading.numbers import read_array
from jaxord._runtime.compilation import kernel

_MOST_DRAWS = 10**9
_ROUNDING = 5e-7  # In float32, 100 * 0.3 is not quite 30.


def read_draws(n: object, shape: tuple[int, ...]) -> tuple[AnyArray, Flags]:
    """The number of draws for each table, as int32; and whether traced ones are allowed."""
    given = read_array("n", n)
    if given.shape not in ((), shape):
        each = f", or one for each of the {shape[0]:,} clusters" if shape else ""
        raise ValueError(f"n has shape {given.shape}. Give one number{each}.")
    given = lax.stop_gradient(given) if is_traced(given) else given.astype(float)
    whole = given.round()
    slack = numpy_unless_traced(given).minimum(_ROUNDING * whole.astype(float), 0.25)
    is_whole = (given <= whole + slack) & (given >= whole - slack)
    is_count = (whole >= 0) & (whole.astype(float) <= _MOST_DRAWS) & is_whole
    if not is_traced(given) and not is_count.all():
        raise ValueError(
            f"n is {given[~is_count][0]:,.10g}, but must be a whole number from 0 to "
            f"{_MOST_DRAWS:,}. Round it; or use totals that your arms divide, as solve_power does "
            "with step=."
        )
    return whole.astype(np.int32), is_count.all()


def draw_counts(key: Array, draws: AnyArray, is_allowed: Flags, probs: Array) -> Array:
    """Counts in the shape of `probs`, whose last axis is that of the outcomes."""
    counts = _draw(key, draws, is_allowed, probs)
    return noted(counts, {Note.MISTAKE: is_allowed ^ True})


@kernel(effort="light")
def _draw(key: Array, draws: AnyArray, is_allowed: Flags, probs: Array) -> Array:
    weights = lax.stop_gradient(probs).reshape(-1, probs.shape[-1]).T
    trials = jnp.broadcast_to(draws, weights.shape[1:])
    counts = multinomial(key, trials, jnp.maximum(weights, 0)).T.reshape(probs.shape)
    return poison(is_allowed & jnp.isfinite(jnp.sum(weights)), counts)
