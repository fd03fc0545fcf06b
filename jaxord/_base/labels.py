"""The types of names and labels. Pickles name this module, so `Unordered` cannot move."""

from typing import Any, TypeAlias

Names: TypeAlias = tuple[Any, ...] | None


class Unordered(tuple[Any, ...]):
    """The labels of a nominal variable.

    It never equals a plain tuple, or JAX's caches would take a nominal variable for an ordinal one
    with the same labels.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unordered) and tuple(self) == tuple(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__
