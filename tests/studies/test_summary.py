import jax
import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from tests.support import SIGMAS, assert_close, tolerance


def test_measures_leave_out_and_count_failures(dtype):
    rng = np.random.default_rng(0)
    x, stderr = rng.normal(1.2, 0.5, (200, 2)), rng.uniform(0.4, 0.6, (200, 2))
    x[:3, 1], stderr[3, 1] = np.nan, np.inf
    summary = jo.summarize(x, [0, 1], stderr)
    assert summary.failed.tolist() == [0, 4]
    assert "failed: [0, 4]" in repr(summary)
    x, stderr = x[4:, 1], stderr[4:, 1]
    covered = np.mean(np.abs(x - 1) <= 1.959964 * stderr)
    expected = {
        "bias": x.mean() - 1,
        "bias_mcse": x.std(ddof=1) / 14,
        "empirical_se": x.std(ddof=1),
        "rmse": np.sqrt(np.mean((x - 1) ** 2)),
        "coverage": covered,
        "coverage_mcse": np.sqrt(covered * (1 - covered)) / 14,
        "rejection_rate": np.sum(np.abs(x) > 1.959964 * stderr) / 200,
    }
    for name, value in expected.items():
        assert_close(getattr(summary, name)[1], value, tolerance(dtype, 1e-13, 1e-6))


def test_monte_carlo_errors_match_the_spread_over_studies():
    x = np.random.default_rng(1).normal(0.5, 1, (2000, 500))
    summary = jax.vmap(lambda x: jo.summarize(x, 0.2, 0.8))(x)
    for name in ("bias", "empirical_se", "rmse", "coverage", "rejection_rate"):
        ratio = np.std(getattr(summary, name)) / np.mean(getattr(summary, f"{name}_mcse"))
        assert abs(ratio - 1) < SIGMAS / 4000**0.5


def test_total_failure_and_bad_input():
    summary = jo.summarize([np.nan, np.nan], 0.0)
    assert np.isnan([summary.bias, summary.empirical_se, summary.rmse]).all()
    assert summary.coverage is None
    with pytest.raises(ValueError, match="broadcast"):
        jo.summarize(np.zeros((5, 2)), np.zeros(5))
    with pytest.raises(ValueError, match="negative"):
        jo.summarize(np.zeros(5), 0, -1.0)


def test_t_intervals_and_a_tests_own_p_values(dtype):
    x = np.random.default_rng(2).normal(0.5, 1, (20_000, 10))
    mean, stderr, p_values = x.mean(1), stats.sem(x, 1), stats.wilcoxon(x, axis=1).pvalue
    summary = jo.summarize(mean, 0.5, stderr, df=9)
    assert_close(summary.coverage, np.mean(stats.ttest_1samp(x, 0.5, 1).pvalue > 0.05), 1e-4)
    assert_close(summary.rejection_rate, np.mean(stats.ttest_1samp(x, 0, 1).pvalue < 0.05), 1e-4)
    assert jo.summarize(mean, 0.5, stderr, df=np.inf).coverage < 0.93 < summary.coverage
    p_values[:4] = np.nan
    own = jo.summarize(mean, 0.5, p_values=p_values)
    assert_close([own.rejection_rate, own.failed], [np.mean(p_values < 0.05), 4], 1e-6)


def test_a_truth_that_fits_two_axes_is_refused():
    x = np.zeros((5, 3, 3))
    with pytest.raises(ValueError, match=r"\(3, 1\) for axis 1, or \(1, 3\)"):
        jo.summarize(x, [1, 2, 3])
    assert jo.summarize(x, [[1], [2], [3]]).bias[:, 0].tolist() == [-1, -2, -3]
    assert jo.summarize(x[:, :2], [1, 2, 3]).bias[0].tolist() == [-1, -2, -3]
