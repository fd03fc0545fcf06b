"""The checkpoint format.

A checkpoint is a directory. Version 2 holds:

- `study.npz`: `header`, which is JSON with the `version` and what identifies the study; the models'
  arrays as `parameter_0`, ...; the float arrays that the function closes over as `constant_0`, ...;
  and, if only sums are kept, the leaves of the first replications as `witness_0`, ...
- `part-<first>-<end>.npz`: `range`, the study's `id`, and the results of replications `first` to
  `end - 1`, or their sums, as `leaf_0`, `leaf_1`, ... `paths` says what each leaf is.

Every file is written once, under a temporary name, and renamed when it is safely on disk. The zip
format's checksums reveal damage. Nothing is pickled.
"""

import contextlib
import itertools
import json
import os
import re
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

import filelock
import numpy as np

from jaxord._base.errors import warn
from jaxord._base.version import __version__
from jaxord._storage.archive import (
    UNFINISHED,
    DamagedError,
    local_path,
    read_archive,
    write_archive,
)
from jaxord._studies.results import Part

VERSION = 2
_PART = re.compile(r"part-(\d+)-(\d+)\.npz")


class Header(NamedTuple):
    """The contents of `study.npz`: JSON values, and three lists of arrays."""

    fields: dict[str, Any]
    parameters: list[np.ndarray]
    constants: list[np.ndarray]
    witnesses: list[np.ndarray]


def is_of_another_release(header: Header) -> bool:
    return bool(header.fields["software"][0] != __version__)


_LISTS = ("parameter", "constant", "witness")  # What a header's arrays are called in its file.
_RESTORE = "Restore it, or use a new path."


class Store:
    """Reads and appends to one checkpoint directory."""

    def __init__(self, path: str | os.PathLike[str], header: str = "study.npz") -> None:
        self.path, self._header = local_path(path), header
        self._id = ""

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Keeps a second run out. The system frees the lock when its process dies."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"The checkpoint {self.path} is a file. Give a directory's path.")
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock", timeout=0, fallback_to_soft=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"The checkpoint {self.path} is in use by another run, and was left untouched. "
                "Wait for that run to end, or use another path."
            ) from None
        except OSError:
            if os.access(self.path, os.W_OK):  # Nobody can damage a checkpoint that is read-only.
                warn(
                    f"{self.path} cannot be locked. Make sure that no other run uses it meanwhile."
                )
        try:
            yield
        finally:
            if lock.is_locked:  # A forked child does not hold it.
                with contextlib.suppress(OSError):  # A refused run is to leave no trace.
                    os.unlink(lock.lock_file)
                lock.release()

    def is_started(self) -> bool:
        return (self.path / self._header).exists()

    def refusal(self, differing: str, stored: Header | None = None) -> ValueError:
        """The error for a checkpoint of another study. `differing` names what is not the same."""
        upgrade = ""
        if stored is not None and is_of_another_release(stored):
            upgrade = (
                f" It was stored by jaxord {stored.fields['software'][0]}, and some defaults have "
                "changed since. The manual's page Upgrading (docs/upgrading.md) has the step that "
                "gives the same results again."
            )
        return ValueError(
            f"The checkpoint {self.path} is from a study with a different {differing}, and was "
            f"left untouched. Use a new path, or the original {differing}.{upgrade}"
        )

    def read_header(self) -> Header | None:
        """The stored header, or `None` for a directory that is empty or does not exist."""
        if not self.is_started():
            self._check_empty()
            return None
        try:
            arrays = self._load(self._header)
            header = json.loads(arrays.pop("header").item())
            if header["version"] > VERSION:
                raise ValueError(
                    f"The checkpoint {self.path} has format version {header['version']}, and this "
                    f"jaxord reads up to version {VERSION}. Upgrade jaxord."
                )
            self._id = header["id"]
            return Header(header, *(_numbered(name, arrays) for name in _LISTS))
        except DamagedError as error:
            raise self._damaged(f"{self._header} cannot be read ({error})", _RESTORE) from error
        except (KeyError, json.JSONDecodeError) as error:
            raise self._damaged(f"{self._header} is incomplete", _RESTORE) from error

    def _check_empty(self) -> None:
        """Refuses a directory that has files but not our header, and says what it seems to be."""
        found = os.listdir(self.path) if self.path.exists() else []
        names = [name for name in found if name[0] != "." and name != "lost+found"]
        if other := {"study.npz", "design.npz"} & set(names):
            maker = "study" if "design.npz" in other else "monte_carlo"
            raise ValueError(f"{self.path} is a checkpoint of {maker}. Use a new path.")
        if any(_PART.fullmatch(name) or name.startswith("row-") for name in names):
            raise self._damaged(f"{self._header} is missing", _RESTORE)
        if names:
            raise ValueError(
                f"{self.path} holds other files and is not a checkpoint. Give a new or an "
                "empty directory."
            )

    def write_header(self, header: Header) -> Header:
        """Starts a checkpoint under a new id, and returns the header as it was stored."""
        self._id = uuid.uuid4().hex
        fields = {"version": VERSION, "id": self._id, **header.fields}
        arrays = {
            f"{name}_{i}": _storable(array)
            for name, listed in zip(_LISTS, header[1:], strict=True)
            for i, array in enumerate(listed)
        }
        self._save(self._header, header=np.array(json.dumps(fields)), **arrays)
        return header._replace(fields=fields)

    def read_parts(self, header: Header) -> list[Part]:
        """The stored results, in order. A lost part just leaves a gap to fill."""
        parts = []
        faults = []
        for entry in sorted(self.path.iterdir()):
            if found := _PART.fullmatch(entry.name):
                first, end = map(int, found.groups())
                try:
                    parts.append(self._read_part(entry.name, first, end, header))
                except DamagedError as error:
                    faults.append(f"{entry.name} cannot be read ({error})")
        if faults:
            files = "that file, and its" if len(faults) == 1 else "those files, and their"
            raise self._damaged(
                "; ".join(faults), f"Delete {files} replications will be computed again."
            )
        return parts

    def _read_part(self, name: str, first: int, end: int, header: Header) -> Part:
        """Reads one file, and checks that it is this study's and holds what its name says."""
        arrays = self._load(name)
        if str(arrays.pop("id", "")) != self._id or list(arrays.pop("range", ())) != [first, end]:
            raise DamagedError("it was renamed or is from another study")
        shapes = {path: (end - first, *shape) for path, shape, _ in header.fields["statistic"]}
        paths = list(map(str, arrays.get("paths", shapes)))  # By default, those of the header.
        leaves = _numbered("leaf", arrays)
        found = dict(zip(paths, leaves, strict=False))
        holds_sums = bool(header.witnesses)  # The header does not list their shapes.
        has_wrong_shape = any(found[path].shape != shapes[path] for path in {*found} & {*shapes})
        if len(leaves) != len(paths) or (has_wrong_shape and not holds_sums):
            raise DamagedError("it lacks some of its results")
        return Part(first, end, found)

    def write_part(self, part: Part) -> None:
        leaves = {f"leaf_{i}": _storable(leaf) for i, leaf in enumerate(part.arrays.values())}
        self._save(
            f"part-{part.first:010d}-{part.end:010d}.npz",
            id=np.array(self._id),
            range=np.array([part.first, part.end]),
            paths=np.array(list(part.arrays)),
            **leaves,
        )

    def remove_if_empty(self) -> None:
        """Removes the header unless some results are stored under it."""
        if not any(self.path.glob("part-*")):
            (self.path / self._header).unlink()

    def remove_unfinished(self) -> None:
        """Removes the temporary files that a killed run has left."""
        for entry in self.path.glob(f"{UNFINISHED}*"):
            with contextlib.suppress(OSError):
                entry.unlink()

    def _save(self, name: str, **arrays: np.ndarray) -> None:
        try:
            self.path.mkdir(exist_ok=True)
            write_archive(self.path / name, arrays)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to the checkpoint {self.path}: {error.strerror or error}. What "
                "was saved before is intact. Free some space, and repeat the call to resume.",
            ) from error

    def _load(self, name: str) -> dict[str, np.ndarray]:
        try:
            return read_archive(self.path / name)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not read {self.path / name}: {error.strerror or error}. The file may well "
                "be intact, so keep it. Check its permissions and its drive, and repeat the call.",
            ) from error

    def _damaged(self, cause: str, remedy: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} is damaged: {cause}. {remedy}")


def _numbered(name: str, arrays: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The arrays `name_0`, `name_1`, ..., up to the first that is missing."""
    names = itertools.takewhile(arrays.__contains__, (f"{name}_{i}" for i in itertools.count()))
    return [arrays[each] for each in names]


def _storable(array: np.ndarray) -> np.ndarray:
    """Widens a type that NumPy's format lacks, such as bfloat16, to float32, which is exact."""
    is_plain = array.dtype.kind in "biufc" and array.dtype.isbuiltin == 1
    return array if is_plain else array.astype(np.float32)
