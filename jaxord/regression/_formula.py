"""Building a linear predictor from a formula and a data frame in long form."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Data
from jaxord._base.arrays import AnyArray, float_dtype, numpy_unless_traced, require_finite
from jaxord._base.errors import import_extra
from jaxord._reading.alignment import align_parameters, aligned
from jaxord._reading.formula import Formula, spelling
from jaxord._reading.frames import index_of, is_frame
from jaxord._reading.layout import cluster_rows, named_layout
from jaxord._reading.numbers import read_floats
from jaxord._reading.to_pandas import as_pandas


def linear_predictor(
    formula: str,
    data: Data,
    coefs: Any,
    *,
    occasions: int | None = None,
    by_category: bool = False,
    pad: bool = False,
    cluster: Hashable | list[Hashable] = None,
    occasion: Hashable = None,
) -> Array:
    """Builds `eta` from covariates. Needs formulaic.

    The analyses make the same columns of the same formula.

    The formula's intercept is left out, because the models take their intercepts separately.
    Missing values are refused, since dropping a row would shift every later occasion.

    Args:
        formula: The right-hand side, such as `"~ dose + C(site)"`. It is evaluated as code, so
            take it from nobody you do not trust. `^` is a power.
        data: A data frame with one row per cluster and occasion. If it has columns `id` and
            `time`, in any letter case, they place the rows: clusters in order of appearance, and
            occasions sorted, or, if they are text, as the clusters list them.
            Otherwise the rows go cluster by cluster.
        coefs: One coefficient per column of the design matrix, shape `(P,)`, or `(T, P)` to vary
            by occasion. Or a dict from column name to a number or to `T` numbers.
        occasions: The cluster size `T`; needed if there are no `id` and `time` columns.
        by_category: For `baseline_category`: `coefs` has shape `(J - 1, P)` or `(T, J - 1, P)`.
        pad: Allows clusters that lack some occasions, and gives NaN there. Without a column
            `time`, each cluster's rows fill its first places. Pass `observed=~np.isnan(eta)` to
            the model.
        cluster: The column that says which cluster a row is in, if it is not `id`; or a list of
            columns, for ids that start again in each centre.
        occasion: The column of the occasions, if it is not `time`.

    Returns:
        Shape `(N, T)`, or `(N, T, J - 1)` with `by_category`. It is differentiable in `coefs`.

    Raises:
        ValueError: If a covariate is missing, the rows do not form clusters, or `coefs` does not
            fit the formula.
        ImportError: If formulaic is not installed.

    Examples:
        >>> data = pd.DataFrame({"x": [0.0, 1.0, 2.0, 3.0]})
        >>> jo.regression.linear_predictor("~ x", data, {"x": 0.5}, occasions=2).tolist()
        [[0.0, 0.5], [1.0, 1.5]]
    """
    parsed = Formula.of(formula)
    frame = as_pandas(import_extra("pandas", "formula"), data)
    frame = parsed.with_its_names(frame, [cluster, occasion])
    rows = cluster_rows(named_layout(frame, cluster, occasion), occasions, pad)
    cleaned = parsed.cleaned(frame)
    for name, gaps in cleaned.isna().items():
        if gaps.any():
            raise ValueError(
                f"Column {name!r} has {gaps.sum()} missing value(s), the first in row "
                f"{gaps.to_numpy().argmax()}. Fill them in, or drop the whole cluster."
            )
    terms = parsed.evaluate(cleaned, list(frame.columns))
    columns = [name for term in terms for name in term.columns]
    matrix = np.concatenate([np.zeros((len(frame), 0)), *(term.values for term in terms)], axis=1)
    matrix = require_finite("The design matrix", matrix)
    table = _read_coefs(coefs, columns, rows.shape[1], by_category)
    dtype = float_dtype(*(coefs.values() if isinstance(coefs, Mapping) else [coefs]))
    # Centred first, so that large covariates which cancel keep their digits in float32.
    centre = matrix.mean(axis=0) if np.abs(matrix).max(initial=0) > 1e3 else np.zeros(len(columns))
    xp = numpy_unless_traced(table)
    offset = xp.sum(table * centre[None, None].astype(table.dtype), axis=-1).astype(dtype)
    centred = (matrix - centre)[rows].astype(dtype)
    eta = offset[None] + jnp.einsum(
        "ntp,tjp->ntj", centred, table.astype(dtype), precision="highest"
    )
    eta = jnp.where(rows[..., None] >= 0, eta, jnp.nan) if pad else eta
    return eta if by_category else eta[..., 0]


def _read_coefs(coefs: Any, columns: list[str], times: int, by_category: bool) -> AnyArray:
    """Reads `coefs` in the order of the design's columns, with shape `(T, categories, P)`."""
    if is_frame(coefs):
        coefs = aligned("coefs", coefs, None, tuple(columns))
    elif index_of(coefs) is not None and all(isinstance(name, str) for name in dict(coefs)):
        coefs = dict(coefs)
    if isinstance(coefs, Mapping):
        by_spelling = {spelling(name): name for name in columns}
        coefs = {x if x in columns else by_spelling.get(spelling(x), x): coefs[x] for x in coefs}
        if set(coefs.keys()) != set(columns):
            raise ValueError(
                f"coefs has {list(coefs.keys())}, but the design matrix has {columns}. Give one "
                "coefficient for each; intercepts go to the model."
            )
        coefs = align_parameters(coefs)[0]
        parts = [read_floats(name, coefs[name]) for name in columns]
        xp = numpy_unless_traced(parts)
        coefs = xp.stack(xp.broadcast_arrays(*parts), axis=-1) if parts else np.zeros(0)
    given = require_finite("coefs", read_floats("coefs", coefs))
    table = numpy_unless_traced(given).atleast_1d(given)
    table = table if by_category else table[..., None, :]
    if table.ndim < 2 or table.shape[-1] != len(columns) or table.shape[:-2] not in ((), (times,)):
        middle = "J - 1, " if by_category else ""
        raise ValueError(
            f"coefs has shape {given.shape}, but the design matrix has the {len(columns)} columns "
            f"{columns}. Give shape ({middle}{len(columns)},) or ({times}, {middle}{len(columns)})."
        )
    return numpy_unless_traced(table).broadcast_to(table, (times, *table.shape[-2:]))
