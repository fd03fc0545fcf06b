"""The bivariate normal distribution function `F`, through the covariance of two indicators.

We compute `C(h, k; rho) = F(h, k; rho) - Phi(h) Phi(k)`. By Plackett's identity, that is the
integral of the density at `(h, k)` over the correlation `r`, from 0 to `rho`. We substitute
`r = 2t / (1 + t^2)`, so that a node takes one exponential and one division, and no trigonometry.

The integrand is too sharp for a short rule as `rho` nears 1. So a strong correlation is split into
two weak ones: with `b = sqrt((1 - rho) / 2)` and `v = (h - k) / 2b`,

    F(h, k; rho) = F(h, -v; -b) + F(v, k; -b).

A weak correlation's integral is split in half, so that every element takes the same work: two short
Gauss-Legendre sums.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision, sign_of
from jaxord._numerics import normal
from jaxord._runtime.platform import on_cpu
from jaxord._runtime.steering import tied_to

_STRONG = 0.7  # Above this, `b` is at most 0.39.
FEW_CELLS = 1024
"""Up to this many elements, we repeat work if that leaves fewer kernels to compile."""


def residual_sd(rho: Array) -> Array:
    """`sqrt(1 - rho^2)`, without cancellation, and a tiny constant at `rho = +-1`."""
    variance = (1 - rho) * (1 + rho)
    return jnp.where(variance == 0, 1e-15, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def log_density(h: Array, k: Array, rho: Array) -> Array:
    """The log of the density, as that of `X` at `h` times that of `Y` at `k` given `X = h`."""
    sd = residual_sd(rho)
    return normal.log_pdf(h) + normal.log_pdf(standardized(k, h, rho)) - jnp.log(sd)


def standardized(k: Array, h: Array, rho: Array) -> Array:
    """`(k - rho h) / sqrt(1 - rho^2)`, arranged to keep its digits as `|rho|` nears 1."""
    sign = sign_of(rho)
    return ((k - sign * h) + (sign - rho) * h) / residual_sd(rho)


def density(h: Array, k: Array, rho: Array) -> Array:
    """The density at `(h, k)`; and 0 at `rho = +-1`, where there is none.

    For `rho >= 0` we write `h^2 - 2 rho h k + k^2` as `(h - k)^2 + 2 (1 - rho) h k`, which does not
    cancel near 1. A negative `rho` mirrors `k`.
    """
    sign = sign_of(rho)
    size, k = sign * rho, sign * k
    variance = jnp.where(size == 1, 1, (1 - size) * (1 + size))
    exponent = ((h - k) ** 2 / 2 + (1 - size) * h * k) / variance
    return jnp.where(size == 1, 0, jnp.exp(-exponent) * lax.rsqrt(variance) / (2 * math.pi))


def extreme_cov(h: Array, k: Array, sign: Array) -> Array:
    """`indicator_cov` at `rho = sign = +-1`, which is the Frechet-Hoeffding bound.

    At 1 it is `Phi(min(h, k)) Phi(-max(h, k))`, and -1 mirrors `k`.
    """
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
    """`indicator_cov` from fewer nodes, unrolled so that it is one pass over the arrays.

    Only its absolute error is small. With `relative`, so is its relative error, for limits up to
    4.5 in size.
    """
    nodes = int(by_precision(rho, single=3, double=8))
    return _covariance(nodes + 2 if relative else nodes, True, h, k, rho)


class _Reduced(NamedTuple):
    """A problem after mirroring `k` so that `rho >= 0`.

    Attributes:
        strong: Whether the correlation is split into two weak ones.
        low: The lesser of the two limits.
        high: The greater.
        v: The limit that the two weak problems share, up to its sign.
        end: The value of `t` at which the integrals end.
    """

    strong: Array
    low: Array
    high: Array
    v: Array
    end: Array


def _reduce(h: Array, k: Array, rho: Array) -> _Reduced:
    size, mirrored = jnp.abs(rho), jnp.where(rho < 0, -k, k)
    low, high = jnp.minimum(h, mirrored), jnp.maximum(h, mirrored)
    strong, b = size > _STRONG, jnp.sqrt((1 - size) / 2)
    v = jnp.maximum((low - high) / jnp.maximum(2 * b, 1e-15), -normal.FAR)  # Finite at b = 0.
    r = jnp.where(strong, -b, size)
    return _Reduced(strong, low, high, v, end=r / (1 + jnp.sqrt(1 - r * r)))


def _integrand(x: Array, y: Array, t: Array) -> Array:
    """`pi` times the density at `(x, y)`, times `dr / dt`.

    That is `exp(-E) / (1 + t^2)`, with
    `E = ((x^2 + y^2) (1 + t^2) - 4 x y t) (1 + t^2) / (2 (1 - t^2)^2)`.
    """
    plus, minus = 1 + t * t, (1 - t * t) ** 2
    inverse = 1 / (plus * minus)  # One division serves both denominators.
    exponent = ((x * x + y * y) * plus - 4 * x * y * t) * (plus * plus * inverse) / 2
    return jnp.exp(-exponent) * (minus * inverse)


def _node_term(node: Array, weight: Array, problem: _Reduced) -> Array:
    """One node's share of both sums: a strong problem's two integrals, or a weak one's halves."""
    strong, low, high, v, end = problem
    length = jnp.where(strong, end, end / 2)
    first = _integrand(low, jnp.where(strong, -v, high), length * node)
    second = _integrand(jnp.where(strong, v, low), high, end - length * node)
    return weight / math.pi * length * (first + second)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@functools.partial(jax.jit, static_argnums=(0, 1))
def _covariance(nodes: int, unrolled: bool, h: Array, k: Array, rho: Array) -> Array:
    """`C(h, k; rho)` by the module's method, with this many nodes in each sum."""

    def add_node(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = item
        # Reducing again in each step keeps all the work in one kernel.
        return total + _node_term(node, weight, _reduce(h, k, tied_to(node, rho))), None

    problem, rule = _reduce(h, k, rho), normal.legendre(nodes, rho.dtype)
    if unrolled or not on_cpu():
        integral = sum(_node_term(*item, problem) for item in zip(*rule, strict=True))
    else:
        integral, _ = lax.scan(add_node, jnp.zeros_like(problem.v), rule)

    # The integrals of a split give covariances, not values of F. That leaves the closed form
    # Phi(low) Phi(-high) + Phi(v) (Phi(high) - Phi(low)), which we take from the nearer tails.
    strong, low, high, v, _ = problem
    (low_below, low_above), (high_below, high_above) = normal.tails(low), normal.tails(high)
    between = jnp.where(low > 0, low_above - high_above, high_below - low_below)
    closed = low_below * high_above + jnp.where(jnp.abs(rho) == 1, 0, normal.cdf(v) * between)
    return sign_of(rho) * (integral + jnp.where(strong, closed, 0))


def _covariance_jvp(
    nodes: int, unrolled: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The derivatives in closed form, of which only those of the moving arguments are traced.

    `dC/dh = phi(h) (Phi((k - rho h) / sqrt(1 - rho^2)) - Phi(k))`, likewise for `k`, and `dC/drho`
    is the density.
    """
    h, k, rho = primals

    def slope_in(limit: Array, other: Array) -> Array:
        conditional = normal.cdf(normal.finite(standardized(other, limit, rho)))
        return normal.pdf(limit) * (conditional - normal.cdf(other))

    value = _covariance(nodes, unrolled, h, k, rho)
    partials = (lambda: slope_in(h, k), lambda: slope_in(k, h), lambda: density(h, k, rho))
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
    # Rounding can leave [0, 1] by an ulp; clip the value, but keep the derivative.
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
    """The probabilities of a table's cells, as second differences of `cdf_grid`."""
    # Without the barrier, XLA copies the corners' long formula into each of its four uses, which
    # compiles slowly for a GPU.
    return jnp.diff(jnp.diff(lax.optimization_barrier(corners), axis=0), axis=1)
