"""Samples as pandas data frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxord._base.arrays import read_array
from jaxord._base.errors import import_extra
from jaxord._margins.collection import Margins
from jaxord._margins.discrete import Discrete
from jaxord._models.marginal import MarginalModel
from jaxord._models.model import Model, check_model
from jaxord._models.urns.base import Urn
from jaxord.regression._layout import cluster_rows


def to_frame(
    model: Model, samples: Any, covariates: Any = None, *, long: bool | None = None
) -> Any:
    """Puts samples in a data frame. Needs pandas.

    In wide form each variable is a column with its name. Ordinal and binary variables become
    ordered categoricals of their labels or values. In long form the columns are `id`, `time`,
    the numeric response `y`, and the covariates; a stack of samples gets a column `rep` in front.

    Args:
        model: The model that drew the samples.
        samples: What `model.sample` returned.
        covariates: For long form: a data frame with a row per cluster and occasion (laid out as
            for `regression.linear_predictor`), or a dict of `(N, T)`, `(N,)` or `(N * T,)` arrays.
        long: By default, long form for regression models and wide form for the others.

    Examples:
        >>> answer = jo.Ordinal([0.5, 0.5], labels=["no", "yes"])
        >>> model = jo.match({"agrees": answer, "age": jo.Normal(40, 9)}, 0.3)
        >>> frame = jo.to_frame(model, model.sample(jax.random.key(0), 5))
        >>> list(frame["agrees"].cat.categories)
        ['no', 'yes']
    """
    pandas = import_extra("pandas", "pandas")
    check_model(model)
    x, event = read_array("samples", samples), model._event_shape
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
    clustered = len(event) == 2
    if (clustered or covariates is not None) if long is None else long:
        return _long(pandas, np.atleast_2d(x), covariates)
    if covariates is not None:
        raise ValueError("covariates go with long form. Pass long=True, or join them yourself.")
    rows = x.reshape(-1, event[-1])
    if not isinstance(model, MarginalModel | Urn):
        return pandas.DataFrame(rows)
    margins = model._columns() if isinstance(model, Urn) else model.margins
    columns = {i: _column(pandas, margins, i, rows[:, i]) for i in range(len(margins))}
    return pandas.DataFrame(columns).set_axis(list(margins._names or columns), axis=1)


def _column(pandas: Any, margins: Margins, position: int, x: np.ndarray) -> Any:
    block, labels = margins[position]._block, margins._labels[position]
    if not isinstance(block, Discrete):
        return x
    values, probs = np.asarray(block.values)[0], np.asarray(block.probs)[0]
    whole = np.all((values % 1 == 0) & (np.abs(values) < 2**31))
    if labels is None:
        return x.astype(np.int64) if whole else x
    # Without labels, empty categories at the end cannot be told from padding.
    values = values[: len(labels) or np.flatnonzero(probs)[-1] + 1]
    comparable = values.astype(x.dtype) if x.dtype.kind == "f" else values
    codes = np.minimum(np.searchsorted(comparable, x), len(values) - 1)
    if np.any(comparable[codes] != x):
        raise ValueError(
            f"Variable {margins._name(position)} has the value {x[comparable[codes] != x][0]}, "
            "which is none of its categories. Pass the model that drew the samples."
        )
    # Going through text gives float32's 0.1 back as 0.1.
    categories = labels or (values.astype(np.int64) if whole else values.astype(str).astype(float))
    return pandas.Categorical.from_codes(codes, list(categories), ordered=True)


def _long(pandas: Any, y: np.ndarray, covariates: Any) -> Any:
    clusters, times = y.shape[-2:]
    cluster, occasion = np.divmod(np.arange(clusters * times), times)
    design = pandas.DataFrame({"id": cluster, "time": occasion})
    for name, column in _covariates(pandas, covariates, clusters, times).items():
        if name in ("y", "rep"):
            raise ValueError(f"A covariate is named {name!r}, which long form uses. Rename it.")
        design[name] = column
    copies = y.size // max(1, len(design))
    frame = design.iloc[np.tile(np.arange(len(design)), copies)].reset_index(drop=True)
    frame.insert(2, "y", y.ravel())
    if y.ndim > 2:
        frame.insert(0, "rep", np.repeat(np.arange(copies), len(design)))
    return frame


def _covariates(pandas: Any, covariates: Any, clusters: int, times: int) -> Any:
    if covariates is None:
        return {}
    if isinstance(covariates, Mapping):
        covariates = {
            name: _spread(pandas, name, x, clusters, times) for name, x in covariates.items()
        }
    frame = pandas.DataFrame(covariates)
    if len(frame) == clusters and times > 1:
        return frame.iloc[np.repeat(np.arange(clusters), times)].reset_index(drop=True)
    if len(frame) != clusters * times:
        raise ValueError(
            f"covariates has {len(frame)} rows. Give {clusters * times}, one per cluster and "
            f"occasion, or {clusters}, one per cluster."
        )
    return frame.iloc[cluster_rows(frame, times).ravel()].reset_index(drop=True)


def _spread(pandas: Any, name: Any, x: Any, clusters: int, times: int) -> Any:
    shape = np.shape(x)
    if shape not in ((clusters, times), (clusters,), (clusters * times,)):
        raise ValueError(
            f"The covariate {name!r} has shape {shape}. Give it shape ({clusters}, {times}), or "
            f"({clusters},) if it is constant within clusters."
        )
    column = pandas.Series(x if hasattr(x, "cat") else np.ravel(np.asarray(x)))
    return column.repeat(clusters * times // len(column)).reset_index(drop=True)
