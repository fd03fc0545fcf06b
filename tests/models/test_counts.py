"""`sample_counts`, and studies whose size is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from jaxord._studies.engine import batches
from tests.support import CORR, KEY, PROBS, SIGMAS, assert_close, compilations

ARMS = np.array([0.0, 1.0])
MODELS = {
    "gaussian": lambda: jo.match(PROBS, CORR),
    "student": lambda: jo.StudentCopula(PROBS, CORR, 4.0),
    "factor": lambda: jo.FactorCopula(PROBS, [0.8, 0.5, 0.3]),
    "population": lambda: jo.population(PROBS, CORR),
    "conversion": lambda: jo.binary_conversion(PROBS, 0.1),
    "autoregressive": lambda: jo.urn_ar(PROBS[1], 0.4, 3),
    "exchangeable": lambda: jo.urn_exchangeable(PROBS[1], 0.4, 3),
}


def assert_one_law(first, second):
    table = np.stack([first, second])
    assert stats.chi2_contingency(table[:, table.sum(axis=0) > 0]).pvalue > 1e-4


def tally(rows, draws):
    rows, draws = (np.nan_to_num(np.asarray(x, float), nan=-1) for x in (rows, draws))
    return (draws[:, None] == rows[None]).all(axis=2).sum(axis=0)


@pytest.mark.parametrize("kind", MODELS)
def test_counts_have_the_law_of_counted_rows(kind, dtype):
    model = MODELS[kind]()
    rows, counts = model.sample_counts(KEY, 10**7)
    assert counts.dtype == np.int32 and counts.sum() == 10**7
    assert np.array_equal(rows, model.outcomes()[0])
    assert_one_law(counts, tally(rows, model.sample(KEY, 100_000)))


@pytest.mark.parametrize("observed", [None, [[True, True], [True, False]]])
def test_each_cluster_of_a_regression_has_its_own_table(observed, dtype):
    eta = np.outer(ARMS, [0.5, 1.0])

    def model(copies):
        seen = observed and np.repeat(observed, copies, axis=0)
        return jo.regression.cumulative(
            [-1.0, 1.0], np.repeat(eta, copies, axis=0), 0.4, observed=seen
        )

    rows, counts = model(1).sample_counts(KEY, np.array([10**6, 300_000]))
    assert counts.sum(axis=1).tolist() == [10**6, 300_000]
    draws = model(30_000).sample(KEY).reshape(2, -1, 2)
    for arm in range(2):
        assert_one_law(counts[arm], tally(rows, draws[arm]))


def test_a_traced_size_gives_the_draws_of_a_concrete_one(single):
    model = jo.match(PROBS, CORR)
    sizes = np.array([0.0, 1.0, 400.0, 1e7])
    found = jax.jit(jax.vmap(lambda n: model.sample_counts(KEY, n)[1]))(sizes)
    assert np.array_equal(found.sum(axis=1), sizes)
    assert np.array_equal(found[2], model.sample_counts(KEY, 400)[1])


@pytest.mark.parametrize("n", [2.5, -1, np.nan, np.inf, 2 * 10**9])
def test_a_size_must_be_a_count(n):
    model = jo.match(PROBS, CORR)
    with pytest.raises(ValueError, match="whole number"):
        model.sample_counts(KEY, n)
    assert np.all(jax.jit(lambda n: model.sample_counts(KEY, n)[1])(float(n)) < 0)


def test_a_share_of_a_total_may_be_off_by_rounding(single):
    model, totals = jo.regression.binary(0.0, np.zeros((2, 1))), np.arange(10.0, 3000, 10)
    drawn = jax.vmap(lambda n: model.sample_counts(KEY, n * jnp.array([0.3, 0.7]))[1].sum(axis=1))
    assert np.array_equal(jax.jit(drawn)(totals), np.outer(totals // 10, [3, 7]))
    assert model.sample_counts(KEY, 100 * 0.55)[1].sum() == 110


def trial(key, n):
    model = jo.regression.cumulative([-1.0, 1.0], 0.7 * ARMS[:, None])
    rows, counts = model.sample_counts(key, n / 2)
    return jo.analysis.cumulative(rows[:, 0], {"arm": ARMS}, 3, counts=counts)


def test_a_study_stops_at_a_size_that_is_not_whole(single):
    with pytest.raises(ValueError, match="100.5.*whole number"):
        jo.study(KEY, trial, {"n": [200.0, 201.0]}, reps=8)


def test_a_sample_size_takes_one_compilation_and_agrees_with_rows(single):
    with compilations() as names:
        search = jo.solve_power(
            KEY, lambda k, n: trial(k, n).p_value[-1] < 0.05, (20.0, 2e3), step=2
        )
    assert names.count("jit(run_batch)") == 1
    assert len(search.values) > 2 and not np.any(np.asarray(search.values) % 2)
    # The covariate depends on the key, so that the rows are fitted one by one.
    arm = np.arange(int(search.value)) % 2 * 1.0
    model = jo.regression.cumulative([-1.0, 1.0], 0.7 * arm[:, None])

    def rejects(y):
        return jo.analysis.cumulative(y[:, 0], arm + 0 * y[0, 0], 3).p_value[-1] < 0.05

    power = jnp.mean(jo.monte_carlo(jax.random.key(1), model, rejects, reps=10_000))
    assert_close(power, 0.8, SIGMAS * (2 * 0.16 / 10_000) ** 0.5)


def test_a_costly_model_is_set_up_outside_the_rounds_with_the_same_results(single, monkeypatch):
    def replicate(key, rho):
        return jo.GaussianCopula([PROBS[1]] * 5, rho).sample_counts(key, 100)[1][0]

    splits, split = [], batches.with_fixed_work_done
    monkeypatch.setattr(batches, "with_fixed_work_done", lambda *x: splits.append(1) or split(*x))
    with pytest.warns(jo.JaxordWarning):
        study = jo.study(KEY, replicate, {"rho": [0.5, -0.9]}, reps=600)
        assert splits and study.summarize()["failed"].tolist() == [0, 600]
    for number in (0, 599):
        assert study[0][number] == replicate(jax.random.fold_in(KEY, number), 0.5)


def test_the_controls_of_a_table_are_those_of_its_rows(dtype):
    model = jo.match(PROBS, CORR)
    rows, counts = model.sample_counts(KEY, 200)
    found, expected = (
        jo.controls(model, rows, counts=counts),
        jo.controls(model, np.repeat(rows, counts, axis=0)),
    )
    assert_close(found.sums, expected.sums, 1e-3)
    assert_close(found.products, expected.products, 2e-2)


def test_the_controls_of_a_regressions_table_have_mean_zero_and_sharpen_it(single):
    model = jo.regression.cumulative([-1.0, 1.0], np.outer(ARMS, [0.7, 0.7]), 0.4)

    def replicate(key, n):
        rows, counts = model.sample_counts(key, n)
        fit = jo.analysis.cumulative(
            rows, {"arm": ARMS[:, None]}, 3, counts=counts, errors="robust"
        )
        return fit.estimate[-1], jo.controls(model, rows, {"arm": ARMS[:, None]}, counts=counts)

    estimates, controls = jax.jit(jax.vmap(replicate, (0, None)))(
        jax.random.split(KEY, 4000), 150.0
    )
    terms = np.concatenate([controls.sums, controls.products], axis=1)
    assert np.all(abs(terms.mean(axis=0)) <= SIGMAS * terms.std(axis=0) / 4000**0.5 + 1e-3)
    left = (
        estimates
        - estimates.mean()
        - controls.sums @ np.linalg.lstsq(controls.sums, estimates - estimates.mean())[0]
    )
    assert left.var() < 0.02 * estimates.var()
