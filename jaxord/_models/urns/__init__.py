"""The urn models of Biswas (2004): series of one ordinal variable with patterned correlation.

Each draw is from the marginal distribution, with extra weight on the categories of earlier draws
(autoregression) or of a draw that is shared and hidden (equicorrelation).
"""
