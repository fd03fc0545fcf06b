"""Warnings about columns that probably mean something other than what they literally hold.

Examples are 99 for a missing answer, and an identifier among the variables. We always take the
literal reading, and say what to pass for the other. The thresholds are rules of thumb, which keep
ordinary data free of warnings.
"""

import re

import numpy as np

from jaxord._base.errors import warn
from jaxord._reading.columns import Column
from jaxord._reading.labels import canonical
from jaxord._reading.tables import Table

_HIGH_CODES = {9, 66, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999, 99998, 99999}
_LOW_CODES = {-1, -7, -8, -9} | {-code for code in _HIGH_CODES}
LONG_CODES = sorted(code for code in _HIGH_CODES | _LOW_CODES if abs(code) > 9)
_ID_NAME = re.compile(r"(?i:^id$|[_ .]id$|^id[_ .]|^unnamed: 0$|^index$)|[a-z](ID|Id)$")
_NO_ANSWER = re.compile(
    r"(\d+\W+)?(do(n'?t| not) know.*|dk|refus(ed|al)|no (answer|response)|not applicable|n/a"
    r"|(prefer|rather) not.*|missing|can'?t (say|choose))"
)
_PLAIN_ORDERS = (["no", "yes"], ["false", "true"], ["n", "y"])


def warn_of_odd_columns(table: Table) -> None:
    """Warns of missing codes that were not named, of named ones that are absent, and of ids."""
    warn_of_missing_codes(table.columns)
    warn_of_no_answers(table.columns)
    warn_of_unused_codes(table.unused_codes)
    if identifiers := [column for column in _numeric(table.columns) if _is_identifier(column)]:
        warn(
            f"{identifiers[0]} has a different whole number in every row, like an identifier. "
            "It was taken as a variable. If it only numbers the rows, drop it."
        )


def _numeric(columns: list[Column]) -> list[Column]:
    return [c for c in columns if c.kind in ("number", "coded") and len(c.levels) > 2]


def warn_of_missing_codes(columns: list[Column], minus_one: bool = True) -> None:
    """Warns of numbers that look like codes for a missing answer.

    `minus_one` says whether to suspect a -1 that stands just before the codes 0, 1, ...
    """
    numeric, suspects = _numeric(columns), []
    for column in numeric:
        codes = far_codes(column) or _after_a_gap(column)
        if not codes and minus_one and _marks_missing_by_minus_one(column, numeric):
            codes = [-1]
        if codes:
            suspects.append((column, codes))
    if not suspects:
        return
    column, codes = suspects[0]
    names = [other.name for other, _ in suspects[1:9]]
    others = f" (so do values in {names})" if names else ""
    warn(
        f"{column} has {codes}, far from its other values, which looks like a code for a "
        f"missing answer{others}. It was taken as a real value. If it is a code, pass "
        f"missing={codes}."
    )


def warn_of_no_answers(columns: list[Column]) -> None:
    """Warns if a label such as "Don't know" stands at an end of an ordered scale."""
    for column in columns:
        if column.kind != "ordered" or not column.labels:
            continue
        used = column.compact().labels or ()
        refusals = [label for label in used if _NO_ANSWER.fullmatch(str(canonical(label)))]
        if refusals and (refusals[0] == used[0] or refusals[-1] == used[-1]):
            warn(
                f"{column} has {refusals} at an end of its order, so that was taken as its most "
                f"extreme answer. If it is no answer, pass missing={refusals}."
            )
            return


def warn_of_unused_codes(codes: tuple[object, ...]) -> None:
    if codes:
        warn(
            f"missing= has {list(codes)}, which the table does not contain, so that changed "
            "nothing. Check the spelling against the table's own, or leave it out."
        )


def far_codes(column: Column) -> list[int]:
    """The usual codes for a missing answer that lie far from the column's other values."""
    levels = column.levels if column.kind == "number" else column.compact().levels
    if len(levels) < 3:
        return []
    low = [x for x in levels[:4].tolist() if x in _LOW_CODES]
    high = [x for x in levels[-4:].tolist() if x in _HIGH_CODES]
    if not low and not high:
        return []
    # The highest real value may itself be one of the usual codes, as 9 is on a scale of 0 to 9.
    for skipped in range(len(high) + 1):
        rest = levels[~np.isin(levels, low + high[skipped:])].astype(float)
        if len(rest) < 2:
            continue
        far = [x for x in high[skipped:] if x - rest[-1] >= max(5, 2 * np.ptp(rest))]
        if len(far) == len(high[skipped:]):
            return [int(x) for x in _far_below(low, rest) + far]
    return []


def _far_below(codes: list[float], rest: np.ndarray) -> list[float]:
    """Those of the negative codes that stand apart from the column's other values."""
    # -1 is an ordinary value next to 0, and so is any negative one on a centred scale.
    starts_at_one = rest[0] >= 1 and len(rest) > 2
    if codes and rest[0] >= 0 and (codes[-1] < -1 or starts_at_one):
        return codes
    return [x for x in codes if rest[0] - x >= max(20, 2 * np.ptp(rest))]


def _after_a_gap(column: Column) -> list[int]:
    """The codes 7, 8 or 9 beyond a short scale, whose top is too common for the tail of a count."""
    if column.levels[-1] < 7:
        return []
    totals = column.totals()
    levels, totals = column.levels[totals > 0], totals[totals > 0]
    # The scale is the first run of consecutive values.
    scale = int(np.sum(levels == levels[0] + np.arange(len(levels))))
    if levels[0] not in (0, 1) or not 2 <= scale < len(levels):
        return []
    common = totals[scale - 1] >= max(3, min(15, 0.05 * totals.sum()))
    coded = np.isin(levels[scale:], (7, 8, 9)).all() and levels[scale] - levels[scale - 1] >= 2
    return [int(code) for code in levels[scale:]] if common and coded else []


def _marks_missing_by_minus_one(column: Column, numeric: list[Column]) -> bool:
    """Whether -1 before the codes 0, 1, ... looks like a missed visit in a regression's sample."""
    if not np.array_equal(column.levels, np.arange(len(column.levels)) - 1):
        return False
    if len(column.levels) > 3:
        # A rounded score also starts anywhere, but then the columns do not all start there.
        return all(other.levels[0] in (-1, 0) for other in numeric)
    # On a true scale of -1, 0 and 1, a related column's mean at -1 lies beyond its mean at 0. Where
    # -1 is missing, it lies between the means at 0 and at 1.
    related = [other for other in numeric if other is not column and other.levels[0] == -1]
    for other in related[:3]:
        groups = [other.codes[(column.codes == code) & (other.codes > 0)] for code in range(3)]
        if min(map(len, groups)) <= 10:
            continue
        blank, low, high = (group.mean() for group in groups)
        error = np.sqrt(sum(group.var() / len(group) for group in groups[:2]))
        is_past_low = (blank - low) * np.sign(high - low) > 4 * error
        if is_past_low and abs(high - low) > abs(blank - low):
            return True
    return False


def warn_of_tick_boxes(table: Table) -> None:
    """Warns of columns with one value and many blanks, where a blank probably means no."""

    def is_ticked_or_blank(column: Column) -> bool:
        return bool(np.count_nonzero(column.totals()) == 1 and np.mean(column.codes < 0) >= 0.1)

    if names := [column.name for column in table.columns if is_ticked_or_blank(column)]:
        others = f" (so do {names[1:9]})" if len(names) > 1 else ""
        warn(
            f"Column {names[0]!r} has one value and otherwise blanks, like a tick box"
            f"{others}. The blanks were taken as missing, so "
            "it is a constant. If they mean no, fill them in, as with .notna(); or use "
            'fit(method="tables"), which keeps blanks.'
        )


def warn_of_alphabetical_order(table: Table) -> None:
    """Warns that two-valued text went by alphabet, unless that is plainly its order."""
    orders = {
        column.name: list(column.labels or ())
        for column in table.columns
        if column.kind == "nominal"
        and len(column.labels or ()) == 2
        and list(map(canonical, column.labels or ())) not in _PLAIN_ORDERS
    }
    if orders:
        name, (low, high) = next(iter(orders.items()))
        others = f" So did {list(orders)[1:9]}." if len(orders) > 1 else ""
        warn(
            f"Column {name!r} went by alphabet: {low!r} was taken as below {high!r}, which decides "
            f"the signs of its correlations.{others} Say which is lower, as in "
            f"levels={{{name!r}: {[low, high]}}}."
        )


def _is_identifier(column: Column) -> bool:
    """Whether each row has another whole number, and those are dense, sorted or named as ids."""
    levels, seen = column.levels, column.codes >= 0
    if len(levels) <= 20 or levels.dtype.kind == "f" or len(levels) != seen.sum():
        return False
    steps = np.diff(column.codes[seen])
    dense = float(levels[-1]) - float(levels[0]) < 1.5 * len(levels)
    is_sorted = abs(steps.sum()) == np.abs(steps).sum()
    return bool(dense or is_sorted or _ID_NAME.search(str(column.name)))


def warn_of_counts(table: Table) -> None:
    """Warns of a few rows of whole numbers that hardly repeat, as in a contingency table."""
    rows = len(table.columns[0].codes)
    if rows > 12 or table.weights is not None or not 2 <= len(table.columns) <= 12:
        return
    if any(
        c.kind != "number" or c.levels.dtype.kind == "f" or c.levels[0] < 0 for c in table.columns
    ):
        return
    distinct = np.mean([len(column.levels) for column in table.columns])
    if rows <= 2 or (distinct >= 0.6 * rows and max(c.levels[-1] for c in table.columns) > 10):
        warn(
            f"data has only {rows} rows of counts, like a contingency table, but each row was "
            "taken as one respondent. For a table of counts, use polychoric_from_table."
        )
