"""Telling a model's expected counts from survey weights, when `weights=` are not whole numbers.

`weights=` are frequencies, so their scale sets the standard errors. That is right for the
probabilities of `model.outcomes()` and for their multiples, but wrong for survey weights, which
therefore get a warning. We take fractional weights for expected counts in two cases:

- the rows are a table that lists every response;
- the weights add up to a whole `n`, and the rows come in an order that respondents do not. This
  recognises outcomes that were recoded or lost some columns, and those of a population.
"""

import numpy as np

from jaxord._base.arrays import AnyArray, Flags, numpy_unless_traced
from jaxord._base.notes import Note
from jaxord._base.placement import is_traced
from jaxord._reading.data_warnings import warn_if
from jaxord._runtime.control import held_fixed


def check_regression_weights(
    weights: AnyArray, y: AnyArray, covariates: list[AnyArray], categories: int
) -> Flags:
    """Returns whether the weights are expected counts, and warns of other fractional ones.

    Args:
        weights: One for each of `N` rows.
        y: The responses `(N, T)`, with NaN or -1 where they are missing.
        covariates: Arrays with `N` rows.
        categories: The number of codes; 0 for a response that is no code.
    """
    weights, y, covariates = held_fixed((weights, y, covariates))
    fractional = has_fractions(weights)
    if not is_traced(fractional) and not fractional:
        return False
    y = _as_matrix([y])
    x = _as_matrix([np.zeros((len(y), 1)), *covariates])
    is_patterned = _is_stacked(y) | _is_in_order(_as_matrix([x, y])) | _ascend(weights)
    lists_all: AnyArray | np.bool_
    may_list_all: AnyArray | np.bool_
    if not is_traced(weights, y, x):
        lists_all = _lists_every_response(weights, np.asarray(y), np.asarray(x))
        may_list_all = lists_all
    else:
        # Traced rows cannot be grouped cheaply. A full table has every code equally often, but so
        # has a sample now and then, so that alone only spares the warning.
        may_list_all = _is_balanced(y.reshape(-1, 1), categories) if categories else is_patterned
        lists_all = may_list_all & is_patterned
    is_table = lists_all | (is_patterned & _adds_up_to_a_sample_size(weights))
    warn_if(Note.FRACTIONAL_WEIGHTS, fractional & ~is_table & ~may_list_all)
    return fractional & is_table


def check_item_weights(weights: AnyArray, codes: AnyArray, width: int) -> Flags:
    """Returns whether the weights of rows of items are expected counts, and warns as above.

    It does not do to ask that the rows differ, as those of any survey with many items do.
    """
    weights = held_fixed(weights)
    fractional = has_fractions(weights)
    if not is_traced(fractional) and not fractional:
        return False
    xp = numpy_unless_traced(codes)
    widths = xp.maximum(xp.sum(_count_codes(codes, width) > 0, axis=1), 1)
    cells = xp.prod(widths.astype(float))
    lists_all = _is_balanced(codes, width) & (len(codes) > 0.99 * cells)
    if xp is np:  # The combinations that cannot occur may have been left out.
        lists_all |= len(np.unique(codes, axis=0)) == len(codes) >= cells / 2
    is_patterned = _is_in_order(codes) | _ascend(weights)
    is_table = lists_all | (is_patterned & _adds_up_to_a_sample_size(weights))
    warn_if(Note.FRACTIONAL_WEIGHTS, fractional & ~is_table)
    return fractional & is_table


def has_fractions(weights: AnyArray) -> AnyArray:
    """Whether some weight is further from a whole number than rounding explains."""
    xp = numpy_unless_traced(weights)
    return xp.any(xp.abs(weights - xp.round(weights)) > 1e-6 * weights)


def _adds_up_to_a_sample_size(weights: AnyArray) -> AnyArray:
    """Whether the total is whole, as that of `n * probs` is.

    The number of rows does not count, because survey weights are often scaled to it.
    """
    xp, total = numpy_unless_traced(weights), weights.sum()
    size = xp.round(total)
    return (xp.abs(total - size) <= 1e-5 * total) & (size != xp.sum(weights > 0))


def _as_matrix(blocks: list[AnyArray]) -> AnyArray:
    """The arrays side by side as floats, with -1 for NaN, so that missing values are equal."""
    xp = numpy_unless_traced(blocks)
    matrix = xp.concatenate([b.reshape(len(b), -1).astype(float) for b in blocks], axis=1)
    return xp.where(xp.isnan(matrix), -1, matrix)


def _count_codes(codes: AnyArray, width: int) -> AnyArray:
    """How often each column has each code, with shape `(columns, width)`."""
    every_code = np.arange(width).astype(codes.dtype)
    return (codes[:, :, None] == every_code[None, None]).sum(axis=0)


def _is_balanced(codes: AnyArray, width: int) -> AnyArray:
    """Whether the codes that a column has are all equally frequent in it."""
    counts = _count_codes(codes, width)
    return ((counts == 0) | (counts == counts.max(axis=1, keepdims=True))).all()


def _is_stacked(y: AnyArray) -> AnyArray | np.bool_:
    """Whether the rows are copies of one block, as when each arm lists the same outcomes."""
    # Six copies of a block are also two of a longer one, so prime numbers of copies cover all.
    found: AnyArray | np.bool_ = np.False_
    for copies in _prime_factors(len(y)):
        block = len(y) // copies
        found = found | (y[block:] == y[:-block]).all()
    return found


def _prime_factors(number: int) -> set[int]:
    factors, divisor = set(), 2
    while number > 1:
        if divisor**2 > number:
            divisor = number
        if number % divisor:
            divisor += 1
        else:
            factors.add(divisor)
            number //= divisor
    return factors


def _is_in_order(rows: AnyArray) -> AnyArray:
    """Whether the rows mostly ascend as a dictionary's words do, which is how outcomes are listed.

    The columns may have been rearranged, and some recoded or left out. So two neighbours are
    compared in the slowest column in which they differ, and a majority of two to one will do.
    Among respondents, the rises and the falls are about equally many.
    """
    xp, count = numpy_unless_traced(rows), len(rows)
    rises, falls = rows[1:] > rows[:-1], rows[1:] < rows[:-1]
    # A column such as a serial number or a date rises in any data.
    is_counter = ~falls.any(axis=0) & (2 * rises.sum(axis=0) > count)
    rises = rises & ~is_counter[None]
    changes = (rises | falls).sum(axis=0)[None]
    slowest_rise = xp.where(rises, changes, count).min(axis=1)
    slowest_fall = xp.where(falls, changes, count).min(axis=1)
    return xp.sum(slowest_rise < slowest_fall) >= 2 * xp.sum(slowest_fall < slowest_rise)


def _ascend(weights: AnyArray) -> AnyArray:
    """Whether the lightest rows come first, as in a population, or in each of a few stacked ones.

    The weights of a survey's strata may ascend too, but in only a few steps.
    """
    rises, falls = (weights[1:] > weights[:-1]).sum(), (weights[1:] < weights[:-1]).sum()
    return (rises >= 4 * falls) & (10 * rises > (weights > 0).sum())


def _lists_every_response(weights: AnyArray, y: np.ndarray, x: np.ndarray) -> np.bool_:
    """Whether each pattern of covariates, or each subject, lists its responses, in any order."""
    pattern, response = _row_numbers(x), _row_numbers(y)
    cell = _row_numbers(np.c_[pattern, response])
    if cell.max() + 1 == len(cell):
        # No row repeats, but none does with a continuous covariate or response either.
        patterns_repeat = np.mean(np.bincount(pattern)[pattern] > 1) >= 0.5
        if pattern.any():
            return patterns_repeat & (2 * len(cell) > (pattern.max() + 1) * (response.max() + 1))
        # With one pattern, the responses must fill their own grid, of whole or of sorted numbers.
        cells = np.prod([float(len(np.unique(column))) for column in y.T])
        return (2 * len(cell) >= cells) & (np.all(y == np.round(y)) | np.all(np.diff(response) > 0))
    # Subjects with equal covariates may each list all the responses, with one total between them.
    # The k-th copy of a cell is taken to belong to the k-th such subject.
    order = np.argsort(cell, kind="stable")
    copy = np.empty_like(cell)
    copy[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    subject = _row_numbers(np.c_[pattern, copy])
    sizes, totals = np.bincount(subject), np.bincount(subject, weights)
    distinct_totals = len(np.unique(np.round(totals / totals.max(), 4)))
    equally_long = len(np.unique(np.c_[pattern, sizes[subject]], axis=0)) == pattern.max() + 1
    return np.bool_(equally_long and sizes.min() > 1 and 2 * distinct_totals <= len(totals))


def _row_numbers(rows: np.ndarray) -> np.ndarray:
    """Equal rows get equal numbers, from 0."""
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()
