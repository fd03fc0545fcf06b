"""Text answers: one category for each label, however it was typed."""

import collections
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxord._reading.frames import Vector
from jaxord._reading.labels import canonical, tidied

_NUMBER = re.compile(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*")
_AMOUNT = re.compile(r"[-+]?[$€£¥] ?[-+]?[\d.,]+|[-+]?[\d.,]+ ?[%$€£¥]")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.+Z-]+)?|\d\d?[/.]\d\d?[/.]\d{4}( [\d:]+)?")
_OPEN_ENDED = re.compile(
    r"(?i)\d+ ?(\+|or (more|less|fewer|over))|([<>≤≥]=?|over|under|more than) ?\d+"
)
_DOUBLED = re.compile(r"(?:([^\W\d_])[/|]?\1+ ?)+")  # As in "aa", "a/a" and "aabb".
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def without_codes(vector: Vector, codes: Sequence[Any]) -> Vector:
    """Makes blanks and missing codes missing. A code may be given as a number or as its text."""
    keys = {"", *map(match_key, codes)}
    if vector.labels is None:
        numbers = [key for key in keys if isinstance(key, float)]
        kind = vector.data.dtype if vector.data.dtype.kind == "f" else float
        coded = np.isin(vector.data, np.array(numbers, kind)) if numbers else False
        return vector._replace(missing=vector.missing | coded)
    kept = np.array([match_key(label) not in keys for label in vector.labels], bool)
    labels = [label for label, keep in zip(vector.labels, kept, strict=True) if keep]
    return _recoded(vector, np.where(kept, np.cumsum(kept) - 1, -1), labels)


def unused_codes(vectors: Sequence[Vector], codes: Sequence[Sequence[Any]]) -> tuple[object, ...]:
    """The missing codes that match nothing in any column that they are meant for."""
    given = {match_key(code): code for column_codes in codes for code in column_codes}
    used: set[object] = set()
    for vector, column_codes in zip(vectors, codes, strict=True):
        keys = set(map(match_key, column_codes)) - used
        if vector.labels is not None:
            used |= keys & set(map(match_key, vector.labels))
        else:
            used |= {k for k in keys if (without_codes(vector, [k]).missing > vector.missing).any()}
    # One list may serve a survey's numeric export and its labelled one, with half of it idle.
    has_text = any(vector.labels is not None for vector in vectors)
    used_types = {type(key) for key in used}
    idle_type: type | None = None
    if used_types == {str}:
        idle_type = float
    elif used_types and not has_text:
        idle_type = str

    def is_unused(key: object) -> bool:
        is_always_missing = key in ("", None) or key != key  # The last is true of NaN.
        return key not in used and type(key) is not idle_type and not is_always_missing

    return tuple(code for key, code in given.items() if is_unused(key))


def refuse_extra_headers(vectors: Sequence[Vector]) -> None:
    labels = (label for vector in vectors for label in (vector.labels or ())[:3])
    if any(str(label).startswith('{"ImportId"') for label in labels):
        raise ValueError(
            "The first rows hold the questions and their ImportIds, as Qualtrics exports them, "
            "rather than answers. Read the file with skiprows=[1, 2]."
        )


def has_thousands(labels: Sequence[Any]) -> bool:
    """Whether the only dots stand before three digits, among whole numbers, as in 900 and 1.200."""
    dotted = [str(label).strip() for label in labels if "." in str(label)]
    whole = [label for label in labels if "." not in str(label) and abs(match_key(label)) >= 100]
    return bool(dotted and whole) and all(map(_THOUSANDS.fullmatch, dotted))


def match_key(label: object) -> Any:
    """What labels are compared by: the number that one spells, or else its canonical text."""
    key = canonical(label)
    try:
        number = float(key)
    except (TypeError, ValueError):
        return key
    return number if np.isfinite(number) else key


def as_numbers(vector: Vector) -> np.ndarray:
    """The numbers that the labels spell, in any typography, with NaN where they are missing."""
    labels = vector.labels and tuple(map(match_key, vector.labels))
    return vector._replace(labels=labels).floats()


def _recoded(vector: Vector, places: Any, labels: Sequence[Any]) -> Vector:
    """The vector with new labels: the old code `i` becomes `places[i]`, where -1 is missing."""
    codes = np.concatenate([places, [-1]]).astype(np.int32)[
        np.where(vector.missing, -1, vector.data)
    ]
    return vector._replace(data=codes, missing=codes < 0, labels=tuple(labels))


def _counts(vector: Vector) -> np.ndarray:
    return np.bincount(vector.data[~vector.missing], minlength=len(vector.labels or ()))


def finder(labels: Sequence[Any]) -> Callable[[object], int | None]:
    """Finds a label among these, however it is typed, unless only case tells them apart."""
    exact = {_spelling(label): place for place, label in enumerate(labels)}
    keys = collections.Counter(map(match_key, labels))
    loose = {match_key(x): place for place, x in enumerate(labels) if keys[match_key(x)] == 1}
    return lambda label: exact.get(_spelling(label), loose.get(match_key(label)))


def _spelling(label: object) -> Any:
    return tidied(label) if isinstance(label, str) else label


def unlisted(vector: Vector, levels: Sequence[Any]) -> list[Any]:
    """The labels that occur, and are not among the levels."""
    find, pairs = finder(levels), zip(vector.labels or (), _counts(vector), strict=True)
    return [label for label, count in pairs if count and find(label) is None]


def in_order(name: Hashable, vector: Vector, levels: Sequence[Any]) -> Vector:
    """The vector as an ordered categorical with these levels, which must cover its labels."""
    if isinstance(levels, str) or len(set(map(_spelling, levels))) != len(levels):
        raise ValueError(f"levels for {name!r} is {levels!r}. Give a list with each label once.")
    if extra := unlisted(vector, levels):
        others = f" (nor are {extra[1:6]})" if len(extra) > 1 else ""
        raise ValueError(
            f"Column {name!r} has the label {extra[0]!r}, which is not in its levels "
            f"{list(levels)}{others}. Add it there, or name it in missing=."
        )
    places = [-1 if place is None else place for place in map(finder(levels), vector.labels or ())]
    return _recoded(vector, places, levels)._replace(declared=True, ordered=True)


def merged(subject: str, vector: Vector, remedy: str) -> Vector:
    """Merges the spellings of each label into the commonest. Unordered labels get sorted.

    `remedy` says how to declare that labels which differ only in case are different.
    """
    pairs = zip(vector.labels or (), _counts(vector), strict=True)
    used = [(_spelling(label), count) for label, count in pairs if count or vector.ordered]
    key = _spelling if _case_matters(subject, [x for x, _ in used], vector, remedy) else canonical
    spellings: dict[Any, collections.Counter[Any]] = collections.defaultdict(collections.Counter)
    for label, count in used:
        spellings[key(label)][label] += count
    keys = list(spellings) if vector.ordered else sorted(spellings, key=str)
    place = {each: code for code, each in enumerate(keys)}
    labels = [max(sorted(spellings[x], key=str), key=spellings[x].__getitem__) for x in keys]
    return _recoded(vector, [place.get(key(x), -1) for x in vector.labels or ()], labels)


def _case_matters(subject: str, labels: list[Any], vector: Vector, remedy: str) -> bool:
    """Whether labels that differ only in case are different, as genotypes are and words are not."""
    groups = collections.defaultdict(set)
    for label in labels:
        groups[canonical(label)].add(label)
    clashes = {key: sorted(x) for key, x in groups.items() if isinstance(key, str) and len(x) > 1}
    genotypes = [x for key, each in clashes.items() if _DOUBLED.fullmatch(key) for x in each]
    if any(not x.isupper() and not x.islower() for x in genotypes):
        return True
    letters = [x for key, each in clashes.items() if len(key) == 1 for x in each]
    # "M" and "m" beside "F" are typed alike, but "A" and "a" alone may be two alleles.
    if unclear := genotypes or (letters if len(groups) == 1 or vector.ordered else []):
        if vector.declared:
            return True
        raise ValueError(
            f"{subject} has the labels {unclear[:6]}, which differ only in letter case. {remedy}, "
            "if they are different. Otherwise give them one spelling."
        )
    return False


def refuse_numbers_as_text(subject: str, labels: Sequence[Any], remedy: str | None = None) -> None:
    """Raises if most labels are numbers or dates, each of which would become a category.

    `remedy` is for a function that has neither `levels=` nor `nominal=`.
    """
    if (found := _disguised_numbers(labels)) is not None:
        what, usual_remedy = found
        raise ValueError(f"{subject} holds {what}. {remedy or usual_remedy}")


def _disguised_numbers(labels: Sequence[Any]) -> tuple[str, str] | None:
    """What the labels are, if most are numbers or dates; and what to do about it."""
    as_labels = "If they are labels, list them in levels= or the column in nominal=."
    for pattern, what, remedy in (
        (_DATE, "dates", "Convert them to a number of days, or drop the column"),
        (_AMOUNT, "numbers as text", "Strip the signs, and convert them to numbers"),
    ):
        found = [label for label in labels if pattern.fullmatch(str(label).strip())]
        if 2 * len(found) > len(labels):
            return f"{what}, such as {found[0]!r}", f"{remedy}. {as_labels}"
    words = [label for label in labels if not _NUMBER.fullmatch(str(label))]
    if 2 * len(words) > len(labels) or len(words) == len(labels):
        return None
    if ends := [word for word in words if _OPEN_ENDED.fullmatch(str(word).strip())]:
        return (
            f"numbers as text, with the open-ended answer {ends[0]!r}",
            "List its answers from lowest to highest in levels=, or replace that by a number.",
        )
    return (
        f"numbers as text, such as {(words or labels)[0]!r}",
        "Name the entries that are not numbers in missing=, or read the file with the right "
        f"decimal= and thousands=. {as_labels}",
    )
