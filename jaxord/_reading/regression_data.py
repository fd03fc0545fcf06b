"""Reading everything that a regression is fitted to."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxord._base.arrays import AnyArray, Flags, float_dtype, is_unusable, numpy_unless_traced
from jaxord._base.errors import read_count, warn
from jaxord._base.labels import Names
from jaxord._base.placement import is_traced
from jaxord._reading import text
from jaxord._reading.covariates import Covariate, as_columns, read_covariate, read_numbers_or_levels
from jaxord._reading.data_warnings import (
    warn_of_centred_scale,
    warn_of_derivative_in_response,
    warn_of_minus_one_as_score,
)
from jaxord._reading.expected_counts import check_regression_weights
from jaxord._reading.frames import is_frame, native_columns
from jaxord._reading.numbers import read_array, shape_of
from jaxord._reading.occasions import order_in_time, warn_of_occasions_out_of_order
from jaxord._reading.regression_rows import aligned_arguments
from jaxord._reading.tables import listed
from jaxord._reading.variables import read_variable, without_missing_codes
from jaxord._reading.weights import read_weights, rows_with_weight
from jaxord._runtime.sharding import unsharded

Scale = Literal["binary", "ordinal", "nominal", "continuous"]

_MOST_CATEGORIES = 100
_REMEDIES = {
    "binary": "Say which of {labels} is the event, as in y == 'yes'; or list both, the event "
    "last, as in pandas.Categorical(y, ['no', 'yes'], ordered=True), which keeps missing values.",
    "ordinal": "List them from lowest to highest, as in "
    "pandas.Categorical(y, {labels}, ordered=True).",
    "nominal": "Convert it to codes from 0.",
    "continuous": "Give each of {labels} a score.",
}


class RegressionData(NamedTuple):
    """Checked data of `N` clusters at `T` occasions. Independent rows are clusters of one.

    Attributes:
        y: The responses `(N, T)`, which are arbitrary where they are not `seen`.
        seen: Which observations have a response and all their covariates.
        blocks: The covariates, as arrays `(N, T, columns)` in the types that they were given in.
        names: The name of each of their columns.
        weights: How often each cluster occurs, if that was given.
        sampling_weights: Each cluster's sampling weight, if there are any.
        is_valid: False if a traced value is not allowed.
        categories: The number of codes that `y` can take; 0 if it is continuous.
        labels: The labels of a nominal response's codes, if it has any.
        clustered: Whether `y` was given with an axis of occasions.
        dtype: The precision to work in.
        is_expected: Whether `weights` are the expected counts of a list of outcomes.
    """

    y: AnyArray
    seen: AnyArray
    blocks: list[AnyArray]
    names: tuple[str, ...]
    weights: AnyArray | None
    sampling_weights: AnyArray | None
    is_valid: Flags
    categories: int
    labels: tuple[Any, ...] | None
    clustered: bool
    dtype: np.dtype
    is_expected: Flags


def read_regression_data(
    y: Any,
    x: Any,
    scale: Scale,
    *,
    categories: int | None,
    weights: Any,
    sampling_weights: Any,
    missing: Any,
    in_time: bool = False,
) -> RegressionData:
    """Aligns, converts and checks the arguments of a regression.

    `scale` is the kind of response, and `in_time` says that the order of the occasions matters. The
    other arguments are those of the public functions.
    """
    if categories is not None:
        categories = read_count("categories", categories, 2)
    arrays = list(x.values()) if isinstance(x, Mapping) else x
    dtype = float_dtype(arrays, y if scale == "continuous" else None)
    if len(shape_of(y)) not in (1, 2) or 0 in shape_of(y):
        raise ValueError(f"y has shape {shape_of(y)}. Give (N,), or (N, T) for clusters.")
    by_name = {"weights": weights, "sampling_weights": sampling_weights}
    given = aligned_arguments(y, x, by_name, shape_of(y))
    response, labels = _read_response(given.y, scale, missing)
    covariates = [read_covariate(*entry, response.shape) for entry in given.covariates]
    clustered = response.ndim == 2
    response = response.reshape(len(response), -1)
    codes = [] if labels else _missing_codes(response, scale, categories, missing)
    if scale == "continuous":
        categories = 0
    else:
        categories = categories or len(labels or ()) or _count_categories(response)

    answered = ~numpy_unless_traced(response).isnan(response)
    answered &= without_missing_codes(response, codes)
    seen = _with_all_covariates(answered, covariates)
    counted = np.ones(len(seen), bool) if is_traced(seen) else np.asarray(seen.any(axis=1))
    frequencies, sampling = (
        None if value is None else read_weights(value, counted, name)
        for name, value in given.weights.items()
    )
    # The levels that occur set the design's shape, so traced weights can have no say in them.
    concrete = [w for w in (frequencies, sampling) if not is_traced(w)]
    used = np.asarray(rows_with_weight(seen, *concrete))
    expanded = [as_columns(covariate, used) for covariate in covariates]
    blocks = [block for block, _ in expanded]
    is_expected: Flags = False
    if frequencies is not None and sampling is None:
        is_expected = check_regression_weights(frequencies, response, blocks, categories)
    is_valid = _check_values(response, answered, blocks, categories)

    if in_time and (order := _order_in_time(y, given.occasions)) is not None:
        response, seen, *blocks = (array[:, order] for array in (response, seen, *blocks))
    names = tuple(name for _, columns in expanded for name in columns)
    return RegressionData(
        response,
        seen,
        blocks,
        names,
        frequencies,
        sampling,
        is_valid,
        categories,
        labels if scale == "nominal" else None,
        clustered,
        dtype,
        is_expected,
    )


def _with_all_covariates(answered: AnyArray, covariates: list[Covariate]) -> AnyArray:
    """Which of the answered observations have no missing covariate."""
    seen = answered
    for values in (covariate.values for covariate in covariates):
        if values.dtype.kind == "f":
            seen = seen & ~numpy_unless_traced(values).isnan(values).any(axis=2)
    return seen


def _missing_codes(y: AnyArray, scale: Scale, categories: int | None, missing: Any) -> list[Any]:
    """The numbers that stand for a missing response. It warns if -1 may mean something else."""
    named = list(listed(missing))
    if scale == "continuous":
        if missing is None:
            warn_of_minus_one_as_score(y)
        return named
    if missing is not None and not named:
        return []
    if scale != "binary" and categories in (None, 3) and -1 not in named:
        warn_of_centred_scale(y)
    if scale == "binary" and -1 not in named and not is_traced(y):
        _warn_of_signs(np.asarray(y))
    return [*named, -1]


def _warn_of_signs(y: np.ndarray) -> None:
    """Warns if a binary response looks coded as -1 and 1, or as -1 and 0."""
    if (y == -1).any() and (y == 0).any() != (y == 1).any():
        warn(
            "y has -1 and only one other value, like the two answers, but -1 was taken as missing. "
            "Recode them as 0 and 1; or pass missing=-1 if it is missing."
        )


def _read_response(y: Any, scale: Scale, missing: Any) -> tuple[AnyArray, tuple[Any, ...] | None]:
    """The numbers or codes, and the labels that the codes stand for, if there are any."""
    if is_traced(y):
        response = unsharded(read_array("y", y))
        if scale != "continuous":
            warn_of_derivative_in_response("y", response)
        if response.dtype.kind in "bu":  # These types cannot be compared with -1.
            response = response.astype(np.int32)
        return response, None
    if scale == "nominal" and (labelled := _read_labels(y, missing)):
        return labelled
    shape = shape_of(y)
    if is_frame(y):
        columns = [column for _, column in native_columns(y)]
    elif len(shape) == 2:
        array = np.asarray(y, object) if isinstance(y, list | tuple) else y
        columns = list((array if isinstance(array, np.ndarray) else jax.device_get(array)).T)
    else:
        columns = [jax.device_get(y) if isinstance(y, jax.Array) else y]
    has_codes = scale != "continuous"
    variable = read_variable(
        "y", columns, missing, _REMEDIES[scale], by_order=has_codes, marks_missing=has_codes
    )
    return np.stack(variable.parts, axis=1).reshape(shape), variable.categories


def _read_labels(y: Any, missing: Any) -> tuple[np.ndarray, tuple[Any, ...]] | None:
    """Codes for the labels that occur, in the order that a factor's have; `None` for numbers."""
    values, levels = read_numbers_or_levels("y", y)
    if levels is None:
        return None
    absent = {text.match_key(code) for code in listed(missing)}
    kept = [i for i, label in enumerate(levels) if text.match_key(label) not in absent]
    kept = [i for i in kept if np.any(values == i)]
    if len(kept) > _MOST_CATEGORIES:
        raise ValueError(f"y has {len(kept):,} different labels. Group them into fewer.")
    if len(kept) < 2:
        raise ValueError("y has fewer than two different answers. Use more rows.")
    codes = np.where(np.isin(values, kept), np.searchsorted(kept, values), np.nan)
    return codes, tuple(levels[i] for i in kept)


def _count_categories(response: AnyArray) -> int:
    if is_traced(response):
        raise ValueError("y is traced, so pass categories=, which sets the result's shape.")
    highest = np.max(response, where=~np.isnan(response), initial=1)
    if highest >= _MOST_CATEGORIES:
        raise ValueError(f"y reaches {highest:g}, but should be codes 0, 1, 2, ... Recode it.")
    return int(highest) + 1


def _check_values(
    y: AnyArray, answered: AnyArray, blocks: list[AnyArray], categories: int
) -> Flags:
    """Raises for a concrete value that is not allowed, and says whether the traced ones all are."""
    xp = numpy_unless_traced(y, blocks)
    is_code = (y >= 0) & (y < categories) & (y == numpy_unless_traced(y).round(y))
    is_wrong = answered & (~is_code if categories else is_unusable(y))
    if not is_traced(is_wrong) and is_wrong.any():
        allowed = f"a code from 0 to {categories - 1}, or -1" if categories else "finite,"
        raise ValueError(
            f"y is {y[is_wrong][0]:g} in row {is_wrong.any(axis=1).argmax()}, but must be "
            f"{allowed} or NaN if it is missing. Recode it, or name it in missing=."
        )
    for block in blocks:
        is_infinite = is_unusable(block).any(axis=2)
        if not is_traced(is_infinite) and not is_infinite.any():
            continue
        is_infinite = answered & is_infinite
        if not is_traced(is_infinite) and is_infinite.any():
            raise ValueError(
                f"x is infinite or invalid in row {is_infinite.any(axis=1).argmax()}. Correct it, "
                "or write NaN to leave it out."
            )
        is_wrong = is_wrong | is_infinite
    return ~xp.any(is_wrong)


def _order_in_time(y: Any, occasions: Names) -> np.ndarray | None:
    """The occasions' order in time, from their categorical or their labels; `None` if unknown."""
    columns = getattr(y, "columns", None)
    if getattr(columns, "ordered", False):
        return np.argsort(columns.codes)  # type: ignore[union-attr]
    if occasions is None:
        return None
    if (order := order_in_time(occasions)) is not None:
        return np.array(order)
    warn_of_occasions_out_of_order("y", occasions, 'working="ar1" takes neighbours from it')
    return None
