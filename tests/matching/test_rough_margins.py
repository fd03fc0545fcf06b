"""Margins with jumps, near a latent +-1, and other claims of exactness."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxord as jo
from benchmarks import baseline
from tests.support import KEY, assert_close, symmetric, tolerance

OUTLIER = np.append(np.random.default_rng(0).normal(size=9999), 200)


@pytest.mark.slow
def test_bounds_come_from_the_quantile_functions(dtype):
    lower, upper = jo.corr_bounds([jo.Empirical(OUTLIER)] * 2)
    x = np.sort(OUTLIER)
    assert_close(
        [lower[0, 1], upper[0, 1]],
        [np.corrcoef(x, x[::-1])[0, 1], 1],
        tolerance(dtype, 1e-10, 1e-5),
    )


@pytest.mark.slow
@pytest.mark.parametrize("target", [0.99, 0.9])
def test_a_wide_margin_with_a_jump(target, dtype):
    model = jo.match([jo.Empirical(OUTLIER), [0.9999, 0.0001]], target * 0.89)
    rho, x = float(model.latent_corr[0, 1]), np.sort(OUTLIER)
    edges = stats.norm.ppf(np.arange(10_001) / 10_000).clip(-9, 9)
    both = np.diff(stats.norm.cdf(edges) - baseline.bvn_cdf(edges, stats.norm.ppf(0.9999), rho))
    achieved = both @ (x - x.mean()) / x.std() / np.sqrt(0.9999e-4)
    assert abs(achieved - target * 0.89) <= model.info.max_error + tolerance(dtype, 0, 2e-4)
    assert model.info.max_error < 1e-4


@pytest.mark.slow
def test_a_nearly_binary_continuous_margin():
    beta = stats.beta(0.02, 0.02)
    model = jo.match([[0.5, 0.5], beta], 0.98)
    rho = float(model.latent_corr[0, 1])

    def integrand(z):
        return (
            stats.norm.pdf(z)
            * (1 - 2 * beta.ppf(stats.norm.cdf(-z)))
            * (2 * stats.norm.cdf(rho * z / np.sqrt(1 - rho**2)) - 1)
        )

    achieved = (
        integrate.quad(integrand, 0, 8, points=[0.02, 0.1, 0.5], epsabs=1e-10)[0] / beta.std()
    )
    assert abs(achieved - 0.98) <= model.info.max_error < 2e-4
    slope = jax.grad(lambda r: jo.latent_corr([[0.5, 0.5], beta], r)[0, 1])(0.98)
    ends = [jo.latent_corr([[0.5, 0.5], beta], r)[0, 1] for r in (0.9799, 0.9801)]
    np.testing.assert_allclose(slope, (ends[1] - ends[0]) / 2e-4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "measure"), [("spearman", stats.spearmanr), ("kendall", stats.kendalltau)]
)
def test_sample_exact_reproduces_the_kind_that_was_matched(kind, measure, single):
    x = jo.match([stats.lognorm(2)] * 2, 0.5, kind=kind).sample_exact(KEY, 1000)
    assert_close(measure(*np.asarray(x).T).statistic, 0.5, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [10**6, 10**7])
def test_sample_exact_with_large_scores(offset, single):
    item = jo.Ordinal([0.2, 0.5, 0.3], offset + np.arange(3))
    x = np.asarray(jo.match([item] * 2, 0.4).sample_exact(KEY, 1000)) - offset
    assert_close(np.corrcoef(x.T), symmetric(0.4), 0.002)


def test_scipy_distributions_that_are_shifted_or_transformed():
    margins = [
        stats.binom(10, 0.3, loc=0.3),
        stats.poisson(3, loc=0.1),
        stats.truncate(stats.Normal(), lb=0),
        stats.exp(stats.Normal()),
        stats.abs(stats.Normal()),
    ]
    half = np.sqrt(2 / np.pi)
    assert_close(jo.GaussianCopula(margins, 0.0).mean(), [3.3, 3.1, half, np.exp(0.5), half], 1e-7)


@pytest.mark.slow
def test_large_counts(dtype):
    model = jo.match([jo.Poisson(1e4), jo.NegativeBinomial(500, 1), stats.poisson(1e6)], 0.5)
    np.testing.assert_allclose(
        [model.mean(), model.var()],
        [[1e4, 500, 1e6], [1e4, 250_500, 1e6]],
        tolerance(dtype, 1e-8, 1e-5),
    )
    assert_close(model.corr(), symmetric(0.5, 0.5, 0.5), tolerance(dtype, 1e-10, 1e-5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.fit(np.zeros((10, 100_000))), "transpose"),
        (
            lambda: jo.regression.binary(0.0, np.zeros((200_000, 300), "f4"), corr=0.3),
            "needs about",
        ),
        (lambda: jo.regression.binary(0.0, np.zeros((1, 200_000))), "transpose"),
        (lambda: jo.binary_conversion_bounds(jo.Binary(np.full(200_000, 0.5))), "needs about"),
        (
            lambda: jo.GaussianCopula([jo.Empirical(np.arange(1e5))] * 2, 0.5).pair_probs(0, 1),
            "needs about",
        ),
    ],
)
def test_work_that_cannot_fit_is_refused(call, message, monkeypatch):
    monkeypatch.setattr("jaxord._runtime.platform.memory_bytes", lambda: 32e9)
    with pytest.raises(ValueError, match=message):
        call()
