"""Loading the results that a study has stored, and saving new ones as they arrive."""

import contextlib
import time
from collections.abc import Iterator

from jaxord._studies.checkpoints.migration import read_stored
from jaxord._studies.checkpoints.store import Store
from jaxord._studies.checkpoints.stored import Entry
from jaxord._studies.engine.jobs import Mistake

_SAVING_SHARE = 0.02  # Of the run's time.
_LONGEST_WAIT = 50.0  # Seconds. With the batches under way, a kill loses less than a minute.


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
            except Mistake:
                # The function will be corrected, so its headers must not claim the directory.
                self.save()
                for entry in self._entries:
                    assert entry.stored is not None
                    entry.stored.store.remove_if_empty()
                raise
            finally:
                self.save()  # Also after an interrupt.

    def resume(self) -> None:
        """Loads what is stored. Nothing is written until all of it is known to be this study's."""
        self._find_stored()
        for entry in self._entries:
            if entry.stored is not None:
                entry.stored.load_into(entry)
        for entry in self._entries:
            if entry.stored is None:
                entry.start(self._new_store(entry))
            assert entry.stored is not None
            entry.stored.store.remove_unfinished()

    def _find_stored(self) -> None:
        """Sets `stored` in each entry that has results, and raises if those are another study's."""
        (entry,) = self._entries
        for stored in read_stored([self._root], [entry]):
            if differing := stored.difference(entry):
                raise self._root.refusal(differing, stored.header)
            entry.stored = stored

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
