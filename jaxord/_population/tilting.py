"""Weights for a pool of rows that give it the wanted margins and correlations.

Each row has features `g`: an indicator of each category, and the product of each pair of scores,
all less their targets. Among the weights that give the features a mean of zero, those nearest to
given weights `w`, in relative entropy, are proportional to `w exp(tilt . g)`. The tilt minimises
the convex dual `log sum w exp(tilt . g)`, which we solve by Newton's method.

If the pool cannot reach the target, that minimum is at infinity. So the dual has a ridge penalty,
which the caller lowers step by step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, by_precision, matmul, with_diagonal
from jaxord._numerics import normal
from jaxord._numerics.conjugate_gradients import conjugate_gradients
from jaxord._numerics.draws import uniforms
from jaxord._runtime.compilation import kernel

_FORMED = 640  # Up to this many constraints the Hessian is formed; beyond, it is only applied.
_STEPS = 10
_FLATTEN = 0.7  # Resampling by this power of the weight keeps the light rows of a sharp target.


class Goal(NamedTuple):
    """What a population must have.

    Attributes:
        scores: The standardised value or midrank of each category, `(d, k)`.
        edges: The latent thresholds, between stand-ins for the infinite ends.
        owner: For each category whose share is constrained, its variable.
        code: Its code.
        share: Its probability.
        target: The correlation matrix, with 0 for a constant.
    """

    scores: Array
    edges: Array
    owner: Array
    code: Array
    share: Array
    target: Array

    def unpack(self, tilt: AnyArray) -> tuple[Array, Array]:
        """The tilt of each category, `(d, k)`, and the symmetric matrix of those of the pairs."""
        count = len(self.share)
        categories = jnp.zeros_like(self.scores).at[self.owner, self.code]
        by_category = categories.set(tilt[:count] / jnp.sqrt(self.share))
        upper = np.triu_indices(len(self.target), 1)
        half = jnp.zeros_like(self.target).at[upper].set(tilt[count:])
        return by_category, half + half.T


class Tilted(NamedTuple):
    """The result of `reweight`.

    Attributes:
        log_weights: The rows' new log-probabilities.
        tilt: The tilt that leads to them from the old ones.
        error: The largest error of a correlation.
        margin_error: The largest error of a category's probability.
        excess: How far the target lies beyond every row, in the tilt's direction. If it is
            positive, no weights on this pool reach the target.
        products: How many products with the Hessian were taken, if that was too large to form.
    """

    log_weights: Array
    tilt: Array
    error: Array
    margin_error: Array
    excess: Array
    products: Any


class Features(NamedTuple):
    """The features of a pool's rows, less their targets, as functions that need not store them.

    Attributes:
        energy: Takes a tilt, and returns `tilt . g` for each row.
        moments: Takes a weight for each row, and returns the weighted sum of `g`.
        direction: Takes the weights, the features' means and the dual's gradient. It returns the
            number of Hessian products that it used, and the Newton step.
    """

    energy: Callable[[Array], Array]
    moments: Callable[[Array], Array]
    direction: Callable[[Array, Array, Array], tuple[Any, Array]]


class _Newton(NamedTuple):
    """The state of the search. `gap` holds the features' means, which are zero at the target."""

    step: Any
    done: Any
    products: Any
    tilt: Array
    log_weights: Array
    gap: Array


def tilt_weights(
    features: Features, ridges: Array, log_weights: Array, ridge: Array, enough: Array | float
) -> _Newton:
    """Takes a few Newton steps on the dual, each with the best of sixteen lengths.

    `ridges` has the penalty of each feature, and `ridge` is that of the pairs. The search stops
    early once no entry of the gradient is above `enough`.
    """
    (energy, moments, direction), dtype = features, log_weights.dtype
    eps = float(jnp.finfo(dtype).eps)

    def advance(state: _Newton) -> _Newton:
        step, _, products, tilt, log_weights, gap = state
        gradient = gap + ridges * tilt
        used, move = direction(jnp.exp(log_weights), gap, gradient)
        move = jnp.nan_to_num(move, posinf=0, neginf=0)
        change, lengths = energy(move), (2 * 0.5 ** np.arange(16)).astype(dtype)
        # The fall in the dual, from differences, so that it keeps its digits near the solution.
        rises = lengths[:, None] * change[None]
        weights = jnp.exp(log_weights)[None]
        terms = jnp.where(
            rises < 1, weights * jnp.expm1(rises), jnp.exp(log_weights[None] + rises) - weights
        )
        dual = jnp.log1p(jnp.maximum(jnp.sum(terms, axis=1), eps - 1))
        dual += lengths * (jnp.sum(ridges * tilt * move) + lengths / 2 * jnp.sum(ridges * move**2))
        length = jnp.where(jnp.min(dual) < 0, jnp.asarray(lengths)[jnp.argmin(dual)], 0)
        tilt, log_weights = tilt + length * move, jax.nn.log_softmax(log_weights + length * change)
        gap = moments(jnp.exp(log_weights))
        left, far = (jnp.max(jnp.abs(x), initial=0) for x in (gap + ridges * tilt, gap))
        # What the ridge leaves need not be found closely, unless only the margins are wanted.
        done = (length == 0) | (left < jnp.maximum(enough, jnp.where(ridge < 1, far / 50, 0)))
        return _Newton(step + 1, done, products + used, tilt, log_weights, gap)

    log_weights = jax.nn.log_softmax(log_weights)
    start = _Newton(0, False, 0, jnp.zeros_like(ridges), log_weights, moments(jnp.exp(log_weights)))
    return lax.while_loop(lambda state: (state.step < _STEPS) & ~state.done, advance, start)


@jax.jit
def reweight(goal: Goal, codes: Array, log_weights: Array, ridge: Array, enough: Array) -> Tilted:
    """Tilts the weights of `(rows, d)` codes toward the goal's margins and correlations.

    The ridge is for the correlations. The margins have next to none, so they are met first.
    """
    dtype, count = goal.scores.dtype, len(goal.share)
    upper = np.triu_indices(codes.shape[1], 1)
    eps, root = float(jnp.finfo(dtype).eps), jnp.sqrt(goal.share)
    z = jnp.take_along_axis(goal.scores.T, codes, axis=0)
    indicators = (codes[:, goal.owner] == goal.code[None]).astype(dtype)
    # Scaled to a variance near 1, so that rare categories converge as fast as common ones.
    categories = (indicators - goal.share[None]) / root[None]
    size = count + len(upper[0])
    ridges = jnp.where(np.arange(size) < count, jnp.minimum(ridge * 1e-3, 1e-9), ridge)

    def energy(tilt: Array) -> Array:
        pairs = goal.unpack(tilt)[1]
        products = jnp.sum(matmul(z, pairs) * z, axis=1) - jnp.sum(pairs * goal.target)
        return matmul(categories, tilt[:count]) + products / 2

    def moments(weights: Array) -> Array:
        products = matmul(z.T, z * weights[:, None]) - goal.target * jnp.sum(weights)
        return jnp.concatenate([matmul(weights, categories), products[upper]])

    def direction(weights: Array, gap: Array, gradient: Array) -> tuple[Any, Array]:
        if size <= _FORMED:
            # The Hessian is the features' covariance matrix under the weights, plus the ridges.
            products = z[:, upper[0]] * z[:, upper[1]] - goal.target[upper][None]
            features = jnp.concatenate([categories, products], 1)
            features = (features - gap[None]) * jnp.sqrt(weights)[:, None]
            hessian = matmul(features.T, features)
            jitter = by_precision(z, single=1e-6, double=1e-13)
            diagonal = jnp.diagonal(hessian) * (1 + 64 * eps) + ridges + jitter
            factor = jnp.linalg.cholesky(with_diagonal(hessian, diagonal[None]))
            return 0, jax.scipy.linalg.cho_solve((factor, True), -gradient)

        def apply(v: Array) -> Array:
            change = energy(v)
            return moments(weights * (change - matmul(weights, change))) + ridges * v

        squares = matmul(z.T**2, z**2 * weights[:, None])[upper]
        scale = jnp.concatenate([matmul(weights, categories**2), squares]) + ridges + 1e-6
        return conjugate_gradients(apply, -gradient, scale, 0.05)

    found = tilt_weights(Features(energy, moments, direction), ridges, log_weights, ridge, enough)
    error = jnp.max(jnp.abs(found.gap[count:]), initial=0)
    margin_error = jnp.max(jnp.abs(found.gap[:count] * root), initial=0)
    excess = -jnp.max(energy(found.tilt)) / jnp.sum(jnp.abs(found.tilt))
    return Tilted(found.log_weights, found.tilt, error, margin_error, excess, found.products)


@kernel(effort="light")
def renew(
    key: Array, goal: Goal, precision: Array, tilt: AnyArray, latent: AnyArray, log_weights: Array
) -> tuple[Array, Array]:
    """Resamples a pool by weight, and moves the repeats by a Gibbs sweep under the tilted copula.

    A row that is drawn at all stays once as it is, so what the pool could reach is not lost.
    """
    size, d = latent.shape
    u = uniforms(key, (2 * d + 1, size), latent.dtype)
    chance = jax.nn.softmax(_FLATTEN * log_weights)
    spots = (jnp.arange(size // 2, dtype=u.dtype) + u[-1, 0]) / (size // 2)
    # Systematic resampling of half the pool. Each pick is taken twice, so that half can move.
    picked = jnp.minimum(jnp.searchsorted(jnp.cumsum(chance), spots), size - 1)
    parents = jnp.repeat(picked, 2, total_repeat_length=size)
    repeat = jnp.pad(parents[1:] == parents[:-1], (1, 0))
    by_category, pairs = goal.unpack(tilt)
    z = latent[parents].T
    scores = jnp.take_along_axis(goal.scores, to_codes(goal, z.T).T, axis=1)

    def redraw(state: tuple[Array, ...], item: tuple[Array, ...]) -> tuple[Any, None]:
        """Draws variable `j` given the rest: first its category, then its place within that."""
        (z, scores), (j, pick, within) = state, item
        sd = lax.rsqrt(precision[j, j])
        mean = z[j] - matmul(precision[j], z) * sd**2
        ends = (goal.edges[j][:, None] - mean[None]) / sd
        pull = by_category[j][:, None] + goal.scores[j][:, None] * matmul(pairs[j], scores)[None]
        logits = normal.log_interval(ends[:-1], ends[1:]) + pull
        below = jnp.cumsum(jax.nn.softmax(logits, axis=0), 0)
        code = jnp.sum(below[:-1] < (pick * below[-1])[None], axis=0)
        low, high = (jnp.take_along_axis(ends, code[None] + side, 0)[0] for side in (0, 1))
        drawn = mean + sd * normal.draw_between(low, high, within)
        score = goal.scores[j][code]
        z = z.at[j].set(jnp.where(repeat, drawn, z[j]))
        scores = scores.at[j].set(jnp.where(repeat, score, scores[j]))
        return (z, scores), None

    z = lax.scan(redraw, (z, scores), (jnp.arange(d), u[:d], u[d:-1]))[0][0]
    return z.T, ((1 - _FLATTEN) * log_weights)[parents]


@jax.jit
def to_codes(goal: Goal, latent: AnyArray) -> Array:
    """The categories in which `(rows, d)` latent values lie."""
    return jax.vmap(jnp.searchsorted, (0, 1), 1)(goal.edges[:, 1:-1], latent).astype(jnp.int32)
