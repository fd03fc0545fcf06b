"""Keeping the processes of a mesh in step: on the sizes of programs, and on a checkpoint."""

import contextlib
import pickle
from collections.abc import Callable, Iterator

import numpy as np
from jax.sharding import Mesh

from jaxord._studies.results import Results


def agreed(choose: Callable[[np.ndarray], float], size: float, mesh: Mesh | None) -> float:
    """The least or the greatest of a size over the processes, which must run one program."""
    if mesh is None or not mesh.is_multi_process:
        return size
    from jax.experimental import multihost_utils

    return float(choose(multihost_utils.process_allgather(np.float32(size))))


@contextlib.contextmanager
def sharing(results: list[Results]) -> Iterator[None]:
    """Sends what process 0 loads inside this context to the others, or tells them that it failed.

    Only process 0 uses the disk. Every process must enter the context, and make the same broadcasts
    in the same order, or the others would wait for ever.
    """
    try:
        yield
    except Exception:
        _broadcast(np.ones(1, bool))
        raise
    if _broadcast(np.zeros(1, bool))[0]:
        raise ValueError("Process 0 could not use the checkpoint; its own error says why.")
    message = np.frombuffer(pickle.dumps([each.progress() for each in results]), np.uint8)
    size = _broadcast(np.array([len(message)]))[0]
    message = _broadcast(np.resize(message, size))
    for each, progress in zip(results, pickle.loads(message.tobytes()), strict=True):
        each.restore(progress)
        for leaf in each.large_arrays():
            _broadcast(leaf)


def _broadcast(array: np.ndarray) -> np.ndarray:
    """Overwrites the array with that of process 0."""
    from jax.experimental import multihost_utils

    if array.size:  # As bytes, because the broadcast adds, which would lose -0.0 and booleans.
        raw = array.reshape(-1).view(np.uint8)
        raw[:] = multihost_utils.broadcast_one_to_all(raw)
    return array
