"""Types for annotating code that uses jaxord: what its functions take, and what they return.

The classes are for annotations and `isinstance`. Their instances come from jaxord's functions,
which say what they raise.
"""

from jaxord._base.aliases import Corr, Data, Shape
from jaxord._controls.statistics import Controls
from jaxord._estimation.polychoric import Polychoric
from jaxord._margins.collection import Margins
from jaxord._margins.interface import Margin
from jaxord._margins.reading import MarginsLike
from jaxord._models.conversion import BinaryConversion
from jaxord._models.info import Info
from jaxord._models.model import Model
from jaxord._models.population import Population
from jaxord._models.urns.autoregressive import AutoregressiveUrn
from jaxord._models.urns.exchangeable import ExchangeableUrn
from jaxord._studies.power import PowerSearch
from jaxord._studies.summary import Summary
from jaxord._studies.tables import Study
from jaxord.analysis._results import (
    Analysis,
    DerivedFit,
    FactorFit,
    HypothesisTest,
    LikelihoodFit,
    RegressionFit,
    TTest,
)
from jaxord.regression._model import RegressionModel

__all__ = [
    "Analysis",
    "AutoregressiveUrn",
    "BinaryConversion",
    "Controls",
    "Corr",
    "Data",
    "DerivedFit",
    "ExchangeableUrn",
    "FactorFit",
    "HypothesisTest",
    "Info",
    "LikelihoodFit",
    "Margin",
    "Margins",
    "MarginsLike",
    "Model",
    "Polychoric",
    "Population",
    "PowerSearch",
    "RegressionFit",
    "RegressionModel",
    "Shape",
    "Study",
    "Summary",
    "TTest",
]
