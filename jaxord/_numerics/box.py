"""The probability that a normal vector lies in a box, in any dimension.

One or two bounded variables are exact. More are estimated by the importance sampler in `ghk.py`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import Flags, outer, poison
from jaxord._base.placement import is_traced
from jaxord._numerics import ghk, normal
from jaxord._numerics.factorization import definite_cholesky
from jaxord._numerics.normal import UNBOUNDED
from jaxord._numerics.rectangle import log_rectangle
from jaxord._runtime.loops import map_items
from jaxord._runtime.platform import by_platform

T = TypeVar("T")

# Shifts the steps in which intervals are ranked. Any fraction would do that keeps common limits,
# such as 0 and infinity, off the edge of a step.
_OFF_GRID = 0.37
_MOST_KEPT = 2**20


def marginalized(matrix: Array, seen: Array) -> Array:
    """Makes the variables that are not `seen` independent of the rest, to integrate them out."""
    return jnp.where(outer(seen, seen), matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def log_box(
    factor: Array, low: Array, high: Array, observed: Array | int, uniforms: Array | None
) -> ghk.Estimate:
    """`log P(low < factor @ Z <= high)`, for a lower triangular factor and standard normal `Z`.

    Only the first `observed` variables are bounded. Up to two of them, the result is exact. For
    more it is estimated from `uniforms`, which may be `None` if there cannot be more.
    """
    if len(low) == 0:
        return ghk.Estimate(jnp.zeros((), factor.dtype))
    if isinstance(observed, int) and observed > 2 and uniforms is not None:
        return ghk.log_probability(factor, low, high, uniforms)
    sd = jnp.sqrt(jnp.sum(factor[:2] ** 2, axis=1))
    lower, upper = low[:2] / sd, high[:2] / sd
    if len(low) == 1:
        return ghk.Estimate(normal.log_interval(lower[0], upper[0]))
    exact = log_rectangle(lower[0], upper[0], lower[1], upper[1], factor[1, 0] / sd[1])
    if uniforms is None:
        return ghk.Estimate(exact)
    estimate, is_trusted = ghk.log_probability(factor, low, high, uniforms)
    return ghk.Estimate(jnp.where(observed <= 2, exact, estimate), is_trusted | (observed <= 2))


def refuse_rough(log_probs: Array, is_valid: Flags, draws: int) -> Array:
    """Returns the results of `log_box`. A concrete one that is NaN for valid input raises."""
    if is_traced(log_probs, is_valid) or not log_probs.is_fully_addressable:
        return log_probs
    is_rough = np.isnan(jax.device_get(log_probs)) & jax.device_get(is_valid)
    if is_rough.any():
        raise ValueError(
            f"draws={draws:,} is too few for row {is_rough.argmax()}, whose estimate would rest on "
            f"a handful of them. Try draws={16 * draws}, or pairwise_log_prob. If the latent "
            "matrix is nearly singular, shrink it a little toward the identity."
        )
    return log_probs


def map_rows(function: Callable[..., T], rows: Sequence[Array], work: int) -> T:
    """Maps a function over rows, in batches that stay in cache. One row takes `work` values."""
    batch = max(1, by_platform(cpu=2**16, accelerator=2**24) // work)
    # Recomputing is needed only where a gradient would otherwise keep too many draws.
    many = len(jax.tree.leaves(rows)[0]) > max(batch, _MOST_KEPT // work)
    return map_items(jax.checkpoint(function) if many else function, rows, batch)


@functools.partial(jax.jit, static_argnames=("draws", "reorder"))
def log_boxes(
    corr: Array, low: Array, high: Array, key: Array | None, draws: int, reorder: bool
) -> Array:
    """Log-probabilities for limits of shape `(rows, d)`, which may be infinite.

    `corr` is one matrix, or one per row. `reorder` takes the tightest limits first, which is more
    accurate, but can move the estimate by its own error where the order changes.
    """
    d, per_row = low.shape[1], corr.ndim == 3
    uniforms = ghk.quasi_uniforms(key, d, draws, corr.dtype) if d > 2 else None
    unknown = jnp.any(jnp.isnan(low) | jnp.isnan(high), axis=1)
    empty = jnp.any(low >= high, axis=1)
    # Such rows are computed as the whole space, whose derivatives are finite, and replaced below.
    unused = (unknown | empty)[:, None]
    low = normal.finite(jnp.where(unused, -jnp.inf, low), UNBOUNDED)
    high = normal.finite(jnp.where(unused, jnp.inf, high), UNBOUNDED)

    def one_box(row: tuple[Array, ...]) -> Array:
        low, high = row[:2]
        matrix = row[2] if per_row else corr
        if d == 2:
            return log_rectangle(low[0], high[0], low[1], high[1], matrix[0, 1])
        bounded = (low > -UNBOUNDED) | (high < UNBOUNDED)
        # Intervals are ranked by their log-probability in coarse steps, so that equal limits keep
        # their order when they move a little. Unbounded variables go last.
        mass = jnp.floor(3 * normal.log_interval(*lax.stop_gradient((low, high))) + _OFF_GRID)
        order = jnp.argsort(jnp.where(bounded, mass if reorder else 0, 1))
        factor = definite_cholesky(marginalized(matrix, bounded)[order][:, order])
        return log_box(factor, low[order], high[order], jnp.sum(bounded), uniforms).or_nan()

    rows = (low, high, corr) if per_row else (low, high)
    found = map_rows(one_box, rows, work=d * d + (d * draws if d > 2 else 0))
    return poison(~unknown, jnp.where(empty, -jnp.inf, jnp.minimum(found, 0)))
