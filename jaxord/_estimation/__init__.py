"""Estimation: from a table of data to correlations and models."""
