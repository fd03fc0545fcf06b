"""Telling whether two traced programs compute the same thing.

Jaxprs compare by identity, and their printed form leaves out the values of constants. So we build a
hashable key from everything that decides a program's result.
"""

import functools
import inspect
import itertools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxord._base.arrays import contents
from jaxord._tracing.operations import is_composite, nested_programs

# Rules for transformations are new objects in each trace, and say nothing of what is computed.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy"})
_TRACED_BESIDE = frozenset({"computation"})  # Another parameter holds this function's program.
_Known = dict[int, tuple[Hashable, Any]]  # It holds the programs, so that no id is used again.


def program_key(program: Any) -> Hashable:
    """A key that holds every operation with its parameters, and the contents of every constant.

    What cannot be seen into equals nothing, so at worst equal programs get unequal keys.
    """
    return _key(program, {})


def _key(program: Any, known: _Known) -> Hashable:
    """`program_key`, with the keys of the inner programs that were already met, by their `id`."""
    if id(program) in known:
        return known[id(program)][0]
    jaxpr = getattr(program, "jaxpr", program)
    # Variables are new objects in each trace, so we number them in order of appearance.
    number = {variable: at for at, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return variable.aval, contents(variable.val)
        return number[variable]

    parts: list[Hashable] = [tuple(variable.aval for variable in number)]
    parts += map(contents, getattr(program, "consts", ()))
    for equation in jaxpr.eqns:
        params = [
            item for item in equation.params.items() if item[0] not in _RULES | _TRACED_BESIDE
        ]
        if is_composite(equation):
            params = nested_programs(equation)
        operands = tuple(map(operand, equation.invars))
        parts.append((equation.primitive, operands, _parameter(params, known), equation.ctx))
        number.update(zip(equation.outvars, itertools.count(len(number))))
    known[id(program)] = (*parts, tuple(map(operand, jaxpr.outvars))), program
    return known[id(program)][0]


def _parameter(value: Any, known: _Known) -> Hashable:
    """The key of an equation's parameter, which may hold programs or arrays."""
    if hasattr(value, "eqns"):
        return _key(value, known)
    if type(value).__name__ == "PRNGImpl":  # A named tuple of functions that read nothing else.
        return value
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, known) for item in value)
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return contents(value)
    if inspect.isroutine(value) or isinstance(value, functools.partial):
        return object()  # What a function reads may have changed.
    try:
        hash(value)
    except TypeError:
        return object()
    return value
