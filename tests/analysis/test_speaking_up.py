"""Fits whose numbers would look right, though rounding or the design has spoilt them."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from jaxord.analysis import baseline_category, binary, cumulative, likelihood_ratio, linear
from tests.support import assert_close, load

DATA = load("analysis")
Y, X = np.array(DATA["cumulative"]["y"]), np.array(DATA["cumulative"]["x"])
VISITS, ANSWERS, RATINGS = (
    np.array(DATA["clustered"][name], float) for name in ("x", "binary_y", "ordinal_y")
)


def test_a_variance_that_cancels_in_float32(single):
    """A fit that has left `jit` has only its covariance, whose digits are lost."""

    def values(b):
        return {"width": b[1] - b[0], "slope": b[-2]}

    def fit(y):
        return cumulative(y, X + np.array([2020, 0]), 5)

    expected = cumulative(Y, X).derive(values)
    for found in (fit(Y).derive(values), jax.jit(lambda y: fit(y).derive(values))(Y)):
        np.testing.assert_allclose(found.stderr, expected.stderr, 1e-4)
    with pytest.warns(jo.JaxordWarning, match="centre the covariates"):
        assert np.isnan(jax.jit(fit)(Y).derive(values).stderr[0])


def test_likelihoods_too_large_for_float32():
    def ratio():
        y, arm, counts = [1, 0, 1, 0], [0, 0, 1, 1], [1e7, 1e7, 1e7 + 12649, 1e7]
        return likelihood_ratio(*(binary(y, x, counts=counts) for x in (arm, None)))

    assert_close(ratio().statistic, 12649**2 / 4e7, 5e-3)
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        ratio()


def test_likelihoods_that_are_not_comparable(single):
    with pytest.warns(jo.JaxordWarning, match="is empty"):
        fits = [baseline_category(Y + 1, x, Y.max() + 2) for x in (X, None)]
    with pytest.raises(ValueError, match="degrees of freedom"):
        likelihood_ratio(*fits)
    full, reduced = (
        cumulative(RATINGS, x, random_intercept=True, nodes=nodes)
        for x, nodes in [(VISITS, 7), (None, 5)]
    )
    with pytest.raises(ValueError, match="same nodes"):
        likelihood_ratio(full, reduced)


def test_a_large_random_intercept(single):
    rng = np.random.default_rng(0)
    y = np.digitize(10 * rng.normal(size=(60, 1)) + rng.logistic(size=(60, 4)), [-7, 0, 7])
    with pytest.warns(jo.JaxordWarning, match="Leave nodes out"):
        assert cumulative(y, VISITS, random_intercept=True, nodes=7).random_sd > 6


def test_a_single_treated_cluster():
    with pytest.warns(jo.JaxordWarning, match="single cluster or row"):
        linear(RATINGS, {"arm": np.arange(60) == 0}, errors="robust")
    assert linear(RATINGS, {"arm": np.arange(60) < 2}).ok


def test_visits_before_the_baseline_keep_their_place():
    frame = pd.DataFrame(ANSWERS, columns=["day -14", "day -7", "baseline", "day 7"])
    expected = binary(ANSWERS, VISITS, working="ar1")
    assert_close(binary(frame, VISITS, working="ar1").stderr, expected.stderr, 1e-12)


def test_an_estimate_that_is_not_there():
    with pytest.raises(ValueError, match="has 6 estimates"):
        cumulative(Y, X).derive(lambda b: b[6])


def test_an_empty_category_is_no_degree_of_freedom():
    def log_likelihood(utilities):
        return jax.nn.log_softmax(jax.numpy.append(utilities, 0))[Y]

    reduced = jo.analysis.maximize(log_likelihood, np.zeros(4))
    assert likelihood_ratio(cumulative(Y, X), reduced).df == 2
    for y in (Y + 1, Y + (Y > 1)):
        with pytest.raises(ValueError, match="degrees of freedom"):
            likelihood_ratio(cumulative(y, X), reduced)
