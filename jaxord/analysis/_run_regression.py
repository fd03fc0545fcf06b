"""Fitting a regression to data that have been read, and saying why a fit failed."""

import functools
from typing import get_args

import jax
import numpy as np

from jaxord._base.aliases import Errors
from jaxord._base.arrays import AnyArray
from jaxord._base.errors import FailedFitWarning, check_choice, warn
from jaxord._base.limits import MOST_ESTIMATES, check_limit
from jaxord._base.notes import Note
from jaxord._base.placement import is_traced, on_device
from jaxord._reading.data_warnings import warn_if
from jaxord._reading.regression_data import RegressionData
from jaxord._reading.weights import averaging_one, check_errors_suit_weights, rows_with_weight
from jaxord._runtime.control import SELDOM, held_fixed, run_if
from jaxord._runtime.platform import check_fits
from jaxord.analysis._absent_levels import with_absent_levels
from jaxord.analysis._core.fitting import Estimates, Family, Rows, fit
from jaxord.analysis._core.scaling import dependent_column, joined, scaled
from jaxord.analysis._core.solver import Status
from jaxord.analysis._nesting import Sketch
from jaxord.analysis._results import Form, RegressionFit
from jaxord.analysis._status_notes import with_notes
from jaxord.analysis._tabulation import tabulated
from jaxord.analysis._terms import Structure

_FEW_CLUSTERS = 20
# With the user's own nodes, a fit warns if it could move by a fifth of an error, or beyond this SD.
_TOO_ROUGH, _LARGE_SD = 100, 6.0
_MANY_COLUMNS = 500  # Up to here, a fit with too few rows takes little time to fail.
_HUGE_SAMPLE = 2.0**30  # The total to which expected counts are scaled.
_SUMS_OVER_ROWS = ("log_likelihood", "rows", "clusters", "_checksum")
# What a study counts each failure as.
# What a concrete call says of a failure that leaves no estimates; and below, of one that may.
_CAUSES = {
    Status.NO_ERRORS: "these standard errors do not exist, because there is only one cluster or "
    'row. Use more of them, or errors="model"; and rescale any covariate that is '
    "tiny or huge.",
    Status.NO_WORKING_CORRELATION: "the working correlation did not converge to a possible value. "
    'Use working="independence", whose robust errors are valid too.',
    Status.ROUGH: "the random intercept varies so much that even a fine quadrature is rough. Leave "
    "out random_intercept.",
    Status.NOT_CONVERGED: "the estimates do not converge. Use more rows or a simpler model; or "
    "float64, if the curve is nearly a step or some responses are one in a million.",
    Status.NO_VARIANCE: "the random intercept has no finite standard deviation, because the "
    "responses within each cluster do not vary, or not beyond what the covariates explain. Leave "
    "out random_intercept.",
    Status.CONSTANT: "y is constant, or wholly missing. Use more rows.",
}
_PARTIAL_CAUSES = {
    Status.EMPTY_CATEGORY: "a category of y is empty. Any others are right. Merge that category "
    "with another, or use more rows.",
    Status.SEPARATED: "of separation: the covariates predict some responses perfectly, so those "
    "estimates are infinite. Any others are right. Use more rows or fewer covariates, merge rare "
    "levels, or use binary(firth=True).",
}


def read_errors(
    errors: Errors | None, data: RegressionData, models_clusters: bool = False
) -> Errors:
    """Checks `errors`, and fills in its default.

    Expected counts stand for a huge sample, which needs no correction.
    """
    is_sample = data.weight_kind != "expected_counts"
    default: Errors = "robust" if data.is_sampled else "model"
    if data.clustered and not models_clusters:
        default = "kauermann-carroll" if is_sample else "robust"
    elif data.clustered and is_sample and not data.is_sampled:
        default = "between-within"
    errors = errors or default
    check_choice("errors", errors, get_args(Errors))
    if errors == "between-within" and not models_clusters:
        raise ValueError('errors="between-within" is for a random intercept. Leave errors out.')
    check_errors_suit_weights(errors, data.weight_kind)
    return errors


def intercept_names(data: RegressionData) -> tuple[str, ...]:
    return tuple(f"intercept {label}" for label in category_labels(data)[:-1])


def category_labels(data: RegressionData) -> tuple[object, ...]:
    """A label for each category: the response's own labels, and codes where it has none."""
    labels = data.labels or ()
    return (*labels, *range(len(labels), data.categories))[: data.categories]


def run_regression(
    data: RegressionData, family: Family, errors: Errors, names: tuple[str, ...]
) -> RegressionFit:
    """Scales the data, fits the family, and reports what went wrong.

    `names` has a name for each estimate, the intercepts first.
    """
    _check_memory(data, family, errors, len(names))
    intercepts = max(data.categories - 1, 1)
    names = (
        *names[:intercepts],
        *(f"x.{x}" if x in names[:intercepts] else x for x in names[intercepts:]),
    )
    used = rows_with_weight(data.seen, data.weights)  # They set the scale.
    z, scaling = scaled(data.blocks, used, data.dtype)
    y, response = data.y, None
    if not data.categories:  # A continuous response is centred and scaled too.
        y, response = scaled([y[..., None]], used & data.seen, data.dtype)
    rows = _as_rows(data, y.reshape(data.y.shape), z)
    scaling = with_absent_levels(scaling, data)

    def fit_family(rows: Rows) -> Estimates:
        run = functools.partial(fit, rows, scaling, response, data.is_valid, errors=errors)
        found = run(family=family)
        if (thorough := family.thorough) is None:
            return found
        assert found.roughness is not None
        with jax.named_scope(SELDOM):
            return run_if(found.roughness > 1, lambda: run(family=thorough), found)

    if data.weight_kind == "expected_counts":
        rows, factor = _enlarged(rows)
        found = _at_given_size(fit_family(rows), factor)
    else:
        found = fit_family(tabulated(rows, data))

    if is_traced(found):
        found = with_notes(found)
    else:
        _report(found, data, names)
    if errors == "robust" and data.weight_kind != "expected_counts":
        _warn_of_a_poor_sandwich(found, data, rows, used)
    if family.nodes is not None and family.thorough is None:
        assert found.roughness is not None
        is_rough = (found.roughness > _TOO_ROUGH) | (found.extras["random_sd"] > _LARGE_SD)
        warn_if(Note.LARGE_DEVIATION, is_rough & (found.status <= Status.SEPARATED))

    extras = dict(found.extras)
    if data.is_sampled:
        extras.pop("log_likelihood", None)  # A weighted sum is no likelihood.
    if not data.clustered:
        del extras["clusters"]
    ok = found.status == Status.CONVERGED
    form = Form(family.name, family.link, family.nodes, data.categories)
    result = on_device(
        RegressionFit._of(
            found.estimate, found.cov, ok, names, _form=form, **extras, _terms=_terms(data, names)
        )
    )
    return result._replace(_basis=found.basis, _design=Sketch.of(data))


def _terms(data: RegressionData, names: tuple[str, ...]) -> Structure:
    """Which estimates each covariate or term of a formula has, in every set of slopes."""
    ends = np.cumsum([0, *(block.shape[2] for block in data.blocks)]).tolist()
    sets = range(max(data.categories - 1, 1), len(names), max(ends[-1], 1))
    spans = zip(data.terms, ends, ends[1:], strict=False)
    return tuple(
        (term, tuple(first + at for first in sets for at in range(start, end)))
        for term, start, end in spans
        if term is not None and end > start
    )


def _check_memory(data: RegressionData, family: Family, errors: Errors, parameters: int) -> None:
    """Refuses a fit that is too large. It holds about eight arrays of the size of its design."""
    check_limit(parameters, MOST_ESTIMATES, "This fit has {} estimates", "Use fewer terms.")
    clusters, times = data.y.shape
    if len(data.names) > max(_MANY_COLUMNS, clusters * times):
        raise ValueError(
            f"x has {len(data.names):,} columns for {clusters * times:,} responses, so their "
            "effects cannot be told apart. Transpose it, or use fewer covariates."
        )
    per_cluster = parameters * family.copies * times
    if errors in ("kauermann-carroll", "mancl-derouen"):  # They need each cluster's information.
        per_cluster += parameters**2
    size = 8.0 * (per_cluster * clusters + parameters**2) * data.dtype.itemsize
    check_fits(size, "This fit", "Fit the distinct rows, with counts=.")


def _as_rows(data: RegressionData, y: AnyArray, z: AnyArray) -> Rows:
    frequencies: AnyArray = np.ones(len(data.y))
    sampling = None
    if data.weights is not None and data.is_sampled:
        sampling = averaging_one(data.weights).astype(data.dtype)
    elif data.weights is not None:
        frequencies = data.weights
    return Rows(y.astype(data.dtype), data.seen, z, frequencies.astype(data.dtype), sampling)


def _enlarged(rows: Rows) -> tuple[Rows, AnyArray]:
    """Scales expected counts up to a huge sample, and returns the factor too.

    They have no sampling noise, and stand for an estimator's limit. But their total may be as
    small as 1, where lost degrees of freedom, Firth's penalty and the corrections of a sandwich
    would swamp the data. In a huge sample all of those vanish.
    """
    total = rows.frequencies.sum()
    factor = (_HUGE_SAMPLE / held_fixed(total)).astype(total.dtype)
    return rows._replace(frequencies=rows.frequencies * factor), factor


def _at_given_size(found: Estimates, factor: AnyArray) -> Estimates:
    """Takes a fit of `_enlarged` rows back to the total of the weights that were given."""
    sums = {name: found.extras[name] / factor for name in _SUMS_OVER_ROWS if name in found.extras}
    basis = found.basis._replace(cov=found.basis.cov * factor)
    return found._replace(cov=found.cov * factor, basis=basis, extras=found.extras | sums)


def _warn_of_a_poor_sandwich(
    found: Estimates, data: RegressionData, rows: Rows, used: AnyArray
) -> None:
    """Plain sandwich errors are too small with few clusters, or if one decides an estimate."""
    if data.y.shape[1] > 1:
        clusters = found.extras["clusters"]
        warn_if(Note.FEW_CLUSTERS, (clusters > 0) & (clusters < _FEW_CLUSTERS))
    if not is_traced(rows.z, used, rows.frequencies):
        z, frequencies = np.asarray(rows.z), np.asarray(rows.frequencies)
        is_lone = _has_lone_cluster(z, np.asarray(used), frequencies)
        warn_if(Note.LONE_CLUSTER, is_lone and found.status == Status.CONVERGED)


def _has_lone_cluster(z: np.ndarray, used: np.ndarray, frequencies: np.ndarray) -> bool:
    """Whether some cluster has a leverage of 1, and so all that is known in some direction.

    With an orthonormal basis of the design's columns, a cluster's greatest leverage is the squared
    spectral norm of its rows. That is computed only where their sum of squares could allow it.
    """
    design = np.where(used[..., None], np.pad(z, ((0, 0), (0, 0), (1, 0)), constant_values=1), 0)
    design = design.astype(float) * np.sqrt(frequencies)[:, None, None]
    basis, sizes, _ = np.linalg.svd(design.reshape(-1, design.shape[2]), full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]].reshape(*used.shape, -1)
    suspects = basis[(np.sum(basis**2, axis=(1, 2)) > 0.99) & (frequencies <= 1)]
    return bool(suspects.size and np.linalg.norm(suspects, 2, axis=(1, 2)).max() > 1 - 1e-9)


def _report(found: Estimates, data: RegressionData, names: tuple[str, ...]) -> None:
    """Warns if a concrete fit has failed."""
    if (status := Status(int(found.status))) in _PARTIAL_CAUSES:
        lost = [name for name, x in zip(names, found.estimate, strict=True) if np.isnan(x)]
        cause = _PARTIAL_CAUSES[status]
        warn(f"The fit failed for {lost[:12]}, which are NaN, because {cause}", FailedFitWarning)
    elif status != Status.CONVERGED:
        warn(f"The fit failed, and gives NaN: {_cause(status, data)}", FailedFitWarning)
    elif found.rests_on_one is not None and found.rests_on_one.any():
        lost = [name for name, x in zip(names, found.rests_on_one, strict=True) if x]
        warn(
            f"{lost[:12]} have no standard error, because each rests on a single cluster or row, "
            "as a cluster's own effect does. The other estimates have theirs."
        )


def _cause(status: Status, data: RegressionData) -> str:
    """Why a fit has no estimates. For collinear covariates, it names the first dependent one."""
    if status != Status.COLLINEAR:
        return _CAUSES[status]
    x = joined(data.blocks, data.seen)
    column = dependent_column(x[rows_with_weight(data.seen, data.weights)])
    if column is None:
        return (
            "the covariates are collinear, or so nearly that rounding hides the difference. Drop "
            "one, or use float64."
        )
    return (
        f"covariate {data.names[column]!r} is constant, or collinear with those before it, in the "
        "observed rows. Drop it; the intercepts are added for you."
    )
