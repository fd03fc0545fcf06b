import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxord as jo
from benchmarks import baseline
from tests.support import (
    CORR,
    KEY,
    PROBS,
    SIGMAS,
    N,
    assert_close,
    assert_corr,
    assert_shares,
    finite_difference,
    symmetric,
    tolerance,
)


def t_table(p, q, rho, df):
    """Cell probabilities by adaptive quadrature over the scale, in SciPy."""
    h, k = (stats.t.ppf(np.cumsum([0, *x]).clip(0, 1), df).clip(-1e30, 1e30) for x in (p, q))
    h[-1] = k[-1] = 1e30

    def given(z):
        s = np.sqrt(stats.chi2.ppf(stats.norm.cdf(z), df) / df)
        return stats.norm.pdf(z) * baseline.bvn_cdf(
            (h * s).clip(-9, 9)[:, None], (k * s).clip(-9, 9)[None], rho
        )

    return np.diff(np.diff(integrate.quad_vec(given, -7, 7, epsabs=1e-9)[0], axis=0), axis=1)


def table_corr(table, kind="pearson"):
    sides = [table.sum(axis) for axis in (1, 0)]
    scores = [np.cumsum(p) - p / 2 if kind == "spearman" else np.arange(len(p)) for p in sides]
    x, y = ((s - p @ s) / np.sqrt(p @ (s - p @ s) ** 2) for s, p in zip(scores, sides, strict=True))
    return x @ table @ y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("df", "kind", "target"),
    [
        (2, "pearson", 0.4),
        (4.5, "spearman", -0.3),
        (200, "pearson", 0.0),
        (1, "pearson", 0.3),
        (3, "pearson", 0.66),
    ],
)
@pytest.mark.accelerator
def test_ordinal_pairs_against_quadrature(df, kind, target, dtype):
    p, q = [0.7, 0.28, 0.02], PROBS[2]
    model = jo.match([p, q], target * 0.95, df=df, kind=kind)
    table = t_table(p, q, float(model.latent_corr[0, 1]), df)
    allowed = tolerance(dtype, 1e-6, 1e-5)
    assert_close([table_corr(table, kind), model.corr(kind)[0, 1]], target * 0.95, allowed)
    assert_close(model.pair_probs(0, 1), table, allowed)


@pytest.mark.slow
@pytest.mark.parametrize(("df", "rho"), [(2, 0.5), (2, 0.995), (10, -0.8)])
def test_continuous_margins_against_quadrature(df, rho, dtype):
    """Given one t variable, the other is t with one more degree of freedom."""
    margins = [jo.Normal(), stats.lognorm(0.5), [0.7, 0.3]]
    z = np.linspace(-8, 8, 641)
    weights, t = stats.norm.pdf(z) / 40, -np.sign(z) * stats.t.ppf(stats.norm.sf(abs(z)), df)
    spread = np.sqrt((df + t**2) * (1 - rho**2) / (df + 1))
    other = rho * t[:, None] + spread[:, None] * -np.sign(z) * stats.t.ppf(
        stats.norm.sf(abs(z)), df + 1
    )
    scores = np.sign(other) * stats.norm.isf(stats.t.sf(abs(other), df))
    with_lognormal = (weights * z) @ np.exp(scores / 2) @ weights / stats.lognorm(0.5).std()
    with_binary = (
        (weights * z) @ stats.t.sf((stats.t.ppf(0.7, df) - rho * t) / spread, df + 1) / 0.21**0.5
    )
    corr = jo.StudentCopula(margins, symmetric(rho, rho, rho**2), df).corr()
    assert_close(corr[0, 1:], [with_lognormal, with_binary], tolerance(dtype, 1e-6, 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize("df", [1, 3, 5000])
def test_samples(df, dtype):
    model = jo.StudentCopula([*PROBS[1:], stats.gamma(2)], CORR, df)
    x = np.asarray(model.sample(KEY, N))
    assert_shares(4 * x[:, 0] + x[:, 1], model.pair_probs(0, 1))
    assert_corr(x, model.corr())
    assert stats.kstest(x[:, 2], stats.gamma(2).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_many_variables_studies_and_exact_samples(single):
    probs, corr = baseline.workload(70, 3, loadings=(0.2, 0.5))
    model = jo.match(probs, corr, df=4)
    assert_close(model.corr(), corr, 1e-5)
    assert_corr(model.sample(KEY, 50_000)[:, -5:], corr[-5:, -5:])
    small = jo.match(PROBS, CORR, df=4)
    means = np.asarray(jo.monte_carlo(KEY, small, lambda x: x.mean(0), n=50, reps=400))
    assert np.all(abs(means.mean(0) - small.mean()) < SIGMAS * means.std(0) / 20)
    x = np.asarray(small.sample_exact(KEY, 1000))
    for column, shares in zip(x.T, PROBS, strict=True):
        np.testing.assert_array_equal(np.bincount(column), np.round(1000 * np.array(shares)))
    assert_close(np.corrcoef(x.T), CORR, 0.005)


@pytest.mark.slow
def test_large_df_is_gaussian_and_repair_works():
    assert_close(jo.match(PROBS, CORR, df=1e7).latent_corr, jo.latent_corr(PROBS, CORR), 1e-6)
    for repair in ("nearest", "observed"):
        with pytest.warns(jo.RepairWarning, match="t copula cannot reach"):
            coins = jo.match(jo.Binary([0.5] * 3), -0.4, df=4, repair=repair)
        assert_close(coins.corr()[0, 1], -1 / 3, 1e-6)
    assert jo.match([PROBS[1]] * 2, 1.0, df=4).latent_corr[0, 1] == 1


@pytest.mark.slow
def test_gradients_in_the_target_the_margins_and_df(dtype):
    def latent(x):
        return jo.match([jo.Binary(x[1]), PROBS[1]], x[0], df=x[2]).latent_corr[0, 1]

    x = np.array([0.4, 0.3, 4.0])
    found = jax.jit(jax.grad(latent))(x.astype(dtype))
    with jax.enable_x64(True):
        assert_close(
            found,
            [finite_difference(latent, x, e, 1e-3) for e in np.eye(3)],
            tolerance(dtype, 1e-6, 1e-4),
        )


def test_what_it_does_not_offer():
    model = jo.StudentCopula(PROBS, CORR, 4)
    calls = [
        lambda: model.sample_conditional(KEY, [0, 0, np.nan]),
        lambda: model.corr("kendall"),
        lambda: jo.match(PROBS, CORR, df=4, kind="kendall"),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="t copula"):
            call()
    for df in (0.5, np.inf, np.nan):
        with pytest.raises(ValueError, match="at least 1"):
            jo.match(PROBS, CORR, df=df)
    assert not jax.jit(lambda df: jo.StudentCopula(PROBS, CORR, df).info.ok)(-1.0)
