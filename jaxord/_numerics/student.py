"""Student's t, as a normal variable over a scale `s` with `s^2 ~ chi^2(df) / df`.

JAX has no t quantile, and no derivative of the t distribution function in `df`. So we change to the
variable `v = sqrt(df log(1 + t^2 / df))`, which we call the flattened `t`. Its density is
proportional to

    exp(-v^2 / 2) sqrt(u / (1 - exp(-u))),    u = v^2 / df.

That is the normal density times a slowly varying factor, so a short quadrature gives its tails with
their derivatives, and a few Newton steps give its quantiles.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln

from jaxord._base.arrays import matmul, sign_of
from jaxord._numerics import log_beta, normal

# A Chebyshev series of `_DEGREE` terms takes normal draws up to `_REACH` in size to `log s`.
_REACH, _DEGREE = 6.5, 36
_ANGLES = np.pi * (np.arange(_DEGREE) + 0.5) / _DEGREE
_CUBE_ROOT = 1000.0  # Above this df, Wilson and Hilferty's cube root is as close as float32 is.


def _ratio(function: Callable[..., Array], x: Array, slope: float) -> Array:
    """`function(x) / x`, which near 0 is taken as `1 + slope * x`."""
    tiny = jnp.abs(x) < 1e-6
    return jnp.where(tiny, 1 + slope * x, function(jnp.where(tiny, 1, x)) / jnp.where(tiny, 1, x))


def flattened(t: Array, df: Array) -> Array:
    """`v = sqrt(df log(1 + t^2 / df))`, with the sign of `t`, in a form that is smooth at 0."""
    return t * jnp.sqrt(_ratio(jnp.log1p, t * t / df, -0.5))


def _log_tail(v: Array, df: Array, relative: bool = False) -> tuple[Array, Array]:
    """The logs of the mass above `v >= 0` and of the density there, up to one constant.

    With `relative`, both lack the term `-v^2 / 2`, which would swamp their difference.
    """

    def factor(w: Array) -> Array:
        return lax.rsqrt(_ratio(jnp.expm1, -w * w / jnp.broadcast_to(df, w.shape), 0.5))

    # We integrate until exp(-w^2 / 2) has fallen by exp(-36), which is float64's precision.
    length = 72 / (v + jnp.sqrt(v * v + 72))
    nodes, weights = (x.reshape(-1, *(1,) * v.ndim) for x in normal.legendre(32, v.dtype))
    beyond = length[None] * nodes
    terms = weights * jnp.exp(-beyond * (v[None] + beyond / 2)) * factor(v[None] + beyond)
    common = 0 if relative else v * v / 2
    return jnp.log(length * jnp.sum(terms, axis=0)) - common, jnp.log(factor(v)) - common


def _log_total(df: Array) -> Array:
    """The log of the constant by which `_log_tail`'s results must be divided."""
    return _log_tail(jnp.zeros_like(df), df)[0] + math.log(2)


def two_sided(t: Array, df: Array) -> Array:
    """`P(|T| > |t|)`."""
    v = flattened(jnp.minimum(jnp.abs(t), 1e18), df)  # Float32 can still square this.
    return jnp.minimum(2 * jnp.exp(_log_tail(v, df)[0] - _log_total(df)), 1)


@jax.jit
def normal_score(v: Array, df: Array) -> Array:
    """The normal value with the same quantile as the flattened `v`.

    It takes five Newton steps on the log of the tail's probability, from `z = v`.
    """
    sign = sign_of(v)
    goal = _log_tail(sign * v, df)[0] - _log_total(df)

    def newton(z: Array, _: None) -> tuple[Array, None]:
        log_tail = normal.log_cdf(-z)
        return z + (log_tail - goal) * jnp.exp(log_tail - normal.log_pdf(z)), None

    return sign * lax.scan(newton, sign * v, length=5)[0]


@jax.jit
def from_normal(z: Array, df: Array) -> Array:
    """The t value with the same quantile as `z`, which may be infinite.

    It takes five Newton steps on the log of the tail's probability, from `v = z`. Then
    `t = sqrt(df (exp(v^2 / df) - 1))`.
    """
    far = jnp.isinf(z)
    sign = sign_of(z)
    v = _flat_quantile(sign * jnp.where(far, 0, z), df)
    # The cap keeps the exponential within float32's range.
    t = sign * v * jnp.sqrt(_ratio(jnp.expm1, jnp.minimum(v * v / df, 80), 0.5))
    return jnp.where(far, z, t)


def _flat_quantile(size: Array, df: Array) -> Array:
    goal = normal.log_cdf(-size) + _log_total(df)

    def newton(v: Array, _: None) -> tuple[Array, None]:
        log_tail, log_density = _log_tail(v, df)
        return v + (log_tail - goal) * jnp.exp(log_tail - log_density), None

    return lax.scan(newton, size, length=5)[0]


@jax.jit
def far_from_normal(z: Array, df: Array) -> tuple[Array, Array, Array]:
    """`from_normal` as `value * exp(exponent)`, which never overflows; and `log dt/dz`."""
    sign = sign_of(z)
    v = _flat_quantile(sign * z, df)
    exponent = v * v / df / 2
    shrinkage = jnp.sqrt(_ratio(jnp.expm1, -2 * exponent, 0.5))
    log_tail, log_density = _log_tail(v, df, relative=True)
    log_slope = log_tail - log_density + jnp.log(normal.hazard(-sign * z) / shrinkage) + exponent
    return sign * v * shrinkage, exponent, log_slope


def log_scale_density(x: Array, df: Array) -> Array:
    """That of `x = log s^2`, less its peak: `df (x - expm1(x)) / 2`, without cancelling."""
    is_small = jnp.abs(x) < 0.02
    near, far = jnp.where(is_small, x, 0), jnp.where(is_small, 1, x)
    series = 1 + near / 3 * (1 + near / 4 * (1 + near / 5 * (1 + near / 6 * (1 + near / 7))))
    return jnp.where(is_small, -(df * near) * near / 4 * series, df / 2 * (far - jnp.expm1(far)))


def _reach(df: Array, depth: float) -> tuple[Array, Array]:
    """About where `log_scale_density` has fallen by `depth`, on either side."""
    r = lax.stop_gradient(2 * depth / df)
    return -r - jnp.minimum(jnp.sqrt(2 * r), 1), jnp.log1p(r + jnp.sqrt(2 * r))


def log_gamma_rule(df: Array, count: int, depth: float) -> tuple[Array, Array]:
    """Few nodes in `x = log s^2`, which spread out along its long tail, and their log-spacings."""
    low, high = _reach(df, depth)
    u, rate = np.linspace(0, 1, count, dtype=df.dtype), 7.0
    even, beyond = 2 * high, jnp.maximum(-low - high, 0) / math.expm1(rate)
    x = high - even * u - beyond * np.expm1(rate * u)
    return x, jnp.log(even + beyond * rate * np.exp(rate * u))


def scale_rule(df: Array, count: int, depth: float) -> tuple[Array, Array]:
    """Scales and weights with which to average over `s`.

    This is the trapezoid rule in `x = log s^2`, whose log-density is `df (x - expm1(x)) / 2`
    relative to its peak. The `count` nodes reach to about where that has fallen by `depth`.
    """
    low, high = _reach(df, depth)
    x = low + (high - low) * np.linspace(0, 1, count, dtype=df.dtype)
    return jnp.exp(x / 2), jax.nn.softmax(df / 2 * (x - jnp.expm1(x)))


def _from_nodes(x: Array) -> Array:
    """The Chebyshev coefficients of `x / 2`, from its values at the nodes."""
    basis = np.cos(np.outer(np.arange(_DEGREE), _ANGLES)) / _DEGREE
    basis[0] /= 2
    return matmul(basis.astype(x.dtype), x)


@jax.custom_jvp
def scale_series(df: Array) -> Array:
    """Chebyshev coefficients of `log s`, as a function of the normal value with its quantile.

    At each Chebyshev node we solve for `x = log s^2`, by Newton's method on the log of the nearer
    tail of the gamma distribution. It starts from Wilson and Hilferty's approximation, by which
    `s^(2/3)` is normal with mean `1 - 2 / (9 df)` and variance `2 / (9 df)`. A cosine transform of
    `x / 2` then gives the coefficients.
    """
    z = jnp.asarray(_REACH * np.cos(_ANGLES), df.dtype)

    def cube_root(df: Array) -> Array:
        return 3 * jnp.log1p(jnp.maximum(z * jnp.sqrt(2 / (9 * df)) - 2 / (9 * df), -0.9))

    a, goal = jnp.minimum(df, _CUBE_ROOT) / 2, normal.log_cdf(-jnp.abs(z))

    def newton(a: Array, x: Array) -> Array:
        point = a * jnp.exp(x)
        log_tail = jnp.log(jnp.where(z < 0, gammainc(a, point), gammaincc(a, point)))
        log_density = a * (x + jnp.log(a)) - point - gammaln(a)
        return x + jnp.sign(z) * (log_tail - goal) * jnp.exp(log_tail - log_density)

    x = lax.fori_loop(0, 8, lambda _, x: newton(a, x), cube_root(2 * a))
    return _from_nodes(jnp.where(df > _CUBE_ROOT, cube_root(df), newton(a, x)))


@scale_series.defjvp
def _scale_series_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By our own quantiles of the gamma, because JAX's tails have no second derivative."""

    def series(df: Array) -> Array:
        shapes = log_beta.Shapes(2 / df[None, None], jnp.zeros((1, 1), df.dtype))
        z = jnp.asarray(_REACH * np.cos(_ANGLES), df.dtype)
        return _from_nodes(log_beta.from_normal(shapes, z)[0])

    return scale_series(*primals), jax.jvp(series, primals, tangents)[1]


def fits_df(series: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Whether each row of coefficients is the `scale_series` of its `df`.

    We compare the scale that it gives at a normal value of -2 with SciPy's.
    """
    from scipy import special

    expected = np.log(special.gammaincinv(df / 2.0, special.ndtr(-2.0)) / (df / 2.0)) / 2
    found = series @ np.cos(np.arange(_DEGREE) * np.arccos(-2 / _REACH))
    return np.abs(found - expected) <= 1e-4 * (1 + np.abs(expected))


def inverse_scale(series: Array, z: Array) -> Array:
    """`1 / s` from a normal draw. Clenshaw's recurrence sums the series of `log s`."""
    x = jnp.clip(z / _REACH, -1, 1)
    highest_first = list(series[:0:-1])
    last, before = 0 * x, 0 * x
    for coef in highest_first:
        last, before = coef + 2 * x * last - before, last
    return jnp.exp(before - x * last - series[0])
