"""Checking probability vectors and scores, and naming the likely cause when they are wrong."""

from collections.abc import Callable

import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced, poison, require, running_sum, show
from jaxord._base.errors import warn
from jaxord._base.placement import is_traced
from jaxord._margins.discrete import check_width, storable
from jaxord._reading.labels import body
from jaxord._reading.numbers import read_array, read_floats

# How far a sum of probabilities may be from 1: without a word, and with a warning.
_SILENT = 1e-4
_ROUNDED = 0.02 + 1e-6


def read_rows(subject: str, given: object) -> tuple[AnyArray, bool]:
    """Reads a vector, or a matrix with a row per variable; also says if it was a vector."""
    array = read_floats(subject, body(subject, given))
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"{subject} has shape {array.shape}. Give a vector with an entry per category, or a "
            "matrix with a row per variable. For one success probability p, use Binary(p)."
        )
    check_width(subject, array.shape[-1], "Use Continuous or Empirical for such a variable.")
    return array.reshape(-1, array.shape[-1]), array.ndim == 1


def trailing(flags: AnyArray) -> AnyArray:
    """Marks the run of true flags that ends each row."""
    return running_sum((~flags).astype(np.int32), reverse=True) == 0


def _leading(flags: AnyArray) -> AnyArray:
    return trailing(flags[:, ::-1])[:, ::-1]


def without_padding(rows: AnyArray, fill: float = 0) -> AnyArray:
    """Replaces the NaN that pad the end of each row by `fill`."""
    xp = numpy_unless_traced(rows)
    return xp.where(trailing(xp.isnan(rows)), fill, rows)


def normalize(rows: AnyArray, dtype: np.dtype, describe: Callable[[int], str]) -> AnyArray:
    """Checks rows of probabilities, and returns them summing to 1.

    `describe` names a row for a message. A row that is traced and invalid becomes NaN.
    """
    xp = numpy_unless_traced(rows)
    given = without_padding(rows)
    total = xp.sum(given, axis=1)
    negligible = max(1e-9, float(np.finfo(dtype).eps) / 2)  # As 1 - sum(others) can leave.
    sound = xp.all(given >= -negligible, axis=1) & (xp.abs(total - 1) <= _ROUNDED)
    probs = require(
        sound, given, lambda row: f"{describe(row)}: {_diagnose(np.asarray(given), row)}"
    )
    if xp is np and np.any(np.abs(total - 1) > _SILENT * (1 + 1e-6)):
        row = int(np.argmax(np.abs(total - 1)))
        warn(
            f"{describe(row)}: probabilities {show(given[row])} sum to {total[row]:.6g}, and were "
            "rescaled to sum to 1. Give more digits, or use Ordinal.from_counts, to avoid this."
        )
    # Empty categories at either end are padding: they are constants, with no derivative.
    empty = probs <= 0
    dropped = (probs < 0) | trailing(empty) | _leading(empty)
    probs = xp.where(dropped, 0, probs)
    return (probs / xp.sum(probs, axis=1, keepdims=True)).astype(dtype)


def _diagnose(rows: np.ndarray, index: int) -> str:
    """Says what is wrong with one row of probabilities, and what was probably meant."""
    row = rows[index]
    row = row[: max(1, np.sum(~trailing(row[None] == 0)))]
    if not np.all(np.isfinite(row)):
        return (
            f"probabilities {show(row)} must be finite; NaN may only pad the end of a row. "
            "Write 0 for an empty category."
        )
    if row.min() < 0 and (row.min() < -1e-9 or abs(row.sum() - 1) <= _ROUNDED):
        return (
            f"probabilities {show(row)} include the negative value {row.min():.6g}, but each must "
            "lie in [0, 1]. If they are latent cut points, use Ordinal.from_thresholds."
        )
    causes = []
    if len(rows) > 1 and np.all(np.abs(rows.sum(axis=0) - 1) <= _ROUNDED):
        causes.append("The columns sum to 1, so variables seem to be in columns: transpose it.")
    elif abs(row.sum() - 100) <= 2:
        causes.append("They look like percentages: divide by 100, or use Ordinal.from_counts.")
    elif row.max() > 1 and np.all(row == np.round(row)):
        causes.append("They look like counts: use Ordinal.from_counts.")
    elif len(row) == 1 and row[0] < 1:
        causes.append("Use Binary(p) for P(X = 1), or Ordinal.from_cumulative for P(X = 0).")
    else:
        if np.all(np.diff(row) >= 0) and 0 < row[-1] <= 1 + 1e-6:
            causes.append("They may be cumulative: if so, use Ordinal.from_cumulative.")
        causes.append("Look for a typo or a missing category; weights go to Ordinal.from_counts.")
    return f"probabilities {show(row)} sum to {row.sum():.6g}, not 1. {' '.join(causes)}"


def read_values(given: object, probs: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    """Checks that scores increase, and returns the probabilities and the scores, of one shape.

    Empty categories at the end may have any score, and get the last valid one. A traced fault makes
    the probabilities NaN.
    """
    array = read_array("values", given)
    if array.shape not in (probs.shape, probs.shape[1:]):
        raise ValueError(
            f"values has shape {array.shape}, but there are {probs.shape[1]} categories. "
            "Give one value for each."
        )
    xp = numpy_unless_traced(array, probs)
    values = numpy_unless_traced(array).broadcast_to(storable(array, dtype), probs.shape)
    rising = xp.concatenate(
        [xp.ones((len(probs), 1), bool), values[:, 1:] > values[:, :-1]], axis=1
    )
    # True up to the first value of each row that fails to rise.
    ordered = xp.cumsum(~(rising & xp.isfinite(values)), axis=1) == 0
    sound = xp.all(ordered | (probs == 0), axis=1)

    def explain(row: int) -> str:
        return (
            f"values {show(values[row])} must be finite and strictly increasing in {dtype}. "
            "List the categories from lowest to highest, and merge any that share a value."
        )

    probs = poison(sound, probs) if is_traced(values) else require(sound, probs, explain)
    last = xp.max(xp.where(ordered, values, values[:, :1]), axis=1, keepdims=True)
    return probs, xp.where(ordered, values, last)
