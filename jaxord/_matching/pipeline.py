"""From a target to a latent factor: solve each pair, then factor, repairing if need be."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Kind, Repair
from jaxord._base.arrays import AnyArray, numpy_unless_on_device, poison, with_diagonal
from jaxord._base.placement import on_device
from jaxord._margins.collection import Stack
from jaxord._matching.curves import implied_prepared
from jaxord._matching.description import Curves, prepare
from jaxord._matching.repair import closest_observed, factorize, factorize_above
from jaxord._matching.solver import MATCHED, Solution, solve
from jaxord._runtime.compilation import jit_if_traced, kernel
from jaxord._runtime.control import held_fixed, refuse_derivative, run_if
from jaxord._runtime.sizes import AS_IS, PER_PAIR


class Matched(NamedTuple):
    """The outcome of matching.

    Attributes:
        latent: The latent correlation matrix, after any repair.
        factor: A matrix `F` with `F F^T = latent`.
        status: What became of each pair, as `solver.py` names it.
        ok: Whether there is a model. If not, `max_error` is NaN.
        indefinite: Whether the pairwise solutions made an indefinite matrix.
        least_eigenvalue: That of their matrix, or 0 if it has a Cholesky factor.
        max_error: The largest gap between a target and the correlation that the model has.
    """

    latent: AnyArray
    factor: Array
    status: Array
    ok: Array
    indefinite: Array
    least_eigenvalue: Array
    max_error: Array


@jit_if_traced
def match_arrays(
    stack: Stack,
    target: AnyArray,
    scale: AnyArray | None = None,
    floor: AnyArray | None = None,
    *,
    kind: Kind,
    repair: Repair,
    clip: bool,
) -> Matched:
    """Solves every pair, and factors the latent matrix, after a repair if it needs one.

    With `scale`, each pair's observed correlation is `scale` times that of these margins. With
    `floor`, a matrix that has a smaller eigenvalue counts as indefinite.
    """
    if repair == "observed":
        stack, target, scale = refuse_derivative(
            (stack, target, scale),
            'repair="observed" is an iterative search and has no derivative. Use '
            'repair="nearest" under jax.grad, or apply jax.lax.stop_gradient to the inputs.',
        )
    goal = target if scale is None else _unscale(target, scale)
    curves = prepare(stack, kind)
    solution = solve(stack, curves, goal, clip=clip)
    if scale is not None and clip:  # The solver measured a clipped pair's gap before scaling.
        error = largest_error(stack, curves, solution.latent, target, scale)
        solution = solution._replace(max_error=error)
    return _factor_and_repair(stack, curves, solution, target, scale, kind, repair, floor)


def from_estimates(stack: Stack, latent: np.ndarray, repair: Repair) -> Matched:
    """Factors estimated latent correlations. A repair's error is against what they imply."""
    curves = prepare(stack, "pearson")
    target = implied_prepared(stack, curves, latent)
    status, error = on_device((np.full(latent.shape, MATCHED, np.int8), np.zeros((), latent.dtype)))
    solution = Solution(latent, status, error)
    return _factor_and_repair(stack, curves, solution, target, None, "pearson", repair)


def _factor_and_repair(
    stack: Stack,
    curves: Curves,
    solution: Solution,
    target: AnyArray,
    scale: AnyArray | None,
    kind: Kind,
    repair: Repair,
    floor: AnyArray | None = None,
) -> Matched:
    """Factors the pairwise solutions' matrix, and deals with an indefinite one as `repair` says.

    `"none"` leaves NaN. The others take the nearest correlation matrix, from which `"observed"`
    searches on. The error is then measured anew.
    """
    if floor is None:
        latent, factor, least, indefinite = factorize(solution.latent, mend=repair != "none")
    else:
        latent, factor, least, indefinite = factorize_above(solution.latent, floor)
    error = solution.max_error
    if repair == "none":
        found: tuple[Any, ...] = (latent, factor, error)
        latent, factor, error = run_if(indefinite, lambda: tuple(x * np.nan for x in found), found)
    else:

        def closest() -> tuple[AnyArray, Array]:
            factored = factorize(closest_observed(stack, latent, target, scale, kind))
            return factored.latent, factored.factor

        def repaired_error() -> Array:
            return largest_error(stack, curves, latent, target, scale)

        if repair == "observed":
            latent, factor = run_if(indefinite, closest, (latent, factor))
        error = run_if(indefinite, repaired_error, error)
    ok = ~numpy_unless_on_device(error).isnan(error)
    return Matched(latent, factor, solution.status, ok, indefinite, least, error)


@kernel(pad={"target": PER_PAIR, "scale": PER_PAIR}, crop=PER_PAIR)
def _unscale(target: AnyArray, scale: AnyArray) -> AnyArray:
    """`target / scale` off the diagonal."""
    return with_diagonal(target / scale, jnp.diagonal(target)[None, :])


@jit_if_traced
def largest_error(
    stack: Stack, curves: Curves, latent: AnyArray, target: AnyArray, scale: AnyArray | None
) -> Array:
    """The largest gap between a target and what `latent` implies. It has no derivative."""
    stack, curves, latent, target, scale = held_fixed((stack, curves, latent, target, scale))
    return _largest_gap(implied_prepared(stack, curves, latent), target, scale)


@kernel(pad={"achieved": PER_PAIR, "target": PER_PAIR, "scale": PER_PAIR}, crop=AS_IS)
def _largest_gap(achieved: Array, target: AnyArray, scale: AnyArray | None) -> Array:
    """The largest `|scale * achieved - target|` off the diagonal, or NaN if any is NaN."""
    gaps = with_diagonal(jnp.abs((achieved if scale is None else achieved * scale) - target), 0)
    return poison(~jnp.isnan(jnp.sum(gaps)), jnp.max(gaps))
