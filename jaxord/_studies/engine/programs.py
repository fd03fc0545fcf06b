"""Compiling programs on threads, and keeping only the latest few.

Each compiled program holds memory and hundreds of memory mappings, and Linux ends a process at
65,530 of those. JAX's own caches would keep thousands of programs. So each is compiled from a
function of its own, which JAX forgets along with its program once it has left the cache here.
"""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future
from typing import Any

import jax

from jaxord._base.placement import on_device
from jaxord._runtime.compilation import Program
from jaxord._runtime.efforts import Effort, Options, options_for
from jaxord._runtime.executables import prepare
from jaxord._studies.engine.batches import replicated
from jaxord._studies.snapshot import Snapshot

_MOST_KEPT = 12
# These change a program without showing in its trace.
_SETTINGS = (
    "jax_debug_infs",
    "jax_debug_nans",
    "jax_default_device",
    "jax_enable_x64",
    "jax_threefry_partitionable",
)


@dataclasses.dataclass
class _Kept:
    """A program, with a record of the NumPy arrays that it closed over when it was compiled."""

    compiled: Future[Any]
    snapshot: Snapshot
    host_contents: Hashable

    def is_usable(self) -> bool:
        """False if its compilation failed or was cancelled, or one of those arrays has changed."""
        failed = self.compiled.done() and (self.compiled.cancelled() or self.compiled.exception())
        return not failed and self.snapshot.host_contents() == self.host_contents


_kept: collections.OrderedDict[Hashable, _Kept] = collections.OrderedDict()  # The oldest first.
_lock = threading.Lock()


def start_compiling(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    *,
    snapshot: Snapshot,
    known_as: Hashable,
    effort: Effort,
    pool: Executor | None,
) -> Future[Any]:
    """Returns the future program of a function, which is a kept one if there is one.

    The function is lowered in this thread, whose JAX settings count, and compiled in the pool, or
    here if there is none. Functions with an equal `known_as` must compute the same. `snapshot` is
    the user's function inside it.
    """
    options = options_for(effort)
    leaves, structure = jax.tree.flatten(arguments)
    types = [(jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves]
    settings = [getattr(jax.config, name) for name in _SETTINGS]
    context = (jax.default_backend(), jax.sharding.get_abstract_mesh(), *settings)
    key = (known_as, structure, *types, *context, options)
    with _lock:
        kept = _kept.pop(key, None)
    if kept is None or not kept.is_usable():
        finish = _prepared(function, arguments, options, snapshot)
        compiled = pool.submit(finish) if pool else _finished(finish())
        kept = _Kept(compiled, snapshot, snapshot.host_contents())
    with _lock:
        _kept[key] = kept
        while len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return kept.compiled


@dataclasses.dataclass(frozen=True, eq=False)
class BatchProgram(Program):
    """An executable, with the arrays that its function closed over."""

    constants: list[Any]

    def __call__(self, *arguments: object) -> Any:
        return self.run(self.constants, jax.tree.leaves(arguments))


def _prepared(
    function: Callable[..., Any], arguments: tuple[Any, ...], options: Options, snapshot: Snapshot
) -> Callable[[], BatchProgram]:
    """Makes arguments of what the function closes over, to keep the user's data off the disk."""
    program = jax.make_jaxpr(function)(*arguments)
    jaxpr, place = program.jaxpr, arguments[0].sharding
    constants = [jax.device_get(x) if getattr(x, "committed", False) else x for x in program.consts]
    mesh = getattr(place, "mesh", None)
    constants = replicated(constants, mesh) if mesh else on_device(constants)

    def run_batch(constants: list[Any], leaves: list[Any]) -> Any:
        return jax.core.eval_jaxpr(jaxpr, constants, *leaves)

    given = constants, jax.tree.leaves(arguments)
    finish = prepare(jax.jit(run_batch).trace(*given), given, options, snapshot.buried_arrays())
    return lambda: BatchProgram(finish(), constants)


def _finished(value: object) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(value)
    return future
