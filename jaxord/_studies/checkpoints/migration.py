"""The migration of checkpoints of format 1, which releases 0.2 and 0.3 wrote.

It happens in memory, each time that one is opened. No stored file is ever rewritten, so nothing is
lost if the run is killed or the folder is read-only. New replications are stored in format 2.

| Format 1 | So |
|---|---|
| Has a flag `ok` in place of notes, and results with fewer fields | Its parts are completed |
| Knows a row by its directory's name, which two rows can share | The name only proposes a row |
| Has no digest of the function that can be compared | The function is known by a replay |
| Has fits from another solver | The replay allows for what that solver got wrong |
"""

import collections
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxord._base.arrays import invalid_integer
from jaxord._base.notes import Note
from jaxord._base.pytree import PyTree
from jaxord._margins.collection import Margins
from jaxord._margins.interface import Margin
from jaxord._studies.checkpoints.identity import differing_input
from jaxord._studies.checkpoints.replay import Comparison, are_few
from jaxord._studies.checkpoints.store import Store
from jaxord._studies.checkpoints.stored import Entry, Stored
from jaxord._studies.design import Row, is_key, is_plain, is_traced_kind, name_of
from jaxord._studies.engine.jobs import Job, Replicator
from jaxord._studies.results import KeptResults, Part, paths_of
from jaxord._studies.snapshot import Outcome, Snapshot
from jaxord._tracing.operations import Profile
from jaxord._tracing.rewriting import has_long_loop
from jaxord.analysis._core.solver import SEARCH_SCOPE
from jaxord.analysis._measurable import Result

# The fields that results have gained since.
_NEW_FIELDS = (
    "_deviate",
    "rows",
    "clusters",
    "random_sd",
    "df",
    "_checksum",
    "cfi",
    "tli",
    "rmsea",
    "srmr",
)
_OLD_ACCURACY = 1e-2  # That of the old solver, in a slow fit.
_MANY_STEPS = 9  # The old solver could go astray in a search that now takes as many.
_LEAST_GAIN = 1e-3  # In a log-likelihood, beyond rounding.
_FEW = 32  # With fewer ordinary fits than this, agreement among them proves too little.


def read_stored(stores: Iterable[Store], entries: list[Entry]) -> list[Stored]:
    """The directories that have been started, in whichever format, for a study of these entries."""
    found = [Stored(store, header) for store in stores if (header := store.read_header())]
    if all(each.header.fields["version"] > 1 for each in found):
        return found
    by_name = collections.defaultdict(list)
    for entry in entries:
        by_name[entry.row and _folder_name(entry.row)].append(entry)
    return [
        _Version1(each.store, each.header, by_name[each.store.path.name])
        if each.header.fields["version"] == 1
        else each
        for each in found
    ]


@dataclasses.dataclass(eq=False)
class _Version1(Stored):
    """A directory of format 1. `owners` are the rows that would have been stored under its name."""

    owners: list[Entry]

    def digests(self) -> set[object]:
        # A function was known by its place in the design, which may have changed.
        return {entry.field("row") for entry in self.owners}

    def difference(self, entry: Entry, thoroughly: bool = False) -> str | None:
        if differing := self._differing_input(entry):
            return differing
        # The arrays of a row's models are only in the directory's name.
        if entry.row and entry.identity.header.parameters and entry not in self.owners:
            return "model"
        is_same = self._has_same_leaves(entry) and _replay_agrees(
            self._with_notes(entry), entry, thoroughly
        )
        return None if is_same else entry.identity.noun

    def change(self, entry: Entry, is_function_known: bool) -> str | None:
        assert entry.row is not None
        differing = self._differing_input(entry)
        if differing or entry.row.is_written_out:
            is_changed = entry in self.owners
        else:
            may_be_rewritten = entry.row.naming == "by place" and not is_function_known
            is_new = entry.row.naming == "by name" or may_be_rewritten
            is_changed = is_new and self.has_labels_of(entry)
        return (differing or "function") if is_changed else None

    def load_into(self, entry: Entry) -> None:
        self.parts = [
            _completed(part, entry.job.results.shapes) for part in self._with_notes(entry)
        ]
        super().load_into(entry)

    def _differing_input(self, entry: Entry) -> str | None:
        """What the header did not record is left to the replay, and a row's models to its name."""
        new = entry.identity.header
        unrecorded = {
            name: new.fields[name] for name in ("kind of key", "jax_threefry_partitionable")
        }
        old = self.header._replace(
            fields=unrecorded | self.header.fields,
            parameters=new.parameters if entry.row else self.header.parameters,
        )
        return differing_input(old, entry.identity)

    def _has_same_leaves(self, entry: Entry) -> bool:
        """Whether the paths, shapes and types agree, but for the notes and the new fields."""
        stored = {_path(path, entry): rest for path, *rest in self.header.fields["statistic"]}
        stored.pop(".ok", None)
        results = _results_in(entry.job.results.shapes)
        added = {".notes", *(f"{path}.{field}" for path in results for field in _NEW_FIELDS)}
        leaves = entry.identity.header.fields["statistic"]
        return stored == {
            path: rest for path, *rest in leaves if path in stored or path not in added
        }

    def _with_notes(self, entry: Entry) -> list[Part]:
        """The parts with the paths of an `Outcome`, and the notes that their flags imply.

        If the function fits something but returned no `ok`, its failures are noted as unrecorded.
        """
        results = _results_in(entry.job.results.shapes)

        def convert(part: Part) -> Part:
            arrays = {_path(path, entry): x for path, x in part.arrays.items()}
            count = part.end - part.first
            notes = np.where(arrays.pop(".ok", np.ones(count, bool)), 0, Note.INVALID_MODEL)
            for path in results:
                is_ok = arrays[f"{path}.ok"].reshape(count, -1).all(axis=1)
                notes |= np.where(is_ok, 0, Note.FAILED_FIT)
            if not results and Note.FAILED_FIT in entry.identity.snapshot.notes:
                notes |= Note.UNRECORDED
            return part._replace(arrays=arrays | {".notes": notes.astype(np.uint32)})

        return [part if ".notes" in part.arrays else convert(part) for part in self.parts]


def _path(stored: str, entry: Entry) -> str:
    """A leaf's path in an `Outcome`. `monte_carlo` stored the result alone."""
    return stored if entry.row else f".result{stored}"


def _results_in(shapes: Outcome) -> list[str]:
    """The paths of the analyses' results."""
    nodes = jax.tree.leaves_with_path(shapes, is_leaf=lambda node: isinstance(node, Result))
    return [jax.tree_util.keystr(path) for path, node in nodes if isinstance(node, Result)]


def _completed(part: Part, shapes: Outcome) -> Part:
    """Fills in the new fields, as not known."""
    arrays = dict(part.arrays)
    for path, leaf in zip(paths_of(shapes), jax.tree.leaves(shapes), strict=True):
        if path not in arrays:
            unknown = np.nan if leaf.dtype.kind == "f" else invalid_integer(leaf.dtype)
            arrays[path] = np.full((part.end - part.first, *leaf.shape), unknown, leaf.dtype)
    return part._replace(arrays=arrays)


def _folder_name(row: Row) -> str:
    """The directory in which a row was stored. Rows that differ can have the same one."""
    digest, values = hashlib.sha256(), _without_exact_blocks(row.values)
    for path, leaf in jax.tree.leaves_with_path(values, is_leaf=lambda x: x is None):
        name = path[0].key
        if is_traced_kind(leaf):
            array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            known_by: object = (array.dtype.name, array.shape, array.tobytes())
        elif is_plain(leaf):
            known_by = leaf
        elif row.positions[name] is None:
            known_by = row.labels[name]
        else:
            known_by = name_of(row.values[name]) or row.positions[name]
        digest.update(repr((jax.tree_util.keystr(path), known_by)).encode())
    for name in sorted(row.values):
        if isinstance(row.values[name], PyTree):
            digest.update(_old_structure(values[name]).encode())
    return f"row-{digest.hexdigest()[:24]}"


class _Later(PyTree):
    """Stands in the place of a field that format 1 did not know."""


def _without_exact_blocks(tree: Any) -> Any:
    def is_margin(node: object) -> bool:
        return isinstance(node, Margin | Margins)

    return jax.tree.map(
        lambda x: x._replace(_exact=_Later()) if is_margin(x) else x, tree, is_leaf=is_margin
    )


def _old_structure(tree: Any) -> str:
    """A model's structure as text, without the static fields that came later, with defaults."""
    fields = [field for field in dataclasses.fields(tree) if field.metadata.get("static")]
    now = tuple(getattr(tree, field.name) for field in fields)
    then = now[: sum(field.default is dataclasses.MISSING for field in fields)]
    text = str(jax.tree.structure(tree)).replace(", CustomNode(_Later[()], [])", "")
    return text.replace(f"[{now!r}]", f"[{then!r}]", 1)


def _replay_agrees(parts: list[Part], entry: Entry, thoroughly: bool) -> bool:
    """Whether the stored replications come out the same, but for what the old solver got wrong.

    It dropped some estimates that exist, and gave some that do not. It did so in fits that failed
    then or fail now, or whose search is slow. Finding those takes a compilation, so they come last.
    """
    if not parts:
        return True
    found = Comparison.of(parts, functools.partial(entry.replay, entry.job), thoroughly)
    differs = found.beyond_rounding(entry.job.replicator.profile.draws)
    if are_few(differs, thoroughly) or Note.FAILED_FIT not in entry.identity.snapshot.notes:
        return are_few(differs, thoroughly)

    has_higher_maximum = _has_higher_maximum(found, entry)

    def agrees(is_slow: np.ndarray) -> bool:
        left = differs & ~_explained_by_the_solver(found, is_slow) & ~has_higher_maximum
        # It stopped early in some slow fits. A small change in the function would show in most.
        if left.sum() <= len(left) // 10:
            left &= found.differing(_OLD_ACCURACY)
        return are_few(left, thoroughly)

    return agrees(np.zeros_like(differs)) or agrees(
        _slow_searches(entry, found.first, len(differs))
    )


def _explained_by_the_solver(found: Comparison, is_slow: np.ndarray) -> np.ndarray:
    """Marks the replications that may differ only because the solver does."""
    had_failed, has_failed = (x[".notes"] & np.uint32(Note.FAILED_FIT) != 0 for x in found[1:])
    suspect = had_failed | has_failed | is_slow
    if np.sum(~suspect) < _FEW:
        # With so few others to go by, a difference must at least be one that a failure can make.
        for path, agrees in found.agreeing(_OLD_ACCURACY).items():
            pair = np.stack([found.old[path], found.new[path]]).reshape(2, *agrees.shape)
            was_blank, is_blank = ~np.isfinite(pair.astype(complex)) | (pair == 0)
            suspect &= (was_blank | (is_blank & has_failed[:, None]) | agrees).all(axis=1)
    return suspect


def _has_higher_maximum(found: Comparison, entry: Entry) -> np.ndarray:
    """Marks the replications in which the old solver had stopped at a local maximum.

    None is marked if they are many, or if any is lower, as with other data or another model.
    """
    paths = (f"{path}.log_likelihood" for path in _results_in(entry.job.results.shapes))
    gains = [found.new[path] - found.old[path] for path in paths if path in found.old]
    gain = sum(
        (x.reshape(len(x), -1).sum(axis=1) for x in gains), np.zeros(len(found.old[".notes"]))
    )
    is_higher, is_lower = gain > _LEAST_GAIN, gain < -_LEAST_GAIN
    return is_higher & (is_higher.mean() < 0.1 and not is_lower.any())


def _slow_searches(entry: Entry, first: int, count: int) -> np.ndarray:
    """Marks the replications in which some fit takes many steps."""
    shapes = entry.job.results.shapes._replace(result=jax.ShapeDtypeStruct((), bool))
    results = KeptResults(len(entry.job.results), shapes)
    job = Job(_IsSlow(entry.job.replicator), entry.job.inputs, results)
    return entry.replay(job, first, first + count)[".result"]


class _IsSlow(NamedTuple):
    """A `Replicator` that runs another, and returns only whether one of its searches was slow."""

    inner: Replicator

    @property
    def snapshot(self) -> Snapshot:
        return self.inner.snapshot

    @property
    def profile(self) -> Profile:
        return self.inner.profile

    @property
    def key(self) -> Hashable:
        return _IsSlow, self.inner.key

    def bind(self, inputs: Any) -> Callable[[Array], Outcome]:
        def is_slow(key: Array) -> Outcome:
            found = has_long_loop(self.inner.bind(inputs), key, SEARCH_SCOPE, _MANY_STEPS)
            return Outcome(found, np.zeros((), np.uint32))

        return is_slow
