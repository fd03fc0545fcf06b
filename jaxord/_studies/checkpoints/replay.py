"""Recognising a function by computing some of its stored replications again."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxord._studies.results import Arrays, Part

REPLAYED = 256
"""How many stored replications are computed again."""

THOROUGHLY = 2**16
"""How many, if the stored ones could also be those of a similar row."""


class Comparison(NamedTuple):
    """Stored replications from the number `first` on, and the same ones computed again."""

    first: int
    old: Arrays
    new: Arrays

    @classmethod
    def of(cls, parts: list[Part], replay: Callable[[int, int], Arrays], thoroughly: bool) -> Self:
        """`replay` computes the replications from one number to before another."""
        first, old = _first_run(parts, THOROUGHLY if thoroughly else REPLAYED)
        return cls(first, old, replay(first, first + len(old[".notes"])))

    def agreeing(self, tolerance: float) -> Arrays:
        """By path, which entries are close. Notes are not the function's doing."""
        paths = (path for path in self.old if path != ".notes")
        return {path: _agree(self.old[path], self.new[path], tolerance) for path in paths}

    def differing(self, tolerance: float = 1e-4) -> np.ndarray:
        """Marks the replications in which any entry differs."""
        return np.any([~close.all(axis=1) for close in self.agreeing(tolerance).values()], axis=0)


def are_few(differing: np.ndarray, thoroughly: bool) -> bool:
    """Whether they are as few as other software gives, by rounding a draw across a threshold."""
    return bool(differing.sum() <= len(differing) // (10_000 if thoroughly else 100))


def replay_agrees(
    parts: list[Part], replay: Callable[[int, int], Arrays], *, strictly: bool, thoroughly: bool
) -> bool:
    """Whether stored replications come out the same: all if `strictly`, and else all but a few.

    It compares `THOROUGHLY` of them, or `REPLAYED`.
    """
    if not parts:
        return True
    found = Comparison.of(parts, replay, thoroughly)
    return not found.differing(1e-6).any() if strictly else are_few(found.differing(), thoroughly)


def _first_run(parts: list[Part], most: int) -> tuple[int, Arrays]:
    """The first number, and at most `most` outcomes, of the first stored run without a gap."""
    run = [parts[0]]
    for part in parts[1:]:
        if part.first == run[-1].end < run[0].first + most:
            run.append(part)
    paths = [path for path in run[0].arrays if all(path in part.arrays for part in run)]
    return run[0].first, {
        path: np.concatenate([part.arrays[path][:most] for part in run])[:most] for path in paths
    }


def _agree(old: np.ndarray, new: np.ndarray, tolerance: float) -> np.ndarray:
    """Which entries are close, with a row for each replication."""
    old, new = (array.astype(complex).reshape(len(array), -1) for array in (old, new))
    sizes = np.abs(old[np.isfinite(old)])
    # Not the largest, which may be an estimate that has run away.
    size = (np.quantile(sizes, 0.6) or sizes.max()) if sizes.size else 0
    return np.isclose(old, new, tolerance, max(tolerance / 10, 1e-6) * size, equal_nan=True)
