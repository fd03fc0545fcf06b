"""One variable of an analysis, which may come in several columns: two samples, or the occasions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced
from jaxord._reading import text
from jaxord._reading.columns import read_column, with_labels
from jaxord._reading.frames import Vector, is_number, read_vector
from jaxord._reading.missing_codes import (
    listed,
    refuse_unnamed_codes,
    says_none_is_missing,
    warn_of_unused_codes,
)
from jaxord._reading.odd_rows import refuse_a_total
from jaxord._runtime.control import forbid_derivative

_CONVERT_THEM = "Convert it to numbers, and name the entries that mean no answer in missing=."


class Variable(NamedTuple):
    """Concrete values, with NaN where they are missing.

    Attributes:
        parts: Float64 values for each column that was given.
        categories: The labels of an ordered categorical, whose positions the values then are.
    """

    parts: list[np.ndarray]
    categories: tuple[Any, ...] | None


def read_variable(
    name: str,
    columns: Sequence[object],
    missing: Any,
    remedy: str,
    *,
    by_order: bool = True,
    are_codes: bool = False,
    levels: Sequence[Any] | None = None,
) -> Variable:
    """Reads the columns, and refuses values that look like missing answers.

    Args:
        name: What messages call the variable.
        columns: Its vectors, in any form.
        missing: The codes that stand for a missing value. An empty list says that there are none.
        remedy: What to do about text. `{labels}` stands for its labels.
        by_order: Whether only the order of the values matters, so that ordered labels will do.
        are_codes: Whether plain numbers are categories.
        levels: Its labels from lowest to highest, if the user gave them.
    """
    given = [read_vector(name, column) for column in columns]
    vectors = [text.without_codes(vector, listed(missing)) for vector in given]
    if levels is not None:
        vectors = [text.in_order(name, with_labels(name, vector), levels) for vector in vectors]
    elif all(v.ordered and v.labels == vectors[0].labels for v in vectors):
        ends = np.cumsum([len(vector.data) for vector in vectors])[:-1]
        whole = text.merged(name, joined(vectors), "Give them other names")
        vectors = [whole.take(rows) for rows in np.split(np.arange(len(whole.data)), ends)]
    if by_order and all(v.ordered and v.labels == vectors[0].labels for v in vectors):
        categories = vectors[0].labels
        parts = [np.where(vector.missing, np.nan, vector.data) for vector in vectors]
        whole = joined(vectors)
    else:
        categories = None
        parts = [_numbers(name, vector, remedy, by_order) for vector in vectors]
        if not says_none_is_missing(missing):
            refuse_a_total(name, parts)
        values = np.concatenate(parts)
        whole = Vector(values, ~np.isfinite(values))
    if not says_none_is_missing(missing) and not whole.missing.all():
        column = read_column(name, whole, levels=None, nominal=False, has_codes=True)
        refuse_unnamed_codes([column._replace(title=name)], are_codes=are_codes)
    words = [code for code in listed(missing) if isinstance(code, str)]
    warn_of_unused_codes(text.unused_codes(given, [words] * len(given)), name)
    return Variable(parts, categories)


def joined(vectors: Sequence[Vector]) -> Vector:
    """Vectors with the same labels, end to end."""
    return vectors[0]._replace(
        data=np.concatenate([vector.data for vector in vectors]),
        missing=np.concatenate([vector.missing for vector in vectors]),
    )


def without_missing_codes(values: AnyArray, missing: Any) -> AnyArray:
    """Which entries of an array of numbers are not among the codes."""
    present = numpy_unless_traced(values).ones(values.shape, bool)
    for code in map(text.match_key, listed(missing)):
        if isinstance(code, float):
            present &= values != (int(code) if code.is_integer() else code)
    return present


def _numbers(name: str, vector: Vector, remedy: str, by_order: bool) -> np.ndarray:
    """The vector as float64, with NaN where missing. Labels that spell no number are refused."""
    labels = list(vector.labels or ())
    if all(is_number(label) or isinstance(text.match_key(label), float) for label in labels):
        if not all(map(is_number, labels)) and text.has_thousands(labels):
            text.refuse_numbers_as_text(name, labels, _CONVERT_THEM)
        return text.as_numbers(vector)
    if not vector.declared:
        text.refuse_numbers_as_text(name, labels, _CONVERT_THEM)
    if vector.ordered and by_order:
        raise ValueError(
            f"The columns of {name} have different categories. Give them all the same ones."
        )
    word = next(label for label in labels if not isinstance(text.match_key(label), float))
    what = "no numbers" if vector.ordered else "neither numbers nor an order"
    shown = list(text.merged(name, vector, "Make it a categorical").labels or ())
    raise ValueError(
        f"{name} holds labels such as {word!r}, which have {what}. "
        f"{remedy.format(labels=shown[:30])} Labels that mean no answer go in missing=."
    )


def forbid_derivative_in_response(name: str, values: object, remedy: str = "") -> None:
    """Raises if anything differentiates values of which only the categories or ranks are used."""
    forbid_derivative(
        values,
        f"A derivative reaches {name}, as it does from sample_relaxed, but only the categories or "
        "the ranks of those values are used, so it would be lost. Fit the rows of model.outcomes() "
        "with their probabilities as expected_counts=, or take differences on shared keys. If you "
        f"mean to hold the values fixed, wrap them in jax.lax.stop_gradient.{remedy}",
    )
