"""Kendall's tau-b of a table: from contingency tables, or by sorting where those are too large."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import matmul
from jaxord._base.sizes import size_classes
from jaxord._estimation.association import unit_weights
from jaxord._estimation.counting import tabulate
from jaxord._estimation.table import Table

_NARROW = 32


def kendall(table: Table) -> np.ndarray:
    """Each pair's tau from the rows that have both columns; NaN if one does not vary there."""
    columns = [column.compact() for column in table.columns]
    codes = np.stack([column.codes for column in columns], axis=1)
    widths = np.array([len(column.levels) for column in columns])
    narrow, weights = widths <= _NARROW, unit_weights(table)
    tau = np.empty((len(columns),) * 2, table.dtype)
    if narrow.any():
        given = None if table.weights is None else weights
        counts = tabulate(codes[:, narrow], max(2, widths[narrow].max()), given, table.dtype)
        tau[np.ix_(narrow, narrow)] = _from_tables((counts / len(codes)).astype(table.dtype))
    if not narrow.all():
        wide = np.flatnonzero(~narrow)
        # A pair of wide columns is needed only once.
        wanted = narrow[None, :] | (wide[:, None] < np.arange(len(columns))[None, :])
        found = np.array(_by_sorting(codes[:, wide] + 1, codes + 1, weights, wanted))
        found[:, wide] = np.where(wanted[:, wide], found[:, wide], found[:, wide].T)
        tau[wide], tau[:, wide] = found, found.T
    return tau


def _ratio(concordance: Array, untied: tuple[Array, Array]) -> Array:
    tau = concordance * lax.rsqrt(untied[0]) * lax.rsqrt(untied[1])
    return jnp.where((untied[0] > 0) & (untied[1] > 0), jnp.clip(tau, -1, 1), jnp.nan)


@size_classes("dada -> dd")
def _from_tables(tables: Array) -> Array:
    codes = np.arange(tables.shape[1])
    signs = np.sign(codes[:, None] - codes[None, :]).astype(tables.dtype)
    tables = tables.transpose(0, 2, 1, 3)
    both = jnp.einsum("ac,ijcd,bd->ijab", signs, tables, signs, precision="highest")
    margins = jnp.sum(tables, axis=3)
    untied = jnp.sum(margins * matmul(margins, abs(signs)), axis=2)
    tau = _ratio(jnp.sum(tables * both, axis=(2, 3)), (untied, untied.T))
    return (tau + tau.T) / 2


@size_classes("ni, nj, n, ij -> ij")
def _by_sorting(first: Array, second: Array, weights: Array, wanted: Array) -> Array:
    """Knight's (1966) count, in `n log n` a pair. Codes count from 1, and are 0 where missing."""

    def one_pair(i: Array, j: Array) -> Array:
        x, y = first[:, i], second[:, j]
        x, y, w = lax.sort((x, y, jnp.where((x > 0) & (y > 0), weights, 0)), num_keys=2)
        apart_x, apart_both = _apart(w, _changes(x)), _apart(w, _changes(x) | _changes(y))
        discordant, y, w = _inversions(y, w)
        apart_y = _apart(w, _changes(y))
        return _ratio(apart_x + apart_y - apart_both - 2 * discordant, (apart_x, apart_y))

    def if_wanted(pair: Array) -> Array:
        return lax.cond(wanted[*pair], one_pair, lambda *_: jnp.zeros_like(weights[0]), *pair)

    pairs = jnp.indices(wanted.shape).reshape(2, -1).T
    return lax.map(if_wanted, pairs).reshape(wanted.shape)


def _changes(keys: Array) -> Array:
    return jnp.pad(keys[1:] != keys[:-1], (1, 0), constant_values=True)


def _before(weights: Array, starts: Array) -> tuple[Array, Array]:
    """The weight before each entry, and before the start of its run."""
    before = jnp.pad(jnp.cumsum(weights[:-1]), (1, 0))
    return before, lax.cummax(jnp.where(starts, before, 0))


def _apart(weights: Array, starts: Array) -> Array:
    """The weight of the pairs that lie in different runs."""
    return jnp.sum(weights * _before(weights, starts)[1])


def _inversions(y: Array, w: Array) -> tuple[Array, Array, Array]:
    """The weight of the pairs that are out of order, and the entries with equal ones together.

    From the top bit down, a stable partition keeps entries with equal higher bits together and in
    order. A pair is counted at the first bit in which it differs.
    """
    bits = 32 - lax.clz(jnp.max(y))

    def count_bit(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, y, w = state
        high = y >> (bits - 1 - step)
        one = high & 1 == 1
        before, before_run = _before(jnp.where(one, w, 0), _changes(high >> 1))
        total += jnp.sum(jnp.where(one, 0, w * (before - before_run)))
        ones, index = jnp.cumsum(one, dtype=y.dtype), jnp.arange(len(y), dtype=y.dtype)
        place = jnp.where(one, len(y) - ones[-1] + ones - 1, index - ones)
        return (
            total,
            y.at[place].set(y, unique_indices=True),
            w.at[place].set(w, unique_indices=True),
        )

    return lax.fori_loop(jnp.int32(0), bits, count_bit, (jnp.zeros_like(w[0]), y, w))
