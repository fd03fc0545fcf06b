"""The constructors of the regression models."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxord._base.aliases import REPAIRS, Corr, LinkName, Numbers, Repair
from jaxord._base.arrays import float_dtype
from jaxord._base.errors import check_choice
from jaxord._base.placement import on_device
from jaxord._matching.inputs import read_correlation
from jaxord._matching.repair import checked_factor
from jaxord._models.info import unmatched_info
from jaxord._reading.alignment import labels_of_columns, labels_of_rows
from jaxord._reading.labels import column_labels
from jaxord._runtime.platform import check_fits
from jaxord.regression._clusters import match_clusters, report_clusters
from jaxord.regression._families import FAMILIES
from jaxord.regression._inputs import (
    read_eta,
    read_intercepts,
    read_latent,
    uncrossed,
    without_conflicts,
)
from jaxord.regression._labels import (
    by_cluster_and_occasion,
    intercepts_by_occasion,
    matrix_by_occasion,
)
from jaxord.regression._links import LINKS
from jaxord.regression._model import RegressionModel, marginal_probs


def binary(
    intercepts: Numbers,
    eta: Numbers,
    latent_corr: Corr | None = None,
    link: LinkName = "logit",
    *,
    corr: Corr | None = None,
    repair: Repair = "none",
    clip: bool = False,
    observed: Numbers | None = None,
) -> RegressionModel:
    """Clustered binary responses with `P(Y = 1) = F(intercept + eta)`.

    `Y = 1` when the latent error is at most `intercept + eta`.

    Args:
        intercepts: One number, or one per occasion.
        eta: The linear predictor without intercept, with shape `(N, T)`. An infinite one makes
            the response certain, and `corr` does not apply to it.
        latent_corr: The `(T, T)` correlations of the normals behind the errors, or one number.
            `None` means independence.
        link: `"logit"`, `"probit"`, `"cloglog"` (`F(x) = 1 - exp(-exp(x))`) or `"cauchit"`.
        corr: Instead of `latent_corr`: the correlations that the responses themselves are to
            have, in every cluster.
        repair: With `corr`, as for `match`.
        clip: With `corr`, as for `match`.
        observed: A boolean `(N, T)` mask, for clusters of unequal size and missed visits. Where
            it is false, `eta` may be NaN, samples hold NaN, and `corr` does not apply.
            Samples are then floats. An integer `dtype=` marks a missed visit with -1.

    Returns:
        A `RegressionModel`.

    Raises:
        InfeasibleError: Listing the clusters that cannot reach `corr`.

    Examples:
        >>> model = jo.regression.binary(0.0, np.array([[0.0, 0.0], [1.0, 1.5]]), corr=0.4)
        >>> [round(float(r), 4) for r in model.corr()[:, 0, 1]]
        [0.4, 0.4]
    """
    return _build("binary", intercepts, eta, latent_corr, link, observed, corr, repair, clip)


def cumulative(
    intercepts: Numbers,
    eta: Numbers,
    latent_corr: Corr | None = None,
    link: LinkName = "logit",
    *,
    corr: Corr | None = None,
    repair: Repair = "none",
    clip: bool = False,
    observed: Numbers | None = None,
) -> RegressionModel:
    """Clustered ordinal responses with `P(Y <= j) = F(intercepts[j] + eta)`.

    A larger `eta` gives *lower* categories, as in SimCorMultRes. R's `polr`, statsmodels and
    NumPyro use the opposite sign.

    Args:
        intercepts: `J - 1` increasing numbers, or a `(T, J - 1)` matrix with a row per occasion.
        eta: The linear predictor without intercepts, with shape `(N, T)`; or `(N, T, J - 1)`
            for non-proportional odds, whose curves must not cross.
        latent_corr: As for `binary`.
        link: As for `binary`.
        corr: As for `binary`; the correlation is that of the codes.
        repair: With `corr`, as for `match`.
        clip: With `corr`, as for `match`.
        observed: As for `binary`.

    Returns:
        A `RegressionModel`.

    Raises:
        ValueError: If the shapes disagree, or the intercepts do not increase.
        InfeasibleError: Listing the clusters that cannot reach `corr`.

    Examples:
        >>> model = jo.regression.cumulative([-1.0, 1.0], np.zeros((50, 3)), latent_corr=0.5)
        >>> model.sample(jax.random.key(0)).shape
        (50, 3)
    """
    return _build("cumulative", intercepts, eta, latent_corr, link, observed, corr, repair, clip)


def continuation_ratio(
    intercepts: Numbers,
    eta: Numbers,
    latent_corr: Corr | None = None,
    link: LinkName = "logit",
    *,
    observed: Numbers | None = None,
) -> RegressionModel:
    """Clustered ordinal responses with `P(Y = j | Y >= j) = F(intercepts[j] + eta)`.

    Args:
        intercepts: `J - 1` numbers, or a `(T, J - 1)` matrix.
        eta: The linear predictor without intercepts, with shape `(N, T)`.
        latent_corr: A `(T, T)` matrix or one number, which links each category's errors across
            occasions. Or the full matrix of all `T * (J - 1)` errors, ordered by occasion and
            then by category, with identity blocks on its diagonal. `None` means independence.
        link: As for `binary`.
        observed: As for `binary`.

    Returns:
        A `RegressionModel`.

    Raises:
        ValueError: If the shapes disagree, or `latent_corr` is not a correlation matrix.

    Examples:
        >>> model = jo.regression.continuation_ratio([0.0, 0.0], np.zeros((1, 1)))
        >>> [round(float(p), 2) for p in model.probs()[0, 0]]
        [0.5, 0.25, 0.25]
    """
    return _build("continuation_ratio", intercepts, eta, latent_corr, link, observed)


def adjacent_category(
    intercepts: Numbers,
    eta: Numbers,
    latent_corr: Corr | None = None,
    *,
    observed: Numbers | None = None,
) -> RegressionModel:
    """Clustered ordinal responses with `log(P(Y = j) / P(Y = j + 1)) = intercepts[j] + eta`.

    Args:
        intercepts: `J - 1` numbers, or a `(T, J - 1)` matrix.
        eta: The linear predictor without intercepts, with shape `(N, T)`.
        latent_corr: As for `continuation_ratio`, but with `J` errors per occasion.
        observed: As for `binary`.

    Returns:
        A `RegressionModel`.

    Raises:
        ValueError: If the shapes disagree, or `latent_corr` is not a correlation matrix.

    Examples:
        >>> model = jo.regression.adjacent_category([0.0, 0.0], np.zeros((1, 1)))
        >>> [round(float(p), 2) for p in model.probs()[0, 0]]
        [0.33, 0.33, 0.33]
    """
    return _build("adjacent_category", intercepts, eta, latent_corr, "logit", observed)


def baseline_category(
    intercepts: Numbers,
    eta: Numbers,
    latent_corr: Corr | None = None,
    *,
    observed: Numbers | None = None,
) -> RegressionModel:
    """Clustered nominal responses with `log(P(Y = j) / P(Y = J - 1)) = intercepts[j] + eta[j]`.

    Args:
        intercepts: `J - 1` numbers, or a `(T, J - 1)` matrix. The last category is the reference.
        eta: The linear predictors without intercepts, with shape `(N, T, J - 1)`.
        latent_corr: As for `continuation_ratio`, but with `J` errors per occasion.
        observed: As for `binary`.

    Returns:
        A `RegressionModel`.

    Raises:
        ValueError: If the shapes disagree, or `latent_corr` is not a correlation matrix.

    Examples:
        >>> model = jo.regression.baseline_category([0.0, 0.0], np.zeros((1, 1, 2)))
        >>> [round(float(p), 2) for p in model.probs()[0, 0]]
        [0.33, 0.33, 0.33]
    """
    return _build("baseline_category", intercepts, eta, latent_corr, "logit", observed)


def _build(
    family: str,
    intercepts: Numbers,
    eta: Numbers,
    latent_corr: Corr | None,
    link: LinkName,
    observed: Numbers | None,
    corr: Corr | None = None,
    repair: Repair = "none",
    clip: bool = False,
) -> RegressionModel:
    """What the five constructors share: it aligns and checks their arguments, and builds the model.

    With `corr`, each cluster gets the latent matrix that gives its responses those correlations.
    """
    check_choice("link", link, LINKS)
    check_choice("repair", repair, REPAIRS)
    dtype = float_dtype(intercepts, eta, latent_corr, corr)
    occasions = labels_of_columns(eta)
    observed = by_cluster_and_occasion("observed", observed, labels_of_rows(eta), occasions)
    intercepts = intercepts_by_occasion(family, intercepts, occasions)
    latent_corr = matrix_by_occasion("latent_corr", latent_corr, occasions)
    corr = matrix_by_occasion("corr", corr, occasions)
    predictor, mask = read_eta(family, eta, observed, dtype)
    cuts = read_intercepts(family, intercepts, predictor.shape).astype(dtype)
    if family == "cumulative":
        predictor = without_conflicts(cuts, predictor)
    if family == "cumulative" and predictor.ndim == 3:
        predictor = uncrossed(cuts, predictor, mask)
    cuts, predictor = on_device((cuts, predictor))
    clusters, times = predictor.shape[:2]
    size = 5.0 * times**2 * dtype.itemsize * (1 if corr is None else clusters)
    check_fits(
        size,
        f"Correlating {clusters:,} cluster(s) of {times:,} occasions",
        "eta has a row per cluster: transpose it if it is the other way. corr= keeps a matrix for "
        "each cluster, and latent_corr= only one.",
    )
    if corr is None:
        errors = FAMILIES[family].errors(cuts.shape[1] + 1)
        latent = read_latent(0.0 if latent_corr is None else latent_corr, times, errors, dtype)
        factor, indefinite = checked_factor(latent)
        info = unmatched_info(_is_valid(cuts, predictor, *on_device((latent, indefinite))), dtype)
    elif latent_corr is None:
        target = read_correlation("corr", corr, times, dtype, latent=False)
        probs = marginal_probs(cuts, predictor, family, link)
        solve = functools.partial(
            match_clusters, probs, target, _free(predictor, mask), clip=bool(clip)
        )
        matched, info = solve(repair=repair)
        report_clusters(matched, probs, target, repair, solve)
        latent, factor = matched.latent, matched.factor
    else:
        raise ValueError(
            "Give latent_corr (for the latent normals) or corr (for the responses), not both."
        )
    latent, factor, mask = on_device((latent, factor, mask))
    names = column_labels(eta)
    return RegressionModel(info, cuts, predictor, latent, factor, family, link, mask, names)


@jax.jit
def _is_valid(intercepts: Array, eta: Array, latent: Array, indefinite: Array) -> Array:
    return ~(
        indefinite | jnp.isnan(intercepts).any() | jnp.isnan(eta).any() | jnp.isnan(latent).any()
    )


@jax.jit
def _free(eta: Array, observed: Array | None) -> Array:
    """Marks the responses that can have a correlation: those that are observed and not certain."""
    eta = eta.reshape(*eta.shape[:2], -1)
    return jnp.isfinite(eta).any(axis=2) & (True if observed is None else observed)
