"""Clustered binary, ordinal and nominal responses under marginal regression models."""

from jaxord.regression._build import (
    adjacent_category,
    baseline_category,
    binary,
    continuation_ratio,
    cumulative,
)
from jaxord.regression._formula import linear_predictor

__all__ = [
    "adjacent_category",
    "baseline_category",
    "binary",
    "continuation_ratio",
    "cumulative",
    "linear_predictor",
]
