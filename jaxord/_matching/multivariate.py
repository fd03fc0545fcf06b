"""The public multivariate normal function, which checks its matrix as matching does."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxord._base.aliases import Corr, Numbers
from jaxord._base.arrays import float_dtype, namespace, poison, read_array, read_floats, require
from jaxord._base.control import held_fixed
from jaxord._base.errors import read_count
from jaxord._base.labels import align_rows, align_square, column_labels, positions
from jaxord._matching.inputs import read_correlation
from jaxord._matching.repair import checked_factor
from jaxord._numerics.box import log_boxes
from jaxord._numerics.keys import check_key


def mvn_logcdf(
    upper: Numbers,
    corr: Corr,
    *,
    lower: Numbers | None = None,
    key: Array | None = None,
    draws: int = 1024,
) -> Array:
    """`log P(lower < Z <= upper)` for standard normal variables with these correlations.

    It is exact where at most two variables have a finite limit. Beyond that it is a quasi-Monte
    Carlo estimate (GHK with Botev's tilting), whose relative error stays small far in the tails.
    It is differentiable in the limits and in the matrix.

    Args:
        upper: Upper limits of shape `(..., d)`; may be infinite.
        corr: A positive semidefinite `(d, d)` correlation matrix, or one number for every pair.
            For a covariance matrix, standardise it and the limits.
        lower: Lower limits that broadcast against `upper`. By default, minus infinity.
        key: Randomises the points. Without one, they are always the same.
        draws: The number of points; a power of two is best.

    Returns:
        The log-probabilities, with shape `(...)`; minus infinity for an empty box. NaN gives NaN.

    Examples:
        >>> round(float(jnp.exp(jo.mvn_logcdf(jnp.zeros(4), 0.5))), 3)
        0.2
    """
    dtype = float_dtype(upper, corr, lower)
    corr, names = align_square("corr", corr, column_labels(upper))
    high = _read_limits("upper", upper, names)
    low = _read_limits("lower", -jnp.inf if lower is None else lower, names)
    d = (read_array("corr", corr).shape or high.shape or low.shape or (0,))[-1]
    try:
        shape = jnp.broadcast_shapes(low.shape, high.shape, (d,))
    except ValueError:
        shape = (0,)
    if shape[-1] != d or d == 0:
        raise ValueError(
            f"upper has shape {high.shape} and lower {low.shape}, with {d} variables in corr. Give "
            "limits that broadcast together, with the variables on the last axis."
        )
    low, high = (namespace(x).broadcast_to(x, shape).reshape(-1, d) for x in (low, high))
    high = require(
        ~(low > high),
        high,
        lambda *at: f"lower is {low[at]} and upper {high[at]} for variable {at[1]}. Swap them.",
    )
    matrix = read_correlation("corr", corr, d, dtype)
    indefinite = checked_factor(held_fixed(matrix), "corr")[1]
    key, draws = None if key is None else check_key(key), read_count("draws", draws, 1)
    found = log_boxes(matrix, low.astype(dtype), high.astype(dtype), key, draws, reorder=True)
    return poison(~indefinite, found).reshape(shape[:-1])


def _read_limits(name: str, limits: Any, names: Any) -> Any:
    if names and (labels := column_labels(limits)):
        return read_floats(name, limits)[:, positions(name, names, labels)]
    return read_floats(name, align_rows(name, limits, names))
