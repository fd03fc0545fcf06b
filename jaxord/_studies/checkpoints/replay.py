"""Recognising a function by computing some of its stored replications again."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxord._studies.results import Arrays, Part

REPLAYED = 256
"""How many stored replications are computed again."""

THOROUGHLY = 2**16
"""How many, if the stored ones could also be those of a similar row."""

_NEAR_A_THRESHOLD = 4e-6  # A generous share of the draws that other software rounds across one.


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

    def beyond_rounding(self, draws: int) -> np.ndarray:
        """Marks those that differ, unless it is as draws that cross a threshold would make them.

        The more `draws` a replication takes, the likelier it is that some do, and the less that
        moves a result in terms of its own spread.
        """
        differing = self.differing()
        expected = len(differing) * -np.expm1(-_NEAR_A_THRESHOLD * draws)
        step = min(0.5, 0.01 + 30 / np.sqrt(max(draws, 1)))
        is_far = np.zeros_like(differing)
        for path, close in self.agreeing(1e-4).items():
            is_far |= ~(close | _is_near(self.old[path], self.new[path], step)).all(axis=1)
        is_likely = np.sum(differing & ~is_far) <= expected + 3 * np.sqrt(expected)
        return is_far if is_likely else differing


def are_few(differing: np.ndarray, thoroughly: bool) -> bool:
    """Whether they are as few as other software gives, by rounding a draw across a threshold."""
    return bool(differing.sum() <= len(differing) // (10_000 if thoroughly else 100))


def replay_agrees(
    parts: list[Part],
    replay: Callable[[int, int], Arrays],
    draws: int,
    *,
    strictly: bool,
    thoroughly: bool,
) -> bool:
    """Whether stored replications come out the same: all if `strictly`, and else all but a few.

    It compares `THOROUGHLY` of them, or `REPLAYED`.
    """
    if not parts:
        return True
    found = Comparison.of(parts, replay, thoroughly)
    if strictly:
        return not found.differing(1e-6).any()
    return are_few(found.beyond_rounding(draws), thoroughly)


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


def _is_near(old: np.ndarray, new: np.ndarray, step: float) -> np.ndarray:
    """Which entries are within `step` times their spread over the replications."""
    old, new = (np.real(array).astype(float).reshape(len(array), -1) for array in (old, new))
    low, high = np.quantile(np.where(np.isfinite(old), old, 0), [0.16, 0.84], axis=0)
    with np.errstate(invalid="ignore"):
        return np.abs(new - old) <= step * (high - low) / 2
