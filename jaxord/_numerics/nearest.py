"""The nearest correlation matrix, by the semismooth Newton method of Qi and Sun (2006).

Write `M_+` for the positive part of `M`, which has its negative eigenvalues set to 0. The nearest
correlation matrix to `A` is `(A + diag(y))_+`, for the shift `y` that gives it a unit diagonal.
That shift minimises the convex dual function

    theta(y) = |(A + diag(y))_+|^2 / 2 - sum(y),

whose gradient is the diagonal of the positive part, less 1. With the shifted matrix's eigenvectors
`V` and eigenvalues `l`, the generalised Hessian takes a vector `x` to

    diag(V (W * (V^T diag(x) V)) V^T),    W_ab = (max(l_a, 0) + max(l_b, 0)) / (|l_a| + |l_b|).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import AnyArray, diagonal, matmul, outer, poison, with_diagonal
from jaxord._numerics import spectral
from jaxord._numerics.conjugate_gradients import conjugate_gradients
from jaxord._numerics.factorization import solve_lower
from jaxord._numerics.spectral import Spectrum
from jaxord._runtime.loops import ceil_div
from jaxord._runtime.platform import by_platform

_MAX_EIGENDECOMPOSITIONS = 200
_MOST_FORMED = 32  # Up to this many variables we form the Hessian, which takes d^4 operations.
_SUFFICIENT_DECREASE = 1e-4  # The usual constant of Armijo's rule.


class _Point(NamedTuple):
    """A shift, the spectrum of the shifted matrix, and the dual function's gradient there."""

    shift: Array
    spectrum: Spectrum
    gradient: Array


class _Search(NamedTuple):
    """The last accepted point, and the step to try from it: `length` times `direction`."""

    point: _Point
    direction: Array
    length: Array


class _Packed(NamedTuple):
    """A `_Search` as the loop carries it, and the number of trials so far.

    XLA compiles a kernel for each array that a loop carries, so the vectors are rows of one array.
    """

    trials: Array | int
    rows: Array
    eigenvectors: Array

    @classmethod
    def of(cls, trials: Array | int, search: _Search) -> "_Packed":
        point, direction, length = search
        rows = (point.shift, point.spectrum.values, point.gradient, direction, length)
        return cls(trials, jnp.stack(jnp.broadcast_arrays(*rows)), point.spectrum.vectors)

    def unpack(self) -> _Search:
        rows = self.rows
        spectrum = Spectrum(values=rows[1], vectors=self.eigenvectors)
        point = _Point(shift=rows[0], spectrum=spectrum, gradient=rows[2])
        return _Search(point, direction=rows[3], length=rows[4, 0])


class _Projection(NamedTuple):
    """The answer, with what its derivative needs.

    Attributes:
        corr: The nearest correlation matrix, exactly symmetric and with an exact diagonal.
        positive: The positive part, which is the same matrix before its rounding is corrected.
        shift: The optimal shift.
        spectrum: That of the shifted matrix.
    """

    corr: Array
    positive: Array
    shift: Array
    spectrum: Spectrum


def nearest_correlation(matrix: AnyArray, spectrum: Spectrum) -> tuple[Array, Spectrum]:
    """Projects a symmetric matrix with a unit diagonal; NaN if the iteration does not converge.

    Eigendecompositions are most of the cost, so it takes the matrix's and gives the result's.
    """
    found = _project(matrix, spectrum)
    values, vectors = found.spectrum
    return found.corr, Spectrum(jnp.maximum(values, 0), vectors)


@jax.custom_jvp
@jax.jit
def _project(matrix: Array, unshifted: Spectrum) -> _Projection:
    shift, spectrum = _optimal_shift(matrix, unshifted)
    # M_+ = (M + |M|) / 2, where |M| has the absolute values of M's eigenvalues.
    absolute = spectral.compose(spectrum.vectors, jnp.abs(spectrum.values))
    positive = (matrix + _diagonal_matrix(shift) + absolute) / 2
    # Scaling, unlike overwriting the diagonal, keeps the matrix semidefinite.
    scale = lax.rsqrt(diagonal(positive))
    scaled = positive * outer(scale, scale)
    corr = with_diagonal(jnp.clip((scaled + scaled.T) / 2, -1, 1), 1)
    return _Projection(corr, positive, shift, spectrum)


def _project_jvp(primals: Any, tangents: Any) -> tuple[_Projection, _Projection]:
    """The derivative, by the implicit function theorem.

    Let `D` be the derivative of the positive part. Its diagonal must stay at 1, so the shift moves
    by the `dy` that solves `diag(D(dA + diag(dy))) = 0`. That is a system in the dual's Hessian.
    """
    matrix, matrix_change = primals[0], tangents[0]
    found = _project(*primals)
    absolute = 2 * found.positive - matrix - _diagonal_matrix(found.shift)
    derivative = functools.partial(
        spectral.positive_tangent, found.positive, absolute, found.spectrum
    )
    eps = float(jnp.finfo(found.shift.dtype).eps)
    direct = derivative(matrix_change)
    shift_change = lax.custom_linear_solve(
        lambda x: diagonal(derivative(_diagonal_matrix(x))),
        -diagonal(direct),
        lambda _, right: _solve_hessian(found.spectrum, right, tolerance=8 * eps, ridge=0.0),
        symmetric=True,
    )
    change = direct + derivative(_diagonal_matrix(shift_change))
    constant = jax.custom_derivatives.zero_from_primal(found.spectrum, symbolic_zeros=True)
    corr_change = with_diagonal((change + change.T) / 2, 0)
    return found, _Projection(corr_change, change, shift_change, constant)


_project.defjvp(_project_jvp, symbolic_zeros=True)


def _diagonal_matrix(entries: Array) -> Array:
    return with_diagonal(jnp.zeros((len(entries),) * 2, entries.dtype), entries[None, :])


def _solve_hessian(
    spectrum: Spectrum, right: Array, tolerance: Array | float, ridge: Array | float
) -> Array:
    """Solves `(H + diag(ridge)) x = right`, for the generalised Hessian `H` at this spectrum."""
    if len(right) <= _MOST_FORMED:
        return _solve_formed(spectrum, right, ridge)
    return _solve_by_products(spectrum, right, tolerance, ridge)


def _solve_formed(spectrum: Spectrum, right: Array, ridge: Array | float) -> Array:
    """Forms `H_ij = sum_ab W_ab V_ia V_ib V_ja V_jb`, and solves by its Cholesky factor.

    That is one product and one factorisation, which leave much less to compile than an iteration.
    """
    values, vectors = spectrum
    d, positive, sizes = len(values), jnp.maximum(values, 0), jnp.abs(values)
    total = sizes[:, None] + sizes[None, :]
    weights = (positive[:, None] + positive[None, :]) / jnp.where(total > 0, total, 1)
    # Row i holds sqrt(W_ab) V_ia V_ib for every (a, b).
    products = (vectors[:, :, None] * vectors[:, None, :] * jnp.sqrt(weights)[None]).reshape(d, -1)
    hessian = matmul(products, products.T)
    hessian = with_diagonal(hessian, hessian + jnp.atleast_2d(ridge + jnp.finfo(values.dtype).eps))
    factor = lax.linalg.cholesky(hessian, symmetrize_input=False)
    return solve_lower(factor, solve_lower(factor, right), transposed=True)


def _solve_by_products(
    spectrum: Spectrum, right: Array, tolerance: Array | float, ridge: Array | float
) -> Array:
    """Solves by conjugate gradients, to a relative `tolerance`, without forming the Hessian.

    `W` is 1 between two positive eigenvalues, and 0 between two others. So if few are positive,
    only their eigenvectors take any work. If most are, the same holds for the others and `1 - W`,
    and we subtract the result from that of `W = 1`, the identity. How many have the rarer sign is
    not known when we compile, so we loop over panels of eigenvectors that have a fixed width.
    """
    values, vectors = spectrum
    d, sizes = len(values), jnp.abs(values)
    mostly_positive = 2 * jnp.sum(values > 0) > d
    rare = (values > 0) != mostly_positive
    width = min(ceil_div(d, 2), by_platform(cpu=128, accelerator=1024))
    panels = ceil_div(jnp.sum(rare, dtype=jnp.int32), width)

    def over_panels(term: Callable[[Array, Array], Array], identity: Array) -> Array:
        """Adds up `term(eigenvectors, weights)`. `identity` is the result if `W` were all ones."""

        def add_panel(index: Array, total: Array) -> Array:
            # Eigenvalues increase, so the rare ones are the first or the last.
            start = jnp.where(mostly_positive, index * width, d - (index + 1) * width)
            columns, panel_sizes, counted = (
                lax.dynamic_slice_in_dim(array, start, width, axis=1)
                for array in (vectors, sizes[None], rare[None])
            )
            # A pair of unlike signs counts twice, for its mirror image.
            weights = jnp.where(rare[:, None], 1, 2 * panel_sizes / (sizes[:, None] + panel_sizes))
            return total + jnp.sum(term(columns, jnp.where(counted, weights, 0)), axis=1)

        total = lax.fori_loop(jnp.int32(0), panels, add_panel, 0 * identity * sizes)
        return jnp.where(mostly_positive, identity - total, total) + ridge * identity

    def apply(x: Array) -> Array:
        def term(columns: Array, weights: Array) -> Array:
            rotated = matmul((x[:, None] * columns).T, vectors).T
            return matmul(vectors, weights * rotated) * columns

        return over_panels(term, x)

    squares = vectors**2

    def diagonal_term(columns: Array, weights: Array) -> Array:
        return matmul(squares, weights) * columns**2

    # The Hessian's diagonal is the preconditioner, which must be positive.
    scale = jnp.maximum(over_panels(diagonal_term, jnp.ones_like(sizes)), 1e-8)
    _, solution = conjugate_gradients(apply, right, scale, tolerance)
    return solution


def _point_at(shift: Array, spectrum: Spectrum) -> _Point:
    positive = jnp.maximum(spectrum.values, 0)
    gradient = jnp.sum(spectrum.vectors**2 * positive[None, :], axis=1) - 1
    return _Point(shift, spectrum, gradient)


def _error(point: _Point) -> Array:
    """How far the positive part's diagonal is from 1."""
    return jnp.max(jnp.abs(point.gradient))


def _attainable(point: _Point) -> Array:
    """About the least `_error` that rounding allows."""
    eps = float(jnp.finfo(point.shift.dtype).eps)
    return 16 * eps + spectral.rounding_level(point.spectrum.values) / 8


def _newton_direction(point: _Point) -> Array:
    # Solving to a tolerance that falls with the error keeps the convergence quadratic. The last
    # step need only reach the rounding level.
    tolerance = jnp.clip(_error(point), _attainable(point) / _error(point) / 4, 0.05)
    # The Hessian can be singular far from the solution, so we add a ridge that fades as we near it.
    ridge = jnp.minimum(jnp.abs(point.gradient), 1) * 1e-6
    return _solve_hessian(point.spectrum, -point.gradient, tolerance, ridge)


def _is_acceptable(trial: _Point, search: _Search) -> Array:
    """Whether to take a step: by Armijo's rule, if the dual function falls by enough.

    Near the solution that fall is lost in rounding. So we also take a step that lowers the error,
    unless the function clearly rises.
    """
    point, direction, length = search
    eps = float(jnp.finfo(point.shift.dtype).eps)
    # These stay vectors of each variable's share until the last sums, so that one kernel decides.
    new, old = (jnp.maximum(at.spectrum.values, 0) ** 2 for at in (trial, point))
    change = (new - old) / 2 - length * direction
    required = _SUFFICIENT_DECREASE * length * point.gradient * direction
    noise = 64 * eps * (1 / len(direction) + point.spectrum.values**2)
    clearly_fell = jnp.sum(change - required + noise) < 0
    did_not_rise = jnp.sum(change - noise) < 0
    return jnp.any(jnp.stack([clearly_fell, did_not_rise & (_error(trial) < _error(point))]))


def _optimal_shift(matrix: Array, unshifted: Spectrum) -> tuple[Array, Spectrum]:
    """The shift that minimises the dual, or NaN, and the spectrum of the shifted matrix.

    This is Newton's method with step halving, as one loop whose every pass tries one step and so
    takes one eigendecomposition.
    """

    def unfinished(state: _Packed) -> Array:
        point, _, length = state.unpack()
        # Near the rounding level, a step that fails shows that no step can succeed.
        floor = jnp.where(length < 1, 64, 1).astype(matrix.dtype) * _attainable(point)
        return (state.trials < _MAX_EIGENDECOMPOSITIONS) & (_error(point) > floor)

    def advance(state: _Packed) -> _Packed:
        point, direction, length = state.unpack()
        # A halved step keeps its direction. A small problem just solves for it again.
        if len(matrix) <= _MOST_FORMED:
            direction = _newton_direction(point)
        else:
            direction = lax.cond(length == 1, _newton_direction, lambda _: direction, point)
        shift = point.shift + length * direction
        trial = _point_at(shift, spectral.decompose(matrix + _diagonal_matrix(shift)))
        accept = _is_acceptable(trial, _Search(point, direction, length))
        point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, point)
        trials = state.trials + 1
        return _Packed.of(trials, _Search(point, direction, jnp.where(accept, 1, length / 2)))

    start = _point_at(jnp.zeros_like(unshifted.values), unshifted)
    first = _Search(start, jnp.zeros_like(start.shift), jnp.ones_like(start.shift))
    point = lax.while_loop(unfinished, advance, _Packed.of(0, first)).unpack().point
    # This is looser than the loop's test, because `_project` scales away what is left.
    converged = _error(point) <= jnp.minimum(1024 * _attainable(point), 0.5)
    return poison(converged, point.shift), point.spectrum
