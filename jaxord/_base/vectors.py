"""Compiling the samplers for a CPU's widest vector registers.

XLA stops at 256 bits by default. With AVX-512, drawing takes about a third less time at 512,
and the draws are the same. JAX takes such an option only on the outermost `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxord._base.control import is_staging, is_traced

T = TypeVar("T")


@functools.cache
def _options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between versions.
        return None
    return options


def wide_jit(*static_argnames: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit`, with the widest vectors unless it is called inside a transformation."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.cache
        def jitted(nested: bool) -> Callable[..., T]:
            options = None if nested else _options()
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> T:
            return jitted(is_traced(args, kwargs) or is_staging())(*args, **kwargs)

        return run

    return decorate
