"""Count margins, truncated where the remaining mass is negligible."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import AnyArray, float_dtype, numpy_unless_traced, require
from jaxord._base.errors import read_count
from jaxord._base.placement import is_traced
from jaxord._margins.discrete import (
    LOG_ZERO,
    MAX_CATEGORIES,
    OPEN_WIDTH,
    Discrete,
    DiscreteMargin,
    check_width,
    from_logs,
)
from jaxord._margins.exact import Counts
from jaxord._margins.interface import as_columns
from jaxord._reading.alignment import align_parameters
from jaxord._reading.numbers import read_floats

ALLOWED_TAIL = 1e-10
CHOSEN_TAIL = 1e-14  # Far below the allowed mass, because the tail weighs more in the variance.
MOST_COUNTS = 200_000
_LOG_NONE = LOG_ZERO / MOST_COUNTS  # It can be added up over a whole row and stay above LOG_ZERO.
TOO_WIDE = (
    "Beyond 10,000 categories a count is all but continuous: use a continuous approximation, or "
    "Empirical on a large sample."
)


class Poisson(DiscreteMargin):
    """Poisson counts, optionally with extra zeros.

    For matching and sampling, the counts are truncated where less than 1e-14 of the mass is left,
    or at `max_count`. The likelihoods take any count, and need no `max_count`.

    Args:
        rate: The mean of the Poisson part; a vector makes several variables.
        max_count: The largest count kept. It must leave less than 1e-10 of the mass above it.
            With traced parameters it is 2,047 by default, and a smaller one is quicker.
        zero_inflation: The probability of a structural zero.

    Raises:
        ValueError: If a parameter is out of range, or `max_count` cuts off too much.

    Examples:
        >>> round(float(jo.Poisson(4.0, zero_inflation=0.25).mean()), 4)
        3.0
    """

    def __init__(
        self, rate: Numbers, max_count: int | None = None, *, zero_inflation: Numbers = 0.0
    ) -> None:
        parameters = {"rate": rate, "dispersion": 0.0, "zero_inflation": zero_inflation}
        self._assign(**count_fields("Poisson", parameters, max_count))


class NegativeBinomial(DiscreteMargin):
    """Overdispersed counts with variance `mean + dispersion * mean**2`.

    `dispersion` is statsmodels' `alpha`: the reciprocal of R's `size` and of NumPyro's
    `concentration`. Truncation is as for `Poisson`.

    Args:
        mean: The mean of the negative binomial part; a vector makes several variables.
        dispersion: Zero gives the Poisson distribution.
        max_count: The largest count kept.
        zero_inflation: The probability of a structural zero.

    Raises:
        ValueError: If a parameter is out of range, or `max_count` cuts off too much.

    Examples:
        >>> round(float(jo.NegativeBinomial(4.0, 0.5).var()), 3)
        12.0
    """

    def __init__(
        self,
        mean: Numbers,
        dispersion: Numbers,
        max_count: int | None = None,
        *,
        zero_inflation: Numbers = 0.0,
    ) -> None:
        parameters = {"mean": mean, "dispersion": dispersion, "zero_inflation": zero_inflation}
        self._assign(**count_fields("NegativeBinomial", parameters, max_count))


def count_fields(kind: str, parameters: dict[str, Any], max_count: int | None) -> dict[str, Any]:
    """Checks a count margin's parameters, and returns the fields of its truncated table."""
    dtype = float_dtype(*parameters.values())
    parameters, names = align_parameters(parameters)
    checked = [_read_parameter(kind, name, value) for name, value in parameters.items()]
    (mean, dispersion, inflation), single = as_columns(kind, *checked)
    if max_count is None:
        width = OPEN_WIDTH if is_traced(checked) else _needed_width(mean, dispersion, CHOSEN_TAIL)
    else:
        width = read_count("max_count", max_count) + 1
    check_width(kind, width, TOO_WIDE, MOST_COUNTS)
    probs, tail = _table(mean, dispersion, inflation, width)
    if is_traced(probs):  # Unlike `poison`, this keeps NaN out of the likelihood's derivative.
        probs = jnp.where(tail < ALLOWED_TAIL, probs, jnp.nan)
    elif not np.all(tail < ALLOWED_TAIL):
        raise ValueError(
            f"{kind} with mean {mean[np.argmin(tail < ALLOWED_TAIL), 0]:.6g} has more than 1e-10 "
            f"of its mass above max_count={width - 1}. Use max_count="
            f"{_needed_width(mean, dispersion, ALLOWED_TAIL / 2) - 1} or more, or leave it out."
        )
    block = Discrete.coded(probs.astype(dtype))
    if max_count is not None:
        log_probs = _log_table(mean, dispersion, inflation, probs)
        block = block._replace(log_probs=log_probs.astype(dtype))
    xp = numpy_unless_traced(inflation)
    log_rest = xp.where(inflation < 1, xp.log1p(-xp.where(inflation < 1, inflation, 0)), LOG_ZERO)
    columns = (mean, dispersion, inflation, log_rest, np.zeros(mean.shape))
    exact = Counts(*(column.astype(dtype) for column in columns))
    return {"_block": block, "_single": single, "_labels": None, "_names": names, "_exact": exact}


def binomial(
    subject: str, trials: AnyArray, chance: AnyArray, by_logits: bool, dtype: np.dtype
) -> Discrete:
    """The table of binomial counts, whose `chance` is a probability or its logit."""
    width = OPEN_WIDTH if is_traced(trials) else int(np.max(trials)) + 1
    check_width(subject, width, TOO_WIDE, MOST_COUNTS)
    (trials, chance), _ = as_columns(subject, trials, chance)
    xp, count = numpy_unless_traced(chance), np.arange(1, width, dtype=chance.dtype)[None]
    is_chance = ~xp.isnan(chance) if by_logits else (chance >= 0) & (chance <= 1)
    logit = xp.clip(chance, _LOG_NONE, -_LOG_NONE) if by_logits else _log(chance) - _log(1 - chance)
    steps = xp.where(count <= trials, _log((trials - count + 1) / count) + logit, _LOG_NONE)
    logs = require(
        is_chance & (trials >= 0) & (trials < width) & (trials % 1 == 0),
        _summed_from_the_mode(steps),
        lambda *_: f"{subject} needs a whole number of trials, and a probability from 0 to 1.",
    )
    return from_logs(xp.where(logs < _LOG_NONE / 2, LOG_ZERO, logs), dtype)


def _read_parameter(kind: str, name: str, value: Numbers) -> AnyArray:
    array = read_floats(name, value)
    is_share = name == "zero_inflation"
    allowed = "lie in [0, 1]" if is_share else "be finite and at least 0"
    return require(
        (array >= 0) & ((array <= 1) if is_share else (array < np.inf)),
        array,
        lambda *index: f"{kind}: {name} is {array[index]:.6g}, but it must {allowed}.",
    )


def _needed_width(mean: AnyArray, dispersion: AnyArray, tail: float) -> int:
    """The fewest categories that leave at most `tail` of any variable's mass above them.

    `P(X >= k)` is a regularised incomplete gamma function for the Poisson distribution, and an
    incomplete beta function for the negative binomial.
    """
    from scipy import special

    poisson = dispersion < 1e-9
    size = 1 / np.where(poisson, 1, dispersion)
    low, high = np.zeros_like(mean), np.full_like(mean, 2.0**40)
    while np.any(high - low > 1):  # Bisects for the first count whose upper tail is small enough.
        middle = (low + high) // 2
        overdispersed = special.betainc(middle, size, mean / (mean + size))
        enough = np.where(poisson, special.gammainc(middle, mean), overdispersed) <= tail
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    width = int(high.max())
    # Rather than pass the usual limit on categories, leave out as much as is allowed.
    if width > MAX_CATEGORIES and tail < ALLOWED_TAIL / 2:
        enough = _needed_width(mean, dispersion, ALLOWED_TAIL / 2) <= MAX_CATEGORIES
        return MAX_CATEGORIES if enough else width
    return width


def _ratios(mean: AnyArray, dispersion: AnyArray, count: AnyArray) -> AnyArray:
    """Each count's probability over that of the count before."""
    return mean / count * (1 + dispersion * (count - 1)) / (1 + dispersion * mean)


def _log(p: AnyArray) -> AnyArray:
    xp = numpy_unless_traced(p)
    return xp.where(p > 0, xp.log(xp.where(p > 0, p, 1)), _LOG_NONE)


def _summed_from_the_mode(steps: AnyArray) -> AnyArray:
    """Log-probabilities from the logarithm of each one's ratio to the one before."""
    xp = numpy_unless_traced(steps)
    upward = xp.pad(xp.cumsum(xp.where(steps > 0, 0, steps), axis=1), ((0, 0), (1, 0)))
    downward = xp.pad(xp.cumsum(xp.where(steps > 0, steps, 0)[:, ::-1], axis=1), ((0, 0), (1, 0)))
    logs = upward - downward[:, ::-1]
    return logs - xp.log(xp.sum(xp.exp(logs), axis=1, keepdims=True))


def _log_table(
    mean: AnyArray, dispersion: AnyArray, inflation: AnyArray, probs: AnyArray
) -> AnyArray:
    """The logarithms of `_table`'s probabilities, also of those that underflow."""
    xp = numpy_unless_traced(mean)
    counts = xp.arange(1, probs.shape[1], dtype=mean.dtype)[None, :]
    logs = _summed_from_the_mode(_log(_ratios(mean, dispersion, counts))) + _log(1 - inflation)
    # With any extra zeros, the first probability cannot underflow.
    first = (np.arange(probs.shape[1]) == 0)[None] & ((inflation > 0) | (probs[:, :1] > 1e-15))
    logs = xp.where(first, _log(xp.where(first, probs, 1)), logs)
    return xp.where(logs < _LOG_NONE / 2, LOG_ZERO, logs)


def _table(
    mean: AnyArray, dispersion: AnyArray, inflation: AnyArray, width: int
) -> tuple[AnyArray, AnyArray]:
    """The probabilities of `0, ..., width - 1`, and an upper limit on the mass left out.

    They are running products of `_ratios`, scaled to sum to 1. Beyond the table the ratios lie
    between their last value and their limit, so a geometric series bounds the tail.
    """
    xp = numpy_unless_traced(mean)
    count = xp.arange(1, width + 1, dtype=mean.dtype)[None, :]
    ratio = _ratios(mean, dispersion, count)
    # Multiplying outward from the mode neither overflows nor cancels, as log-gammas would.
    rising = ratio > 1
    upward = xp.cumprod(xp.where(rising, 1, ratio), axis=1)
    downward = xp.cumprod(1 / xp.where(rising, ratio, 1)[:, ::-1], axis=1)[:, ::-1]
    one = xp.ones_like(mean)
    weights = xp.concatenate([one, upward], axis=1) * xp.concatenate([downward, one], axis=1)
    weights = weights / xp.sum(weights[:, :-1], axis=1, keepdims=True)
    decay = xp.maximum(ratio[:, -1:], dispersion * mean / (1 + dispersion * mean))
    tail = weights[:, -1:] / xp.maximum(1 - decay, 1e-20)
    return (1 - inflation) * weights[:, :-1] + xp.where(count == 1, inflation, 0), tail
