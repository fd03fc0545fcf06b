"""The classes that the analyses return.

Pickles name this module, and checkpoints store the order of each class's fields. So a class cannot
move, and a new field goes last, with a default.

A fit that comes straight from an analysis also has a `_basis`, and a regression a `_design`. They
are no fields, so a study stores neither, and code must do without them once they are dropped.
"""

import dataclasses
import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxord._base.aliases import Numbers, Scalar
from jaxord._base.arrays import AnyArray, numpy_unless_traced, require
from jaxord._base.errors import FailedFitWarning, warn
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced, on_device
from jaxord._base.pytree import static
from jaxord._reading.numbers import read_floats
from jaxord.analysis import _delta
from jaxord.analysis._factor_signs import aligned_with_truth
from jaxord.analysis._measurable import Columns, Result
from jaxord.analysis._packing import Packing
from jaxord.analysis._printing import as_frame, show_fit, show_test
from jaxord.analysis._terms import Structure
from jaxord.analysis._wald import Alternative, Estimates, Nulls, Terms, interval, wald, wald_test


class HypothesisTest(Result):
    """What `test` and `likelihood_ratio` return. In a study's table it has a rejection rate.

    Attributes:
        statistic: z or t for one estimate; chi-square or F for a joint test.
        df: The degrees of freedom of t, of chi-square, or of F's numerator. A z has infinity.
        p_value: The p-value.
        ok: False if the statistic does not exist. It and the p-value are then NaN.
        denominator_df: Those of F's denominator; `None` for the other statistics.
        name: What is tested.

    Examples:
        >>> found = jo.analysis.t_test([5, 6, 7], [1, 2, 3]).test(null=2, alternative="greater")
        >>> round(float(found.statistic), 2), round(float(found.p_value), 3)
        (2.45, 0.035)
    """

    statistic: Array
    df: Array
    p_value: Array
    ok: Array
    denominator_df: Array | None
    name: str = static()

    _has_truth: ClassVar[bool] = False

    def _names(self) -> tuple[str, ...]:
        return (self.name,)

    def _columns(self, truth: AnyArray | None) -> Columns:
        return Columns(self.statistic, p_value=self.p_value)

    def __repr__(self) -> str:
        return show_test(self)


class Analysis(Result):
    """The result of one analysis, or of a batch of them along leading axes.

    Attributes:
        estimate: A number for a test, and a vector for a model.
        stderr: The standard errors, in the same shape.
        p_value: The two-sided p-values of no effect.
        ok: False if the data have no estimate, or the input was invalid. All else is then NaN.
        names: What each estimate is.

    Examples:
        >>> found = jo.analysis.mann_whitney([3, 4, 5], [1, 2, 3])
        >>> bool(found.ok), round(float(found.p_value), 2)
        (True, 0.12)
    """

    estimate: Array
    stderr: Array
    p_value: Array
    ok: Array
    names: tuple[str, ...] = static()
    _: dataclasses.KW_ONLY
    # A rank test's statistic, and its correction for continuity, in standard deviations.
    _deviate: Array | None = None

    def test(
        self,
        terms: Terms = None,
        *,
        null: Numbers | Mapping[str, Scalar] | None = None,
        alternative: Alternative = "two-sided",
        df: Scalar | None = None,
    ) -> HypothesisTest:
        """A Wald test of one estimate, or of several jointly.

        It needs only the estimates that it tests, so it can stand where others are NaN.

        Args:
            terms: A name or an index; or, for a joint test, a list of them, or the name of a
                factor or a term, which stands for its own columns. `None` means all the estimates.
            null: Their value under the null hypothesis: one number, or one for each, in order or by
                name. By default it is 0, or what `derive` was given; and a rank test gives that
                test itself, of no difference.
            alternative: `"two-sided"`; or `"greater"` or `"less"` than `null`, for one estimate.
            df: Degrees of freedom for a t or F test, in place of any that the fit has.

        Returns:
            The statistic, its degrees of freedom, the p-value and `ok`.

        Raises:
            ValueError: If a term is unknown or repeated, or a joint test is one-sided.

        Examples:
            >>> fit = jo.analysis.binary([1, 0, 1, 0], {"arm": [0, 0, 1, 1]}, counts=[50] * 4)
            >>> round(float(fit.test("arm", null=-0.5, alternative="greater").p_value), 3)
            0.039
        """
        found, name = wald_test(self._estimates(), terms, null, alternative, df)
        cause = "an estimate has no standard error, or the estimates' covariance is singular"
        remedy = "Test fewer terms, centre the covariates, or use float64."
        found = self._reported(found, f"The {name} failed, and gives NaN: {cause}. {remedy}")
        return on_device(HypothesisTest(**found._asdict(), name=name))

    def derive(
        self,
        function: Callable[[Any], Any],
        *,
        null: Numbers | Mapping[str, Scalar] | None = None,
        by_name: bool = False,
    ) -> "DerivedFit":
        """Functions of the estimates, with standard errors by the delta method.

        Args:
            function: Takes `estimate`, and gives an array or a dict of them. It is written in JAX.
            null: What each value is under the null hypothesis, such as 1 for a ratio: one number,
                one for each, or a dict of some by name. A value without one has no p-value.
            by_name: Gives the function a dict of the estimates, by their names.

        Returns:
            A fit of those values. A value is NaN if it depends on an estimate that is, and `ok` is
            then false.

        Raises:
            ValueError: If the function gives no numbers.

        Examples:
            >>> fit = jo.analysis.binary([1, 0, 1, 0], [0, 0, 1, 1], counts=[10, 20, 20, 10])
            >>> ratio = fit.derive(lambda b: {"odds ratio": jnp.exp(b[-1])})
            >>> round(float(ratio.estimate[0]), 2), round(float(ratio.stderr[0]), 2)
            (4.0, 2.19)
        """
        given = self._estimates()
        found, names, nulls = _delta.derive(function, given, null, by_name)
        found = self._reported(
            found,
            "derive failed for some values, which are NaN: the function or its slope is not "
            "finite, or it needs an estimate that is not; or rounding hides its variance, in which "
            "case centre the covariates, or use float64.",
        )
        others = {"_nulls": nulls, "_effective_clusters": given.effective_clusters}
        return on_device(DerivedFit(**found._asdict(), names=names, **others))  # type: ignore[arg-type]

    def conf_int(self, level: Scalar = 0.95) -> Array:
        """Wald intervals, which use the degrees of freedom that the p-values use.

        Args:
            level: The share of such intervals that should cover the truth.

        Returns:
            The lower and the upper limits, along a last axis that is added to `estimate`'s.

        Raises:
            ValueError: If `level` is not one number between 0 and 1.

        Examples:
            >>> limits = jo.analysis.t_test([5, 6, 7], [1, 2, 3]).conf_int()
            >>> [round(float(limit), 2) for limit in limits]
            [1.73, 6.27]
        """
        given = read_floats("level", level)
        if given.ndim:
            raise ValueError(f"level must be one number, but has shape {given.shape}.")
        message = f"level is {level}, but must lie between 0 and 1, as 0.95 does."
        given = require((given > 0) & (given < 1), given, lambda: message)
        return on_device(
            interval(self.estimate, self.stderr, self._t_df(), given.astype(self.stderr.dtype))
        )

    def to_frame(self, level: float = 0.95) -> Any:
        """The estimates as a pandas frame, with a row for each. Needs pandas.

        Args:
            level: That of the intervals.

        Returns:
            The columns `estimate`, `stderr`, `lower`, `upper`, `df` and `p_value`, indexed by name;
            and for a batch of fits, first by position. A z test has infinite `df`.

        Raises:
            ValueError: If the fit is traced.

        Examples:
            >>> jo.analysis.binary([1, 0, 1, 0], {"arm": [0, 0, 1, 1]}).to_frame().index.tolist()
            ['intercept', 'arm']
        """
        return as_frame(self, level)

    def _estimates(self) -> Estimates:
        """What a test needs of this fit: in NumPy if it can be, where a slice compiles nothing."""
        fit = self if is_traced(self) else jax.device_get(self)
        cov = fit.cov if hasattr(fit, "cov") else fit.stderr[..., None, None] ** 2
        clusters, basis = getattr(fit, "_effective_clusters", None), vars(self).get("_basis")
        return Estimates(
            fit.estimate, cov, fit._t_df(), fit.names, fit._deviate, None, clusters, basis
        )

    def _t_df(self) -> Array | None:
        """The degrees of freedom of its t tests; `None` if they are z tests."""
        return None

    def _reported(self, found: Any, failure: str) -> Any:
        """A test or a derived value, with a warning if it has failed although the fit has not."""
        if is_traced(found.ok, self.ok):
            return noted(found, {Note.FAILED_FIT: ~found.ok})
        if np.any(jax.device_get(self.ok) & ~jax.device_get(found.ok)):
            warn(failure, FailedFitWarning)
        return found

    def _names(self) -> tuple[str, ...]:
        return self.names

    def _columns(self, truth: AnyArray | None) -> Columns:
        return Columns(self.estimate, self.stderr, self.p_value, self._t_df())

    def __repr__(self) -> str:
        return show_fit(self)


class TTest(Analysis):
    """What `t_test` returns.

    Attributes:
        df: The degrees of freedom.

    Examples:
        >>> round(float(jo.analysis.t_test([5, 6, 7], [1, 2, 3]).df))
        4
    """

    df: Array

    def _t_df(self) -> Array | None:
        return self.df


class DerivedFit(Analysis):
    """What `derive` returns.

    Attributes:
        cov: The covariance matrix of the estimates.
        df: The degrees of freedom, as in the fit that it comes from; `None` if that has z tests.

    Examples:
        >>> jo.analysis.t_test([5, 6, 7], [1, 2, 3]).derive(lambda b: {"half": b / 2}).names
        ('half',)
    """

    cov: Array
    df: Array | None
    _nulls: Nulls | None = static(default=None)
    _effective_clusters: Array | None = None

    def _t_df(self) -> Array | None:
        return self.df

    def _estimates(self) -> Estimates:
        return super()._estimates()._replace(nulls=self._nulls)

    def _columns(self, truth: AnyArray | None) -> Columns:
        # Any number in place of a p-value that was not asked for keeps its estimate in the table.
        xp, found = numpy_unless_traced(self.p_value), super()._columns(truth)
        has_test = np.broadcast_to(self._tested(), (*self.ok.shape, len(self.names)))
        return found._replace(
            p_value=xp.where(has_test.reshape(self.p_value.shape), self.p_value, 1)
        )

    def _tested(self) -> list[bool]:
        return super()._tested() if self._nulls is None else [x is not None for x in self._nulls]


class LikelihoodFit(Analysis):
    """What `maximize` returns.

    Attributes:
        cov: The covariance matrix of the estimates.
        log_likelihood: Its maximum.
        rows: How many independent units there were, with their counts.

    Examples:
        >>> x = jnp.array([1.0, 2.0, 6.0])
        >>> jo.analysis.maximize(lambda p: -((x - p["mean"]) ** 2) / 2, {"mean": 0.0}).names
        ('mean',)
    """

    cov: Array
    log_likelihood: Array
    rows: Array
    _packing: Packing = static()
    _errors: str = static()

    @property
    def params(self) -> Any:
        """The estimates, in the shape of `start`."""
        estimate = self.estimate if is_traced(self) else jax.device_get(self.estimate)
        return on_device(self._packing.unpack(estimate))


class Form(NamedTuple):
    """Which regression was fitted, apart from its covariates.

    Attributes:
        family: Such as `cumulative`.
        link: Its link, if it has a choice of them.
        nodes: Those of a random intercept's quadrature, if it has one.
        categories: How many the response has; 0 if it is continuous.
    """

    family: str
    link: str | None
    nodes: int | None
    categories: int

    def __str__(self) -> str:
        name = " ".join(filter(None, (self.family, self.link)))
        return f"{name}, {self.nodes}-node" if self.nodes else name


class RegressionFit(Analysis):
    """What the regressions return.

    Attributes:
        cov: The covariance matrix of the estimates.
        log_likelihood: Its maximum, under independence; `None` with a working correlation.
        working_corr: The parameter of the working correlation; `None` under independence.
        rows: How many observations were used, with their counts.
        clusters: How many clusters they came from; `None` for independent rows.
        random_sd: The standard deviation of a random intercept; `None` if there is none.
        df: The degrees of freedom of t tests: one for each estimate with clusters, and one number
            for `linear`'s model errors. It is `None` where the tests are z tests.

    Examples:
        >>> jo.analysis.binary([1, 0, 1, 0], [[0], [0], [1], [1]]).cov.shape
        (2, 2)
    """

    cov: Array
    log_likelihood: Array | None
    working_corr: Array | None
    rows: Array | None = None
    clusters: Array | None = None
    random_sd: Array | None = None
    df: Array | None = None
    # A sum over the responses that were used, by which fits of other rows can be told apart.
    _checksum: Array | None = None
    _form: Form | None = static(default=None)
    _effective_clusters: Array | None = None
    _terms: Structure | None = static(default=None)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds nothing that is about single rows or clusters."""
        return {name: x for name, x in vars(self).items() if name not in ("_basis", "_design")}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Opens a pickle. Up to release 0.5 that held the form as `Form.__str__` writes it."""
        if written := fields.pop("_model", None):
            family, link, nodes = re.split(r"^(\S+)(?: (\w+))?(?:, (\d+)-node)?$", written)[1:4]
            cuts = len([*itertools.takewhile(re.compile("intercept( |$)").match, fields["names"])])
            categories = {"linear": 0, "binary": 2}.get(family, cuts + 1)
            fields["_form"] = Form(family, link, int(nodes) if nodes else None, categories)
        self._assign(**fields)

    def _t_df(self) -> Array | None:
        return self.df

    def _estimates(self) -> Estimates:
        return super()._estimates()._replace(structure=self._terms)

    @classmethod
    def _of(cls, estimate: Any, cov: Any, ok: Any, names: tuple[str, ...], **extras: Any) -> Self:
        """Builds a fit with its errors and p-values. `extras` are any of the other fields."""
        stderr, p_value = wald(estimate, cov, extras.get("df"))
        absent = dict.fromkeys(("log_likelihood", "working_corr"))
        return cls(estimate, stderr, p_value, ok, names, cov, **absent | extras)


class FactorFit(Analysis):
    """What `cfa` returns.

    Attributes:
        cov: The covariance matrix of the estimates.
        chi_square: The scaled and shifted statistic of the test of exact fit.
        df: Its degrees of freedom.
        fit_p_value: Its p-value; NaN for a model with no degrees of freedom.
        heywood: Whether the solution is improper: an item has a negative residual variance, or
            the factors' correlations are impossible. It is still returned, with `ok` true.
        cfi: The comparative fit index, from the scaled statistics.
        tli: The Tucker-Lewis index, likewise.
        rmsea: The root mean square error of approximation, likewise.
        srmr: The standardised root mean square residual.

    Examples:
        >>> x = jo.FactorCopula([[0.3, 0.4, 0.3]] * 4, [0.7] * 4).sample(jax.random.key(0), 500)
        >>> int(jo.analysis.cfa(x, np.ones((4, 1), bool)).df)
        2
    """

    cov: Array
    chi_square: Array
    df: Array
    fit_p_value: Array
    heywood: Array
    cfi: Array | None = None
    tli: Array | None = None
    rmsea: Array | None = None
    srmr: Array | None = None
    # For each estimate, the factors whose sign changes its own.
    _factors: tuple[tuple[int, ...], ...] | None = static(default=None)

    def _columns(self, truth: AnyArray | None) -> Columns:
        estimate: AnyArray = self.estimate
        if truth is not None:
            estimate = aligned_with_truth(estimate, truth, self._factors or ())
        tests, events = {"fit_rejection_rate": self.fit_p_value}, {"heywood": self.heywood}
        return Columns(estimate, self.stderr, self.p_value, tests=tests, events=events)
