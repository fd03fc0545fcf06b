"""Vectorised NumPy samplers, to compare with."""

import numpy as np
from scipy.special import ndtr, ndtri


def tuned_copula(rng, probs, latent, n):
    """Float32, cache-sized blocks, and comparisons in place of a search."""
    factor = np.linalg.cholesky(latent).astype(np.float32)
    cuts = ndtri(np.cumsum(probs, axis=1)[:, :-1]).astype(np.float32)
    out, rows = np.empty((n, len(probs)), np.int8), max(256, 2**16 // len(probs))
    for start in range(0, n, rows):
        z = factor @ rng.standard_normal((len(probs), min(rows, n - start)), np.float32)
        codes = np.zeros(z.shape, np.int8)
        for cut in cuts.T:
            codes += z > cut[:, None]
        out[start : start + rows] = codes.T
    return out


def cumulative_logit(rng, intercepts, eta, latent):
    u = ndtr(rng.standard_normal(eta.shape) @ np.linalg.cholesky(latent).T)
    error = np.log(u / (1 - u)) - eta
    return sum((error > cut).astype(np.int8) for cut in intercepts)


def urn_ar1(rng, probs, weight, n, length):
    cuts, out = np.cumsum(probs)[:-1], np.empty((length, n), np.int8)
    out[0] = np.searchsorted(cuts, rng.random(n))
    for t in range(1, length):
        u = rng.random(n)
        scaled = (u - weight) / (1 - weight)
        out[t] = np.where(
            u < weight, out[t - 1], sum((scaled > cut).astype(np.int8) for cut in cuts)
        )
    return out.T


def binary_conversion(rng, probs, latent, n):
    share = np.linspace(0, 1, probs.shape[1])
    mean = probs @ share
    low = np.cumsum(probs * (1 - share), axis=1) / (1 - mean[:, None])
    high = np.cumsum(probs * share, axis=1) / mean[:, None]
    switch = rng.standard_normal((n, len(probs))) @ np.linalg.cholesky(latent).T > ndtri(1 - mean)
    u = rng.random(switch.shape)
    return sum(
        (u > np.where(switch, b, a)).astype(np.int8)
        for a, b in zip(low.T[:-1], high.T[:-1], strict=True)
    )
