"""Polychoric and tetrachoric correlations of all pairs at once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import (
    AnyArray,
    float_dtype,
    matmul,
    namespace,
    outer,
    poison,
    read_array,
    require,
    with_diagonal,
)
from jaxord._base.control import is_traced, map_selected, run_if, staged
from jaxord._base.errors import read_count, warn
from jaxord._base.platform import by_platform, check_fits
from jaxord._base.pytree import PyTree, static
from jaxord._estimation import contingency
from jaxord._estimation.table import Column, read_table
from jaxord._margins.discrete import Discrete
from jaxord._numerics import normal

MAX_CATEGORIES = 100
_ROWS_AT_A_TIME = 4096


class Polychoric(PyTree):
    """What `polychoric` estimates.

    Attributes:
        corr: The pairwise estimates, which may form an indefinite matrix. A pair that the data
            say nothing about has 0, with a NaN standard error.
        thresholds: A row per variable, padded with infinity. Only categories that occur count.
        stderr: The estimates' standard errors, which allow for the estimated thresholds.
        names: The columns' names, if they have any.
    """

    corr: Array
    thresholds: Array
    stderr: Array
    names: tuple[Any, ...] | None = static()

    def __repr__(self) -> str:
        return f"Polychoric({self.corr.shape[-1]:,} variables)"


def polychoric(data: Any, *, categories: int | None = None, empty_cell: float = 0.5) -> Polychoric:
    """Estimates the latent correlations of ordinal columns by two-step maximum likelihood.

    Thresholds come from each column's own observed values, and each correlation from the rows in
    which both columns are observed (Olsson 1979). Binary columns give tetrachoric correlations.

    Empty cells are left as they are, except in a 2 x 2 table with exactly one, where the estimate
    would always be +-1. There, as in lavaan, `empty_cell` observations are moved into the empty
    cell, in the way that keeps the table's margins. Estimates stop at +-0.9999.

    An observation in a cell of probability below 1e-8 counts in full. lavaan sets such cells
    aside, so on those tables its estimate is stronger than the one that maximises the likelihood.

    Args:
        data: A table with a row per observation: an array with NaN for missing values, a dict of
            columns, or a data frame.
        categories: Says that the data are codes `0, ..., categories - 1`. This fixes the shapes,
            and so is required under `jit` and `vmap`.
        empty_cell: The correction for 2 x 2 tables, from 0 (none) to below 1.

    Examples:
        >>> data = [[0, 0]] * 40 + [[0, 1]] * 20 + [[1, 0]] * 20 + [[1, 1]] * 40
        >>> round(float(jo.polychoric(data).corr[0, 1]), 4)
        0.5
    """
    if not 0 <= empty_cell < 1:
        raise ValueError(f"empty_cell is {empty_cell}, but must be at least 0 and below 1.")
    if categories is None:
        table = read_table(data)
        names = tuple(column.name for column in table.columns) if table.named else None
        result = from_columns(table.columns, table.dtype, empty_cell)
        return Polychoric(*result, names)
    width, codes = read_count("categories", categories, 2), read_array("data", data)
    if codes.ndim != 2 or codes.size == 0:
        raise ValueError(f"data has shape {codes.shape}. Give a row per observation.")
    xp, dtype = namespace(codes), float_dtype(data)
    x = codes.astype(dtype)
    sound = xp.isnan(x) | ((x >= 0) & (x < width) & (x == xp.round(x)))
    flags = require(
        xp.all(sound, axis=0),
        xp.ones(x.shape[1], dtype),
        lambda i: (
            f"Column {i} has the value {x[np.argmin(sound[:, i]), i]:g}, but categories={width} "
            f"means codes 0 to {width - 1}. Recode it, or leave categories out."
        ),
    )
    corr, thresholds, stderr = _estimate(xp.where(xp.isnan(x), -1, x), width, empty_cell)
    valid = flags == 1
    corr, stderr = (poison(outer(valid, valid), matrix) for matrix in (corr, stderr))
    return Polychoric(corr, poison(valid, thresholds), stderr, None)


def from_columns(
    columns: list[Column], dtype: np.dtype, empty_cell: float
) -> tuple[Array, Array, Array]:
    codes = np.stack([column.codes() for column in columns], axis=1)
    widths = codes.max(axis=0) + 1
    if widths.max() > MAX_CATEGORIES:
        raise ValueError(
            f"Column {columns[widths.argmax()].name!r} has {widths.max():,} distinct values, too "
            f"many for an ordinal variable (the limit is {MAX_CATEGORIES}). Bin it, or use "
            'fit(data, method="polychoric"), which takes continuous columns too.'
        )
    corr, thresholds, stderr = _estimate(codes.astype(dtype), max(2, int(widths.max())), empty_cell)
    if not is_traced(stderr):
        warn_of_unknown_pairs(columns, np.isnan(np.asarray(stderr)) & (np.asarray(corr) == 0))
    return corr, thresholds, stderr


def warn_of_unknown_pairs(columns: list[Column], unknown: np.ndarray) -> None:
    varies = np.array([np.nanmin(column.numbers) < np.nanmax(column.numbers) for column in columns])
    pairs = np.argwhere(np.triu(unknown & np.outer(varies, varies), 1))
    if len(pairs):
        first, second = (columns[i].name for i in pairs[0])
        warn(
            f"{len(pairs):,} pair(s), such as ({first!r}, {second!r}), share no rows in which both "
            "columns vary, so their correlation is unknown and was set to 0. Impute the missing "
            "values, or drop one of the columns."
        )


@staged("width", "empty_cell")
def _estimate(codes: AnyArray, width: int, empty_cell: float) -> tuple[Array, Array, Array]:
    d = codes.shape[1]
    size = 3.0 * (d * width) ** 2 * codes.dtype.itemsize
    check_fits(size, f"Tabulating {d:,} columns", "Estimate blocks of columns in turn.")
    summary = _tabulate(lax.stop_gradient(codes) if is_traced(codes) else codes, width)
    *found, coarse, any_coarse = _solve_all(*summary, empty_cell)
    corr, stderr = run_if(any_coarse, lambda: _refine(*summary, empty_cell, coarse, found), found)
    return corr, summary[1], stderr


@functools.partial(jax.jit, static_argnames="width")
def _tabulate(codes: Array, width: int) -> tuple[Array, Array]:
    """Every pair's table, with shape `(d, k, d, k)`, from one product of indicator matrices."""
    n, d = codes.shape
    rows = min(n, _ROWS_AT_A_TIME)
    chunks = jnp.pad(codes, ((0, -n % rows), (0, 0)), constant_values=-1).reshape(-1, rows, d)

    def add_chunk(total: Array, chunk: Array) -> tuple[Array, None]:
        # Counts this small are exact in float32, which is twice as fast.
        indicators = jax.nn.one_hot(chunk.astype(jnp.int32), width, dtype=jnp.float32)
        indicators = indicators.reshape(rows, -1)
        return total + matmul(indicators.T, indicators).astype(jnp.int32), None

    empty = jnp.zeros((d * width,) * 2, jnp.int32)
    counts = lax.scan(add_chunk, empty, chunks)[0].astype(codes.dtype)
    totals = jnp.diagonal(counts).reshape(d, width)
    probs = totals / jnp.sum(totals, axis=1, keepdims=True)
    return counts.reshape(d, width, d, width), Discrete.coded(probs).thresholds()


def _correct_empty_cell(table: Array, totals: tuple[Array, Array], amount: float) -> Array:
    rows, columns = (total > 0 for total in totals)
    two_by_two = (jnp.sum(rows, axis=0) == 2) & (jnp.sum(columns, axis=0) == 2)
    row_sign, column_sign = (
        jnp.where(used, 3 - 2 * jnp.cumsum(used, axis=0, dtype=table.dtype), 0)
        for used in (rows, columns)
    )
    pattern = row_sign[:, None] * column_sign[None, :]
    empty = jnp.where(table == 0, pattern, 0)
    applies = two_by_two & (jnp.sum(jnp.abs(empty), axis=(0, 1)) == 1)
    return table + pattern * jnp.where(applies, amount * jnp.sum(empty, axis=(0, 1)), 0)[None, None]


def _solve_pairs(
    counts: Array,
    thresholds: Array,
    empty_cell: float,
    selected: Array,
    cells: contingency.CellFunction,
) -> tuple[Array, ...]:
    d, width = counts.shape[:2]
    cuts = normal.finite(thresholds).T
    all_totals = jnp.diagonal(counts.reshape(d * width, -1)).reshape(d, width).T

    def solve_batch(i: Array, j: Array) -> tuple[Array, Array, Array]:
        table, totals = counts[i, :, j, :].transpose(1, 2, 0), (all_totals[:, i], all_totals[:, j])
        spread = [jnp.sum(jnp.sum(table, axis=axis) > 0, axis=0) > 1 for axis in (0, 1)]
        known = spread[0] & spread[1] & (i < j)
        table = jnp.where(known[None, None], _correct_empty_cell(table, totals, empty_cell), 0)
        h, k = cuts[:, i], cuts[:, j]
        rho = contingency.estimate(table, h, k, jnp.where(known, _pearson(table), 0), cells)
        fitted = cells(h, k, rho)
        coarse = contingency.too_coarse(table, fitted)
        stderr = contingency.standard_error(table, h, k, rho, totals, fitted)
        return rho, jnp.where(known & (jnp.abs(rho) < contingency.LIMIT), stderr, jnp.nan), coarse

    batch = max(1, by_platform(cpu=2**13, accelerator=2**20) // width**2)
    upper = jnp.triu(selected, 1)
    found = map_selected(solve_batch, upper, batch=batch, most=max(1, d * (d - 1) // 2))
    return tuple(jnp.where(upper, matrix, matrix.T) for matrix in found)


def _pearson(table: Array) -> Array:
    """The correlation of the codes, which is close to the estimate."""
    codes = jnp.arange(len(table), dtype=table.dtype)
    weights = table / jnp.sum(table, axis=(0, 1), keepdims=True)
    x, y = (
        c - jnp.sum(weights * c, axis=(0, 1), keepdims=True)
        for c in (codes[:, None, None], codes[None, :, None])
    )
    xy, xx, yy = (jnp.sum(weights * product, axis=(0, 1)) for product in (x * y, x * x, y * y))
    return xy * lax.rsqrt(xx * yy)


@jax.jit
def _solve_all(counts: Array, thresholds: Array, empty_cell: float) -> tuple[Array, ...]:
    pairs = ~jnp.eye(len(counts), dtype=bool)
    corr, stderr, coarse = _solve_pairs(
        counts, thresholds, empty_cell, pairs, contingency.quick_cells
    )
    return with_diagonal(corr, 1), with_diagonal(stderr, 0), coarse & pairs, jnp.any(coarse & pairs)


@jax.jit
def _refine(
    counts: Array, thresholds: Array, empty_cell: float, coarse: Array, found: list[Array]
) -> list[Array]:
    refined = _solve_pairs(counts, thresholds, empty_cell, coarse, contingency.careful_cells)
    return [jnp.where(coarse, new, old) for new, old in zip(refined[:2], found, strict=True)]
