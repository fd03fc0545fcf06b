import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxord as jo
from benchmarks import baseline
from jaxord._numerics.rectangle import log_rectangle
from tests.support import assert_close, finite_difference, load, tolerance

H, K, RHO, CDF, LOG_CDF = np.array(load("bvn")["rows"], float).T


@pytest.mark.accelerator
def test_cdf_matches_reference(dtype):
    h, k, rho = (x.astype(dtype) for x in (H, K, RHO))
    result = jo.bvn_cdf(h, k, rho)
    assert result.dtype == dtype
    rounded = [baseline.bvn_cdf(*map(float, row)) for row in zip(h, k, rho, strict=True)]
    assert_close(result, CDF if dtype == np.float64 else rounded, tolerance(dtype, 1e-14, 1e-6))


def test_logcdf_matches_reference():
    result = np.asarray(jo.bvn_logcdf(H, K, RHO))
    assert_close(result[LOG_CDF > -200], LOG_CDF[LOG_CDF > -200], 1e-10)
    np.testing.assert_allclose(result[LOG_CDF <= -200], LOG_CDF[LOG_CDF <= -200], rtol=1e-10)
    assert np.all(result[np.isnan(LOG_CDF)] == -np.inf)


@pytest.mark.accelerator
def test_logcdf_in_float32(single):
    usable = (LOG_CDF > -200) & (np.abs(RHO) < 0.995)
    result = np.asarray(jo.bvn_logcdf(H, K, RHO))
    np.testing.assert_allclose(result[usable], LOG_CDF[usable], rtol=1e-5, atol=1e-5)


def test_infinite_limits_and_perfect_correlation():
    h = np.resize([np.inf, -np.inf, np.inf, 0.3, 0.3, 0.3], len(H))
    k = np.resize([0.5, 0.5, np.inf, 0.5, 0.5, -0.5], len(H))
    rho = np.resize([0.7, 0.99, -0.95, 1, -1, -1], len(H))
    a, b = special.ndtr([0.3, 0.5])
    expected = [b, 0, 1, a, a + b - 1, 0]
    assert_close(jo.bvn_cdf(h, k, rho)[:6], expected, 1e-15)
    assert_close(np.exp(jo.bvn_logcdf(h, k, rho)[:6]), expected, 1e-11)
    by_h, by_k, by_rho = (g[:6] for g in _cdf_gradient(h, k, rho))
    a, b = stats.norm.pdf([0.3, 0.5])
    assert_close([by_h, by_k, by_rho], [[0, 0, 0, a, a, 0], [b, 0, 0, 0, b, 0], [0] * 6], 1e-15)


_cdf_gradient = jax.jit(jax.vmap(jax.grad(jo.bvn_cdf, (0, 1, 2))))


@pytest.mark.slow
@pytest.mark.accelerator
def test_logcdf_gradient_is_finite_and_right(dtype):
    gradient = np.array(jax.jit(jax.vmap(jax.grad(jo.bvn_logcdf, (0, 1, 2))))(H, K, RHO))
    assert np.isfinite(gradient).all()
    rows = (LOG_CDF > -200) & (np.abs(RHO) < 0.995)
    h, k, rho = H[rows], K[rows], RHO[rows]
    by_h = stats.norm.logpdf(h) + special.log_ndtr((k - rho * h) / np.sqrt(1 - rho**2))
    expected = np.exp(by_h - LOG_CDF[rows])
    np.testing.assert_allclose(gradient[0, rows], expected, tolerance(dtype, 1e-9, 1e-3), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("log", [False, True])
def test_first_and_second_derivatives(log):
    function, link = (jo.bvn_logcdf, np.log) if log else (jo.bvn_cdf, float)
    gradient = jax.grad(lambda x: function(*x))
    both = jax.jit(lambda x: (gradient(x), jax.jacfwd(gradient)(x)))
    direction = np.array([0.5, -1.0, 0.3])
    for point in np.array([[0.4, -0.7, 0.0], [-1.0, 0.2, -0.6], [0.3, 0.5, 0.96]]):
        first, second = both(point)
        slope = finite_difference(lambda x: link(baseline.bvn_cdf(*x)), point, direction)
        assert_close(first @ direction, slope, 1e-9)
        assert_close(
            second @ direction, finite_difference(lambda x: both(x)[0], point, direction), 1e-8
        )


def test_rectangles_match_quadrature():
    rng = np.random.default_rng(0)
    low = rng.uniform(-4, 3, (2, len(H)))
    high = low + 10 ** rng.uniform(-3, 0.7, low.shape)
    rho = rng.choice([-0.97, -0.72, -0.3, 0.0, 0.7, 0.9, 0.97], len(H))

    def by_quadrature(a, b, c, d, r):
        def integrand(x):
            ends = np.array([c - r * x, d - r * x]) / np.sqrt(1 - r * r)
            ends = -ends[::-1] if ends.sum() > 0 else ends
            return np.exp(-x * x / 2) * np.diff(special.ndtr(ends))[0] / np.sqrt(2 * np.pi)

        return np.log(integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-11)[0])

    arguments = (low[0], high[0], low[1], high[1], rho)
    assert_close(log_rectangle(*arguments), list(map(by_quadrature, *arguments)), 1e-8)


def test_broadcasting_and_bad_correlation():
    assert jax.eval_shape(jo.bvn_cdf, np.zeros((2, 1)), np.zeros(3), 0.5).shape == (2, 3)
    with pytest.raises(ValueError, match=r"1\.5.*\[-1, 1\]"):
        jo.bvn_cdf(0.0, 0.0, 1.5)
    assert np.isnan(jax.jit(jo.bvn_cdf)(0.0, 0.0, 1.5))
