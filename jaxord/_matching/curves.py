"""Every pair's curve from latent to observed correlation, and which path evaluates it.

Matrices here are in stacked order, unless a function takes a `Stack`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import (
    AnyArray,
    by_precision,
    library,
    matmul,
    outer,
    poison,
    with_diagonal,
)
from jaxord._base.control import is_traced, map_selected, run_if, staged
from jaxord._base.platform import by_platform
from jaxord._base.pytree import PyTree, static
from jaxord._base.sizes import pad, size_classes
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete, thresholds
from jaxord._margins.interface import Block
from jaxord._margins.scaled import Rule, ScaledStack, given_scale
from jaxord._margins.tabulated import Tabulated
from jaxord._matching import fine, grid, series
from jaxord._numerics import bivariate, normal

_GRID_WIDTH = 2048  # Wider margins are so nearly smooth that a long series beats their grid.


class Mixed(NamedTuple):
    """A block at every scale of a t copula, as its middle axis, and how much each scale counts."""

    side: Any
    sds: Any

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.side.cuts) if isinstance(self.side, grid.Steps) else 0, self.sds.shape[1]

    def padded(self, shape: list[int]) -> "Mixed":
        scales = len(self.sds)
        return Mixed(
            self.side.padded([shape[0], scales, shape[1]]), pad(self.sds, (scales, shape[1]))
        )


Side: TypeAlias = grid.Steps | fine.Table | Mixed | None


class Traits(NamedTuple):
    """What matching needs to know of each variable, beside its coefficients.

    Attributes:
        faulty: Whether it lacks this kind of correlation.
        varies: Whether it is not constant.
        gridded: Whether the grid can take it.
        remainder: The root of the variance that the whole series leaves out.
        roughness: About how far a tabulated margin's interpolation may move a correlation.
    """

    faulty: Array
    varies: Array
    gridded: Array
    remainder: Array
    roughness: Array

    def sound_pairs(self) -> Array:
        return outer(~self.faulty, ~self.faulty)


class Curves(PyTree):
    """The margins as matching sees them.

    Attributes:
        coefs: Hermite coefficients; `None` for Kendall's tau, which has no such series.
        traits: A vector of each.
        sides: Each block as the exact paths take it; `None` if they need nothing of it.
        offset: The correlations at a latent 0, which under a t copula are not 0.
        sizes: The number of variables in each block.
    """

    coefs: Array | None
    traits: Traits
    sides: tuple[Side, ...]
    offset: Array | None
    sizes: tuple[int, ...] = static()


class Path(NamedTuple):
    """An exact way to evaluate a batch of pairs, as functions of `(a, b, rho)`."""

    curve: Callable[..., Array]
    bound: Callable[..., Array]


_GRID = Path(grid.pearson, functools.partial(grid.pearson, cov=bivariate.extreme_cov))
_KENDALL = Path(grid.kendall, functools.partial(grid.kendall, cov=bivariate.extreme_cov))
_FINE = Path(fine.pearson, fine.bound)


def _over_scales(form: Callable[..., Array], a: Mixed, b: Mixed, rho: Array) -> Array:
    return jnp.sum(a.sds * b.sds * jax.vmap(form, (1, 1, None))(a.side, b.side, rho), axis=0)


_MIXED = {
    path: Path(*(functools.partial(_over_scales, form) for form in path)) for path in (_GRID, _FINE)
}


def prepare(stack: Stack, kind: str) -> Curves:
    scaled = isinstance(stack, ScaledStack)
    terms = max(_terms(block, kind == "spearman" or scaled) for block in stack.blocks)

    def describe(block: Block) -> tuple[Any, ...]:
        options = {"kind": kind, "terms": terms, "gridded": _is_gridded(block)}
        if isinstance(stack, ScaledStack):
            *found, steps, table, sds = _describe_scaled(
                block, stack.df, rule=stack.rule, **options
            )
            return *found, Mixed(steps or table, sds)
        coefs, traits, steps, table = _describe(block, _cuts(block), **options)
        return coefs, traits, None, steps or table

    parts = list(map(describe, stack.blocks))
    coefs, traits, means = jax.tree.map(
        lambda *leaves: library(leaves).concatenate(leaves, axis=-1) if leaves[1:] else leaves[0],
        *(part[:3] for part in parts),
    )
    sides, sizes = tuple(part[3] for part in parts), tuple(block.size for block in stack.blocks)
    return Curves(coefs, traits, sides, _offset(means) if scaled else None, sizes)


@size_classes("_d -> dd")
def _offset(means: Array) -> Array:
    product = series.products(means, means)
    return with_diagonal((product + product.T) / 2, 0)


def with_offset(curves: Curves, matrix: AnyArray, sign: int = 1) -> AnyArray:
    return matrix if curves.offset is None else matrix + sign * curves.offset


@size_classes("dk, . -> *d, d, _d, k_d, *d, _d", "rule", "kind", "terms", "gridded", effort="light")
def _describe_scaled(
    block: Block, df: Array, *, rule: Rule, kind: str, terms: int, gridded: bool
) -> tuple[Any, ...]:
    block = jax.tree.map(jnp.asarray, block)
    ranked = block.midranks() if kind == "spearman" else block
    given, means, sds = given_scale(ranked, df, rule)
    coefs, each, *sides = jax.tree.map(
        lambda x: x.reshape(*x.shape[:-1], *sds.shape),
        _describe(given, _cuts(given), kind="pearson", terms=terms, gridded=gridded),
    )
    faulty = ~(block.valid() & ranked.has_variance()) | jnp.isnan(df)
    remainder = jnp.sqrt(jnp.sum((lax.stop_gradient(sds) * each.remainder) ** 2, axis=0))
    traits = Traits(
        faulty, ~block.is_constant(), each.gridded[0], remainder, jnp.zeros_like(remainder)
    )
    return coefs * sds[None], traits, means, *sides, sds


def _is_gridded(block: Block) -> bool:
    return block.discrete and block.width <= _GRID_WIDTH


def _terms(block: Block, tabulated: bool) -> int:
    if block.discrete:
        return 256 if _is_gridded(block) else 2048
    return 512 if isinstance(block, Tabulated) or tabulated else 256


def _cuts(block: Block) -> AnyArray | None:
    """Thresholds, and a last infinite one. Their program is shared with sampling."""
    if not isinstance(block, Discrete):
        return None
    cuts = thresholds(block)
    return library(cuts).pad(cuts, ((0, 0), (0, 1)), constant_values=np.inf)


@size_classes("dk, dkE -> _d, d, kd, _d", "kind", "terms", "gridded", effort="light")
def _describe(block: Block, cuts: Any, *, kind: str, terms: int, gridded: bool) -> tuple[Any, ...]:
    valid, varies = jnp.asarray(block.valid()), ~jnp.asarray(block.is_constant())
    flags, zero = jnp.full(block.size, gridded), jnp.zeros(block.size, block.dtype)
    if kind == "kendall":
        return None, Traits(~valid, varies, flags, zero, zero), _kendall_steps(block, cuts), None
    smooth = kind == "spearman" or not isinstance(block, Tabulated)
    block = block.midranks() if kind == "spearman" else block
    coefs = (
        block.hermite(terms, cuts[:, :-1]) if isinstance(block, Discrete) else block.hermite(terms)
    )
    remainder = series.remainder(coefs) if block.discrete or not smooth else zero
    traits = Traits(~(valid & block.has_variance()), varies, flags, remainder, zero)
    if isinstance(block, Discrete):
        steps = grid.Steps(normal.finite(cuts[:, :-1]).T, block.weights().T)
        return coefs, traits, steps, None
    if smooth or not isinstance(block, Tabulated):
        return coefs, traits, None, None
    return coefs, traits._replace(roughness=block.roughness()), None, fine.Table(block.table.T)


def _kendall_steps(block: Block, cuts: Array) -> grid.Steps | None:
    if not isinstance(block, Discrete):
        return None
    untied = 2 * jnp.sum(block.probs[:, :-1] * block.tails()[1], axis=1)
    scale = jnp.where(untied == 0, 0, lax.rsqrt(jnp.where(untied == 0, 1, untied)))
    cuts = normal.finite(cuts[:, :-1]).T
    return grid.Steps(cuts, jnp.broadcast_to(scale[None, :], cuts.shape))


def series_error(coefs: Array, traits: Traits, rho: Array) -> Array:
    """The most by which the whole series can miss."""
    size = jnp.abs(lax.stop_gradient(rho))
    return size ** (len(coefs) + 1.0) * outer(traits.remainder, traits.remainder)


def fine_tolerance(rho: Array) -> float:
    """The fine path is about this close, so it takes over where the series may not be."""
    return by_precision(rho, single=2e-6, double=2e-7)


def beyond_series(coefs: Array | None, traits: Traits, rho: Array) -> Array:
    """The pairs that need an exact path at these latent correlations."""
    if coefs is None:
        return with_diagonal(~jnp.isnan(rho), False)
    beyond = jnp.where(
        outer(traits.gridded, traits.gridded),
        jnp.abs(rho) >= series.certified_limit(coefs),
        series_error(coefs, traits, rho) > fine_tolerance(rho),
    )
    return with_diagonal(beyond & traits.sound_pairs(), False)


def map_exact(
    curves: Curves, function: Callable[..., Any], selected: AnyArray, results: Any, *matrices: Any
) -> Any:
    """Overwrites the selected pairs of `results` with `function(curve, bound, *entries)`.

    `curve` and `bound` are those of a batch of pairs. The loop is over pairs of blocks, of which
    there are few.
    """
    xp = library(selected)
    results, matrices = jax.tree.map(xp.asarray, (results, matrices))
    ends = list(itertools.accumulate(curves.sizes))
    spans = list(map(slice, [0, *ends], ends))
    parts: dict[tuple[int, int], Any] = {}
    for m, n in itertools.combinations_with_replacement(range(len(spans)), 2):
        chosen, old, entries = jax.tree.map(
            lambda matrix, at=(spans[m], spans[n]): matrix[at], (selected, results, matrices)
        )
        a, b = curves.sides[m], curves.sides[n]
        path = _KENDALL if curves.coefs is None else _path(a, b)
        if path and (m < n or curves.sizes[m] > 1) and (is_traced(chosen) or chosen.any()):
            old = _map_block(a, b, chosen, old, entries, function=function, path=path, own=m == n)
        parts[m, n] = old
        if m < n:
            parts[n, m] = jax.tree.map(lambda part: part.T, old)
    if len(spans) == 1:
        return parts[0, 0]

    def join(*tiles: AnyArray) -> AnyArray:
        return xp.block([list(tiles[m * len(spans) :][: len(spans)]) for m in range(len(spans))])

    return jax.tree.map(join, *(parts[corner] for corner in sorted(parts)))


def _path(a: Side, b: Side) -> Path | None:
    if a is None or b is None:
        return None
    if isinstance(a, Mixed) and isinstance(b, Mixed):
        return _MIXED[_path(a.side, b.side) or _FINE]
    narrow = all(isinstance(side, grid.Steps) and len(side.cuts) < _GRID_WIDTH for side in (a, b))
    return _GRID if narrow else _FINE


@size_classes("pi, qj, ij, ij, ij -> ij", "function", "path", "own", effort="light")
def _map_block(
    a: Side,
    b: Side,
    chosen: Array,
    results: Any,
    matrices: tuple[Array, ...],
    *,
    function: Callable[..., Any],
    path: Path,
    own: bool,
) -> Any:
    most = chosen.size
    if own:
        chosen, most = jnp.triu(chosen, 1), (most - len(chosen)) // 2

    def on_pairs(left: Side, right: Side, *entries: Array) -> Any:
        return function(*(functools.partial(form, left, right) for form in path), *entries)

    def on_batch(i: Array, j: Array, *entries: Array) -> Any:
        left, right = jax.tree.map(lambda x: x[..., i], a), jax.tree.map(lambda x: x[..., j], b)
        return on_pairs(left, right, *entries)

    cells = np.prod([side.shape[0] for side in (a, b) if side is not None], dtype=int)
    cells = fine.CELLS if path in (_FINE, _MIXED[_FINE]) else max(cells, 32)
    cells *= len(a.sds) if isinstance(a, Mixed) else 1
    batch = max(1, by_platform(cpu=2**12, accelerator=2**20) // int(cells))
    if chosen.size <= batch:  # Compacting so few pairs would only add kernels.
        left = jax.tree.map(lambda x: jnp.repeat(x, chosen.shape[1], axis=-1), a)
        right = jax.tree.map(lambda x: jnp.tile(x, (1,) * (x.ndim - 1) + (len(chosen),)), b)
        flat = on_pairs(left, right, *(jnp.where(chosen, x, 0).ravel() for x in matrices))
        found = jax.tree.map(lambda x: x.reshape(chosen.shape), flat)
    else:
        found = map_selected(on_batch, chosen, *matrices, batch=batch, most=most)

    def store(old: Array, new: Array) -> Array:
        part = jnp.where(chosen, new, old)
        return jnp.where(chosen.T, new.T, part) if own else part

    return jax.tree.map(store, results, found)


@staged()
def implied(curves: Curves, rho: AnyArray) -> AnyArray:
    """The observed correlations at these latent ones, with a zero diagonal."""
    observed, pending, any_pending = _implied_by_series(curves.coefs, curves.traits, rho)
    found = run_if(any_pending, lambda: map_exact(curves, _at, pending, observed, rho), observed)
    return with_offset(curves, found)


def _at(curve: grid.Curve, bound: grid.Curve, rho: Array) -> Array:
    return curve(rho)


@size_classes("*d, d, dd -> dd, dd, .")
def _implied_by_series(coefs: Array | None, traits: Traits, rho: Array) -> tuple[Array, ...]:
    rho = with_diagonal(rho, 0)
    pending = beyond_series(coefs, traits, rho)
    if coefs is None:
        return 0 * rho, pending, jnp.any(pending)  # Keeps NaN.
    return series.evaluate(coefs, jnp.where(pending, 0, rho)), pending, jnp.any(pending)


@size_classes("_d, d -> dd")
def _bounds_by_series(coefs: Array | None, traits: Traits) -> tuple[tuple[Array, Array], Any, Any]:
    one = jnp.ones((len(traits.faulty),) * 2, traits.remainder.dtype)
    lower = upper = 0 * one
    if coefs is not None:
        signs = ((-1) ** np.arange(1, len(coefs) + 1))[:, None].astype(one.dtype)
        products = (matmul(a.T, coefs) for a in (signs * coefs, coefs))
        lower, upper = ((product + product.T) / 2 for product in products)
    return (lower, upper), beyond_series(coefs, traits, one), one


def _at_ends(curve: grid.Curve, bound: grid.Curve, one: Array) -> tuple[Array, Array]:
    return bound(-one), bound(one)


@size_classes("d, dd -> dd")
def _finished(traits: Traits, matrix: Array) -> Array:
    matrix = jnp.where(jnp.abs(matrix) > 1, jnp.sign(matrix), matrix)
    return with_diagonal(poison(traits.sound_pairs(), matrix), 1)


def _leave(stack: Stack, curves: Curves, matrix: AnyArray) -> AnyArray:
    """To the caller's order, with a unit diagonal, and NaN for the pairs of an invalid margin."""
    return stack.to_given(_finished(curves.traits, matrix), (0, 1))


@staged("kind")
def implied_matrix(stack: Stack, latent: AnyArray, kind: str) -> AnyArray:
    curves = prepare(stack, kind)
    return _leave(stack, curves, implied(curves, stack.to_stacked(latent, (0, 1))))


@staged("kind")
def bound_matrices(stack: Stack, kind: str) -> tuple[AnyArray, AnyArray]:
    """The correlations at latent -1 and +1: the least and greatest of any joint distribution."""
    curves = prepare(stack, kind)
    found, pending, one = _bounds_by_series(curves.coefs, curves.traits)
    lower, upper = map_exact(curves, _at_ends, pending, found, one)
    return _leave(stack, curves, lower), _leave(stack, curves, upper)
