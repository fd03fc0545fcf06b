"""Joint and pairwise likelihoods of a Gaussian copula, or of a mixture of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, matmul, poison, with_diagonal
from jaxord._margins.collection import Stack, merge_blocks
from jaxord._margins.discrete import Discrete
from jaxord._margins.mixing.given import stacked
from jaxord._margins.mixing.interface import Mixing
from jaxord._models.over_components import averaged, on_latent_scale
from jaxord._numerics import bivariate, ghk, normal
from jaxord._numerics.box import log_box, map_rows, marginalized
from jaxord._numerics.factorization import definite_cholesky
from jaxord._numerics.ghk import Estimate
from jaxord._numerics.normal import UNBOUNDED
from jaxord._numerics.rectangle import log_rectangle
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import sum_batches
from jaxord._runtime.platform import by_platform

Term: TypeAlias = Callable[[Array, Array], Array]


class Evidence(NamedTuple):
    """What rows of data say of the latent variables: `(variables, rows)`, in stacked order.

    Attributes:
        low: Lower limits of the discrete variables; unbounded if missing or impossible.
        high: Their upper limits.
        z: Values of the continuous variables; zero if missing or impossible.
        seen: Which values, of either kind, were observed.
        log_jacobian: Each row's sum of `log dz/dx`, less what widening has added to its intervals.
        supported: Which values are missing or on the support.
    """

    low: Array
    high: Array
    z: Array
    seen: Array
    log_jacobian: Array
    supported: Array

    @property
    def possible(self) -> Array:
        return jnp.all(self.supported, axis=0)


def gather_evidence(stack: Stack, x: AnyArray, widen: bool = True) -> Evidence:
    """Inverts the margins at `(d, rows)` observations, in which NaN is missing.

    An interval can be too narrow for its limits to give its probability, as that of a large count
    is. With `widen` it gets a width that floats can hold, and the probability is scaled back.
    """
    x = stack.to_stacked(jnp.asarray(x))
    parts = [
        block.invert(x[span] if block.discrete else x[span].astype(stack.dtype))
        for block, span in zip(stack.blocks, stack.spans(), strict=True)
    ]
    # These are the two limits of a discrete variable, or z and log dz/dx of a continuous one.
    first, second = (jnp.concatenate(side) for side in zip(*parts, strict=True))
    count = sum(block.size for block in stack.blocks if block.discrete)
    spans = zip(stack.blocks, stack.spans(), strict=True)
    masses = [block.log_mass(x[span]) for block, span in spans if block.discrete]
    # An empty slice of the joined logarithms made XLA lose the later calls to LAPACK.
    slopes = second[count:]
    seen, supported = ~jnp.isnan(x), jnp.concatenate([*masses, slopes]) > -jnp.inf
    used = seen & supported
    low = normal.finite(jnp.where(used[:count], first[:count], -jnp.inf), UNBOUNDED)
    high = normal.finite(jnp.where(used[:count], second[:count], jnp.inf), UNBOUNDED)
    log_jacobian = jnp.sum(jnp.where(used[count:], slopes, 0), axis=0)
    if widen and count:
        low, high, is_narrow = normal.resolved(low, high)
        excess = normal.log_interval(low, high) - jnp.concatenate(masses)
        # The limits of an exact count come from a quadrature, and its mass from a formula.
        kinds = [[not isinstance(block, Discrete)] * block.size for block in stack.blocks]
        is_scaled = is_narrow | (np.concatenate(kinds)[:count, None] & used[:count])
        log_jacobian -= jnp.sum(jnp.where(is_scaled, excess, 0), axis=0)
    z = jnp.where(used[count:], first[count:], 0)
    return Evidence(low, high, z, seen, log_jacobian, supported | ~seen)


@jax.jit
def bounds(stack: Stack, mixing: Mixing | None, x: AnyArray, ok: Array) -> tuple[Array, Array]:
    """The lower and upper latent limits of `(d, rows)` values, in the caller's order."""
    evidence = gather_evidence(stack, x, widen=False)
    is_possible = ok & evidence.supported

    def limits(ends: Array, side: float) -> Array:
        known = jnp.concatenate([jnp.where(jnp.abs(ends) < UNBOUNDED, ends, side), evidence.z])
        known = stack.to_given(poison(is_possible, jnp.where(evidence.seen, known, side)))
        return known if mixing is None else mixing.from_normal(known)

    return limits(evidence.low, -np.inf), limits(evidence.high, np.inf)


@kernel(effort="usual")
def joint(
    stack: Stack,
    latent: Array,
    mixing: Mixing | None,
    x: Array,
    ok: Array,
    key: Array | None,
    *,
    draws: int,
    complete: bool,
) -> Array:
    """The log-likelihood of each column of `x`.

    It is the normal log-density of the continuous variables' latent values, plus their
    log-Jacobian, plus the log-probability of the discrete variables' box given those values.
    `complete` says that nothing is missing.
    """
    evidence = gather_evidence(stack, x)
    latent = stack.to_stacked(latent, (0, 1))
    count = len(evidence.low)
    uniforms = ghk.quasi_uniforms(key, count, draws, stack.dtype) if count > 2 else None

    mixing = mixing and stacked(mixing, stack)
    shares, cost = (mixing.shares(draws), mixing.cost) if mixing else (1, 1)

    def row_log_prob(row: tuple[Any, Any, Array]) -> Array:
        lower, upper, seen = row
        known = len(seen) - count
        # Continuous variables first, so that one factor conditions the discrete ones on them.
        # With complete data the factor is the same for every row, and is computed once.
        observed: Array | int = count
        matrix, order = jnp.roll(latent, known, (0, 1)), None
        if not complete:
            order, observed = jnp.argsort(~seen[:count]), jnp.sum(seen[:count])
            index = jnp.concatenate([jnp.arange(count, len(seen)), order])
            matrix = marginalized(latent, seen)[index][:, index]

        def gaussian(factor: Array, low: Array, high: Array, z: Array, number: Any) -> Estimate:
            low, high = (low, high) if order is None else (low[order], high[order])
            if known:
                z = jax.scipy.linalg.solve_triangular(factor[:known, :known], z, lower=True)
            terms = normal.log_pdf(z) - jnp.log(jnp.diagonal(factor)[:known])
            mean, points = matmul(factor[known:, :known], z), uniforms
            if uniforms is not None and shares > 1:
                points = uniforms.reshape(count, shares, -1)[:, number % shares]
            box = log_box(factor[known:, known:], low - mean, high - mean, observed, points)
            return box._replace(value=box.value + jnp.sum(jnp.where(seen[count:], terms, 0)))

        return averaged(mixing, gaussian, definite_cholesky(matrix), lower, upper, seen).or_nan()

    work = len(latent) ** 2 + (count * draws // shares if count > 2 else 0)
    rows = jax.tree.map(jnp.transpose, (*_limits(mixing, evidence), evidence.seen))
    total = map_rows(row_log_prob, rows, work * cost) + evidence.log_jacobian
    return poison(ok, jnp.where(evidence.possible, total, -jnp.inf))


def _limits(mixing: Mixing | None, evidence: Evidence) -> tuple[Any, Any]:
    """The lower limits followed by the points, and the upper limits, as `averaged` takes them."""
    count, lower = len(evidence.low), jnp.concatenate([evidence.low, evidence.z])
    return on_latent_scale(mixing, lower, count), on_latent_scale(mixing, evidence.high, count)


@kernel(effort="usual")
def pairwise(stack: Stack, latent: Array, mixing: Mixing | None, x: Array, ok: Array) -> Array:
    """The sum of the bivariate log-likelihoods of all pairs, for each column of `x`."""
    evidence, mixing = gather_evidence(stack, x), mixing and stacked(mixing, stack)
    latent = with_diagonal(stack.to_stacked(latent, (0, 1)), 0)
    (count, rows), d = evidence.low.shape, len(latent)
    lower, upper = _limits(mixing, evidence)

    def by_rows(discrete: int, i: Array, j: Array) -> Array:
        pair = jnp.stack([i, j])
        first, seen = jax.tree.map(lambda each: each[pair], (lower, evidence.seen))
        second = jax.tree.map(lambda each: each[pair[:discrete]], upper) if discrete else x[:0]
        return _of_pair(mixing and mixing.rows(pair), latent[i, j], first, second, seen)

    terms: list[Term] = [functools.partial(by_rows, discrete) for discrete in range(3)]
    blocks = [block for block in stack.blocks if block.discrete]
    has_tables = bool(blocks) and all(isinstance(block, Discrete) for block in blocks)
    if has_tables and (max(block.width for block in blocks) + 1) ** 2 < rows:
        merged = merge_blocks(blocks, stack.dtype)
        assert isinstance(merged, Discrete)
        terms[2] = _by_table(merged, latent, mixing, stack.to_stacked(x)[:count])

    i, j = np.triu_indices(d, 1)
    total = (d - 1) * evidence.log_jacobian
    for discrete, term in enumerate(terms):
        chosen = (i < count).astype(int) + (j < count) == discrete
        total += sum_over_pairs(term, i[chosen], j[chosen], total, mixing.cost if mixing else 1)
    return poison(ok, jnp.where(evidence.possible, total, -jnp.inf))


def _of_pair(mixing: Mixing | None, rho: Array, lower: Any, upper: Any, seen: Array) -> Array:
    """The log-likelihoods of two variables, from `(2, n)` arrays. A discrete one comes first."""

    def of_row(lower: Any, upper: Any, seen: Array) -> Array:
        def gaussian(rho: Array, low: Array, high: Array, z: Array, _: Any) -> Estimate:
            if len(low) == 2:
                return Estimate(log_rectangle(low[0], high[0], low[1], high[1], rho))
            rho, own = jnp.where(seen[0] & seen[1], rho, 0), normal.log_pdf(z)
            if len(low) == 0:  # A missing value is at 0, and its density there is taken out.
                unseen = jnp.where(seen[0], 0, own[0]) + jnp.where(seen[1], 0, own[1])
                return Estimate(bivariate.log_density(z[0], z[1], rho) - unseen)
            limits = (bivariate.standardized(limit[0], z[0], rho) for limit in (low, high))
            given = normal.log_interval(*(normal.finite(limit, 1e9) for limit in limits))
            return Estimate(given + jnp.where(seen[1], own[0], 0))

        return averaged(mixing, gaussian, rho, lower, upper, seen).value

    return jax.vmap(of_row, 1)(lower, upper, seen)


def _by_table(block: Discrete, latent: Array, mixing: Mixing | None, x: Array) -> Term:
    """The term of two discrete variables, read from the table of their cells.

    With more rows than cells, that is quicker than a rectangle for each row.
    """
    codes, found = block.codes(x)
    edges = normal.finite(block.edges(), UNBOUNDED)
    # One more category stands for a missing or impossible value.
    possible = found & jnp.take_along_axis(block.log_masses() > -jnp.inf, codes, 1)
    codes, side = jnp.where(possible, codes, block.width), block.width + 1
    low = jnp.concatenate([edges[:, :-1], edges[:, :1]], axis=1)
    low, high, _ = normal.resolved(low, jnp.concatenate([edges[:, 1:], edges[:, -1:]], axis=1))
    limits = [on_latent_scale(mixing, ends, block.size) for ends in (low, high)]

    def term(i: Array, j: Array) -> Array:
        cells = jax.tree.map(
            lambda x: jnp.stack([jnp.repeat(x[i], side), jnp.tile(x[j], side)]), limits
        )
        own, seen = mixing and mixing.rows(jnp.stack([i, j])), jnp.ones((2, side**2), bool)
        return _of_pair(own, latent[i, j], cells[0], cells[1], seen)[codes[i] * side + codes[j]]

    return term


def sum_over_pairs(term: Term, i: np.ndarray, j: np.ndarray, like: Array, cost: int = 1) -> Array:
    """Adds up `term(i, j)` in batches of pairs, so that memory does not grow with their number."""
    if len(i) == 0:
        return jnp.zeros_like(like)

    def batch_sum(batch: Sequence[Any]) -> Array:
        i, j, real = batch
        return jnp.sum(jnp.where(real[:, None], jax.vmap(term)(i, j), 0), axis=0)

    most = by_platform(cpu=2**14, accelerator=2**22) // max(1, cost * len(like))
    real = np.ones(len(i), bool)  # The pairs that pad the last batch get False.
    return sum_batches(batch_sum, (i.astype(np.int32), j.astype(np.int32), real), most)
