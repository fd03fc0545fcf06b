"""Frozen `scipy.stats` distributions as margins, tabulated once."""

import warnings
from typing import Any

import numpy as np

from jaxord._margins.continuous import Continuous, finish_table, is_increasing
from jaxord._margins.counts import ALLOWED_TAIL, CHOSEN_TAIL, TOO_WIDE
from jaxord._margins.discrete import MAX_CATEGORIES, Discrete, DiscreteMargin, storable
from jaxord._margins.gaussian import Normal
from jaxord._margins.interface import Margin
from jaxord._margins.tabulated import LOWER_TAILS, NODES


def is_distribution(value: Any) -> bool:
    return hasattr(value, "ppf") and hasattr(value, "isf") and hasattr(value, "support")


def read_distribution(distribution: Any, dtype: np.dtype, subject: str) -> Margin:
    family = getattr(distribution, "dist", distribution)
    if family is distribution and family.numargs > 0:
        raise ValueError(
            f"{subject}: scipy.stats.{family.name} needs its parameters ({family.shapes}). "
            "Call it with them, as in scipy.stats.gamma(2.0)."
        )
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy complains in far tails; the results are checked.
        median = np.asarray(distribution.ppf(0.5))
        if median.ndim > 1 or not np.all(np.isfinite(median)):
            raise ValueError(
                f"{subject}: scipy.stats.{family.name} has median {median}. Its parameters must "
                "be valid, and be scalars or vectors."
            )
        if family.name == "norm":
            return Normal(median.astype(dtype), np.asarray(distribution.std(), dtype))
        fields = {"_single": median.ndim == 0, "_labels": None}
        if hasattr(family, "pmf"):
            return DiscreteMargin._make(_block=_discrete(distribution, dtype, subject), **fields)
        return Continuous._make(_block=_continuous(distribution, dtype, subject), **fields)


def _continuous(distribution: Any, dtype: np.dtype, subject: str) -> Any:
    lowest, highest = (np.reshape(end, (-1, 1)) for end in distribution.support())
    # Not every family is accurate far out, so retreat until the table makes sense.
    for reach in (12, 7.5, 4.75):
        tails = LOWER_TAILS[(np.abs(NODES) <= reach) & (NODES <= 0)][:, None]
        try:
            values = np.concatenate([distribution.ppf(tails), distribution.isf(tails[-2::-1])]).T
        except (ArithmeticError, RuntimeError, ValueError):
            continue
        if np.all(is_increasing(values, np.dtype(np.float64))):
            return finish_table(values, lowest, highest, dtype)
    raise ValueError(
        f"{subject}: the distribution's ppf is not finite and increasing between 1e-6 and "
        "1 - 1e-6. Use Empirical on a large sample from it."
    )


def _discrete(distribution: Any, dtype: np.dtype, subject: str) -> Discrete:
    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):  # Made from a table of values, which need not be whole numbers.
        values, probs = family.xk + (distribution.support()[0] - family.xk[0]), family.pk
        return Discrete(probs[None].astype(dtype), storable(values[None], dtype))
    first = np.reshape(
        np.maximum(distribution.ppf(CHOSEN_TAIL), distribution.support()[0]), (1, -1)
    )
    width = 16
    while width < MAX_CATEGORIES and np.max(distribution.sf(first + width - 1)) > CHOSEN_TAIL:
        width = min(2 * width, MAX_CATEGORIES)
    if not np.max(distribution.sf(first + width - 1)) < ALLOWED_TAIL:
        raise ValueError(
            f"{subject} needs more than {MAX_CATEGORIES:,} categories to hold all but 1e-10 of its "
            f"mass. {TOO_WIDE}"
        )
    values = first + np.arange(width)[:, None]
    values = values[: 1 + np.sum(np.max(distribution.sf(values), axis=1) > CHOSEN_TAIL)]
    probs = distribution.pmf(values).T
    probs /= probs.sum(axis=1, keepdims=True)
    whole = np.all(values == np.round(values))
    return Discrete(
        probs.astype(dtype), storable((values.astype(int) if whole else values).T, dtype)
    )
