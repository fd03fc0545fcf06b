"""From a real table to a model that simulates more of it."""

import functools
from collections.abc import Collection
from typing import Any, Literal, get_args, overload

import jax
import numpy as np

from jaxord._base.aliases import KINDS, REPAIRS, Codes, Data, FitMethod, Kind, Repair, Weights
from jaxord._base.errors import check_choice, warn
from jaxord._base.labels import Unordered
from jaxord._estimation import association
from jaxord._estimation.all_tables import fit_tables
from jaxord._estimation.joint import estimate_jointly
from jaxord._estimation.kendall import kendall
from jaxord._estimation.latent import latent_estimates, zero_where_unknown
from jaxord._estimation.misfit import warn_of_missed_tables
from jaxord._estimation.nominal import order_nominal, refuse_free_text
from jaxord._estimation.polychoric import check_empty_cell
from jaxord._margins.collection import Margins, stack_of
from jaxord._margins.discrete import check_width
from jaxord._margins.empirical import Empirical, from_observed
from jaxord._margins.interface import Margin
from jaxord._margins.ordinal import Ordinal
from jaxord._margins.reading import read_margins
from jaxord._matching.pipeline import from_estimates
from jaxord._matching.repair import factorize
from jaxord._matching.reports import report_repair
from jaxord._models.gaussian import GaussianCopula
from jaxord._models.match import from_matched, match
from jaxord._models.population import Population
from jaxord._reading import odd_columns
from jaxord._reading.columns import Column
from jaxord._reading.missing_codes import refuse_unnamed_codes
from jaxord._reading.odd_rows import long_layout_message, refuse_totals
from jaxord._reading.tables import Table, find_columns, read_table
from jaxord._reading.weights import Weighting

_MOST_LEVELS = 20


@overload
def fit(
    data: Data,
    *,
    method: Literal["match", "polychoric", "likelihood"] = ...,
    kind: Kind = ...,
    repair: Repair = ...,
    ordinal: Collection[Any] = ...,
    continuous: Collection[Any] = ...,
    weights: Weights | None = ...,
    counts: Weights | None = ...,
    levels: Codes | None = ...,
    nominal: Collection[Any] = ...,
    missing: Codes | None = ...,
    empty_cell: float = ...,
    progress: bool | None = ...,
) -> GaussianCopula: ...
@overload
def fit(
    data: Data,
    *,
    method: Literal["tables"],
    kind: Kind = ...,
    repair: Repair = ...,
    ordinal: Collection[Any] = ...,
    continuous: Collection[Any] = ...,
    weights: Weights | None = ...,
    counts: Weights | None = ...,
    levels: Codes | None = ...,
    nominal: Collection[Any] = ...,
    missing: Codes | None = ...,
    empty_cell: float = ...,
    progress: bool | None = ...,
) -> Population: ...
def fit(
    data: Data,
    *,
    method: FitMethod = "match",
    kind: Kind = "pearson",
    repair: Repair = "nearest",
    ordinal: Collection[Any] = (),
    continuous: Collection[Any] = (),
    weights: Weights | None = None,
    counts: Weights | None = None,
    levels: Codes | None = None,
    nominal: Collection[Any] = (),
    missing: Codes | None = None,
    empty_cell: float = 0.5,
    progress: bool | None = None,
) -> GaussianCopula | Population:
    """Builds a model with a table's names, values, labels, marginals and dependence.

    A column is ordinal if it is boolean, ordered or a categorical of numbers, or has at most 20
    distinct numbers. Text without an order is nominal. Any other column is continuous, and keeps
    its own distribution as an `Empirical` margin. The model draws only values that the table has.
    It is not anonymous: rare values, and even whole rows, can come back.

    Args:
        data: A data frame, a dict of columns, or an array with a row per observation.
        method: `"match"` reproduces the table's correlations. `"polychoric"` estimates the latent
            ones instead, pair by pair. Both leave missing values out pair by pair.
            `"likelihood"` estimates margins and latent correlations together, which is right also
            when whether a value is missing depends on the others in its row. These three keep one
            number for a pair, draw no blanks, and warn if they miss a pair's table by a lot.
            `"tables"` keeps every two-way table, with blanks as a category. Its search can take
            minutes if the tables are sparse.
        kind: With `"match"`, the correlation to reproduce.
        repair: As for `match`, but by default `"nearest"`, with a warning, because estimates from a
            small table often need it. Pairwise deletion can also put a correlation outside its
            bounds; it is then clipped, with a warning.
        ordinal: Columns to treat as ordinal whatever the rule says, by name or by position.
        continuous: Columns to treat as continuous.
        weights: A weight for each row, or the name of the column that holds them. Their scale does
            not matter.
        counts: Instead, how many respondents each row stands for.
        levels: The labels of text columns, from lowest to highest: a dict by column, or one list
            for every text column that it fits.
        nominal: Columns whose values have no order. Their categories are ordered inside by their
            relation to the other columns, which captures one direction of association.
        missing: Codes that stand for a missing answer: a list, or a dict of lists by column. `()`
            says that there are none, so that a value such as -99 is real.
        empty_cell: With `"polychoric"`, as for `polychoric`.
        progress: Whether a long search shows a bar. By default, in interactive runs.

    Returns:
        A `GaussianCopula`; or, with `"tables"`, a `Population`.

    Raises:
        ValueError: If a column cannot be read, as free text and dates cannot.

    Examples:
        >>> table = {"rating": [1, 2, 2, 5, 5, 1], "returned": [1, 1, 0, 0, 1, 0]}
        >>> model = jo.fit(table)
        >>> model.margins["rating"].values.tolist()
        [1, 2, 5]
    """
    check_choice("method", method, get_args(FitMethod))
    check_choice("kind", kind, KINDS)
    check_choice("repair", repair, REPAIRS)
    check_empty_cell(empty_cell)
    weighting = Weighting.of(weights=weights, counts=counts)
    table = read_table(data, weighting, levels, missing, nominal, keep_empty=method == "tables")
    refuse_totals(table)
    if message := long_layout_message(table):
        warn(message)
    refuse_free_text(table)
    is_ordinal = _classify(table, ordinal, continuous)
    refuse_unnamed_codes(table.columns, table.counts)
    odd_columns.warn_of_identifiers(table)
    if method != "tables":
        odd_columns.refuse_tick_boxes(table)
        table = order_nominal(table, find_columns(table.names, ordinal))
    if method == "likelihood":
        shares, latent = estimate_jointly(table, progress)
    else:
        shares = [column.totals(table.weights) for column in table.columns]
    parts = [
        _margin(column, totals, has_categories, table.dtype)
        for column, totals, has_categories in zip(table.columns, shares, is_ordinal, strict=True)
    ]
    margins = read_margins(dict(zip(table.names, parts, strict=True)) if table.named else parts)
    del parts, shares  # With a million rows they are as large as the model.
    if method == "tables":
        return fit_tables(table, is_ordinal, margins, progress)
    if method == "match":
        model = match(margins, _sample_corr(table, kind), kind=kind, repair=repair, clip=True)
    else:
        if method == "polychoric":
            latent = latent_estimates(table, is_ordinal, empty_cell)
        model = _from_latent(margins, latent.astype(stack_of(margins).dtype), repair)
    warn_of_missed_tables(table, is_ordinal, jax.device_get(model.latent_corr))
    return model


def _classify(table: Table, ordinal: Collection[Any], continuous: Collection[Any]) -> np.ndarray:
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
    flags = np.array([c.kind != "number" or len(c.levels) <= _MOST_LEVELS for c in table.columns])
    flags[list(as_ordinal)], flags[list(as_continuous)] = True, False
    return flags


def _margin(column: Column, shares: np.ndarray, is_ordinal: bool, dtype: np.dtype) -> Margin:
    """The margin with the column's values and labels, in proportion to `shares`."""
    if not is_ordinal:
        block = from_observed(column.levels[shares > 0], shares[shares > 0], dtype)
        return Empirical._of(block, None)
    check_width(f"Column {column.name!r}", len(shares), "Treat it as continuous.")
    labels = tuple(column.labels or ())
    if column.kind == "nominal":
        labels = Unordered(labels)
    block = from_observed(column.levels, shares, dtype)
    return Ordinal._of(block, labels)


def _sample_corr(table: Table, kind: Kind) -> np.ndarray:
    if kind == "kendall":
        return zero_where_unknown(table, kendall(table))
    scores = association.score_table(table, kind)
    return zero_where_unknown(table, association.pearson(scores, association.unit_weights(table)))


def _from_latent(margins: Margins, latent: np.ndarray, repair: Repair) -> GaussianCopula:
    """The copula with these latent correlations, repaired if they are indefinite."""
    if not factorize(latent).indefinite:
        return GaussianCopula(margins, latent)
    solve = functools.partial(from_estimates, stack_of(margins), latent)
    matched = solve(repair=repair)
    report_repair(matched, None, repair, solve)
    return from_matched(margins, matched, repair)
