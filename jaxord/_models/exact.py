"""Reordering fixed columns until their sample correlations match a target."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import matmul, poison, with_diagonal
from jaxord._base.control import is_traced, run_if
from jaxord._margins.collection import stack_of
from jaxord._margins.scaled import ScaledStack
from jaxord._matching.curves import implied_matrix
from jaxord._matching.inputs import KINDS, check_kind
from jaxord._numerics.concordance import by_sorting

_CANDIDATES = 192  # Rows among which each step looks for the best swap.
_MAX_SWEEPS = 2000
_PATIENCE = 12


def sample(model: Any, key: Array, n: int, dtype: np.dtype) -> Array:
    """The data set of `sample_exact`."""
    if n == 0:
        return jnp.zeros((0, len(model.margins)), dtype)
    code = model.info._kind
    if not is_traced(code):
        kind = KINDS[int(code)]
        check_kind(model.margins, kind, model._matched_stack(stack_of(model.margins)))
        return _sample(model, key, n, dtype, kind)
    found = [functools.partial(_sample, model, key, n, dtype, kind) for kind in KINDS]
    draws = run_if(code == 1, found[1], found[0]())
    has_tau = not isinstance(model._matched_stack(stack_of(model.margins)), ScaledStack)
    return run_if(code == 2, found[2], draws) if has_tau else draws


@functools.partial(jax.jit, static_argnames=("n", "dtype", "kind"))
def _sample(model: Any, key: Array, n: int, dtype: np.dtype, kind: str) -> Array:
    values = stack_of(model.margins).collect(lambda block: block.ideal_values(n, dtype))
    model = lax.stop_gradient(model)
    stack, (start_key, swap_key) = stack_of(model.margins), jax.random.split(key)
    if kind == "pearson":
        columns = stack.collect(lambda block: block.centred().ideal_values(n, stack.dtype))
    else:
        levels = stack.collect(lambda block: block.ideal_levels(n))
        sides = (functools.partial(jnp.searchsorted, side=side) for side in ("left", "right"))
        columns = jnp.add(*(jax.vmap(find)(levels, levels) for find in sides)).astype(stack.dtype)
    start = model._latent_sampler()(start_key, n)

    def corr(kind: str) -> Array:
        return implied_matrix(model._matched_stack(stack), model.latent_corr, kind)

    target = corr("pearson" if kind == "pearson" else "spearman")
    ranks = arrange(swap_key, columns, start, target)
    if kind == "kendall":
        ranks = _toward_kendall(swap_key, columns, ranks, target, corr("kendall"))
    return poison(model.info.ok, jnp.take_along_axis(values, ranks, axis=1).T)


def _toward_kendall(key: Array, columns: Array, ranks: Array, spearman: Array, tau: Array) -> Array:
    """Tau has no cheap swap, so the Spearman target moves by what tau still misses."""
    d, n = columns.shape
    upper = np.triu(np.ones((d, d), bool), 1)

    def correct(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ranks, target = state
        codes = jnp.take_along_axis(columns, ranks, axis=1).T.astype(jnp.int32)
        miss = jnp.nan_to_num(
            jnp.where(upper, tau - by_sorting(codes, codes, jnp.ones(n, tau.dtype), upper), 0)
        )
        target += 1.2 * (1 - tau**2) * (miss + miss.T)
        return arrange(key, columns, ranks, target), target

    return lax.fori_loop(0, 6, correct, (ranks, spearman))[0]


def arrange(key: Array, columns: Array, start: Array, target: Array) -> Array:
    """Returns, for each variable and row, which of the variable's sorted values goes there.

    The values start in the rank order of a draw from the model. Each sweep then makes, for every
    variable, the swap of two values that most reduces the squared error.

    Args:
        key: Picks the candidate rows.
        columns: Each variable's values, sorted, with shape `(d, n)`.
        start: Latent draws of the same shape.
        target: The correlation matrix to reach.
    """
    d, n = columns.shape
    span = columns[:, -1:] - columns[:, :1]
    # In units of the range, so that the squares neither overflow nor underflow.
    centred = (columns - jnp.mean(columns, axis=1, keepdims=True)) / span
    unit = jnp.where(span > 0, centred / jnp.linalg.norm(centred, axis=1, keepdims=True), 0)
    ranks = jnp.argsort(jnp.argsort(start, axis=1), axis=1)
    size = min(n, _CANDIDATES)

    def swap_best(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, chosen, error = state
        others = x.at[j].set(0)
        pull, gram = matmul(error[j], others), matmul(others.T, others)
        norms = jnp.diagonal(gram)
        moved = x[j][:, None] - x[j][None, :]
        distance = norms[:, None] + norms[None, :] - 2 * gram
        gain = moved * (2 * (pull[:, None] - pull[None, :]) - moved * distance)
        a, b = jnp.divmod(jnp.argmax(gain), size)  # A row with itself gains 0, so none is lost.
        change = -moved[a, b] * (others[:, a] - others[:, b])
        x, chosen = (v.at[j, a].set(v[j, b]).at[j, b].set(v[j, a]) for v in (x, chosen))
        return x, chosen, error.at[j].add(change).at[:, j].add(change)

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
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
        return count + 1, stalled, ranks.at[:, rows].set(chosen), reduced

    x = jnp.take_along_axis(unit, ranks, axis=1)
    error = with_diagonal(matmul(x, x.T) - target, 0)
    state = (0, 0, ranks, error)
    return lax.while_loop(lambda s: (s[0] < _MAX_SWEEPS) & (s[1] < _PATIENCE), sweep, state)[2]
