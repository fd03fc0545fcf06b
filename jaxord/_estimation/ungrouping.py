"""From a pool whose rows hold groups to rows that hold the values of the model's margins."""

import numpy as np

from jaxord._estimation.groups import Groups, with_blank
from jaxord._estimation.margins import FittedMargins
from jaxord._population.tables import POOL, Layout, Pool
from jaxord._reading.tables import Table
from jaxord._runtime.platform import check_fits

_MOST_ROWS = 20_000


def with_values(
    pool: Pool, table: Table, groups: list[Groups], layout: Layout, fitted: FittedMargins
) -> Pool:
    """The pool's rows as codes of the margins, with -1 for a blank.

    Where a group holds several values, its rows and its values are laid along one line by their
    weights. Each row takes the value that lies beside it. A row that straddles two values is
    split, which keeps the margin exact.
    """
    lines = [_line(table, at, groups[at], fitted) for at in range(len(groups))]
    grouped = [at for at, (codes, _, _) in enumerate(lines) if len(codes) > layout.widths[at]]
    # A heavy row must not take all of one end of its group.
    copies = np.ceil(pool.weights * POOL if grouped else pool.weights).astype(int)
    copies[pool.weights < 1e-14] = 0
    weights = np.repeat(pool.weights / np.maximum(copies, 1), copies)
    codes = np.repeat(pool.codes, copies, axis=0)
    size = len(codes) + sum(len(line[0]) for line in lines)
    check_fits(16.0 * size * len(groups), "This population", "Round the continuous columns.")
    places, origin = _places(table, groups, layout, grouped, codes), np.arange(len(codes))
    for at, (values, value_ends, group_ends) in enumerate(lines):
        if at not in grouped:
            codes[:, at] = values[codes[:, at]]
            continue
        order = np.lexsort((places[origin, grouped.index(at)], codes[:, at]))
        row_ends, mass = (
            np.cumsum(weights[order]),
            np.bincount(codes[:, at], weights, len(group_ends)),
        )
        # The values of a group share out the mass that it has in the pool.
        value_ends = np.interp(value_ends, np.append(0, group_ends), np.append(0, np.cumsum(mass)))
        row_ends[-1] = value_ends[-1]
        ends = np.union1d(row_ends, value_ends)
        weights = np.diff(ends, prepend=0)
        ends, weights = ends[weights > 1e-11], weights[weights > 1e-11]  # The rest is rounding.
        rows = order[np.searchsorted(row_ends, ends - weights / 2)]
        codes, origin = codes[rows], origin[rows]
        codes[:, at] = values[np.searchsorted(value_ends, ends - weights / 2)]
    return Pool(codes, weights / weights.sum())


def _line(
    table: Table, at: int, groups: Groups, fitted: FittedMargins
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A margin's codes in the order of the groups; and where on a line they and the groups end."""
    seen, own = with_blank(table.columns[at], table.weights), fitted.shares[at]
    seen = seen / seen.sum()
    shares = np.append(own / own.sum() * (1 - seen[-1]), seen[-1])
    order = groups.order if table.columns[at].kind == "nominal" else np.flatnonzero(shares)
    group_ends = np.cumsum(np.bincount(groups.of_level, seen))
    return np.where(order < len(own), order, -1), np.cumsum(shares[order]), group_ends


def _places(
    table: Table, groups: list[Groups], layout: Layout, grouped: list[int], codes: np.ndarray
) -> np.ndarray:
    """Random scores that put rows in order within their groups, for each `grouped` column.

    The tables do not show what happens inside a bin, and ignoring it would weaken every
    correlation. So the scores follow the data's regression of ranks within groups on the groups.
    """
    if not grouped:
        return np.zeros((len(codes), 0))
    some = slice(None, None, 1 + len(table.people) // _MOST_ROWS)
    weights = np.ones(len(table.people)) if table.weights is None else table.weights
    root = np.sqrt(weights[some] / weights[some].sum())[:, None]
    real = np.stack(
        [g.of_level[c.codes[some]] for g, c in zip(groups, table.columns, strict=True)], 1
    )
    ranks = []
    for at in grouped:
        shares, of_level = with_blank(table.columns[at], weights), groups[at].of_level
        midranks = np.cumsum(shares) - shares / 2
        centres = np.bincount(of_level, shares * midranks) / np.bincount(of_level, shares)
        # Only a continuous column has many people in each part of a group.
        is_binned = table.columns[at].kind == "number" and len(of_level) > 2 * len(centres)
        within = is_binned * (midranks - centres[of_level]) / shares.sum()
        ranks.append(np.append(within[:-1], 0)[table.columns[at].codes[some]])
    x, y = layout.indicators(real) * root, np.stack(ranks, axis=1) * root
    coefs = np.linalg.solve(x.T @ x + np.eye(x.shape[1]) / table.effective_size, x.T @ y)
    values, vectors = np.linalg.eigh(y.T @ y - (x @ coefs).T @ (x @ coefs))
    spread = (vectors * np.sqrt(np.maximum(values, 1e-12))) @ vectors.T
    noise = np.random.default_rng(1).standard_normal((len(codes), len(grouped))) @ spread
    return layout.indicators(codes) @ coefs.astype(np.float32) + noise
