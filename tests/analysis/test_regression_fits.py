import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import jaxord as jo
from jaxord.analysis import binary, cumulative
from tests.support import (
    KEY,
    SIGMAS,
    assert_close,
    compilations,
    finite_difference,
    load,
    polars,
    tolerance,
)

R, MORE = load("analysis"), load("more_analyses")
Y, X = np.array(R["cumulative"]["y"]), np.array(R["cumulative"]["x"])
VISITS = np.array(R["clustered"]["x"])
ANSWERS, RATINGS = (np.array(R["clustered"][name], float) for name in ("binary_y", "ordinal_y"))


def assert_matches(found, expected, dtype):
    assert found.ok and found.estimate.dtype == dtype
    for name, value in expected.items():
        if value != []:
            size = 100 if name == "log_likelihood" else 1
            assert_close(getattr(found, name), value, tolerance(dtype, 1e-6, 5e-5 * size))
    z = np.abs(np.divide(expected["estimate"], expected["stderr"]))
    assert_close(found.p_value, 2 * stats.norm.sf(z), tolerance(dtype, 1e-6, 1e-4))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.accelerator
def test_cumulative_agrees_with_clm(link, dtype):
    assert_matches(cumulative(Y, X, link=link), R["cumulative"][link], dtype)
    traced = jax.jit(lambda y, x: cumulative(y, x, 5, link=link))(Y, X)
    assert_matches(traced, R["cumulative"][link], dtype)


def test_cauchit_maximises_its_likelihood():
    def loss(p):
        cuts, eta = np.r_[-np.inf, p[:4], np.inf], X @ p[4:]
        return -np.log(stats.cauchy.cdf(cuts[Y + 1] + eta) - stats.cauchy.cdf(cuts[Y] + eta)).sum()

    best = optimize.minimize(
        loss,
        R["cumulative"]["logit"]["estimate"],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "maxiter": 9999},
    )
    assert_close(cumulative(Y, X, link="cauchit").estimate, best.x, 2e-5)


@pytest.mark.parametrize("link", MORE["glm"])
@pytest.mark.accelerator
def test_binary_agrees_with_glm(link, dtype):
    found = binary(ANSWERS.ravel(), VISITS.reshape(-1, 3), link=link)
    assert_matches(found, MORE["glm"][link], dtype)


@pytest.mark.parametrize(
    ("working", "link"),
    [("exchangeable", "logit"), ("independence", "logit"), ("ar1", "logit"), ("ar1", "probit")],
)
@pytest.mark.accelerator
def test_clusters_agree_with_geepack(working, link, dtype):
    expected = MORE["ar1"][link] if working == "ar1" else R["clustered"][working]
    found = binary(ANSWERS, VISITS, working=working, link=link, errors="robust")
    assert_matches(found, expected, dtype)


def test_ordinal_clusters_agree_with_robcov(dtype):
    gaps = np.where(np.isnan(RATINGS)[..., None], np.nan, VISITS)
    found = cumulative(
        np.nan_to_num(RATINGS, nan=-1).astype(np.int8), gaps, missing=-1, errors="robust"
    )
    assert_matches(found, R["clustered"]["ordinal"], dtype)


@pytest.mark.parametrize("working", ["exchangeable", "independence"])
def test_mancl_derouen_agrees_with_statsmodels(working):
    found = binary(ANSWERS, VISITS, working=working, errors="mancl-derouen")
    seen, structure = ~np.isnan(ANSWERS), sm.cov_struct.Exchangeable()
    structure.dep_params = float(found.working_corr or 0)
    theirs = sm.GEE(
        ANSWERS[seen],
        sm.add_constant(VISITS[seen]),
        np.nonzero(seen)[0],
        family=sm.families.Binomial(),
        cov_struct=structure,
        update_dep=False,
    ).fit(cov_type="bias_reduced", ctol=1e-12)
    assert_close(found.stderr, theirs.bse, 1e-7)
    if working == "independence":
        two_levels = cumulative(1 - ANSWERS, VISITS, errors="mancl-derouen")
        assert_close(two_levels.stderr, theirs.bse, 1e-7)


@pytest.mark.parametrize("errors", ["mancl-derouen", "robust", "model"])
def test_weights_are_frequencies(errors):
    counts = np.arange(60) % 4
    repeated = (np.repeat(array, counts, axis=0) for array in (RATINGS, VISITS))
    weighted = cumulative(RATINGS, VISITS, errors=errors, counts=counts)
    assert_close(weighted.cov, cumulative(*repeated, errors=errors).cov, 1e-10)


def test_empty_categories_leave_the_rest_right(dtype):
    found = cumulative(np.array([1, 2, 4, 5, 6])[Y], X, 8)
    a, b, c, d, *slopes = R["cumulative"]["logit"]["estimate"]
    assert found.ok
    assert_close(found.estimate, [-np.inf, a, b, b, c, d, np.inf, *slopes], 1e-5)
    assert_close(found.stderr[-2:], R["cumulative"]["logit"]["stderr"][-2:], 1e-5)
    assert np.isnan(found.stderr).nonzero()[0].tolist() == [0, 6]


@pytest.mark.parametrize("link", ["probit", "logit", "cloglog", "cauchit"])
@pytest.mark.accelerator
def test_failures_are_nan_and_say_why(link, dtype):
    traced = jax.jit(lambda y, x: cumulative(y, x, 5, link=link))
    for y, x, cause in [
        (np.digitize(X[:, 1], [-1, 0, 0.5, 1]), X, "separation"),
        (Y, np.c_[X[:, 1], 3 * X[:, 1] + 1], "'x1' is constant, or collinear"),
        (Y, np.c_[np.full(120, 0.1), X[:, 1]], "'x0' is constant"),
        (0 * Y + 2, X, "y is constant"),
        (np.nan * Y, X, "wholly missing"),
    ]:
        with pytest.warns(jo.JaxordWarning, match=cause):
            concrete = cumulative(y, x, 5, link=link)
        for found in (concrete, traced(y, x)):
            assert not found.ok
            assert np.isnan([found.estimate, found.stderr, found.p_value]).all()
    partly = traced(np.where(X[:, 0] == 1, 4, Y), X)
    assert not partly.ok and np.isnan(partly.estimate).nonzero()[0].tolist() == [4]
    assert not traced(np.r_[5, Y[1:]], X).ok


def is_separated(y, x):
    """Whether some direction lowers no observation's likelihood, by linear programming."""
    levels, y = np.unique(y, return_inverse=True)
    cuts = np.eye(len(levels), len(levels) - 1)
    rows = np.r_[np.c_[cuts[y], x][y < y.max()], -np.c_[cuts[y - 1], x][y > 0]]
    best = optimize.linprog(-rows.sum(0), -rows, np.zeros(len(rows)), bounds=(-1, 1))
    return len(levels) < 2 or best.fun < -1e-7


@pytest.mark.parametrize(("link", "k"), [("logit", 5), ("probit", 3), ("cloglog", 5), ("logit", 2)])
def test_tiny_samples_fail_only_if_they_are_separated(link, k, dtype):
    rng = np.random.default_rng(0)
    x = np.stack([np.tile(np.arange(12) % 2, (200, 1)), rng.integers(4, size=(200, 12))], axis=2)
    y = np.digitize(x @ [1.5, 0.7] + rng.logistic(size=(200, 12)), np.linspace(0.5, 4, k - 1))
    fit = (lambda y, x: cumulative(y, x, k, link=link)) if k > 2 else binary
    separated = list(map(is_separated, y, x))
    assert 5 < sum(separated) < 150
    np.testing.assert_array_equal(~jax.jit(jax.vmap(fit))(y, x).ok, separated)


@pytest.mark.accelerator
def test_years_and_incomes_in_float32(single):
    expected = R["cumulative"]["logit"]
    years = np.c_[2025 + X[:, 0], 5e6 + 1e4 * X[:, 1]].round().astype(np.int32)
    traced = jax.jit(lambda x: cumulative(Y, x, 5))
    for found in (cumulative(Y, years), traced(years), traced(years.astype("f4"))):
        assert_close(found.estimate[-2:] * np.array([1, 1e4]), expected["estimate"][-2:], 2e-5)
        assert_close(found.stderr[-2:] * np.array([1, 1e4]), expected["stderr"][-2:], 2e-5)
    time = np.arange(120.0) % 10
    square = cumulative(Y, np.c_[2015 + time, (2015 + time) ** 2])
    assert_close(square.p_value[-1], cumulative(Y, np.c_[time, time**2]).p_value[-1], 1e-4)


def test_frames_keep_their_names_and_align_their_rows(single):
    x, levels = pd.DataFrame(X, columns=["arm", "age"]), ["a", "c", "b", "e", "d"]
    y = pd.Series(pd.Categorical.from_codes(Y, levels, ordered=True))
    found = cumulative(y.sample(frac=1, random_state=0), x)
    assert_matches(found, R["cumulative"]["logit"], np.float32)
    printed = str(found).splitlines()[-2].split()
    assert printed == ["age", "-0.3705", "0.2019", "-0.7662", "0.02511", "0.06642"]
    shuffled = polars().from_pandas(x.assign(y=Y)).sample(100, shuffle=True, seed=0)
    with compilations() as compiled:
        assert cumulative(shuffled["y"], shuffled["age", "arm"]).names[-2:] == ("age", "arm")
    assert compiled == []


def test_bad_input():
    for call, message in [
        (lambda: binary(Y, X), "code from 0 to 1"),
        (lambda: cumulative(Y + 0.5, X), "Recode"),
        (lambda: cumulative(Y[:, None], X), r"y\[:, 0\]"),
        (lambda: cumulative(Y, X, counts=-np.ones(120)), "not negative"),
        (lambda: cumulative(Y, X + np.inf), "infinite"),
        (lambda: binary(Y > 2, X, working="ar1"), "is for clusters"),
        (lambda: jax.jit(cumulative)(Y, X), "pass categories="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_derivatives_are_those_of_the_solution():
    def slope(t):
        return cumulative(Y, X, 6, counts=1 + t * (Y % 2)).estimate[-1]

    def error(t):
        return binary(ANSWERS, VISITS + t * VISITS**2, working="exchangeable").stderr[-1]

    assert_close(jax.grad(error)(0.1), finite_difference(error, 0.1, 1.0, 1e-3), 1e-6)
    first = jax.jit(jax.grad(slope))
    assert_close(first(0.5), finite_difference(slope, 0.5, 1.0, 1e-3), 1e-8)
    assert_close(jax.hessian(slope)(0.5), finite_difference(first, 0.5, 1.0, 1e-3), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "times", "options"),
    [
        ("cumulative", 1, {"link": "cloglog"}),
        ("cumulative", 3, {"errors": "mancl-derouen"}),
        ("binary", 1, {"link": "probit"}),
        ("binary", 3, {"working": "exchangeable"}),
        ("binary", 3, {"working": "ar1"}),
    ],
)
@pytest.mark.release
def test_size_and_coverage(family, times, options, single, optimised):
    x, reps = np.random.default_rng(0).normal(size=(600, times, 2)), 3000
    cuts = [-0.3] if family == "binary" else special.logit([0.2, 0.5, 0.8])
    link = options.get("link", "logit")
    model = getattr(jo.regression, family)(cuts, 0.5 * x[..., 0], 0.6, link=link)
    size = () if family == "binary" else (4,)

    def analyse(y):
        data = (y, x) if times > 1 else (y[:, 0], x[:, 0])
        return getattr(jo.analysis, family)(*data, *size, **options)

    found = jo.monte_carlo(KEY, model, analyse, reps=reps)
    summary = jo.summarize(found.estimate, [*cuts, 0.5, 0], found.stderr)
    limit = SIGMAS * (0.05 * 0.95 / reps) ** 0.5
    assert found.ok.all()
    assert_close(summary.coverage, 0.95, limit)
    assert_close(jnp.mean(found.p_value[:, -1] < 0.05), 0.05, limit)


def test_a_dict_names_the_covariates():
    named = {f"z{i}": column for i, column in enumerate(X.T)}
    expected = cumulative(Y, X).estimate
    shuffled = {name: pd.Series(own).sample(frac=1, random_state=0) for name, own in named.items()}
    traced = jax.jit(lambda x: cumulative(Y, x))(named)
    for found in (cumulative(Y, named), cumulative(pd.Series(Y), shuffled), traced):
        assert found.names[-len(named) :] == tuple(named)
        assert_close(found.estimate, expected, 1e-9)
    with pytest.raises(ValueError, match="Give it y's shape"):
        cumulative(Y, {"z": X.T})
