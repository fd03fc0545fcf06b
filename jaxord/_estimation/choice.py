"""Which method of `fit` is right for a table, and what is said if a named one is not."""

import jax
import numpy as np

from jaxord._base.aliases import FitMethod, Kind
from jaxord._base.errors import InfeasibleError, NoCopulaError, warn
from jaxord._estimation.all_tables import TooManyCategoriesError, fit_tables
from jaxord._estimation.copulas import fit_copula
from jaxord._estimation.misfit import describe
from jaxord._estimation.request import Request
from jaxord._estimation.skips import find_skip
from jaxord._estimation.sums import Sum, find_sums
from jaxord._models.gaussian import GaussianCopula
from jaxord._models.population import Population
from jaxord._reading.tables import Table

_WORTH_A_WARNING = 0.27  # On Cramér's V. Who names a copula expects it to miss a little.
_LONGEST_TOTAL = 60
_FEW_BLANKS = 1e-3  # In so small a share of the rows, no reason for them could move a result.


def by_name(request: Request, method: FitMethod, kind: Kind | None) -> GaussianCopula | Population:
    """The model of a method that the user named."""
    if method == "tables":
        sums = [rule for rule in find_sums(request.table) if _can_keep(request, rule)]
        return _tables(request, sums, "")
    fitted = fit_copula(request, method, kind or _kind_for(request))
    if fitted.weakened:
        raise ValueError(
            f'With so few rows for so many columns, method="{method}" would draw the respondents\' '
            "own rows far more often than other people's. Leave method and kind out, for a model "
            "that stops short of that; or pass allow_copies=True."
        )
    fitted.report()
    if fitted.missed and fitted.missed[0].size > _WORTH_A_WARNING:
        warn(
            f"The model misses the two-way tables of {describe(fitted.missed)}, on the scale of "
            "Cramér's V, because it keeps one correlation for a pair. Leave method and kind out, "
            'or use method="tables".'
        )
    return fitted.model


def by_default(request: Request) -> GaussianCopula | Population:
    """A copula if it describes the table, and otherwise the tables. The model says why."""
    table = request.table
    sums = find_sums(table)
    for rule in sums:
        if not _can_keep(request, rule):
            raise ValueError(
                f"Column {rule.describe(table)}, and with so many different values a model would "
                f"break that rule. {_afterwards(table, rule)}"
            )
    if sums:
        return _tables(request, sums, f"column {sums[0].describe(table)}")
    if skip := find_skip(table, request.is_ordinal):
        return _tables(request, sums, "some answers to {1!r} leave {0!r} blank".format(*skip))
    has_blanks = np.logical_or.reduce([column.codes < 0 for column in table.columns])
    is_complete = np.average(has_blanks, weights=table.weights) < _FEW_BLANKS
    kind = _kind_for(request)
    try:
        fitted = fit_copula(request, "match" if is_complete else "likelihood", kind)
    except NoCopulaError as error:
        return _tables(request, sums, error.cause)
    if fitted.missed:
        return _tables(request, sums, f"one correlation misses {describe(fitted.missed, 3)}")
    if jax.device_get(fitted.model.info.max_error) > 2 / np.sqrt(table.effective_size):
        fitted.report()  # A smaller repair is lost in sampling error, and the printed model has it.
    reason = "a copula describes every pair"
    if not is_complete:
        reason = f'method="likelihood", because {reason} and it fills in blanks.'
    else:
        reason += " and a column is continuous." if kind == "spearman" else "."
        reason = f'method="match", kind="{kind}", because {reason}'
    if fitted.weakened:
        reason += (
            f" Its latent correlations are {fitted.weakened:.0%} weaker, so that it copies nobody."
        )
    return fitted.model._explained(f"fit chose {reason}")


def _kind_for(request: Request) -> Kind:
    """One outlier in a continuous column can decide Pearson's correlation, but not Spearman's."""
    return "pearson" if request.is_ordinal.all() else "spearman"


def _can_keep(request: Request, rule: Sum) -> bool:
    has_few = len(request.table.columns[rule.column].levels) <= _LONGEST_TOTAL
    return bool(
        request.is_ordinal[rule.parts].all() and (has_few or request.is_ordinal[rule.column])
    )


def _afterwards(table: Table, rule: Sum) -> str:
    return (
        f"Drop {table.names[rule.total]!r}, and compute it afterwards from the simulated columns."
    )


def _tables(request: Request, sums: list[Sum], cause: str) -> Population:
    """The population with every table. `cause` is why no copula will do, if that was asked."""
    opening = cause and f"No copula describes this table, because {cause}. "
    opening += f"{_afterwards(request.table, sums[0])} " if cause and sums else ""
    is_ordinal = request.is_ordinal.copy()
    is_ordinal[[rule.column for rule in sums]] = True
    try:
        model, missed = fit_tables(request._replace(is_ordinal=is_ordinal), sums)
    except TooManyCategoriesError as error:
        raise ValueError(f"{opening}{error}") from None
    if missed:
        remedy = "" if request.allow_copies else " without copying respondents"
        raise InfeasibleError(
            f'{opening}method="tables" cannot keep every two-way table{remedy}: it misses '
            f"{describe(missed)}, on the scale of Cramér's V. Drop columns, or group rare labels; "
            f'or accept a miss, with method="match"{remedy and "; or pass allow_copies=True"}.'
        )
    if not cause:
        return model
    blanks = " It draws blanks too, as NaN." if model._blank_shares is not None else ""
    return model._explained(f'fit chose method="tables", because {cause}.{blanks}')
