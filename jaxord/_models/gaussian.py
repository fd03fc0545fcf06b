"""The Gaussian copula with a full latent matrix."""

import jax

from jaxord._base.aliases import Corr
from jaxord._base.arrays import FEW_VARIABLES
from jaxord._margins.reading import MarginsLike
from jaxord._matching.inputs import read_problem
from jaxord._models.dense import DenseCopula
from jaxord._sampling.correlated import LatentSampler, Source, correlated_normals


class GaussianCopula(DenseCopula):
    """Variables with given margins, each a monotone function of a latent normal variable.

    `match` builds one from the correlations that the variables themselves should have. Use this
    constructor when the *latent* correlations are what you know or fit.

    Args:
        margins: The variables' distributions, in any form that `match` takes.
        latent_corr: A positive semidefinite correlation matrix, or one number for every pair.

    Raises:
        ValueError: If the margins are invalid, or the latent matrix is not a positive semidefinite
            correlation matrix.

    Examples:
        >>> model = jo.GaussianCopula({"smokes": jo.Binary(0.3), "age": jo.Normal(50, 10)}, 0.4)
        >>> model
        GaussianCopula(1 discrete, 1 normal: smokes, age)
    """

    def __init__(self, margins: MarginsLike, latent_corr: Corr) -> None:
        self._assign_latent(*read_problem(margins, latent_corr, "latent_corr", latent=True))

    def _latent_sampler(self) -> LatentSampler:
        return correlated_normals(self._factor)

    def _latent_sources(self) -> list[Source]:
        return [Source(jax.device_get(self._factor), len(self._factor) < FEW_VARIABLES)]
