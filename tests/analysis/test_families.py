"""Linear, Firth's, and the three regressions that compare categories, against R."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxord as jo
from jaxord.analysis import adjacent_category, baseline_category, binary, continuation_ratio, linear
from tests.support import KEY, SIGMAS, assert_close, load, tolerance

DATA, R = load("analysis"), load("families")
Y, X = np.array(DATA["cumulative"]["y"]), np.array(DATA["cumulative"]["x"])
VISITS, RATINGS = (np.array(DATA["clustered"][name], float) for name in ("x", "ordinal_y"))
FAMILIES = {f.__name__: f for f in (baseline_category, adjacent_category, continuation_ratio)}


def assert_matches(found, expected, dtype):
    assert found.ok and found.estimate.dtype == dtype
    for name, value in expected.items():
        size = 100 if name == "log_likelihood" else 1
        assert_close(getattr(found, name), value, tolerance(dtype, 1e-6, 5e-5 * size))


@pytest.mark.parametrize("link", R["continuation_ratio"])
@pytest.mark.accelerator
def test_continuation_ratios_agree_with_vgam(link, dtype):
    assert_matches(continuation_ratio(Y, X, link=link), R["continuation_ratio"][link], dtype)


@pytest.mark.parametrize("name", ["baseline_category", "adjacent_category"])
@pytest.mark.accelerator
def test_category_logits_agree_with_vgam(name, dtype):
    assert_matches(FAMILIES[name](Y, X), R[name], dtype)


@pytest.mark.parametrize("errors", R["linear"])
@pytest.mark.accelerator
def test_linear_agrees_with_lm_and_sandwich(errors, dtype):
    found = (
        linear(RATINGS, VISITS, errors="robust")
        if errors == "clusters"
        else linear(Y, X, errors=errors)
    )
    assert_matches(found, R["linear"][errors], dtype)
    assert (found.df is None) == (errors not in ("model", "kauermann-carroll"))
    assert errors != "model" or found.df == 117


def test_linear_keeps_the_digits_of_a_large_response(single):
    expected = R["linear"]["model"]
    for found in (linear(Y + 2e9, X), jax.jit(lambda y: linear(y, X))(Y + 2 * 10**9)):
        assert_close(found.estimate[1:], expected["estimate"][1:], 1e-5)
        assert_close(found.stderr, expected["stderr"], 1e-5)


def test_linear_speaks():
    for y, x, cause in [
        (np.full(120, 0.1), X, "y is constant"),
        ([1.0, 2.5, 2.0], X[:3] ** [1, 2], "errors do not exist"),
    ]:
        with pytest.warns(jo.JaxordWarning, match=cause):
            linear(y, x)
    assert_close(linear(Y - 1, X).estimate[1:], linear(Y, X).estimate[1:], 1e-12)
    kept = linear(Y[Y > 0] - 1, X[Y > 0])
    assert_close(linear(Y - 1, X, missing=-1).estimate, kept.estimate, 1e-12)
    with pytest.raises(ValueError, match="must be finite"):
        linear(np.r_[np.inf, Y[1:]], X)


@pytest.mark.parametrize("link", R["firth"])
@pytest.mark.accelerator
def test_firth_agrees_with_brglm2(link, dtype):
    found = binary(X[:20, 1] > 0, X[:20], link=link, firth=True, counts=1 + np.arange(1, 21) % 2)
    assert found.ok and found.log_likelihood is None
    for name, value in R["firth"][link].items():
        np.testing.assert_allclose(getattr(found, name), value, tolerance(dtype, 1e-6, 1e-3))


def test_firth_adds_a_half_to_each_cell(dtype):
    counts = np.stack(np.meshgrid(*[[0, 1, 7, 400]] * 4), axis=-1).reshape(-1, 4)
    counts = counts[(counts[:, :2].sum(axis=1) > 0) & (counts[:, 2:].sum(axis=1) > 0)]
    y, arm = [1, 0, 1, 0], [0, 0, 1, 1]
    found = jax.jit(jax.vmap(lambda n: binary(y, arm, counts=n, firth=True)))(counts)
    assert_close(
        found.estimate[:, 1], np.log(counts + 0.5) @ [-1, 1, 1, -1], tolerance(dtype, 1e-7, 2e-3)
    )


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_firth_always_has_an_estimate(link, dtype, optimised):
    rng = np.random.default_rng(0)
    x = np.stack([np.tile(np.arange(12) % 2, (1000, 1)), np.exp(rng.normal(size=(1000, 12)))], 2)
    y = x @ [2, 1.5] + rng.logistic(size=(1000, 12)) > 2
    found = jax.jit(jax.vmap(lambda y, x: binary(y, x, link=link, firth=True)))(y, x)
    assert found.ok.all()


def test_firth_is_for_rows():
    with pytest.raises(ValueError, match="independent rows"):
        binary(RATINGS > 1, VISITS, firth=True)


@pytest.mark.parametrize("name", FAMILIES)
def test_two_categories_are_a_binary_model(name):
    answers = np.where(np.isnan(RATINGS), np.nan, RATINGS > 1)
    for errors in ("robust", "kauermann-carroll"):
        found, expected = (
            FAMILIES[name](answers, VISITS, errors=errors),
            binary(1 - answers, VISITS, errors=errors),
        )
        assert_close(found.estimate, expected.estimate, 1e-9)
        assert_close(found.cov, expected.cov, 1e-9)


def test_empty_categories(dtype):
    with_gap, limit = np.where(Y > 1, Y + 1, Y), tolerance(dtype, 1e-6, 5e-5)
    a, b, c, d, *slopes = R["continuation_ratio"]["logit"]["estimate"]
    assert_close(continuation_ratio(with_gap, X).estimate, [a, b, -np.inf, c, d, *slopes], limit)
    expected = R["adjacent_category"]["estimate"]
    assert_close(adjacent_category(Y, X, 6).estimate, np.insert(expected, 4, np.inf), limit)
    with pytest.warns(jo.JaxordWarning, match=r"'x0 \(2\)', 'x1 \(2\)'.*is empty"):
        found = baseline_category(with_gap, X)
    assert_close(
        found.estimate[np.isfinite(found.estimate)], R["baseline_category"]["estimate"], limit
    )


def test_a_category_that_one_arm_never_gives(dtype):
    y, arm, counts = [0, 1, 2, 1, 2], {"arm": [0, 0, 0, 1, 1]}, np.array([10, 20, 30, 25, 5])
    with pytest.warns(jo.JaxordWarning, match=r"\['arm \(0\)'\].*separation"):
        found = baseline_category(y, arm, counts=counts)
    assert_close(
        [found.estimate[3], found.stderr[3] ** 2], [np.log(7.5), np.sum(1 / counts[1:])], 1e-4
    )


def test_labels_name_a_nominal_response():
    colours = np.array(["amber", "blue", "cyan", "dun", "ecru"])[Y]
    found = baseline_category(np.where(np.arange(120) < 5, "?", colours), X, missing="?")
    assert found.names[3:6] == ("intercept dun", "x0 (amber)", "x1 (amber)")
    assert_close(found.estimate, baseline_category(Y[5:], X[5:]).estimate, 1e-12)
    turned = pd.Categorical(colours, ["ecru", "dun", "cyan", "blue", "amber", "unused"])
    assert_close(baseline_category(turned, X).estimate, baseline_category(4 - Y, X).estimate, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FAMILIES, "linear"])
@pytest.mark.release
def test_they_estimate_what_is_simulated(name, single, optimised):
    x, reps, cuts = np.random.default_rng(0).normal(size=(400, 2, 2)), 2000, [-0.4, 0.3]
    eta, truth = 0.5 * x[..., 0], [*cuts, 0.5, 0]
    if name == "baseline_category":
        eta, truth = np.stack([eta, -0.3 * x[..., 1]], axis=2), [*truth, 0, -0.3]
    if name == "linear":
        model = jo.regression.binary(0.0, special.logit(0.5 + 0.1 * x[..., 0]), 0.6)
        truth, size = [0.5, 0.1, 0], ()
    else:
        model, size = getattr(jo.regression, name)(cuts, eta, 0.6), (3,)
    found = jo.monte_carlo(KEY, model, lambda y: getattr(jo.analysis, name)(y, x, *size), reps=reps)
    covers = np.abs(found.estimate - np.array([truth])) < stats.norm.ppf(0.975) * found.stderr
    assert_close(covers.mean(axis=0), 0.95, SIGMAS * (0.05 * 0.95 / reps) ** 0.5)
