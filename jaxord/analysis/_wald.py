"""Wald tests of a fit's estimates: which are meant, the statistic, and its p-value."""

import functools
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular
from jax.scipy.special import gammaln

from jaxord._base.arrays import AnyArray, matmul, outer, poison, require, require_finite
from jaxord._base.errors import check_choice
from jaxord._numerics import normal, student
from jaxord._reading.labels import align_rows
from jaxord._reading.numbers import read_floats
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import AS_IS
from jaxord.analysis._core.covariance import Basis
from jaxord.analysis._core.sweep import invert
from jaxord.analysis._terms import Structure, places_of

Terms: TypeAlias = str | int | Sequence[str | int] | None
Nulls: TypeAlias = tuple[float | EllipsisType | None, ...]
"""What each derived value was tested against: `None` if nothing, and `...` if that was traced."""
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]


_LARGEST = 1e30  # A statistic beyond this has a p-value of 0, and its square root is still a float.
_APART = 0.7  # Fitted to the size of tests of two to six arms, and near to Welch's (1951) rule.
_STIRLING = 10  # From here on, the series for a ratio of gamma functions is within 1e-12.


class Estimates(NamedTuple):
    """What tests need of a fit, or of a batch of them.

    Attributes:
        estimate: The estimates. That of a two-sample test has no axis of its own.
        cov: Their covariance, which always has two axes.
        df: The degrees of freedom of t tests, for all estimates or for each; `None` for z tests.
        names: What each estimate is.
        deviate: A rank test's statistic and its correction for continuity; otherwise `None`.
        nulls: Those of a derived fit.
        effective_clusters: Their number, if the covariance is a sandwich with degrees of freedom.
        basis: The covariance in two factors, if the fit still has them.
        structure: A regression's terms.
    """

    estimate: AnyArray
    cov: AnyArray
    df: AnyArray | None
    names: tuple[str, ...]
    deviate: AnyArray | None
    nulls: Nulls | None = None
    effective_clusters: AnyArray | None = None
    basis: Basis | None = None
    structure: Structure | None = None

    @property
    def has_df_for_each(self) -> bool:
        return self.df is not None and self.df.ndim > self.cov.ndim - 2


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
    places, name, is_joint = _read_hypothesis(terms, fit, alternative)
    batch, dtype = fit.cov.shape[:-2], fit.cov.dtype
    clusters, each = None, None
    if df is not None:
        df = _read_df(df, batch, dtype)
    elif (df := fit.df) is not None and fit.has_df_for_each:
        clusters, each = fit.effective_clusters, df[..., places]
        df = each[..., 0]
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
        basis = fit.basis and Basis(fit.basis.matrix[np.array(places)], fit.basis.cov)
        return _joint_test(gaps, cov, basis, df if each is None else each, clusters), name
    return _single_test(gaps[..., 0], cov[..., 0, 0], df, alternative=alternative), name


def _read_hypothesis(terms: Terms, fit: Estimates, alternative: Alternative) -> Hypothesis:
    """Reads `terms`. A list is tested jointly even if it has one term, unless it is one-sided."""
    check_choice("alternative", alternative, get_args(Alternative))
    names = fit.names
    is_list = isinstance(terms, list | tuple | range) or bool(getattr(terms, "ndim", 0))
    given: Any = terms if is_list else [terms]
    if terms is None:
        given = range(len(names))
    places = [place for term in given for place in places_of(term, names, fit.structure)]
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
    variances = jnp.diagonal(cov)
    stderr = jnp.where(jnp.isinf(variances), jnp.nan, jnp.sqrt(variances))
    df = None if df is None else jnp.broadcast_to(df, stderr.shape).astype(stderr.dtype)
    return stderr, two_sided(estimate / stderr, df)


@kernel(crop=AS_IS)
def interval(estimate: AnyArray, stderr: AnyArray, df: AnyArray | None, level: AnyArray) -> Array:
    """The limits within which a two-sided test at `1 - level` does not reject, on a last axis."""
    critical = jnp.full_like(stderr, normal.quantile((1 + level) / 2, (1 - level) / 2))
    if df is not None:
        df = jnp.reshape(df, df.shape + (1,) * (stderr.ndim - df.ndim))
        critical = student.from_normal(critical, jnp.broadcast_to(df, stderr.shape))
    return jnp.stack([estimate - critical * stderr, estimate + critical * stderr], axis=-1)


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
def _joint_test(
    gaps: AnyArray,
    cov: AnyArray,
    basis: Basis | None,
    df: AnyArray | None,
    clusters: AnyArray | None,
) -> TestArrays:
    """`gaps' cov^-1 gaps` is a chi-square, or an F once it is divided by their number.

    A level that is absent has an infinite variance, and is left out.
    """
    variances = jnp.diagonal(cov, 0, -2, -1)
    is_there = ~jnp.isinf(variances)
    count = jnp.sum(is_there, axis=-1, dtype=variances.dtype)
    distance = over_batch(functools.partial(_squared_distance, basis), gaps.ndim - 1)
    squares = distance(jnp.where(is_there, gaps, 0), cov, is_there)
    squares = poison(~jnp.isnan(jnp.sum(variances, axis=-1)) & (count > 0), squares)
    if df is not None and df.ndim == gaps.ndim:
        df = count / jnp.sum(jnp.where(is_there, 1 / df, 0), axis=-1)
    if clusters is not None:
        assert df is not None
        # Hotelling's T-squared is exact if every cluster bears on every estimate. As far as each
        # estimate has its own clusters, they have more degrees of freedom together than alone.
        apart = jnp.maximum(1 - df / jnp.maximum(clusters - 2, 1), 0)
        together = df * (1 + apart * (count - 1) ** _APART / 2)
        df = together - count + 1
        squares = poison(df > 0, squares * df / together)
    p_value = upper_tail(squares, count, df, most=gaps.shape[-1])
    ok = jnp.isfinite(squares + p_value)
    statistic = squares if df is None else squares / count
    return TestArrays(poison(ok, statistic), count, poison(ok, p_value), ok, df)


def _squared_distance(basis: Basis | None, gaps: Array, cov: Array, is_there: Array) -> Array:
    identity = np.eye(len(gaps), dtype=gaps.dtype)
    if basis is None:
        cov = jnp.where(outer(is_there, is_there), cov, identity)
    else:
        # Nearly equal contrasts, as those of a year and its square, are first made orthogonal.
        rows = jnp.where(is_there[:, None], basis.matrix, 0)
        rows = jnp.concatenate([rows, jnp.where(is_there[:, None], 0, identity)], axis=1)
        q, r = jnp.linalg.qr(rows.T)
        least = 30 * jnp.finfo(r.dtype).eps * jnp.linalg.norm(rows, axis=1)
        gaps = poison(jnp.abs(jnp.diagonal(r)) > least, solve_triangular(r, gaps, trans=1))
        cov = matmul(q.T, matmul(block_diag(basis.cov, identity), q))
    return jnp.maximum(matmul(gaps, matmul(invert(cov), gaps)), 0)


def upper_tail(
    squares: Array, count: Any, df: AnyArray | None = None, *, most: int | None = None
) -> Array:
    """The chance that a chi-square, or `count` times an F, is above `squares`.

    If `count` is an array, `most` bounds it.

    That is the incomplete beta function `I_x(a, count / 2)`, with `a = df / 2` and
    `x = df / (df + squares)`, and `I_x(a, b + 1) = I_x(a, b) + x^a (1 - x)^b / (b B(a, b))`. Unlike
    JAX's `betainc`, this finite sum keeps its digits in float32 however large `df` is.
    """
    most, count = most or count, jnp.full_like(squares, count)
    squares = jnp.clip(squares, 1 / _LARGEST, _LARGEST)
    root, is_odd = jnp.sqrt(squares), count % 2 == 1
    # The sum starts at `b = 1/2`, from the tail of a z or a t; or at `b = 0`, from nothing.
    first_tail = jnp.where(is_odd, two_sided(root, df), 0)
    steps = np.arange(most // 2, dtype=squares.dtype).reshape(-1, *(1,) * squares.ndim)
    b = steps + jnp.where(is_odd, 0.5, jnp.zeros_like(squares))[None]
    df = jnp.full_like(squares, np.inf) if df is None else jnp.asarray(df)

    # Each of these logarithms has a finite limit as `df` grows, which gives the chi-square.
    log_power = -(student.flattened(root, df) ** 2) / 2  # Of `x^a`.
    log_rest = jnp.log(squares / 2) - jnp.log1p(squares / df)  # Of `a (1 - x)`.
    rises = jnp.log1p(2 * b / df[None])
    log_ratios = jnp.cumsum(rises, axis=0) - rises  # Of `gamma(a + b) / (gamma(a) a^b)`.
    log_ratios += jnp.where(is_odd, _half_step(df / 2), 0)[None]
    terms = jnp.exp(log_power[None] + b * log_rest[None] + log_ratios - gammaln(b + 1))
    return jnp.minimum(first_tail + jnp.sum(jnp.where(b < count[None] / 2, terms, 0), axis=0), 1)


def _half_step(a: Array) -> Array:
    """The log of `gamma(a + 1/2) / (gamma(a) sqrt(a))`.

    For a large `a` the difference of `gammaln`s would cancel, so it comes from Stirling's series.
    """
    low, r = jnp.minimum(a, _STIRLING), 1 / jnp.maximum(a, _STIRLING)
    coefficients = np.array([-31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8], a.dtype)
    series = r * jnp.polyval(coefficients, r * r)
    return jnp.where(a < _STIRLING, gammaln(low + 0.5) - gammaln(low) - jnp.log(low) / 2, series)
