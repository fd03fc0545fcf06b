"""A Gaussian likelihood, averaged over the components of a latent mixture."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._margins.mixing.interface import Latent, Mixing, Node
from jaxord._numerics import normal
from jaxord._numerics.ghk import Estimate
from jaxord._numerics.normal import UNBOUNDED

Gaussian: TypeAlias = Callable[[Any, Array, Array, Array, Any], Estimate]
"""A likelihood of `(parameters, lower limits, upper limits, points, number of the component)`."""

_LARGEST_EXPONENT, _FARTHEST_POINT = 20.0, 1e8
_NEGLIGIBLE = 0.02  # The share of a likelihood that may come from rough estimates.


class Limit(NamedTuple):
    """A limit of an interval, or a point. `end` is 0, or says that it is at `+-UNBOUNDED`."""

    latent: Latent
    end: Array


def on_latent_scale(mixing: Mixing | None, z: Array, count: int) -> Any:
    """Moves `(variables, n)` normal scores to a mixture's scale. The first `count` are limits."""
    if mixing is None or not len(z):
        return z
    is_end = (jnp.abs(z) >= UNBOUNDED) & (jnp.arange(len(z)) < count)[:, None]
    latent = mixing.rows(slice(len(z))).far_from_normal(jnp.where(is_end, 0, z))
    return Limit(latent, jnp.where(is_end, lax.stop_gradient(z), 0))


def averaged(
    mixing: Mixing | None, gaussian: Gaussian, parameters: Any, lower: Any, upper: Any, seen: Array
) -> Estimate:
    """One row's likelihood, as a density in the normal scores of its continuous variables.

    Args:
        mixing: `None` for a Gaussian copula.
        gaussian: The likelihood in one component.
        parameters: What that has a derivative in, beside the limits.
        lower: The lower limits of the discrete variables and then the points of the others, from
            `on_latent_scale`.
        upper: The upper limits.
        seen: Which variables were observed.
    """
    count = len(jax.tree.leaves(upper)[0])
    if mixing is None:
        return gaussian(parameters, lower[:count], upper, lower[count:], 0)
    upper = upper if count else jax.tree.map(lambda x: x[:0], lower)

    def given(inputs: Any, node: Node) -> Estimate:
        parameters, lower, upper = inputs
        stretch = jnp.broadcast_to(node.log_stretch, seen.shape)
        centre = node.mean * jnp.exp(stretch)
        first = _standardised(lower.latent, centre, stretch)
        second = _standardised(upper.latent, centre[:count], stretch[:count])
        low, high, is_narrow = normal.resolved(
            *(
                jnp.where(end == 0, normal.finite(limit, 0.9 * UNBOUNDED), end)
                for limit, end in ((first[:count], lower.end[:count]), (second, upper.end))
            )
        )
        # An interval that this component makes too narrow was widened, which is taken back.
        widened = jnp.log(high - low) - stretch[:count] - _log_width(lower.latent, upper.latent)
        slopes = jnp.where(seen, lower.latent.log_slope + stretch, 0)[count:]
        z = jnp.where(seen, normal.finite(first, _FARTHEST_POINT), 0)[count:]
        value, is_trusted = gaussian(parameters, low, high, z, node.number)
        return Estimate(
            value + jnp.sum(slopes) - jnp.sum(jnp.where(is_narrow, widened, 0)), is_trusted
        )

    inputs = parameters, lower, upper
    fixed = lax.stop_gradient(inputs)
    log_weights, nodes = mixing.nodes(lambda node: given(fixed, node).value, _forced(lower, upper))
    values, is_trusted = jax.vmap(given, (None, 0))(inputs, nodes)
    total = jax.nn.logsumexp(log_weights + values)
    rough = jnp.where(is_trusted, 0, jnp.exp(lax.stop_gradient(log_weights + values - total)))
    return Estimate(total, ~(jnp.sum(rough) > _NEGLIGIBLE))


def _standardised(latent: Latent, centre: Array, log_stretch: Array) -> Array:
    exponent = jnp.minimum(
        latent.exponent + log_stretch, _LARGEST_EXPONENT + jnp.maximum(log_stretch, 0)
    )
    return latent.value * jnp.exp(exponent) - centre


def _log_width(lower: Latent, upper: Latent) -> Array:
    value, exponent, _ = (x[: len(upper.value)] for x in lower)
    most = lax.stop_gradient(jnp.maximum(exponent, upper.exponent))
    width = upper.value * jnp.exp(upper.exponent - most) - value * jnp.exp(exponent - most)
    return most + jnp.log(jnp.where(width > 1e-18, width, 1e-18))


def _forced(lower: Limit, upper: Limit) -> Array:
    """The largest exponent of a point, or of the nearer end of an interval that excludes 0."""
    is_point = jnp.arange(len(lower.end)) >= len(upper.end)
    above = jnp.where(is_point | (lower.latent.value > 0), lower.latent.exponent, 0)
    below = jnp.where(upper.latent.value < 0, upper.latent.exponent, 0)
    return jnp.max(jnp.concatenate([above, below]))
