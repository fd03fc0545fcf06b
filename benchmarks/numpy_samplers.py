"""Vectorised NumPy samplers, to compare with."""

import os
from concurrent.futures import ThreadPoolExecutor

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


def mkl_copula():
    """The fastest rival that we know of, or `None` where MKL and Numba are not installed.

    MKL's SFMT19937 normals by inversion, a float32 product and a Numba threshold loop, in blocks of
    65,000 values, with a thread on every core.
    """
    try:
        import mkl_random
        import numba
        from threadpoolctl import threadpool_limits
    except ImportError:
        return None

    @numba.njit(nogil=True)
    def cut(z, cuts, out):
        for i in range(z.shape[0]):
            for j in range(z.shape[1]):
                out[i, j] = 0
        for row in cuts:
            for i in range(z.shape[0]):
                for j in range(z.shape[1]):
                    out[i, j] += z[i, j] > row[j]

    def sample(probs, factor, n):
        d, threads = len(probs), len(os.sched_getaffinity(0))
        rows, out = max(65_000 // d, 1), np.empty((n, d), np.int8)
        # Whole blocks as single rows, so that the threshold loop vectorises at any d.
        cuts = np.tile(ndtri(np.cumsum(probs, axis=1)[:, :-1]).T.astype(np.float32), (1, rows))

        def work(thread):
            rng = mkl_random.MKLRandomState(thread, brng="SFMT19937")
            for start in range(thread * rows, n, threads * rows):
                block = out[start : start + rows]
                z = rng.standard_normal(block.shape, method="ICDF").astype(np.float32) @ factor.T
                cut(z.reshape(1, -1), cuts, block.reshape(1, -1))

        with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))
        return out

    return sample
