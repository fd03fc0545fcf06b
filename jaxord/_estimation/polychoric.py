"""Polychoric and tetrachoric correlations of all pairs at once."""

from typing import Any

import numpy as np
from jax import Array

from jaxord._base.aliases import Codes, Data, Numbers, Weights
from jaxord._base.arrays import AnyArray, float_dtype, numpy_unless_traced, outer, poison, require
from jaxord._base.errors import FailedFitWarning, warn
from jaxord._base.labels import Names
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced, on_device
from jaxord._base.pytree import PyTree, static
from jaxord._estimation.counting import tabulate
from jaxord._estimation.covariance import check_covariance_fits, covariance
from jaxord._estimation.pairs import Estimates
from jaxord._estimation.sensitivity import estimate_tables
from jaxord._estimation.weak_pairs import describe_unknown, unknown_pairs, warn_of_corrected_pairs
from jaxord._margins.ordering import in_category_order
from jaxord._reading.items import MAX_CATEGORIES, Items, read_items
from jaxord._reading.labels import body, column_labels, row_labels
from jaxord._reading.numbers import read_floats
from jaxord._reading.weights import averaging_one, named_weights


class Polychoric(PyTree):
    """What `polychoric` estimates.

    Attributes:
        corr: The pairwise estimates, which may form an indefinite matrix. A pair that never varies
            together is NaN. A constant variable has 0, with a NaN standard error.
        thresholds: A row per variable, padded with infinity. Only categories that occur count.
        stderr: The estimates' standard errors, which allow for the estimated thresholds.
        names: The columns' names, if they have any.
        corrected: Which pairs had the empty-cell correction.
        cov: With `cov=True`, the covariance matrix of all the estimates, in the order of
            `triu_indices`. It is NaN for a pair that has no standard error.

    Examples:
        >>> jo.polychoric_from_table([[40, 10], [15, 35]]).stderr.shape
        (2, 2)
    """

    corr: Array
    thresholds: Array
    stderr: Array
    names: tuple[Any, ...] | None = static()
    corrected: Array = None  # type: ignore[assignment]
    cov: Array | None = None

    def __repr__(self) -> str:
        return f"Polychoric({self.corr.shape[-1]:,} variables)"


def polychoric(
    data: Data,
    *,
    categories: int | None = None,
    empty_cell: float = 0.5,
    counts: Weights | None = None,
    sampling_weights: Weights | None = None,
    expected_counts: Weights | None = None,
    weights: None = None,
    levels: Codes | None = None,
    missing: Codes | None = None,
    cov: bool = False,
) -> Polychoric:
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
        counts: How many respondents each row stands for, or the name of the column that says so.
        sampling_weights: Survey weights, in the same forms. Their scale does not matter.
        expected_counts: `n` times a model's probabilities, which give the estimator's limit.
        weights: Refused, because it does not say which of those three it is.
        levels: The labels of text columns, from lowest to highest: a dict by column, or one list
            for every text column that it fits. Only yes and no, or true and false, need none.
        missing: Codes that stand for a missing answer: a list, or a dict of lists by column. `()`
            says that there are none, so that a value such as -1 or 99 is an answer.
        cov: Whether to estimate the covariance of all the correlations too, as WLSMV needs it.

    Returns:
        The correlations, with their thresholds and standard errors.

    Raises:
        ValueError: If a column is not ordinal, or the table cannot be read.

    Examples:
        >>> data = [[0, 0]] * 40 + [[0, 1]] * 20 + [[1, 0]] * 20 + [[1, 1]] * 40
        >>> round(float(jo.polychoric(data).corr[0, 1]), 4)
        0.5
    """
    check_empty_cell(empty_cell)
    weighting = named_weights(counts, sampling_weights, expected_counts, weights)
    items = read_items(data, categories, weighting, levels, missing, takes_centred=True)
    found = estimate_items(items, empty_cell, cov)
    unknown = unknown_pairs(found)
    if not is_traced(unknown) and unknown.any():
        names = list(items.names or range(len(unknown)))
        warn(f"{describe_unknown(names, unknown)} It is NaN.", FailedFitWarning)
    result = _result(found._replace(corr=poison(~unknown, found.corr)), items.names, items.valid)
    return noted(result, {Note.FAILED_FIT: unknown})


def polychoric_from_table(counts: Numbers, *, empty_cell: float = 0.5) -> Polychoric:
    """The polychoric correlation of one pair, from its contingency table.

    Args:
        counts: The number of observations in each cell, with the categories of both variables
            in increasing order, and without totals.
        empty_cell: As for `polychoric`.

    Returns:
        What `polychoric` gives for the same observations. The rows are the first variable.

    Raises:
        ValueError: If `counts` is not a matrix of counts, or has totals.

    Examples:
        >>> round(float(jo.polychoric_from_table([[40, 10], [15, 35]]).corr[0, 1]), 3)
        0.713
    """
    check_empty_cell(empty_cell)
    for labels in (row_labels(counts), column_labels(counts)):
        if str((labels or [""])[-1]).casefold() in ("all", "total", "sum"):
            raise ValueError("counts ends in a row or column of totals. Leave the totals out.")
    counts = in_category_order("counts", counts, both_axes=True)
    table = read_floats("counts", body("counts", counts))
    if table.ndim != 2 or not 2 <= min(table.shape) <= max(table.shape) <= MAX_CATEGORIES:
        raise ValueError(
            f"counts has shape {table.shape}. Give a matrix with 2 to {MAX_CATEGORIES} rows and "
            "columns. For a row per observation, use polychoric."
        )
    xp = numpy_unless_traced(table)
    table = require(
        (table >= 0) & (table < np.inf) & (xp.sum(table) != 0),
        table,
        lambda *at: (
            f"counts{list(at)} is {table[at]}, but must be finite and not negative, "
            "and some count must be positive."
        ),
    )
    if xp is np:
        table = table[table.any(axis=1)][:, table.any(axis=0)]
        if table.sum() < 1.001 and table.max() < 1:
            raise ValueError("counts holds shares. Multiply them by the number of observations.")
    width = max(2, *table.shape)
    table = xp.pad(table, [(0, width - size) for size in table.shape]).astype(float_dtype(counts))
    # The tables of two variables: each with itself on the diagonal, and the given one beside them.
    rows, columns = (xp.diag(xp.sum(table, axis=axis)) for axis in (1, 0))
    tables = xp.block([[rows, table], [table.T, columns]]).reshape(2, width, 2, width)
    found = estimate_tables(tables, tables, empty_cell, 1.0)
    if not is_traced(found):
        warn_of_corrected_pairs(["rows", "columns"], np.asarray(found.by_chance))
    return _result(found, None, ~xp.isnan(xp.sum(table) + xp.zeros(2)))


def check_empty_cell(empty_cell: float) -> None:
    if not 0 <= empty_cell < 1:
        raise ValueError(f"empty_cell is {empty_cell}, but must be at least 0 and below 1.")


def _result(found: Estimates, names: Names, valid: AnyArray | None = None) -> Polychoric:
    """The public result. Traced variables that are not `valid` get NaN."""
    corr, thresholds, stderr, cov = found.corr, found.thresholds, found.stderr, found.cov
    if isinstance(valid, Array):
        corr, stderr = (poison(outer(valid, valid), matrix) for matrix in (corr, stderr))
        thresholds = poison(valid, thresholds)
        valid_pairs = outer(valid, valid)[np.triu_indices(len(valid), 1)]
        cov = None if cov is None else poison(outer(valid_pairs, valid_pairs), cov)
    return on_device(Polychoric(corr, thresholds, stderr, names, found.corrected, cov))


def estimate_items(items: Items, empty_cell: float, cov: bool = False) -> Estimates:
    """The estimates of all pairs, with a warning of any that the empty-cell correction decides."""
    found = _estimate_codes(items, empty_cell, cov)
    if is_traced(found):
        return noted(found, {Note.EMPTY_CELL: found.by_chance})
    names = list(items.names or range(len(items.valid)))
    warn_of_corrected_pairs(names, np.asarray(found.by_chance))
    return found


def _estimate_codes(items: Items, empty_cell: float, cov: bool) -> Estimates:
    """Tabulates the items and estimates every pair.

    To a variance, a row adds its weight if that is a count, and the square of a sampling weight.
    """
    codes, width, weights, dtype = items.codes, items.width, items.weights, items.dtype
    if cov:
        check_covariance_fits(codes.shape[1])
    if weights is None or items.weight_kind in ("counts", "expected_counts"):
        counts = squares = tabulate(codes, width, weights, dtype).astype(dtype)
    else:  # An average row then stands for one observation.
        scaled = averaging_one(weights)
        weights = scaled**2
        counts, squares = (
            tabulate(codes, width, x, dtype).astype(dtype) for x in (scaled, weights)
        )
    # An empty cell among expected counts is no accident of sampling, so it is not corrected.
    unit = 0.0 if items.weight_kind == "expected_counts" else 1.0
    found = estimate_tables(counts, squares, empty_cell, unit, with_influence=cov)
    if found.influence is None:
        return found
    weights = None if weights is None else weights.astype(dtype)
    return found._replace(cov=covariance(codes, weights, found.influence, found.stderr))
