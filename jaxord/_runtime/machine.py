"""What the operating system lets this process use: cores and memory, in a container or not."""

import contextlib
import ctypes
import functools
import math
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_PROCESSORS = Path("/proc/cpuinfo")


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if a container limits its CPU time."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _cpu_quota()))


@functools.cache
def processor() -> list[str]:
    """What tells this kind of processor from others. Off Linux, that is the machine's name."""
    fields = ("model", "cpu family", "flags", "Features", "CPU implementer", "CPU part")
    with contextlib.suppress(OSError):
        first = _PROCESSORS.read_text().split("\n\n")[0].splitlines()
        if lines := [line for line in first if line.startswith(fields)]:
            return [platform.machine(), *platform.libc_ver(), *lines]
    return [platform.machine(), platform.node()]


@functools.cache
def usable_memory() -> float:
    """The machine's memory in bytes, or less in a container with a limit; infinite if unknown."""
    limits = [_installed_memory()]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
    return min(limits)


@functools.cache
def _cpu_quota() -> float:
    """How many cores' worth of time Linux's control groups allow; infinite if they set no limit."""
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        # Version 2 keeps both numbers in one file, and version 1 in two.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            match [number for name in names for number in _numbers(group / name)]:
                case [quota, period] if quota > 0:
                    quotas.append(quota / period)
    return min(quotas)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, since each one's limit holds."""
    paths = ["/"]
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                paths.append(path)
    for path in paths:
        group = PurePosixPath(path.lstrip("/"))
        for level in (group, *group.parents):
            yield from (_GROUPS / level, _GROUPS / controller / level)  # Versions 2 and 1.


def _numbers(path: Path) -> list[int]:
    """The integers in a file; none if it is missing, or says `max` for no limit."""
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _installed_memory() -> float:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    if sys.platform == "win32":
        # MEMORYSTATUSEX is eight words: its own length comes first, and then the physical total.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            return status[1]
    return math.inf
