"""A pool of weighted rows that has given two-way tables, and is made from those tables alone.

Its candidates are every possible row, or else rows that are drawn a variable at a time. Iterative
proportional fitting then gives them the weights of greatest entropy that have the tables.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, distinct_rows
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import pad

POOL = 2**15
_CLOSE = 2e-5
_PATIENCE = 12  # Passes in which the error must fall by a tenth.
_MOST_PASSES, _MOST_PASSES_IN_DRAWING = 300, 6
_MOST_TABLES = 20_000  # Fitted to the pool in all, after which no new pass starts.


class Layout(NamedTuple):
    """All two-way tables as one matrix, which has a row and a column for each category.

    Attributes:
        widths: Each variable's number of categories.
    """

    widths: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.widths) - self.widths

    @property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @property
    def is_small(self) -> bool:
        """Whether a pool can hold every possible row."""
        return math.prod(self.widths.tolist()) <= POOL

    def indicators(self, codes: np.ndarray) -> np.ndarray:
        """Marks each row's categories. A code of -1 marks none."""
        return codes[:, self.owner] == np.arange(self.widths.sum()) - self.starts[self.owner]

    def tables(self, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The tables of weighted rows, with the margins on the diagonal."""
        total = np.zeros((self.widths.sum(),) * 2)
        for start in range(0, len(codes), 4096):
            x = self.indicators(codes[start : start + 4096]).astype(float)
            total += x.T @ (x * weights[start : start + 4096, None])
        return total

    def row_totals(self, tables: np.ndarray) -> np.ndarray:
        """For each cell, the total of its row in its own table."""
        return np.add.reduceat(tables, self.starts, axis=1)[:, self.owner]

    def totals(self, tables: np.ndarray) -> np.ndarray:
        """The total of each pair's table."""
        return np.add.reduceat(np.add.reduceat(tables, self.starts, axis=0), self.starts, axis=1)

    def with_margins(self, tables: np.ndarray, like: np.ndarray, passes: int) -> np.ndarray:
        """The tables with their odds ratios as they are, and with the margins of `like`."""
        wanted = self.row_totals(like)
        for _ in range(2 * passes):
            tables = (tables * wanted / np.maximum(self.row_totals(tables), 1e-300)).T
        return tables


class Pool(NamedTuple):
    """Distinct rows of codes, and their weights."""

    codes: np.ndarray
    weights: np.ndarray


class _Target(NamedTuple):
    """The tables, padded so that a slice of the widest one fits anywhere; and where each starts."""

    tables: AnyArray
    starts: AnyArray

    @classmethod
    def of(cls, layout: Layout, tables: np.ndarray, dtype: np.dtype) -> "_Target":
        size = len(tables) + layout.widths.max()
        return cls(*jax.device_put((pad(tables.astype(dtype), (size, size)), layout.starts)))

    def of_pair(self, i: Array, j: Array, shape: tuple[int, int]) -> Array:
        """A pair's table, with other tables' cells beyond the pair's own categories."""
        return lax.dynamic_slice(self.tables, (self.starts[i], self.starts[j]), shape)


def candidates(layout: Layout, tables: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """At most `POOL` rows that roughly have the tables; or all rows, if there are no more."""
    widths = layout.widths
    if layout.is_small:
        strides = np.cumprod(widths[::-1])[::-1] // widths
        return (np.arange(widths.prod())[:, None] // strides % widths).astype(np.int32)
    # The first variable is not fitted, so the widest costs least there.
    order = np.argsort(-widths, kind="stable")
    target = _Target.of(layout, tables, dtype)._replace(starts=layout.starts[order])
    uniform = np.random.default_rng(0).random((len(widths), POOL)).astype(dtype)
    codes = np.zeros(uniform.shape, np.int32)
    first = np.diag(tables)[layout.owner == order[0]]
    codes[0] = np.searchsorted(np.cumsum(first)[:-1], (np.arange(POOL) + 0.5) / POOL)
    shares = pad(np.diag(tables), (len(tables) + widths.max(),))
    places = np.arange(widths[order[1]])
    margins = shares[layout.starts[order, None] + places] * (places < widths[order, None])
    passes = np.clip(_MOST_TABLES // len(widths) ** 2, 2, _MOST_PASSES_IN_DRAWING)
    drawn = _draw(codes, target, margins.astype(dtype), uniform, passes, width=int(widths.max()))
    return np.asarray(drawn).T[:, np.argsort(order)]


@kernel(effort="light")
def _draw(
    codes: AnyArray,
    target: _Target,
    margins: AnyArray,
    uniform: AnyArray,
    passes: AnyArray,
    *,
    width: int,
) -> Array:
    """Draws each variable after the first, given those before it, in `(d, rows)` codes.

    Its chances in every row are scaled until they have its table with each earlier variable, which
    amounts to fitting a multinomial logit.
    """
    rows, shape = codes.shape[1], (width, margins.shape[1])

    def draw_variable(j: Array, codes: Array) -> Array:
        def scale(step: Array, chances: Array) -> Array:
            given = codes[step % j]
            found = jax.ops.segment_sum(chances, given, width) / rows
            # A floor in place of zero leaves a row something to draw when all is forbidden.
            ratio = jnp.clip(target.of_pair(step % j, j, shape) / (found + 1e-20), 1e-6, 1e6)
            chances *= ratio[given]
            return chances / jnp.sum(chances, axis=1, keepdims=True)

        start = jnp.broadcast_to(margins[j], (rows, shape[1]))
        chances = lax.fori_loop(0, passes * j, scale, start)
        below = jnp.matmul(chances, np.tri(shape[1], dtype=start.dtype).T, precision="highest")
        spot = uniform[j][:, None] * below[:, -1:]
        return codes.at[j].set(jnp.sum(below < spot, axis=1, dtype=codes.dtype))

    return lax.fori_loop(1, len(codes), draw_variable, codes)


def raked(
    layout: Layout,
    tables: np.ndarray,
    start: Pool,
    dtype: np.dtype,
    advance: Callable[[int], object],
) -> Pool:
    """The pool with weights that meet the margins, and the tables as closely as they can.

    `advance(1)` is called after each pass over the tables, for a progress bar.
    """
    d, size = len(layout.widths), len(start.codes)
    target, width = _Target.of(layout, tables, dtype), int(layout.widths.max())
    # One number of rows serves every attempt at a table.
    rows = -(-size // 4096) * 4096 if size < 4096 else -(-size // POOL) * POOL
    codes = jax.device_put(pad(start.codes.T, (d, rows)))
    # A variable's table with itself is its margin. Those come last, so that they can run alone.
    pairs = np.concatenate([np.triu_indices(d, 1), np.diag_indices(d)], axis=1).T.astype(np.int32)

    def one_pass(weights: np.ndarray, first: int) -> tuple[np.ndarray, float]:
        found = _rake(pad(weights.astype(dtype), (rows,)), codes, target, pairs, first, width=width)
        return np.asarray(found[0], float)[:size], float(found[1])

    weights = before = best = start.weights / start.weights.sum()
    errors, run = [np.inf], 0
    for _ in range(np.clip(_MOST_TABLES // len(pairs), 3, _MOST_PASSES)):
        # Nesterov's momentum, on the logarithms, which starts again when the error rises.
        change = np.clip(weights / np.maximum(before, 1e-300), 0.5, 2) ** (run / (run + 3))
        before, (weights, error) = weights, one_pass(weights * change, 0)
        advance(1)
        if not weights.sum() > 0.5:  # The empty cells forbid most of the pool.
            break
        run = run + 1 if error < errors[-1] else 0
        best = weights if error < min(errors) else best
        errors.append(error)
        if error < _CLOSE or min(errors) > 0.9 * min(errors[:-_PATIENCE], default=np.inf):
            break
    for _ in range(_MOST_PASSES):
        best, error = one_pass(best, len(pairs) - d)
        if error < _CLOSE / 50:
            break
    return Pool(start.codes, best / best.sum())


@kernel(effort="light")
def _rake(
    weights: AnyArray, codes: Array, target: _Target, pairs: AnyArray, first: int, *, width: int
) -> tuple[Array, Array]:
    """Scales the weights to each table in turn. Also returns the worst error that it met."""
    # Float32 would lose digits in one long sum, so every cell has several.
    lanes = max(1, min(64, 4096 // width**2))

    def scale(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (weights, error), (i, j) = state, pairs[at]
        cells = codes[i] * width + codes[j]
        spread = cells * lanes + jnp.arange(len(cells), dtype=cells.dtype) % lanes
        found = jax.ops.segment_sum(weights, spread, lanes * width**2).reshape(-1, lanes).sum(1)
        wanted = jnp.where(found > 1e-30, target.of_pair(i, j, (width, width)).ravel(), found)
        ratio = wanted / jnp.maximum(found, 1e-30)
        return weights * ratio[cells], jnp.maximum(error, jnp.max(jnp.abs(wanted - found)))

    return lax.fori_loop(first, len(pairs), scale, (weights, jnp.zeros((), weights.dtype)))


def pool_of(codes: np.ndarray, weights: np.ndarray | None = None) -> Pool:
    return Pool(*distinct_rows(codes, weights))
