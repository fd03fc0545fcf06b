"""The sums over replications that a regression of each series on the controls needs.

They are kept by *fold*. Replication `r` belongs to fold `r % FOLDS`, however the work was batched,
so that kept results and `keep=False` give the same table.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxord._base.arrays import AnyArray, matmul, numpy_unless_traced
from jaxord._controls.statistics import Controls

FOLDS = 8
_MOST_SUMS, _MOST_PRODUCTS = 144, 96  # Of all the `Controls` of a replication together.


class ControlSums(NamedTuple):
    """Sums of products with `z = (1, controls)`. A *column* is one quantity of one series.

    Attributes:
        gram: Of `z` with itself, with shape `(folds, z, z)`.
        with_used: Of `z` with whether a replication counts for a column: `(folds, z, columns)`.
        with_gaps: Of `z` with a column's values less their shift, where they count.
        lowest: The least such value in each column.
        highest: The greatest.
        broken: How many replications of a valid model had controls that were not finite.
    """

    gram: np.ndarray
    with_used: np.ndarray
    with_gaps: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    broken: np.ndarray

    def __add__(self, other: Any) -> "ControlSums":
        """Joins sums that have the same shifts."""
        return ControlSums(*map(np.add, self, other))._replace(
            lowest=np.minimum(self.lowest, other.lowest),
            highest=np.maximum(self.highest, other.highest),
        )

    def shifted(self, step: AnyArray) -> "ControlSums":
        """The sums after each column's shift has risen by `step`."""
        step = np.asarray(step)
        return self._replace(
            with_gaps=self.with_gaps - step * self.with_used,
            lowest=self.lowest - step,
            highest=self.highest - step,
        )

    def taken(self, columns: np.ndarray, units: np.ndarray) -> "ControlSums":
        """The sums of these columns, whose values were measured in `units`."""
        return self._replace(
            with_used=self.with_used[..., columns],
            with_gaps=(self.with_gaps * units)[..., columns],
            lowest=(self.lowest * units)[columns],
            highest=(self.highest * units)[columns],
        )

    def starting_at(self, replication: int) -> "ControlSums":
        """Renumbers the folds of a batch, which counted them from its own first replication."""
        roll = functools.partial(np.roll, shift=replication % FOLDS, axis=0)
        return self._replace(
            gram=roll(self.gram), with_used=roll(self.with_used), with_gaps=roll(self.with_gaps)
        )


class Layout(NamedTuple):
    """The controls that a replication returns, as one vector with the sums before the products.

    Attributes:
        places: Where each stands among the leaves of the `Controls`, flattened and joined.
        sums: How many are sums.
        rounding: How far rounding may have moved their means, in standard deviations.
        unit_rounding: The same for each unit of a table of counts, whose size is not known here.
    """

    places: np.ndarray
    sums: int
    rounding: float
    unit_rounding: float = 0.0


def controls_in(result: Any) -> list[Controls]:
    nodes = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Controls))
    return [node for node in nodes if isinstance(node, Controls)]


def layout_of(found: list[Controls]) -> Layout:
    """Lets several samples' controls take turns, so that the first of each come before the rest."""
    start = 0
    by_kind: list[list[np.ndarray]] = [[], []]
    for controls in found:
        for rows, leaf in zip(by_kind, (controls.sums, controls.products), strict=True):
            size = math.prod(leaf.shape[1:])
            rows.extend(start + np.arange(size).reshape(-1, leaf.shape[-1]))
            start += size
    sums, products = _in_turns(by_kind[0])[:_MOST_SUMS], _in_turns(by_kind[1])[:_MOST_PRODUCTS]
    rounding = max(controls._rounding for controls in found)
    unit_rounding = max(controls._unit_rounding for controls in found)
    return Layout(np.array(sums + products, np.int32), len(sums), rounding, unit_rounding)


def _in_turns(rows: list[np.ndarray]) -> list[int]:
    return [place for turn in itertools.zip_longest(*rows) for place in turn if place is not None]


def sum_with_controls(
    found: list[Controls], counted: AnyArray, valid: AnyArray, used: AnyArray, gaps: AnyArray
) -> ControlSums:
    """Adds up a batch, in NumPy or on the device.

    Args:
        found: The replications' controls.
        counted: Which replications belong to the batch.
        valid: Which of those drew from valid models.
        used: Whether each replication counts for each column.
        gaps: Its value less the column's shift, or 0 if it does not count.
    """
    xp, reps = numpy_unless_traced(gaps), len(gaps)
    leaves = [leaf.reshape(reps, math.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(found)]
    controls = xp.concatenate(leaves, axis=1)
    places = layout_of(found).places
    if not np.array_equal(places, np.arange(controls.shape[1])):
        controls = controls[:, places]
    # An invalid model has no controls. Zeros keep their mean, since its sample had no say in that.
    is_finite = xp.isfinite(controls).all(axis=1)
    controls = xp.where((counted & is_finite)[:, None], controls, 0)
    z = _by_fold(xp.concatenate([counted[:, None], controls], axis=1, dtype=gaps.dtype))
    multiply: Any = matmul if xp is jnp else np.matmul
    return ControlSums(
        gram=multiply(z.mT, z),
        with_used=multiply(z.mT, _by_fold(used.astype(gaps.dtype))),
        with_gaps=multiply(z.mT, _by_fold(gaps)),
        lowest=xp.min(gaps, axis=0, where=used, initial=np.inf),
        highest=xp.max(gaps, axis=0, where=used, initial=-np.inf),
        broken=xp.sum(valid & ~is_finite),
    )


def _by_fold(rows: AnyArray) -> AnyArray:
    """From `(replications, k)` to `(folds, replications of a fold, k)`."""
    if missing := -len(rows) % FOLDS:
        rows = numpy_unless_traced(rows).pad(rows, ((0, missing), (0, 0)))
    return rows.reshape(len(rows) // FOLDS, FOLDS, rows.shape[1]).swapaxes(0, 1)
