"""The controls of a regression model, whose independent units are its clusters."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, by_precision, numpy_unless_traced, require, short_sum
from jaxord._base.labels import Names
from jaxord._base.notes import Note, noted
from jaxord._controls.statistics import Controls, from_terms
from jaxord._reading.alignment import labels_of_rows, matching_order
from jaxord._reading.count_table import for_each_response, for_each_row
from jaxord._reading.covariates import read_numbers_or_levels
from jaxord._reading.frames import is_frame, native_columns
from jaxord._reading.numbers import read_array, read_floats
from jaxord._reading.weights import read_weights
from jaxord._runtime.loops import ceil_div
from jaxord.regression._model import RegressionModel

_MOST_COVARIATES = 48
_MOST_THRESHOLDS = 12
_MOST_TERMS = 64


def cluster_controls(model: RegressionModel, sample: Any, x: Any, counts: Any) -> Controls:
    """Reads one sample of the model and its covariates, and returns their controls."""
    shape = model._event_shape
    if x is None:
        covariates = read_floats("eta", model.eta).reshape(*shape, -1)
    else:
        covariates = _read_covariates(
            x, shape, labels_of_rows(sample if counts is None else counts)
        )
    covariates = _standardized(covariates[..., :_MOST_COVARIATES]).astype(model.eta.dtype)
    y = read_array("sample", model._by_occasion("sample", sample))
    y = y[:, None] if y.ndim == 1 else y
    if counts is not None:  # Each cell of the table becomes a cluster.
        table = read_floats("counts", counts)
        if table.shape != (shape[0], len(y)):
            raise ValueError(
                f"counts has shape {table.shape}, but must have a row for each of {shape[0]:,} "
                f"clusters, and a column for each of the {len(y):,} rows of sample."
            )
        counts = read_weights(table.ravel(), np.ones(table.size, bool), "counts")
        covariates = numpy_unless_traced(covariates).broadcast_to(
            covariates, (shape[0], *covariates.shape[1:])
        )
        covariates, eta, observed = jax.tree.map(
            lambda each: for_each_response(each, len(y)), (covariates, model.eta, model._observed)
        )
        model, y = model._replace(eta=eta, _observed=observed), for_each_row(y, shape[0])
    codes, is_possible = _read_responses(model, y)
    return _controls(model, codes, covariates, is_possible, counts)


def _read_responses(model: RegressionModel, y: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Returns codes of shape `(N, T)`, with -1 if missing, and whether all of them can occur."""
    shape, categories = model._event_shape, model._categories
    if y.shape != shape:
        raise ValueError(
            f"sample has shape {y.shape}, but this model draws {shape}: a row for each cluster and "
            "a column for each occasion. Pass the whole sample, before any rows are dropped, and "
            "use vmap for several."
        )
    y = y.astype(np.int32) if y.dtype.kind in "bu" else y
    xp = numpy_unless_traced(y, model._observed)
    y = model._without_negative_codes("sample", y)
    is_missing = xp.isnan(y)
    if model._observed is not None:
        is_missing = is_missing | ((y == -1) & ~xp.asarray(model._observed))
    is_code = is_missing | ((y % 1 == 0) & (y >= 0) & (y < categories))
    require(
        is_code,
        y,
        lambda *at: (
            f"sample{list(at)} is {y[at]}, but this model draws codes from 0 to {categories - 1}. "
            "Pass the sample as it was drawn."
        ),
    )
    codes = xp.where(is_missing, -1, y).astype(np.int32)
    return noted((codes, xp.all(is_code)), {Note.MISTAKE: ~is_code})


def _read_covariates(x: Any, shape: tuple[int, ...], clusters: Names) -> AnyArray:
    """Returns floats of shape `(N or 1, T or 1, p)`, from an array, a frame or a dict of them."""
    if not isinstance(x, Mapping):
        return _read_covariate("x", x, shape, clusters)
    arrays = [_read_covariate(f"x[{name!r}]", item, shape, clusters) for name, item in x.items()]
    xp = numpy_unless_traced(arrays)
    whole = [xp.broadcast_to(array, (*shape, array.shape[2])) for array in arrays]
    return xp.concatenate([np.zeros((*shape, 0)), *whole], axis=2)


def _read_covariate(name: str, value: Any, shape: tuple[int, ...], clusters: Names) -> AnyArray:
    """Gives an array its three axes. One that it lacks gets length 1, to broadcast."""
    given, has_levels = _as_numbers(name, value)
    order = matching_order(name, labels_of_rows(value), clusters)
    array = given = given if order is None else given[np.array(order)]
    # (N, T) could also be T covariates of the clusters. Either reading gives valid controls.
    if given.shape in (shape, (1, shape[1])) and not has_levels:
        array = given[:, :, None]
    elif given.ndim in (1, 2) and len(given) == shape[0]:
        array = given.reshape(shape[0], 1, -1)
    elif given.shape == shape[1:]:
        array = given[None, :, None]
    if (
        array.ndim != 3
        or array.shape[0] not in (1, shape[0])
        or array.shape[1] not in (1, shape[1])
    ):
        raise ValueError(
            f"{name} has shape {given.shape}, but the model has {shape[0]} clusters of {shape[1]}. "
            f"Give it the shape ({shape[0]}, {shape[1]}, p), for p covariates."
        )
    return array


def _as_numbers(name: str, value: Any) -> tuple[AnyArray, bool]:
    """Floats, with a last axis of indicators in place of a factor; and whether there was one."""
    if is_frame(value):
        columns = [_as_numbers(f"{name}[{key!r}]", item) for key, item in native_columns(value)]
        return np.column_stack([array for array, _ in columns]), any(has for _, has in columns)
    array, levels = read_numbers_or_levels(name, value)
    if levels is None:
        return read_floats(name, array), False
    return np.equal.outer(array, np.arange(1, max(2, len(levels)))).astype(float), True


def _standardized(x: AnyArray) -> AnyArray:
    """Centres each covariate and scales it into [-1, 1], with 0 where it is not finite.

    The divisor is four standard deviations unless a value lies further out. The largest value
    alone would vary so much between redrawn covariates that the controls would be less useful.
    """
    xp = numpy_unless_traced(x)
    known = xp.isfinite(x)
    count = xp.maximum(xp.sum(known, axis=(0, 1), keepdims=True), 1).astype(x.dtype)
    x = xp.where(known, x, 0)
    centred = xp.where(known, x - xp.sum(x, axis=(0, 1), keepdims=True) / count, 0)
    squares = centred**2
    variance = xp.sum(squares, axis=(0, 1), keepdims=True) / count
    squared_scale = xp.maximum(16 * variance, xp.max(squares, axis=(0, 1), keepdims=True))
    return centred / xp.sqrt(xp.where(squared_scale > 0, squared_scale, 1))


@jax.jit
def _controls(
    model: RegressionModel, y: Array, x: Array, is_possible: Array, counts: Array | None
) -> Controls:
    """A cluster's terms are residuals times `(1, x)`, averaged over its occasions.

    The residuals are those of the thresholds, `r_j = [y <= j] - P(Y <= j)`, and their weighted sum
    `P(Y > y) - P(Y < y) = sum_j (p_j + p_{j+1}) r_j`. That sum is the score of a logistic or a
    proportional odds model, so its terms come first.
    """
    # Clusters go last, where they vectorise.
    probs, y, x = model._probs().T, y.T, x.T
    seen = model.observed.T & (y >= 0)
    thresholds = np.arange(len(probs) - 1, dtype=np.int32)
    at_or_below = y[None] <= thresholds[:, None, None]
    residuals = jnp.where(seen[None], at_or_below - jnp.cumsum(probs[:-1], axis=0), 0)
    score = short_sum((probs[:-1] + probs[1:]) * residuals, axis=0)[None]

    # With the score, the last threshold adds nothing.
    residuals = residuals[_evenly_spaced(len(thresholds) - 1, _MOST_THRESHOLDS)]
    terms = [score, score * x, residuals]
    if (1 + len(residuals)) * (1 + len(x)) <= _MOST_TERMS:
        terms.append((x[:, None] * residuals[None]).reshape(-1, *y.shape))
    by_cluster = [short_sum(term, axis=1) / len(y) for term in terms]
    if len(y) > 1:
        # A GEE or a mixed model also weights a cluster's whole score by its size and its mean x.
        in_cluster = jnp.concatenate([seen[None].astype(x.dtype), jnp.where(seen[None], x, 0)])
        by_cluster.insert(3, by_cluster[0] * short_sum(in_cluster, axis=1) / len(y))
    accuracy = by_precision(probs, single=3e-7, double=1e-14)
    return from_terms(jnp.concatenate(by_cluster), model.info.ok & is_possible, accuracy, counts)


def _evenly_spaced(count: int, most: int) -> slice:
    """At most `most` of the first `count` places."""
    return slice(0, count, max(1, ceil_div(count, most)))
