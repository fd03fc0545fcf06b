"""The margins of a fitted model, from a table's columns."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxord._base.labels import Unordered
from jaxord._estimation import smoothing
from jaxord._margins.collection import Margins
from jaxord._margins.continuous import Continuous
from jaxord._margins.discrete import check_width
from jaxord._margins.empirical import Empirical, from_observed, merged_by_rounding
from jaxord._margins.interface import Margin
from jaxord._margins.ordinal import Ordinal
from jaxord._margins.reading import read_margins
from jaxord._reading.columns import Column
from jaxord._reading.tables import Table, find_columns

_MOST_LEVELS = 20


class FittedMargins(NamedTuple):
    """The margins, and in float64 the shares of each one's values, if it has separate ones."""

    margins: Margins
    shares: list[np.ndarray]


def classify(
    table: Table, ordinal: Collection[Any], continuous: Collection[Any], allow_copies: bool
) -> np.ndarray:
    """Which columns are ordinal: by the rule in `fit`'s docstring, unless the user chose."""
    names = table.names
    as_ordinal, as_continuous = find_columns(names, ordinal), find_columns(names, continuous)
    if both := as_ordinal & as_continuous:
        raise ValueError(
            f"Column {names[min(both)]!r} is listed as ordinal and as continuous. Pick one."
        )
    for i in as_ordinal | as_continuous:
        column = table.columns[i]
        if column.kind == "nominal" and (len(column.levels) > 2 or i in as_continuous):
            raise ValueError(
                f"Column {names[i]!r} has no order, so it cannot be ordinal or continuous. Give "
                f"its labels from lowest to highest with levels={{{names[i]!r}: [...]}}."
            )

    def is_a_scale(column: Column) -> bool:
        has_few = len(column.levels) <= _MOST_LEVELS
        return has_few and (allow_copies or not smoothing.holds_own_values(column, table.counts))

    flags = np.array([column.kind != "number" or is_a_scale(column) for column in table.columns])
    flags[list(as_ordinal)], flags[list(as_continuous)] = True, False
    return flags


def fit_margins(
    table: Table,
    is_ordinal: np.ndarray,
    shares: list[np.ndarray],
    allow_copies: bool,
    discrete: bool,
) -> FittedMargins:
    """The margins in proportion to each column's `shares`. With `discrete`, none has a density."""

    def margin(column: Column, shares: np.ndarray, is_ordinal: bool) -> tuple[Margin, np.ndarray]:
        if is_ordinal:
            check_width(f"Column {column.name!r}", len(shares), "Treat it as continuous.")
            values, shares = merged_by_rounding(column.levels, shares, table.dtype)
            labels = tuple(column.labels or ())
            labels = Unordered(labels) if column.kind == "nominal" else labels
            return Ordinal._of(from_observed(values, shares, table.dtype), labels), shares
        kept = shares > 0
        values, shares, people = (
            column.levels[kept],
            shares[kept],
            column.totals(table.counts)[kept],
        )
        if not allow_copies:
            smoothing.refuse_too_few(column, people)
            if not discrete and smoothing.has_a_density(values, people, table.dtype):
                return Continuous(smoothing.smooth_quantile(values, shares, people)), shares
            values, shares = smoothing.smooth_values(values, shares, people)
        values, shares = merged_by_rounding(values, shares, table.dtype)
        return Empirical._of(from_observed(values, shares, table.dtype), None), shares

    parts, found = zip(*map(margin, table.columns, shares, is_ordinal), strict=True)
    margins = read_margins(dict(zip(table.names, parts, strict=True)) if table.named else parts)
    return FittedMargins(margins, list(found) if discrete else [])
