"""The delta method: functions of a fit's estimates, with their covariance."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, diagonal, matmul, outer, poison
from jaxord._base.limits import check_result
from jaxord._base.placement import is_traced
from jaxord._reading.formula import spelling
from jaxord._reading.labels import row_labels
from jaxord._tracing.closure import Closure, run
from jaxord.analysis._core.covariance import LARGEST_DF, Basis
from jaxord.analysis._packing import names_of
from jaxord.analysis._wald import Estimates, Nulls, over_batch, read_null, two_sided

_STAND_INS = (0.7, -1.3)  # Replace an estimate that is NaN. No usual function is flat at both.
_FAR = (40.0, 80.0)  # An infinite estimate is put this far beyond the finite ones.
_NEGLIGIBLE = 1e-3  # How far those replacements may move a value, in its standard errors.
_VANISHED = 1e-12  # What they may move one that has reached its limit, and has no error.
_MUCH = 0.1
_ROUNDING = 0.01  # The largest share of a variance that may be rounding error.


class Derived(NamedTuple):
    """The arrays of a `DerivedFit`."""

    estimate: Array
    stderr: Array
    p_value: Array
    ok: Array
    cov: Array
    df: Array | None


def derive(
    function: Callable[[Any], Any], fit: Estimates, null: Any, by_name: bool
) -> tuple[Derived, tuple[str, ...], Nulls]:
    """Does `Analysis.derive`, and returns the new fit's arrays, and its values' names and nulls."""
    estimate, cov = fit.estimate, fit.cov
    if not callable(function):
        raise ValueError(
            f"derive takes a function of the estimates, such as jnp.exp, but was given a "
            f"{type(function).__name__}."
        )
    function = _taking_a_vector(function, fit.names) if by_name else function
    batch = cov.shape[:-2]
    names: list[str] = []

    def flat(vector: Array) -> Array:
        """The function's values as one array. Tracing it fills in `names`."""
        found = function(vector.reshape(estimate.shape[len(batch) :]))
        check_result("derive's function", found)
        parts = [(path, jnp.asarray(x).astype(vector.dtype)) for path, x in _entries(found, "")]
        names.extend(name for path, x in parts for name in names_of(path, x.shape, "derived"))
        if not names:
            raise ValueError(
                "derive's function returns nothing. Return an array, or a dict of them."
            )
        is_number = len(parts) == 1 and not parts[0][0] and not parts[0][1].ndim
        return parts[0][1] if is_number else jnp.concatenate([x.ravel() for _, x in parts])

    try:
        closure = Closure.of(flat, np.zeros(cov.shape[-1], cov.dtype))
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(
            "derive's function calls NumPy, whose slopes JAX cannot find. Write it with jax.numpy, "
            "as in jnp.exp."
        ) from error
    _check_indices(function, estimate.shape[len(batch) :], cov.dtype)
    values, nulls = _read_nulls(null, tuple(names), cov.dtype)
    return run(_derive_all, closure, estimate, cov, fit.df, fit.basis, values), tuple(names), nulls


def _taking_a_vector(
    function: Callable[[Any], Any], names: tuple[str, ...]
) -> Callable[[Any], Any]:
    def call(estimate: Array) -> Any:
        return function(_ByName(zip(names, jnp.ravel(estimate), strict=True)))

    return call


class _ByName(dict[str, Array]):
    def __missing__(self, name: object) -> Array:
        if found := [value for own, value in self.items() if spelling(own) == spelling(name)]:
            return found[0]
        raise ValueError(f"There is no estimate {name!r}. The estimates are {list(self)[:30]}.")


def _read_nulls(null: Any, names: tuple[str, ...], dtype: np.dtype) -> tuple[AnyArray, Nulls]:
    """The null of each value, with NaN for one that has none; and the same for a static field."""
    is_tested = np.full(len(names), null is not None)
    if isinstance(null, Mapping) or row_labels(null):
        given = dict(null.items())
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"null names {unknown[0]!r}, but the values are {list(names[:30])}.")
        is_tested, null = np.array([x in given for x in names]), [given.get(x, 0.0) for x in names]
    values = poison(is_tested, read_null(0.0 if null is None else null, len(names), dtype))
    known = [...] * len(names) if is_traced(values) else values.tolist()
    return values, tuple(x if tested else None for x, tested in zip(known, is_tested, strict=True))


def _check_indices(function: Callable[[Any], Any], shape: tuple[int, ...], dtype: Any) -> None:
    """Raises if the function indexes beyond the estimates.

    JAX would silently take the last one instead, so the function is tried on a NumPy array. That
    is the only index which JAX has let pass and NumPy refuses.
    """

    def call() -> None:
        function(np.full(shape, 0.5, dtype))

    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(call)
    except IndexError as error:
        raise ValueError(
            f"derive's function has an index that is too large ({error}). The fit has "
            f"{math.prod(shape)} estimates, counted from 0, and fit.names lists them."
        ) from None
    except (AttributeError, TypeError, ValueError):
        pass  # It needs a JAX array, which it will get.


def _entries(tree: Any, path: str) -> Iterator[tuple[str, Any]]:
    """The values of nested dicts with their paths, as they were written; JAX would sort them."""
    fields = tree._asdict() if hasattr(tree, "_asdict") else tree
    if isinstance(fields, Mapping):
        for key, value in fields.items():
            yield from _entries(value, f"{path}.{key}" if path else str(key))
    elif tree is not None:
        yield path, tree


def _derive_all(
    function: Closure,
    estimate: Array,
    cov: Array,
    df: Array | None,
    basis: Basis | None,
    null: Array,
) -> Derived:
    """The delta method, with errors and p-values, for each fit of a batch."""

    def one(estimate: Array, cov: Array, df: Array | None) -> Derived:
        variances = jnp.nan_to_num(diagonal(cov), posinf=0)
        values, cov, jacobian = _propagated(function, estimate.ravel(), cov, basis)
        stderr = jnp.sqrt(jnp.maximum(jnp.diagonal(cov), 0))
        if df is not None and df.ndim:
            if basis is not None and basis.df_of is not None:
                df = basis.df_of(matmul(jacobian, basis.matrix))
            else:  # The fewest among the estimates that give a value much of its variance.
                parts = jacobian**2 * variances[None]
                matters = parts >= _MUCH * jnp.max(parts, axis=1, keepdims=True)
                df = jnp.nanmin(jnp.where(matters, df[None], LARGEST_DF), axis=1)
            df = poison(~jnp.isnan(values), df).reshape(function.shape)
        each = None if df is None else jnp.broadcast_to(df.ravel(), values.shape)
        p_value = two_sided((values - jnp.nan_to_num(null)) / stderr, each)
        p_value = jnp.where(jnp.isnan(null), np.nan, p_value)
        estimate, stderr, p_value = (x.reshape(function.shape) for x in (values, stderr, p_value))
        return Derived(estimate, stderr, p_value, jnp.all(jnp.isfinite(values)), cov, df)

    return over_batch(one, cov.ndim - 2)(estimate, cov, df)


def _propagated(
    function: Closure, estimate: Array, cov: Array, basis: Basis | None
) -> tuple[Array, Array, Array]:
    """The function's values; `J cov J'` for its Jacobian `J`; and `J`.

    A contrast would turn a NaN that it multiplies by zero into NaN. So the function is evaluated
    at two stand-ins for each estimate that is not finite, and the values that depend on those are
    lost. An infinite intercept stands far out, where a probability has reached its limit.
    """
    is_known = jnp.isfinite(estimate + jnp.diagonal(cov))
    is_missing = ~is_known & ~jnp.isinf(estimate)
    known = jnp.where(is_known, estimate, 0)
    far = jnp.max(jnp.abs(known)) + np.array(_FAR, cov.dtype)[:, None]
    limits = jnp.where(estimate[None] > 0, far, -far)
    stand_ins = jnp.where(is_missing[None], np.array(_STAND_INS, cov.dtype)[:, None], limits)
    points = jnp.where(is_known[None], known[None], jax.lax.stop_gradient(stand_ins))

    def twice(at: Array) -> tuple[Array, Array]:
        values = function(at).ravel()
        return values, values

    slopes, values = jax.vmap(jax.jacfwd(twice, has_aux=True))(points)
    jacobian = jnp.where(is_known[None], slopes[0], 0)
    is_finite = jnp.isfinite(values[0] + jnp.sum(jacobian, axis=1))
    jacobian = jnp.where(is_finite[:, None], jacobian, 0)
    cov = jnp.where(outer(is_known, is_known), cov, 0)
    # Large variances that cancel leave only their rounding, as those of intercepts at year 0 do.
    sizes = jnp.abs(jacobian) * jnp.sqrt(jax.lax.stop_gradient(diagonal(cov)))[None]
    uncancelled = jnp.sum(sizes, axis=1)
    eps, in_basis = float(jnp.finfo(cov.dtype).eps), jacobian
    if basis is not None:  # Then it is the errors that cancel, and not their squares.
        in_basis, cov, eps = matmul(jacobian, basis.matrix), basis.cov, eps**2 / _ROUNDING * 4
    cov = matmul(matmul(in_basis, cov), in_basis.T)
    is_finite &= eps * uncancelled**2 <= _ROUNDING * diagonal(cov)

    # A value depends on the stand-ins if it has a slope in them, or differs between the two.
    dependence = jnp.sum(jnp.where(is_known[None, None], 0, jnp.abs(slopes)), axis=(0, 2))
    dependence += jnp.abs(values[1] - values[0])
    allowed = _NEGLIGIBLE * jnp.sqrt(jnp.abs(jnp.diagonal(cov)))
    is_unaffected = dependence <= allowed + jnp.where(jnp.any(is_missing), 0, _VANISHED)
    exists = is_finite & (jnp.all(is_known) | (is_unaffected & jnp.any(is_known)))
    return poison(exists, values[0]), poison(outer(exists, exists), (cov + cov.T) / 2), jacobian
