"""Models whose variables have given margins."""

from typing import Any

import numpy as np
from jax import Array

from jaxord._base.control import is_traced
from jaxord._base.errors import warn
from jaxord._margins.collection import Margins, Stack, per_variable
from jaxord._margins.discrete import Discrete
from jaxord._margins.interface import Block
from jaxord._models.model import Model

_RARE = 1e-6


class MarginalModel(Model):
    """A model of `d` variables with given margins.

    Attributes:
        margins: The variables' distributions, by position or by name.
    """

    margins: Margins

    @property
    def names(self) -> tuple[Any, ...] | None:
        """The variables' names, if they have any."""
        return self.margins._names

    def mean(self) -> Array:
        """The exact mean of each variable."""
        return per_variable(self.margins._stack, "mean")

    def var(self) -> Array:
        """The exact variance of each variable."""
        return per_variable(self.margins._stack, "var")

    @property
    def _event_shape(self) -> tuple[int, ...]:
        return (len(self.margins),)

    def _support(self) -> Stack:
        return self.margins._stack

    def _summary(self) -> str:
        return self.margins._summary()


def warn_of_rare_categories(margins: Margins) -> None:
    """Float32 latent values lie up to 5e-8 apart in probability, which distorts rare categories."""
    stack = margins._stack
    if stack.dtype != np.float32 or is_traced(stack):
        return

    def rarest(block: Block) -> np.ndarray:
        probs = np.asarray(block.probs) if isinstance(block, Discrete) else np.ones((block.size, 1))
        return np.where(probs > 0, probs, 1).min(axis=1)

    least = stack.collect(rarest)
    # The far tail of a count, or a rounding error left by 1 - sum, is not a category to warn of.
    rare = (least < _RARE) & (least > 1e-15) & np.array([x is not None for x in margins._labels])
    if rare.any():
        position = int(np.argmax(rare))
        warn(
            f"Variable {margins._name(position)} has a category of probability "
            f"{least[position]:.2g}, which is too rare to draw accurately in float32. Work in "
            "float64 (set the environment variable JAX_ENABLE_X64=1), or merge the category."
        )
