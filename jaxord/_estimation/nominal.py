"""Ordering the categories of nominal columns by their optimal scores against the other columns.

A copula needs an order for every variable. We take the scores of a column's categories that the
other columns predict best, which are its first canonical variate with them, and sort by those.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, matmul, outer, sign_of
from jaxord._estimation.association import level_scores, unit_weights
from jaxord._estimation.counting import sum_over_rows
from jaxord._reading.columns import Column
from jaxord._reading.tables import Table
from jaxord._runtime.compilation import kernel
from jaxord._runtime.platform import check_fits
from jaxord._runtime.sizes import INDICATORS, PER_CATEGORY, PER_VARIABLE, Axes

MOST_LABELS = 200
_RIDGE = 0.1  # Keeps columns that repeat each other from deciding everything.
_PLAINLY = 0.1  # The share of variance that another order must gain to put the given one in doubt.


def refuse_free_text(table: Table) -> None:
    """Raises if a nominal column has too many labels, or nearly one for each row."""
    for column in table.columns:
        labels, rows = len(column.levels), np.count_nonzero(column.codes >= 0)
        mostly_differ = (labels > 20 and labels > rows / 2) or (labels > 5 and labels >= 0.9 * rows)
        if column.kind == "nominal" and (mostly_differ or labels > MOST_LABELS):
            raise ValueError(
                f"Column {column.name!r} has {labels:,} different labels in {rows:,} rows, like "
                f"free text or an identifier. Drop it, or group it into at most {MOST_LABELS} "
                "categories with several rows each."
            )


def order_nominal(table: Table, ordinal: set[int]) -> Table:
    """Puts each nominal column in the order of its first canonical variate with all the others.

    `ordinal` has the positions of the columns that the user called so.
    """
    free = [i for i, column in enumerate(table.columns) if _is_free(column)]
    if not free or len(table.columns) == 1:
        return table
    columns = [column.compact() if _is_free(column) else column for column in table.columns]
    scores, gains = _optimal_scores(table._replace(columns=columns), free)
    ordered, rows = list(table.columns), len(columns[0].codes)
    for i, optimal, gain in zip(free, scores, gains, strict=True):
        column, count = columns[i], len(columns[i].levels)
        if column.kind == "nominal":
            # Rounded, so that categories which nothing tells apart stay in alphabetical order.
            order = np.argsort(np.round(optimal[:count], 3), kind="stable")
            ordered[i] = column.reordered(order, np.arange(count))
        elif i not in ordinal and gain > _PLAINLY + 3 * (count + len(columns)) / rows:
            raise ValueError(
                f"Column {column.name!r} is an unordered categorical of numbers, and the other "
                f"columns do not follow their order. Pass nominal=[{column.name!r}] if the numbers "
                f"are only names, or ordinal=[{column.name!r}] if they are scores."
            )
    return table._replace(columns=ordered)


def _is_free(column: Column) -> bool:
    """Whether the order of a column is ours to choose, or at least to question."""
    return (
        column.kind in ("nominal", "coded")
        and 2 < int(np.count_nonzero(column.totals())) <= MOST_LABELS
    )


def _optimal_scores(table: Table, free: list[int]) -> tuple[AnyArray, AnyArray]:
    """What `_canonical` gives for the `free` columns, from the features' cross products.

    A free column has a feature for each category, its centred and scaled indicator. Any other has
    one feature, its normal scores.
    """
    sizes = np.array([len(c.levels) if i in free else 1 for i, c in enumerate(table.columns)])
    check_fits(40.0 * sizes.sum() ** 2, "Ordering the nominal columns", "Group their rare labels.")
    starts, weights = np.cumsum(sizes) - sizes, unit_weights(table)
    values = np.empty((len(sizes), len(weights)), table.dtype)
    centres, scales, codes = np.zeros(sizes.sum()), np.ones(sizes.sum()), np.full(sizes.sum(), -1)
    # For each free column: the roots of its shares, and the scores that its given order has.
    roots = np.zeros((len(free), sizes.max()), table.dtype)
    given = np.zeros_like(roots)
    for i, column in enumerate(table.columns):
        totals, span = column.totals(weights), np.s_[starts[i] : starts[i] + sizes[i]]
        normal = level_scores(column, table.weights, "normal")
        scales[span] = (totals if i in free else totals.sum()) ** -0.5
        if i in free:
            centres[span], codes[span] = totals / totals.sum(), np.arange(sizes[i])
            roots[free.index(i), : sizes[i]] = np.sqrt(centres[span])
            given[free.index(i), : sizes[i]] = np.sqrt(centres[span]) * normal
        values[i] = np.append(np.arange(sizes[i]) if i in free else normal, np.nan)[column.codes]
    owner = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    features = (owner, codes.astype(table.dtype), *np.array([centres, scales], table.dtype))
    gram = sum_over_rows(lambda *rows: _gram(features, *rows), values.T, weights)
    members = np.minimum(starts[free, None] + np.arange(sizes.max()), sizes.sum() - 1)
    return _canonical(gram.astype(table.dtype), members.astype(np.int32), roots, given)


@kernel(
    pad={"features": Axes(INDICATORS), "values": PER_VARIABLE}, crop=Axes(INDICATORS, INDICATORS)
)
def _gram(features: tuple[AnyArray, ...], values: Array, weights: Array) -> Array:
    """The weighted cross products of the features in a chunk of rows.

    A feature with a code is that category's indicator, and one with -1 the value itself.
    """
    owner, codes, centres, scales = (part[None] for part in features)
    x = values[:, owner[0]]
    columns = (jnp.where(codes < 0, x, (x == codes).astype(x.dtype)) - centres) * scales
    columns = jnp.where(jnp.isnan(x), 0, columns)
    return matmul(columns.T, columns * weights[:, None])


@kernel(
    pad={
        "gram": Axes(INDICATORS, INDICATORS),
        "members": PER_CATEGORY,
        "roots": PER_CATEGORY,
        "given": PER_CATEGORY,
    },
    crop=[PER_CATEGORY, PER_VARIABLE],
)
def _canonical(
    gram: Array, members: AnyArray, roots: AnyArray, given: AnyArray
) -> tuple[Array, Array]:
    """Each column's optimal scores, and how much more the others explain of them than of `given`.

    A diagonal block of the inverse is the inverse of what the other columns leave unexplained.
    """
    inverse = jnp.linalg.inv(gram + _RIDGE * jnp.eye(len(gram), dtype=gram.dtype))

    def one_column(index: AnyArray, root: AnyArray, current: AnyArray) -> tuple[Array, Array]:
        identity = jnp.diag((root > 0).astype(root.dtype))
        centring = identity - outer(root, root)
        block = matmul(centring, matmul(inverse[index][:, index], centring))
        values, vectors = jnp.linalg.eigh(block)
        left = jnp.where(values > 0.1, 1 / values, 0)
        best = vectors[:, -1] * sign_of(jnp.sum(vectors[:, -1] * current))
        gain = jnp.sum(left * matmul(current, vectors) ** 2) - left[-1]
        return jnp.where(root > 0, best / root, 0), gain

    return jax.vmap(one_column)(members, roots, given)
