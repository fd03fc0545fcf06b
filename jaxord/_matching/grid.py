"""The exact path for discrete pairs: sums over the grid of their two sets of thresholds.

A discrete variable is a sum of steps at its thresholds. So its moments with another are sums of
`C_ab`, the covariance of the indicators `X <= t_a` and `Y <= t_b`, from `bivariate.py`.

Each function takes a batch of pairs along the last axis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import bilinear
from jaxord._numerics import bivariate, normal
from jaxord._runtime.loops import sum_batches
from jaxord._runtime.sizes import pad
from jaxord._runtime.steering import broadcast_first

_STRIP_CELLS = 2**20  # A larger table is summed strip by strip.


class Steps(NamedTuple):
    """Discrete margins, as steps at thresholds.

    Attributes:
        cuts: Finite thresholds, with shape `(thresholds, variables)`.
        weights: For Pearson's correlation, the standardised step at each threshold. For Kendall's,
            the reciprocal root of the probability that two draws differ, in every row.
    """

    cuts: Array
    weights: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cuts.shape

    def padded(self, shape: list[int]) -> "Steps":
        """Pads with steps of no weight, at thresholds that no value reaches."""
        return Steps._make([pad(self.cuts, shape, normal.FAR), pad(self.weights, shape)])


Curve: TypeAlias = Callable[..., Array]


def _sum_strips(term: Callable[..., Array], rows: tuple[Array, ...], columns: int) -> Array:
    """Sums `term` over strips of `rows`, padded with rows of zeros, which must add nothing."""
    return sum_batches(lambda strip: term(*strip), tuple(rows), _STRIP_CELLS // columns)


def _corners(h: Array, k: Array, rho: Array) -> tuple[Array, ...]:
    """Arguments that broadcast to `(len(h), len(k), pairs)`, or have that shape if it is small."""
    shape = (len(h), len(k), len(rho))
    arguments = h[:, None], k[None, :], rho[None, None]
    if math.prod(shape) > bivariate.FEW_CELLS:
        return arguments
    return tuple(broadcast_first(x, shape) for x in arguments)


def pearson(a: Steps, b: Steps, rho: Array, cov: Curve = bivariate.indicator_cov) -> Array:
    """`sum_ab w_a w_b C_ab`. With `cov=extreme_cov` it gives the bounds."""

    def term(cuts: Array, weights: Array) -> Array:
        covariances = cov(*_corners(cuts, b.cuts, rho))
        return bilinear(weights, covariances, b.weights)

    return _sum_strips(term, a, len(b.cuts))


def kendall(
    a: Steps | None, b: Steps | None, rho: Array, cov: Curve = bivariate.indicator_cov
) -> Array:
    """Kendall's tau-b. `None` stands for a continuous margin, and beside a discrete one is `b`.

    For two continuous margins it is `2 asin(rho) / pi`. Otherwise it is the concordance, over the
    root of each discrete margin's probability that two draws differ.
    """
    if a is None:
        at_end = jnp.abs(rho) == 1
        sign = jnp.sign(rho)
        angle = jnp.arcsin(jnp.where(at_end, 0, rho))  # Its slope at the ends is infinite.
        return jnp.where(at_end, sign, angle * (2 / math.pi))
    if b is None:
        return a.weights[0] * _concordance_with_continuous(a.cuts, rho)
    return a.weights[0] * b.weights[0] * _concordance(a.cuts, b.cuts, rho, cov)


def _concordance(h: Array, k: Array, rho: Array, cov: Curve) -> Array:
    """`P(concordant) - P(discordant)` for two discrete variables.

    That is the sum over cells of the cell's probability times the CDF at its four corners, less 1,
    which cancels for weak correlations. Expanded about independence, it is

        2 sum_ab [p_a q_b C_ab + C_ab C_(a-1)(b-1) - C_a(b-1) C_(a-1)b],

    where `p_a` and `q_b` are the probabilities of the two categories that meet at a threshold.
    """
    rows, columns = normal.edges(h), normal.edges(k)
    column_mass = normal.interval(columns[:-2], columns[2:])

    def term(below: Array, cuts: Array, above: Array) -> Array:
        here, before = (cov(t[:, None], k[None, :], rho[None, None]) for t in (cuts, below))
        here, before = (jnp.pad(c, ((0, 0), (1, 1), (0, 0))) for c in (here, before))
        linear = bilinear(normal.interval(below, above), here[:, 1:-1], column_mass)
        quadratic = here[:, 1:] * before[:, :-1] - here[:, :-1] * before[:, 1:]
        return 2 * (linear + jnp.sum(quadratic, axis=(0, 1)))

    return _sum_strips(term, (rows[:-2], h, rows[2:]), len(k))


def _concordance_with_continuous(cuts: Array, rho: Array) -> Array:
    """`P(concordant) - P(discordant)` for a discrete variable and a continuous one.

    We integrate its slope in `asin(rho)`, from 0, by a Gauss-Legendre rule. Price's theorem gives
    that slope as

        sqrt(2) / pi sum_a s exp(-t_a^2 / 2q) P(t_(a-1) < m_a + s Z <= t_(a+1)),

    with `q = 1 - rho^2 / 2`, `s^2 = (1 - rho^2) / q` and `m_a = rho^2 t_a / 2q`. At `rho = +-1`
    every pair that is not tied is concordant, or every one discordant.
    """
    edges = normal.edges(cuts)
    at_end = jnp.abs(rho) == 1
    angle = jnp.arcsin(jnp.where(at_end, 0, rho))

    def add_node(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = item
        sine, cosine = jnp.sin(angle * node)[None, :], jnp.cos(angle * node)[None, :]
        q = 1 - sine**2 / 2
        mean, sd = sine**2 / 2 * cuts / q, cosine * lax.rsqrt(q)
        nearby = normal.interval((edges[:-2] - mean) / sd, (edges[2:] - mean) / sd)
        slope = jnp.sum(sd * jnp.exp(-(cuts**2) / (2 * q)) * nearby, axis=0)
        return total + weight * slope, None

    zero = jnp.zeros_like(rho * cuts[0])
    integral, _ = lax.scan(add_node, zero, normal.legendre(48, rho.dtype))
    probs = normal.interval(edges[:-1], edges[1:])
    untied = jnp.sum(probs * (1 - probs), axis=0)
    return jnp.where(at_end, jnp.sign(rho) * untied, angle * integral * (math.sqrt(2) / math.pi))
