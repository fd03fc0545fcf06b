"""What every model has in common."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, namespace, poison
from jaxord._base.compilation import jit_with
from jaxord._base.control import is_traced, map_in_batches
from jaxord._base.errors import read_count
from jaxord._base.platform import by_platform, check_fits
from jaxord._base.pytree import PyTree, holds_arrays
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete
from jaxord._models.info import Info
from jaxord._numerics.correlated import WIDE

Sampler: TypeAlias = Callable[[Array, int], Array]
"""Draws a block of rows from a key."""

BLOCK_VALUES = 2**19
"""The size of a block of draws. It decides what a key gives, so it is the same everywhere."""


class Model(PyTree):
    """An immutable pytree that draws samples and knows its exact moments.

    Attributes:
        info: Whether the model is valid, and how close it is to what was requested.
    """

    info: Info

    def sample(self, key: Array, shape: Any = (), *, dtype: Any = None) -> Array:
        """Draws independent samples.

        Args:
            key: A JAX random key.
            shape: The number of samples, or a tuple of sizes.
            dtype: By default int32 if every value is an integer, and otherwise the model's
                float type. `jnp.int8` takes a quarter of the memory.

        Returns:
            An array of shape `shape + (d,)`, or `shape + (N, T)` for a regression model.
        """
        dtype = self._read_dtype(dtype)
        return self._draw(check_key(key), self._read_shape(shape, dtype), dtype)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return _sample(self, key, shape, dtype)

    def mean(self) -> Array:
        """The exact mean of each variable."""
        raise NotImplementedError

    def var(self) -> Array:
        """The exact variance of each variable."""
        raise NotImplementedError

    def corr(self) -> Array:
        """The exact Pearson correlation matrix. A constant variable's correlations are 0."""
        raise NotImplementedError

    @property
    def _event_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _support(self) -> Stack:
        """Margins that take every value which the model can draw."""
        raise NotImplementedError

    def _sampler(self, dtype: np.dtype) -> Sampler:
        raise NotImplementedError

    def _summary(self) -> str:
        raise NotImplementedError

    @property
    def _draws_rows_last(self) -> bool:
        """Whether the sampler works with rows last in memory, and ends by transposing."""
        return self._event_shape[0] < WIDE

    def _structure(self) -> tuple[Any, ...]:
        """The numbers and words that, with its arrays, tell the model from others of its class."""
        return self._event_shape

    def _block_rows(self) -> int:
        """Enough rows to vectorise over, and few enough to stay in cache."""
        width = math.prod(self._event_shape)
        return max(BLOCK_VALUES // width // 16 * 16, min(256, max(1, 2**21 // width)))

    def _read_shape(self, shape: Any, dtype: np.dtype) -> tuple[int, ...]:
        if np.ndim(self.info.ok):
            raise ValueError(
                "This is a batch of models made with vmap. Sample it under vmap too, as in "
                "jax.vmap(lambda model: model.sample(key, n))(models)."
            )
        shape = shape.tolist() if isinstance(shape, np.ndarray) else shape
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        sizes = tuple(read_count("shape", size) for size in sizes)
        check_fits(
            float(math.prod(sizes + self._event_shape)) * dtype.itemsize,
            f"A sample of shape {sizes + self._event_shape}",
            "Use stream to get it in chunks, monte_carlo to reduce it, or dtype=jnp.int8.",
        )
        return sizes

    def _read_dtype(self, dtype: Any) -> np.dtype:
        support = self._support()
        whole = all(isinstance(b, Discrete) and b.whole for b in support.blocks)
        if dtype is None:
            return np.dtype(np.int32 if whole else support.dtype)
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
        if not jnp.issubdtype(dtype, jnp.integer) and not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(f"dtype must be an integer or float type, not {dtype}. Use jnp.int8.")
        holds = _holds(support, dtype)
        if not is_traced(holds) and not holds:
            raise ValueError(
                f"dtype={dtype} cannot hold every value that this model draws. Use a wider "
                "type, or leave dtype out."
            )
        return dtype

    def __repr__(self) -> str:
        if not holds_arrays(self):
            return f"{type(self).__name__}(...)"
        parts = [self._summary()]
        if not is_traced(self.info) and np.ndim(self.info.ok):
            parts.append(f"batch of {np.shape(self.info.ok)}")
        elif not is_traced(self.info):
            error = float(self.info.max_error)
            parts += ["INVALID"] * (not self.info.ok) + ["repaired"] * bool(self.info.repaired)
            parts += [f"max_error={error:.2g}"] * (error > 1e-5)
        return f"{type(self).__name__}({'; '.join(parts)})"


def _holds(support: Stack, dtype: np.dtype) -> AnyArray:
    """Whether a type holds the values that have any probability.

    Rounding is what a float type is for, but a 16-bit one must not merge counts or codes.
    """
    integer = jnp.issubdtype(dtype, jnp.integer)
    if integer:
        least, most = max(np.iinfo(dtype).min, -(2**30)), min(np.iinfo(dtype).max, 2**30)
    else:
        most = 2 ** (jnp.finfo(dtype).nmant + 1)
        least = -most
    holds: AnyArray = support.discrete or not integer
    for block in support.blocks:
        if isinstance(block, Discrete) and (integer or (dtype.itemsize < 4 and block.whole)):
            xp = namespace(block)
            values = xp.where(xp.asarray(block.probs) > 0, xp.asarray(block.values), 0)
            holds = holds & xp.all((values >= least) & (values <= most) & (values % 1 == 0))
    return holds


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a jaxord model, such as match returns, not {type(model).__name__}. "
            "Check the order of the arguments."
        )


def check_key(key: Any) -> Array:
    if not isinstance(key, jax.Array | np.ndarray) or (
        key.dtype != np.uint32 and not jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    ):
        raise ValueError(f"key must be a JAX random key, not {key!r}. Use jax.random.key(seed).")
    return key  # type: ignore[return-value]


def checked_sampler(model: Model, dtype: np.dtype) -> Sampler:
    """The model's sampler, whose draws are marked as invalid if the model is."""
    draw, ok = model._sampler(dtype), model.info.ok & _holds(model._support(), dtype)
    return lambda key, rows: poison(ok, draw(key, rows))


def draw_blocks(
    model: Model, sampler: Sampler, key: Array, first: Any, count: int, rows: int
) -> Array:
    """Draws consecutive blocks, each from its own key.

    Only the number of blocks in flight depends on the platform, so the draws do not.
    """
    # Inside the loop a transposition would fuse with the sampler, and stop it from vectorising.
    axis = -1 if model._draws_rows_last else 0

    def draw(index: Array) -> Array:
        return jnp.moveaxis(sampler(jax.random.fold_in(key, index), rows), 0, axis)

    indices = first + jnp.arange(count, dtype=jnp.uint32)
    blocks = map_in_batches(draw, indices, by_platform(cpu=1, accelerator=32))
    return jnp.moveaxis(blocks, axis or 1, 1).reshape(count * rows, *model._event_shape)


def rows_per_block(model: Model, n: int) -> int:
    """Splits `n` rows into equal blocks, so that few rows are drawn only to be dropped."""
    blocks = max(1, -(-n // model._block_rows()))
    return max(1, -(-n // blocks))


def draw_shape(model: Model, sampler: Sampler, key: Array, shape: tuple[int, ...]) -> Array:
    n = math.prod(shape)
    rows = rows_per_block(model, n)
    draws = draw_blocks(model, sampler, key, np.uint32(0), max(1, -(-n // rows)), rows)
    return draws[:n].reshape(shape + model._event_shape)


@jit_with("wide", "shape", "dtype")
def _sample(model: Model, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return draw_shape(model, checked_sampler(model, dtype), key, shape)
