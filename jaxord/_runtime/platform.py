"""What depends on the hardware: how much work to do at a time, and what fits in memory."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxord._runtime.machine import usable_memory

P = ParamSpec("P")
T = TypeVar("T")


def _chosen_device() -> jax.Device | str | None:
    """What `jax.default_device` has set: a device, or a platform's name."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def default_device() -> jax.Device:
    chosen = _chosen_device()
    is_name = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_name else chosen


def platform_name() -> str:
    chosen = _chosen_device() or jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def on_cpu() -> bool:
    return platform_name() == "cpu"


def on_the_platform_of_its_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a call plan for the devices of its `mesh=`, if they are not of the default kind."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        mesh = kwargs.get("mesh")
        devices = mesh.local_devices if isinstance(mesh, jax.sharding.Mesh) else []
        if not devices or devices[0].platform == platform_name():
            return function(*args, **kwargs)
        with jax.default_device(devices[0]):
            return function(*args, **kwargs)

    return run


def by_platform(*, cpu: int, accelerator: int) -> int:
    """Chooses a batch size: small enough for a CPU's cache, or enough to fill an accelerator."""
    return cpu if on_cpu() else accelerator


def memory_bytes() -> float:
    """The memory of the default device, which for a CPU is the machine's."""
    return _device_memory(default_device()) or usable_memory()


@functools.cache
def _device_memory(device: jax.Device) -> float | None:
    return (device.memory_stats() or {}).get("bytes_limit")


def check_fits(size: float, what: str, remedy: str) -> None:
    """Refuses work that needs more bytes than the device has, before any is allocated."""
    _check(size, memory_bytes(), "device", what, remedy)


def check_host_fits(size: float, what: str, remedy: str) -> None:
    """`check_fits` for NumPy arrays, which are in the machine's memory whatever the device."""
    _check(size, usable_memory(), "machine", what, remedy)


def _check(size: float, limit: float, place: str, what: str, remedy: str) -> None:
    if size > limit:
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB, but this {place} has "
            f"{limit / 1e9:,.1f} GB of memory. {remedy}"
        )


def check_matrices_fit(d: int, itemsize: int, count: int) -> None:
    """`check_fits` for `count` matrices of shape `(d, d)`."""
    check_fits(
        float(d) ** 2 * itemsize * count,
        f"Working with {d:,} x {d:,} matrices",
        "FactorCopula samples this many variables without forming such a matrix.",
    )
