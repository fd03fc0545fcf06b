"""Joint and pairwise likelihoods of a Gaussian copula."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, matmul, poison, with_diagonal
from jaxord._margins.collection import Stack, merge_blocks
from jaxord._margins.discrete import Discrete
from jaxord._numerics import bivariate, ghk, normal
from jaxord._numerics.box import log_box, map_rows, marginalized
from jaxord._numerics.factorization import definite_cholesky
from jaxord._numerics.normal import UNBOUNDED
from jaxord._numerics.rectangle import log_rectangle
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import sum_batches
from jaxord._runtime.platform import by_platform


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
    logs = jnp.concatenate([*masses, second[count:]])
    seen, supported = ~jnp.isnan(x), logs > -jnp.inf
    used = seen & supported
    low = normal.finite(jnp.where(used[:count], first[:count], -jnp.inf), UNBOUNDED)
    high = normal.finite(jnp.where(used[:count], second[:count], jnp.inf), UNBOUNDED)
    log_jacobian = jnp.sum(jnp.where(used[count:], logs[count:], 0), axis=0)
    if widen and count:
        low, high, is_narrow = normal.resolved(low, high)
        excess = normal.log_interval(low, high) - logs[:count]
        # The limits of an exact count come from a quadrature, and its mass from a formula.
        kinds = [[not isinstance(block, Discrete)] * block.size for block in stack.blocks]
        is_scaled = is_narrow | (np.concatenate(kinds)[:count, None] & used[:count])
        log_jacobian -= jnp.sum(jnp.where(is_scaled, excess, 0), axis=0)
    z = jnp.where(used[count:], first[count:], 0)
    return Evidence(low, high, z, seen, log_jacobian, supported | ~seen)


@jax.jit
def bounds(stack: Stack, x: AnyArray, ok: Array) -> tuple[Array, Array]:
    """The lower and upper latent limits of `(d, rows)` values, in the caller's order."""
    evidence = gather_evidence(stack, x, widen=False)
    is_possible = ok & evidence.supported

    def limits(ends: Array, side: float) -> Array:
        known = jnp.concatenate([jnp.where(jnp.abs(ends) < UNBOUNDED, ends, side), evidence.z])
        return stack.to_given(poison(is_possible, jnp.where(evidence.seen, known, side)))

    return limits(evidence.low, -np.inf), limits(evidence.high, np.inf)


@kernel(effort="usual")
def joint(
    stack: Stack,
    latent: Array,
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

    def row_log_prob(row: tuple[Array, Array, Array, Array]) -> Array:
        low, high, z, seen = row
        # Continuous variables first, so that one factor conditions the discrete ones on them.
        # With complete data the factor is the same for every row, and is computed once.
        observed: Array | int = count
        matrix = jnp.roll(latent, len(z), (0, 1))
        if not complete:
            order, observed = jnp.argsort(~seen[:count]), jnp.sum(seen[:count])
            index = jnp.concatenate([jnp.arange(count, len(seen)), order])
            low, high, matrix = low[order], high[order], marginalized(latent, seen)[index][:, index]
        factor = definite_cholesky(matrix)
        known = len(z)
        whitened = z
        if known:
            whitened = jax.scipy.linalg.solve_triangular(factor[:known, :known], z, lower=True)
        terms = normal.log_pdf(whitened) - jnp.log(jnp.diagonal(factor)[:known])
        mean = matmul(factor[known:, :known], whitened)
        discrete = log_box(factor[known:, known:], low - mean, high - mean, observed, uniforms)
        return jnp.sum(jnp.where(seen[count:], terms, 0)) + discrete

    work = len(latent) ** 2 + (count * draws if count > 2 else 0)
    rows = (evidence.low.T, evidence.high.T, evidence.z.T, evidence.seen.T)
    total = map_rows(row_log_prob, rows, work) + evidence.log_jacobian
    return poison(ok, jnp.where(evidence.possible, total, -jnp.inf))


@kernel(effort="usual")
def pairwise(stack: Stack, latent: Array, x: Array, ok: Array) -> Array:
    """The sum of the bivariate log-likelihoods of all pairs, for each column of `x`.

    A continuous variable's own log-density is in `d - 1` pairs. It is added once with that
    weight, and the terms of the pairs leave it out.
    """
    low, high, z, seen, log_jacobian, supported = gather_evidence(stack, x)
    latent = with_diagonal(stack.to_stacked(latent, (0, 1)), 0)
    count, rows = low.shape
    d = len(latent)

    def correlation(i: Array, j: Array) -> Array:
        return jnp.where(seen[i] & seen[j], latent[i, j], 0)

    def two_discrete(i: Array, j: Array) -> Array:
        return log_rectangle(low[i], high[i], low[j], high[j], latent[i, j][None])

    def mixed(i: Array, j: Array) -> Array:
        given, rho = z[j - count], correlation(i, j)
        limits = (bivariate.standardized(limit[i], given, rho) for limit in (low, high))
        return normal.log_interval(*(normal.finite(limit, 1e9) for limit in limits))

    def two_continuous(i: Array, j: Array) -> Array:
        first, second = z[i - count], z[j - count]
        independent = normal.log_pdf(first) + normal.log_pdf(second)
        return bivariate.log_density(first, second, correlation(i, j)) - independent

    blocks = [block for block in stack.blocks if block.discrete]
    has_tables = bool(blocks) and all(isinstance(block, Discrete) for block in blocks)
    discrete_term: Callable[[Array, Array], Array] = two_discrete
    if has_tables and (max(block.width for block in blocks) + 1) ** 2 < rows:
        merged = merge_blocks(blocks, stack.dtype)
        assert isinstance(merged, Discrete)
        discrete_term = _by_table(merged, latent, stack.to_stacked(x)[:count])

    i, j = np.triu_indices(d, 1)
    continuous_members = (i >= count).astype(int) + (j >= count)
    marginal = jnp.sum(jnp.where(seen[count:], normal.log_pdf(z), 0), axis=0) + log_jacobian
    total = (d - 1) * marginal
    for members, term in enumerate((discrete_term, mixed, two_continuous)):
        chosen = continuous_members == members
        total += sum_over_pairs(term, i[chosen], j[chosen], total)
    return poison(ok, jnp.where(jnp.all(supported, axis=0), total, -jnp.inf))


def _by_table(block: Discrete, latent: Array, x: Array) -> Callable[[Array, Array], Array]:
    """The term of two discrete variables, read from the table of their cells.

    With more rows than cells, that is quicker than a rectangle for each row.
    """
    codes, found = block.codes(x)
    edges = normal.finite(block.edges(), UNBOUNDED)
    # One more category stands for a missing or impossible value.
    possible = found & jnp.take_along_axis(block.log_masses() > -jnp.inf, codes, 1)
    codes = jnp.where(possible, codes, block.width)
    low = jnp.concatenate([edges[:, :-1], edges[:, :1]], axis=1)
    low, high, _ = normal.resolved(low, jnp.concatenate([edges[:, 1:], edges[:, -1:]], axis=1))

    def term(i: Array, j: Array) -> Array:
        limits = (low[i][:, None], high[i][:, None], low[j][None, :], high[j][None, :])
        return log_rectangle(*limits, latent[i, j][None, None])[codes[i], codes[j]]

    return term


def sum_over_pairs(
    term: Callable[[Array, Array], Array], i: np.ndarray, j: np.ndarray, like: Array
) -> Array:
    """Adds up `term(i, j)` in batches of pairs, so that memory does not grow with their number."""
    if len(i) == 0:
        return jnp.zeros_like(like)

    def batch_sum(batch: Sequence[Any]) -> Array:
        i, j, real = batch
        return jnp.sum(jnp.where(real[:, None], jax.vmap(term)(i, j), 0), axis=0)

    most = by_platform(cpu=2**14, accelerator=2**22) // max(1, len(like))
    real = np.ones(len(i), bool)  # The pairs that pad the last batch get False.
    return sum_batches(batch_sum, (i.astype(np.int32), j.astype(np.int32), real), most)
