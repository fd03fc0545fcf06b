"""Link functions, each as the distribution of a latent error. All keep both tails accurate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxord._base.arrays import safe_log
from jaxord._numerics import normal


class Link(NamedTuple):
    """The error distribution `F` of a link.

    Attributes:
        tails: Gives `F(x)` and `1 - F(x)`, each to full relative accuracy.
        from_normal: Maps a standard normal draw to the error with the same quantile.
        to_normal: The inverse of that, however far out.
        rough_quantile: Close enough to the inverse of `F` to start a fit from.
    """

    tails: Callable[[Array], tuple[Array, Array]]
    from_normal: Callable[[Array], Array]
    to_normal: Callable[[Array], Array]
    rough_quantile: Callable[[Array], Array]


def _logit(p: Array) -> Array:
    return jnp.log(p / (1 - p))


def _mirrored(upper_quantile: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`from_normal` for a symmetric error, from the point that has a given tail above it."""
    return lambda z: jnp.sign(z) * upper_quantile(normal.cdf(-jnp.abs(z)))


def _by_logs(log_tails: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], Array]:
    """`to_normal` from the logs of the two tails, which do not underflow as the tails do."""

    def to_normal(x: Array) -> Array:
        found = normal.quantile_from_logs(*log_tails(jnp.where(jnp.isinf(x), 0, x)))
        return jnp.where(jnp.isinf(x), x, found)

    return to_normal


def _cloglog_log_tails(x: Array) -> tuple[Array, Array]:
    """The logs of `1 - exp(-exp(x))` and `exp(-exp(x))`. Far left, the first is its series."""
    hazard, remote = jnp.exp(jnp.minimum(x, 30)), x < -12
    near = jnp.log(-jnp.expm1(-jnp.where(remote, 1, hazard)))
    return jnp.where(remote, x - hazard / 2 + hazard**2 / 24, near), -hazard


def _cauchy_cdf(x: Array) -> Array:
    return jnp.arctan2(jnp.ones_like(x), -x) / math.pi


def _cloglog_tails(x: Array) -> tuple[Array, Array]:
    hazard = jnp.exp(jnp.minimum(x, 10))
    return -jnp.expm1(-hazard), jnp.exp(-hazard)


def _cloglog_from_normal(z: Array) -> Array:
    tail = normal.cdf(-jnp.abs(z))
    return jnp.log(jnp.where(z > 0, -jnp.log(tail), -jnp.log1p(-tail)))


def gumbel_from_normal(z: Array) -> Array:
    """The extreme-value errors whose largest utility gives logit probabilities."""
    return -_cloglog_from_normal(-z)


LINKS = {
    "logit": Link(
        lambda x: (jax.nn.sigmoid(x), jax.nn.sigmoid(-x)),
        _mirrored(lambda p: jnp.log((1 - p) / p)),
        _by_logs(lambda x: (jax.nn.log_sigmoid(x), jax.nn.log_sigmoid(-x))),
        _logit,
    ),
    "probit": Link(
        lambda x: (normal.cdf(x), normal.cdf(-x)),
        lambda z: z,
        lambda x: x,
        lambda p: jnp.arcsinh(_logit(p) / 4) * 2.4,
    ),
    "cloglog": Link(
        _cloglog_tails,
        _cloglog_from_normal,
        _by_logs(_cloglog_log_tails),
        lambda p: jnp.log(-jnp.log1p(-p)),
    ),
    "cauchit": Link(
        lambda x: (_cauchy_cdf(x), _cauchy_cdf(-x)),
        _mirrored(lambda p: 1 / jnp.tan(math.pi * p)),
        _by_logs(lambda x: (safe_log(_cauchy_cdf(x)), safe_log(_cauchy_cdf(-x)))),
        lambda p: jnp.tan(math.pi * (p - 0.5)),
    ),
}
