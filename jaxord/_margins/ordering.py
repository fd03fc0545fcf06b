"""Putting labelled shares in the order of their categories.

Shares without labels go from the lowest category to the highest. But pandas leaves counts in order
of frequency or of the alphabet, which would give a wrong margin that looks right.
"""

import re
from typing import Any

import numpy as np

from jaxord._reading.alignment import labels_of_columns, labels_of_rows, only_counts
from jaxord._reading.frames import frame_like, index_of, is_frame, native_columns, read_vector
from jaxord._reading.labels import PLAIN_PAIRS, body, canonical, column_labels
from jaxord._reading.text import match_key

_COUNTED = ("proportion", "count")  # What `value_counts` calls its result.
_LIST_THEM = "List them from lowest to highest, as in Ordinal(shares, labels=[...])."
# Text that rises along one of these is in order, even if the alphabet or the counts agree.
_SCALES = (
    "never|rarely|seldom|occasionally|sometimes|often|frequently|usually|always",
    "strongly disagree|disagree|neither|neutral|agree|strongly agree",
    "absent|none|minimal|slight|mild|moderate|severe|very severe",
    "very low|low|medium|mid|middle|moderate|high|very high",
    "very poor|poor|fair|good|very good|excellent",
    "no|maybe|yes",
)


def categories_of(given: object) -> tuple[Any, ...] | None:
    """The labels of a Series, or of a frame's columns."""
    return labels_of_columns(given) if is_frame(given) else labels_of_rows(given)


def values_in_labels(given: object) -> list[float] | None:
    """The values of shares whose labels are numbers, unless those are the usual codes."""
    numbers = _numbers(categories_of(given) or ())
    if not numbers or only_counts(tuple(numbers)) or np.any(np.diff(numbers) <= 0):
        return None
    return [int(x) for x in numbers] if all(x.is_integer() for x in numbers) else numbers


def in_category_order(subject: str, given: Any, labels: Any = None, both_axes: bool = False) -> Any:
    """A Series or a frame with its categories from the lowest to the highest.

    Args:
        subject: What messages call the input.
        given: The input. Without labels, it stays as it is.
        labels: The user's list of the categories. If it has the input's labels, it sets the order.
        both_axes: Whether a frame's rows are categories too, as in a table of two variables.
    """
    given = _as_labelled_shares(subject, given, labels)
    index = index_of(given)
    if not is_frame(given):
        return given if index is None else given.iloc[_order(subject, given, index, labels)]
    if index is not None and len(column_labels(given) or given.columns) == given.shape[1]:
        given = given.iloc[:, _order(subject, given, given.columns, labels, both_axes)]
        return given.iloc[_order(subject, given, index, None, True)] if both_axes else given
    if (shown := column_labels(given)) is None:
        return given
    names = [name for name, _ in native_columns(given)]
    order = _order(subject, given, shown, labels, both_axes)
    chosen = [*names[: -len(shown)], *(shown[at] for at in order)]  # Row labels stay in front.
    return given.select(chosen) if index is None else given[chosen]


def _as_labelled_shares(subject: str, given: Any, labels: Any) -> Any:
    """Takes the other forms that `value_counts` has: a nested index, or a column of labels."""
    index = index_of(given)
    if not is_frame(given):
        is_nested = hasattr(index, "levels") and index.nlevels == 1
        return given.set_axis(index.get_level_values(0)) if is_nested else given
    columns = native_columns(given) if given.shape[1] == 2 else []
    if not columns or columns[1][0] not in _COUNTED:
        return given
    found, shares = (read_vector(subject, column) for _, column in columns)
    categories = found.items()
    _refuse_missing_category(subject, found.missing)
    if not (_numbers(categories) or labels):
        raise ValueError(
            f"{subject} counts the labels {categories[:8]}, whose order as answers is not known. "
            f"{_LIST_THEM}"
        )
    row = {str(x): [share] for x, share in zip(categories, shares.floats(), strict=True)}
    return frame_like(given, row)


def _refuse_missing_category(subject: str, is_missing: Any) -> None:
    if np.any(is_missing):
        raise ValueError(f"{subject} counts the missing answers too. Drop those before you count.")


def _numbers(labels: Any) -> list[float] | None:
    keys = list(map(match_key, labels))
    return keys if all(isinstance(key, float) for key in keys) else None


def _order(subject: str, given: Any, axis: Any, labels: Any, crossed: bool = False) -> list[int]:
    """The positions of one axis's categories, in order. `crossed` is for a two-way table."""
    found, as_given = list(axis), list(range(len(axis)))
    _refuse_missing_category(subject, [isinstance(x, float) and np.isnan(x) for x in found])
    if isinstance(labels, list | tuple) and len(labels) == len(found) and set(labels) == set(found):
        return [found.index(label) for label in labels]
    if getattr(axis, "ordered", False):
        return np.argsort(axis.codes).tolist()
    if numbers := _numbers(found):
        return np.argsort(numbers, kind="stable").tolist()
    words = [str(canonical(label)) for label in found]
    is_counted = not is_frame(given) and given.name in _COUNTED
    if is_counted and tuple(words[::-1]) in PLAIN_PAIRS:
        return [1, 0]
    # Two labels are always in some such order, and those like "a" or "grade 2" are meant to be.
    are_meant = len(words) < 3 or all(len(word) == 1 or re.search(r"\d", word) for word in words)
    if are_meant or not (is_counted or is_frame(given)):
        return as_given
    scales = [scale.split("|") for scale in _SCALES if set(words) <= set(scale.split("|"))]
    if any(words == [word for word in scale if word in words] for scale in scales):
        return as_given
    shares = np.nan_to_num(np.atleast_2d(body(subject, given)).astype(float))
    by_size = not crossed and np.all(np.diff(shares) <= 0) and (is_counted or scales)
    by_size = by_size or (is_counted and scales and np.all(np.diff(shares) >= 0))
    if by_size or found == sorted(found, key=str):
        remedy = "Put them in order with .reindex(...), and pass .to_numpy()."
        if not crossed:
            remedy = _LIST_THEM
        raise ValueError(
            f"{subject} has the labels {found[:8]} in order of "
            f"{'frequency' if by_size else 'the alphabet'}, as pandas leaves counts, so their "
            f"order as answers is not known. {remedy}"
        )
    return as_given
