"""Evaluating every pair's curve, which takes its latent correlation to its observed one.

The series in `series.py` serves all pairs at once, wherever its error bound is small enough. The
pairs that it leaves are called pending. They go, in batches, to one of two exact paths: `grid.py`
for two discrete margins, or `fine.py` for the rest.

Matrices here are in the stack's order of variables. A function that takes a `Stack` takes and
returns them in the caller's order.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import Kind
from jaxord._base.arrays import (
    AnyArray,
    by_precision,
    matmul,
    numpy_unless_on_device,
    outer,
    poison,
    with_diagonal,
)
from jaxord._base.placement import is_traced
from jaxord._margins.collection import Stack
from jaxord._matching import fine, grid, series
from jaxord._matching.description import GRID_WIDTH, Curves, MixedSide, Side, Traits, prepare
from jaxord._numerics import bivariate
from jaxord._runtime.compilation import jit_if_traced, kernel
from jaxord._runtime.control import run_if
from jaxord._runtime.loops import map_selected
from jaxord._runtime.platform import by_platform
from jaxord._runtime.sizes import (
    AS_IS,
    OTHER_THRESHOLDS,
    OTHER_VARIABLES,
    PER_PAIR,
    PER_VARIABLE,
    THRESHOLDS,
    VARIABLES,
    Axes,
)

_FEW_THRESHOLDS = 16


class Path(NamedTuple):
    """An exact way to evaluate a batch of pairs, whose margins are `a` and `b`.

    Attributes:
        curve: Takes `(a, b, rho)` to the observed correlations.
        bound: Takes `(a, b, sign)` to those at a latent correlation of -1 or 1.
    """

    curve: Callable[..., Array]
    bound: Callable[..., Array]


_GRID = Path(grid.pearson, functools.partial(grid.pearson, cov=bivariate.extreme_cov))
_KENDALL = Path(grid.kendall, functools.partial(grid.kendall, cov=bivariate.extreme_cov))
_FINE = Path(fine.pearson, fine.bound)


def _over_components(form: Callable[..., Array], a: MixedSide, b: MixedSide, rho: Array) -> Array:
    """A curve or a bound under a mixture: the weighted sum of those in each component."""
    return jnp.sum(a.sds * b.sds * jax.vmap(form, (1, 1, None))(a.side, b.side, rho), axis=0)


# Each path is built once, because a kernel that takes it as a static argument is cached by it.
_OVER_COMPONENTS = {
    path: Path(
        functools.partial(_over_components, path.curve),
        functools.partial(_over_components, path.bound),
    )
    for path in (_GRID, _FINE)
}


def with_offset(curves: Curves, matrix: AnyArray, sign: int = 1) -> Any:
    """Adds the correlations that a mixture has at a latent 0, or with `sign=-1` subtracts them."""
    return matrix if curves.offset is None else matrix + sign * curves.offset


def series_error(coefs: Array, traits: Traits, rho: AnyArray) -> Array:
    """The bound `|rho|^(N+1) sqrt(r_i r_j)` on the error of the series with all its `N` terms."""
    size = jnp.abs(lax.stop_gradient(rho))
    return size ** (len(coefs) + 1) * outer(traits.remainder, traits.remainder)


def fine_tolerance(rho: AnyArray) -> float:
    """About the error of the fine path, which takes over where the series may err by more."""
    return by_precision(rho, single=2e-6, double=2e-7)


def beyond_series(coefs: Array | None, traits: Traits, rho: AnyArray) -> Array:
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
    """Overwrites the selected pairs of `results` with what `function` finds on an exact path.

    The path depends on the kinds of the two margins, so we loop over the pairs of blocks, of which
    there are few.

    Args:
        curves: The margins.
        function: Takes `(curve, bound, *entries)` for a batch of pairs. The first two are those of
            the `Path`, with the margins filled in. It returns vectors, in a tree like `results`.
        selected: A symmetric boolean matrix.
        results: A tree of symmetric matrices.
        *matrices: The matrices from which the `entries` are taken.
    """
    xp = numpy_unless_on_device(selected)
    results, matrices = jax.tree.map(xp.asarray, (results, matrices))
    ends = list(itertools.accumulate(curves.sizes))
    spans = list(map(slice, [0, *ends], ends))
    count = len(spans)

    def tile_of(tree: Any, m: int, n: int) -> Any:
        return jax.tree.map(lambda matrix: matrix[spans[m], spans[n]], tree)

    tiles: dict[tuple[int, int], Any] = {}
    for m, n in itertools.combinations_with_replacement(range(count), 2):
        chosen, tile, entries = tile_of((selected, results, matrices), m, n)
        a, b = curves.sides[m], curves.sides[n]
        path = _KENDALL if curves.coefs is None else _path(a, b)
        has_pairs = m < n or curves.sizes[m] > 1
        if path and has_pairs and (is_traced(chosen) or chosen.any()):
            tile = _map_block(
                a, b, chosen, tile, entries, function=function, path=path, same_block=m == n
            )
        tiles[m, n] = tile
        if m < n:
            tiles[n, m] = jax.tree.map(lambda matrix: matrix.T, tile)
    if count == 1:
        return tiles[0, 0]

    def join(*parts: AnyArray) -> AnyArray:
        return xp.block([list(parts[m * count : (m + 1) * count]) for m in range(count)])

    return jax.tree.map(join, *(tiles[place] for place in sorted(tiles)))


def _path(a: Side, b: Side) -> Path | None:
    """The exact path of two blocks, for Pearson or Spearman; `None` if the series always serves."""
    if a is None or b is None:
        return None
    if isinstance(a, MixedSide) and isinstance(b, MixedSide):
        return _OVER_COMPONENTS[_path(a.side, b.side) or _FINE]
    narrow = all(isinstance(side, grid.Steps) and len(side.cuts) < GRID_WIDTH for side in (a, b))
    return _GRID if narrow else _FINE


@kernel(
    pad={
        "a": Axes(THRESHOLDS, VARIABLES),
        "b": Axes(OTHER_THRESHOLDS, OTHER_VARIABLES),
        "chosen": Axes(VARIABLES, OTHER_VARIABLES),
        "results": Axes(VARIABLES, OTHER_VARIABLES),
        "matrices": Axes(VARIABLES, OTHER_VARIABLES),
    },
    crop=Axes(VARIABLES, OTHER_VARIABLES),
    effort="light",
)
def _map_block(
    a: Side,
    b: Side,
    chosen: Array,
    results: Any,
    matrices: tuple[Array, ...],
    *,
    function: Callable[..., Any],
    path: Path,
    same_block: bool,
) -> Any:
    """`map_exact` for one pair of blocks. Within a block, each pair is computed once."""
    most = chosen.size
    if same_block:
        chosen, most = jnp.triu(chosen, 1), (most - len(chosen)) // 2

    def on_pairs(left: Side, right: Side, *entries: Array) -> Any:
        curve = functools.partial(path.curve, left, right)
        bound = functools.partial(path.bound, left, right)
        return function(curve, bound, *entries)

    def on_batch(i: Array, j: Array, *entries: Array) -> Any:
        left, right = jax.tree.map(lambda x: x[..., i], a), jax.tree.map(lambda x: x[..., j], b)
        return on_pairs(left, right, *entries)

    batch = max(1, by_platform(cpu=2**12, accelerator=2**20) // _work_per_pair(a, b, path))
    if chosen.size <= batch:
        # Compacting so few pairs would only add kernels. We compute them all, and give zeros to
        # those that are not chosen.
        left = jax.tree.map(lambda x: jnp.repeat(x, chosen.shape[1], axis=-1), a)
        right = jax.tree.map(lambda x: jnp.tile(x, (1,) * (x.ndim - 1) + (len(chosen),)), b)
        entries = [jnp.where(chosen, x, x.dtype.type(0)).ravel() for x in matrices]
        found = jax.tree.map(lambda x: x.reshape(chosen.shape), on_pairs(left, right, *entries))
    else:
        found = map_selected(on_batch, chosen, *matrices, batch=batch, most=most)

    def store(old: Array, new: Array) -> Array:
        part = jnp.where(chosen, new, old)
        return jnp.where(chosen.T, new.T, part) if same_block else part

    return jax.tree.map(store, results, found)


def _work_per_pair(a: Side, b: Side, path: Path) -> int:
    """About how many values one pair's evaluation takes, which sets the size of a batch."""
    if path in (_FINE, _OVER_COMPONENTS[_FINE]):
        cells = fine.CELLS
    else:  # A tiny table counts as more, or its batches would be mostly padding.
        cells = max(32, math.prod(side.shape[0] for side in (a, b) if side is not None))
    return cells * len(a.sds) if isinstance(a, MixedSide) else cells


@jit_if_traced
def implied(curves: Curves, rho: AnyArray) -> Array:
    """The observed correlations at these latent ones, with a zero diagonal."""
    observed, pending, any_pending = _implied_by_series(curves.coefs, curves.traits, rho)

    def by_exact_paths() -> AnyArray:
        return map_exact(curves, _curve_at, pending, observed, rho)

    return with_offset(curves, run_if(any_pending, by_exact_paths, observed))


def has_few_cells(curves: Curves) -> bool:
    """Whether a derivative by the grid alone is as quick to run, and so much quicker to compile."""
    steps = [side for side in curves.sides if isinstance(side, grid.Steps)]
    return len(steps) == len(curves.sides) and sum(x.cuts.size for x in steps) <= _FEW_THRESHOLDS


def implied_briefly(curves: Curves, rho: Array) -> Array:
    """`implied`, for a derivative."""
    if not has_few_cells(curves):
        return implied(curves, rho)
    return map_exact(curves, _curve_at, ~jnp.eye(len(rho), dtype=bool), jnp.zeros_like(rho), rho)


def _curve_at(curve: grid.Curve, bound: grid.Curve, rho: Array) -> Array:
    return curve(rho)


@kernel(
    pad={"coefs": PER_VARIABLE, "traits": PER_VARIABLE, "rho": PER_PAIR},
    crop=[PER_PAIR, PER_PAIR, AS_IS],
    effort="light",
)
def _implied_by_series(
    coefs: Array | None, traits: Traits, rho: AnyArray
) -> tuple[AnyArray, Array, Array]:
    """The correlations that the series gives; the pending pairs; and whether there are any."""
    rho = with_diagonal(rho, 0)
    pending = beyond_series(coefs, traits, rho)
    if coefs is None:
        return 0 * rho, pending, jnp.any(pending)  # Keeps NaN.
    return series.evaluate(coefs, jnp.where(pending, 0, rho)), pending, jnp.any(pending)


@kernel(pad={"coefs": PER_VARIABLE, "traits": PER_VARIABLE}, crop=PER_PAIR)
def _bounds_by_series(coefs: Array | None, traits: Traits) -> tuple[tuple[Array, Array], Any, Any]:
    """The series at a latent -1 and 1; the pending pairs; and a matrix of ones."""
    one = jnp.ones((len(traits.faulty),) * 2, traits.remainder.dtype)
    lower = upper = 0 * one
    if coefs is not None:
        signs = np.repeat((-1) ** np.arange(1, len(coefs) + 1), coefs[0].size // len(one))
        signs, coefs = signs[:, None].astype(one.dtype), coefs.reshape(-1, len(one))
        # At +-1 the series is a matrix product: sum_n (+-1)^n a_in a_jn.
        products = (matmul(a.T, coefs) for a in (signs * coefs, coefs))
        lower, upper = ((product + product.T) / 2 for product in products)
    return (lower, upper), beyond_series(coefs, traits, one), one


def _both_bounds(curve: grid.Curve, bound: grid.Curve, one: Array) -> tuple[Array, Array]:
    return bound(-one), bound(one)


@kernel(pad={"traits": PER_VARIABLE, "matrix": PER_PAIR}, crop=PER_PAIR)
def _finished(traits: Traits, matrix: AnyArray) -> Array:
    """Clips to [-1, 1], sets the diagonal to 1, and puts NaN at the pairs of an invalid margin."""
    matrix = jnp.where(jnp.abs(matrix) > 1, jnp.sign(matrix), matrix)
    return with_diagonal(poison(traits.sound_pairs(), matrix), 1)


def _for_caller(stack: Stack, curves: Curves, matrix: AnyArray) -> Array:
    """A finished correlation matrix, in the caller's order."""
    return stack.to_given(_finished(curves.traits, matrix), (0, 1))


@jit_if_traced
def implied_matrix(stack: Stack, latent: AnyArray, *, kind: Kind) -> Array:
    """The observed correlation matrix of this kind, at a latent one."""
    return implied_prepared(stack, prepare(stack, kind), latent)


def implied_prepared(stack: Stack, curves: Curves, latent: AnyArray) -> Array:
    """`implied_matrix`, for a caller that already has the curves."""
    return _for_caller(stack, curves, implied(curves, stack.to_stacked(latent, (0, 1))))


@jit_if_traced
def bound_matrices(stack: Stack, *, kind: Kind) -> tuple[AnyArray, AnyArray]:
    """The correlations at latent -1 and +1. Without a mixture, no distribution exceeds them."""
    curves = prepare(stack, kind)
    found, pending, one = _bounds_by_series(curves.coefs, curves.traits)
    lower, upper = map_exact(curves, _both_bounds, pending, found, one)
    lower, upper = (_for_caller(stack, curves, with_offset(curves, x)) for x in (lower, upper))
    return lower, upper
