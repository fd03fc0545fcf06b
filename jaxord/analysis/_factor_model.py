"""Fitting a factor model to correlations by diagonally weighted least squares.

The errors are those of Muthén, du Toit and Spisic (1997), and the test that of Asparouhov and
Muthén (2010).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import (
    AnyArray,
    Flags,
    by_precision,
    inverse_root,
    matmul,
    outer,
    poison,
    sign_of,
    with_diagonal,
)
from jaxord._base.pytree import static
from jaxord._numerics import normal
from jaxord._reading.items import LEAST_ROWS
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import AS_IS
from jaxord.analysis._core.solver import Equations, Evaluation, Step, Stopping, solve
from jaxord.analysis._core.sweep import invert, sweep
from jaxord.analysis._factor_pattern import Pattern
from jaxord.analysis._results import FactorFit
from jaxord.analysis._wald import wald

# For each start of a bifactor model, the log of the factor that scales the general loadings: up in
# every other group, and down in the rest.
_TILTS = np.array([-0.3, -0.13, 0.13, 0.3])


def _principal_axes(corr: Array, weight: np.ndarray) -> tuple[Array, Array]:
    """Rough loadings and factor correlations, from each factor's first principal axis.

    `weight` has a column for each factor, which is 0 for the items that do not load on it. The axes
    come from power iteration. With loadings `s a` along a unit axis `a`, the correlations off the
    diagonal give `a' R a = s^2 (1 - sum(a^4))`, which is solved for `s`.
    """
    weight = weight.astype(corr.dtype)

    def improve(_: Array, axes: Array) -> Array:
        axes = weight * matmul(corr, axes)
        return axes * lax.rsqrt(jnp.sum(axes**2, axis=0, keepdims=True))

    axes = lax.fori_loop(0, 12, improve, corr[:, np.argmax(weight, axis=0)] * weight)
    shared = matmul(axes.T, matmul(with_diagonal(corr, 0), axes))
    size = jnp.sqrt(jnp.maximum(jnp.diagonal(shared), 0.1) / (1 - jnp.sum(axes**4, axis=0) * 0.99))
    return jnp.clip(axes * size[None], -0.95, 0.95), jnp.clip(shared / outer(size, size), -0.8, 0.8)


def _start(corr: Array, pattern: Pattern, tilt: Array | float = 1.0) -> Array:
    """Starting values from the principal axes, which also find the signs of reversed items.

    A nested factor starts from the correlations that the wider ones leave unexplained, after their
    loadings have been scaled by `tilt`.
    """
    free, is_nested = np.array(pattern.rows), pattern.is_nested
    # The items that load on one factor alone say best where that factor lies.
    is_pure = np.sum(free & ~is_nested, axis=1, keepdims=True) == 1
    loadings, between = _principal_axes(corr, free * np.where(is_pure, 1, 0.3))
    if is_nested.any():
        # A wide axis takes in some of what the narrow factors explain.
        wide = jnp.where(is_nested[None], 0, 0.9 * tilt * loadings)
        narrow = _principal_axes(corr - matmul(wide, wide.T), free)[0]
        loadings = jnp.where(is_nested[None], narrow, wide)
        between = jnp.where(is_nested[:, None] | is_nested[None], 0, between)
    residuals = np.zeros(len(pattern.residual_pairs), corr.dtype)
    return jnp.concatenate([loadings.T[pattern.places], between[pattern.factor_pairs], residuals])


class _LeastSquares(Equations):
    """Gauss and Newton's method, with residuals in units of each correlation's standard error.

    Attributes:
        observed: The items' correlations, in the order of `triu_indices`.
        precision: One over the standard error of each.
        pattern: The model.
    """

    observed: Array
    precision: Array
    pattern: Pattern = static()

    def residuals(self, params: Array) -> tuple[Array, Array]:
        """The scaled residuals, and the Jacobian of the implied correlations on that scale."""
        implied, jacobian = self.pattern.implied(params)
        return (self.observed - implied) * self.precision, jacobian * self.precision[:, None]

    def evaluate(self, params: Array) -> Evaluation:
        """The sum of squares, with `J' r` for the score and `J' J` for the information."""
        residual, jacobian = self.residuals(params)
        # The residuals' rounding does not shrink with them, so a constant keeps the loss above it.
        loss = jnp.sum(residual**2) + jnp.sum(self.precision)
        information = matmul(jacobian.T, jacobian)
        if self.pattern.is_nested.any():
            # Some directions are so flat that the residuals' own curvature decides the step.
            curvature = jax.jacfwd(lambda x: matmul(residual, self.residuals(x)[1]))(params)
            exact = information - curvature
            information = jnp.where(jnp.isnan(jnp.sum(invert(exact))), information, exact)
        return Evaluation(loss, matmul(residual, jacobian), information)

    def stopping(self, like: Array) -> Stopping:
        tolerance = by_precision(like, single=1e-5, double=1e-9)
        return Stopping(tolerance, tolerance, 500)

    def step(self, params: Array, at: Evaluation, last: Step) -> Step:
        """Newton's step, of at most 0.5 in any parameter; NaN where the model is not identified."""
        swept = sweep(at.information, at.score)
        size = poison(~jnp.any(swept.held), jnp.max(jnp.abs(swept.solution)))
        return Step(swept.solution * jnp.minimum(1, 0.5 / size), size, jnp.sum(swept.held))


def _best_of_several_starts(corr: Array, equations: _LeastSquares) -> Array:
    """The best optimum of a bifactor model, from a start for each of `_TILTS`."""
    pattern = equations.pattern
    groups = np.array(pattern.rows)[:, pattern.is_nested]
    sides = groups @ np.resize([1, -1], groups.shape[1])
    tilts = np.exp(np.outer(_TILTS, sides)).astype(corr.dtype)
    found = jax.vmap(lambda tilt: solve(equations, _start(corr, pattern, tilt[:, None])))(tilts)
    return found.params[jnp.argmin(jnp.where(found.converged, found.loss, jnp.inf))]


def _with_positive_first_loadings(params: Array, pattern: Pattern) -> Array:
    """Mirrors each factor whose first loading is negative, along with its correlations."""
    factor = pattern.places[0]
    signs = sign_of(params[np.unique(factor, return_index=True)[1]])
    residuals = np.ones(len(pattern.residual_pairs), params.dtype)
    between = outer(signs, signs)[pattern.factor_pairs]
    return params * jnp.concatenate([signs[factor], between, residuals])


def _is_improper(params: Array, pattern: Pattern) -> Array:
    """Whether the residuals or the factors have covariances that no variables can have."""
    loadings, between = pattern.matrices(params)
    unique = 1 - jnp.sum(matmul(loadings, between) * loadings, axis=1)  # The residual variances.
    improper = jnp.any(unique < 0)
    if len(pattern.factor_pairs[0]):
        improper |= jnp.isnan(jnp.sum(invert(between)))
    if pattern.residual_pairs:
        items = np.unique(pattern.residual_pairs)
        cov = with_diagonal(pattern.residual_cov(params), unique[None])[np.ix_(items, items)]
        improper |= jnp.isnan(jnp.sum(invert(cov)))
    return improper


def _scaled_statistic(
    squares: Array, leftover: Array, df: int, is_expected: Flags
) -> tuple[Array, Array]:
    """A sum of squares with the mean and variance of a chi-square; and its noncentrality.

    In large samples the sum has the mean `tr(M)` and the variance `2 tr(M M)`, where `M` is
    `leftover`. The noncentrality is estimated by the excess over `df`. Expected counts have no
    noise to take off, so theirs is the whole scaled sum.
    """
    if not df:
        return jnp.zeros_like(squares), jnp.zeros_like(squares)
    scale = jnp.sqrt(df / jnp.sum(leftover * leftover.T))
    statistic = df + (squares - jnp.trace(leftover)) * scale
    return statistic, jnp.where(is_expected, squares * scale, statistic - df)


def _chi_square_tail(statistic: Array, df: int) -> Array:
    """The upper tail of a chi-square, by its finite sum. `gammaincc` would be two long loops.

    With `h = statistic / 2`, it is the sum of `exp(-h) h^k / k!` over `k = 0, 1, ...` below `df /
    2`. For an odd `df`, `k` starts at 1/2, and the two tails of a normal are added.
    """
    half = jnp.maximum(statistic / 2, 1e-30)
    powers = np.arange(df % 2 / 2, df / 2, dtype=half.dtype)
    log_factorials = np.array([math.lgamma(power + 1) for power in powers], half.dtype)
    tail = jnp.sum(jnp.exp(powers * jnp.log(half) - half - log_factorials))
    return jnp.minimum(tail + 2 * normal.cdf(-jnp.sqrt(2 * half)) if df % 2 else tail, 1)


def _indices(
    excess: Array, df: int, worst: Array, misses: Array, items: int, freedom: Array
) -> dict[str, Array]:
    """The fit indices, by lavaan's conventions.

    `excess` is the noncentrality, and `worst` that of the baseline of uncorrelated items, which
    has `df0`. CFI is `1 - excess / max(excess, worst)` and RMSEA `sqrt(excess / df / freedom)`,
    both with `excess` at least 0, and TLI is `1 - (excess / df) / (worst / df0)`. SRMR averages the
    squared `misses` of the correlations over the lower triangle, with the zeros on its diagonal.
    """
    misfit = jnp.maximum(excess, 0)
    squares = jnp.stack([misfit / max(df, 1) / freedom, jnp.sum(misses**2) / (len(misses) + items)])
    rmsea, srmr = squares * inverse_root(squares)  # A root whose slope is finite at a perfect fit.
    return {
        "cfi": 1 - misfit / jnp.where(misfit > 0, jnp.maximum(misfit, worst), 1),
        "tli": 1 - excess / max(df, 1) / (worst / len(misses)),
        "rmsea": rmsea,
        "srmr": srmr,
    }


@kernel(crop=AS_IS, effort="light")
def fit(
    corr: Array, cov: Array, rows: AnyArray, is_expected: Flags = False, *, pattern: Pattern
) -> FactorFit:
    """Fits the items' correlations, given the covariance of those and the number of rows.

    In units of the correlations' errors, let `J` be the Jacobian and `G` their covariance. The
    estimates move by `B = (J' J)^-1 J'` times the correlations, so their covariance is `B G B'`;
    and `(I - J B) G` sets the distribution of the sum of squares.

    `is_expected` says that they come from expected counts, which get no small-sample corrections.
    """
    freedom = jnp.where(is_expected, rows, rows - 1)
    observed, precision = corr[np.triu_indices(len(corr), 1)], lax.rsqrt(jnp.diagonal(cov))
    equations = _LeastSquares(observed, precision, pattern)
    if pattern.has_ridge():
        start = _best_of_several_starts(*lax.stop_gradient((corr, equations)))
    else:
        start = _start(corr, pattern)
    solution = solve(equations, start)
    params = _with_positive_first_loadings(poison(solution.converged, solution.params), pattern)

    residual, jacobian = equations.residuals(params)
    noise = cov * outer(precision, precision)
    sensitivity = matmul(invert(matmul(jacobian.T, jacobian)), jacobian.T)
    moved = matmul(sensitivity, noise)
    estimates_cov = matmul(moved, sensitivity.T) * rows / freedom
    ok = jnp.isfinite(jnp.sum(estimates_cov)) & (is_expected | (rows > LEAST_ROWS))

    df = len(residual) - len(params)
    squares, at_zero = (jnp.sum(x**2) * freedom / rows for x in (residual, observed * precision))
    leftover = noise - matmul(jacobian, moved)
    chi_square, excess = _scaled_statistic(squares, leftover, df, is_expected)
    _, worst = _scaled_statistic(at_zero, noise, len(observed), is_expected)
    p_value = _chi_square_tail(chi_square, df) if df else jnp.nan * chi_square
    measures = {"chi_square": chi_square, "fit_p_value": p_value}
    measures |= _indices(excess, df, worst, residual / precision, len(corr), freedom)

    params, estimates_cov = poison(ok, params), poison(ok, (estimates_cov + estimates_cov.T) / 2)
    stderr, p_values = wald(params, estimates_cov)
    return FactorFit(
        params,
        stderr,
        p_values,
        ok,
        (),
        estimates_cov,
        df=jnp.asarray(df, jnp.int32),
        heywood=ok & _is_improper(params, pattern),
        **{name: poison(ok, value) for name, value in measures.items()},  # type: ignore[arg-type]
    )
