"""Solving for all latent correlations at once, with derivatives from the implicit function."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxord._base.aliases import SolverMethod
from jaxord._base.arrays import AnyArray, by_precision, outer, poison, sign_of, with_diagonal
from jaxord._base.compilation import jit_if_traced, kernel
from jaxord._base.control import run_if
from jaxord._base.placement import is_traced
from jaxord._base.sizes import AS_IS, FEW_VARIABLES, PER_PAIR, PER_VARIABLE
from jaxord._base.steering import after
from jaxord._margins.collection import Stack
from jaxord._matching import fine, grid
from jaxord._matching.curves import (
    fine_tolerance,
    implied,
    map_exact,
    series_error,
    with_offset,
)
from jaxord._matching.description import Curves, Traits, is_gridded
from jaxord._matching.series_solver import solve_by_series
from jaxord._numerics.roots import Root, solve_correlation, with_slope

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


@jit_if_traced
def solve(
    stack: Stack,
    curves: Curves,
    target: AnyArray,
    *,
    method: SolverMethod = "auto",
    clip: bool = False,
) -> Solution:
    """Finds each pair's root, and then judges it against its bounds and the curve's own error."""
    target = stack.to_stacked(target, (0, 1))
    if traced := is_traced(curves, target):
        root = _differentiable_roots(curves, target, method, False)
    else:
        root = _roots(curves, target, None, method=method)
    # A Gaussian copula's grid leaves no doubt to bound. A size class has one program for all.
    certain = curves.offset is None and all(map(is_gridded, stack.blocks))
    coefs = None if certain and (traced or stack.size > FEW_VARIABLES) else curves.coefs
    latent, status, error = _conclude(coefs, curves.traits, root.rho, root.miss, clip)
    return Solution(stack.to_given(latent, (0, 1)), stack.to_given(status, (0, 1)), error)


@jit_if_traced
def _roots(curves: Curves, target: AnyArray, settle: Array | None, *, method: SolverMethod) -> Root:
    """By the series, and by an exact path for the pairs that it cannot certify."""
    target = with_offset(curves, target, -1)
    found, pending, any_pending = solve_by_series(
        curves.coefs, curves.traits, target, settle, method=method
    )

    def exactly() -> Root:
        flags = () if settle is None else (jnp.broadcast_to(settle, target.shape),)
        return map_exact(curves, _invert, pending, found, target, found.rho, *flags)

    return run_if(any_pending, exactly, found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _differentiable_roots(
    curves: Curves, target: AnyArray, method: SolverMethod, slopes: bool
) -> Root:
    # As an array, the flag lets a value and its derivative share one trace of the solver.
    found = _roots(curves, target, jnp.asarray(slopes), method=method)
    return found if slopes else found._replace(slope=None)


def _implicit_jvp(
    method: SolverMethod,
    slopes: bool,
    primals: tuple[Curves, Array],
    tangents: tuple[Curves, Array],
) -> tuple[Root, Root]:
    """From `curve(rho) = target`, `d rho = (d target - d curve) / slope`."""
    (curves, target), (curves_change, target_change) = primals, tangents
    rho, miss, slope = _differentiable_roots(curves, target, method, True)
    assert slope is not None
    # On a bound the curve is flat or ends, so the solution is held there.
    held = ~(jnp.abs(rho) < 1)
    free = jnp.where(held, 0, rho)
    held = with_diagonal(held | ~(slope > 0), True)
    gain = jnp.where(held, 0, 1 / jnp.where(held, 1, slope))
    change = jnp.zeros_like(rho) if isinstance(target_change, SymbolicZero) else target_change
    change = gain * (change - _change(lambda moved: implied(moved, free), curves, curves_change))
    if not slopes:
        return Root(rho, miss), Root(change, jnp.zeros_like(miss))

    def slope_at(point: tuple[Curves, Array]) -> Array:
        return with_slope(functools.partial(implied, point[0]))(point[1])[1]

    bend = _change(slope_at, (curves, free), (curves_change, change))
    return Root(rho, miss, slope), Root(change, jnp.zeros_like(miss), jnp.asarray(bend))


_differentiable_roots.defjvp(_implicit_jvp, symbolic_zeros=True)


def _change(function: Callable[[Any], Array], tree: object, tangents: object) -> Array | int:
    """A directional derivative, which traces nothing for the leaves that do not move."""
    leaves, structure = jax.tree.flatten(tree)
    changes = jax.tree.leaves(tangents)
    moving = [i for i, leaf in enumerate(changes) if not isinstance(leaf, SymbolicZero)]
    if not moving:
        return 0

    def moved(*parts: Array) -> Array:
        replaced = dict(enumerate(leaves)) | dict(zip(moving, parts, strict=True))
        return function(jax.tree.unflatten(structure, replaced.values()))

    return jax.jvp(moved, [leaves[i] for i in moving], [changes[i] for i in moving])[1]


def _invert(
    curve: grid.Curve, end: grid.Curve, goal: Array, start: Array, settle: Array | None = None
) -> Root:
    eps = float(jnp.finfo(goal.dtype).eps)
    sign = sign_of(goal)
    bound = end(sign)
    rounding = by_precision(goal, single=4, double=64) * eps
    reached = jnp.abs(goal) >= jnp.abs(bound) * (1 - rounding)
    # Those pairs get a problem that is already solved, so that they hold nothing up.
    inner, start = jnp.where(reached, 0, goal), jnp.where(reached, 0, start)
    root = solve_correlation(
        with_slope(lambda x: curve(x) - inner),
        jnp.clip(start, -0.99, 0.99),
        tolerance=2 * eps * jnp.abs(inner),
        settle=settle,
    )
    on_bound = jnp.where(goal == 0, 0, sign)
    miss = jnp.where(reached, jnp.abs(goal - bound), root.miss)
    return Root(jnp.where(reached, on_bound, root.rho), miss, root.slope)


@kernel(
    pad={"coefs": PER_VARIABLE, "traits": PER_VARIABLE, "rho": PER_PAIR, "miss": PER_PAIR},
    crop=[PER_PAIR, PER_PAIR, AS_IS],
)
def _conclude(
    coefs: Array | None, traits: Traits, rho: Array, miss: Array, clip: Array
) -> Solution:
    miss = lax.stop_gradient(miss)
    slack = by_precision(rho, single=4e-6, double=1e-10)
    if coefs is not None and coefs.ndim == 3:  # The quadrature over a t copula's scale.
        slack += 1e-7
    # Used twice, the doubt at `rho` would be stored, as one more matrix.
    doubt, end_doubt = (
        0 if coefs is None else _doubt(coefs, traits, at)
        for at in (lax.stop_gradient(rho), jnp.ones((), rho.dtype))
    )
    invalid = jnp.isnan(miss) | ~traits.sound_pairs()
    beyond = jnp.where(clip, CLIPPED, OUT_OF_BOUNDS)
    at_end = jnp.where(miss > slack + end_doubt, beyond, ON_BOUND)
    status = jnp.where(jnp.abs(rho) == 1, at_end, MATCHED)
    status = jnp.where(invalid, INVALID, status).astype(jnp.int8)
    solved = status < OUT_OF_BOUNDS
    if len(rho) <= FEW_VARIABLES:
        error = jnp.max(jnp.where(solved, miss + doubt, jnp.inf))
    else:  # One more kernel, but less work in each.
        error = jnp.where(jnp.max(status) < OUT_OF_BOUNDS, jnp.max(miss + doubt), jnp.inf)
        solved = after(error, solved)
    latent = poison(solved, jnp.where(outer(traits.varies, traits.varies), rho, 0))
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
