"""Columns that follow from several others by a linear rule, as totals and indicators do."""

from typing import NamedTuple

import numpy as np

from jaxord._estimation.smoothing import decimals
from jaxord._reading.tables import Table

_MOST_ROWS, _SPARE_ROWS = 5000, 10
_EXACT, _ROUNDED = 1e-8, 1e-2  # The share of a column's variance that a rule may leave.


class Sum(NamedTuple):
    """The rule `column = offset + parts @ coefs`, with the columns given by position."""

    column: int
    parts: np.ndarray
    coefs: np.ndarray
    offset: float

    @property
    def total(self) -> int:
        """The column that a user would say is computed: the one that adds up the others."""
        is_a_part = len(self.parts) > 2 and np.count_nonzero(self.coefs > 0) == 1
        return self.parts[self.coefs.argmax()] if is_a_part else self.column

    def describe(self, table: Table) -> str:
        others = sorted({self.column, *self.parts} - {self.total})
        parts = ", ".join(repr(table.names[at]) for at in others[:6])
        more = ", ..." if len(others) > 6 else ""
        return f"{table.names[self.total]!r} is computed from {parts}{more}"

    def imposed(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """Rows of codes with the column computed, without those that would need a new value.

        The codes count the levels that occur, and then the blank, for which the rule is silent.
        """
        own, *parts = (
            np.append(table.columns[at].compact().levels, np.nan)
            for at in (self.column, *self.parts)
        )
        x = np.stack([v[rows[:, at]] for v, at in zip(parts, self.parts, strict=True)], axis=1)
        value = x @ self.coefs + self.offset
        applies = ~np.isnan(value + own[rows[:, self.column]])
        gaps = np.abs(np.nan_to_num(value)[:, None] - own[:-1])
        rows = rows.copy()
        rows[applies, self.column] = gaps.argmin(axis=1)[applies]
        return rows[~applies | (gaps.min(axis=1) < 0.4 * np.diff(own[:-1]).min())]


def find_sums(table: Table) -> list[Sum]:
    """The rules that hold in the complete rows. No rule's column is a part of another."""
    from scipy import linalg

    columns = table.columns
    chosen = [i for i, c in enumerate(columns) if c.kind != "nominal" and len(c.levels) > 1]
    # Columns with many blanks go first, if they would leave too few complete rows to tell.
    chosen.sort(key=lambda i: np.count_nonzero(columns[i].codes < 0))
    some = slice(None, None, 1 + len(columns[0].codes) // _MOST_ROWS)
    seen = np.logical_and.accumulate([columns[i].codes[some] >= 0 for i in chosen])
    count = np.count_nonzero(seen.sum(axis=-1) >= np.arange(len(chosen)) + _SPARE_ROWS)
    if count < 3:
        return []
    # A total or a mean has more values than its parts, so it comes after them.
    places = np.array(sorted(chosen[:count], key=lambda i: (len(columns[i].levels), i)))
    rows = seen[count - 1]
    x = np.stack([columns[i].levels[columns[i].codes[some][rows]] for i in places], 1, dtype=float)
    centred = x - x.mean(axis=0)
    scale = np.where(np.ptp(x, axis=0) > 0, np.linalg.norm(centred, axis=0), np.inf)
    z = centred / scale
    gram = z.T @ z + np.diag(1e-11 + np.isinf(scale))
    # The squared diagonal of the factor is what the earlier columns leave unexplained.
    follows = np.diag(linalg.cholesky(gram)) ** 2 < _ROUNDED
    fits = linalg.solve(gram[np.ix_(~follows, ~follows)], gram[np.ix_(~follows, follows)])
    found = []
    for at, fit in zip(np.flatnonzero(follows), fits.T, strict=True):
        is_exact = np.sum((z[:, at] - z[:, ~follows] @ fit) ** 2) < _EXACT
        rounding = 0.0 if is_exact else _rounding(columns[places[at]].levels)
        if not is_exact and not rounding:
            continue
        parts = np.flatnonzero(~follows)[np.abs(fit) > (1e-4 if is_exact else 0.03)]
        coefs = np.linalg.lstsq(z[:, parts], centred[:, at])[0] / scale[parts]
        rule = Sum(places[at], places[parts], coefs, np.mean(x[:, at] - x[:, parts] @ coefs))
        # Rare columns can add up by chance.
        varied = len(x) - np.unique(x[:, at], return_counts=True)[1].max()
        if len(parts) > 1 and varied >= _SPARE_ROWS / 2 and _holds(table, rule, rounding):
            found.append(rule)
    return found


def _rounding(levels: np.ndarray) -> float:
    """The last decimal of values that lie much further apart, as rounded means do; or else 0."""
    places = decimals(levels.astype(float))
    return 10.0**-places if places and np.diff(levels).min() > 1.9 * 10.0**-places else 0.0


def _holds(table: Table, rule: Sum, rounding: float) -> bool:
    """Whether the rule holds in every row that has all its columns, also if they were float32."""
    columns = [table.columns[at] for at in (rule.column, *rule.parts)]
    x = np.stack([np.append(column.levels, np.nan)[column.codes] for column in columns], axis=1)
    terms = x[~np.isnan(x).any(axis=1)] * np.append(-1, rule.coefs)
    sizes = np.abs(terms).sum(axis=1)
    usual = np.median(sizes[sizes > 0])  # What rounding leaves in the offset is of this size.
    return bool(
        np.all(np.abs(terms.sum(axis=1) + rule.offset) <= 1e-5 * (sizes + usual) + 0.7 * rounding)
    )
