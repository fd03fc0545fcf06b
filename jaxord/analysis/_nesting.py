"""Whether the covariates of one regression lie within those of another."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxord._base.arrays import Flags, numpy_unless_traced
from jaxord._base.placement import is_traced
from jaxord._reading.regression_data import RegressionData

_MOST_SUMS = 1021
_LEFT_OVER = 1e-4  # Of a column's spread. The rounding of float32 data leaves less.


class Sketch(NamedTuple):
    """A small summary of a fit's covariates, in which their linear relations still hold.

    Attributes:
        sums: A constant and the concrete columns, as weighted sums of their rows.
        is_concrete: Marks those columns.
        moments: Two means of every column, which are the same in any order of the rows.
    """

    sums: np.ndarray
    is_concrete: np.ndarray
    moments: Any

    @classmethod
    def of(cls, data: RegressionData) -> Self:
        weights = None if is_traced(data.weights) else data.weights
        by_row = np.ones(data.y.shape) if is_traced(data.seen) else np.asarray(data.seen, float)
        by_row = (by_row if weights is None else by_row * weights[:, None]).ravel()
        used = np.flatnonzero(by_row)
        shares, moments, concrete = by_row[used] / max(by_row.sum(), 1e-300), [np.zeros((2, 0))], []
        for block in data.blocks:
            xp = numpy_unless_traced(block)
            x = xp.asarray(block).reshape(len(by_row), -1)[used].astype(float)
            x = xp.where(xp.isfinite(x), x, 0)
            moments.append(
                xp.stack([(shares[:, None] * f).sum(axis=0) for f in (x, abs(x) ** 0.5)])
            )
            concrete += [] if is_traced(block) else [x - x[:1]]
        x = np.concatenate([np.ones((len(used), 1)), *concrete], axis=1)
        if len(x) > _MOST_SUMS:
            x = x * np.cos(np.arange(len(x), dtype=float) ** 2)[:, None]
            x = np.add.reduceat(x, np.arange(_MOST_SUMS) * len(x) // _MOST_SUMS)
        kinds = [not is_traced(block) for block in data.blocks for _ in range(block.shape[2])]
        return cls(
            x, np.array(kinds, bool), numpy_unless_traced(moments).concatenate(moments, axis=1)
        )

    def contains(self, other: "Sketch") -> Flags:
        """Which of the other's columns are among these, or are combinations of them."""
        is_combined = np.zeros(len(other.is_concrete), bool)
        if len(self.sums) == len(other.sums) > 0:
            basis = np.linalg.qr(self.sums).Q
            left = other.sums - basis @ (basis.T @ other.sums)
            spread = other.sums - basis[:, :1] @ (basis[:, :1].T @ other.sums)
            is_within = np.linalg.norm(left, axis=0) <= _LEFT_OVER * np.linalg.norm(spread, axis=0)
            is_combined[other.is_concrete] = is_within[1:]
        ours, theirs = self.moments[:, :, None], other.moments[:, None]
        is_twin = (abs(ours - theirs) <= 1e-5 * (abs(theirs) + theirs[1:] ** 2)).all(axis=0)
        return is_twin.any(axis=0) | is_combined
