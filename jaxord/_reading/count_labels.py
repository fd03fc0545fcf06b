"""Matching the labels of counts, as of a crosstab, with the values that they count."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxord._base.placement import is_traced
from jaxord._reading import text
from jaxord._reading.alignment import other_labels
from jaxord._reading.frames import index_of, is_frame, is_series, native_columns, read_vector
from jaxord._reading.numbers import shape_of

Named: TypeAlias = list[tuple[Any, Any]]
"""Vectors with their names, which may be `None`."""

_MOST_VALUES = 1000


def vectors_in(x: Any) -> Named:
    return native_columns(x) if is_frame(x) or isinstance(x, Mapping) else [(None, x)]


def levels_of(index: Any) -> Named:
    """Each level of a pandas index. One that only counts its entries has none."""
    if index is None or (type(index).__name__ == "RangeIndex" and index.name is None):
        return []
    return [(name, list(index.get_level_values(at))) for at, name in enumerate(index.names)]


def order_by_labels(subject: str, levels: Named, vectors: Named) -> np.ndarray | None:
    """Where each row of the vectors stands among the labels; `None` if no level is a vector's.

    A level goes with the vector of its name, or else with one that has just its labels.
    """
    size = len(levels[0][1]) if levels else 0
    free = [
        (name, read_vector(subject, vector).items().tolist())
        for name, vector in vectors
        if shape_of(vector) == (size,) and not is_traced(vector)
    ]
    own, wanted = [], []
    for name, labels in levels:
        known = _keys(labels)
        distinct = set(known)
        fitting = [each for each in free if set(_keys(list(set(each[1])))) == distinct]
        if fitting:
            chosen = next((each for each in fitting if each[0] == name), fitting[0])
            free = [each for each in free if each is not chosen]
            own.append(known)
            wanted.append(_keys(chosen[1]))
            continue
        has_words = any(isinstance(key, str) for key in distinct)
        for _, values in free if has_words else ():  # Some may be there, but in other places.
            pairs = zip(_keys(values), known, strict=True)
            if any(isinstance(a, str) and a != b and a in distinct for a, b in pairs):
                raise other_labels(subject, tuple(labels), tuple(values))
    if own == wanted:
        return np.arange(size) if own else None
    rows, place = (
        list(zip(*wanted, strict=True)),
        dict(zip(zip(*own, strict=True), range(size), strict=True)),
    )
    if len(place) == size and set(rows) == set(place):
        return np.array([place[row] for row in rows])
    raise ValueError(
        f"The labels of {subject} are in another order than the values that they count, and do not "
        "tell its rows apart. Give it a label for each covariate, or pass .to_numpy()."
    )


def _keys(labels: Sequence[Any]) -> list[Any]:
    return list(map(text.match_key, labels))


def order_of_responses(subject: str, headings: Sequence[Any] | None, y: Any) -> np.ndarray | None:
    """The same for the headings of a table's columns, which a crosstab sorts by the alphabet."""
    if headings is None:
        return None
    order, words = order_by_labels(subject, [(None, headings)], [(None, y)]), _keys(headings)
    are_words = all(isinstance(x, str) and not any(map(str.isdigit, x)) for x in words)
    if order is None and are_words and len(shape_of(y)) == 1 and words == sorted(words):
        raise ValueError(
            f"{subject} has the labels {list(headings)[:8]}, in alphabetical order, and they are "
            "not the responses that you gave. Give them as the responses, with their order as "
            "levels= or in an ordered Categorical; or pass .to_numpy() to go by position."
        )
    return order


def by_their_values(subject: str, counts: Any, vectors: Named) -> Any:
    """A Series such as `value_counts()` gives, in the order of the unlabelled values it counts."""
    if not is_series(counts) or any(index_of(vector) is not None for _, vector in vectors):
        return counts
    index = index_of(counts)
    # A long index without a name is what filtering a frame leaves.
    if index is None or (index.names[0] is None and len(index) > _MOST_VALUES):
        return counts
    if (levels := levels_of(index)) and index.is_unique:
        order = order_by_labels(subject, levels, vectors)
        return counts if order is None else counts.iloc[order]
    return counts
