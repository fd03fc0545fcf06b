"""The design matrix of a regression, and the sums over its rows.

The rows are the last axis of the data, because a CPU vectorises along that axis.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, matmul, short_sum, small_matmul
from jaxord._base.pytree import PyTree
from jaxord._runtime.steering import apart, matvec

_MOST_PRODUCTS = 64  # Up to this many products of two columns are formed row by row.
FEW_TERMS = 12  # Up to here, a sum within clusters is written out, so that XLA fuses it.
_LONGEST_SUM, _PIECE = 1024, 256  # A longer sum is taken in pieces of this many rows.


class Scaling(NamedTuple):
    """The scaled covariates are `(given - centre) @ mixing`.

    Attributes:
        rebasing: If levels are absent, takes the slopes to the intercept's gain and the new slopes.
        absent: Marks the slopes of those levels.
    """

    centre: AnyArray
    mixing: AnyArray
    rebasing: AnyArray | None = None
    absent: AnyArray | None = None

    def unscaling(self, intercepts: int, sets_of_slopes: int) -> Array:
        """The matrix from intercepts and slopes of the scaled covariates to those of the given.

        Slopes `b` become `mixing @ b`, and their intercept gains `-centre @ mixing @ b`.
        """
        dtype, shift = self.mixing.dtype, -small_matmul(self.centre[None], self.mixing)[0]
        mixing = self.mixing
        if self.rebasing is not None:
            shift = shift + matmul(self.rebasing[0], mixing)
            mixing = matmul(self.rebasing[1:], mixing)
        sets = np.eye(sets_of_slopes, dtype=dtype)
        # One set of slopes serves every intercept, or each has its own.
        serves = np.ones((intercepts, 1), dtype) if sets_of_slopes == 1 else sets
        zeros = np.zeros((sets_of_slopes * len(shift), intercepts), dtype)
        top = jnp.concatenate([np.eye(intercepts, dtype=dtype), jnp.kron(serves, shift[None])], 1)
        bottom = jnp.concatenate([zeros, jnp.kron(sets, mixing)], 1)
        return jnp.concatenate([top, bottom])


class Observations(NamedTuple):
    """What a model is fitted to. Clusters come last, where they vectorise.

    Attributes:
        y: The responses `(T, N)`; 0 where they are not `seen`.
        seen: Which observations count.
        z: The scaled covariates `(p, T, N)`, which are finite everywhere.
        weights: Each cluster's weight `(N,)`.
        response: How a continuous response was centred and scaled.
        absent: How many covariates are indicators that no observation needs.
    """

    y: Array
    seen: Array
    z: Array
    weights: Array
    response: Scaling | None = None
    absent: Array | None = None

    def by_row(self, by_cluster: Array, copies: int = 1) -> Array:
        """Repeats each cluster's value for each of its observations, `copies` times over."""
        return jnp.tile(by_cluster, copies * len(self.y))


def total(features: Array, values: Array) -> Array:
    """`features @ values`. A long sum is taken in pieces, or float32 would lose its digits."""
    if values.shape[-1] <= _LONGEST_SUM:
        return matvec(features, values)
    spare = ((0, 0), (0, -len(values) % _PIECE))
    products = apart(lambda: jnp.pad(features * values[None], spare))
    pieces = jnp.sum(products.reshape(len(features), -1, _PIECE), axis=2)
    return jnp.sum(lax.optimization_barrier(pieces), axis=1)  # Or XLA would join the two sums.


def cross_products(left: Array, right: Array, weights: Array) -> Array:
    """`left @ diag(weights) @ right.T`. With few rows, a product with a vector is the faster."""
    if len(left) * len(right) > _MOST_PRODUCTS:
        return matmul(left * weights[None], right.T)
    products = (left[:, None] * right[None]).reshape(-1, len(weights))
    return total(products, weights).reshape(len(left), len(right))


class Design(PyTree):
    """The columns that multiply the parameters in `M` linear predictors, each of one intercept.

    Attributes:
        columns: `(P, M)`: the intercepts' indicators, and then the covariates.
        factors: `(1 + p, n)`: a constant and the covariates of each observation, which has
            `M / n` of the predictors.
        products: For a few columns and one predictor each, their products with the factors. Each
            step's information is then a product of a matrix and a vector, which is four times as
            fast as that of two thin matrices.
    """

    columns: Array
    factors: Array
    products: Array | None

    @classmethod
    def of(cls, indicators: Array, z: Array) -> "Design":
        """Builds a design in which each of `n` observations has `copies` predictors.

        `indicators`, of shape `(intercepts, copies, n)`, marks each predictor's intercept. The
        covariates `z`, of shape `(p, n)`, are the same in all of an observation's predictors.
        """
        _, copies, rows = indicators.shape
        repeated = jnp.broadcast_to(z[:, None], (len(z), copies, rows))
        columns = jnp.concatenate([indicators.astype(z.dtype), repeated]).reshape(-1, copies * rows)
        factors = jnp.pad(z, ((1, 0), (0, 0)), constant_values=1)
        if copies > 1 or len(columns) * len(factors) > _MOST_PRODUCTS:
            return cls(columns, factors, None)
        return cls(columns, factors, (columns[:, None] * factors[None]).reshape(-1, rows))

    def predictor(self, params: Array) -> Array:
        return matmul(params, self.columns)

    def score(self, residuals: Array) -> Array:
        """The gradient in the parameters, from that in the linear predictors."""
        return total(self.columns, residuals)

    def information(self, curvatures: Array) -> Array:
        """`columns @ diag(curvatures) @ columns.T`, from the products with `factors` alone.

        No predictor has two intercepts. So two different intercepts have a product of zero, and an
        intercept's product with itself is that with the constant.
        """
        size, (width, rows) = len(self.columns), self.factors.shape
        if self.products is None:
            weighted = (self.columns * curvatures[None]).reshape(size, -1, rows)
            sums = matmul(short_sum(weighted, 1), self.factors.T).ravel()
        else:
            sums = total(self.products, curvatures)
        # Each entry is the sum for its earlier column, and the factor that its later column is.
        row, column = np.indices((size, size))
        low, high = np.minimum(row, column), np.maximum(row, column)
        factor = np.maximum(high - (size - width), 0)
        return jnp.where((factor > 0) | (row == column), sums[low * width + factor], 0)


def by_cluster(values: Array, clusters: int) -> Array:
    """Sums the last axis within clusters, which vary fastest along it."""
    return short_sum(values.reshape(*values.shape[:-1], -1, clusters), -2)


def products_by_cluster(left: Array, right: Array, clusters: int) -> Array:
    """`left @ right.T` within each cluster, with shape `(P, P, clusters)`."""
    left, right = apart(lambda: [x.reshape(len(x), -1, clusters) for x in (left, right)])
    if left.shape[1] > FEW_TERMS:
        return jnp.einsum("atn,btn->abn", left, right, precision="highest")
    terms = (left[:, None, row] * right[None, :, row] for row in range(left.shape[1]))
    return functools.reduce(operator.add, terms)
