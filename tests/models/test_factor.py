import jax
import numpy as np
import pytest

import jaxord as jo
from benchmarks import baseline
from tests.support import (
    KEY,
    PROBS,
    N,
    assert_close,
    assert_corr,
    assert_shares,
    joint_table,
    symmetric,
    tolerance,
)


@pytest.mark.accelerator
def test_samples_follow_the_implied_matrix(dtype):
    loadings = np.array([[0.6, 0.8], [0.7, -0.3], [0.2, 0.5]])
    model = jo.FactorCopula(PROBS, loadings)
    expected = baseline.implied_corr(PROBS, loadings @ loadings.T)
    assert_close(model.corr(), expected, tolerance(dtype, 1e-12, 1e-6))
    assert_close(model.pair_probs(0, 2), joint_table(PROBS[0], PROBS[2], 0.52), 1e-6)
    x = np.asarray(model.sample(KEY, N))
    assert_corr(x, expected)
    assert_shares(x[:, 2], PROBS[2])


@pytest.mark.slow
def test_a_million_variables_form_no_matrix(single):
    model = jo.FactorCopula(jo.Binary(np.full(10**6, 0.3)), np.zeros((10**6, 2)))
    assert_shares(model.sample(KEY), [0.7, 0.3])
    with pytest.raises(ValueError, match="GB"):
        model.corr()


def test_invalid_loadings():
    with pytest.raises(ValueError, match="variable 1 sum to 1.21"):
        jo.FactorCopula(PROBS, [0.5, 1.1, 0.5])
    with pytest.raises(ValueError, match="one row per variable"):
        jo.FactorCopula(PROBS, [0.5, 0.5])
    assert not jax.jit(lambda x: jo.FactorCopula(PROBS, x).info.ok)(np.array([0.5, 1.1, 0.5]))


def test_match_factor_recovers_and_reports():
    probs = baseline.workload(6, 4)[0]
    loadings = np.random.default_rng(0).uniform(-0.65, 0.65, (6, 2))
    target = baseline.implied_corr(probs, loadings @ loadings.T)
    assert_close(
        baseline.implied_corr(probs, jo.match_factor(probs, target, 2).latent_corr), target, 1e-7
    )

    target = symmetric(*np.random.default_rng(1).uniform(-0.1, 0.4, 15))
    with pytest.raises(jo.InfeasibleError, match="misses a correlation by 0.09.*tolerance="):
        jo.match_factor(probs, target, 2)
    model = jo.match_factor(probs, target, 2, tolerance=0.1)
    gaps = baseline.implied_corr(probs, model.latent_corr) - target
    assert model.info.max_error > 0.01
    assert_close(model.info.max_error, np.abs(gaps).max(), 1e-10)
    for step in np.random.default_rng(2).normal(0, 1e-3, (5, 6, 2)):
        moved = np.asarray(model.loadings) + step
        moved /= np.maximum(np.linalg.norm(moved, axis=1, keepdims=True), 1)
        assert np.sum((baseline.implied_corr(probs, moved @ moved.T) - target) ** 2) > np.sum(
            gaps**2
        )
