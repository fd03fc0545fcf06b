"""The covariance of all the polychoric estimates, from each row's influence on them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, matmul, numpy_unless_traced
from jaxord._estimation.counting import sum_over_rows
from jaxord._runtime.compilation import kernel
from jaxord._runtime.platform import check_fits
from jaxord._runtime.sizes import PAIRS, PER_VARIABLE, TABLE_SIDE, Axes


def check_covariance_fits(columns: int) -> None:
    pairs = columns * (columns - 1) // 2
    what = f"The covariance of the {pairs:,} correlations of {columns:,} columns"
    check_fits(32.0 * pairs**2, what, "Use fewer columns.")


def covariance(codes: AnyArray, weights: AnyArray | None, influence: Array, stderr: Array) -> Array:
    """The covariance of the estimates, in the order of `triu_indices`.

    It is the weighted sum over the rows of `u u'`, where `u` holds the row's influence on each
    pair's estimate (Muthén 1984). Its diagonal is the squares of `stderr`.
    """
    i, j = (index.astype(np.int32) for index in np.triu_indices(len(stderr), 1))
    xp, stderr = numpy_unless_traced(codes, influence), stderr[i, j]
    influence = xp.where(xp.isnan(stderr)[:, None, None], 0, influence[: len(i)])
    cov = sum_over_rows(lambda *rows: _products(influence, (i, j), *rows), codes + 1, weights)
    # This only differs from 1 where an empty cell was corrected, with rows that do not exist.
    scale = stderr / xp.sqrt(xp.where(xp.isnan(stderr), 1, xp.diagonal(cov)))
    return (cov * (scale[:, None] * scale[None, :])).astype(stderr.dtype)


@kernel(
    pad={
        "influence": Axes(PAIRS, TABLE_SIDE, TABLE_SIDE),
        "pairs": Axes(PAIRS),
        "codes": PER_VARIABLE,
    },
    crop=Axes(PAIRS, PAIRS),
    effort="light",
)
def _products(
    influence: Array, pairs: tuple[AnyArray, AnyArray], codes: Array, weights: Array | None
) -> Array:
    """That sum over a chunk of rows, whose codes count from 1, with 0 for a missing answer."""
    count, width = influence.shape[:2]
    cells = codes.T[pairs[0]] * width + codes.T[pairs[1]]
    by_row = jnp.take_along_axis(influence.reshape(count, width**2), cells, axis=1, mode="clip")
    return matmul(by_row if weights is None else by_row * weights[None], by_row.T)
