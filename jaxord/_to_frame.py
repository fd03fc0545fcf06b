"""Samples as pandas data frames."""

import math
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import AnyArray
from jaxord._base.errors import import_extra
from jaxord._base.labels import Names, Unordered
from jaxord._margins.collection import Margins, block_at, labels_of, name_at, names_of
from jaxord._margins.discrete import Discrete
from jaxord._models.marginal import MarginalModel
from jaxord._models.model import Model
from jaxord._models.urns.base import Urn
from jaxord._reading.alignment import aligned, labels_of_columns, labels_of_rows, matching_order
from jaxord._reading.frames import by_alphabet, index_of
from jaxord._reading.layout import cluster_rows, layout_column
from jaxord._reading.numbers import read_array
from jaxord._reading.occasions import matching_occasions
from jaxord._reading.to_pandas import as_pandas, as_series
from jaxord._sampling.drawable import check_model


def to_frame(
    model: Model,
    samples: Numbers,
    covariates: Any = None,
    *,
    long: bool | None = None,
    categorical: bool = True,
) -> Any:
    """Puts samples in a data frame. Needs pandas.

    In wide form each variable is a column with its name. Ordinal and binary variables become
    ordered categoricals of their labels or values, and nominal ones unordered. In long form the
    columns are `id`, `time`, the numeric response `y`, and the covariates; a stack of samples gets
    a column `rep` in front, and occasions that were not observed have no row.

    Args:
        model: The model that drew the samples.
        samples: What `model.sample` returned.
        covariates: For long form: a data frame with a row per cluster and occasion (laid out as
            for `regression.linear_predictor`), or a dict of `(N, T)`, `(N,)` or `(N * T,)` arrays.
        long: By default, long form for regression models and wide form for the others.
        categorical: `False` gives plain numbers, booleans and strings instead of categoricals.

    Returns:
        A pandas data frame.

    Raises:
        ValueError: If the samples or the covariates do not fit the model.
        ImportError: If pandas is not installed.

    Examples:
        >>> answer = jo.Ordinal([0.5, 0.5], labels=["no", "yes"])
        >>> model = jo.match({"agrees": answer, "age": jo.Normal(40, 9)}, 0.3)
        >>> frame = jo.to_frame(model, model.sample(jax.random.key(0), 5))
        >>> list(frame["agrees"].cat.categories)
        ['no', 'yes']
    """
    pandas = import_extra("pandas", "pandas")
    check_model(model, "model.sample(key, n)")
    names = getattr(model, "names", None) or getattr(model, "_occasions", None)
    x = read_array("samples", aligned("samples", samples, None, names))
    event = model._event_shape
    if x.shape[-len(event) :] != event:
        raise ValueError(
            f"samples has shape {x.shape}, but this model's samples end in {event}. Pass the "
            "model that drew them."
        )
    if not np.all(model.info.ok):
        raise ValueError(
            "The model is invalid (model.info.ok is false), so its samples mean nothing. Build it "
            "outside jit to see why."
        )
    if long is None:
        is_clustered = len(event) == 2
        long = is_clustered or covariates is not None
    if long:
        if isinstance(covariates, Mapping):
            covariates = _in_the_order_of(samples, names, covariates)
        return _long(pandas, np.atleast_2d(x), covariates, getattr(model, "_observed", None))
    if covariates is not None:
        raise ValueError("covariates go with long form. Pass long=True, or join them yourself.")
    return _wide(pandas, model, x.reshape(-1, event[-1]), categorical)


def _wide(pandas: ModuleType, model: Model, rows: AnyArray, categorical: bool) -> Any:
    """The wide frame, with a column for each variable."""
    if not isinstance(model, MarginalModel | Urn):
        return pandas.DataFrame(rows)
    margins = model._columns() if isinstance(model, Urn) else model.margins
    has_blanks = getattr(model, "_blank_shares", None) is not None

    def column(position: int) -> Any:
        x = np.asarray(rows[:, position])
        given = np.flatnonzero(~np.isnan(x) if has_blanks else np.ones(len(x), bool))
        found = _column(pandas, margins, position, x[given], categorical)
        if len(given) == len(x):
            return found
        return pandas.Series(found, given).reindex(range(len(x)))

    columns = {position: column(position) for position in range(len(margins))}
    return pandas.DataFrame(columns).set_axis(list(names_of(margins) or columns), axis=1)


def _in_the_order_of(samples: Numbers, names: Names, covariates: Mapping[Any, Any]) -> Any:
    """Aligns the covariates that are Series or wide frames with the samples, or with each other."""
    labelled = [x for x in (samples, *covariates.values()) if index_of(x) is not None]
    if not labelled:
        return covariates
    clusters = labels_of_rows(labelled[0])
    occasions = names or next(filter(None, map(labels_of_columns, labelled)), None)

    def in_order(name: Hashable, x: Any) -> Any:
        if index_of(x) is None:
            return x
        by_row = matching_order(repr(name), labels_of_rows(x), clusters)
        by_column = matching_occasions(repr(name), labels_of_columns(x), occasions)
        x = x if by_row is None else x.iloc[by_row]
        return x if by_column is None else x.iloc[:, by_column]

    return {name: in_order(name, x) for name, x in covariates.items()}


def _column(
    pandas: ModuleType, margins: Margins, position: int, x: np.ndarray, categorical: bool
) -> Any:
    """Converts one variable's draws to a column of its labels or its exact values.

    It is a categorical if the variable is ordinal or nominal, and `categorical` is true.
    """
    block, labels = block_at(margins, position), labels_of(margins)[position]
    if not isinstance(block, Discrete):
        return x
    stored, exact = np.asarray(block.values)[0], block.exact_values()[0]
    whole = np.all((exact % 1 == 0) & (np.abs(exact) < 2**53))
    if labels is None and block.rest is None:
        return x.astype(np.int64) if whole else x
    # Without labels, empty categories at the end cannot be told from padding.
    count = len(labels or ()) or np.flatnonzero(np.asarray(block.probs)[0])[-1] + 1
    comparable = stored[:count].astype(x.dtype) if x.dtype.kind == "f" else stored[:count]
    codes = np.minimum(np.searchsorted(comparable, x), count - 1)
    if np.any(comparable[codes] != x):
        raise ValueError(
            f"Variable {name_at(margins, position)} has the value {x[comparable[codes] != x][0]}, "
            "which is none of its categories. Pass the model that drew the samples."
        )
    if whole:
        exact = exact.astype(np.int64)
    elif labels is not None and np.array_equal(exact, stored):
        exact = stored.astype(str).astype(float)  # Through text, float32's 0.1 comes back as 0.1.
    categories = pandas.Index(list(labels) if labels else exact[:count], tupleize_cols=False)
    if labels is None or not categorical:
        return categories[codes]
    column = pandas.Categorical.from_codes(codes, categories, not isinstance(labels, Unordered))
    # The first category is a regression's reference, so it must not be the one that a fit chose.
    return column if column.ordered else column.reorder_categories(by_alphabet(categories))


def _long(pandas: ModuleType, y: np.ndarray, covariates: Any, observed: Any) -> Any:
    """The long frame, with a row for each replication, cluster and observed occasion."""
    clusters, times = y.shape[-2:]
    cluster, occasion = np.divmod(np.arange(clusters * times), times)
    seen = np.ones((clusters, times), bool) if observed is None else np.asarray(observed)
    design = pandas.DataFrame({"id": cluster, "time": occasion})
    design = design[seen.ravel()].reset_index(drop=True)
    for name, column in _covariates(pandas, covariates, seen).items():
        if name in ("y", "rep"):
            raise ValueError(f"A covariate is named {name!r}, which long form uses. Rename it.")
        design[name] = column
    copies = math.prod(y.shape[:-2])
    frame = design.iloc[np.tile(np.arange(len(design)), copies)].reset_index(drop=True)
    responses = y[..., seen].ravel()
    if observed is not None and np.all(responses % 1 == 0):  # Only the gaps made them floats.
        responses = responses.astype(np.int32)
    frame.insert(2, "y", responses)
    if y.ndim > 2:
        frame.insert(0, "rep", np.repeat(np.arange(copies), len(design)))
    return frame


def _covariates(pandas: ModuleType, covariates: Any, seen: np.ndarray) -> Any:
    """The covariates as a frame, with a row for each cluster and occasion that was observed.

    Their number of rows tells how they were laid out.
    """
    if covariates is None:
        return {}
    clusters, times = seen.shape
    if isinstance(covariates, Mapping):
        covariates = {name: _spread(pandas, name, x, seen) for name, x in covariates.items()}
    frame = as_pandas(pandas, covariates)
    if len(frame) == seen.size:
        # A row for every occasion, observed or not.
        rows = cluster_rows(frame, times)
    elif len(frame) == clusters and (seen.sum(axis=1) != 1).any():
        # A row for each cluster.
        rows = np.repeat(np.arange(clusters), times).reshape(seen.shape)
    elif len(frame) == seen.sum() and layout_column(frame, "id") is None:
        # A row for each observed occasion, in order.
        rows = np.cumsum(seen).reshape(seen.shape) - 1
    elif not seen.all() and layout_column(frame, "id") is not None:
        # Rows for some occasions, which say what cluster they belong to.
        rows = cluster_rows(frame, times, pad=True)
        if rows.shape != seen.shape or (rows[seen] < 0).any():
            raise ValueError("covariates lacks a row for some observed occasion. Add those rows.")
    else:
        raise ValueError(
            f"covariates has {len(frame)} rows. Give {seen.sum()}, one per cluster and "
            f"occasion, or {clusters}, one per cluster."
        )
    return frame.iloc[rows[seen]].reset_index(drop=True)


def _spread(pandas: ModuleType, name: Hashable, x: Any, seen: np.ndarray) -> Any:
    """One covariate as a column with a row for every cluster and occasion."""
    x, (clusters, times) = as_series(pandas, x), seen.shape
    shape = np.shape(x)
    if shape not in ((clusters, times), (clusters,), (clusters * times,)):
        raise ValueError(
            f"The covariate {name!r} has shape {shape}. Give it shape ({clusters}, {times}), or "
            f"({clusters},) if it is constant within clusters."
        )
    is_categorical = hasattr(x, "cat") or hasattr(x, "categories")
    column = pandas.Series(x if is_categorical else np.ravel(np.asarray(x)))
    return column.repeat(clusters * times // len(column)).reset_index(drop=True)
