"""Every example of the SimCorMultRes vignette, with an independent fit to each."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxord as jo
from jaxord import regression
from tests.regression.test_models import marginal_probs
from tests.support import KEY, SIGMAS, assert_close, assert_shares


def covariates(clusters, times):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {"x1": rng.normal(size=clusters).repeat(times), "x2": rng.normal(size=clusters * times)}
    )


def assert_recovered(y, probs_given, truth):
    """Independence maximum likelihood, with standard errors that are robust to clustering."""

    def cluster_log_probs(theta):
        chosen = np.take_along_axis(probs_given(theta), np.asarray(y)[..., None], -1)
        return np.log(chosen).sum(axis=(1, 2))

    def scores(theta):
        return optimize.approx_fprime(theta, cluster_log_probs, 1e-7)

    estimate = optimize.minimize(
        lambda theta: -cluster_log_probs(theta).mean(), 0.5 * np.array(truth)
    ).x
    bread = np.linalg.inv(optimize.approx_fprime(estimate, lambda t: scores(t).sum(axis=0), 1e-3))
    stderr = np.sqrt(np.diag(bread @ scores(estimate).T @ scores(estimate) @ bread))
    assert np.all(np.abs(estimate - truth) < 3.5 * stderr)
    assert stderr.max() < 0.5


def test_baseline_category():
    data = covariates(500, 3)
    betas = np.array([[1, 3, 2], [1.25, 3.25, 1.75], [0.75, 2.75, 2.25]])
    eta = regression.linear_predictor(
        "~ x1 + x2", data, betas[:, 1:], occasions=3, by_category=True
    )
    latent = np.kron(jo.structures.exchangeable(3, 0.95), np.eye(4))
    y = regression.baseline_category(betas[:, 0], eta, latent).sample(KEY)
    x = data.to_numpy().reshape(500, 3, 2)

    def probs(theta):
        return marginal_probs("baseline_category", theta[::3], x @ theta.reshape(3, 3)[:, 1:].T)

    assert_recovered(y, probs, betas.ravel())


def test_continuation_ratio():
    x = covariates(500, 4)["x2"].to_numpy().reshape(500, 4)
    latent = np.eye(16) + np.kron(0.24 * (1 - np.eye(4)), np.ones((4, 4)))
    y = regression.continuation_ratio([-1.5, -0.5, 0.5, 1.5], x, latent, link="probit").sample(KEY)

    def probs(theta):
        return marginal_probs("continuation_ratio", theta[:4], theta[4] * x, stats.norm)

    assert_recovered(y, probs, [-1.5, -0.5, 0.5, 1.5, 1])


@pytest.mark.parametrize(
    ("family", "cuts"), [("adjacent_category", [3, 2, 1]), ("cumulative", [-2, 0, 2])]
)
def test_ordinal_logit_models(family, cuts):
    data = covariates(500, 3)
    eta = regression.linear_predictor("~ x1 + x2", data, [1, 1], occasions=3)
    y = getattr(regression, family)(cuts, eta, 0.95).sample(KEY)
    x = data.to_numpy().reshape(500, 3, 2)
    assert_recovered(
        y, lambda theta: marginal_probs(family, theta[:3], x @ theta[3:]), [*cuts, 1, 1]
    )


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_binary_by_gee(link):
    data = covariates(2000, 4)
    eta = regression.linear_predictor("~ x1", data, 0.2, occasions=4)
    if link == "probit":
        model = regression.binary(0, eta, 0.9, link=link)
        y = model.sample(KEY)
    else:
        # Gumbel's multivariate extreme-value errors: a shared positive stable frailty (Kanter's
        # formula) over independent exponentials. The difference of two is logistic.
        rng, a = np.random.default_rng(8), np.sqrt(0.1)
        u, w = rng.uniform(0, np.pi, (2, 2000, 1)), rng.exponential(size=(2, 2000, 1))
        stable = np.sin(a * u) / np.sin(u) ** (1 / a) * (np.sin((1 - a) * u) / w) ** (1 / a - 1)
        extreme = a * np.log(stable / rng.exponential(size=(2, 2000, 4)))
        model = regression.binary(0, eta)
        y = model.from_errors(extreme[0] - extreme[1])
    family = sm.families.Binomial(getattr(sm.families.links, link.capitalize())())
    fitted = sm.GEE.from_formula("y ~ x1", "id", jo.to_frame(model, y, data), family=family).fit()
    assert np.all(np.abs(fitted.params - [0, 0.2]) < 3.5 * fitted.bse)
    assert np.corrcoef(np.asarray(y).T)[0, 1] > 0.5


def test_probit_response_correlation():
    model = regression.binary(0, 0.2 * np.array([[0.0] * 4, [3.0] * 4]), 0.9, link="probit")
    assert_close(model.corr()[:, 0, 1], [0.7129, 0.6997], 5e-5)


def test_no_marginal_model():
    y = regression.binary(stats.norm.ppf(0.8), np.zeros((5000, 4)), link="probit").sample(KEY)
    assert_shares(y, [0.2, 0.8])
    y = regression.baseline_category(np.log([0.25, 0.5, 0.75]), np.zeros((5000, 3, 3))).sample(KEY)
    assert_shares(y, [0.1, 0.2, 0.3, 0.4])
    assert abs(np.corrcoef(np.asarray(y).T)[0, 1]) < SIGMAS / 5000**0.5


@pytest.mark.parametrize(
    ("error", "rho", "gap"), [(stats.logistic(), 0.58, 0.00314), (stats.gumbel_r(), 0.51, 0.01543)]
)
def test_note_on_the_correlation_matrix(error, rho, gap):
    assert_close(rho - jo.implied_corr([error, error], rho)[0, 1], gap, 5e-6)
