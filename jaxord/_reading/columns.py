"""One variable of a table, as codes into its distinct values."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxord._reading import text
from jaxord._reading.frames import Vector, is_number


class Column(NamedTuple):
    """One variable of a table.

    Attributes:
        name: Its name, or its position.
        codes: Each row's index into `levels`, or -1 where it is missing.
        levels: The increasing values that it can take, in their own type.
        labels: The names of those values, if they have any.
        kind: `"number"`; `"ordered"` if its type or `levels=` gives it an order; `"coded"` for an
            unordered categorical of numbers; or `"nominal"`.
        title: What messages call it, if it is no column of a table.
        is_vouched_for: Whether the user said that none of its values stands for a missing one.
    """

    name: Any
    codes: np.ndarray
    levels: np.ndarray
    labels: tuple[Any, ...] | None
    kind: Literal["number", "ordered", "coded", "nominal"]
    title: str | None = None
    is_vouched_for: bool = False

    def __str__(self) -> str:
        return self.title or f"Column {self.name!r}"

    def totals(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The count, or the total weight, of each level."""
        return np.bincount(self.codes + 1, weights, len(self.levels) + 1)[1:]

    def compact(self) -> "Column":
        """The column without the levels that do not occur."""
        return self.without(self.totals() == 0)

    def without(self, dropped: np.ndarray) -> "Column":
        """The column without the levels that `dropped` marks. Their rows become missing."""
        kept = np.flatnonzero(~dropped)
        return self.reordered(kept, self.levels[kept]) if dropped.any() else self

    def reordered(self, order: np.ndarray, levels: np.ndarray) -> "Column":
        """The column with the old levels `order`, which take the values `levels`."""
        # The last entry keeps the missing code -1 as it is.
        place = np.full(len(self.levels) + 1, -1, np.int32)
        place[order] = np.arange(len(order))
        labels = None if self.labels is None else tuple(self.labels[i] for i in order)
        return self._replace(codes=place[self.codes], levels=levels, labels=labels)

    def as_nominal(self) -> "Column":
        """The column with its values as labels that have no order."""
        column = self.compact()
        labels = column.labels or tuple(column.levels.tolist())
        return column._replace(levels=np.arange(len(labels)), labels=labels, kind="nominal")


def read_column(
    name: Hashable, vector: Vector, levels: Sequence[Any] | None, nominal: bool, has_codes: bool
) -> Column:
    """Decides what kind of variable a vector is, and codes it.

    Args:
        name: The column's name or position.
        vector: Its values.
        levels: Its labels from lowest to highest, if the user gave them.
        nominal: Whether the user said that it has no order.
        has_codes: Whether missing codes were taken out, which may be all that made it text.
    """
    if vector.missing.all():
        raise ValueError(f"Column {name!r} has no values at all. Drop it.")
    if levels is not None:
        vector = text.in_order(name, with_labels(name, vector), levels)
    if vector.labels is None:
        return _from_numbers(name, vector)
    if all(isinstance(label, bool | np.bool_) for label in vector.labels) and not vector.ordered:
        return _from_numbers(name, Vector(vector.floats() == 1, vector.missing))
    if all(is_number(label) and not isinstance(label, bool) for label in vector.labels):
        scores = np.array(vector.labels, float)
        # Numbers are the scores, unless a declared order contradicts theirs.
        if not vector.ordered or np.all(np.diff(scores) > 0):
            codes = np.where(vector.missing, -1, vector.data).astype(np.int32)
            column = Column(name, codes, scores, None, "ordered" if vector.ordered else "coded")
            column = column.reordered(np.argsort(scores), whole_if_possible(np.sort(scores)))
            return column if vector.declared else column._replace(kind="number")
    return _from_text(name, vector, nominal, has_codes)


def with_labels(name: Hashable, vector: Vector) -> Vector:
    """The vector with codes and labels, also if it holds numbers."""
    if vector.labels is not None:
        return vector
    if vector.missing.all():
        return Vector(np.full(len(vector.data), -1), vector.missing, ())
    column = _from_numbers(name, vector)
    return Vector(column.codes, vector.missing, column.labels or tuple(column.levels.tolist()))


def _from_text(name: Hashable, vector: Vector, nominal: bool, has_codes: bool) -> Column:
    """A column of labels. Numbers or dates that are stored as text are converted or refused."""
    labels = vector.labels or ()
    if not vector.ordered and not nominal:
        others = [x for x in labels if not isinstance(x, str | bytes) and not is_number(x)]
        if others:
            raise ValueError(
                f"Column {name!r} holds values such as {others[0]!r}, which are not real numbers. "
                "Convert it to numbers, or drop it."
            )
        are_numbers = all(isinstance(text.match_key(label), float) for label in labels)
        is_typeset = not all(str(label).isascii() for label in labels)  # As a true minus sign is.
        if (has_codes or is_typeset) and are_numbers and not text.has_thousands(labels):
            return _from_numbers(name, Vector(text.as_numbers(vector), vector.missing))
        text.refuse_numbers_as_text(f"Column {name!r}", labels)
    vector = text.merged(
        f"Column {name!r}",
        vector,
        f"List them in levels={{{name!r}: [...]}}, or make the column a categorical",
    )
    levels = np.arange(len(vector.labels or ()))
    kind: Any = "ordered" if vector.ordered else "nominal"
    return Column(name, vector.data, levels, vector.labels, kind)


def _from_numbers(name: Hashable, vector: Vector) -> Column:
    """A column whose levels are its distinct numbers, as integers if they are all whole."""
    data, seen = vector.data, ~vector.missing
    if data.dtype == bool:
        codes = np.where(seen, data, -1).astype(np.int32)
        return Column(name, codes, np.arange(2), (False, True), "ordered")
    observed = data[seen]
    low, high = observed.min(), observed.max()
    if np.isinf(low) or np.isinf(high):
        raise ValueError(
            f"Column {name!r} is infinite in row {(np.isinf(data) & seen).argmax()}. Replace that "
            "with a number, or with NaN if it is missing."
        )
    codes = np.full(len(data), -1, np.int32)
    observed = whole_if_possible(observed)
    if observed.dtype.kind != "f" and float(high) - float(low) < len(data):
        # Integers in a short range are faster to count than to sort.
        offsets = (observed - observed.min()).astype(np.intp)
        used = np.bincount(offsets) > 0
        levels = observed.min() + np.flatnonzero(used)
        codes[seen] = (np.cumsum(used) - 1)[offsets]
    else:
        levels, codes[seen] = np.unique(observed, return_inverse=True)
    return Column(name, codes, levels, None, "number")


def whole_if_possible(numbers: np.ndarray) -> np.ndarray:
    fits = max(-float(numbers.min()), float(numbers.max())) < 2**63
    whole = fits and (numbers.dtype.kind != "f" or np.array_equal(numbers, np.floor(numbers)))
    return numbers.astype(np.int64) if whole else numbers
