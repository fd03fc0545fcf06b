"""Performance measures of a simulation study, after Morris, White and Crowther (2019)."""

import functools
import warnings
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import (
    AnyArray,
    float_dtype,
    numpy_unless_traced,
    require,
    require_finite,
    show,
)
from jaxord._base.labels import Names
from jaxord._base.placement import is_traced, on_device
from jaxord._base.pytree import PyTree
from jaxord._numerics import student
from jaxord._reading.alignment import labels_of_rows, matching_order
from jaxord._reading.frames import index_of
from jaxord._reading.labels import align_rows, column_labels, positions
from jaxord._reading.numbers import read_floats
from jaxord._runtime.control import held_fixed


class Measure(NamedTuple):
    needs_truth: bool


MEASURES = {
    "bias": Measure(needs_truth=True),
    "empirical_se": Measure(needs_truth=False),
    "model_se": Measure(needs_truth=False),
    "rmse": Measure(needs_truth=True),
    "coverage": Measure(needs_truth=True),
    "rejection_rate": Measure(needs_truth=False),
}
"""The measures of an estimator, in the order in which a `Summary` and a study's table show them."""


class Summary(PyTree):
    """Each measure with its Monte Carlo standard error (`_mcse`), in the shape of one estimate.

    Attributes:
        bias: The mean estimate less the truth.
        empirical_se: The standard deviation of the estimates.
        rmse: The root mean squared error.
        model_se: The root of the mean squared `stderr`; `None` without it.
        coverage: The share of intervals that contain the truth; `None` without `stderr`.
        rejection_rate: The share of tests that reject; `None` without `stderr` or `p_values`.
        reps: The number of replications, failed ones included.
        failed: The number that had a NaN or infinite estimate, standard error or p-value. They
            do not reject, and the other measures are over the rest.

    Examples:
        >>> float(jo.summarize([1.0, 2.0, 3.0], truth=1.5).bias)
        0.5
    """

    bias: Array
    bias_mcse: Array
    empirical_se: Array
    empirical_se_mcse: Array
    rmse: Array
    rmse_mcse: Array
    coverage: Array | None
    coverage_mcse: Array | None
    rejection_rate: Array | None
    rejection_rate_mcse: Array | None
    reps: Array
    failed: Array
    model_se: Array | None = None
    model_se_mcse: Array | None = None

    def __repr__(self) -> str:
        if is_traced(self):
            return "Summary(...)"

        def text(array: Array, digits: int) -> str:
            return f"{float(array):.{digits}g}" if np.ndim(array) == 0 else show(array)

        lines = [f"Summary of {np.max(self.reps):,} replications; failed: {text(self.failed, 12)}"]
        for name in MEASURES:
            if (value := getattr(self, name)) is not None:
                error = text(getattr(self, f"{name}_mcse"), 2)
                lines.append(f"  {name:<15}{text(value, 4)}  (Monte Carlo SE {error})")
        return "\n".join(lines)


def summarize(
    estimates: Numbers,
    truth: Numbers | Mapping[Any, float],
    stderr: Numbers | None = None,
    *,
    level: float = 0.95,
    null: Numbers | Mapping[Any, float] = 0.0,
    df: Numbers | None = None,
    p_values: Numbers | None = None,
) -> Summary:
    """Measures how well an estimator did over the replications of a study.

    Args:
        estimates: An array with a leading axis of replications, or a frame with a row for each.
        truth: The true value, which broadcasts against one estimate. A Series or a dict is
            aligned with the frame's columns, as are `stderr` and `null`.
        stderr: The estimates' standard errors, for coverage and the rejection rate.
        level: The confidence level; tests have size `1 - level`.
        null: The value under the null hypothesis.
        df: Degrees of freedom, for t intervals and tests in place of normal ones.
        p_values: Each replication's own p-value, from which the rejection rate is then taken.

    Returns:
        Bias, standard errors, RMSE, coverage and rejection rate, with their Monte Carlo errors.

    Raises:
        ValueError: If the shapes disagree, or a value is impossible.

    Examples:
        >>> summary = jo.summarize([0.5, 1.5, float("nan"), 2.5], truth=1.0)
        >>> float(summary.bias), int(summary.failed)
        (0.5, 1)
    """
    check_level(level)
    dtype = float_dtype(estimates, stderr)
    x, names = read_floats("estimates", estimates), column_labels(estimates)
    if x.ndim == 0 or len(x) == 0:
        raise ValueError(f"estimates has shape {x.shape}. Give it a leading axis of replications.")

    def read(name: str, value: object, shape: tuple[int, ...]) -> Any:
        array = read_floats(name, _aligned(name, value, names))
        pairs = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim > len(shape) or any(given not in (1, size) for given, size in pairs):
            raise ValueError(f"{name} has shape {array.shape}, but must broadcast to {shape}.")
        return array

    def read_point(name: str, value: object) -> Any:
        point = require_finite(name, read(name, value, x.shape[1:]))
        _refuse_if_ambiguous(name, point, x.shape)
        return point

    def read_each(name: str, value: object, low: float, high: float, rule: str) -> Any:
        if value is None:
            return None
        given = read(name, value, x.shape)
        if given.shape == x.shape and index_of(value) is not None:
            order = matching_order(name, labels_of_rows(value), labels_of_rows(estimates))
            given = given if order is None else given[order]
        allowed = ~((given < low) | (given > high))
        checked = require(allowed, given, lambda *i: f"{name} is {given[i]:.6g}, but {rule}.")
        return checked.astype(dtype)

    if df is not None and stderr is None:
        raise ValueError("df is for t intervals, which need stderr. Pass that too.")
    points = read_point("truth", truth), read_point("null", null)
    extras = (
        read_each("stderr", stderr, 0, np.inf, "cannot be negative"),
        read_each("df", df, 1 - 1e-6, np.inf, "must be at least 1"),
        read_each("p_values", p_values, 0, 1, "must lie between 0 and 1"),
    )
    # Everything is measured from a typical estimate before it is rounded.
    xp = numpy_unless_traced(x)
    with warnings.catch_warnings(action="ignore"):  # Of columns that failed throughout.
        centre = held_fixed(
            xp.nan_to_num(xp.nanmedian(xp.where(xp.isfinite(x), x, np.nan), axis=0))
        )
    centres = (_less(value, centre, dtype) for value in points)
    critical = NormalDist().inv_cdf((1 + level) / 2)
    arguments = ((x - centre[None]).astype(dtype), *centres, *extras, critical, 1 - level)
    return _summarize(*on_device(arguments))


def check_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but must lie between 0 and 1, as 0.95 does.")
    return float(level)


def _refuse_if_ambiguous(name: str, point: AnyArray, shape: tuple[int, ...]) -> None:
    """Raises if a truth or a null could run along another axis of the estimates than the last."""
    given, count = point.shape, point.ndim
    earlier = [at for at in range(1, len(shape) - count) if shape[at : at + count] == given]
    if point.size > 1 and earlier and (is_traced(point) or np.ptp(point) > 0):
        spelled = given + (1,) * (len(shape) - count - earlier[0])
        raise ValueError(
            f"{name} has shape {given}, which fits more than one axis of estimates, {shape}. "
            f"Say which you mean: give it shape {spelled} for axis "
            f"{earlier[0]}, or {(1,) * (len(shape) - count - 1) + given} for the last."
        )


def _less(value: AnyArray, centre: AnyArray, dtype: np.dtype) -> AnyArray:
    """`value - centre`, where one may be a float64 constant and the other a traced float32.

    Rounding the constant first would lose its digits. So the rounded values are subtracted, and
    then what rounding took from each. The barrier keeps XLA from reordering those steps.
    """
    xp = numpy_unless_traced(value, centre)
    value, centre = (
        numpy_unless_traced(a).broadcast_to(a, np.shape(centre)) for a in (value, centre)
    )
    if xp is np:
        return (value - centre).astype(dtype)
    rounded = [array.astype(dtype) for array in (value, centre)]
    lost = [
        (exact - near).astype(dtype) for exact, near in zip((value, centre), rounded, strict=True)
    ]
    return lax.optimization_barrier(rounded[0] - rounded[1]) + (lost[0] - lost[1])


def _aligned(name: str, value: object, names: Names) -> Any:
    """Labelled values, in the order of the estimates' columns."""
    if names is None:
        return value
    if labels := column_labels(value):
        return read_floats(name, value)[:, positions(name, names, labels)]
    return align_rows(name, value, names)


@jax.jit
def _summarize(
    x: Array,
    truth: Array,
    null: Array,
    stderr: Array | None,
    df: Array | None,
    p_values: Array | None,
    critical: Array,
    size: Array,
) -> Summary:
    """The measures and their errors, as in table 6 of Morris et al. (2019).

    Over `n` replications, a mean has the error `sd / sqrt(n)`, a standard deviation
    `sd / sqrt(2 (n - 1))` and a share `sqrt(p (1 - p) / n)`. A test rejects beyond `critical`
    standard errors or, with `df` or `p_values`, at a p-value below `size`.
    """
    like_x = functools.partial(jnp.broadcast_to, shape=x.shape)
    truth, null = like_x(truth), like_x(null)
    used = jnp.isfinite(x) if df is None else jnp.isfinite(x) & ~jnp.isnan(like_x(df))
    for given in (stderr, p_values):
        used = used if given is None else used & jnp.isfinite(like_x(given))
    n = jnp.sum(used, axis=0).astype(x.dtype)
    x = jnp.where(used, x, 0)
    error = x - truth

    def mean_and_sd(values: Array) -> tuple[Array, Array]:
        mean = jnp.sum(jnp.where(used, values, 0), axis=0) / n
        squares = jnp.sum(jnp.where(used, values - mean[None], 0) ** 2, axis=0)
        return mean, jnp.sqrt(squares / jnp.maximum(n - 1, 0))

    def share(events: Array, among: Array | int) -> tuple[Array, Array]:
        p = jnp.sum(used & events, axis=0).astype(x.dtype) / among
        return p, jnp.sqrt(p * (1 - p) / among)

    def root_of_mean(squares: Array) -> tuple[Array, Array]:
        mean, sd = mean_and_sd(squares)
        root = jnp.sqrt(mean)
        return root, jnp.where(root == 0, 0, sd / jnp.sqrt(n) / (2 * root))  # The delta method.

    mean, sd = mean_and_sd(x)
    bias = mean - truth[0]
    absent: tuple[Array | None, Array | None] = (None, None)
    coverage = rejection = model_se = absent
    if stderr is not None:
        stderr = jnp.where(used, like_x(stderr), 1)

        def is_significant(gap: Array) -> Array:
            if df is None:
                return jnp.abs(gap) > critical * stderr
            return student.two_sided(gap / stderr, like_x(jnp.minimum(df, 1e12))) < size

        coverage, rejection = (
            share(~is_significant(error), n),
            share(is_significant(x - null), len(x)),
        )
        model_se = root_of_mean(stderr**2)
    if p_values is not None:
        rejection = share(like_x(p_values) < size, len(x))
    return Summary(
        *(bias, sd / jnp.sqrt(n)),
        *(sd, sd / jnp.sqrt(2 * (n - 1))),
        *root_of_mean(error**2),
        *coverage,
        *rejection,
        reps=jnp.asarray(len(x)),
        failed=jnp.sum(~used, axis=0),
        model_se=model_se[0],
        model_se_mcse=model_se[1],
    )
