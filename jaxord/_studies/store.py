"""The checkpoint format.

A checkpoint is a directory. Version 1 holds:

- `study.npz`: `header`, which is JSON with the `version` and what identifies the study, and the
  model's parameters as `parameter_0`, `parameter_1`, ...
- `part-<first>-<end>.npz`: `range`, the study's `id`, and the results of replications `first` to
  `end - 1` as `leaf_0`, `leaf_1`, ...

Every file is written once, under a temporary name, and renamed when it is safely on disk. The zip
format's checksums reveal damage. Nothing is pickled.
"""

import contextlib
import io
import json
import os
import re
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1
_STUDY = "study.npz"
_PART = re.compile(r"part-(\d+)-(\d+)\.npz")
_UNFINISHED = ".unfinished-"


class Store:
    """Reads and appends to one checkpoint directory."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._id = ""

    def read_study(self) -> tuple[dict[str, Any], list[np.ndarray]] | None:
        """The header and the parameters, or `None` if nothing is stored yet."""
        if not (self.path / _STUDY).exists():
            if self.path.exists() and not self.path.is_dir():
                raise ValueError(f"The checkpoint {self.path} is a file. Give a directory's path.")
            names = [entry.name for entry in self.path.glob("*") if not entry.name.startswith(".")]
            if any(map(_PART.fullmatch, names)):
                raise self._damaged(f"{_STUDY} is missing", "Restore it, or use a new path.")
            if names:
                raise ValueError(
                    f"{self.path} holds other files and is not a checkpoint. Give a new or an "
                    "empty directory."
                )
            return None
        remedy = "Restore it, or use a new path."
        arrays = self._load(_STUDY, remedy)
        try:
            header = json.loads(arrays.pop("header").item())
            if header["version"] != VERSION:
                raise ValueError(
                    f"The checkpoint {self.path} has format version {header['version']}, and this "
                    f"jaxord reads version {VERSION}. Upgrade jaxord."
                )
            self._id = header["id"]
            return header, [arrays[f"parameter_{i}"] for i in range(len(arrays))]
        except (KeyError, json.JSONDecodeError) as error:
            raise self._damaged(f"{_STUDY} is incomplete", remedy) from error

    def write_study(self, header: dict[str, Any], parameters: list[np.ndarray]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        self._id = uuid.uuid4().hex
        text = np.array(json.dumps({"version": VERSION, "id": self._id, **header}))
        self._save(_STUDY, header=text, **{f"parameter_{i}": a for i, a in enumerate(parameters)})

    def read_parts(self) -> dict[int, list[np.ndarray]]:
        """The stored results, by first replication. A lost part just leaves a gap to fill."""
        parts: dict[int, list[np.ndarray]] = {}
        for entry in sorted(self.path.iterdir()):
            if found := _PART.fullmatch(entry.name):
                remedy = "Delete that file, and its replications will be computed again."
                arrays, span = self._load(entry.name, remedy), list(map(int, found.groups()))
                if str(arrays.pop("id", "")) != self._id or list(arrays.pop("range", ())) != span:
                    raise self._damaged(
                        f"{entry.name} was renamed or is from another study", remedy
                    )
                parts[span[0]] = [arrays[f"leaf_{i}"] for i in range(len(arrays))]
        return parts

    def write_part(self, first: int, leaves: list[np.ndarray]) -> None:
        end = first + len(leaves[0])
        # NumPy's format has no bfloat16, and float32 holds it exactly.
        plain = [
            a if a.dtype.kind in "biufc" and a.dtype.isbuiltin == 1 else a.astype(np.float32)
            for a in leaves
        ]
        arrays = {f"leaf_{i}": leaf for i, leaf in enumerate(plain)}
        name = f"part-{first:010d}-{end:010d}.npz"
        self._save(name, id=np.array(self._id), range=np.array([first, end]), **arrays)

    def remove_unfinished(self) -> None:
        for entry in self.path.glob(f"{_UNFINISHED}*"):
            with contextlib.suppress(OSError):
                entry.unlink()

    def _save(self, name: str, **arrays: Any) -> None:
        temporary = self.path / f"{_UNFINISHED}{uuid.uuid4().hex}"
        try:
            with temporary.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(self.path / name)
        except OSError as error:
            with contextlib.suppress(OSError):
                temporary.unlink()
            raise OSError(
                error.errno,
                f"Could not write to the checkpoint {self.path}: {error.strerror or error}. What "
                "was saved before is intact. Free some space, and repeat the call to resume.",
            ) from error
        with contextlib.suppress(OSError):  # Makes the rename durable, where directories allow it.
            directory = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)

    def _load(self, name: str, remedy: str) -> dict[str, np.ndarray]:
        try:
            with zipfile.ZipFile(self.path / name) as archive:
                # Reading each member whole is what verifies its checksum.
                members = {n.removesuffix(".npy"): archive.read(n) for n in archive.namelist()}
            return {
                key: np.load(io.BytesIO(data), allow_pickle=False) for key, data in members.items()
            }
        except (
            zipfile.BadZipFile,
            EOFError,
            NotImplementedError,
            OSError,
            RuntimeError,
            ValueError,
        ) as error:
            raise self._damaged(f"{name} cannot be read ({error})", remedy) from error

    def _damaged(self, cause: str, remedy: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} is damaged: {cause}. {remedy}")
