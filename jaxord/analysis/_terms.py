"""Which of a fit's estimates a name or an index stands for."""

import re
from typing import Any, TypeAlias

import numpy as np

from jaxord._reading.formula import spelling

Structure: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]
"""The name of each term of a regression, with the positions of its estimates."""

# What may follow a term in a name that a user gave: a category as in `arm (0)`, a level as in
# `site[b]`, or a path as in `slopes.age`. The first of these that matches any name is used.
_ENDINGS = (r" \((?!.*\) \().*\)", r"\[(?:(?!\]:).)*\]( \(.*\))?", r"\.[^:]+")


def places_of(term: Any, names: tuple[str, ...], structure: Structure | None) -> list[int]:
    """An estimate's position; or those of a term's levels, categories or branches."""
    if isinstance(term, str):
        if names.count(term) > 1:
            raise ValueError(f"Several estimates are called {term!r}. Give an index.")
        if places := _by_name(term, names, structure or ()):
            return places
    is_index = isinstance(term, int | np.integer) and not isinstance(term, bool)
    if is_index and -len(names) <= term < len(names):
        return [int(term) % len(names)]
    raise ValueError(
        f"terms has {term!r}, but the estimates are {list(names[:30])}. Give their names, a "
        f"factor's or a term's name, or Python integers below {len(names)}."
    )


def _by_name(term: str, names: tuple[str, ...], structure: Structure) -> list[int]:
    if term in names:
        return [names.index(term)]
    for key in (str, _parts, _variables):
        found = [places for name, places in structure if key(name) == key(term)]
        if len(found) == 1:
            return list(found[0])
    for ending in _ENDINGS:
        pattern = re.escape(term) + ending
        if places := [at for at, name in enumerate(names) if re.fullmatch(pattern, name)]:
            return places
    # Columns that the user made of a formula have only their names, as in `arm[T.b]:week`.
    for key in (_parts, lambda name: _parts(re.sub(r"\[.*?\](?=:|$)", "", name))):
        if places := [at for at, name in enumerate(names) if key(name) == _parts(term)]:
            return places
    return []


def _parts(term: str) -> list[str]:
    """The factors of an interaction, whose order does not matter."""
    return sorted(spelling(term).split(":"))


def _variables(term: str) -> list[str]:
    """The same, with `site` for `C(site)`."""
    return sorted(re.sub(r"^C\(([^,()]+)(,.*)?\)$", r"\1", part) for part in _parts(term))
