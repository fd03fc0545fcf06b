"""Matching the responses' correlation in every cluster at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Repair
from jaxord._base.arrays import AnyArray
from jaxord._base.errors import InfeasibleError, RepairWarning, warn
from jaxord._base.placement import is_traced
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete
from jaxord._matching.curves import bound_matrices, implied_matrix
from jaxord._matching.pipeline import Matched, match_arrays
from jaxord._matching.reports import describe_range, report_repair
from jaxord._models.info import Info
from jaxord._numerics.box import marginalized
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import map_items
from jaxord._runtime.platform import by_platform


def cluster_margins(probs: AnyArray) -> Stack:
    """One cluster's `(T, J)` probabilities as the margins of a copula."""
    return Stack((Discrete.coded(probs),), None)


def _each_cluster(function: Callable[..., Any], probs: Array, *others: Array) -> Any:
    """Maps `function(margins, *others)` over the clusters, in batches."""
    batch = by_platform(cpu=2**12, accelerator=2**18) // probs.shape[1] ** 2
    return map_items(
        lambda item: function(cluster_margins(item[0]), *item[1:]), (probs, *others), batch
    )


@kernel(effort="usual")
def match_clusters(
    probs: Array, target: AnyArray, free: Array, *, repair: Repair, clip: bool
) -> tuple[Matched, Info]:
    """Matches `(N, T, J)` probabilities to one `(T, T)` target, among the free occasions."""

    def match(stack: Stack, is_free: Array) -> Matched:
        wanted = marginalized(jnp.asarray(target), is_free)
        return match_arrays(stack, wanted, kind="pearson", repair=repair, clip=clip)

    matched = _each_cluster(match, probs, free)
    repaired = jnp.any(matched.indefinite) & (repair != "none")
    return matched, Info(jnp.all(matched.ok), repaired, jnp.max(matched.max_error), matched.status)


@kernel(effort="usual")
def implied_by_cluster(probs: Array, latent: Array) -> Array:
    """The responses' `(N, T, T)` correlations, from one latent matrix or one for each cluster."""
    latent = jnp.broadcast_to(latent, (len(probs), *latent.shape[-2:]))
    return _each_cluster(
        lambda stack, matrix: implied_matrix(stack, matrix, kind="pearson"), probs, latent
    )


def report_clusters(
    matched: Matched,
    probs: Array,
    target: AnyArray,
    repair: Repair,
    solve: Callable[..., tuple[Matched, Info]],
) -> None:
    """Raises or warns about the clusters that cannot reach the target."""
    if is_traced(matched):
        return
    status = np.asarray(matched.status)
    outside = np.flatnonzero((status >= Info.CLIPPED).any(axis=(1, 2)))
    if len(outside):
        cluster = outside[0]
        s, t = np.argwhere(status[cluster] >= Info.CLIPPED)[0]
        lower, upper = map(
            np.asarray, bound_matrices(cluster_margins(probs[cluster]), kind="pearson")
        )
        message = (
            f"{_listed(outside, len(status))} cannot reach corr, because their marginal "
            f"probabilities bound it. In cluster {cluster}, occasions ({s}, {t}): "
            f"{describe_range(np.asarray(target)[s, t], lower[s, t], upper[s, t])}."
        )
        if status.max() > Info.CLIPPED:
            raise InfeasibleError(
                f"{message} Lower corr, narrow the spread of eta within clusters, or pass "
                "clip=True to use each cluster's bound; model.info.status then marks the pairs."
            )
        warn(f"{message} They were clipped; model.info.status marks the pairs.", RepairWarning)
    indefinite = np.flatnonzero(np.asarray(matched.indefinite))
    if len(indefinite):
        worst = indefinite[np.argmax(np.asarray(matched.max_error)[indefinite])]
        subject = f"{_listed(indefinite, len(status))} cannot reach corr. In cluster {worst}: "
        report_repair(
            jax.tree.map(lambda x: np.asarray(x)[worst], matched),
            target,
            repair,
            lambda repair: solve(repair=repair)[0],
            subject,
        )


def _listed(clusters: np.ndarray, total: int) -> str:
    shown = ", ".join(map(str, clusters[:8]))
    if len(clusters) > 8:
        shown += ", ..."
    return f"{len(clusters):,} of {total:,} clusters ({shown})"
