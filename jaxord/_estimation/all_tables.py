"""`fit(method="tables")`: from a table's columns to a population with its two-way tables.

The search works on groups: the categories of an ordinal column, or the bins of a continuous one.
Its rows then get values from the model's margins.
"""

import numpy as np

from jaxord._base.placement import on_device
from jaxord._estimation.copies import Respondents
from jaxord._estimation.groups import group
from jaxord._estimation.margins import fit_margins
from jaxord._estimation.misfit import Miss, misses
from jaxord._estimation.request import Request
from jaxord._estimation.sums import Sum
from jaxord._estimation.table_search import Search
from jaxord._estimation.ungrouping import with_values
from jaxord._margins.collection import kept_in_model
from jaxord._models.info import unmatched_info
from jaxord._models.population import Population
from jaxord._population.tables import Layout
from jaxord._runtime.progress import progress_bar

MOST_CATEGORIES = 1000
_MOST_BINS = 10


class TooManyCategoriesError(ValueError):
    """The table is too wide for all its two-way tables to be kept."""


def fit_tables(request: Request, sums: list[Sum]) -> tuple[Population, list[Miss]]:
    """A population with the table's margins and two-way tables; and those that it misses."""
    table, is_ordinal, allow_copies = request.table, request.is_ordinal, request.allow_copies
    shares = [column.totals(table.weights) for column in table.columns]
    fitted = fit_margins(table, is_ordinal, shares, allow_copies, discrete=True)
    bins = int(np.clip(np.sqrt(table.people.sum() / 5), 2, _MOST_BINS))
    in_sums = {at for rule in sums for at in (rule.column, *rule.parts)}
    groups = [
        group(table, column, None if ordinal else bins, not allow_copies and at not in in_sums)
        for at, (column, ordinal) in enumerate(zip(table.columns, is_ordinal, strict=True))
    ]
    codes = np.stack([g.of_level[c.codes] for g, c in zip(groups, table.columns, strict=True)], 1)
    layout = Layout(codes.max(axis=0) + 1)
    if layout.widths.sum() > MOST_CATEGORIES:
        raise TooManyCategoriesError(
            f'The columns have {layout.widths.sum():,} categories in all, and method="tables" '
            f'takes {MOST_CATEGORIES:,}. Group rare labels, drop columns, or use method="match".'
        )
    real = Respondents.of(table, codes)
    with progress_bar(request.progress, None, 0, "pass") as bar:
        search = Search(
            table, layout, real, layout.tables(real.codes, real.shares), sums, bar.update
        )
        pool = search.with_own_rows() if allow_copies else search.without_copies()
    seen, found, size = search.seen, layout.tables(*pool), table.effective_size
    rows, weights = with_values(pool, table, groups, layout, fitted)
    order = np.argsort(weights, kind="stable")  # Light rows first keep their digits in a sum.
    blanks = (weights @ (rows < 0)).astype(table.dtype) if (rows < 0).any() else None
    error = table.dtype.type(np.abs(found - seen).max())
    info = unmatched_info(True, table.dtype)._replace(max_error=error)
    arrays = on_device((rows[order], weights[order].astype(table.dtype), blanks))
    model = Population(on_device(info), kept_in_model(fitted.margins), *arrays)
    return model, misses(table, layout, size * seen, size * found)
