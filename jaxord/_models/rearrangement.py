"""The search behind `sample_exact`: reordering fixed columns toward a correlation matrix.

Each column holds its margin's ideal values. The search starts from the order of a draw from the
model, and swaps values within a column for as long as that brings the correlations closer.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import KINDS, Kind
from jaxord._base.arrays import matmul, poison, with_diagonal
from jaxord._base.placement import is_traced
from jaxord._margins.collection import stack_of
from jaxord._margins.mixing.given import MixedStack
from jaxord._matching.curves import implied_matrix
from jaxord._matching.inputs import check_kind
from jaxord._models.latent import LatentModel
from jaxord._numerics.concordance import by_sorting
from jaxord._runtime.control import run_if

_CANDIDATES = 192  # Rows among which each step looks for the best swap.
_MAX_SWEEPS = 2000
_PATIENCE = 12  # The search ends after this many sweeps without progress.


class _Search(NamedTuple):
    sweeps: Array | int
    stalled: Array | int
    ranks: Array
    error: Array  # The sample's correlations less the target.


def sample(model: LatentModel, key: Array, n: int, dtype: np.dtype) -> Array:
    """The data set of `sample_exact`."""
    if n == 0:
        return jnp.zeros((0, len(model.margins)), dtype)
    code = model.info._kind
    if is_traced(code):
        return _sample(model, key, n, dtype, None)
    kind = KINDS[int(code)]
    check_kind(model.margins, kind, model._matched_stack(stack_of(model.margins)))
    return _sample(model, key, n, dtype, kind)


@functools.partial(jax.jit, static_argnames=("n", "dtype", "kind"))
def _sample(model: LatentModel, key: Array, n: int, dtype: np.dtype, kind: Kind | None) -> Array:
    """The `(n, d)` data set. `kind` is `None` if the model's kind of correlation is traced.

    The search is compiled once either way: a traced kind chooses only the search's input.
    """
    values = stack_of(model.margins).collect(lambda block: block.ideal_values(n, dtype))
    model = lax.stop_gradient(model)
    stack = stack_of(model.margins)
    start_key, swap_key = jax.random.split(key)
    matched = model._matched_stack(stack)
    code = KINDS.index(kind) if kind else model.info._kind  # Pearson 0, Spearman 1, Kendall 2.
    corr = functools.partial(implied_matrix, matched, model.latent_corr)

    def by_values() -> tuple[Array, Array]:
        centred = stack.collect(lambda block: block.centred().ideal_values(n, stack.dtype))
        return centred, corr(kind="pearson")

    def by_ranks() -> tuple[Array, Array]:
        levels = stack.collect(lambda block: block.ideal_levels(n))
        # The first and the last place of a tie add up to twice its midrank.
        sides = (functools.partial(jnp.searchsorted, side=side) for side in ("left", "right"))
        ranks = jnp.add(*(jax.vmap(find)(levels, levels) for find in sides))
        return ranks.astype(stack.dtype), corr(kind="spearman")

    if kind in ("spearman", "kendall"):
        columns, target = by_ranks()
    else:
        columns, target = run_if(code > 0, by_ranks, by_values())
    ranks = jnp.argsort(jnp.argsort(model._latent_sampler()(start_key, n), axis=1), axis=1)
    if kind in ("pearson", "spearman") or isinstance(matched, MixedStack):  # It has no tau.
        ranks = arrange(swap_key, columns, ranks, target)
    else:
        tau = run_if(code == 2, lambda: corr(kind="kendall"), target)
        ranks = _toward_kendall(swap_key, columns, ranks, target, tau, code == 2)
    return poison(model.info.ok, jnp.take_along_axis(values, ranks, axis=1).T)


def _toward_kendall(
    key: Array, columns: Array, ranks: Array, spearman: Array, tau: Array, wanted: Array | bool
) -> Array:
    """`arrange`, repeated toward Kendall's `tau` if that is `wanted`, and otherwise run once.

    The effect of a swap on tau is costly to compute. So each round matches Spearman's correlation,
    and the next round moves that target by what tau still misses.
    """
    d, n = columns.shape
    upper = np.triu(np.ones((d, d), bool), 1)

    def search(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ranks, target = state

        def corrected() -> Array:
            codes = jnp.take_along_axis(columns, ranks, axis=1).T.astype(jnp.int32)
            found = by_sorting(codes, codes, jnp.ones(n, tau.dtype), upper)
            miss = jnp.nan_to_num(jnp.where(upper, tau - found, 0))
            return target + 1.2 * (1 - tau**2) * (miss + miss.T)

        moved = run_if(step > 0, corrected, target)
        return arrange(key, columns, ranks, moved), moved

    return lax.fori_loop(0, jnp.where(wanted, 7, 1), search, (ranks, spearman))[0]


def arrange(key: Array, columns: Array, ranks: Array, target: Array) -> Array:
    """Returns, for each variable and row, which of the variable's sorted values goes there.

    Each sweep makes, for every variable, the swap of two values that most reduces the squared
    error.

    Args:
        key: Picks the candidate rows.
        columns: Each variable's values, sorted, with shape `(d, n)`.
        ranks: The arrangement to start from, such as the order of a draw from the model.
        target: The correlation matrix to reach.
    """
    d, n = columns.shape
    span = columns[:, -1:] - columns[:, :1]
    # In units of the range, so that the squares neither overflow nor underflow.
    centred = (columns - jnp.mean(columns, axis=1, keepdims=True)) / span
    unit = jnp.where(span > 0, centred / jnp.linalg.norm(centred, axis=1, keepdims=True), 0)
    size = min(n, _CANDIDATES)

    def swap_best(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Makes the best swap of variable `j` among the candidate rows `x`."""
        x, chosen, error = state
        others = x.at[j].set(0)
        pull, gram = matmul(error[j], others), matmul(others.T, others)
        norms = jnp.diagonal(gram)
        moved = x[j][:, None] - x[j][None, :]
        distance = norms[:, None] + norms[None, :] - 2 * gram
        # The fall in the squared error of row j of the matrix, for every pair of candidates.
        gain = moved * (2 * (pull[:, None] - pull[None, :]) - moved * distance)
        a, b = jnp.divmod(jnp.argmax(gain), size)  # A row with itself gains 0, so none is lost.
        change = -moved[a, b] * (others[:, a] - others[:, b])
        x, chosen = (v.at[j, a].set(v[j, b]).at[j, b].set(v[j, a]) for v in (x, chosen))
        return x, chosen, error.at[j].add(change).at[:, j].add(change)

    def sweep(state: _Search) -> _Search:
        count, stalled, ranks, error = state
        # One row from each stretch: distinct rows, without the cost of shuffling them all.
        offset_key, spread_key = jax.random.split(jax.random.fold_in(key, count))
        stride = n // size
        spread = jnp.arange(size) * stride + jax.random.randint(spread_key, (size,), 0, stride)
        rows = (jax.random.randint(offset_key, (), 0, n) + spread) % n
        chosen = ranks[:, rows]
        begun = (jnp.take_along_axis(unit, chosen, axis=1), chosen, error)
        _, chosen, reduced = lax.fori_loop(0, d, swap_best, begun)
        stalled = jnp.where(jnp.sum(reduced**2) < 0.9999 * jnp.sum(error**2), 0, stalled + 1)
        return _Search(count + 1, stalled, ranks.at[:, rows].set(chosen), reduced)

    def unfinished(state: _Search) -> Array | bool:
        return (state.sweeps < _MAX_SWEEPS) & (state.stalled < _PATIENCE)

    x = jnp.take_along_axis(unit, ranks, axis=1)
    error = with_diagonal(matmul(x, x.T) - target, 0)
    return lax.while_loop(unfinished, sweep, _Search(0, 0, ranks, error)).ranks
