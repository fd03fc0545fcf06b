"""A table's columns as a few groups each, between which two-way tables are taken."""

from typing import NamedTuple

import numpy as np

from jaxord._reading.columns import Column
from jaxord._reading.tables import Table

FEWEST_PEOPLE = 5
"""A fitted model holds no number that rests on fewer."""

_RARE = 0.05


class Groups(NamedTuple):
    """The groups of one column. Its blank counts as one more level, after the others.

    Attributes:
        order: The levels that occur, arranged so that each group's are neighbours.
        of_level: Each level's group, from 0.
    """

    order: np.ndarray
    of_level: np.ndarray


def with_blank(column: Column, weights: np.ndarray | None) -> np.ndarray:
    """The count or the weight of each level, and then that of the blanks."""
    return np.roll(np.bincount(column.codes + 1, weights, len(column.levels) + 1), -1)


def group(table: Table, column: Column, bins: int | None, pool_rare: bool) -> Groups:
    """Each level on its own, or quantile bins.

    With `pool_rare`, a rare group of a few people joins its neighbour, since its two-way tables
    would spell out their other answers.
    """
    shares, people = with_blank(column, table.weights), with_blank(column, table.counts)
    shares, order = shares / shares.sum(), np.flatnonzero(shares)
    answers = order[order < len(column.levels)]
    starts = np.ones(len(order), bool)
    if bins is not None:
        given = shares[answers] / shares[answers].sum()
        is_spike = given > 0.5 / bins  # A spike, such as many zeros, has a bin to itself.
        bin_of = np.floor(bins * (np.cumsum(given) - given / 2))
        starts[1 : len(answers)] = (np.diff(bin_of) > 0) | is_spike[1:] | is_spike[:-1]
    elif column.kind == "nominal":
        order = order[np.argsort(-shares[order], kind="stable")]  # The rare ones join each other.
    groups = np.cumsum(starts) - 1
    if pool_rare:
        parts = np.bincount(groups, people[order]) / FEWEST_PEOPLE
        groups = runs_of_one(np.maximum(parts, np.bincount(groups, shares[order]) / _RARE))[groups]
    of_level = np.zeros(len(shares), np.int32)
    of_level[order] = groups
    return Groups(order, of_level)


def runs_of_one(sizes: np.ndarray) -> np.ndarray:
    """Numbers the shortest runs whose sizes add up to 1. What is left at the end joins the last."""
    ends, stops, reached = np.cumsum(sizes), [], 0.0
    while (last := np.searchsorted(ends, reached + 1 - 1e-9)) < len(ends):
        stops.append(last)
        reached = ends[last]
    return np.searchsorted(stops[:-1], np.arange(len(sizes)))
