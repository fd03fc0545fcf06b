"""Solving for all latent correlations at once, with derivatives from the implicit function."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxord._base.arrays import by_precision, outer, poison, with_diagonal
from jaxord._base.control import held_fixed, is_traced, run_if, staged
from jaxord._base.sizes import size_classes
from jaxord._margins.collection import Stack
from jaxord._matching import fine, grid, series
from jaxord._matching.curves import (
    beyond_series,
    fine_tolerance,
    implied,
    map_exact,
    series_error,
    with_offset,
)
from jaxord._matching.description import Curves, Traits, prepare
from jaxord._numerics.roots import solve_correlation, with_slope

MATCHED, ON_BOUND, CLIPPED, OUT_OF_BOUNDS, INVALID = range(5)


class Solution(NamedTuple):
    """Pairwise latent correlations, in the caller's order.

    Attributes:
        latent: NaN where the status is `OUT_OF_BOUNDS` or `INVALID`.
        status: What became of each pair.
        max_error: The largest gap between a target and what its latent correlation gives; NaN if
            any latent correlation is.
    """

    latent: Array
    status: Array
    max_error: Array


@staged("kind", "method", "clip")
def solve(
    stack: Stack, target: Array, kind: str, method: str = "auto", clip: bool = False
) -> Solution:
    curves = prepare(stack, kind)
    target = stack.to_stacked(target, (0, 1))
    rho, miss = _solve(*held_fixed((curves, target)), method)
    if is_traced(rho):
        rho = _as_root(curves, target, rho)
    latent, status, error = _conclude(curves.coefs, curves.traits, rho, miss, clip)
    return Solution(stack.to_given(latent, (0, 1)), stack.to_given(status, (0, 1)), error)


def _solve(curves: Curves, target: Array, method: str) -> tuple[Array, Array]:
    target = with_offset(curves, target, -1)
    found, pending, any_pending = _by_series(curves.coefs, curves.traits, target, method=method)
    return run_if(
        any_pending, lambda: map_exact(curves, _invert, pending, found, target, found[0]), found
    )


@jax.custom_jvp
def _as_root(curves: Curves, target: Array, rho: Array) -> Array:
    """Gives a root its derivatives. With the solver inside, JAX would trace that twice."""
    return rho


def _as_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    curves, (curves_change, target_change, _) = primals[0], tangents
    rho = _as_root(*primals)
    # On a bound the curve is flat or ends, so the solution is held there.
    held = ~(jnp.abs(rho) < 1)
    free = jnp.where(held, 0, rho)
    slope = with_slope(functools.partial(implied, curves))(free)[1]
    held = with_diagonal(held | (slope <= 0), True)
    gain = jnp.where(held, 0, 1 / jnp.where(held, 1, slope))
    change = jnp.zeros_like(rho) if isinstance(target_change, SymbolicZero) else target_change
    leaves, structure = jax.tree.flatten(curves)
    changes = jax.tree.leaves(curves_change)
    moving = [i for i, leaf in enumerate(changes) if not isinstance(leaf, SymbolicZero)]

    def moved(*parts: Array) -> Array:
        replaced = dict(enumerate(leaves)) | dict(zip(moving, parts, strict=True))
        return implied(jax.tree.unflatten(structure, replaced.values()), free)

    if moving:
        change -= jax.jvp(moved, [leaves[i] for i in moving], [changes[i] for i in moving])[1]
    return rho, change * gain


_as_root.defjvp(_as_root_jvp, symbolic_zeros=True)


@size_classes("*d, d, dd -> dd, dd, .", "method", effort="light")
def _by_series(coefs: Array | None, traits: Traits, target: Array, *, method: str) -> Any:
    if coefs is None:
        rho = with_diagonal(jnp.sin(jnp.clip(target, -1, 1) * (jnp.pi / 2)), 0)
        miss = 0 * target  # Keeps NaN.
    else:
        limit = jnp.where(traits.gridded, series.certified_limit(coefs), 1).astype(coefs.dtype)
        rho, miss = series.solve(coefs, target, limit)
    pending = beyond_series(coefs, traits, rho)
    if method == "grid":
        pending |= with_diagonal(outer(traits.gridded, traits.gridded), False)
    return (rho, miss), pending, jnp.any(pending)


def _invert(curve: grid.Curve, end: grid.Curve, goal: Array, start: Array) -> tuple[Array, Array]:
    eps = float(jnp.finfo(goal.dtype).eps)
    sign = jnp.where(goal < 0, -1, 1).astype(goal.dtype)
    bound = end(sign)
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


@size_classes("*d, d, dd, dd, . -> dd, dd, .")
def _conclude(coefs: Array | None, traits: Traits, rho: Array, miss: Array, clip: Any) -> Solution:
    miss = lax.stop_gradient(miss)
    slack = by_precision(rho, single=4e-6, double=1e-10)
    if coefs is not None and coefs.ndim == 3:  # The quadrature over a t copula's scale.
        slack += 1e-7
    doubt = 0 if coefs is None else _doubt(coefs, traits, lax.stop_gradient(rho))
    invalid = jnp.isnan(miss) | ~traits.sound_pairs()
    beyond = jnp.where(clip, CLIPPED, OUT_OF_BOUNDS)
    at_end = jnp.where(miss > slack + doubt, beyond, ON_BOUND)
    status = jnp.where(jnp.abs(rho) == 1, at_end, MATCHED)
    status = jnp.where(invalid, INVALID, status).astype(jnp.int8)
    solved = status < OUT_OF_BOUNDS
    latent = poison(solved, jnp.where(outer(traits.varies, traits.varies), rho, 0))
    error = jnp.max(jnp.where(solved, miss + doubt, jnp.inf))
    return Solution(with_diagonal(latent, 1), status, jnp.where(error < jnp.inf, error, jnp.nan))


def _doubt(coefs: Array, traits: Traits, rho: Array) -> Array:
    """How far off the curve itself may be, for the pairs that have no grid."""
    error, floor = series_error(coefs, traits, rho), fine_tolerance(rho)
    # What the series leaves out has a slope of at most its own size over e (1 - |rho|).
    room = 1 - jnp.abs(rho)
    blur = jnp.where(room > 0, fine.BLUR / (math.e * room), 0)
    by_cells = floor + jnp.minimum(error, blur * outer(traits.remainder, traits.remainder))
    by_cells += traits.roughness[:, None] + traits.roughness[None, :]
    doubt = jnp.where(error > floor, by_cells, error)
    return with_diagonal(jnp.where(outer(traits.gridded, traits.gridded), 0, doubt), 0)
