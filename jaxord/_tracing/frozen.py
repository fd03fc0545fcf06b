"""Noticing random numbers that are drawn once, and then serve in every replication.

A study traces its function once. A draw from NumPy's or Python's generator is then a constant of
the program, as is one from a key that the function closes over, and the study would look far more
precise than it is. So we find the generators that the function can reach, and see whether tracing
moves them. Fixed keys show in the program itself.
"""

import contextlib
import dis
import functools
import inspect
import pickle
import random
import site
import sysconfig
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxord._base.errors import warn
from jaxord._base.placement import is_traced
from jaxord._models.model import Model
from jaxord._tracing.operations import Profile

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_MAKERS = {"default_rng", "RandomState"}  # Code that names these makes a generator of its own.
_CACHED = type(functools.cache(len))
_LIBRARIES = {"jax", "jaxord", "numpy", "scipy", "pandas", "polars", "builtins"}
_DEPTH, _MOST_ITEMS = 7, 64  # How many references the search follows, in depth and in breadth.


class FrozenDrawError(ValueError):
    """A function would have the same random numbers in every replication."""


class Surroundings:
    """What a function can reach, as it was before the function was traced."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._reached = list(_reachable(function, _DEPTH, set()))
        self._generators = [item for item in self._reached if isinstance(item, _GENERATORS)]
        self._before = _states(self._generators)

    @property
    def has_repaired_model(self) -> bool:
        """A checkpoint allows for more rounding in such a model, and only this search finds one."""
        models = [item for item in self._reached if isinstance(item, Model) and not is_traced(item)]
        return any(jax.device_get(model.info.repaired).any() for model in models)

    def check_randomness(self, profile: Profile, remedy: str, needs_key: bool) -> None:
        """Raises if the function, now traced, has the same random numbers in every replication."""
        # A callback runs anew in each replication, so a generator that it makes is in order.
        makes_generator = not profile.callbacks and any(
            _MAKERS & _names(item.__code__) for item in self._reached if inspect.isfunction(item)
        )
        if makes_generator:
            cause = "makes a NumPy generator, which runs only when JAX traces it"
        elif _states(self._generators) != self._before:
            cause = "draws from a NumPy or Python generator, which runs only when JAX traces it"
        elif profile.draws_from_fixed_key:
            cause = "draws from a key that is the same in every replication"
        else:
            if needs_key and not profile.varies and not profile.callbacks:
                warn(f"Your function ignores its key, so every replication is the same. {remedy}")
            return
        raise FrozenDrawError(
            f"Your function {cause}, so every replication gets the same draw. {remedy} If one "
            "fixed draw is what you want, make it outside the function."
        )


def _states(generators: list[Any]) -> list[object]:
    """The states of Python's and NumPy's global generators, and of those given that have one."""
    given = [pickle.dumps(item) for item in generators if not isinstance(item, random.SystemRandom)]
    return [random.getstate(), pickle.dumps(np.random.get_state(legacy=False)), *given]  # noqa: NPY002


def _reachable(item: object, depth: int, seen: set[int]) -> Iterator[object]:
    """The user's functions and objects that a function can get at."""
    if id(item) in seen or isinstance(item, types.ModuleType | type):
        return
    seen.add(id(item))
    if isinstance(item, (*_GENERATORS, Model)):
        yield item
    elif depth and (referents := _referents(item)) is not None:
        yield item
        for referent in referents:
            yield from _reachable(referent, depth - 1, seen)


def _referents(item: object) -> list[object] | None:
    """What a container, function or object refers to; `None` if it belongs to a library."""
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, list | tuple | dict):
        return list(item.values() if isinstance(item, dict) else item)[:_MOST_ITEMS]
    if inspect.isroutine(item) and hasattr(item, "__self__"):
        return [item.__self__, getattr(item, "__func__", None)]
    module = (item if inspect.isfunction(item) else type(item)).__module__ or ""
    # A study's own wrappers lead to the user's function.
    is_ours = module.startswith("jaxord._studies")
    is_wrapper = is_ours and "<locals>" in getattr(item, "__qualname__", "")
    if module.partition(".")[0] in _LIBRARIES and not is_wrapper:
        return None
    if isinstance(item, _CACHED):  # What a cached function draws is meant to be drawn once.
        return None
    if not inspect.isfunction(item):
        attributes = list(getattr(item, "__dict__", {}).values())[:_MOST_ITEMS]
        return [*attributes, vars(type(item)).get("__call__")]
    referents = [item.__globals__.get(name) for name in _globals(item.__code__)]
    for cell in item.__closure__ or ():
        with contextlib.suppress(ValueError):  # A variable that has no value yet.
            referents.append(cell.cell_contents)
    for own in list(filter(_is_users_module, referents)):
        referents += [vars(own).get(name) for name in _names(item.__code__)]
    return [*referents, *(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]


def _is_users_module(item: object) -> bool:
    file = vars(item).get("__file__") if isinstance(item, types.ModuleType) else None
    return bool(
        file and not file.startswith((sysconfig.get_path("stdlib"), *site.getsitepackages()))
    )


def _globals(code: types.CodeType) -> set[str]:
    """The global variables that some code reads, with those of the functions inside it."""
    inner = (_globals(item) for item in code.co_consts if isinstance(item, types.CodeType))
    read = {
        x.argval for x in dis.get_instructions(code) if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    }
    return read.union(*inner)


def _names(code: types.CodeType) -> set[str]:
    """The globals and attributes that some code names, with those of the functions inside it."""
    inner = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*inner)
