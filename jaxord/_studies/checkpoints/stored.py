"""A job that is to be checkpointed, a stored one, and whether they are the same."""

import dataclasses
import functools
from collections.abc import Callable

from jaxord._studies.checkpoints.identity import Identity, differing_input, is_same_function
from jaxord._studies.checkpoints.replay import REPLAYED, replay_agrees
from jaxord._studies.checkpoints.store import Header, Store
from jaxord._studies.checkpoints.truth import has_same_truth
from jaxord._studies.design import Row
from jaxord._studies.engine.jobs import Job
from jaxord._studies.results import Arrays, Part
from jaxord._studies.summed import SummedResults

Replay = Callable[[Job, int, int], Arrays]
"""Computes a range of a job's replications."""


@dataclasses.dataclass(eq=False)
class Entry:
    """One job in a checkpoint, and what is stored of it once that has been found.

    It has a `row` unless it is that of `monte_carlo`.
    """

    job: Job
    identity: Identity
    replay: Replay
    row: Row | None = None
    stored: "Stored | None" = None

    def field(self, name: str) -> object:
        return self.identity.header.fields[name]

    def start(self, store: Store) -> None:
        """Writes the header of a job that has nothing stored yet."""
        header = self.identity.header
        if isinstance(self.job.results, SummedResults):
            # Sums cannot be replayed, so the first few replications are kept as they are.
            first = self.replay(self.job, 0, min(REPLAYED, len(self.job.results)))
            header = header._replace(witnesses=list(first.values()))
        self.stored = Stored(store, store.write_header(header))


@dataclasses.dataclass(eq=False)
class Stored:
    """One job's directory, with its header."""

    store: Store
    header: Header

    @functools.cached_property
    def parts(self) -> list[Part]:
        return self.store.read_parts(self.header)

    def digests(self) -> set[object]:
        """Those of the values of the rows whose results it may hold."""
        return {self.header.fields["row"]}

    def has_labels_of(self, entry: Entry) -> bool:
        return bool(self.header.fields["labels"] == entry.field("labels"))

    def is_exactly(self, entry: Entry) -> bool:
        """Whether the programs and the models' arrays are the same to the last bit."""
        old, new = self.header, entry.identity.header
        bits = [[array.tobytes() for array in header.parameters] for header in (old, new)]
        return bool(old.fields["program"] == new.fields["program"] and bits[0] == bits[1])

    def difference(self, entry: Entry, thoroughly: bool = False) -> str | None:
        """Names what shows that these results are not the entry's, or returns `None`.

        `thoroughly` replays many more replications, for when a similar row could have stored them.
        """

        def agrees(strictly: bool) -> bool:
            replay = functools.partial(entry.replay, entry.job)
            draws = entry.job.replicator.profile.draws
            return replay_agrees(
                self._outcomes(), replay, draws, strictly=strictly, thoroughly=thoroughly
            )

        if differing := self._differing_input(entry):
            return differing
        has_same_leaves = self.header.fields["statistic"] == entry.field("statistic")
        is_same = has_same_leaves and is_same_function(self.header, entry.identity, agrees)
        return None if is_same else entry.identity.noun

    def change(self, entry: Entry, is_function_known: bool) -> str | None:
        """For a row that it does not match, names what has changed in the study itself, if any.

        It may instead be of a level that was dropped, such as another model or another function
        with the same label. `is_function_known` says that some other row has matched, so that the
        study's own function is still the same.
        """
        assert entry.row is not None
        if differing := self._differing_input(entry):
            return None if differing == "model" else differing
        if not entry.row.is_written_out:
            has_new_code = self.header.fields["code"] != entry.field("code")
            is_new = entry.row.naming == "by name" or (has_new_code and not is_function_known)
            if not (is_new and self.has_labels_of(entry)):
                return None
        return "function"

    def load_into(self, entry: Entry) -> None:
        # Sums cannot be cut, so of two parts that start together the longer is tried first.
        for part in sorted(self.parts, key=lambda part: (part.first, -part.end)):
            entry.job.results.load(part)
        del self.parts  # The job has its copy now.

    def _differing_input(self, entry: Entry) -> str | None:
        differing = differing_input(self.header, entry.identity)
        results = entry.job.results
        # Another model has another truth, and so has a function with other results.
        is_comparable = not differing and self.header.fields["statistic"] == entry.field(
            "statistic"
        )
        if is_comparable and isinstance(results, SummedResults):
            return None if has_same_truth(self.header, self.parts, results) else "truth or level"
        return differing

    def _outcomes(self) -> list[Part]:
        """The stored outcomes of single replications. Beside sums, only the header has any."""
        if witnesses := self.header.witnesses:
            paths = [path for path, *_ in self.header.fields["statistic"]]
            return [Part(0, len(witnesses[0]), dict(zip(paths, witnesses, strict=True)))]
        return self.parts
