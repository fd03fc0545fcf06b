"""Drawing the responses of a regression model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import small_matmul
from jaxord._numerics.draws import normals
from jaxord._numerics.keys import fold, is_batchable
from jaxord._runtime.loops import ceil_div, map_items
from jaxord._runtime.platform import by_platform
from jaxord._runtime.steering import apart
from jaxord._sampling.blocks import BLOCK_VALUES
from jaxord._sampling.correlated import repeatable_matmul
from jaxord._sampling.drawable import Sampler
from jaxord.regression._families import Family
from jaxord.regression._links import Link, gumbel_from_normal

_SMALL_SAMPLE = 2**13
_FEW_OCCASIONS = 8


def response_sampler(
    family: Family,
    link: Link,
    intercepts: Array,
    eta: Array,
    factor: Array,
    observed: Array | None,
    dtype: np.dtype,
) -> Sampler:
    """Draws correlated normals, turns them into errors, and those into responses.

    The clusters are drawn in parts of equal size, each with its own key, so that memory stays
    bounded. The parts' size therefore decides the draws.
    """
    (clusters, times), count = eta.shape[:2], family.errors(intercepts.shape[-1] + 1)
    to_error = gumbel_from_normal if family.by_utility else link.from_normal
    factor_per_cluster = factor.ndim == 3
    # Two parts at least. Without their loop, XLA would fuse the links into the transposition
    # that follows, and compute them a value at a time.
    parts = max(2, ceil_div(clusters * times * count, BLOCK_VALUES))
    size = ceil_div(clusters, min(parts, clusters))
    # A small sample is drawn without that loop, which would take longer to compile than to run.
    is_small = clusters * times * count <= _SMALL_SAMPLE
    # Clusters go last, where they vectorise.
    by_occasion = eta.T

    def draw_part(key: Array, rows: int, start: Array) -> Array:
        part = jax.lax.dynamic_slice_in_dim(by_occasion, start, size, axis=-1)
        z = normals(key, (times * count, rows * size), eta.dtype)
        if factor_per_cluster:
            factors = jax.lax.dynamic_slice_in_dim(factor, start, size)
            z = _mix_by_cluster(factors, z.reshape(times, rows, size))
        else:  # A factor per occasion acts on each category's errors alike.
            z = _mix(factor, z.reshape(len(factor), -1))
        errors = to_error(z).reshape(times, count, rows, size).swapaxes(0, 1)
        cuts, part = intercepts.T[:, :, None, None], part.reshape(-1, times, 1, size)
        return family.respond(cuts, part, errors).astype(dtype)

    def draw(key: Array, rows: int) -> Array:
        # The last part starts early, so that all have one size; its overlap is dropped.
        starts = np.minimum(np.arange(0, clusters, size), clusters - size).astype(np.int32)
        at_once = by_platform(cpu=2 if is_small and rows == 1 else 1, accelerator=32)
        if not is_batchable(key):
            at_once = 1

        def draw_parts() -> Array:
            return map_items(
                lambda start: draw_part(fold(key, start), rows, start),
                jnp.asarray(starts),
                at_once,
            )

        # With one threshold, no sum keeps the links from fusing with the joining of the parts.
        would_fuse = at_once > 1 and times > 1 and intercepts.shape[-1] == 1
        drawn = apart(draw_parts) if would_fuse else draw_parts()
        overlap = len(starts) * size - clusters
        if is_small:  # Joined with the clusters last, as an analysis will want them.
            y = jnp.concatenate([*drawn[:-1], drawn[-1, ..., overlap:]], axis=2)
            y = y.transpose(1, 2, 0)
        else:
            drawn = drawn.transpose(2, 0, 3, 1)
            whole = drawn[:, :-1].reshape(rows, -1, times)
            y = jnp.concatenate([whole, drawn[:, -1, overlap:]], axis=1)
        return y if observed is None else with_gaps(observed[None], y)

    return draw


def with_gaps(seen: Array, y: Array) -> Array:
    """Marks a missed visit by NaN; or by -1, in a type that has no NaN."""
    return jnp.where(seen, y, np.nan if jnp.issubdtype(y.dtype, jnp.floating) else -1)


def _mix(factor: Array, z: Array) -> Array:
    """Multiplies draws by a factor. A few terms are added up, which rounds alike in any batch."""
    if len(factor) == 1:
        return z
    if len(factor) > _FEW_OCCASIONS:
        return repeatable_matmul(factor, z)
    return small_matmul(factor, z)


def _mix_by_cluster(factors: Array, z: Array) -> Array:
    """Multiplies `(T, rows, N)` draws by `(N, T, T)` factors, faster than N tiny products."""

    def add_column(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        column, draws = item
        return total + column[:, None] * draws[None], None

    return jax.lax.scan(add_column, jnp.zeros_like(z), (factors.T, z))[0]
