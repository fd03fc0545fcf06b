"""A normal intercept for each cluster, integrated out by adaptive Gauss-Hermite quadrature.

Every linear predictor gains `sd * u`, for a standard normal `u`. A cluster's likelihood is the
integral of `exp(g(u))`, where `g(u) = sum(log p) - u**2 / 2`. The nodes lie at `m + z / sqrt(h)`,
for the mode `m` of `g` and `h = -g''(m)` (Liu and Pierce 1994). The last parameter is `sd`.

With a large `sd`, a cluster of one response throughout has an integrand with a cliff, which no
polynomial follows. So each fit is checked by a second rule, and `OnGrid` serves where they differ.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxord._base.arrays import by_precision, diagonal, matmul, poison, short_sum, small_matmul
from jaxord._base.pytree import static
from jaxord._runtime.control import run_if
from jaxord._runtime.steering import apart
from jaxord.analysis._core.covariance import LARGEST_DF
from jaxord.analysis._core.design import Observations, cross_products, total
from jaxord.analysis._core.model import Fitted, Layout, Model
from jaxord.analysis._core.solver import (
    Evaluation,
    Status,
    Step,
    Stopping,
    linear_stopping,
    solve,
    status_if,
    worst,
)
from jaxord.analysis._core.sweep import Swept, sweep
from jaxord.analysis._families.sides import SidesModel, Terms

_LEAST_SD, _GREATEST_SD = 0.01, 20.0  # Beyond these it is taken as zero, and as infinite.
_SMALL_SD = 0.6  # Below this the log-likelihood is more nearly quadratic in the variance.
_SMOOTH_SD = 1.3  # Up to here the usual nodes are good to five digits, and are not checked.
_FEW_NODES = 4  # With no more than these, the information must be the exact Hessian.
_LEAST_CURVATURE = 0.1  # A cauchit's `g` need not be concave.
_MOST_MODE_STEPS = 60
# The most that a second rule may move a parameter, relative to its size or error.
_TOLERANCE = 2e-3
# The grid's half-width: in `u`, or in the integrand's widths at its mode.
_REACH, _WIDTHS = 6.5, 40
_GRID_SLACK = 5  # Times the tolerance, beyond which a fit on the grid fails.
_FEW_SIDES = 8  # Up to here, a cluster's sum is written out term by term.


class _Point(NamedTuple):
    """`g` at one value of `u` for each of `N` clusters. There are `P` parameters, with `sd`.

    Attributes:
        terms: The terms of the sides, with shape `(sides, N)`.
        log: `g`.
        slope: `g'`.
        curvature: `-g''`.
        scores: The derivatives of `g` in the parameters, with shape `(P, N)`.
        slope_scores: The derivatives of `g'` in them.
    """

    terms: Terms
    log: Array
    slope: Array
    curvature: Array
    scores: Array
    slope_scores: Array


class _Rule(NamedTuple):
    """An integral is `scale * sum(exp(g(nodes) + log_weights))`. The rest is as in `_Integral`."""

    nodes: Array
    log_weights: Array
    scale: Array
    moves: Array
    stretch: Array


class _Integral(NamedTuple):
    """The quadrature at `Q` nodes, which move with the parameters.

    Attributes:
        log: Each cluster's log-likelihood.
        nodes: The values of `u`, with shape `(Q, N)`.
        points: `g` at each node.
        posterior: Each node's share of its cluster's likelihood.
        moves: The derivatives of the nodes in the parameters, with shape `(Q, P, N)`.
        node_scores: The derivatives of `g` at the moving nodes, with the same shape.
        stretch: The derivatives of the logarithm of the nodes' spacing, with shape `(P, N)`.
    """

    log: Array
    nodes: Array
    points: _Point
    posterior: Array
    moves: Array
    node_scores: Array
    stretch: Array

    def mean(self, by_node: Array) -> Array:
        """The posterior mean of an array with shape `(Q, any, N)`."""
        return short_sum(self.posterior[:, None] * by_node, 0)


class _ModeSearch(NamedTuple):
    """The search for every cluster's mode: its steps so far, its place, and its longest step."""

    steps: Array
    u: Array
    size: Array


class RandomIntercept(Model):
    """Any model of sides, with a random intercept.

    Attributes:
        fixed: The model without it.
        count: The number of nodes.
    """

    fixed: SidesModel
    count: int = static()

    @classmethod
    def of(
        cls, data: Observations, count: int, build: Callable[..., SidesModel], *settings: Hashable
    ) -> Self:
        """Adds the intercept to the model `build(data, *settings)`."""
        return cls(build(data, *settings), count)

    def held(self) -> Array | None:
        return None if self.fixed.is_held is None else jnp.pad(self.fixed.is_held, (0, 1))

    def stopping(self, like: Array) -> Stopping:
        return linear_stopping(like)._replace(most=100)

    def layout(self) -> Layout:
        fixed = self.fixed.layout()
        matrix, free = jnp.pad(fixed.matrix, ((0, 0), (0, 1))), jnp.pad(fixed.free, (0, 1))
        return fixed._replace(matrix=matrix, free=free)

    def fit(self) -> Fitted:
        """Fits without the intercept first, and then with it.

        The first fit says which effects exist, gives the start, and is the answer if `sd` is 0.
        """
        first = self.fixed.fit()
        model = self._replace(fixed=self.fixed.without_separated(first))
        # Effects given the intercept are larger than those averaged over it.
        start, varies = jnp.pad(1.15 * first.params, (0, 1), constant_values=1), self._varies()
        # A search that starts from NaN ends at once, and so does not hold up a batch.
        solution = solve(model, poison(varies & (first.status <= Status.SEPARATED), start))
        sd = solution.params[-1]
        is_zero = sd <= 1.001 * _LEAST_SD
        fitted = model.refitted(_with_sd(first, is_zero), solution)
        params = jnp.where(is_zero, jnp.pad(first.params, (0, 1)), solution.params)
        highest = jnp.where(is_zero, first.extras["log_likelihood"], -solution.loss)
        has_no_variance = (sd >= _GREATEST_SD) | ~varies
        status = worst(fitted.status, status_if(has_no_variance, Status.NO_VARIANCE))
        still, at, inverse = lax.stop_gradient((model, params, fitted.inverse))
        gap = run_if(at[-1] > _SMOOTH_SD, lambda: still._gap(at, inverse), 0 * at[-1])
        is_lost = varies & (first.status <= Status.SEPARATED) & (status > Status.SEPARATED)
        return fitted._replace(
            params=params,
            status=status,
            extras={"log_likelihood": highest, "random_sd": params[-1]},
            roughness=jnp.where(is_lost, jnp.inf, gap / _TOLERANCE),
        )

    def _gap(self, params: Array, inverse: Array) -> Array:
        """How far a rule with one more node, whose errors have other signs, would move the fit."""
        score = self._replace(count=self.count + 1)._evaluation(params).score
        scales = jnp.sqrt(diagonal(inverse)) + jnp.abs(params) / 4 + 0.05
        return jnp.max(jnp.abs(matmul(inverse, score)) / scales)

    def between_within_df(self, fitted: Fitted) -> Partial:
        """Degrees of freedom that are those of the clusters, as far as an estimate compares those.

        In a linear approximation, a share `b` of its variance comes from the clusters' means. Those
        have `G - p` degrees of freedom, where `p` is their total leverage, and Satterthwaite's rule
        divides that by `b^2`. They are lowered further for unequal leverages, and by the factor
        `1 + p^2 / G`, because `sd` is estimated as if `p` were 0.
        """
        fixed, (sd, params) = self.fixed, (fitted.params[-1], fitted.params[:-1])
        weights = fixed.data.weights
        terms = apart(
            lambda: fixed.terms(fixed.design.predictor(params) * lax.rsqrt(1 + sd**2 / 3))
        )
        terms = terms._replace(curvature=jnp.maximum(terms.curvature, 0))
        curvatures = terms.curvature.reshape(self._columns.shape[1:])
        sums, own = apart(
            lambda: (_by_cluster(self._columns, curvatures), short_sum(curvatures, 0))
        )
        # A cluster's mean has this precision, of which only a share is left beside its intercept.
        precisions, left = weights / jnp.where(own > 0, own, jnp.inf), 1 / (1 + sd**2 * own)
        between = cross_products(sums, sums, precisions * left)
        within = fixed.summed(terms).information - cross_products(sums, sums, precisions)
        inverse = sweep(within + between, None, fixed.is_held).inverse
        leverages = short_sum(sums * small_matmul(inverse, sums), 0) * precisions * left
        clusters, used = jnp.sum(jnp.where(own > 0, weights, 0)), jnp.sum(leverages)
        effective = used**2 / jnp.sum(leverages**2 / jnp.where(weights > 0, weights, 1))
        df = jnp.maximum(effective * (clusters - used) / (clusters + used**2), 1)
        return Partial(_df_by_share, inverse, between, df)

    def evaluate(self, params: Array) -> Evaluation:
        """With few nodes, Louis's information is too far off, so JAX differentiates the score."""
        if self.count > _FEW_NODES:
            return self._evaluation(params)

        def score(params: Array) -> tuple[Array, Evaluation]:
            found = self._evaluation(params)
            return found.score, found

        slope, found = jax.jacfwd(score, has_aux=True)(params)
        return found._replace(information=-(slope + slope.T) / 2)

    def step(self, params: Array, at: Evaluation, last: Step) -> Step:
        """Newton's step, first for `sd` with the effects profiled out, and then for the effects.

        The likelihood is even in `sd`, so its slope at 0 is zero whatever the data. A small `sd`
        therefore steps in the variance, where a maximum on the boundary shows.
        """
        swept = sweep(at.information[:-1, :-1], at.score[:-1], self.fixed.is_held)
        cross, sd = at.information[-1, :-1], params[-1]
        # How the best effects fall as `sd` rises; and the profile's slope and curvature in `sd`.
        drift = jnp.sum(swept.inverse * cross[None], axis=1)
        slope = at.score[-1] - jnp.sum(cross * swept.solution)
        curvature = at.information[-1, -1] - jnp.sum(cross * drift)

        variance = sd**2 + 2 * sd * slope / jnp.abs(curvature + slope / sd)
        wanted = jnp.where(
            sd < _SMALL_SD, jnp.sqrt(jnp.maximum(variance, 0)), sd + slope / jnp.abs(curvature)
        )
        lowest = jnp.where(sd < _SMALL_SD, _LEAST_SD, sd / 4)
        highest = jnp.minimum(sd + jnp.maximum(0.5, sd / 2), 1.01 * _GREATEST_SD)
        move = jnp.clip(wanted, lowest, highest) - sd
        effects = swept.solution - drift * move
        # Near zero, rounding leaves `sd` uncertain, so convergence is judged by the variance.
        judged = jnp.append(effects, move * jnp.minimum(2 * sd + move, 1))
        size = self.limited(params, judged, last.held).size
        return self.limited(params, jnp.append(effects, move), last.held)._replace(size=size)

    def cluster_scores(self, params: Array) -> Array:
        integral = self._integral(params)
        return integral.mean(integral.node_scores) + integral.stretch

    @property
    def _columns(self) -> Array:
        """The design, with shape `(P, sides, N)`."""
        columns = self.fixed.design.columns
        return columns.reshape(len(columns), -1, len(self.fixed.data.weights))

    def _varies(self) -> Array:
        """Whether any cluster has two different responses."""
        data = self.fixed.data
        highest = jnp.max(jnp.where(data.seen, data.y, -1), axis=0)
        return jnp.any(data.seen & (data.y < highest[None]) & (data.weights > 0)[None])

    def _terms(self, eta: Array, shifts: Array, steady: Terms | None = None) -> Terms:
        """The terms when each cluster's predictors are shifted. The axes are `(sides, N)`."""
        found = self.fixed.moving_terms((eta + shifts[None]).ravel()).plus(steady)
        return jax.tree.map(lambda part: part.reshape(-1, len(shifts)), found)

    def _modes(self, eta: Array, sd: Array) -> Array:
        """Each cluster's mode of `g`, with implicit derivatives.

        It is found by Newton's method, whose steps are damped to about two units of the predictor.
        """
        tolerance = by_precision(eta, single=1e-3, double=1e-6)

        def slope(u: Array) -> Array:
            return sd * short_sum(self._terms(eta, sd * u).slope, 0) - u

        def advance(state: _ModeSearch) -> _ModeSearch:
            steps, u = state.steps, state.u
            terms = self._terms(eta, sd * u)
            curvature = jnp.maximum(1 + sd**2 * short_sum(terms.curvature, 0), _LEAST_CURVATURE)
            step = (sd * short_sum(terms.slope, 0) - u) / curvature
            # The damping grows, so that the steps cannot cycle.
            damped = step * lax.rsqrt(1 + (sd * step * (0.5 + steps / 8)) ** 2)
            return _ModeSearch(steps + 1, u + damped, jnp.max(jnp.abs(step)) * jnp.maximum(sd, 1))

        def is_unfinished(state: _ModeSearch) -> Array:
            return (state.steps < _MOST_MODE_STEPS) & (state.size > tolerance)

        def search(_: object, start: Array) -> Array:
            none = jnp.zeros_like(start[0])
            return lax.while_loop(is_unfinished, advance, _ModeSearch(none, start, none + 1)).u

        def divide(linearised: Callable[[Array], Array], right: Array) -> Array:
            """Solves the linearised equations, which are diagonal, as the clusters are apart."""
            return right / linearised(jnp.ones_like(right))

        return lax.custom_root(slope, jnp.zeros_like(eta[0]), search, divide)

    def _point(self, eta: Array, steady: Terms | None, sd: Array, u: Array) -> _Point:
        """`g` and its derivatives, at one value of `u` for each cluster."""
        terms = self._terms(eta, sd * u, steady)
        # The last column is ones. Times `u`, it is the design of `sd`.
        columns = jnp.pad(self._columns, ((0, 1), (0, 0), (0, 0)), constant_values=1)
        is_sd = (np.arange(len(columns)) == len(columns) - 1)[:, None]
        factors = jnp.where(is_sd, u[None], 1)
        slopes = _by_cluster(columns, terms.slope)
        curvatures = _by_cluster(columns, terms.curvature)
        return _Point(
            terms=terms,
            log=_by_cluster(columns[-1:], terms.log)[0] - u**2 / 2,
            slope=sd * slopes[-1] - u,
            curvature=1 + sd**2 * curvatures[-1],
            scores=slopes * factors,
            slope_scores=jnp.where(is_sd, slopes, 0) - sd * curvatures * factors,
        )

    def _integral(self, params: Array) -> _Integral:
        """Each cluster's quadrature, with the derivatives of its nodes in the parameters."""
        sd = params[-1]
        eta = self.fixed.design.predictor(params[:-1]).reshape(self._columns.shape[1:])
        mode = self._modes(eta, sd)
        point = functools.partial(self._point, eta, self.fixed.steady_terms(eta.ravel()), sd)
        rule = self._rule(point, mode)
        points = jax.vmap(point)(rule.nodes)
        logs = points.log + rule.log_weights
        log = jax.nn.logsumexp(logs, axis=0)
        scores = points.scores + points.slope[:, None] * rule.moves
        posterior = jnp.exp(logs - log[None])
        return _Integral(
            log + jnp.log(rule.scale),
            rule.nodes,
            points,
            posterior,
            rule.moves,
            scores,
            rule.stretch,
        )

    def _rule(self, point: Callable[[Array], _Point], mode: Array) -> _Rule:
        """Gauss and Hermite's nodes `z` and weights for a standard normal, at `m + z / sqrt(h)`.

        The mode `m` moves by `dg' / h`, and `h` changes both with the parameters and with the mode.
        """
        at_mode, along_u = jax.jvp(point, (mode,), (jnp.ones_like(mode),))
        h = jnp.maximum(at_mode.curvature, _LEAST_CURVATURE)
        mode_change = at_mode.slope_scores / h[None]
        h_change = along_u.curvature[None] * mode_change - along_u.slope_scores
        stretch = jnp.where(h[None] > _LEAST_CURVATURE, -h_change / (2 * h[None]), 0)
        z, weights = np.polynomial.hermite_e.hermegauss(self.count)
        log_weights = (np.log(weights / weights.sum()) + z**2 / 2).astype(mode.dtype)
        offsets = z.astype(mode.dtype)[:, None] * lax.rsqrt(h)[None]
        moves = mode_change[None] + offsets[:, None] * stretch[None]
        return _Rule(mode[None] + offsets, log_weights[:, None], lax.rsqrt(h), moves, stretch)

    def _evaluation(self, params: Array) -> Evaluation:
        """The posterior mean of the information, less the score's covariance (Louis 1982).

        Both are taken along the moving nodes. That leaves out only the nodes' second derivatives,
        whose effect is as small as the quadrature's error. At fixed nodes it would be far larger.
        """
        integral, weights = self._integral(params), self.fixed.data.weights
        points, moves = integral.points, integral.moves
        scores = integral.mean(integral.node_scores)
        centred = integral.node_scores - scores[None]
        curved = points.curvature[:, None] * moves - 2 * points.slope_scores
        shares = (integral.posterior * weights[None])[:, None]
        of_nodes = _summed_products(moves * shares, curved)
        of_nodes -= _summed_products(centred * shares, centred)
        of_spacing = cross_products(integral.stretch, integral.stretch, weights)
        return Evaluation(
            -total(weights[None], integral.log)[0],
            total(scores + integral.stretch, weights),
            self._mean_information(integral) + (of_nodes + of_nodes.T) / 2 + of_spacing,
        )

    def _mean_information(self, integral: _Integral) -> Array:
        """The posterior mean of the information that there would be if `u` were known."""
        fixed, terms, u = self.fixed, integral.points.terms, integral.nodes[:, None]
        means = jax.tree.map(lambda part: integral.mean(part).ravel(), terms)
        cross = fixed.design.score(integral.mean(terms.curvature * u).ravel() * fixed.weights)
        corner = total(fixed.weights[None], integral.mean(terms.curvature * u**2).ravel())
        top = jnp.concatenate([fixed.summed(means).information, cross[:, None]], axis=1)
        return jnp.concatenate([top, jnp.concatenate([cross, corner])[None]])


class OnGrid(RandomIntercept):
    """The same model, by the trapezoid rule on many even nodes, which do not move."""

    def fit(self) -> Fitted:
        fitted = super().fit()
        assert fitted.roughness is not None
        is_rough = (fitted.roughness > _GRID_SLACK) & (fitted.status <= Status.SEPARATED)
        return fitted._replace(status=worst(fitted.status, status_if(is_rough, Status.ROUGH)))

    def _rule(self, point: Callable[[Array], _Point], mode: Array) -> _Rule:
        mode, at_mode = lax.stop_gradient((mode, point(mode)))
        width = lax.rsqrt(jnp.maximum(at_mode.curvature, _LEAST_CURVATURE))
        reach = jnp.minimum(_WIDTHS * width, _REACH)
        places = np.linspace(-1, 1, self.count, dtype=mode.dtype)[:, None]
        log_weight = math.log(2 / (self.count - 1) / math.sqrt(2 * math.pi))
        still = jnp.zeros_like(at_mode.scores)
        nodes = mode[None] + places * reach[None]
        return _Rule(
            nodes,
            jnp.full_like(nodes, log_weight),
            reach,
            jnp.broadcast_to(still, (self.count, *still.shape)),
            still,
        )


def _df_by_share(inverse: Array, between: Array, df: Array, contrasts: Array) -> Array:
    moved = matmul(contrasts[:, :-1], inverse)
    shares = jnp.sum(matmul(moved, between) * moved, axis=1)
    shares /= jnp.maximum(jnp.sum(moved * contrasts[:, :-1], axis=1), 1e-30)
    return df / jnp.clip(shares**2, df / LARGEST_DF, 1)


def _by_cluster(columns: Array, values: Array) -> Array:
    """`(P, sides, N)` times `(sides, N)`, summed over the sides."""
    if len(values) <= _FEW_SIDES:
        return short_sum(columns * values[None], 1)
    return jnp.einsum("psn,sn->pn", columns, values, precision="highest")


def _summed_products(left: Array, right: Array) -> Array:
    """The outer products along `P` of two arrays `(Q, P, N)`, summed over nodes and clusters."""
    return jnp.sum(matmul(left, right.swapaxes(1, 2)), axis=0)


def _with_sd(first: Fitted, is_held: Array) -> Fitted:
    """Extends what the first fit says of existence to `sd`, which is held if it is zero."""
    inverse, solution, held, flat, is_definite = first.existence
    inverse, solution, flat = (jnp.pad(part, (0, 1)) for part in (inverse, solution, flat))
    existence = Swept(inverse, solution, jnp.append(held, is_held), flat, is_definite)
    return first._replace(existence=existence, curvatures=jnp.pad(first.curvatures, (0, 1)))
