"""Sharpening the mean of each series with control variates.

For any fixed `b`, the values `f - b'c` have the mean of `f`, because the controls `c` have mean
zero. Their variance is least if `b` is the coefficient of the regression of `f` on `c`. But a `b`
that is fitted to the same replications biases the mean, and its residuals understate the error. So
each fold takes its `b` from the other folds (cross-fitting). The mean is then unbiased, and its
error comes from residuals that no fit has seen.
"""

from typing import NamedTuple

import numpy as np

from jaxord._studies.control_sums import FOLDS, ControlSums, Layout
from jaxord._studies.tallies import Moments, Tally

_LEAST_REPS = 100
_REPS_PER_CONTROL = 7
_COLLINEAR = 1e-4  # The share of its variance that a control must add to the earlier ones.
_NEGLIGIBLE = 0.01  # A sum of squares that is only rounding. One unit's term is at most about 1.
_OFF_CENTRE = 5.0  # In standard errors.
_FLOAT32_ROUNDING = 1e-7
_PERFECT_FIT = 1e-5  # The share of variance left, below which float32 sums are only noise.


class Sharpened(NamedTuple):
    """The means of a series' quantities, their Monte Carlo errors, and the controls each used."""

    mean: np.ndarray
    error: np.ndarray
    controls: np.ndarray


def sharpened(tally: Tally, layout: Layout) -> list[dict[str, Sharpened]]:
    """Each part's series by name. A mean that the controls do not improve uses none of them."""
    sums, moments = tally.controls, tally.columns()
    assert sums is not None
    if sums.gram[:, 0, 0].sum() < _LEAST_REPS:
        return [{} for _ in tally.parts]
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        found = _best_of_fits(sums, moments, layout)
    by_field = [tally.split(field) for field in found]
    return [
        {name: Sharpened(mean[name], error[name], controls[name]) for name in mean}
        for mean, error, controls in zip(*by_field, strict=True)
    ]


class _Fit(NamedTuple):
    """The regression of each column on some of the controls.

    Attributes:
        correction: What to add to the column's mean.
        variance: The variance of the corrected mean, by the residuals alone.
        between_folds: A bound on what the correlation between the folds adds to that.
    """

    correction: np.ndarray
    variance: np.ndarray
    between_folds: np.ndarray


def _best_of_fits(sums: ControlSums, moments: Moments, layout: Layout) -> Sharpened:
    """Tries the sums alone, and then with their products, and keeps what predicts best."""
    mean, sd = moments.mean_and_sd()
    plain_variance = sd**2 / moments.size
    reps = sums.gram[:, 0, 0].sum()

    # From here on, the gaps are measured from each column's mean.
    sums = sums.shifted(np.nan_to_num(mean - moments.shift))
    squares = sd**2 * (moments.size - 1)
    basis = _orthonormal_basis(_of_other_folds(sums.gram), int(reps // _REPS_PER_CONTROL))
    best = _Fit(np.zeros_like(mean), plain_variance, np.zeros_like(mean))
    controls = np.zeros(len(mean), int)
    for size in (layout.sums, len(layout.places)):
        count = basis[:, :size].any(axis=2).sum(axis=1).max()
        fit = _cross_fit(sums, squares, basis[:, :size])
        # A column that mostly failed has too few values for so many controls.
        has_enough = moments.size >= count * (_REPS_PER_CONTROL - 1)
        is_better = (count > 0) & has_enough & (fit.variance < best.variance)
        best = _Fit(*(np.where(is_better, new, old) for new, old in zip(fit, best, strict=True)))
        controls = np.where(is_better, count, controls)

    # What the controls leave has heavy tails, and the better of two fits flatters itself. In
    # simulations of 100 replications, this allowance raised the coverage from 91% to about 95%.
    allowance = np.where(controls > 0, (10 + 2 * controls) / reps, 0)
    variance = (best.variance + best.between_folds) * (1 + allowance)
    is_perfect = variance < _PERFECT_FIT * plain_variance
    surprise = _surprise(sums, layout, sd, is_perfect)
    variance += np.where(controls > 0, (surprise / moments.size) ** 2, 0)
    # A unit's largest term has a standard deviation of about a quarter, which gives their number.
    root_units = 4 * np.sqrt(np.diagonal(sums.gram.sum(axis=0))[1 : 1 + layout.sums].max() / reps)
    moved = max(layout.rounding, layout.unit_rounding * root_units)
    rounding = moved * sd + min(moved, _FLOAT32_ROUNDING) * np.abs(mean)
    variance += np.where(controls > 0, rounding**2, 0)
    # Only values that are all 0 or 1 have this variance. Their mean is a rate, whose error allows
    # for one more event than was seen.
    is_rate = (sd > 0) & np.isclose(squares / moments.size, mean * (1 - mean), rtol=1e-4, atol=0)
    variance += np.where(is_rate, 0, best.variance * _unseen_tail(sums, sd) / moments.size)
    is_sharper = (controls > 0) & (variance < plain_variance)
    variance = np.where(is_sharper, variance, plain_variance)
    variance += np.where(is_rate, 1 / moments.size**2, 0)
    mean = mean + np.where(is_sharper, best.correction, 0)
    mean = np.where(is_rate, np.clip(mean, 0, 1), mean)
    return Sharpened(mean, np.sqrt(variance), np.where(is_sharper, controls, 0))


def _unseen_tail(sums: ControlSums, sd: np.ndarray) -> np.ndarray:
    """How many replications' worth of residual variance a skewed column may still be hiding.

    What the controls leave of a ratio lies in its rarest values, so its residuals look small until
    those occur. The skew shows much sooner, in a range that reaches further on one side. We chose
    the constants by simulating ratios and squares, so that intervals cover as plain ones do.
    """
    lopsided = np.abs(sums.highest + sums.lowest) / sd
    return 200 * np.maximum(lopsided - 0.5, 0)


def _surprise(
    sums: ControlSums, layout: Layout, sd: np.ndarray, is_perfect: np.ndarray
) -> np.ndarray:
    """A residual that none of the replications had, but that the next one well might.

    A perfect fit only shows that nothing has broken it yet. The next replication could, by a
    standard deviation, or by as much as a rare value has stood out from the rest. Likewise, samples
    with few events take few values, and the controls can fit nearly all that have occurred.
    """
    reach = np.maximum(sums.highest, -sums.lowest)
    squares = np.diagonal(sums.gram.sum(axis=0))
    # A sum's variance is about the number of events that a sample has.
    events = squares[1 : 1 + layout.sums].max() / squares[0]
    after_perfect_fit = np.where(is_perfect, np.maximum(sd, reach - 3 * sd), 0)
    return np.maximum(after_perfect_fit, reach / np.hypot(1, events))


def _cross_fit(sums: ControlSums, squares: np.ndarray, basis: np.ndarray) -> _Fit:
    """Regresses each column on the controls in `basis`. `squares` has its sum of squared gaps.

    The controls have mean zero over all replications, and not over those that did not fail. So the
    mean of `f` over the latter is taken as the ratio of the controlled means of `used * f` and of
    `used`, and its variance by the delta method.
    """
    reps = sums.gram[:, 0, 0].sum()
    totals, gram = sums.gram[:, 1:, :1], sums.gram[:, 1:, 1:]

    def controlled_total(crossed: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return crossed[:, 0].sum(axis=0) - (slopes * totals).sum(axis=(0, 1))

    slopes_of_gaps = _slopes(sums.gram, sums.with_gaps, basis)
    slopes_of_used = _slopes(sums.gram, sums.with_used, basis)
    size = controlled_total(sums.with_used, slopes_of_used)
    correction = controlled_total(sums.with_gaps, slopes_of_gaps) / size

    # The residuals are those of `used * (f - corrected mean)`, so they add up to zero.
    slopes = slopes_of_gaps - correction * slopes_of_used
    crossed = sums.shifted(correction).with_gaps[:, 1:]
    squares = squares + correction**2 * sums.with_used[:, 0].sum(axis=0)
    explained = (slopes * (2 * crossed - gram @ slopes)).sum(axis=(0, 1))
    residual_squares = np.maximum(squares - explained, 0) * reps / (reps - 1)

    # Each fold's slopes come from the others, so the folds' errors are correlated. That adds at
    # most what the slopes' own error does, which the jackknife estimates.
    spread = slopes - slopes.mean(axis=0)
    from_slopes = (spread * (gram.sum(axis=0) @ spread)).sum(axis=(0, 1)) * (FOLDS - 1) / FOLDS
    squared_size = np.where(size > 0, size**2, np.nan)
    return _Fit(correction, residual_squares / squared_size, from_slopes / squared_size)


def _slopes(gram: np.ndarray, crossed: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each fold's regression coefficients `(folds, controls, columns)`, from the other folds."""
    gram, crossed = _of_other_folds(gram), _of_other_folds(crossed)
    means = gram[:, 1:, :1] / gram[:, :1, :1]
    centred = crossed[:, 1:] - means * crossed[:, :1]
    return basis.mT @ (basis @ centred)


def _of_other_folds(sums: np.ndarray) -> np.ndarray:
    return sums.sum(axis=0) - sums


def _orthonormal_basis(gram: np.ndarray, most: int) -> np.ndarray:
    """Gram-Schmidt on the centred controls, in their order, for each fold.

    Row `k` of the result combines the first `k + 1` controls. It is zero if control `k` is left
    out, as it is once there are `most` others, or if it adds nothing to them. It is also left out
    if what it adds has a mean far from zero. That happens when a rare event has not yet occurred,
    and a regression would then extrapolate wildly.
    """
    reps, totals = gram[:, 0, 0], gram[:, 0, 1:]
    centred = gram[:, 1:, 1:] - totals[:, :, None] * totals[:, None] / reps[:, None, None]
    basis, count = np.zeros_like(centred), np.zeros(len(gram), int)
    for k in range(centred.shape[1]):
        overlap = np.einsum("fij,fj->fi", basis[:, :k], centred[:, k])
        direction = -np.einsum("fi,fij->fj", overlap, basis[:, :k])
        direction[:, k] = 1
        squares = centred[:, k, k] - (overlap**2).sum(axis=1)
        adds_something = squares > np.maximum(_COLLINEAR * centred[:, k, k], _NEGLIGIBLE)
        is_centred = (direction * totals).sum(axis=1) ** 2 < _OFF_CENTRE**2 * squares
        is_kept = adds_something & is_centred & (count < most)
        basis[is_kept, k] = direction[is_kept] / np.sqrt(squares[is_kept, None])
        count += is_kept
    return basis
