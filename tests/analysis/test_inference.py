"""Wald tests, derived quantities and likelihood ratios, against R, SciPy and closed forms."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxord as jo
from jaxord.analysis import binary, cumulative, likelihood_ratio
from jaxord.analysis._wald import upper_tail
from tests.support import KEY, SIGMAS, assert_close, compilations, load, tolerance

R = load("inference")
DATA = {name: np.array(column) for name, column in R["data"].items()}
ALL = ("dose", "site", "arm")


def covariates(names=ALL, shape=(120,)):
    return {name: DATA[name].reshape(shape) for name in names}


def logistic(names=ALL, shape=(120,), **options):
    return binary(DATA["event"].reshape(shape), covariates(names, shape), **options)


def assert_test(found, expected, dtype):
    assert found.ok and found.statistic.dtype == found.p_value.dtype == dtype
    assert_close([found.statistic, found.p_value], expected, tolerance(dtype, 1e-6, 2e-4))


@pytest.mark.parametrize("count", [1, 2, 5, 40])
def test_tails_of_chi_square_and_f(count, dtype):
    df = np.array([0.7, 1, 8, 19.9, 20.1, 300, 1e6, np.inf])[:, None]
    squares = stats.chi2.isf([1, 0.999, 0.5, 0.05, 1e-4, 1e-20], count)[None]
    expected = np.where(
        df < np.inf, stats.f.sf(squares / count, count, df), stats.chi2.sf(squares, count)
    )
    squares, df = (x.astype(dtype) for x in np.broadcast_arrays(squares, df))
    found = jax.jit(upper_tail, static_argnums=1)(squares, count, df)
    np.testing.assert_allclose(found, expected, tolerance(dtype, 1e-8, 1e-4), 1e-30)


def test_one_estimate(dtype):
    fit = binary([1, 0, 1, 0], {"arm": [0, 0, 1, 1]}, counts=[10, 20, 25, 15])
    z = (np.log(25 / 15 * 2) + 0.4) / np.sqrt(1 / 10 + 1 / 20 + 1 / 25 + 1 / 15)
    for df, law in ((None, stats.norm), (8, stats.t(8))):
        tails = {"two-sided": 2 * law.sf(z), "greater": law.sf(z), "less": law.cdf(z)}
        for alternative, p_value in tails.items():
            found = fit.test("arm", null=-0.4, alternative=alternative, df=df)
            assert_test(found, [z, p_value], dtype)
            assert found.df == (df or np.inf) and found.denominator_df is None
    for term in ("arm", 1, -1, np.int64(1)):
        assert_close(fit.test(term).p_value, fit.p_value[1], 1e-7)
    assert_test(fit.test(["arm"], null=-0.4), [z**2, 2 * stats.norm.sf(z)], dtype)
    assert_test(fit.test(["arm"], null=-0.4, alternative="less"), [z, stats.norm.cdf(z)], dtype)


@pytest.mark.accelerator
def test_joint_tests(dtype):
    with pytest.warns(jo.JaxordWarning, match="fewer than 20"):
        fit = logistic(shape=(12, 10), errors="robust")
    for terms in ("site", ["site[c]", "site[b]"], (2, 3), np.array([2, 3]), ["site"]):
        assert_test(fit.test(terms), R["robust_wald"], dtype)
    f, found = R["robust_wald"][0] / 2, fit.test("site", df=10)
    assert_test(found, [f, stats.f.sf(f, 2, 10)], dtype)
    assert (found.df, found.denominator_df, fit.test().df) == (2, 10, 5)
    assert_test(fit.test("site", null=fit.estimate[2:4]), [0, 1], dtype)
    by_name = {"site[c]": fit.estimate[3], "site[b]": fit.estimate[2]}
    assert_test(fit.test("site", null=by_name), [0, 1], dtype)
    assert "test of site: statistic = 6.274, df = 2" in repr(fit.test("site"))


def test_linear_has_t_and_f_tests(dtype):
    fit = jo.analysis.linear(DATA["score"], covariates())
    assert_test(fit.test("site"), R["linear_f"], dtype)
    assert fit.test("dose").df == fit.test("site").denominator_df == 115
    expected = 2 * stats.t.sf(np.abs(fit.estimate / fit.stderr), 115)
    for p_value in (fit.p_value, fit.derive(lambda b: 2 * b, null=0).p_value):
        assert_close(p_value, expected, 1e-6)


def test_a_name_stands_for_every_category_and_level():
    x = {"dose": DATA["dose"], "dose (mg)": DATA["dose"] ** 2, "site": DATA["site"]}
    y = pd.Categorical.from_codes(DATA["grade"], ["none (0)", "mild", "severe", "dead"])
    fit = jo.analysis.baseline_category(y, x)
    counts = {"dose": 3, "dose (mg)": 3, "site": 6, "site[b]": 3}
    assert {name: fit.test(name).df for name in counts} == counts
    places = [at for at, name in enumerate(fit.names) if name.startswith("site")]
    b, cov = np.asarray(fit.estimate)[places], np.asarray(fit.cov)[np.ix_(places, places)]
    assert_close(fit.test("site").statistic, b @ np.linalg.solve(cov, b), 1e-9)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_two_samples_against_scipy(alternative, dtype):
    a, b = DATA["grade"][:60], DATA["grade"][60:]
    # Most of these are above zero, but the large ones are below.
    gaps = np.repeat([1, -3], [60, 40])
    ranks = {"alternative": alternative, "method": "asymptotic"}
    cases = [
        (jo.analysis.mann_whitney, (a, b), stats.mannwhitneyu(a, b, **ranks)),
        (jo.analysis.signed_rank, (gaps,), stats.wilcoxon(gaps, correction=True, **ranks)),
        (
            jo.analysis.t_test,
            (a, b),
            stats.ttest_ind(a, b, equal_var=False, alternative=alternative),
        ),
    ]
    for analyse, samples, expected in cases:
        found = analyse(*samples).test(alternative=alternative)
        assert_close(found.p_value, expected.pvalue, tolerance(dtype, 1e-9, 1e-5))
    chance = jo.analysis.mann_whitney(a, b)
    assert_close(chance.test(null=0.4).statistic, (chance.estimate - 0.4) / chance.stderr, 1e-5)


@pytest.mark.accelerator
def test_a_predicted_risk(dtype):
    found = logistic().derive(lambda b: jax.nn.sigmoid(b @ jnp.array([1, 1, 0, 1, 0])))
    assert found.ok and found.estimate.shape == () and found.estimate.dtype == dtype
    assert_close([found.estimate, found.stderr], R["risk"], 1e-6)


def test_derived_quantities_of_a_table(dtype):
    def effects(b):
        risks = jax.nn.sigmoid(b[0] + b[1] * jnp.arange(2))
        return {"risk": risks, "ratio": {"odds": jnp.exp(b[1])}, "difference": risks[1] - risks[0]}

    fit = binary([1, 0, 1, 0], [0, 0, 1, 1], counts=[10, 30, 30, 20])
    found, variances = fit.derive(effects), np.array([0.25 * 0.75 / 40, 0.6 * 0.4 / 50])
    assert found.names == ("risk[0]", "risk[1]", "ratio.odds", "difference")
    odds = 4.5**2 * (1 / 10 + 2 / 30 + 1 / 20)
    assert_close(found.estimate, [0.25, 0.6, 4.5, 0.35], 1e-5)
    assert_close(found.stderr**2, [*variances, odds, variances.sum()], 1e-4)
    assert_close(found.cov[3, :2], variances * [-1, 1], 1e-7)
    again = found.derive(lambda b: jnp.log(b[2]))
    assert_close([again.estimate, again.stderr], [fit.estimate[1], fit.stderr[1]], 1e-5)
    assert_close(
        found.test("risk", null=[0.2, 0.5]).statistic, [0.05**2, 0.01] @ (1 / variances), 1e-4
    )
    with pytest.warns(jo.JaxordWarning, match="singular"):
        assert not found.test(["risk", "difference"]).ok
    with pytest.warns(jo.JaxordWarning, match="derive failed"):
        partly = fit.derive(lambda b: jnp.log(b))
    assert not partly.ok and np.isfinite(partly.stderr).tolist() == [False, True]


def test_what_exists_under_separation_is_not_lost(dtype):
    y, counts = [1, 0, 1, 0, 0, 0], [20, 80, 40, 60, 4, 4]
    x = {"arm": [0, 0, 1, 1, 0, 1], "small": [0, 0, 0, 0, 1, 1]}
    with pytest.warns(jo.JaxordWarning, match="separation"):
        fit = binary(y, x, counts=counts)
    error = np.sqrt(np.sum(1 / np.array(counts[:4])))
    assert_close(fit.test("arm").statistic, np.log(8 / 3) / error, 1e-4)
    assert fit.test([0, 1]).ok and not fit.test("small").ok and not fit.test().ok
    contrasts = np.array([[0, 1, 0], [0, 1, 1]], dtype)
    found = fit.derive(lambda b: jnp.append(contrasts @ b, jnp.maximum(b[2], 0)))
    assert_close([found.estimate[0], found.stderr[0]], [np.log(8 / 3), error], 1e-4)
    assert np.isnan(found.estimate[1:]).all() and not found.ok
    assert found.test(0).ok

    def highest(events, sizes):
        shares = np.divide(events, sizes)
        return np.sum(
            special.xlogy(events, shares) + np.subtract(sizes, events) * np.log1p(-shares)
        )

    gain = highest([20, 40], [100, 100]) - highest([20, 40], [104, 104])
    ratio = likelihood_ratio(fit, binary(y, {"arm": x["arm"]}, counts=counts))
    assert ratio.ok
    assert_close(ratio.statistic, 2 * gain, tolerance(dtype, 1e-7, 2e-3))


def test_beside_an_infinite_intercept(dtype):
    def quantities(b):
        shares = jnp.diff(jax.nn.sigmoid(b[:2] + b[2]), prepend=0, append=1)
        return jnp.append(shares, (b[0] + b[2]) - b[0])

    fit = cumulative([1, 2, 1, 2], [0, 0, 1, 1], 3, counts=[10, 30, 30, 20])
    assert fit.estimate[0] == -np.inf
    found, error = fit.derive(quantities), np.sqrt(0.24 / 50)
    assert found.ok and fit.test([1, 2]).ok
    assert_close(found.estimate, [0, 0.6, 0.4, np.log(4.5)], 1e-4)
    assert_close(found.stderr, [0, error, error, fit.stderr[2]], 1e-5)
    with pytest.warns(jo.JaxordWarning, match="derive failed"):
        assert np.isnan(fit.derive(lambda b: b[1] - b[0]).estimate)


def test_likelihood_ratios(dtype):
    assert_test(likelihood_ratio(logistic(), logistic(("dose", "arm"))), R["binary_ratio"], dtype)
    full, reduced = (cumulative(DATA["grade"], covariates(names)) for names in (ALL, ["dose"]))
    found = likelihood_ratio(full, reduced)
    assert_test(found, R["cumulative_ratio"], dtype)
    assert found.df == 3


@pytest.mark.slow
def test_a_random_intercept_is_on_a_boundary():
    mixed = logistic(shape=(12, 10), random_intercept=True, nodes=15)
    statistic = R["random_ratio"]
    for reduced in (logistic(), logistic(shape=(12, 10), errors="model")):
        found = likelihood_ratio(mixed, reduced)
        assert found.df == 1
        expected = [statistic, stats.chi2.sf(statistic, 1) / 2]
        assert_close([found.statistic, found.p_value], expected, 1e-3)
    found, statistic = (
        likelihood_ratio(mixed, logistic(("dose", "arm"))),
        statistic + R["binary_ratio"][0],
    )
    assert_close(found.p_value, stats.chi2.sf(statistic, [2, 3]).mean(), 1e-4)
    smaller = logistic(["dose"], (12, 10), random_intercept=True, nodes=15)
    found = likelihood_ratio(mixed, smaller)
    assert_close(found.p_value, stats.chi2.sf(found.statistic, 3), 1e-9)
    with pytest.raises(ValueError, match="Only reduced has a random intercept"):
        likelihood_ratio(logistic(), smaller)


def with_a_missing_dose():
    x = covariates() | {"dose": np.where(np.arange(120) == 5, np.nan, DATA["dose"])}
    return binary(DATA["event"], x)


NOT_COMPARABLE = {
    "GEE": lambda: logistic(shape=(30, 4), working="exchangeable"),
    "as independent": lambda: logistic(shape=(30, 4)),
    "sampling weights": lambda: logistic(sampling_weights=1.0 + DATA["arm"]),
    "Firth": lambda: logistic(firth=True),
    "TTest, which has no likelihood": lambda: jo.analysis.t_test(DATA["score"]),
    "one link": lambda: logistic(link="probit"),
    "one function": lambda: cumulative(DATA["grade"], covariates()),
    "number of rows is 119": with_a_missing_dose,
    "sum over the responses": lambda: binary(DATA["grade"] > 0, covariates()),
    "below that of reduced": lambda: logistic(("site", "arm")),
    "larger model first": lambda: logistic(["arm"]),
}


@pytest.mark.parametrize("message", NOT_COMPARABLE)
def test_a_ratio_that_means_nothing_is_refused(message):
    reduced = logistic(["dose"] if "below" in message else ["arm"])
    with pytest.raises(ValueError, match=message):
        likelihood_ratio(NOT_COMPARABLE[message](), reduced)


def test_traced_fits_of_different_rows_fail():
    found = jax.jit(likelihood_ratio)(with_a_missing_dose(), logistic(["arm"]))
    assert not found.ok and np.isnan(found.p_value) and np.isnan(found.statistic)


def test_bad_arguments():
    fit = logistic()
    faults = {
        "terms has 'sit'": {"terms": "sit"},
        "terms has 5": {"terms": 5},
        "terms has True": {"terms": [True, False]},
        "at least one": {"terms": []},
        "only once": {"terms": ["site", 2]},
        "no direction": {"terms": "site", "alternative": "less"},
        "alternative='two.sided'": {"alternative": "two.sided"},
        "null has shape": {"terms": "site", "null": [0, 0, 0]},
        "must be finite": {"null": np.nan},
        "must be positive": {"df": 0},
        "df has shape": {"df": [2, 8]},
    }
    for message, arguments in faults.items():
        with pytest.raises(ValueError, match=message):
            fit.test(**arguments)
    for function in (np.ones(5), lambda b: None):
        with pytest.raises(ValueError, match="derive"):
            fit.derive(function)
    assert not jax.jit(lambda df: fit.test("arm", df=df))(-1.0).ok


def everything(full, reduced, margin):
    return (
        full.test("site", df=20),
        full.test("dose", null=margin, alternative="greater"),
        full.derive(lambda b: {"ratio": jnp.exp(b[1] - margin), "sites": b[2:4]}),
        likelihood_ratio(full, reduced),
    )


def test_batches_jit_and_vmap_agree(dtype):
    weights = np.random.default_rng(0).poisson(2, (2, 3, 120))
    fits = [
        jax.jit(jax.vmap(jax.vmap(lambda w, names=names: logistic(names, counts=w))))(weights)
        for names in (ALL, ["dose"])
    ]
    whole = everything(*fits, 0.2)
    mapped = jax.jit(jax.vmap(everything, (0, 0, None)))(*fits, 0.2)
    alone = everything(*(logistic(names, counts=weights[1, 2]) for names in (ALL, ["dose"])), 0.2)
    assert "batch of (2, 3); 0 failed" in repr(whole[0])
    for a, b, c in zip(*map(jax.tree.leaves, (whole, mapped, alone)), strict=True):
        np.testing.assert_allclose(np.asarray(a, float), b, tolerance(dtype, 1e-9, 1e-4))
        np.testing.assert_allclose(np.asarray(a[1, 2], float), c, tolerance(dtype, 1e-7, 2e-3))
    assert repr(pickle.loads(pickle.dumps(alone))) == repr(alone)


def test_a_second_eager_call_compiles_nothing():
    calls = functools.partial(everything, logistic(), logistic(["dose"]), 0.2)
    with compilations() as first:
        calls()
    with compilations() as second:
        calls()
    assert len(first) <= 4 and not second


@pytest.mark.slow
def test_size_and_coverage_in_a_study(single):
    arm, site, reps = np.arange(400) % 2, np.repeat(list("abcd"), 100), 4000
    model = jo.regression.cumulative([-1.0, 1.0], -0.4 * arm[:, None])

    def gap(b):
        return {"gap": jax.nn.sigmoid(b[0] + b[-1]) - jax.nn.sigmoid(b[0])}

    def trial(key):
        y = model.sample(key)[:, 0]
        full, reduced = cumulative(y, {"site": site, "arm": arm}, 3), cumulative(y, {"arm": arm}, 3)
        return {
            "a": full.test("site"),
            "b": reduced.test("arm", null=-0.4, alternative="greater"),
            "c": likelihood_ratio(full, reduced),
            "d": reduced.derive(gap),
        }

    study = jo.study(KEY, trial, reps=reps)
    table = study.summarize(gap(jnp.array([-1, 1, -0.4]))["gap"])
    names = ["a: test of site", "b: test of arm", "c: likelihood ratio", "d: gap"]
    assert list(table.quantity) == names and table.truth[:3].isna().all()
    rates = [*table.rejection_rate[:3], 1 - table.coverage[3]]
    assert_close(rates, 0.05, SIGMAS * np.sqrt(0.05 * 0.95 / reps))
    assert_close(table["mean"][2], 3, SIGMAS * table.mean_mcse[2])
    assert len(study.to_frame()) == 4 * reps


def test_no_name_changes_what_is_computed():
    def ratio(name):
        full = cumulative(DATA["grade"], {name: DATA["dose"]})
        return likelihood_ratio(full, cumulative(DATA["grade"])).p_value

    assert ratio("intercept shift") == ratio("dose")
    usual, like_a_rank_test = (
        jo.analysis.linear(DATA["dose"], {name: DATA["arm"]}).test(name).p_value
        for name in ("arm", "P(a > b)")
    )
    assert usual == like_a_rank_test


def test_a_derived_value_has_a_p_value_only_against_a_null(dtype):
    fit = binary([1, 0, 1, 0], {"arm": [0, 0, 1, 1]}, counts=[50] * 4)

    def ratio(b):
        return {"odds ratio": jnp.exp(b[1])}

    untested, tested = fit.derive(ratio), fit.derive(ratio, null=1)
    assert untested.ok and np.isnan(untested.p_value).all()
    assert_close([tested.p_value[0], tested.test().p_value], 1, 1e-5)
    assert_close(untested.test(null=1).p_value, 1, 1e-5)
    with pytest.raises(ValueError, match="null names 'odds'"):
        fit.derive(ratio, null={"odds": 1})
