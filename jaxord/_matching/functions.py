"""The public matching functions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Corr, Kind, Numbers, SolverMethod
from jaxord._base.arrays import AnyArray, by_precision, float_dtype, poison, with_diagonal
from jaxord._base.errors import check_choice
from jaxord._base.placement import is_traced, on_device
from jaxord._margins.collection import Stack, stack_of
from jaxord._margins.mixing.given import with_mixing
from jaxord._margins.mixing.mixture import Mixture, read_mixture
from jaxord._margins.reading import MarginsLike, read_margins
from jaxord._matching.curves import bound_matrices, implied_matrix
from jaxord._matching.description import prepare
from jaxord._matching.inputs import check_kind, read_problem, read_square, symmetrized
from jaxord._matching.reports import report_bounds
from jaxord._matching.solver import Solution, solve
from jaxord._numerics.factorization import try_cholesky
from jaxord._numerics.nearest import nearest_correlation
from jaxord._numerics.spectral import decompose
from jaxord._runtime.compilation import jit_if_traced, kernel
from jaxord._runtime.control import run_if
from jaxord._runtime.platform import check_matrices_fit
from jaxord._runtime.sizes import AS_IS, CORRELATION_MATRIX, PER_PAIR


def latent_corr(
    margins: MarginsLike, corr: Corr, *, kind: Kind = "pearson", method: SolverMethod = "auto"
) -> Array:
    """The latent normal correlation that gives each pair its target correlation.

    Pairs are solved independently, so the result may be indefinite; `match` repairs it.
    Derivatives in the target and in the margins are exact. A target on its bound gives +-1,
    with zero derivatives.

    Args:
        margins: The variables' distributions, in any form that `match` takes.
        corr: The target matrix, or one number for every pair.
        kind: `"pearson"`, `"spearman"` (Pearson on midranks) or `"kendall"` (tau-b).
        method: `"auto"` uses the Hermite series wherever its error bound certifies it. `"grid"`
            solves every pair of discrete variables from the bivariate normal CDF.

    Returns:
        A `(d, d)` matrix. With traced input, pairs that cannot be solved are NaN.

    Raises:
        InfeasibleError: If a target lies outside its pair's bounds.

    Examples:
        >>> round(float(jo.latent_corr(jo.Binary([0.5, 0.5]), -0.71)[0, 1]), 5)
        -0.89803
    """
    check_choice("method", method, ("auto", "grid"))
    read, target = read_problem(margins, corr, "corr", latent=False)
    check_kind(read, kind)
    solution = _solve_pairs(stack_of(read), target, kind=kind, method=method)
    report_bounds(read, target, solution.status, lambda: bound_matrices(stack_of(read), kind=kind))
    return on_device(solution.latent)


@jit_if_traced
def _solve_pairs(stack: Stack, target: AnyArray, *, kind: Kind, method: SolverMethod) -> Solution:
    return solve(stack, prepare(stack, kind), target, method=method)


def implied_corr(margins: MarginsLike, latent_corr: Corr, *, kind: Kind = "pearson") -> Array:
    """The correlations that variables have when their latent normals have `latent_corr`.

    This is the inverse of `latent_corr`, pair by pair.

    Args:
        margins: The variables' distributions, in any form that `match` takes.
        latent_corr: The latent matrix, or one number for every pair.
        kind: `"pearson"`, `"spearman"` or `"kendall"`.

    Returns:
        The `(d, d)` matrix of correlations.

    Raises:
        ValueError: If a margin is invalid, or the matrix does not fit the margins.

    Examples:
        >>> round(float(jo.implied_corr(jo.Binary([0.5, 0.5]), 0.5)[0, 1]), 5)
        0.33333
    """
    read, latent = read_problem(margins, latent_corr, "latent_corr", latent=True)
    check_kind(read, kind)
    return on_device(implied_matrix(stack_of(read), latent, kind=kind))


def corr_bounds(
    margins: MarginsLike, *, kind: Kind = "pearson", mixture: Mixture | None = None
) -> tuple[Array, Array]:
    """The least and the greatest correlation that each pair can have, under any dependence.

    Args:
        margins: The variables' distributions, in any form that `match` takes.
        kind: `"pearson"`, `"spearman"` or `"kendall"`.
        mixture: Gives the narrower range that this latent mixture can reach.

    Returns:
        Matrices `(lower, upper)`, both with a unit diagonal.

    Raises:
        ValueError: If a margin is invalid, or has no correlation of this kind.

    Examples:
        >>> lower, upper = jo.corr_bounds([[0.5, 0.5], [0.7, 0.3]])
        >>> round(float(upper[0, 1]), 3)
        0.655
    """
    read = read_margins(margins)
    check_matrices_fit(len(read), stack_of(read).dtype.itemsize, count=6)
    stack = with_mixing(stack_of(read), None if mixture is None else read_mixture(mixture, read))
    check_kind(read, kind, stack)
    return on_device(bound_matrices(stack, kind=kind))


def nearest_corr(matrix: Numbers) -> Array:
    """The correlation matrix nearest to a symmetric matrix, in the Frobenius norm.

    Uses the Newton method of Qi and Sun (2006). The diagonal is exactly 1, and a positive
    definite correlation matrix is returned unchanged. Derivatives are exact, also at repeated
    eigenvalues.

    Args:
        matrix: A symmetric matrix. Its diagonal does not affect the result.

    Returns:
        A positive semidefinite matrix of the same shape.

    Raises:
        ValueError: If entries are so large that rounding swamps the answer, as from 1,000 in
            float32. With traced input the result is NaN.

    Examples:
        >>> round(float(jo.nearest_corr(jo.structures.exchangeable(3, -0.8))[0, 1]), 4)
        -0.5
    """
    array, _ = read_square("matrix", matrix)
    found = _nearest(array.astype(float_dtype(matrix)))
    if not is_traced(found) and np.isnan(found).any():
        raise ValueError(
            f"matrix has entries of size {np.abs(np.triu(array, 1)).max():.3g}, too far beyond 1 "
            f"to project in {found.dtype}. Divide a covariance by its standard deviations, and "
            "percentages by 100."
        )
    return on_device(found)


@jit_if_traced
def _nearest(matrix: AnyArray) -> Array:
    """The nearest correlation matrix. One that is positive definite needs no projection."""
    unit, failed = _try_as_given(matrix)
    return run_if(failed, lambda: _project(unit), unit)


@kernel(pad={"unit": CORRELATION_MATRIX}, crop=PER_PAIR)
def _project(unit: Array) -> Array:
    return nearest_correlation(unit, decompose(unit))[0]


@kernel(pad={"matrix": PER_PAIR}, crop=[PER_PAIR, AS_IS])
def _try_as_given(matrix: AnyArray) -> tuple[Array, Array]:
    """The matrix with a unit diagonal, and whether it lacks a Cholesky factor.

    It is all NaN if an entry is so large that rounding would swamp the projection.
    """
    unit = with_diagonal(symmetrized(matrix), 1)
    # Every entry of the answer depends on all the others, so one fault spoils them all.
    unit = poison(jnp.all(jnp.abs(unit) < by_precision(unit, single=1e3, double=1e11)), unit)
    return unit, try_cholesky(jax.lax.stop_gradient(unit))[1]
