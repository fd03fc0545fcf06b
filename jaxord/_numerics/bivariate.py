"""The bivariate normal distribution, as the covariance of two threshold indicators.

By Plackett's identity that is the integral of the density over the correlation `r`. With
`r = 2t / (1 + t^2)` it takes one exponential and one division a node, and no trigonometry. A strong
correlation is split into two weak ones: with `b = sqrt((1 - rho) / 2)` and `v = (h - k) / 2b`,
`F(h, k; rho) = F(h, -v; -b) + F(v, k; -b)`. So every element is two short Gauss-Legendre sums.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision, sign_of
from jaxord._base.platform import on_cpu
from jaxord._base.steering import tied_to
from jaxord._numerics import normal

_STRONG = 0.7
FEW_CELLS = 1024
"""Up to here, the number of kernels to compile matters more than the work that they repeat."""


def residual_sd(rho: Array) -> Array:
    """`sqrt(1 - rho^2)`, without cancellation, and a tiny constant at `rho = +-1`."""
    variance = (1 - rho) * (1 + rho)
    return jnp.where(variance == 0, 1e-15, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def log_density(h: Array, k: Array, rho: Array) -> Array:
    sd = residual_sd(rho)
    return normal.log_pdf(h) + normal.log_pdf(standardized(k, h, rho)) - jnp.log(sd)


def standardized(k: Array, h: Array, rho: Array) -> Array:
    """`(k - rho h) / sqrt(1 - rho^2)`, arranged to keep its digits as `|rho|` nears 1."""
    sign = sign_of(rho)
    return ((k - sign * h) + (sign - rho) * h) / residual_sd(rho)


def density(h: Array, k: Array, rho: Array) -> Array:
    """The density, and 0 at `rho = +-1`, where there is none."""
    sign = sign_of(rho)
    size, k = sign * rho, sign * k
    variance = jnp.where(size == 1, 1, (1 - size) * (1 + size))
    exponent = ((h - k) ** 2 / 2 + (1 - size) * h * k) / variance
    return jnp.where(size == 1, 0, jnp.exp(-exponent) * lax.rsqrt(variance) / (2 * math.pi))


def extreme_cov(h: Array, k: Array, sign: Array) -> Array:
    """`indicator_cov` at `rho = sign = +-1`: the Frechet-Hoeffding bound."""
    k = sign * k
    if np.prod(jnp.broadcast_shapes(h.shape, k.shape)) <= FEW_CELLS:  # One kernel, not eight.
        lower = h <= k
        return sign * normal.cdf(jnp.where(lower, h, k)) * normal.cdf(-jnp.where(lower, k, h))
    (h_below, h_above), (k_below, k_above) = normal.tails(h), normal.tails(k)
    return sign * jnp.where(h <= k, h_below * k_above, k_below * h_above)


def indicator_cov(h: Array, k: Array, rho: Array) -> Array:
    """`P(X <= h, Y <= k) - P(X <= h) P(Y <= k)` for finite limits of equal rank.

    The centred form keeps its relative accuracy for rare events, also in float32.
    """
    return _covariance(int(by_precision(rho, single=7, double=14)), False, h, k, rho)


def quick_cov(h: Array, k: Array, rho: Array, relative: bool = False) -> Array:
    """The same in one pass: to absolute accuracy, or to relative for limits up to 4.5 in size."""
    nodes = by_precision(rho, single=3, double=8) + 2 * relative
    return _covariance(int(nodes), True, h, k, rho)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@functools.partial(jax.jit, static_argnums=(0, 1))
def _covariance(nodes: int, unrolled: bool, h: Array, k: Array, rho: Array) -> Array:
    def split(rho: Array) -> tuple[Array, ...]:
        """Whether it is strong, the limits in order for its size, and where each integral ends."""
        size, mirrored = jnp.abs(rho), jnp.where(rho < 0, -k, k)
        low, high = jnp.minimum(h, mirrored), jnp.maximum(h, mirrored)
        strong, b = size > _STRONG, jnp.sqrt((1 - size) / 2)
        v = jnp.maximum((low - high) / jnp.maximum(2 * b, 1e-15), -normal.FAR)
        r = jnp.where(strong, -b, size)
        return strong, low, high, v, r / (1 + jnp.sqrt(1 - r * r))

    def integrand(x: Array, y: Array, t: Array) -> Array:
        plus, minus = 1 + t * t, (1 - t * t) ** 2
        inverse = 1 / (plus * minus)
        exponent = ((x * x + y * y) * plus - 4 * x * y * t) * (plus * plus * inverse) / 2
        return jnp.exp(-exponent) * (minus * inverse)

    def term(node: Array, weight: Array, parts: tuple[Array, ...]) -> Array:
        strong, low, high, v, end = parts
        length = jnp.where(strong, end, end / 2)
        first = integrand(low, jnp.where(strong, -v, high), length * node)
        second = integrand(jnp.where(strong, v, low), high, end - length * node)
        return weight / math.pi * length * (first + second)

    parts, rule = split(rho), normal.legendre(nodes, rho.dtype)
    if unrolled or not on_cpu():
        integral = sum(term(*node, parts) for node in zip(*rule, strict=True))
    else:
        integral = lax.scan(
            lambda total, node: (
                total + term(node[0], node[1], split(tied_to(node[0], rho))),
                None,
            ),
            jnp.zeros_like(parts[3]),
            rule,
        )[0]
    strong, low, high, v, _ = parts
    (low_below, low_above), (high_below, high_above) = normal.tails(low), normal.tails(high)
    between = jnp.where(low > 0, low_above - high_above, high_below - low_below)
    closed = low_below * high_above + jnp.where(jnp.abs(rho) == 1, 0, normal.cdf(v) * between)
    return sign_of(rho) * (integral + jnp.where(strong, closed, 0))


def _covariance_jvp(
    nodes: int, unrolled: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    h, k, rho = primals

    def along(own: Array, other: Array) -> Array:
        conditional = normal.cdf(normal.finite(standardized(other, own, rho)))
        return normal.pdf(own) * (conditional - normal.cdf(other))

    value = _covariance(nodes, unrolled, h, k, rho)
    partials = (lambda: along(h, k), lambda: along(k, h), lambda: density(h, k, rho))
    terms = [
        partial() * tangent
        for partial, tangent in zip(partials, tangents, strict=True)
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    ]
    return value, sum(terms, jnp.zeros_like(value))


_covariance.defjvp(_covariance_jvp, symbolic_zeros=True)


@jax.jit
def cdf(h: Array, k: Array, rho: Array) -> Array:
    """`P(X <= h, Y <= k)` for arrays of equal rank."""
    h, k = normal.finite(h), normal.finite(k)
    p = normal.cdf(h) * normal.cdf(k) + quick_cov(h, k, rho)
    # Rounding can leave [0, 1] by an ulp; mend the value and keep the derivative.
    return p + lax.stop_gradient(jnp.clip(p, 0, 1) - p)


def cdf_grid(h: Array, k: Array, rho: Array, cov: Callable[..., Array] = indicator_cov) -> Array:
    """The distribution function on the corners of every cell of a table.

    Thresholds `(a, pairs)` and `(b, pairs)` give `(a + 2, b + 2, pairs)`, with infinite limits.
    """
    inner = jnp.pad(cov(h[:, None], k[None, :], rho[None, None]), ((1, 1), (1, 1), (0, 0)))
    rows, columns = (
        jnp.pad(normal.cdf(t), ((1, 1), (0, 0)), constant_values=((0, 1), (0, 0))) for t in (h, k)
    )
    return inner + rows[:, None] * columns[None, :]


def cell_probs(corners: Array) -> Array:
    # Fused, the corners' long formula is inlined once for each use, and compiles slowly for a GPU.
    return jnp.diff(jnp.diff(lax.optimization_barrier(corners), axis=0), axis=1)
