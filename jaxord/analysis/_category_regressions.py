"""The regressions that compare one category with others, rather than cut an ordered scale."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

from jaxord._base.aliases import Data, Errors, LinkName, Missing, Numbers
from jaxord._base.errors import check_choice
from jaxord._reading.long_data import Source
from jaxord._reading.regression_data import read_regression_data
from jaxord._reading.weights import named_weights
from jaxord.analysis._core.fitting import Family
from jaxord.analysis._families.stages import Stages
from jaxord.analysis._families.utilities import Utilities
from jaxord.analysis._regression import Covariates
from jaxord.analysis._results import RegressionFit
from jaxord.analysis._run_regression import (
    category_labels,
    intercept_names,
    read_errors,
    run_regression,
)
from jaxord.regression._links import LINKS


def continuation_ratio(
    y: Numbers | str,
    x: Covariates = None,
    categories: int | None = None,
    *,
    data: Data | None = None,
    cluster: Hashable | list[Hashable] = None,
    occasion: Hashable = None,
    link: LinkName = "logit",
    errors: Errors | None = None,
    counts: Numbers | None = None,
    sampling_weights: Numbers | None = None,
    expected_counts: Numbers | None = None,
    weights: None = None,
    levels: Sequence[Any] | None = None,
    missing: Missing | None = None,
) -> RegressionFit:
    """Fits `P(y = j | y >= j) = F(intercepts[j] + x @ coefs)`, as VGAM's `sratio` does.

    Args:
        y: As for `cumulative`.
        x: As for `binary`.
        categories: As for `cumulative`.
        data: As for `binary`.
        cluster: As for `binary`.
        occasion: As for `binary`.
        link: As for `binary`.
        errors: As for `binary`.
        counts: As for `binary`.
        sampling_weights: As for `binary`.
        expected_counts: As for `binary`.
        weights: Refused, because it does not say which of those three it is.
        levels: As for `cumulative`.
        missing: As for `binary`.

    Returns:
        The intercepts and then the coefficients, as for `binary`. An empty category makes an
        intercept infinite, and leaves the other estimates right.

    Raises:
        ValueError: If the shapes disagree, or a concrete value is not allowed.

    Examples:
        >>> y, arm = [0, 1, 2, 0, 1, 2], {"arm": [0, 0, 0, 1, 1, 1]}
        >>> found = jo.analysis.continuation_ratio(y, arm, counts=[20, 20, 20, 30, 20, 10])
        >>> found.names[-1], round(float(jnp.exp(found.estimate[-1])), 3)
        ('arm', 2.0)
    """
    check_choice("link", link, LINKS)
    read = read_regression_data(
        y,
        x,
        "ordinal",
        categories=categories,
        weights=named_weights(counts, sampling_weights, expected_counts, weights),
        missing=missing,
        source=Source(data, cluster, occasion),
        levels=levels,
    )
    count, names = read.categories, (*intercept_names(read), *read.names)
    family = Family(
        "continuation-ratio", Stages.continuation_ratio, (count, link), count, link=link
    )
    return run_regression(read, family, read_errors(errors, read), names)


def adjacent_category(
    y: Numbers | str,
    x: Covariates = None,
    categories: int | None = None,
    *,
    data: Data | None = None,
    cluster: Hashable | list[Hashable] = None,
    occasion: Hashable = None,
    link: Literal["logit"] = "logit",
    errors: Errors | None = None,
    counts: Numbers | None = None,
    sampling_weights: Numbers | None = None,
    expected_counts: Numbers | None = None,
    weights: None = None,
    levels: Sequence[Any] | None = None,
    missing: Missing | None = None,
) -> RegressionFit:
    """Fits `log(P(y = j) / P(y = j + 1)) = intercepts[j] + x @ coefs`.

    It is VGAM's `acat(reverse = TRUE, parallel = TRUE)`.

    Args:
        y: As for `cumulative`.
        x: As for `binary`.
        categories: As for `cumulative`.
        data: As for `binary`.
        cluster: As for `binary`.
        occasion: As for `binary`.
        link: Only `"logit"`.
        errors: As for `binary`.
        counts: As for `binary`.
        sampling_weights: As for `binary`.
        expected_counts: As for `binary`.
        weights: Refused, because it does not say which of those three it is.
        levels: As for `cumulative`.
        missing: As for `binary`.

    Returns:
        The intercepts and then the coefficients, as for `binary`. An empty category makes the
        intercepts beside it infinite, and leaves the other estimates right.

    Raises:
        ValueError: If the shapes disagree, or a concrete value is not allowed.

    Examples:
        >>> y, arm = [0, 1, 2, 0, 1, 2], {"arm": [0, 0, 0, 1, 1, 1]}
        >>> found = jo.analysis.adjacent_category(y, arm, counts=[20, 20, 20, 40, 20, 10])
        >>> found.names[-1], round(float(jnp.exp(found.estimate[-1])), 3)
        ('arm', 2.0)
    """
    check_choice("link", link, ("logit",))
    read = read_regression_data(
        y,
        x,
        "ordinal",
        categories=categories,
        weights=named_weights(counts, sampling_weights, expected_counts, weights),
        missing=missing,
        source=Source(data, cluster, occasion),
        levels=levels,
    )
    count, names = read.categories, (*intercept_names(read), *read.names)
    family = Family("adjacent-category", Utilities.of, (count, True), count)
    return run_regression(read, family, read_errors(errors, read), names)


def baseline_category(
    y: Numbers | str,
    x: Covariates = None,
    categories: int | None = None,
    *,
    data: Data | None = None,
    cluster: Hashable | list[Hashable] = None,
    occasion: Hashable = None,
    link: Literal["logit"] = "logit",
    errors: Errors | None = None,
    counts: Numbers | None = None,
    sampling_weights: Numbers | None = None,
    expected_counts: Numbers | None = None,
    weights: None = None,
    missing: Missing | None = None,
) -> RegressionFit:
    """Fits `log(P(y = j) / P(y = last)) = intercepts[j] + x @ coefs[j]`: multinomial logits.

    Args:
        y: Codes from 0, of shape `(N,)`, or `(N, T)` for clusters; NaN is missing. It
            may also be text, which goes by alphabet, or a categorical. The last is the baseline.
        x: As for `binary`.
        categories: As for `cumulative`.
        data: As for `binary`.
        cluster: As for `binary`.
        occasion: As for `binary`.
        link: Only `"logit"`.
        errors: As for `binary`.
        counts: As for `binary`.
        sampling_weights: As for `binary`.
        expected_counts: As for `binary`.
        weights: Refused, because it does not say which of those three it is.
        missing: As for `binary`.

    Returns:
        The intercepts and then the coefficients, category by category, with names such as
        `arm (0)`. An empty category has none, and if it is the last, no category has.

    Raises:
        ValueError: If the shapes disagree, or a concrete value is not allowed.

    Examples:
        >>> y, arm = [0, 1, 2, 0, 1, 2], {"arm": [0, 0, 0, 1, 1, 1]}
        >>> found = jo.analysis.baseline_category(y, arm, counts=[20, 20, 20, 40, 30, 10])
        >>> found.names[-1], round(float(jnp.exp(found.estimate[-1])), 3)
        ('arm (1)', 3.0)
    """
    check_choice("link", link, ("logit",))
    read = read_regression_data(
        y,
        x,
        "nominal",
        categories=categories,
        weights=named_weights(counts, sampling_weights, expected_counts, weights),
        missing=missing,
        source=Source(data, cluster, occasion),
    )
    slopes = (f"{name} ({label})" for label in category_labels(read)[:-1] for name in read.names)
    count, names = read.categories, (*intercept_names(read), *slopes)
    family = Family("baseline-category", Utilities.of, (count, False), count)
    return run_regression(read, family, read_errors(errors, read), names)
