"""The one place where we compile. What an earlier process compiled is loaded from disk instead.

An executable is known by its lowered text, and by all that decides what XLA makes of that text.
"""

import contextlib
import copyreg
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import jaxprs_in_params
from jax.stages import Compiled, Lowered, Traced

from jaxord._base.arrays import contents
from jaxord._runtime.efforts import Options, known_options
from jaxord._runtime.machine import processor, usable_cores
from jaxord._runtime.platform import default_device
from jaxord._runtime.private_cache import cache_folder, entry_for, read_entry, write_entry

_FLAGS = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")

# JAX 0.12 pickles a copy of its one default layout, so a loaded program's results would have types
# that equal no others. Its `repr` is its name, by which it is then pickled instead.
if repr(_LAYOUT := getattr(jax.core.ShapedArray((), np.float32), "layout", None)) == "AutoLayout":
    copyreg.pickle(type(_LAYOUT), repr)


def prepare(
    traced: Traced, arguments: object, options: Options, private: Sequence[Any] = ()
) -> Callable[[], Compiled]:
    """Lowers a program here, under this thread's settings. Any thread may then finish the work.

    Its constants are stored with it, so it is not stored if one of the `private` arrays is one.
    """
    lowered, devices = traced.lower(), _devices_of(arguments)
    path, device = _entry_of(traced, lowered, devices, options, private), default_device()

    def finish() -> Compiled:
        if path and (content := read_entry(path)):
            with contextlib.suppress(Exception):  # Whatever the reason, compiling is safe.
                trees = lowered.in_tree, lowered.out_tree
                return deserialize_and_load(content, *trees, devices[0].client, devices)
        with jax.default_device(device):
            known = known_options(options)
        _events.seen = []
        compiled = lowered.compile(known or None)
        if path and _was_compiled_here():
            with contextlib.suppress(Exception):  # Not every backend can store a program.
                write_entry(path, serialize(compiled)[0])
        return compiled

    return finish


def _devices_of(arguments: object) -> list[Any]:
    for leaf in jax.tree.leaves(arguments):
        if getattr(leaf, "committed", False):
            is_named = isinstance(leaf.sharding, jax.NamedSharding)
            return list(leaf.sharding.mesh.devices.flat if is_named else leaf.sharding.device_set)
    return [default_device()]


def _entry_of(
    traced: Traced, lowered: Lowered, devices: list[Any], options: Options, private: Sequence[Any]
) -> Path | None:
    """Where the program is kept, if it may be."""
    is_local = all(device.process_index == jax.process_index() for device in devices)
    folder = cache_folder() if is_local and jax.sharding.get_abstract_mesh().empty else None
    if folder is None:
        return None
    constants = list(traced.jaxpr.consts)
    for equation in _equations(traced.jaxpr.jaxpr, set()):
        if equation.primitive.name.endswith(("callback", "debug_print")):
            return None
        for program in jax.tree.leaves(list(equation.params.values())):
            constants += getattr(program, "consts", ())
    held = list(map(contents, constants))
    if not set(held).isdisjoint(map(contents, private)):
        return None
    module: Any = lowered.compiler_ir()
    main = next(each for each in module.body.operations if hasattr(each, "arguments"))
    settings = [item for item in jax.config.values.items() if "cache" not in item[0]]
    description = (
        lowered.as_text(),
        # The text leaves out unused arguments, some types, and from JAX 0.12 large constants.
        [str(argument.location) for argument in main.arguments],
        (traced.jaxpr.in_avals, traced.jaxpr.out_avals),
        held,
        (options, sorted(settings), [os.environ.get(name) for name in _FLAGS]),
        (sys.version, np.__version__, jax.__version__, jaxlib.__version__),
        [(each.id, each.device_kind, each.client.platform_version) for each in devices],
        (processor(), usable_cores()),
    )
    return entry_for(folder, repr(description))


def _equations(jaxpr: Any, seen: set[int]) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from _equations(inner, seen)


_events = threading.local()


def _record(event: str, **details: str | int) -> None:
    getattr(_events, "seen", []).append(event)


jax.monitoring.register_event_listener(_record)


def _was_compiled_here() -> bool:
    """One that came from JAX's own cache lacks its machine code when it is stored again."""
    seen = {name.removeprefix("/jax/compilation_cache/") for name in vars(_events).pop("seen")}
    has_none = not jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return "cache_hits" not in seen and (has_none or "compile_requests_use_cache" in seen)
