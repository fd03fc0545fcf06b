"""The standard normal distribution on an interval, however far out that lies."""

import jax.numpy as jnp
from jax import Array

from jaxord._numerics import normal
from jaxord._numerics.quantile import upper_quantile


def draw(low: Array, high: Array, u: Array) -> Array:
    """The `u` quantile, for samplers: with one pass of each costly function, and no derivative."""
    low, high, mirrored = normal.lower_side(low, high)
    far = high < normal.underflow_point(high) * 0.8
    below, up_to = normal.cdf(low), normal.cdf(high)
    p = below + (up_to - below) * u
    tail = jnp.clip(jnp.minimum(p, 1 - p), jnp.finfo(u.dtype).tiny, 0.5)
    size = upper_quantile(tail)
    # Where the probability would underflow, the tail is all but exponential.
    rate = -high - 1 / high
    beyond = high + jnp.log(u + (1 - u) * jnp.exp(rate * (low - high))) / rate
    z = jnp.clip(jnp.where(far, beyond, jnp.where(p < 0.5, -size, size)), low, high)
    return jnp.where(mirrored, -z, z)
