"""Which of a table's two-way tables a model misses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxord._base.arrays import row_numbers
from jaxord._estimation.groups import group
from jaxord._population.tables import Layout
from jaxord._reading.odd_columns import is_unordered
from jaxord._reading.tables import Table

# On the scale of Cramér's V. Real rating scales, with their response styles, stay below the first.
_A_LOT, _ANYTHING = 0.2, 0.01
_FALSE_ALARMS = 0.01  # The share of tables in which sampling error alone gives a miss.
_SURELY_SOMEBODY = 15
_MOST_ROWS, _MOST_COLUMNS = 20_000, 150
_BINS, _MOST_GROUPS, _MOST_TERMS = 4, 30, 300


class Miss(NamedTuple):
    """Two columns' names, and the gap between their tables on the scale of Cramér's V."""

    first: object
    second: object
    size: float


def describe(missed: Sequence[Miss], most: int = 5) -> str:
    """Lists the worst pairs."""
    shown = [f"({first!r}, {second!r}) by {size:.2f}" for first, second, size in missed[:most]]
    more = f" and {len(missed) - most:,} more" if len(missed) > most else ""
    return ", ".join(shown) + more


def missed_by_copula(
    table: Table, is_ordinal: np.ndarray, shares: list[np.ndarray], latent: np.ndarray
) -> list[Miss]:
    """The pairs that the Gaussian copula with these shares and latent correlations misses."""
    # Of a very wide table we check some columns, and first those that are not plain numbers.
    by_priority = np.argsort([column.kind == "number" for column in table.columns], kind="stable")
    chosen = np.sort(by_priority[:_MOST_COLUMNS])
    rows = len(table.columns[0].codes)
    weights = np.ones(rows) if table.weights is None else table.weights
    weights, size = weights / weights.sum(), table.effective_size
    some: slice | np.ndarray = slice(None)
    if rows > _MOST_ROWS:
        some = np.random.default_rng(0).choice(rows, _MOST_ROWS, p=weights)
        weights, size = np.full(_MOST_ROWS, 1 / _MOST_ROWS), 1 / (1 / size + 1 / _MOST_ROWS)
    codes, grouped = [], []
    for at in chosen:
        column = table.columns[at]._replace(kind="ordered")  # The copula has given it an order.
        few = is_ordinal[at] and np.count_nonzero(shares[at]) <= _MOST_GROUPS
        groups = group(table, column, None if few else 10 if is_ordinal[at] else _BINS, False)
        grouped.append(np.bincount(groups.of_level[:-1], shares[at]))
        codes.append(np.concatenate([groups.of_level[:-1], [-1]])[column.codes[some]])
    layout = Layout(np.array(list(map(len, grouped))))
    seen = layout.tables(np.stack(codes, axis=1), weights)
    if _is_a_cross_table(table):
        size = _MOST_ROWS
    owner = chosen[layout.owner]
    expected = copula_tables(grouped, latent[np.ix_(owner, owner)], owner)
    # With missing values, the rows that a pair shares have other margins than the whole columns.
    expected = layout.with_margins(expected, seen, passes=4)
    checked = table._replace(columns=[table.columns[at] for at in chosen])
    return misses(checked, layout, size * seen, size * expected)


def _is_a_cross_table(table: Table) -> bool:
    """Whether weighted rows all differ, in so few cells that a sample's would not.

    Each row may then stand for any number of people, so a miss cannot be put down to chance.
    """
    rows = len(table.columns[0].codes)
    cells = np.prod([float(len(column.levels)) for column in table.columns[:64]])
    if table.weight_kind != "weights" or not rows <= cells <= max(1.5 * rows, rows**2 / 12):
        return False
    codes = np.stack([column.codes for column in table.columns], axis=1)
    return bool(row_numbers(codes).max() == rows - 1)


def copula_tables(shares: list[np.ndarray], rho: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Every cell's probability, to about three digits, by Mehler's series.

    Rows and columns are the categories of all the variables, and `owner` says whose each is. A cell
    has the probability `p_a p_b + sum_n rho^n c_an c_bn`, where `c` are the Hermite coefficients of
    a category's indicator.
    """
    from scipy import special

    probs = np.concatenate([part / part.sum() for part in shares])
    upto = np.concatenate([np.cumsum(part) / part.sum() for part in shares])
    z = special.ndtri(np.clip([upto - probs, upto], 1e-15, 1 - 1e-15))
    rho = np.where(owner[:, None] == owner[None], 0, rho).astype(np.float32)
    terms = np.log(1e-3) / np.log(np.clip(np.abs(rho).max(), 0.1, 0.999))
    total, power = np.outer(probs, probs).astype(np.float32), np.ones_like(rho)
    before, hermite = np.zeros_like(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    for n in range(1, min(int(terms) + 2, _MOST_TERMS)):
        coefs, power = ((hermite[0] - hermite[1]) / n**0.5).astype(np.float32), power * rho
        power[np.abs(power) < 1e-10] = 0  # Arithmetic on subnormal numbers is slow.
        total += power * np.outer(coefs, coefs)
        before, hermite = hermite, (z * hermite - (n - 1) ** 0.5 * before) / n**0.5
    return np.maximum(total, 1e-9).astype(float)


def misses(table: Table, layout: Layout, seen: np.ndarray, expected: np.ndarray) -> list[Miss]:
    """The pairs whose counts differ beyond sampling error and by enough to matter, the worst first.

    The size of a gap is the root of `(X^2 - df) / (n (k - 1))`, where `k` is the table's shorter
    side. Any size matters if a column has no order, or if the model fills cells that are empty.
    """
    from scipy import special

    margins, count = layout.row_totals(seen), np.maximum(layout.totals(seen), 1e-30)
    independent = margins * margins.T / count[np.ix_(layout.owner, layout.owner)]
    squares = layout.totals((seen - expected) ** 2 / np.maximum(independent, 1))
    sides = np.maximum(layout.widths - 1, 1)
    freedom = np.outer(sides, sides)
    size = np.sqrt(np.maximum(squares - freedom, 0) / count / np.minimum.outer(sides, sides))
    # Differences of roots have the same variance in every cell that is not nearly empty.
    surprise = layout.totals(4 * (np.sqrt(seen + 3 / 8) - np.sqrt(expected + 3 / 8)) ** 2)
    pairs = max(1, len(sides) * (len(sides) - 1) // 2)
    is_real = special.chdtrc(freedom, surprise) < _FALSE_ALARMS / pairs
    unordered = np.array(list(map(is_unordered, table.columns)))
    matters = size > np.where(unordered[:, None] | unordered[None], _ANYTHING, _A_LOT)
    in_empty = layout.totals(np.where((seen == 0) & (expected > 1), expected, 0))
    breaks_a_rule = in_empty > np.maximum(_SURELY_SOMEBODY, _ANYTHING / 5 * count)
    found = np.argwhere(np.triu(is_real & (matters | breaks_a_rule), 1))
    missed = [Miss(table.names[i], table.names[j], float(size[i, j])) for i, j in found]
    return sorted(missed, key=lambda miss: -miss.size)
