"""Unequal clusters, and the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxord as jo
from jaxord import regression
from jaxord.numpyro import distribution
from tests.support import (
    KEY,
    N,
    assert_close,
    assert_corr,
    assert_shares,
    one_factor_table,
    tolerance,
)

ETA = np.array([[0.3, np.nan, -0.5], [0.1, 0.2, np.nan], [1, 0, -1]])
SEEN = ~np.isnan(ETA)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    ["binary", "cumulative", "continuation_ratio", "adjacent_category", "baseline_category"],
)
def test_every_family_takes_a_mask_and_infinite_eta(family, single):
    def build(eta, **options):
        if family == "baseline_category":
            eta = np.stack([eta, np.zeros_like(eta)], axis=-1)
        return getattr(regression, family)(
            0.2 if family == "binary" else [-0.5, 0.5], eta, 0.5, **options
        )

    model, full = build(ETA, observed=SEEN), build(np.nan_to_num(ETA))
    for dtype, gap in [(None, np.nan), (np.int8, -1)]:
        expected = np.where(SEEN, full.sample(KEY, 9), gap)
        np.testing.assert_array_equal(model.sample(KEY, 9, dtype=dtype), expected)
    np.testing.assert_array_equal(np.isnan(model.mean()), ~SEEN)
    np.testing.assert_array_equal(np.isnan(model.corr()), ~(SEEN[:, None] & SEEN[..., None]))
    assert len(jo.to_frame(model, model.sample(KEY, 9))) == 9 * 7
    with pytest.raises(ValueError, match="observed="):
        build(ETA)
    with pytest.raises(ValueError, match="cannot hold"):
        model.sample(KEY, dtype=np.uint8)
    certain = build(np.tile([np.inf, -np.inf, 0], (3, 1)))
    code = int(family == "binary")
    assert_close(certain.probs()[:, :2, code], [[1, 0]] * 3, 0)
    assert np.all((certain.sample(KEY, 9)[..., :2] == code) == np.array([[[True, False]]]))
    assert np.isfinite(certain.corr()).all()


@pytest.mark.slow
def test_corr_ignores_what_is_not_observed():
    eta = np.array([[3.0, 3.0, np.nan], [-3, np.inf, -3]])
    model = regression.binary(0.0, eta, corr=0.6, observed=~np.isnan(eta))
    assert_close([model.corr()[0, 0, 1], model.corr()[1, 0, 2]], 0.6, 1e-10)


def test_ragged_long_data():
    data = pd.DataFrame({"id": list("babca"), "time": [2, 0, 0, 1, 1], "x": [1.0, 2, 3, 4, 5]})
    eta = regression.linear_predictor("~ x", data, [1.0], pad=True)
    np.testing.assert_array_equal(eta, [[3, np.nan, 1], [2, 5, np.nan], [np.nan, 4, np.nan]])
    model = regression.binary(0.0, eta, 0.3, observed=~np.isnan(eta))
    frame = jo.to_frame(model, model.sample(KEY), data)
    assert frame[["id", "time", "x"]].to_numpy().tolist() == [
        ["b", 0, 3],
        ["b", 2, 1],
        ["a", 0, 2],
        ["a", 1, 5],
        ["c", 1, 4],
    ]
    by_size = regression.linear_predictor("~ x", data.drop(columns="time"), [1.0], pad=True)
    np.testing.assert_array_equal(by_size, [[1, 3], [2, 5], [4, np.nan]])
    assert (
        jax.grad(lambda b: jnp.nansum(regression.linear_predictor("~ x", data, b, pad=True)))(
            np.ones(1)
        )
        == 15
    )


@pytest.mark.slow
def test_non_proportional_odds():
    eta = np.array([[[0.5, -0.5], [-1, 1]]])
    model = regression.cumulative([-1.0, 1.0], eta, corr=0.3)
    expected = np.diff(special.expit(eta + np.array([[[-1, 1]]])), prepend=0, append=1)
    assert_close(model.probs(), expected, 1e-15)
    y = model.sample(KEY, N)[:, 0]
    assert_shares(y[:, 0], expected[0, 0])
    assert_corr(y, [[1, 0.3], [0.3, 1]])
    assert_close(np.exp(model.log_prob([[1, np.nan]])), expected[0, 0, 1], 1e-12)
    with pytest.raises(ValueError, match="cross in cluster 0 at occasion 0"):
        regression.cumulative([-0.1, 0.1], eta)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "intercepts", "link"),
    [("binary", 0.2, "cloglog"), ("cumulative", [-1, 0.5], "logit")],
)
def test_log_prob_against_quadrature(family, intercepts, link, dtype):
    model = getattr(regression, family)(intercepts, ETA, 0.64, link, observed=SEEN)
    y, probs = np.asarray(model.sample(KEY, 4)), np.asarray(model.probs(), float)
    for i, seen in enumerate(SEEN):
        table = one_factor_table(probs[i, seen], [0.8] * seen.sum())
        allowed = 2e-3 if seen.all() else tolerance(dtype, 1e-10, 1e-5)
        assert_close(model.log_prob(y)[:, i], np.log(table[*y[:, i, seen].T.astype(int)]), allowed)
    assert np.all(model.log_prob(np.full((3, 3), 3)) == -np.inf)
    site = distribution(model, draws=1024)
    assert (site.batch_shape, site.event_shape) == ((3,), (3,))
    assert_close(site.log_prob(y), model.log_prob(y), 0)
    with pytest.raises(ValueError, match="no likelihood"):
        regression.adjacent_category([0.0], np.zeros((3, 3))).log_prob(y)


@pytest.mark.slow
def test_maximising_it_recovers_a_trial():
    rng = np.random.default_rng(0)
    x, seen = rng.normal(size=(600, 3)), rng.random((600, 3)) < 0.85

    def model(theta):
        return regression.cumulative(
            theta[:2], jnp.where(seen, theta[2] * x, jnp.nan), theta[3], observed=seen
        )

    truth = np.array([-1, 0.5, 0.7, 0.5])
    y = model(truth).sample(KEY)
    loss = jax.jit(jax.value_and_grad(lambda theta: -model(theta).log_prob(y, draws=64).sum()))
    found = optimize.minimize(
        loss, [-0.5, 0.2, 0, 0.1], jac=True, bounds=[(-2, -0.1), (0, 2), (-2, 2), (0, 0.9)]
    ).x
    information = optimize.approx_fprime(found, lambda theta: np.asarray(loss(theta)[1]), 1e-5)
    assert np.all(np.abs(found - truth) < 3.5 * np.sqrt(np.diag(np.linalg.inv(information))))


@pytest.mark.slow
@pytest.mark.parametrize("rho", [1.0, 0.999, 0.97, -0.99, -1.0])
def test_utility_correlations_near_the_ends(rho, dtype):
    model = regression.adjacent_category([-1, 0, 1], np.array([[0, 0], [0.5, -0.3]]), rho)
    corr, y = np.asarray(model.corr()), model.sample(KEY, 5 * N)
    assert_corr(y[:, 1], corr[1])
    if rho == 1:
        assert_close(corr[0], 1, 1e-6)
    else:
        assert_corr(y[:, 0], corr[0])
