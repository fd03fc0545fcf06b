"""Generalised estimating equations of a binary response, with geepack's working correlations.

The equations are `sum D' V^-1 (y - mean) = 0` over the clusters (Liang and Zeger 1986). In the
units of Pearson's residuals `r`, that is `sum X' R^-1 r = 0`, for the working correlation `R` and
the design `X` times each row's scale. Both kinds of `R` have inverses in closed form, so no
cluster's matrix is ever built.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import LinkName, Working
from jaxord._base.arrays import matmul, short_sum
from jaxord._base.pytree import static
from jaxord.analysis._core.design import (
    Observations,
    by_cluster,
    cross_products,
    products_by_cluster,
    total,
)
from jaxord.analysis._core.model import Fitted, Layout, Model
from jaxord.analysis._core.solver import (
    Evaluation,
    Status,
    Stopping,
    linear_stopping,
    solve,
    status_if,
    worst,
)
from jaxord.analysis._families.stages import Stages
from jaxord.analysis._families.tails import expected_curvature, tail

_MARGIN = 1e-3  # How near a working correlation may come to one that is singular.
_CORRELATION_STEPS = 8
_STRONG = 0.5  # Independence is no stand-in for a correlation above this.


class _Standardised(NamedTuple):
    """Pearson's residuals `(T, N)`, and the rows' scales `f / sqrt(F (1 - F))`."""

    residuals: Array
    scales: Array


class Gee(Model):
    """A GEE, whose working correlation is estimated anew from the residuals at every step.

    So the correlation is a function of the parameters, and one search finds both.

    Attributes:
        independent: The model under independence, which has the data and the design.
        working: The kind of correlation.
        has_none: Whether no possible correlation was found, so that it is taken as 0.
    """

    longest_step: ClassVar[float] = 2.0

    independent: Stages
    working: Working = static()
    has_none: Array | None = None

    @classmethod
    def of(cls, data: Observations, link: LinkName, working: Working) -> Self:
        return cls(Stages.binary(data, link), working)

    def held(self) -> Array | None:
        return self.independent.is_held

    def stopping(self, like: Array) -> Stopping:
        return linear_stopping(like)

    def layout(self) -> Layout:
        return self.independent.layout()

    def fit(self) -> Fitted:
        """Starts from the fit under independence, which also says which estimates exist.

        That fit stands if the search finds no possible correlation, unless the responses agree
        too well for any. With unequal clusters, a slightly negative one is already impossible.
        """
        first = self.independent.fit()
        model = self._replace(independent=self.independent.without_separated(first))
        solution = solve(model, first.params)
        fitted = model.refitted(first, solution)
        estimated, used = model._correlation(model._standardised(solution.params).residuals)
        has_none = (estimated != used) | (fitted.status > first.status)
        at_first = model._correlation(model._standardised(first.params).residuals)[0]
        has_failed = has_none & ~(at_first < _STRONG)
        return first._replace(
            model=model._replace(has_none=has_none),
            params=jnp.where(has_none, first.params, fitted.params),
            inverse=jnp.where(has_none, first.inverse, fitted.inverse),
            status=worst(first.status, status_if(has_failed, Status.NO_WORKING_CORRELATION)),
            extras={"working_corr": jnp.where(has_none, 0, estimated)},
        )

    def evaluate(self, params: Array) -> Evaluation:
        """The score `sum X' R^-1 r`, and the information `sum X' R^-1 X`. There is no loss."""
        weights, design = self.independent.weights, self.independent.design
        no_loss = jnp.zeros_like(params[0])
        if self.working == "ar1":
            columns, residuals = self._whitened(params)
            information = cross_products(columns, columns, weights)
            return Evaluation(no_loss, total(columns, residuals * weights), information)
        # An exchangeable inverse needs only each cluster's sums, beside the independent terms.
        residuals, scales = self._standardised(params)
        alpha, scales = self._correlation(residuals)[1], scales.ravel()
        pooled = self._pooled(alpha) * self.independent.data.weights
        sums = by_cluster(design.columns * scales[None], len(pooled))
        score = design.score(scales * residuals.ravel() * weights)
        score -= total(sums, pooled * short_sum(residuals, 0))
        information = design.information(scales**2 * weights) - cross_products(sums, sums, pooled)
        return Evaluation(no_loss, score / (1 - alpha), information / (1 - alpha))

    def _pooled(self, alpha: Array) -> Array:
        """An exchangeable cluster's inverse correlation is `(I - pooled 11') / (1 - alpha)`."""
        return alpha / (1 + (jnp.maximum(self._sizes, 1) - 1) * alpha)

    def cluster_scores(self, params: Array) -> Array:
        if self.working == "ar1":
            columns, residuals = self._whitened(params)
            return by_cluster(columns * residuals[None], self._seen.shape[1])
        residuals, scales = self._standardised(params)
        alpha = self._correlation(residuals)[1]
        centred = residuals - (self._pooled(alpha) * short_sum(residuals, 0))[None]
        columns = self.independent.design.columns.reshape(-1, *scales.shape)
        return short_sum(columns * (scales * centred)[None], 1) * (1 / (1 - alpha))

    def cluster_information(self, params: Array) -> Array:
        columns, _ = self._whitened(params)
        return products_by_cluster(columns, columns, self._seen.shape[1])

    @property
    def _seen(self) -> Array:
        """Which observations count, with shape `(T, N)`. Separated ones do not."""
        return self.independent.sign.reshape(self.independent.data.y.shape) != 0

    @property
    def _sizes(self) -> Array:
        """How many observations count in each cluster."""
        return short_sum(self._seen.astype(self.independent.sign.dtype), 0)

    def _standardised(self, params: Array) -> _Standardised:
        """The residuals and the scales, which are 0 where an observation does not count."""
        model, shape = self.independent, self._seen.shape
        eta = model.design.predictor(params)
        if model.link == "logit":
            # With `s = 2 y - 1`, the residual is `s exp(-s eta / 2)`, which does not cancel.
            residuals = model.sign * jnp.exp(jnp.clip(-model.sign * eta / 2, -40, 40))
            return _Standardised(
                residuals.reshape(shape), (jnp.abs(residuals) / (1 + residuals**2)).reshape(shape)
            )
        variance = expected_curvature(model.link, eta)
        is_counted = (model.sign != 0) & (variance > 1e-30)
        scales = jnp.sqrt(jnp.where(is_counted, variance, 1))
        found = tail(model.link, eta, model.sign).slope / scales, scales
        return _Standardised(*(jnp.where(is_counted, part, 0).reshape(shape) for part in found))

    def _correlation(self, residuals: Array) -> tuple[Array, Array]:
        """The estimate of the working correlation; and that, clipped to the possible values.

        It is the least-squares fit to the products of a cluster's residuals, over their variance.
        For an exchangeable correlation, that is the mean product over the mean square.
        """
        weights, sizes = self.independent.data.weights, self._sizes
        least: Array | float
        if self.working == "ar1":
            alpha, least = _autocorrelation(residuals, self._seen, weights), -1.0
        else:
            squares, sums = short_sum(residuals**2, 0), short_sum(residuals, 0)
            by_clusters = jnp.stack([sums**2 - squares, sizes * (sizes - 1), squares, sizes])
            products, pairs, variances, rows = total(by_clusters, weights)
            alpha = products * rows / jnp.where(pairs * variances > 0, pairs * variances, 1)
            least = -1 / jnp.maximum(jnp.max(jnp.where(weights > 0, sizes, 0)) - 1, 1)
        alpha = alpha if self.has_none is None else jnp.where(self.has_none, 0, alpha)
        return alpha, jnp.clip(alpha, least * (1 - _MARGIN), 1 - _MARGIN)

    def _whitened(self, params: Array) -> tuple[Array, Array]:
        """The design and the residuals, with the working correlation taken out of each cluster."""
        (residuals, scales), seen = self._standardised(params), self._seen
        alpha = self._correlation(residuals)[1]
        whitener = _ar1_whitener if self.working == "ar1" else _exchangeable_whitener
        whiten = whitener(alpha, seen)
        columns = self.independent.design.columns.reshape(-1, *seen.shape) * scales[None]
        return jax.vmap(whiten)(columns).reshape(len(columns), -1), whiten(residuals).ravel()


def _powers(alpha: Array, count: int) -> Array:
    """`1, alpha, alpha ** 2, ...`, by products, whose derivatives are finite at 0."""
    return jnp.cumprod(jnp.where(np.arange(count) == 0, 1, alpha))


def _sums_by_lag(matrix: Array) -> Array:
    """The sums of a symmetric matrix's entries at each distance from its diagonal, and a last 0.

    Read in rows that are one longer, the padded matrix has its diagonals as columns.
    """
    size = len(matrix)
    skewed = jnp.pad(matrix, ((0, 1), (0, size))).ravel()[:-size].reshape(size, 2 * size + 1)
    return skewed[:, : size + 1].sum(axis=0) * np.where(np.arange(size + 1), 2, 1).astype(
        matrix.dtype
    )


def _autocorrelation(residuals: Array, seen: Array, weights: Array) -> Array:
    """The `alpha` whose powers `alpha ** lag` best fit the residuals' products at each lag.

    It minimises the squared gaps by a few Newton steps, from the mean product at lag 1.
    """
    times, dtype = len(seen), residuals.dtype
    lags = np.arange(times + 1)
    # For each lag, the sum of the products, and the number of pairs that were seen.
    products, pairs = (
        _sums_by_lag(matmul(x * weights[None], x.T)) for x in (residuals, seen.astype(dtype))
    )
    products *= pairs[0] / jnp.where(products[0] > 0, products[0], 1)  # Lag 0 has the variance.

    def newton(_: Array, alpha: Array) -> Array:
        powers = _powers(alpha, times + 1)
        slope = lags.astype(dtype) * jnp.roll(powers, 1)
        curve = (lags * (lags - 1)).astype(dtype) * jnp.roll(powers, 2)
        gaps, squares = products - pairs * powers, jnp.sum(pairs * slope**2)
        # The floor keeps the step downhill where the loss is not convex.
        curvature = jnp.maximum(squares - jnp.sum(gaps * curve), squares / 2)
        return alpha + jnp.sum(gaps * slope) / jnp.where(curvature > 0, curvature, 1)

    start = products[1] / jnp.where(pairs[1] > 0, pairs[1], 1)
    return lax.fori_loop(0, _CORRELATION_STEPS, newton, start)


def _exchangeable_whitener(alpha: Array, seen: Array) -> Callable[[Array], Array]:
    """Multiplies rows `(T, N)` by `R^-1/2 = (I - share 11') / sqrt(1 - alpha)`."""
    count = jnp.maximum(short_sum(seen.astype(alpha.dtype), 0)[None], 1)
    share = (1 - jnp.sqrt((1 - alpha) / jnp.abs(1 + (count - 1) * alpha))) / count
    scale = jnp.where(seen, lax.rsqrt(1 - alpha), 0)
    return lambda rows: (rows - short_sum(rows, 0)[None] * share) * scale


def _ar1_whitener(alpha: Array, seen: Array) -> Callable[[Array], Array]:
    """Replaces rows `(T, N)` by their innovations, `(x - rho x_before) / sqrt(1 - rho^2)`.

    A Markov chain stays one when visits are missed. So `x_before` is from the last visit that was
    seen, and `rho` is `alpha` to the power of the time since.
    """
    time = jnp.arange(len(seen))[:, None]
    latest = lax.cummax(jnp.where(seen, time, -1), axis=0)
    previous = jnp.pad(latest[:-1], ((1, 0), (0, 0)), constant_values=-1)
    rho = jnp.where(previous < 0, 0, _powers(alpha, len(seen) + 1)[time - previous])
    scale = jnp.where(seen, lax.rsqrt(1 - rho**2), 0)
    return lambda rows: (
        (rows - rho * jnp.take_along_axis(rows, jnp.maximum(previous, 0), 0)) * scale
    )
