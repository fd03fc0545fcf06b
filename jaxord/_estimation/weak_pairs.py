"""Pairs of columns whose correlation the data do not decide."""

import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced, outer
from jaxord._base.errors import NoCopulaError, warn
from jaxord._estimation.pairs import Estimates
from jaxord._reading.columns import Column


def unknown_pairs(found: Estimates) -> AnyArray:
    """Marks the pairs that have no estimate, although each of the two variables varies."""
    xp = numpy_unless_traced(found)
    varies = xp.isfinite(xp.asarray(found.thresholds)).any(axis=1)
    has_none = xp.isnan(xp.asarray(found.stderr)) & (xp.asarray(found.corr) == 0)
    return has_none & outer(varies, varies)


def describe_unknown(names: list[object], unknown: AnyArray) -> str:
    pairs = np.argwhere(np.triu(unknown, 1))
    first, second = (names[i] for i in pairs[0])
    return (
        f"{len(pairs):,} pair(s), such as ({first!r}, {second!r}), share no rows in which both "
        "columns vary, so their correlation is unknown."
    )


def refuse_unknown_pairs(columns: list[Column], unknown: np.ndarray) -> None:
    """Raises if a model would need a correlation that the table does not have."""
    varies = np.array([np.count_nonzero(column.totals()) > 1 for column in columns])
    if (unknown := np.triu(unknown & np.outer(varies, varies), 1)).any():
        first, second = (columns[at].name for at in np.argwhere(unknown)[0])
        raise NoCopulaError(
            f"{describe_unknown([column.name for column in columns], unknown)} Use "
            'method="tables", which keeps the blanks; or impute them, or drop one of the columns.',
            f"{first!r} and {second!r} never vary in the same rows",
        )


def warn_of_corrected_pairs(names: list[object], by_chance: np.ndarray) -> None:
    """Warns of corrected pairs whose empty cell is no evidence of a correlation."""
    pairs = np.argwhere(np.triu(by_chance, 1))
    if len(pairs):
        first, second = (names[i] for i in pairs[0])
        warn(
            f"{len(pairs):,} pair(s), such as ({first!r}, {second!r}), have an empty cell that "
            "could well be empty by chance, because a category is rare. Their estimates come from "
            "the empty-cell correction rather than from the data, and can even have the wrong "
            "sign; polychoric's .corrected marks them. Drop the rare items, or collect more rows."
        )
