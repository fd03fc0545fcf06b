"""From a pool whose rows hold groups to rows that hold the values of the model's margins."""

import numpy as np

from jaxord._estimation.association import score_table, unit_weights
from jaxord._estimation.groups import Groups, with_blank
from jaxord._estimation.margins import FittedMargins
from jaxord._population.tables import POOL, Layout, Pool
from jaxord._reading.tables import Table
from jaxord._runtime.platform import check_fits

_MOST_ROWS, _SWEEPS = 20_000, 12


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
    correlation. So a normal score is drawn within its bin, from its regression in the data on the
    other columns' groups and scores, by Gibbs sweeps.
    """
    from scipy import special

    rng = np.random.default_rng(1)
    places = rng.random((len(codes), len(grouped)))
    # Only in a bin do many people lie in an order. A few pooled categories stay at random.
    binned = [at for at in grouped if len(groups[at].order) > 1.5 * layout.widths[at]]
    binned = [at for at in binned if table.columns[at].kind == "number"]
    if not binned:
        return places
    coefs, spreads = _regressions(table, groups, layout, binned)
    steady = layout.indicators(codes) @ coefs[: -len(binned)].astype(np.float32)
    ends = np.stack([_bin_ends(table, at, groups[at])[:, codes[:, at]] for at in binned], axis=2)
    is_blank = np.isnan(ends[0])
    low, high = special.ndtri(np.nan_to_num(ends, nan=0.5))
    z = special.ndtri(np.nan_to_num(ends.mean(axis=0), nan=0.5))
    for k in list(range(len(binned))) * (_SWEEPS if binned[1:] else 1):
        mean = steady[:, k] + z @ coefs[-len(binned) :, k]
        a, b = (low[:, k] - mean) / spreads[k], (high[:, k] - mean) / spreads[k]
        side = np.where(a > 0, -1, 1)  # The lower tail keeps its digits.
        a, b = special.ndtr(side * a), special.ndtr(side * b)
        drawn = side * special.ndtri(np.clip(a + (b - a) * rng.random(len(z)), 1e-300, 1 - 1e-16))
        z[:, k] = np.where(
            is_blank[:, k], 0, np.clip(mean + spreads[k] * drawn, low[:, k], high[:, k])
        )
    places[:, [grouped.index(at) for at in binned]] = z
    return places


def _bin_ends(table: Table, at: int, groups: Groups) -> np.ndarray:
    """The shares of a column's answers below each bin, and up to its end; NaN for the blanks."""
    shares = np.bincount(groups.of_level[:-1], table.columns[at].totals(table.weights))
    upto = np.cumsum(np.append(0, shares)) / shares.sum()
    return np.append(np.clip([upto[:-1], upto[1:]], 1e-9, 1 - 1e-9), [[np.nan]] * 2, axis=1)


def _regressions(
    table: Table, groups: list[Groups], layout: Layout, binned: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each binned column's coefficients, on all the groups and then the scores; and its spread."""
    some = slice(None, None, 1 + len(table.people) // _MOST_ROWS)
    pairs = zip(groups, table.columns, strict=True)
    real = np.stack([each.of_level[column.codes[some]] for each, column in pairs], axis=1)
    scores = score_table(table.only(np.isin(np.arange(len(groups)), binned)), "normal")[some]
    x = np.concatenate([layout.indicators(real), np.nan_to_num(scores)], axis=1, dtype=float)
    weights = unit_weights(table)[some].astype(float)
    # A person's weight steadies the groups' effects, and next to none the scores'.
    ridge = np.append(np.ones(len(layout.owner)), np.full(len(binned), 1e-4)) / table.people.mean()
    coefs, spreads = np.zeros((x.shape[1], len(binned))), np.zeros(len(binned))
    for k, at in enumerate(binned):
        others, own = np.append(layout.owner, binned) != at, x[:, k - len(binned)]
        given, used = x[:, others], weights * ~np.isnan(scores[:, k])
        gram = given.T @ (given * used[:, None]) + np.diag(ridge[others])
        coefs[others, k] = np.linalg.solve(gram, given.T @ (own * used))
        spreads[k] = np.sqrt(np.average((own - x @ coefs[:, k]) ** 2, weights=used + 1e-30))
    return coefs, np.maximum(spreads, 1e-3)
