"""Formulas with long data, terms, and intervals."""

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import jaxord as jo
from jaxord import analysis
from jaxord.regression import linear_predictor
from tests.support import KEY, assert_close, load, polars, tolerance

R = load("long")
BACTERIA = pd.DataFrame(R["bacteria"]).astype(
    {"trt": pd.CategoricalDtype(["placebo", "drug", "drug+"])}
)
WINE = pd.DataFrame(R["wine"]).assign(rating=lambda wine: wine["rating"].astype(int) - 1)
TRIAL = pd.DataFrame(
    {
        "id": np.repeat(np.arange(40), 3),
        "week": np.tile([0, 2, 6], 40),
        "arm": np.repeat(["control", "Treated"] * 20, 3),
    }
).sample(frac=0.9, random_state=0)


def assert_matches(found, expected, limit):
    assert_close([found.estimate, found.stderr], [expected["estimate"], expected["stderr"]], limit)


@pytest.mark.parametrize("working", ["exchangeable", "ar1"])
@pytest.mark.accelerator
def test_a_gee_equals_geeglm(working, dtype):
    options = {"cluster": "child", "occasion": "week", "working": working, "errors": "robust"}
    found = analysis.binary("found ~ trt * week", data=BACTERIA, **options)
    assert_matches(found, R[working], tolerance(dtype, 1e-6, 1e-4))
    assert_close(found.test("week:trt").p_value, R[working]["joint"], 1e-4)


def test_the_others_equal_clm_clmm_and_lm(dtype):
    limit = tolerance(dtype, 1e-6, 1e-4)
    assert_matches(analysis.cumulative("rating ~ temp * contact", data=WINE), R["clm"], limit)
    assert_matches(analysis.linear("I(rating + 1) ~ temp * contact", WINE), R["lm"], limit)
    found = analysis.cumulative(
        "rating ~ temp + contact", data=WINE, cluster="judge", random_intercept=True
    )
    assert_matches(found, R["clmm"], 1e-3)


def as_typed(frame):
    """With stray spaces, other letter cases, and an empty row."""
    typed = frame.copy()
    for name in ("temp", "judge"):
        typed[name] = [f" {x.upper()}" if at % 7 == 6 else x for at, x in enumerate(frame[name])]
    typed = pd.concat([typed, pd.DataFrame({"temp": [""]})], ignore_index=True)
    return typed.rename(columns=lambda name: f" {name.title()}")


FORMS = {
    "polars": lambda frame: polars().from_pandas(frame),
    "Arrow": lambda frame: pa.table(frame.set_axis(frame.index[::-1] * 2 + 1)),
    "a batch": lambda frame: pa.RecordBatch.from_pandas(frame),
    "a dict": lambda frame: {name: frame[name].tolist() for name in frame},
    "as typed": as_typed,
}


@pytest.mark.parametrize(
    "name", ["cumulative", "continuation_ratio", "baseline_category", "linear"]
)
def test_any_long_frame_equals_the_wide_call(name, single):
    fit = getattr(analysis, name)
    long = WINE.assign(rating=WINE["rating"] // 2, judge="j" + WINE["judge"])
    long = long.assign(n=long["judge"].str[1].astype(int), place=long.groupby("judge").cumcount())
    long["rating"] = (long["rating"] + long["n"]) % 3
    y, temp = (long.pivot(index="judge", columns="place", values=x) for x in ("rating", "temp"))
    expected = fit(y, {"temp": temp}, counts=long.groupby("judge")["n"].first())
    for form in FORMS.values():
        found = fit("rating ~ temp", data=form(long), cluster="judge", counts="n")
        assert_close([found.estimate, found.stderr], [expected.estimate, expected.stderr], 1e-4)
    with pytest.raises(ValueError, match="'place' varies within"):
        fit("rating ~ temp", data=long, cluster="judge", sampling_weights="place")


def test_what_is_drawn_from_a_formula_is_fitted_by_it(single):
    layout, coefs = {"cluster": "id", "occasion": "week"}, [0.5, 0.1, -0.02, 0.03]
    formula = "~ arm * week + I(week^2)"
    eta = linear_predictor(formula, TRIAL, coefs, pad=True, **layout)
    exact = analysis.linear(np.asarray(eta), formula, data=TRIAL, errors="model", **layout)
    assert exact.names == (
        "intercept",
        "arm[T.Treated]",
        "week",
        "I(week ** 2)",
        "arm[T.Treated]:week",
    )
    assert_close(exact.estimate, [0, *coefs], 1e-5)
    model = jo.regression.cumulative([0.0, 2.0], eta, 0.4, observed=~np.isnan(eta))

    def fit(y):
        return analysis.cumulative(y, formula, 3, data=TRIAL, **layout)

    y = model.sample(jax.random.fold_in(KEY, 0))
    in_study = jo.study(KEY, lambda key: fit(model.sample(key)), reps=2)[0]
    clusters = TRIAL["id"].factorize()[0]
    by_row = np.asarray(y)[clusters, np.searchsorted([0, 2, 6], TRIAL["week"])]
    for found in (fit(y), fit(by_row), jax.jit(fit)(by_row)):
        assert_close(found.conf_int(), in_study.conf_int()[0], 1e-3)
    assert in_study.to_frame().loc[(1, "week"), "estimate"] == in_study.estimate[1, 3]


def test_a_term_is_its_own_columns(single):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.choice(["a", "b"], 90), "site": rng.integers(1, 4, 90)})
    data["y"] = rng.normal(size=90)
    fit = analysis.linear("y ~ arm * C(site)", data=data)
    own = {name: rng.normal(size=90) for name in fit.names[1:]}
    for term, places in [("arm", 1), ("site", [2, 3]), ("C(site)", [2, 3]), ("site:arm", [4, 5])]:
        assert fit.test(term).p_value == fit.test(places).p_value
    by_hand = analysis.linear(data["y"], own)
    for term, places in [("arm", 1), ("C(site)", [2, 3]), ("arm:C(site)", [4, 5])]:
        assert by_hand.test(term).p_value == by_hand.test(places).p_value


@pytest.mark.parametrize(
    "emptied", ["arm == 'b' and site == 'z'", "arm == 'a' and site == 'z'", "site == 'x'"]
)
@pytest.mark.every_case
def test_an_empty_cell_of_an_interaction_has_no_estimate(emptied, single):
    data = pd.DataFrame({"arm": list("ab") * 30, "site": list("xyz") * 20})
    y = np.where(data.eval(emptied), np.nan, np.random.default_rng(0).normal(size=60))

    def fit(y):
        return analysis.linear(y, "~ arm * site", data=data)

    plain, traced = fit(y), jax.jit(fit)(y)
    cells = data.assign(y=y).dropna().groupby(["arm", "site"])["y"]
    assert plain.ok and traced.ok and len(plain.names) == cells.ngroups
    assert_close(traced.estimate[np.isin(traced.names, plain.names)], plain.estimate, 1e-5)
    assert_close(traced.test("arm:site").p_value, plain.test("arm:site").p_value, 1e-5)
    assert_close(plain.estimate[0], cells.mean().iloc[0], 1e-5)


@pytest.mark.parametrize("options", [{}, {"random_intercept": True, "nodes": 7}])
def test_a_derived_value_has_the_df_of_the_same_coefficient(options, single):
    data = BACTERIA.assign(rare=BACTERIA["child"] < "X05", common=BACTERIA["child"] >= "X05")
    fit, recoded = (
        analysis.binary(f"found ~ {name}", data=data, cluster="child", **options)
        for name in ("rare", "common")
    )
    np.testing.assert_allclose(fit.derive(lambda b: b[0] + b[1]).df, recoded.df[0], 1e-2)


def test_lags_need_a_shared_schedule():
    for late in (BACTERIA.index == 0, BACTERIA["child"].factorize()[0] % 7):
        data = BACTERIA.assign(day=7 * BACTERIA["week"] + np.where(BACTERIA["week"] < 11, late, 0))
        data.loc[0, "day"] = 1
        with pytest.raises(ValueError, match="do not share"):
            analysis.binary(
                "found ~ trt", data=data, cluster="child", occasion="day", working="ar1"
            )


def test_a_binary_response_may_be_text(single):
    typed = BACTERIA.assign(found=np.where(BACTERIA["found"], "yes", "No"))
    found = analysis.binary("found ~ trt", data=typed, levels=["no", "yes"])
    assert_close(found.estimate, analysis.binary("found ~ trt", data=BACTERIA).estimate, 0)


def test_intervals_agree_with_tests(dtype):
    clustered = analysis.binary("found ~ trt", data=BACTERIA, cluster="child")
    risk = clustered.derive(lambda b: {"risk": jax.nn.sigmoid(b["intercept"])}, by_name=True)
    fits = [
        clustered,
        risk,
        analysis.linear("rating ~ temp", data=WINE),
        analysis.cumulative("rating ~ temp", data=WINE),
        analysis.t_test([5, 6, 9.5], [1, 2, 3]),
    ]
    for fit in fits:
        for limit in np.reshape(jax.jit(lambda fit: fit.conf_int(0.9))(fit), (-1, 2))[-1]:
            assert_close(fit.test(-1, null=limit).p_value, 0.1, tolerance(dtype, 1e-9, 1e-4))
        frame = fit.to_frame(0.99)
        assert list(frame) == ["estimate", "stderr", "lower", "upper", "df", "p_value"]
        width = stats.t.ppf(0.995, frame["df"]) * frame["stderr"]
        np.testing.assert_allclose(
            frame["upper"] - frame["estimate"], width, tolerance(dtype, 1e-8, 1e-4)
        )
        assert f"{float(np.ravel(fit.conf_int())[0]):.4g}" in repr(fit)
    with pytest.raises(ValueError, match="no estimate 'dose'"):
        clustered.derive(lambda b: b["dose"], by_name=True)
    with pytest.raises(ValueError, match="between 0 and 1"):
        clustered.conf_int(95)


def test_a_sweep_of_critical_values(dtype):
    rng = np.random.default_rng(0)
    df, fit = (10 ** rng.uniform(0, 9, 300)).astype(dtype), analysis.t_test([5, 6, 9.5])
    ones = jax.tree.map(lambda x: np.ones(300, x.dtype), fit)._replace(df=df)
    for level in (0.5, 0.95, 0.999):
        expected = 1 + stats.t.ppf((1 + level) / 2, df.astype(float))
        np.testing.assert_allclose(
            ones.conf_int(level)[:, 1], expected, tolerance(dtype, 1e-7, 2e-4)
        )


def test_a_covariate_may_be_called_intercept(single):
    data = WINE.assign(intercept=np.arange(65) % 3, Intercept=np.arange(65) % 2)
    assert analysis.linear("rating ~ intercept + Intercept", data).names == (
        "intercept",
        "x.intercept",
        "Intercept",
    )


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("rating ~ temp",), {}, "Pass it as data="),
        (("~ temp",), {"data": WINE}, "no response"),
        (("rating ~ temp - 1",), {"data": WINE}, "removes the intercept"),
        (("rating ~ temp + (1 | judge)",), {"data": WINE}, "random_intercept=True"),
        (("rating ~ heat",), {"data": WINE}, "absent column"),
        (("rating ~ temp +",), {"data": WINE}, "cannot be read"),
        (("rating ~ temp",), {"data": WINE, "cluster": "id"}, "no column 'id'"),
        (("rating ~ temp",), {"data": WINE, "cluster": "judge", "occasion": "temp"}, "exactly one"),
        ((WINE["rating"], WINE[["temp"]]), {"cluster": "judge"}, "go with a formula"),
        ((np.zeros(3), "~ temp"), {"data": WINE}, "65 rows"),
    ],
)
def test_mistakes(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        analysis.cumulative(*arguments, **options)
