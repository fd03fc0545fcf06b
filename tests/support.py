"""Data and independent measurements that several test modules use."""

import contextlib
import importlib.util
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
SIGMAS = 4.5  # Statistical tests allow this many standard errors.

# Wicklin (2013), appendix B. Many tests share these shapes, and so their compiled code.
PROBS = [[0.25, 0.75], [0.5, 0.2, 0.3], [0.2, 0.15, 0.25, 0.4]]
CORR = np.array([[1, 0.4, 0.3], [0.4, 1, 0.4], [0.3, 0.4, 1]])
N = 200_000

HAS_POLARS = importlib.util.find_spec("polars") is not None


def polars():
    """The module. Machines with a GPU often lack it, and then the rest of the test is skipped."""
    return pytest.importorskip("polars")


def polars_frame(*arguments):
    return polars().DataFrame(*arguments)


def four_devices():
    """A CPU is split into four for the tests. With fewer accelerators, the test is skipped."""
    if jax.device_count() < 4:
        pytest.skip("needs four devices")
    return jax.devices()[:4]


def load(name):
    folder = "jaxord/_data" if name in ("bvn", "matching") else "tests/data"
    return json.loads((ROOT / folder / f"{name}.json").read_text())


def padded(rows, width=4):
    return np.array([[*row, *[0] * (width - len(row))] for row in rows], float)


def symmetric(*upper):
    d = round((1 + (1 + 8 * len(upper)) ** 0.5) / 2)
    matrix = np.zeros((d, d))
    matrix[np.triu_indices(d, 1)] = upper
    return matrix + matrix.T + np.eye(d)


def tolerance(dtype, double, single):
    return double if dtype == np.float64 else single


def assert_close(actual, expected, atol):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def assert_shares(codes, probs):
    """Frequencies agree with their probabilities; an empty category never occurs."""
    codes, probs = np.ravel(codes).astype(int), np.ravel(probs).astype(float)
    counts = np.bincount(codes, minlength=len(probs))
    assert len(counts) == len(probs)
    low, high = stats.binom.interval(1 - 2 * stats.norm.sf(SIGMAS), len(codes), probs)
    assert np.all((low <= counts) & (counts <= high)), (counts / len(codes), probs)


def assert_corr(x, target):
    """Sample correlations agree, by their distribution-free standard errors."""
    z = stats.zscore(np.asarray(x, float))
    r = z.T @ z / len(z)
    for i, j in zip(*np.triu_indices(len(r), 1), strict=True):
        influence = z[:, i] * z[:, j] - r[i, j] * (z[:, i] ** 2 + z[:, j] ** 2) / 2
        assert abs(r[i, j] - target[i][j]) <= SIGMAS * influence.std() / len(z) ** 0.5, (i, j)


def finite_difference(function, x, direction, step=1e-4):
    """A fourth-order central difference."""
    at = [np.asarray(function(x + k * step * direction)) for k in (-2, -1, 1, 2)]
    return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * step)


def joint_table(p, q, rho):
    """Cell probabilities from the baseline's bivariate normal CDF."""
    from benchmarks import baseline

    h, k = (stats.norm.ppf(np.clip(np.cumsum([0, *x]), 0, 1)).clip(-9, 9) for x in (p, q))
    h[-1] = k[-1] = 9
    return np.diff(np.diff(baseline.bvn_cdf(h[:, None], k[None, :], rho), axis=0), axis=1)


@contextlib.contextmanager
def compilations():
    """Collects the names of the programs that XLA compiles."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def one_factor_table(probs, loadings, nodes=2001):
    """The probability of every outcome of a one-factor copula, by quadrature in SciPy."""
    f = np.linspace(-10, 10, nodes)
    table = stats.norm.pdf(f) * (f[1] - f[0])
    for p, loading in zip(probs, loadings, strict=True):
        table = table[..., None, :] * given_factor(p, loading, f)
    return table.sum(axis=-1)


def given_factor(p, loading, f):
    """Each category's probability at each value of the factor, accurate in both tails."""
    edges = np.array([-np.inf, *stats.norm.isf(np.cumsum(p[::-1])[::-1][1:]), np.inf])
    z = (edges[:, None] - loading * f) / np.sqrt(1 - loading**2)
    return np.where(
        z[:-1] > 0, -np.diff(stats.norm.sf(z), axis=0), np.diff(stats.norm.cdf(z), axis=0)
    )
