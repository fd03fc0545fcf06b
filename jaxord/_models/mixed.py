"""Copulas whose latent vector is a mixture of normal ones: a few of them, or Student's t."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Corr, Data, Shape
from jaxord._base.errors import NotOfferedError
from jaxord._base.placement import on_device
from jaxord._margins.collection import names_of, stack_of
from jaxord._margins.discrete import Discrete, step_function
from jaxord._margins.interface import Block, Transform
from jaxord._margins.mixing.finite import FiniteMixing
from jaxord._margins.mixing.given import stacked
from jaxord._margins.mixing.interface import LatentSampler, Mixing
from jaxord._margins.mixing.mixture import Mixture, read_mixture
from jaxord._margins.reading import MarginsLike
from jaxord._matching.inputs import read_problem
from jaxord._models.copula import joined
from jaxord._models.dense import DenseCopula
from jaxord._models.soundness import SLACK, Laws
from jaxord._runtime.control import forbid_derivative
from jaxord._sampling.correlated import correlated_normals
from jaxord._sampling.drawable import Sampler


class MixedCopula(DenseCopula):
    """A copula that is Gaussian given a component. A subclass says which by its `_mixing`."""

    _tiled: ClassVar[bool] = False

    def _mixing(self) -> Mixing:
        raise NotImplementedError

    def _mixed_sampler(self) -> LatentSampler:
        return self._mixing().mixed(correlated_normals(self._factor), self._draws_rows_last)

    def _latent_sampler(self) -> LatentSampler:
        """Draws the normal scores of the latent vectors."""
        draw, scores = self._mixed_sampler(), self._mixing().to_normal(is_drawn=True)
        return lambda key, rows: scores(draw(key, rows))

    def _sampler(self, dtype: np.dtype) -> Sampler:
        return joined(self._mixed_sampler(), stack_of(self.margins), self._transform, dtype)

    def _transform(self, block: Block, dtype: np.dtype, is_drawn: bool = True) -> Transform:
        """Moves the thresholds to the latent scale, so discrete draws need no normal scores."""
        stack = stack_of(self.margins)
        span = next(at for own, at in zip(stack.blocks, stack.spans(), strict=True) if own is block)
        mixing = stacked(self._mixing(), stack).rows(span)
        if isinstance(block, Discrete):
            cuts = mixing.from_normal(block.thresholds())
            return step_function(cuts, jnp.asarray(block.values, dtype))
        scores, transform = mixing.to_normal(is_drawn), block.transform(dtype)
        return lambda t: transform(scores(t))

    def sample_conditional(self, key: Array, x: Data, shape: Shape = ()) -> Array:
        """Not offered: raises."""
        raise NotOfferedError(
            "A t copula or a mixture offers no conditional draws. Use the outcomes that agree "
            "with the given values, or a GaussianCopula."
        )


class MixtureCopula(MixedCopula):
    """Variables with given margins, each a monotone function of a latent mixture of normals.

    The dependence can then be stronger at one end of the scales than at the other.
    `match(..., mixture=)` builds one from the correlations that the variables themselves should
    have. It has no conditional draws and no Kendall's tau.

    Args:
        margins: The variables' distributions, in any form that `match` takes.
        latent_corr: The correlation matrix within each component, or one number for every pair.
        mixture: The components.

    Raises:
        ValueError: As for `GaussianCopula`, or if the mixture is for other variables.

    Examples:
        >>> model = jo.MixtureCopula(jo.Binary([0.1, 0.1]), 0.0, jo.Mixture.skewed(2.0))
        >>> round(float(model.corr()[0, 1]), 2)
        0.33
    """

    _weights: Array
    _means: Array
    _scales: Array

    def __init__(self, margins: MarginsLike, latent_corr: Corr, mixture: Mixture) -> None:
        read, latent = read_problem(margins, latent_corr, "latent_corr", latent=True)
        mixing = read_mixture(mixture, read)
        self._assign_latent(read, latent, mixing.is_valid())
        self._assign(**mixture_fields(mixing))

    @property
    def mixture(self) -> Mixture:
        """The components, with a column of means and of scales for each variable."""
        return Mixture._make(**vars(self._mixing()), _names=names_of(self.margins))

    def _mixing(self) -> FiniteMixing:
        return FiniteMixing(self._weights, self._means, self._scales)

    def _laws(self) -> Laws:
        yield from super()._laws()
        shape = (*self._weights.shape, len(self.margins))
        yield (
            len(shape) == 3 and self._means.shape == self._scales.shape == shape,
            "its components do not fit",
        )
        is_law = (self._weights.min(axis=1) >= 0) & (abs(self._weights.sum(axis=1) - 1) <= SLACK)
        yield is_law, "its weights are not probabilities"
        yield np.isfinite(self._means + self._scales) & (self._scales > 0), "a component is invalid"

    def _forbid_lost_derivative(self, *draws: object, joint: bool = True) -> None:
        super()._forbid_lost_derivative(*draws, joint=joint)
        if joint:
            forbid_derivative(self._weights, _LOST_IN_WEIGHTS)
        elif any(block.discrete for block in self._support().blocks):
            super()._forbid_lost_derivative(*jax.tree.leaves(self._mixing()), joint=False)

    def _summary(self) -> str:
        return f"{super()._summary()}; {np.shape(self._weights)[-1]} components"


_LOST_IN_WEIGHTS = (
    "A derivative reaches the weights of a mixture through its draws. A row's component is a "
    "discrete draw, so that derivative would be wrong. Use corr, outcomes or log_prob, which have "
    "it; or apply jax.lax.stop_gradient to the weights."
)


def mixture_fields(mixing: FiniteMixing) -> dict[str, Array]:
    """The fields that a `MixtureCopula` has beyond those of a `GaussianCopula`."""
    return on_device({f"_{name}": array for name, array in vars(mixing).items()})
