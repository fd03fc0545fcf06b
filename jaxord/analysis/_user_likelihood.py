"""Maximising a user's likelihood, of which neither the scale nor the concavity is known."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision, matmul, outer, poison, sign_of
from jaxord._tracing.closure import Closure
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
    """

    estimate: Array
    stderr: Array
    p_value: Array
    cov: Array
    log_likelihood: Array
    rows: Array
    status: Array
    is_undetermined: Array


class UserLikelihood(Equations):
    """The score equations of a user's function, whose derivatives come from JAX.

    Steps are measured in standard errors, so that no parameter's unit matters.

    Attributes:
        function: Gives each unit's log-likelihood.
        weights: How often each unit occurs.
    """

    function: Closure
    weights: Array

    longest_step: ClassVar[float] = 2.0

    def terms(self, params: Array) -> Array:
        """Each unit's log-likelihood. A unit of weight zero may have none, and then gives 0."""
        values = self.function(params)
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

    def rounding_factor(self, params: Array, information: Array) -> Array:
        """The factor by which the tolerances must grow, for steps that rounding makes noisy.

        The noise grows as the root of the number of units, and with the parameters' own size in
        standard errors.
        """
        size = jnp.sqrt(jnp.sum(jnp.abs(jnp.diagonal(information)) * params**2))
        share = 4 * float(jnp.finfo(params.dtype).eps) / self.stopping(params).small
        return 1 + jnp.sqrt(jnp.sum(self.weights)) / 16 + share * size

    def step(self, params: Array, at: Evaluation, last: Step) -> Step:
        """Newton's step along each eigenvector of the scaled information, but always uphill.

        A negative curvature counts as positive, and adds a standard error to the step, which
        leaves a saddle point even where the score is zero.
        """
        # Scale the information to a unit diagonal, wherever it has a curvature.
        magnitudes, diagonal = 1 + jnp.abs(params), jnp.abs(jnp.diagonal(at.information))
        is_curved = diagonal > by_precision(params, single=1e-20, double=1e-100)
        units = jnp.where(is_curved, lax.rsqrt(diagonal), magnitudes)
        values, vectors = jnp.linalg.eigh(at.information * outer(units, units))

        axes, least = units[:, None] * vectors, flatness(params) / 10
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
    """Searches from `start`, and checks that the search has ended at a true peak.

    The covariance is the inverse `V` of the observed information. With robust errors it is the
    sandwich `V (sum of w s s') V`, over the units' weights `w` and scores `s`. A sampling
    weight scales its score, so it comes in squared.
    """
    likelihood = UserLikelihood(function, weights)
    found = solve(likelihood, start)
    swept = sweep(found.information)
    has_peak, influence = _examine(likelihood, found, swept.inverse, errors == "robust")
    cov, has_errors = swept.inverse, jnp.asarray(True)
    if errors == "robust":
        cov = matmul(influence * (weights**2 if is_sampled else weights)[None], influence.T)
        has_errors = jnp.sum(weights > 0) > len(start)  # The scores sum to zero.
    is_undetermined = jnp.where(jnp.any(swept.held), swept.held, ~has_peak)
    status = worst(
        status_if(~has_errors | ~jnp.isfinite(jnp.sum(cov)), Status.NO_ERRORS),
        status_if(~found.converged | ~swept.is_definite, Status.NOT_CONVERGED),
        status_if(found.converged & jnp.any(is_undetermined), Status.COLLINEAR),
        status_if(~jnp.isfinite(found.loss + jnp.sum(found.information)), Status.INVALID),
    )
    estimate, cov, highest = (
        poison(status == Status.CONVERGED, x)
        for x in (found.params, (cov + cov.T) / 2, -found.loss)
    )
    stderr = jnp.sqrt(jnp.diagonal(cov))
    p_value = two_sided(estimate / stderr, None)
    rows = jnp.sum(weights)
    return Maximum(estimate, stderr, p_value, cov, highest, rows, status, is_undetermined)
