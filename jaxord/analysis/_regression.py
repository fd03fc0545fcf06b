"""Binary, cumulative and linear regression."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias, get_args

from jaxord._base.aliases import Data, Errors, LinkName, Missing, Numbers, Working
from jaxord._base.errors import check_choice, read_count
from jaxord._reading.long_data import Source
from jaxord._reading.regression_data import RegressionData, read_regression_data
from jaxord._reading.weights import named_weights
from jaxord.analysis._core.fitting import Family
from jaxord.analysis._families.cumulative import Cumulative
from jaxord.analysis._families.firth import Firth, ThoroughFirth
from jaxord.analysis._families.gee import Gee
from jaxord.analysis._families.linear import Linear
from jaxord.analysis._families.random_intercept import OnGrid, RandomIntercept
from jaxord.analysis._families.stages import Stages
from jaxord.analysis._results import RegressionFit
from jaxord.analysis._run_regression import intercept_names, read_errors, run_regression
from jaxord.regression._links import LINKS

Covariates: TypeAlias = Numbers | Mapping[Any, Numbers] | str | None

# Enough up to a standard deviation of 3. A link with thin tails cuts the integrand off sharply.
_USUAL_NODES = {"logit": 21, "cauchit": 21, "probit": 41, "cloglog": 41}
_MOST_NODES = 100
_GRID_NODES = 201


def binary(
    y: Numbers | str,
    x: Covariates = None,
    *,
    data: Data | None = None,
    cluster: Hashable | list[Hashable] = None,
    occasion: Hashable = None,
    link: LinkName = "logit",
    working: Working = "independence",
    errors: Errors | None = None,
    counts: Numbers | None = None,
    sampling_weights: Numbers | None = None,
    expected_counts: Numbers | None = None,
    weights: None = None,
    levels: Sequence[Any] | None = None,
    missing: Missing | None = None,
    random_intercept: bool = False,
    nodes: int | None = None,
    firth: bool = False,
) -> RegressionFit:
    """Fits `P(y = 1) = F(intercept + x @ coefs)`, as R's `glm` does, or for clusters `geeglm`.

    Args:
        y: Zeros and ones, of shape `(N,)`, or `(N, T)` for clusters. NaN is missing. Or a formula,
            such as `"cured ~ arm * week"`, which is evaluated as code.
        x: Covariates, with no constant column: a frame, a dict of arrays, or an array with one more
            axis than `y`. Text and unordered categoricals become indicators, such as `site[b]`.
            An observation with a missing covariate is left out. Or a formula without a response,
            and then `y` has a value for each row of `data`, or the shape of `linear_predictor`'s.
        data: The long frame that a formula reads. Weights may then be the names of its columns.
        cluster: Its column of clusters, or a list of columns. Without it, rows are independent.
        occasion: Its column of occasions, which `working="ar1"` needs.
        link: `"logit"`, `"probit"`, `"cloglog"` or `"cauchit"`.
        working: The working correlation of clusters: `"independence"`, `"exchangeable"` or
            `"ar1"`. It is estimated as in geepack, and a missed visit keeps its place in time.
        errors: `"model"` is the default for rows. `"kauermann-carroll"`, that for clusters, is a
            sandwich that is corrected for their number and sizes, with t tests. `"robust"` is the
            plain sandwich, and `"mancl-derouen"` a larger one, with z tests. With a random
            intercept the default is `"between-within"`: the model's errors, with t tests.
        counts: How often each of the `N` rows was observed. They may be fractional. Or a table of
            shape `(N, M)`, as from `sample_counts`: `y` then lists the `M` responses that head its
            columns, and `x` has its `N` rows.
        sampling_weights: Survey or inverse-probability weights of the `N` rows. Their scale does
            not matter, and the errors are robust.
        expected_counts: `n` times a model's probabilities. The fit is then the estimator's limit,
            with the errors of `n` observations, and has no correction for small samples. It may be
            a table too.
        weights: Refused, because it does not say which of those three it is.
        levels: The two labels of a text response, with the event last.
        missing: Codes or labels that are missing, such as -1, 9 or "Don't know". `()` says that
            there are none, so that every value is an answer.
        random_intercept: Gives each cluster a normal intercept, as `glmer` does. The effects are
            then those within a cluster, and the result has `random_sd`.
        nodes: Fixes the number of nodes of its adaptive quadrature, which otherwise is as fine as
            the data need. With 1 it is Laplace's approximation.
        firth: Removes the leading term of the bias, as brglm2 does by default. The estimates are
            then finite under separation.

    Returns:
        The intercept and then the coefficients, with their errors and Wald tests. An estimate that
        does not exist is NaN. `ok` is then false, and a concrete call warns with why.

    Raises:
        ValueError: If the shapes disagree, or a concrete value is not allowed.

    Examples:
        >>> found = jo.analysis.binary([1, 0, 1, 0], [[0], [0], [1], [1]], counts=[10, 20, 20, 10])
        >>> round(float(jnp.exp(found.estimate[1])), 3)  # The odds ratio.
        4.0
    """
    check_choice("working", working, get_args(Working))
    read = read_regression_data(
        y,
        x,
        "binary",
        categories=2,
        weights=named_weights(counts, sampling_weights, expected_counts, weights),
        missing=missing,
        source=Source(data, cluster, occasion),
        in_time=working == "ar1",
        levels=levels,
    )
    check_choice("link", link, LINKS)
    family = Family("binary", Stages.binary, (link,), link=link)
    if working != "independence":
        if not read.clustered:
            raise ValueError(
                f"working={working!r} is for clusters. Name cluster=, or make y (N, T)."
            )
        if random_intercept:
            raise ValueError("A random intercept sets the correlation itself. Leave out working=.")
        family = family._replace(build=Gee.of, settings=(link, working))
    errors = read_errors(errors, read, random_intercept)
    if firth:
        if read.clustered or errors != "model":
            raise ValueError(
                'firth=True is for independent rows, with errors="model". Make y a vector, and '
                "leave out errors= and sampling_weights=."
            )
        thorough = family._replace(build=ThoroughFirth.binary, copies=13)
        family = family._replace(build=Firth.binary, thorough=thorough)
    family = _with_random_intercept(family, read, errors, link, random_intercept, nodes)
    return run_regression(read, family, errors, ("intercept", *read.names))


def cumulative(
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
    random_intercept: bool = False,
    nodes: int | None = None,
) -> RegressionFit:
    """Fits `P(y <= j) = F(intercepts[j] + x @ coefs)`: with the logit link, proportional odds.

    The signs are those of `jaxord.regression`, so the coefficients are the negatives of `polr`'s.
    Clusters are fitted as if their occasions were independent, with sandwich errors, unless they
    have a random intercept, as in `clmm`.

    Args:
        y: Codes from 0, or an ordered categorical, of shape `(N,)`; or `(N, T)` for clusters. NaN
            is missing.
        x: As for `binary`.
        categories: The number of categories. It is needed if `y` is traced.
        data: As for `binary`.
        cluster: As for `binary`.
        occasion: As for `binary`.
        link: As for `binary`.
        errors: As for `binary`.
        counts: As for `binary`.
        sampling_weights: As for `binary`.
        expected_counts: As for `binary`.
        weights: Refused, because it does not say which of those three it is.
        levels: The labels of a text response, from lowest to highest.
        missing: As for `binary`.
        random_intercept: As for `binary`.
        nodes: As for `binary`.

    Returns:
        The intercepts and then the coefficients, as for `binary`. An empty category has two equal
        intercepts, or an infinite one if it is at an end, and leaves the other estimates right.

    Raises:
        ValueError: If the shapes disagree, or a concrete value is not allowed.

    Examples:
        >>> y, arm = [0, 1, 2, 0, 1, 2], [[0]] * 3 + [[1]] * 3
        >>> found = jo.analysis.cumulative(y, arm, counts=[10, 20, 30, 30, 20, 10])
        >>> round(float(found.estimate[-1]), 3)
        1.609
    """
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
    check_choice("link", link, LINKS)
    errors = read_errors(errors, read, random_intercept)
    family = Family("cumulative", Cumulative.of, (read.categories, link), copies=2, link=link)
    family = _with_random_intercept(family, read, errors, link, random_intercept, nodes)
    return run_regression(read, family, errors, (*intercept_names(read), *read.names))


def linear(
    y: Numbers | str,
    x: Covariates = None,
    *,
    data: Data | None = None,
    cluster: Hashable | list[Hashable] = None,
    occasion: Hashable = None,
    errors: Errors | None = None,
    counts: Numbers | None = None,
    sampling_weights: Numbers | None = None,
    expected_counts: Numbers | None = None,
    weights: None = None,
    missing: Missing | None = None,
) -> RegressionFit:
    """Fits `E(y) = intercept + x @ coefs` by least squares, as R's `lm` does.

    Clusters are fitted as if their occasions were independent, with sandwich errors.

    Args:
        y: Numbers of shape `(N,)`, or `(N, T)` for clusters. NaN is missing.
        x: As for `binary`.
        data: As for `binary`.
        cluster: As for `binary`.
        occasion: As for `binary`.
        errors: As for `binary`. Model errors give t tests too. For rows,
            `"robust"`, `"kauermann-carroll"` and `"mancl-derouen"` are HC0, HC2 and HC3.
        counts: As for `binary`.
        sampling_weights: As for `binary`.
        expected_counts: As for `binary`.
        weights: Refused, because it does not say which of those three it is.
        missing: As for `binary`.

    Returns:
        The intercept and then the coefficients, as for `binary`.

    Raises:
        ValueError: If the shapes disagree, or a concrete value is not allowed.

    Examples:
        >>> found = jo.analysis.linear([1.0, 2.0, 3.0, 5.0, 6.0, 7.0], {"arm": [0, 0, 0, 1, 1, 1]})
        >>> round(float(found.estimate[1]), 3), int(found.df)
        (4.0, 4)
    """
    read = read_regression_data(
        y,
        x,
        "continuous",
        categories=None,
        weights=named_weights(counts, sampling_weights, expected_counts, weights),
        missing=missing,
        source=Source(data, cluster, occasion),
    )
    names = ("intercept", *read.names)
    return run_regression(read, Family("linear", Linear.of), read_errors(errors, read), names)


def _with_random_intercept(
    family: Family,
    data: RegressionData,
    errors: Errors,
    link: LinkName,
    is_wanted: bool,
    nodes: int | None,
) -> Family:
    """The family, with a random intercept if one is wanted."""
    if not is_wanted:
        if nodes is not None:
            raise ValueError("nodes= is for a random intercept. Pass random_intercept=True too.")
        return family
    if data.y.shape[1] < 2:
        raise ValueError(
            "A random intercept needs clusters. Name their column with cluster=; or give y a row "
            "for each cluster, with NaN where it has fewer observations."
        )
    if errors not in ("between-within", "model", "robust"):
        raise ValueError(
            'With a random intercept, errors must be "between-within", "model" or "robust". The '
            "first is the default, and gives a t test that allows for few clusters."
        )
    count = _USUAL_NODES[link] if nodes is None else read_count("nodes", nodes, 1)
    if count > _MOST_NODES:
        raise ValueError(f"nodes is {count}, but the most is {_MOST_NODES}. Leave it out.")

    def integrated(model: type[RandomIntercept], points: int) -> Family:
        settings = (points, family.build, *family.settings)
        return family._replace(
            nodes=count, build=model.of, settings=settings, copies=family.copies * points
        )

    thorough = integrated(OnGrid, _GRID_NODES) if nodes is None else None
    return integrated(RandomIntercept, count)._replace(thorough=thorough)
