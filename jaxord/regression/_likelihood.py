"""Joint probabilities in clusters whose responses each cut one latent normal variable."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._models.likelihood import sum_over_pairs
from jaxord._models.normal_table import cell_probs
from jaxord._models.outcomes import recoded
from jaxord._numerics.box import log_boxes, map_rows
from jaxord._numerics.rectangle import log_rectangle


class Boxes(NamedTuple):
    """Where responses put the latent variables.

    Attributes:
        low: The lower limits, `(copies, N, T)`; minus infinity if the response is missing.
        high: The upper limits.
        possible: Which clusters hold only codes of the model, `(copies, N)`.
    """

    low: Array
    high: Array
    possible: Array


def boxes_of(y: Array, cuts: Array, observed: Array, falling: bool) -> Boxes:
    """The boxes of `(copies, N, T)` responses, between `(J - 1, N, T)` thresholds.

    `falling` is for a binary response, which is 1 below its threshold and 0 above it.
    """
    ends = ((1, 1), (0, 0), (0, 0))
    edges = jnp.pad(cuts, ends, constant_values=((-jnp.inf, jnp.inf), (0, 0), (0, 0)))
    seen = ~jnp.isnan(y) & observed[None]
    valid = (y >= 0) & (y < len(edges) - 1) & (y == jnp.round(y))
    used = seen & valid
    codes = jnp.where(used, 1 - y if falling else y, 0).astype(jnp.int32)
    low = jnp.where(used, jnp.take_along_axis(edges, codes, axis=0), -jnp.inf)
    high = jnp.where(used, jnp.take_along_axis(edges, codes + 1, axis=0), jnp.inf)
    return Boxes(low, high, jnp.all(valid | ~seen, axis=2))


def log_prob(boxes: Boxes, latent: Array, key: Array | None, draws: int) -> Array:
    """The log-probability of each box, under one latent matrix or one for each cluster."""
    copies, clusters, times = boxes.low.shape
    latent = jnp.tile(latent, (copies, 1, 1)) if latent.ndim == 3 else latent
    low, high = boxes.low.reshape(-1, times), boxes.high.reshape(-1, times)
    found = log_boxes(latent, low, high, key, draws, reorder=False).reshape(copies, clusters)
    return jnp.where(boxes.possible, found, -jnp.inf)


def pairwise_log_prob(boxes: Boxes, latent: Array) -> Array:
    """The sum, over pairs of occasions, of the log-probability of each box's rectangle."""
    low, high = jnp.moveaxis(boxes.low, 2, 0), jnp.moveaxis(boxes.high, 2, 0)

    def term(i: Array, j: Array) -> Array:
        rho = latent[..., i, j].reshape(1, -1)
        return log_rectangle(low[i], high[i], low[j], high[j], rho).ravel()

    first, second = np.triu_indices(len(low), 1)
    total = sum_over_pairs(term, first, second, low[0].ravel())
    return jnp.where(boxes.possible, total.reshape(boxes.possible.shape), -jnp.inf)


def joint_tables(cuts: Array, latent: Array) -> Array:
    """Each cluster's flat table of `J**T` probabilities, from `(J - 1, N, T)` thresholds."""
    count, clusters, times = cuts.shape
    widths = (count + 1,) * times

    def of_cluster(cluster: Sequence[Array]) -> Array:
        thresholds, corr = cluster
        return cell_probs(thresholds, corr, widths=widths, tables=clusters)

    matrices = jnp.broadcast_to(latent, (clusters, times, times))
    # Roughly: a cell takes some dozens of terms for each variable beyond the second.
    work = (count + 1) ** times * 32 ** (times - 2)
    return map_rows(of_cluster, (cuts.transpose(1, 2, 0), matrices), work)


def with_missed_visits(tables: Array, observed: Array, categories: int) -> Array:
    """Adds a first category to every occasion, which takes all the mass where it is missed."""
    kept = np.eye(categories + 1, categories, -1, dtype=tables.dtype)
    missed = np.zeros_like(kept)
    missed[0] = 1
    chances = jnp.where(observed[..., None, None], kept[None, None], missed[None, None])
    widths = (categories + 1,) * observed.shape[1]
    return jax.vmap(lambda table, moves: recoded(table, moves, widths))(tables, chances)
