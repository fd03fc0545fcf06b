"""What sampling needs of a model, which the models' base class provides."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxord._base.aliases import Shape

Sampler: TypeAlias = Callable[[Array, int], Array]
"""Draws a block of rows from a key."""


class Drawable:
    """Any jaxord model. `Model` says what each member does."""

    @property
    def _event_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _draws_rows_last(self) -> bool:
        raise NotImplementedError

    def _block_rows(self) -> int:
        raise NotImplementedError

    def _checked_sampler(self, dtype: np.dtype) -> Sampler:
        raise NotImplementedError

    def _read_shape(self, shape: Shape, dtype: np.dtype) -> tuple[int, ...]:
        raise NotImplementedError

    def _read_dtype(self, dtype: DTypeLike | None) -> np.dtype:
        raise NotImplementedError

    def _forbid_lost_derivative(self) -> None:
        raise NotImplementedError

    def _check(self, call: str | None) -> None:
        raise NotImplementedError


def check_model(model: object, call: str | None = None) -> None:
    """Raises unless `model` is a model whose arrays agree with each other.

    If `call` is given, a batch of models is refused too, and the message shows that call under
    `vmap`.
    """
    if not isinstance(model, Drawable):
        raise ValueError(
            f"model must be a jaxord model, such as match returns, not {type(model).__name__}. "
            "Check the order of the arguments."
        )
    model._check(call)
