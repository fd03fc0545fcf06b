import jax
import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from tests.support import assert_close, symmetric, tolerance


def test_joint_probabilities_of_real_data_give_its_correlations(dtype):
    x = np.random.default_rng(0).random((30, 3)) < [0.2, 0.5, 0.7]
    corr = jo.corr_from_joint_probs(x.T @ x.astype(float) / 30)
    assert_close(corr, np.corrcoef(x, rowvar=False), tolerance(dtype, 1e-14, 1e-6))


def test_failed_conditions_are_named():
    pair = symmetric(0.6, 0.2, 0.2) - 0.5 * np.eye(3)
    with pytest.raises(jo.InfeasibleError, match=r"pair \(0, 1\) is 0\.6.*0 to 0\.5"):
        jo.corr_from_joint_probs(pair)
    triple = symmetric(0.1, 0.1, 0.1) - 0.5 * np.eye(3)
    with pytest.raises(jo.InfeasibleError, match=r"triple \(0, 1, 2\).*1\.2"):
        jo.corr_from_joint_probs(triple)
    with pytest.raises(ValueError, match=r"\[0, 1\]"):
        jo.corr_from_joint_probs(100 * triple)
    traced = jax.jit(jax.vmap(jo.corr_from_joint_probs))(np.array([pair, triple]))
    np.testing.assert_array_equal(
        np.isnan(traced), [symmetric(1, 0, 0), symmetric(1, 1, 1)] - np.eye(3)
    )


def test_odds_ratios_are_reproduced(dtype):
    p, ratios = np.array([0.2, 0.5, 0.7]), symmetric(4.0, 0.1, 1.0)
    sd = np.sqrt(p * (1 - p))
    both = np.asarray(jo.corr_from_odds_ratios(p, ratios)) * np.outer(sd, sd) + np.outer(p, p)
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        a = both[i, j]
        odds = a * (1 - p[i] - p[j] + a) / ((p[i] - a) * (p[j] - a))
        np.testing.assert_allclose(odds, ratios[i, j], tolerance(dtype, 1e-12, 1e-5))
    assert_close(jo.corr_from_odds_ratios(p, np.inf)[0, 1], 0.5, 1e-6)
    with pytest.raises(ValueError, match="not negative"):
        jo.corr_from_odds_ratios(p, -0.5)


def test_labels_are_aligned_or_refused():
    p, ratios = pd.Series([0.2, 0.5, 0.7], list("abc")), symmetric(4.0, 0.1, 1.0)
    frame = pd.DataFrame(ratios, p.index, p.index)
    expected = jo.corr_from_odds_ratios(p.to_numpy(), ratios)
    assert_close(jo.corr_from_odds_ratios(p, frame.loc[list("cab"), list("bca")]), expected, 0)
    with pytest.raises(ValueError, match=r"labels of odds_ratios.*\['a', 'A'\]"):
        jo.corr_from_odds_ratios(p, frame.rename(index={"a": "A"}, columns={"a": "A"}))
    for function in (jo.corr_from_joint_probs, jo.nearest_corr):
        with pytest.raises(ValueError, match="labels of"):
            function(frame.rename(index={"a": "A"}) / 10)


def test_odds_ratio_gradient_at_independence():
    slope = jax.grad(lambda ratio: jo.corr_from_odds_ratios([0.2, 0.5], ratio)[0, 1])
    assert_close(jax.jit(slope)(1.0), np.sqrt(0.2 * 0.8 * 0.25), 1e-14)
