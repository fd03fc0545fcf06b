"""Link functions, each as the distribution of a latent error. All keep both tails accurate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxord._numerics import normal


class Link(NamedTuple):
    """The error distribution `F` of a link.

    Attributes:
        tails: Gives `F(x)` and `1 - F(x)`, each to full relative accuracy.
        from_normal: Maps a standard normal draw to the error with the same quantile.
    """

    tails: Callable[[Array], tuple[Array, Array]]
    from_normal: Callable[[Array], Array]


def _symmetric(cdf: Callable[[Array], Array], upper_quantile: Callable[[Array], Array]) -> Link:
    return Link(
        lambda x: (cdf(x), cdf(-x)), lambda z: jnp.sign(z) * upper_quantile(normal.cdf(-jnp.abs(z)))
    )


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
    "logit": _symmetric(jax.nn.sigmoid, lambda p: jnp.log((1 - p) / p)),
    "probit": Link(lambda x: (normal.cdf(x), normal.cdf(-x)), lambda z: z),
    "cloglog": Link(_cloglog_tails, _cloglog_from_normal),
    "cauchit": _symmetric(
        lambda x: jnp.arctan2(jnp.ones_like(x), -x) / math.pi, lambda p: 1 / jnp.tan(math.pi * p)
    ),
}
