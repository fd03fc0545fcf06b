"""NumPyro's distributions as margins. They are known by name, so NumPyro is never imported."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, numpy_unless_traced, require, require_finite
from jaxord._base.placement import is_traced
from jaxord._margins.continuous import Continuous, finish_table
from jaxord._margins.counts import NegativeBinomial, binomial, count_fields
from jaxord._margins.discrete import Discrete, DiscreteMargin, from_logs
from jaxord._margins.families import parametric
from jaxord._margins.gaussian import Normal
from jaxord._margins.interface import Margin
from jaxord._reading.numbers import read_floats
from jaxord._runtime.control import held_fixed

_ONE = np.ones(())
# SciPy's name for each class, the positive attributes that it has, and from those SciPy's shapes
# and scale. A `loc` is added to the variable, but for the lognormal to its logarithm.
_CONTINUOUS: dict[str, tuple[str, str, Callable[..., tuple[Any, ...]]]] = {
    "Exponential": ("expon", "rate", lambda rate: (1 / rate,)),
    "Gamma": ("gamma", "concentration rate", lambda a, rate: (a, 1 / rate)),
    "Chi2": ("chi2", "df", lambda df: (df, _ONE)),
    "InverseGamma": ("invgamma", "concentration rate", lambda *both: both),
    "Weibull": ("weibull_min", "concentration scale", lambda *both: both),
    "HalfNormal": ("halfnorm", "scale", lambda scale: (scale,)),
    "LogNormal": ("lognorm", "scale", lambda s: (s, _ONE)),
    "Beta": ("beta", "concentration1 concentration0", lambda a, b: (a, b, _ONE)),
    "BetaProportion": ("beta", "concentration1 concentration0", lambda a, b: (a, b, _ONE)),
    "Gumbel": ("gumbel_r", "scale", lambda scale: (scale,)),
    "Logistic": ("logistic", "scale", lambda scale: (scale,)),
    "StudentT": ("t", "df scale", lambda *both: both),
    "Cauchy": ("cauchy", "scale", lambda scale: (scale,)),
}


def is_numpyro_distribution(value: object) -> bool:
    ancestors = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(value).__mro__}
    return ("numpyro", "Distribution") in ancestors


def read_numpyro_distribution(given: Any, dtype: np.dtype, subject: str) -> Margin:
    """The margin of a scalar distribution, or the block of a vector of them."""
    name = type(given).__name__
    subject = f"{subject}: {name}"
    if given.event_shape or len(given.batch_shape) > 1:
        raise ValueError(
            f"{subject} draws arrays of shape {given.shape()}. Give a distribution of one number, "
            "whose parameters are scalars or vectors."
        )

    def read(value: Any) -> AnyArray:
        array = read_floats(subject, value)
        return numpy_unless_traced(array).broadcast_to(array, given.batch_shape)

    def positive(owner: Any, attribute: str) -> AnyArray:
        array = read(getattr(owner, attribute))
        return require(
            (array > 0) & (array < np.inf),
            array,
            lambda *at: f"{subject} has {attribute} {array[at]:.6g}, but it must be positive.",
        )

    law = given
    while type(law).__name__ == "ExpandedDistribution":
        law = law.base_dist
    name, fields = type(law).__name__, {"_single": not given.batch_shape, "_labels": None}
    if name == "Normal":
        return Normal(read(law.loc), read(law.scale))
    if name in _CONTINUOUS:
        family, attributes, convert = _CONTINUOUS[name]
        *shapes, scale = convert(*(positive(law, each) for each in attributes.split()))
        loc = require_finite(f"{subject}: loc", read(getattr(law, "loc", 0.0)))
        if name == "LogNormal":
            loc, scale = np.zeros(loc.shape), numpy_unless_traced(loc).exp(loc)
        exact = parametric(family, dtype, *shapes, loc, scale)
        table = finish_table(exact.quantiles(), np.array(-np.inf), np.array(np.inf), dtype)
        return Continuous._make(_block=table, _exact=exact, **fields)
    if (counts := _as_counts(law, read)) is not None:
        parameters = dict(zip(("mean", "dispersion", "zero_inflation"), counts, strict=True))
        margin = NegativeBinomial._make(**count_fields(subject, parameters, None))
        if hasattr(law, "gate_logits") and not hasattr(law.base_dist, "gate"):
            logits = read(law.gate_logits).reshape(-1, 1)
            log_rest = -numpy_unless_traced(logits).logaddexp(0, logits)
            assert margin._exact is not None
            log_rest = log_rest.astype(margin._block.dtype)
            return margin._replace(_exact=margin._exact._replace(log_rest=log_rest))
        return margin
    if name in ("BinomialProbs", "BinomialLogits"):
        by_logits = name == "BinomialLogits"
        chance = read(law.logits if by_logits else law.probs)
        block = binomial(subject, read(law.total_count), chance, by_logits, dtype)
        return DiscreteMargin._make(_block=block, **fields)
    try:
        with jax.numpy_rank_promotion("allow"):  # NumPyro's own methods need it.
            if law.support.is_discrete:
                return DiscreteMargin._make(_block=_enumerated(given, dtype), **fields)
            return Continuous(functools.partial(_quantiles, law, given.batch_shape))
    except NotImplementedError:
        raise ValueError(
            f"{subject} has neither a quantile function nor a finite list of values. Use "
            "Continuous with a quantile function of your own, or Ordinal."
        ) from None


def _as_counts(law: Any, read: Callable[[Any], AnyArray]) -> tuple[Any, Any, Any] | None:
    """The mean, the dispersion and the extra zeros, if this is a negative binomial of some kind."""
    name = type(law).__name__
    if name == "Poisson":
        return read(law.rate), 0.0, 0.0
    if name == "ZeroInflatedPoisson":
        return read(law.rate), 0.0, read(law.gate)
    if name == "GammaPoisson" or name.startswith("NegativeBinomial"):
        size, rate = read(law.concentration), read(law.rate)
        unit = held_fixed(rate)  # The quotient rule would square a tiny rate.
        return size / unit / (rate / unit), 1 / size, 0.0
    if name in ("GeometricProbs", "GeometricLogits"):
        return read(law.mean), 1.0, 0.0
    if name.startswith("ZeroInflated") and (counts := _as_counts(law.base_dist, read)):
        return counts[0], counts[1], 1 - (1 - read(law.gate)) * (1 - counts[2])
    return None


def _quantiles(law: Any, shape: tuple[int, ...], u: np.ndarray) -> Array:
    return jnp.broadcast_to(law.icdf(u[:, None] if shape else u), (len(u), *shape)).T


def _enumerated(law: Any, dtype: np.dtype) -> Discrete:
    """The table of a distribution that lists its own values."""
    values = law.enumerate_support()
    logs, values = (jnp.reshape(x, (len(x), -1)).T for x in (law.log_prob(values), values))
    block = from_logs(logs if is_traced(logs) else np.asarray(logs, float), dtype)
    return block._replace(values=(values if is_traced(values) else np.asarray(values)).astype("i4"))
