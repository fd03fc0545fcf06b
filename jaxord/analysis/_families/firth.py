"""Firth's (1993) bias reduction for a binary response, with the errors that brglm2 reports."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import matmul, outer, short_sum, small_matmul
from jaxord.analysis._core.model import Fitted
from jaxord.analysis._core.solver import (
    Evaluation,
    Solution,
    Status,
    Stopping,
    linear_stopping,
    solve,
)
from jaxord.analysis._core.sweep import sweep
from jaxord.analysis._families.stages import Stages
from jaxord.analysis._families.tails import expected_curvature, log_density_slope, tail
from jaxord.regression._links import LINKS

_HIGH_LEVERAGE, _DWARFED = 0.15, 0.03
_OUTLIERS = 4
_MULTIPLES = (0.0, 0.01, 0.04, 0.15, 0.4, 1.0, 20.0, 7.0, 2.5)


class Firth(Stages):
    """Each row's score gains `h f' / 2f`, where `h` is its leverage (Kosmidis and Firth 2009).

    With the logit link, that maximises the likelihood times Jeffreys's prior. The estimate is
    finite under separation, and even if all the responses are equal.
    """

    longest_step: ClassVar[float] = 1.0

    @staticmethod
    def _has_estimate(stops: Array, passes: Array) -> Array:
        """The penalty gives an intercept to any stage that some response reaches."""
        return stops + passes > 0

    def start(self) -> Array:
        share = (self.stops + 0.5) / (self.stops + self.passes + 1)
        return jnp.pad(LINKS[self.link].rough_quantile(share), (0, len(self.data.z)))

    def stopping(self, like: Array) -> Stopping:
        return linear_stopping(like)._replace(most=500)

    def evaluate(self, params: Array) -> Evaluation:
        """The adjusted score. It need not be the gradient of anything, so there is no loss."""
        design, eta = self.design, self.design.predictor(params)
        curvatures = self._curvatures(eta)
        inverse = sweep(design.information(curvatures * self.weights)).inverse
        variances = short_sum(design.columns * small_matmul(inverse, design.columns), 0)
        leverages = curvatures * variances * self.weights
        slopes = tail(self.link, eta, self.sign, keep_all=True).slope * self.weights
        # The penalty acts like `h` more observations of each row, so the steps count those too.
        return Evaluation(
            jnp.zeros_like(params[0]),
            design.score(slopes + leverages * log_density_slope(self.link, eta) / 2),
            design.information(curvatures * (self.weights + leverages)),
        )

    def fit(self) -> Fitted:
        """The errors come from the information without the penalty, and there is no likelihood."""
        solution = self._search()
        fitted = self.fitted(solution._replace(information=self._information(solution.params)))
        # This estimate always exists, so a flat direction means that the search has gone astray.
        is_flat = fitted.status == Status.SEPARATED
        status = jnp.where(is_flat, int(Status.NOT_CONVERGED), fitted.status)
        return fitted._replace(status=status, extras={}, roughness=self._roughness(fitted))

    def _search(self) -> Solution:
        return solve(self)

    def _roughness(self, fitted: Fitted) -> Array:
        """Above 1 if the equations could have another root, as they can with outlying rows.

        The penalty rewards a slope so small that an outlier's response stays uncertain.
        """
        eta = self.design.predictor(fitted.params)
        columns, seen = self.design.columns, self._seen
        at_start = sweep(self.design.information(seen)).inverse
        variances = [
            short_sum(columns * small_matmul(v, columns), 0) for v in (at_start, fitted.inverse)
        ]
        once = jnp.minimum(seen, 1)
        leverage = jnp.max(once * jnp.maximum(variances[0], variances[1] * self._curvatures(eta)))
        # Many outliers share their leverage, but still dwarf the others, since the largest is 1.
        sizes = jnp.abs(columns) * (seen > 0)[None]
        is_dwarfed = jnp.sum((sizes > 0) & (sizes < _DWARFED), axis=1) > jnp.sum(
            sizes >= _DWARFED, axis=1
        )
        has_failed = fitted.status == Status.NOT_CONVERGED
        return jnp.where(
            jnp.any(is_dwarfed) | has_failed, jnp.inf, lax.stop_gradient(leverage) / _HIGH_LEVERAGE
        )

    @property
    def _seen(self) -> Array:
        """Each row's weight, or 0 if it has no response."""
        return jnp.abs(self.sign) * self.weights

    def _information(self, params: Array) -> Array:
        return self.design.information(
            self._curvatures(self.design.predictor(params)) * self.weights
        )

    def _curvatures(self, eta: Array) -> Array:
        """Each row's expected information in its linear predictor."""
        return jnp.where(self.sign != 0, expected_curvature(self.link, eta), 0)


class ThoroughFirth(Firth):
    """The best of several roots, by the likelihood times Jeffreys's prior."""

    def stopping(self, like: Array) -> Stopping:
        """A start that cycles holds up its batch. Only float64 and the cauchit need many steps."""
        is_quick = like.dtype == np.float32 and self.link != "cauchit"
        return linear_stopping(like)._replace(most=120) if is_quick else super().stopping(like)

    def evaluate(self, params: Array) -> Evaluation:
        """With the logit link that product is what is maximised, so it can judge the steps."""
        found = super().evaluate(params)
        return found._replace(loss=-self._penalised(params)) if self.link == "logit" else found

    def _search(self) -> Solution:
        fixed = lax.stop_gradient(self)
        found = jax.vmap(solve, (None, 0))(self, fixed._starts())
        heights = jax.vmap(fixed._penalised)(lax.stop_gradient(found.params))
        # With the logit link, a search that is still clearly higher shows that no root is the best.
        heights -= jnp.where(found.converged, 0, 0.05 if self.link == "logit" else jnp.inf)
        heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
        # Of equal roots the first is taken, so that rounding does not choose.
        is_best = heights >= jnp.max(heights) - 1e-5 * (1 + jnp.abs(jnp.max(heights)))
        best = jax.tree.map(lambda leaf: leaf[jnp.argmax(is_best)], found)
        return best._replace(held_at_first=found.held_at_first[0])

    def _starts(self) -> Array:
        """Points on the way to the plain estimate; and some where an outlier is a toss-up."""
        null, seen, columns = self.start(), self._seen, self.design.columns
        way = jnp.nan_to_num(solve(Stages(**vars(self)), null).params - null)
        # Under separation the way has no end, so it stops where a typical row has moved by 2.
        moves = jnp.abs(self.design.predictor(way))
        logs = jnp.log(moves + 1e-6 * jnp.max(moves) + 1e-20)
        way *= jnp.minimum(1, 2 * jnp.exp(-matmul(seen, logs) / jnp.sum(seen)))
        on_the_way = null[None] + np.array(_MULTIPLES, null.dtype)[:, None] * way[None]

        far = on_the_way[-1]
        spreads = matmul(sweep(self._information(far)).inverse, columns)
        variances = jnp.where(seen > 0, jnp.sum(spreads * columns, axis=0), 0)
        rows = lax.top_k(variances, min(_OUTLIERS, len(variances)))[1]
        steps = self.design.predictor(far)[rows] / jnp.maximum(variances[rows], 1e-30)
        return jnp.concatenate([on_the_way, far[None] - (spreads[:, rows] * steps[None]).T])

    def _penalised(self, params: Array) -> Array:
        logs = tail(self.link, self.design.predictor(params), self.sign, keep_all=True).log
        is_idle = sweep(self.design.information(self._seen)).held
        information = jnp.where(outer(~is_idle, ~is_idle), self._information(params), 0)
        volume = jnp.linalg.slogdet(information + jnp.diag(is_idle.astype(params.dtype)))[1]
        # The cauchit's adjustment is nothing like that prior, so its likelihood alone decides.
        return jnp.sum(logs * self.weights) + (0 if self.link == "cauchit" else volume / 2)
