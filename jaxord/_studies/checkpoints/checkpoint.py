"""Loading the results that a study has stored, and saving new ones as they arrive."""

import contextlib
import dataclasses
import functools
import hashlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxord._base.notes import Note
from jaxord._studies.checkpoints import version_1
from jaxord._studies.checkpoints.identity import Identity, differing_input, is_same_function
from jaxord._studies.checkpoints.replay import REPLAYED, replay_agrees
from jaxord._studies.checkpoints.store import Header, Store
from jaxord._studies.engine.jobs import Job
from jaxord._studies.results import Arrays, Part, Results
from jaxord._studies.summed import SummedResults

Replay = Callable[[Job, int, int], Arrays]
"""Computes a range of a job's replications."""

_SAVING_SHARE = 0.02  # Of the run's time.
_LONGEST_WAIT = 50.0  # Seconds. With the batches under way, a kill loses less than a minute.


@dataclasses.dataclass(eq=False)
class Stored:
    """One job's directory, with its header."""

    store: Store
    header: Header

    @property
    def is_version_1(self) -> bool:
        return bool(self.header.fields["version"] == 1)

    @functools.cached_property
    def parts(self) -> list[Part]:
        return self.store.read_parts(self.header)


@dataclasses.dataclass(eq=False)
class Entry:
    """One job in a checkpoint, and what is stored of it once that has been found."""

    job: Job
    identity: Identity
    replay: Replay
    stored: Stored | None = None

    def difference(self, stored: Stored, thoroughly: bool = False) -> str | None:
        """Names what shows that the stored results are not this job's, or returns `None`.

        `thoroughly` replays many more replications, for when a similar row could have stored them.
        """

        def agrees(strictly: bool) -> bool:
            has_fits = Note.FAILED_FIT in self.identity.snapshot.notes
            return replay_agrees(
                self._raw_parts(stored),
                functools.partial(self.replay, self.job),
                strictly=strictly,
                thoroughly=thoroughly,
                has_old_fits=stored.is_version_1 and has_fits,
            )

        if differing := differing_input(stored.header, self.identity):
            return differing
        is_same = self._has_same_leaves(stored) and is_same_function(
            stored.header, self.identity, agrees
        )
        return None if is_same else self.identity.noun

    def load(self) -> None:
        """Puts the stored results into the job."""
        assert self.stored is not None
        results = self.job.results
        if isinstance(results, SummedResults):
            # Sums cannot be cut, so of two parts that start together the longer is tried first.
            parts = sorted(self.stored.parts, key=lambda part: (part.first, -part.end))
        else:
            parts = [version_1.completed(x, results.shapes) for x in self._raw_parts(self.stored)]
        for part in parts:
            results.load(part)
        del self.stored.parts  # The job has its copy now.

    def start(self, store: Store) -> None:
        """Writes the header of a job that has nothing stored yet."""
        header = self.identity.header
        if isinstance(self.job.results, SummedResults):
            # Sums cannot be replayed, so the first few replications are kept as they are.
            first = self.replay(self.job, 0, min(REPLAYED, len(self.job.results)))
            header = header._replace(witnesses=list(first.values()))
        self.stored = Stored(store, store.write_header(header))

    @property
    def _is_study(self) -> bool:
        return self.identity.noun == "function"

    def _has_same_leaves(self, stored: Stored) -> bool:
        """Whether the paths, shapes and types agree, but for fields that results have gained."""
        old, new = stored.header.fields["statistic"], self.identity.header.fields["statistic"]
        if stored.is_version_1:
            old = version_1.current_paths(old, self._is_study)
        added = version_1.added_paths(self.job.results.shapes) - {path for path, *_ in old}
        return bool(old == [leaf for leaf in new if leaf[0] not in added])

    def _raw_parts(self, stored: Stored) -> list[Part]:
        """The stored outcomes of single replications. Beside sums, only the header has any."""
        if witnesses := stored.header.witnesses:
            paths = [path for path, *_ in stored.header.fields["statistic"]]
            return [Part(0, len(witnesses[0]), dict(zip(paths, witnesses, strict=True)))]
        shapes, snapshot = self.job.results.shapes, self.identity.snapshot
        return [version_1.with_notes(x, shapes, snapshot, self._is_study) for x in stored.parts]


def describe_keeping(results: Results) -> dict[str, Any]:
    """The part of a header that says what the stored sums are for, if only sums are kept."""
    if not isinstance(results, SummedResults):
        return {}
    truths = np.concatenate([np.zeros(0), *results.truths])
    # A truth that a model gives can differ in its last digits between machines.
    digest = hashlib.sha256(" ".join(f"{truth:.12g}" for truth in truths).encode())
    return {"keep=": False, "truth or level": [digest.hexdigest(), results.level]}


class Checkpoint:
    """Keeps a job's results in a directory, and saves as often as 2% of the run's time allows.

    A subclass with several jobs says where each is stored, by `_find_stored` and `_new_store`.
    """

    def __init__(self, root: Store, entries: list[Entry]) -> None:
        self._root, self._entries = root, entries
        self._began = self._due = time.monotonic()

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Locks the directory and loads it, and saves what is new on the way out."""
        with self._root.lock():
            self.resume()
            try:
                yield
            finally:
                self.save()  # Also after an interrupt.

    def resume(self) -> None:
        """Loads what is stored. Nothing is written until all of it is known to be this study's."""
        self._find_stored()
        for entry in self._entries:
            if entry.stored is not None:
                entry.load()
        for entry in self._entries:
            if entry.stored is None:
                entry.start(self._new_store(entry))
            assert entry.stored is not None
            entry.stored.store.remove_unfinished()

    def _find_stored(self) -> None:
        """Sets `stored` in each entry that has results, and raises if those are another study's."""
        (entry,) = self._entries
        if (header := self._root.read_header()) is not None:
            entry.stored = Stored(self._root, header)
            if differing := entry.difference(entry.stored):
                raise self._root.refusal(differing)

    def _new_store(self, entry: Entry) -> Store:
        return self._root

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Writes every job's new results, and sets the time of the next save."""
        start, written = time.monotonic(), []
        for entry in self._entries:
            assert entry.stored is not None
            written.append(entry.job.results.save(entry.stored.store.write_part))
        if any(written):
            now = time.monotonic()
            # Saves also grow rarer as the run goes on, which keeps the number of files small.
            wait = max((now - start) / _SAVING_SHARE, (now - self._began) / 100)
            self._due = now + min(wait, _LONGEST_WAIT)
