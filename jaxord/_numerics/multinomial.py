"""Multinomial draws, in a time that does not depend on the number of trials.

`jax.random.multinomial` rejects in a loop of unknown length, which an accelerator must wait for,
and counts in floats. Here each binomial is the quantile of one normal draw, and counts are int32.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision, running_sum
from jaxord._numerics import normal
from jaxord._numerics.draws import normals
from jaxord._numerics.keys import fold
from jaxord._runtime.loops import ceil_div, even_size

_BRANCHES = 32  # The most cells that are drawn one after another.
_FIFTH = ((671, -1354, -433), (-137, 403, 256), (-51.75, 117, 9))


@jax.jit
def multinomial(key: Array, trials: Array, weights: Array) -> Array:
    """Shares `(N,)` trials among the cells of `(M, N)` weights, which need not sum to 1.

    Many cells are joined into groups, among which the trials are shared first.
    """
    cells, columns = weights.shape
    if cells > _BRANCHES:
        size = even_size(cells, _BRANCHES)
        groups = ceil_div(cells, size)
        grouped = jnp.pad(weights, ((0, groups * size - cells), (0, 0))).reshape(groups, size, -1)
        totals = multinomial(fold(key, 1), trials, jnp.sum(grouped, axis=1))
        within = multinomial(fold(key, 2), totals.ravel(), grouped.swapaxes(0, 1).reshape(size, -1))
        return within.reshape(size, groups, columns).swapaxes(0, 1).reshape(-1, columns)[:cells]
    if cells == 1:
        return trials[None]
    # Each cell against those after it. The smaller share is drawn, because it has all its digits.
    own, later = weights[:-1], running_sum(weights.T, reverse=True).T[1:]
    chances = jnp.minimum(own, later) / jnp.where(own + later > 0, own + later, 1)

    def draw(left: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        chance, is_smaller, z = cell
        drawn = binomial_quantile(z, left, chance)
        after = jnp.where(is_smaller, left - drawn, drawn)
        return after, after

    z = normals(key, own.shape, weights.dtype)
    start = trials + jnp.zeros_like(z[0], trials.dtype)  # Under shard_map it varies as `z` does.
    left = lax.scan(draw, start, (chances, own <= later, z))[1]
    return -jnp.diff(left, axis=0, prepend=trials[None], append=np.int32(0))


def binomial_quantile(z: Array, trials: Array, chance: Array) -> Array:
    """The binomial count that has the quantile of a normal `z`, for a chance of at most a half."""
    mean = trials.astype(z.dtype) * chance
    is_small = mean < by_precision(z, single=16, double=32)
    by_sum = _by_summing(z, trials, jnp.where(is_small, chance, 0))
    by_series = _by_expansion(z, jnp.where(is_small, 1, mean), chance)
    return jnp.clip(jnp.where(is_small, by_sum, by_series), 0, trials)


def _by_summing(z: Array, trials: Array, chance: Array) -> Array:
    """Counts the upper tails that exceed that of `z`. Their terms reach to below 1e-10."""
    n, odds = trials.astype(z.dtype), chance / (1 - chance)
    terms = [jnp.exp(n * jnp.log1p(-chance))]
    for count in range(int(by_precision(z, single=48, double=80))):
        ratio = (n - count) * odds * (1 / (count + 1))
        terms.append(terms[-1] * ratio)
    wanted, tail, passed = normal.cdf(-z), jnp.zeros_like(z), []
    for term in terms[:0:-1]:
        tail += term
        passed.append((tail > wanted).astype(np.int32))
    return functools.reduce(jnp.add, passed)


def _by_expansion(z: Array, mean: Array, p: Array) -> Array:
    """Rounds down the `x` that solves `I_q(n + 1 - x, x) = Phi(z)`, expanded in `1 / sd`.

    From a mean of 16 the distribution function is then good to 5e-6, and from 32 to 1e-6.
    """
    q, whole = 1 - p, jnp.floor(mean)
    v, sd, square = p * q, jnp.sqrt(mean * q), z * z
    third = z * (14 * v - 2 - (1 + 2 * v) * square) / 72
    fourth = (p - q) * (2 + v) * (16 - square * (7 + 3 * square)) / 1620
    low, middle, high = (a + v * (b + v * c) for a, b, c in _FIFTH)
    fifth = z * (low + square * (middle + square * high)) / 38880
    beyond = sd * z + (2 + 2 * p + (q - p) * square) / 6 + (third + (fourth + fifth / sd) / sd) / sd
    return whole.astype(np.int32) + jnp.floor(mean - whole + beyond).astype(np.int32)
