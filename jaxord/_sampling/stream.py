"""Drawing a data set that is too large to hold, a chunk at a time."""

import math
from collections.abc import Iterator

from jax import Array
from jax.typing import DTypeLike

from jaxord._base.errors import read_count
from jaxord._numerics.keys import check_key
from jaxord._runtime.platform import by_platform, memory_bytes
from jaxord._runtime.threads import cores
from jaxord._sampling.blocks import rows_per_block
from jaxord._sampling.drawable import Drawable, check_model
from jaxord._sampling.drivers import chunks


def stream(
    key: Array,
    model: Drawable,
    n: int,
    *,
    chunk_size: int | None = None,
    dtype: DTypeLike | None = None,
) -> Iterator[Array]:
    """Yields the rows of `model.sample(key, n)` in chunks, in constant memory.

    The rows do not depend on `chunk_size`. Each block of rows has its own key, so the stream does
    not repeat, however many values it has.

    Args:
        key: A JAX random key.
        model: Any model.
        n: The total number of rows.
        chunk_size: The number of rows in every chunk but the last. By default, a few million
            values for each core, or fewer if memory is short.
        dtype: As for `sample`.

    Returns:
        An iterator over arrays of rows. Only the last may be shorter than `chunk_size`.

    Raises:
        ValueError: If a chunk would not fit in memory, or `n` is more than one key can give.

    Examples:
        >>> model = jo.match([[0.5, 0.5], [0.2, 0.3, 0.5]], 0.3)
        >>> [len(chunk) for chunk in jo.stream(jax.random.key(0), model, 250, chunk_size=100)]
        [100, 100, 50]
    """
    check_model(model, "model.sample(key, n)")
    model._forbid_lost_derivative()
    key, n, dtype = check_key(key), read_count("n", n), model._read_dtype(dtype)
    rows = rows_per_block(model, n)
    if chunk_size is None:
        values = by_platform(cpu=5 * 2**20 * cores(), accelerator=2**26)
        # The consumer holds one chunk while the next few are drawn.
        values = int(min(values, memory_bytes() / 16 / dtype.itemsize))
        chunk_size = rows * max(1, values // (rows * math.prod(model._event_shape)))
    (size,) = model._read_shape(min(read_count("chunk_size", chunk_size, 1), max(n, 1)), dtype)
    if n // rows >= 2**32 - 2:  # A block's key is made from its number, which has 32 bits.
        raise ValueError(f"n={n:,} is more than one key can give. Stream from several split keys.")
    return chunks(model, key, n, size, dtype)
