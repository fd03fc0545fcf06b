"""Choosing how a sample is drawn. Every way gives the same draws.

A small eager sample of a copula comes from `tiles`, which compiles nothing for a new shape. A large
eager one on a CPU is drawn `on_threads`. Any other is one program, from `blocks`.
"""

import math
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxord._base.placement import is_eager, may_visit_host
from jaxord._numerics.keys import is_batchable
from jaxord._runtime.compilation import kernel
from jaxord._runtime.platform import on_cpu
from jaxord._runtime.sharding import placed
from jaxord._runtime.usage import Usage, signature
from jaxord._sampling import tiles
from jaxord._sampling.blocks import check_sample_fits, draw_shape, draw_window, rows_per_block
from jaxord._sampling.drawable import Drawable
from jaxord._sampling.on_threads import on_threads

_SMALL_SAMPLES = Usage()


def _can_use_threads(model: Drawable, key: Array) -> bool:
    return on_cpu() and may_visit_host(model, key)


def sample_small(
    model: tiles.Tileable, key: Array, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    """Draws by tiles, until this shape has been drawn so often that its own program pays."""
    call = signature((model, key), shape, dtype)
    if _SMALL_SAMPLES.is_hot(call):
        return _sample(cast(Drawable, model), key, shape=shape, dtype=dtype, lanes=1, sharding=None)
    with _SMALL_SAMPLES.timing(call):
        drawn = tiles.sample(model, key, math.prod(shape), dtype)
        return jax.device_put(drawn.reshape(*shape, len(model.margins)))


def sample(
    model: Drawable,
    key: Array,
    shape: tuple[int, ...],
    dtype: np.dtype,
    sharding: jax.NamedSharding | None,
) -> Array:
    """Draws a sample on threads if it has several blocks and may, and otherwise in one program."""
    n = math.prod(shape)
    rows = rows_per_block(model, n)
    if sharding is None and n > rows and _can_use_threads(model, key):
        (draws,) = on_threads(model, key, n, n, dtype)
        return jax.device_put(draws.reshape(shape + model._event_shape), may_alias=True)
    nested = not is_eager(model, key)
    if sharding is not None:
        devices = sharding.num_devices
    elif nested:  # Inside a jit, nothing says whether the result will be sharded, so allow for it.
        devices = jax.device_count()
    else:
        devices = 1
    lanes = math.gcd(n, devices) if is_batchable(key) else 1
    options: dict[str, Any] = {"shape": shape, "dtype": dtype, "lanes": lanes, "sharding": sharding}
    if nested:
        return _sample(model, key, **options)
    if sharding is not None:
        model, key = jax.device_put((model, key), jax.NamedSharding(sharding.mesh, jax.P()))
    # Compiling first tells how much scratch memory the run will need.
    program = _sample.compile(model, key, **options)
    size = n * math.prod(model._event_shape) * dtype.itemsize / devices + program.scratch_bytes
    check_sample_fits(size, f"A sample of shape {shape + model._event_shape}, with its scratch,")
    return program.run(model, key)


@kernel(effort="wide")
def _sample(
    model: Drawable,
    key: Array,
    *,
    shape: tuple[int, ...],
    dtype: np.dtype,
    lanes: int,
    sharding: jax.NamedSharding | None,
) -> Array:
    """The program for a whole sample, with its result laid out by `sharding`."""

    def draw(model: Drawable, key: Array) -> Array:
        return draw_shape(model, model._checked_sampler(dtype), key, shape, lanes)

    return placed(draw, sharding)(model, key)


def chunks(model: Drawable, key: Array, n: int, size: int, dtype: np.dtype) -> Iterator[Array]:
    """Yields the `n` rows that `sample` would give, `size` at a time."""
    rows = rows_per_block(model, n)
    if n and _can_use_threads(model, key):
        for drawn in on_threads(model, key, n, size, dtype):
            yield jax.device_put(drawn, may_alias=True)
        return
    for start in range(0, n, size):
        block, offset = divmod(start, rows)
        place = jax.device_put((np.uint32(block), np.int32(offset)))
        chunk = _chunk(key, model, place[0], place[1], size=size, rows=rows, dtype=dtype)
        # Waiting keeps a consumer that only queues work from piling chunks up.
        yield jax.block_until_ready(chunk if start + size <= n else chunk[: n - start])


@kernel(effort="wide")
def _chunk(
    key: Array,
    model: Drawable,
    block: Array,
    offset: Array,
    *,
    size: int,
    rows: int,
    dtype: np.dtype,
) -> Array:
    """The program for one chunk. Its start is data, so all chunks share one compilation."""
    return draw_window(model, model._checked_sampler(dtype), key, block, offset, size, rows)
