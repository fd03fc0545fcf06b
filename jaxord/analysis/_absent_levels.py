"""Levels of a factor that no observation has, when that is known only as a traced fit runs.

A plain call gives such a level no column. A traced one cannot change its shapes, so it keeps the
column, lets the solver hold it, and reports the others as the plain call would.
"""

import jax.numpy as jnp
import numpy as np

from jaxord._base.arrays import matmul
from jaxord._base.placement import is_traced
from jaxord._reading.regression_data import RegressionData
from jaxord.analysis._core.design import Scaling


def with_absent_levels(scaling: Scaling, data: RegressionData) -> Scaling:
    """The scaling, with the levels that are absent and the new references that they may need."""
    blocks = (*data.factors, *data.cells)
    if not blocks or not is_traced(data.seen, data.weights):
        return scaling
    used = data.seen if data.weights is None else data.seen & (data.weights > 0)[:, None]
    count = len(data.names)
    ends = np.cumsum([0, *(block.shape[2] for block in data.blocks)])
    # Each level's indicator, the references' last; and whose level each is.
    own = [np.nan_to_num(data.blocks[at]).reshape(used.size, -1) != 0 for at in blocks]
    levels = np.concatenate([*own, *(~x.any(axis=1, keepdims=True) for x in own)], axis=1)
    columns = np.concatenate([np.arange(ends[at], ends[at + 1]) for at in blocks])
    owner = np.repeat(np.arange(len(own)), [x.shape[1] for x in own])
    occurs = matmul(jnp.ravel(used).astype(data.dtype), levels.astype(data.dtype)) > 0
    is_cell = owner >= len(data.factors)
    occurs, has_reference = occurs[: len(columns)], occurs[len(columns) :][owner] | is_cell

    together = owner[:, None] == owner[None]
    is_first = occurs & ~jnp.any(np.tril(together, -1) & occurs[None], axis=1)
    is_reference = is_first & ~has_reference
    # With one level left the factor is a constant, which fails as it does in a plain call.
    varies = jnp.any(together & (occurs & ~is_reference)[None], axis=1) | is_cell
    absent = jnp.zeros(count, bool).at[columns].set(varies & (~occurs | is_reference))
    # A new reference's effect goes to the intercept, and from the factor's other levels.
    changes = np.zeros((1 + count, len(columns)), data.dtype)
    changes[0], changes[1 + columns] = 1, -together.astype(data.dtype)
    rebasing = jnp.eye(1 + count, count, -1, data.dtype)
    rebasing = rebasing.at[:, columns].add(jnp.where(is_reference[None], changes, 0))
    return scaling._replace(rebasing=rebasing, absent=absent)
