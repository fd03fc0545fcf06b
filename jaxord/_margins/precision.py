"""Margins that float32 cannot hold."""

import sys

import numpy as np

from jaxord._base.errors import warn
from jaxord._base.placement import is_traced
from jaxord._margins.collection import Margins, name_at
from jaxord._margins.discrete import Discrete
from jaxord._margins.interface import Block

_RARE = 1e-6
_MOST_FROM_RARE = 0.05  # Of the variance.
_FEWEST_STEPS = 64  # Across a variable's extent; rounding then moves its variance by under 1e-3.
_EXACT_INTEGERS = 2**24
_REMEDY = "Work in float64 (set the environment variable JAX_ENABLE_X64=1)"


def _is_concrete_float32(margins: Margins) -> bool:
    return margins._stack.dtype == np.float32 and not is_traced(margins._stack)


def refuse_coarse_values(margins: Margins) -> None:
    """Raises for a variable whose values float32 can hardly tell apart.

    Far from zero, neighbouring floats can be as far apart as a variable's values are. Observed
    values are kept exactly beside their roundings, so only `sample` is rough, and gets a warning.
    """
    if not _is_concrete_float32(margins):
        return

    def is_coarse(block: Block) -> np.ndarray:
        low, high = block.extent()
        size = np.maximum(-low, high)
        coarse = high - low < _FEWEST_STEPS * np.spacing(size.astype(np.float32))
        if isinstance(block, Discrete):
            whole = np.all(np.asarray(block.values) % 1 == 0, axis=1) & (size <= _EXACT_INTEGERS)
            coarse &= ~whole & (low < high)
        return coarse

    def is_kept_exactly(block: Block) -> np.ndarray:
        return np.full(block.size, isinstance(block, Discrete) and bool(block.rest))

    coarse = margins._stack.collect(is_coarse)
    lost = coarse & ~margins._stack.collect(is_kept_exactly)
    if coarse.any():
        message = (
            f"Variable {name_at(margins, int(np.argmax(lost if lost.any() else coarse)))} varies "
            "too little, for its distance from zero, for float32 to tell its values apart. "
            f"{_REMEDY}, or subtract an offset."
        )
        if lost.any():
            raise ValueError(message)
        warn(f"{message} As it is, samples hold them only roughly, and to_frame restores them.")


def refuse_rare_categories(margins: Margins) -> None:
    """Raises for a variable that owes its variance to categories too rare to draw in float32.

    Latent float32 draws lie up to 5e-8 apart in probability. That does not matter to the far tail
    of a scale or a count, nor to a margin that keeps its logarithms for a likelihood.
    """
    # NumPyro starts by running a program on random parameters, which say nothing of the data.
    in_numpyro = getattr(sys.modules.get("numpyro.primitives"), "_PYRO_STACK", None)
    if in_numpyro or not _is_concrete_float32(margins):
        return

    def share_of_rare(block: Block) -> np.ndarray:
        if not isinstance(block, Discrete) or block.log_probs is not None:
            return np.zeros(block.size)
        probs, values = np.asarray(block.probs, float), np.asarray(block.values, float)
        parts = probs * (values - np.sum(probs * values, axis=1, keepdims=True)) ** 2
        is_rare = (probs < _RARE) & (probs > 1e-15)  # Less is the rounding that 1 - sum leaves.
        return np.sum(parts * is_rare, axis=1) / np.maximum(parts.sum(axis=1), 1e-300)

    if (rare := margins._stack.collect(share_of_rare) > _MOST_FROM_RARE).any():
        raise ValueError(
            f"Variable {name_at(margins, int(np.argmax(rare)))} owes its variance to a category of "
            f"probability below {_RARE:g}, which is too rare to draw accurately in float32. "
            f"{_REMEDY}, or merge the category. For a likelihood, use Binary.from_logits."
        )
