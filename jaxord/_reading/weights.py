"""Reading the weights of rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxord._base.arrays import AnyArray, poison
from jaxord._base.placement import is_traced
from jaxord._reading.frames import read_vector
from jaxord._reading.numbers import read_floats
from jaxord._runtime.sharding import unsharded


def read_weights(given: Any, counted: AnyArray, name: str = "weights") -> AnyArray:
    """A weight for each row. Those of the rows that do not count are not checked, and become 0.

    Concrete weights are float64. A traced one that is not allowed becomes NaN.
    """
    if is_traced(given):
        weights = unsharded(read_floats(name, given))
    else:
        try:
            weights = read_vector(name, given).floats()
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a number for each row, or a column's name: {error}"
            ) from None
    if weights.shape != counted.shape:
        raise ValueError(
            f"{name} has {weights.size:,} entries, but the data have {len(counted):,} rows. Give "
            "one for each row."
        )
    if is_traced(weights, counted):
        weights = jnp.where(counted, weights, 0)
        return poison((weights >= 0) & (weights < np.inf) & jnp.any(weights > 0), weights)
    weights = np.where(counted, weights, 0)
    is_wrong = ~((weights >= 0) & (weights < np.inf))
    if is_wrong.any():
        raise ValueError(
            f"{name} is {weights[is_wrong][0]} in row {is_wrong.argmax()}, but each must be "
            "finite and not negative. Fill it in, or give that row a weight of 0."
        )
    if counted.any() and not weights.any():
        raise ValueError(f"{name} are all zero. At least one row needs a positive weight.")
    return weights


def rows_with_weight(seen: AnyArray, *weights: AnyArray | None) -> AnyArray:
    """Which observations `(N, T)` are seen and have weight. If `seen` is traced, all count as seen.

    The result is then as concrete as the weights are, and the same in every replication of a study.
    """
    used: AnyArray = np.ones(seen.shape, bool) if is_traced(seen) else seen
    for given in weights:
        if given is not None:
            used = used & (given[:, None] > 0)
    return used
