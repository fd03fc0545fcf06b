"""The fast path: a pair's correlation as a power series in its latent correlation.

By Mehler's formula `c(rho) = sum_n a_in a_jn rho^n`, where `a_in` are the Hermite coefficients of
margin `i`. Stopping after `N` terms errs by at most `|rho|^(N+1) sqrt(r_i r_j)`, where `r_i` is
the variance that those terms leave out. So every result has a bound on its error.

Coefficients have shape `(terms, variables)`; or, under a mixture, `(terms, components, variables)`,
and then their products are summed over the components.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import FEW_VARIABLES, AnyArray, by_precision, matmul, outer
from jaxord._runtime.control import batch_max
from jaxord._runtime.loops import ceil_div, map_items
from jaxord._runtime.platform import by_platform

FULL_CHUNK = 16
_FEW_COMPONENTS = 4
# A derivative's series converges more slowly, so each order divides the tolerance by this.
PER_ORDER = 16
_SHORT_SERIES = 64  # The terms that a derivative in the coefficients takes, where they are enough.


def chunk_size(d: int) -> int:
    """How many terms to unroll into a pass over the pairs. More run faster, but compile slower."""
    if d <= 8:
        return 1
    return 4 if d <= FEW_VARIABLES else FULL_CHUNK


def products(a: Array, b: Array) -> Array:
    """`a_i b_j` for every pair, from one term's coefficients, summed over any components."""
    if a.ndim == 1:
        return outer(a, b)
    if len(a) <= _FEW_COMPONENTS:  # Written out, the sum fuses with Horner's rule.
        return functools.reduce(jnp.add, map(outer, a, b))
    return matmul(a.T, b)


def _squares(coefs: Array) -> Array:
    """The variance that each term holds, as `(terms, variables)`."""
    squares = lax.stop_gradient(coefs) ** 2
    return squares if coefs.ndim == 2 else jnp.sum(squares, axis=1)


def tolerance_for(coefs: Array) -> float:
    """The error below which the series counts as exact."""
    return by_precision(coefs, single=1e-7, double=1e-12)


def certified_limit(coefs: Array) -> float:
    """The `|rho|` up to which the series is within its tolerance for any margins, as `r_i <= 1`."""
    return tolerance_for(coefs) ** (1 / (len(coefs) + 1))


def remainder(coefs: Array) -> Array:
    """`sqrt(r_i)` after all the terms, or 0 where that cannot be told from rounding."""
    total = jnp.sum(lax.stop_gradient(coefs) ** 2, axis=0)
    left = 1 - total - 8 * jnp.finfo(total.dtype).eps
    return jnp.sqrt(jnp.where((total > 0) & (left > 0), left, 0))


def remainders(coefs: Array, chunk: int) -> Array:
    """`sqrt(r_i)` after each chunk of terms, as `(chunks, variables)`."""
    parts = jnp.sum(_squares(coefs).reshape(-1, chunk, coefs.shape[-1]), axis=1)
    total = jnp.sum(parts, axis=0, keepdims=True)
    # Summing from the far end keeps the small remainders of smooth margins above rounding.
    beyond = jnp.where(total > 0, jnp.maximum(1 - total, 0), 0)
    return jnp.sqrt(lax.cumsum(jnp.concatenate([parts[1:], beyond]), 0, reverse=True))


def chunks_needed(rho: Array, remainder: Array, chunk: int, tolerance: AnyArray | float) -> Array:
    """The fewest chunks whose error bound is within the tolerance, at the largest `|rho|`.

    `remainder` bounds `sqrt(r_i r_j)` after each chunk.
    """
    largest = jnp.max(jnp.where(jnp.isnan(rho), 0, jnp.abs(rho)))
    powers = (chunk * np.arange(1, len(remainder)) + 1).astype(rho.dtype)
    return 1 + jnp.sum(largest**powers * remainder[:-1] > tolerance, dtype=jnp.int32)


def chunks_enough(rho: Array, terms: int, chunk: int, tolerance: AnyArray | float) -> Array:
    """A number of chunks that is enough for any margins: `log(tolerance) / log|rho|` terms.

    It can be more than `chunks_needed`, but takes fewer kernels.
    """
    largest = jnp.max(jnp.where(jnp.isnan(rho), 0, jnp.abs(rho)))
    chunks = jnp.log(tolerance) / (chunk * jnp.log(jnp.clip(largest, 1e-3, 0.9999)))
    return jnp.minimum(chunks.astype(jnp.int32) + 1, ceil_div(terms, chunk))


def largest_remainder(remainder: Array) -> Array:
    """The largest of `remainders` over the valid variables, after each chunk."""
    return jnp.max(jnp.where(jnp.isnan(remainder), 0, remainder), axis=1)


def _power_sum(left: Array, right: Array, rho: Array) -> Array:
    """`sum_n left[n, i] right[n, j] rho[i, j]^n`, from `n = 0`.

    This gives the derivative in the coefficients. It is a product with a table of powers, a few
    rows at a time, because Horner's loop of unknown length cannot be transposed for `grad`.
    """
    terms, d = len(right), len(rho)

    @jax.checkpoint
    def row(item: tuple[Array, Array]) -> Array:
        weights, x = item
        if right.ndim == 3:
            mixed = jnp.einsum("qn,nqj->nj", weights, right, precision="highest")
            return jnp.sum(mixed * _powers(x, terms), axis=0)
        return matmul(weights, _powers(x, terms) * right)

    rows = by_platform(cpu=2**15, accelerator=2**24) // (terms * d)
    return map_items(row, (left.T, rho), rows)


def _powers(x: Array, count: int) -> Array:
    """`x^0, ..., x^(count - 1)` by repeated squaring, which is smooth at 0 and fuses."""
    exponents = np.arange(count)[:, None]
    result, square = jnp.ones((count, len(x)), x.dtype), x[None, :]
    for bit in range((count - 1).bit_length()):
        has_bit = (exponents >> bit) & 1 == 1
        result = jnp.where(has_bit, result * square, result)
        square = square**2
    return result


def _adaptive_sum(left: Array, right: Array, rho: Array) -> Array:
    """`_power_sum`, from only its first terms if the error bound shows that they are enough."""
    if len(rho) <= FEW_VARIABLES:
        return _power_sum(left, right, rho)
    bound = largest_remainder(remainders(right, _SHORT_SERIES)) ** 2
    chunks = chunks_needed(lax.stop_gradient(rho), bound, _SHORT_SERIES, tolerance_for(rho))

    def first_terms(terms: int, left: Array, right: Array, rho: Array) -> Array:
        return _power_sum(left[:terms], right[:terms], rho)

    branches = (functools.partial(first_terms, terms) for terms in (len(right), _SHORT_SERIES))
    return lax.cond(batch_max(chunks) > 1, *branches, left, right, rho)


def evaluate(coefs: Array, rho: Array) -> Array:
    """The series for every pair, at a symmetric matrix of latent correlations."""
    return _derivative(coefs, rho, 0)


def _shifted(coefs: Array, order: int) -> tuple[Array, np.ndarray]:
    """The coefficients that a derivative of this order keeps, and each term's factor.

    The term in `rho^n` gets the factor `n (n - 1) ... (n - order + 1)`. Terms that vanish are
    dropped from the front, and zeros fill the end.
    """
    dropped = max(order - 1, 0)
    powers = np.arange(1, len(coefs) + 1)[:, None] + dropped
    factors = np.prod(powers - np.arange(order), axis=1, keepdims=True, dtype=float)
    kept = jnp.pad(coefs[dropped:], [(0, dropped)] + [(0, 0)] * (coefs.ndim - 1))
    return kept, factors.astype(coefs.dtype).reshape(-1, *(1,) * (coefs.ndim - 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _derivative(coefs: Array, rho: Array, order: int) -> Array:
    """The series or a derivative of it in `rho`, by Horner's rule on as many terms as it needs."""
    kept, factors = _shifted(coefs, order)
    chunk = chunk_size(len(rho))
    chunks = chunks_enough(rho, len(coefs), chunk, tolerance_for(rho) / PER_ORDER**order)

    def add_chunk(step: Array, total: Array) -> Array:
        first = (chunks - 1 - step) * chunk
        a, scale = (lax.dynamic_slice_in_dim(x, first, chunk) for x in (kept, factors))
        for term in reversed(range(chunk)):
            total = total * rho + products(a[term], a[term]) * scale[term].ravel()[0]
        return total

    total = lax.fori_loop(jnp.int32(0), chunks, add_chunk, jnp.zeros_like(rho * coefs.ravel()[0]))
    return total if order else total * rho  # The series itself starts at rho^1.


def _derivative_jvp(
    order: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """In `rho`, the next derivative; in the coefficients, `da_i a_j + a_i da_j` in each term."""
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
