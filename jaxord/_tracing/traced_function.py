"""Tracing a user's function once, together with the values that it closes over.

JAX knows a function by its identity, and would reuse an old trace after a global variable has
changed. A study instead traces anew in each call, and from then on knows the function by that
program: in this process by its `key`, and in a checkpoint by what is `exported`.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import mlir

from jaxord._base.arrays import contents
from jaxord._base.placement import is_eager
from jaxord._tracing.harvest import notes_in, run_noted
from jaxord._tracing.operations import buried_constants, profile
from jaxord._tracing.program_key import program_key
from jaxord._tracing.rewriting import with_watched_callbacks

# In StableHLO's text: the name of a module or a function, and the contents of a float array.
_SYMBOL = re.compile(r"(?<=module )@\S+|(?:(?<=private )|(?<= call )|(?<=\.call ))@[^\s(]+")
_FLOAT_ARRAY = re.compile(r"dense<[^>]*>(?= : tensor<(?:\d+x)+f(?:32|64)>)")


class Exported(NamedTuple):
    """A program as another process can recognise it.

    Attributes:
        digest: A hash of the program, with the values that it closes over.
        outline: The same without the contents of its float arrays, which a solver may have rounded.
        opaque: Whether it does more than the digest shows, as a callback does.
    """

    digest: str
    outline: str
    opaque: bool


class TracedFunction:
    """A function that has been traced once. Its first argument differs between replications.

    Attributes:
        shapes: Those of its result.
        profile: What it does.
        notes: The notes that it can leave.
        traced: Whether it is inside a transformation, or closes over one's values.
        was_interrupted: Whether one of its callbacks was.
    """

    def __init__(self, function: Callable[..., Any], *arguments: object) -> None:
        """Traces the function on the shapes and types of the arguments, without running it."""
        # A new function, because JAX would answer for an old one from its cache.
        trace = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)
        # It is traced for no mesh, so that it can be run on any.
        arguments = jax.tree.map(_type_of, arguments)
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            program, self.shapes = trace(*arguments)
        # While JAX's copy of a NumPy array lives, every later use of the array gets that copy, even
        # if the array has changed. So a program that may be kept must hold other copies.
        constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in program.consts]
        self._program = ClosedJaxpr(program.jaxpr, constants)
        self._arguments = jax.tree.leaves(arguments)
        self.profile = profile(self._program)
        self.notes = notes_in(self._program)
        self.traced = not is_eager(self._program.consts)
        self.was_interrupted = False

    def run(self, *arguments: object) -> tuple[Any, Array]:
        """Runs the program, and returns its result with the bits of its notes."""
        program = self._program
        if self.profile.callbacks:
            program = with_watched_callbacks(
                program, lambda: setattr(self, "was_interrupted", True)
            )
        leaves, notes = run_noted(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), leaves), notes

    @functools.cached_property
    def key(self) -> Hashable:
        """Functions with equal keys can share a compilation."""
        if self.profile.callbacks or self.traced:
            return object()
        return program_key(self._program), jax.tree.structure(self.shapes)

    def host_contents(self) -> Hashable:
        """The present contents of the NumPy arrays that it closes over.

        A compiled program may share their memory, so it cannot be reused once they have changed.
        """
        return tuple(contents(x) for x in self.profile.constants if not isinstance(x, jax.Array))

    def buried_arrays(self) -> list[Any]:
        """The user's arrays that a program may have to hold, as they lie in an inner `jit`."""
        return list(buried_constants(self._program))

    def float_arrays(self) -> list[np.ndarray]:
        """The constants that `Exported.outline` leaves out."""
        floats = (x for x in self.profile.constants if str(x.dtype) in ("float32", "float64"))
        return [np.asarray(jax.device_get(array)) for array in floats]

    @functools.cached_property
    def exported(self) -> Exported:
        """The program's digests, from `jax.export`.

        Lowered text may leave out the arrays that a function closes over. An exported program must
        run elsewhere, so it holds them all.
        """
        function = jax.jit(jaxpr_as_fun(self._program))
        try:
            with mlir.make_ir_context():
                exported = jax.export.export(function)(*self._arguments)
                module: Any = exported.mlir_module(serialized=False)
                text = module.operation.get_asm(enable_debug_info=False)
            opaque = bool(self.profile.callbacks)
        except Exception:  # Whatever the reason, not knowing a program is safe.
            text, opaque = function.lower(*self._arguments).as_text(), True
        text = _without_names(text)
        return Exported(_digest(text), _digest(_FLOAT_ARRAY.sub("", text)), opaque)


def _type_of(value: Any) -> jax.ShapeDtypeStruct:
    """A value's shape and type, without its sharding."""
    kind = value if isinstance(value, jax.ShapeDtypeStruct) else jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _without_names(text: str) -> str:
    """Numbers a program's functions, so that a checkpoint still opens after one is renamed."""
    symbols: dict[str, int] = {}
    return _SYMBOL.sub(lambda found: f"@{symbols.setdefault(found[0], len(symbols))}", text)
