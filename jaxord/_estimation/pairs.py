"""Polychoric estimates from all the contingency tables of a data set.

All pairs are first solved with Mehler's series, which is fast but loses digits in very improbable
cells and does not converge near +-1. The few pairs for which that matters are solved again, in
logarithms. Pairs are the last axis of every array, where they vectorise.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, numpy_unless_on_device
from jaxord._base.placement import may_visit_host, on_device
from jaxord._estimation import contingency
from jaxord._estimation.contingency import Pairs
from jaxord._margins.discrete import Discrete, thresholds
from jaxord._numerics import normal
from jaxord._runtime.compilation import jit_if_traced, kernel
from jaxord._runtime.control import run_if
from jaxord._runtime.loops import ceil_div, map_batches, map_selected
from jaxord._runtime.platform import by_platform
from jaxord._runtime.sizes import PAIRS, TABLE_SIDE, Axes
from jaxord._runtime.threads import cores, side_by_side

_FEWEST_EXPECTED = 2.0  # A cell that is expected to hold less is empty one time in seven, or more.
_MANY_PAIRS = PAIRS.classes[-1]
# For a first guess: the codes of about five categories keep some 89% of a latent correlation.
_DISATTENUATION = 1.12


class Estimates(NamedTuple):
    """The estimates for `d` variables with up to `k` categories.

    Attributes:
        corr: The correlations `(d, d)`.
        thresholds: Shape `(d, k - 1)`.
        stderr: The correlations' standard errors; NaN where there are none.
        corrected: Which pairs had the empty-cell correction.
        by_chance: Which of those expect so few rows in that cell that it may be empty by chance.
        influence: If it was asked for, how far one row in each cell moves its pair's estimate, with
            shape `(pairs, k + 1, k + 1)`. The first row and column are for a missing answer.
        cov: The covariance of all the correlations, if it was asked for.
    """

    corr: Array
    thresholds: Array
    stderr: Array
    corrected: Array
    by_chance: Array
    influence: Array | None = None
    cov: Array | None = None


class Prepared(NamedTuple):
    """Some pairs' tables after the empty-cell correction, ready to be solved.

    Attributes:
        pairs: The tables. Those that are not `known` are all zero.
        h: The thresholds of the rows.
        k: The thresholds of the columns.
        known: Whether both variables vary in the table.
        corrected: As in `Estimates`.
        by_chance: As in `Estimates`.
    """

    pairs: Pairs
    h: Array
    k: Array
    known: Array
    corrected: Array
    by_chance: Array


class _Flags(NamedTuple):
    """What the first pass finds out about each pair. An inexact one needs the second."""

    corrected: Array
    by_chance: Array
    is_inexact: Array


class _Solved(NamedTuple):
    """The estimate of each pair, with the pairs first."""

    rho: Array
    stderr: Array
    influence: Array | None


_TABLES = {
    "tables": Axes(TABLE_SIDE, TABLE_SIDE, PAIRS),
    "totals": Axes(TABLE_SIDE, PAIRS),
    "sides": Axes(TABLE_SIDE, PAIRS, fill=np.inf),
}


@jit_if_traced
def estimate_pairs(
    counts: AnyArray,
    squares: AnyArray,
    empty_cell: float,
    unit: AnyArray | float,
    *,
    with_influence: bool = False,
) -> Estimates:
    """Estimates every pair.

    Args:
        counts: Weighted tables, with shape `(d, k, d, k)`.
        squares: The same with squared weights.
        empty_cell: How many observations to move into a lone empty cell.
        unit: The weight of one observation. With 0, no cell is corrected.
        with_influence: Whether to give `Estimates.influence`.
    """
    d, width = counts.shape[:2]
    cuts, batch = by_pair(counts, squares)
    amount = numpy_unless_on_device(counts).asarray(empty_cell * unit, counts.dtype)
    arguments = (*batch, amount, unit)
    many = d * (d - 1) // 2 > _MANY_PAIRS and may_visit_host(arguments)
    solve = _on_every_core if many else _by_series
    rough, (corrected, by_chance, is_inexact) = solve(*arguments, with_influence=with_influence)

    def refined() -> _Solved:
        def choose(new: AnyArray, old: AnyArray) -> Array:
            new = new[(slice(None), *map(slice, old.shape[1:]))]  # Without any padding.
            chosen = is_inexact.reshape(-1, *(1,) * (old.ndim - 1))
            return numpy_unless_on_device(new).where(chosen, new, old)

        careful = _carefully(*arguments, is_inexact, rough.rho, with_influence=with_influence)
        return jax.tree.map(choose, careful, rough)

    if rough.influence is not None:  # A size class may have added categories.
        rough = rough._replace(influence=rough.influence[:, : width + 1, : width + 1])
    found = run_if(is_inexact.any(), refined, rough)
    return Estimates(
        to_matrix(found.rho, d, 1),
        cuts,
        to_matrix(found.stderr, d, 0),
        to_matrix(corrected, d, False),
        to_matrix(by_chance, d, False),
        found.influence,
    )


@functools.lru_cache(maxsize=1)
def pair_indices(d: int) -> tuple[np.ndarray, ...]:
    """The two variables of each pair. A single variable is paired with itself."""
    # JAX remembers how it converted an array, so a shared one must suit both precisions.
    return tuple(np.array(np.triu_indices(d, 1) if d > 1 else [[0], [0]], np.int32))


def by_pair(counts: AnyArray, squares: AnyArray) -> tuple[Array, tuple[Any, Any, Any]]:
    """Each variable's thresholds; and each pair's tables, their totals and their thresholds."""
    xp = numpy_unless_on_device(counts)
    d, width = counts.shape[:2]
    # A variable's table with itself has its totals on the diagonal.
    totals, square_totals = (
        xp.diagonal(x.reshape(d * width, -1)).reshape(d, width) for x in (counts, squares)
    )
    seen = xp.sum(totals, axis=1, keepdims=True)
    cuts = thresholds(Discrete.coded(totals / xp.where(seen > 0, seen, np.nan)))
    i, j = pair_indices(d)
    tables = tuple(x[i, :, j, :].transpose(1, 2, 0) for x in (counts, squares))
    margins = tuple(x[at].T for x in (totals, square_totals) for at in (i, j))
    # With a last, infinite threshold, these have the tables' own axis.
    sides = tuple(xp.pad(cuts[at].T, ((0, 1), (0, 0)), constant_values=np.inf) for at in (i, j))
    return cuts, (tables, margins, sides)


def to_matrix(entries: AnyArray, d: int, diagonal: float) -> Array:
    """The symmetric matrix that has an entry for each pair."""
    i, j = pair_indices(d)
    place = np.zeros((d, d), np.int32)
    place[i, j] = place[j, i] = np.arange(len(i))
    return numpy_unless_on_device(entries).where(np.eye(d, dtype=bool), diagonal, entries[place])


def prepared(batch: Sequence[Sequence[Array]], amount: Array, unit: AnyArray | float) -> Prepared:
    """Applies the empty-cell correction to a batch of pairs from `by_pair`.

    A 2 x 2 table with one empty cell would have an estimate of +-1. As in lavaan, `amount` is added
    to that cell and to the one opposite, and taken from the other two. `unit` is the weight of one
    observation.
    """
    tables, totals, sides = batch
    pairs = Pairs(*tables, *totals)
    margins = [jnp.sum(pairs.counts, axis=axis) for axis in (1, 0)]
    known = (jnp.sum(margins[0] > 0, axis=0) > 1) & (jnp.sum(margins[1] > 0, axis=0) > 1)
    used = (pairs.rows > 0, pairs.columns > 0)
    two_by_two = (jnp.sum(used[0], axis=0) == 2) & (jnp.sum(used[1], axis=0) == 2)
    # On the four cells that are used, the pattern is [[1, -1], [-1, 1]], which keeps the margins.
    index = jnp.arange(len(pairs.rows))[:, None]
    row_sign, column_sign = (
        jnp.where(u, jnp.where(index == jnp.argmax(u, axis=0)[None], 1, -1), 0).astype(amount.dtype)
        for u in used
    )
    pattern = row_sign[:, None] * column_sign[None, :]
    empty = jnp.where(pairs.counts == 0, pattern, 0)
    corrected = known & two_by_two & (jnp.sum(jnp.abs(empty), axis=(0, 1)) == 1) & (amount > 0)
    # Unequal weights can leave a cell with less than is to be taken from it.
    least = jnp.min(jnp.where(pairs.counts > 0, pairs.counts, jnp.inf), axis=(0, 1))
    moved = jnp.where(corrected, amount * jnp.minimum(least / jnp.where(unit > 0, unit, 1), 1), 0)
    change = pattern * (moved * jnp.sum(empty, axis=(0, 1)))[None, None]
    # The empty cell's expected count under independence, times the table's total.
    expected = jnp.sum(jnp.sum(jnp.abs(empty) * margins[1][None], axis=1) * margins[0], axis=0)
    by_chance = corrected & (expected < _FEWEST_EXPECTED * unit * jnp.sum(margins[0], axis=0))
    pairs = pairs._replace(
        counts=jnp.where(known[None, None], pairs.counts + change, 0),
        squares=jnp.maximum(pairs.squares + change * unit, 0),
    )
    h, k = (normal.finite(side[:-1]) for side in sides)
    return Prepared(pairs, h, k, known, corrected, by_chance)


def _finished(
    ready: Prepared, rho: Array, cells: contingency.Cells, with_influence: bool
) -> _Solved:
    """Adds the standard errors. A pair that is unknown, or that stopped at the limit, has none."""
    stderr, by_cell = contingency.errors(ready.pairs, ready.h, ready.k, rho, cells)
    stderr = jnp.where(ready.known & (jnp.abs(rho) < contingency.LIMIT), stderr, jnp.nan)
    return _Solved(rho, stderr, by_cell if with_influence else None)


@kernel(pad=_TABLES, crop=Axes(PAIRS, ...), work=lambda _, **__: 8)
def _by_series(
    tables: Sequence[Array],
    totals: Sequence[Array],
    sides: Sequence[Array],
    amount: Array,
    unit: AnyArray | float,
    *,
    with_influence: bool,
) -> tuple[_Solved, _Flags]:
    """The first pass, over all the pairs, in batches that fit in the cache."""

    def solve(*batch: Sequence[Array]) -> tuple[_Solved, _Flags]:
        ready = prepared(batch, amount, unit)
        pairs, h, k, known = ready.pairs, ready.h, ready.k, ready.known
        limit = contingency.series_limit(h)
        start = jnp.where(known, _DISATTENUATION * _pearson(pairs.counts), 0)
        by_series = functools.partial(contingency.series_cells, pairs.independent())
        rho = contingency.estimate(pairs.counts, h, k, start, by_series, limit)
        cells = by_series(h, k, rho)
        is_inexact = (jnp.abs(rho) >= limit) | contingency.too_coarse(pairs.counts, h, k, cells)
        solved = _finished(ready, rho, cells, with_influence)
        return solved, _Flags(ready.corrected, ready.by_chance, known & is_inexact)

    width, _, count = tables[0].shape
    most = by_platform(cpu=2**15, accelerator=2**22) // width**2
    if count <= most:
        return solve(tables, totals, sides)

    def solve_batch(index: AnyArray) -> tuple[_Solved, _Flags]:
        return solve(*jax.tree.map(lambda x: x[..., index], (tables, totals, sides)))

    if count <= _MANY_PAIRS:
        return map_batches(solve_batch, np.arange(count), most)
    # The strongest pair of a batch sets its number of terms, so many pairs are worth sorting.
    order = jnp.argsort(abs(_pearson(tables[0])))
    by_strength = map_batches(solve_batch, order, most)
    return jax.tree.map(lambda x: x[jnp.argsort(order)], by_strength)


def _on_every_core(
    tables: Sequence[AnyArray],
    totals: Sequence[AnyArray],
    sides: Sequence[AnyArray],
    *shared: object,
    with_influence: bool,
) -> Any:
    """`_by_series` on threads, each with a share of the pairs.

    Its kernels are too small for XLA to spread over the cores itself.
    """
    count = tables[0].shape[-1]
    workers = min(cores(), 2 * count // _MANY_PAIRS)
    share = ceil_div(count, workers)

    def part(index: np.ndarray) -> Any:
        arrays = jax.tree.map(lambda x: np.take(x, index, -1, mode="clip"), (tables, totals, sides))
        return on_device((*arrays, *shared))

    parts = list(map(part, np.arange(workers * share).reshape(workers, share)))
    program = _by_series.compile(*parts[0], copies=workers, with_influence=with_influence)
    found = side_by_side(lambda arrays: jax.device_get(program.run(*arrays)), parts, workers)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *found)


@kernel(pad=_TABLES | {"chosen": Axes(PAIRS), "start": Axes(PAIRS)}, crop=Axes(PAIRS, ...))
def _carefully(
    tables: Sequence[Array],
    totals: Sequence[Array],
    sides: Sequence[Array],
    amount: Array,
    unit: AnyArray | float,
    chosen: Array,
    start: Array,
    *,
    with_influence: bool,
) -> _Solved:
    """The second pass, in logarithms. The results for pairs that are not `chosen` are arbitrary."""

    def solve(index: Array, _: Array, start: Array) -> _Solved:
        batch = jax.tree.map(lambda x: x[..., index], (tables, totals, sides))
        ready = prepared(batch, amount, unit)
        h, k, cells = ready.h, ready.k, contingency.careful_cells
        rho = contingency.estimate(ready.pairs.counts, h, k, start, cells, contingency.LIMIT)
        return _finished(ready, rho, cells(h, k, rho), with_influence)

    batch = max(1, by_platform(cpu=2**7, accelerator=2**16) // len(tables[0]) ** 2)
    refined = map_selected(solve, chosen[:, None], start[:, None], batch=batch, most=len(chosen))
    return jax.tree.map(lambda column: column[:, 0], refined)


def _pearson(table: Array) -> Array:
    """The correlation of the codes, which is close to the estimate."""
    codes = np.arange(len(table), dtype=table.dtype)
    x, y = np.meshgrid(codes, codes, indexing="ij")
    powers = np.stack([x**0, x, y, x * y, x * x, y * y]).reshape(6, -1)
    sums = jnp.matmul(powers, table.reshape(len(table) ** 2, -1), precision="highest")
    _, x, y, xy, xx, yy = sums / sums[:1]
    return jnp.nan_to_num((xy - x * y) * lax.rsqrt((xx - x * x) * (yy - y * y)))
