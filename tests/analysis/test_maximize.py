"""Any likelihood: against R and closed forms, from poor starts, and where it has no maximum."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln

import jaxord as jo
from jaxord.analysis import likelihood_ratio, maximize
from tests.analysis.test_existence import samples
from tests.support import KEY, SIGMAS, assert_close, compilations, load, tolerance

R = load("inference")
COUNT, DOSE = (np.array(R["data"][name], float) for name in ("count", "dose"))
NORMALS = np.random.default_rng(0).normal(size=200)


def poisson(b, dose=DOSE, count=COUNT):
    eta = b[0] + b[1] * dose
    return count * eta - jnp.exp(eta) - gammaln(count + 1)


def negative_binomial(p):
    mean, size = jnp.exp(p["coefs"][0] + p["coefs"][1] * DOSE), p["spread"]["size"]
    return stats.nbinom.logpmf(COUNT, size, size / (size + mean))


def normal(x, start=(0.0, 0.0), **options):
    return maximize(lambda p: stats.norm.logpdf(x, p[0], jnp.exp(p[1])), start, **options)


@pytest.mark.parametrize("errors", ["model", "robust"])
@pytest.mark.accelerator
def test_poisson_regression(errors, dtype):
    found, expected = maximize(poisson, [0, 0], errors=errors), R["poisson"]
    assert found.ok and found.estimate.dtype == dtype and found.rows == 120
    assert found.names == ("params[0]", "params[1]")
    assert_close(found.params, expected["estimate"], 1e-6)
    np.testing.assert_allclose(found.cov, expected[errors], tolerance(dtype, 1e-7, 1e-4))
    assert_close(found.log_likelihood, expected["log_likelihood"], tolerance(dtype, 1e-8, 1e-3))


def test_a_pytree_and_a_likelihood_ratio(dtype):
    found = maximize(negative_binomial, {"spread": {"size": 1}, "coefs": np.zeros(2)})
    assert found.names == ("coefs[0]", "coefs[1]", "spread.size")
    assert_close(found.estimate, R["negative_binomial"]["estimate"], tolerance(dtype, 1e-6, 1e-4))
    params = pickle.loads(pickle.dumps(found)).params
    assert params["spread"]["size"] == found.estimate[2] and params["coefs"].shape == (2,)
    assert found.test("coefs").df == 2 and found.test("spread").statistic > 0
    gain = R["negative_binomial"]["log_likelihood"] - R["poisson"]["log_likelihood"]
    assert_close(likelihood_ratio(found, maximize(poisson, [0, 0])).statistic, 2 * gain, 2e-3)
    with pytest.raises(ValueError, match="robust errors"):
        likelihood_ratio(found, maximize(poisson, [0, 0], errors="robust"))
    with pytest.raises(ValueError, match="independent units is 120 in full and 240"):
        likelihood_ratio(found, maximize(poisson, [0, 0], counts=np.full(120, 2)))


def test_weights_are_frequencies():
    weights = np.arange(120) % 3
    rows = np.repeat(np.arange(120), weights)
    found = maximize(poisson, [0, 0], counts=weights, errors="robust")
    repeated = maximize(lambda b: poisson(b, DOSE[rows], COUNT[rows]), [0, 0], errors="robust")
    for ours, theirs in zip(*map(jax.tree.leaves, (found, repeated)), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-8)
    # A cell that is impossible, and so empty.
    table = maximize(
        lambda p: jnp.append(jnp.log(jnp.array([p, 1 - p])), -np.inf), 0.9, counts=[3, 7, 0]
    )
    assert_close([table.params, table.stderr[0]], [0.3, np.sqrt(0.021)], 1e-8)


@pytest.mark.accelerator
def test_poor_starts_and_any_scale(dtype):
    scales = [(0, 1), (1e4, 1), (0, 1e-6), (1e6, 1e5), (5, 1e-3)]
    starts = np.tile([(0, 0), (100, -5), (-50, 10), (1, -12)], (len(scales), 1)).astype(dtype)
    x = np.repeat([mean + sd * NORMALS for mean, sd in scales], 4, axis=0).astype(dtype)
    found = jax.jit(jax.vmap(normal))(x, starts)
    means, sds = x.mean(axis=1, dtype=float), x.std(axis=1, dtype=float)
    errors = np.c_[sds, np.full(len(x), 0.5**0.5)] / np.sqrt(200)
    assert found.ok.all() and found.params.shape == (20, 2)
    gaps = (np.asarray(found.estimate) - np.c_[means, np.log(sds)]) / errors
    assert_close(gaps, 0, tolerance(dtype, 1e-7, 0.01))
    assert_close(found.stderr / errors, 1, tolerance(dtype, 1e-6, 1e-3))


def test_saddle_points_and_convex_tails(dtype):
    """A mixture of two equal normals is stationary, and a Cauchy's likelihood is convex far out."""
    x = np.r_[NORMALS + 8, -NORMALS - 8]

    def mixture(means):
        return jax.nn.logsumexp(stats.norm.logpdf(x[:, None], means[None]), axis=1)

    assert_close(
        np.sort(maximize(mixture, [0, 0]).params), np.array([-1, 1]) * x[:200].mean(), 1e-5
    )
    symmetric = np.r_[NORMALS, -NORMALS] + 3
    assert_close(maximize(lambda at: stats.cauchy.logpdf(symmetric, at), -1e4).params, 3, 1e-5)


LIKELIHOODS = {
    "plain": lambda y, eta: jnp.log(jnp.where(y, jax.nn.sigmoid(eta), 1 - jax.nn.sigmoid(eta))),
    "softplus": lambda y, eta: y * eta - jax.nn.softplus(eta),
    "probit": lambda y, eta: stats.norm.logcdf((2 * y - 1) * eta),
    "cauchit": lambda y, eta: stats.cauchy.logcdf((2 * y - 1) * eta),
}


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_a_maximum_is_reported_if_a_linear_programme_says_that_it_exists(kind, dtype):
    def fit(y, x):
        return maximize(lambda b: LIKELIHOODS[kind](y, b[0] + x @ b[1:]), np.zeros(3))

    y, x, exists = map(
        np.concatenate, zip(samples("scores", 2), samples("dummies", 2), strict=True)
    )
    found = jax.jit(jax.vmap(fit))(y, x.astype(dtype))
    np.testing.assert_array_equal(found.ok, exists.all(axis=1))
    np.testing.assert_array_equal(np.isfinite(found.estimate).any(axis=1), found.ok)


def test_a_small_site_without_events_among_many_rows(single):
    site = np.arange(100_000) < 3
    y = (np.random.default_rng(0).random(100_000) < 0.3) & ~site

    def fit(y):
        start = {"base": 0, "site": 0}
        return maximize(lambda p: LIKELIHOODS["plain"](y, p["base"] + p["site"] * site), start)

    with pytest.warns(jo.JaxordWarning, match=r"does not exist.*\['site'\]"):
        assert not fit(y).ok
    y[0] = True
    expected = np.log(0.5 / y[3:].mean() * (1 - y[3:].mean()))
    assert_close(fit(y).params["site"], expected, 1e-2)


NO_MAXIMUM = {
    "a ridge": lambda p: -((NORMALS - p[0] - p[1]) ** 2),
    "an unused parameter": lambda p: -((NORMALS - p[0]) ** 2),
    "a rise without end": lambda p: p[1] - (NORMALS - p[0]) ** 2,
    "a variance of zero": lambda p: stats.norm.logpdf(NORMALS, p[0], jnp.sqrt(4 + jnp.exp(p[1]))),
    "an edge": lambda p: stats.norm.logpdf(NORMALS, p[0], 4 + jnp.sqrt(p[1]) ** 2),
    "constant data": lambda p: stats.norm.logpdf(np.ones(200), p[0], jnp.exp(p[1])),
    "a minimum": lambda p: (NORMALS - p[0]) ** 2 + p[1] ** 2,
}


@pytest.mark.parametrize("case", NO_MAXIMUM)
def test_no_maximum(case, dtype):
    with pytest.warns(jo.JaxordWarning, match="maximum (does|may) not exist"):
        found = maximize(NO_MAXIMUM[case], [0.5, 0.5])
    assert not found.ok and "FAILED" in repr(found)
    assert np.isnan([*found.estimate, *found.stderr, found.log_likelihood]).all()


def test_derivatives_in_data_and_weights(dtype):
    x = NORMALS.astype(dtype)

    def results(x, weights):
        found = normal(x, counts=weights, errors="robust")
        return jnp.array([*found.estimate, found.stderr[0], found.log_likelihood / 200])

    def closed_forms(x, weights):
        mean, size = jnp.average(x, weights=weights), weights.sum()
        sd = jnp.sqrt(jnp.average((x - mean) ** 2, weights=weights))
        highest = weights @ stats.norm.logpdf(x, mean, sd)
        return jnp.array([mean, jnp.log(sd), sd / jnp.sqrt(size), highest / 200])

    weights = (np.arange(200) % 3).astype(dtype)
    found, expected = (jax.jit(jax.jacrev(f, (0, 1)))(x, weights) for f in (results, closed_forms))
    assert_close(found, expected, tolerance(dtype, 1e-9, 1e-5))


def test_second_derivatives():
    def log_sd(power):
        return normal(np.abs(NORMALS) ** power).estimate[1]

    expected = jax.jit(jax.hessian(lambda power: jnp.log(jnp.std(np.abs(NORMALS) ** power))))(1.5)
    assert_close(jax.jit(jax.hessian(log_sd))(1.5), expected, 1e-7)


def test_eager_calls_share_a_program_only_if_they_compute_the_same():
    normal(NORMALS)
    with compilations() as names:
        found = [normal(NORMALS + shift) for shift in (1, 2)]
    assert not names
    assert_close([fit.estimate[0] for fit in found], NORMALS.mean() + np.array([1, 2]), 1e-9)
    state = {"x": NORMALS, "shift": 0.0}

    def each(p):
        return -((state["x"] + state["shift"] - p) ** 2)

    for change in ({}, {"x": NORMALS + 5}, {"shift": 1.0}):
        state |= change
        assert_close(maximize(each, 0.0).params, state["x"].mean() + state["shift"], 1e-9)


def test_data_that_are_changed_in_place(single):
    x = NORMALS.copy()

    def each(p):
        return -3 * (p - x) ** 2

    for shift in (0, 1):
        x[:] += shift
        assert_close(maximize(each, 0.0).params, x.mean(), 1e-5)


def test_a_custom_rule_is_not_taken_from_an_earlier_call():
    for x in (NORMALS, NORMALS + 5):
        each = jax.custom_jvp(functools.partial(lambda x, p: -((x - p) ** 2) / 2, x))
        each.defjvps(lambda change, _, p, x=x: (x - p) * change)
        assert_close(maximize(each, 0.0).params, x.mean(), 1e-9)


def test_bad_input():
    faults = {
        "must be a function": (NORMALS, [0.0]),
        r"gives the shape \(\)": (lambda p: poisson(p).mean(), [0, 0]),
        r"gives the shape \(120, 1\)": (lambda p: poisson(p)[:, None], [0, 0]),
        "no parameters": (poisson, {}),
        "must be finite": (poisson, [0, np.nan]),
        "real numbers": (poisson, ["a", "b"]),
        "not finite at start": (poisson, [1e4, 0]),
    }
    for message, arguments in faults.items():
        with pytest.raises(ValueError, match=message):
            maximize(*arguments)
    for options in ({"errors": "sandwich"}, {"counts": [1, 2]}, {"counts": -np.ones(120)}):
        with pytest.raises(ValueError, match=next(iter(options))):
            maximize(poisson, [0, 0], **options)
    with pytest.warns(jo.JaxordWarning, match="more independent units"):
        assert not maximize(
            poisson,
            [0, 0],
            errors="robust",
            counts=np.isin(np.arange(120), np.flatnonzero(COUNT)[:2]),
        ).ok
    assert not jax.jit(lambda w: maximize(poisson, [0, 0], counts=w))(-np.ones(120)).ok
    named = maximize(lambda p: poisson([p["base"], p["dose"]]), pd.Series({"dose": 0, "base": 0}))
    assert_close(named.params["dose"], R["poisson"]["estimate"][1], 1e-6)


@pytest.mark.slow
def test_coverage_and_failures_in_a_study(single):
    """The counts are twice as variable as a Poisson's, which only the sandwich knows."""
    dose, reps = np.linspace(-1, 1, 400), 3000

    def trial(key, rate):
        count = 2.0 * jax.random.poisson(key, rate * jnp.exp(0.5 * dose) / 2)
        return maximize(lambda b: poisson(b, dose, count), np.zeros(2), errors="robust")

    with pytest.warns(jo.JaxordWarning, match="maximum (does|may) not exist"):
        study = jo.study(KEY, trial, {"rate": [3.0, 0.0]}, reps=reps)
    table = study.summarize([np.log(3), 0.5])
    assert list(table.failed_fits) == [0, 0, reps, reps]
    assert_close(table.coverage[:2], 0.95, SIGMAS * np.sqrt(0.05 * 0.95 / reps))


@pytest.mark.slow
def test_a_copula_by_unconstrain_has_the_tetrachoric_correlation():
    rows, counts = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.array([40, 10, 10, 40])
    params, build = jo.unconstrain(jo.GaussianCopula(jo.Binary([0.3, 0.6]), 0.0))
    fit = maximize(lambda p: build(p).log_prob(rows), params, counts=counts)
    assert_close(build(fit.params).latent_corr[0, 1], np.sin(0.3 * np.pi), 1e-7)
    assert_close(fit.log_likelihood, counts @ np.log(counts / 100), 1e-7)
