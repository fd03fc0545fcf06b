"""Maximum likelihood for any model that is written in JAX."""

import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import AnyArray, float_dtype, numpy_unless_traced, require_finite
from jaxord._base.errors import FailedFitWarning, check_choice, warn
from jaxord._base.limits import MOST_ESTIMATES, check_limit, check_nesting
from jaxord._base.notes import Note
from jaxord._base.placement import is_traced, on_device
from jaxord._reading.numbers import read_floats
from jaxord._reading.weights import (
    averaging_one,
    check_errors_suit_weights,
    named_weights,
    read_weights,
)
from jaxord._runtime.control import held_fixed
from jaxord._runtime.platform import check_fits
from jaxord._tracing.closure import Closure, run
from jaxord.analysis._core.solver import Status
from jaxord.analysis._packing import Packing
from jaxord.analysis._results import LikelihoodFit
from jaxord.analysis._status_notes import with_notes
from jaxord.analysis._user_likelihood import Maximum, find_maximum
from jaxord.analysis._wald import wald

_AMPLE_SAMPLE = 2.0**14  # Expected counts with a smaller total are scaled up to this.
_CAUSES = {
    Status.NO_ERRORS: "robust errors need more independent units than parameters, each with a "
    'finite score. Use more of them, or errors="model".',
    Status.NOT_CONVERGED: "the estimates do not converge, so the maximum may not exist. The "
    "likelihood may rise without end, or up to the edge of the values for which it is finite. "
    "Free a bounded parameter with exp or tanh, try another start, or use a simpler model.",
    Status.COLLINEAR: "the maximum does not exist, or is not unique. The likelihood is flat in "
    "{}, or keeps rising toward an infinite value, as it does under separation. Use more data or "
    "fewer parameters; or, if rounding hides the curvature, a nearer start, centred covariates or "
    "float64.",
}


def maximize(
    log_likelihood: Callable[[Any], Array],
    start: Any,
    *,
    errors: Literal["model", "robust"] | None = None,
    counts: Numbers | None = None,
    sampling_weights: Numbers | None = None,
    expected_counts: Numbers | None = None,
    weights: None = None,
) -> LikelihoodFit:
    """Fits any smooth log-likelihood that is written in JAX, by a safeguarded Newton's method.

    The estimates are differentiable in the weights, and in whatever the function closes over. If
    there are several maxima, it finds one that is uphill from `start`.

    Args:
        log_likelihood: A function of the parameters that gives a vector, with one value for each
            independent unit, such as a patient. It may be NaN where the parameters are not allowed.
        start: A vector, or a pytree such as a dict of arrays, whose paths name the estimates.
        errors: `"model"` inverts the observed information. `"robust"` is the sandwich, which a
            pairwise likelihood needs, or any other that is not the data's own. The default
            is `"model"`, except with sampling weights.
        counts: As for `binary`.
        sampling_weights: As for `binary`.
        expected_counts: As for `binary`.
        weights: Refused, because it does not say which of those three it is.

    Returns:
        The estimates as a vector, with their errors and Wald tests, and as `params` in the shape
        of `start`. If the maximum does not exist or is not unique, `ok` is false, the numbers are
        NaN, and a concrete call warns with why.

    Raises:
        ValueError: If the function gives no vector; or, in a concrete call, if it or its first two
            derivatives are not finite at `start`.

    Examples:
        >>> counts = jnp.array([2.0, 0.0, 3.0, 7.0])
        >>> found = jo.analysis.maximize(
        ...     lambda p: jax.scipy.stats.poisson.logpmf(counts, p["rate"]), {"rate": 1.0}
        ... )
        >>> round(float(found.params["rate"]), 3), round(float(found.stderr[0]), 3)
        (3.0, 0.866)
    """
    kind, given = named_weights(counts, sampling_weights, expected_counts, weights)
    is_sampled = kind == "sampling_weights"
    errors = errors or ("robust" if is_sampled else "model")
    check_choice("errors", errors, ("model", "robust"))
    check_errors_suit_weights(errors, kind)
    if not callable(log_likelihood):
        raise ValueError(
            "log_likelihood must be a function of the parameters, but it is a "
            f"{type(log_likelihood).__name__}."
        )
    packing, names, vector = _read_start(start)
    function = Closure.of(lambda at: _as_terms(log_likelihood(packing.unpack(at)), at), vector)
    size = 4.0 * vector.nbytes * (len(vector) + math.prod(function.shape))
    check_fits(size, "The curvature of this likelihood", "Use fewer parameters, or counts=.")
    counted = np.ones(function.shape, bool)
    by_unit = counted if given is None else read_weights(given, counted, kind)
    by_unit = (averaging_one(by_unit) if is_sampled else by_unit).astype(vector.dtype)
    if given is None or is_sampled:
        found = run(find_maximum, function, vector, by_unit, errors=errors, is_sampled=is_sampled)
    else:
        least = _AMPLE_SAMPLE if kind == "expected_counts" else (by_unit > 0).sum()
        found = _search_enlarged(function, vector, by_unit, least, errors)
    if is_traced(found):
        found = with_notes(found, {Status.COLLINEAR: Note.NOT_CONVERGED})  # It has no covariates.
    else:
        _report(jax.device_get(found), names)
    fit = LikelihoodFit(
        estimate=found.estimate,
        stderr=found.stderr,
        p_value=found.p_value,
        ok=(found.status if is_traced(found) else jax.device_get(found.status)) == Status.CONVERGED,
        names=names,
        cov=found.cov,
        log_likelihood=found.log_likelihood,
        rows=found.rows,
        _packing=packing,
        _errors=errors,
    )
    return on_device(fit)._replace(_basis=found.basis)


def _search_enlarged(
    function: Closure, start: AnyArray, weights: AnyArray, least: Any, errors: str
) -> Maximum:
    """`find_maximum`, with the weights scaled up to a total of at least `least` while it runs.

    The search measures its steps in standard errors. Where the weights add up to 1 those can be so
    wide that a real peak looks like an asymptote.
    """
    shortfall = least / held_fixed(weights.sum())
    factor = numpy_unless_traced(shortfall).maximum(shortfall, 1).astype(weights.dtype)
    found = run(find_maximum, function, start, weights * factor, errors=errors, is_sampled=False)
    cov = found.cov * factor
    stderr, p_value = wald(found.estimate, cov)
    return found._replace(
        stderr=stderr,
        p_value=p_value,
        cov=cov,
        basis=found.basis._replace(cov=found.basis.cov * factor),
        log_likelihood=found.log_likelihood / factor,
        rows=found.rows / factor,
    )


def _read_start(start: Any) -> tuple[Packing, tuple[str, ...], AnyArray]:
    """The structure of `start`, the names of its entries, and those entries as one vector.

    A list of plain numbers is one vector, and a pandas Series is a dict.
    """

    def is_vector(node: object) -> bool:
        return isinstance(node, list) and bool(node) and all(map(_is_number, node))

    check_nesting("start", start)
    start = dict(start.items()) if hasattr(start, "iloc") and start.ndim == 1 else start
    paths, structure = jax.tree.flatten_with_path(start, is_leaf=is_vector)
    labels = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
    leaves = [
        read_floats(f"start {label}".strip(), x)
        for label, (_, x) in zip(labels, paths, strict=True)
    ]
    count = sum(leaf.size for leaf in leaves)
    check_limit(count, MOST_ESTIMATES, "start has {} parameters", "Use an optimiser from Optax.")
    if not count:
        raise ValueError("start has no parameters. Give a vector, or a dict of numbers and arrays.")
    vector = numpy_unless_traced(leaves).concatenate([leaf.ravel() for leaf in leaves])
    packing = Packing(structure, tuple(leaf.shape for leaf in leaves))
    dtype = float_dtype([leaf for _, given in paths for leaf in jax.tree.leaves(given)])
    return packing, packing.names(labels), require_finite("start", vector).astype(dtype)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number) or getattr(value, "shape", None) == ()


def _as_terms(values: Any, params: Array) -> Array:
    """Checks that the user's function gave one value for each unit."""
    shape = getattr(values, "shape", None)
    if shape is None or len(shape) != 1 or not shape[0]:
        found = f"a {type(values).__name__}" if shape is None else f"the shape {shape}"
        raise ValueError(
            f"log_likelihood must give a vector with one value for each independent unit, but it "
            f"gives {found}. Do not sum or average over the units, but do sum within each."
        )
    return jnp.asarray(values).astype(params.dtype)


def _report(found: Maximum, names: tuple[str, ...]) -> None:
    """Says why a concrete fit failed."""
    if found.status == Status.INVALID:
        raise ValueError(
            "log_likelihood, or one of its first two derivatives, is not finite at start. Start "
            "where the model allows all the data, drop any unit that is NaN, and prefer "
            "jax.nn.log_sigmoid and its like to the log of a probability."
        )
    if found.status != Status.CONVERGED:
        undetermined = [names[at] for at in np.flatnonzero(found.is_undetermined)]
        cause = _CAUSES[Status(int(found.status))].format(undetermined[:12])
        warn(f"The fit failed, and gives NaN: {cause}", FailedFitWarning)
