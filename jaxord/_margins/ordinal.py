"""Ordinal and binary margins."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import (
    AnyArray,
    float_dtype,
    numpy_unless_traced,
    require,
    require_finite,
    show,
)
from jaxord._base.placement import is_traced
from jaxord._margins.discrete import LOG_ZERO, Discrete, DiscreteMargin, from_logs
from jaxord._margins.entropy import from_mean_and_sd
from jaxord._margins.interface import as_columns
from jaxord._margins.ordering import categories_of, in_category_order, values_in_labels
from jaxord._margins.probabilities import normalize, read_rows, read_values, without_padding
from jaxord._numerics import normal
from jaxord._reading.alignment import (
    align_parameters,
    aligned,
    labels_of_rows,
    matching_order,
)
from jaxord._reading.frames import index_of, is_frame
from jaxord._reading.labels import body, row_labels
from jaxord._reading.numbers import read_array, read_floats
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import PER_CATEGORY

_UNDERFLOWING = 1e-30
_NEARLY_ONE = 5e-7  # A running sum of float32 probabilities misses 1 by about this much.


class Ordinal(DiscreteMargin):
    """Ordered categories with given probabilities.

    Args:
        probs: The probability of each category, or a matrix with a row per variable, padded with
            zeros or trailing NaN.
        values: Increasing scores, which are what is sampled and correlated. By default the labels
            of `probs` if those are numbers, and otherwise the codes `0, ..., k - 1`.
        labels: A name for each category from the lowest, used by `to_frame`. Shares that have
            these labels are put in this order.

    Raises:
        ValueError: If the probabilities are negative or do not sum to 1, or the values do not
            increase.

    Examples:
        >>> item = jo.Ordinal([0.2, 0.5, 0.3], values=[1, 2, 3], labels=["no", "maybe", "yes"])
        >>> round(float(item.mean()), 3)
        2.1
    """

    def __init__(
        self, probs: Numbers, values: Numbers | None = None, labels: Sequence[Any] | None = None
    ) -> None:
        probs, values = _with_own_values("probs", probs, values, labels)
        rows, single = read_rows("probs", probs)
        self._build(rows, single, float_dtype(probs, values), values, labels, probs)

    def _build(
        self, rows: AnyArray, single: bool, dtype: np.dtype, values: Any, labels: Any, given: Any
    ) -> "Ordinal":
        """Checks rows of probabilities with their values and labels, and fills this margin in.

        `given` is the user's argument that the rows came from. If it has labels, `values` and
        `labels` are put in their order.
        """
        names, categories = row_labels(given) if is_frame(given) else None, categories_of(given)
        if is_frame(values):
            values = body("values", aligned("values", values, labels_of_rows(given), categories))
        else:
            values = aligned("values", values, categories)
        if order := matching_order("labels", labels_of_rows(labels), categories):
            labels = [labels.tolist()[position] for position in order]
        probs = normalize(rows, dtype, _describer(single))
        if values is None:
            block = Discrete.coded(probs)
        else:
            block = Discrete(*read_values(values, probs, dtype))
        labels = _read_labels(labels, block.width)
        self._assign(_block=block, _single=single, _labels=labels, _names=names)
        return self

    @classmethod
    def from_counts(
        cls, counts: Numbers, values: Numbers | None = None, labels: Sequence[Any] | None = None
    ) -> "Ordinal":
        """Builds the margin from counts, percentages or any other non-negative weights."""
        counts, values = _with_own_values("counts", counts, values, labels)
        rows, single = read_rows("counts", counts)
        xp = numpy_unless_traced(rows)
        given = without_padding(rows)
        total = xp.sum(given, axis=1)
        weights = require(
            xp.all(given >= 0, axis=1) & (total > 0) & xp.isfinite(total),
            given,
            lambda row: (
                f"{_describer(single)(row)}: counts {show(given[row])} must be finite, not "
                "negative, and not all zero. Write 0 for an empty category."
            ),
        )
        dtype = float_dtype(counts, values)
        return cls._make()._build(weights / total[:, None], single, dtype, values, labels, counts)

    @classmethod
    def from_cumulative(
        cls, cumulative: Numbers, values: Numbers | None = None, labels: Sequence[Any] | None = None
    ) -> "Ordinal":
        """Builds the margin from `P(X <= category)`; the final 1 may be left out.

        A traced final 1 cannot be seen, so unless `values` or `labels` gives the number of
        categories it leaves an empty last category, which is never drawn.
        """
        cumulative = in_category_order("cumulative", cumulative, labels)
        rows, single = read_rows("cumulative", cumulative)
        xp = numpy_unless_traced(rows)
        given = without_padding(rows, fill=1)
        capped = xp.where(xp.abs(given - 1) <= _NEARLY_ONE, 1, given)
        steps = xp.diff(capped, axis=1, prepend=0, append=1)
        probs = require(
            xp.all(steps >= -1e-9, axis=1),
            steps,
            lambda row: (
                f"{_describer(single)(row)}: cumulative probabilities {show(given[row])} must rise "
                "from 0 to at most 1. Give each category's own probability to Ordinal instead, "
                "and divide percentages by 100."
            ),
        )
        if values is not None or labels is not None:
            per_category: Any = labels if values is None else read_array("values", values)
            has_final_one = np.shape(per_category)[-1:] == given.shape[1:]
        else:
            has_final_one = xp is np and bool(np.all(probs[:, -1] == 0))
        probs = probs[:, :-1] if has_final_one else probs
        if values is None and has_final_one:  # Otherwise the last category has no label.
            values = values_in_labels(cumulative)
        dtype = float_dtype(cumulative, values)
        return cls._make()._build(probs, single, dtype, values, labels, cumulative)

    @classmethod
    def from_thresholds(
        cls, thresholds: Numbers, values: Numbers | None = None, labels: Sequence[Any] | None = None
    ) -> "Ordinal":
        """Builds the margin from the `k - 1` points at which a standard normal variable is cut."""
        edges, single = _read_edges("thresholds", thresholds)
        dtype = float_dtype(thresholds, values)
        low, high = edges[:, :-1].astype(dtype), edges[:, 1:].astype(dtype)
        probs = read_floats("probs", _masses(low, high))
        margin = cls._make()._build(probs, single, dtype, values, labels, thresholds)
        if not is_traced(edges) and not np.any((low < high) & (probs < _UNDERFLOWING)):
            return margin
        return margin._with_logs(_log_masses(low, high))

    @classmethod
    def from_cumulative_logits(
        cls, logits: Numbers, values: Numbers | None = None, labels: Sequence[Any] | None = None
    ) -> "Ordinal":
        """Builds the margin from the `k - 1` logits of `P(X <= category)`.

        It keeps the probabilities' logarithms, so `log_prob` and its gradient are right in both
        tails, however far out the logits are.

        Examples:
            >>> f"{jo.Ordinal.from_cumulative_logits([0.0, 40.0]).probs[2]:.3g}"
            '4.25e-18'
        """
        edges, single = _read_edges("logits", logits)
        xp, dtype = numpy_unless_traced(edges), float_dtype(logits, values)
        finite = xp.clip(edges, LOG_ZERO, -LOG_ZERO)
        low, high = finite[:, :-1], finite[:, 1:]
        # sigmoid(high) - sigmoid(low) = sigmoid(high) sigmoid(-low) (1 - exp(low - high)).
        gap = xp.log(-xp.expm1(xp.where(low >= high, -1, low - high)))
        logs = xp.where(low >= high, LOG_ZERO, gap - xp.logaddexp(0, -high) - xp.logaddexp(0, low))
        margin = cls._make()._build(xp.exp(logs), single, dtype, values, labels, logits)
        return margin._with_logs(logs)

    def _with_logs(self, log_probs: AnyArray) -> "Ordinal":
        logs = from_logs(log_probs, self._block.dtype).log_probs
        return self._replace(_block=self._block._replace(log_probs=logs))

    @classmethod
    def from_moments(
        cls, mean: Numbers, sd: Numbers, values: Numbers, labels: Sequence[Any] | None = None
    ) -> "Ordinal":
        """Builds the margin of greatest entropy that has this mean and standard deviation.

        Its log-probabilities are a parabola in the values. It is differentiable in all three.

        Args:
            mean: The mean; a vector makes several variables.
            sd: The population standard deviation.
            values: The increasing values of the scale, such as `[1, 2, 3, 4, 5]`.
            labels: A name for each category.

        Raises:
            InfeasibleError: With the range of `sd` that the mean allows on this scale.

        Examples:
            >>> item = jo.Ordinal.from_moments(3.8, 0.9, [1, 2, 3, 4, 5])
            >>> round(float(item.mean()), 4), round(float(item.var()) ** 0.5, 4)
            (3.8, 0.9)
        """
        dtype = float_dtype(mean, sd, values)
        moments, names = align_parameters({"mean": mean, "sd": sd})
        given = (require_finite(name, read_floats(name, x)) for name, x in moments.items())
        (centre, spread), single = as_columns("Ordinal.from_moments", *given)
        scale = read_floats("values", values)
        if scale.ndim != 1 or len(scale) == 0:
            raise ValueError(
                f"values has shape {scale.shape}. List the scale, as in [1, 2, 3, 4, 5]."
            )
        read_values(values, np.ones((1, len(scale))), dtype)  # Only to check that they increase.
        probs = read_floats("probs", from_mean_and_sd(centre, spread, scale[None], dtype))
        margin = cls._make()._build(probs, single, dtype, values, labels, None)
        return margin._replace(_names=names)

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """The categories' names, if they were given."""
        return tuple(self._labels) if self._labels else None

    def _describe(self) -> str:
        labels = f", labels={list(self._labels)}" if self._labels else ""
        return f"probs={show(self._block.probs)}, values={show(self._block.values)}{labels}"


class Binary(DiscreteMargin):
    """A variable that is 1 with probability `p` and otherwise 0.

    Args:
        p: A probability, or a vector of them for several variables.

    Raises:
        ValueError: If `p` is not between 0 and 1.

    Examples:
        >>> jo.Binary(0.25).probs.tolist()
        [0.75, 0.25]
    """

    def __init__(self, p: Numbers) -> None:
        if getattr(p, "name", None) == "proportion" and np.isclose(np.sum(np.asarray(p)), 1):
            raise ValueError(
                "p has the shares of one variable's answers, from value_counts, but Binary takes a "
                "chance for each variable. Pass it to Ordinal."
            )
        (given,), single = as_columns("Binary", read_floats("p", p))
        success = require(
            (given >= -1e-9) & (given <= 1 + 1e-9),
            given,
            lambda row, _: (
                f"{_binary_subject(single, row)}: p is {given[row, 0]:.6g}, but it "
                "must lie in [0, 1]. Divide a percentage by 100."
            ),
        )
        rows = numpy_unless_traced(success).concatenate([1 - success, success], axis=1)
        probs = normalize(rows, float_dtype(p), _describer(single))
        block = Discrete.coded(probs)
        self._assign(_block=block, _single=single, _labels=(), _names=row_labels(p))

    @classmethod
    def from_logits(cls, logits: Numbers) -> "Binary":
        """Builds the margin from its log-odds, `log(p / (1 - p))`.

        `Binary(sigmoid(logit))` loses the probability of a 0 once the sigmoid rounds to 1, which
        in float32 is at a logit of 17. This keeps both probabilities and their logarithms, so
        `log_prob` and its gradient stay right in both tails. Draws are as for `Binary(p)`: float32
        cannot draw a value of probability below 1e-6 at an accurate rate.

        Args:
            logits: The log-odds of a 1, or a vector of them for several variables. An infinite
                one makes its variable constant.

        Raises:
            ValueError: If a logit is NaN.

        Examples:
            >>> f"{jo.Binary.from_logits(40.0).probs[0]:.3g}"
            '4.25e-18'
        """
        (given,), single = as_columns("Binary.from_logits", read_floats("logits", logits))
        xp = numpy_unless_traced(given)
        checked = require(
            ~xp.isnan(given),
            given,
            lambda row, _: (
                f"{_binary_subject(single, row)}: the logit is NaN, but it must be "
                "a number. Fill in or remove that value."
            ),
        )
        # A margin's arrays must be finite, so LOG_ZERO stands for the logarithm of 0.
        log_odds = xp.clip(checked, LOG_ZERO, -LOG_ZERO)
        log_probs = -xp.logaddexp(0, xp.concatenate([log_odds, -log_odds], axis=1))
        block = from_logs(log_probs, float_dtype(logits))
        return cls._make(_block=block, _single=single, _labels=(), _names=row_labels(logits))

    def _describe(self) -> str:
        return f"p={self._block.probs[0, 1]:.6g}"


@kernel(pad={"low": PER_CATEGORY, "high": PER_CATEGORY}, crop=PER_CATEGORY)
def _masses(low: AnyArray, high: AnyArray) -> Array:
    """The standard normal probability between each pair of limits."""
    masses = normal.interval(jnp.asarray(low), jnp.asarray(high))
    return jnp.where(masses < 0, 0, masses)  # A maximum would halve the slopes of tied thresholds.


@kernel(pad={"low": PER_CATEGORY, "high": PER_CATEGORY}, crop=PER_CATEGORY)
def _log_masses(low: AnyArray, high: AnyArray) -> Array:
    return normal.log_interval(*(normal.finite(end, normal.UNBOUNDED) for end in (low, high)))


def _read_edges(name: str, cuts: Numbers) -> tuple[AnyArray, bool]:
    """Rows of increasing cut points between infinite ends, and whether there is just one row."""
    # Without its labels, which name cut points, and must not be checked as categories.
    rows, single = read_rows(name, read_floats(name, body(name, cuts)))
    xp, given = numpy_unless_traced(rows), without_padding(rows, fill=np.inf)
    checked = require(
        xp.all(given[:, 1:] >= given[:, :-1], axis=1) & ~xp.isnan(given[:, 0]),
        given,
        lambda row: (
            f"{_describer(single)(row)}: {name} {show(given[row])} must not decrease or "
            f"be NaN. Sort them; equal {name} make an empty category."
        ),
    )
    return xp.pad(checked, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf))), single


def _with_own_values(subject: str, shares: Any, values: Any, labels: Any) -> tuple[Any, Any]:
    """Labelled shares in order, and their values: those given, or else the labels' numbers."""
    ordered = in_category_order(subject, shares, labels)
    if values is None:
        return ordered, values_in_labels(ordered)
    is_labelled = index_of(values) is not None or is_frame(values)
    if not is_labelled and categories_of(ordered) != categories_of(shares):
        raise ValueError(
            f"The labels of {subject}, {list(categories_of(shares) or ())[:8]}, are out of order, "
            "so values could follow either order. Sort them first, as with .sort_index()."
        )
    return ordered, values


def _describer(single: bool) -> Callable[[int], str]:
    """The function that names a row of the input at the start of a message."""
    return lambda row: "Ordinal" if single else f"Ordinal, row {row}"


def _binary_subject(single: bool, row: int) -> str:
    return "Binary" if single else f"Binary variable {row}"


def _read_labels(labels: Any, width: int) -> tuple[Any, ...]:
    """Checks that each of `width` categories has a label of its own. None at all gives `()`."""
    if labels is None:
        return ()
    names = tuple(labels.tolist() if hasattr(labels, "tolist") else labels)
    if isinstance(labels, str) or len(names) != width or len(set(names)) != width:
        raise ValueError(
            f"labels is {labels!r}, but there are {width} categories. Give a list with a "
            "different label for each."
        )
    return names
