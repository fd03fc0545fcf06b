"""The constructors of the regression models, and their input checks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import (
    AnyArray,
    float_dtype,
    namespace,
    read_array,
    read_floats,
    require,
    require_finite,
    show,
)
from jaxord._base.errors import check_choice
from jaxord._base.platform import check_fits
from jaxord._matching.inputs import ROUNDING, read_correlation
from jaxord._matching.repair import REPAIRS
from jaxord._models.gaussian import checked_factor
from jaxord._models.info import unmatched_info
from jaxord.regression._clusters import match_clusters, report_clusters
from jaxord.regression._families import FAMILIES
from jaxord.regression._links import LINKS
from jaxord.regression._model import RegressionModel, marginal_probs


def binary(
    intercepts: Any,
    eta: Any,
    latent_corr: Any = None,
    link: str = "logit",
    *,
    corr: Any = None,
    repair: str = "nearest",
    clip: bool = False,
) -> RegressionModel:
    """Clustered binary responses with `P(Y = 1) = F(intercept + eta)`.

    `Y = 1` when the latent error is at most `intercept + eta`.

    Args:
        intercepts: One number, or one per occasion.
        eta: The linear predictor without intercept, with shape `(N, T)`.
        latent_corr: The `(T, T)` correlations of the normals behind the errors, or one number.
            `None` means independence.
        link: `"logit"`, `"probit"`, `"cloglog"` (`F(x) = 1 - exp(-exp(x))`) or `"cauchit"`.
        corr: Instead of `latent_corr`: the correlations that the responses themselves are to
            have, in every cluster.
        repair: With `corr`, as for `match`.
        clip: With `corr`, as for `match`.

    Raises:
        InfeasibleError: Listing the clusters that cannot reach `corr`.

    Examples:
        >>> model = jo.regression.binary(0.0, np.array([[0.0, 0.0], [1.0, 1.5]]), corr=0.4)
        >>> [round(float(r), 4) for r in model.corr()[:, 0, 1]]
        [0.4, 0.4]
    """
    return _build("binary", intercepts, eta, latent_corr, link, corr, repair, clip)


def cumulative(
    intercepts: Any,
    eta: Any,
    latent_corr: Any = None,
    link: str = "logit",
    *,
    corr: Any = None,
    repair: str = "nearest",
    clip: bool = False,
) -> RegressionModel:
    """Clustered ordinal responses with `P(Y <= j) = F(intercepts[j] + eta)`.

    A larger `eta` gives *lower* categories, as in SimCorMultRes. R's `polr`, statsmodels and
    NumPyro use the opposite sign.

    Args:
        intercepts: `J - 1` increasing numbers, or a `(T, J - 1)` matrix with a row per occasion.
        eta: The linear predictor without intercepts, with shape `(N, T)`.
        latent_corr: As for `binary`.
        link: As for `binary`.
        corr: As for `binary`; the correlation is that of the codes.
        repair: With `corr`, as for `match`.
        clip: With `corr`, as for `match`.

    Examples:
        >>> model = jo.regression.cumulative([-1.0, 1.0], np.zeros((50, 3)), latent_corr=0.5)
        >>> model.sample(jax.random.key(0)).shape
        (50, 3)
    """
    return _build("cumulative", intercepts, eta, latent_corr, link, corr, repair, clip)


def continuation_ratio(
    intercepts: Any, eta: Any, latent_corr: Any = None, link: str = "logit"
) -> RegressionModel:
    """Clustered ordinal responses with `P(Y = j | Y >= j) = F(intercepts[j] + eta)`.

    Args:
        intercepts: `J - 1` numbers, or a `(T, J - 1)` matrix.
        eta: The linear predictor without intercepts, with shape `(N, T)`.
        latent_corr: A `(T, T)` matrix or one number, which links each category's errors across
            occasions. Or the full matrix of all `T * (J - 1)` errors, ordered by occasion and
            then by category, with identity blocks on its diagonal. `None` means independence.
        link: As for `binary`.
    """
    return _build("continuation_ratio", intercepts, eta, latent_corr, link)


def adjacent_category(intercepts: Any, eta: Any, latent_corr: Any = None) -> RegressionModel:
    """Clustered ordinal responses with `log(P(Y = j) / P(Y = j + 1)) = intercepts[j] + eta`.

    Args:
        intercepts: `J - 1` numbers, or a `(T, J - 1)` matrix.
        eta: The linear predictor without intercepts, with shape `(N, T)`.
        latent_corr: As for `continuation_ratio`, but with `J` errors per occasion.
    """
    return _build("adjacent_category", intercepts, eta, latent_corr, "logit")


def baseline_category(intercepts: Any, eta: Any, latent_corr: Any = None) -> RegressionModel:
    """Clustered nominal responses with `log(P(Y = j) / P(Y = J - 1)) = intercepts[j] + eta[j]`.

    Args:
        intercepts: `J - 1` numbers, or a `(T, J - 1)` matrix. The last category is the reference.
        eta: The linear predictors without intercepts, with shape `(N, T, J - 1)`.
        latent_corr: As for `continuation_ratio`, but with `J` errors per occasion.
    """
    return _build("baseline_category", intercepts, eta, latent_corr, "logit")


def _build(
    family: str,
    intercepts: Any,
    eta: Any,
    latent_corr: Any,
    link: str,
    corr: Any = None,
    repair: str = "nearest",
    clip: bool = False,
) -> RegressionModel:
    check_choice("link", link, LINKS)
    check_choice("repair", repair, REPAIRS)
    dtype = float_dtype(intercepts, eta, latent_corr, corr)
    predictor = _read_eta(family, eta, dtype)
    cuts = jnp.asarray(_read_intercepts(family, intercepts, predictor.shape).astype(dtype))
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
        latent = _read_latent(0.0 if latent_corr is None else latent_corr, times, errors, dtype)
        factor, indefinite = checked_factor(latent)
        info = unmatched_info(_is_valid(cuts, predictor, latent, indefinite), dtype)
    elif latent_corr is None:
        target = read_correlation("corr", corr, times, dtype, latent=False)
        probs = marginal_probs(cuts, predictor, family, link)
        matched, info = match_clusters(probs, target, repair, bool(clip))
        report_clusters(matched, probs, target, repair)
        latent, factor = matched.latent, matched.factor
    else:
        raise ValueError(
            "Give latent_corr (for the latent normals) or corr (for the responses), not both."
        )
    return RegressionModel(
        info, cuts, predictor, jnp.asarray(latent), jnp.asarray(factor), family, link
    )


@jax.jit
def _is_valid(intercepts: Array, eta: Array, latent: Array, indefinite: Array) -> Array:
    return ~(
        indefinite | jnp.isnan(intercepts).any() | jnp.isnan(eta).any() | jnp.isnan(latent).any()
    )


def _read_eta(family: str, eta: Any, dtype: np.dtype) -> Array:
    array = read_array("eta", eta)
    nominal = family == "baseline_category"
    if array.ndim != 2 + nominal or array.size == 0:
        raise ValueError(
            f"eta has shape {array.shape}, but {family} needs (N, T{', J - 1' * nominal}): a row "
            "per cluster and a column per occasion. linear_predictor builds it from a data frame."
        )
    return jnp.array(require_finite("eta", array.astype(dtype, copy=False)))


def _read_intercepts(family: str, intercepts: Any, eta_shape: tuple[int, ...]) -> AnyArray:
    """Returns shape `(T, J - 1)`."""
    array = require_finite("intercepts", read_floats("intercepts", intercepts))
    times, xp = eta_shape[1], namespace(array)
    table = array.reshape(-1, 1) if family == "binary" and array.ndim < 2 else xp.atleast_2d(array)
    columns = 1 if family == "binary" else eta_shape[2] if len(eta_shape) == 3 else table.shape[1]
    if table.shape not in ((1, columns), (times, columns)) or columns == 0:
        allowed = (
            f"one number, or {times} for the occasions"
            if family == "binary"
            else f"shape (J - 1,) or ({times}, J - 1), leaving out the last category"
        )
        raise ValueError(f"intercepts has shape {array.shape} and eta {eta_shape}. Give {allowed}.")
    if family == "cumulative":
        table = require(
            xp.all(table[:, 1:] >= table[:, :-1], axis=1),
            table,
            lambda row: (
                f"intercepts {show(table[row])} must be increasing, as P(Y <= j) is. Sort them."
            ),
        )
    return xp.broadcast_to(table, (times, columns))


def _read_latent(given: Any, times: int, errors: int, dtype: np.dtype) -> AnyArray:
    shape = read_array("latent_corr", given).shape
    full = times * errors
    if errors == 1 or shape in ((), (times, times)):
        return read_correlation("latent_corr", given, times, dtype)
    if shape != (full, full):
        raise ValueError(
            f"latent_corr has shape {shape}. Give ({times}, {times}) for the occasions, or "
            f"({full}, {full}) for their {errors} errors each."
        )
    matrix = read_correlation("latent_corr", given, full, dtype)
    occasion = np.arange(full) // errors
    within = (occasion[:, None] == occasion[None, :]) & ~np.eye(full, dtype=bool)
    return require(
        ~within | (abs(matrix) <= ROUNDING),
        matrix,
        lambda i, j: (
            f"latent_corr is {matrix[i, j]:.6g} between categories {i % errors} and {j % errors} "
            f"of occasion {i // errors}, but each within-occasion block must be the identity, or "
            "the marginal model fails. Order the errors by occasion and then by category, or give "
            f"a ({times}, {times}) matrix."
        ),
    )
