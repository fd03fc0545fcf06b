"""Rank tests, from a table of how often each side has each distinct value.

A rank test needs only that table, so ties cost nothing, and ordinal data need no sort.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, numpy_unless_traced, poison
from jaxord._base.placement import is_traced
from jaxord._numerics import normal
from jaxord._runtime.compilation import kernel
from jaxord._runtime.control import run_if
from jaxord._runtime.sizes import AS_IS, ROWS, Axes
from jaxord.analysis._results import Analysis

_COUNTED_LEVELS = 16  # Whole numbers within so short a range are counted rather than sorted.


class Ranked(NamedTuple):
    """Values to rank.

    Attributes:
        values: The values of both sides.
        error: How far rounding may have moved each. Values that it could have parted are tied.
        first: Which belong to the first side.
        seen: Which count at all.
        counts: How often each does, if not once.
    """

    values: AnyArray
    error: AnyArray
    first: AnyArray
    seen: AnyArray
    counts: AnyArray | None


def apply_to_ranks(test: Callable[[AnyArray], Analysis], data: Ranked, dtype: np.dtype) -> Analysis:
    """Runs a test on the table of counts, which has a row for each side and a column for a level.

    Traced values that are whole numbers in a short range are counted. Others are sorted, in a
    branch that runs only when it is needed.
    """
    if not is_traced(data):
        order = np.flatnonzero(data.seen)[np.argsort(data.values[data.seen], kind="stable")]
        levels = _levels(data.values[order], data.error[order])
        table = np.zeros((2, levels.max(initial=0) + 1), dtype)
        counts = 1 if data.counts is None else data.counts[order]
        np.add.at(table, (1 - data.first[order].astype(int), levels), counts)
        return test(table)
    values, error, first, seen = lax.stop_gradient(data[:4])
    members = (jnp.stack([first, ~first]) & seen[None]).astype(dtype)
    members = members if data.counts is None else members * data.counts[None].astype(dtype)
    highest = np.inf if values.dtype.kind == "f" else np.iinfo(values.dtype).max
    values = jnp.where(seen, values, highest)
    offsets = values - jnp.min(values)
    is_level = offsets[None] == np.arange(_COUNTED_LEVELS, dtype=values.dtype)[:, None]
    precision = None if data.counts is None else "highest"  # Zeros and ones are always exact.
    counted = jnp.matmul(members, is_level.T.astype(dtype), precision=precision)

    def by_sorting() -> Analysis:
        ordered, errors, *sides = lax.sort((values, jnp.where(seen, error, 0), *members))
        return test(jnp.zeros_like(members).at[:, _levels(ordered, errors)].add(jnp.stack(sides)))

    # Subtracting can round two floats to one level, so only whole numbers are counted.
    few = jnp.all(~seen | (jnp.any(is_level, axis=0) & (values % 1 == 0)))
    return run_if(~few, by_sorting, test(counted))


def _levels(ordered: AnyArray, error: AnyArray) -> AnyArray:
    """Numbers the distinct values among sorted ones, from 0.

    Neighbours that are no farther apart than the sum of their errors are one value.
    """
    xp = numpy_unless_traced(ordered)
    differs = ordered[1:] != ordered[:-1]
    if ordered.dtype.kind == "f" and len(ordered) > 1:
        with np.errstate(invalid="ignore"):
            apart = differs & ~(xp.diff(ordered) <= error[1:] + error[:-1])
            # How far each value is from the first of those that it is tied with.
            starts = xp.where(xp.pad(apart, (1, 0), constant_values=True), ordered, -np.inf)
            running_maximum: Any = np.maximum.accumulate if xp is np else lax.cummax
            widths = ordered - running_maximum(starts)
        # Values as dense as their last digit would all run together, so they stay as they are.
        differs = xp.where(xp.any(widths > 2 * xp.max(error)), differs, apart)
    return xp.cumsum(xp.pad(differs, (1, 0)), dtype=np.int32)[: len(ordered)]


def _less_minus_more(counts: AnyArray) -> Array:
    """For each level, how many values lie below it, less how many lie above."""
    return 2 * jnp.cumsum(counts, axis=-1) - counts - jnp.sum(counts, axis=-1, keepdims=True)


def _result(chance: Array, stderr: Array, excess: Array, variance: Array) -> Analysis:
    """The result of a rank test, whose statistic has this `excess` over its mean and `variance`.

    Both are under the null hypothesis. The p-value is `2 Phi(-(|excess| - 1/2) / sqrt(variance))`.
    """
    p_value = 2 * normal.cdf(-jnp.maximum(jnp.abs(excess) - 0.5, 0) * lax.rsqrt(variance))
    ok = variance > 0
    # A one-sided test needs the statistic's sign, and its correction for continuity.
    deviate = jnp.stack([excess, jnp.full_like(excess, 0.5)]) * lax.rsqrt(variance)
    chance, stderr, p_value, deviate = (poison(ok, x) for x in (chance, stderr, p_value, deviate))
    return Analysis(chance, stderr, p_value, ok, ("P(a > b)",), _deviate=deviate)


@kernel(pad={"table": Axes(..., ROWS)}, crop=AS_IS)
def rank_sum_test(table: AnyArray) -> Analysis:
    """The Mann-Whitney test. A row of the table is a sample.

    With `m` and `n` values, `N` in all, the variance of the statistic is `m n / (N (N - 1))` times
    the sum of the squared centred midranks, which allows for ties. The estimate's error comes from
    the variance of each sample's placements (DeLong, DeLong and Clarke-Pearson 1988).
    """
    sizes = jnp.sum(table, axis=1, keepdims=True)
    total, pairs, balance = jnp.sum(sizes), jnp.prod(sizes), _less_minus_more(table)
    # Each value's share of the other sample that it beats, less a half.
    placements = balance[::-1] / (2 * sizes[::-1])
    means = jnp.sum(table * placements, axis=1, keepdims=True) / sizes
    spread = jnp.sum(table * (placements - means) ** 2 / (sizes * (sizes - 1)))
    squared_ranks = jnp.sum(jnp.sum(table, axis=0) * jnp.sum(balance, axis=0) ** 2) / 4
    excess, variance = jnp.sum(table[0] * balance[1]) / 2, pairs / (total * (total - 1))
    return _result(0.5 + means[0, 0], jnp.sqrt(spread), excess, variance * squared_ranks)


@kernel(pad={"table": Axes(..., ROWS)}, crop=AS_IS)
def signed_rank_test(table: AnyArray) -> Analysis:
    """Wilcoxon's signed-rank test, whose variance is a quarter of the sum of squared midranks.

    The table's rows are the positive differences and the others, and its columns are their absolute
    values. The first column holds the zeros, with one more that the caller added.
    """
    above, below, size = table[0, 1:], table[1, 1:], jnp.sum(table) - 1
    unequal = above + below
    ranks = jnp.cumsum(unequal) - (unequal - 1) / 2
    mean = jnp.sum(above - below) / (2 * size)
    stderr = jnp.sqrt(jnp.maximum(jnp.sum(unequal) / (4 * size) - mean**2, 0) / (size - 1))
    excess, variance = jnp.sum((above - below) * ranks) / 2, jnp.sum(unequal * ranks**2) / 4
    return _result(0.5 + mean, stderr, excess, variance)
