"""Sums over the rows of a table, above all its contingency tables."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, matmul
from jaxord._base.placement import is_eager, is_traced
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import sum_batches
from jaxord._runtime.platform import check_fits
from jaxord._runtime.sharding import unsharded
from jaxord._runtime.sizes import PER_VARIABLE, TABLE_SIDE, VARIABLES, Axes, pad

_ROWS = 2048


def sum_over_rows(term: Callable[..., Any], *arrays: AnyArray | None) -> Any:
    """Adds up a term over chunks of one size, so that the number of rows compiles nothing.

    Rows of zeros must add nothing. Concrete sums are kept in float64, on the host.
    """
    n = len(jax.tree.leaves(arrays)[0])
    if not is_eager(arrays):
        return sum_batches(lambda rows: term(*rows), unsharded(arrays), 2 * _ROWS)

    def chunk(start: int) -> Any:
        cut = jax.tree.map(lambda x: pad(x[start:][:_ROWS], (_ROWS, *x.shape[1:])), arrays)
        return jax.tree.map(lambda x: np.asarray(x, float), term(*cut))

    return functools.reduce(functools.partial(jax.tree.map, np.add), map(chunk, range(0, n, _ROWS)))


def tabulate(codes: AnyArray, width: int, weights: AnyArray | None, dtype: np.dtype) -> AnyArray:
    """Every pair's table, with shape `(d, k, d, k)`, from codes that are -1 where missing."""
    size = 6.0 * (codes.shape[1] * width) ** 2 * dtype.itemsize
    check_fits(
        size, f"Tabulating {codes.shape[1]:,} columns", "Estimate blocks of columns in turn."
    )
    categories = np.arange(1, width + 1, dtype=np.int32)
    weights = None if weights is None else weights.astype(dtype)
    counts = sum_over_rows(lambda *rows: _count(categories, *rows), codes + 1, weights)
    return counts.astype(dtype) if is_traced(counts) else counts


@kernel(
    pad={"categories": Axes(TABLE_SIDE), "codes": PER_VARIABLE},
    crop=Axes(VARIABLES, TABLE_SIDE, VARIABLES, TABLE_SIDE),
)
def _count(categories: AnyArray, codes: Array, weights: Array | None) -> Array:
    """All the tables of a chunk of rows, as the cross products of their indicators."""
    # Counts this small are exact in float32, which is twice as fast.
    dtype = jnp.float32 if weights is None else weights.dtype
    indicators = (codes[:, :, None] == categories[None, None, :]).astype(dtype)
    flat = indicators.reshape(len(codes), -1)
    if weights is None:
        return matmul(flat.T, flat).astype(jnp.int32).reshape(indicators.shape[1:] * 2)
    return matmul(flat.T, flat * weights[:, None]).reshape(indicators.shape[1:] * 2)
