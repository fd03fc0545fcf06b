"""From a part's sums to its lines of a table, by the formulas of Morris et al. (2019)."""

from typing import Any

import numpy as np

from jaxord._studies.control_sums.sharpening import Sharpened
from jaxord._studies.quantities import Part
from jaxord._studies.summary import MEASURES
from jaxord._studies.tallies import Moments, count_of

Estimate = tuple[np.ndarray, np.ndarray]
"""A measure, and its Monte Carlo standard error."""

_NOT_RATES = ("mean", "estimate", "squared error", "variance")


def measured(
    part: Part,
    sums: dict[str, Moments],
    truth: np.ndarray | None,
    sharpened: dict[str, Sharpened] | None = None,
) -> dict[str, Any]:
    """The table's columns from `quantity` to the last measure; with `sharpened`, `controls` too."""
    line: dict[str, Any] = {"quantity": part.quantities}
    if truth is not None:
        line["truth"] = truth
    is_known = np.zeros(part.size, bool) if truth is None else np.isfinite(truth)
    means = _Means(sums, sharpened or {})
    with np.errstate(invalid="ignore", divide="ignore"):
        for name, (value, error) in _measures(part, means, truth).items():
            is_shown = is_known if name in MEASURES and MEASURES[name].needs_truth else True
            is_shown = is_shown & (part.tested if name == "rejection_rate" else True)
            line[name] = np.where(is_shown, value, np.nan)
            line[f"{name}_mcse"] = np.where(is_shown, error, np.nan)
    for event in part.events:
        line[event] = np.asarray(sums[count_of(event)].total, int)
    if sharpened is not None:
        line["controls"] = means.most_controls
    return line


class _Means:
    """The means of a part's series, sharpened where they can be.

    Attributes:
        sums: The series' sums, by name.
        most_controls: For each quantity, the most controls that any mean so far has used.
    """

    def __init__(self, sums: dict[str, Moments], sharpened: dict[str, Sharpened]) -> None:
        self.sums, self._sharpened = sums, sharpened
        self.most_controls = np.zeros(len(sums["mean"].size), int)

    def of(self, name: str) -> Estimate:
        """The mean of a series, with its error."""
        moments = self.sums[name]
        if name in _NOT_RATES:
            mean, sd = moments.mean_and_sd()
            error = sd / np.sqrt(moments.size)
        else:
            mean = np.asarray(moments.total / moments.size)
            error = np.sqrt(mean * (1 - mean) / moments.size)
        if name not in self._sharpened:
            return mean, error
        better = self._sharpened[name]
        # The roots of these two are shown, so a correction must not make them negative.
        is_taken = better.mean > (0 if name in ("squared error", "variance") else -np.inf)
        self.most_controls = np.maximum(self.most_controls, np.where(is_taken, better.controls, 0))
        return np.where(is_taken, better.mean, mean), np.where(is_taken, better.error, error)


def _measures(part: Part, means: _Means, truth: np.ndarray | None) -> dict[str, Estimate]:
    """The mean; those of `MEASURES` that apply, in their order; and the rates of further tests."""
    found = {}
    if part.is_estimate or truth is not None:
        mean, error = means.of("estimate")
        estimates = means.sums["estimate"]
        sd = estimates.mean_and_sd()[1]
        found["bias"] = mean - (0 if truth is None else truth), error
        found["empirical_se"] = sd, sd / np.sqrt(2 * (estimates.size - 1))
        found["rmse"] = _root(means.of("squared error"))
        if "variance" in means.sums:
            found["model_se"] = _root(means.of("variance"))
    counts = [*map(count_of, part.events)]
    for name in means.sums:
        if name not in (*_NOT_RATES, *counts):
            found[name] = means.of(name)
    usual = {name: found[name] for name in MEASURES if name in found}
    return {"mean": means.of("mean")} | usual | found


def _root(square: Estimate) -> Estimate:
    """The root of a mean square, with its error by the delta method."""
    root = np.sqrt(square[0])
    return root, np.where(root == 0, 0, square[1] / (2 * root))
