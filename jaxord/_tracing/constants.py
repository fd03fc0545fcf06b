"""Finding the value of a traced array that depends on no argument, such as `jnp.arange(n) % 2`.

Inside `jit` even work on constants is only recorded. We repeat the recorded operations in NumPy,
which compiles nothing. Only those that are exact are known here, so the result is XLA's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_DEEPEST = 50  # Operations, one upon another.


def _broadcast(x: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(x, tuple(added)), shape)


def _sliced(x: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _reshaped(x: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    return x.transpose(params["dimensions"] or range(x.ndim)).reshape(params["new_sizes"])


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), lambda x: x),
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "sign": np.sign,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "rem": np.fmod,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "min": np.minimum,
    "max": np.maximum,
    "floor": np.floor,
    "not": np.invert,
    "abs": np.abs,
    "div": lambda x, y: x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y,
    "select_n": lambda which, *cases: np.choose(which, cases),
}
_OTHERS: dict[str, Callable[[list[np.ndarray], dict[str, Any]], np.ndarray]] = {
    "iota": lambda _, p: _broadcast(
        np.arange(p["shape"][p["dimension"]]), p["shape"], [p["dimension"]]
    ),
    "broadcast_in_dim": lambda x, p: _broadcast(x[0], p["shape"], p["broadcast_dimensions"]),
    "concatenate": lambda x, p: np.concatenate(x, p["dimension"]),
    "stack": lambda x, p: np.stack(x, p["axis"]),
    "tile": lambda x, p: np.tile(x[0], p["reps"]),
    "squeeze": lambda x, p: np.squeeze(x[0], tuple(p["dimensions"])),
    "transpose": lambda x, p: x[0].transpose(p["permutation"]),
    "reshape": lambda x, p: _reshaped(x[0], p),
    "slice": lambda x, p: _sliced(x[0], p),
}


class _Unknown(Exception):
    """The value depends on an argument, or on an operation that is not listed."""


def constant_value(array: Any) -> np.ndarray | None:
    """The array's value if it can be known while tracing, and otherwise `None`."""
    try:
        with np.errstate(all="ignore"):
            return _value(array, {}, 0)
    except _Unknown:
        return None


def _value(array: Any, known: dict[int, np.ndarray], depth: int) -> np.ndarray:
    if not isinstance(array, jax.core.Tracer):
        if jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.extended):
            raise _Unknown
        return np.asarray(jax.device_get(array))
    if id(array) not in known:
        source = getattr(array, "parent", None)
        if depth > _DEEPEST:
            raise _Unknown
        if source is None:
            constant = array.get_const() if hasattr(array, "get_const") else None
            if constant is None:
                raise _Unknown
            found = _value(constant, known, depth + 1)
        else:
            inputs = [_value(each, known, depth + 1) for each in source.in_tracers]
            found = _apply(source, inputs)[list(source.outvars).index(array.val)]  # type: ignore[attr-defined]
        known[id(array)] = found.astype(array.dtype)
    return known[id(array)]


def _apply(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _run(params["jaxpr"], inputs)
    if name not in _ELEMENTWISE and name not in _OTHERS:
        raise _Unknown
    found = _ELEMENTWISE[name](*inputs) if name in _ELEMENTWISE else _OTHERS[name](inputs, params)
    kind = equation.outvars[0].aval
    return [np.broadcast_to(np.asarray(found).astype(kind.dtype), kind.shape)]


def _run(program: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    jaxpr, constants = program.jaxpr, [_value(each, {}, 0) for each in program.consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> np.ndarray:
        is_literal = isinstance(variable, Literal)
        return np.asarray(variable.val if is_literal else values[variable], variable.aval.dtype)

    for equation in jaxpr.eqns:
        found = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))
