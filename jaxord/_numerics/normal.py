"""The univariate normal distribution, accurate in both tails and safe to differentiate.

Its Hermite polynomials are here too, and the Gauss-Legendre rule with which we integrate it.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, by_precision
from jaxord._numerics.quantile import upper_quantile
from jaxord._runtime.platform import on_cpu

FAR = 40.0
"""Stands in for an infinite limit: the density and the tail beyond it are zero in float64."""

UNBOUNDED = 1e4
"""Stands in for an infinite limit where probabilities are kept as logarithms."""

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_pdf(z: Array) -> Array:
    return -0.5 * z * z - LOG_ROOT_TWO_PI


def pdf(z: Array) -> Array:
    return jnp.exp(log_pdf(z))


def cdf(z: Array) -> Array:
    """The distribution function in one primitive, which compiles faster than `ndtr`."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * z)


def tails(z: Array) -> tuple[Array, Array]:
    """The probabilities below and above `z`, from one evaluation of the smaller."""
    negative = z < 0
    smaller = cdf(jnp.where(negative, z, -z))
    return jnp.where(negative, smaller, 1 - smaller), jnp.where(negative, 1 - smaller, smaller)


def underflow_point(z: Array) -> float:
    """The point below which we use an asymptotic series, since `cdf` will soon underflow."""
    return by_precision(z, single=-10.0, double=-30.0)


def _mills_deficit(tail: Array) -> Array:
    """`1 + z cdf(z) / pdf(z)` for very negative `z`.

    With `x = 1 / z^2`, its asymptotic series is `x - 3 x^2 + 15 x^3 - 105 x^4 + 945 x^5`
    (Abramowitz and Stegun 26.2.12).
    """
    x = 1 / tail**2
    return x * (1 - 3 * x * (1 - 5 * x * (1 - 7 * x * (1 - 9 * x))))


def _near_and_far(z: Array) -> tuple[Array, Array, Array]:
    """Whether `z` is in the far tail, and a safe input for `cdf` and another for the series."""
    point = underflow_point(z)
    return z < point, jnp.where(z < point, 0, z), jnp.where(z < point, z, point)


@jax.custom_jvp
def log_cdf(z: Array) -> Array:
    """`log Phi(z)`, at a third of the cost of `log_ndtr`.

    For large `z`, where the result nears 0, its accuracy is absolute rather than relative.
    """
    far, near, tail = _near_and_far(z)
    mills = (1 - _mills_deficit(tail)) / -tail
    return jnp.log(jnp.where(far, mills, cdf(near))) + jnp.where(far, log_pdf(tail), 0)


@jax.custom_jvp
def hazard(z: Array) -> Array:
    """`pdf(z) / cdf(z)`: the inverse Mills ratio, which is the slope of `log_cdf`.

    It has a derivative rule, because the quotient rule would square a tiny `cdf`.
    """
    far, near, tail = _near_and_far(z)
    return jnp.where(far, -tail / (1 - _mills_deficit(tail)), pdf(near) / cdf(near))


def _hazard_slope(z: Array) -> Array:
    """`-h (z + h)`, for `h = hazard(z)`. In the far tail that sum cancels, so we use its series."""
    far, _, tail = _near_and_far(z)
    h = hazard(z)
    return -h * jnp.where(far, h * _mills_deficit(tail), z + h)


log_cdf.defjvps(lambda change, _, z: change * hazard(z))
hazard.defjvps(lambda change, _, z: change * _hazard_slope(z))


def finite(z: AnyArray, limit: float = FAR) -> Array:
    """Replaces limits beyond `limit` by constants, so that no derivative meets infinity."""
    return jnp.where(jnp.abs(z) > limit, jnp.sign(z) * limit, z)


@jax.custom_jvp
def _lower_quantile(p: Array) -> Array:
    """The quantile of `p <= 1/2`, whose slope is `1 / pdf(z)`."""
    z = -upper_quantile(p)
    step = (cdf(z) - p) / pdf(z)
    return z - step / (1 + z * step / 2)  # One step of Halley's method reaches rounding error.


@_lower_quantile.defjvp
def _lower_quantile_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    z = _lower_quantile(*primals)
    return z, tangents[0] * jnp.exp(-log_pdf(z))


def quantile(below: AnyArray, above: AnyArray) -> Array:
    """The point with these two tail probabilities, taken from the smaller one."""
    from_below = below <= above
    tail = jnp.where(from_below, below, above)
    # Second derivatives grow as 1 / tail^2, so smaller tails count as empty. Use
    # `quantile_from_logs` for those.
    empty = tail < math.sqrt(jnp.finfo(tail.dtype).tiny)
    z = jnp.where(empty, -jnp.inf, _lower_quantile(jnp.where(empty, 0.5, tail)))
    return jnp.where(from_below, z, -z)


@jax.custom_jvp
def _log_quantile(log_p: Array) -> Array:
    """The quantile of `exp(log_p) <= 1/2`, by three Newton steps on `log_cdf`.

    Where `p` nears float32's underflow, they start from `z^2 = -2 log p - log(-4 pi log p)`.
    """
    far = log_p < -60
    remote = jnp.where(far, log_p, -60)
    asymptote = jnp.sqrt(-2 * remote - jnp.log(-4 * math.pi * remote))
    z = -jnp.where(far, asymptote, upper_quantile(jnp.exp(jnp.where(far, -1, log_p))))
    return lax.fori_loop(0, 3, lambda _, z: z - (log_cdf(z) - log_p) / hazard(z), z)


_log_quantile.defjvps(lambda change, z, _: change / hazard(z))


def quantile_from_logs(below: Array, above: Array) -> Array:
    """`quantile` from the logarithms of the two tails, out to where limits count as infinite."""
    from_below = below <= above
    tail = jnp.where(from_below, below, above)
    empty = tail < -(UNBOUNDED**2) / 4
    z = jnp.where(empty, -jnp.inf, _log_quantile(jnp.where(empty, -1, tail)))
    return jnp.where(from_below, z, -z)


def edges(cuts: Array) -> Array:
    """Finite thresholds of shape `(cuts, variables)`, between stand-ins for the infinite ends."""
    return jnp.pad(cuts, ((1, 1), (0, 0)), constant_values=((-FAR, FAR), (0, 0)))


def lower_side(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Mirrors intervals that lie mostly above zero, and says which were mirrored."""
    mirrored = low > -high
    return jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high), mirrored


def interval(low: Array, high: Array) -> Array:
    """`P(low < Z <= high)`, taken in the nearer tail so that it does not cancel."""
    low, high, _ = lower_side(finite(low), finite(high))
    return cdf(high) - cdf(low)


def log_interval(low: Array, high: Array) -> Array:
    """`log P(low < Z <= high)` for finite limits; minus infinity if the interval is empty."""
    low, high, _ = lower_side(low, high)
    log_high = log_cdf(high)
    log_ratio = log_cdf(low) - log_high
    empty = log_ratio >= 0
    log_share = jnp.log(-jnp.expm1(jnp.where(empty, -1, log_ratio)))
    return jnp.where(empty, -jnp.inf, log_high + log_share)


@jax.jit
def end_densities(low: Array, high: Array) -> tuple[Array, Array]:
    """The density at two finite limits, over the probability between them."""
    low, high, mirrored = lower_side(low, high)
    log_ratio = jnp.minimum(log_cdf(low) - log_cdf(high), -1e-6)
    near = hazard(high) / -jnp.expm1(log_ratio)
    far = near * jnp.exp(jnp.minimum((high - low) * (high + low) / 2, 0))
    return jnp.where(mirrored, near, far), jnp.where(mirrored, far, near)


@jax.custom_jvp
@jax.jit
def truncated_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean of a standard normal variable between finite limits, and 1 less its variance.

    With the `end_densities` `f`, the mean is `f(low) - f(high)`, and 1 less the variance is
    `(mean - low) f(low) + (high - mean) f(high)`. Both cancel for an interval that is narrow or
    remote, so they are kept within what such an interval allows.
    """
    at_low, at_high = end_densities(low, high)
    mean = jnp.clip(at_low - at_high, low, high)
    lost = (mean - low) * at_low + (high - mean) * at_high
    distance = jnp.maximum(jnp.maximum(low, -high), 1)
    most_left = jnp.minimum(jnp.minimum(high - low, 4) ** 2 / 12, distance**-2)
    return mean, jnp.clip(lost, 1 - most_left, 1)


@truncated_moments.defjvp
def _truncated_moments_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    """Moving a limit outward mixes in some mass at that point."""
    (low, high), (mean, lost) = primals, truncated_moments(*primals)
    at_low, at_high = end_densities(low, high)
    below, above = -at_low * tangents[0], at_high * tangents[1]
    mean_change = below * (low - mean) + above * (high - mean)
    lost_change = below * (1 - lost - (low - mean) ** 2) + above * (1 - lost - (high - mean) ** 2)
    return (mean, lost), (mean_change, lost_change)


def resolved(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Widens the finite intervals that are too narrow for floats, and says which those are."""
    half, middle = by_precision(low, single=2e-3, double=1e-6), (low + high) / 2
    is_narrow = high - low < 2 * half
    return (
        jnp.where(is_narrow, middle - half, low),
        jnp.where(is_narrow, middle + half, high),
        is_narrow,
    )


def weighted_hermite(z: Array, weight: Array, terms: int, reduce: Any) -> Array:
    """Stacks `reduce(weight * He_n(z) / sqrt(n!))` for `n = 0, ..., terms - 1`.

    The recurrence runs on the weighted values, and each is reduced at once, so the whole table is
    never stored. An accelerator builds the table instead, if it is small enough.
    """
    if not on_cpu() and z.size * terms <= 2**24:
        return jax.vmap(reduce)(weight[None] * _hermite_table(z, terms))

    def step(pair: tuple[Array, Array], factor: Any) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        following = factor[0] * z * current - factor[1] * previous
        return (current, following), reduce(current)

    return lax.scan(step, (jnp.zeros_like(weight), weight), _recurrence(terms, z.dtype))[1]


def _recurrence(terms: int, dtype: np.dtype) -> np.ndarray:
    """The two factors of `h_(n+1) = (z h_n - sqrt(n) h_(n-1)) / sqrt(n + 1)`, in row `n`."""
    roots = np.sqrt(np.arange(terms + 1))
    return np.stack([1 / roots[1:], roots[:-1] / roots[1:]], axis=1).astype(dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _hermite_table(z: Array, terms: int) -> Array:
    """`He_n(z) / sqrt(n!)` from running products of the recurrence's 2 x 2 matrices.

    That takes a few launches on an accelerator, where a step at a time takes a thousand.
    """
    first, second = _recurrence(terms - 1, z.dtype).T.reshape(2, -1, *(1,) * z.ndim)
    # The matrix [[first z, -second], [1, 0]] takes (h_n, h_(n-1)) to (h_(n+1), h_n).
    entries = jnp.broadcast_arrays(first * z[None], -second, *np.array([1, 0], z.dtype))
    steps = jnp.stack(entries, axis=1).reshape(-1, 2, 2, *z.shape)

    def compose(earlier: Array, later: Array) -> Array:
        return later[:, :, :1] * earlier[:, :1] + later[:, :, 1:] * earlier[:, 1:]

    return jnp.concatenate([jnp.ones_like(z)[None], lax.associative_scan(compose, steps)[:, 0, 0]])


@_hermite_table.defjvp
def _hermite_table_jvp(
    terms: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The slope of `h_n` is `sqrt(n) h_(n-1)`."""
    table = _hermite_table(*primals, terms)
    roots = np.sqrt(np.arange(terms)).astype(table.dtype).reshape(-1, *(1,) * primals[0].ndim)
    return table, roots * jnp.roll(table, 1, axis=0) * tangents[0][None]


@functools.cache
def legendre(count: int, dtype: np.dtype) -> tuple[Any, Any]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def draw_between(low: Array, high: Array, u: Array) -> Array:
    """The `u` quantile on the interval, or its `1 - u` quantile if it lies mostly above zero.

    Either is a draw if `u` is uniform. It solves `Phi(z) = Phi(low) + u (Phi(high) - Phi(low))`. It
    is meant for samplers, so it evaluates the costly quantile function once, and is not safe to
    differentiate.
    """
    low, high, mirrored = lower_side(low, high)
    far = high < underflow_point(high) * 0.8
    below, up_to = cdf(low), cdf(high)
    p = below + (up_to - below) * u
    tail = jnp.clip(jnp.minimum(p, 1 - p), jnp.finfo(u.dtype).tiny, 0.5)
    size = upper_quantile(tail)
    # Where the probability would underflow, the density is nearly exponential, with this rate.
    rate = -high - 1 / high
    beyond = high + jnp.log(u + (1 - u) * jnp.exp(rate * (low - high))) / rate
    z = jnp.clip(jnp.where(far, beyond, jnp.where(p < 0.5, -size, size)), low, high)
    return jnp.where(mirrored, -z, z)
