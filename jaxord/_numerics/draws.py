"""Uniform and normal draws that compile to one vectorised loop.

On a CPU, `jax.random.normal` runs Threefry as a loop over whole arrays and keeps half of its
output, which makes it most of the cost of sampling. This is the same generator (Threefry-2x32-20;
Salmon et al. 2011), unrolled, with both output words used. Normals come from inverting the
nearer tail, so float32 draws reach 6.3 rather than 5.3. A key gives the same draws in float32 as
in float64, up to rounding.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)

# The upper normal quantile is x P(x) / Q(x) with x = sqrt(-log2(p)) - 1. These are least-squares
# fits down to the least p that each precision draws, good to 2e-8 and 1e-13; leading term first.
_SINGLE = (
    (0.0726381896, 0.780997237, 2.22513193, 1.73746144),
    (0.0616513385, 0.603938268, 1.47381734, 1.0),
)
_DOUBLE = (
    (
        0.00022604647923923855,
        0.008088438580217606,
        0.08782944235593483,
        0.4661165515507417,
        1.58474420612205,
        3.4470186547392934,
        3.9559469654901203,
        1.7374623212636706,
    ),
    (
        0.00019197525497585002,
        0.006679722299138008,
        0.06867880187680866,
        0.3454617856039555,
        1.1358506262828127,
        2.3307282523287776,
        2.470000564156798,
        1.0,
    ),
)


def threefry(key: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Encrypts the counters `(x, y)` under a key of two words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    x, y = x + schedule[0], y + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x += y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return x, y


def _words(key: Array, shape: tuple[int, ...], stream: int) -> Array:
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    size = math.prod(shape)
    counters = jnp.arange((size + 1) // 2, dtype=jnp.uint32)
    # `split` and `fold_in` start their counters at zero, so they never meet these.
    halves = threefry(words, jnp.full_like(counters, np.uint32(2**32 - 1 - stream)), counters)
    return jnp.concatenate(halves)[:size].reshape(shape)


def _sign_and_tail(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Array, Array]:
    """A fair coin, and a probability uniform on (0, 1/2) that is finely spaced near 0."""
    words = jax.lax.bitcast_convert_type(_words(key, shape, 0), jnp.int32)
    within: Array | float = 0.5
    if dtype == np.float64:
        within = (_words(key, shape, 1).astype(dtype) + 0.5) * 2.0**-32
    return words < 0, ((words & 0x7FFFFFFF).astype(dtype) + within) * 2.0**-32


def _log2(p: Array) -> Array:
    if p.dtype != np.float64:
        return jnp.log(p) * (1 / math.log(2))
    # XLA's float64 logarithm is a scalar call on a CPU. This series vectorises.
    bits = jax.lax.bitcast_convert_type(p, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = _polynomial([2 / math.log(2) / n for n in range(19, 0, -2)], s * s)
    return exponent.astype(jnp.int32).astype(p.dtype) + s * series


def _polynomial(coefs: Sequence[float], x: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefs[1:], jnp.full_like(x, coefs[0]))


def upper_quantile(p: Array) -> Array:
    """`-ndtri(p)` for the tail probabilities that are drawn here."""
    x = jnp.sqrt(-_log2(p)) - 1
    numerator, denominator = _DOUBLE if p.dtype == np.float64 else _SINGLE
    return x * _polynomial(numerator, x) / _polynomial(denominator, x)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def normals(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    negative, tail = _sign_and_tail(key, shape, dtype)
    size = upper_quantile(tail)
    return jnp.where(negative, -size, size)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def uniforms(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Draws on (0, 1], so that a category with no probability below it is never drawn."""
    lower, tail = _sign_and_tail(key, shape, dtype)
    return jnp.where(lower, tail, 1 - tail)
