"""Bracketed Newton iteration for many correlations at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxord._base.arrays import by_precision
from jaxord._runtime.steering import loop_on_one_array

_NEWTON_STEPS = 40  # After these, every other step bisects, so the bracket must close.
_MAX_STEPS = 160
# A search has arrived once it has taken its last step, and has settled once the function has also
# been evaluated at its result.
_MOVING, _ARRIVED, _SETTLED = range(3)


class Root(NamedTuple):
    """Where functions cross zero.

    Attributes:
        rho: The roots.
        miss: How far from zero each function is there.
        slope: The functions' slopes, if they were asked for.
    """

    rho: Array
    miss: Array
    slope: Array | None = None


class _Search(NamedTuple):
    """The state of each search.

    Attributes:
        rho: The present guess.
        low: The root lies above this.
        high: The root lies below this.
        residual: The function's value at `rho`, as its last value and slope predict it.
        stage: `_MOVING`, `_ARRIVED` or `_SETTLED`.
        slope: The last slope, if slopes were asked for.
    """

    rho: Array
    low: Array
    high: Array
    residual: Array
    stage: Array
    slope: Array | None


def solve_correlation(
    evaluate: Callable[[Array], tuple[Array, Array]],
    start: Array,
    *,
    limit: Array | None = None,
    tolerance: Array | float = 0.0,
    settle: Array | None = None,
) -> Root:
    """Finds where increasing functions of a correlation cross zero, elementwise.

    Each step is Newton's if that stays inside the bracket, and otherwise bisects.

    Args:
        evaluate: Gives the functions' values and slopes.
        start: First guesses.
        limit: If given, the functions are smooth up to `+-limit`, and a root beyond it is
            returned as that limit. If not, roots are sought strictly inside (-1, 1), and the
            slopes may be singular at the ends.
        tolerance: A value this small counts as zero.
        settle: Asks for the slopes. If it is true, the functions are evaluated once more after the
            last step, so that the slopes are those at the roots.
    """
    # One more Newton step squares a step this small, which leaves rounding error.
    small_step = by_precision(start, single=2e-4, double=2e-7)
    reach = 1 - float(jnp.finfo(start.dtype).epsneg) if limit is None else limit
    last_stage = _ARRIVED if settle is None else jnp.where(settle, _SETTLED, _ARRIVED)

    def newton_step(rho: Array, value: Array, slope: Array) -> tuple[Array, Array]:
        """The step, and whether it is small enough to be the last."""
        room = 1 - jnp.abs(rho)
        if limit is not None:
            step = -value / jnp.maximum(slope, 1e-30)
            return step, jnp.abs(step) <= small_step * room
        # We step in sqrt(1 - |rho|), which like asin(rho) has no singular slope at the ends. Back
        # in rho, that is the plain step, `share * room`, times `1 - outward / 4`.
        share = -value / jnp.maximum(slope * room, 1e-30)
        outward = share * jnp.sign(rho)
        step = share * room * jnp.where(jnp.abs(outward) < 2, 1 - outward / 4, 1)
        return step, jnp.abs(share) <= small_step

    def advance(count: Array, search: _Search) -> _Search:
        """Evaluates every function, narrows its bracket, and steps unless it has finished."""
        rho, done = search.rho, search.stage > _MOVING
        value, slope = evaluate(rho)
        low = jnp.where(value < 0, rho, search.low)
        high = jnp.where(value > 0, rho, search.high)
        step, last = newton_step(rho, value, slope)
        trusted = (count < _NEWTON_STEPS) | (count % 2 == 0)
        inside = (rho + step > low) & (rho + step < high) & trusted
        moved = jnp.clip(jnp.where(inside | last, rho + step, (low + high) / 2), -reach, reach)
        # Either no float is left inside the bracket, or the root lies beyond `reach`.
        stuck = (moved <= low) | (moved >= high)
        stay = done | ~(jnp.abs(value) > tolerance) | (stuck & ~last)  # NaN stays too.
        moved = jnp.where(stay, rho, moved)
        residual = jnp.where(done, search.residual, value + slope * (moved - rho))
        stage = jnp.where(stay, _SETTLED, jnp.where(last, _ARRIVED, _MOVING))
        return _Search(moved, low, high, residual, stage, None if settle is None else slope)

    def unfinished(search: _Search) -> Array:
        return jnp.any(search.stage < last_stage)

    zero = jnp.zeros_like(start)
    # With a limit, the bracket starts beyond it, so that a step can land on the limit itself.
    edge = jnp.full_like(start, 1 if limit is None else 2)
    first = _Search(
        rho=jnp.clip(start, -reach, reach),
        low=-edge,
        high=edge,
        residual=zero,
        stage=zero,
        slope=None if settle is None else zero,
    )
    found = loop_on_one_array(unfinished, advance, first, _MAX_STEPS)
    return Root(found.rho, jnp.abs(found.residual), found.slope)


def with_slope(function: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    """Pairs an elementwise function with its derivative."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))
