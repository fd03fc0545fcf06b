"""The exact table of two discrete variables of a copula."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import poison
from jaxord._margins.discrete import Discrete, thresholds
from jaxord._margins.mixing.interface import Mixing, Rule
from jaxord._numerics import bivariate, normal
from jaxord._numerics.rectangle import log_rectangle

_RARE, _MOST_REFINED = 1e-3, 2**20


def pair_table(a: Discrete, b: Discrete, rho: Array, mixing: Mixing | None, ok: Array) -> Array:
    """The probability of each cell. `mixing` is that of just these two variables."""
    return _tidied(_cells(thresholds(a), thresholds(b), rho, mixing), a, b, ok)


@jax.jit
def _cells(h: Array, k: Array, rho: Array, mixing: Mixing | None) -> Array:
    """The table of two discrete variables, from their thresholds of shape `(1, k - 1)`."""
    if mixing is None:
        return _normal_pair_table(h, k, rho)
    rows, columns = h.shape[1], k.shape[1]
    cuts = jnp.concatenate(
        [jnp.pad(h, ((0, 0), (0, columns + 1))), jnp.pad(k, ((0, 0), (0, rows + 1)))]
    )
    return mixing.average(
        lambda own: _normal_pair_table(own[:1, :rows], own[1:, :columns], rho),
        normal.finite(mixing.from_normal(cuts), 1e20),
        Rule(128, 32),
    )


def _normal_pair_table(h: Array, k: Array, rho: Array) -> Array:
    corners = bivariate.cdf_grid(normal.finite(h).T, normal.finite(k).T, rho[None])
    cells = bivariate.cell_probs(corners)[..., 0]
    if cells.size > _MOST_REFINED:
        return cells
    # Differences of corners lose a rare cell to rounding.
    rows, columns = (jnp.pad(x[0], 1, constant_values=(-jnp.inf, jnp.inf)) for x in (h, k))
    limits = (rows[:-1, None], rows[1:, None], columns[None, :-1], columns[None, 1:])
    rare = jnp.exp(log_rectangle(*limits, rho[None, None]))
    return jnp.where((cells < _RARE) & (rare > 0), rare, cells)


@jax.jit
def _tidied(cells: Array, a: Discrete, b: Discrete, ok: Array) -> Array:
    """A pair's table with no negative cell, and with exact zeros for an empty category."""
    # Rounding can leave a cell just below zero; mend the value and keep the derivative.
    tidy = jnp.where(a.probs.T * b.probs > 0, jnp.maximum(cells, 0), 0)
    return poison(ok, lax.stop_gradient(tidy) + (cells - lax.stop_gradient(cells)))
