"""A user's function of a vector, as a pytree whose leaves are the arrays that it closes over.

The solver's implicit derivative reaches only its arguments, and `jit` compiles again for each new
Python function. So the function is traced, and its data become arguments. An estimate is then
differentiable in those data, and another call with data of the same shapes needs no compilation.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray
from jaxord._base.placement import is_eager
from jaxord._base.pytree import PyTree, static
from jaxord._runtime.efforts import Effort, known_options, options_for
from jaxord._tracing.program_key import program_key

_KEPT_PROGRAMS = 16
_PRECISION = "highest"  # A user's `x @ b` is otherwise TF32 on a GPU, too rough to search on.


class _Program:
    """A jaxpr. Two that compute the same, with the same derivative, are equal."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr

    @functools.cached_property
    def key(self) -> Hashable:
        """The key of the program's derivative, which shows any custom rules that it has."""

        def derivative(constants: list[Any], vector: Array) -> Any:
            return jax.jvp(Closure(constants, self), (vector,), (vector,))

        *constants, vector = (
            jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
            for v in self.jaxpr.invars
        )
        return program_key(jax.make_jaxpr(derivative)(constants, vector))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and (self is other or self.key == other.key)


class Closure(PyTree):
    """A traced function, which is called like the original.

    Attributes:
        constants: The arrays that it closed over.
        program: Its jaxpr, which takes those arrays and then the vector.
    """

    constants: list[Any]
    program: _Program = static()

    @classmethod
    def of(cls, function: Callable[[Array], Array], like: AnyArray) -> "Closure":
        """Traces a function of a vector that has the shape and the type of `like`."""
        # A new wrapper, or JAX would remember the arrays that the function used to close over.
        with jax.default_matmul_precision(_PRECISION):
            traced = jax.make_jaxpr(lambda vector: function(vector))(like)
        constants = [x if isinstance(x, jax.Array) else np.asarray(x) for x in traced.consts]
        # A program that is kept must not keep them: JAX reuses its copy of a NumPy array for as
        # long as that copy lives, even if the array has changed.
        jaxpr = traced.jaxpr
        opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        return cls(constants, _Program(opened))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of what the function returns."""
        return self.program.jaxpr.outvars[0].aval.shape

    def __call__(self, vector: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants, vector)[0]


def run(work: Callable[..., Any], closure: Closure, *arrays: Any, **settings: Hashable) -> Any:
    """`work(closure, *arrays, **settings)`, jitted. Eager calls share the last few programs."""
    if is_eager(closure, arrays):
        jitted = _kept(work, closure.program, "light", *settings.items())
    else:
        jitted = _jitted(work, closure.program, "usual", *settings.items())
    return jitted(closure.constants, *arrays)


def _jitted(work: Callable[..., Any], program: _Program, effort: Effort, *settings: Any) -> Any:
    def call(constants: list[Any], *arrays: Any) -> Any:
        with jax.default_matmul_precision(_PRECISION):  # For rules that are traced only now.
            return work(Closure(constants, program), *arrays, **dict(settings))

    return jax.jit(call, compiler_options=known_options(options_for(effort)) or None)


_kept = functools.lru_cache(maxsize=_KEPT_PROGRAMS)(_jitted)
