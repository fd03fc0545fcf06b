"""Frozen `scipy.stats` distributions as margins, tabulated once."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxord._base.labels import Names
from jaxord._margins.continuous import Continuous, finish_table, is_increasing
from jaxord._margins.counts import ALLOWED_TAIL, CHOSEN_TAIL, MOST_COUNTS, TOO_WIDE
from jaxord._margins.discrete import MAX_CATEGORIES, Discrete, DiscreteMargin, from_logs, storable
from jaxord._margins.exact import Counts
from jaxord._margins.families import FAMILIES, parametric
from jaxord._margins.gaussian import Normal
from jaxord._margins.interface import Block, Margin, as_columns
from jaxord._margins.tabulated import LOWER_TAILS, NODES, Tabulated
from jaxord._reading.alignment import align_parameters


class _Law(NamedTuple):
    """What is needed of a distribution, which SciPy's two interfaces name differently."""

    ppf: Callable[[Any], Any]
    isf: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    support: Callable[[], Any]


_FURTHER = 2000  # The values beyond each end of a table that the likelihood still reaches.
# The mean, the dispersion and the first value of those that are negative binomials.
_COUNTS: dict[str, Callable[..., tuple[Any, Any, int]]] = {
    "poisson": lambda mu: (mu, 0.0, 0),
    "nbinom": lambda n, p: (n * (1 - p) / p, 1 / n, 0),
    "geom": lambda p: ((1 - p) / p, 1.0, 1),
}
_NEWER_NAMES = ("icdf", "iccdf", "cdf", "ccdf", "support")


def is_distribution(value: Any) -> bool:
    """Whether this is a SciPy distribution, of the classic interface or of the newer one."""
    return hasattr(value, "support") and (hasattr(value, "isf") or hasattr(value, "iccdf"))


def read_distribution(distribution: Any, dtype: np.dtype, subject: str) -> Margin:
    """The margin of a frozen distribution. `subject` names it in messages."""
    distribution, names = _with_aligned_parameters(distribution)
    margin = _as_margin(distribution, dtype, subject)
    return margin._replace(_names=names, _exact=_exact(distribution, margin._block, dtype))


def _exact(distribution: Any, table: Block, dtype: np.dtype) -> Block | None:
    """What takes the likelihood beyond the table's ends, if anything can."""
    family = getattr(distribution, "dist", distribution)
    name = getattr(family, "name", "") if hasattr(family, "shapes") else ""
    if name in FAMILIES or name in _COUNTS:
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(
            zip(names, getattr(distribution, "args", ()), strict=False)
        )
        given |= getattr(distribution, "kwds", {})
        parameters = [np.asarray(given[each], float) for each in names]
        if name in FAMILIES:
            return (
                parametric(name, dtype, *parameters) if np.isfinite(parameters[0]).all() else None
            )
        *shapes, loc, _ = parameters
        rate, dispersion, first = _COUNTS[name](*shapes)
        columns, _ = as_columns(name, *map(np.asarray, (rate, dispersion, 0.0, 0.0, loc + first)))
        if np.all(loc % 1 == 0):
            return Counts(*(column.astype(dtype) for column in columns))
    if not isinstance(table, Discrete) or not table.whole or hasattr(family, "xk"):
        return None
    low, high = (np.reshape(end, -1) for end in distribution.support())
    first = np.maximum(low, table.values[:, 0] - _FURTHER).astype(int)
    width = int(np.max(np.minimum(high, table.values[:, -1] + _FURTHER) - first)) + 1
    if width <= table.width:
        return None
    values = first + np.arange(width)[:, None]
    with np.errstate(all="ignore"):
        return from_logs(distribution.logpmf(values).T, dtype)._replace(
            values=storable(values.T, dtype)
        )


def _with_aligned_parameters(distribution: Any) -> tuple[Any, Names]:
    """Returns the distribution with its labelled parameters in one order, and their labels.

    SciPy keeps the Series that it was given, but takes their values by position.
    """
    if not hasattr(distribution, "kwds"):
        return distribution, None
    parameters, names = align_parameters(dict(enumerate(distribution.args)) | distribution.kwds)
    if names is None:
        return distribution, None
    by_position = [np.asarray(parameters[at]) for at in range(len(distribution.args))]
    by_name = {name: np.asarray(parameters[name]) for name in distribution.kwds}
    return distribution.dist(*by_position, **by_name), names


def _as_margin(distribution: Any, dtype: np.dtype, subject: str) -> Margin:
    """Checks a distribution, and makes it a normal, a discrete or a tabulated margin."""
    family = getattr(distribution, "dist", distribution)
    name = getattr(family, "name", getattr(family, "__name__", type(family).__name__))
    unfrozen = family is distribution and getattr(family, "numargs", 0) > 0
    if unfrozen or isinstance(family, type):
        raise ValueError(
            f"{subject}: scipy.stats.{name} needs its parameters. Call it with them, as in "
            "scipy.stats.gamma(2.0)."
        )
    methods = _Law._fields if hasattr(family, "isf") else _NEWER_NAMES
    law = _Law(*(getattr(distribution, method) for method in methods))
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy complains in far tails; the results are checked.
        median = np.asarray(law.ppf(0.5))
        if median.ndim > 1 or not np.all(np.isfinite(median)):
            raise ValueError(
                f"{subject}: scipy.stats.{name} has median {median}. Its parameters must be "
                "valid, and be scalars or vectors."
            )
        if name == "norm":
            return Normal(median.astype(dtype), np.asarray(distribution.std(), dtype))
        fields = {"_single": median.ndim == 0, "_labels": None}
        if hasattr(family, "xk"):  # Made from a table of values, which need not be whole numbers.
            values = family.xk + (law.support()[0] - family.xk[0])
            block = Discrete(family.pk[None].astype(dtype), storable(values[None], dtype))
        elif _is_discrete(family):
            block = _discrete(law, distribution.pmf, dtype, subject)
        else:
            return Continuous._make(_block=_continuous(law, dtype, subject), **fields)
        return DiscreteMargin._make(_block=block, **fields)


def _is_discrete(family: Any) -> bool:
    """Tells a discrete distribution by its class.

    Its methods do not tell: the newer objects all have `pmf`, and some recurse for ever in it.
    """
    ancestors = {cls.__name__ for cls in type(family).__mro__}
    return bool(ancestors & {"rv_discrete", "DiscreteDistribution"})


def _continuous(law: _Law, dtype: np.dtype, subject: str) -> Tabulated:
    """Tabulates a continuous distribution, taking each half from the nearer tail."""
    lowest, highest = (np.reshape(end, (-1, 1)) for end in law.support())
    # Not every family is accurate far out, so retreat until the table makes sense.
    for reach in (12, 7.5, 4.75):
        tails = LOWER_TAILS[(np.abs(NODES) <= reach) & (NODES <= 0)][:, None]
        try:
            values = np.concatenate([law.ppf(tails), law.isf(tails[-2::-1])]).T
        except (ArithmeticError, RuntimeError, ValueError):
            continue
        if np.all(is_increasing(values, np.dtype(np.float64))):
            return finish_table(values, lowest, highest, dtype)
    raise ValueError(
        f"{subject}: the distribution's quantile function is not finite and increasing between "
        "1e-6 and 1 - 1e-6. Use Empirical on a large sample from it."
    )


def _discrete(law: _Law, pmf: Callable[[Any], Any], dtype: np.dtype, subject: str) -> Discrete:
    """Tabulates a distribution on whole steps, cut off where its tails are negligible."""
    first = np.reshape(np.maximum(law.ppf(CHOSEN_TAIL), law.support()[0]), (1, -1))
    # Up to the usual limit on categories we aim at the smaller tail, and then at the allowed one.
    width = 16
    while width < MAX_CATEGORIES and np.max(law.sf(first + width - 1)) > CHOSEN_TAIL:
        width = min(2 * width, MAX_CATEGORIES)
    while width < MOST_COUNTS and np.max(law.sf(first + width - 1)) >= ALLOWED_TAIL:
        width = min(2 * width, MOST_COUNTS)
    if not np.max(law.sf(first + width - 1)) < ALLOWED_TAIL:
        raise ValueError(
            f"{subject} needs more than {MOST_COUNTS:,} categories to hold all but 1e-10 of its "
            f"mass. {TOO_WIDE}"
        )
    values = first + np.arange(width)[:, None]
    nudge = 0.5 if np.any(first % 1) else 0.0  # Keeps rounding from landing just below a value.
    mass_above = np.max(law.sf(values + nudge), axis=1)
    values = values[: 1 + np.sum(mass_above > CHOSEN_TAIL)]
    probs = pmf(values).T
    if np.any(values % 1):  # With a fractional shift, rounding puts some values off the support.
        edges = np.concatenate([values - 0.5, values[-1:] + 0.5])
        below, above = law.cdf(edges).T, law.sf(edges).T
        probs = np.where(below[:, 1:] < 0.5, np.diff(below), -np.diff(above))
    lost = np.abs(probs.sum(axis=1) - 1).max()
    if not lost < 1e-8:
        raise ValueError(
            f"{subject}: its probabilities at whole steps miss a sum of 1 by {lost:.3g}. "
            "Give its values and probabilities to Ordinal."
        )
    probs /= probs.sum(axis=1, keepdims=True)
    if np.all(values == np.round(values)):
        values = values.astype(int)
    return Discrete(probs.astype(dtype), storable(values.T, dtype))
