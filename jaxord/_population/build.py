"""`population`, which searches for weighted rows with given margins and correlations.

If there are few possible outcomes, it tilts the weights of all of them, which can also prove that
the target is impossible. Otherwise it tilts a pool of draws from the Gaussian copula, and between
rounds replaces the light rows by new ones near the heavy ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Corr, Kind
from jaxord._base.arrays import AnyArray, by_precision, distinct_rows, matmul
from jaxord._base.errors import InfeasibleError, check_choice, read_count, warn
from jaxord._base.placement import is_eager, on_device
from jaxord._margins.collection import Margins, kept_in_model, merge_blocks, name_at, stack_of
from jaxord._margins.discrete import Discrete
from jaxord._margins.interface import Block
from jaxord._margins.reading import MarginsLike
from jaxord._matching.curves import bound_matrices
from jaxord._matching.inputs import check_tolerance, constant_variables, read_problem
from jaxord._matching.pipeline import Matched, match_arrays
from jaxord._matching.reports import impossible_target, report_bounds
from jaxord._models.info import Info, kind_code
from jaxord._models.population import Population, standardized
from jaxord._numerics import normal
from jaxord._numerics.draws import normals
from jaxord._numerics.keys import check_key, fold
from jaxord._population.tilting import Goal, Tilted, renew, reweight, to_codes
from jaxord._runtime.compilation import kernel
from jaxord._runtime.platform import check_fits
from jaxord._runtime.progress import progress_bar
from jaxord._runtime.sizes import CORRELATION_MATRIX, PER_CATEGORY, PER_PAIR

_WHOLE_TABLE = 2**15
_MOST_CATEGORIES = 200
_FEW_ROWS = 4  # Fewer are a design, such as identical items, rather than a sample.
_NEGLIGIBLE = 1e-12
_MOST_ROUNDS, _PATIENCE = 80, 12
# A large pool near the edge of what is possible needs hundreds of Hessian products for a round.
_CHEAP_ROUND, _BUDGET, _CLOSE = 150, 1500, 1e-3


class _Found(NamedTuple):
    codes: AnyArray
    tilted: Tilted


def population(
    margins: MarginsLike,
    corr: Corr,
    *,
    kind: Kind = "pearson",
    key: Array | None = None,
    size: int | None = None,
    tolerance: float = 1e-3,
    progress: bool | None = None,
) -> Population:
    """Builds a finite weighted population with exactly these margins and correlations.

    It reaches targets that `match` cannot, such as those of small or sparse real tables, and
    otherwise stays as close to the Gaussian copula as it can, in relative entropy. Building is a
    search, so it works neither under `jit` nor under `grad`; the model that it gives does.

    The result is not anonymous: the statistics of a small sample can give back its very rows.

    Args:
        margins: Discrete margins, in any form that `match` takes.
        corr: The target matrix, or one number for every pair.
        kind: `"pearson"` or `"spearman"`.
        key: Picks one of the many such populations. Without one, it is always the same.
        size: The number of rows in the pool. If the table of all outcomes has no more (by default,
            32,768), that is used instead. Without a size, a long search on a large problem stops
            at an error of 1e-3, or at `tolerance` if that is less.
        tolerance: The most by which a correlation may be missed.
        progress: Whether to show a tqdm bar. By default, in long interactive runs.

    Returns:
        The model, with exact margins, and the error of its correlations in `info.max_error`.

    Raises:
        InfeasibleError: If no distribution has the target, or the search misses it by more than
            `tolerance`.

    Examples:
        >>> coins = jo.population(jo.Binary([0.5] * 6), -0.2)  # Always three heads.
        >>> round(float(coins.corr()[0, 1]), 4)
        -0.2
    """
    check_choice("kind", kind, ("pearson", "spearman"))
    check_tolerance(tolerance)
    read, target = read_problem(margins, corr, "corr", latent=False)
    if not is_eager(read, target, key):
        raise ValueError(
            "population is a search. Build it outside jit, vmap and grad, and pass it in."
        )
    target = np.asarray(target)
    key = jax.random.key(0) if key is None else check_key(key)
    size = None if size is None else read_count("size", size, 2)
    goal, probs = _read_goal(read, target, kind)
    matched = match_arrays(stack_of(read), target, kind=kind, repair="nearest", clip=False)
    advice = "No distribution has it. Change the targets or the margins."
    report_bounds(
        read, target, matched.status, lambda: bound_matrices(stack_of(read), kind=kind), advice
    )
    if reason := impossible_target(target):
        raise InfeasibleError(f"{reason}Correct it, or pass nearest_corr(corr).")
    outcomes = math.prod(np.count_nonzero(probs > _NEGLIGIBLE, axis=1).tolist())
    if size is not None:
        _check_pool_fits(goal, min(size, outcomes))
    with progress_bar(progress, None, 0, "round") as bar:
        advance = bar.update
        if outcomes <= (size or _WHOLE_TABLE):
            found = _from_table(key, goal, probs, matched, advance)
        else:
            found = _from_pool(key, goal, matched, size, min(tolerance, _CLOSE), advance)
    return _finished(read, goal, found, matched.status, kind, tolerance)


def _count_values(block: Block) -> np.ndarray:
    if isinstance(block, Discrete):
        return np.sum(np.asarray(block.probs) > 1e-9, 1)
    return np.full(block.size, np.inf)


def _read_goal(read: Margins, target: np.ndarray, kind: Kind) -> tuple[Goal, np.ndarray]:
    """Checks the margins, and returns the search's goal and the `(d, k)` probabilities."""
    stack = stack_of(read)
    counts = stack.collect(_count_values)
    if counts.max() > _MOST_CATEGORIES:
        problem = "is continuous" if np.isinf(counts.max()) else f"has {counts.max():,.0f} values"
        raise ValueError(
            f"Variable {name_at(read, int(counts.argmax()))} {problem}, but a population takes "
            f"discrete margins of up to {_MOST_CATEGORIES} values. Bin it, as in "
            "Ordinal([0.05] * 20, values=quantile(np.arange(0.025, 1, 0.05))), or use match."
        )
    block: Any = merge_blocks(stack.blocks, stack.dtype)
    block = block.rows(stack.to_given(np.arange(stack.size)))
    probs = np.asarray(block.probs)
    constrained = probs > _NEGLIGIBLE
    constrained[np.arange(len(probs)), probs.argmax(axis=1)] = False  # The others imply this one.
    owner, code = (x.astype(np.int32) for x in np.nonzero(constrained))
    scores, cuts = _describe(block, kind=kind)
    edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (-normal.FAR, normal.FAR)))
    varies = ~constant_variables(read)
    wanted = np.where(np.outer(varies, varies), target, 0)
    return Goal(*on_device((scores, edges, owner, code, probs[constrained], wanted))), probs


@kernel(pad={"block": PER_CATEGORY}, crop=PER_CATEGORY)
def _describe(block: Discrete, *, kind: Kind) -> tuple[Array, Array]:
    return standardized(block, kind), normal.finite(block.thresholds())


def _tolerance(goal: Goal) -> float:
    return by_precision(goal.target, single=2e-6, double=1e-9)


def _least_ridge(goal: Goal) -> float:
    return by_precision(goal.target, single=1e-7, double=1e-11)


def _reweight(goal: Goal, codes: AnyArray, log_weights: AnyArray, ridge: float) -> Tilted:
    return reweight(
        goal, codes, log_weights, *np.array([ridge, _tolerance(goal) / 8], goal.target.dtype)
    )


@functools.partial(jax.jit, static_argnames="rows")
def _draw_latent(key: Array, factor: Array, shrink: float, rows: int) -> Array:
    """Draws normal rows whose correlations are shrunk toward zero by the share `shrink`."""
    noise = normals(key, (2, rows, len(factor)), factor.dtype)
    return (1 - shrink) ** 0.5 * matmul(noise[0], factor.T) + shrink**0.5 * noise[1]


def _from_table(
    key: Array, goal: Goal, probs: np.ndarray, matched: Matched, advance: Callable
) -> _Found:
    """Tilts the table of all outcomes, from the Gaussian copula's probabilities.

    Raises:
        InfeasibleError: If the target lies beyond every outcome, so that no distribution has it.
    """
    used = probs > _NEGLIGIBLE
    shape = used.sum(axis=1)
    strides = np.cumprod(shape[::-1])[::-1] // shape
    places = np.arange(shape.prod())[:, None] // strides % shape
    used_first = np.argsort(~used, axis=1, kind="stable")
    codes = np.take_along_axis(used_first.T, places, axis=0).astype(np.int32)
    # The copula's table, from draws, with a little independence so that no outcome is lost.
    independent = np.take_along_axis(probs.T.astype(float), codes, axis=0).prod(axis=1)
    counts, rank = 100 * independent, np.maximum(np.cumsum(used, axis=1) - 1, 0)
    for part in range(16):
        latent = _draw_latent(fold(key, np.uint32(part)), matched.factor, 0.0, 2**16)
        cells = np.take_along_axis(rank.T, np.asarray(to_codes(goal, latent)), axis=0) @ strides
        counts += np.bincount(cells, minlength=len(counts))
    log_weights, ridge = np.log(counts).astype(probs.dtype), 1e-3
    for _ in range(_MOST_ROUNDS // 4):
        tilted = _reweight(goal, codes, log_weights, ridge)
        advance(1)
        if tilted.excess > 10 * _tolerance(goal):
            raise InfeasibleError(
                "No distribution has these margins and correlations together: every one misses "
                f"some correlation or share by {float(tilted.excess):.2g} or more, as the table of "
                f"all {len(codes):,} outcomes proves. Weaken the correlations, or take the "
                'closest copula, from match(..., repair="nearest").'
            )
        log_weights, ridge = tilted.log_weights, max(ridge / 100, _least_ridge(goal))
        if tilted.error < _tolerance(goal):
            break
    return _Found(codes, tilted)


def _pool_size(goal: Goal, size: int | None) -> int:
    """The number of rows in the pool: by default eight for each constraint, within limits."""
    d = len(goal.target)
    constraints = len(goal.share) + d * (d - 1) // 2
    size = size or int(np.clip(8 * constraints, 2**13, 2**16))
    if size < 4 * len(goal.share):
        raise ValueError(
            f"size is {size:,}, too few for the margins. Use {4 * constraints:,} or more."
        )
    _check_pool_fits(goal, size)
    return size


def _check_pool_fits(goal: Goal, rows: int) -> None:
    d = len(goal.target)
    features = len(goal.share) + d + min(d * (d - 1) // 2, 640)
    check_fits(64.0 * rows * features, f"A pool of {rows:,} rows", "Pass a smaller size.")


def _from_pool(
    key: Array, goal: Goal, matched: Matched, size: int | None, close: float, advance: Callable
) -> _Found:
    """Tilts and renews a pool of rows in rounds, and returns the best round.

    It ends at the target, or after `_PATIENCE` rounds without progress. If the user gave no `size`,
    an error of `close` is also enough once the budget of Hessian products is spent.
    """
    budget = _BUDGET if size is None else math.inf
    size, d = _pool_size(goal, size), len(goal.target)
    # A singular latent matrix would confine the pool to a subspace, and has no inverse.
    shrink = 0.1 if matched.indefinite else 0.02
    precision = _precision(matched.latent, shrink)
    # These rows, with all the variables at one quantile, can always give the margins exactly.
    cuts = np.unique(np.clip(goal.edges, -8, 8))
    stairs = np.repeat((cuts[1:] + cuts[:-1])[:, None] / 2, d, axis=1)[: size // 2]
    latent = _draw_latent(fold(key, np.uint32(0)), matched.factor, shrink, size)
    log_weights: AnyArray = np.zeros(size, goal.target.dtype)
    best: _Found | None = None
    total = np.zeros((), goal.target.dtype)  # The sum of the rounds' tilts.
    ridge, stalled = 1e-2, 0
    for count in range(1, _MOST_ROUNDS + 1):
        latent, log_weights = np.array(latent), np.array(log_weights)
        lightest = np.argsort(log_weights, kind="stable")[: len(stairs)]
        latent[lightest], log_weights[lightest] = stairs, log_weights.max() - 12
        codes = to_codes(goal, latent)
        tilted = _reweight(goal, codes, log_weights, ridge)
        total = total + np.asarray(tilted.tilt)
        budget -= int(tilted.products)
        promising = tilted.products < _CHEAP_ROUND or tilted.error < 1e-5
        polished = _polished(goal, codes, tilted, ridge) if promising else tilted
        advance(1)
        stalled = 0 if best is None or _miss(polished) < 0.8 * _miss(best.tilted) else stalled + 1
        if best is None or _miss(polished) < _miss(best.tilted):
            best = _Found(codes, polished)
        enough = _tolerance(goal) if budget > 0 else close
        if _miss(best.tilted) < enough or stalled >= _PATIENCE:
            break
        # The next tilt is about the error over the ridge, and must not outrun the pool.
        ridge = float(np.clip(tilted.error / 2, _least_ridge(goal), 1e-2))
        latent, log_weights = renew(
            fold(key, np.uint32(count)), goal, precision, total, latent, tilted.log_weights
        )
    assert best is not None
    return best


def _polished(goal: Goal, codes: AnyArray, tilted: Tilted, ridge: float) -> Tilted:
    """Lowers the ridge for as long as the error falls with it: the pool may hold the target."""
    while tilted.error >= _tolerance(goal):
        ridge, before = max(ridge / 10, _least_ridge(goal)), tilted
        tilted = _reweight(goal, codes, before.log_weights, ridge)
        if not tilted.error < 0.4 * before.error:
            return min(before, tilted, key=_miss)
    return tilted


def _miss(tilted: Tilted) -> float:
    """The largest error of a correlation or a margin; infinite if the search broke down."""
    return float(np.nan_to_num(max(tilted.error, tilted.margin_error), nan=np.inf))


@kernel(pad={"latent": CORRELATION_MATRIX}, crop=PER_PAIR)
def _precision(latent: AnyArray, shrink: float) -> Array:
    return jnp.linalg.inv((1 - shrink) * latent + shrink * jnp.eye(len(latent), dtype=latent.dtype))


def _finished(
    read: Margins, goal: Goal, found: _Found, status: Array, kind: Kind, tolerance: float
) -> Population:
    """Makes the margins exact, merges equal rows, refuses a miss, and warns of very few rows."""
    codes, tilted = found
    for _ in range(5):  # With the pairs held by a huge ridge, this only rakes the margins.
        if tilted.margin_error > _tolerance(goal) / 8:
            tilted = _reweight(goal, codes, tilted.log_weights, 1e6)
    rows, weights = distinct_rows(np.asarray(codes), np.exp(np.asarray(tilted.log_weights, float)))
    kept = np.flatnonzero(weights > 1e-16)
    # Lightest first, so that the running sum of the weights does not round them away.
    kept = kept[np.argsort(weights[kept], kind="stable")]
    dtype = goal.target.dtype
    arrays = on_device((rows[kept], (weights[kept] / weights[kept].sum()).astype(dtype)))
    info = Info(np.True_, np.False_, dtype.type(0), status, kind_code(kind))  # type: ignore[arg-type]
    model = Population(on_device(info), kept_in_model(read), *arrays)
    gaps = np.abs(np.asarray(model.corr(kind)) - np.asarray(goal.target))
    error = np.triu(gaps, 1).max()
    missed = error > by_precision(gaps, single=1e-4, double=1e-5)
    if not error <= tolerance:
        raise InfeasibleError(
            f"The population misses a correlation by {error:.4g}, which is more than "
            f"tolerance={tolerance:g}, so the target may be impossible. Raise tolerance, or try a "
            f"size above {len(codes):,}."
        )
    effective, d = 1 / np.sum((weights / weights.sum()) ** 2), rows.shape[1]
    if _FEW_ROWS < effective < min(2 * d, 2.0 ** min(d, 60) / 50):
        warn(
            f"This population is in effect only {effective:.0f} rows. If its margins and "
            "correlations come from a small sample, those may be its real respondents. Synthetic "
            "data are not anonymous: do not share the model or its samples as if they were."
        )
    return model._replace(info=on_device(info._replace(repaired=np.bool_(missed), max_error=error)))
