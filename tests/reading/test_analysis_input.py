"""What the analyses make of real data: labels, missing codes, factors, weights and shapes."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxord as jo
from jaxord.analysis import binary, cfa, cumulative, mann_whitney, signed_rank, t_test
from tests.support import KEY, assert_close, polars, tolerance

SCALE = ["never", "rarely", "often", "always"]
RNG = np.random.default_rng(0)
DOSE = RNG.normal(size=(40, 3))
VISITS = (DOSE + RNG.normal(size=(40, 1)) + RNG.logistic(size=(40, 3)) > 0) * 1
ITEMS = np.digitize(RNG.normal(size=(300, 1)) + RNG.normal(size=(300, 4)), [-1, 0, 1])
ONE_FACTOR = np.ones((4, 1), bool)


def refuses(match):
    return pytest.raises(ValueError, match=match)


def assert_same_fit(found, expected):
    assert_close([found.estimate, found.stderr], [expected.estimate, expected.stderr], 1e-7)


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("of_y", "of_x"),
    [
        (["pre", "post", "late"],) * 2,
        (["y_pre", "y_post", "y_late"], ["dose pre", "dose post", "dose late"]),
        ([0, 1, 2], ["x0", "x1", "x2"]),
        ([("y", 1), ("y", 2), ("y", 3)], [("x", 1), ("x", 2), ("x", 3)]),
    ],
)
def test_occasions_are_matched_by_what_tells_them_apart(of_y, of_x):
    y, x = pd.DataFrame(VISITS, columns=of_y), pd.DataFrame(DOSE, columns=of_x).iloc[:, [1, 2, 0]]
    for covariates in ({"dose": x}, x):
        assert_same_fit(binary(y, covariates), binary(VISITS, DOSE[..., None]))


def test_occasions_that_only_partly_match():
    y, x = pd.DataFrame(VISITS, columns=list("abc")), pd.DataFrame(DOSE, columns=list("bad"))
    with refuses("do not match"):
        binary(y, {"dose": x})


@pytest.mark.every_case
@pytest.mark.parametrize(
    "names", [["month 2", "month 6", "month 12"], ["baseline", "day 7", "day 14"], [-1, 0.5, 12]]
)
def test_ar1_follows_the_occasions_numbers(names):
    y = pd.DataFrame(VISITS, columns=names).iloc[:, [0, 2, 1]]
    found = binary(y, {"dose": DOSE[:, [0, 2, 1]]}, working="ar1")
    assert_same_fit(found, binary(VISITS, DOSE[..., None], working="ar1"))


def test_occasions_whose_order_the_labels_do_not_give():
    def fit(names):
        return binary(pd.DataFrame(VISITS, columns=names), {"dose": DOSE}, working="ar1")

    with refuses("may not be their order in time"):
        fit(["end", "middle", "start"])
    assert_same_fit(fit([11, 12, 1]), fit(["start", "middle", "end"]))
    eta = pd.DataFrame(DOSE, columns=["month 12", "month 2", "month 6"])
    with refuses("latent_corr has no labels"):
        jo.regression.binary(0.0, eta, jo.structures.ar1(3, 0.5))
    long = eta.rename_axis(index="id", columns="time").stack().rename("x").reset_index()
    assert_close(jo.regression.linear_predictor("~ x", long, [1.0]), DOSE[:, [1, 2, 0]], 1e-12)


def test_cfa_speaks_where_polychoric_does():
    words = pd.DataFrame(np.array(SCALE)[ITEMS], columns=list("abcd"))
    with pytest.raises(ValueError, match="'a' holds unordered text.*levels="):
        cfa(words, ONE_FACTOR)
    assert_same_fit(cfa(words, ONE_FACTOR, levels=SCALE), cfa(ITEMS, ONE_FACTOR))
    coded = np.where(np.arange(300)[:, None] % 20 == np.arange(4), 9, ITEMS)
    with refuses(r"missing=\[9\]"):
        cfa(coded, ONE_FACTOR)
    rare = np.c_[np.arange(300) < 4, (np.arange(300) % 50 == 9) * 1, ITEMS[:, :2]]
    with pytest.warns(jo.JaxordWarning) as caught:
        cfa(rare, ONE_FACTOR)
    assert any("empty cell" in str(warning.message) for warning in caught)


def test_cfa_on_centred_scales():
    with refuses(r"negative code -2.*missing=\(\)"):
        cfa(ITEMS - 2, ONE_FACTOR)
    assert_same_fit(cfa(ITEMS - 2, ONE_FACTOR, missing=()), cfa(ITEMS, ONE_FACTOR))
    for categories in (None, 3):
        with refuses("-1.*missing="):
            cfa(np.minimum(ITEMS, 2) - 1, ONE_FACTOR, categories=categories)


@pytest.mark.every_case
@pytest.mark.parametrize("code", ["Don't know", 9])
def test_no_answer_at_the_top(code):
    codes = np.where(np.arange(300) % 10 == 0, 4, ITEMS[:, 0])
    labels = [*(SCALE if isinstance(code, str) else range(4)), code]
    y = pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))
    clean = np.where(codes == 4, np.nan, codes)
    for analyse in (
        lambda y, **options: cumulative(y, ITEMS[:, 1], **options),
        lambda y, **options: mann_whitney(y[:100], y[100:], **options),
    ):
        for given in [y] if isinstance(code, str) else [y, y.astype(int)]:
            with refuses("Pass missing="):
                analyse(given)
            assert_same_fit(analyse(given, missing=[code]), analyse(clean))


def test_minus_one_is_a_score_in_two_samples():
    a, b = [0, 1, 2, 3] * 5 + [-1] * 20, [0, 1, 2, 3] * 10
    for test in (mann_whitney, signed_rank, t_test):
        assert_same_fit(test(a, b), test(np.add(a, 1), np.add(b, 1)))
    traced = jax.jit(lambda a, b: mann_whitney(a, b, missing=-1))(np.array(a), np.array(b))
    assert mann_whitney(a, b, missing=-1).p_value == traced.p_value == 1


def test_a_negative_code_is_refused_until_missing_says_what_it_is():
    y = np.repeat([-1, 0, 1, 2] * 2, [10, 20, 20, 20, 60, 20, 20, 20])
    arm = {"arm": np.repeat([0, 1], [70, 120])}
    with refuses(r"y is -1.*missing=-1.*missing=\(\)"):
        cumulative(y, arm)
    assert_same_fit(cumulative(y, arm, missing=()), cumulative(y + 1, arm))
    assert_close(cumulative(y, arm, missing=()).estimate[-1], 1.157, 5e-4)
    assert_close(cumulative(y, arm, missing=-1).estimate[-1], 0, 1e-9)


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("site", "names"),
    [
        (pd.Categorical([1, 1, 2, 2, 3, 3]), ("site[2]", "site[3]")),
        (["a", "a", "b", "b ", "c", "c"], ("site[b]", "site[c]")),
        (pd.Categorical(list("zzyyxx"), list("wzyx")), ("site[y]", "site[x]")),
        (None, ("site[c]", "site[d]")),
    ],
)
def test_factors_become_indicators(site, names):
    if site is None:
        site = (
            polars().Series(list("ccbbdd"), dtype=polars().Categorical).gather([2, 3, 0, 1, 4, 5])
        )
    found = binary([1, 0] * 3, {"site": site}, counts=[20, 80, 60, 40, 20, 80])
    assert found.names[1:] == names
    assert_close(found.estimate, [np.log(1 / 4), np.log(6), 0], 1e-9)


def test_covariates_that_could_mean_two_things():
    y = VISITS[:, 0]
    assert binary(y, {"z": ["AA", "Aa", "aa", "Aa"] * 10}).names[1:] == ("z[Aa]", "z[aa]")
    assert binary(y, {"z": ["Often", "often ", "Never", "Often"] * 10}).names[1:] == ("z[Often]",)
    ages = np.arange(39) + 20
    assert_same_fit(binary(y, {"z": np.r_[999, ages]}, missing=999), binary(y[1:], ages))
    for column, message in [
        (["AA", "aa"] * 20, "only in letter case"),
        (np.r_[999, ages], r"missing=\[999\]"),
        ([f"p{i}" for i in range(40)], "identifier"),
        (pd.date_range("2020", periods=40).to_series(index=range(40)), "number of days"),
        (["1", "2", "3", "n/a"] * 10, "numbers as text, such as 'n/a'"),
    ]:
        with pytest.raises(ValueError, match=f"x\\['z'\\].*{message}"):
            binary(y, {"z": column})
    with refuses("'b' has none"):
        binary(pd.Series(y), {"b": DOSE[:, 0]} | {"a": pd.Series(DOSE[:, 1])[::-1]})
    with refuses("'patient' repeats"):
        binary(pd.Series(y, pd.Index(np.arange(40) // 4, name="patient")), DOSE[:, 0])


def test_sampling_weights(dtype):
    y, arm = [1, 0] * 4, [0] * 4 + [1] * 4
    weights = np.array([950.5, 1400.2, 1100.7, 800.3, 1500.1, 700.9, 1200.4, 1000.6])
    for scale in (1, 1e-9):
        found = binary(y, arm, sampling_weights=scale * weights)
        assert_close(found.stderr[1], 1.436, 5e-4)  # R's sandwich package.
    with pytest.raises(ValueError, match="With sampling_weights"):
        binary(y, arm, sampling_weights=weights, errors="model")


def test_ties_that_rounding_would_break(dtype):
    a = np.array([2.4, 2.8, 3.2, 4.6, 2.4, 4.6, 3.4, 4.0, 2.6, 2.0, 2.0, 3.8])
    b = np.array([2.2, 2.6, 3.0, 4.4, 2.2, 4.4, 3.2, 3.8, 2.4, 1.8, 2.2, 4.0])
    expected = stats.wilcoxon(np.round(10 * (a - b)), correction=True, method="approx").pvalue
    for found in (signed_rank(a, b), signed_rank(a.astype("f4"), b), jax.jit(signed_rank)(a, b)):
        assert_close(found.p_value, expected, tolerance(dtype, 1e-12, 1e-7))
    assert mann_whitney(a.astype("f4"), a).estimate == 0.5
    with pytest.warns(jo.JaxordWarning, match="constant"):
        assert not t_test(a[:10], b[:10], paired=True).ok
    dense = (1000 + np.arange(200) * 2.0**-14).astype("f4")
    assert signed_rank(dense, 1000.005).p_value < 0.01


def test_ordinary_calls():
    share = VISITS.mean()
    for x in ({}, None):
        assert_close(binary(VISITS, x).estimate, [special.logit(share)], 1e-9)
    arm, time = np.arange(40) % 2, np.arange(3)
    expected = binary(VISITS, np.stack(np.broadcast_arrays(arm[:, None], time), axis=2))
    for x in (
        {"arm": arm[:, None], "time": time},
        {"arm": pd.Series(arm), "time": time[None]},
        {"both": np.stack(np.broadcast_arrays(arm[:, None], time), axis=2)},
        {"arm": np.array(["a", "b"])[arm], "time": [0, 1, 2]},
    ):
        assert_same_fit(binary(VISITS, x), expected)
    assert_same_fit(binary(VISITS, pd.DataFrame({"arm": arm})), binary(VISITS, arm[:, None]))
    assert binary(VISITS[:, 0], {"z": DOSE}).names[1:] == ("z[0]", "z[1]", "z[2]")
    with pytest.raises(ValueError, match=r"\(3, 1\) for the clusters"):
        binary(VISITS[:3], {"time": time})
    with pytest.raises(ValueError, match="y holds labels.*levels="):
        cumulative(pd.Categorical(np.array(SCALE)[ITEMS[:, 0]]), ITEMS[:, 1])


def test_one_sample():
    a = DOSE[:, 0]
    for null in ((), (0.3,)):
        gaps = a - sum(null)
        assert_close(t_test(a, *null).p_value, stats.ttest_1samp(gaps, 0).pvalue, 1e-9)
        expected = stats.wilcoxon(gaps, correction=True, method="approx").pvalue
        for test in (signed_rank, jax.jit(signed_rank)):
            assert_close(test(a, *null).p_value, expected, 1e-9)


def test_a_labelled_survey_from_its_frame_to_a_regression(single):
    region = np.array(["north", "south", "west"])[np.minimum(ITEMS[:, 1], 2)]
    answers = pd.Categorical.from_codes(ITEMS[:, 0], SCALE, ordered=True)
    survey = pd.DataFrame({"flies": answers, "region": region})
    matched = jo.fit(survey.replace({"north": "valley"}), method="match")
    drawn = jo.to_frame(matched, matched.sample(KEY, 300))
    assert matched.margins["region"].labels[1] == "south"
    assert cumulative(drawn["flies"], drawn[["region"]]).names[3:] == (
        "region[valley]",
        "region[west]",
    )
    model = jo.fit(survey, method="tables")
    drawn = jo.to_frame(model, model.sample(KEY, 20_000))
    real, simulated = (cumulative(rows["flies"], rows[["region"]]) for rows in (survey, drawn))
    assert real.names[-2:] == simulated.names[-2:] == ("region[south]", "region[west]")
    assert np.all(np.abs(real.estimate - simulated.estimate) < 4.5 * simulated.stderr)


def test_a_printed_fit_says_what_it_used():
    y = np.where(np.arange(120).reshape(40, 3) < 4, np.nan, VISITS)
    assert "rows = 116, clusters = 39" in str(binary(y, {"dose": DOSE}))


def test_what_spreadsheets_leave_in_a_column():
    a, b = DOSE[:, 0].round(2), ITEMS[:40, 0]
    typeset = [str(x).replace("-", "\u2212").replace("1", "\uff11") for x in a]
    assert_same_fit(t_test(typeset, b), t_test(a, b))
    assert_same_fit(binary(VISITS[:, 0], {"z": typeset}), binary(VISITS[:, 0], a))
    with pytest.raises(ValueError, match="numbers as text, such as '#DIV/0!'"):
        t_test(["#DIV/0!", *map(str, a)], b)
    for test in (mann_whitney, t_test):
        with refuses("row of totals"):
            test(a, [*b, b.sum()])
        test(a, [0, 0, 1, 1, 0, 2])


def test_a_series_whose_occasions_are_out_of_order():
    series = pd.DataFrame(VISITS, columns=["month 12", "month 2", "month 6"])
    with refuses("read in that order"):
        jo.urn_ar([0.5, 0.5], [0.4], 3).log_prob(series)


def test_a_response_as_it_was_typed():
    codes, expected = ITEMS[:, 0], cumulative(ITEMS[:, 0], ITEMS[:, 1])
    typed = [
        word.upper() + " " if at % 3 else word for at, word in enumerate(np.take(SCALE, codes))
    ]
    with refuses(r"levels=\['ALWAYS', 'NEVER', 'OFTEN', 'RARELY'\]"):
        cumulative(typed, ITEMS[:, 1])
    spellings = [each for word in SCALE for each in (word, word.upper() + " ")]
    for found in (
        cumulative(typed, ITEMS[:, 1], levels=SCALE),
        cumulative(pd.Categorical(typed, spellings, ordered=True), ITEMS[:, 1]),
        cumulative([*codes - 2, -99], [*ITEMS[:, 1], 0], levels=range(-2, 2), missing=-99),
    ):
        assert_same_fit(found, expected)
    with refuses(r"Pass data\['w'\]"):
        cumulative(codes, None, counts="w")
