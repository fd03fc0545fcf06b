"""Reading the checkpoints that releases 0.2 and 0.3 wrote."""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxord._base.arrays import invalid_integer
from jaxord._base.notes import Note
from jaxord._base.pytree import PyTree
from jaxord._studies.design import Row, is_key, is_plain, is_traced_kind
from jaxord._studies.results import Part, paths_of
from jaxord._studies.snapshot import Snapshot
from jaxord.analysis._results import Result


def folder_name(row: Row) -> str:
    """The directory in which version 1 stored a row. Rows that differ can have the same one."""
    digest = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(row.values, is_leaf=lambda x: x is None):
        if is_traced_kind(leaf):
            array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            known_by: object = (array.dtype.name, array.shape, array.tobytes())
        else:
            known_by = leaf if is_plain(leaf) else row.first_labels[path[0].key]
        digest.update(repr((jax.tree_util.keystr(path), known_by)).encode())
    for name in sorted(row.values):
        if isinstance(row.values[name], PyTree):
            digest.update(str(jax.tree.structure(row.values[name])).encode())
    return f"row-{digest.hexdigest()[:24]}"


def is_ambiguous(row: Row) -> bool:
    """Whether another row could have had this one's name."""

    def is_clear(value: object) -> bool:
        if type(value) in (list, tuple):
            return all(map(is_clear, value))  # type: ignore[call-overload]
        return is_plain(value) or is_traced_kind(value)

    return not all(isinstance(v, PyTree) or is_clear(v) for v in row.values.values())


def current_paths(statistic: list[list[Any]], is_study: bool) -> list[list[Any]]:
    """A stored list of leaves, with the paths that they have in an `Outcome`."""
    if is_study:
        return [leaf for leaf in statistic if leaf[0] != ".ok"]
    return [[f".result{path}", *rest] for path, *rest in statistic]


def added_paths(shapes: Any) -> set[str]:
    """The paths of an `Outcome` that a stored one may lack, because they were added later."""
    added = {".notes"}
    for path, node in _results_in(shapes):
        added |= {path + field for field in paths_of(node) if field[1:] in node._added_fields}
    return added


def with_notes(part: Part, shapes: Any, snapshot: Snapshot, is_study: bool) -> Part:
    """Gives a part of version 1 the paths of an `Outcome`, and the notes that its flags imply.

    If the function fits something but returned no `ok`, its failures are noted as unrecorded.
    """
    if ".notes" in part.arrays:
        return part
    arrays = {path if is_study else f".result{path}": x for path, x in part.arrays.items()}
    count = part.end - part.first
    notes = np.where(arrays.pop(".ok", np.ones(count, bool)), 0, Note.INVALID_MODEL)
    flags = [arrays[f"{path}.ok"] for path, _ in _results_in(shapes)]
    for ok in flags:
        notes |= np.where(ok.reshape(count, -1).all(axis=1), 0, Note.FAILED_FIT)
    if not flags and Note.FAILED_FIT in snapshot.notes:
        notes |= Note.UNRECORDED
    return part._replace(arrays=arrays | {".notes": notes.astype(np.uint32)})


def completed(part: Part, shapes: Any) -> Part:
    """Fills in the fields that results have gained since the part was stored, as not known."""
    arrays = dict(part.arrays)
    for path, leaf in zip(paths_of(shapes), jax.tree.leaves(shapes), strict=True):
        if path not in arrays:
            unknown = np.nan if leaf.dtype.kind == "f" else invalid_integer(leaf.dtype)
            arrays[path] = np.full((part.end - part.first, *leaf.shape), unknown, leaf.dtype)
    return part._replace(arrays=arrays)


def _results_in(shapes: Any) -> list[tuple[str, Result]]:
    """The analyses' results inside a pytree, each with its path."""
    nodes = jax.tree.leaves_with_path(shapes, is_leaf=lambda node: isinstance(node, Result))
    return [(jax.tree_util.keystr(path), node) for path, node in nodes if isinstance(node, Result)]
