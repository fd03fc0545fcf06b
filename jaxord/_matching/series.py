"""The fast path: a pair's correlation as a power series in its latent correlation.

By Mehler's formula `c(rho) = sum_n a_in a_jn rho^n`, where `a_in` are the Hermite coefficients of
margin `i`. Stopping after `N` terms errs by at most `|rho|^(N+1) sqrt(r_i r_j)`, where `r_i` is
the variance that those terms leave out. So every result comes with a certificate.

Coefficients have shape `(terms, variables)`; or, under a t copula, `(terms, scales, variables)`,
and then their products are summed over the scales.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision, matmul, outer
from jaxord._base.control import batch_max, map_in_batches
from jaxord._base.platform import by_platform
from jaxord._numerics.roots import solve_correlation

_CHUNK = 16
_PER_ORDER = 16  # Each derivative converges more slowly, so it is held to a smaller tolerance.
_FEW_VARIABLES = 64  # Up to here, compile time matters more than run time.


def _chunk(d: int) -> int:
    """How many terms to unroll into one pass."""
    return 1 if d <= 8 else 4 if d <= _FEW_VARIABLES else _CHUNK


def products(a: Array, b: Array) -> Array:
    """One term of every pair."""
    return outer(a, b) if a.ndim == 1 else matmul(a.T, b)


def _squares(coefs: Array) -> Array:
    squares = lax.stop_gradient(coefs) ** 2
    return squares if coefs.ndim == 2 else jnp.sum(squares, axis=1)


def _tolerance(coefs: Array) -> float:
    return by_precision(coefs, single=1e-7, double=1e-12)


def certified_limit(coefs: Array) -> float:
    """The latent correlation up to which the series is exact for any margins."""
    return _tolerance(coefs) ** (1 / (len(coefs) + 1))


def remainder(coefs: Array) -> Array:
    """`sqrt(r_i)` after all the terms, or 0 where that cannot be told from rounding."""
    total = jnp.sum(lax.stop_gradient(coefs) ** 2, axis=0)
    left = 1 - total - 8 * jnp.finfo(total.dtype).eps
    return jnp.sqrt(jnp.where((total > 0) & (left > 0), left, 0))


def _remainders(coefs: Array, chunk: int) -> Array:
    """`sqrt(r_i)` after each chunk of terms."""
    parts = jnp.sum(_squares(coefs).reshape(-1, chunk, coefs.shape[-1]), axis=1)
    total = jnp.sum(parts, axis=0, keepdims=True)
    # Summing from the far end keeps the small remainders of smooth margins above rounding.
    beyond = jnp.where(total > 0, jnp.maximum(1 - total, 0), 0)
    return jnp.sqrt(lax.cumsum(jnp.concatenate([parts[1:], beyond]), 0, reverse=True))


def _chunks_needed(rho: Array, remainder: Array, chunk: int, tolerance: Array | float) -> Array:
    largest = jnp.max(jnp.where(jnp.isnan(rho), 0, jnp.abs(rho)))
    powers = (chunk * np.arange(1, len(remainder)) + 1).astype(rho.dtype)
    return 1 + jnp.sum(largest**powers * remainder[:-1] > tolerance, dtype=jnp.int32)


def chunks_enough(rho: Array, terms: int, chunk: int, tolerance: Array | float) -> Array:
    """Enough for any margins, from a formula that takes fewer kernels than a search."""
    largest = jnp.max(jnp.where(jnp.isnan(rho), 0, jnp.abs(rho)))
    chunks = jnp.log(tolerance) / (chunk * jnp.log(jnp.clip(largest, 1e-3, 0.9999)))
    return jnp.minimum(chunks.astype(jnp.int32) + 1, -(-terms // chunk))


def _largest(remainder: Array) -> Array:
    return jnp.max(jnp.where(jnp.isnan(remainder), 0, remainder), axis=1)


def _horner(left: Array, right: Array, rho: Array, chunks: Any, chunk: int) -> tuple[Array, Array]:
    """The series and its slope on a tile, from the first `chunks * chunk` terms."""

    def add_chunk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left_over, value, slope = state
        first = (left_over - 1) * chunk
        a, b = (lax.dynamic_slice_in_dim(side, first, chunk) for side in (left, right))
        for term in reversed(range(chunk)):
            product = products(a[term], b[term])
            value = value * rho + product
            slope = slope * rho + product * (first + term + 1).astype(rho.dtype)
        return left_over - 1, value, slope

    zero = jnp.zeros_like(rho)
    _, value, slope = lax.while_loop(lambda state: state[0] > 0, add_chunk, (chunks, zero, zero))
    return value * rho, slope


def solve(coefs: Array, target: Array, limit: Array, settle: Array | None) -> tuple[Array, ...]:
    """Solves every pair, tile by tile.

    Args:
        coefs: Hermite coefficients.
        target: A symmetric matrix; its diagonal is ignored.
        limit: A pair is solved up to the larger of its two variables' limits.
        settle: Whether the slopes at the roots must be exact; `None` gives no slopes.

    Returns:
        The latent correlations, with a zero diagonal, how far each misses its target, and slopes.
    """
    d = len(target)
    chunk = _chunk(d)
    size = -(-d // -(-d // by_platform(cpu=64, accelerator=1024)))
    remainders = _remainders(coefs, chunk) if chunk == _CHUNK else None
    error: Any = np.asarray(_tolerance(target), target.dtype)
    if settle is not None:
        error = jnp.where(settle, error / _PER_ORDER, error)

    def solve_tile(i: Array, j: Array) -> tuple[Array, ...]:
        def sides(array: Array) -> list[Array]:
            return [lax.dynamic_slice_in_dim(array, at, size, axis=-1) for at in (i, j)]

        left, right = sides(coefs)
        bound = None if remainders is None else jnp.multiply(*map(_largest, sides(remainders)))
        index = jnp.arange(size, dtype=jnp.int32)
        on_diagonal = (i + index)[:, None] == (j + index)[None, :]
        goal = lax.dynamic_slice(target, (i, j), (size, size))
        goal = jnp.where(on_diagonal, 0 * goal, goal)  # Keeps NaN.
        row_limit, column_limit = sides(limit)
        reach = jnp.maximum(row_limit[:, None], column_limit[None, :])

        def evaluate(rho: Array) -> tuple[Array, Array]:
            if bound is None:
                chunks = chunks_enough(rho, len(coefs), chunk, error)
            else:
                chunks = _chunks_needed(rho, bound, chunk, error)
            value, slope = _horner(left, right, rho, chunks, chunk)
            return value - goal, slope

        linear = products(left[0], right[0])
        start = jnp.clip(goal / jnp.where(linear > 0, linear, 1), -reach, reach)
        if chunk == _CHUNK:  # The first chunk alone brings most pairs within one full step.

            def improve(_: Any, rho: Array) -> Array:
                value, slope = _horner(left, right, rho, jnp.int32(1), chunk)
                return jnp.clip(rho - (value - goal) / jnp.maximum(slope, 1e-3), -reach, reach)

            start = lax.fori_loop(0, 2, improve, start)
        tolerance = 2 * float(jnp.finfo(goal.dtype).eps) * jnp.abs(goal)
        rho, miss, *slope = solve_correlation(
            evaluate, start, limit=reach, tolerance=tolerance, settle=settle
        )
        return rho, jnp.abs(miss), *slope

    if size == d:
        return solve_tile(jnp.int32(0), jnp.int32(0))

    def store_tile(results: Any, corner: Any) -> tuple[Any, None]:
        i, j = corner

        def store(result: Array, tile: Array) -> Array:
            result = lax.dynamic_update_slice(result, tile, (i, j))
            return lax.dynamic_update_slice(result, tile.T, (j, i))

        return jax.tree.map(store, results, solve_tile(i, j)), None

    starts = np.minimum(np.arange(0, d, size), d - size).astype(np.int32)
    corners = starts[np.transpose(np.triu_indices(len(starts)))]
    # Under shard_map it varies as both inputs do.
    empty = jnp.zeros_like(target * coefs.ravel()[0])
    return lax.scan(store_tile, (empty,) * (2 if settle is None else 3), corners)[0]


def _power_sum(left: Array, right: Array, rho: Array) -> Array:
    """`sum_n left[n, i] right[n, j] rho[i, j]^n` from `n = 0`, in a form cheap to transpose."""
    terms, d = len(right), len(rho)

    @jax.checkpoint
    def row(item: tuple[Array, Array]) -> Array:
        weights, x = item
        if right.ndim == 3:
            return jnp.sum(
                jnp.einsum("qn,nqj->nj", weights, right, precision="highest") * _powers(x, terms), 0
            )
        return matmul(weights, _powers(x, terms) * right)

    rows = max(1, by_platform(cpu=2**15, accelerator=2**24) // (terms * d))
    return map_in_batches(row, (left.T, rho), rows)


def _powers(x: Array, count: int) -> Array:
    """`x^0, ..., x^(count - 1)` by repeated squaring, which is smooth at 0 and fuses."""
    exponents = np.arange(count)[:, None]
    result, square = jnp.ones((count, len(x)), x.dtype), x[None, :]
    for bit in range((count - 1).bit_length()):
        result, square = jnp.where(exponents >> bit & 1 == 1, result * square, result), square**2
    return result


def _adaptive_sum(left: Array, right: Array, rho: Array) -> Array:
    """`_power_sum` without the terms that the certificate shows to be negligible."""
    if len(rho) <= _FEW_VARIABLES:
        return _power_sum(left, right, rho)
    bound = _largest(_remainders(right, 64)) ** 2
    chunks = _chunks_needed(lax.stop_gradient(rho), bound, 64, _tolerance(rho))

    def first_terms(terms: int, left: Array, right: Array, rho: Array) -> Array:
        return _power_sum(left[:terms], right[:terms], rho)

    branches = (functools.partial(first_terms, terms) for terms in (len(right), 64))
    return lax.cond(batch_max(chunks) > 1, *branches, left, right, rho)


def evaluate(coefs: Array, rho: Array) -> Array:
    """The series for every pair, at a symmetric matrix of latent correlations."""
    return _derivative(coefs, rho, 0)


def _shifted(coefs: Array, order: int) -> tuple[Array, np.ndarray]:
    """The coefficients that a derivative keeps, and the factor that it gives each term."""
    dropped = max(order - 1, 0)
    powers = np.arange(1, len(coefs) + 1)[:, None] + dropped
    factors = np.prod(powers - np.arange(order), axis=1, keepdims=True, dtype=float)
    kept = jnp.pad(coefs[dropped:], [(0, dropped)] + [(0, 0)] * (coefs.ndim - 1))
    return kept, factors.astype(coefs.dtype).reshape(-1, *(1,) * (coefs.ndim - 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _derivative(coefs: Array, rho: Array, order: int) -> Array:
    """A derivative of the series in `rho`, by Horner's rule on as many terms as it needs."""
    kept, factors = _shifted(coefs, order)
    chunk = _chunk(len(rho))
    chunks = chunks_enough(rho, len(coefs), chunk, _tolerance(rho) / _PER_ORDER**order)

    def add_chunk(step: Array, total: Array) -> Array:
        first = (chunks - 1 - step) * chunk
        a, scale = (lax.dynamic_slice_in_dim(x, first, chunk) for x in (kept, factors))
        for term in reversed(range(chunk)):
            total = total * rho + products(a[term], a[term]) * scale[term].ravel()[0]
        return total

    total = lax.fori_loop(jnp.int32(0), chunks, add_chunk, jnp.zeros_like(rho * coefs.ravel()[0]))
    return total if order else total * rho


def _derivative_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (coefs, rho), (coefs_change, rho_change) = primals, tangents
    change = jnp.zeros_like(rho)
    if not isinstance(coefs_change, jax.custom_derivatives.SymbolicZero):
        (moved, factors), (kept, _) = _shifted(coefs_change, order), _shifted(coefs, order)
        half = _adaptive_sum(factors * moved, kept, rho)
        change += (half + half.T) * (1 if order else rho)
    if not isinstance(rho_change, jax.custom_derivatives.SymbolicZero):
        change += rho_change * _derivative(coefs, rho, order + 1)
    return _derivative(coefs, rho, order), change


_derivative.defjvp(_derivative_jvp, symbolic_zeros=True)
