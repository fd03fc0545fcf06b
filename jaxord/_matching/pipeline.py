"""From a target to a latent factor: solve each pair, then factor, repairing if need be."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, library, poison, with_diagonal
from jaxord._base.control import held_fixed, refuse_derivative, run_if, staged
from jaxord._base.sizes import size_classes
from jaxord._margins.collection import Stack
from jaxord._matching.curves import implied_prepared
from jaxord._matching.description import Curves, prepare
from jaxord._matching.repair import closest_observed, factorize
from jaxord._matching.solver import solve_prepared


class Matched(NamedTuple):
    """The outcome of matching. `indefinite` describes the latent matrix before any repair."""

    latent: Array
    factor: Array
    status: Array
    ok: Array
    indefinite: Array
    least_eigenvalue: Array
    max_error: Array


@staged("kind", "repair", "clip")
def match_arrays(
    stack: Stack, target: Array, scale: Array | None, kind: str, repair: str, clip: bool
) -> Matched:
    """Matches, factors and, if need be, repairs.

    `scale`, if given, multiplies each pair's correlation on its way to the observed scale.
    """
    if repair == "observed":
        stack, target, scale = refuse_derivative(
            (stack, target, scale),
            'repair="observed" is an iterative search and has no derivative. Use '
            'repair="nearest" under jax.grad, or apply jax.lax.stop_gradient to the inputs.',
        )
    goal = target if scale is None else _unscale(target, scale)
    curves = prepare(stack, kind)
    latent, status, error = solve_prepared(stack, curves, goal, clip=clip)
    if scale is not None and clip:
        error = largest_error(stack, curves, latent, target, scale)
    return _complete(stack, curves, latent, status, error, target, scale, kind, repair)


def from_estimates(stack: Stack, latent: np.ndarray, repair: str) -> Matched:
    """Factors estimated latent correlations. A repair's error is against what they imply."""
    curves = prepare(stack, "pearson")
    target = implied_prepared(stack, curves, latent)
    status, error = np.zeros(latent.shape, np.int8), np.zeros((), latent.dtype)
    return _complete(stack, curves, latent, status, error, target, None, "pearson", repair)


def _complete(
    stack: Stack,
    curves: Curves,
    pairwise: AnyArray,
    status: AnyArray,
    error: AnyArray,
    target: Array,
    scale: Array | None,
    kind: str,
    repair: str,
) -> Matched:
    latent, factor, least, indefinite = factorize(pairwise, mend=repair != "none")
    if repair == "none":
        found: tuple[AnyArray, ...] = (latent, factor, error)
        latent, factor, error = run_if(indefinite, lambda: tuple(x * np.nan for x in found), found)
    else:
        if repair == "observed":
            latent, factor = run_if(
                indefinite,
                lambda: factorize(closest_observed(stack, latent, target, scale, kind))[:2],
                (latent, factor),
            )
        error = run_if(
            indefinite, lambda: largest_error(stack, curves, latent, target, scale), error
        )
    ok = ~library(error).isnan(error)
    return Matched(latent, factor, status, ok, indefinite, least, error)


@size_classes("dd, dd -> dd")
def _unscale(target: Array, scale: Array) -> Array:
    return with_diagonal(target / scale, jnp.diagonal(target)[None, :])


@staged()
def largest_error(
    stack: Stack, curves: Curves, latent: Array, target: Array, scale: Array | None
) -> AnyArray:
    stack, curves, latent, target, scale = held_fixed((stack, curves, latent, target, scale))
    return _largest_gap(implied_prepared(stack, curves, latent), target, scale)


@size_classes("dd, dd, dd -> .")
def _largest_gap(achieved: Array, target: Array, scale: Array | None) -> Array:
    gaps = with_diagonal(jnp.abs((achieved if scale is None else achieved * scale) - target), 0)
    return poison(~jnp.isnan(jnp.sum(gaps)), jnp.max(gaps))
