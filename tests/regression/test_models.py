import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxord as jo
from benchmarks import baseline
from jaxord import regression
from tests.support import KEY, assert_close, assert_corr, assert_shares, load, symmetric, tolerance

REFERENCE = load("regression")
FAMILIES = [name for name in REFERENCE if name != "about"]
ERRORS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "cauchit": stats.cauchy,
}
LATENT = symmetric(0.8, 0.3, 0.5)


def marginal_probs(family, intercepts, eta, error=stats.logistic):
    x = np.atleast_1d(intercepts) + (eta if family == "baseline_category" else eta[..., None])
    zero = np.zeros_like(x[..., :1])
    if family == "binary":
        return np.concatenate([error.sf(x), error.cdf(x)], -1)
    if family == "cumulative":
        return np.diff(error.cdf(x), prepend=0, append=1)
    if family == "continuation_ratio":
        reached = np.concatenate([zero + 1, np.cumprod(error.sf(x), -1)], -1)
        return reached * np.concatenate([error.cdf(x), zero + 1], -1)
    if family == "adjacent_category":
        x = np.cumsum(x[..., ::-1], -1)[..., ::-1]
    return special.softmax(np.concatenate([x, zero], -1), axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.accelerator
def test_reproduces_simcormultres_and_its_own_marginals(family, dtype):
    case = REFERENCE[family]
    model = getattr(regression, family)(case["intercepts"], case["eta"], LATENT)
    np.testing.assert_array_equal(model.from_errors(case["errors"]), case["y"])
    probs = marginal_probs(family, case["intercepts"], np.array(case["eta"]))
    assert_close(model.probs(), probs, tolerance(dtype, 1e-14, 1e-6))
    y = np.asarray(model.sample(KEY, 40_000))
    assert y.shape == (40_000, 20, 3)
    for cluster, occasion in [(0, 0), (7, 2), (19, 1)]:
        assert_shares(y[:, cluster, occasion], probs[cluster, occasion])
    assert_corr(y[:, :2, 0], np.eye(2))
    if dtype == np.float32:
        assert_corr(y[:, 3], np.asarray(model.corr())[3])
        assert_close(model.mean(), probs @ np.arange(probs.shape[-1]), 1e-6)


@pytest.mark.parametrize("link", ERRORS)
def test_links_keep_their_tails_in_float32(link, single):
    ends = {"logit": (-60, 60), "probit": (-11, 11), "cloglog": (-60, 4), "cauchit": (-1e6, 1e6)}
    eta = np.array([[ends[link][0], -1.0, 0.5, ends[link][1]]])
    model = regression.binary(0, eta, 0.5, link=link)
    np.testing.assert_allclose(model.probs(), marginal_probs("binary", 0, eta, ERRORS[link]), 2e-5)
    y = np.asarray(model.sample(KEY, 40_000))[:, 0]
    for column, probs in zip(y.T, marginal_probs("binary", 0, eta, ERRORS[link])[0], strict=True):
        assert_shares(column, probs)


def test_upper_categories_keep_their_digits(single):
    probs = regression.cumulative([20.0, 30.0], np.zeros((1, 1))).probs()[0, 0]
    np.testing.assert_allclose(probs[1:], -np.diff([*special.expit([-20, -30]), 0]), 1e-5)


@pytest.mark.slow
def test_intercepts_per_occasion_and_the_full_latent_matrix():
    eta, intercepts = np.array(REFERENCE["cumulative"]["eta"]), np.arange(9).reshape(3, 3) / 4 - 1
    short = regression.continuation_ratio(intercepts, eta, LATENT)
    assert_close(short.probs(), marginal_probs("continuation_ratio", intercepts, eta), 1e-14)
    full = regression.continuation_ratio(intercepts, eta, np.kron(LATENT, np.eye(3)))
    np.testing.assert_array_equal(short.sample(KEY, 40_000), full.sample(KEY, 40_000))
    with pytest.raises(ValueError, match="identity"):
        regression.continuation_ratio(intercepts, eta, np.kron(np.eye(3), LATENT))
    assert_close(full.corr(), short.corr(), 1e-15)


@pytest.mark.parametrize(
    ("family", "errors"), [("continuation_ratio", 2), ("adjacent_category", 3)]
)
def test_corr_when_each_category_has_its_own_latent_correlation(family, errors):
    def build(between):
        latent = np.block([[np.eye(errors), between], [between.T, np.eye(errors)]])
        return getattr(regression, family)([-0.5, 0.4], np.array([[0.3, -0.2]]), latent)

    between = np.diag([0.9, -0.5, 0.2][:errors])
    assert_corr(build(between).sample(KEY, 100_000)[:, 0], build(between).corr()[0])
    with pytest.raises(ValueError, match="no exact formula"):
        build(between[::-1]).corr()


def test_two_category_utility_model_has_the_correlation_of_its_table():
    """Its covariance is an integral over the Gumbel errors of one category."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    first, other = np.meshgrid(nodes, nodes)
    for rho in (-0.9, 0.95):
        gumbel = -np.log(-special.log_ndtr([first, rho * first + np.sqrt(1 - rho**2) * other]))
        cuts = special.ndtri(
            np.exp(-np.exp(-(gumbel + np.array([0.4, -1.0])[:, None, None])))
        ).clip(-9, 9)
        both = weights @ baseline.bvn_cdf(*cuts, rho) @ weights / weights.sum() ** 2
        p = special.expit([0.4, -1.0])
        expected = (both - p.prod()) / np.sqrt(np.prod(p * (1 - p)))
        model = regression.baseline_category([0.0], [[[0.4], [-1.0]]], rho)
        assert_close(model.corr()[0, 0, 1], expected, 1e-4)


@pytest.mark.slow
def test_response_correlation_in_every_cluster(dtype):
    eta = np.random.default_rng(0).normal(0, 0.4, (1000, 3))
    target = symmetric(0.6, 0.3, 0.45)
    model = regression.cumulative([-1.0, 0.5], eta, corr=target)
    probs = marginal_probs("cumulative", [-1.0, 0.5], eta)
    for cluster in (0, 500, 999):
        achieved = baseline.implied_corr(probs[cluster], model.latent_corr[cluster])
        assert_close(achieved, target, tolerance(dtype, 1e-10, 1e-5))
    y = np.asarray(model.sample(KEY, 200))
    assert_corr(((y - np.asarray(model.mean())) / np.sqrt(model.var())).reshape(-1, 3), target)

    eta[[4, 70]] = [-4, 0, 4]
    with pytest.raises(jo.InfeasibleError, match=r"2 of 1,000 clusters \(4, 70\).*range"):
        regression.cumulative([-1.0, 0.5], eta, corr=target)
    with pytest.warns(jo.RepairWarning, match="1,000 of 1,000 clusters.*indefinite"):
        model = regression.cumulative([-1.0, 0.5], 0 * eta, corr=-0.45, repair="nearest")
    with pytest.raises(jo.InfeasibleError, match=f"misses.* by {model.info.max_error:.4g}"):
        regression.cumulative([-1.0, 0.5], 0 * eta, corr=-0.45)


@pytest.mark.accelerator
def test_many_clusters_are_drawn_in_parts(single):
    eta = np.where(np.arange(400_001) % 7 < 3, -30.0, 30.0)[:, None] * [1, -1, 0]
    y = np.asarray(regression.binary(0, eta).sample(KEY))
    np.testing.assert_array_equal(y[:, :2], eta[:, :2] > 0)
    assert_corr(y[:400_000, 2].reshape(2, -1).T, np.eye(2))


def test_traced_faults(single):
    def run(cut, rho):
        model = regression.cumulative([0.0, cut], np.zeros((2, 3)), rho)
        return model.info.ok, model.sample(KEY).min()

    ok, least = jax.jit(jax.vmap(run))(np.array([1.0, -1.0, 1.0]), np.array([0.5, 0.5, -0.9]))
    assert ok.tolist() == (least >= 0).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda eta: regression.binary(0, eta[0]), r"\(N, T\)"),
        (lambda eta: regression.binary([0, 1], eta), "one number, or 3"),
        (lambda eta: regression.binary(0, eta * np.nan), "finite"),
        (lambda eta: regression.binary(0, eta, link="log"), "logit"),
        (lambda eta: regression.binary(0, eta, 0.5, corr=0.5), "not both"),
        (lambda eta: regression.binary(0, eta).from_errors(eta.T), "subject, occasion"),
        (lambda eta: regression.cumulative([1, 0], eta), "increasing"),
        (lambda eta: regression.adjacent_category([1, 0], eta, np.eye(6)), r"\(9, 9\)"),
        (lambda eta: regression.baseline_category([1, 0], eta), "J - 1"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build(np.zeros((20, 3)))
