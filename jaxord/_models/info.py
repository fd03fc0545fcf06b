"""A model's report on itself."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import poison
from jaxord._base.pytree import PyTree
from jaxord._matching import solver


class Info(PyTree):
    """How well a model meets what was asked of it.

    Attributes:
        ok: False if traced input was invalid or infeasible. Such a model's samples are NaN, or
            the least integer of their type (the greatest, if unsigned).
        repaired: Whether the latent matrix was indefinite and had to be repaired.
        max_error: The largest gap between an achieved and a requested correlation.
        status: For each pair, one of `MATCHED` (0), `ON_BOUND` (1), `CLIPPED` (2),
            `OUT_OF_BOUNDS` (3) and `INVALID` (4), which are attributes of this class. It is a
            scalar for models that do not match pair by pair.
    """

    MATCHED: ClassVar[int] = solver.MATCHED
    ON_BOUND: ClassVar[int] = solver.ON_BOUND
    CLIPPED: ClassVar[int] = solver.CLIPPED
    OUT_OF_BOUNDS: ClassVar[int] = solver.OUT_OF_BOUNDS
    INVALID: ClassVar[int] = solver.INVALID

    ok: Array
    repaired: Array
    max_error: Array
    status: Array

    def __repr__(self) -> str:
        return f"Info(ok={self.ok}, repaired={self.repaired}, max_error={self.max_error!s})"


@functools.partial(jax.jit, static_argnames=("dtype", "shape"))
def unmatched_info(ok: Array, dtype: np.dtype, shape: tuple[int, ...] = ()) -> Info:
    """The info of a model that has no target to miss."""
    status = jnp.full(shape, jnp.where(ok, Info.MATCHED, Info.INVALID), jnp.int8)
    return Info(jnp.asarray(ok), jnp.asarray(False), poison(ok, jnp.zeros((), dtype)), status)
