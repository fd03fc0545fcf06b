"""`Info`, which says whether a model is valid and how close it is to what was asked."""

from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxord._base.aliases import KINDS, Kind
from jaxord._base.arrays import Flags, numpy_unless_traced, poison
from jaxord._base.placement import on_device
from jaxord._base.pytree import PyTree
from jaxord._matching import solver


class Info(PyTree):
    """How well a model meets what was asked of it.

    Attributes:
        ok: False if traced input was invalid or infeasible. Such a model's samples are NaN, or
            the least integer of their type (the greatest, if unsigned). It is set when the model
            is built, so it says nothing of later edits to the model's arrays. Those raise at the
            model's next concrete use, but go unnoticed inside `jit`: optimise the parameters that
            `unconstrain` gives instead.
        repaired: Whether the latent matrix had to be repaired.
        max_error: The largest gap between an achieved and a requested correlation.
        status: For each pair, one of `MATCHED` (0), `ON_BOUND` (1), `CLIPPED` (2),
            `OUT_OF_BOUNDS` (3) and `INVALID` (4), which are attributes of this class. It is a
            scalar for models that do not match pair by pair.

    Examples:
        >>> info = jo.match(jo.Binary([0.5, 0.3]), 0.4).info
        >>> bool(info.ok), bool(info.repaired)
        (True, False)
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
    _kind: Array = np.int8(0)  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"Info(ok={self.ok}, repaired={self.repaired}, max_error={self.max_error!s})"


def kind_code(kind: Kind) -> Any:
    """The number under which `Info` stores the kind of correlation that was matched.

    It is a leaf rather than a static field, so that models of different kinds can be stacked.
    """
    return np.int8(KINDS.index(kind))


def unmatched_info(ok: Flags, dtype: np.dtype, shape: tuple[int, ...] = ()) -> Info:
    """The info of a model that was built from its own parameters, with no target to miss."""
    xp = numpy_unless_traced(ok)
    ok = xp.asarray(ok)
    status = xp.full(shape, xp.where(ok, Info.MATCHED, Info.INVALID), np.int8)
    return on_device(Info(ok, xp.asarray(False), poison(ok, xp.zeros((), dtype)), status))
