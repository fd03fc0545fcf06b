"""Reading everything that a regression is fitted to."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxord._base.arrays import AnyArray, Flags, float_dtype, is_unusable, numpy_unless_traced
from jaxord._base.labels import Names
from jaxord._base.limits import check_limit, read_categories
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced
from jaxord._reading import text
from jaxord._reading.count_labels import by_their_values, vectors_in
from jaxord._reading.count_table import for_each_response, for_each_row, is_table, read_table
from jaxord._reading.covariates import (
    Covariate,
    as_design,
    check_columns,
    column_names,
    read_covariate,
    read_numbers_or_levels,
)
from jaxord._reading.frames import is_frame, is_series, native_columns
from jaxord._reading.long_data import Source, read_long_data
from jaxord._reading.missing_codes import listed, negative_code_remedy, says_none_is_missing
from jaxord._reading.numbers import read_array, shape_of
from jaxord._reading.occasions import order_in_time, refuse_occasions_out_of_order
from jaxord._reading.regression_rows import Arguments, aligned_arguments
from jaxord._reading.tables import without_artefacts
from jaxord._reading.variables import (
    forbid_derivative_in_response,
    read_variable,
    without_missing_codes,
)
from jaxord._reading.weights import Weighting, WeightKind, read_weights, rows_with_weight
from jaxord._runtime.sharding import unsharded

Scale = Literal["binary", "ordinal", "nominal", "continuous"]

_MOST_CATEGORIES = _MOST_OCCASIONS = 100
_LONGEST_SERIES = 5000
_NO_SOURCE = Source()
_REMEDIES = {
    "binary": "List both of {labels}, with the event last, as in levels=['no', 'yes'].",
    "ordinal": "List them from lowest to highest, as in levels={labels}.",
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
        weights: Each cluster's weight, if there are any.
        weight_kind: What they mean.
        is_valid: False if a traced value is not allowed.
        categories: The number of codes that `y` can take; 0 if it is continuous.
        labels: What the codes stand for, if the response is nominal or was renumbered.
        clustered: Whether `y` was given with an axis of occasions.
        dtype: The precision to work in.
        factors: The positions of the blocks that have columns for levels, as interactions can.
        main_factors: Those of them that are one factor's.
        terms: The name of each block.
        may_lack: Whether a traced `y` has a way to say that a response is missing.
    """

    y: AnyArray
    seen: AnyArray
    blocks: list[AnyArray]
    names: tuple[str, ...]
    weights: AnyArray | None
    weight_kind: WeightKind
    is_valid: Flags
    categories: int
    labels: tuple[Any, ...] | None
    clustered: bool
    dtype: np.dtype
    factors: tuple[int, ...] = ()
    main_factors: tuple[int, ...] = ()
    terms: tuple[str | None, ...] = ()
    may_lack: bool = True

    @property
    def is_sampled(self) -> bool:
        return self.weight_kind == "sampling_weights"


def read_regression_data(
    y: Any,
    x: Any,
    scale: Scale,
    *,
    categories: int | None,
    weights: Weighting,
    missing: Any,
    in_time: bool = False,
    levels: Sequence[Any] | None = None,
    source: Source = _NO_SOURCE,
) -> RegressionData:
    """Aligns, converts and checks the arguments of a regression.

    `scale` is the kind of response, and `in_time` says that the order of the occasions matters. The
    other arguments are those of the public functions.
    """
    if categories is not None:
        categories = read_categories(categories)
    if isinstance(x, Mapping) or is_frame(x):
        check_columns(len(x) if isinstance(x, Mapping) else shape_of(x)[-1])
    x, table, responses = without_artefacts(x), None, y
    if is_table(weights):  # The covariates are read as if each of its rows had one response.
        table = read_table(weights, y, source.data if isinstance(x, str) else x)
        y, weights = np.zeros((len(table), *shape_of(y)[1:])), Weighting(weights.kind)
    elif is_series(weights.values) and not isinstance(y, str) and not isinstance(x, str):
        in_order = by_their_values(weights.kind, weights.values, [(None, y), *vectors_in(x)])
        weights = weights._replace(values=in_order)
    long = read_long_data(y, x, source, weights.values, in_time)
    if long is None:
        y = without_artefacts(y)
        if len(shape_of(y)) not in (1, 2) or 0 in shape_of(y):
            raise ValueError(f"y has shape {shape_of(y)}. Give (N,), or (N, T) for clusters.")
        given = aligned_arguments(y, x, weights, shape_of(y))
    else:
        y, x, given = long.y, None, Arguments(long.y, [], long.weights(weights), None)
    y, responses = (y, given.y) if table is None else (responses, responses)
    arrays = list(x.values()) if isinstance(x, Mapping) else x
    dtype = float_dtype(arrays, y if scale == "continuous" else None)
    response, labels = _read_response(responses, scale, missing, levels)
    shape = shape_of(given.y) if long is None else long.rows.shape
    if table is not None:
        _check_layout(table, shape, weights.kind)
        response = for_each_row(response, len(table))
    elif long is not None:
        response = long.arranged(response)
    covariates = [read_covariate(*entry, shape, missing) for entry in given.covariates]
    clustered = len(shape) == 2
    response = response.reshape(len(response), -1)
    if in_time:
        remedy = 'Give y a row for each cluster, or use working="exchangeable".'
        check_limit(response.shape[1], _LONGEST_SERIES, 'working="ar1" has {} occasions', remedy)
    answered = ~numpy_unless_traced(response).isnan(response)
    if is_traced(response):  # A concrete one has NaN in their place already.
        answered &= without_missing_codes(response, missing)
    if long is not None:
        covariates = long.covariates(answered if table is None else np.ones(shape, bool), missing)
    if table is not None:
        given, width = given._replace(weights=table.ravel()), table.shape[1]
        covariates = [x._replace(values=for_each_response(x.values, width)) for x in covariates]
    shown = labels if scale == "nominal" else None
    if scale == "continuous":
        categories = 0
    else:
        if labels is None and not is_traced(response):
            response = np.asarray(response)
            has_other_codes = np.any((response < 0) | (response >= _MOST_CATEGORIES))
            # Without an order, a code below all that occur is no category.
            from_one = scale == "nominal" and categories is None and not np.any(response < 1)
            if from_one or (has_other_codes and says_none_is_missing(missing)):
                response, shown = _renumbered(response, categories)
        categories = categories or len(labels or shown or ()) or _count_categories(response)

    seen = _with_all_covariates(answered, covariates)
    _refuse_blank_covariates(answered, seen, covariates)
    counted = np.ones(len(seen), bool) if is_traced(seen) else np.asarray(seen.any(axis=1))
    by_row = None if given.weights is None else read_weights(given.weights, counted, weights.kind)
    # The levels that occur set the design's shape, so traced weights can have no say in them.
    used = np.asarray(rows_with_weight(seen, None if is_traced(by_row) else by_row))
    expanded = as_design(covariates, used)
    blocks = [block for block, _ in expanded]
    is_valid = _check_values(response, answered, expanded, categories)

    if in_time and long is None and (order := _order_in_time(y, given.occasions)) is not None:
        response, seen, *blocks = (array[:, order] for array in (response, seen, *blocks))
    names = tuple(name for _, columns in expanded for name in columns)
    factors = tuple(at for at, covariate in enumerate(covariates) if covariate.has_levels)
    return RegressionData(
        response,
        seen,
        blocks,
        names,
        by_row,
        weights.kind,
        is_valid,
        categories,
        shown,
        clustered,
        dtype,
        factors,
        tuple(at for at in factors if not covariates[at].is_interaction),
        tuple(covariate.name for covariate in covariates),
        may_lack=response.dtype.kind == "f" or bool(listed(missing)),
    )


def _check_layout(table: AnyArray, shape: tuple[int, ...], name: str) -> None:
    if shape[0] != len(table):
        raise ValueError(
            f"{name} has a row for each of {len(table):,} clusters, but the formula has "
            f"{shape[0]:,} independent rows. Name the clusters' column with cluster=."
        )


def _with_all_covariates(answered: AnyArray, covariates: list[Covariate]) -> AnyArray:
    """Which of the answered observations have no missing covariate."""
    seen = answered
    for values in (covariate.values for covariate in covariates):
        if values.dtype.kind == "f":
            seen = seen & ~numpy_unless_traced(values).isnan(values).any(axis=2)
    return seen


def _refuse_blank_covariates(
    answered: AnyArray, seen: AnyArray, covariates: list[Covariate]
) -> None:
    """Raises if it is the covariates' blanks that leave no row to fit."""
    answered = np.ones(answered.shape, bool) if is_traced(answered) else np.asarray(answered)
    if not answered.any() or (not is_traced(seen) and seen.any()):
        return
    left, names = answered, []
    for covariate in (each for each in covariates if not is_traced(each.values)):
        is_blank = np.isnan(np.asarray(covariate.values, float))
        for at in np.flatnonzero(is_blank[answered].any(axis=0)):
            names.append(column_names(covariate)[at])
            if is_blank[answered][:, at].all():
                raise ValueError(
                    f"The covariate {names[-1]!r} is blank in every row that has a response. Drop "
                    "it from x, or fill it in."
                )
        left = left & ~is_blank.any(axis=2)
    if not left.any():
        raise ValueError(f"No row has a response and all of the covariates {names}. Drop some.")


def _read_response(
    y: Any, scale: Scale, missing: Any, levels: Sequence[Any] | None
) -> tuple[AnyArray, tuple[Any, ...] | None]:
    """The numbers or codes, and the labels that the codes stand for, if there are any."""
    if is_traced(y):
        if levels is not None:
            raise ValueError("y is traced, so it holds codes. Leave levels out; pass categories=.")
        response = unsharded(read_array("y", y))
        if scale != "continuous":
            forbid_derivative_in_response("y", response)
        if response.dtype.kind in "bu":  # These types cannot be compared with a negative code.
            response = response.astype(np.int32)
        return response, None
    if scale == "nominal" and (labelled := _read_labels(y, missing)):
        return labelled
    shape = shape_of(y)
    if is_frame(y):
        columns = [column for _, column in native_columns(y)]
    elif len(shape) == 2:
        array = np.asarray(y, object) if isinstance(y, list | tuple) else y
        array = array if isinstance(array, np.ndarray) else jax.device_get(array)
        # Large clusters have no occasions to speak of, and reading each would be slow.
        columns = [array.ravel()] if shape[1] > _MOST_OCCASIONS else list(array.T)
    else:
        columns = [jax.device_get(y) if isinstance(y, jax.Array) else y]
    has_codes = scale != "continuous"
    variable = read_variable(
        "y",
        columns,
        missing,
        _REMEDIES[scale],
        by_order=has_codes,
        are_codes=has_codes,
        levels=None if levels is None else listed(levels),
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


def _renumbered(y: np.ndarray, categories: int | None) -> tuple[np.ndarray, tuple[int, ...] | None]:
    """Codes from 0 for whole numbers, and the numbers that they stand for."""
    values = np.unique(y[~np.isnan(y)])
    are_whole = np.all(np.isfinite(values) & (values == np.round(values)))
    fit_the_count = 2 <= len(values) <= _MOST_CATEGORIES and categories in (None, len(values))
    if not are_whole or not fit_the_count:
        return y, None
    return np.where(np.isnan(y), np.nan, np.searchsorted(values, y)), tuple(map(int, values))


def _count_categories(response: AnyArray) -> int:
    if is_traced(response):
        raise ValueError("y is traced, so pass categories=, which sets the result's shape.")
    highest = np.max(response, where=~np.isnan(response), initial=1)
    if highest >= _MOST_CATEGORIES:
        raise ValueError(f"y reaches {highest:g}, but should be codes 0, 1, 2, ... Recode it.")
    return int(highest) + 1


def _check_values(
    y: AnyArray, answered: AnyArray, blocks: list[tuple[AnyArray, list[str]]], categories: int
) -> Flags:
    """Raises for a concrete value that is not allowed, and says whether the traced ones all are."""
    xp = numpy_unless_traced(y, [block for block, _ in blocks])
    is_code = (y >= 0) & (y < categories) & (y == numpy_unless_traced(y).round(y))
    is_wrong = answered & (~is_code if categories else is_unusable(y))
    if not is_traced(is_wrong) and is_wrong.any():
        value = float(y[is_wrong][0])
        allowed = f"a code from 0 to {categories - 1}" if categories else "finite"
        remedy = (
            negative_code_remedy(value)
            if categories and -np.inf < value < 0
            else "Recode it; or, if it means no answer, name it in missing=."
        )
        raise ValueError(
            f"y is {value:g} in row {is_wrong.any(axis=1).argmax()}, but must be {allowed}, or NaN "
            f"if it is missing. {remedy}"
        )
    for block, names in blocks:
        is_infinite = is_unusable(block).any(axis=2)
        if not is_traced(is_infinite) and not is_infinite.any():
            continue
        is_infinite = answered & is_infinite
        if not is_traced(is_infinite) and is_infinite.any():
            row, _, column = np.argwhere(is_unusable(block) & is_infinite[..., None])[0]
            raise ValueError(
                f"The covariate {names[column]!r} is infinite or invalid in row {row}. Correct "
                "it, or write NaN to leave that row out."
            )
        is_wrong = is_wrong | is_infinite
    return noted(~xp.any(is_wrong), {Note.MISTAKE: is_wrong})


def _order_in_time(y: Any, occasions: Names) -> np.ndarray | None:
    """The occasions' order in time, from their categorical or their labels; `None` if unknown."""
    columns = getattr(y, "columns", None)
    if getattr(columns, "ordered", False):
        return np.argsort(columns.codes)  # type: ignore[union-attr]
    if occasions is None:
        return None
    if (order := order_in_time(occasions)) is not None:
        return np.array(order)
    refuse_occasions_out_of_order("y", occasions, 'working="ar1" takes neighbours from it')
    return None
