"""A bounded folder of files that only this user can have written.

They hold machine code, so one that anybody else could have changed is never read. Many processes
may use the folder at once, and whatever goes wrong with it only means that nothing is kept.
"""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
from pathlib import Path

_MOST_BYTES = 2**29
_MOST_FILES = 2000
_OURS = re.compile(r"[0-9a-f]{64}\.jaxord(\.\w+)?")  # With a further suffix until it is complete.
_SEAL_BYTES = 32


def cache_folder() -> Path | None:
    """The folder that `JAXORD_CACHE_DIR` names, or ours in the user's cache, if it is private."""
    chosen, caches = os.environ.get("JAXORD_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME", "")
    if chosen == "":
        return None
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(chosen or Path(caches if os.path.isabs(caches) else "~/.cache", "jaxord"))
        folder = folder.expanduser().resolve()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder, folder.stat()):
            return folder
    return None


def _is_private(path: Path, status: os.stat_result) -> bool:
    if os.name != "posix":  # Windows has no such modes, and keeps other users out of a home.
        return path.is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def entry_for(folder: Path, description: str) -> Path:
    return folder / f"{hashlib.sha256(description.encode()).hexdigest()}.jaxord"


def read_entry(path: Path) -> bytes | None:
    """What was stored under this name, unless it is missing, damaged or open to others."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if _is_private(path, os.fstat(file.fileno())):
            seal, content = file.read(_SEAL_BYTES), file.read(_MOST_BYTES)
            if seal == _seal(path, content):
                with contextlib.suppress(OSError):
                    os.utime(path)  # Those that were unused for longest go first.
                return content
    return None


def write_entry(path: Path, content: bytes) -> None:
    if len(content) > _MOST_BYTES // 8:
        return
    with contextlib.suppress(OSError):
        descriptor, partial = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_seal(path, content) + content)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(path.parent)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _trim(folder: Path) -> None:
    found = []
    for name in filter(_OURS.fullmatch, os.listdir(folder)):
        with contextlib.suppress(FileNotFoundError):  # Another process has just removed it.
            status = (folder / name).stat()
            found.append((status.st_mtime, status.st_size, name))
    total = 0
    for count, (_, size, name) in enumerate(sorted(found, reverse=True)):
        total += size
        if total > _MOST_BYTES or count >= _MOST_FILES:
            (folder / name).unlink(missing_ok=True)
