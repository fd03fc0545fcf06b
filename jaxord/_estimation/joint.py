"""Margins and latent correlations together, for values that are missing at random.

This is a stochastic EM algorithm. Each sweep draws every row's latent vector given what was
observed of it. The latent matrix then becomes the draws' correlation matrix, and each margin the
shares of the completed data. The estimate is the average over the later sweeps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import distinct_rows, matmul, outer
from jaxord._base.errors import NoCopulaError
from jaxord._estimation import association
from jaxord._estimation.weak_pairs import refuse_unknown_pairs
from jaxord._margins.discrete import Discrete, search_rows
from jaxord._numerics import normal
from jaxord._numerics.draws import uniforms
from jaxord._reading.tables import Table
from jaxord._runtime.compilation import kernel
from jaxord._runtime.progress import progress_bar

_SWEEPS = 30  # In each round.
_FEWEST_ROUNDS, MOST_ROUNDS = 8, 80
_VALUES = 2**17  # Rows are repeated until a sweep has about this many, which calms its noise.


class _State(NamedTuple):
    """The latent values `(d, rows)`, their correlation matrix, and each variable's shares."""

    z: Array
    latent: Array
    probs: Array


def estimate_jointly(table: Table, progress: bool | None) -> tuple[list[np.ndarray], np.ndarray]:
    """Runs rounds of sweeps until they settle. Returns the shares and the latent matrix."""
    codes, weights = _chains(table)
    d, dtype = len(codes), table.dtype
    observed = np.zeros((d, max(2, *(len(column.levels) for column in table.columns))), dtype)
    z = np.zeros(codes.shape, dtype)
    for i, column in enumerate(table.columns):
        width = len(column.levels)
        observed[i, :width] = np.bincount(codes[i] + 1, weights, width + 1)[1:]
        z[i] = np.append(association.level_scores(column, table.weights, "normal"), 0)[codes[i]]
    pairwise = association.pearson(
        association.score_table(table, "normal"), association.unit_weights(table)
    )
    refuse_unknown_pairs(table.columns, np.isnan(pairwise))
    probs = observed / observed.sum(axis=1, keepdims=True)
    state = _State(*jax.device_put((z, np.eye(d, dtype=dtype), probs)))
    data = jax.device_put((codes, weights.astype(dtype), observed))
    history: list[tuple[np.ndarray, np.ndarray]] = []
    with progress_bar(progress, None, 0, "sweep") as bar:
        while len(history) < MOST_ROUNDS and not _has_settled(history, weights):
            state, means = _round(jax.random.key(len(history)), state, *data)
            latent, shares = jax.device_get(means)
            # Where the data say nothing, the chain only wanders.
            history.append((np.where(np.isnan(pairwise), 0, latent), shares))
            bar.update(_SWEEPS)
    if not _has_settled(history, weights):
        raise NoCopulaError(
            f'fit(method="likelihood") has not converged after {MOST_ROUNDS * _SWEEPS:,} sweeps. '
            "The data say little about some columns: drop those that are mostly missing, or that "
            'nearly repeat another; or use method="tables".',
            "the blanks leave some correlations undecided",
        )
    later = history[len(history) // 2 :]
    latent, shares = (np.mean(part, axis=0, dtype=float) for part in zip(*later, strict=True))
    latent = (latent + latent.T) / 2
    np.fill_diagonal(latent, 1)
    return [row[: len(c.levels)] for row, c in zip(shares, table.columns, strict=True)], latent


def _chains(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, each repeated in proportion to its weight; and weights that sum to 1."""
    codes = np.stack([column.codes for column in table.columns], axis=1)
    rows, shares = distinct_rows(codes, table.weights)
    shares = shares / shares.sum()
    copies = np.maximum(1, np.ceil(shares * _VALUES / codes.shape[1] - 1e-6)).astype(int)
    return np.repeat(rows.T, copies, axis=1), np.repeat(shares / copies, copies)


def _has_settled(history: list[tuple[np.ndarray, np.ndarray]], weights: np.ndarray) -> bool:
    """Whether the last two quarters of the run agree to within the noise of one sweep."""
    if len(history) < _FEWEST_ROUNDS:
        return False
    quarter = len(history) // 4
    flat = [
        np.append(latent, np.cumsum(probs, axis=1)) for latent, probs in history[-2 * quarter :]
    ]
    drift = np.mean(flat[quarter:], axis=0) - np.mean(flat[:quarter], axis=0)
    return bool(np.abs(drift).max() < np.sqrt(np.sum(weights**2)))


@kernel(effort="wide")
def _round(
    key: Array, state: _State, codes: Array, weights: Array, observed: Array
) -> tuple[_State, tuple[Array, Array]]:
    """Makes `_SWEEPS` sweeps. Returns the new state, and their mean latent matrix and shares.

    A sweep is a Gibbs sampler over the variables. Given the others, the latent variable `i` is
    normal with mean `z[i] - P[i] @ z / P[i, i]` and variance `1 / P[i, i]`, where `P` is the
    inverse of the latent matrix. It is drawn within the interval of its observed category, or
    freely if that is missing.
    """
    missing, d = codes < 0, len(codes)
    identity = jnp.eye(d, dtype=weights.dtype)

    def sweep(state: _State, key: Array) -> tuple[_State, tuple[Array, Array]]:
        edges = normal.finite(Discrete.coded(state.probs).edges())
        low, high = (
            jnp.where(missing, end, jnp.take_along_axis(edges, jnp.maximum(codes, 0) + side, 1))
            for side, end in enumerate((-normal.FAR, normal.FAR))
        )
        # The ridge keeps a column that repeats another from making the matrix singular.
        precision = jnp.linalg.inv(state.latent + 1e-4 * identity)

        def redraw(z: Array, item: tuple[Array, ...]) -> tuple[Array, None]:
            i, row, lower, upper, u = item
            mean, sd = z[i] - matmul(row, z) / row[i], lax.rsqrt(row[i])
            drawn = mean + sd * normal.draw_between((lower - mean) / sd, (upper - mean) / sd, u)
            return z.at[i].set(drawn), None

        u = uniforms(key, codes.shape, weights.dtype)
        z = lax.scan(redraw, state.z, (jnp.arange(d), precision, low, high, u))[0]

        # The new estimates are those of the completed data.
        tally = functools.partial(jnp.bincount, length=observed.shape[1])
        filled = jax.vmap(tally)(
            search_rows(edges[:, 1:-1], z), jnp.where(missing, weights[None], 0)
        )
        probs = (observed + filled) / jnp.sum(observed + filled, axis=1, keepdims=True)
        centred = z - matmul(z, weights)[:, None]
        cov = matmul(centred * weights[None], centred.T)
        scale = lax.rsqrt(jnp.diagonal(cov))
        latent = cov * outer(scale, scale)
        return _State(centred * scale[:, None], latent, probs), (latent, probs)

    state, sweeps = lax.scan(sweep, state, jax.random.split(key, _SWEEPS))
    return state, jax.tree.map(lambda x: jnp.mean(x, axis=0), sweeps)
