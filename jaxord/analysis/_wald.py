"""Wald tests of a fit's estimates: which are meant, the statistic, and its p-value."""

import re
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxord._base.arrays import AnyArray, matmul, poison, require, require_finite
from jaxord._base.errors import check_choice
from jaxord._numerics import normal, student
from jaxord._reading.labels import align_rows
from jaxord._reading.numbers import read_floats
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import AS_IS
from jaxord.analysis._core.sweep import invert

Terms: TypeAlias = str | int | Sequence[str | int] | None
Nulls: TypeAlias = tuple[float | EllipsisType | None, ...]
"""What each derived value was tested against: `None` if nothing, and `...` if that was traced."""
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]


# What may follow a term in an estimate's name: nothing, a category as in `arm (0)`, a level as in
# `site[b]`, or a path as in `slopes.age`. The first of these that matches any name is used.
_ENDINGS = ("", r" \((?!.*\) \().*\)", r"\[.*\]( \(.*\))?", r"\..+")
_LARGEST = 1e30  # A statistic beyond this has a p-value of 0, and its square root is still a float.
_STIRLING = 10  # From here on, the series for a ratio of gamma functions is within 1e-12.


class Estimates(NamedTuple):
    """What tests need of a fit, or of a batch of them.

    Attributes:
        estimate: The estimates. That of a two-sample test has no axis of its own.
        cov: Their covariance, which always has two axes.
        df: The degrees of freedom of t tests; `None` for z tests.
        names: What each estimate is.
        deviate: A rank test's statistic and its correction for continuity; otherwise `None`.
        nulls: Those of a derived fit.
    """

    estimate: AnyArray
    cov: AnyArray
    df: AnyArray | None
    names: tuple[str, ...]
    deviate: AnyArray | None
    nulls: Nulls | None = None


class TestArrays(NamedTuple):
    """The arrays of a test's result."""

    statistic: Array
    df: AnyArray
    p_value: Array
    ok: Array
    denominator_df: AnyArray | None = None


class Hypothesis(NamedTuple):
    """The positions of the estimates that are tested, the test's name, and whether it is joint."""

    places: list[int]
    name: str
    is_joint: bool


def wald_test(
    fit: Estimates, terms: Terms, null: Any, alternative: Alternative, df: Any
) -> tuple[TestArrays, str]:
    """Does `Analysis.test`, and returns the test's arrays and its name.

    The tested estimates are picked out first, so a NaN among the others does no harm.
    """
    places, name, is_joint = _read_hypothesis(terms, fit.names, alternative)
    batch, dtype = fit.cov.shape[:-2], fit.cov.dtype
    df = fit.df if df is None else _read_df(df, batch, dtype)
    if null is None and fit.deviate is not None:
        statistic = _rank_statistic(fit.deviate, alternative)
        return _single_test(statistic, np.ones(batch, dtype), df, alternative=alternative), name
    if null is None:
        null = [(fit.nulls and fit.nulls[at]) or 0.0 for at in places]
        if ... in null:
            raise ValueError("The null that derive was given is traced. Give it to test again.")
    null = align_rows("null", null, tuple(fit.names[at] for at in places))
    nulls = read_null(null, len(places), dtype).reshape(*(1,) * len(batch), -1)
    gaps = fit.estimate.reshape(*batch, len(fit.names))[..., places] - nulls
    cov = fit.cov[..., places, :][..., places]
    if is_joint:
        return _joint_test(gaps, cov, df), name
    return _single_test(gaps[..., 0], cov[..., 0, 0], df, alternative=alternative), name


def _read_hypothesis(terms: Terms, names: tuple[str, ...], alternative: Alternative) -> Hypothesis:
    """Reads `terms`. A list is tested jointly even if it has one term, unless it is one-sided."""
    check_choice("alternative", alternative, get_args(Alternative))
    is_list = isinstance(terms, list | tuple | range) or bool(getattr(terms, "ndim", 0))
    given: Any = terms if is_list else [terms]
    if terms is None:
        given = range(len(names))
    places = [place for term in given for place in _places(term, names)]
    if not places or len(set(places)) < len(places):
        raise ValueError(
            f"terms gives the estimates {[names[at] for at in places]}. Name at least one, and "
            "each only once."
        )
    if len(places) > 1 and alternative != "two-sided":
        raise ValueError(
            f"A joint test of {[names[at] for at in places[:12]]} has no direction. Name one "
            "estimate, or use derive() to make one contrast of them."
        )
    shown = ", ".join(term if isinstance(term, str) else names[term] for term in given)
    name = "test of all" if terms is None and len(names) > 1 else f"test of {shown}"
    is_joint = len(places) > 1 or (is_list and alternative == "two-sided")
    return Hypothesis(places, name, is_joint)


def _places(term: Any, names: tuple[str, ...]) -> list[int]:
    """The positions of the estimates that a name or an index stands for.

    A name that no estimate has may stand for several: its levels, its categories or its branches.
    """
    if isinstance(term, str):
        if names.count(term) > 1:
            raise ValueError(f"Several estimates are called {term!r}. Give an index.")
        for ending in _ENDINGS:
            pattern = re.escape(term) + ending
            if places := [at for at, name in enumerate(names) if re.fullmatch(pattern, name)]:
                return places
    is_index = isinstance(term, int | np.integer) and not isinstance(term, bool)
    if is_index and -len(names) <= term < len(names):
        return [int(term) % len(names)]
    raise ValueError(
        f"terms has {term!r}, but the estimates are {list(names[:30])}. Give their names, a "
        f"factor's name, or Python integers below {len(names)}."
    )


def read_null(null: Any, count: int, dtype: np.dtype) -> AnyArray:
    values = require_finite("null", read_floats("null", null))
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"null has shape {values.shape}, but {count} estimate(s) are tested. Give one number, "
            "or one for each."
        )
    return values.astype(dtype) + np.zeros(count, dtype)


def _read_df(df: Any, batch: tuple[int, ...], dtype: np.dtype) -> AnyArray:
    values = read_floats("df", df)
    if values.shape not in ((), batch):
        raise ValueError(f"df has shape {values.shape}. Give one number, or one for each fit.")
    values = require(
        values > 0, values, lambda *at: f"df is {values[at]}, but it must be positive, or None."
    )
    return values.astype(dtype) + np.zeros(batch, dtype)


def over_batch(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    """Maps a function over so many leading axes."""
    return over_batch(jax.vmap(function), axes - 1) if axes else function


def two_sided(statistic: Array, df: AnyArray | None) -> Array:
    """The two-sided p-value of a z, or with `df` of a t."""
    if df is None:
        return 2 * normal.cdf(-jnp.abs(statistic))
    return student.two_sided(statistic, jnp.asarray(df))


@kernel(crop=[AS_IS, AS_IS])
def wald(estimate: Array, cov: Array, df: Array | None = None) -> tuple[Array, Array]:
    """Standard errors, and the two-sided p-values of z tests, or with `df` of t tests."""
    stderr = jnp.sqrt(jnp.diagonal(cov))
    return stderr, two_sided(estimate / stderr, None if df is None else jnp.full_like(stderr, df))


@kernel(crop=AS_IS)
def _single_test(
    gap: AnyArray, variance: AnyArray, df: AnyArray | None, *, alternative: Alternative
) -> TestArrays:
    """A z or t test of how far an estimate is from its null value."""
    statistic = jnp.divide(gap, jnp.sqrt(variance))
    both = two_sided(statistic, df)
    is_toward = statistic > 0 if alternative == "greater" else statistic < 0
    p_value = both if alternative == "two-sided" else jnp.where(is_toward, both / 2, 1 - both / 2)
    ok = jnp.isfinite(statistic + p_value)
    df = jnp.full_like(statistic, np.inf) if df is None else df
    return TestArrays(poison(ok, statistic), df, poison(ok, p_value), ok)


def _rank_statistic(stored: AnyArray, alternative: Alternative) -> AnyArray:
    """The standardised sum of ranks, moved half a rank away from the alternative."""
    deviate, half = stored[..., 0], stored[..., 1]
    if alternative == "two-sided":
        return deviate - deviate.clip(-half, half)
    return deviate - half if alternative == "greater" else deviate + half


@kernel(crop=AS_IS)
def _joint_test(gaps: AnyArray, cov: AnyArray, df: AnyArray | None) -> TestArrays:
    """`gaps' cov^-1 gaps` is a chi-square, or an F once it is divided by their number."""

    def distance(gaps: Array, cov: Array) -> Array:
        return jnp.maximum(matmul(gaps, matmul(invert(cov), gaps)), 0)

    count = gaps.shape[-1]
    squares = over_batch(distance, gaps.ndim - 1)(gaps, cov)
    p_value = upper_tail(squares, count, df)
    ok = jnp.isfinite(squares + p_value)
    statistic = squares if df is None else squares / count
    return TestArrays(
        poison(ok, statistic), jnp.full_like(squares, count), poison(ok, p_value), ok, df
    )


def upper_tail(squares: Array, count: int, df: AnyArray | None = None) -> Array:
    """The chance that a chi-square, or `count` times an F, is above `squares`.

    That is the incomplete beta function `I_x(a, count / 2)`, with `a = df / 2` and
    `x = df / (df + squares)`, and `I_x(a, b + 1) = I_x(a, b) + x^a (1 - x)^b / (b B(a, b))`. Unlike
    JAX's `betainc`, this finite sum keeps its digits in float32 however large `df` is.
    """
    squares = jnp.clip(squares, 1 / _LARGEST, _LARGEST)
    root, is_odd = jnp.sqrt(squares), count % 2 == 1
    # The sum starts at `b = 1/2`, from the tail of a z or a t; or at `b = 0`, from nothing.
    first_b = 0.5 if is_odd else 0.0
    first_tail = two_sided(root, df) if is_odd else 0
    b = (np.arange(count // 2) + first_b).astype(squares.dtype).reshape(-1, *(1,) * squares.ndim)
    df = jnp.full_like(squares, np.inf) if df is None else jnp.asarray(df)

    # Each of these logarithms has a finite limit as `df` grows, which gives the chi-square.
    log_power = -(student.flattened(root, df) ** 2) / 2  # Of `x^a`.
    log_rest = jnp.log(squares / 2) - jnp.log1p(squares / df)  # Of `a (1 - x)`.
    rises = jnp.log1p(2 * b / df[None])
    log_ratios = jnp.cumsum(rises, axis=0) - rises  # Of `gamma(a + b) / (gamma(a) a^b)`.
    log_ratios += _half_step(df / 2)[None] if is_odd else 0
    terms = jnp.exp(log_power[None] + b * log_rest[None] + log_ratios - gammaln(b + 1))
    return jnp.minimum(first_tail + jnp.sum(terms, axis=0), 1)


def _half_step(a: Array) -> Array:
    """The log of `gamma(a + 1/2) / (gamma(a) sqrt(a))`.

    For a large `a` the difference of `gammaln`s would cancel, so it comes from Stirling's series.
    """
    low, r = jnp.minimum(a, _STIRLING), 1 / jnp.maximum(a, _STIRLING)
    coefficients = np.array([-31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8], a.dtype)
    series = r * jnp.polyval(coefficients, r * r)
    return jnp.where(a < _STIRLING, gammaln(low + 0.5) - gammaln(low) - jnp.log(low) / 2, series)
