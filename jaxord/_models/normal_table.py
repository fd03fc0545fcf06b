"""The probability of every cell into which thresholds cut a normal vector, or a mixture of them.

Up to five variables (four under a t), the cells are differences of the distribution function,
which Plackett's identity gives by quadrature. That work grows too fast with more variables, so
their table is a quasi-Monte Carlo estimate, which is then raked to the exact two-way tables.

Tables are flat, and the last variable changes fastest.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision
from jaxord._margins.mixing.interface import Mixing, Rule
from jaxord._margins.mixing.scale import RandomScale
from jaxord._numerics import bivariate, ghk, normal
from jaxord._numerics.box import map_rows
from jaxord._numerics.factorization import try_cholesky
from jaxord._runtime.loops import ceil_div, map_batches, sum_batches
from jaxord._runtime.platform import by_platform
from jaxord._runtime.steering import apart

_BY_QUADRATURE, _BY_QUADRATURE_UNDER_T = 5, 4  # The most variables.
_FEWEST_POINTS, _MOST_POINTS = 2**8, 2**14
_CELLS_TIMES_POINTS = 2**24
_SHRINKAGE = 1e-3
_FEWEST_SWEEPS, _MOST_SWEEPS = 8, 128
_RAKING_WORK = 2**25  # Cells, times pairs, times sweeps.
_SHORT_SUM = 2048


def all_codes(widths: tuple[int, ...]) -> np.ndarray:
    """The category of each variable in each cell, with shape `(d, cells)`."""
    sizes = np.array(widths, np.int32)[:, None]
    cells = math.prod(widths)
    strides = cells // np.cumprod(sizes, axis=0, dtype=np.int32)
    return np.arange(cells, dtype=np.int32)[None] // strides % sizes


def along_variable(table: Array, widths: tuple[int, ...], position: int) -> Array:
    """A flat table with three axes: the earlier variables, this one, and the later ones."""
    return table.reshape(-1, widths[position], math.prod(widths[position + 1 :]))


@functools.partial(jax.jit, static_argnames=("widths", "tables"))
def cell_probs(
    cuts: Array,
    corr: Array,
    mixing: Mixing | None = None,
    *,
    widths: tuple[int, ...],
    tables: int = 1,
) -> Array:
    """The probability of each cell. None is negative, and they sum to 1.

    Args:
        cuts: Thresholds on the normal scale, `(d, k - 1)`, padded with infinity.
        corr: The latent correlation matrix, which may be singular.
        mixing: Makes the vector a mixture of normal ones, with the same marginal probabilities.
        widths: The number of categories of each variable.
        tables: How many tables the caller computes. They share one budget of points and sweeps.
    """
    edges = jnp.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (-jnp.inf, jnp.inf)))
    occurs = jnp.take_along_axis(edges[:, 1:] > edges[:, :-1], all_codes(widths), axis=1)
    edges = edges if mixing is None else mixing.from_normal(edges)
    edges = normal.finite(edges, 1e20)  # Far out even after a t's smallest scale.
    scale = mixing if isinstance(mixing, RandomScale) else None
    if len(widths) <= (_BY_QUADRATURE if scale is None else _BY_QUADRATURE_UNDER_T):
        table = _by_quadrature(edges, corr, mixing, widths)
    else:
        # A t has too many components to take one by one, so each point draws its own.
        rough = _averaged(
            lambda own: _by_conditioning(own, corr, scale, widths, tables),
            edges,
            None if scale else mixing,
        )
        table = _raked(rough, _two_way_tables(edges, corr, mixing), widths, tables)
    # Rounding can leave a cell just below zero; mend the value and keep the derivative.
    rounded = lax.stop_gradient(table)
    table = jnp.where(occurs.all(axis=0), jnp.maximum(rounded, 0), 0) + (table - rounded)
    return table / jnp.sum(table)


def _by_quadrature(
    edges: Array, corr: Array, mixing: Mixing | None, widths: tuple[int, ...]
) -> Array:
    """The table from `(d, k + 1)` edges."""
    return _averaged(lambda own: _normal_table(own, corr, widths), edges, mixing)


def _averaged(table: Callable[[Array], Array], edges: Array, mixing: Mixing | None) -> Array:
    depth = by_precision(edges, single=16, double=32)
    return (
        table(edges)
        if mixing is None
        else mixing.average(table, edges, Rule(int(4 * depth), depth))
    )


def _normal_table(edges: Array, corr: Array, widths: tuple[int, ...]) -> Array:
    """The table under independence, plus the differences of `_dependence` between its corners.

    Differences of the whole distribution function would lose the rare cells to rounding.
    """
    edges, codes = normal.finite(edges), all_codes(widths)
    margins = normal.interval(edges[:, :-1], edges[:, 1:])
    independent = jnp.prod(jnp.take_along_axis(margins, codes, axis=1), axis=0)
    if len(widths) == 1:
        return independent

    @jax.checkpoint
    def at_corners(corners: Array) -> Array:
        return _dependence(corners.T, corr[..., None])

    upper_corners = jnp.take_along_axis(edges[:, 1:], codes, axis=1).T
    terms = math.prod(math.comb(d, 2) * _nodes(edges) for d in range(len(widths), 2, -2))
    batch = max(16, by_platform(cpu=2**16, accelerator=2**23) // terms)
    excess = map_batches(at_corners, upper_corners, batch)
    for position in range(len(widths)):
        # Without the barrier, XLA repeats each earlier step for both ends of a difference.
        cumulative = along_variable(lax.optimization_barrier(excess), widths, position)
        excess = jnp.diff(cumulative, axis=1, prepend=0).ravel()
    return independent + excess


def _nodes(like: Array) -> int:
    return int(by_precision(like, single=16, double=24))


def _dependence(limits: Array, corr: Array) -> Array:
    """`P(Z <= limits)` less its value under independence, for `(d, ...)` and `(d, d, ...)` arrays.

    Plackett's (1954) identity gives the slope of the probability in one correlation `r_ij`: the
    density of the pair at its limits, times the probability of the other variables given the pair.
    This integrates those slopes along the matrices `I + t (corr - I)`. They are all positive
    definite before `t = 1`, so a singular `corr` needs no special care.
    """
    d = len(limits)
    if d == 2:
        return bivariate.indicator_cov(limits[0], limits[1], corr[0, 1])
    # Two new axes follow those of the variables: the pair that is put first, and the node.
    pairs = itertools.combinations(range(d), 2)
    order = np.array([[*pair, *np.delete(np.arange(d), pair)] for pair in pairs]).T
    h = limits[order][:, :, None]
    r = corr[order[:, None], order[None, :]][:, :, :, None]
    node_shape = (1, -1, *(1,) * (limits.ndim - 1))
    s, weights = (x.reshape(node_shape) for x in normal.legendre(_nodes(limits), limits.dtype))
    # With t = 1 - s^2, the nodes crowd toward t = 1, where the density can be infinite.
    gap, t = s**2, 1 - s**2

    size = jnp.where(r[0, 1] < 0, -r[0, 1], r[0, 1])
    rho, sd = t * r[0, 1], jnp.sqrt((1 - size + gap * size) * (1 + t * size))
    second = (h[1] - rho * h[0]) / sd
    density = jnp.exp(normal.log_pdf(h[0]) + normal.log_pdf(second)) / sd

    # The regression of the other variables on the first, and on what is new in the second.
    on_first = t[None] * r[0, 2:]
    on_second = (t[None] * r[1, 2:] - rho[None] * on_first) / sd[None]
    spread = jnp.sqrt(jnp.maximum(1 - on_first**2 - on_second**2, gap[None]))
    mean = on_first * h[:1] + on_second * second[None]
    explained = on_first[:, None] * on_first[None] + on_second[:, None] * on_second[None]
    partial = (t[None, None] * r[2:, 2:] - explained) / (spread[:, None] * spread[None])
    others = _cdf(normal.finite((h[2:] - mean) / spread), jnp.clip(partial, -1, 1))
    return jnp.sum(2 * s * weights * r[0, 1] * density * others, axis=(0, 1))


def _cdf(limits: Array, corr: Array) -> Array:
    """`P(Z <= limits)`. The diagonal of `corr` is not read."""
    if len(limits) == 1:
        return normal.cdf(limits[0])
    if len(limits) == 2:
        return bivariate.cdf(limits[0], limits[1], corr[0, 1])
    return math.prod(normal.cdf(limits)) + _dependence(limits, corr)


def _by_conditioning(
    edges: Array, corr: Array, scale: RandomScale | None, widths: tuple[int, ...], tables: int
) -> Array:
    """The GHK estimate of every cell at once, on Sobol points.

    Each point branches into all the categories of one variable after another, and splits its mass
    by their conditional probabilities. So cells share their first steps, and the table sums to 1.
    """
    d, cells = len(widths), math.prod(widths)
    points = _power_of_two(_CELLS_TIMES_POINTS // (cells * tables), _FEWEST_POINTS, _MOST_POINTS)
    factor = _smooth_factor(corr[::-1, ::-1])  # The variable that branches first changes fastest.

    def add_up(uniforms: Array) -> Array:
        u = uniforms.T
        stretch = jnp.ones_like(u[0])
        if scale is not None:  # The last variable draws nothing, so its uniforms are free.
            stretch /= scale.inverse_scale(normal.quantile(u[-1], 1 - u[-1]))
        mass, means = jnp.ones_like(u[:1]), jnp.zeros_like(u[:, None])
        for step, position in enumerate(reversed(range(d))):
            ends = edges[position, : widths[position] + 1, None] * stretch[None]
            mass, means = _branch(mass, means, ends, factor[step:, step], u[step])
        return jnp.sum(mass, axis=1)

    # Powers of two divide the points evenly, so no batch is padded.
    batch = _power_of_two(by_platform(cpu=2**17, accelerator=2**24) // cells, 8, points)
    return sum_batches(add_up, ghk.quasi_uniforms(None, d, points, edges.dtype).T, batch) / points


def _branch(mass: Array, means: Array, ends: Array, column: Array, u: Array) -> tuple[Array, Array]:
    """Splits every branch by the categories of the next variable.

    Each costly result is computed `apart`. XLA would otherwise compute it again for each of the
    branches that descend from it.

    Args:
        mass: The probability of each branch so far, `(branches, points)`.
        means: The conditional means of this variable and the later ones, on a further first axis.
        ends: The edges of this variable's categories, `(k + 1, points)`.
        column: Its column of the Cholesky factor, from the diagonal down.
        u: A uniform number for each point.
    """
    limits = normal.finite((ends[:, None] - means[:1]) / column[0])
    below, above = apart(lambda: normal.tails(limits))
    shares = jnp.where(below[1:] < 0.5, below[1:] - below[:-1], above[:-1] - above[1:])
    mass = (shares * mass[None]).reshape(-1, len(u))
    if len(column) == 1:
        return mass, means[1:]
    u = u[None, None]
    z = apart(lambda: normal.quantile(below[:-1] + u * shares, above[1:] + (1 - u) * shares))
    moved = means[1:, None] + column[1:, None, None, None] * normal.finite(z)[None]
    return mass, moved.reshape(-1, *mass.shape)


def _power_of_two(count: int, least: int, most: int) -> int:
    return 1 << (min(max(count, least), most).bit_length() - 1)


def _smooth_factor(corr: Array) -> Array:
    """The Cholesky factor, of a matrix shrunk a little if it is nearly singular.

    A variable that the earlier ones determine would make the estimate a step function, whose
    derivative is zero. Raking puts back the correlation that shrinking takes away.
    """
    factor, failed = try_cholesky(lax.stop_gradient(corr))
    nearly_singular = failed | (jnp.min(jnp.diagonal(factor)) ** 2 < _SHRINKAGE)
    shrunk = (1 - _SHRINKAGE) * corr + _SHRINKAGE * jnp.eye(len(corr), dtype=corr.dtype)
    return try_cholesky(jnp.where(nearly_singular, shrunk, corr))[0]


def _two_way_tables(edges: Array, corr: Array, mixing: Mixing | None) -> Array:
    """The exact `(k, k)` table of each pair of variables, in the order of `triu_indices`."""
    k = edges.shape[1] - 1

    def of_pair(pair: Array) -> Array:
        own = mixing and mixing.rows(pair)
        return _by_quadrature(edges[pair], corr[pair][:, pair], own, (k, k)).reshape(k, k)

    pairs = jnp.asarray(np.transpose(np.triu_indices(len(edges), 1)), jnp.int32)
    return map_rows(lambda row: of_pair(row[0]), (pairs,), k * k)


def _raked(table: Array, targets: Array, widths: tuple[int, ...], tables: int) -> Array:
    """Iterative proportional fitting (Deming and Stephan 1940) of a table to its two-way tables."""
    codes, (first, second) = jnp.asarray(all_codes(widths)), np.triu_indices(len(widths), 1)
    # Added to both sides of a ratio, this leaves alone the cells that are mere rounding.
    floor = by_precision(table, single=1e-7, double=1e-13)
    # One long running sum would lose digits in float32, so the cells are added up in parts.
    parts = ceil_div(len(table), max(_SHORT_SUM, targets[0].size))
    part = np.arange(len(table), dtype=np.int32) % parts

    def fit_pair(table: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
        i, j, target = pair
        sums = jnp.zeros((parts, *target.shape), table.dtype)
        found = jnp.sum(sums.at[part, codes[i], codes[j]].add(table), axis=0)
        ratio = (jnp.maximum(target, 0) + floor) / (found + floor)
        return table * ratio[codes[i], codes[j]], None

    @jax.checkpoint
    def sweep(table: Array, _: None) -> tuple[Array, None]:
        return lax.scan(jax.checkpoint(fit_pair), table, (first, second, targets))[0], None

    sweeps = _RAKING_WORK // (len(table) * len(targets) * tables)
    return lax.scan(sweep, table, length=min(max(sweeps, _FEWEST_SWEEPS), _MOST_SWEEPS))[0]
