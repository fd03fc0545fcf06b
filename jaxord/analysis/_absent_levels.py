"""Levels of a factor that no observation has, when that is known only as a traced fit runs.

A plain call gives such a level no column. A traced one cannot change its shapes, so it keeps the
column, lets the solver hold it, and reports the others as the plain call would.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import matmul, row_numbers
from jaxord._base.placement import is_traced
from jaxord._reading.covariates import aliased
from jaxord._reading.regression_data import RegressionData
from jaxord._runtime.control import SELDOM, run_if
from jaxord.analysis._core.design import Scaling
from jaxord.analysis._core.sweep import sweep

_MOST_CELLS = 64


def with_absent_levels(scaling: Scaling, data: RegressionData) -> Scaling:
    """The scaling, with the levels that are absent and the new references that they may need."""
    if not data.factors or not is_traced(data.seen, data.weights):
        return scaling
    used = data.seen if data.weights is None else data.seen & (data.weights > 0)[:, None]
    used, count, dtype = jnp.ravel(used), len(data.names), data.dtype
    widths = [block.shape[2] for block in data.blocks]
    owner = np.repeat(np.arange(len(widths)), widths)
    # The concrete columns, with each block's last first: the level that goes becomes the reference.
    concrete = [at for at, block in enumerate(data.blocks) if not is_traced(block)]
    order = np.concatenate([np.flatnonzero(owner == at)[::-1] for at in concrete])
    x = np.concatenate([data.blocks[at][..., ::-1] for at in concrete], axis=2, dtype=float)
    x = np.pad(x.reshape(used.size, -1), ((0, 0), (1, 0)), constant_values=1)
    x[~np.isfinite(x).all(axis=1)] = 0
    basis, triangle = np.linalg.qr(x)
    if aliased(triangle).any():  # The fit fails, whoever answers.
        return scaling
    is_level = np.append(False, np.isin(owner[order], data.factors))
    is_sibling = np.pad(owner[order][:, None] == owner[order][None], (1, 0))
    is_main = np.append(False, np.isin(owner[order], data.main_factors))

    def find() -> tuple[Array, Array]:
        kept = jnp.where(used[:, None], basis.astype(dtype), 0)
        # The whole design has unit curvatures, against which what is left must be judged.
        gram = matmul(kept.T, kept)
        swept = sweep(gram, None, jnp.diagonal(gram) < 1e-9)
        # With one level left a factor is a constant, which fails as it does in a plain call.
        absent = (
            swept.held & is_level & (~is_main | jnp.any(is_sibling & ~swept.held[None], axis=1))
        )
        flat = jnp.where(absent[None], matmul(np.linalg.inv(triangle).astype(dtype), swept.flat), 0)
        own = jnp.where(absent[:, None] & absent[None], flat, np.eye(len(flat), dtype=dtype))
        # Moving along the flat directions takes each absent slope to zero.
        moves = jnp.linalg.solve(own.T, flat.T).T[:, 1:]
        rebasing = nothing[0].at[np.append(0, 1 + order)[:, None], order[None]].add(-moves)
        return rebasing, nothing[1].at[order].set(absent[1:])

    nothing = jnp.eye(1 + count, count, -1, dtype), jnp.zeros(count, bool)
    # No level can be absent while every combination of them has an observation.
    is_complete = x[:, 0] > 0
    cells = np.where(is_complete, row_numbers(np.sign(x[:, is_level]).astype(int)), -1)
    kinds, has_gap = np.unique(cells[is_complete]), jnp.any(used)
    if len(kinds) <= _MOST_CELLS:
        has_gap = jnp.min(matmul((cells == kinds[:, None]).astype(dtype), used.astype(dtype))) == 0
    with jax.named_scope(SELDOM):
        rebasing, absent = run_if(has_gap, find, nothing)
    return scaling._replace(rebasing=rebasing, absent=absent)
