import chex
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from benchmarks.populations import of_table, questionnaire
from tests.support import (
    CORR,
    KEY,
    PROBS,
    N,
    assert_close,
    assert_corr,
    assert_shares,
    joint_table,
    tolerance,
)


def weighted_corr(x, weights):
    cov = np.cov(x, rowvar=False, aweights=np.asarray(weights, float))
    return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


def assert_margins(model, probs):
    weights = np.asarray(model.weights, float)
    shares = [
        [weights @ (column == code) for code in range(len(probs[0]))]
        for column in np.asarray(model.rows).T
    ]
    assert_close(shares, probs, 1e-6)


# This population's effective size lies at the warning's threshold, on a side that rounding picks.
@pytest.mark.filterwarnings("ignore:.*not anonymous")
@pytest.mark.slow
def test_a_sparse_table_that_the_copula_cannot_reach(dtype):
    probs, target = of_table(questionnaire(60)[:, :18] == 5)
    with pytest.warns(jo.RepairWarning, match="population"):
        assert jo.match(probs, target, repair="nearest").info.max_error > 0.05
    model = jo.population(probs, target, size=4096)
    assert_close(
        [weighted_corr(model.rows, model.weights), model.corr()],
        [target] * 2,
        tolerance(dtype, 1e-8, 1e-5),
    )
    assert_margins(model, probs)
    assert not model.info.repaired
    assert_corr(model.sample(KEY, N), target)
    again, other = (
        jo.population(probs, target, size=4096, key=key) for key in (None, jax.random.key(1))
    )
    chex.assert_trees_all_equal(model, again)
    assert not np.array_equal(model.rows, other.rows)


@pytest.mark.slow
def test_coins(dtype):
    with pytest.raises(jo.InfeasibleError, match="all 32 outcomes"):
        jo.population(jo.Binary([0.5] * 5), -0.24)
    six = jo.population(jo.Binary([0.5] * 6), -0.2)
    assert six.weights @ (six.rows.sum(axis=1) != 3).astype(dtype) < tolerance(dtype, 1e-7, 1e-4)
    assert "20 effective" in repr(six)
    with pytest.raises(jo.InfeasibleError, match="indefinite"):
        jo.population(jo.Binary([0.5] * 6), -0.3)
    with pytest.raises(jo.InfeasibleError, match="attainable range"):
        jo.population(jo.Binary([0.5, 0.1]), 0.9)


def test_an_impossible_target_without_a_proof(dtype):
    with pytest.raises(jo.InfeasibleError, match="more than tolerance=0.001"):
        jo.population(jo.Binary([0.5] * 11), -0.099, size=512)
    model = jo.population(jo.Binary([0.5] * 11), -0.099, size=512, tolerance=0.01)
    assert_margins(model, np.full((11, 2), 0.5))
    error = np.abs(weighted_corr(model.rows, model.weights) + 0.099)[np.triu_indices(11, 1)].max()
    assert_close(model.info.max_error, error, 1e-6)
    assert model.info.repaired
    assert error < 1.2 * (0.099 - 1 / 11)


@pytest.mark.slow
def test_it_stays_close_to_the_copula_and_is_a_model_like_the_others():
    margins = {
        "a": jo.Ordinal(PROBS[0], labels=["no", "yes"]),
        "b": jo.Ordinal(PROBS[1], [0.5, 1, 7]),
        "c": PROBS[2],
    }
    model = jo.population(margins, CORR, kind="spearman")
    rho = jo.latent_corr(margins, CORR, kind="spearman")[1, 2]
    assert_close(model.pair_probs("b", "c"), joint_table(*PROBS[1:], float(rho)), 2e-3)
    assert_close(model.corr("spearman"), CORR, 1e-8)
    assert_close(model.corr(), weighted_corr(model.rows, model.weights), 1e-12)
    assert_close(model.mean(), model.weights @ model.rows, 1e-8)
    x = np.asarray(model.sample(KEY, 2 * N))
    assert_shares(4 * x[:, 0] + x[:, 2], model.pair_probs(0, 2))
    assert_close(model.corr("kendall"), pd.DataFrame(x).corr("kendall"), 4.5 * (2 * N) ** -0.5)
    np.testing.assert_array_equal(np.concatenate(list(jo.stream(KEY, model, 2 * N))), x)
    studied = jo.monte_carlo(KEY, model, lambda x: x, n=5, reps=3)
    np.testing.assert_array_equal(studied[2], model.sample(jax.random.fold_in(KEY, 2), 5))
    assert set(jo.to_frame(model, x)["a"]) == {"no", "yes"}
    assert len(jo.plot.achieved(model, x).axes) == 2


@pytest.mark.slow
def test_counts_constants_and_what_is_refused():
    target = np.array([[1, 0.4, 0], [0.4, 1, 0], [0, 0, 1]])
    model = jo.population([jo.Poisson(2.0), [0.5, 0, 0.5], [1.0]], target)
    assert_close(model.corr(), target, 1e-8)
    assert_close(model.weights @ model.rows, [2, 1, 0], 1e-7)
    assert jo.population([[1.0]], 0.0).sample(KEY, 2).tolist() == [[0], [0]]
    with pytest.raises(ValueError, match="Variable 1 is continuous.*Bin it"):
        jo.population([PROBS[0], stats.gamma(2)], 0.3)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda r: jo.population(PROBS, r))(0.3)


@pytest.mark.slow
def test_more_constraints_than_a_formed_hessian_takes():
    model = jo.population(jo.Binary([0.3] * 37), 0.2)
    x, weights = np.asarray(model.rows), np.asarray(model.weights)
    cov = np.cov(x, rowvar=False, aweights=weights, ddof=0)
    np.testing.assert_allclose(weights @ x, 0.3, rtol=0, atol=1e-8)
    np.testing.assert_allclose(cov / 0.21, 0.2 + 0.8 * np.eye(37), rtol=0, atol=1e-8)
