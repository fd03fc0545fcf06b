"""A margin that is like a continuous column, and holds nobody's own value.

A value that several people share is kept. The others are cut into groups of neighbours, of which
only the means are used. A quantile function is drawn through those means so that it keeps each.
"""

from collections.abc import Callable

import numpy as np

from jaxord._estimation.groups import FEWEST_PEOPLE, runs_of_one
from jaxord._reading.columns import Column, whole_if_possible

_POINTS, _FINE_POINTS = 1024, 2**16
_TAIL = 4  # A tail ends this many times as far out as its mean.
_DOMINANT = 3  # Nobody counts for more in a tail than this many times all the others there.
_LIMITS = np.array([-np.inf, -1, 0, 1, 100, np.inf])  # Of signs, shares and percentages.
_MOST_DECIMALS, _LONGEST_SCALE = 4, 40


def holds_own_values(column: Column, counts: np.ndarray | None) -> bool:
    """Whether one of a column's few numbers is a single person's, and they are no scale."""
    levels = column.levels.astype(float)
    if len(levels) < 2 or column.totals(counts).min() >= 1.5:
        return False
    steps = (levels - levels[0]) / np.diff(levels).min()
    is_even = len(levels) > 2 and steps[-1] <= _LONGEST_SCALE and np.allclose(steps, steps.round())
    places = decimals(levels)
    is_short = places in (0, 1) and np.ptp(levels) * 10**places <= _LONGEST_SCALE
    return not (is_even or is_short)


def refuse_too_few(column: Column, people: np.ndarray) -> None:
    is_common = people >= FEWEST_PEOPLE
    if is_common.sum() < 2 and 0 < people[~is_common].sum() < FEWEST_PEOPLE:
        raise ValueError(
            f"{column} owes its variation to fewer than {FEWEST_PEOPLE} people, so any margin "
            "would give their values away. Drop it, or pass allow_copies=True."
        )


def has_a_density(values: np.ndarray, people: np.ndarray, dtype: np.dtype) -> bool:
    """Whether `smooth_quantile` alone describes the values, so that none needs its own place."""
    x = values.astype(float)
    is_coarse = np.ptp(x) < 2**14 * np.finfo(dtype).eps * np.abs(x).max()
    return not (is_coarse or people.max() >= FEWEST_PEOPLE or decimals(x) == 0)


def smooth_values(
    values: np.ndarray, shares: np.ndarray, people: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Values and their shares: the common ones as they are, and many points for the others."""
    x, rare = values.astype(float), people < FEWEST_PEOPLE
    if people[rare].sum() < FEWEST_PEOPLE:  # They join the nearest common value.
        nearest = np.abs(x[rare, None] - x[~rare]).argmin(axis=1)
        return values[~rare], shares[~rare] + np.bincount(nearest, shares[rare], int(np.sum(~rare)))
    places = decimals(x)
    is_short = places is not None and np.ptp(x[rare]) * 10**places < _POINTS / 2
    ends = np.sin(np.linspace(0, np.pi / 2, (_FINE_POINTS if is_short else _POINTS) + 1)) ** 2
    points = smooth_quantile(x[rare], shares[rare], people[rare])((ends[1:] + ends[:-1]) / 2)
    if places is not None:
        points = points.round(places) + 0
        if (side := np.sign(x[rare][0])) == np.sign(x[rare][-1]):  # None may round to zero.
            points[points == 0] = side * 10.0**-places
    found, which = np.unique(np.append(x[~rare], points), return_inverse=True)
    weights = np.append(shares[~rare], np.diff(ends) * shares[rare].sum())
    return whole_if_possible(found), np.bincount(which, weights)


def decimals(x: np.ndarray) -> int | None:
    """The number of decimals to which the values were recorded, if it is small."""
    return next((k for k in range(_MOST_DECIMALS + 1) if np.array_equal(x.round(k), x)), None)


def smooth_quantile(
    values: np.ndarray, shares: np.ndarray, people: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The quantile function of increasing values, from the means of groups of them."""
    x = values.astype(float)
    means, mass = _group_means(x, shares, people)
    knots = (means[:-1] * mass[1:] + means[1:] * mass[:-1]) / (mass[:-1] + mass[1:])
    cuts = np.cumsum(mass)[:-1] / mass.sum()
    least, most = _LIMITS[x[0] >= _LIMITS][-1], _LIMITS[x[-1] <= _LIMITS][0]
    # Two straight pieces that meet at a group's mean, at this place, have that mean.
    meet = cuts[:-1] + np.diff(cuts) * (knots[1:] - means[1:-1]) / np.diff(knots)
    places, heights = np.sort(np.append(cuts, meet)), np.sort(np.append(knots, means[1:-1]))

    def quantile(u: np.ndarray) -> np.ndarray:
        lower = _tail(u / cuts[0], knots[0], means[0], least)
        upper = _tail((1 - u) / (1 - cuts[-1]), knots[-1], means[-1], most)
        inner = np.interp(u, places, heights)
        return np.where(u < cuts[0], lower, np.where(u > cuts[-1], upper, inner))

    return quantile


def _group_means(
    x: np.ndarray, shares: np.ndarray, people: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the share of each group of neighbouring values. There are at least two."""
    # A group spans about two standard errors of a quantile, so it loses nothing but noise.
    rank = np.cumsum(people) - people / 2
    groups = runs_of_one(
        people / np.maximum(FEWEST_PEOPLE, 2 * np.sqrt(rank * (1 - rank / people.sum())))
    )
    mass = np.bincount(groups, shares)
    means = np.bincount(groups, shares * x) / mass
    if len(mass) == 1:  # Only a mean and a spread are left, which two halves then have.
        spread = np.sqrt((x - means) ** 2 @ shares / mass)
        return means + np.array([-0.8, 0.8]) * spread, np.ones(2)
    for end, inner in ((0, means[1]), (-1, means[-2])):
        own = groups == groups[end]
        means[end] = _undominated(x[own], shares[own], people[own], inner)
    return means, mass


def _undominated(x: np.ndarray, shares: np.ndarray, people: np.ndarray, inner: float) -> float:
    """The mean of an outer group, in which an outlier is pulled in toward the `inner` mean."""
    far = np.abs(x - inner)
    outermost = far.argmax()
    others = far @ people - far[outermost] * people[outermost]
    far[outermost] = min(
        far[outermost], max(_DOMINANT * others / people[outermost], np.sort(far)[-2])
    )
    return inner + np.sign(x[outermost] - inner) * (far @ shares) / shares.sum()


def _tail(beyond: np.ndarray, start: float, mean: float, limit: float) -> np.ndarray:
    """Where a bounded Pareto tail with this mean has the share `beyond` of its mass left."""
    length = min(_TAIL, (limit - start) / (mean - start))  # In units of the mean's distance.
    end = limit if length < _TAIL else start + length * (mean - start)
    return end + (start - end) * np.minimum(beyond, 1) ** (1 / max(length - 1, 1 / 3))
