"""Keeping a second run out of a checkpoint. The system frees the lock when its process dies."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxord._base.errors import warn


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    try:
        descriptor = _acquire(directory)
    except BlockingIOError:
        raise ValueError(
            f"The checkpoint {directory} is in use by another run, and was left untouched. Wait "
            "for that run to end, or use another path."
        ) from None
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _acquire(directory: Path) -> int | None:
    # Locking the directory itself leaves nothing behind. NFS and Windows need a writable file.
    for path, flags in ((directory, os.O_RDONLY), (directory / ".lock", os.O_RDWR | os.O_CREAT)):
        try:
            return _open_locked(path, flags)
        except BlockingIOError:
            raise
        except OSError:
            continue
    warn(f"{directory} cannot be locked. Make sure that no other run uses it at the same time.")
    return None


def _open_locked(path: Path, flags: int) -> int:
    descriptor = os.open(path, flags)
    try:
        if sys.platform == "win32":
            import msvcrt

            try:
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            except PermissionError as error:
                raise BlockingIOError from error
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
