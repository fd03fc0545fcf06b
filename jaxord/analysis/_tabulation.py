"""Fitting the table of traced responses, where fixed covariates have few distinct rows."""

import jax.numpy as jnp
import numpy as np

from jaxord._base.arrays import row_numbers, short_sum
from jaxord._base.placement import is_traced
from jaxord._reading.count_table import for_each_response, for_each_row
from jaxord._reading.regression_data import RegressionData
from jaxord._tracing.constants import constant_value
from jaxord.analysis._core.fitting import Rows

_LEAST_GAIN = 2  # Clusters for each cell of the table.


def tabulated(rows: Rows, data: RegressionData) -> Rows:
    """The same data with a row for each cell of their table, if that is much shorter."""
    clusters, times = data.y.shape
    if not is_traced(data.y) or not data.categories or data.weights is not None:
        return rows
    levels = data.categories + data.may_lack  # The last then stands for a missing response.
    if times * np.log(levels) > np.log(clusters / _LEAST_GAIN):
        return rows
    blocks = [block for block in map(constant_value, data.blocks) if block is not None]
    if len(blocks) < len(data.blocks):
        return rows
    columns = [column for block in blocks for column in block.reshape(clusters, -1).T]
    codes = [np.unique(column, return_inverse=True)[1] for column in columns]
    groups = row_numbers(np.array(codes).reshape(-1, clusters).T)
    first, series = np.unique(groups, return_index=True)[1], levels**times
    if len(first) * series * _LEAST_GAIN > clusters:
        return rows

    places = levels ** np.arange(times, dtype=np.int32)
    responses = np.arange(series)[:, None] // places % levels
    answers = jnp.where(rows.seen, data.y, levels - 1).astype(np.int32)
    cells = short_sum(answers * places[None], 1) + (groups * series).astype(np.int32)
    counts = jnp.zeros(len(first) * series, np.int32).at[cells].add(1, mode="drop")
    is_known = np.ones((len(first), times), bool)
    for block in blocks:
        is_known &= ~np.isnan(block[first].astype(float)).any(axis=2)
    seen = for_each_row(responses < data.categories, len(first))
    seen &= for_each_response(is_known, series)
    return Rows(
        for_each_row(responses, len(first)).astype(data.dtype),
        seen & (counts > 0)[:, None],
        for_each_response(rows.z[first], series),
        counts.astype(data.dtype),
        None,
    )
