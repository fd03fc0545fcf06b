"""The one program that takes a regression's scaled data to its estimates, for any family."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxord._base.aliases import Errors
from jaxord._base.arrays import Flags, outer, poison, short_sum, small_matmul
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import AS_IS, ROWS, Axes
from jaxord.analysis._core.covariance import Basis, covariance
from jaxord.analysis._core.design import Observations, Scaling, total
from jaxord.analysis._core.model import Fitted, Model
from jaxord.analysis._core.solver import Status, status_if, worst
from jaxord.analysis._core.sweep import flatness


class Family(NamedTuple):
    """What builds a model's equations, as `build(observations, *settings)`.

    Attributes:
        name: What the family is called. Only fits with one name and one link can be nested.
        build: A function from `Observations` to a `Model`.
        settings: Its other arguments, which must be hashable.
        copies: About how many linear predictors an observation needs at once.
        thorough: The slower family that is fitted instead if this one's fit is rough.
        link: Its link, if it has a choice of them.
        nodes: Those of a random intercept's quadrature.
    """

    name: str
    build: Callable[..., Model]
    settings: tuple[Hashable, ...] = ()
    copies: int = 1
    thorough: "Family | None" = None
    link: str | None = None
    nodes: int | None = None


class Rows(NamedTuple):
    """The data with the clusters first, where they can be padded with zeros."""

    y: Any
    seen: Any
    z: Any
    frequencies: Any
    sampling_weights: Any


class Estimates(NamedTuple):
    """What `fit` returns.

    Attributes:
        estimate: The intercepts and slopes, for the covariates as they were given.
        cov: Their covariance.
        status: A `Status`.
        extras: The other fields of a `RegressionFit`, by name.
        basis: The covariance in two factors, which keep the digits that their product loses.
        rests_on_one: Marks the estimates that one cluster decides, if the errors can tell.
        roughness: As in `Fitted`.
    """

    estimate: Array
    cov: Array
    status: Array
    extras: dict[str, Array]
    basis: Basis
    rests_on_one: Array | None
    roughness: Array | None


def _work(_: object, family: Family, errors: Errors) -> int:
    """A search goes through its rows several times, and a corrected sandwich as often again."""
    return family.copies * (4 if errors in ("model", "robust") else 8)


@kernel(pad={"rows": Axes(ROWS, ...)}, crop=AS_IS, work=_work)
def fit(
    rows: Rows,
    scaling: Scaling,
    response: Scaling | None,
    is_valid: Flags,
    *,
    family: Family,
    errors: Errors,
) -> Estimates:
    """Solves the family's equations, and takes the result back to the data's own scale.

    `scaling` is that of the covariates, and `response` that of a continuous response. Each estimate
    that does not exist is NaN; an infinite intercept keeps its value, but has no error.
    """
    frequencies, sampling = rows.frequencies, rows.sampling_weights
    weights = frequencies if sampling is None else frequencies * sampling
    seen = rows.seen.T
    absent = None if scaling.absent is None else jnp.sum(scaling.absent)
    data = Observations(jnp.where(seen, rows.y.T, 0), seen, rows.z.T, weights, response, absent)
    fitted = family.build(data, *family.settings).fit()
    layout = fitted.model.layout()
    unscaling = scaling.unscaling(layout.intercepts, layout.sets_of_slopes)
    matrix = small_matmul(unscaling, layout.matrix)
    found = covariance(fitted, matrix, frequencies, sampling, errors)

    estimate = jnp.sum(matrix * fitted.params[None], axis=1) + layout.offsets
    cov = small_matmul(small_matmul(matrix, found.matrix), matrix.T)
    status = worst(
        fitted.status,
        status_if(jnp.any(jnp.isnan(layout.offsets)), Status.EMPTY_CATEGORY),
        status_if(~jnp.isfinite(jnp.sum(cov)), Status.NO_ERRORS),
        status_if(~jnp.any(layout.free[: layout.intercepts]), Status.CONSTANT),
        status_if(~is_valid | jnp.isnan(jnp.sum(weights)), Status.INVALID),
    )
    is_usable = status <= Status.SEPARATED
    exists = is_usable & _exists(fitted, matrix, layout.free)
    if scaling.absent is not None:
        is_absent = jnp.pad(jnp.tile(scaling.absent, layout.sets_of_slopes), (layout.intercepts, 0))
        exists &= ~is_absent
    has_error = exists & jnp.isfinite(layout.offsets)
    rests_on_one = None if found.rests_on_one is None else has_error & found.rests_on_one
    has_error = has_error if rests_on_one is None else has_error & ~rests_on_one
    cov = poison(outer(has_error, has_error), (cov + cov.T) / 2)
    if scaling.absent is not None:  # An infinite variance tells tests that a level is not there.
        cov = jnp.where(jnp.diag(is_absent & is_usable), jnp.inf, cov)
    extras = {name: poison(is_usable, value) for name, value in fitted.extras.items()}
    if errors != "model":
        extras.pop("df", None)
    if found.df_of is not None:
        extras["df"] = poison(has_error, found.df_of(matrix))
    if found.effective_clusters is not None:
        extras["_effective_clusters"] = poison(is_usable, found.effective_clusters)
    extras |= _sizes(data, frequencies)
    basis = Basis(matrix, found.matrix, found.df_of)
    return Estimates(
        poison(exists, estimate), cov, status, extras, basis, rests_on_one, fitted.roughness
    )


def _exists(fitted: Fitted, matrix: Array, free: Array) -> Array:
    """Which estimates do not change along any direction in which the likelihood is flat.

    The estimates are `matrix @ params`. Each one's squared change along those directions is set
    against its variance, which makes the test free of units.
    """
    swept, curvatures = fitted.existence, fitted.curvatures
    # Where a parameter has lost all its curvature, the largest of the others' stands in.
    scale = jnp.where(curvatures > 0, curvatures, jnp.maximum(jnp.max(curvatures), 1e-10))
    changes = jnp.where(free[None], small_matmul(matrix, swept.flat) ** 2 / scale[None], 0)
    variances = jnp.sum(small_matmul(matrix, swept.inverse) * matrix, axis=1)
    return jnp.sum(changes, axis=1) <= flatness(matrix) * variances


def _sizes(data: Observations, frequencies: Array) -> dict[str, Array]:
    """How many rows and clusters were used, and a checksum of their responses.

    `likelihood_ratio` compares these, to refuse two fits of different data. The checksum adds up a
    bounded, nonlinear function of each response, in any order of the rows.
    """
    seen = short_sum(data.seen.astype(frequencies.dtype), 0)
    marks = data.y / (1 + data.y)
    if data.response is not None:
        y = data.y / data.response.mixing + data.response.centre[None]
        marks = jnp.where(data.seen, 1 + y / (1 + jnp.abs(y)), 0)  # Positive, so none cancel.
    by_cluster = {
        "rows": seen,
        "clusters": jnp.minimum(seen, 1),
        "_checksum": short_sum(marks, 0),
    }
    return {name: total(frequencies[None], values)[0] for name, values in by_cluster.items()}
