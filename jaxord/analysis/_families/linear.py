"""Linear regression by least squares."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import poison
from jaxord.analysis._core.design import (
    Design,
    Observations,
    by_cluster,
    products_by_cluster,
    total,
)
from jaxord.analysis._core.model import Fitted, Layout, Model
from jaxord.analysis._core.solver import Evaluation, solve


class Linear(Model):
    """The normal equations. One Newton step solves them, and the next remove its rounding error.

    Attributes:
        data: The observations, whose response has been centred and scaled.
        design: Their design.
        weights: Each one's weight, which is 0 if it is missing.
    """

    data: Observations
    design: Design
    weights: Array

    @classmethod
    def of(cls, data: Observations) -> Self:
        seen = data.seen.ravel()
        design = Design.of(jnp.ones((1, 1, len(seen))), data.z.reshape(len(data.z), len(seen)))
        return cls(data, design, jnp.where(seen, data.by_row(data.weights), 0))

    def start(self) -> Array:
        """Zeros. Under `shard_map`, the product makes them vary by device as the weights do."""
        return jnp.zeros_like(self.design.columns[:, 0]) * self.weights[0]

    def evaluate(self, params: Array) -> Evaluation:
        """The score `X' W (y - X b)` and the information `X' W X`. The steps need no loss."""
        score = self.design.score(self._residuals(params) * self.weights)
        return Evaluation(jnp.zeros_like(score[0]), score, self.design.information(self.weights))

    def fit(self) -> Fitted:
        """Adds the residual variance, `RSS / (n - p)`, and the normal log-likelihood.

        That is `-n/2 (log(2 pi RSS / n) + 1)`, with the squares on the response's own scale.
        """
        fitted, rows = self.fitted(solve(self)), jnp.sum(self.weights)
        squares = total(self.weights[None], self._residuals(fitted.params) ** 2)[0]
        df = rows - jnp.sum(~fitted.existence.held, dtype=rows.dtype)
        log_variance = jnp.log(squares / rows) + 2 * jnp.log(self._unit)
        highest = -rows / 2 * (math.log(2 * math.pi) + log_variance + 1)
        return fitted._replace(
            dispersion=poison(df > 0, squares / df), extras={"log_likelihood": highest, "df": df}
        )

    def layout(self) -> Layout:
        """Undoes the scaling of the response, and adds its centre to the intercept."""
        assert self.data.response is not None
        size, dtype = len(self.design.columns), self.weights.dtype
        # The response is measured from one of its own values, so a constant one is all zero.
        varies = jnp.any((self.data.y.ravel() != 0) & (self.weights > 0))
        offsets = jnp.pad(self.data.response.centre, (0, size - 1))
        return Layout(np.eye(size, dtype=dtype) * self._unit, offsets, jnp.full(size, varies), 1)

    def cluster_scores(self, params: Array) -> Array:
        scores = self.design.columns * self._residuals(params)[None]
        return by_cluster(scores, len(self.data.weights))

    def cluster_information(self, params: Array) -> Array:
        columns = jnp.where(self.data.seen.reshape(1, -1), self.design.columns, 0)
        return products_by_cluster(columns, columns, len(self.data.weights))

    @property
    def _unit(self) -> Array:
        """What 1 on the scaled response stands for."""
        assert self.data.response is not None
        return 1 / jnp.asarray(self.data.response.mixing)[0, 0]

    def _residuals(self, params: Array) -> Array:
        residuals = self.data.y.ravel() - self.design.predictor(params)
        return jnp.where(self.data.seen.ravel(), residuals, 0)
