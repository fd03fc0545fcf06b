"""What a regression model adds to its equations, so that the core can fit it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxord._base.arrays import diagonal
from jaxord.analysis._core.solver import Equations, Solution, Status, solve, status_if, worst
from jaxord.analysis._core.sweep import Swept, sweep


class Layout(NamedTuple):
    """How a model's parameters give its intercepts and slopes, for the scaled covariates.

    Attributes:
        matrix: Those are `matrix @ params + offsets`.
        offsets: Infinite or NaN for an estimate that an empty category leaves without a value.
            Otherwise 0, unless the response was centred.
        free: The parameters that have any data. The others are always held.
        intercepts: Their number.
        sets_of_slopes: 1, or one for each intercept.
    """

    matrix: Array
    offsets: Array
    free: Array
    intercepts: int
    sets_of_slopes: int = 1


class Fitted(NamedTuple):
    """A solved model.

    Attributes:
        model: The model whose score is zero at `params`, and whose clusters' shares give errors.
        params: The estimate.
        status: A `Status`.
        existence: The swept information, whose flat directions are those of separation.
        curvatures: That information's diagonal.
        inverse: The model-based covariance of `params`.
        extras: The values for the result's other fields.
        roughness: How far a second approximation, or a second search, might move the estimate: as
            a share of what can be ignored.
        dispersion: What multiplies `inverse` for model errors, where the variance is estimated.
    """

    model: "Model"
    params: Array
    status: Array
    existence: Swept
    curvatures: Array
    inverse: Array
    extras: dict[str, Array]
    dispersion: Array | float = 1.0
    roughness: Array | None = None


class Model(Equations):
    """A regression: its equations, each cluster's share of them, and where its estimates lie."""

    def layout(self) -> Layout:
        """How the parameters give the intercepts and slopes."""
        raise NotImplementedError

    def cluster_scores(self, params: Array) -> Array:
        """Each cluster's score before its weight, with shape `(P, N)`."""
        raise NotImplementedError

    def cluster_information(self, params: Array) -> Array:
        """Each cluster's information before its weight, with shape `(P, P, N)`."""
        raise NotImplementedError

    def between_within_df(self, fitted: Fitted) -> Partial:
        """What gives the degrees of freedom of contrasts, for a model of the clusters."""
        raise NotImplementedError

    def absent_levels(self) -> Array | None:
        """How many indicators no observation needs, where that is not known in advance."""
        data = getattr(self, "data", None)
        return None if data is None else data.absent

    def fit(self) -> Fitted:
        """Solves the equations. A model that is fitted in stages overrides this."""
        return self.fitted(solve(self))

    def fitted(self, solution: Solution) -> Fitted:
        """Inverts the information at a solution, and decides from it how the fit has ended."""
        swept, layout = sweep(solution.information, None, self.held()), self.layout()
        idle = jnp.sum(~layout.free, dtype=solution.loss.dtype)
        if (absent := self.absent_levels()) is not None:
            sets = jnp.sum(layout.free[: layout.intercepts]) if layout.sets_of_slopes > 1 else 1
            idle += (absent * sets).astype(idle.dtype)
            is_flat = jnp.sum(swept.held | ~layout.free, dtype=idle.dtype) > idle
        else:
            is_flat = jnp.any(swept.held & layout.free)
        was_flat = solution.held_at_first > idle
        # What is flat from the start is collinear, and what becomes so runs off to infinity.
        status = worst(
            status_if(is_flat, Status.SEPARATED),
            status_if(~solution.converged | ~swept.is_definite, Status.NOT_CONVERGED),
            status_if(is_flat & was_flat, Status.COLLINEAR),
        )
        return Fitted(
            model=self,
            params=solution.params,
            status=status,
            existence=swept,
            curvatures=diagonal(solution.information),
            inverse=swept.inverse,
            extras={"log_likelihood": -solution.loss},
        )

    def refitted(
        self, first: Fitted, solution: Solution, information: Array | None = None
    ) -> Fitted:
        """The result of a second stage, after a first one has decided which estimates exist.

        If the second finds any other direction flat, it has not converged.
        """
        held = first.existence.held
        swept = sweep(solution.information if information is None else information, None, held)
        has_converged = solution.converged & swept.is_definite & jnp.all(swept.held == held)
        status = worst(first.status, status_if(~has_converged, Status.NOT_CONVERGED))
        extras = {"log_likelihood": -solution.loss}
        return first._replace(
            model=self, params=solution.params, status=status, inverse=swept.inverse, extras=extras
        )
