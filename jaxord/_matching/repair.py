"""Turning pairwise latent correlations into a matrix that a normal vector can have.

Pairs are solved one by one, so their matrix may be indefinite. One repair is the nearest
correlation matrix on the latent scale. The other searches on from there, for the latent matrix
whose observed correlations are closest to the target.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import Kind
from jaxord._base.arrays import FEW_VARIABLES, AnyArray, numpy_unless_on_device, with_diagonal
from jaxord._base.errors import InfeasibleError
from jaxord._base.placement import is_eager, is_traced, may_visit_host
from jaxord._margins.collection import Stack
from jaxord._matching.curves import implied
from jaxord._matching.description import prepare
from jaxord._numerics.factorization import (
    definiteness,
    gram_correlation,
    semidefinite_factor,
    triangularize,
    try_cholesky,
    unit_rows,
)
from jaxord._numerics.minimize import minimize
from jaxord._numerics.nearest import nearest_correlation
from jaxord._numerics.spectral import decompose
from jaxord._runtime.compilation import jit_if_traced, kernel
from jaxord._runtime.control import run_if
from jaxord._runtime.sizes import AS_IS, CORRELATION_MATRIX, PER_PAIR


class Factored(NamedTuple):
    """A latent matrix and its factor. `least_eigenvalue` is computed only if Cholesky fails."""

    latent: AnyArray
    factor: Array
    least_eigenvalue: Array
    indefinite: Array


@jit_if_traced
def factorize(latent: AnyArray, *, mend: bool = False) -> Factored:
    """Factors a latent matrix, which may be singular, and says whether it is indefinite.

    We try Cholesky's method first, so that only a matrix which is not positive definite pays for an
    eigendecomposition. With `mend`, an indefinite one is replaced by the nearest correlation
    matrix.
    """
    factor, least, indefinite, failed = _attempt(latent)

    def by_eigenvalues() -> Factored:
        found = _by_eigenvalues(latent, mend=mend)
        if len(latent) < FEW_VARIABLES:
            return found
        # With so many variables, the sampler takes its factor to be triangular.
        return found._replace(factor=triangularize(found.factor))

    return run_if(failed, by_eigenvalues, Factored(latent, factor, least, indefinite))


@jit_if_traced
def factorize_above(latent: AnyArray, floor: AnyArray) -> Factored:
    """`factorize` for the nearest correlation matrix that has no eigenvalue below `floor`.

    Those matrices are `floor I + (1 - floor) C`, for any correlation matrix `C`.
    """
    stretched = factorize(with_diagonal(latent / (1 - floor), 1), mend=True)
    shrunk = with_diagonal(stretched.latent * (1 - floor), 1)
    xp = numpy_unless_on_device(latent, stretched.indefinite)
    found = factorize(xp.where(stretched.indefinite, shrunk, latent))
    least: Any = floor + (1 - floor) * stretched.least_eigenvalue
    return found._replace(least_eigenvalue=least, indefinite=stretched.indefinite)


@kernel(pad={"latent": CORRELATION_MATRIX}, crop=[PER_PAIR, AS_IS, AS_IS, AS_IS])
def _attempt(latent: AnyArray) -> tuple[Array, Array, Array, Array]:
    """The last three fields of `Factored` for a positive definite matrix, and whether it is not."""
    factor, failed = try_cholesky(latent)
    return factor, jnp.zeros((), latent.dtype), jnp.asarray(False), failed


@kernel(pad={"latent": CORRELATION_MATRIX}, crop=[PER_PAIR, PER_PAIR, AS_IS, AS_IS], effort="light")
def _by_eigenvalues(latent: AnyArray, *, mend: bool) -> Factored:
    """`factorize` for a matrix that is singular or indefinite."""
    spectrum = decompose(latent)
    least, indefinite = definiteness(latent, spectrum)
    if mend:
        # A singular matrix takes no Newton step, so a branch here would only add kernels.
        nearest = nearest_correlation(latent, spectrum)
        choose = functools.partial(jnp.where, indefinite)
        latent, spectrum = jax.tree.map(choose, nearest, (latent, spectrum))
    return Factored(latent, semidefinite_factor(latent, spectrum), least, indefinite)


def observed_loss(
    stack: Stack, target: Array, scale: Array | None, kind: Kind
) -> Callable[[Array], Array]:
    """The squared Frobenius error on the observed scale, as a function of the latent matrix."""
    curves, goal = prepare(stack, kind), stack.to_stacked(with_diagonal(target, 0), (0, 1))
    weight = 1 if scale is None else stack.to_stacked(scale, (0, 1))

    def loss(latent: Array) -> Array:
        return jnp.sum((weight * implied(curves, stack.to_stacked(latent, (0, 1))) - goal) ** 2)

    return loss


def closest_observed(
    stack: Stack, nearest: AnyArray, target: AnyArray, scale: AnyArray | None, kind: Kind
) -> AnyArray:
    """Searches from `nearest` for the latent matrix whose observed correlations are closest."""
    if stack.size > FEW_VARIABLES or not may_visit_host(stack, nearest, target, scale):
        return _search(stack, nearest, target, scale, kind)
    # The search holds all the blocks in one program, so they are padded together. The added
    # variables are independent of the rest, and their errors count for nothing.
    padded, place = stack.in_class()
    pairs = np.ix_(place, place)

    def embed(matrix: AnyArray | int) -> np.ndarray:
        full = np.zeros((padded.size, padded.size), stack.dtype)
        full[pairs] = matrix
        return full

    start, weights = with_diagonal(embed(nearest), 1), embed(1 if scale is None else scale)
    found = _search(padded, start, embed(target), weights, kind)
    return np.asarray(found)[pairs]


@functools.partial(jax.jit, static_argnames="kind")
def _search(stack: Stack, nearest: Array, target: Array, scale: Array | None, kind: Kind) -> Array:
    """Minimises `observed_loss` by L-BFGS, and returns `nearest` if that is still the better.

    It searches over factors whose rows are scaled to length 1, so every point is a correlation
    matrix.
    """
    loss = observed_loss(stack, target, scale, kind)

    def gram(factor: Array) -> Array:
        return gram_correlation(unit_rows(factor))

    # A singular factor could never gain rank, so the search starts just inside.
    start = jnp.linalg.cholesky(with_diagonal(0.99 * nearest, 1))
    found = gram(minimize(lambda factor: loss(gram(factor)), start, max_steps=300))
    candidates = jnp.stack([nearest, found])
    return candidates[jnp.nanargmin(lax.map(loss, candidates))]


def checked_factor(latent: AnyArray, name: str = "latent_corr") -> tuple[Array, Array]:
    """Factors a latent matrix that the user gave, and says whether it is indefinite.

    If that is known now, an indefinite one raises instead.
    """
    if not is_eager() and not is_traced(latent):  # It is a constant of a traced program.
        known = _plain_factor(latent)
        if known is not None:
            return known, np.False_  # type: ignore[return-value]
    _, factor, least, indefinite = factorize(latent)
    if not is_traced(latent, indefinite) and indefinite:
        raise InfeasibleError(
            f"{name} is indefinite (least eigenvalue {float(least):.4g}), so no normal vector "
            f"has it. Repair it with nearest_corr({name}), or weaken the correlations."
        )
    return factor, indefinite


def _plain_factor(latent: AnyArray) -> np.ndarray | None:
    """NumPy's Cholesky factor if the matrix is well conditioned, and otherwise `None`.

    A traced program then holds neither a factorisation nor the eigendecomposition that backs it up.
    """
    try:
        factor = np.linalg.cholesky(np.asarray(latent, float))
    except np.linalg.LinAlgError:
        return None
    return factor.astype(latent.dtype) if np.diagonal(factor).min() > 0.1 else None
