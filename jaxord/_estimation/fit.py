"""From a real table to a model that simulates more of it."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxord._base.errors import check_choice
from jaxord._estimation import association
from jaxord._estimation.polychoric import from_columns, warn_of_unknown_pairs
from jaxord._estimation.table import Column, Table, read_table
from jaxord._margins.collection import Margins
from jaxord._margins.empirical import Empirical
from jaxord._margins.interface import Margin
from jaxord._margins.ordinal import Ordinal
from jaxord._margins.reading import read_margins
from jaxord._matching.functions import implied_corr
from jaxord._matching.inputs import KINDS
from jaxord._matching.repair import REPAIRS, complete, factorize
from jaxord._matching.reports import report_repair
from jaxord._matching.solver import Solution
from jaxord._models.gaussian import GaussianCopula, from_matched, match

_MOST_LEVELS = 20


def fit(
    data: Any,
    *,
    method: str = "match",
    kind: str = "pearson",
    repair: str = "nearest",
    ordinal: Collection[Any] = (),
    continuous: Collection[Any] = (),
) -> GaussianCopula:
    """Builds a model with a table's names, values, labels, marginals and dependence.

    A column is ordinal if it is boolean or categorical, or has at most 20 distinct values. Any
    other column is continuous, and keeps its own distribution as an `Empirical` margin. Either
    way the model draws only values that the table has. Missing values are left out pair by pair,
    and are not simulated.

    Args:
        data: A data frame, a dict of columns, or an array with a row per observation.
        method: `"match"` reproduces the table's correlations. `"polychoric"` estimates the latent
            ones instead: polychoric for two ordinal columns, polyserial for a mixed pair, and
            Pearson's for two continuous ones, which enter through their normal scores.
        kind: With `"match"`, the correlation to reproduce.
        repair: As for `match`. Pairwise deletion can also put a correlation outside its bounds;
            it is then clipped, with a warning.
        ordinal: Columns to treat as ordinal whatever the rule says, by name or by position.
        continuous: Columns to treat as continuous.

    Examples:
        >>> table = {"rating": [1, 2, 2, 5, 5, 1], "returned": [1, 1, 0, 0, 1, 0]}
        >>> model = jo.fit(table)
        >>> model.margins["rating"].values.tolist()
        [1, 2, 5]
    """
    check_choice("method", method, ("match", "polychoric"))
    check_choice("kind", kind, KINDS)
    check_choice("repair", repair, REPAIRS)
    table = read_table(data)
    is_ordinal = _classify(table, ordinal, continuous)
    parts = [_margin(*pair, table.dtype) for pair in zip(table.columns, is_ordinal, strict=True)]
    names = [column.name for column in table.columns]
    margins = read_margins(dict(zip(names, parts, strict=True)) if table.named else parts)
    if method == "match":
        return match(margins, _sample_corr(table, kind), kind=kind, repair=repair, clip=True)
    return _from_estimates(margins, _latent_estimates(table, is_ordinal), repair)


def _classify(table: Table, ordinal: Collection[Any], continuous: Collection[Any]) -> np.ndarray:
    names = [column.name for column in table.columns]

    def positions(chosen: Any) -> set[Any]:
        found = set()
        for name in [chosen] if isinstance(chosen, str) else chosen:
            if name not in names and not (isinstance(name, int) and 0 <= name < len(names)):
                raise ValueError(f"There is no column {name!r}. The columns are {names[:20]}.")
            found.add(names.index(name) if name in names else name)
        return found

    as_ordinal, as_continuous = positions(ordinal), positions(continuous)
    if both := as_ordinal & as_continuous:
        raise ValueError(
            f"Column {names[min(both)]!r} is listed as ordinal and as continuous. Pick one."
        )
    flags = np.array([c.declared or len(c.levels) <= _MOST_LEVELS for c in table.columns])
    flags[list(as_ordinal)], flags[list(as_continuous)] = True, False
    return flags


def _margin(column: Column, is_ordinal: bool, dtype: np.dtype) -> Margin:
    observed = column.numbers[~np.isnan(column.numbers)]
    whole = np.all((column.levels % 1 == 0) & (np.abs(column.levels) < 2**30))
    stored = np.int32 if whole else dtype
    if not is_ordinal:
        return Empirical(observed.astype(stored))
    # Rounding to the working precision can merge values that differ only by noise.
    levels = np.unique(column.levels.astype(stored))
    counts = np.bincount(np.searchsorted(levels, observed.astype(stored)), minlength=len(levels))
    return Ordinal.from_counts(counts.astype(dtype), levels, column.labels)


def _scores(column: Column, scale: str) -> np.ndarray:
    """Standardised values, midranks or normal scores, in float64 so that no offset matters."""
    from scipy import special, stats

    x = column.numbers
    if scale != "pearson":
        x = (stats.rankdata(x, nan_policy="omit") - 0.5) / np.sum(~np.isnan(x))
    if scale == "normal":
        x = special.ndtri(x)
    return (x - np.nanmean(x)) / np.nanstd(x) if np.nanmin(x) < np.nanmax(x) else 0 * x


def _score_table(table: Table, scale: str) -> np.ndarray:
    scores = [_scores(column, scale) for column in table.columns]
    return np.stack(scores, axis=1, dtype=table.dtype)


def _known(table: Table, corr: np.ndarray) -> np.ndarray:
    warn_of_unknown_pairs(table.columns, np.isnan(corr))
    return np.where(np.eye(len(corr), dtype=bool), 1, np.nan_to_num(corr))


def _sample_corr(table: Table, kind: str) -> np.ndarray:
    estimator = association.kendall if kind == "kendall" else association.pearson
    return _known(table, np.array(estimator(_score_table(table, kind))))


def _latent_estimates(table: Table, is_ordinal: np.ndarray) -> np.ndarray:
    scores = _score_table(table, "normal")
    latent = np.array(association.pearson(scores))
    columns = [column for column, flag in zip(table.columns, is_ordinal, strict=True) if flag]
    if columns:
        corr, thresholds, _ = from_columns(columns, table.dtype, 0.5)
        latent[np.ix_(is_ordinal, is_ordinal)] = corr
    if columns and not is_ordinal.all():
        codes = np.stack([column.codes() for column in columns], axis=1)
        start = latent[np.ix_(is_ordinal, ~is_ordinal)]
        mixed = association.polyserial(
            codes, thresholds, scores[:, ~is_ordinal], np.nan_to_num(start)
        )
        mixed = np.where(np.isnan(start), np.nan, mixed)
        latent[np.ix_(is_ordinal, ~is_ordinal)] = mixed
        latent[np.ix_(~is_ordinal, is_ordinal)] = mixed.T
    return _known(table, latent)


def _from_estimates(margins: Margins, latent: np.ndarray, repair: str) -> GaussianCopula:
    if not factorize(latent).indefinite:
        return GaussianCopula(margins, latent)
    # The error of a repair is measured against the correlations that the estimates imply.
    target = implied_corr(margins, latent)
    status = np.zeros(latent.shape, np.int8)
    estimates = Solution(*map(jnp.asarray, (latent, status, status.max(), latent.dtype.type(0))))
    matched = complete(margins._stack, estimates, target, None, "pearson", repair)
    report_repair(matched, None, repair)
    return from_matched(margins, matched, repair)
