"""What a copula tells the algorithms that work with its latent vector."""

import functools
from collections.abc import Callable
from typing import TypeAlias

from jax import Array

from jaxord._margins.collection import Stack
from jaxord._margins.mixing.given import with_mixing
from jaxord._margins.mixing.interface import LatentSampler, Mixing
from jaxord._models.marginal import MarginalModel
from jaxord._numerics.gibbs import draw_in_boxes
from jaxord._sampling.correlated import Source

BoxSampler: TypeAlias = Callable[[Array, Array, Array], tuple[Array, Array]]
"""Draws latent vectors between limits.

It takes one key for each batch, and lower and upper limits of shape `(batches, rows, d)`. It
returns the draws, and which rows' limits are possible.
"""


class LatentModel(MarginalModel):
    """A model whose variables are monotone functions of latent standard normal variables."""

    @property
    def latent_corr(self) -> Array:
        """The correlation matrix of the latent normal variables."""
        raise NotImplementedError

    def _latent_pair(self, i: int, j: int) -> Array:
        """One entry of `latent_corr`, without forming the matrix."""
        raise NotImplementedError

    def _latent_sampler(self) -> LatentSampler:
        raise NotImplementedError

    def _latent_sources(self) -> list[Source]:
        """What `_latent_sampler` draws, in the order of the keys that it splits off."""
        raise NotImplementedError

    def _mixing(self) -> Mixing | None:
        """The components of the latent vector, unless it is normal."""
        return None

    def _matched_stack(self, stack: Stack) -> Stack:
        """Margins as matching must see them under this copula."""
        return with_mixing(stack, self._mixing())

    def _box_sampler(self) -> tuple[BoxSampler, int]:
        """The sampler for conditional draws, and its work per row."""
        latent = self.latent_corr
        return functools.partial(draw_in_boxes, latent), len(latent) ** 2
