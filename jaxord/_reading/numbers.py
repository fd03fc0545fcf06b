"""Reading numbers from any container: into NumPy if they are concrete, and else into JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxord._base.arrays import AnyArray, float_dtype
from jaxord._base.limits import check_nesting
from jaxord._base.placement import is_traced
from jaxord._reading import arrow
from jaxord._reading.frames import is_frame, is_series, read_vector, to_numbers


def read_array(name: str, value: object) -> AnyArray:
    """Converts to a numeric array that keeps its dtype: NumPy if concrete, JAX if traced.

    Whatever the caller could still change is copied, because JAX may adopt an array's memory.
    """
    check_nesting(name, value)
    try:
        if not isinstance(value, np.ndarray) and is_traced(value):
            # Under vmap a tracer can wrap a NumPy array, which `custom_jvp` cannot take.
            return jnp.array(value)
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        if isinstance(value, jax.Array):
            array = jax.device_get(value)
        else:
            array = np.array(to_numbers(value) if is_frame(value) or is_series(value) else value)
        if array.dtype == object:
            array = read_vector(name, array.ravel()).floats().reshape(array.shape)
        if array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
            return array
        problem = f"its type is {array.dtype}"
    except (TypeError, ValueError) as error:
        problem = str(error)
    raise ValueError(f"{name} must be a rectangular array of real numbers, but {problem}")


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of any input, without converting it. A list's first item stands for all."""
    value = arrow.in_chunks(value) if arrow.is_arrow(value) else value
    if hasattr(value, "shape"):
        return tuple(value.shape)
    if isinstance(value, list | tuple):
        check_nesting("An argument", value[:1])
        return (len(value), *(shape_of(value[0]) if value else ()))
    return (len(value),) if is_series(value) or isinstance(value, range) else np.shape(value)


def read_floats(name: str, value: object) -> AnyArray:
    """Converts to floats: float64 for checking in NumPy, or the tracer's own precision."""
    array = read_array(name, value)
    return array.astype(float_dtype(array)) if is_traced(array) else np.asarray(array, np.float64)
