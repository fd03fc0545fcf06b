"""Correlations of binary variables from other measures of their association."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import (
    AnyArray,
    by_precision,
    float_dtype,
    inverse_root,
    numpy_unless_traced,
    outer,
    poison,
    require,
    with_diagonal,
)
from jaxord._base.errors import InfeasibleError
from jaxord._base.placement import is_traced
from jaxord._matching.inputs import mirrored, read_square, symmetrized
from jaxord._reading.labels import align_square, row_labels
from jaxord._reading.numbers import read_floats

# Replaces the joint probability of a pair that the check of triples must skip. It is so large that
# no triple with that pair looks impossible.
_SKIPPED = 9


def corr_from_joint_probs(joint: Numbers) -> Array:
    """The correlation matrix of binary variables with given pairwise joint probabilities.

    Checks the conditions of Leisch, Weingessel and Hornik (1998), which are necessary but not
    sufficient: `max(p_i + p_j - 1, 0) <= p_ij <= min(p_i, p_j)` for each pair, and
    `p_i + p_j + p_k - p_ij - p_ik - p_jk <= 1` for each triple.

    Args:
        joint: `P(X_i = 1, X_j = 1)`, with the marginal `P(X_i = 1)` on the diagonal.

    Returns:
        The target for `match(Binary(diagonal), ...)`. With traced input, the pairs that are part
        of a failed condition are NaN.

    Raises:
        InfeasibleError: Naming the pair or the triple that fails.

    Examples:
        >>> round(float(jo.corr_from_joint_probs([[0.5, 0.4], [0.4, 0.5]])[0, 1]), 4)
        0.6
    """
    matrix, names = read_square("joint", joint)
    matrix = _require_probabilities("The diagonal of joint", matrix.diagonal(), matrix, names)
    corr, pair_ok, triple_excess = _check_joint(matrix.astype(float_dtype(joint)))
    if not is_traced(corr):
        _report_joint(np.asarray(matrix), names, np.asarray(pair_ok), np.asarray(triple_excess))
    return corr


def corr_from_odds_ratios(p: Numbers, odds_ratios: Numbers) -> Array:
    """The correlation matrix of binary variables with given means and pairwise odds ratios.

    Args:
        p: `P(X_i = 1)` for each variable.
        odds_ratios: A symmetric matrix, whose diagonal is ignored, or one number for every pair.
            0 and infinity give the pair's bounds.

    Returns:
        The target for `match(Binary(p), ...)`, which checks that the pairs fit together.

    Raises:
        ValueError: If a mean is not a probability, or an odds ratio is negative.

    Examples:
        >>> round(float(jo.corr_from_odds_ratios([0.5, 0.5], 9.0)[0, 1]), 4)
        0.5
    """
    aligned, labels = align_square("odds_ratios", odds_ratios, row_labels(p))
    means, given = read_floats("p", p), read_floats("odds_ratios", aligned)
    if means.ndim != 1 or given.shape not in ((), means.shape * 2):
        raise ValueError(
            f"p has shape {means.shape} and odds_ratios {given.shape}. Give d probabilities, and a "
            "(d, d) matrix or one number for every pair."
        )
    names = labels or range(len(means))
    means = _require_probabilities("p", means, means, names)
    xp = numpy_unless_traced(given)
    ratios = mirrored(xp.where(np.eye(len(means), dtype=bool), 1, given))
    # On this scale 0 and infinity are ordinary numbers, and rounding is relative.
    bounded = 1 / (1 + xp.abs(ratios))
    ratios = require(
        (ratios >= 0) & (xp.abs(bounded - bounded.T) <= 1e-6),
        ratios,
        lambda i, j: (
            f"odds_ratios is {ratios[i, j]:.6g} at ({names[i]!r}, {names[j]!r}) and "
            f"{ratios[j, i]:.6g} at ({names[j]!r}, {names[i]!r}), but it must be symmetric and not "
            "negative. Exponentiate log odds ratios; a whole triangle may be left as NaN."
        ),
    )
    dtype = float_dtype(p, odds_ratios)
    return _from_odds_ratios(means.astype(dtype), ratios.astype(dtype))


def _require_probabilities(
    subject: str, p: AnyArray, array: AnyArray, names: Sequence[Hashable]
) -> AnyArray:
    """Returns `array`, once each entry of `p` is known to lie in [0, 1]."""
    return require(
        (p >= 0) & (p <= 1),
        array,
        lambda i: (
            f"{subject} is {p[i]:.6g} for variable {names[i]!r}, but a probability must lie in "
            "[0, 1]. Divide percentages by 100."
        ),
    )


def _standardize(covariance: Array, p: Array) -> Array:
    """The correlations of binary variables with these covariances and means."""
    scale = inverse_root(p * (1 - p))
    return with_diagonal(covariance * outer(scale, scale), 1)


def _slack(joint: AnyArray) -> float:
    """By how much a condition may fail through rounding alone."""
    return by_precision(joint, single=5e-7, double=1e-12)


@jax.jit
def _check_joint(joint: Array) -> tuple[Array, Array, Array]:
    """The correlations, whether each pair is within its bounds, and each pair's excess.

    The excess is the greatest `p_i + p_j + p_k - p_ij - p_ik - p_jk - 1` over the third variables
    `k`. It must not be positive.
    """
    joint = symmetrized(joint)
    p = jnp.diagonal(joint)
    total = p[:, None] + p[None, :]
    lower, upper = jnp.maximum(total - 1, 0), jnp.minimum(p[:, None], p[None, :])
    pair_ok = (joint >= lower - _slack(p)) & (joint <= upper + _slack(p))
    # For each pair, the third variable that makes the union of the three events most probable.
    # Taking a row at a time needs d^2 of memory, not d^3.
    pairs = with_diagonal(lax.stop_gradient(jnp.where(pair_ok, joint, _SKIPPED)), _SKIPPED)
    third = lax.map(lambda row: jnp.max((p - row)[None, :] - pairs, axis=1), pairs)
    excess = total - pairs + third - 1
    corr = _standardize(joint - outer(p, p), p)
    return with_diagonal(poison(pair_ok & (excess <= _slack(p)), corr), 1), pair_ok, excess


def _report_joint(
    joint: np.ndarray, names: Sequence[Hashable], pair_ok: np.ndarray, excess: np.ndarray
) -> None:
    """Raises for the first impossible pair, or else for the worst impossible triple, if any."""
    p = joint.diagonal()
    if not pair_ok.all():
        i, j = np.argwhere(~pair_ok)[0]
        raise InfeasibleError(
            f"The joint probability of the pair ({names[i]!r}, {names[j]!r}) is {joint[i, j]:.6g}, "
            f"but marginals of {p[i]:.6g} and {p[j]:.6g} allow only {max(p[i] + p[j] - 1, 0):.6g} "
            f"to {min(p[i], p[j]):.6g} ({np.sum(~pair_ok) // 2} pair(s) fail). Move it into that "
            "range; the diagonal holds the marginals."
        )
    if excess.max() > _slack(excess):
        i, j = divmod(int(excess.argmax()), len(p))
        gain = p - joint[i] - joint[j]
        gain[[i, j]] = -np.inf
        triple = tuple(names[k] for k in sorted([i, j, int(gain.argmax())]))
        raise InfeasibleError(
            f"The triple {triple} is impossible: its three marginals minus its three joint "
            f"probabilities come to {1 + excess.max():.6g}, which must not exceed 1. Raise the "
            "joint probabilities, or lower the marginals."
        )


@jax.jit
def _from_odds_ratios(p: Array, ratios: Array) -> Array:
    """Solves each 2 x 2 table for its covariance, which is the root of a quadratic."""
    # Recoding one variable inverts the odds ratio, so only ratios up to 1 need solving.
    strong = ratios > 1
    ratio = jnp.where(strong, 1 / jnp.where(strong, ratios, 1), ratios)
    a, b = p[:, None], jnp.where(strong, 1 - p[None, :], p[None, :])
    # The covariance c solves (ab + c)(a'b' + c) = ratio (ab' - c)(a'b - c), with x' = 1 - x.
    linear = a * b + (1 - a) * (1 - b) + ratio * (a * (1 - b) + (1 - a) * b)
    constant = (1 - ratio) * a * b * (1 - a) * (1 - b)
    discriminant = (1 - (1 - ratio) * (a + b)) ** 2 + 4 * ratio * (1 - ratio) * a * b
    # This form of the quadratic formula does not divide by `1 - ratio`, which may be 0.
    root = jnp.sqrt(jnp.maximum(discriminant, jnp.finfo(p.dtype).tiny))
    covariance = jnp.where(strong, 2 * constant, -2 * constant) / (linear + root)
    return _standardize((covariance + covariance.T) / 2, p)
