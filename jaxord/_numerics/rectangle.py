"""The logarithm of a bivariate normal rectangle's probability, however small it is.

The quick way is to add and subtract the distribution function at the four corners, but that cancels
for an improbable rectangle. So we use it only where the result is far above its rounding. Elsewhere
we integrate positive terms in logarithms: one variable in closed form, and the other by quadrature
over the window that holds the mass.

Throughout, `arguments` are `x_low, x_high, y_low, y_high, rho`, all of one shape.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxord._base.arrays import by_precision
from jaxord._numerics import bivariate, normal
from jaxord._numerics.normal import UNBOUNDED
from jaxord._runtime.loops import ceil_div
from jaxord._runtime.platform import by_platform
from jaxord._runtime.sharding import explicit_mesh

_WINDOW_DEPTH = 32.0  # The integrand is followed until it has fallen by this much, in logs.
_NODES = 20  # In each stretch of the window.
_FEW = 1024  # For so few rectangles, the corners would take longer to compile than they save.
_REMOTE = -40.0  # Below this log-probability, float32 cannot take the closed second derivatives.


@jax.jit
def log_rectangle(x_low: Array, x_high: Array, y_low: Array, y_high: Array, rho: Array) -> Array:
    """`log P(x_low < X <= x_high, y_low < Y <= y_high)` for arrays of equal rank."""
    limits = (normal.finite(limit, UNBOUNDED) for limit in (x_low, x_high, y_low, y_high))
    return _log_rectangle(False, *jnp.broadcast_arrays(*limits, rho))


@jax.jit
def log_orthant(h: Array, k: Array, rho: Array) -> Array:
    """`log P(X <= h, Y <= k)`, which needs only one corner of the four."""
    limits = (normal.finite(limit, UNBOUNDED) for limit in (h, k))
    h, k, rho = jnp.broadcast_arrays(*limits, rho)
    x_low, y_low = jnp.full_like(h, -UNBOUNDED), jnp.full_like(k, -UNBOUNDED)
    return _log_rectangle(True, x_low, h, y_low, k, rho)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_rectangle(orthant: bool, *arguments: Array) -> Array:
    """Chooses the method by the number of rectangles, counting those of any enclosing `vmap`.

    Under a plain `vmap`, each member would look small, and would compact its hard cases alone. So
    our batching rule hands the whole batch to one call.
    """

    @jax.custom_batching.custom_vmap
    def flat(*arguments: Array) -> Array:
        if arguments[0].size <= _FEW or explicit_mesh(arguments):
            return _by_quadrature(*arguments)
        return _by_either(orthant, *(x.ravel() for x in arguments)).reshape(arguments[0].shape)

    @flat.def_vmap
    def whole_batch(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        pairs = zip(arguments, batched, strict=True)
        with_axis = [x if has_axis else x[None] for x, has_axis in pairs]
        return flat(*jnp.broadcast_arrays(*with_axis)), True

    return flat(*arguments)


def _by_corners(orthant: bool, *arguments: Array) -> Array:
    """`log(F(high, high) + F(low, low) - F(high, low) - F(low, high))`; NaN if it is inexact."""
    x_low, x_high, y_low, y_high, rho = arguments
    if orthant:
        xs, ys = x_high[None], y_high[None]
    else:  # Mirrored, the corners' probabilities are as small as they can be.
        x_low, x_high, x_mirrored = normal.lower_side(x_low, x_high)
        y_low, y_high, y_mirrored = normal.lower_side(y_low, y_high)
        xs = jnp.stack([x_high, x_low, x_high, x_low])
        ys = jnp.stack([y_high, y_low, y_low, y_high])
        rho = jnp.where(x_mirrored == y_mirrored, rho, -rho)
    xs, ys = normal.finite(xs), normal.finite(ys)
    independent = normal.cdf(xs) * normal.cdf(ys)
    corners = independent + bivariate.quick_cov(xs, ys, rho[None], relative=True)
    total = corners[0] if orthant else corners[0] + corners[1] - corners[2] - corners[3]
    # The total must be a fair share of its largest term, or too many digits have cancelled. And it
    # must not be so small that a limit could be beyond the range in which `quick_cov` is accurate.
    share = by_precision(rho, single=0.04, double=1e-4)
    least = by_precision(rho, single=1e-4, double=1e-5)
    trusted = total > jnp.maximum(share * jnp.maximum(independent[0], corners[0]), least)
    return jnp.where(trusted, jnp.minimum(jnp.log(total), 0), jnp.nan)


def _by_either(orthant: bool, *arguments: Array) -> Array:
    """Tries the corners for a vector of rectangles, and integrates those that they leave as NaN."""
    by_corners, count = _by_corners(orthant, *arguments), len(arguments[0])
    batch = min(count, by_platform(cpu=256, accelerator=2**16))
    rank = jnp.cumsum(jnp.isnan(by_corners), dtype=jnp.int32)

    def integrate_batch(step: Array, found: Array) -> Array:
        # The places of the next NaNs. Past the last one they are out of range, and are dropped.
        at = jnp.searchsorted(rank, step * batch + np.arange(1, batch + 1, dtype=np.int32))
        chosen = (jnp.take(x, at, mode="clip") for x in arguments)
        return found.at[at].set(_by_quadrature(*chosen), mode="drop")

    return lax.fori_loop(jnp.int32(0), ceil_div(rank[-1], batch), integrate_batch, by_corners)


def _by_quadrature(*arguments: Array) -> Array:
    """The log-probability from `_integrate`; minus infinity for a rectangle with no mass."""
    integral = _integrate(*arguments)
    total = jnp.minimum(logsumexp(integral.log_terms + jnp.log(integral.widths), axis=0), 0)
    x_low, x_high, y_low, y_high, rho = arguments
    # At rho = +-1, Y is +-X, so the two intervals must overlap.
    y_low, y_high = jnp.where(rho < 0, -y_high, y_low), jnp.where(rho < 0, -y_low, y_high)
    disjoint = jnp.maximum(x_low, y_low) >= jnp.minimum(x_high, y_high)
    empty = (x_low >= x_high) | (y_low >= y_high) | ((jnp.abs(rho) == 1) & disjoint)
    # Very far out, the window is narrower than the spacing of floats, and only the peak matters.
    return jnp.where(empty, -jnp.inf, jnp.where(jnp.isneginf(total), integral.log_peak, total))


class _Integral(NamedTuple):
    """A quadrature over the four stretches of a window.

    Attributes:
        log_terms: The log of the integrand's mean on each stretch; or of each node's term in that
            mean, on a leading axis.
        widths: The width of each stretch.
        log_peak: The exponent of the density at the rectangle's most likely point.
    """

    log_terms: Array
    widths: Array
    log_peak: Array


def _integrate(*arguments: Array, by_node: bool = False) -> _Integral:
    """Sets out the probability as the integral of `phi(w) P(low(w) < Z <= high(w))` over `w`.

    The integrand is log-concave, so its mass lies in one window around its mode. We find that
    window, and cut it at the mode and at the two kinks where `low` and `high` change form. Each of
    the four stretches is then smooth, and gets a Gauss-Legendre rule. With `by_node`, the nodes'
    terms are left for the caller to add up.
    """
    x_low, x_high, y_low, y_high, rho = (argument[None] for argument in arguments)
    y_low, y_high = jnp.where(rho < 0, -y_high, y_low), jnp.where(rho < 0, -y_low, y_high)
    rho = jnp.where(rho < 0, -rho, rho)
    sd = bivariate.residual_sd(rho)

    # With Y = rho X + sd E, integrate over w = E if rho is strong and over w = X if not. The
    # other variable then has limits that move no faster than w, so the integrand is gentle.
    strong = rho > math.sqrt(0.5)
    along, across = jnp.where(strong, sd, rho), jnp.where(strong, rho, sd)
    floor, ceiling = jnp.where(strong, x_low, -UNBOUNDED), jnp.where(strong, x_high, UNBOUNDED)

    def residual(x: Array, y: Array) -> Array:
        """The value of `E` at the point `(x, y)`."""
        return bivariate.standardized(y, x, rho)

    def limits(w: Array) -> tuple[Array, Array]:
        low, high = (y_low - along * w) / across, (y_high - along * w) / across
        return jnp.maximum(low, floor), jnp.minimum(high, ceiling)

    def depth(w: Array) -> Array:
        """Minus the exponent of the density, at the most likely point that has this `w`."""
        return 0.5 * (w**2 + jnp.clip(0, *limits(w)) ** 2)

    # The rectangle's most likely point, by two rounds of coordinate descent.
    y = jnp.clip(rho * jnp.clip(0, x_low, x_high), y_low, y_high)
    x = jnp.clip(rho * y, x_low, x_high)
    mode = jnp.where(strong, residual(x, jnp.clip(rho * x, y_low, y_high)), x)

    # The window is where `depth` is within `_WINDOW_DEPTH` of its least. It grows at least as fast
    # as w^2 / 2 does, so we start that far from the mode, or at the ends of w's range, and narrow.
    first = jnp.where(strong, residual(x_high, y_low), x_low)
    last = jnp.where(strong, residual(x_low, y_high), x_high)
    reach = math.sqrt(2 * _WINDOW_DEPTH)
    ends = jnp.clip(jnp.concatenate([mode - reach, mode + reach]), first, last)

    def narrow(_: Array, ends: Array) -> Array:  # `depth` is convex, so Newton stays outside.
        value, slope = jax.jvp(depth, (ends,), (jnp.ones_like(ends),))
        excess = value - depth(mode) - _WINDOW_DEPTH
        return ends - jnp.where(excess > 0, excess, 0) / jnp.where(excess > 0, slope, 1)

    ends = lax.fori_loop(0, 3, narrow, ends)

    # The kinks and the mode, put in order by minima and maxima, cut the window into stretches.
    at_corners = jnp.concatenate([residual(x_low, y_low), residual(x_high, y_high)])
    kinks = jnp.where(strong, at_corners, mode)
    inner = jnp.clip(jnp.concatenate([kinks, mode]), ends[:1], ends[1:])
    middle = jnp.clip(inner[2], inner[:2].min(0), inner[:2].max(0))
    breaks = jnp.stack([ends[0], inner.min(0), middle, inner.max(0), ends[1]])
    widths = jnp.where(breaks[1:] < breaks[:-1], 0, breaks[1:] - breaks[:-1])

    def term(item: tuple[Array, Array]) -> Array:
        node, weight = item
        w = breaks[:-1] + widths * node
        return jnp.log(weight) + normal.log_pdf(w) + normal.log_interval(*limits(w))

    def add_term(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.logaddexp(total, term(item)), None

    rule = normal.legendre(_NODES, rho.dtype)
    if by_node:
        log_terms = jax.vmap(term)(rule)
    else:
        log_terms, _ = lax.scan(add_term, jnp.full_like(widths, -jnp.inf), rule)
    return _Integral(log_terms, widths, log_peak=-depth(mode)[0])


@_log_rectangle.defjvp
def _log_rectangle_jvp(
    orthant: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Any]:
    value = _log_rectangle(orthant, *primals)
    if value.dtype == np.float64:
        slopes = _closed_slopes(value, *primals)
    else:
        slopes = _guarded_slopes(value, *primals)
    return value, sum(slope * tangent for slope, tangent in zip(slopes, tangents, strict=True))


@jax.custom_jvp
def _guarded_slopes(value: Array, *arguments: Array) -> tuple[Array, ...]:
    """`_closed_slopes`, with second derivatives that float32 can take for remote rectangles.

    In closed form, those are differences of terms as large as the slopes' squares, which cancel far
    out. So there we differentiate the quadrature twice instead.
    """
    return _closed_slopes(value, *arguments)


@_guarded_slopes.defjvp
def _guarded_slopes_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    """Computes the slopes' change in both ways, and keeps the quadrature's for remote ones."""
    value, *arguments = primals
    remote = (value < _REMOTE) & (value > -1e6) & (jnp.abs(arguments[-1]) < 1)
    # The others are replaced by a rectangle whose derivatives are finite, so that no NaN leaks.
    harmless = (-9.0, -8.0, -9.0, -8.5, 0.1)
    safe = tuple(jnp.where(remote, *pair) for pair in zip(arguments, harmless, strict=True))

    def total(*arguments: Array) -> Array:
        """The sum of all the log-probabilities, up to a constant, from terms scaled to near 1."""
        terms, widths, _ = _integrate(*arguments, by_node=True)
        top = lax.stop_gradient(jnp.max(jnp.where(widths[None] > 0, terms, -1e30), axis=(0, 1)))
        weights = widths[None] * jnp.exp(jnp.minimum(terms - top[None, None], 0.5))
        return jnp.sum(jnp.log(jnp.maximum(jnp.sum(weights, axis=(0, 1)), 1e-15)))

    far = jax.jvp(jax.grad(total, range(5)), safe, tangents[1:])[1]
    slopes, near = jax.jvp(_closed_slopes, primals, tangents)
    return slopes, jax.tree.map(functools.partial(jnp.where, remote), far, near)


def _closed_slopes(value: Array, *arguments: Array) -> tuple[Array, ...]:
    """The slopes of the log-probability `value` in each of the five arguments.

    The probability's slope in a limit is the mass on that edge,
    `phi(x) P(y_low < Y <= y_high | x)`. By Plackett's identity, its slope in `rho` is the density
    at the four corners, with alternating signs. We divide each by the probability while both are
    logarithms.
    """
    x_low, x_high, y_low, y_high, rho = arguments
    empty = jnp.isneginf(value)
    log_total = jnp.where(empty, 0, value)

    def share(log_term: Array) -> Array:  # The clip keeps float32 from overflowing.
        return jnp.where(empty, 0, jnp.exp(jnp.clip(log_term - log_total, -1e3, 60)))

    def edge(at: Array, low: Array, high: Array) -> Array:
        ends = (normal.finite(bivariate.standardized(end, at, rho), 1e9) for end in (low, high))
        return share(normal.log_pdf(at) + normal.log_interval(*ends))

    def corner(x: Array, y: Array) -> Array:
        singular = jnp.abs(rho) == 1
        log_density = bivariate.log_density(x, y, jnp.where(singular, 0, rho))
        return jnp.where(singular, 0, share(log_density))

    xs, ys = jnp.stack([x_low, x_high]), jnp.stack([y_low, y_high])
    by_x = jax.vmap(edge, (0, None, None))(xs, y_low, y_high)
    by_y = jax.vmap(edge, (0, None, None))(ys, x_low, x_high)
    by_rho = jnp.sum(jax.vmap(corner)(xs, ys) - jax.vmap(corner)(xs, ys[::-1]), axis=0)
    return -by_x[0], by_x[1], -by_y[0], by_y[1], by_rho
