"""The likelihood of a factor copula, by quadrature over its factors.

Given the factors `f`, the variables are independent. So a row's likelihood is the integral of
`phi(f) prod_i p(x_i | f)`, which takes time linear in the number of variables.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxord._base.arrays import matmul, poison
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete
from jaxord._models.factor_posterior import Items, hermite_rule, log_marginal, log_marginal_on_grid
from jaxord._models.likelihood import Evidence, gather_evidence
from jaxord._numerics import normal
from jaxord._numerics.box import map_rows
from jaxord._numerics.normal import UNBOUNDED
from jaxord._runtime.control import batch_max
from jaxord._runtime.loops import map_selected

MOST_FACTORS = 3
_NODES = 64  # In a chunk of the one-factor grid.
_CHUNKS = 16  # That grid has up to this many groups, each of this many chunks.
_SKEWED = 0.1  # At the default draws, rows beyond this are integrated again on a grid.
_TABLED = 32  # Up to this many categories, a table of each category at each node is cheapest.


@functools.partial(jax.jit, static_argnames="draws")
def log_prob(stack: Stack, loadings: Array, x: Array, ok: Array, draws: int) -> Array:
    """The log-likelihood of each column of `x`.

    One factor is integrated on a grid that all rows share. Two or three take adaptive Gauss-Hermite
    quadrature, and then a grid for the rows whose posterior is too far from normal for that.
    """
    evidence, items = gather_evidence(stack, x), Items.of(stack.to_stacked(loadings))
    if loadings.shape[1] == 1:
        total = _on_shared_grid(stack, items, stack.to_stacked(x), evidence)
    else:
        known = evidence.seen[len(evidence.low) :]
        rows = [
            jnp.concatenate([ends, jnp.where(known, evidence.z, side * UNBOUNDED)]).T
            for ends, side in ((evidence.low, -1), (evidence.high, 1))
        ]
        work = len(loadings) * len(hermite_rule(*loadings.shape[::-1])[1])
        total, skew = map_rows(lambda row: log_marginal(items, *row), rows, work)
        skewed = (skew * draws > _SKEWED * 1024)[:, None]

        def again(at: Array, _: Array) -> Array:
            return log_marginal_on_grid(items, rows[0][at[0]], rows[1][at[0]], draws)[None]

        if len(total):
            on_grid = map_selected(again, skewed, batch=1, most=len(total))
            total = jnp.where(skewed, on_grid, total[:, None])[:, 0]
    return poison(ok, jnp.where(evidence.possible, total + evidence.log_jacobian, -jnp.inf))


def _on_shared_grid(stack: Stack, items: Items, x: Array, evidence: Evidence) -> Array:
    """One factor, by the trapezoid rule on one even grid for all the rows.

    No posterior is narrower than if every latent variable were known. A step of 0.8 times that
    width leaves an error of about 1e-13, whatever the posterior's shape.
    """
    terms = [
        _block_term(block, Items(*(part[span] for part in items)), x[span], evidence, span)
        for block, span in zip(stack.blocks, stack.spans(), strict=True)
    ]

    @jax.jit
    def log_joint(nodes: Array) -> Array:
        return sum((term(nodes) for term in terms), normal.log_pdf(nodes)[None])

    # Every posterior is concave, and falls at least as fast as the prior does from its mode.
    probes = (jnp.arange(_NODES, dtype=items.spread.dtype) - _NODES / 2 + 0.5) * 2
    modes = probes[jnp.argmax(lax.stop_gradient(log_joint(probes)), axis=1)]
    first, last = jnp.min(modes, initial=0) - 8, jnp.max(modes, initial=0) + 8
    width = lax.rsqrt(1 + jnp.sum(lax.stop_gradient(items.loadings[:, 0] / items.spread) ** 2))
    step = jnp.maximum(0.8 * width, (last - first) / (_NODES * _CHUNKS**2))
    needed = batch_max(jnp.ceil(jnp.nan_to_num((last - first) / step / _NODES)).astype(jnp.int32))

    def add_chunk(total: Array, chunk: Array) -> Array:
        places = chunk * _NODES + jnp.arange(_NODES, dtype=jnp.int32)
        nodes = first + step * places.astype(step.dtype)
        return jnp.logaddexp(total, logsumexp(log_joint(nodes), axis=1))

    def over(add: Callable[..., Array], stride: int, total: Array, start: Array) -> Array:
        # Steps past the last chunk are skipped. Unlike a dynamic loop, this has a gradient.
        @jax.checkpoint
        def visit(total: Array, chunk: Array) -> tuple[Array, None]:
            return lax.cond(chunk < needed, add, lambda total, _: total, total, chunk), None

        return lax.scan(visit, total, start + stride * jnp.arange(_CHUNKS, dtype=jnp.int32))[0]

    nothing = jnp.full_like(modes, -1e30)
    add_group = functools.partial(over, add_chunk, 1)
    return over(add_group, _CHUNKS, nothing, jnp.int32(0)) + jnp.log(step)


def _block_term(
    block: Any, items: Items, x: Array, evidence: Evidence, span: slice
) -> Callable[[Array], Array]:
    """A function from values of the factor to one block's `(rows, nodes)` log-likelihood."""
    slope, sd = items.loadings / items.spread[:, None], items.spread[:, None]
    if not block.discrete:
        count, seen = len(evidence.low), evidence.seen[span]
        z = evidence.z[span.start - count : span.stop - count] / sd
        # The log-density is a parabola in the factor. Written about its vertex, nothing cancels.
        curvature = jnp.sum(jnp.where(seen, slope**2, 0), axis=0)
        vertex = jnp.sum(slope * z, axis=0) / jnp.where(curvature > 0, curvature, 1)
        top = jnp.sum(jnp.where(seen, normal.log_pdf(z - slope * vertex[None]) - jnp.log(sd), 0), 0)

        def parabola(nodes: Array) -> Array:
            return top[:, None] - curvature[:, None] / 2 * (nodes[None] - vertex[:, None]) ** 2

        return parabola

    def log_masses(low: Array, high: Array, slope: Array, sd: Array, nodes: Array) -> Array:
        shift = slope[..., None] * nodes[None, None]
        found = normal.log_interval((low / sd)[..., None] - shift, (high / sd)[..., None] - shift)
        return jnp.maximum(found, -1e20)

    if not isinstance(block, Discrete) or block.width > min(_TABLED, x.shape[1]):
        rows = (evidence.low[span].T[..., None], evidence.high[span].T[..., None])
        return lambda nodes: map_rows(
            lambda row: jnp.sum(log_masses(row[0], row[1], slope, sd, nodes), axis=(0, 1)),
            rows,
            len(x) * _NODES,
        )
    # With few categories, compute each at each node once, and let a matrix product pick them.
    codes, found = block.codes(x)
    chosen = found[:, None] & (
        codes[:, None] == jnp.arange(block.width, dtype=codes.dtype)[None, :, None]
    )
    indicators = chosen.reshape(-1, x.shape[1]).T.astype(sd.dtype)
    edges = normal.finite(block.edges(), UNBOUNDED)
    low, high, _ = normal.resolved(edges[:, :-1], edges[:, 1:])
    return lambda nodes: matmul(
        indicators,
        log_masses(low, high, slope, sd, nodes).reshape(-1, len(nodes)),
    )
