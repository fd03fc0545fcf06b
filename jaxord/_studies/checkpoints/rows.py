"""The checkpoint of a design: a directory with a `monte_carlo` checkpoint for each row.

It holds `design.npz`, whose `header` is JSON with the `version` and the key, and a directory
`row-...` for each row that was ever asked for. A directory's name only helps to find it. A row gets
stored results only once its header, or a replay, has shown the same values and the same program.
"""

import collections
import hashlib
import itertools
import os
import types
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array

from jaxord._base.arrays import contents
from jaxord._margins.collection import Margins
from jaxord._margins.interface import Margin
from jaxord._models.model import Model
from jaxord._reading.frames import is_series
from jaxord._studies.checkpoints.checkpoint import Checkpoint
from jaxord._studies.checkpoints.identity import (
    describe_key,
    identify,
    structure_of,
)
from jaxord._studies.checkpoints.migration import read_stored
from jaxord._studies.checkpoints.replay import REPLAYED
from jaxord._studies.checkpoints.store import Header, Store
from jaxord._studies.checkpoints.stored import Entry, Replay, Stored
from jaxord._studies.checkpoints.truth import describe_keeping
from jaxord._studies.design import Row, is_literal, is_traced_kind
from jaxord._studies.engine.jobs import Job
from jaxord._studies.results import KeptResults
from jaxord._studies.row_function import trace_rows


class RowCheckpoint(Checkpoint):
    """Finds each row's directory among those stored, so that a design can grow or be reordered."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        key: Array,
        replicate: Callable[..., Any],
        replay: Replay,
        jobs: list[tuple[Row, Job]],
    ) -> None:
        self._key, self._replicate, self._replay = key, replicate, replay
        super().__init__(Store(path, "design.npz"), [self._entry(row, job) for row, job in jobs])

    def _entry(self, row: Row, job: Job) -> Entry:
        """A row's entry. Its header has any plain values, from which it can be traced again."""
        digest, models = _describe_row(row)
        fields = {"row": digest, "labels": str(row), "code": _code_digest(self._replicate)}
        fields |= describe_keeping(job.results)
        if all(type(value) in (int, float, str, bool, type(None)) for value in row.values.values()):
            fields |= {"values": row.values}  # type: ignore[dict-item]
        snapshot = job.replicator.snapshot
        known_as = identify(self._key, snapshot, snapshot.outputs, models, "function", **fields)
        return Entry(job, known_as, self._replay, row)

    def _find_stored(self) -> None:
        """Gives each row its stored results, and raises if the directory is another study's."""
        key, header = describe_key(self._key), self._root.read_header()
        if header is None:
            self._root.write_header(Header(key, [], [], []))
        elif differing := [name for name in key if header.fields.get(name) != key[name]]:
            raise self._root.refusal(differing[0])
        stored = read_stored(map(Store, sorted(self._root.path.glob("row-*"))), self._entries)
        candidates = self._candidates(stored)
        taken: set[Stored] = set()

        def free_for(entry: Entry) -> list[Stored]:
            return [each for each in candidates[entry] if each not in taken]

        # Rows that are bit for bit the same come first, so that no near twin takes their results.
        for exactly in (True, False):
            for entry in self._unmatched():
                chosen = [each for each in free_for(entry) if each.is_exactly(entry) == exactly]
                entry.stored = _first_match(entry, chosen, len(candidates[entry]) > 1)
                if entry.stored is not None:
                    taken.add(entry.stored)
        for entry in self._unmatched():
            for each in free_for(entry):
                if changed := each.change(entry, is_function_known=bool(taken)):
                    raise self._root.refusal(changed, each.header)
        if not taken:
            self._check_against_another_row(stored)

    def _unmatched(self) -> list[Entry]:
        return [entry for entry in self._entries if entry.stored is None]

    def _candidates(self, stored: list[Stored]) -> dict[Entry, list[Stored]]:
        """For each entry, the stored rows that may be its own, with those of equal labels first.

        They have the same values, as far as those can be written down.
        """
        by_values = collections.defaultdict(list)
        for each in stored:
            for digest in each.digests():
                by_values[digest].append(each)
        return {
            entry: sorted(by_values[entry.field("row")], key=lambda x: not x.has_labels_of(entry))
            for entry in self._entries
        }

    def _check_against_another_row(self, stored: list[Stored]) -> None:
        """Raises if the function does not reproduce a stored row that is not in the design.

        When all the rows are new, that is the only way to tell whose checkpoint this is.
        """
        keeps_all = "keep=" not in self._entries[0].identity.header.fields
        for each in stored:
            if keeps_all != ("keep=" not in each.header.fields):
                raise self._root.refusal("keep=")
            if (values := each.header.fields.get("values")) is None:
                continue
            row = Row(values, values, {})
            try:
                (function,) = trace_rows(self._replicate, self._key, [row])
            except Exception as error:  # Whatever it is, the stored function did not raise it.
                raise self._root.refusal("function", each.header) from error
            job = Job(function, row.traced, KeptResults(REPLAYED, function.snapshot.outputs))
            entry = self._entry(row, job)
            # This job keeps its results only to be replayed, which must not count as a difference.
            if not keeps_all:
                entry.identity.header.fields["keep="] = False
            if differing := each.difference(entry):
                raise self._root.refusal(differing, each.header)
            return

    def _new_store(self, entry: Entry) -> Store:
        """A new directory for a row. Rows whose values have the same digest are numbered."""
        digest = entry.identity.header.fields["row"][:24]
        names = (
            f"row-{digest}-{number}" if number else f"row-{digest}" for number in itertools.count()
        )
        stores = (Store(self._root.path / name) for name in names)
        return next(store for store in stores if not store.is_started())


def _first_match(entry: Entry, stored: list[Stored], has_rivals: bool) -> Stored | None:
    """The first of these stored rows that is the entry's, if any is."""
    assert entry.row is not None
    thoroughly = has_rivals or not entry.row.is_written_out
    return next((each for each in stored if each.difference(entry, thoroughly) is None), None)


def _code_digest(function: object) -> str:
    """A hash of a function's bytecode, which tells a rewritten one from one with other levels."""

    def text(value: object) -> str:
        if isinstance(value, types.CodeType):
            return repr((value.co_code, value.co_names, [*map(text, value.co_consts)]))
        return repr(value) if isinstance(value, int | float | str | tuple) else ""

    function = getattr(function, "func", getattr(function, "__wrapped__", function))
    return hashlib.sha256(text(getattr(function, "__code__", None)).encode()).hexdigest()


def _describe_row(row: Row) -> tuple[str, list[Model]]:
    """A digest of the values, whatever their labels and their order; and the models among them.

    The digest leaves out the models' arrays, which another machine may round differently, and
    whatever is neither an array nor a literal, such as a function. Its program tells that apart.
    """
    models: list[Model] = []

    def described(value: Any) -> object:
        if isinstance(value, Model):
            models.append(value)
            return structure_of(value)
        if is_traced_kind(value):
            return contents(value)
        if is_series(value):
            return repr(list(value.items()))
        if is_literal(value):
            return value
        if isinstance(value, Mapping):
            return [(repr(name), described(value[name])) for name in sorted(value, key=repr)]
        children = jax.tree.leaves(value, is_leaf=lambda node: node is not value)
        if any(child is value for child in children):  # It is no container that JAX knows.
            return "?"
        # A margin's last field follows from its table, and is in no stored digest.
        children = children[:-1] if isinstance(value, Margin | Margins) else children
        return type(value).__name__, list(map(described, children))

    return hashlib.sha256(repr(described(row.values)).encode()).hexdigest(), models
