"""Reading and checking correlation matrices and loadings, and aligning them with margins."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import KINDS, Corr, Kind, Numbers
from jaxord._base.arrays import (
    AnyArray,
    SameArray,
    diagonal,
    numpy_unless_traced,
    outer,
    poison,
    require,
    require_finite,
    with_diagonal,
)
from jaxord._base.errors import NotOfferedError, check_choice
from jaxord._base.placement import is_traced
from jaxord._margins.collection import Margins, Stack, name_at, names_of, stack_of, with_names
from jaxord._margins.mixing.given import MixedStack
from jaxord._margins.reading import MarginsLike, read_margins
from jaxord._reading.alignment import labels_of_columns
from jaxord._reading.labels import align_rows, align_square, column_labels, row_labels
from jaxord._reading.numbers import read_array, read_floats
from jaxord._runtime.platform import check_matrices_fit

ROUNDING = 1e-6 * (1 + 1e-3)
"""How far input may be from symmetric, or beyond 1: one unit in the sixth decimal, and a little."""

_WORKING_MATRICES = 5  # About how many (d, d) matrices matching holds at once.
_MAX_KENDALL_CELLS = 10_000**2


def read_problem(
    margins: MarginsLike, matrix: Corr, name: str, *, latent: bool
) -> tuple[Margins, AnyArray]:
    """Reads margins and their correlation matrix, aligned by name and in one precision."""
    labels = column_labels(matrix) or row_labels(matrix) or labels_of_columns(matrix)
    read = read_margins(margins, matrix, labels=labels)
    dtype = stack_of(read).dtype
    matrix, names = align_square(name, matrix, names_of(read))
    read = with_names(read, names)
    constant = constant_variables(read)
    describe = functools.partial(name_at, read)
    return read, read_correlation(name, matrix, len(read), dtype, describe, constant, latent)


def constant_variables(margins: Margins) -> AnyArray:
    return stack_of(margins).collect(lambda block: block.is_constant())


def check_kind(margins: Margins, kind: Kind, matched: Stack | None = None) -> None:
    """Refuses a kind of correlation that these margins do not have.

    `matched` is the stack as the model matches it, which shows whether that is under a mixture.
    """
    check_choice("kind", kind, KINDS)
    stack = stack_of(margins)
    if kind == "kendall" and isinstance(matched, MixedStack):
        raise NotOfferedError(
            'A t copula or a mixture does not offer kind="kendall". Use "spearman".'
        )
    if kind == "pearson":
        exists = stack.collect(lambda block: block.has_variance())
        if not is_traced(exists) and not np.all(exists):
            raise ValueError(
                f"Variable {name_at(margins, int(np.argmin(exists)))} has no finite variance, or a "
                "tail too heavy to integrate, so it has no Pearson correlation. Use a rank "
                'correlation: kind="spearman" or kind="kendall".'
            )
    if kind == "kendall":
        # The largest table is that of the two widest variables, which may share a block.
        discrete = [block for block in stack.blocks if block.discrete]
        widths = sorted(block.width for block in discrete for _ in range(min(block.size, 2)))
        if len(widths) > 1 and widths[-1] * widths[-2] > _MAX_KENDALL_CELLS:
            raise ValueError(
                f"Kendall's tau with ties needs the whole {widths[-1]:,} x {widths[-2]:,} table of "
                'a pair, which is too large. Use kind="spearman", or round the observations.'
            )


def read_correlation(
    name: str,
    given: object,
    d: int,
    dtype: np.dtype,
    describe: Callable[[int], str] = str,
    constant: AnyArray | None = None,
    latent: bool = True,
) -> AnyArray:
    """Returns a symmetric `(d, d)` matrix with a unit diagonal; NaN where a traced one is wrong.

    Args:
        name: The argument's name, for messages.
        given: A matrix, or a scalar for every pair.
        d: The number of variables.
        dtype: The precision of the result.
        describe: Names a variable.
        constant: Marks variables whose correlations may be NaN, which is read as 0.
        latent: Whether to refuse entries beyond 1 here. Targets meet tighter bounds later.
    """
    check_matrices_fit(d, dtype.itemsize, _WORKING_MATRICES)
    matrix = read_array(name, given)
    if matrix.shape not in ((), (d, d)):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but there are {d} variables. Give a ({d}, {d}) "
            "matrix, or one number for every pair."
        )
    constant = np.zeros(d, bool) if constant is None else constant
    # A concrete matrix also takes the traced way if its NaNs depend on which margins are constant.
    if isinstance(matrix, Array) or (is_traced(constant) and np.isnan(matrix).any()):
        return _tidy_traced(jnp.asarray(matrix, dtype), constant, latent)
    if matrix.ndim == 0:
        matrix = np.full((d, d), matrix, dtype)
        np.fill_diagonal(matrix, 1)
    if not _is_tidy(matrix):
        known_constant = np.zeros(d, bool) if is_traced(constant) else constant
        matrix = _tidy_concrete(name, matrix, describe, known_constant, latent)
    return matrix.astype(dtype, copy=False)


def _tidy_concrete(
    name: str, matrix: np.ndarray, describe: Callable[[int], str], constant: AnyArray, latent: bool
) -> np.ndarray:
    """Fills in blanks and corrects rounding, in float64. Any greater fault raises."""
    matrix = _complete(matrix.astype(float), constant)
    _check_symmetric(name, matrix, describe, unit_diagonal=True)
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1)
    if not latent:
        return matrix
    if np.abs(matrix).max() > 1 + ROUNDING:
        i, j = divmod(int(np.abs(matrix).argmax()), len(matrix))
        raise ValueError(
            f"{name} is {matrix[i, j]:.6g} for the pair ({describe(i)}, {describe(j)}), but a "
            "correlation must lie in [-1, 1]. Divide percentages by 100."
        )
    return np.clip(matrix, -1, 1)


def _is_tidy(matrix: np.ndarray, tile: int = 128) -> bool:
    """Whether it is exactly symmetric, with a unit diagonal and no entry beyond 1.

    We compare it with its transpose tile by tile, which keeps the transposed reads in cache.
    """
    if not (np.all(np.diagonal(matrix) == 1) and matrix.min() >= -1 and matrix.max() <= 1):
        return False
    corners = itertools.combinations_with_replacement(range(0, len(matrix), tile), 2)
    return all(
        np.array_equal(matrix[i : i + tile, j : j + tile], matrix[j : j + tile, i : i + tile].T)
        for i, j in corners
    )


def _complete(matrix: SameArray, constant: AnyArray, unit: bool = True) -> SameArray:
    """Fills in the entries that a user may leave blank, as NaN.

    A blank triangle is mirrored from the other; with `unit`, a blank diagonal beside it becomes 1.
    A constant variable's blank correlations become 0, and its diagonal entry 1.
    """
    xp = numpy_unless_traced(matrix, constant)
    on_diagonal = xp.eye(len(matrix), dtype=bool)
    undefined = constant[:, None] | constant[None, :]
    missing = xp.isnan(matrix)
    # A triangle, in whatever order of the variables, leaves one entry of every pair blank.
    is_triangle = xp.all(missing | missing.T | on_diagonal)
    matrix = xp.where(is_triangle & missing, xp.where(on_diagonal & unit, 1, matrix.T), matrix)
    unset = xp.isnan(matrix) | (on_diagonal & (matrix == 0))
    return xp.where(undefined & unset, on_diagonal.astype(matrix.dtype), matrix)


def _check_symmetric(
    name: str, matrix: np.ndarray, describe: Callable[[int], str], *, unit_diagonal: bool
) -> None:
    """Raises unless the matrix is finite and symmetric, and has a unit diagonal if it must."""
    if not np.all(np.isfinite(matrix)):
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"{name} is {matrix[i, j]} for the pair ({describe(i)}, {describe(j)}), but it must be "
            "finite. Fill it in: only a whole triangle may be left as NaN, to be mirrored."
        )
    worst = int(np.abs(np.diagonal(matrix) - 1).argmax())
    if unit_diagonal and abs(matrix[worst, worst] - 1) > ROUNDING:
        remedy = (
            "It looks like a covariance matrix: divide it by the outer product of the standard "
            "deviations."
            if np.all(np.diagonal(matrix) > 0)
            else "Set the diagonal to 1."
        )
        raise ValueError(
            f"{name} has {matrix[worst, worst]:.7g} on its diagonal for variable "
            f"{describe(worst)}, but a correlation matrix has 1. {remedy}"
        )
    asymmetry = np.abs(matrix - matrix.T)
    if asymmetry.max() > ROUNDING:
        i, j = divmod(int(asymmetry.argmax()), len(matrix))
        remedy = (
            "One triangle is all zero: mirror the other into it, or fill it with NaN."
            if not np.triu(matrix, 1).any() or not np.tril(matrix, -1).any()
            else "Look for a typo, or average the matrix with its transpose."
        )
        raise ValueError(
            f"{name} is not symmetric: it has {matrix[i, j]:.7g} at ({describe(i)}, {describe(j)}) "
            f"and {matrix[j, i]:.7g} at ({describe(j)}, {describe(i)}). {remedy}"
        )


def symmetrized(matrix: AnyArray) -> Array:
    """The average of a matrix and its transpose; NaN where they differ by more than rounding."""
    slack = ROUNDING + float(jnp.finfo(matrix.dtype).eps)
    return poison(jnp.abs(matrix - matrix.T) <= slack, jnp.add(matrix, matrix.T) / 2)


def mirrored(matrix: AnyArray) -> AnyArray:
    """Fills in a triangle that was left as NaN, from the other."""
    return _complete(matrix, np.zeros(len(matrix), bool), unit=False)


@functools.partial(jax.jit, static_argnames="latent")
def _tidy_traced(matrix: Array, constant: Array, latent: bool) -> Array:
    """`_tidy_concrete` for traced input, with NaN where that would raise."""
    if matrix.ndim == 0:  # It has no symmetry or diagonal to check, which saves kernels.
        matrix = jnp.where(~outer(~constant, ~constant) & jnp.isnan(matrix), 0, matrix)
        return with_diagonal(_within_one(matrix) if latent else matrix, 1)
    matrix = symmetrized(_complete(matrix, constant))
    unit = jnp.abs(diagonal(matrix) - 1) <= ROUNDING + float(jnp.finfo(matrix.dtype).eps)
    matrix = poison(outer(unit, unit), _within_one(matrix) if latent else matrix)
    return with_diagonal(matrix, poison(unit, jnp.ones_like(matrix[0]))[None, :])


def _within_one(matrix: Array) -> Array:
    """Clips entries that rounding took beyond +-1. Those that are further out become NaN."""
    size = jnp.abs(matrix)
    return poison(size <= 1 + ROUNDING, jnp.where(size > 1, jnp.sign(matrix), matrix))


def read_loadings(loadings: Numbers, dtype: np.dtype, margins: Margins | None = None) -> AnyArray:
    """Reads factor loadings as `(d, rank)`, aligned by name with the margins if there are any."""
    names = None if margins is None else names_of(margins)
    rows = read_floats("loadings", align_rows("loadings", loadings, names))
    if rows.ndim not in (1, 2) or (margins is not None and len(rows) != len(margins)):
        raise ValueError(
            f"loadings has shape {rows.shape}. Give one row per variable: shape (d, rank), or (d,) "
            "for one factor."
        )
    rows = require_finite("loadings", rows[:, None] if rows.ndim == 1 else rows)
    communality = (rows**2).sum(axis=1)
    describe = str if margins is None else functools.partial(name_at, margins)
    return require(
        communality <= 1 + ROUNDING,
        rows,
        lambda row: (
            f"The squared loadings of variable {describe(row)} sum to {communality[row]:.6g}, but "
            "may sum to at most 1. Use standardised loadings."
        ),
    ).astype(dtype)


def read_square(name: str, matrix: Corr) -> tuple[AnyArray, Sequence[Any]]:
    """Reads a symmetric matrix with any diagonal, and the names of its variables."""
    aligned, labels = align_square(name, matrix, None)
    array = read_floats(name, aligned)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}, but must be square. Use vmap for many.")
    names = labels or range(len(array))
    array = mirrored(array)
    if isinstance(array, np.ndarray):
        _check_symmetric(name, array, lambda i: repr(names[i]), unit_diagonal=False)
    return array, names


def check_tolerance(tolerance: float) -> None:
    if not (isinstance(tolerance, int | float | np.number) and tolerance > 0):
        raise ValueError(f"tolerance is {tolerance!r}, but must be a positive number, as 1e-3 is.")
