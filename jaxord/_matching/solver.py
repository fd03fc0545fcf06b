"""Solving `curve(rho) = target` for every pair's latent correlation.

The series solves most pairs, and the exact paths the rest. Derivatives do not pass through those
searches, but come from the implicit function theorem.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxord._base.aliases import SolverMethod
from jaxord._base.arrays import (
    FEW_VARIABLES,
    AnyArray,
    Flags,
    by_precision,
    outer,
    poison,
    sign_of,
    with_diagonal,
)
from jaxord._base.placement import is_traced
from jaxord._margins.collection import Stack
from jaxord._matching import fine, grid
from jaxord._matching.curves import (
    fine_tolerance,
    has_few_cells,
    implied,
    implied_briefly,
    map_exact,
    series_error,
    with_offset,
)
from jaxord._matching.description import Curves, Traits, is_gridded
from jaxord._matching.series_solver import solve_by_series
from jaxord._numerics.roots import Root, solve_correlation, with_slope
from jaxord._runtime.compilation import jit_if_traced, kernel
from jaxord._runtime.control import run_if
from jaxord._runtime.sizes import AS_IS, PER_PAIR, PER_VARIABLE
from jaxord._runtime.steering import after

# What became of a pair, from best to worst. A target beyond its bound is `CLIPPED` to it if that
# was asked for, and is otherwise `OUT_OF_BOUNDS`. `INVALID` means NaN in a margin or in the target.
MATCHED, ON_BOUND, CLIPPED, OUT_OF_BOUNDS, INVALID = range(5)


class Solution(NamedTuple):
    """Pairwise latent correlations, in the caller's order.

    Attributes:
        latent: NaN where the status is `OUT_OF_BOUNDS` or `INVALID`.
        status: What became of each pair.
        max_error: The largest gap between a target and what its latent correlation gives; NaN if
            any latent correlation is.
    """

    latent: AnyArray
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
    """Finds each pair's latent correlation, and says whether its target was within its bounds."""
    target = stack.to_stacked(target, (0, 1))
    traced = is_traced(curves, target)
    if traced:
        root = _differentiable_roots(curves, target, method, False)
    else:
        root = _roots(curves, target, None, method=method)
    # If the grid can take every pair of a Gaussian copula, the curves have no error to bound, and
    # we pass no coefficients. A small eager call passes them anyway, to share its class's program.
    exact = curves.offset is None and all(map(is_gridded, stack.blocks))
    shares_program = not traced and stack.size <= FEW_VARIABLES
    coefs = None if exact and not shares_program else curves.coefs
    latent, status, error = _conclude(coefs, curves.traits, root.rho, root.miss, clip)
    return Solution(stack.to_given(latent, (0, 1)), stack.to_given(status, (0, 1)), error)


@jit_if_traced
def _roots(curves: Curves, target: AnyArray, settle: Array | None, *, method: SolverMethod) -> Root:
    """Solves by the series, and then by an exact path where the series may be too far off."""
    target = with_offset(curves, target, -1)
    found, pending, any_pending = solve_by_series(
        curves.coefs, curves.traits, target, settle, method=method
    )

    def exactly() -> Root:
        # `map_exact` passes on only matrices, so the flag becomes one.
        flags = () if settle is None else (jnp.broadcast_to(settle, target.shape),)
        return map_exact(curves, _invert, pending, found, target, found.rho, *flags)

    return run_if(any_pending, exactly, found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _differentiable_roots(
    curves: Curves, target: AnyArray, method: SolverMethod, slopes: bool
) -> Root:
    """`_roots` with the implicit derivative. With `slopes`, it also gives the curves' slopes."""
    if slopes and has_few_cells(curves):
        zero, pairs = 0 * jnp.asarray(target), ~jnp.eye(len(target), dtype=bool)
        return map_exact(curves, _invert, pairs, Root(zero, zero, zero), target, target, pairs)
    # As an array, the flag lets a value and its derivative share one trace of the solver.
    found = _roots(curves, target, jnp.asarray(slopes), method=method)
    return found if slopes else found._replace(slope=None)


def _implicit_jvp(
    method: SolverMethod,
    slopes: bool,
    primals: tuple[Curves, Array],
    tangents: tuple[Curves, Array],
) -> tuple[Root, Root]:
    """From `curve(rho) = target`, `d rho = (d target - d curve) / slope`.

    `d curve` is the change that the margins make at a fixed `rho`. A second derivative also needs
    the change in the slope, which is the other result when `slopes` is true.
    """
    (curves, target), (curves_change, target_change) = primals, tangents
    rho, miss, slope = _differentiable_roots(curves, target, method, True)
    assert slope is not None
    # On a bound the curve is flat or ends, so the solution is held there.
    held = ~(jnp.abs(rho) < 1)
    free = jnp.where(held, 0, rho)
    held = with_diagonal(held | ~(slope > 0), True)
    inverse_slope = jnp.where(held, 0, 1 / jnp.where(held, 1, slope))
    if isinstance(target_change, SymbolicZero):
        target_change = jnp.zeros_like(rho)
    from_margins = _change(lambda moved: implied_briefly(moved, free), curves, curves_change)
    change = inverse_slope * (target_change - from_margins)
    if not slopes:
        return Root(rho, miss), Root(change, jnp.zeros_like(miss))

    def slope_at(point: tuple[Curves, Array]) -> Array:
        curves, rho = point
        _, slope = with_slope(functools.partial(implied, curves))(rho)
        return slope

    slope_change = _change(slope_at, (curves, free), (curves_change, change))
    return Root(rho, miss, slope), Root(change, jnp.zeros_like(miss), jnp.asarray(slope_change))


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
    curve: grid.Curve, bound_at: grid.Curve, goal: Array, start: Array, settle: Array | None = None
) -> Root:
    """Solves a batch of pairs on an exact path.

    A goal at or beyond its bound gets a latent +-1, and its distance from the bound as its miss.
    """
    eps = float(jnp.finfo(goal.dtype).eps)
    sign = sign_of(goal)
    bound = bound_at(sign)
    rounding = by_precision(goal, single=4, double=64) * eps
    reached = jnp.abs(goal) >= jnp.abs(bound) * (1 - rounding)
    # Such pairs get a problem that is already solved, so that they do not keep the batch searching.
    inner_goal, start = jnp.where(reached, 0, goal), jnp.where(reached, 0, start)
    root = solve_correlation(
        with_slope(lambda x: curve(x) - inner_goal),
        jnp.clip(start, -0.99, 0.99),  # At +-1 the slope is zero or infinite.
        tolerance=2 * eps * jnp.abs(inner_goal),
        settle=settle,
    )
    on_bound = jnp.where(goal == 0, 0, sign)  # Both bounds of a constant are 0.
    miss = jnp.where(reached, jnp.abs(goal - bound), root.miss)
    return Root(jnp.where(reached, on_bound, root.rho), miss, root.slope)


@kernel(
    pad={"coefs": PER_VARIABLE, "traits": PER_VARIABLE, "rho": PER_PAIR, "miss": PER_PAIR},
    crop=[PER_PAIR, PER_PAIR, AS_IS],
)
def _conclude(
    coefs: Array | None, traits: Traits, rho: Array, miss: Array, clip: Flags
) -> Solution:
    """Gives each pair its status, and finds the largest error.

    A pair at +-1 is on its bound if its `miss` is within what rounding and the curve's own error
    allow, and is otherwise beyond it. `coefs` is `None` if the curves have no such error.
    """
    miss = lax.stop_gradient(miss)
    slack = by_precision(rho, single=4e-6, double=1e-10)
    if coefs is not None and coefs.ndim == 3:  # For the quadrature over a t copula's scale.
        slack += 1e-7
    # The status could use the error at `rho` too. But XLA would store a matrix that is used twice.
    curve_error, error_at_one = (
        0 if coefs is None else _curve_error(coefs, traits, at)
        for at in (lax.stop_gradient(rho), jnp.ones((), rho.dtype))
    )
    invalid = jnp.isnan(miss) | ~traits.sound_pairs()
    beyond = jnp.where(clip, CLIPPED, OUT_OF_BOUNDS)
    at_end = jnp.where(miss > slack + error_at_one, beyond, ON_BOUND)
    status = jnp.where(jnp.abs(rho) == 1, at_end, MATCHED)
    status = jnp.where(invalid, INVALID, status).astype(jnp.int8)
    solved = status < OUT_OF_BOUNDS
    if len(rho) <= FEW_VARIABLES:
        error = jnp.max(jnp.where(solved, miss + curve_error, jnp.inf))
    else:  # The same in one more kernel, but with less work in each.
        error = jnp.where(jnp.max(status) < OUT_OF_BOUNDS, jnp.max(miss + curve_error), jnp.inf)
        solved = after(error, solved)
    latent = poison(solved, jnp.where(outer(traits.varies, traits.varies), rho, 0))
    return Solution(with_diagonal(latent, 1), status, jnp.where(error < jnp.inf, error, jnp.nan))


def _curve_error(coefs: Array, traits: Traits, rho: Array) -> Array:
    """About how far each computed curve may be from the true one at `rho`.

    It is 0 for a pair that the grid can take. For another it is the series' bound where the series
    serves. Where the fine path does, it is that path's tolerance, plus what its cells may blur,
    plus the error of interpolating a tabulated margin.
    """
    by_series, tolerance = series_error(coefs, traits, rho), fine_tolerance(rho)
    # The cells blur only the fine detail that the series leaves out. As n |rho|^n is at most
    # 1 / (e (1 - |rho|)), the slope of that part is at most about its size times this.
    room = 1 - jnp.abs(rho)
    blur = jnp.where(room > 0, fine.BLUR / (math.e * room), 0)
    by_cells = tolerance + jnp.minimum(by_series, blur * outer(traits.remainder, traits.remainder))
    by_cells += traits.roughness[:, None] + traits.roughness[None, :]
    error = jnp.where(by_series > tolerance, by_cells, by_series)
    return with_diagonal(jnp.where(outer(traits.gridded, traits.gridded), 0, error), 0)
