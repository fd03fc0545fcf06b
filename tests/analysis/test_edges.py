"""Fits at the edges of their methods, against direct maximisation and dense integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln
from scipy import optimize, special, stats

from jaxord._runtime.sizes import FREE_WORK, ROWS, choose_classes
from jaxord.analysis import (
    baseline_category,
    binary,
    cumulative,
    likelihood_ratio,
    linear,
    maximize,
)
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("single")
RNG = np.random.default_rng(0)
YEAR, A, B, C = RNG.integers(2019, 2024, 300), *RNG.normal(size=(3, 300))
EVENT = 1.0 * (RNG.logistic(size=300) < A)


def test_firth_passes_a_false_root():
    y = [0] * 16 + [1, 0, 0, 1, 0, 1, 1, 0] + [1] * 17
    found = binary(y, {"x": np.r_[1:41, 1000.0]}, firth=True)
    assert_close([found.estimate[1], found.stderr[1]], [0.3490, 0.1158], 1e-4)


@pytest.mark.slow
def test_a_sweep_of_outliers_for_firth(optimised):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(30, 40))
    x[:, :3] *= np.where(rng.random((30, 3)) < 0.5, 10 ** rng.uniform(0, 3, (30, 1)), 1)
    y = rng.logistic(size=x.shape) < rng.choice([0.3, 1, 3, 10], (30, 1)) * x
    found = jax.jit(jax.vmap(lambda y, x: binary(y, x, firth=True).estimate))(y, x)

    def loss(params, y, x):
        eta = params[0] + params[1] * x
        weights = special.expit(eta) * special.expit(-eta) + 1e-300
        volume = weights.sum() * (weights @ (x - np.average(x, weights=weights)) ** 2)
        return np.sum(np.logaddexp(0, eta) - y * eta) - np.log(volume + 1e-300) / 2

    for estimate, *data in zip(np.asarray(found, float), y, x, strict=True):
        best = min(optimize.minimize(loss, [0, b], (*data,)).fun for b in (0, 0.02, 0.3, 5))
        assert loss(estimate, *data) < best + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "counts"),
    [
        ("logit", [468, 15, 9, 8, 450, 21, 13, 16]),
        ("probit", [360, 8, 6, 6, 20, 338, 10, 8, 8, 36]),
    ],
)
def test_a_sweep_of_random_intercepts_up_to_a_huge_one(link, counts, optimised):
    visits, u = len(counts) // 2 - 1, np.linspace(-8, 8, 1601)
    events, arm = (
        np.tile(np.arange(visits + 1), 2)[:, None],
        np.repeat([0.0, 1], visits + 1)[:, None],
    )
    y = 1.0 * (np.arange(visits)[None] < events)

    def probs(params):
        p = (special.expit if link == "logit" else special.ndtr)(
            params[0] + params[1] * arm + params[2] * u
        )
        return stats.binom.pmf(events, visits, np.maximum(p, 1e-100)) @ stats.norm.pdf(u) / 100

    rng = np.random.default_rng(0)
    tables = [counts, *(rng.poisson(500 * probs([-sd, 1, sd])) for sd in (0.7, 2, 3, 4, 8, 12))]
    fit = jax.jit(lambda n: binary(y, {"arm": arm}, counts=n, link=link, random_intercept=True))
    for table in np.array(tables, float):
        found = fit(table)
        start = np.append(found.estimate, found.random_sd).astype(float)
        best = optimize.minimize(lambda at, n=table: -n @ np.log(probs(at)), start).x
        assert_close((start - best)[:2] / found.stderr, 0, 0.02)


@pytest.mark.parametrize("emptied", ["c", "a"])
@pytest.mark.parametrize("fit", [binary, linear, baseline_category])
def test_a_level_that_dropout_empties(fit, emptied):
    site = np.array(list("abcd"))[np.arange(300) % 4]
    y, x = np.where(site == emptied, np.nan, EVENT), {"site": site, "a": A}
    options = {"categories": 3} if fit is baseline_category else {}
    y = y + (B > 1) * (y == 1) if options else y

    def analyse(y):
        full = fit(y, x, **options)
        return full, full.test("site"), likelihood_ratio(full, fit(y, {"a": A}, **options))

    (plain, *tests), (traced, *traced_tests) = analyse(y), jax.jit(analyse)(y)
    shared = np.isin(traced.names, plain.names)
    assert traced.ok and np.isnan(traced.estimate[~shared] * traced.stderr[~shared]).all()
    for name in ("estimate", "stderr", "p_value"):
        assert_close(getattr(traced, name)[shared], getattr(plain, name), 1e-4)
    for one, other in zip(tests, traced_tests, strict=True):
        assert_close([one.df, one.p_value], [other.df, other.p_value], 1e-4)


def test_only_nested_regressions_have_a_likelihood_ratio():
    full = binary(EVENT, {"a": A, "b": B})
    for other in ({"c": C}, {"a": C}, C):
        with pytest.raises(ValueError, match="not nested.*nested=True"):
            likelihood_ratio(full, binary(EVENT, other))
    assert likelihood_ratio(full, binary(EVENT, {"c": C}), nested=True).ok
    assert likelihood_ratio(full, binary(EVENT, {"sum": A + 2 * B})).df == 1
    assert likelihood_ratio(full, binary(EVENT[::-1], A[::-1])).df == 1
    by_year = binary(EVENT, {"year": pd.Categorical(YEAR)})
    assert likelihood_ratio(by_year, binary(EVENT, {"year": YEAR})).df == 3
    ratio = jax.jit(lambda x, z: likelihood_ratio(binary(EVENT, x), binary(EVENT, z)).ok)
    assert ratio(np.c_[A, B], B) and not ratio(np.c_[A, B], C)


def test_the_variance_of_a_linear_model_is_a_parameter():
    def log_likelihood(p):
        return jax.scipy.stats.norm.logpdf(C, p[0] + p[1] * A + p[2] * B, jnp.exp(p[3]))

    found = likelihood_ratio(maximize(log_likelihood, np.zeros(4)), linear(C, {"a": A}))
    expected = likelihood_ratio(linear(C, {"a": A, "b": B}), linear(C, {"a": A}))
    assert_close([found.df, found.p_value], [1, expected.p_value], 2e-3)


def test_years_are_as_good_as_centred_ones():
    def results(year, now):
        risk = binary(EVENT, {"year": year}).derive(lambda b: jax.nn.sigmoid(b[0] + now * b[1]))
        curve = binary(EVENT, {"year": year, "square": year**2}).test(["year", "square"])
        return risk.estimate, risk.stderr, curve.statistic

    np.testing.assert_allclose(results(YEAR, 2021), results(YEAR - 2021, 0), 2e-3)
    counts = np.random.default_rng(0).poisson(3 * np.exp(0.1 * (YEAR - 2021)))
    found = maximize(lambda p: counts * (p[0] + p[1] * YEAR) - jnp.exp(p[0] + p[1] * YEAR), [0, 0])
    expected = sm.GLM(counts, sm.add_constant(YEAR), sm.families.Poisson()).fit()
    np.testing.assert_allclose(
        [found.estimate, found.stderr], [expected.params, expected.bse], 1e-3
    )


@pytest.mark.slow
def test_a_sweep_of_negative_binomial_samples(optimised):
    def fit(y):
        def log_likelihood(p):
            mean, size = jnp.exp(p)
            gammas = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
            return gammas + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))

        return maximize(log_likelihood, np.zeros(2))

    means = np.repeat([3, 30, 5000], 60)[:, None]
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + means), (180, 200))
    found = jax.jit(jax.vmap(fit))(y.astype(np.float32))
    assert_close((found.estimate[:, 0] - np.log(y.mean(axis=1))) / found.stderr[:, 0], 0, 0.01)


def test_a_users_products_have_full_precision():
    program = jax.make_jaxpr(lambda x: maximize(lambda p: -((C - x @ p) ** 2), np.zeros(2)))(
        np.c_[A, B]
    )
    assert (
        0 < str(program).count("dot_general") == str(program).count("precision=(Precision.HIGHEST")
    )


def test_an_impossible_working_correlation_is_taken_as_none():
    sizes = np.array([2] * 30 + [12])
    y = np.where(np.arange(12)[None] < sizes[:, None], np.arange(12)[None] % 2, np.nan)
    y[:4, :2] = [[0, 0], [1, 1], [0, 0], [1, 1]]
    x = {"dose": np.random.default_rng(0).normal(size=y.shape)}
    found, expected = binary(y, x, working="exchangeable"), binary(y, x)
    assert found.ok and found.working_corr == 0
    assert_close([found.estimate, found.stderr], [expected.estimate, expected.stderr], 1e-5)


def test_padding_adds_little_work():
    for rows in (3, 10, 100, 700, 5000, 300_000):
        for each in (1, 30, 10**3, 10**5):
            padded = choose_classes({ROWS: rows}, lambda sizes, each=each: each * sizes[ROWS])[ROWS]
            assert rows <= padded <= max(FREE_WORK / each, 1.5 * rows)


def test_a_bad_covariate_is_named_and_a_nameless_blank_one_is_none():
    table = pd.DataFrame({"a": A, "Unnamed: 5": np.nan})
    assert cumulative(EVENT, table).names == ("intercept 0", "a")
    for column, message in [(np.nan, "'b' is blank"), (np.r_[np.inf, B[1:]], "'b' is infinite")]:
        with pytest.raises(ValueError, match=message):
            binary(EVENT, table.assign(b=column))
    with pytest.raises(ValueError, match=r"all of the covariates \['b', 'c'\]"):
        binary(EVENT, {"b": np.where(A > 0, B, np.nan), "c": np.where(A > 0, np.nan, C)})
