"""Turning user input into arrays, and the two ways in which a check can fail.

Concrete input is checked in NumPy, which compiles nothing, and a fault raises. Traced input goes
through the same code in `jax.numpy`, and a fault becomes NaN.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxord._base.control import is_traced

AnyArray: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""


def namespace(*arrays: Any) -> Any:
    return jnp if is_traced(*arrays) else np


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def float_dtype(*inputs: Any) -> np.dtype:
    """The precision to work in: that of the float arrays given, or else JAX's default."""
    sizes = {
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, dict))
        if isinstance(getattr(leaf, "dtype", None), np.dtype)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    }
    widest = np.float32 if sizes and max(sizes) <= 4 else np.float64
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def read_array(name: str, value: Any) -> AnyArray:
    """Converts to a numeric array that keeps its dtype: NumPy if concrete, JAX if traced."""
    try:
        if not isinstance(value, np.ndarray) and is_traced(value):
            return jnp.asarray(value)
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype == object:
            array = (
                value.to_numpy(float, na_value=np.nan) if is_pandas(value) else array.astype(float)
            )
        if array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
            return array
        problem = f"its type is {array.dtype}"
    except (TypeError, ValueError) as error:
        problem = str(error)
    raise ValueError(f"{name} must be a rectangular array of real numbers, but {problem}")


def read_floats(name: str, value: Any) -> AnyArray:
    """Converts to floats: float64 for checking in NumPy, or the tracer's own precision."""
    array = read_array(name, value)
    return array.astype(float_dtype(array)) if is_traced(array) else np.asarray(array, np.float64)


def require(holds: AnyArray, array: AnyArray, explain: Callable[..., str]) -> AnyArray:
    """Returns `array` if `holds` is all true.

    Otherwise raises `ValueError(explain(*index of the first fault))`, or, if traced, puts NaN
    where `holds` is false. `holds` has the leading axes of `array`.
    """
    if is_traced(holds, array):
        return poison(holds, array)
    if not np.all(holds):
        raise ValueError(explain(*map(int, np.argwhere(~np.asarray(holds))[0])))
    return array


def require_finite(name: str, array: AnyArray) -> AnyArray:
    def explain(*index: int) -> str:
        place = f"{name}{list(index)}" if index else name
        return f"{place} is {array[index]}, but it must be finite. Fill in or remove that value."

    return require(namespace(array).isfinite(array), array, explain)


def poison(ok: AnyArray, array: AnyArray) -> jax.Array:
    """Marks the entries that are not ok: NaN, or an integer that no margin can take."""
    array = jnp.asarray(array)
    ok = jnp.reshape(ok, jnp.shape(ok) + (1,) * (array.ndim - jnp.ndim(ok)))
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array * jnp.where(ok, 1, jnp.nan).astype(array.dtype)  # Derivatives are NaN too.
    return jnp.where(ok, array, jnp.asarray(invalid_integer(array.dtype), array.dtype))


def invalid_integer(dtype: Any) -> int:
    limits = jnp.iinfo(dtype)
    return int(limits.min or limits.max)


def by_precision(array: AnyArray, *, single: float, double: float) -> float:
    return double if array.dtype == np.float64 else single


def matmul(a: AnyArray, b: AnyArray) -> jax.Array:
    """A matrix product in full precision; the default on GPUs and TPUs is TF32 or bfloat16."""
    return jnp.matmul(a, b, precision="highest")


def bilinear(left: AnyArray, table: AnyArray, right: AnyArray) -> jax.Array:
    """`sum_ab left[a] table[a, b] right[b]`, elementwise in any further axes.

    It takes two sums because jaxlib 0.10 can miscompile, on a CPU, a float32 sum over the product
    of two broadcast arrays when another axis has length 1.
    """
    return jnp.sum(left * jnp.sum(table * right[None], axis=1), axis=0)


def with_diagonal(matrix: AnyArray, value: AnyArray) -> jax.Array:
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), value, matrix)


def outer(column: AnyArray, row: AnyArray) -> AnyArray:
    return column[:, None] * row[None, :]


def show(vector: AnyArray, most: int = 8) -> str:
    """Formats the start of a concrete vector for a message."""
    items = [f"{float(item):.6g}" for item in np.ravel(vector)[:most]]
    return "[" + ", ".join(items + ["..."] * (np.size(vector) > most)) + "]"
