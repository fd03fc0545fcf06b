"""What depends on the hardware: how much work to do at a time, and what fits in memory."""

import contextlib
import functools
import os
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def by_platform(*, cpu: int, accelerator: int) -> int:
    """A CPU wants pieces that stay in its cache; an accelerator wants enough to fill it."""
    return cpu if on_cpu() else accelerator


@functools.cache
def memory_bytes() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return float(statistics["bytes_limit"])
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(size: float, what: str, remedy: str) -> None:
    """Refuses work that needs more bytes than the device has, before any is allocated."""
    if size > memory_bytes():
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB, but this device has "
            f"{memory_bytes() / 1e9:,.1f} GB of memory. {remedy}"
        )


def check_matrices_fit(d: int, itemsize: int, count: int) -> None:
    check_fits(
        float(d) ** 2 * itemsize * count,
        f"Working with {d:,} x {d:,} matrices",
        "FactorCopula samples this many variables without forming such a matrix.",
    )
