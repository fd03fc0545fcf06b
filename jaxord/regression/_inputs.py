"""Checking the arguments of the regression models."""

import numpy as np

from jaxord._base.aliases import Corr, Numbers
from jaxord._base.arrays import AnyArray, numpy_unless_traced, require, require_finite, show
from jaxord._base.placement import is_traced
from jaxord._matching.inputs import ROUNDING, read_correlation
from jaxord._reading.numbers import read_array, read_floats


def read_eta(
    family: str, eta: Numbers, observed: Numbers | None, dtype: np.dtype
) -> tuple[AnyArray, AnyArray | None]:
    """Returns `eta` with 0 where it is not observed, and the mask if there is one."""
    array = read_array("eta", eta)
    nominal = family == "baseline_category"
    ranks = {"baseline_category": (3,), "cumulative": (2, 3)}.get(family, (2,))
    if array.ndim not in ranks or array.size == 0:
        needed = "(N, T, J - 1)" if nominal else "(N, T)"
        raise ValueError(
            f"eta has shape {array.shape}, but {family} needs {needed}: a row "
            "per cluster and a column per occasion. linear_predictor builds it from a data frame."
        )
    array, mask = array.astype(dtype, copy=False), None
    if observed is not None:
        mask = _read_mask(observed, array.shape[:2])
        array = numpy_unless_traced(array, mask).where(
            mask if array.ndim == 2 else mask[..., None], array, 0
        )
    xp = numpy_unless_traced(array)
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


def _read_mask(observed: Numbers | None, shape: tuple[int, ...]) -> AnyArray:
    mask = read_array("observed", observed)
    binary = mask.dtype == bool or (not is_traced(mask) and np.isin(mask, (0, 1)).all())
    if mask.shape != shape or not binary:
        raise ValueError(
            f"observed has shape {mask.shape} and type {mask.dtype}. Give a boolean mask of shape "
            f"{shape}, such as ~np.isnan(eta)."
        )
    return mask.astype(bool)


def uncrossed(intercepts: AnyArray, eta: AnyArray, observed: AnyArray | None) -> AnyArray:
    """Returns an `eta` that varies by category, after checking that `P(Y <= j)` never falls."""
    xp = numpy_unless_traced(intercepts, eta, observed)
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


def read_intercepts(family: str, intercepts: Numbers, eta_shape: tuple[int, ...]) -> AnyArray:
    """Checks the intercepts against the family and `eta`, and returns them as `(T, J - 1)`."""
    array = read_floats("intercepts", intercepts)
    times, xp = eta_shape[1], numpy_unless_traced(array)
    # An occasion with fewer categories than the others ends in infinite intercepts.
    open_ended = xp.isinf(array) & (family == "cumulative")
    checked = require_finite("intercepts", xp.where(open_ended, 0, array))
    array = xp.where(open_ended, array, checked)
    table = array.reshape(-1, 1) if family == "binary" and array.ndim < 2 else xp.atleast_2d(array)
    if family == "binary":
        columns = 1
    elif len(eta_shape) == 3:
        columns = eta_shape[2]
    else:
        columns = table.shape[1]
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
            lambda row: _explain_falling(np.asarray(table[row])),
        )
    return xp.broadcast_to(table, (times, columns))


def _explain_falling(cuts: np.ndarray) -> str:
    """The message for falling intercepts, which notices probabilities given in their place."""
    shares = cuts.min() >= 0 and cuts.sum() <= 1.02
    remedy = (
        "They look like the categories' probabilities: give the link of their running sums "
        "instead, as in scipy.special.logit(np.cumsum(probs)[:-1])."
    )
    return (
        f"intercepts {show(cuts)} must be increasing, as P(Y <= j) is. "
        f"{remedy if shares else 'Sort them.'}"
    )


def without_conflicts(intercepts: AnyArray, eta: AnyArray) -> AnyArray:
    """Returns `eta`, after checking that no sum with an intercept is infinity less infinity."""
    xp = numpy_unless_traced(intercepts, eta)
    shifts = eta if eta.ndim == 3 else eta[..., None]
    return require(
        ~xp.any(xp.isinf(shifts) & (shifts == -intercepts[None]), axis=2),
        eta,
        lambda *at: f"eta{list(at)} is infinite, against an infinite intercept. Make it finite.",
    )


def read_latent(given: Corr, times: int, errors: int, dtype: np.dtype) -> AnyArray:
    """Reads `latent_corr` as the `(T, T)` matrix of the occasions, or that of all their errors.

    In the full matrix the errors of one occasion must be independent, or the margins would change.
    """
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
        ~within | (numpy_unless_traced(matrix).abs(matrix) <= ROUNDING),
        matrix,
        lambda i, j: (
            f"latent_corr is {matrix[i, j]:.6g} between categories {i % errors} and {j % errors} "
            f"of occasion {i // errors}, but each within-occasion block must be the identity, or "
            "the marginal model fails. Order the errors by occasion and then by category, or give "
            f"a ({times}, {times}) matrix."
        ),
    )
