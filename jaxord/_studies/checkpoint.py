"""Keeping a study's results as they arrive, in memory and optionally on disk."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxord._base.platform import check_fits
from jaxord._studies import identity
from jaxord._studies.store import Store

_SAVING_SHARE = 0.02
_LONGEST_WAIT = 60.0


class Results:
    """The leaves of the statistic for every replication, and which of them are done."""

    def __init__(self, reps: int, outputs: list[Any]) -> None:
        if not outputs:
            raise ValueError("statistic returned no arrays. Return a number, an array or a pytree.")
        size = sum(leaf.dtype.itemsize * math.prod(leaf.shape[1:]) for leaf in outputs)
        check_fits(
            2.0 * reps * size, f"Keeping {reps:,} results", "Make the statistic return less."
        )
        self.leaves = [np.zeros((reps, *leaf.shape[1:]), leaf.dtype) for leaf in outputs]
        self.done = np.zeros(reps, bool)

    def put(self, first: int, leaves: list[np.ndarray]) -> int:
        """Records consecutive replications, and returns the end of those that were asked for."""
        end = min(first + len(leaves[0]), len(self.done))
        if first < end:
            for stored, new in zip(self.leaves, leaves, strict=True):
                stored[first:end] = new[: end - first]
            self.done[first:end] = True
        return end

    def gaps(self) -> list[tuple[int, int]]:
        edges = np.flatnonzero(np.diff(self.done, prepend=True, append=True))
        return [(int(first), int(end)) for first, end in edges.reshape(-1, 2)]


class Checkpoint:
    """Loads earlier results, and saves new ones as often as 2% of the run's time allows."""

    def __init__(self, path: str | os.PathLike[str], results: Results) -> None:
        self._store, self._results = Store(path), results
        self._unsaved: tuple[int, int] | None = None
        self._began = self._due = time.monotonic()

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        with self._store.lock():
            try:
                yield
            finally:
                self.flush()  # Also after an interrupt.

    def resume(
        self,
        study: identity.Study,
        replay: Callable[[int], list[np.ndarray]],
    ) -> None:
        """Starts a checkpoint, or loads one after making sure that it is this study's."""
        stored = self._store.read_study()
        if stored is None:
            self._store.write_study(study.header, study.parameters)
            return
        parts = self._store.read_parts([shape for _, shape, _ in stored[0]["statistic"]])

        def replay_agrees(strictly: bool) -> bool:
            if not parts:
                return True
            first = min(parts)
            stored = parts[first]
            while len(stored[0]) < identity.REPLAYED and (
                more := parts.get(first + len(stored[0]))
            ):
                stored = list(map(np.concatenate, zip(stored, more, strict=True)))
            return identity.results_agree(stored, replay(first), strictly)

        if differing := identity.difference(stored, study, replay_agrees):
            raise ValueError(
                f"The checkpoint {self._store.path} is from a study with a different {differing}, "
                f"and was left untouched. Use a new path, or the original {differing}."
            )
        for first, leaves in parts.items():
            self._results.put(first, leaves)
        self._store.remove_unfinished()

    def note(self, first: int, end: int) -> None:
        """Notes that a range of replications is finished, and saves it if it is time to."""
        if self._unsaved is not None and self._unsaved[1] != first:
            self.flush()
        self._unsaved = (first if self._unsaved is None else self._unsaved[0], end)
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._unsaved is None:
            return
        (first, end), self._unsaved = self._unsaved, None
        start = time.monotonic()
        self._store.write_part(first, [leaf[first:end] for leaf in self._results.leaves])
        now = time.monotonic()
        # Saves also grow rarer as the run goes on, which keeps the number of files small.
        wait = max((now - start) / _SAVING_SHARE, (now - self._began) / 100)
        self._due = now + min(wait, _LONGEST_WAIT)


@contextlib.contextmanager
def sharing(results: Results) -> Iterator[None]:
    """Passes on what process 0 loads in this context, or that it failed. Only it uses the disk."""
    from jax.experimental import multihost_utils

    try:
        yield
    except (OSError, ValueError):
        multihost_utils.broadcast_one_to_all(np.int32(1))
        raise
    if multihost_utils.broadcast_one_to_all(np.int32(0)):
        raise ValueError("Process 0 could not use the checkpoint; its own error says why.")
    for array in (results.done, *results.leaves):
        if array.size:  # As bytes, because the broadcast adds, which would lose -0.0 and booleans.
            raw = array.reshape(-1).view(np.uint8)
            raw[:] = multihost_utils.broadcast_one_to_all(raw)
