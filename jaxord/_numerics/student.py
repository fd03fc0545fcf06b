"""Student's t, as a normal variable over a scale `s` with `s^2 ~ chi^2(df) / df`.

JAX has no t quantile, and no derivative of its CDF in `df`. In `v = sqrt(df log(1 + t^2 / df))` the
density is the normal one times a slowly varying factor, so a short quadrature gives both.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln

from jaxord._base.arrays import matmul, sign_of
from jaxord._numerics import normal

_REACH, _DEGREE = 6.5, 36  # Of the Chebyshev series from a normal draw to the log of the scale.
_CUBE_ROOT = 1000.0  # From here on, Wilson and Hilferty's cube root is as close as float32 is.


def _ratio(function: Callable[..., Array], x: Array, slope: float) -> Array:
    """`function(x) / x`, which is 1 at 0."""
    tiny = jnp.abs(x) < 1e-6
    return jnp.where(tiny, 1 + slope * x, function(jnp.where(tiny, 1, x)) / jnp.where(tiny, 1, x))


def flattened(t: Array, df: Array) -> Array:
    """`v`, with the sign of `t`."""
    return t * jnp.sqrt(_ratio(jnp.log1p, t * t / df, -0.5))


def _log_tail(v: Array, df: Array) -> tuple[Array, Array]:
    """The logs of the mass above `v >= 0` and of the density there, up to one constant."""

    def factor(w: Array) -> Array:
        return lax.rsqrt(_ratio(jnp.expm1, -w * w / jnp.broadcast_to(df, w.shape), 0.5))

    length = 72 / (v + jnp.sqrt(v * v + 72))
    nodes, weights = (x.reshape(-1, *(1,) * v.ndim) for x in normal.legendre(32, v.dtype))
    beyond = length[None] * nodes
    terms = weights * jnp.exp(-beyond * (v[None] + beyond / 2)) * factor(v[None] + beyond)
    return jnp.log(length * jnp.sum(terms, axis=0)) - v * v / 2, jnp.log(factor(v)) - v * v / 2


def _log_total(df: Array) -> Array:
    return _log_tail(jnp.zeros_like(df), df)[0] + math.log(2)


def two_sided(t: Array, df: Array) -> Array:
    """The probability of a larger size than that of `t`."""
    v = flattened(jnp.minimum(jnp.abs(t), 1e18), df)
    return jnp.minimum(2 * jnp.exp(_log_tail(v, df)[0] - _log_total(df)), 1)


@jax.jit
def normal_score(v: Array, df: Array) -> Array:
    """The normal value with the same quantile as the flattened `v`."""
    sign = sign_of(v)
    goal = _log_tail(sign * v, df)[0] - _log_total(df)

    def newton(z: Array, _: None) -> tuple[Array, None]:
        log_tail = normal.log_cdf(-z)
        return z + (log_tail - goal) * jnp.exp(log_tail - normal.log_pdf(z)), None

    return sign * lax.scan(newton, sign * v, length=5)[0]


@jax.jit
def from_normal(z: Array, df: Array) -> Array:
    """The t value with the same quantile as `z`, which may be infinite."""
    far = jnp.isinf(z)
    sign = sign_of(z)
    size = sign * jnp.where(far, 0, z)
    goal = normal.log_cdf(-size) + _log_total(df)

    def newton(v: Array, _: None) -> tuple[Array, None]:
        log_tail, log_density = _log_tail(v, df)
        return v + (log_tail - goal) * jnp.exp(log_tail - log_density), None

    v = lax.scan(newton, size, length=5)[0]
    return jnp.where(
        far, z, sign * v * jnp.sqrt(_ratio(jnp.expm1, jnp.minimum(v * v / df, 80), 0.5))
    )


def scale_rule(df: Array, count: int, depth: float) -> tuple[Array, Array]:
    """Scales and weights: the trapezoid rule in `log s`, until the log-density falls by `depth`."""
    r = lax.stop_gradient(2 * depth / df)
    low, high = -r - jnp.minimum(jnp.sqrt(2 * r), 1), jnp.log1p(r + jnp.sqrt(2 * r))
    x = low + (high - low) * np.linspace(0, 1, count, dtype=df.dtype)
    return jnp.exp(x / 2), jax.nn.softmax(df / 2 * (x - jnp.expm1(x)))


def scale_series(df: Array) -> Array:
    """Chebyshev coefficients of `log s` as a function of the normal value with its quantile."""
    angles = np.pi * (np.arange(_DEGREE) + 0.5) / _DEGREE
    z = jnp.asarray(_REACH * np.cos(angles), df.dtype)

    def cube_root(df: Array) -> Array:
        return 3 * jnp.log1p(jnp.maximum(z * jnp.sqrt(2 / (9 * df)) - 2 / (9 * df), -0.9))

    a, goal = jnp.minimum(df, _CUBE_ROOT) / 2, normal.log_cdf(-jnp.abs(z))

    def newton(a: Array, x: Array) -> Array:
        point = a * jnp.exp(x)
        log_tail = jnp.log(jnp.where(z < 0, gammainc(a, point), gammaincc(a, point)))
        log_density = a * (x + jnp.log(a)) - point - gammaln(a)
        return x + jnp.sign(z) * (log_tail - goal) * jnp.exp(log_tail - log_density)

    fixed = lax.stop_gradient(a)
    x = lax.fori_loop(0, 8, lambda _, x: newton(fixed, x), cube_root(2 * fixed))
    x = jnp.where(df > _CUBE_ROOT, cube_root(df), newton(a, x))  # The last step has the derivative.
    basis = np.cos(np.outer(np.arange(_DEGREE), angles)) / _DEGREE
    basis[0] /= 2
    return matmul(basis.astype(df.dtype), x)


def fits_df(series: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Whether rows of `scale_series` are for these `df`, by their scale at a normal value of -2."""
    from scipy import special

    expected = np.log(special.gammaincinv(df / 2.0, special.ndtr(-2.0)) / (df / 2.0)) / 2
    found = series @ np.cos(np.arange(_DEGREE) * np.arccos(-2 / _REACH))
    return np.abs(found - expected) <= 1e-4 * (1 + np.abs(expected))


def inverse_scale(series: Array, z: Array) -> Array:
    """`1 / s` from a normal draw, by Clenshaw's recurrence."""
    x = jnp.clip(z / _REACH, -1, 1)
    last, before = functools.reduce(
        lambda b, c: (c + 2 * x * b[0] - b[1], b[0]), list(series[:0:-1]), (0 * x, 0 * x)
    )
    return jnp.exp(before - x * last - series[0])
