"""Pairwise estimates of a table's latent correlations, for columns of every kind."""

import numpy as np

from jaxord._estimation import association
from jaxord._estimation.polychoric import estimate_items
from jaxord._estimation.weak_pairs import refuse_unknown_pairs, unknown_pairs
from jaxord._margins.collection import stack_blocks
from jaxord._margins.empirical import from_observed
from jaxord._matching.description import prepare
from jaxord._matching.solver import solve
from jaxord._reading.items import from_table
from jaxord._reading.tables import Table

# Ties matter if they hide more than this share of the ranks' variance. What they hide is the sum of
# the cubed shares of the values.
_TIED = 4e-4


def latent_estimates(table: Table, is_ordinal: np.ndarray, empty_cell: float) -> np.ndarray:
    """The latent correlation of each pair.

    It is polychoric for two ordinal columns, polyserial for one, and that of the normal scores for
    none. If a continuous column has many ties, its pairs come from `_by_matching` instead.
    """
    scores, weights = association.score_table(table, "normal"), association.unit_weights(table)
    of_scores = association.pearson(scores, weights)
    latent = of_scores.copy()
    tied = ~is_ordinal & np.array([_has_ties(table, i) for i in range(len(is_ordinal))])
    smooth = ~is_ordinal & ~tied
    if tied.any():
        pairs = tied[:, None] | tied[None, :]
        latent[pairs] = _by_matching(table, np.where(pairs, of_scores, 0))[pairs]
    if is_ordinal.any():
        ordinal = table.only(is_ordinal)
        found = estimate_items(from_table(ordinal), empty_cell)
        latent[np.ix_(is_ordinal, is_ordinal)] = np.where(unknown_pairs(found), np.nan, found.corr)
    if is_ordinal.any() and smooth.any():
        codes = np.stack([column.compact().codes + 1 for column in ordinal.columns], axis=1)
        cuts = np.pad(found.thresholds, ((0, 0), (0, 1)), constant_values=np.inf)
        start = of_scores[np.ix_(is_ordinal, smooth)]
        polyserial = association.polyserial(
            codes, cuts, scores[:, smooth], weights, np.nan_to_num(start)
        )
        mixed = np.where(np.isnan(start), np.nan, polyserial)
        latent[np.ix_(is_ordinal, smooth)], latent[np.ix_(smooth, is_ordinal)] = mixed, mixed.T
    return zero_where_unknown(table, latent)


def zero_where_unknown(table: Table, corr: np.ndarray) -> np.ndarray:
    """The matrix with a unit diagonal, and with 0 for a constant. Any other NaN raises."""
    refuse_unknown_pairs(table.columns, np.isnan(corr))
    return np.where(np.eye(len(corr), dtype=bool), 1, np.nan_to_num(corr))


def _has_ties(table: Table, position: int) -> bool:
    shares = table.columns[position].totals(table.weights)
    return bool(np.sum((shares / shares.sum()) ** 3) > _TIED)


def _by_matching(table: Table, of_scores: np.ndarray) -> np.ndarray:
    """The latent correlations at which the normal scores have these correlations.

    A tie is an interval of the latent variable, which weakens the scores' correlation just as
    any other cut does. Matching undoes that.
    """
    blocks = []
    for column in (column.compact() for column in table.columns):
        scores = association.level_scores(column, table.weights, "normal").astype(table.dtype)
        blocks.append(from_observed(scores, column.totals(table.weights), table.dtype))
    target = np.nan_to_num(of_scores).astype(table.dtype)
    stack = stack_blocks(blocks, table.dtype)
    latent = solve(stack, prepare(stack, "pearson"), target, clip=True).latent
    return np.where(np.isnan(of_scores), np.nan, latent)
