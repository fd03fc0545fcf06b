"""Keeping a second run out of a checkpoint. The system frees a lock when its process dies.

Two things are locked. Only a file's lock reaches other hosts over NFS, or exists on Windows; and
only the directory's keeps out jaxord 0.2, which locks nothing else.

That rules out filelock's `FileLock`, which opens its path for writing and so cannot lock a
directory. It also leaves its file in a checkpoint that was to stay untouched; and in older
versions, such as 3.20, a forked child keeps the lock, or frees its parent's. The package's
`lock_descriptor` has none of these faults, but it would replace `_set_lock` alone.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxord._base.errors import warn

_held: set[int] = set()  # The descriptors that this process opened itself, and has yet to close.


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Holds both locks. It raises if another run has either, and warns if locking is refused."""
    with contextlib.ExitStack() as stack:

        def acquire(lock: contextlib.AbstractContextManager[object]) -> bool:
            try:
                stack.enter_context(lock)
            except BlockingIOError:
                raise ValueError(
                    f"The checkpoint {directory} is in use by another run, and was left "
                    "untouched. Wait for that run to end, or use another path."
                ) from None
            except OSError:
                return False
            return True

        acquire(_locked(directory, os.O_RDONLY))  # Some systems cannot lock a directory.
        has_file_lock = acquire(_locked_file(directory / ".lock"))
        # A read-only checkpoint has no room for the file, but nobody can damage it either.
        if not has_file_lock and os.access(directory, os.W_OK):
            warn(f"{directory} cannot be locked. Make sure that no other run uses it meanwhile.")
        yield


@contextlib.contextmanager
def _locked_file(path: Path) -> Iterator[None]:
    """Creates and locks a file, and removes it so that a refused run leaves no trace."""
    with _locked(path, os.O_RDWR | os.O_CREAT) as descriptor:
        if not (path.exists() and os.path.samestat(os.fstat(descriptor), path.stat())):
            raise BlockingIOError  # Its last holder removed it, and a third run may have a new one.
        try:
            yield
        finally:
            if descriptor in _held:  # A forked child must not remove its parent's file.
                with contextlib.suppress(OSError):  # Windows cannot remove an open file.
                    path.unlink()


@contextlib.contextmanager
def _locked(path: Path, flags: int) -> Iterator[int]:
    """Opens and locks a path. In a forked child, leaving the context does nothing."""
    descriptor = os.open(path, flags, 0o666)
    _held.add(descriptor)
    try:
        _set_lock(descriptor, True)
        yield descriptor
    finally:
        if descriptor in _held:
            _held.remove(descriptor)
            with contextlib.suppress(OSError):  # Closing is not enough if a child has a copy.
                _set_lock(descriptor, False)
            os.close(descriptor)


def _set_lock(descriptor: int, wanted: bool) -> None:
    """Locks or unlocks without waiting. `BlockingIOError` says that another run has the lock."""
    if sys.platform == "win32":
        import msvcrt

        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK if wanted else msvcrt.LK_UNLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if wanted else fcntl.LOCK_UN)


def _drop_inherited_locks() -> None:
    """Closes a forked child's copies, which would keep the locks after its parent is killed."""
    while _held:
        os.close(_held.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_locks)
