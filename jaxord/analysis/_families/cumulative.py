"""Cumulative regression, such as proportional odds.

A response says that the latent error lies between two thresholds, so it has two sides (see
`sides.py`). The first is its upper threshold, and the second its lower. A category's *width* is the
distance between the two.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import LinkName
from jaxord._base.arrays import outer, running_sum, with_diagonal
from jaxord.analysis._core.design import Design, Observations, products_by_cluster, total
from jaxord.analysis._core.model import Layout
from jaxord.analysis._core.solver import Evaluation
from jaxord.analysis._families.sides import SidesModel, Terms
from jaxord.analysis._families.tails import negligible, tail
from jaxord.regression._links import LINKS


class Cumulative(SidesModel):
    """`P(y <= j) = F(intercepts[j] + x @ coefs)`, with errors from the observed information.

    An empty category has no threshold of its own, and the one below it serves the next category.

    Attributes:
        counts: The weight of each category.
        following: For each threshold, the next category above it that is not empty.
    """

    counts: Array
    following: Array

    @classmethod
    def of(cls, data: Observations, categories: int, link: LinkName) -> "Cumulative":
        """Builds the design, in which each side has its threshold's intercept."""
        dtype, codes = data.z.dtype, np.arange(categories, dtype=data.y.dtype)
        y = jnp.where(data.seen, data.y, -1).reshape(1, -1)
        counts = total((y == codes[:, None]).astype(dtype), data.by_row(data.weights))
        is_later = (codes[None] > codes[:-1, None]) & (counts > 0)[None]
        following = jnp.min(jnp.where(is_later, codes[None], categories), axis=1)
        is_free = (counts[:-1] > 0) & (following < categories)
        # The categories whose upper and lower side each threshold is. No response has the code -2.
        adjoining = jnp.where(is_free[:, None], jnp.stack([codes[:-1], following], axis=1), -2)
        indicators = adjoining[:, :, None] == y[None]
        design = Design.of(indicators, data.z.reshape(len(data.z), y.size))
        sign = jnp.where(jnp.any(indicators, axis=0), np.array([[1], [-1]], dtype), 0).ravel()
        return cls(data, design, sign, data.by_row(data.weights, 2), None, link, counts, following)

    @property
    def _is_free(self) -> Array:
        """Which thresholds are parameters: those above each used category but the last."""
        return (self.counts[:-1] > 0) & (self.following < len(self.counts))

    def _neighbours(self) -> Array:
        """A matrix of the parameters, whose row for a threshold marks the one below it."""
        codes = np.arange(len(self.following), dtype=self.following.dtype)
        is_below = outer(self._is_free, self._is_free) & (self.following[None] == codes[:, None])
        return jnp.pad(is_below, (0, len(self.data.z)))

    def _in_widths(self, curvatures: Array) -> Array:
        """The information in the parameters, from the curvature in each category's width."""
        below = jnp.where(self._neighbours(), curvatures[:, None], 0)
        both = below + below.T
        return with_diagonal(-both, jnp.sum(both, axis=1)[None])

    def start(self) -> Array:
        """The thresholds that fit the categories' shares, with slopes of zero."""
        below = running_sum(self.counts)
        shares = jnp.where(self._is_free, below[:-1] / below[-1], 0.5)
        return jnp.pad(LINKS[self.link].rough_quantile(shares), (0, len(self.data.z)))

    def evaluate(self, params: Array) -> Evaluation:
        """As for any model of sides, but the logit's terms in the widths are taken by category."""
        if self.link != "logit":
            return super().evaluate(params)
        # Each row of a category adds `log(1 - exp(-width))`, whose slope is `odds`.
        sides = super().summed(self.moving_terms(self.design.predictor(params)))
        neighbours = self._neighbours()
        has_width = jnp.any(neighbours, axis=1)
        widths = params - jnp.sum(jnp.where(neighbours, params[None], 0), axis=1)
        odds = _odds_of_width(widths, has_width)
        counts = jnp.pad(self.counts[:-1], (0, len(self.data.z)))
        slopes = counts * odds
        return Evaluation(
            sides.loss + jnp.sum(counts * jnp.log1p(odds)),
            sides.score + slopes - jnp.sum(jnp.where(neighbours, slopes[:, None], 0), axis=0),
            sides.information + self._in_widths(slopes * (1 + odds)),
        )

    def steady_terms(self, eta: Array) -> Terms | None:
        """The logit's terms in the categories' widths; `None` for any other link.

        For the logit, `F(u) - F(l) = F(u) (1 - F(l)) (1 - exp(l - u))`. That is a binary model of
        the two sides, which `moving_terms` gives, times a term in the width `u - l` alone.
        """
        if self.link != "logit":
            return None
        (upper, lower), has_side = eta.reshape(2, -1), self.sign.reshape(2, -1) != 0
        odds = _odds_of_width(upper - lower, has_side[0] & has_side[1])
        log = jnp.pad(-jnp.log1p(odds), (0, len(odds)))
        return Terms(log, jnp.concatenate([odds, -odds]), jnp.zeros_like(eta), odds * (1 + odds))

    def moving_terms(self, eta: Array) -> Terms:
        """The logit's two binary terms; or for any other link, the whole log-likelihood.

        That is `log(big - small)`, where `big` and `small` are the probabilities beyond the two
        thresholds in the nearer tail, so that neither rounds to 1. With `odds = small / (big -
        small)`, it is `log(big) - log(1 + odds)`.
        """
        if self.link == "logit":
            return Terms(*tail("logit", eta, self.sign))
        eta, has_side = eta.reshape(2, -1), self.sign.reshape(2, -1) != 0
        is_high = has_side[1] & (~has_side[0] | (eta[1] > 0))
        sign = jnp.where(is_high, -1, 1).astype(eta.dtype)
        has_both = has_side[0] & has_side[1]
        at_big, at_small = jnp.where(is_high[None], eta[::-1], eta)
        big = tail(self.link, at_big, jnp.where(has_side[0] | has_side[1], sign, 0))
        small = tail(self.link, at_small, jnp.where(has_both, sign, 0), keep_all=True)
        odds = 1 / jnp.expm1(jnp.where(has_both, jnp.minimum(big.log - small.log, 80), 1))
        is_certain = (odds >= 0) & (odds * (1 + jnp.abs(small.slope)) < negligible(odds))
        odds = jnp.where(has_both & ~is_certain, odds, 0)
        spread, difference = odds * (1 + odds), big.slope - small.slope

        def by_side(of_big: Array, of_small: Array) -> Array:
            """Puts the values of the two probabilities in the order of the sides."""
            both = jnp.stack([of_big, of_small])
            return jnp.where(is_high[None], both[::-1], both).ravel()

        return Terms(
            jnp.pad(big.log - jnp.log1p(odds), (0, len(odds))),
            by_side((1 + odds) * big.slope, -odds * small.slope),
            by_side(
                (1 + odds) * big.curvature + spread * big.slope * difference,
                -odds * small.curvature - spread * small.slope * difference,
            ),
            spread * big.slope * small.slope,
        )

    def summed(self, terms: Terms) -> Evaluation:
        """Adds the information that couples each response's two sides."""
        sides = super().summed(terms)
        assert terms.coupling is not None
        on_upper_sides = jnp.pad(terms.coupling, (0, len(terms.coupling)))
        by_category = self.design.score(on_upper_sides * self.weights)
        return sides._replace(information=sides.information + self._in_widths(by_category))

    def cluster_information(self, params: Array) -> Array:
        terms, columns = self.terms(self.design.predictor(params)), self.design.columns
        assert terms.coupling is not None
        clusters, (upper, lower) = len(self.data.weights), jnp.split(columns, 2, axis=1)
        sides = products_by_cluster(columns * terms.curvature[None], columns, clusters)
        weighted = (upper - lower) * terms.coupling[None]
        return sides + products_by_cluster(weighted, upper - lower, clusters)

    def layout(self) -> Layout:
        """An empty category has two equal thresholds, or an infinite one if it is at an end."""
        count, slopes, dtype = len(self.following), len(self.data.z), self.counts.dtype
        codes = np.arange(count, dtype=self.following.dtype)
        # An empty category's threshold is that of the last one below it that is not empty.
        serves = (codes[None] <= codes[:, None]) & (codes[:, None] < self.following[None])
        serves &= self._is_free[None]
        identity = np.diag(np.arange(count + slopes) >= count).astype(dtype)
        end = jnp.where(self.following < len(self.counts), -jnp.inf, jnp.inf)
        return Layout(
            jnp.pad(serves.astype(dtype), (0, slopes)) + identity,
            jnp.pad(jnp.where(jnp.any(serves, axis=1), 0, end).astype(dtype), (0, slopes)),
            jnp.pad(self._is_free, (0, slopes), constant_values=True),
            count,
        )


def _odds_of_width(widths: Array, has_width: Array) -> Array:
    """`1 / (exp(width) - 1)`, which is negative if the thresholds have crossed."""
    odds = 1 / jnp.expm1(jnp.where(has_width, jnp.minimum(widths, 80), 1))
    return jnp.where(has_width & ~((odds >= 0) & (odds < negligible(odds))), odds, 0)
