"""The argument's name says what a weight means."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxord as jo
from jaxord import analysis
from tests.support import KEY, SIGMAS, assert_close, tolerance

RNG = np.random.default_rng(0)
ARM = np.arange(200) % 2
EVENT = 1 * (RNG.random(200) < 0.3 + 0.2 * ARM)
SURVEY = RNG.integers(500, 3000, 200)
CELLS, COUNTS = [[0, 0], [0, 1], [1, 0], [1, 1]], [400, 100, 150, 350]


def logistic(**weights):
    def log_likelihood(b):
        return -jnp.logaddexp(0, (1 - 2 * EVENT) * (b[0] + b[1] * ARM))

    return analysis.maximize(log_likelihood, [0.0, 0.0], **weights)


ESTIMATORS = {
    **{
        name: lambda name=name, **weights: getattr(analysis, name)(EVENT, ARM, **weights)
        for name in (
            "binary",
            "cumulative",
            "continuation_ratio",
            "adjacent_category",
            "baseline_category",
            "linear",
        )
    },
    "maximize": logistic,
    "cfa": lambda **weights: analysis.cfa(np.c_[EVENT, ARM, ARM], np.ones((3, 1)), **weights),
    "polychoric": lambda **weights: jo.polychoric(np.c_[EVENT, ARM], **weights),
}


@pytest.mark.every_case
@pytest.mark.parametrize("name", ESTIMATORS)
def test_weights_must_be_of_one_named_kind(name):
    with pytest.raises(ValueError, match="counts=.*sampling_weights=.*expected_counts="):
        ESTIMATORS[name](weights=SURVEY)
    with pytest.raises(ValueError, match="Give only one"):
        ESTIMATORS[name](counts=SURVEY, expected_counts=SURVEY)


def test_whole_survey_weights_give_the_sandwich_of_statsmodels(dtype):
    family = sm.families.Binomial()
    expected = sm.GLM(EVENT, sm.add_constant(ARM), family, var_weights=SURVEY).fit(cov_type="HC0")
    for fit in (ESTIMATORS["binary"], logistic):
        found = fit(sampling_weights=SURVEY)
        assert_close(found.estimate, expected.params, tolerance(dtype, 1e-7, 1e-4))
        assert_close(found.stderr, expected.bse, tolerance(dtype, 1e-7, 1e-4))


def test_counts_give_the_polychoric_errors_of_their_table(dtype):
    found, table = jo.polychoric(CELLS, counts=COUNTS), np.reshape(COUNTS, (2, 2))
    assert_close(found.stderr, jo.polychoric_from_table(table).stderr, 1e-6)
    assert_close(found.stderr[0, 1], 0.030, 5e-4)
    assert_close(jo.polychoric(CELLS, sampling_weights=COUNTS).stderr[0, 1], 0.409, 5e-4)
    repeated = jo.fit(np.repeat(CELLS, COUNTS, axis=0))
    assert_close(jo.fit(CELLS, counts=COUNTS).corr(), repeated.corr(), 1e-6)


def test_firth_adds_a_half_to_fractional_counts(dtype):
    counts = 21 * np.array([0, 1, 0.38, 0.62])
    found = analysis.binary([1, 0, 1, 0], {"arm": [0, 0, 1, 1]}, counts=counts, firth=True)
    assert_close(found.estimate[1], np.log(counts + 0.5) @ [-1, 1, 1, -1], 1e-4)


@pytest.mark.slow
def test_the_errors_of_a_weighted_factor_analysis_are_those_of_its_sampling_distribution(single):
    model = jo.FactorCopula([[0.3, 0.4, 0.3]] * 4, [0.8, 0.7, 0.6, 0.5])
    weights = 500 * RNG.lognormal(0, 0.7, 800)

    def fit(x):
        return analysis.cfa(x, np.ones((4, 1)), sampling_weights=weights, categories=3)

    found = jo.monte_carlo(KEY, model, fit, n=800, reps=600)
    ratio = np.std(found.estimate, axis=0) / np.mean(found.stderr, axis=0)
    assert_close(ratio, 1, SIGMAS / 1200**0.5)
