"""Draws of a normal vector, given that it lies in a box that differs from row to row.

Each row's variables are ordered from the narrowest interval to the widest, and its matrix is
factored in that order, `z = L e`. A first draw takes the variables in turn. Each Gibbs sweep then
redraws every `e_j`, which moves correlated variables together, and every `z_j`, which moves freely
inside a tight box. Unbounded variables come last, so they are exact draws given the others.

Within this module, rows are the last axis, where they vectorise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import by_precision
from jaxord._numerics import normal
from jaxord._numerics.draws import uniforms
from jaxord._numerics.keys import fold
from jaxord._runtime.steering import apart

SWEEPS = 16
OPEN = 1e6
"""Stands in for an infinite limit."""


class State(NamedTuple):
    """The variables `z`, and the independent normals `e` behind them, each `(d, rows)`."""

    z: Array
    e: Array


def draw_in_boxes(corr: Array, keys: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Draws from `N(0, corr)` within each row's limits.

    Args:
        corr: The correlation matrix, which may be singular.
        keys: A key for each batch.
        low: Lower limits, with shape `(batches, rows, d)`.
        high: Upper limits. They equal the lower ones where a value is known.

    Returns:
        The draws, and whether each row's limits are possible, which under a singular matrix
        they may not be.
    """
    batches, rows, d = low.shape
    low, high = low.reshape(-1, d), high.reshape(-1, d)
    bounded = (low > -OPEN) | (high < OPEN)
    mass = jnp.where(bounded, normal.interval(low, high), 2)  # 2 sorts after any probability.
    order = jnp.argsort(mass, axis=1)
    low, high, bounded = (jnp.take_along_axis(x, order, axis=1).T for x in (low, high, bounded))
    ridge = by_precision(corr, single=2e-5, double=1e-8)  # Gives a singular matrix a factor.
    identity = jnp.eye(d, dtype=corr.dtype)

    def factorize(order: Array) -> tuple[Array, Array]:
        factor = jnp.linalg.cholesky(((1 - ridge) * corr + ridge * identity)[order][:, order])
        return factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

    # `L` and its inverse, indexed by column, and then by variable and row.
    factor, inverse = (x.transpose(2, 1, 0) for x in jax.vmap(factorize)(order))
    pivots = jnp.diagonal(factor).T
    inverse = jnp.where(bounded[None], inverse, 0)
    # The sd of each bounded variable given the others, from the precision matrix `L^-T L^-1`.
    conditional_sd = lax.rsqrt(jnp.where(bounded, jnp.sum(inverse**2, axis=1), 1))
    free = (low < high) & bounded

    def draw(lower: Array, upper: Array, u: Array) -> Array:
        # XLA would fuse a draw into the update of all the variables, and repeat it for each. That
        # takes three times as long.
        return apart(lambda: normal.draw_between(lower, upper, u))

    def first_draw(j: Array, state: State, u: Array) -> State:
        """Draws `e_j` so that `z_j` is within its limits, given the earlier variables alone."""
        z, e = state
        drawn = draw((low[j] - z[j]) / pivots[j], (high[j] - z[j]) / pivots[j], u)
        return State(z + factor[j] * drawn[None], e.at[j].set(drawn))

    def redraw_whitened(j: Array, state: State, u: Array) -> State:
        """Redraws `e_j`, on the interval over which every `z` stays within its limits."""
        (z, e), column = state, factor[j]
        moves = (jnp.abs(column) > 1e-10) & bounded
        # The changes in e_j that would take each variable to its lower and to its upper limit.
        down, up = jnp.minimum(low - z, 0) / column, jnp.maximum(high - z, 0) / column
        least = jnp.max(jnp.where(moves, jnp.minimum(down, up), -OPEN), axis=0)
        most = jnp.min(jnp.where(moves, jnp.maximum(down, up), OPEN), axis=0)
        drawn = draw(e[j] + least, e[j] + most, u)
        return State(z + column * (drawn - e[j])[None], e.at[j].set(drawn))

    def redraw_one(j: Array, state: State, u: Array) -> State:
        """Redraws `z_j` from its normal distribution given the other bounded variables."""
        (z, e), column, sd = state, inverse[j], conditional_sd[j]
        mean = z[j] - sd**2 * jnp.sum(column * e, axis=0)
        drawn = mean + sd * draw((low[j] - mean) / sd, (high[j] - mean) / sd, u)
        step = jnp.where(free[j], drawn - z[j], 0)
        return State(z.at[j].add(step), e + column * step[None])

    def in_turn(update: Callable[..., State], state: State, u: Array) -> State:
        return lax.fori_loop(0, d, lambda j, state: update(j, state, u[j]), state)

    def noise(count: Array | int, *shape: int) -> Array:
        """The uniforms of sweep number `count`, with each batch's rows from that batch's key."""
        u = lax.map(lambda key: uniforms(fold(key, count), (*shape, rows), corr.dtype), keys)
        return jnp.moveaxis(u, 0, -2).reshape(*shape, -1)

    def sweep(count: Array, state: State) -> State:
        u = noise(count, 2, d)
        return in_turn(redraw_whitened, in_turn(redraw_one, state, u[0]), u[1])

    zero, u = jnp.zeros_like(low * pivots), noise(0, d)
    start = in_turn(first_draw, State(zero, zero), u)
    e = lax.fori_loop(1, SWEEPS + 1, sweep, start).e
    # Under a singular matrix the others determine a variable, whose pivot is then only the ridge's.
    # If its limits exclude that value, it takes a huge `e` to reach them.
    possible = ~jnp.any((pivots**2 < 100 * ridge) & (jnp.abs(e) > 10), axis=0)
    z = jnp.sum(factor * e[:, None], axis=0).T
    z = jnp.take_along_axis(z, jnp.argsort(order, axis=1), axis=1)
    return z.reshape(batches, rows, d), possible.reshape(batches, rows)
