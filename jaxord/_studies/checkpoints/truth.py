"""Whether stored sums were taken about the truth, and at the level, that a study has now.

A truth that a model gives differs in its last digits between machines and versions of JAX.
"""

import itertools
from typing import Any

import numpy as np

from jaxord._studies.checkpoints.store import Header
from jaxord._studies.results import Part, Results
from jaxord._studies.summed import SummedResults, is_out_of_range
from jaxord._studies.tallies import Moments

_LAST_DIGITS = 2e-6
_ROUNDING_OF_SUMS = 3e-5


def describe_keeping(results: Results) -> dict[str, Any]:
    """The part of a header that says what the stored sums are for, if only sums are kept."""
    if not isinstance(results, SummedResults):
        return {}
    truths = _joined(results)
    return {"keep=": False, "truth or level": [None, results.level], "truths": truths.tolist()}


def has_same_truth(header: Header, parts: list[Part], results: SummedResults) -> bool:
    """Release 0.5 stored only a digest of the truths, so its sums must show what they were."""
    level, truths = header.fields["truth or level"][1], _joined(results)
    if level != results.level:
        return False
    if "truths" not in header.fields:
        tallies = itertools.filterfalse(is_out_of_range, map(results.tally_in, parts))
        pairs = (pair for each in tallies for pair in zip(each.parts, results.truths, strict=True))
        return all(_were_taken_about(*pair) for pair in pairs)
    # A truth of 0 may come out as a rounding error, which is small beside the estimates.
    first = [np.abs(leaf[np.isfinite(leaf)]) for leaf in header.witnesses[:-1]]
    size = min([1.0, *(np.mean(leaf) for leaf in first if leaf.any())])
    stored = header.fields["truths"]
    return np.allclose(stored, truths, _LAST_DIGITS, _LAST_DIGITS * size, equal_nan=True)


def _joined(results: SummedResults) -> np.ndarray:
    return np.concatenate([np.zeros(0), *results.truths])


def _were_taken_about(sums: dict[str, Moments], truth: np.ndarray) -> bool:
    """Whether the squared errors add up to what the estimates' own sums imply for this truth."""
    (count, shift, total, squares), errors = sums["estimate"], sums["squared error"]
    gap = shift - np.nan_to_num(truth)
    implied = squares + gap * (2 * total + gap * count)
    moved = _LAST_DIGITS * np.abs(np.nan_to_num(truth))
    slack = moved * (2 * np.abs(total + gap * count) + moved * count)
    return np.allclose(errors.total + errors.shift * count, implied, _ROUNDING_OF_SUMS, slack)
