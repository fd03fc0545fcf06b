"""Patterned correlation matrices, for use as targets or as latent matrices.

Each is differentiable in its parameters. Entries are checked to lie in [-1, 1]; whether the whole
matrix is attainable is for `match` to say.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Numbers, Scalar
from jaxord._base.arrays import (
    AnyArray,
    float_dtype,
    numpy_unless_traced,
    require,
    require_finite,
    with_diagonal,
)
from jaxord._base.errors import read_count
from jaxord._matching.inputs import read_loadings
from jaxord._numerics.factorization import correlation_from_vector, gram_correlation
from jaxord._reading.alignment import aligned, labels_of_rows
from jaxord._reading.numbers import read_floats
from jaxord._runtime.platform import check_matrices_fit

__all__ = ["ar1", "block", "exchangeable", "factor", "from_vector", "toeplitz"]


def exchangeable(d: int, rho: Scalar) -> Array:
    """A `(d, d)` matrix in which every pair has correlation `rho`.

    Returns:
        The `(d, d)` matrix.

    Raises:
        ValueError: If `rho` is out of range.

    Examples:
        >>> jo.structures.exchangeable(2, 0.5).tolist()
        [[1.0, 0.5], [0.5, 1.0]]
    """
    return with_diagonal(jnp.full((_read_size(d),) * 2, _read("rho", rho, [()])), 1)


def ar1(d: int, rho: Scalar) -> Array:
    """A `(d, d)` matrix with entries `rho ** abs(i - j)`.

    Returns:
        The `(d, d)` matrix.

    Raises:
        ValueError: If `rho` is beyond -1 or 1.

    Examples:
        >>> jo.structures.ar1(3, 0.5)[0].tolist()
        [1.0, 0.5, 0.25]
    """
    # A running product, unlike a power, is differentiable at 0 and for negative rho.
    powers = jnp.cumprod(jnp.full(_read_size(d), _read("rho", rho, [()])).at[0].set(1))
    return _by_lag(powers)


def toeplitz(first_row: Numbers) -> Array:
    """A matrix with entries `first_row[abs(i - j)]`. The row starts with 1, the diagonal.

    Returns:
        The `(d, d)` matrix.

    Raises:
        ValueError: If the row does not start with 1, or holds no correlations.

    Examples:
        >>> jo.structures.toeplitz([1, 0.5, 0.125])[2].tolist()
        [0.125, 0.5, 1.0]
    """
    length = max(1, read_floats("first_row", first_row).size)
    row = _read("first_row", first_row, [(_read_size(length),)])
    row = require(
        abs(row[0] - 1) <= 1e-6,
        row,
        lambda: f"first_row starts with {row[0]:.6g}, but lag 0 is the diagonal. Put a 1 in front.",
    )
    return with_diagonal(_by_lag(jnp.asarray(row)), 1)


def factor(loadings: Numbers) -> Array:
    """`loadings @ loadings.T` with a unit diagonal, for loadings of shape `(d, rank)` or `(d,)`.

    Returns:
        The `(d, d)` matrix.

    Raises:
        ValueError: If the loadings have another shape, or are too large.

    Examples:
        >>> jo.structures.factor([0.5, 0.75]).tolist()
        [[1.0, 0.375], [0.375, 1.0]]
    """
    rows = read_loadings(loadings, float_dtype(loadings))
    _read_size(len(rows))
    return gram_correlation(rows)


def from_vector(v: Numbers) -> Array:
    """A positive definite correlation matrix from free numbers, for optimisers.

    Args:
        v: Any `d (d - 1) / 2` finite numbers, one for each pair in the order of `triu_indices`.
            Zeros give the identity.

    Returns:
        A `(d, d)` matrix. Every positive definite one comes from exactly one vector.

    Raises:
        ValueError: If no `d` has that many pairs.

    Examples:
        >>> round(float(jo.structures.from_vector([0.75])[0, 1]), 3)
        0.6
    """
    free = require_finite("v", read_floats("v", v))
    d = (1 + math.isqrt(1 + 8 * free.size)) // 2
    if free.shape != (d * (d - 1) // 2,):
        raise ValueError(
            f"v has shape {free.shape}. Give a vector of d (d - 1) / 2 numbers, such as "
            f"{d * (d - 1) // 2} for {d} variables or {d * (d + 1) // 2} for {d + 1}."
        )
    _read_size(d)
    return correlation_from_vector(free.astype(float_dtype(v)))


def block(sizes: Sequence[int], within: Numbers, between: Numbers = 0.0) -> Array:
    """A matrix for groups of variables, with one correlation inside each group.

    Args:
        sizes: The number of variables in each group.
        within: The correlation inside groups: one number, or one per group.
        between: The correlation across groups: one number, or a matrix with a row per group.

    Returns:
        The `(d, d)` matrix.

    Raises:
        ValueError: If a size is not a positive integer, or the correlations do not fit the groups.

    Examples:
        >>> jo.structures.block([2, 1], 0.5, 0.25)[0].tolist()
        [1.0, 0.5, 0.25]
    """
    if np.ndim(sizes) != 1:
        raise ValueError(f"sizes is {sizes!r}. Give a list with the size of each group.")
    names = labels_of_rows(sizes) or labels_of_rows(within) or labels_of_rows(between)
    within, between = aligned("within", within, names), aligned("between", between, names, names)
    counts = [read_count("Each size", size, 1) for size in sizes]
    _read_size(sum(counts))
    groups, dtype = len(counts), float_dtype(within, between)
    inside = _read("within", within, [(), (groups,)], dtype)
    across = _read("between", between, [(), (groups, groups)], dtype)
    across = require(
        numpy_unless_traced(across).abs(across - across.T) <= 1e-6,
        across,
        lambda i, j: f"between differs at ({i}, {j}) and ({j}, {i}). Make it symmetric.",
    )
    table = with_diagonal(jnp.broadcast_to(across, (groups, groups)), inside.reshape(1, -1))
    group = np.repeat(np.arange(groups), counts)
    return with_diagonal(table[group][:, group], 1)


def _read_size(d: int) -> int:
    """Reads the side of a matrix, and refuses one that would not fit in memory."""
    size = read_count("d", d, 1)
    check_matrices_fit(size, float_dtype().itemsize, 2)
    return size


def _read(
    name: str, value: Numbers, shapes: list[tuple[int, ...]], dtype: np.dtype | None = None
) -> AnyArray:
    """Reads correlations that must have one of these shapes."""
    array = read_floats(name, value)
    if array.shape not in shapes:
        raise ValueError(
            f"{name} has shape {array.shape}. Give it shape {' or '.join(map(str, shapes))}."
        )
    return require(
        numpy_unless_traced(array).abs(array) <= 1,
        array,
        lambda *index: f"{name} has {array[index]:.6g}, but a correlation must lie in [-1, 1].",
    ).astype(dtype or float_dtype(value))


def _by_lag(row: Array) -> Array:
    """The symmetric matrix with the entries `row[abs(i - j)]`."""
    index = jnp.arange(len(row))
    return row[jnp.abs(index[:, None] - index[None, :])]
