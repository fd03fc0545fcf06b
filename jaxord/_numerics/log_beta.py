"""The law of the log-odds of a beta variable, and as its limit that of the log of a gamma one.

JAX's incomplete beta function has no derivative in its shapes, and neither it nor the incomplete
gamma function has a logarithm. Measured from its mode, the variable `t` has the log-density

    -a (log(1 + p (exp(t) - 1)) / p - t),    p = a / (a + b),

up to a constant. That is concave, so a short quadrature outward from any point gives the tail
there, in logarithms and with all its derivatives. Shapes are given by their reciprocals, so that 0
stands for the gamma's infinite `b`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxord._base.arrays import by_precision, sign_of
from jaxord._numerics import normal

_KNEE = 3.0  # Nodes are even up to about here, and beyond it even in their logarithm.
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)  # Abramowitz and Stegun 6.1.41.


class Shapes(NamedTuple):
    """`1 / a` and `1 / b`, which broadcast against the points."""

    first: Array
    second: Array


class _Slope(NamedTuple):
    """The log-density seen from a point: `u` further on it has fallen by `a (m g(p, u) - u)`."""

    a: Array
    p: Array
    m: Array

    def fall(self, u: Array) -> Array:
        return self.a * (self.m * _growth(self.p, u) - u)

    def reach(self, side: Array, depth: float) -> Array:
        """How far to that side it has fallen by `depth`, by bisection in logarithms."""
        fixed, side = lax.stop_gradient((self, side))
        rate, curvature = fixed.a * jnp.abs(fixed.m - 1), fixed.a * fixed.m * (1 - fixed.p)
        start = 2 * depth / (rate + jnp.hypot(rate, jnp.sqrt(2 * depth * jnp.abs(curvature))))

        def narrow(step: Array, length: Array) -> Array:
            shorter = length * jnp.exp2(-12 * 0.5 ** step.astype(length.dtype))
            return jnp.where(fixed.fall(side * shorter) > depth, shorter, length)

        return lax.fori_loop(np.int32(0), np.int32(11), narrow, 2.0**13 * start * jnp.abs(side))


def _growth(p: Array, u: Array) -> Array:
    """`log(1 + p (exp(u) - 1)) / p`, which at `p = 0` is `exp(u) - 1`."""
    grown = jnp.expm1(jnp.where(u > 30, 30, u))
    is_small = jnp.abs(p * grown) < by_precision(u, single=0.03, double=1e-3)
    x, safe = jnp.where(is_small, p * grown, 0), jnp.where(is_small, 1, p)
    series = grown * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))))
    near = jnp.where(is_small, series, jnp.log1p(safe * jnp.where(is_small, 0, grown)) / safe)
    # Further out, the exponential would overflow.
    is_gamma = p < 1e-12
    least = jnp.where((u > 30) & ~is_gamma, p, 1)
    far = jnp.where(
        is_gamma, jnp.exp(jnp.minimum(u, 60)), jax.nn.softplus(jnp.log(least) + u) / least
    )
    return jnp.where(u > 30, far, near)


def _at_mode(shapes: Shapes) -> tuple[_Slope, Array]:
    """The law with `p <= 1/2`, where nothing cancels; and -1 if `t` must be mirrored for that."""
    mirrored = shapes.second > shapes.first
    larger, smaller = (jnp.where(mirrored, *pair) for pair in (shapes[::-1], shapes))
    sign = jnp.where(mirrored, -1, 1).astype(larger.dtype)
    return _Slope(1 / larger, smaller / (larger + smaller), jnp.ones_like(larger)), sign


def _stirling_error(reciprocal: Array) -> Array:
    """`log Gamma(x)` less Stirling's formula, from `1 / x`."""
    is_large = reciprocal < 0.1
    x, small = 1 / jnp.where(is_large, 1, reciprocal), jnp.where(is_large, reciprocal, 0)
    series = small * jnp.polyval(np.array(_STIRLING, x.dtype), small**2)
    return jnp.where(
        is_large, series, gammaln(x) - (x - 0.5) * jnp.log(x) + x - normal.LOG_ROOT_TWO_PI
    )


@jax.jit
def log_density(shapes: Shapes, t: Array) -> Array:
    law, sign = _at_mode(shapes)
    first, second = jnp.broadcast_arrays(*shapes)
    errors = _stirling_error(jnp.stack([first, second, first * second / (first + second)]))
    log_total = jnp.log(2 * math.pi * (first + second)) / 2 + errors[0] + errors[1] - errors[2]
    return -law.fall(sign * t) - log_total


@jax.jit
def log_tails(shapes: Shapes, t: Array) -> tuple[Array, Array]:
    """The log-probabilities below and above `t`."""
    law, sign = _at_mode(shapes)
    # With a tiny shape, nearly all the mass lies far out on one side. The other tail is then the
    # small one: that beyond the mode, and a nearly level stretch from here to the mode.
    extent = law.p + law.a * (20 - sign * t)
    is_level = (sign * t < 0) & (extent < by_precision(t, single=0.02, double=1e-5))
    stretch, start = jnp.where(is_level, -sign * t, 0), jnp.where(is_level, 0, sign * t)
    side = sign_of(start)
    m = 1 / ((1 - law.p) * jnp.exp(-jnp.clip(start, -40, 40)) + law.p)
    here = _Slope(*jnp.broadcast_arrays(law.a, law.p * m, m))
    span = jnp.log1p(here.reach(side, by_precision(t, single=20, double=38)) / _KNEE)
    rule = normal.legendre(int(by_precision(t, single=24, double=56)), t.dtype)
    nodes, weights = (x.reshape(-1, *(1,) * span.ndim) for x in rule)
    steps = nodes * span[None]
    falls = jax.vmap(here.fall)(side[None] * _KNEE * jnp.expm1(steps))
    mass = _KNEE * span * jnp.sum(weights * jnp.exp(steps - falls), axis=0)
    mass += stretch * jnp.exp(-law.a * stretch / 2)
    outer = jnp.minimum(log_density(shapes, sign * start) + jnp.log(mass), -1e-7)
    inner, is_above = jnp.log(-jnp.expm1(outer)), side * sign > 0
    return jnp.where(is_above, inner, outer), jnp.where(is_above, outer, inner)


@jax.jit
def from_normal(shapes: Shapes, z: Array) -> Array:
    """The points with the quantiles of `z`, up to 12 in size, for a column of laws.

    They are interpolated from a coarse grid, and improved by Newton's method on the nearer tail.
    """
    fixed = lax.stop_gradient(shapes)
    (law, sign), sides = _at_mode(fixed), np.array([[-1, 1]], z.dtype)
    spans = jnp.log1p(law.reach(sides * sign, 90) / _KNEE)
    shares = np.linspace(-1, 1, 161, dtype=z.dtype)[None]
    grid = (
        np.sign(shares)
        * _KNEE
        * jnp.expm1(np.abs(shares) * jnp.where(shares < 0, spans[:, :1], spans[:, 1:]))
    )
    scores = normal.quantile_from_logs(*log_tails(fixed, grid))
    start = jax.vmap(jnp.interp, (None, 0, 0))(z, scores, grid)
    goal, side = normal.log_cdf(-jnp.abs(z))[None], sign_of(z)[None]

    def newton(t: Array, _: None) -> tuple[Array, None]:
        below, above = log_tails(shapes, t)
        tail = jnp.where(side < 0, below, above)
        return t + side * (tail - goal) * jnp.exp(tail - log_density(shapes, t)), None

    return lax.scan(newton, start, length=int(by_precision(z, single=3, double=4)))[0]
