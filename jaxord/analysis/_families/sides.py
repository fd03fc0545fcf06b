"""The base of the models in which a response says on which side of some points an error lies.

A *side* is one such statement about the latent error, with one linear predictor. A binary response
makes one, a cumulative response two, and a continuation ratio one for each category that it
reaches. The models differ only in their design, and in the `Terms` that a side adds.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import LinkName
from jaxord._base.arrays import matmul, short_sum
from jaxord._base.pytree import static
from jaxord.analysis._core.design import Design, Observations, by_cluster, total
from jaxord.analysis._core.model import Fitted, Model
from jaxord.analysis._core.solver import Evaluation, solve
from jaxord.regression._links import LINKS

# Multiples of the logit's estimate. A steep cauchit can give up on some outliers, and fit better.
_CAUCHIT_STARTS = (0.6, 1.0, 3.0, 10.0, 50.0)


class Terms(NamedTuple):
    """The log-likelihood, and its derivatives in the linear predictors, for every side.

    Attributes:
        log: The log-likelihood. A response's is on any of its sides.
        slope: Its slope.
        curvature: What the side adds to the information, times the square of its design.
        coupling: Where a response's two sides do not act apart, what it adds to the information,
            times the square of the difference of their designs.
    """

    log: Array
    slope: Array
    curvature: Array
    coupling: Array | None = None

    def plus(self, other: "Terms | None") -> "Terms":
        """Adds the steady terms, which have no curvature, to moving ones that have no coupling."""
        if other is None:
            return self
        return Terms(self.log + other.log, self.slope + other.slope, self.curvature, other.coupling)


class SidesModel(Model):
    """A likelihood that is a sum of `Terms` over sides.

    Attributes:
        data: The observations.
        design: The design of the sides, with all the first sides first.
        sign: 1 where the error is below a side's point, -1 where above, and 0 where there is none.
        weights: Each side's weight, which is that of its cluster.
        is_held: The parameters that an earlier stage found to have no estimate.
        link: The name of the link.
    """

    data: Observations
    design: Design
    sign: Array
    weights: Array
    is_held: Array | None
    link: LinkName = static()

    def moving_terms(self, eta: Array) -> Terms:
        """The terms that change when all of a response's predictors move alike.

        A random intercept moves them so, and evaluates only these terms again at each node.
        """
        raise NotImplementedError

    def steady_terms(self, eta: Array) -> Terms | None:
        """Any further terms that stay the same when all of a response's predictors move alike."""
        return None

    def terms(self, eta: Array) -> Terms:
        return self.moving_terms(eta).plus(self.steady_terms(eta))

    def held(self) -> Array | None:
        return self.is_held

    def evaluate(self, params: Array) -> Evaluation:
        return self.summed(self.terms(self.design.predictor(params)))

    def summed(self, terms: Terms) -> Evaluation:
        """Adds up the sides' terms, with their weights."""
        weights = self.weights
        return Evaluation(
            -total(weights[None], terms.log)[0],
            self.design.score(terms.slope * weights),
            self.design.information(terms.curvature * weights),
        )

    def cluster_scores(self, params: Array) -> Array:
        slope = self.terms(self.design.predictor(params)).slope
        return by_cluster(self.design.columns * slope[None], len(self.data.weights))

    def fit(self) -> Fitted:
        """One search; or for the cauchit, the best of several that start from a logit fit."""
        if self.link != "cauchit":
            return self.fitted(solve(self))
        # The cauchit likelihood can have several maxima, and its tails hide separation. But which
        # estimates exist does not depend on the link.
        logit = self._replace(link="logit")
        first = logit.fitted(solve(logit))
        model = self.without_separated(first)
        multiples = np.array(_CAUCHIT_STARTS, first.params.dtype)[:, None]
        starts = jnp.concatenate([self.start()[None], multiples * first.params[None]])
        found = jax.vmap(solve, (None, 0))(model, starts)
        losses = lax.stop_gradient(jnp.where(found.converged, found.loss, jnp.inf))
        # Of equal maxima the first is taken, so that rounding does not choose.
        is_best = losses <= jnp.min(losses) * (1 + 1e-5)
        best = jax.tree.map(lambda leaf: leaf[jnp.argmax(is_best)], found)
        return model.refitted(first, best)

    def without_separated(self, first: Fitted) -> Self:
        """The model without the sides that separation makes certain, as a first fit found them."""
        assert isinstance(first.model, SidesModel)
        flat, params = lax.stop_gradient((first.existence.flat, first.params))
        # A side is separated if a flat direction moves its predictor, and it is all but certain.
        moves = short_sum(jnp.abs(matmul(flat.T, self.design.columns)), 0) > 1e-3
        low, high = LINKS[first.model.link].rough_quantile(jnp.array([0.01, 0.99], params.dtype))
        eta = self.design.predictor(params)
        is_separated = moves & jnp.where(self.sign > 0, eta > high, eta < low)
        sign = jnp.where(is_separated, 0, first.model.sign)
        return self._replace(sign=sign, is_held=first.existence.held)
