"""Solving for all latent correlations at once, with derivatives from the implicit function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import by_precision, outer, poison, with_diagonal
from jaxord._base.control import run_if, staged
from jaxord._margins.collection import Stack
from jaxord._matching import grid, series
from jaxord._matching.curves import Curves, extreme, implied, map_grid, prepare
from jaxord._numerics.roots import solve_correlation, with_slope

MATCHED, ON_BOUND, CLIPPED, OUT_OF_BOUNDS, INVALID = range(5)


class Solution(NamedTuple):
    """Pairwise latent correlations, in the caller's order.

    Attributes:
        latent: NaN where the status is `OUT_OF_BOUNDS` or `INVALID`.
        status: What became of each pair.
        worst: The largest status.
        max_error: The largest gap between a target and what its latent correlation gives.
    """

    latent: Array
    status: Array
    worst: Array
    max_error: Array


@staged("kind", "method", "clip")
def solve(
    stack: Stack, target: Array, kind: str, method: str = "auto", clip: bool = False
) -> Solution:
    curves = prepare(stack, kind)
    rho, miss = _solve(curves, stack.to_stacked(target, (0, 1)), method)
    return _conclude(stack, curves, rho, miss, clip)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _solve(curves: Curves, target: Array, method: str) -> tuple[Array, Array]:
    found, any_pending = _by_series(curves, target, method)
    return run_if(any_pending, lambda: _by_grid(curves, target, *found, method), found)


@_solve.defjvp
def _solve_jvp(method: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (curves, target), (curves_change, target_change) = primals, tangents
    rho, miss = _solve(curves, target, method)
    # On a bound the curve is flat or ends, so the solution is held there.
    held = ~(jnp.abs(rho) < 1)
    free = jnp.where(held, 0, rho)
    slope = with_slope(functools.partial(implied, curves))(free)[1]
    drift = jax.jvp(lambda moved: implied(moved, free), (curves,), (curves_change,))[1]
    held = with_diagonal(held | (slope <= 0), True)
    gain = jnp.where(held, 0, 1 / jnp.where(held, 1, slope))
    return (rho, miss), ((target_change - drift) * gain, jnp.zeros_like(miss))


def _pending(curves: Curves, rho: Array, method: str) -> Array:
    return curves.beyond_series(jnp.ones_like(rho) if method == "grid" else rho)


@functools.partial(jax.jit, static_argnames="method")
def _by_series(curves: Curves, target: Array, method: str) -> tuple[tuple[Array, Array], Array]:
    if curves.coefs is None:
        rho = with_diagonal(jnp.sin(jnp.clip(target, -1, 1) * (jnp.pi / 2)), 0)
        miss = 0 * target  # Keeps NaN.
    else:
        rho, miss = series.solve(curves.coefs, target, jnp.asarray(curves.series_limits()))
    return (rho, miss), jnp.any(_pending(curves, rho, method))


@functools.partial(jax.jit, static_argnames="method")
def _by_grid(curves: Curves, target: Array, rho: Array, miss: Array, method: str) -> Any:
    eps = float(jnp.finfo(target.dtype).eps)

    def solve_batch(curve: grid.Curve, goal: Array, start: Array) -> tuple[Array, Array]:
        sign = jnp.where(goal < 0, -1, 1).astype(goal.dtype)
        bound = extreme(curve, sign)
        rounding = by_precision(goal, single=4, double=64) * eps
        reached = jnp.abs(goal) >= jnp.abs(bound) * (1 - rounding)
        # Those pairs get a problem that is already solved, so that they hold nothing up.
        inner, start = jnp.where(reached, 0, goal), jnp.where(reached, 0, start)
        root, left = solve_correlation(
            with_slope(lambda x: curve(x) - inner),
            jnp.clip(start, -0.99, 0.99),
            tolerance=2 * eps * jnp.abs(inner),
        )
        on_bound = jnp.where(goal == 0, 0, sign)
        return jnp.where(reached, on_bound, root), jnp.abs(jnp.where(reached, goal - bound, left))

    return map_grid(curves, solve_batch, _pending(curves, rho, method), (rho, miss), target, rho)


@functools.partial(jax.jit, static_argnames="clip")
def _conclude(stack: Stack, curves: Curves, rho: Array, miss: Array, clip: bool) -> Solution:
    miss = lax.stop_gradient(miss)
    slack = jnp.asarray(by_precision(rho, single=4e-6, double=1e-10), rho.dtype)
    if curves.coefs is not None and any(steps is None for steps in curves.steps):
        # Without a grid, a bound is known only to within the series' remainder.
        remainder = series.remainders(curves.coefs, len(curves.coefs))[0]
        by_series = ~curves.beyond_series(jnp.ones_like(rho))
        slack += jnp.where(by_series, outer(remainder, remainder), 0)
    at_end = jnp.abs(rho) == 1
    invalid = jnp.isnan(miss) | ~outer(curves.valid, curves.valid)
    beyond = CLIPPED if clip else OUT_OF_BOUNDS
    status = jnp.where(at_end, jnp.where(miss > slack, beyond, ON_BOUND), MATCHED)
    status = stack.to_given(jnp.where(invalid, INVALID, status).astype(jnp.int8), (0, 1))
    rho = stack.to_given(jnp.where(outer(curves.varies, curves.varies), rho, 0), (0, 1))
    latent = with_diagonal(poison(status < OUT_OF_BOUNDS, rho), 1)
    worst = jnp.max(status)
    return Solution(latent, status, worst, poison(worst < OUT_OF_BOUNDS, jnp.max(miss)))
