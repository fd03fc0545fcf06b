"""A job's results in the host's memory."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxord._base.notes import Note
from jaxord._runtime.platform import check_host_fits
from jaxord._studies.snapshot import Outcome

Arrays = dict[str, np.ndarray]
"""The leaves of an outcome, by their paths."""


def bytes_of(shapes: object) -> int:
    return sum(leaf.dtype.itemsize * math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))


def check_results_fit(reps: int, shapes: list[Outcome], remedy: str) -> None:
    """Refuses, before anything runs, jobs whose results could not be kept and then returned."""
    size = 2.0 * reps * sum(map(bytes_of, shapes))
    check_host_fits(size, f"Keeping {reps * len(shapes):,} results", remedy)


def paths_of(tree: object) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


class Ranges:
    """A set of replications, as sorted ranges that do not touch."""

    def __init__(self) -> None:
        self.ranges: list[tuple[int, int]] = []

    def __len__(self) -> int:
        return sum(end - first for first, end in self.ranges)

    def add(self, first: int, end: int) -> None:
        """Adds the replications from `first` to before `end`, and merges ranges that touch."""
        touched = [pair for pair in self.ranges if pair[0] <= end and first <= pair[1]]
        edges = [first, end, *(edge for pair in touched for edge in pair)]
        apart = [pair for pair in self.ranges if pair not in touched]
        self.ranges = sorted([*apart, (min(edges), max(edges))])

    def gaps(self, first: int, end: int) -> list[tuple[int, int]]:
        """The ranges from `first` to before `end` that are not in the set."""
        starts = [first, *(max(first, stop) for _, stop in self.ranges)]
        stops = [*(min(end, start) for start, _ in self.ranges), end]
        return [pair for pair in zip(starts, stops, strict=True) if pair[0] < pair[1]]


class Part(NamedTuple):
    """What a checkpoint stores of the replications from `first` to before `end`."""

    first: int
    end: int
    arrays: Arrays


class Results:
    """What a job has computed so far.

    Attributes:
        shapes: The `Outcome` of one replication.
        done: The replications that have been recorded or loaded.
        reducer: What sums up a batch on the device, if its results are not to be kept.
        reference: The job's own arrays that `reducer` takes.
    """

    reducer: Callable[..., Any] | None = None
    reference: Any = None

    def __init__(self, reps: int, shapes: Outcome) -> None:
        if not jax.tree.leaves(shapes.result):
            raise ValueError("Your function returned no arrays. Return a number, or a pytree.")
        self._reps, self.shapes, self.done = reps, shapes, Ranges()

    def __len__(self) -> int:
        return self._reps

    def gaps(self) -> list[tuple[int, int]]:
        """The ranges of replications that are still to be computed."""
        return self.done.gaps(0, self._reps)

    def record(self, first: int, end: int, share: int, leaves: list[np.ndarray]) -> None:
        """Takes what a batch has computed, of which each device had `share` replications."""
        raise NotImplementedError

    def has_note(self, what: Note, count: int, leaves: list[np.ndarray]) -> bool:
        """Whether any of a batch's `count` replications left this note."""
        raise NotImplementedError

    def load(self, part: Part) -> None:
        """Takes a stored part, as far as it was asked for."""
        raise NotImplementedError

    def save(self, write: Callable[[Part], None]) -> bool:
        """Writes what has been recorded since the last time, and says if there was anything."""
        raise NotImplementedError

    def progress(self) -> Any:
        """What another process needs to go on from here, besides the `large_arrays`."""
        return self.done

    def restore(self, progress: Any) -> None:
        """Takes over the `progress` of another process."""
        self.done = progress

    def large_arrays(self) -> list[np.ndarray]:
        """The arrays that are sent to another process in place, rather than pickled."""
        return []


class KeptResults(Results):
    """Every replication's outcome."""

    def __init__(self, reps: int, shapes: Outcome) -> None:
        super().__init__(reps, shapes)
        leaves = [np.zeros((reps, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(shapes)]
        self.arrays = dict(zip(paths_of(shapes), leaves, strict=True))
        self._unsaved = Ranges()

    def record(self, first: int, end: int, share: int, leaves: list[np.ndarray]) -> None:
        if self.done.gaps(first, end):  # After an interrupt, a batch may be recorded twice.
            self.load(Part(first, end, dict(zip(self.arrays, leaves, strict=True))))
            self._unsaved.add(first, end)

    def has_note(self, what: Note, count: int, leaves: list[np.ndarray]) -> bool:
        return bool(np.any(leaves[-1][:count] & np.uint32(what)))

    def load(self, part: Part) -> None:
        first, end = part.first, min(part.end, len(self))
        if first < end:
            for path, stored in self.arrays.items():
                stored[first:end] = part.arrays[path][: end - first]
            self.done.add(first, end)

    def save(self, write: Callable[[Part], None]) -> bool:
        has_news = bool(self._unsaved.ranges)
        while self._unsaved.ranges:
            first, end = self._unsaved.ranges[0]
            write(Part(first, end, {path: x[first:end] for path, x in self.arrays.items()}))
            del self._unsaved.ranges[0]
        return has_news

    def large_arrays(self) -> list[np.ndarray]:
        return list(self.arrays.values())

    def outcomes(self) -> Outcome:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), self.large_arrays())
