"""The constructors of the regression models, and their input checks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Corr, Numbers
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
from jaxord._base.control import is_traced
from jaxord._base.errors import check_choice
from jaxord._base.platform import check_fits
from jaxord._base.sizes import as_result
from jaxord._matching.inputs import ROUNDING, read_correlation
from jaxord._matching.repair import REPAIRS, checked_factor
from jaxord._models.info import unmatched_info
from jaxord.regression._clusters import match_clusters, report_clusters
from jaxord.regression._families import FAMILIES
from jaxord.regression._links import LINKS
from jaxord.regression._model import RegressionModel, marginal_probs


def binary(
    intercepts: Numbers,
    eta: Numbers,
    latent_corr: Corr | None = None,
    link: str = "logit",
    *,
    corr: Corr | None = None,
    repair: str = "nearest",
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
            it is false, `eta` may be NaN, samples hold -1, and `corr` does not apply.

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
    link: str = "logit",
    *,
    corr: Corr | None = None,
    repair: str = "nearest",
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
    link: str = "logit",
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
    """
    return _build("baseline_category", intercepts, eta, latent_corr, "logit", observed)


def _build(
    family: str,
    intercepts: Any,
    eta: Any,
    latent_corr: Any,
    link: str,
    observed: Any,
    corr: Any = None,
    repair: str = "nearest",
    clip: bool = False,
) -> RegressionModel:
    check_choice("link", link, LINKS)
    check_choice("repair", repair, REPAIRS)
    dtype = float_dtype(intercepts, eta, latent_corr, corr)
    predictor, mask = _read_eta(family, eta, observed, dtype)
    cuts = _read_intercepts(family, intercepts, predictor.shape).astype(dtype)
    if family == "cumulative" and predictor.ndim == 3:
        predictor = _uncrossed(cuts, predictor, mask)
    cuts, predictor = jnp.asarray(cuts), jnp.array(predictor)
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
        matched, info = match_clusters(probs, target, _free(predictor, mask), repair, bool(clip))
        report_clusters(matched, probs, target, repair)
        latent, factor = matched.latent, matched.factor
    else:
        raise ValueError(
            "Give latent_corr (for the latent normals) or corr (for the responses), not both."
        )
    latent, factor, mask = as_result((latent, factor, mask))
    return RegressionModel(info, cuts, predictor, latent, factor, family, link, mask)


@jax.jit
def _is_valid(intercepts: Array, eta: Array, latent: Array, indefinite: Array) -> Array:
    return ~(
        indefinite | jnp.isnan(intercepts).any() | jnp.isnan(eta).any() | jnp.isnan(latent).any()
    )


@jax.jit
def _free(eta: Array, observed: Array | None) -> Array:
    """The responses that can have a correlation."""
    eta = eta.reshape(*eta.shape[:2], -1)
    return jnp.isfinite(eta).any(axis=2) & (True if observed is None else observed)


def _read_eta(family: str, eta: Any, observed: Any, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    array = read_array("eta", eta)
    nominal = family == "baseline_category"
    ranks = (3,) if nominal else (2, 3) if family == "cumulative" else (2,)
    if array.ndim not in ranks or array.size == 0:
        raise ValueError(
            f"eta has shape {array.shape}, but {family} needs (N, T{', J - 1' * nominal}): a row "
            "per cluster and a column per occasion. linear_predictor builds it from a data frame."
        )
    array, mask = array.astype(dtype, copy=False), None
    if observed is not None:
        mask = _read_mask(observed, array.shape[:2])
        array = namespace(array, mask).where(mask if array.ndim == 2 else mask[..., None], array, 0)
    xp = namespace(array)
    array = require(
        ~xp.isnan(array),
        array,
        lambda *at: (
            f"eta{list(at)} is nan, but must be finite or infinite. If that occasion does not "
            "exist, mark it as false in observed=."
        ),
    )
    if nominal:
        array = require(
            xp.sum(array == np.inf, axis=2) < 2,
            array,
            lambda *at: f"eta{list(at)} makes two categories certain. Only one may be infinite.",
        )
    return array, mask


def _read_mask(observed: Any, shape: tuple[int, ...]) -> AnyArray:
    mask = read_array("observed", observed)
    binary = mask.dtype == bool or (not is_traced(mask) and np.isin(mask, (0, 1)).all())
    if mask.shape != shape or not binary:
        raise ValueError(
            f"observed has shape {mask.shape} and type {mask.dtype}. Give a boolean mask of shape "
            f"{shape}, such as ~np.isnan(eta)."
        )
    return mask.astype(bool)


def _uncrossed(intercepts: AnyArray, eta: AnyArray, observed: AnyArray) -> AnyArray:
    xp = namespace(intercepts, eta, observed)
    if observed is not None:  # Whatever the intercepts, the curves of an absent occasion are level.
        eta = xp.where(observed[..., None], eta, -intercepts[None])
    curves = intercepts[None] + eta
    return require(
        ~xp.any(curves[..., 1:] < curves[..., :-1], axis=2),
        eta,
        lambda *at: (
            f"The curves cross in cluster {at[0]} at occasion {at[1]}: intercepts + eta is "
            f"{show(curves[at])}, but must be increasing, as P(Y <= j) is. Bring the categories' "
            "coefficients closer together, or the intercepts further apart."
        ),
    )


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
    if family == "cumulative" and len(eta_shape) == 2:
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
