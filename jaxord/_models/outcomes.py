"""What the models' `outcomes` methods share: the limit on their number, and the list of rows."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import AnyArray, matmul
from jaxord._base.errors import NotOfferedError
from jaxord._margins.collection import Margins, Stack, name_at, stack_of, widths_of
from jaxord._margins.discrete import Discrete
from jaxord._models.normal_table import all_codes, along_variable
from jaxord._runtime.platform import check_fits

MOST_OUTCOMES = 2**20


def check_few_outcomes(widths: Sequence[int], remedy: str) -> None:
    """Refuses variables whose categories have too many combinations to list."""
    digits = float(np.sum(np.log10(widths)))  # The product itself can have millions of digits.
    if digits > 15 or math.prod(widths) > MOST_OUTCOMES:
        count = f"about 10^{digits:.0f}" if digits > 15 else f"{math.prod(widths):,}"
        raise ValueError(
            f"This model has {count} outcomes, which is too many: outcomes() lists at most "
            f"{MOST_OUTCOMES:,}. {remedy}, or draw a large sample instead."
        )


def listed_widths(margins: Margins) -> tuple[int, ...]:
    """Each variable's number of categories, if the outcomes of these margins can be listed."""
    stack = stack_of(margins)
    continuous = stack.collect(lambda block: np.full(block.size, not block.discrete))
    if continuous.any():
        raise NotOfferedError(
            f"Variable {name_at(margins, int(np.argmax(continuous)))} is continuous, so the "
            "outcomes cannot be listed. Give it an Ordinal margin, or draw a large sample instead."
        )
    widths = widths_of(margins)
    check_few_outcomes(widths, "Use fewer variables or categories, use pair_probs")
    size = 8.0 * max(widths) ** 2 * math.comb(len(widths), 2) * stack.dtype.itemsize
    if len(widths) > 4:  # Raking pads every two-way table to the widest variable.
        check_fits(size, "outcomes()", "Merge categories of the widest variable.")
    return widths


def one_block(stack: Stack, dtype: np.dtype) -> Discrete:
    """Discrete margins padded to one width, in the caller's order, with values of this type."""
    width = max(block.width for block in stack.blocks)
    wide = [block.widened(width) for block in stack.blocks if isinstance(block, Discrete)]
    probs = jnp.concatenate([block.probs for block in wide])
    values = jnp.concatenate([jnp.asarray(block.values, dtype) for block in wide])
    return Discrete(stack.to_given(probs), stack.to_given(values))


def all_rows(values: AnyArray, widths: tuple[int, ...]) -> Array:
    """Every combination of `(d, k)` values, as `(M, d)` rows. The last variable changes fastest."""
    return jnp.take_along_axis(values, all_codes(widths), axis=1).T


def recoded(table: Array, chances: Array, widths: tuple[int, ...]) -> Array:
    """The joint table after each variable has moved to a new category, independently of the rest.

    Args:
        table: The flat table of `d` variables with `k` categories each.
        chances: The chance of each new category given each old one, `(d, new, k)`.
        widths: How many of its new categories each variable keeps.
    """
    d, _, k = chances.shape
    for position, width in enumerate(widths):
        so_far = widths[:position] + (k,) * (d - position)
        old = along_variable(table, so_far, position)
        table = matmul(chances[None, position, :width], old).ravel()
    return table
