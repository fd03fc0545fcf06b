"""Testing that the controls' means are zero, as they are unless they were misused."""

from statistics import NormalDist

import numpy as np

from jaxord._studies.control_sums import ControlSums, Layout

_FALSE_ALARMS = 2e-5  # The size of each of the three tests.
# A rare event that has not yet occurred leaves a control constant, and below zero. So each
# variance is taken as if this many events of the greatest size had been seen too.
_UNSEEN_EVENTS = 8


def fault_of(sums: ControlSums, layout: Layout) -> str | None:
    """Says what is wrong with the controls, or returns `None` if they can be used.

    Each control's total is divided by the root of its sum of squares. The sums are also tested
    together, by Hotelling's statistic, because a shift can hide in a difference between two.
    """
    from scipy.special import chdtri

    if sums.broken:
        return (
            f"are not finite in {int(sums.broken):,} replication(s), where the sample has a value "
            "that the model cannot draw"
        )
    gram = np.sum(sums.gram, axis=0)
    reps, totals, products = gram[0, 0], gram[0, 1:], gram[1:, 1:]
    is_product = np.arange(len(totals)) >= layout.sums
    # An event can move a product by twice as much, and a product is as skewed as a chi-square.
    products = products + np.diag(np.where(is_product, 4, 1) * _UNSEEN_EVENTS)
    allowance_for_skew = np.where(is_product, 20 / np.sqrt(reps), 0)

    z = np.abs(totals) / np.sqrt(np.diag(products))
    counts = np.where(is_product, is_product.sum(), layout.sums)
    critical = [-NormalDist().inv_cdf(_FALSE_ALARMS / (2 * count)) for count in counts]
    first = slice(layout.sums)
    hotelling = totals[first] @ np.linalg.solve(products[first, first], totals[first])
    if np.any(z > critical + allowance_for_skew) or hotelling > chdtri(layout.sums, _FALSE_ALARMS):
        distance = max(z.max(), np.sqrt(hotelling))
        return f"have a mean that lies {distance:.0f} standard errors from zero"
    return None
