"""The autoregressive urn."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import (
    AnyArray,
    matmul,
    numpy_unless_traced,
    poison,
    require_finite,
    safe_log,
    show,
)
from jaxord._base.errors import InfeasibleError, read_count
from jaxord._base.labels import Names
from jaxord._base.placement import is_traced
from jaxord._margins.collection import stack_of, widths_of
from jaxord._margins.discrete import Discrete
from jaxord._margins.reading import MarginsLike
from jaxord._models.info import unmatched_info
from jaxord._models.soundness import SLACK, Laws
from jaxord._models.urns.base import Urn, read_margin
from jaxord._numerics.draws import uniforms
from jaxord._reading.numbers import read_floats
from jaxord._reading.occasions import refuse_occasions_out_of_order

_UNROLLED = 8


def _total(term: Callable[..., Array], *items: AnyArray) -> Array:
    """Sums a term over leading axes. A few are unrolled, so that they fuse into one pass."""
    if len(items[0]) <= _UNROLLED:
        return functools.reduce(jnp.add, map(term, *items))
    terms = jax.vmap(term)(*items)
    return jnp.sum(terms, axis=0, dtype=terms.dtype)


def _gaps(seen: AnyArray) -> AnyArray:
    """Marks where a missing value is followed by an observed one, along the first axis."""
    return ~seen[:-1] & seen[1:]


class AutoregressiveUrn(Urn):
    """The model that `urn_ar` returns.

    Attributes:
        coefs: The weight of each lag.

    Examples:
        >>> jo.urn_ar([0.2, 0.8], 0.5, length=6).sample(jax.random.key(0), 3).shape
        (3, 6)
    """

    coefs: Array

    def _laws(self) -> Laws:
        yield from super()._laws()
        yield (
            self.coefs.ndim == 2 and self.coefs.shape[1] > 0 and np.isfinite(self.coefs),
            "coefs is no vector of numbers",
        )
        for coefs, probs in zip(self.coefs, self._discrete.probs, strict=True):
            yield (
                _load(coefs, probs[probs > 0].min(), self.length) <= 1 + SLACK,
                "coefs makes a probability negative",
            )

    def _draw_codes(self, key: Array, rows: int) -> Array:
        """Draws `(length, rows)` codes, by inverting each time's distribution given the past.

        `P(Y_t <= j | past) = w_t P(Y <= j) + sum_l coefs[l] [Y_{t-1-l} <= j]`, where `w_t` is the
        weight of the marginal. The code is the number of these that a uniform draw exceeds.
        """
        below = self._discrete.uniform_thresholds()[0]
        crossable = jnp.isfinite(below)
        lags, thresholds = len(self.coefs), len(below)

        def step(history: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            u, marginal_weight = item

            def crosses(threshold: Array) -> Array:
                # Lags from before the start hold a code above every threshold, and add nothing.
                def pull(coef: Array, earlier: Array) -> Array:
                    return jnp.where(earlier <= threshold, coef, 0)

                cut = marginal_weight * below[threshold] + _total(pull, self.coefs, history)
                return ((u > cut) & crossable[threshold]).astype(jnp.int32)

            code = _total(crosses, np.arange(thresholds, dtype=np.int32))
            return jnp.concatenate([code[None], history[:-1]]), code

        u = uniforms(key, (self.length, rows), below.dtype)
        before_start = jnp.full_like(u, thresholds, jnp.int32, shape=(lags, rows))
        return lax.scan(step, before_start, (u, self._marginal_weights()))[1]

    def _marginal_weights(self) -> Array:
        """At each time, the weight of the marginal, which takes that of the lags not yet there."""
        used = jnp.concatenate([jnp.zeros_like(self.coefs[:1]), jnp.cumsum(self.coefs)])
        return 1 - used[jnp.minimum(jnp.arange(self.length), len(self.coefs))]

    def _dependence(self) -> Array:
        """The correlations, by the recursion `corr(t, s) = sum_l coefs[l] corr(t - 1 - l, s)`.

        The scan carries the matrix's most recent rows, and fills in their column `t` by symmetry.
        """
        times = jnp.arange(self.length)
        lags = len(self.coefs)

        def next_row(recent: Array, t: Array) -> tuple[Array, Array]:
            row = jnp.where(times == t, 1, jnp.where(times < t, matmul(self.coefs, recent), 0))
            earlier = t - 1 - jnp.arange(lags)
            recent = recent.at[:, t].set(jnp.where(earlier >= 0, row[earlier % self.length], 0))
            return jnp.concatenate([row[None], recent[:-1]]), row

        lower = lax.scan(next_row, jnp.zeros((lags, self.length), self.coefs.dtype), times)[1]
        return lower + lower.T

    def _check_series(self, x: AnyArray, occasions: Names) -> None:
        refuse_occasions_out_of_order("x", occasions, "a series is read in that order")
        if not is_traced(x) and (gaps := _gaps(~np.isnan(x))).any():
            series, time = np.argwhere(gaps.T)[0]
            raise ValueError(
                f"Series {series} of x is missing at time {time} and observed after it, but only "
                "the end of an autoregressive series may be missing. Set the rest to NaN too."
            )

    def _given_past(self, codes: Array) -> Array:
        """The probability of each code in `(length, M)` series, given the codes before it."""
        lags = len(self.coefs)
        padded = jnp.pad(codes, ((lags, 0), (0, 0)), constant_values=-1)

        def add_lag(p: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            lag, coef = item
            earlier = lax.dynamic_slice_in_dim(padded, lags - 1 - lag, self.length)
            return p + jnp.where(earlier == codes, coef, 0), None

        marginal = self._marginal_weights()[:, None] * self._discrete.probs[0][codes]
        return lax.scan(add_lag, marginal, (jnp.arange(lags), self.coefs))[0]

    def _probs_of_codes(self, codes: Array) -> Array:
        conditional = self._given_past(codes)
        # At the edge of the allowed coefs, rounding can leave a probability just below zero.
        conditional -= lax.stop_gradient(jnp.minimum(conditional, 0))
        return jnp.prod(conditional, axis=0)

    def _log_prob_of_codes(self, codes: Array, seen: Array) -> Array:
        conditional = self._given_past(codes)
        gapless = ~jnp.any(_gaps(seen), axis=0)
        return poison(gapless, jnp.sum(safe_log(jnp.where(seen, conditional, 1)), axis=0))

    def _summary(self) -> str:
        coefs = "" if is_traced(self.coefs) else f"; coefs={show(self.coefs)}"
        return f"length {self.length:,}; {widths_of(self._margins)[0]} categories{coefs}"


def urn_ar(probs: MarginsLike, coefs: Numbers, length: int) -> AutoregressiveUrn:
    """An ordinal series whose correlations follow an autoregression of any order.

    `P(Y_t = j | past) = (1 - sum(coefs)) * probs[j] + sum_l coefs[l] * [Y_{t-1-l} = j]`. At the
    start, the weight of a lag that does not exist yet goes to `probs`. So the marginals are exact
    throughout, but beyond order 1 the correlations are not stationary at first.

    Args:
        probs: The marginal probabilities, or a discrete margin such as `Ordinal.from_counts(a)`.
        coefs: The weight of each lag, from lag 1. In Biswas's terms they are `b / (sum(a) + b + c)`
            and `c / (sum(a) + b + c)`. They may be negative.
        length: The number of variables.

    Returns:
        An `AutoregressiveUrn` model.

    Raises:
        InfeasibleError: If some conditional probability would be negative.

    Examples:
        >>> np.round(jo.urn_ar([0.2, 0.5, 0.3], [0.5], length=4).corr()[0], 3).tolist()
        [1.0, 0.5, 0.25, 0.125]
    """
    margins = read_margin(probs, coefs)
    length = read_count("length", length, 1)
    weights = require_finite("coefs", read_floats("coefs", coefs))
    if weights.ndim > 1 or weights.size == 0:
        raise ValueError(
            f"coefs has shape {weights.shape}. Give one weight per lag, such as [0.5]."
        )
    weights = weights.reshape(-1)
    (block,) = stack_of(margins).blocks
    assert isinstance(block, Discrete)
    xp = numpy_unless_traced(block, weights)
    rarest = xp.min(xp.where(xp.asarray(block.probs) > 0, xp.asarray(block.probs), 1))
    load = _load(weights, rarest, length)
    finite = xp.isfinite(xp.sum(block.probs) + xp.sum(weights))
    ok = finite & (load <= 1 + 8 * float(np.finfo(block.probs.dtype).eps))
    if not is_traced(block, weights) and not ok:
        raise InfeasibleError(_explain_infeasible(weights, float(rarest), float(load)))
    dtype = stack_of(margins).dtype
    return AutoregressiveUrn(
        unmatched_info(ok, dtype), margins, length, jnp.asarray(weights, dtype)
    )


def _explain_infeasible(weights: AnyArray, rarest: float, load: float) -> str:
    """The message for weights that make a probability negative, with the range that is allowed."""
    least = -rarest / (1 - rarest) if rarest < 1 else -math.inf
    if len(weights) == 1:
        allowed = f"With these probabilities the allowed range is {least:.4g} to 1."
    else:
        allowed = (
            "The allowed range: the weights sum to at most 1, and the negative ones to no "
            f"less than -{rarest:.4g} * (1 - sum of all), also without the lags that the start-up "
            f"lacks; a single weight lies in {least:.4g} to 1. Multiplying these by at most "
            f"{1 / load:.4g} would do."
        )
    return (
        f"coefs={show(weights)} makes a conditional probability negative. {allowed} For "
        "stronger negative correlation, use match."
    )


def _load(weights: AnyArray, rarest: AnyArray, length: int) -> AnyArray:
    """Returns a number that is at most 1 exactly when no conditional probability is negative.

    The worst case is the rarest category, drawn at just the lags whose weight is negative. It is
    checked at each stage of the start-up that the series reaches. The number is proportional to
    the weights, so dividing them by it makes them feasible.
    """
    xp = numpy_unless_traced(weights, rarest)
    stages = xp.cumsum(weights) - xp.cumsum(xp.minimum(weights, 0)) / rarest
    return xp.max(stages[: length - 1], initial=0)
