"""Blocks of correlated normal draws, laid out in memory so that they vectorise."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import FEW_VARIABLES, matmul
from jaxord._margins.mixing.interface import LatentSampler
from jaxord._numerics.draws import normals
from jaxord._runtime.compilation import kernel
from jaxord._runtime.platform import on_cpu
from jaxord._runtime.sharding import explicit_mesh
from jaxord._runtime.sizes import PER_CATEGORY, VARIABLES, Axes

_PANELS = 256  # From here on, skipping the zeros of the factor saves more than slicing costs.


class Source(NamedTuple):
    """A set of independent normal draws that a latent vector is made from.

    Attributes:
        weights: The `(d, count)` matrix by which the draws enter the latent vector.
        rows_last: Whether they are drawn with the shape `(count, rows)`, or else `(rows, count)`.
    """

    weights: np.ndarray
    rows_last: bool


@jax.custom_jvp
def repeatable_matmul(a: Array, b: Array) -> Array:
    """A product whose rounding, on a CPU, does not depend on an enclosing `vmap`.

    A batched product picks its kernel by size. Its last digit can then move a draw across a
    threshold, and make a replication depend on the batch that it was in.
    """
    if on_cpu() and not _BATCHED.get():
        return _one_at_a_time(a, b)
    return matmul(a, b)


_BATCHED = contextvars.ContextVar("batched", default=False)


@contextlib.contextmanager
def batched_products() -> Iterator[None]:
    """While tracing here, products stay batched, so that devices can share them out."""
    token = _BATCHED.set(True)
    try:
        yield
    finally:
        _BATCHED.reset(token)


@jax.custom_batching.custom_vmap
def _one_at_a_time(a: Array, b: Array) -> Array:
    """A matrix product that `vmap` turns into a loop over the members."""
    return matmul(*lax.optimization_barrier((a, b)))  # Or a transposition may change the kernel.


@_one_at_a_time.def_vmap
def _one_at_a_time_rule(size: int, batched: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
    if explicit_mesh(a, b) is not None:  # A loop cannot run along an axis that devices share out.
        return jax.vmap(matmul, [0 if flag else None for flag in batched])(a, b), True

    def product(member: list[Any]) -> Array:
        left, right = member
        return _one_at_a_time(a if left is None else left, b if right is None else right)

    # None stands for an operand that all members share.
    mapped = [a if batched[0] else None, b if batched[1] else None]
    return lax.map(product, mapped), True


@repeatable_matmul.defjvp
def _repeatable_matmul_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    return repeatable_matmul(*primals), jax.jvp(matmul, primals, tangents)[1]


def by_variable(
    draw: Callable[..., Array], key: Array, d: int, rows: int, dtype: np.dtype
) -> Array:
    """Independent draws of shape `(d, rows)`, with a long axis last in memory, to vectorise."""
    return draw(key, (d, rows), dtype) if d < FEW_VARIABLES else draw(key, (rows, d), dtype).T


def correlated_normals(factor: Array) -> LatentSampler:
    """A sampler of normal vectors whose correlation matrix is `factor @ factor.T`."""
    d = len(factor)
    if d < FEW_VARIABLES:
        return lambda key, rows: repeatable_matmul(factor, normals(key, (d, rows), factor.dtype))
    if d < _PANELS or not on_cpu():
        across = factor.T
        return lambda key, n: repeatable_matmul(normals(key, (n, d), factor.dtype), across).T
    # The factor is lower triangular, so a panel of its rows is zero beyond the panel's end.
    count = 4 if d < 512 else 8
    edges = [d * panel // count // 16 * 16 for panel in range(count)] + [d]
    panels = [factor[start:end, :end].T for start, end in itertools.pairwise(edges)]

    def draw(key: Array, rows: int) -> Array:
        return _triangular_product(normals(key, (rows, d), factor.dtype), panels, factor).T

    return draw


@kernel(pad={"loadings": PER_CATEGORY}, crop=Axes(VARIABLES, ...))
def unique_spread(loadings: Array) -> Array:
    """Each variable's unique standard deviation, `sqrt(1 - sum(loadings**2))`, as a column."""
    unique = 1 - jnp.sum(loadings**2, axis=1, keepdims=True)
    # At 0 the root has an infinite slope, so its input is masked as well as its result.
    is_zero = unique <= 4 * jnp.finfo(unique.dtype).eps
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, unique)))


def factor_normals(loadings: Array) -> LatentSampler:
    """A sampler of `loadings @ common + spread * unique`, for independent standard normals."""
    d, rank = loadings.shape
    spread = unique_spread(loadings)

    def draw(key: Array, rows: int) -> Array:
        common_key, unique_key = jax.random.split(key)
        common = normals(common_key, (rows, rank), spread.dtype)
        unique = by_variable(normals, unique_key, d, rows, spread.dtype)
        if d < FEW_VARIABLES:
            return repeatable_matmul(loadings, common.T) + spread * unique
        return (repeatable_matmul(common, loadings.T) + spread.T * unique.T).T

    return draw


@jax.custom_jvp
def _triangular_product(noise: Array, panels: list[Array], factor: Array) -> Array:
    """`noise @ factor.T` in nearly half the work, from the panels that are not all zero."""
    return jnp.concatenate(
        [repeatable_matmul(noise[:, : len(panel)], panel) for panel in panels], axis=1
    )


@_triangular_product.defjvp
def _triangular_product_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # The factor's derivative need not be triangular.
    change = jax.jvp(lambda noise, _, factor: matmul(noise, factor.T), primals, tangents)[1]
    return _triangular_product(*primals), change
