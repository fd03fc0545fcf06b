"""Kendall's tau-b of a table: from contingency tables, or by sorting where those are too large."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, matmul
from jaxord._estimation.association import unit_weights
from jaxord._estimation.counting import tabulate
from jaxord._numerics.concordance import by_sorting, tau_b
from jaxord._reading.tables import Table
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import PER_PAIR, TABLE_SIDE, VARIABLES, Axes

_NARROW = 32  # The most categories for which a table is cheaper than sorting.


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
        found = np.array(by_sorting(codes[:, wide] + 1, codes + 1, weights, wanted))
        found[:, wide] = np.where(wanted[:, wide], found[:, wide], found[:, wide].T)
        tau[wide], tau[:, wide] = found, found.T
    return tau


@kernel(pad={"tables": Axes(VARIABLES, TABLE_SIDE, VARIABLES, TABLE_SIDE)}, crop=PER_PAIR)
def _from_tables(tables: AnyArray) -> Array:
    """Tau-b from all the tables `(d, k, d, k)`.

    Its numerator is the sum of `n[a, b] n[c, d] sign(a - c) sign(b - d)` over two cells of a table.
    Each factor of its denominator counts the pairs of rows that are not tied in one variable.
    """
    codes = np.arange(tables.shape[1])
    signs = np.sign(codes[:, None] - codes[None, :]).astype(tables.dtype)
    tables = tables.transpose(0, 2, 1, 3)
    both = jnp.einsum("ac,ijcd,bd->ijab", signs, tables, signs, precision="highest")
    margins = jnp.sum(tables, axis=3)
    untied = jnp.sum(margins * matmul(margins, abs(signs)), axis=2)
    tau = tau_b(jnp.sum(tables * both, axis=(2, 3)), (untied, untied.T))
    return (tau + tau.T) / 2
