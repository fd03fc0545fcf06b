import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxord as jo
from benchmarks import baseline
from tests.support import CORR, KEY, assert_close, finite_difference, symmetric, tolerance


def equicorrelated(upper, d, rho):
    f = np.linspace(-40, 40, 16001)
    terms = stats.norm.logpdf(f) + d * stats.norm.logcdf((upper - rho**0.5 * f) / (1 - rho) ** 0.5)
    return special.logsumexp(terms) + np.log(f[1] - f[0])


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2, 3, 10])
def test_orthants_and_far_tails(d, dtype):
    found = jo.mvn_logcdf(np.array([[0.0], [-10], [-25], [np.inf], [-np.inf]]) + np.zeros(d), 0.5)
    expected = [
        -np.log(d + 1),
        equicorrelated(-10, d, 0.5),
        equicorrelated(-25, d, 0.5),
        0,
        -np.inf,
    ]
    np.testing.assert_allclose(
        found, expected, rtol=tolerance(dtype, 1e-10, 1e-5), atol=5e-3 if d > 2 else 1e-6
    )


@pytest.mark.slow
def test_rectangles_against_scipy(dtype):
    rng = np.random.default_rng(0)
    corr, low = baseline.workload(10, 2)[1], rng.normal(-1, 1, (5, 10))
    high = low + rng.uniform(0.5, 3, (5, 10))
    low[0, :4], high[1, 3:], low[2, 2:], high[2, 2:] = -np.inf, np.inf, -np.inf, np.inf
    expected = [
        stats.multivariate_normal.cdf(b, cov=corr, lower_limit=a, abseps=1e-12, maxpts=10**5, rng=0)
        for a, b in zip(low, high, strict=True)
    ]
    for key in (None, KEY):
        assert_close(jo.mvn_logcdf(high, corr, lower=low, key=key), np.log(expected), 2e-3)


@pytest.mark.slow
def test_gradients_with_infinite_limits():
    @jax.jit
    def log_p(x):
        return jo.mvn_logcdf(
            x[:3], CORR + x[3] * (1 - np.eye(3)), lower=np.array([-np.inf, -1, -np.inf])
        )

    for x in (np.array([0.3, 0.3, 0.3, 0.1]), np.array([np.inf, 0.5, -1, 0.0])):
        expected = [finite_difference(log_p, x, e) for e in np.eye(4)]
        assert_close(jax.jit(jax.grad(log_p))(x), expected, 1e-6)


def test_bad_input():
    with pytest.raises(ValueError, match="Swap"):
        jo.mvn_logcdf([0, 0], 0.5, lower=[1, -1])
    with pytest.raises(ValueError, match="last axis"):
        jo.mvn_logcdf([0, 0], CORR)
    with pytest.raises(ValueError, match="covariance"):
        jo.mvn_logcdf([0, 0], 2 * np.eye(2))
    with pytest.raises(jo.InfeasibleError, match="indefinite"):
        jo.mvn_logcdf([0, 0, 0], symmetric(0.9, 0.9, -0.9))
    assert np.isnan(jo.mvn_logcdf([0, np.nan], 0.5))
