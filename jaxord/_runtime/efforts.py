"""How hard XLA works on a program for a CPU. JAX takes such options only on the outermost `jit`."""

import functools
import os
from typing import Any, Literal, TypeAlias

import jax

from jaxord._runtime.platform import on_cpu

Effort: TypeAlias = Literal["least", "light", "usual", "wide", "one core"]
Options: TypeAlias = tuple[tuple[str, Any], ...]

_LEVEL, _EMITTERS = "xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"
# XLA stops at 256 bits. With AVX-512, drawing takes about a third less time at 512.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
_OPTIONS: dict[Effort, dict[str, Any]] = {
    # Compiles three times as fast as usual, and runs a few times slower.
    "least": {_LEVEL: 0, _EMITTERS: False},
    # Still vectorises, for the inner loops of small problems.
    "light": {_LEVEL: 1, _EMITTERS: False, "xla_llvm_disable_expensive_passes": True},
    "usual": {},
    "wide": _WIDE,
    # Where copies of a program fill the cores, splitting its kernels only moves data between them.
    "one core": _WIDE | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
}


def options_for(effort: Effort) -> Options:
    """The options for this effort that the user has not set."""
    if not on_cpu():
        return ()
    chosen = os.environ.get("XLA_FLAGS", "")
    return tuple(item for item in _OPTIONS[effort].items() if item[0] not in chosen)


def known_options(options: Options) -> dict[str, Any]:
    """Those that the installed XLA takes, which we try, because options change between versions."""
    return {name: value for name, value in options if name == _LEVEL or _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: str | bool) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
