import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxord as jo
from tests.support import KEY, N, assert_close, assert_corr, assert_shares, tolerance


@pytest.mark.parametrize(
    ("build", "reference"),
    [
        (lambda: jo.Poisson(3.0), stats.poisson(3)),
        (lambda: jo.Poisson(800.0), stats.poisson(800)),
        (lambda: jo.NegativeBinomial(4.0, 0.5), stats.nbinom(2, 2 / 6)),
        (lambda: jo.NegativeBinomial(2.0, 5.0), stats.nbinom(0.2, 0.2 / 2.2)),
    ],
)
def test_counts_match_scipy(build, reference, dtype):
    margin = build()
    counts = np.asarray(margin.values)
    assert reference.sf(counts[-1]) < 1e-14
    np.testing.assert_allclose(
        margin.probs, reference.pmf(counts), tolerance(dtype, 1e-10, 1e-6), 1e-30
    )


def test_traced_counts(dtype):
    @jax.jit
    def probs_and_slope(rate):
        def build(rate):
            return jo.Poisson(rate, max_count=40, zero_inflation=0.25)

        return build(rate).probs, jax.grad(lambda rate: build(rate).mean())(rate)

    probs, slope = probs_and_slope(3.0)
    expected = 0.75 * stats.poisson(3).pmf(np.arange(41)) + 0.25 * (np.arange(41) == 0)
    assert_close(probs, expected, tolerance(dtype, 1e-14, 1e-7))
    assert_close(slope, 0.75, tolerance(dtype, 1e-12, 1e-5))
    assert np.isnan(probs_and_slope(20.0)[0]).all()


@pytest.mark.slow
@pytest.mark.accelerator
def test_mixed_margins_keep_their_distributions(dtype):
    observations = np.random.default_rng(0).integers(0, 4, 50) * 1.5
    continuous = [stats.gamma(0.5), stats.beta(2, 5), stats.expon(), stats.norm(3, 2)]
    margins = [
        continuous[0],
        stats.binom(12, 0.3, loc=-2),
        continuous[1],
        jo.NegativeBinomial(4.0, 0.5),
        jo.Continuous(lambda u: -jnp.log1p(-u)),
        jo.Empirical(observations),
        continuous[3],
    ]
    model = jo.match(margins, 0.3)
    x = np.asarray(model.sample(KEY, N))
    assert x.dtype == dtype
    assert np.isfinite(x).all()
    for column, reference in zip(x.T[::2], continuous, strict=True):
        assert stats.kstest(column.astype(float), reference.cdf).pvalue > 1e-4
    assert_shares(x[:, 1] + 2, stats.binom(12, 0.3).pmf(np.arange(13)))
    assert_shares(x[:, 3], stats.nbinom(2, 1 / 3).pmf(np.arange(100)))
    assert_shares(x[:, 5] / 1.5, np.bincount((observations / 1.5).astype(int)) / 50)
    assert_corr(x, np.full((7, 7), 0.3))
    rtol = tolerance(dtype, 1e-9, 2e-5)
    np.testing.assert_allclose(model.mean(), [0.5, 1.6, 2 / 7, 4, 1, observations.mean(), 3], rtol)
    np.testing.assert_allclose(
        model.var(), [0.5, 2.52, 10 / 392, 12, 1, observations.var(), 4], rtol
    )
    with pytest.raises(ValueError, match="cannot hold"):
        model.sample(KEY, 5, dtype=jnp.int32)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_scipys_newer_distribution_objects():
    newer = [
        stats.make_distribution(stats.gamma)(a=2.0),
        stats.Normal(mu=1.0, sigma=2.0),
        stats.Binomial(n=6, p=0.3),
    ]
    model = jo.GaussianCopula(newer, 0.0)
    assert_close([model.mean(), model.var()], [[2, 1, 1.8], [2, 4, 1.26]], 1e-9)
    assert_close(model.margins[2].probs, stats.binom(6, 0.3).pmf(np.arange(7)), 1e-14)
    for unfrozen in (stats.Normal, stats.gamma):
        with pytest.raises(ValueError, match="needs its parameters"):
            jo.GaussianCopula([unfrozen], 0.0)


@pytest.mark.accelerator
def test_tails_in_float32(single):
    z = np.linspace(-6.4, 6.4, 41, dtype="f4")[None]
    in_jax = jo.Continuous(lambda u: jnp.exp(jax.scipy.special.ndtri(u)))
    heavy = jo.GaussianCopula([stats.cauchy()], 0.0).margins[0]
    cauchy = np.sign(z) / np.tan(np.pi * special.ndtr(-np.abs(z.astype(float))))
    for margin, expected, rtol in [(in_jax, np.exp(z), 1e-2), (heavy, cauchy, 1e-4)]:
        values = jax.jit(lambda block: block.transform(np.float32)(z))(margin._block)
        np.testing.assert_allclose(values, expected, rtol, 1e-6)


@pytest.mark.parametrize("heavy", [stats.cauchy(), stats.t(2), stats.pareto(1.5)])
def test_infinite_variance_is_refused_for_pearson(heavy):
    for margin in (heavy, jo.Continuous(heavy.ppf)):
        with pytest.raises(ValueError, match="'loss' has no finite variance.*spearman"):
            jo.match({"loss": margin, "other": stats.t(3)}, 0.3)
    latent = jo.latent_corr([heavy, stats.t(3)], 0.3, kind="spearman")
    assert_close(latent[0, 1], 2 * np.sin(np.pi * 0.3 / 6), 1e-10)


def test_a_quantile_function_with_ties_is_refused():
    with pytest.raises(ValueError, match="flat over 30%"):
        jo.Continuous(lambda u: np.maximum(u - 0.3, 0))


def test_traced_observations_keep_their_ties():
    x = np.array([2.0, 0.0, 2.0, 5.0, 2.0])
    probs, values = jax.jit(lambda x: (jo.Empirical(x).probs, jo.Empirical(x).values))(x)
    assert_close([probs, values], [[0.2, 0.6, 0, 0, 0.2], np.sort(x)], 1e-15)


def test_one_wide_variable_does_not_pad_the_others():
    model = jax.eval_shape(
        lambda: jo.GaussianCopula([jo.Binary([0.5] * 999), np.ones(500) / 500], 0)
    )
    assert sum(leaf.size for leaf in jax.tree.leaves(model.margins)) == 2 * (999 * 2 + 500)
