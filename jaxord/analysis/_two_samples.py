"""Tests that compare two samples."""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Missing, Numbers
from jaxord._base.arrays import AnyArray, float_dtype, numpy_unless_traced, poison
from jaxord._base.errors import FailedFitWarning, warn
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced, on_device
from jaxord._numerics import student
from jaxord._reading.samples import Sample, is_scalar, read_samples
from jaxord._runtime.compilation import kernel
from jaxord._runtime.control import held_fixed
from jaxord._runtime.sizes import AS_IS, ROWS, Axes, pad
from jaxord.analysis._ranks import Ranked, apply_to_ranks, rank_sum_test, signed_rank_test
from jaxord.analysis._results import Analysis, TTest

Result = TypeVar("Result", bound=Analysis)
Counts: TypeAlias = Numbers | tuple[Numbers, Numbers]


def mann_whitney(
    a: Numbers, b: Numbers, *, counts: Counts | None = None, missing: Missing | None = None
) -> Analysis:
    """The Wilcoxon-Mann-Whitney test of two independent samples.

    The p-value is asymptotic, with corrections for ties and for continuity.

    Args:
        a: A vector of numbers, or an ordered categorical. NaN is missing.
        b: Another, of any length.
        counts: A pair: how often each value of `a` was observed, and each of `b`.
        missing: Codes or labels that are missing too, such as -99. `()` says that there are none.

    Returns:
        The chance that a value of `a` is above one of `b`, with ties counting half, and DeLong's
        standard error. `ok` is false if a sample is empty, or all the values are equal.

    Raises:
        ValueError: If a sample is not a vector of numbers.

    Examples:
        >>> round(float(jo.analysis.mann_whitney([2, 3, 3, 4], [0, 1, 2, 2, 3]).estimate), 2)
        0.85
    """
    first, second = read_samples(a, b, missing, counts, ranked=True, paired=False)
    xp = numpy_unless_traced(first, second)
    data = Ranked(
        xp.concatenate([first.values, second.values]),
        xp.concatenate([_rounding_error(first), _rounding_error(second)]),
        np.repeat([True, False], [len(first.values), len(second.values)]),
        xp.concatenate([first.seen, second.seen]),
        None if counts is None else xp.concatenate([first.counts, second.counts]),
    )
    return _reported(apply_to_ranks(rank_sum_test, data, float_dtype(a, b)))


def signed_rank(
    a: Numbers, b: Numbers = 0, *, counts: Numbers | None = None, missing: Missing | None = None
) -> Analysis:
    """Wilcoxon's signed-rank test of paired samples, or of one sample.

    The p-value is asymptotic, leaves equal pairs out, and corrects for ties and for continuity.
    Differences that only rounding tells apart, such as 2.4 - 2.2 and 4.6 - 4.4, are tied.

    Args:
        a: A vector of numbers, or an ordered categorical. A pair with a NaN is left out.
        b: Their partners, or one number to compare them all with.
        counts: How often each pair was observed.
        missing: As for `mann_whitney`.

    Returns:
        The chance that `a` is above its partner, with ties counting half. `ok` is false if no
        pair differs.

    Raises:
        ValueError: If the samples are not vectors of one length.

    Examples:
        >>> float(jo.analysis.signed_rank([2, 3, 3, 4], [0, 1, 3, 5]).estimate)
        0.625
    """
    samples = read_samples(a, _or_zero(b), missing, counts, ranked=True, paired=True)
    gaps, error, seen = _differences(samples)
    xp = numpy_unless_traced(gaps, seen)
    # A leading zero makes the lowest level that of the equal pairs, even if there are none.
    gaps, error = xp.pad(gaps, (1, 0)), xp.pad(error, (1, 0))
    seen = xp.pad(seen, (1, 0), constant_values=True)
    weights = None if counts is None else xp.pad(samples[0].counts, (1, 0), constant_values=1)
    data = Ranked(abs(gaps), error, gaps > 0, seen, weights)
    return _reported(apply_to_ranks(signed_rank_test, data, float_dtype(a, b)))


def t_test(
    a: Numbers,
    b: Numbers = 0,
    *,
    paired: bool = False,
    counts: Counts | None = None,
    missing: Missing | None = None,
) -> TTest:
    """Welch's t test of two independent samples, or the t test of paired ones or of one sample.

    Args:
        a: A vector of numbers. NaN is missing.
        b: Another, or one number to compare the mean of `a` with.
        paired: Whether each value of `a` has its partner in `b`.
        counts: How often each pair or value was observed; for two independent samples, a pair.
        missing: As for `mann_whitney`.

    Returns:
        The mean of `a` less that of `b`, with `df`. `ok` is false if a sample has fewer than two
        values, or nothing varies.

    Raises:
        ValueError: If a sample is not a vector of finite numbers.

    Examples:
        >>> found = jo.analysis.t_test([5, 6, 7], [1, 2, 3])
        >>> float(found.estimate), round(float(found.df), 3)
        (4.0, 4.0)
    """
    b, dtype = _or_zero(b), float_dtype(a, b)
    paired = paired or is_scalar(b)
    samples = read_samples(a, b, missing, counts, ranked=False, paired=paired)
    if paired:
        groups = [_differences(samples)]
    else:
        groups = [(each.values, _rounding_error(each), each.seen) for each in samples]
    xp = numpy_unless_traced(groups)
    centres, deviations, noise = [], [], 0.0
    for values, error, seen in groups:
        # A group is measured from its largest value before it is rounded to `dtype`.
        known: Any = 0
        if is_traced(seen) and not is_traced(values):  # Traced counts would round them too soon.
            known = _largest(values, np.isfinite(values))
            values = values - known
        centre = held_fixed(_largest(xp.asarray(values), seen))
        centres.append((known, centre))
        deviations.append(xp.where(seen, (values - centre).astype(dtype), np.nan))
        if error.dtype.kind == "f":  # XLA takes minutes to fold a whole round of integers' zeros.
            noise = noise + held_fixed(xp.max(xp.where(seen, error, 0))).astype(dtype)
    weights = [each.counts.astype(dtype) for each in samples if each.counts is not None]
    parts = deviations, weights
    if xp is np:  # With one length, the groups are padded to one size class.
        parts = jax.tree.map(lambda each: pad(each, [max(map(len, deviations))], np.nan), parts)
    offset = sum(centres[0]) if paired else sum(a - b for a, b in zip(*centres, strict=True))
    return _reported(_t_test(parts, xp.asarray(offset, dtype), xp.asarray(noise, dtype)))


def _largest(values: AnyArray, seen: AnyArray) -> AnyArray:
    """The largest value that was seen, or 0 if none was."""
    xp = numpy_unless_traced(values, seen)
    lowest = (np.finfo if values.dtype.kind == "f" else np.iinfo)(values.dtype).min
    return xp.where(xp.any(seen), xp.max(xp.where(seen, values, lowest)), 0)


def _or_zero(b: Any) -> Any:
    return 0 if b is None else b


def _rounding_error(sample: Sample) -> AnyArray:
    """A limit on each value's error. Whole numbers have none."""
    xp, values = numpy_unless_traced(sample), sample.values
    if values.dtype.kind != "f":
        return xp.zeros_like(values)
    is_exact = (values == xp.round(values)) | ~sample.seen
    return xp.where(is_exact, 0, sample.rounding * xp.abs(values))


def _differences(samples: list[Sample]) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The differences of pairs, the limits on their errors, and which pairs are complete."""
    first, second = samples
    with np.errstate(invalid="ignore"):
        gaps = first.values - second.values
    # Two infinities are a tie.
    gaps = numpy_unless_traced(gaps).where(first.values == second.values, 0, gaps)
    error = 2 * (_rounding_error(first) + _rounding_error(second))
    return gaps, error, first.seen & second.seen


def _reported(found: Result) -> Result:
    """Returns a test's result, after warning if it failed, or telling the study around it."""
    if is_traced(found):
        found = noted(found, dict.fromkeys((Note.FAILED_FIT, Note.CONSTANT_DATA), ~found.ok))
    elif not found.ok:
        warn(
            "The test failed, and gives NaN: the samples are constant, or have too few values. "
            "Use more observations.",
            FailedFitWarning,
        )
    return on_device(found)


@kernel(pad={"parts": Axes(ROWS, fill=np.nan)}, crop=AS_IS)
def _t_test(parts: tuple[list[Any], list[Any]], offset: Array, noise: Array) -> TTest:
    """Welch's test of two groups, or Student's of one.

    With `v = s^2 / n` for each group, the variance of the estimate is `sum(v)`, and Satterthwaite's
    degrees of freedom are `sum(v)^2 / sum(v^2 / (n - 1))`.

    Args:
        parts: Each group's values less its largest, and NaN where they are missing; and each
            group's counts, if there are any.
        offset: What that subtraction took from the estimate.
        noise: The range that rounding alone could give to constant data.
    """
    groups, weights = parts

    def moments(values: Array, counts: Array | int) -> Array:
        """The mean, its variance, and the degrees of freedom of that."""
        seen = ~jnp.isnan(values)
        counts, values = jnp.where(seen, counts, 0).astype(values.dtype), jnp.where(seen, values, 0)
        size = jnp.sum(counts)
        mean = jnp.sum(counts * values) / size
        squares = jnp.sum(counts * jnp.where(seen, values - mean, 0) ** 2)
        return jnp.stack([mean, squares / (size * (size - 1)), size - 1])

    means, variances, freedom = jnp.stack(list(map(moments, groups, weights or [1, 1])), axis=1)
    estimate, variance = offset + (means[0] - jnp.sum(means[1:])), jnp.sum(variances)
    df, stderr = 1 / jnp.sum((variances / variance) ** 2 / freedom), jnp.sqrt(variance)
    spread = sum(-jnp.min(jnp.where(jnp.isnan(values), 0, values)) for values in groups)
    ok = (spread > noise) & jnp.isfinite(estimate + variance) & jnp.all(freedom > 0)
    p_value = student.two_sided(estimate / stderr, df)
    estimate, stderr, p_value, df = (poison(ok, x) for x in (estimate, stderr, p_value, df))
    return TTest(estimate, stderr, p_value, ok, ("difference",), df)
