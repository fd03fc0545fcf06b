"""The methods of `fit` that give a Gaussian copula."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxord._base.aliases import FitMethod, Kind, Repair
from jaxord._estimation import association
from jaxord._estimation.copies import Respondents, could_copy, weakenings
from jaxord._estimation.joint import estimate_jointly
from jaxord._estimation.kendall import kendall
from jaxord._estimation.latent import latent_estimates, zero_where_unknown
from jaxord._estimation.margins import fit_margins
from jaxord._estimation.misfit import Miss, missed_by_copula
from jaxord._estimation.nominal import order_nominal
from jaxord._estimation.request import Request
from jaxord._margins.collection import Margins, stack_of
from jaxord._margins.precision import refuse_rare_categories
from jaxord._matching.pipeline import from_estimates
from jaxord._matching.repair import factorize
from jaxord._matching.reports import report_repair
from jaxord._models.gaussian import GaussianCopula
from jaxord._models.match import from_matched, match_quietly
from jaxord._population.tables import pool_of
from jaxord._reading.odd_columns import refuse_tick_boxes
from jaxord._reading.tables import Table

_DRAWS = 8192


class FittedCopula(NamedTuple):
    """A copula, and what is known against it.

    Attributes:
        model: The copula.
        report: Warns if it was repaired. It waits, because another method may yet be chosen.
        missed: The pairs whose tables it misses.
        weakened: The share by which its correlations were weakened, so that it copies nobody.
    """

    model: GaussianCopula
    report: Callable[[], None]
    missed: list[Miss]
    weakened: float


def fit_copula(request: Request, method: FitMethod, kind: Kind) -> FittedCopula:
    refuse_tick_boxes(request.table)
    table, is_ordinal = order_nominal(request.table, request.called_ordinal), request.is_ordinal
    if method == "likelihood":
        shares, latent = estimate_jointly(table, request.progress)
    else:
        shares = [column.totals(table.weights) for column in table.columns]
    margins = fit_margins(table, is_ordinal, shares, request.allow_copies, discrete=False).margins
    if method == "match":
        corr = _sample_corr(table, kind)
        model, report = match_quietly(margins, corr, kind, request.repair, clip=True, df=None)
    else:
        if method == "polychoric":
            latent = latent_estimates(table, is_ordinal, request.empty_cell)
        model, report = _from_latent(margins, latent, request.repair)
    if not model.info.ok:
        report()
    refuse_rare_categories(margins)
    weakened = 0.0
    if not request.allow_copies:
        model, weakened = _without_copies(table, model)
    missed = missed_by_copula(table, is_ordinal, shares, jax.device_get(model.latent_corr))
    return FittedCopula(model, _nothing if weakened else report, missed, weakened)


def _nothing() -> None:
    """The report of a model that needed no repair."""


def _sample_corr(table: Table, kind: Kind) -> np.ndarray:
    if kind == "kendall":
        return zero_where_unknown(table, kendall(table))
    scores = association.score_table(table, kind)
    return zero_where_unknown(table, association.pearson(scores, association.unit_weights(table)))


def _from_latent(
    margins: Margins, latent: np.ndarray, repair: Repair
) -> tuple[GaussianCopula, Callable[[], None]]:
    """The copula with these latent correlations, repaired if they are indefinite."""
    latent = latent.astype(stack_of(margins).dtype)
    if not factorize(latent).indefinite:
        return GaussianCopula(margins, latent), _nothing
    solve = functools.partial(from_estimates, stack_of(margins), latent)
    matched = solve(repair=repair)
    report = functools.partial(report_repair, matched, None, repair, solve)
    return from_matched(margins, matched, repair), report


def _without_copies(table: Table, model: GaussianCopula) -> tuple[GaussianCopula, float]:
    """The model, with its correlations weakened by the least share that stops it copying rows."""
    widths = np.array([len(column.levels) for column in table.columns])
    if not stack_of(model.margins).discrete or not could_copy(table, widths):
        return model, 0.0
    real = Respondents.of(table, np.stack([column.codes for column in table.columns], axis=1))
    latent, weaker = jax.device_get(model.latent_corr), model
    for share in itertools.chain([0.0], weakenings(table, latent)):
        if share:
            identity = np.eye(len(latent), dtype=latent.dtype)
            weaker = GaussianCopula(model.margins, (1 - share) * latent + share * identity)
        draws = jax.device_get(weaker.sample(jax.random.key(0), _DRAWS))
        codes = [_codes(column.levels, x) for column, x in zip(table.columns, draws.T, strict=True)]
        drawn = pool_of(np.stack(codes, axis=1))
        if not real.are_copied_by(drawn, drawn.weights, is_smooth=True):
            break
    return weaker, share


def _codes(levels: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Each draw's level; or one past the last, if the column does not have its value."""
    levels = levels.astype(drawn.dtype)
    codes = np.minimum(np.searchsorted(levels, drawn), len(levels) - 1)
    return np.where(levels[codes] == drawn, codes, len(levels))
