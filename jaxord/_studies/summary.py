"""Performance measures of a simulation study, after Morris, White and Crowther (2019)."""

import functools
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import float_dtype, read_floats, require, require_finite, show
from jaxord._base.control import is_traced
from jaxord._base.pytree import PyTree

_MEASURES = ("bias", "empirical_se", "rmse", "coverage", "rejection_rate")


class Summary(PyTree):
    """Each measure with its Monte Carlo standard error (`_mcse`), in the shape of one estimate.

    Attributes:
        bias: The mean estimate less the truth.
        empirical_se: The standard deviation of the estimates.
        rmse: The root mean squared error.
        coverage: The share of Wald intervals that contain the truth; `None` without `stderr`.
        rejection_rate: The share of two-sided Wald tests that reject; `None` without `stderr`.
        reps: The number of replications, failed ones included.
        failed: The number that had a NaN or infinite estimate or standard error. The measures
            are over the others.
    """

    bias: Array
    bias_mcse: Array
    empirical_se: Array
    empirical_se_mcse: Array
    rmse: Array
    rmse_mcse: Array
    coverage: Array | None
    coverage_mcse: Array | None
    rejection_rate: Array | None
    rejection_rate_mcse: Array | None
    reps: Array
    failed: Array

    def __repr__(self) -> str:
        if is_traced(self):
            return "Summary(...)"

        def text(array: Any, digits: int) -> str:
            return f"{float(array):.{digits}g}" if np.ndim(array) == 0 else show(array)

        lines = [f"Summary of {np.max(self.reps):,} replications; failed: {text(self.failed, 12)}"]
        for name in _MEASURES:
            if (value := getattr(self, name)) is not None:
                error = text(getattr(self, f"{name}_mcse"), 2)
                lines.append(f"  {name:<15}{text(value, 4)}  (Monte Carlo SE {error})")
        return "\n".join(lines)


def summarize(
    estimates: Any, truth: Any, stderr: Any = None, *, level: float = 0.95, null: Any = 0.0
) -> Summary:
    """Measures how well an estimator did over the replications of a study.

    Args:
        estimates: An array with a leading axis of replications.
        truth: The true value, which broadcasts against one estimate.
        stderr: The estimates' standard errors, for coverage and the rejection rate.
        level: The confidence level; tests have size `1 - level`.
        null: The value under the null hypothesis.

    Examples:
        >>> summary = jo.summarize([0.5, 1.5, float("nan"), 2.5], truth=1.0)
        >>> float(summary.bias), int(summary.failed)
        (0.5, 1)
    """
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but must lie between 0 and 1, as 0.95 does.")
    dtype = float_dtype(estimates, stderr)
    x = read_floats("estimates", estimates)
    if x.ndim == 0 or len(x) == 0:
        raise ValueError(f"estimates has shape {x.shape}. Give it a leading axis of replications.")

    def read(name: str, value: Any, shape: tuple[int, ...]) -> Any:
        array = read_floats(name, value)
        pairs = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim > len(shape) or any(own not in (1, size) for own, size in pairs):
            raise ValueError(f"{name} has shape {array.shape}, but must broadcast to {shape}.")
        return array

    centres = [
        require_finite(name, read(name, value, x.shape[1:])).astype(dtype)
        for name, value in (("truth", truth), ("null", null))
    ]
    if stderr is not None:
        given = read("stderr", stderr, x.shape)
        stderr = require(
            ~(given < 0), given, lambda *i: f"stderr is {given[i]:.6g}, but cannot be negative."
        ).astype(dtype)
    return _summarize(x.astype(dtype), *centres, stderr, NormalDist().inv_cdf((1 + level) / 2))


@jax.jit
def _summarize(
    x: Array, truth: Array, null: Array, stderr: Array | None, critical: float
) -> Summary:
    like_x = functools.partial(jnp.broadcast_to, shape=x.shape)
    truth, null = like_x(truth), like_x(null)
    used = jnp.isfinite(x) if stderr is None else jnp.isfinite(x) & jnp.isfinite(like_x(stderr))
    n = jnp.sum(used, axis=0).astype(x.dtype)
    error = jnp.where(used, x, 0) - truth

    def mean_and_sd(values: Array) -> tuple[Array, Array]:
        mean = jnp.sum(jnp.where(used, values, 0), axis=0) / n
        squares = jnp.sum(jnp.where(used, values - mean[None], 0) ** 2, axis=0)
        return mean, jnp.sqrt(squares / jnp.maximum(n - 1, 0))

    def share(events: Array) -> tuple[Array, Array]:
        p = jnp.sum(used & events, axis=0).astype(x.dtype) / n
        return p, jnp.sqrt(p * (1 - p) / n)

    (bias, sd), (mse, mse_sd) = mean_and_sd(error), mean_and_sd(error**2)
    rmse = jnp.sqrt(mse)
    coverage: tuple[Array | None, Array | None] = (None, None)
    rejection = coverage
    if stderr is not None:
        margin = critical * like_x(stderr)
        coverage, rejection = share(jnp.abs(error) <= margin), share(jnp.abs(x - null) > margin)
    return Summary(
        *(bias, sd / jnp.sqrt(n)),
        *(sd, sd / jnp.sqrt(2 * (n - 1))),
        *(rmse, jnp.where(rmse == 0, 0, mse_sd / jnp.sqrt(n) / (2 * rmse))),  # The delta method.
        *coverage,
        *rejection,
        reps=jnp.asarray(len(x)),
        failed=jnp.sum(~used, axis=0),
    )
