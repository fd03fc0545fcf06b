"""Kendall's tau-b of columns of ranks, by Knight's (1966) method, in `n log n` steps a pair.

Once the rows are sorted by `x` and then by `y`, the discordant pairs are the inversions of `y`. The
pairs that differ in both columns follow from the runs of ties, and the concordant ones are the rest
of those. A pair of rows counts with the product of their weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import AnyArray
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import OTHER_VARIABLES, ROWS, VARIABLES, Axes


def tau_b(concordance: Array, untied: tuple[Array, Array]) -> Array:
    """`(concordant - discordant) / sqrt(untied in x * untied in y)`; NaN for a constant."""
    tau = concordance * lax.rsqrt(untied[0]) * lax.rsqrt(untied[1])
    return jnp.where((untied[0] > 0) & (untied[1] > 0), jnp.clip(tau, -1, 1), jnp.nan)


@kernel(
    pad={
        "first": Axes(ROWS, VARIABLES),
        "second": Axes(ROWS, OTHER_VARIABLES),
        "weights": Axes(ROWS),
        "wanted": Axes(VARIABLES, OTHER_VARIABLES),
    },
    crop=Axes(VARIABLES, OTHER_VARIABLES),
    work=lambda sizes: 4 * sizes[VARIABLES],
)
def by_sorting(first: AnyArray, second: AnyArray, weights: AnyArray, wanted: AnyArray) -> Array:
    """Tau-b of each column of `first` with each of `second`; 0 for a pair that is not `wanted`.

    Codes count from 1, and are 0 where missing. Each pair uses the rows that have both values.
    """

    def one_pair(i: Array, j: Array) -> Array:
        x, y = jnp.asarray(first)[:, i], jnp.asarray(second)[:, j]
        x, y, w = lax.sort((x, y, jnp.where((x > 0) & (y > 0), weights, 0)), num_keys=2)
        untied_x = _untied(w, _run_starts(x))
        untied_either = _untied(w, _run_starts(x) | _run_starts(y))
        counted = _inversions(y, w)
        untied_y = _untied(counted.weights, _run_starts(counted.y))
        untied_both = untied_x + untied_y - untied_either
        return tau_b(untied_both - 2 * counted.inversions, (untied_x, untied_y))

    def if_wanted(pair: Array) -> Array:
        return lax.cond(wanted[*pair], one_pair, lambda *_: jnp.zeros_like(weights[0]), *pair)

    pairs = jnp.indices(wanted.shape).reshape(2, -1).T
    return lax.map(if_wanted, pairs).reshape(wanted.shape)


def _run_starts(keys: Array) -> Array:
    """Marks the first entry of each run of equal keys."""
    return jnp.pad(keys[1:] != keys[:-1], (1, 0), constant_values=True)


def _weight_before(weights: Array, starts: Array) -> tuple[Array, Array]:
    """The weight before each entry, and before the start of its run."""
    before = jnp.pad(jnp.cumsum(weights[:-1]), (1, 0))
    return before, lax.cummax(jnp.where(starts, before, 0))


def _untied(weights: Array, starts: Array) -> Array:
    """The weight of the pairs that lie in different runs."""
    return jnp.sum(weights * _weight_before(weights, starts)[1])


class _Count(NamedTuple):
    """The weight of the inversions found so far, and the rows in their present order."""

    inversions: Array
    y: Array
    weights: Array


def _inversions(y: Array, weights: Array) -> _Count:
    """Counts the pairs that are out of order in `y`, and brings equal values together.

    Knight counts them in a merge sort, which does not vectorise. We go through the bits instead,
    from the highest down, and count each pair at the first bit in which it differs. After each bit,
    a stable partition keeps the entries whose higher bits are equal in one run, and in order.
    """
    bits = 32 - lax.clz(jnp.max(y))

    def count_bit(step: Array, state: _Count) -> _Count:
        """Counts the inversions that first show in one bit, and partitions the rows by that bit."""
        inversions, y, w = state
        prefix = y >> (bits - 1 - step)
        is_one = prefix & 1 == 1
        # Within a run, each entry with a 0 here is out of order with the earlier ones with a 1.
        before, before_run = _weight_before(jnp.where(is_one, w, 0), _run_starts(prefix >> 1))
        inversions += jnp.sum(jnp.where(is_one, 0, w * (before - before_run)))
        # The zeros move to the front, and the ones to the back.
        ones, index = jnp.cumsum(is_one, dtype=y.dtype), jnp.arange(len(y), dtype=y.dtype)
        place = jnp.where(is_one, len(y) - ones[-1] + ones - 1, index - ones)
        return _Count(
            inversions,
            y.at[place].set(y, unique_indices=True),
            w.at[place].set(w, unique_indices=True),
        )

    start = _Count(jnp.zeros_like(weights[0]), y, weights)
    return lax.fori_loop(jnp.int32(0), bits, count_bit, start)
