"""Correlated ordinal, binary and mixed data with exact marginals and correlations, in JAX."""

from jaxord import analysis, plot, regression, structures
from jaxord import typing as typing
from jaxord._base.errors import InfeasibleError, JaxordWarning, RepairWarning
from jaxord._base.version import __version__
from jaxord._controls.build import controls
from jaxord._estimation.fit import fit
from jaxord._estimation.polychoric import polychoric, polychoric_from_table
from jaxord._margins.continuous import Continuous
from jaxord._margins.counts import NegativeBinomial, Poisson
from jaxord._margins.empirical import Empirical
from jaxord._margins.gaussian import Normal
from jaxord._margins.mixing.mixture import Mixture
from jaxord._margins.ordinal import Binary, Ordinal
from jaxord._matching.binary import corr_from_joint_probs, corr_from_odds_ratios
from jaxord._matching.functions import corr_bounds, implied_corr, latent_corr, nearest_corr
from jaxord._models.conversion import binary_conversion, binary_conversion_bounds
from jaxord._models.factor import FactorCopula, match_factor
from jaxord._models.gaussian import GaussianCopula
from jaxord._models.match import match
from jaxord._models.mixed import MixtureCopula
from jaxord._models.student import StudentCopula
from jaxord._models.unconstrained import unconstrain
from jaxord._models.urns.autoregressive import urn_ar
from jaxord._models.urns.exchangeable import urn_exchangeable
from jaxord._normal_cdfs import bvn_cdf, bvn_logcdf, mvn_logcdf
from jaxord._population.build import population
from jaxord._sampling.stream import stream
from jaxord._storage.models import load, save
from jaxord._studies.monte_carlo import monte_carlo
from jaxord._studies.power import solve_power
from jaxord._studies.study import study
from jaxord._studies.summary import summarize
from jaxord._to_frame import to_frame

__all__ = [
    "Binary",
    "Continuous",
    "Empirical",
    "FactorCopula",
    "GaussianCopula",
    "InfeasibleError",
    "JaxordWarning",
    "Mixture",
    "MixtureCopula",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Poisson",
    "RepairWarning",
    "StudentCopula",
    "__version__",
    "analysis",
    "binary_conversion",
    "binary_conversion_bounds",
    "bvn_cdf",
    "bvn_logcdf",
    "controls",
    "corr_bounds",
    "corr_from_joint_probs",
    "corr_from_odds_ratios",
    "fit",
    "implied_corr",
    "latent_corr",
    "load",
    "match",
    "match_factor",
    "monte_carlo",
    "mvn_logcdf",
    "nearest_corr",
    "plot",
    "polychoric",
    "polychoric_from_table",
    "population",
    "regression",
    "save",
    "solve_power",
    "stream",
    "structures",
    "study",
    "summarize",
    "to_frame",
    "unconstrain",
    "urn_ar",
    "urn_exchangeable",
]
