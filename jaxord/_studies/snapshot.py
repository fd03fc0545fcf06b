"""A user's function as a study runs it, and the outcome of one replication.

Pickles name this module, so `Outcome` cannot move.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, poison
from jaxord._base.notes import Note
from jaxord._controls.statistics import Controls
from jaxord._tracing.frozen import Surroundings
from jaxord._tracing.traced_function import TracedFunction


class Outcome(NamedTuple):
    """What a replication returned, and the bits of the `Note`s that it left."""

    result: Any
    notes: AnyArray


class Snapshot(TracedFunction):
    """A replication's function, with the values that it closed over when the study began.

    Attributes:
        outputs: The shapes of its `Outcome`.
        has_repaired_model: Whether it closes over a model that was repaired.
    """

    def __init__(
        self, function: Callable[..., Any], *arguments: object, remedy: str, needs_key: bool = False
    ) -> None:
        """Traces the function, and checks that its random numbers differ between replications.

        `remedy` says how to make them. With `needs_key`, ignoring the first argument is a fault.
        """
        surroundings = Surroundings(function)
        super().__init__(function, *arguments)
        surroundings.check_randomness(self.profile, remedy, needs_key)
        self.has_repaired_model = surroundings.has_repaired_model
        self.outputs = Outcome(self.shapes, jax.ShapeDtypeStruct((), np.uint32))  # type: ignore[arg-type]

    def call(self, *arguments: object) -> Outcome:
        """Runs the function. An invalid model spoils the whole result."""
        result, notes = self.run(*arguments)
        if Note.INVALID_MODEL in self.notes:
            is_valid = notes & np.uint32(Note.INVALID_MODEL) == 0
            result = marked(is_valid, result)
            # The marks that stand for an invalid model's draws are not the user's mistake.
            notes = jnp.where(is_valid, notes, notes & ~np.uint32(Note.MISTAKE))
        return Outcome(result, notes)


def marked(ok: Array, result: Any) -> Any:
    """Unless `ok`, replaces every leaf by NaN, by the invalid integer, or by false.

    A statistic of invalid draws, such as a count, could otherwise look valid.
    """

    def is_controls(node: Any) -> bool:
        return isinstance(node, Controls)

    def mark(node: Any) -> Any:
        # If a model that was fitted to the sample is invalid, the sample's controls still count.
        if is_controls(node):
            return node
        leaf = jnp.asarray(node)
        return leaf & ok if leaf.dtype == bool else poison(ok, leaf)

    return jax.tree.map(mark, result, is_leaf=is_controls)
