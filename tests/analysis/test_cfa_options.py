"""The fit indices, orthogonal factors, correlated residuals and weights of `cfa`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from jaxord.analysis import _factor_model, cfa
from jaxord.analysis._factor_pattern import Pattern
from tests.support import KEY, SIGMAS, assert_close, load, tolerance


def codes(rows):
    return np.array([list(map(int, row)) for row in rows])


R = load("cfa")
ITEMS, GROUPS = codes(R["items"]), np.eye(3)[np.arange(9) // 3]
BIFACTOR, TWO_FACTORS = np.c_[np.ones(9), GROUPS], np.c_[GROUPS[:, 0], 1 - GROUPS[:, 0]]
MODELS = {
    "bifactor": {"pattern": BIFACTOR, "orthogonal": True},
    "residual_pairs": {"pattern": TWO_FACTORS, "residual_pairs": [(6, 7), ("x4", "x2"), (6, 8)]},
    "one_factor": {"pattern": np.ones((9, 1))},
    "saturated": {"pattern": np.ones((3, 1))},
}
MEASURES = ("df", "fit_p_value", "cfi", "tli", "rmsea", "srmr")
LOADINGS, ONE_FACTOR = np.array([0.8, 0.7, 0.6, 0.5]), np.ones((4, 1))
MARGINS = [[0.3, 0.4, 0.3], [0.6, 0.4], [0.2, 0.3, 0.5], [0.3, 0.4, 0.3]]
OUTCOMES = np.array(list(itertools.product(*(range(len(probs)) for probs in MARGINS))))


def assert_matches(found, expected, limit):
    assert found.ok and not found.heywood and sorted(found.names) == sorted(expected["names"])
    order = [found.names.index(name) for name in expected["names"]]
    for name in ("estimate", "stderr"):
        assert_close(np.asarray(getattr(found, name))[order], expected[name], limit)
    assert_close(found.chi_square, expected["chi_square"], limit * max(1, expected["chi_square"]))
    for name in MEASURES:
        np.testing.assert_allclose(getattr(found, name), np.float64(expected[name]), 0, limit)


def assert_same(found, expected, limit):
    assert np.all(found.ok)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, limit, limit)


@pytest.mark.parametrize("name", MODELS)
def test_agreement_with_lavaan(name, dtype):
    found = cfa(ITEMS[:, : len(MODELS[name]["pattern"])], **MODELS[name])
    assert_matches(found, R[name], tolerance(dtype, 1e-6, 2e-5))


@pytest.mark.slow
def test_an_empty_cell_differs_from_lavaan_only_in_its_pairs_error():
    lavaan, items = R["empty_cell"], codes(R["empty_cell"]["items"])
    pairs, found = jo.polychoric(items, cov=True), cfa(items, np.ones((6, 1)))
    corr, cov = np.array(lavaan["corr"]), np.array(lavaan["cov"])
    assert_close(pairs.corr, corr, 1e-6)
    assert_close(pairs.cov[1:, 1:], cov[1:, 1:], 1e-8)
    # Ours is the error of the table that gave the estimate.
    table = pd.crosstab(items[:, 0], items[:, 1]).to_numpy() + 0.5 * np.array([[-1, 1], [1, -1]])
    assert table[0, 1] == 0.5
    assert_close(pairs.stderr[0, 1], jo.polychoric_from_table(table).stderr[0, 1], 1e-9)
    assert cov[0, 0] > 1.2 * pairs.cov[0, 0]
    theirs = _factor_model.fit(corr, cov, np.float64(150), pattern=Pattern(((True,),) * 6))
    assert_matches(theirs._replace(names=found.names), lavaan, 1e-6)


def test_whole_weights_are_repeated_rows(dtype):
    """Also with a missing answer, an empty cell, and a code that only uncounted rows have."""
    rows = codes(R["empty_cell"]["items"])[:, :4]
    rows[0, 2] = -1
    frame = pd.DataFrame(rows, columns=list("abcd"))
    table = frame.value_counts().reset_index(name="count")
    table.loc[len(table)] = [2, 1, 0, 0, 0]
    assert jo.polychoric(rows[1:]).corrected[0, 1]
    expected = cfa(frame, ONE_FACTOR, missing=-1)
    found = cfa(table, ONE_FACTOR, counts="count", missing=-1)
    assert found.names == expected.names
    assert_same(found, expected, tolerance(dtype, 1e-9, 5e-5))


@pytest.mark.slow
def test_traced_weights_and_their_failures(dtype):
    counts = np.random.default_rng(0).poisson(1.0, len(ITEMS))
    batch = np.stack([counts, counts - 1, 0 * counts, counts / counts.sum()])
    options = MODELS["residual_pairs"] | {"categories": 4}
    found = jax.jit(jax.vmap(lambda weights: cfa(ITEMS, counts=weights, **options)))(batch)
    assert found.ok.tolist() == [True, False, False, False]
    assert all(np.isnan(getattr(found, name)[1:]).all() for name in MEASURES[1:])
    expected = cfa(np.repeat(ITEMS, counts, axis=0), **MODELS["residual_pairs"])
    assert_same(jax.tree.map(lambda leaf: leaf[0], found), expected, tolerance(dtype, 1e-8, 1e-4))


def expected_counts(loadings, n=500):
    return n * jnp.exp(jo.FactorCopula(MARGINS, loadings).log_prob(OUTCOMES))


@pytest.mark.slow
def test_expected_counts_give_the_limit_and_its_gradient():
    def fit(weights):
        return cfa(OUTCOMES, ONE_FACTOR, expected_counts=weights, categories=3)

    def summary(weights):
        found = fit(weights)
        return found.estimate[0] + found.stderr[0]

    weights = np.asarray(expected_counts(LOADINGS))
    found = fit(weights)
    assert_close(found.estimate, LOADINGS, 1e-6)
    assert_close([found.cfi, found.rmsea, found.srmr], [1, 0, 0], 1e-6)
    change = np.random.default_rng(0).normal(size=len(weights)) * weights * 1e-5
    slope = (summary(weights + change) - summary(weights - change)) / 2
    np.testing.assert_allclose(jax.jit(jax.grad(summary))(weights) @ change, slope, 1e-4)


def test_shares_are_no_counts(single):
    with pytest.raises(ValueError, match="add up to 1, but.*expected_counts="):
        cfa(ITEMS, counts=np.full(len(ITEMS), 1 / len(ITEMS)), **MODELS["bifactor"])


@pytest.mark.usefixtures("optimised")
def test_a_bifactor_model_with_two_groups_finds_its_best_optimum(dtype):
    """These correlations fit exactly, but a single start can end at a local optimum."""
    rng, free = np.random.default_rng(0), np.c_[np.ones(8), np.eye(2)[np.arange(8) // 4]] > 0
    loadings = free * rng.uniform(0.3, [0.75, 0.6, 0.6], (50, 8, 3))
    pattern = Pattern(tuple(map(tuple, free.tolist())), orthogonal=True)
    # Loadings that are almost proportional are not identified in float32.
    loadings = loadings[[np.linalg.cond(pattern.implied(x.T[free.T])[1]) < 100 for x in loadings]]
    assert len(loadings) > 25
    corr = np.where(np.eye(8), 1, loadings @ loadings.mT).astype(dtype)

    def fit(corr):
        return _factor_model.fit(corr, np.eye(28, dtype=dtype) / 1000, dtype(1000), pattern=pattern)

    assert_close(jax.vmap(fit)(corr).estimate, loadings.mT[:, free.T], tolerance(dtype, 1e-8, 1e-3))


def test_the_chi_square_tail(dtype):
    for df in (1, 2, 35, 400):
        statistic = np.r_[-1, 0, stats.chi2.isf([0.99, 0.5, 0.05, 1e-12], df)].astype(dtype)
        found = jax.jit(jax.vmap(_factor_model._chi_square_tail, (0, None)), static_argnums=1)
        expected = stats.chi2.sf(statistic.astype(float), df)
        np.testing.assert_allclose(found(statistic, df), expected, tolerance(dtype, 1e-11, 3e-4))


def test_impossible_residual_correlations_are_a_heywood_case():
    corr = np.outer(*[[0.9, 0.9, 0.5, 0.5]] * 2)
    corr[0, 1] = corr[1, 0] = 0.81 - 0.3  # The residuals have variances of 0.19.
    np.fill_diagonal(corr, 1)
    pattern = Pattern(((True,),) * 4, residual_pairs=((0, 1),))
    found = _factor_model.fit(corr, np.eye(6) / 500, np.float64(500), pattern=pattern)
    assert_close(found.estimate, [0.9, 0.9, 0.5, 0.5, -0.3], 1e-8)
    assert found.ok and found.heywood


def test_models_that_are_refused():
    pairs = np.eye(4)[[0, 0, 1, 1, 2, 2, 3, 3, 3]]
    for pattern, options, message in [
        (BIFACTOR, {}, "Pass orthogonal=True"),
        (pairs, {"orthogonal": True}, "three items, which uncorrelated"),
        (GROUPS, {"orthogonal": "yes"}, "True or False"),
        (GROUPS, {"orthogonal": True, "residual_pairs": [(0, 1)]}, "Drop some of residual_pairs"),
        (pairs, {"residual_pairs": [(0, 1)]}, "Drop some of residual_pairs"),
        (GROUPS, {"residual_pairs": ("x0", "x1")}, "a list of pairs"),
        (GROUPS, {"residual_pairs": "x0 ~~ x1"}, "a list of pairs"),
        (GROUPS, {"residual_pairs": [(0, 1), (2, 3, 4)]}, "a list of pairs"),
        (GROUPS, {"residual_pairs": [(0, 9)]}, "9, which is no item"),
        (GROUPS, {"residual_pairs": [(0, -1)]}, "-1, which is no item"),
        (GROUPS, {"residual_pairs": [("x0", "y")]}, "'y', which is no item"),
        (GROUPS, {"residual_pairs": [(0, "x0")]}, "with itself"),
        (GROUPS, {"residual_pairs": [(0, 3), ("x3", "x0")]}, "twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            cfa(ITEMS, pattern, **options)
    numbered = pd.DataFrame(ITEMS, columns=range(1, 10))
    with pytest.raises(ValueError, match="0, which is no item"):
        cfa(numbered, GROUPS, residual_pairs=[(0, 3)])


@pytest.mark.slow
@pytest.mark.release
def test_size_and_coverage_of_a_bifactor_model_with_correlated_residuals(single, optimised):
    general, narrow, reps = np.resize([0.7, 0.6, 0.5], 9), np.resize([0.4, 0.5, -0.5, 0.6], 9), 1000
    shared = np.isin(np.arange(9), (2, 4)) * 0.4
    loadings = np.c_[general, GROUPS * narrow[:, None], shared]
    model = jo.FactorCopula([[0.3, 0.4, 0.3]] * 9, loadings)

    def replicate(key):
        options = {"orthogonal": True, "residual_pairs": [(2, 4)], "categories": 3}
        return cfa(model.sample(key, 3000), BIFACTOR, **options)

    study = jo.study(KEY, replicate, reps=reps)
    truth = dict(zip(study[0].names, [*general, *narrow, 0.16], strict=True))
    table, limit = study.summarize(truth), SIGMAS * (0.05 * 0.95 / reps) ** 0.5
    assert study[0].ok.all() and study[0].cfi.shape == (reps,)
    assert_close(table["fit_rejection_rate"], 0.05, limit)
    assert_close(table["coverage"], 0.95, limit)
