"""`fit(method="tables")`: from a table's columns to a population with its two-way tables."""

import jax
import numpy as np

from jaxord._base.arrays import distinct_rows
from jaxord._base.errors import RepairWarning, warn
from jaxord._base.placement import on_device
from jaxord._margins.collection import Margins, kept_in_model, widths_of
from jaxord._models.info import unmatched_info
from jaxord._models.population import Population
from jaxord._population.tables import Pool, pool_with_tables
from jaxord._reading.columns import Column
from jaxord._reading.tables import Table
from jaxord._runtime.platform import check_fits
from jaxord._runtime.progress import progress_bar

_MOST_CATEGORIES = 1000
_MOST_BINS = 10


def level_groups(
    column: Column, weights: np.ndarray | None, is_ordinal: bool, bins: int
) -> np.ndarray:
    """Each level's group, from 0: itself, or for a continuous column its quantile bin."""
    shares = column.totals(weights) / column.totals(weights).sum()
    if is_ordinal:
        return np.maximum(np.cumsum(shares > 0) - 1, 0)
    # A spike, such as many zeros, has a bin to itself.
    is_spike = shares > 0.5 / bins
    bin_of = np.floor(bins * (np.cumsum(shares) - shares / 2))
    starts_a_group = (np.diff(bin_of) > 0) | is_spike[1:] | is_spike[:-1]
    return np.cumsum(np.append(False, starts_a_group))


def fit_tables(
    table: Table, is_ordinal: np.ndarray, margins: Margins, progress: bool | None
) -> Population:
    """A population with the table's margins and all its two-way tables.

    The search works on groups: the categories of an ordinal column, or the bins of a continuous
    one. Its rows then get the columns' real values back.
    """
    rows = len(table.columns[0].codes)
    weights = np.ones(rows) if table.weights is None else table.weights
    bins = int(np.clip(np.sqrt(rows / 5), 2, _MOST_BINS))
    groups, grouped = [], []
    for column, ordinal in zip(table.columns, is_ordinal, strict=True):
        group_of = level_groups(column, table.weights, ordinal, bins)
        groups.append(group_of)
        # A blank is one more group, after the others.
        grouped.append(np.append(group_of, group_of.max() + 1)[column.codes])
    codes = np.stack(grouped, axis=1).astype(np.int32)
    categories = int(np.sum(codes.max(axis=0) + 1))
    if categories > _MOST_CATEGORIES:
        raise ValueError(
            f'The columns have {categories:,} categories in all, and method="tables" takes '
            f'{_MOST_CATEGORIES:,}. Group rare labels, drop columns, or use method="match".'
        )
    with progress_bar(progress, None, 0, "round") as bar:
        pool = pool_with_tables(jax.random.key(0), codes, weights, table.dtype, bar.update)
    _report(pool, codes)
    found, shares = _with_real_values(pool, table, groups, margins)
    order = np.argsort(shares, kind="stable")  # Light rows first keep their digits in a sum.
    blanks = (shares @ (found < 0)).astype(table.dtype) if (found < 0).any() else None
    info = unmatched_info(True, table.dtype)._replace(max_error=table.dtype.type(pool.error))
    arrays = on_device((found[order], shares[order].astype(table.dtype), blanks))
    return Population(on_device(info), kept_in_model(margins), *arrays)


def _with_real_values(
    pool: Pool, table: Table, groups: list[np.ndarray], margins: Margins
) -> tuple[np.ndarray, np.ndarray]:
    """The pool's rows as codes of the margins, with -1 for a blank, and their probabilities.

    Where a group holds several values, its rows, in a scrambled order, and its values are laid
    along one line by their weights. Each row takes the value that lies beside it. A row that
    straddles two values is split, which keeps the margin exact.
    """
    kept = pool.weights > 1e-14
    codes, weights = pool.codes[kept], pool.weights[kept]
    for position, (column, group_of) in enumerate(zip(table.columns, groups, strict=True)):
        size = 4.0 * (len(codes) + len(group_of)) * codes.shape[1] * 4
        check_fits(size, "This population", "Round the continuous columns.")
        shares, blank = column.totals(table.weights).astype(float), group_of.max() + 1
        # From here on, only the values that occur count, and the blank is the last of them.
        group_of = np.append(group_of[shares > 0], blank)
        levels = np.append(np.flatnonzero(shares), -1)
        if len(shares) > widths_of(margins)[position]:  # Rounding merged some very close values.
            rounded = column.levels[shares > 0].astype(table.dtype)
            levels[:-1] = np.cumsum(np.append(False, np.diff(rounded) > 0))
        if len(group_of) == blank + 1:  # Each group is a single value.
            codes[:, position] = levels[codes[:, position]]
            continue

        scrambled = np.random.default_rng(position).random(len(codes))
        order = np.lexsort((scrambled, codes[:, position]))
        codes, weights = codes[order], weights[order]
        mass = np.bincount(codes[:, position], weights, blank + 1)
        # The values of a group share out the mass that it has in the pool.
        shares = np.append(shares[shares > 0], 1)
        value_weights = shares * (mass / np.bincount(group_of, shares))[group_of]
        value_ends = _ends(group_of, value_weights, mass)
        row_ends = _ends(codes[:, position], weights, mass)
        ends = np.union1d(row_ends, value_ends)
        pieces = np.diff(ends, prepend=0) > 0
        codes = codes[np.searchsorted(row_ends, ends[pieces])]
        codes[:, position] = levels[np.searchsorted(value_ends, ends[pieces])]
        weights = np.diff(ends, prepend=0)[pieces]
    return codes, weights / weights.sum()


def _ends(groups: np.ndarray, weights: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Running sums that end each group at exactly the same point, whatever their rounding."""
    limits, last = np.cumsum(mass)[groups], np.append(np.diff(groups) > 0, True)
    return np.maximum.accumulate(np.where(last, limits, np.minimum(np.cumsum(weights), limits)))


def _report(pool: Pool, real: np.ndarray) -> None:
    """Warns if the pool mostly copies single respondents, or misses the tables of `real`."""
    distinct, counts = distinct_rows(real, None)
    both = np.concatenate([distinct[counts == 1], pool.codes])
    which = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    start = len(both) - len(pool.codes)
    copied = pool.weights[np.isin(which[start:], which[:start])].sum()
    if copied > 0.5:
        warn(
            f"{copied:.0%} of this model's draws repeat a row that only one respondent has. "
            "Synthetic data are not anonymous: do not share the model or its samples as if they "
            "were. Fewer columns, or fewer categories, leave more room."
        )
    if pool.error > 1 / np.sqrt(len(real)):
        warn(
            f"A cell of the two-way tables is missed by {pool.error:.2g}, which is more than "
            "sampling error. Use fewer columns, or group rare labels.",
            RepairWarning,
        )
