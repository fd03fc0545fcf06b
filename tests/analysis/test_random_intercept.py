import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxord as jo
from jaxord.analysis import binary, cumulative
from tests.support import KEY, SIGMAS, assert_close, finite_difference, load

DATA, R = load("analysis")["clustered"], load("families")
pytestmark = pytest.mark.usefixtures("optimised")
X, ANSWERS, RATINGS = (np.array(DATA[name], float) for name in ("x", "binary_y", "ordinal_y"))
ERRORS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


def mixed(y, x=X, categories=None, **options):
    return cumulative(y, x, categories, random_intercept=True, **options)


def assert_matches(found, expected):
    assert found.ok
    for name in ("estimate", "random_sd", "log_likelihood"):
        assert_close(getattr(found, name), expected[name], 1e-3)
    np.testing.assert_allclose(found.stderr, expected["stderr"], 0.01)


@pytest.mark.parametrize("case", R["clmm"])
def test_agrees_with_clmm(case):
    link, nodes = case.split()
    assert_matches(mixed(RATINGS, link=link, nodes=int(nodes)), R["clmm"][case])


@pytest.mark.parametrize("case", R["glmer"])
def test_agrees_with_glmer(case):
    link, nodes = case.split()
    found = binary(ANSWERS, X, link=link, random_intercept=True, nodes=int(nodes))
    assert_matches(found, R["glmer"][case])


@pytest.mark.accelerator
def test_agrees_in_float32(single):
    assert_matches(mixed(RATINGS, nodes=7), R["clmm"]["logit 7"])


def by_cluster(params, y, x, error):
    """A binary model's log-likelihood, by the trapezoid rule on a fine grid."""
    u = np.linspace(-8, 8, 321)
    p = error.cdf((params[0] + x @ params[1:-1])[..., None] + params[-1] * u)
    each = np.where(np.isnan(y)[..., None], 1, np.where(y[..., None] == 1, p, 1 - p))
    return np.log(each.prod(axis=1) @ stats.norm.pdf(u) * (u[1] - u[0]))


@pytest.mark.slow
@pytest.mark.release
def test_the_cauchit_and_the_sandwich_by_brute_force():
    def each(params):
        return by_cluster(params, ANSWERS, X, stats.cauchy)

    def scores(params):
        return np.array([each(params + h) - each(params - h) for h in 1e-4 * np.eye(5)]) / 2e-4

    best = optimize.root(lambda params: scores(params).sum(axis=1), [0, 0, 0, 0, 1.5]).x
    bread = np.linalg.inv(optimize.approx_fprime(best, lambda at: scores(at).sum(axis=1), 1e-5))
    found = binary(ANSWERS, X, link="cauchit", random_intercept=True, nodes=61, errors="robust")
    assert_close(np.r_[found.estimate, found.random_sd], best, 1e-3)
    np.testing.assert_allclose(found.stderr, np.linalg.norm(bread @ scores(best), axis=1)[:4], 0.01)


@pytest.mark.parametrize("link", ERRORS)
def test_the_usual_nodes_serve_a_large_deviation(link, single):
    rng, x = np.random.default_rng(0), np.nan_to_num(X)
    errors = ERRORS[link].rvs(size=(40, 60, 4), random_state=rng)
    y = 1.0 * (errors < x @ [0.5, -0.2, 0.3] + 3 * rng.normal(size=(40, 60, 1)))
    found = jax.device_get(
        jax.jit(jax.vmap(lambda y: binary(y, x, link=link, random_intercept=True)))(y)
    )
    assert found.ok.all()
    for i in np.argsort(np.abs(found.random_sd - 3))[:2]:
        start = np.r_[found.estimate[i], found.random_sd[i]].astype(float)
        best = optimize.minimize(
            lambda at, i=i: -by_cluster(at, y[i], x, ERRORS[link]).sum(), start
        ).x
        assert_close((start - best)[:4] / found.stderr[i], 0, 0.02)
        assert_close(start[4], best[4], 0.03)


def test_a_variance_of_zero_is_an_ordinary_result(dtype):
    y = (np.arange(60)[:, None] + np.arange(4)[None]) % 4  # Less alike than by chance.
    found, plain = mixed(y, nodes=7), cumulative(y, X, errors="model")
    assert found.ok and found.random_sd == 0
    assert_close(found.estimate, plain.estimate, 1e-5)
    assert_close(found.log_likelihood, plain.log_likelihood, 1e-3)
    np.testing.assert_allclose(found.stderr, plain.stderr, 1e-3)


def test_empty_categories_and_a_site_without_events(single):
    expected, limit = mixed(RATINGS, nodes=7), 1e-3
    a, b, c, *slopes = expected.estimate
    found = mixed(RATINGS + (RATINGS > 1), categories=6, nodes=7)
    assert_close(found.estimate, [a, b, b, c, np.inf, *slopes], limit)
    site = np.broadcast_to((np.arange(66) >= 60)[:, None, None], (66, 4, 1))
    x, y = np.concatenate([np.r_[X, X[:6]], site], axis=2), np.r_[RATINGS, np.zeros((6, 4))]
    with pytest.warns(jo.JaxordWarning, match=r"\['x3'\].*separation"):
        found = mixed(y, x, nodes=7)
    for name in ("estimate", "stderr"):
        assert_close(getattr(found, name)[:-1], getattr(expected, name), limit)


def test_clusters_that_never_vary_have_no_estimate(dtype):
    same = np.repeat(np.arange(60)[:, None] % 4, 4, axis=1)
    for y in (same, np.where(np.arange(4)[None] == same[:, :1] // 2, RATINGS, np.nan)):
        with pytest.warns(jo.JaxordWarning, match="no finite standard deviation"):
            assert np.isnan(mixed(y, categories=4, nodes=7).random_sd)


def test_bad_input():
    for call, message in [
        (lambda: mixed(RATINGS[:, 0], X[:, 0]), "needs clusters"),
        (lambda: mixed(RATINGS, nodes=0), "nodes"),
        (lambda: mixed(RATINGS, errors="mancl-derouen"), "t test"),
        (lambda: cumulative(RATINGS, X, nodes=7), "random_intercept=True"),
        (lambda: binary(ANSWERS, X, random_intercept=True, working="ar1"), "Leave out working"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_derivatives():
    def fitted(t):
        found = binary(ANSWERS, X + t * X**2, random_intercept=True, nodes=7)
        return found.estimate[-1] + found.random_sd + found.stderr[-1]

    assert_close(jax.grad(fitted)(0.1), finite_difference(fitted, 0.1, 1.0, 1e-3), 1e-6)


@pytest.mark.slow
@pytest.mark.release
def test_size_and_coverage(single):
    x, reps = np.random.default_rng(0).normal(size=(100, 4, 2)), 1000
    cuts = special.logit([0.25, 0.7])

    def trial(key):
        first, second = jax.random.split(key)
        eta = 0.5 * x[..., 0] + 1.2 * jax.random.normal(first, (100, 1))
        y = jo.regression.cumulative(cuts, eta, 0.0).sample(second)
        found = mixed(y, x, 3, nodes=7)
        return jnp.abs(found.estimate - np.r_[cuts, 0.5, 0]) < 1.96 * found.stderr

    shares = jo.study(KEY, trial, reps=reps)[0].mean(axis=0)
    assert_close(shares, 0.95, SIGMAS * (0.05 * 0.95 / reps) ** 0.5)
