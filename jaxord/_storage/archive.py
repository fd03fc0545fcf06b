"""NumPy archives that are written whole or not at all, and read with their checksums."""

import contextlib
import errno
import io
import math
import os
import re
import stat
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

UNFINISHED = ".unfinished-"
"""How the name of a file starts while it is being written."""

_LABELS = ("header.npy", "id.npy")  # Each of our archives has one of these members.
_LARGEST_HEADER = 2**28


class DamagedError(ValueError):
    """A file was read, and is not a whole archive."""


def local_path(path: str | os.PathLike[str]) -> Path:
    """The path with `~` expanded. A URL raises, or it would become a local folder named `gs:`."""
    if re.match(r"[A-Za-z][\w+.-]+:[/\\]", os.fspath(path)):
        raise ValueError(
            f"{os.fspath(path)!r} is a URL, but jaxord uses only the file system. Mount the bucket "
            "(with gcsfuse or s3fs, for example), and give the path of the mount."
        )
    return Path(path).expanduser()


def write_archive(path: Path, arrays: dict[str, Any]) -> None:
    """Writes under a temporary name, and renames the file once it is safely on disk."""
    path = Path(os.path.realpath(path))
    earlier = path.stat() if os.path.lexists(path) else None
    if earlier and not stat.S_ISREG(earlier.st_mode):
        raise OSError(errno.EINVAL, "it is not an ordinary file")
    temporary = path.with_name(f"{UNFINISHED}{uuid.uuid4().hex}")
    try:
        # Whoever opens the file before its mode is narrowed could go on reading it.
        temporary.touch(0o600 if earlier else 0o666, exist_ok=False)
        with temporary.open("wb") as file:
            if earlier:
                _give_access(temporary, earlier)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    with contextlib.suppress(OSError):  # Makes the rename durable, where directories allow it.
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def _give_access(path: Path, earlier: os.stat_result) -> None:
    """Gives a file the owner, group and mode of an earlier one, as far as we may."""
    if (path.stat().st_uid, path.stat().st_gid) != (earlier.st_uid, earlier.st_gid):
        with contextlib.suppress(OSError):
            os.chown(path, -1, earlier.st_gid)
            os.chown(path, earlier.st_uid, -1)
    has_its_group = path.stat().st_gid == earlier.st_gid
    with contextlib.suppress(OSError):  # Some mounts have no modes.
        path.chmod(earlier.st_mode & (0o777 if has_its_group else 0o707))


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """An archive's arrays, by name.

    Raises:
        OSError: If the file cannot be read.
        DamagedError: If it can, but is not a whole archive.
    """
    _check_is_ours(path)
    data = path.read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # We never compress, so a small file that claims a great deal is not ours.
            claimed = sum(member.file_size for member in archive.infolist())
            if claimed > 20 * len(data) + 2**22:
                raise ValueError("it claims far more than it holds")
            # Reading each member whole is what verifies its checksum.
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        # The list of members has no checksum, but the archive's last record counts them, in two
        # bytes. A larger count is stored as 0xFFFF.
        declared = int.from_bytes(data[-12:-10], "little")
        if declared != min(len(members), 0xFFFF):
            raise ValueError("its list of members is incomplete")
        return {name: _read_array(raw) for name, raw in members.items()}
    except MemoryError:
        raise
    except Exception as error:  # One flipped bit can make zipfile raise almost anything.
        raise DamagedError(str(error) or type(error).__name__) from error


def _check_is_ours(path: Path) -> None:
    """Tells any other file by its list of members, so that a large one is never read."""
    if not stat.S_ISREG(path.stat().st_mode) and not path.is_dir():
        raise DamagedError("it is not an ordinary file")
    with path.open("rb") as file:
        try:
            members = zipfile.ZipFile(file).infolist()
        except Exception as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise  # The drive is at fault, and not the file.
            raise DamagedError(str(error) or type(error).__name__) from error
    if not any(x.filename in _LABELS and x.file_size <= _LARGEST_HEADER for x in members):
        raise DamagedError("it has no header")


def _read_array(raw: bytes) -> np.ndarray:
    """Reads one member. NumPy allocates whatever shape it declares, so we check that first."""
    file, npy = io.BytesIO(raw), np.lib.format
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(raw):
        raise ValueError("an array is shorter than its shape says")
    return np.load(io.BytesIO(raw), allow_pickle=False)
