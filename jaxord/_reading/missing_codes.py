"""Codes that may stand for a missing answer, such as -99 or "Don't know".

Such a value is either an answer or none, and only `missing=` can say which. So it is refused, but
only on evidence that ordinary data, even of a skewed count in a small sample, hardly ever give.
"""

import re
from typing import Any

import numpy as np

from jaxord._base.errors import warn
from jaxord._reading.columns import Column
from jaxord._reading.labels import canonical

_SHORT_HIGH, _SHORT_LOW = {7, 8, 9}, {-1, -7, -8, -9}
_LONG_HIGH = {66, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999, 99998, 99999}
LONG_CODES = sorted(_LONG_HIGH | {-code for code in _LONG_HIGH})
_NO_ANSWER = re.compile(
    r"(\d+\W+)?(do(n'?t| not) know.*|dk|refus(ed|al)|no (answer|response)|not applicable|n/a"
    r"|(prefer|rather) not.*|missing|can'?t (say|choose))"
)
_UNLIKELY = 2e-4
_CHANCE_TO_STOP = 0.7  # That an observation in a long tail is at its last value, not at the next.


def listed(value: Any) -> list[Any]:
    """The value as a list: empty for `None`, and of one entry for a string or a number."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or np.isscalar(value) else list(value)


def says_none_is_missing(missing: Any) -> bool:
    """Whether this is `missing=()`."""
    return missing is not None and not listed(missing)


def negative_code_remedy(code: float) -> str:
    return (
        f"If it stands for a missing answer, pass missing={code:g}. If it is an answer, pass "
        "missing=(), with NaN for whatever is missing; or shift the codes to start at 0."
    )


def warn_of_unused_codes(codes: tuple[object, ...], place: str) -> None:
    if codes:
        warn(
            f"missing= has {list(codes)}, which {place} does not contain, so that changed "
            "nothing. Check its spelling, or leave it out."
        )


def refuse_unnamed_codes(
    columns: list[Column], counts: np.ndarray | None = None, are_codes: bool = False
) -> None:
    """Raises for the first column with such a value. `are_codes` makes numbers categories."""
    suspects = [
        (column, found)
        for column in columns
        if not column.is_vouched_for
        and (found := _no_answers(column) or suspect_codes(column, counts, are_codes))
    ]
    if suspects:
        column, found = suspects[0]
        others = f" So do values in {[x.name for x, _ in suspects[1:9]]}." if suspects[1:] else ""
        place = "at an end of its order" if column.labels else "far from its other values"
        # A list would also take out the same values where they are real.
        innocent = [x for x in columns if all(x is not suspect for suspect, _ in suspects)]
        is_real_elsewhere = any(x.labels is None and set(found) & set(x.levels) for x in innocent)
        option = {x.name: codes for x, codes in suspects} if is_real_elsewhere else found
        raise ValueError(
            f"{column} has {found}, {place}, which looks like a code for a missing answer.{others} "
            f"Pass missing={option} if it is one, or missing=() if every value is an answer."
        )


def _no_answers(column: Column) -> list[Any]:
    """Labels such as "Don't know", if one ends an order. In the middle it is a choice."""
    used = (column.compact().labels or ()) if column.kind == "ordered" else ()
    found = [label for label in used if _NO_ANSWER.fullmatch(str(canonical(label)))]
    return found if found and (found[0] == used[0] or found[-1] == used[-1]) else []


def suspect_codes(
    column: Column, counts: np.ndarray | None = None, are_codes: bool = False
) -> list[int]:
    """The usual numbers for a missing answer that stand apart from the column's other values."""
    if column.labels is not None:
        return []
    totals = column.totals(counts)
    levels, totals = column.levels[totals > 0].astype(float), totals[totals > 0]
    low = _leading(levels, _SHORT_LOW | {-code for code in _LONG_HIGH})
    high = _leading(levels[::-1], _SHORT_HIGH | _LONG_HIGH)
    # The last real value may itself be one of the usual codes, as 9 is on a scale of 0 to 9.
    found = []
    for count in range(min(high, len(levels) - low - 2), 0, -1):
        if _stands_apart(levels[low:], totals[low:], count, are_codes):
            found, levels, totals = levels[-count:].tolist(), levels[:-count], totals[:-count]
            break
    for count in range(min(low, len(levels) - 2), 0, -1):
        if _stands_apart(levels[::-1], totals[::-1], count, are_codes):
            return [int(code) for code in (*levels[:count], *found)]
    return [int(code) for code in found]


def _leading(levels: np.ndarray, codes: set[int]) -> int:
    """How many of the first levels are among the codes."""
    return int(np.cumprod(np.isin(levels[:6], list(codes))).sum())


def _stands_apart(levels: np.ndarray, totals: np.ndarray, count: int, are_codes: bool) -> bool:
    """Whether the last `count` levels, which may run downward, are no tail of the others."""
    rest, code, repeats = levels[:-count], levels[-count], totals[-count:].sum()
    gap, spread = abs(code - rest[-1]), np.ptp(rest)
    is_scale = rest.min() in (0, 1) and len(rest) <= 12 and spread == len(rest) - 1
    if abs(code) > 9 and gap >= max(20, 2 * spread):
        # The tail of a count can throw up one 77 or 99.
        return bool(repeats > 1 or not 0 < code < 100 or is_scale or np.any(rest % 1))
    if are_codes and is_scale and gap >= max(5, 2 * spread) and totals[-count - 1 :].sum() >= 8:
        return True
    is_plausible = rest.min() >= 0 if code < 0 else is_scale and 8 <= levels[-1] <= 9
    # In a real tail, a value would sooner fall in the gap than beyond it.
    empty = gap / np.median(np.abs(np.diff(rest))) - 1
    if not is_plausible or empty < 1:
        return False
    chance = (count / (count + empty)) ** repeats * _CHANCE_TO_STOP ** totals[-count - 1]
    if empty > 1:
        return bool(chance < _UNLIKELY)
    # One empty value may be an accident, above all below the crowded top of a scale.
    return bool(chance < _UNLIKELY / 20 and 5 * repeats < totals.sum())
