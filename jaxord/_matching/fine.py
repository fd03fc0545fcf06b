"""Pairs with a continuous or a very wide margin, where the series does not converge.

That happens near a latent +-1, if both margins have a jump or something like one. There the
bivariate density is a narrow Gaussian in the difference of its arguments, so the correlation is a
convolution of the two margins on a fine even grid, which Fourier's transform diagonalises.

Each function takes a batch of pairs along the last axis.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, sign_of
from jaxord._margins.tabulated import Tabulated
from jaxord._matching.grid import Steps
from jaxord._numerics import normal

CELLS = 2**14
_SPACING = 2.0**-10
_REACH = CELLS * _SPACING / 2
BLUR = _SPACING**2 / 4
"""The most by which the cells can seem to move a latent correlation."""


class Table(NamedTuple):
    """Tabulated margins, with shape `(nodes, variables)`."""

    values: AnyArray

    @property
    def shape(self) -> tuple[int, int]:
        return 0, self.values.shape[1]

    def padded(self, shape: list[int]) -> "Table":
        return Table(self.values[..., np.minimum(np.arange(shape[-1]), self.values.shape[-1] - 1)])


def _centres(dtype: np.dtype) -> Array:
    return (jnp.arange(CELLS, dtype=dtype)[:, None] + 0.5) * _SPACING - _REACH


def _cell_means(margin: Steps | Table) -> Array:
    """The standardised margin in each cell."""
    x = _centres(margin[0].dtype)
    mass = normal.pdf(x) * _SPACING
    if isinstance(margin, Table):
        z = jnp.broadcast_to(x.T, (margin.shape[1], CELLS))
        values = Tabulated(margin.values.T).transform(x.dtype)(z).T
    else:
        place = jnp.clip((margin.cuts + _REACH) / _SPACING, 0, CELLS)
        cell, pair = jnp.floor(place).astype(jnp.int32), jnp.arange(place.shape[1])[None]
        late = margin.weights * (place - jnp.floor(place))
        rises = jnp.zeros((CELLS, place.shape[1]), x.dtype)
        rises = rises.at[cell, pair].add(margin.weights - late, mode="drop")
        rises = rises.at[cell + 1, pair].add(late, mode="drop")
        # Summed outward from the middle, so that a far step costs the others no digits.
        below = -lax.cumsum(rises[1 : CELLS // 2 + 1], 0, reverse=True)
        above = lax.cumsum(rises[CELLS // 2 + 1 :], 0)
        values = jnp.concatenate([below, jnp.zeros_like(rises[:1]), above])
    values -= jnp.sum(mass * values, axis=0, keepdims=True)
    if isinstance(margin, Steps):
        return values
    values /= lax.stop_gradient(jnp.max(jnp.abs(values) * jnp.sqrt(mass), axis=0, keepdims=True))
    return values * lax.rsqrt(jnp.sum((jnp.sqrt(mass) * values) ** 2, axis=0, keepdims=True))


def _sides(a: Steps | Table, b: Steps | Table, rho: Array) -> tuple[Array, Array]:
    """Both margins, with the second mirrored where that makes the correlation positive."""
    second = _cell_means(b)
    return _cell_means(a), jnp.where(rho[None] < 0, -second[::-1], second)


def _overlap(first: Array, second: Array) -> Array:
    return jnp.sum(normal.pdf(_centres(first.dtype)) * first * second, axis=0) * _SPACING


def bound(a: Steps | Table, b: Steps | Table, sign: Array) -> Array:
    """The correlation at latent `sign`: the integral of the quantile functions' product."""
    if isinstance(a, Table) or isinstance(b, Table):
        return sign * _overlap(*_sides(a, b, sign))
    # Each step of one margin meets the other's lower steps in one sum, and its higher in another.
    cuts = a.cuts * sign[None]
    place = jax.vmap(jnp.searchsorted, 1, 1)(b.cuts, cuts)
    lower = jnp.pad(lax.cumsum(b.weights * normal.cdf(b.cuts), 0), ((1, 0), (0, 0)))
    higher = jnp.pad(lax.cumsum(b.weights * normal.cdf(-b.cuts), 0, reverse=True), ((0, 1), (0, 0)))
    lower, higher = (jnp.take_along_axis(sums, place, axis=0) for sums in (lower, higher))
    return sign * jnp.sum(a.weights * (normal.cdf(-cuts) * lower + normal.cdf(cuts) * higher), 0)


def pearson(a: Steps | Table, b: Steps | Table, rho: Array) -> Array:
    """The curve, for latent correlations of at least 0.5 in size."""
    sign = sign_of(rho)
    size = jnp.where(jnp.abs(rho) < 0.5, 0.5, sign * rho)
    sides = _sides(a, b, rho)
    variance = (1 - size) * (1 + size) / size
    envelope = jnp.exp(-(_centres(rho.dtype) ** 2) / (2 + 2 * size[None]))
    u, v = (jnp.fft.rfft(side * envelope, axis=0) for side in sides)
    frequency = jnp.arange(len(u), dtype=rho.dtype)[:, None] * (math.pi / _REACH)
    # Averaging over cells has already done a little of the smoothing.
    blur = _SPACING**2 / 12 * sum(isinstance(side, Steps) for side in (a, b))
    left = variance**2 / (variance + blur) if blur else variance
    power = (u.real * v.real + u.imag * v.imag) * jnp.where(frequency == 0, 1, 2).astype(rho.dtype)
    lost = jnp.sum(power * jnp.expm1(-(frequency**2) * left[None] / 2), axis=0) / CELLS
    kept = jnp.sum(sides[0] * sides[1] * envelope**2, axis=0)
    value = (kept + lost) * _SPACING * lax.rsqrt(2 * math.pi * size)
    # What happens within single cells shows only when the kernel is as narrow as they are.
    unresolved = sign * bound(a, b, sign) - _overlap(*sides)
    value += unresolved * jnp.exp(-variance / _SPACING**2)
    return sign * jnp.where(jnp.abs(rho) < 0.5, value * 2 * sign * rho, value)
