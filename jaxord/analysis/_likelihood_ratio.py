"""The likelihood-ratio test of two nested fits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, Flags, numpy_unless_traced, poison, require
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced, on_device
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import AS_IS
from jaxord.analysis._results import Analysis, HypothesisTest, LikelihoodFit, RegressionFit
from jaxord.analysis._wald import TestArrays, upper_tail

_WALD = "Use full.test(terms), a Wald test, instead."
_SLACK = 1e-3  # By which a search may fall short of a maximum that is on a boundary.
_MOST_ROUNDING = 0.01  # As a share of the gain, or of a gain that would be significant.


def likelihood_ratio(full: Analysis, reduced: Analysis, *, nested: bool = False) -> HypothesisTest:
    """Tests a model against a special case of it, as R's `anova` does.

    Twice the gain in the log-likelihood is a chi-square, with a degree of freedom for each added
    parameter. A random intercept is one. Its variance of zero is on a boundary, so if only `full`
    has it, the p-value is the mean of those for `df` and `df - 1`. The test stands under
    separation, where the log-likelihood is a supremum and a Wald test does not exist.

    Args:
        full: The fit of a regression, or of `maximize`; or a batch of them.
        reduced: A fit of the same rows, whose model `full` contains.
        nested: Vouches for that, where the covariates of two regressions do not show it.

    Returns:
        The statistic, its degrees of freedom, the p-value and `ok`.

    Raises:
        ValueError: If a fit has no likelihood, as a GEE has none; if the fits are of different
            families or links; or if `full` has no more parameters, or lacks a covariate. Also if
            they are of different rows, or `full` fits worse; if traced, `ok` is then false.

    Examples:
        >>> y, arm, counts = [1, 0, 1, 0], [0, 0, 1, 1], [10, 20, 20, 10]
        >>> full, reduced = (jo.analysis.binary(y, x, counts=counts) for x in (arm, None))
        >>> round(float(jo.analysis.likelihood_ratio(full, reduced).statistic), 2)
        6.8
    """
    larger = _with_likelihood("full", full, may_be_clustered=False)
    smaller = _with_likelihood("reduced", reduced, may_be_clustered=_has_random_intercept(larger))
    _check_nesting(larger, smaller)
    most = _count_parameters(larger) - _count_parameters(smaller)
    on_boundary = _has_random_intercept(larger) and not _has_random_intercept(smaller)
    if not is_traced(larger, smaller):
        larger, smaller = jax.device_get((larger, smaller))
    gain = _gain(larger, smaller)
    is_nested = nested or _check_covariates(full, reduced)
    gain = poison(is_nested, gain) if is_traced(is_nested) else gain
    count = most - _count_absent(larger) + _count_absent(smaller)
    found = _test(gain, count.astype(gain.dtype), most=most, on_boundary=on_boundary)
    if is_traced(found):
        found = noted(found, {Note.FAILED_FIT: ~found.ok})
    return on_device(HypothesisTest(**found._asdict(), name="likelihood ratio"))


def _has_random_intercept(fit: Any) -> bool:
    return getattr(fit, "random_sd", None) is not None


def _count_parameters(fit: Any) -> int:
    """The estimates, and any variance: that of a random intercept, or of `linear`'s residuals."""
    is_linear = getattr(getattr(fit, "_form", None), "family", None) == "linear"
    return len(fit.names) + int(_has_random_intercept(fit)) + int(is_linear)


def _count_absent(fit: Any) -> AnyArray:
    """The levels that no row of a traced fit had, which have an infinite variance."""
    xp = numpy_unless_traced(fit.cov)
    return xp.isinf(xp.diagonal(xp.asarray(fit.cov), 0, -2, -1)).sum(axis=-1)


def _check_covariates(full: Any, reduced: Any) -> Flags:
    """Raises unless each covariate of `reduced` lies within those of `full`, or says if traced.

    Fits that have left `jit`, `vmap` or a pickle have only their names to show it.
    """
    if isinstance(full, LikelihoodFit) or isinstance(reduced, LikelihoodFit):
        return True
    names = reduced.names[max(reduced._form.categories - 1, 1) :]
    large, small = (vars(fit).get("_design") for fit in (full, reduced))
    if large is None or small is None:
        is_within = np.array([name in full.names for name in names], bool)
    else:
        is_within = large.contains(small)
    if not is_traced(is_within) and not is_within.all():
        raise ValueError(
            f"reduced has the covariate {names[is_within.argmin()]!r}, which is not among those of "
            "full, nor a combination of them as far as can be seen. So the fits are not nested. "
            "Add it to full; or, if they are nested all the same, pass nested=True."
        )
    return is_within.all()


def _with_likelihood(name: str, fit: object, may_be_clustered: bool) -> Any:
    """Returns the fit, after checking that it maximised a true likelihood.

    A fit of clusters under independence is a GEE. It counts as a likelihood only if it
    `may_be_clustered`, which is when it is the null model of a random intercept.
    """
    if not isinstance(fit, RegressionFit | LikelihoodFit):
        raise ValueError(
            f"{name} is a {type(fit).__name__}, which has no likelihood. Give the fit of a "
            "regression or of maximize, or use fit.test(terms)."
        )
    if isinstance(fit, LikelihoodFit):
        if fit._errors != "model":
            raise ValueError(
                f"{name} has robust errors, so its function is not taken for a true likelihood, "
                f"and its ratio is no chi-square. {_WALD}"
            )
    elif fit.log_likelihood is None:
        raise ValueError(
            f"{name} has no likelihood: it is a GEE, or has sampling weights or Firth's penalty. "
            + _WALD
        )
    elif fit.rows is None:
        raise ValueError(f"{name} is from an earlier release, which kept no rows. Fit it again.")
    elif fit.clusters is not None and not (_has_random_intercept(fit) or may_be_clustered):
        raise ValueError(
            f"{name} is a GEE that takes the observations of a cluster as independent, so it has "
            f"no likelihood. {_WALD} Or fit with random_intercept=True."
        )
    return fit


def _check_nesting(full: Any, reduced: Any) -> None:
    """Raises if the models' kinds or sizes show that `reduced` is no special case of `full`."""
    sizes = [_count_parameters(full), _count_parameters(reduced)]
    if sizes[0] <= sizes[1]:
        raise ValueError(
            f"full has {sizes[0]} parameters and reduced has {sizes[1]}. Give the larger model "
            "first, and then a special case of it."
        )
    if full.ok.shape != reduced.ok.shape:
        raise ValueError(
            f"full is a batch of shape {full.ok.shape}, and reduced of {reduced.ok.shape}. Give "
            "one reduced fit for each full one."
        )
    if isinstance(full, LikelihoodFit) or isinstance(reduced, LikelihoodFit):
        return
    if _has_random_intercept(reduced) and not _has_random_intercept(full):
        raise ValueError("Only reduced has a random intercept. Give full one too.")
    large, small = full._form, reduced._form
    has_other_nodes = small.nodes not in (None, large.nodes)
    if (large.family, large.link) != (small.family, small.link) or has_other_nodes:
        raise ValueError(
            f"full is a {large} model and reduced a {small} one, so neither is a "
            "special case of the other. Fit both with one function, one link and the same nodes."
        )
    if large.categories != small.categories:
        raise ValueError(
            f"full has {large.categories} categories and reduced has {small.categories}. Fit "
            "the same responses, with the same categories=."
        )


def _family_of(fit: Any) -> str:
    return fit._form.family


def _has_empty_category(fit: Any) -> AnyArray:
    """Whether an intercept is infinite, or in a cumulative model two are equal."""
    intercepts = fit.estimate[..., : max(fit._form.categories - 1, 0)]
    has_infinite = numpy_unless_traced(intercepts).isinf(intercepts).any(axis=-1)
    if _family_of(fit) == "cumulative":
        return has_infinite | (intercepts[..., 1:] == intercepts[..., :-1]).any(axis=-1)
    return has_infinite


def _count_units(fit: Any) -> AnyArray:
    return fit.clusters if _has_random_intercept(fit) else fit.rows


def _gain(full: Any, reduced: Any) -> AnyArray:
    """The difference of the log-likelihoods, after the checks that need the fits' values.

    A check that fails raises, or for traced fits makes the gain NaN. A fit that has failed gives
    NaN already, and passes every check.
    """
    xp = numpy_unless_traced(full, reduced)
    gain = full.log_likelihood - reduced.log_likelihood
    eps = max(float(np.finfo(fit.log_likelihood.dtype).eps) for fit in (full, reduced))
    has_failed = xp.isnan(gain)

    def same(what: str, first: AnyArray, second: AnyArray, roundings: int) -> AnyArray:
        """The gain so far, if two numbers agree to within so many roundings."""
        return require(
            has_failed | (xp.abs(first - second) <= roundings * eps * xp.abs(first)),
            gain,
            lambda *at: (
                f"The fits are of different rows: {what} is {first[at]:.8g} in full and "
                f"{second[at]:.8g} in reduced. Fit the same responses with the same weights, and "
                "leave out of both any row in which a covariate is missing."
            ),
        )

    if isinstance(full, LikelihoodFit) or isinstance(reduced, LikelihoodFit):
        gain = same("the number of independent units", _count_units(full), _count_units(reduced), 4)
    else:
        gain = same("the number of rows", full.rows, reduced.rows, 4)
        gain = same("a sum over the responses", full._checksum, reduced._checksum, 64)
        if _has_random_intercept(reduced):
            gain = same("the number of clusters", full.clusters, reduced.clusters, 4)
    # An empty category's parameters cancel between two fits only if both have just as many.
    is_nominal = isinstance(full, RegressionFit) and _family_of(full) == "baseline-category"
    if type(full) is not type(reduced) or is_nominal:
        regression = reduced if isinstance(reduced, RegressionFit) else full
        gain = require(
            has_failed | ~_has_empty_category(regression),
            gain,
            lambda *at: (
                "A category of y is empty, so its parameters would be counted in the degrees of "
                "freedom. Number the categories that occur from 0."
            ),
        )
    resolution: AnyArray = eps * xp.abs(full.log_likelihood)
    gain = require(
        has_failed | (resolution <= _MOST_ROUNDING * (5 + xp.abs(gain))),
        gain,
        lambda *at: (
            f"The log-likelihoods are near {full.log_likelihood[at]:.3g}, where rounding hides "
            f"their difference. Fit in float64. {_WALD}"
        ),
    )
    return require(
        has_failed | (gain >= -_SLACK - 64 * resolution),
        gain,
        lambda *at: (
            f"The log-likelihood of full is {-gain[at]:.4g} below that of reduced. Either reduced "
            "is no special case of it, or full has found only a local maximum."
        ),
    )


@kernel(crop=AS_IS)
def _test(gain: AnyArray, count: Array, *, most: int, on_boundary: bool) -> TestArrays:
    """Refers twice the gain to a chi-square with `count` degrees of freedom.

    On a boundary, it is an equal mixture of that and one with `count - 1` (Self and Liang 1987).
    """
    statistic = 2 * jnp.maximum(gain, 0)
    p_value, ok = upper_tail(statistic, count, most=most), jnp.isfinite(gain) & (count > 0)
    if on_boundary:
        fewer = jnp.where(
            count > 1, upper_tail(statistic, count - 1, most=most), jnp.where(gain > 0, 0, 1)
        )
        p_value = (p_value + fewer) / 2
    return TestArrays(poison(ok, statistic), count, poison(ok, p_value), ok)
