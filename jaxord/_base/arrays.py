"""Checking arrays, and small array operations in forms that XLA compiles well.

Concrete input is checked in NumPy, which compiles nothing, and a fault raises. Traced input goes
through the same code in `jax.numpy`, and a fault becomes NaN.
"""

import functools
import hashlib
import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxord._base.limits import leaves_of
from jaxord._base.placement import is_traced

AnyArray: TypeAlias = np.ndarray | jax.Array
"""A NumPy array, a JAX array or a tracer."""

SameArray = TypeVar("SameArray", bound=AnyArray)
Flags: TypeAlias = AnyArray | np.bool_ | bool

FEW_VARIABLES = 64
"""The number of variables up to which a problem counts as small.

Compile time then matters more than run time, and the variables are too few to vectorise over.
It also decides the layout of draws, and so what a key gives. It must not change.
"""

_SHORT_ROW = 16  # A running sum by masks costs the square of a row's length.
_FEW_TERMS = 8  # A sum that is written out term by term takes longer to compile with each.


def numpy_unless_traced(*arrays: object) -> Any:
    """`jax.numpy` if any array is traced; or else NumPy, which checks input without compiling."""
    return jnp if is_traced(*arrays) else np


def numpy_unless_on_device(*arrays: object) -> Any:
    """`jax.numpy` if any array is JAX's, and otherwise NumPy.

    This is for the work between kernels. Their small results are NumPy arrays and stay on the host,
    where nothing is compiled, and their large ones stay on the device.
    """
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)) else np


def float_dtype(*inputs: object) -> np.dtype:
    """The precision to work in: that of the float arrays given, or else JAX's default."""
    sizes = {
        leaf.dtype.itemsize
        for leaf in leaves_of(inputs, is_leaf=lambda node: isinstance(node, dict))
        if isinstance(getattr(leaf, "dtype", None), np.dtype)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    }
    # Without x64, JAX turns float64 into float32 here.
    widest = np.float32 if sizes and max(sizes) <= 4 else np.float64
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def require(holds: Flags, array: SameArray, explain: Callable[..., str]) -> SameArray:
    """Returns `array` if `holds` is all true.

    Otherwise raises `ValueError(explain(*index of the first fault))`, or, if traced, puts NaN
    where `holds` is false. `holds` has the leading axes of `array`.
    """
    if is_traced(holds, array):
        return poison(holds, array)
    if not np.all(holds):
        raise ValueError(explain(*map(int, np.argwhere(~np.asarray(holds))[0])))
    return array


def require_finite(name: str, array: SameArray) -> SameArray:
    """`require` for an array that must hold no NaN and no infinity."""

    def explain(*index: int) -> str:
        place = f"{name}{list(index)}" if index else name
        return f"{place} is {array[index]}, but it must be finite. Fill in or remove that value."

    return require(numpy_unless_traced(array).isfinite(array), array, explain)


def poison(ok: Flags, array: SameArray) -> SameArray:
    """Replaces the entries that are not `ok` by NaN, or by `invalid_integer` in an integer array.

    This is how traced code, which cannot raise, reports a fault. `ok` has the array's leading axes.
    """
    xp = numpy_unless_on_device(ok, array)
    array = xp.asarray(array)
    ok = xp.reshape(ok, xp.shape(ok) + (1,) * (array.ndim - xp.ndim(ok)))
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array * xp.where(ok, 1, np.nan).astype(array.dtype)  # Derivatives are NaN too.
    return xp.where(ok, array, xp.asarray(invalid_integer(array.dtype), array.dtype))


def invalid_integer(dtype: DTypeLike) -> int:
    """What stands for NaN in an integer type: its least value, or its greatest if unsigned."""
    limits = jnp.iinfo(dtype)
    return int(limits.min or limits.max)


def is_unusable(array: AnyArray) -> AnyArray:
    """Marks infinities, and the negative integer that `poison` leaves."""
    if array.dtype.kind == "i":
        return array == invalid_integer(array.dtype)
    return numpy_unless_traced(array).isinf(array)


def by_precision(array: AnyArray, *, single: float, double: float) -> float:
    """Chooses a constant: `double` for a float64 array, and `single` for any other."""
    return double if array.dtype == np.float64 else single


def sign_of(x: jax.Array) -> jax.Array:
    """-1 for negative entries, and 1 for all others, including 0."""
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def inverse_root(x: jax.Array) -> jax.Array:
    """`1 / sqrt(x)`; but 0, with a slope of 0, at `x = 0`, as for the variance of a constant."""
    return jnp.where(x == 0, 0, jax.lax.rsqrt(jnp.where(x == 0, 1, x)))


def matmul(a: AnyArray, b: AnyArray) -> jax.Array:
    """A matrix product in full precision; the default on GPUs and TPUs is TF32 or bfloat16."""
    return jnp.matmul(a, b, precision="highest")


def small_matmul(a: AnyArray, b: AnyArray) -> jax.Array:
    """`a @ b`, written out as a sum of outer products if the inner axis is short.

    Under `vmap` on a CPU, XLA's product of two tiny matrices takes microseconds. Elementwise
    operations are fused with the work around them instead.
    """
    if not 0 < a.shape[1] <= _FEW_TERMS:
        return matmul(a, b)
    terms = (a[:, k, None] * b[None, k] for k in range(a.shape[1]))
    return jnp.asarray(functools.reduce(operator.add, terms))


def short_sum(array: jax.Array, axis: int) -> jax.Array:
    """`array.sum(axis)`, written out as additions if the axis is short, so that a CPU fuses it."""
    axis %= array.ndim
    if not 0 < array.shape[axis] <= _FEW_TERMS:
        return jnp.sum(array, axis=axis)
    terms = (jax.lax.index_in_dim(array, k, axis, False) for k in range(array.shape[axis]))
    return functools.reduce(operator.add, terms)


def bilinear(left: AnyArray, table: AnyArray, right: AnyArray) -> jax.Array:
    """`sum_ab left[a] table[a, b] right[b]`, elementwise in any further axes.

    It takes two sums because jaxlib 0.10 can miscompile, on a CPU, a float32 sum over the product
    of two broadcast arrays when another axis has length 1.
    """
    return jnp.sum(left * jnp.sum(table * right[None], axis=1), axis=0)


def with_diagonal(matrix: SameArray, value: AnyArray | float) -> SameArray:
    """The matrix with its diagonal taken from `value`, which broadcasts against it."""
    xp, d = numpy_unless_on_device(matrix, value), matrix.shape[-1]
    # A small mask is a constant of the program. A large one is computed, to keep the program small.
    on_diagonal = np.eye(d, dtype=bool) if d <= FEW_VARIABLES else xp.eye(d, dtype=bool)
    return xp.where(on_diagonal, value, matrix)


def diagonal(matrix: jax.Array) -> jax.Array:
    """A matrix's diagonal. A small one is a masked sum, which XLA fuses, unlike a gather."""
    if len(matrix) > FEW_VARIABLES:
        return jnp.diagonal(matrix)
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def running_sum(rows: SameArray, reverse: bool = False) -> SameArray:
    """Cumulative sums along the last axis. Short ones are masked sums, which fuse."""
    xp, width = numpy_unless_traced(rows), rows.shape[-1]
    if xp is np or width > _SHORT_ROW:
        return xp.cumsum(rows[..., ::-1], -1)[..., ::-1] if reverse else xp.cumsum(rows, -1)
    counted = np.tri(width, dtype=bool).T if reverse else np.tri(width, dtype=bool)
    copies = rows.shape[:-1] if is_foldable(rows) else (1,) * (rows.ndim - 1)
    # XLA evaluates work on constants while it compiles, but not if every operand is broadcast.
    mask = np.tile(counted, (*copies, 1, 1))
    return xp.sum(jnp.where(mask, rows[..., None, :], 0), axis=-1)


def is_foldable(rows: AnyArray) -> bool:
    """Whether these rows are so few that constant folding is quicker than compiling their work."""
    return rows.size <= 256 and rows.shape[-1] <= _SHORT_ROW


def outer(column: SameArray, row: SameArray) -> SameArray:
    return cast(SameArray, column[:, None] * row[None, :])


def show(vector: AnyArray, most: int = 8) -> str:
    """Formats the start of a concrete vector for a message."""
    items = [f"{float(item):.6g}" for item in np.ravel(vector)[:most]]
    if np.size(vector) > most:
        items.append("...")
    return "[" + ", ".join(items) + "]"


def row_numbers(codes: np.ndarray) -> np.ndarray:
    """Each row's place among the distinct rows, in their order. The codes are -1 or more."""
    numbers, limit = np.zeros(len(codes), np.int64), 1
    for column in codes.T:  # Far quicker than `unique` along an axis, which compares bytes.
        width = int(column.max(initial=0)) + 2
        if limit * width >= 2**63:
            numbers, limit = np.unique(numbers, return_inverse=True)[1], len(codes)
        numbers, limit = numbers * width + column + 1, limit * width
    return np.unique(numbers, return_inverse=True)[1]


def distinct_rows(codes: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row once, in order, with its total weight or its count."""
    which = row_numbers(codes)
    return codes[np.unique(which, return_index=True)[1]], np.bincount(which, weights)


def safe_log(p: AnyArray) -> Array:
    """`log(p)`; but minus infinity, with a slope of 0, where `p` is 0 or about to underflow."""
    empty = p < 16 * jnp.finfo(p.dtype).tiny
    return jnp.where(empty, -jnp.inf, _log(jnp.where(empty, 1, p)))


@jax.custom_jvp
def _log(p: Array) -> Array:
    return jnp.log(p)


# Differentiating `change / p` would square `p` first, which underflows.
_log.defjvps(lambda change, log_p, _: change * jnp.exp(-log_p))


def contents(value: Any) -> Hashable:
    """The type, the shape and the bits of an array or a number."""
    if isinstance(value, jax.Array):
        if not value.is_fully_addressable:  # Part of it is on another host, so it equals nothing.
            return object()
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        value = jax.device_get(jax.random.key_data(value) if is_key else value)
    array = np.asarray(value)
    bits = array.tobytes()
    return array.dtype.name, array.shape, bits if len(bits) < 64 else hashlib.sha256(bits).digest()
