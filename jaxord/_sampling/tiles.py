"""Small samples of any shape, from programs that draw one tile of a fixed shape.

Compiling a sampler for a new shape takes far longer than drawing a small sample. But the generator
counts: a normal draw depends only on the key and on its place in the sample. So one program, which
takes the places as data, can give the draws of any shape.

A tile has `_LANES` rows, called lanes, and `_COLUMNS` columns. The lanes hold as many copies of the
model's variables as fit, each copy for other rows of the sample, and a block diagonal factor
correlates them. So a value costs about the same whatever the number of variables.
"""

import weakref
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import FEW_VARIABLES, matmul
from jaxord._margins.collection import Margins, Stack, stack_of
from jaxord._margins.interface import Transform
from jaxord._numerics.draws import half_size, key_words, normals_at
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import ceil_div
from jaxord._runtime.sizes import CATEGORIES, pad
from jaxord._sampling.correlated import Source

_LANES, _COLUMNS = FEW_VARIABLES, 256
_MOST_VALUES = 2**19 - 16 * _LANES  # Up to here a sample is a single block of draws.
_WIDEST = 2**14  # Categories of one margin.
_ROW_STEP, _TILE_STEP, _HALF_SIZE = -3, -2, -1  # The last entries of `_places`.


class Tileable(Protocol):
    """A copula whose latent vector is a sum of mixed normals."""

    @property
    def margins(self) -> Margins: ...
    def _latent_sources(self) -> list[Source]: ...


class _Plan(NamedTuple):
    """What a model's tiles need, on the device.

    Attributes:
        sources: The independent normals behind the latent vector.
        mixers: For each source, its weights once per copy.
        transforms: For each block, the lanes that hold its variables, and their transform.
    """

    sources: list[Source]
    mixers: list[Array]
    transforms: list[tuple[Array, Transform]]


_PLANS: weakref.WeakKeyDictionary[Tileable, _Plan] = weakref.WeakKeyDictionary()


def _plan(stack: Stack, sources: list[Source], copies: int) -> _Plan:
    """Repeats a model's weights and transforms for each copy of its variables in a tile."""
    mixers = [
        pad(np.kron(np.eye(copies, dtype=stack.dtype), source.weights), (_LANES, _LANES))
        for source in sources
    ]
    stacked = np.resize(stack.to_given(np.arange(stack.size)), _LANES)  # Each lane's variable.
    transforms = []
    for block, span in zip(stack.blocks, stack.spans(), strict=True):
        # Every lane is transformed by every block. Those of other blocks borrow a variable of this
        # one, and their results are not read.
        index = np.clip(stacked - span.start, 0, block.size - 1)
        by_variable = block.widened(CATEGORIES.class_of(block.width)).transform(block.value_dtype)
        by_lane = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], by_variable)
        transforms.append((index == stacked - span.start, by_lane))
    return _Plan(sources, *jax.device_put((mixers, transforms)))


def can_draw(stack: Stack, n: int) -> bool:
    """Whether the variables fit in the lanes of a tile, and `n` rows in one block of draws."""
    narrow = all(block.width <= _WIDEST for block in stack.blocks)
    return narrow and stack.size <= _LANES and 0 < n * stack.size <= _MOST_VALUES


def sample(model: Tileable, key: Array, n: int, dtype: np.dtype) -> np.ndarray:
    """Draws the `(n, d)` values that the model's own sampler would give for this key."""
    d = len(model.margins)
    copies = _LANES // d
    if model not in _PLANS:
        stack = jax.device_get(stack_of(model.margins))
        _PLANS[model] = _plan(stack, model._latent_sources(), copies)
    sources, mixers, transforms = _PLANS[model]
    words = _source_words(jax.device_put(key), count=len(sources))
    count = ceil_div(n, copies * _COLUMNS)
    places = jax.device_put([_places(source, n, copies) for source in sources])
    tiles = []
    for _ in range(count):
        z, places = _latent_tile(words, mixers, places)
        tiles.append([_values(transform, z) for _, transform in transforms])
    rows = np.empty((len(tiles), copies, _COLUMNS, d), dtype)
    for block, (lanes, _) in enumerate(transforms):
        variables = np.flatnonzero(jax.device_get(lanes)[:d])
        values = np.stack(jax.device_get([tile[block] for tile in tiles]))[:, : copies * d]
        values = values.reshape(-1, copies, d, _COLUMNS)
        rows[..., variables] = values[:, :, variables].swapaxes(2, 3)
    return rows.reshape(-1, d)[:n]


def _places(source: Source, n: int, copies: int) -> np.ndarray:
    """Says where in the generator's stream the draws of the first tile lie.

    The vector has each lane's first place, and then three numbers: the step from one column to the
    next, the step from one tile to the next, and half the number of draws, which `normals_at`
    needs. They share one array, so that they reach the device in one transfer.
    """
    count = source.weights.shape[1]
    copy, variable = np.divmod(np.arange(_LANES), count)
    variable_step, row_step = (n, 1) if source.rows_last else (1, count)
    starts = variable * variable_step + copy * _COLUMNS * row_step
    tile_step = copies * _COLUMNS * row_step
    return np.append(starts, [row_step, tile_step, half_size(count * n)]).astype(np.uint32)


@kernel()
def _source_words(key: Array, *, count: int) -> list[Array]:
    """The words of the key from which each of `count` sources draws the sample's first block."""
    key = jax.random.fold_in(key, 0)
    if count == 1:
        return [key_words(key)]
    return [key_words(part) for part in jax.random.split(key, count)]


@kernel(effort="light")
def _latent_tile(words: list[Array], mixers: list[Array], places: list[Array]) -> Any:
    """Returns a tile of correlated latent values, and the `_places` of the next tile."""
    is_lane = (np.arange(_LANES + 3) < _LANES).astype(np.uint32)
    columns = jnp.arange(_COLUMNS, dtype=jnp.uint32)[None, :]
    parts = []
    for source_words, mixer, place in zip(words, mixers, places, strict=True):
        positions = place[:_LANES, None] + place[_ROW_STEP] * columns
        noise = normals_at(source_words, positions, place[_HALF_SIZE], mixer.dtype)
        parts.append(matmul(mixer, noise))
    return sum(parts[1:], parts[0]), [place + place[_TILE_STEP] * is_lane for place in places]


@kernel(effort="light")
def _values(transform: Transform, z: Array) -> Array:
    return transform(z)
