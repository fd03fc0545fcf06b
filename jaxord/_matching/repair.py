"""Turning pairwise latent correlations into a matrix that a normal vector can have."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import AnyArray, poison, with_diagonal
from jaxord._base.control import refuse_derivative, run_if, staged
from jaxord._margins.collection import Stack
from jaxord._matching.curves import enter, implied, implied_matrix, prepare
from jaxord._matching.solver import OUT_OF_BOUNDS, Solution, solve
from jaxord._numerics.factorization import (
    definiteness,
    gram_correlation,
    semidefinite_factor,
    try_cholesky,
    unit_rows,
)
from jaxord._numerics.minimize import minimize
from jaxord._numerics.nearest import nearest_correlation
from jaxord._numerics.spectral import Spectrum, decompose

REPAIRS = ("nearest", "observed", "none")


class Factored(NamedTuple):
    """A latent matrix and its factor. `least_eigenvalue` is computed only if Cholesky fails."""

    latent: Array
    factor: Array
    least_eigenvalue: Array
    indefinite: Array


class Matched(NamedTuple):
    """The outcome of matching. `indefinite` describes the latent matrix before any repair."""

    latent: Array
    factor: Array
    status: Array
    ok: Array
    indefinite: Array
    least_eigenvalue: Array
    max_error: Array


@staged()
def factorize(latent: AnyArray) -> Factored:
    return _factorize(latent, None)


def _factorize(
    latent: AnyArray, mend: Callable[[Spectrum], tuple[Array, Spectrum]] | None
) -> Factored:
    """Only a matrix that is not positive definite pays for an eigendecomposition."""
    *attempt, failed = _attempt(latent)

    def by_eigenvalues() -> Factored:
        spectrum = decompose(latent)
        least, indefinite = definiteness(spectrum.values)
        found = (latent, spectrum)
        if mend is not None:
            found = run_if(indefinite, lambda: mend(spectrum), found)
        return Factored(found[0], semidefinite_factor(*found), least, indefinite)

    return run_if(failed, by_eigenvalues, Factored(latent, *attempt))


@jax.jit
def _attempt(latent: Array) -> tuple[Array, Array, Array, Array]:
    factor, failed = try_cholesky(latent)
    return factor, jnp.zeros((), latent.dtype), jnp.asarray(False), failed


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
    solution = solve(stack, target if scale is None else _unscale(target, scale), kind, clip=clip)
    if scale is not None and clip:
        error = largest_error(stack, solution.latent, target, scale, kind)
        solution = solution._replace(max_error=error)
    return complete(stack, solution, target, scale, kind, repair)


def complete(
    stack: Stack, solution: Solution, target: Array, scale: Array | None, kind: str, repair: str
) -> Matched:
    """Factors pairwise latent correlations, after repairing them if they are indefinite."""

    def mend(spectrum: Spectrum) -> tuple[Array, Spectrum]:
        latent, spectrum = nearest_correlation(solution.latent, spectrum)
        if repair == "observed":
            latent = _closest_observed(stack, latent, target, scale, kind)
            spectrum = decompose(latent)
        return latent, spectrum

    refused = repair == "none"
    latent, factor, least, indefinite = _factorize(solution.latent, None if refused else mend)
    found = (latent, factor, solution.max_error)

    def assess() -> tuple[Array, Array, Array]:
        if refused:
            return _invalidate(found)
        return *found[:2], largest_error(stack, found[0], target, scale, kind)

    latent, factor, max_error = run_if(indefinite, assess, found)
    ok = _is_ok(solution.worst, max_error)
    return Matched(latent, factor, solution.status, ok, indefinite, least, max_error)


@jax.jit
def _is_ok(worst: Array, max_error: Array) -> Array:
    return (worst < OUT_OF_BOUNDS) & ~jnp.isnan(max_error)


@jax.jit
def _invalidate(found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    return jax.tree.map(lambda array: array * jnp.nan, found)


@jax.jit
def _unscale(target: Array, scale: Array) -> Array:
    return with_diagonal(target / scale, jnp.diagonal(target)[None, :])


@staged("kind")
def largest_error(
    stack: Stack, latent: Array, target: Array, scale: Array | None, kind: str
) -> Array:
    stack, latent, target, scale = lax.stop_gradient((stack, latent, target, scale))
    return _largest_gap(implied_matrix(stack, latent, kind), target, scale)


@jax.jit
def _largest_gap(achieved: Array, target: Array, scale: Array | None) -> Array:
    gaps = with_diagonal(jnp.abs((achieved if scale is None else achieved * scale) - target), 0)
    return poison(~jnp.isnan(jnp.sum(gaps)), jnp.max(gaps))


def observed_loss(
    stack: Stack, target: Array, scale: Array | None, kind: str
) -> Callable[[Array], Array]:
    """The squared Frobenius error on the observed scale, as a function of the latent matrix."""
    curves, goal = prepare(stack, kind), enter(stack, target)
    weight = 1 if scale is None else enter(stack, scale)

    def loss(latent: Array) -> Array:
        rho = enter(stack, latent)
        return jnp.sum((weight * implied(curves, rho) - goal) ** 2)

    return loss


@functools.partial(jax.jit, static_argnames="kind")
def _closest_observed(
    stack: Stack, nearest: Array, target: Array, scale: Array | None, kind: str
) -> Array:
    loss = observed_loss(stack, target, scale, kind)

    def gram(factor: Array) -> Array:
        return gram_correlation(unit_rows(factor))

    # A singular factor could never gain rank, so the search starts just inside.
    start = jnp.linalg.cholesky(with_diagonal(0.99 * nearest, 1))
    found = gram(minimize(lambda factor: loss(gram(factor)), start, max_steps=300))
    candidates = jnp.stack([nearest, found])
    return candidates[jnp.nanargmin(lax.map(loss, candidates))]
