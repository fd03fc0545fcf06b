"""Numerical kernels: pure functions of arrays that know nothing of margins or models."""
