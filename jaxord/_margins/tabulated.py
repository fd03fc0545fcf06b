"""Continuous margins, held as their values on an even grid of the latent variable.

On such a grid the trapezoid rule converges geometrically for normal expectations, so one table
serves for moments, for Hermite coefficients and, by cubic interpolation, for sampling.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, matmul, numpy_unless_traced, safe_log
from jaxord._margins.discrete import search_rows
from jaxord._margins.interface import Block, Transform, cast_transform
from jaxord._numerics import normal
from jaxord._runtime.control import held_fixed

SPACING = 1 / 64
REACH = 12
NODES = np.arange(-REACH, REACH + SPACING / 2, SPACING)
LOWER_TAILS = np.array([0.5 * math.erfc(-z / math.sqrt(2)) for z in NODES])
# Square roots of the quadrature weights: squaring a heavy tail first would overflow float32.
_ROOT_WEIGHTS = np.sqrt(SPACING * np.exp(-0.5 * NODES**2) / math.sqrt(2 * math.pi))[None, :]
_HEAVY_TAIL_SHARE = 1e-4
_OUTER_NODES = round(1 / SPACING)  # The last unit at each end, where a heavy tail shows.


class Tabulated(Block):
    """Continuous margins, with each variable's value at every one of the `NODES`."""

    table: AnyArray

    def mean(self) -> AnyArray:
        return _mean(self.table)[:, 0]

    def var(self) -> Array:
        return jnp.where(self.has_variance(), self.spread(), jnp.inf)

    def spread(self) -> Array:
        return jnp.sum(_deviations(self.table) ** 2, axis=1)

    def roughness(self) -> Array:
        """About how large the error of interpolation is, in standard deviations of each variable.

        That of a cubic is proportional to the table's fourth differences.
        """
        table = lax.stop_gradient(self.table)
        weights = (_ROOT_WEIGHTS[:, 2:-2] ** 2).astype(table.dtype)
        mean = jnp.sum(jnp.abs(jnp.diff(table, 4, axis=1)) * weights, axis=1)
        return jnp.nan_to_num(mean / 200 * lax.rsqrt(lax.stop_gradient(self.spread())))

    def has_variance(self) -> AnyArray:
        """False where the outermost nodes hold a noticeable share of the table's variance."""
        xp = numpy_unless_traced(self.table)
        deviations = _unit_range(_deviations(xp.asarray(self.table)))
        low, high = deviations[:, :_OUTER_NODES], deviations[:, -_OUTER_NODES:]
        outermost = _squared_norms(low) + _squared_norms(high)
        return ~(outermost > _HEAVY_TAIL_SHARE * _squared_norms(deviations))

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.asarray(self.table)[:, np.searchsorted(NODES, [-2, 2])].T.astype(float)
        return low, high

    def bounds(self) -> tuple[Array, Array]:
        def beyond(outward: AnyArray) -> Array:
            """The limit of the table if its last rises shrink geometrically, or infinity."""
            last, before = outward[:, -1] - outward[:, -2], outward[:, -2] - outward[:, -3]
            shrinking = last <= 0.97 * before
            rest = last * (last / jnp.where(shrinking & (before > 0), before - last, 1))
            end = outward[:, -1] + rest
            return jnp.where(shrinking, jnp.where(jnp.abs(end) < last, 0, end), jnp.inf)

        points = lax.stop_gradient(self.table[:, ::_OUTER_NODES])
        return -beyond(-points[:, ::-1]), beyond(points)

    def hermite(self, terms: int) -> Array:
        deviations = _unit_range(_deviations(self.table))
        nodes, roots = (jnp.asarray(a, self.table.dtype) for a in (NODES, _ROOT_WEIGHTS[0]))
        basis = normal.weighted_hermite(nodes, roots, terms + 1, lambda row: row)[1:]
        return matmul(basis, deviations.T) / jnp.sqrt(_squared_norms(deviations))[None, :]

    def midranks(self) -> "Tabulated":
        return uniform_block(self.size, self.table.dtype)

    def transform(self, dtype: np.dtype) -> Transform:
        return cast_transform(Tabulated._at, self, dtype)

    def _at(self, z: Array) -> Array:
        """Interpolates by a cubic, kept between the cell's ends so that it cannot overshoot."""
        scaled = normal.finite(z) / SPACING
        whole = jnp.clip(jnp.floor(scaled), 1 - REACH / SPACING, REACH / SPACING - 2)
        points = self._around(whole.astype(jnp.int32) + len(NODES) // 2)
        value = points[1] + _cubic(points, scaled - whole)[0]
        low, high = points[1], points[2]
        return jnp.where(value < low, low, jnp.where(value > high, high, value))

    def invert(self, x: Array) -> tuple[Array, Array]:
        found, (low, high) = self._invert_within(x), self.bounds()
        points = self.table[:, ::_OUTER_NODES]
        for side, outward, end in ((-1, points[:, 2::-1], low), (1, points[:, -3:], high)):
            is_beyond, z, log_slope = _continued(side * outward, side * end[:, None], side * x)
            found = (
                jnp.where(is_beyond, side * z, found[0]),
                jnp.where(is_beyond, log_slope, found[1]),
            )
        return found

    def _invert_within(self, x: Array) -> tuple[Array, Array]:
        """Solves the interpolating cubic for the latent value, and returns it with `log dz/dx`."""
        first, last = self.table[:, 1:2], self.table[:, -2:-1]
        # The table only nears an end of the support such as the exponential's 0, which counts.
        slack_below = 1e-4 * (self.table[:, _OUTER_NODES, None] - first)
        slack_above = 1e-4 * (last - self.table[:, -1 - _OUTER_NODES, None])
        inside = (x >= self.table[:, :1] - slack_below) & (x <= self.table[:, -1:] + slack_above)
        x = jnp.where(x < first, first, jnp.where(x > last, last, x))
        x = jnp.where(inside, x, self.table[:, len(NODES) // 2, None])
        # At the lower end of the support, skip the stretch where the table has rounded to it.
        flat = jnp.sum(self.table == self.table[:, :1], axis=1, keepdims=True, dtype=jnp.int32)
        cell = jnp.clip(jnp.maximum(search_rows(self.table, x), flat) - 1, 1, len(NODES) - 3)
        points = self._around(cell)
        chord = jnp.maximum(points[2] - points[1], jnp.finfo(x.dtype).tiny)
        fraction = (x - points[1]) / chord
        for _ in range(3):  # Newton steps; the chord is already right to second order.
            rise, slope = _cubic(points, fraction)
            slope = jnp.where(slope > chord / 8, slope, chord)
            fraction = jnp.clip(fraction - (rise - (x - points[1])) / slope, -0.5, 1.5)
        z = ((cell - len(NODES) // 2).astype(x.dtype) + fraction) * SPACING
        return z, jnp.where(inside, math.log(SPACING) - jnp.log(slope), -jnp.inf)

    def _around(self, cell: Array) -> list[Array]:
        """The values at the two ends of each cell, and at one more node on either side."""
        return [
            jnp.take_along_axis(self.table, cell + i, axis=1, mode="clip") for i in (-1, 0, 1, 2)
        ]


def _continued(points: AnyArray, end: Array, x: Array) -> tuple[Array, Array, Array]:
    """Which values lie between the table and the support's `end`, with their `z` and `log dz/dx`.

    The `points` are those at a latent 10, 11 and 12. Through them we lay a power of `z`: for the
    variable itself, or for the logarithm of its distance from a finite end. That is exact for
    a normal tail, and close for an exponential or a polynomial one.
    """
    is_bounded = jnp.isfinite(end)
    is_usable = jnp.all(jnp.diff(points) > 0, axis=1, keepdims=True) & (points[:, 2:] < end)
    is_beyond = is_usable & (x > points[:, 2:]) & (x < end)
    points = jnp.where(is_usable, points, np.array([[-3, -2, -1]], points.dtype))
    x, end = jnp.where(is_beyond, x, points[:, 2:]), jnp.where(is_usable & is_bounded, end, 0)

    def stretched(values: AnyArray) -> Array:
        return jnp.where(is_bounded, -safe_log(jnp.where(is_bounded, end - values, 1)), values)

    last, (before, rise) = stretched(points[:, 2:]), jnp.split(jnp.diff(stretched(points)), 2, 1)
    power = jnp.clip(1 + (safe_log(rise) - safe_log(before)) / math.log(11.5 / 10.5), 0.5, 200)
    log_unit = jnp.log1p(-((11 / 12) ** power)) - safe_log(rise)
    grown = jnp.log1p((stretched(x) - last) * jnp.exp(log_unit))
    z = REACH * jnp.exp(grown / power)
    log_slope = jnp.log(z / power) + log_unit - grown + jnp.where(is_bounded, stretched(x), 0)
    return is_beyond & jnp.isfinite(z + log_slope), z, log_slope


def _cubic(points: list[Array], t: Array) -> tuple[Array, Array]:
    """The rise from the second of four even points, `t` of the way to the third, and its slope."""
    before, middle, after = points[1] - points[0], points[2] - points[1], points[3] - points[2]
    cubic = (before - 2 * middle + after) / 6
    quadratic = (middle - before) / 2
    linear = middle - quadratic - cubic
    return t * (linear + t * (quadratic + t * cubic)), linear + t * (2 * quadratic + 3 * t * cubic)


def _mean(table: AnyArray) -> AnyArray:
    """The means as a column, summed about the median so that a large offset loses no digits."""
    median = table[:, len(NODES) // 2, None]
    weights = (_ROOT_WEIGHTS**2).astype(table.dtype)
    xp = numpy_unless_traced(table)
    return median + xp.sum((table - median) * weights, axis=1, keepdims=True)


def _deviations(table: AnyArray) -> AnyArray:
    """Deviations from the mean, weighted so that their squares sum to the variance."""
    return (table - _mean(table)) * _ROOT_WEIGHTS.astype(table.dtype)


def _unit_range(rows: AnyArray) -> AnyArray:
    """Scales each row to a largest size of 1, so that its squares cannot overflow."""
    # A maximum's derivative is NaN if XLA rounds the rows differently when it computes them again.
    xp, fixed = numpy_unless_traced(rows), held_fixed(rows)
    return rows / xp.maximum(xp.max(fixed, axis=1), -xp.min(fixed, axis=1))[:, None]


def _squared_norms(rows: AnyArray) -> AnyArray:
    return numpy_unless_traced(rows).sum(rows * rows, axis=1)


def uniform_block(size: int, dtype: np.dtype) -> Tabulated:
    """Uniform margins on (0, 1), which are the midranks of any continuous variable."""
    return Tabulated(jnp.broadcast_to(LOWER_TAILS.astype(dtype), (size, len(NODES))))
