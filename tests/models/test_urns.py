"""The urns against enumeration of Biswas's ball-by-ball description."""

import itertools

import jax
import numpy as np
import pytest

import jaxord as jo
from tests.support import KEY, N, assert_close, assert_shares, finite_difference, tolerance

BALLS = np.array([2.0, 3.0, 5.0])
P = BALLS / BALLS.sum()
SERIES = np.array(list(itertools.product(range(3), repeat=5)))


def autoregressive(added):
    """The probability of every series, when `added[l]` balls go in for lag l + 1."""
    probs = np.ones(len(SERIES))
    for row, series in enumerate(SERIES):
        for t, y in enumerate(series):
            urn = BALLS.copy()
            for lag, count in enumerate(added, 1):
                urn += count * (np.eye(3)[series[t - lag]] if lag <= t else P)
            probs[row] *= urn[y] / urn.sum()
    return probs


def exchangeable(added):
    urns = (BALLS + added * np.eye(3)) / (BALLS.sum() + added)
    return P @ urns[:, SERIES].prod(axis=2)


def check(model, probs, dtype):
    atol = tolerance(dtype, 1e-13, 1e-6)
    assert_close(np.exp(model.log_prob(SERIES)), probs, atol)
    cov = np.cov(SERIES.T, aweights=probs, bias=True)
    assert_close(model.corr(), cov / cov[0, 0], atol)
    assert_close([model.mean(), model.var()], [probs @ SERIES, np.diag(cov)], atol)
    assert_shares(np.asarray(model.sample(KEY, N)) @ 3 ** np.arange(4, -1, -1), probs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "added", [[4, 0, 0], [-1.5, 0, 0], [3, 2, 0], [5, -1.5, 0], [2, -1, 3], [1] * 9]
)
@pytest.mark.accelerator
def test_autoregression(added, dtype):
    coefs = np.array(added) / (BALLS.sum() + sum(added))
    check(jo.urn_ar(jo.Ordinal.from_counts(BALLS), coefs, 5), autoregressive(added), dtype)


@pytest.mark.parametrize("added", [0, 7])
def test_equicorrelation(added, dtype):
    check(jo.urn_exchangeable(P, (added / (10 + added)) ** 2, 5), exchangeable(added), dtype)


def test_allowed_range():
    assert jo.urn_ar(P, [-0.25], 5).info.ok
    with pytest.raises(jo.InfeasibleError, match=r"-0\.25 to 1"):
        jo.urn_ar(P, -0.26, 5)
    with pytest.raises(jo.InfeasibleError, match=r"-0\.25 to 1"):
        jo.urn_ar(P, 1.01, 5)
    with pytest.raises(jo.InfeasibleError, match="allowed range"):
        jo.urn_ar(P, [0.5, -0.2], 5)  # Meets the paper's condition on b + c.
    with pytest.raises(jo.InfeasibleError, match="0 to 1"):
        jo.urn_exchangeable(P, -0.1, 5)
    with pytest.raises(ValueError, match="one discrete margin"):
        jo.urn_ar(jo.Normal(), 0.5, 5)
    draws = jax.jit(jax.vmap(lambda w: jo.urn_ar(P, w, 5).sample(KEY).min()))(np.array([0.5, -0.5]))
    assert draws[0] >= 0
    assert draws[1] == np.iinfo(np.int32).min


def test_log_prob_gradient_support_and_missing_values():
    def log_prob(w):
        return jo.urn_ar(P, w, 5).log_prob(SERIES[17])

    def exact(w):
        return np.log(autoregressive(10 * w / (1 - w.sum()))[17])

    w, direction = np.array([0.3, 0.2]), np.array([1.0, -0.4])
    assert_close(
        jax.jit(jax.grad(log_prob))(w) @ direction, finite_difference(exact, w, direction), 1e-9
    )
    model = jo.urn_ar(jo.Ordinal([0.5, 0, 0.5], [1, 2, 4]), 0.5, 3)
    x = np.array([[1, 4, np.nan], [1, 2, 1], [1, 3, 1], [1, np.nan, 1]])
    values = jax.jit(model.log_prob)(x)
    np.testing.assert_allclose(values, [np.log(0.125), -np.inf, -np.inf, np.nan])
    np.testing.assert_allclose(model.log_prob(x[:3]), [np.log(0.125), -np.inf, -np.inf])
    with pytest.raises(ValueError, match="Series 3 of x is missing at time 1"):
        model.log_prob(x)
    assert set(np.unique(model.sample(KEY, 1000))) == {1, 4}


def test_program_size_does_not_depend_on_the_length():
    def size(length):
        return str(jax.make_jaxpr(lambda: jo.urn_ar(P, [0.3, 0.2], length).sample(KEY, 2))()).count(
            " = "
        )

    assert size(16) == size(16_000)
