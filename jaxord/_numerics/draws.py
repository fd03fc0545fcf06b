"""Uniform and normal draws that compile to one vectorised loop.

On a CPU, `jax.random.normal` runs Threefry as a loop over whole arrays and keeps half of its
output, which makes it most of the cost of sampling. This is the same generator (Threefry-2x32-20;
Salmon et al. 2011), unrolled, with both output words used. Normals come from inverting the
nearer tail, so float32 draws reach 6.3 rather than 5.3. A key gives the same draws in float32 as
in float64, up to rounding.

Counter `c` gives two words: the first makes draw `c`, and the second draw `half_size(size) + c`.
Float64 takes its further bits from a second stream of counters.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._numerics.quantile import upper_quantile
from jaxord._runtime.loops import ceil_div
from jaxord._runtime.platform import on_cpu
from jaxord._runtime.steering import apart

Bits: TypeAlias = Callable[[int], Array]
"""Gives random words from one of a key's streams."""

# Threefry's constants, from Salmon et al.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Encrypts the counters `(x, y)` under a key of two words, in five groups of four rounds."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    x, y = x + schedule[0], y + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x += y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return x, y


def key_words(key: Array) -> Array:
    """Two words for `threefry`: the key's data, or bits drawn from a key of another size."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def half_size(size: int) -> int:
    """How many counters `size` draws take: half as many, rounded up to a multiple of 16.

    XLA does not vectorise the joining of two halves whose size is not such a multiple.
    """
    return ceil_div(size, 32) * 16


def _encrypt(words: Array, counters: Array, stream: int) -> tuple[Array, Array]:
    """Both words of each counter in a stream."""
    # Streams count down from 2^32 - 1. `split` and `fold_in` have 0 there, so they never meet us.
    return threefry(words, jnp.full_like(counters, np.uint32(2**32 - 1 - stream)), counters)


def _bits_at(words: Array, places: Array, half: Array | np.uint32) -> Bits:
    """The words of the draws at these flat places, each computed from its place alone."""
    second = places >= half
    counters = jnp.where(second, places - half, places)

    def bits(stream: int) -> Array:
        first_word, second_word = _encrypt(words, counters, stream)
        return jnp.where(second, second_word, first_word)

    return bits


def _draw(
    convert: Callable[[Bits, np.dtype], Array], key: Array, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    """An array of draws, which `convert` makes from random words.

    An accelerator computes each draw from its place, and so encrypts every counter twice, but
    writes only the result to memory. A CPU encrypts each counter once, and stores both words.
    """
    words, size = key_words(key), math.prod(shape)
    half = half_size(size)
    if not on_cpu():
        places = jnp.arange(size, dtype=jnp.uint32).reshape(shape)
        return convert(_bits_at(words, places, np.uint32(half)), dtype)

    def encrypt() -> list[Array]:
        counters = jnp.arange(half, dtype=jnp.uint32)
        packed = []
        for stream in range(2 if dtype == np.float64 else 1):
            # A CPU kernel has one result, so a counter's two words travel as one complex number.
            pair = _encrypt(words, counters, stream)
            packed.append(lax.complex(*(lax.bitcast_convert_type(x, jnp.float32) for x in pair)))
        return packed

    def bits(stream: int) -> Array:
        pair = streams[stream][None]
        halves = jnp.where(np.array([[False], [True]]), pair.imag, pair.real)
        return lax.bitcast_convert_type(halves, jnp.uint32)

    # We keep the three stages apart. Encrypting and converting in one kernel is too long a chain
    # for the processor to pipeline, and a kernel that also crops is not vectorised.
    streams = apart(encrypt)
    return apart(lambda: convert(bits, dtype)).ravel()[:size].reshape(shape)


def _sign_and_tail(bits: Bits, dtype: np.dtype) -> tuple[Array, Array]:
    """A fair coin, and a probability uniform on (0, 1/2) that is finely spaced near 0.

    The first word's top bit is the coin, and its other 31 bits choose a cell of width `2^-32`.
    Float32 takes the middle of that cell, and float64 a point in it from the second stream.
    """
    words = lax.bitcast_convert_type(bits(0), jnp.int32)
    within: Array | float = 0.5
    if dtype == np.float64:
        within = (bits(1).astype(dtype) + 0.5) * 2.0**-32
    return words < 0, ((words & 0x7FFFFFFF).astype(dtype) + within) * 2.0**-32


def _to_normals(bits: Bits, dtype: np.dtype) -> Array:
    negative, tail = _sign_and_tail(bits, dtype)
    return upper_quantile(tail, negative)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def normals(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Standard normal draws."""
    return _draw(_to_normals, key, shape, dtype)


def normals_at(words: Array, places: Array, half: Array, dtype: np.dtype) -> Array:
    """The draws that `normals` puts at these flat places, given its `key_words` and `half_size`."""
    return _to_normals(_bits_at(words, places, half), dtype)


def _to_uniforms(bits: Bits, dtype: np.dtype) -> Array:
    lower, tail = _sign_and_tail(bits, dtype)
    return jnp.where(lower, tail, 1 - tail)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def uniforms(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Draws on (0, 1], so that a category with no probability below it is never drawn."""
    return _draw(_to_uniforms, key, shape, dtype)
