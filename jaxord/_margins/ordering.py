"""Noticing labelled shares whose categories may not be in the order that was meant.

Probabilities are taken in the order given, from the lowest category to the highest. But pandas
leaves counts in order of frequency or of the alphabet, which would give a wrong margin that looks
right.
"""

import re
from typing import Any

import numpy as np

from jaxord._base.errors import warn
from jaxord._reading.frames import index_of, is_frame, is_number
from jaxord._reading.labels import body, column_labels
from jaxord._reading.numbers import read_floats


def check_category_order(
    subject: str, given: object, both_axes: bool = False, scored: bool = False
) -> None:
    """Checks the order of the categories of a Series or a frame, by their labels.

    Args:
        subject: What messages call the input.
        given: The input. Without labels, there is nothing to check.
        both_axes: Whether a frame's rows are categories too, as in a table of two variables.
        scored: Whether the categories have values, so that gaps between their labels do no harm.
    """
    index = index_of(given)
    if not is_frame(given):
        axes = [index]
    else:
        columns = getattr(given, "columns", None) if index is not None else None
        axes = [column_labels(given) if columns is None else columns]
        if both_axes:
            axes.append(index)
    for axis in axes:
        if axis is not None and not getattr(axis, "ordered", False):
            _check_labels(subject, given, list(axis), both_axes, gaps=not scored)
    # An ordered categorical knows its order, but a Series may still list it in another.
    if index is not None and not is_frame(given) and getattr(index, "ordered", False):
        _check_labels(subject, given, list(index.codes), both_axes, gaps=False)


def _check_labels(
    subject: str, given: object, labels: list[Any], crossed: bool, gaps: bool = True
) -> None:
    """Raises or warns if the labels of one axis seem to be out of order, or to skip a number.

    `crossed` says that this is a table of two variables, and `gaps` whether to mind skipped
    numbers.
    """
    if all(map(is_number, labels)):
        steps = np.diff(np.array(labels, float))
        is_uneven = len(steps) > 0 and np.ptp(steps) > 1e-9 * steps.sum()
        if np.any(steps < 0) and not is_frame(given):
            raise ValueError(
                f"{subject} is a Series whose index {list(index_of(given)[:8])} is out of order, "
                "as value_counts() leaves it. Call .sort_index() first."
            )
        if np.any(steps < 0):
            warn(
                f"{subject} has its categories in the order {labels[:8]}, and they were taken so. "
                "If that is the order of value_counts(), sort them first."
            )
        elif gaps and not crossed and is_uneven:
            warn(
                f"{subject} has the unevenly spaced categories {labels[:8]}, but they were taken "
                "as consecutive codes. Keep their values with Ordinal(probs, values=...), or add "
                "the absent ones with .reindex(..., fill_value=0)."
            )
    elif (order := _accidental_order(given, labels, crossed)) is not None:
        warn(
            f"{subject} has the labels {labels[:8]} in {order}, as pandas leaves counts, and that "
            "was taken as their order from lowest to highest. Put them in order with "
            ".reindex([...]), and pass .to_numpy() if they already are."
        )


def _accidental_order(given: object, labels: list[Any], crossed: bool) -> str | None:
    """Names the order that pandas would have left these text labels in, if they are in it.

    Stacked counts go by the first row's frequencies or, if the rows differ, by the alphabet.
    """
    words = list(map(str, labels))
    counted = is_frame(given) or getattr(given, "name", None) in ("proportion", "count")
    # Labels such as "a" or "grade 2" are meant to be in alphabetical order.
    if not counted or all(len(word) == 1 or re.search(r"\d", word) for word in words):
        return None
    first = np.atleast_2d(read_floats("probs", body("probs", given)))[0]
    first = first[first > 0]
    if not crossed and len(first) > 1 and np.all(np.diff(first) <= 0):
        return "order of frequency"
    return "alphabetical order" if len(words) > 2 and words == sorted(words) else None
