"""Sandwich covariances, from each cluster's share of the score and of the information.

The corrections for few clusters work where the whole information is the identity. There a cluster's
share `M` of it has eigenvalues between 0 and 1, which are its leverages. The clusters are the last
axis of every array, where they vectorise.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxord._base.aliases import Errors
from jaxord._base.arrays import (
    by_precision,
    diagonal,
    matmul,
    poison,
    short_sum,
    small_matmul,
)
from jaxord._numerics import spectral
from jaxord._runtime.control import run_if
from jaxord._runtime.steering import apart
from jaxord.analysis._core.design import FEW_TERMS, cross_products, total
from jaxord.analysis._core.model import Fitted

_POWERS = {"kauermann-carroll": 1, "mancl-derouen": 2}  # Of the inverse root of `1 - M`.
_ALONE = 1e-3  # A leverage this near 1 is a cluster's alone, as is an estimate that leans so much.
_SMALL_LEVERAGE = 0.3  # Up to here a polynomial gives that power.
_FEW_CLUSTERS = 6  # So few seldom have such small leverages.
LARGEST_DF = 1e9


class Basis(NamedTuple):
    """The estimates are `matrix` times well-scaled parameters, whose covariance is `cov`.

    Attributes:
        df_of: Gives the degrees of freedom of any contrasts of those parameters, as rows.
    """

    matrix: Array
    cov: Array
    df_of: Partial | None = None


class Covariance(NamedTuple):
    """The covariance of a model's parameters, and what it says of the estimates.

    Attributes:
        matrix: The covariance; NaN if it does not exist.
        rests_on_one: Marks the estimates that a single cluster decides, which have no error.
        df_of: As in `Basis`.
        effective_clusters: How many equal clusters would share the information as evenly.
    """

    matrix: Array
    rests_on_one: Array | None = None
    df_of: Partial | None = None
    effective_clusters: Array | None = None


def covariance(
    fitted: Fitted, contrasts: Array, frequencies: Array, sampling: Array | None, errors: Errors
) -> Covariance:
    """The covariance of the parameters, from which the estimates are `contrasts @ params`.

    A cluster's *influence* is the inverse information times its score. A sandwich is the sum of the
    influences' outer products. A frequency repeats a cluster, so it multiplies that product once; a
    sampling weight scales the influence, so it comes in squared.
    """
    if errors == "model":
        return Covariance(fitted.inverse * fitted.dispersion)
    if errors == "between-within":
        return Covariance(fitted.inverse, df_of=fitted.model.between_within_df(fitted))
    scores = fitted.model.cluster_scores(fitted.params)
    # The scores sum to zero, so a single cluster would give errors of zero.
    has_several = jnp.sum((short_sum(jnp.abs(scores), 0) != 0) & (frequencies > 0)) > 1
    exists = has_several | jnp.all(fitted.existence.held)
    scale = jnp.ones_like(frequencies) if sampling is None else sampling
    if errors == "robust":
        influence = small_matmul(fitted.inverse, scores * scale[None])
        return Covariance(poison(exists, cross_products(influence, influence, frequencies)))
    found = _corrected(fitted, contrasts, scores * scale[None], frequencies, scale, _POWERS[errors])
    return found._replace(matrix=poison(exists, found.matrix))


def _corrected(
    fitted: Fitted, contrasts: Array, scores: Array, frequencies: Array, scale: Array, power: int
) -> Covariance:
    """The sandwich of the scores times `(1 - M)^(-power / 2)`.

    A power of 1 is Kauermann and Carroll's (2001), and of 2 Mancl and DeRouen's (2001).
    """
    is_held = diagonal(fitted.inverse) == 0
    root = jnp.linalg.cholesky(fitted.inverse + jnp.diag(is_held.astype(scale.dtype)))
    root = jnp.where(is_held[None], 0, root)
    # Only one of a cluster's repeats is left out.
    once, repeats = (
        jnp.minimum(frequencies, 1),
        jnp.where(frequencies > 0, jnp.maximum(frequencies, 1), 0),
    )
    shares = apart(
        lambda: fitted.model.cluster_information(fitted.params) * (once * scale)[None, None]
    )
    shares = apart(lambda: _product(_product(root.T, shares), root))
    directions = _directions(root, contrasts)

    corrections, alone = _corrections(shares, repeats, power)
    scores = small_matmul(root.T, scores)
    influence = apart(lambda: small_matmul(root, scores + short_sum(corrections * scores[None], 1)))
    matrix = cross_products(influence, influence, frequencies)
    rests_on_one = short_sum(directions * small_matmul(alone, directions), 0) > _ALONE
    if power != 1:
        return Covariance(matrix, rests_on_one)
    traces = sum(shares[k, k] for k in range(len(shares)))
    effective = jnp.sum(repeats * traces) ** 2 / jnp.sum(repeats * traces**2)
    df_of = Partial(_satterthwaite, root, shares, corrections, repeats, alone)
    return Covariance(matrix, rests_on_one, df_of, effective)


def _directions(root: Array, contrasts: Array) -> Array:
    """The contrasts as columns of unit length, where the information is the identity."""
    directions = small_matmul(root.T, contrasts.T)
    lengths = short_sum(directions**2, 0)
    return directions * jax.lax.rsqrt(jnp.where(lengths > 0, lengths, 1))[None]


def _satterthwaite(
    root: Array, shares: Array, corrections: Array, repeats: Array, alone: Array, contrasts: Array
) -> Array:
    """The degrees of freedom of Bell and McCaffrey (2002), for each unit direction `c`.

    With `q = M (1 - M)^(-1/2) c` for each cluster, their reciprocal is
    `sum((c'Mc)^2 - (q'q)^2) + |sum(q q')|^2`.
    """
    directions = _directions(root, contrasts)
    # Nothing is left of a direction that a cluster has alone, where `c` may have a trace.
    directions -= small_matmul(alone, directions)
    moved = _product(directions.T, shares)
    moved, q = apart(lambda: (moved, moved + _product(moved, corrections)))
    own, squares = short_sum(moved * directions.T[:, :, None], 1), short_sum(q**2, 1)
    together = jax.vmap(lambda each: cross_products(each, each, repeats))(q)
    spread = total(own**2 - squares**2, repeats) + jnp.sum(together**2, axis=(1, 2))
    return 1 / jnp.clip(spread, 1 / LARGEST_DF, 1)


def _corrections(shares: Array, repeats: Array, power: int) -> tuple[Array, Array]:
    """Each cluster's `(1 - M)^(-power / 2) - 1`; and the projection on what clusters have alone."""

    def exactly() -> tuple[Array, Array]:
        found, alone = jax.vmap(functools.partial(_by_eigenvalues, power=power), 2, (2, 0))(shares)
        return found, jnp.sum(alone, axis=0)

    if shares.shape[2] <= _FEW_CLUSTERS:
        return exactly()
    # The norm bounds the eigenvalues.
    is_large = jnp.max(short_sum(short_sum(shares**2, 0), 0)) > _SMALL_LEVERAGE**2
    return run_if(is_large, exactly, (_by_series(shares, power), jnp.zeros_like(shares[..., 0])))


def _by_series(shares: Array, power: int) -> Array:
    """A polynomial that interpolates the power, by Horner's rule in the square of the matrix."""
    degree = int(by_precision(shares, single=3, double=11))
    over_x = np.polynomial.Chebyshev.interpolate(
        lambda x: np.expm1(-power / 2 * np.log1p(-x)) / x, degree, [0, _SMALL_LEVERAGE]
    )
    coefs = [0.0, *over_x.convert(kind=np.polynomial.Polynomial).coef.tolist()]
    identity, squares = np.eye(len(shares), dtype=shares.dtype)[..., None], _product(shares, shares)
    found = coefs.pop() * squares
    while len(coefs) > 2:
        found = _product(found + coefs.pop() * shares + coefs.pop() * identity, squares)
    return found + coefs[1] * shares


def _by_eigenvalues(share: Array, power: int) -> tuple[Array, Array]:
    """`_corrections` for one cluster. A leverage of 1 gets none, as its residual is zero anyway."""
    identity = np.eye(len(share), dtype=share.dtype)
    # A fit that has failed is NaN already, and LAPACK can be slow to give up on that.
    values, vectors = spectral.decompose(identity - jnp.nan_to_num(share, posinf=0, neginf=0))
    is_alone = values < _ALONE
    alone = spectral.compose(vectors, is_alone.astype(share.dtype))
    spectrum = spectral.Spectrum(values + is_alone.astype(share.dtype), vectors)
    root = spectral.inverse_root(identity - share + alone, spectrum)
    return (root if power == 1 else matmul(root, root)) - identity, alone


def _product(left: Array, right: Array) -> Array:
    """`left[:, :, n] @ right[:, :, n]` for each cluster `n`. A plain matrix serves them all."""
    if len(right) > FEW_TERMS:
        axes = [pair + "n" * (x.ndim - 2) for pair, x in (("ak", left), ("kb", right))]
        return jnp.einsum(f"{axes[0]},{axes[1]}->abn", left, right, precision="highest")
    left, right = (x if x.ndim == 3 else x[..., None] for x in (left, right))
    return functools.reduce(
        operator.add, (left[:, k, None] * right[None, k] for k in range(len(right)))
    )
