"""A model's outcomes as expected counts give an estimator's limit."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxord as jo
from jaxord import analysis
from tests.support import KEY, SIGMAS, assert_close, finite_difference, tolerance

ARMS = np.array([0.0, 1.0])
ALLOCATION = np.array([0.3, 0.7])
RISKS = np.array([0.2, 0.55])
RATINGS = np.array([[0.5, 0.3, 0.2], [0.2, 0.35, 0.45]])
ONE_FACTOR = np.ones((4, 1))


def stacked(rows, probs, allocation=ALLOCATION):
    """The arms' outcomes, one below the other: the responses, the arm, and shares."""
    arm = np.repeat(ARMS, len(rows))
    return jnp.concatenate([rows, rows]), arm, (allocation[:, None] * probs).ravel()


def two_arms(probs):
    return stacked(np.arange(probs.shape[1]), probs)


def visits(effect, corr=0.4):
    eta = effect * np.outer(ARMS, np.ones(3))
    return stacked(*jo.regression.binary(-0.5, eta, corr).outcomes())


@pytest.mark.parametrize(
    "option",
    [
        {},
        {"firth": True},
        {"errors": "robust"},
        {"errors": "kauermann-carroll"},
        {"errors": "mancl-derouen"},
    ],
    ids=str,
)
def test_a_log_odds_ratio_has_woolfs_error_at_any_size(option, dtype):
    y, arm, shares = two_arms(np.c_[1 - RISKS, RISKS])
    for n in (1, 2, 66.6):
        found = analysis.binary(y, {"arm": arm}, expected_counts=n * shares, **option)
        limit = tolerance(dtype, 1e-7, 2e-5)
        assert_close(found.estimate[1], np.diff(special.logit(RISKS))[0], limit)
        assert_close(found.cov[1, 1] * n / np.sum(1 / shares), 1, limit)
        assert_close(found.rows / n, 1, limit)


def test_least_squares_loses_no_degrees_of_freedom(dtype):
    y, arm, shares = two_arms(RATINGS)
    means = RATINGS @ np.arange(3)
    variance = ALLOCATION @ (RATINGS @ np.arange(3) ** 2 - means**2) * np.sum(1 / ALLOCATION)
    for n in (1, 2, 50.5):
        found = analysis.linear(y, {"arm": arm}, expected_counts=n * shares)
        z = (means[1] - means[0]) / np.sqrt(variance / n)
        expected = [means[1] - means[0], variance / n, 2 * special.ndtr(-z)]
        actual = [found.estimate[1], found.cov[1, 1], found.p_value[1]]
        np.testing.assert_allclose(actual, expected, tolerance(dtype, 1e-6, 1e-4))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["cumulative", "continuation_ratio", "adjacent_category", "baseline_category"]
)
def test_shares_give_the_fit_of_whole_counts(name, dtype):
    y, arm, shares = two_arms(RATINGS)
    fit = functools.partial(getattr(analysis, name), y, {"arm": arm}, errors="robust")
    found, counted = (
        fit(expected_counts=shares),
        fit(counts=np.round(1000 * np.asarray(shares, float))),
    )
    assert_close(found.estimate, counted.estimate, tolerance(dtype, 1e-9, 1e-5))
    assert_close(found.cov, 1000 * counted.cov, tolerance(dtype, 1e-8, 1e-3))
    assert_close(found.log_likelihood, counted.log_likelihood / 1000, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"working": "ar1"}, {"random_intercept": True, "nodes": 7}])
def test_the_limit_under_a_wrong_model_is_that_of_a_big_sample(options, single):
    y, arm, shares = visits(0.8)
    options = options | {"errors": "robust"}
    limit = analysis.binary(y, {"arm": arm}, expected_counts=shares, **options)
    n, treated = 100_000, np.arange(100_000) >= 30_000
    sample = jo.regression.binary(-0.5, 0.8 * np.outer(treated, np.ones(3)), 0.4).sample(KEY)
    counts = np.bincount(8 * treated + np.asarray(sample) @ [4, 2, 1])
    found = analysis.binary(y, {"arm": arm}, counts=counts, **options)
    assert_close((found.estimate - limit.estimate) / found.stderr, 0, SIGMAS)
    np.testing.assert_allclose(found.stderr * n**0.5, limit.stderr, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binary", "linear"])
def test_the_gradient_in_the_design_equals_differences(name):
    y, arm, _ = visits(0.8)
    probs = np.asarray(visits(0.8)[2]).reshape(2, -1) / ALLOCATION[:, None]

    def z(design):
        n, treated = design
        weights = n * (jnp.stack([1 - treated, treated])[:, None] * probs).ravel()
        found = getattr(analysis, name)(y, {"arm": arm}, expected_counts=weights, errors="model")
        return found.estimate[1] / found.stderr[1]

    at = np.array([3.0, 0.7])
    slopes = [finite_difference(z, at, direction) for direction in np.eye(2)]
    assert_close(jax.jit(jax.grad(z))(at), slopes, 1e-6)


@pytest.mark.slow
def test_a_study_of_outcomes_is_silent_and_equals_the_eager_fit(single):
    def limits(effect):
        y, arm, shares = visits(effect)
        return (
            analysis.binary(y, {"arm": arm}, expected_counts=10 * shares).stderr,
            analysis.linear(y.sum(axis=1), {"arm": arm}, expected_counts=shares).stderr,
        )

    found = jo.study(KEY, lambda key: limits(0.8 + 0 * jax.random.uniform(key)), reps=2)[0]
    for traced, eager in zip(found, limits(0.8), strict=True):
        np.testing.assert_allclose(traced[0], eager, 1e-4)


@pytest.mark.slow
def test_maximize_takes_probabilities_with_a_rare_outcome(dtype):
    probs = np.array([0.7 - 1e-5, 0.3, 1e-5], dtype)
    found = analysis.maximize(
        lambda logits: jax.nn.log_softmax(jnp.append(0, logits)), [0.0, 0.0], expected_counts=probs
    )
    assert_close(found.estimate, np.log(probs[1:] / probs[0]), tolerance(dtype, 1e-7, 1e-3))
    limit = tolerance(dtype, 1e-4, 1e-2)
    np.testing.assert_allclose(found.stderr**2, 1 / probs[1:] + 1 / probs[0], limit)
    assert_close([found.rows, found.log_likelihood], [1, probs @ np.log(probs)], 1e-5)


@pytest.mark.slow
def test_the_factor_indices_of_a_wrong_model_are_their_limits(dtype):
    latent = np.kron([[0.6, 0.3], [0.3, 0.6]], np.ones((2, 2))) + 0.4 * np.eye(4)
    rows, probs = jo.GaussianCopula([[0.3, 0.4, 0.3]] * 4, latent).outcomes()
    found = analysis.cfa(rows, ONE_FACTOR, expected_counts=probs)
    huge = analysis.cfa(rows, ONE_FACTOR, counts=np.round(1e8 * np.asarray(probs, float)))
    traced = jax.jit(lambda w: analysis.cfa(rows, ONE_FACTOR, expected_counts=w, categories=3))(
        probs
    )
    for name in ("estimate", "cfi", "tli", "rmsea", "srmr"):
        assert_close([getattr(found, name), getattr(traced, name)], [getattr(huge, name)] * 2, 1e-4)
    np.testing.assert_allclose([found.stderr, traced.stderr], [1e4 * huge.stderr] * 2, 1e-3)
    assert found.rmsea > 0.1


def test_an_impossible_cell_is_not_corrected(single):
    rows = np.indices((2,) * 4).reshape(4, -1).T
    probs = np.where(rows[:, 0] > rows[:, 1], 0, 1 + np.ptp(rows, axis=1) * -0.8)
    with pytest.warns(jo.JaxordWarning, match="correlation of \\+-1"):
        assert not analysis.cfa(rows, ONE_FACTOR, expected_counts=probs / probs.sum()).ok
