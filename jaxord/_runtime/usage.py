"""Deciding when a shape has been called often enough to deserve an optimised program.

A kernel's first program is padded and barely optimised, so it compiles fast and runs slowly. We
compile a better one once the calls have taken about as long as that compilation will. However many
calls follow, the total is then within twice that of the best choice.
"""

import contextlib
import time
from collections.abc import Hashable, Iterator

import jax

# Optimising takes about three times as long as the first compilation, which is the slowest call.
_PATIENCE = 3.0
_LEAST_COMPILATION = 0.05  # Seconds. The first program may have come from a cache on disk.
_MOST_SIGNATURES = 1024


def signature(tree: object, *static: Hashable) -> Hashable:
    """A key that calls share if they share a program: structure, shapes, dtypes and settings."""
    leaves, structure = jax.tree.flatten(tree)
    types = ((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
    return structure, *types, *static


class Usage:
    """The time that one kernel has spent on each `signature`."""

    def __init__(self) -> None:
        self._spent: dict[Hashable, float] = {}
        self._hot: set[Hashable] = set()
        self._slowest = _LEAST_COMPILATION

    def is_hot(self, call: Hashable) -> bool:
        """Whether calls of this signature should have an optimised program."""
        return call in self._hot

    @contextlib.contextmanager
    def timing(self, call: Hashable) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.add(call, time.perf_counter() - start)

    def add(self, call: Hashable, seconds: float) -> None:
        if len(self._spent) >= _MOST_SIGNATURES:
            self._spent.clear()
        self._slowest = max(self._slowest, seconds)
        # A signature's first call may include compiling, so its time does not count.
        spent = self._spent[call] + seconds if call in self._spent else 0.0
        self._spent[call] = spent
        if spent > _PATIENCE * self._slowest:
            self._hot.add(call)
