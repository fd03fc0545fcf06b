import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from jaxord.analysis import mann_whitney, signed_rank, t_test
from tests.support import KEY, SIGMAS, assert_close, load, tolerance

R = load("analysis")["two_samples"]
RNG = np.random.default_rng(0)
GAPS = np.where(RNG.random((2, 40)) < 0.2, np.nan, RNG.integers(-3, 4, (2, 40)))
SAMPLES = {
    "few categories": RNG.integers(5, size=(2, 40)),
    "many ties": RNG.integers(60, size=(2, 40)),
    "continuous": (RNG.normal(size=(2, 40)) + np.array([[0.5], [0]])).astype("f4"),
    "gaps": GAPS,
    "offset": RNG.integers(5, size=(2, 40)) + 2**30,
}


def paired_t_test(a, b):
    return t_test(a, b, paired=True)


def test_agreement_with_r(dtype):
    ranks, means = mann_whitney(R["a"], R["b"]), t_test(R["a"], R["b"])
    expected = [R[name] for name in ("mann_whitney_p", "win_probability", "welch_p")]
    assert_close(
        [ranks.p_value, ranks.estimate, means.p_value], expected, tolerance(dtype, 1e-10, 1e-6)
    )
    assert "df = " in repr(means)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.accelerator
def test_agreement_with_scipy(name, dtype):
    a, b = SAMPLES[name]
    x, y = (SAMPLES[name] - np.nanmin(SAMPLES[name]).round()).astype(float)
    own, other, gaps = (v[~np.isnan(v)] for v in (x, y[:25], x - y))
    wins = (np.sign(own[:, None] - other) + 1) / 2
    delong = (wins.mean(0).var(ddof=1) / len(other) + wins.mean(1).var(ddof=1) / len(own)) ** 0.5
    pairs, welch = (np.sign(gaps) + 1) / 2, stats.ttest_ind(own, other, equal_var=False)
    ranks = stats.mannwhitneyu(own, other, method="asymptotic")
    signs = stats.wilcoxon(gaps, correction=True, method="approx")
    change = own.mean() - other.mean()
    for test, second, expected in [
        (mann_whitney, b[:25], [wins.mean(), delong, ranks.pvalue]),
        (signed_rank, b, [pairs.mean(), stats.sem(pairs), signs.pvalue]),
        (t_test, b[:25], [change, change / welch.statistic, welch.pvalue]),
        (paired_t_test, b, [gaps.mean(), stats.sem(gaps), stats.ttest_1samp(gaps, 0).pvalue]),
    ]:
        for found in (test(a, second), jax.jit(test)(a, second)):
            assert found.ok
            values = [found.estimate, found.stderr, found.p_value]
            assert_close(values, expected, tolerance(dtype, 1e-7, 5e-6))
    assert_close(t_test(a, b[:25]).df, welch.df, 1e-4)


def test_t_tails_at_any_degrees_of_freedom(dtype):
    for n, shift in [(2, 0.1), (2, 50.0), (3, 4.0), (30, 2.0), (4000, 0.05)]:
        a = np.linspace(-1, 1, n) + shift
        expected = stats.ttest_1samp(a, 0).pvalue
        assert_close(paired_t_test(a, 0 * a).p_value / expected, 1, tolerance(dtype, 1e-9, 5e-5))


def test_digits_and_labels_are_kept(single):
    a, b = 1e9 + np.array([1, 2, 5, 7]) / 8, 1e9 + np.array([0, 3, 4, 2]) / 8
    assert mann_whitney(a, b).estimate == 10.5 / 16
    assert_close(t_test(a, b).estimate, 0.1875, 1e-7)
    assert signed_rank(pd.Series(a), pd.Series(b)[::-1]).p_value == signed_rank(a, b).p_value
    words = pd.Series(pd.Categorical(["low", "high", "high"], ["low", "high"], ordered=True))
    assert_close(mann_whitney(words, words[:1]).estimate, 5 / 6, 1e-7)


@pytest.mark.every_case
@pytest.mark.parametrize("test", [mann_whitney, signed_rank, t_test, paired_t_test])
def test_failures(test, single):
    for a in (np.full(3, 0.1), np.full(3, np.nan)):
        with pytest.warns(jo.JaxordWarning, match="constant, or have too few"):
            concrete = test(a, np.full(3, 0.1))
        for found in (concrete, jax.jit(test)(a, np.full(3, 0.1))):
            assert not found.ok and np.isnan([found.estimate, found.p_value]).all()
    assert not jax.jit(test)(np.array([-(2**31), 1, 5]), np.arange(3)).ok
    with pytest.raises(ValueError, match="Give two vectors"):
        test(np.ones((3, 2)), np.ones(3))


@pytest.mark.slow
def test_size_and_coverage(single, optimised):
    def analyse(x):
        apart, paired = (x[:300, 0], x[300:, 1]), (x[:, 0], x[:, 1])
        return mann_whitney(*apart), signed_rank(*paired), t_test(*apart), paired_t_test(*paired)

    model, reps = jo.GaussianCopula([[0.1, 0.2, 0.4, 0.3]] * 2, 0.5), 10_000
    limit = SIGMAS * (0.05 * 0.95 / reps) ** 0.5
    results = jo.monte_carlo(KEY, model, analyse, n=800, reps=reps)
    for found, truth in zip(results, (0.5, 0.5, 0, 0), strict=True):
        assert_close(np.mean(found.p_value < 0.05), 0.05, limit)
        assert_close(jo.summarize(found.estimate, truth, found.stderr).coverage, 0.95, limit)
