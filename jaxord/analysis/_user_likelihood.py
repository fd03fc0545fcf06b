"""Maximising a user's likelihood, of which neither the scale nor the concavity is known."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision, matmul, outer, poison, sign_of
from jaxord._runtime.control import run_if
from jaxord._tracing.closure import Closure
from jaxord.analysis._core.covariance import Basis
from jaxord.analysis._core.solver import (
    Equations,
    Evaluation,
    Solution,
    Status,
    Step,
    Stopping,
    solve,
    status_if,
    worst,
)
from jaxord.analysis._core.sweep import flatness, sweep
from jaxord.analysis._wald import two_sided

_NEAR = 3  # Within so many standard errors, the score can stand in for a noisy loss.
_LEAST_CURVATURE = 1e-3  # Along new axes. A direction that is truly flat keeps less.
_GROWTH = 4  # The most by which a step may be longer than the last one that was accepted.
_PROBE_DISTANCE = 4  # How far from the estimate its peak is checked, in steps that count as small.
_MOST_SLOPE_RATIO = 3  # The factor by which the slope there may differ from that of a parabola.


class Maximum(NamedTuple):
    """What a search found.

    Attributes:
        estimate: NaN unless `status` is `CONVERGED`, as are the next four.
        stderr: The standard errors.
        p_value: The two-sided p-values of z tests.
        cov: The covariance.
        log_likelihood: The maximum.
        rows: The total weight of the units.
        status: A `Status`.
        is_undetermined: The parameters in which the likelihood is flat, or has no peak.
        basis: The covariance in two factors.
    """

    estimate: Array
    stderr: Array
    p_value: Array
    cov: Array
    log_likelihood: Array
    rows: Array
    status: Array
    is_undetermined: Array
    basis: Basis


class _Attempts(NamedTuple):
    """The result so far; whether to search again; and the axes, origin and offset for that."""

    best: Maximum
    is_doubtful: Array
    next_axes: tuple[Array, Array, Array]


class UserLikelihood(Equations):
    """The score equations of a user's function, whose derivatives come from JAX.

    Steps are measured in standard errors, so that no parameter's unit matters.

    Attributes:
        function: Gives each unit's log-likelihood.
        weights: How often each unit occurs.
        axes: The function's parameters are `origin + axes @ params`.
        origin: See `axes`.
        offset: The size of `origin`, in standard errors.
    """

    function: Closure
    weights: Array
    axes: Array
    origin: Array
    offset: Array

    longest_step: ClassVar[float] = 2.0

    def terms(self, params: Array) -> Array:
        """Each unit's log-likelihood. A unit of weight zero may have none, and then gives 0."""
        values = self.function(self.origin + matmul(self.axes, params))
        return jnp.where((self.weights == 0) & ~jnp.isfinite(values), 0, values)

    def total(self, params: Array) -> Array:
        return jnp.sum(self.weights * self.terms(params))

    def evaluate(self, params: Array) -> Evaluation:
        def score(at: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(self.total)(at)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(score, has_aux=True)(params)
        # An infinite likelihood is no better than one that is NaN.
        loss = jnp.where(jnp.isfinite(value), -value, np.nan)
        return Evaluation(loss, slope, -(hessian + hessian.T) / 2)

    def stopping(self, like: Array) -> Stopping:
        if like.dtype == np.float64:
            return Stopping(1e-5, 1e-9, 400)
        return Stopping(5e-3, 1e-4, 300)

    def is_lower(self, loss: Array, step: Step, old_loss: Array, old_step: Step) -> Array:
        """Also true if the loss has risen by what rounding can do, while the score has fallen.

        A sum of large terms that cancel, as gamma functions do, has far more noise than its slope.
        """
        is_nearer = (step.size < old_step.size / 2) & (old_step.size < _NEAR)
        is_noise = loss - old_loss < by_precision(loss, single=1e-2, double=1e-9) * (
            1 + jnp.abs(loss)
        )
        return super().is_lower(loss, step, old_loss, old_step) | (is_nearer & is_noise)

    def rounding_factor(self, params: Array, information: Array) -> Array:
        """The factor by which the tolerances must grow, for steps that rounding makes noisy.

        The noise grows as the root of the number of units, and with the parameters' own size in
        standard errors.
        """
        size = self.offset + _size_in_errors(params, information)
        share = 4 * float(jnp.finfo(params.dtype).eps) / self.stopping(params).small
        return 1 + jnp.sqrt(jnp.sum(self.weights)) / 16 + share * size

    def step(self, params: Array, at: Evaluation, last: Step) -> Step:
        """Newton's step along each eigenvector of the scaled information, but always uphill.

        A negative curvature counts as positive, and adds a standard error to the step, which
        leaves a saddle point even where the score is zero.
        """
        magnitudes, least = 1 + jnp.abs(params), flatness(params) / 10
        values, axes = _eigenaxes(params, at.information)
        slopes, curvatures = matmul(at.score, axes), jnp.maximum(jnp.abs(values), least)
        lengths = jnp.abs(slopes) / curvatures
        lengths += jnp.where(values < -100 * least, lax.rsqrt(curvatures), 0)
        in_errors = jnp.max(lengths * jnp.sqrt(curvatures))
        size = in_errors / self.rounding_factor(params, at.information)

        # Where the curvature is nearly zero the step is huge, so it may only grow on the last.
        taken = jnp.max(jnp.abs(last.change) / magnitudes)
        reach = jnp.minimum(jnp.where(taken > 0, _GROWTH * taken, np.inf), self.longest_step)
        change = matmul(axes, sign_of(slopes) * lengths)
        change *= jnp.minimum(1, reach / jnp.max(jnp.abs(change) / magnitudes))
        # The product with zero passes a NaN in the change on to the size.
        return last._replace(change=change, size=size + 0 * jnp.sum(change))

    def slopes(self, points: Array, directions: Array) -> Array:
        """The derivative of every unit's term, at each point in its direction."""
        return jax.vmap(lambda at, way: jax.jvp(self.terms, (at,), (way,))[1])(points, directions)


def _size_in_errors(params: Array, information: Array) -> Array:
    return jnp.sqrt(jnp.sum(jnp.abs(jnp.diagonal(information)) * params**2))


def _eigenaxes(params: Array, information: Array) -> tuple[Array, Array]:
    """The curvatures and the axes of the information, once it is scaled to a unit diagonal."""
    diagonal = jnp.abs(jnp.diagonal(information))
    is_curved = diagonal > by_precision(params, single=1e-20, double=1e-100)
    units = jnp.where(is_curved, lax.rsqrt(diagonal), 1 + jnp.abs(params))
    values, vectors = jnp.linalg.eigh(information * outer(units, units))
    return values, units[:, None] * vectors


def _examine(
    likelihood: UserLikelihood, found: Solution, inverse: Array, with_scores: bool
) -> tuple[Array, Array]:
    """Whether each parameter's profile has a peak; and each unit's influence, if it is asked for.

    A likelihood that rises toward an asymptote stops a search too, with a huge standard error. A
    small share of that then leads far out, where the slope is nothing like that of a parabola. The
    two answers share one derivative of the function, which is costly to compile.
    """
    params, count = found.params, len(found.params)
    rounding = likelihood.rounding_factor(params, found.information)
    small = likelihood.stopping(params).small * rounding
    distance = _PROBE_DISTANCE * lax.stop_gradient(small)
    # Row `k` moves parameter `k` by one standard error, and the others to where they then fit best.
    profiles = lax.stop_gradient(inverse * lax.rsqrt(jnp.diagonal(inverse))[:, None])
    directions = jnp.concatenate([profiles, -profiles])
    points = params[None] + distance * directions
    if with_scores:
        points = jnp.concatenate([points, jnp.broadcast_to(params[None], inverse.shape)])
        directions = jnp.concatenate([directions, inverse])
    slopes = likelihood.slopes(points, directions)
    # On a parabola, the slope along a profile is minus the distance, so these ratios are 1.
    ratios = -jnp.sum(slopes[: 2 * count] * likelihood.weights[None], axis=1) / distance
    is_parabolic = (ratios > 1 / _MOST_SLOPE_RATIO) & (ratios < _MOST_SLOPE_RATIO)
    has_peak = jnp.all(is_parabolic.reshape(2, count), axis=0)
    return has_peak, slopes[2 * count :]


def find_maximum(
    function: Closure, start: Array, weights: Array, *, errors: str, is_sampled: bool
) -> Maximum:
    """Searches from `start`, and again along better axes if rounding may have spoilt that.

    With a covariate far from zero, as a year is, two parameters do nearly the same. The information
    squares that nearness, and loses its digits. Along its own eigenvectors it keeps them.
    """
    search = functools.partial(_search, errors=errors, is_sampled=is_sampled)
    # Under shard_map, the product makes the zeros vary by device as the weights do.
    zero = lax.stop_gradient(jnp.zeros_like(start) * jnp.nan_to_num(weights[0]))
    plain = UserLikelihood(function, weights, jnp.diag(1 + zero), zero, zero[0])

    def attempt(state: _Attempts, is_first: Array) -> tuple[_Attempts, None]:
        def run() -> _Attempts:
            axes, origin, offset = state.next_axes
            likelihood = plain._replace(axes=axes, origin=origin, offset=offset)
            found, end = search(likelihood, jnp.where(is_first, start, 0))
            params, information = lax.stop_gradient((end.params, end.information))
            values, axes = _eigenaxes(params, jnp.nan_to_num(information))
            is_sound = found.status == Status.CONVERGED
            is_curved = jnp.min(jnp.linalg.eigvalsh(jnp.nan_to_num(information))) > _LEAST_CURVATURE
            is_taken = is_first | (is_sound & is_curved)
            axes *= lax.rsqrt(jnp.maximum(jnp.abs(values), flatness(params) / 10))[None]
            return _Attempts(
                jax.tree.map(functools.partial(jnp.where, is_taken), found, state.best),
                (jnp.min(jnp.abs(values)) < 100 * flatness(params))
                & (found.status != Status.INVALID),
                (axes, params, _size_in_errors(params, information)),
            )

        return run_if(state.is_doubtful, run, state), None

    square, status = plain.axes, status_if(zero[0] != 0, Status.INVALID)
    nothing = Maximum(
        zero, zero, zero, square, zero[0], zero[0], status, zero != 0, Basis(square, square)
    )
    first = _Attempts(nothing, zero[0] == zero[0], (plain.axes, plain.origin, plain.offset))
    return lax.scan(attempt, first, jnp.array([True, False]))[0].best


def _search(
    likelihood: UserLikelihood, start: Array, *, errors: str, is_sampled: bool
) -> tuple[Maximum, Solution]:
    """One search, with the check that it has ended at a true peak.

    The covariance is the inverse `V` of the observed information. With robust errors it is the
    sandwich `V (sum of w s s') V`, over the units' weights `w` and scores `s`. A sampling
    weight scales its score, so it comes in squared.
    """
    found, weights, axes = solve(likelihood, start), likelihood.weights, likelihood.axes
    swept = sweep(found.information)
    has_peak, influence = _examine(likelihood, found, swept.inverse, errors == "robust")
    inner, has_errors = swept.inverse, jnp.asarray(True)
    if errors == "robust":
        inner = matmul(influence * (weights**2 if is_sampled else weights)[None], influence.T)
        has_errors = jnp.sum(weights > 0) > len(start)  # The scores sum to zero.
    is_undetermined = jnp.where(jnp.any(swept.held), swept.held, ~has_peak)
    status = worst(
        status_if(~has_errors | ~jnp.isfinite(jnp.sum(inner)), Status.NO_ERRORS),
        status_if(~found.converged | ~swept.is_definite, Status.NOT_CONVERGED),
        status_if(found.converged & jnp.any(is_undetermined), Status.COLLINEAR),
        status_if(~jnp.isfinite(found.loss + jnp.sum(found.information)), Status.INVALID),
    )
    cov = matmul(matmul(axes, inner), axes.T)
    estimate, cov, highest = (
        poison(status == Status.CONVERGED, x)
        for x in (likelihood.origin + matmul(axes, found.params), (cov + cov.T) / 2, -found.loss)
    )
    stderr = jnp.sqrt(jnp.diagonal(cov))
    p_value, rows = two_sided(estimate / stderr, None), jnp.sum(weights)
    basis = Basis(axes, inner)
    return Maximum(
        estimate, stderr, p_value, cov, highest, rows, status, is_undetermined, basis
    ), found
