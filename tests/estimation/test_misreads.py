"""Tables that could mean two things are refused, with a fitting remedy."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxord as jo
from benchmarks import baseline
from tests.support import KEY, assert_close, polars

CODES = baseline.sample(np.random.default_rng(0), *baseline.workload(3, 5), 300) + 1
CLEAN = pd.DataFrame(CODES, columns=list("abc"))
SOME = np.arange(300) % 10 == 0
OPINIONS = ["Disagree", "Neutral", "Agree", "Don't know"]
CURLY = "Don\u2019t know"
LONG = CLEAN.assign(id=np.arange(300) // 3, time=np.arange(300) % 3)

SUSPECT = {
    "tick box": (CLEAN.assign(a=np.where(SOME, 1, np.nan)), "like a tick box"),
    "selected": (CLEAN.assign(a=np.where(SOME, "Selected", "")), "like a tick box"),
    "8 after 5": (CLEAN.assign(a=CLEAN.a.mask(SOME, 8)), r"missing=\[8\]"),
    "9 after 2": (CLEAN.assign(a=(CLEAN.a // 3 + 1).mask(SOME, 9)), r"missing=\[9\]"),
    "no answer on top": (
        CLEAN.assign(a=pd.Categorical.from_codes(np.minimum(CODES[:, 0], 4) - 1, OPINIONS, True)),
        "at an end of its order",
    ),
    "totals": (pd.concat([CLEAN, CLEAN.sum().to_frame().T]), "row of totals"),
}


def refusal(function, *args, **kwargs):
    with pytest.raises(ValueError) as caught:
        function(*args, **kwargs)
    return str(caught.value)


@pytest.mark.every_case
@pytest.mark.parametrize("case", SUSPECT)
def test_suspect_tables(case):
    table, remedy = SUSPECT[case]
    for function in (lambda table: jo.fit(table, method="match"), jo.polychoric):
        with pytest.raises(ValueError, match=remedy):
            function(table)
    if "tick box" in remedy:
        ticked = jo.fit(table).pair_probs("a", "b")[0].sum()
        assert abs(ticked - SOME.mean()) < 1e-5


def test_codes_can_be_named_or_vouched_for():
    coded = SUSPECT["8 after 5"][0]
    assert jo.fit(coded, missing=()).margins["a"].values[-1] == 8
    assert "missing={'a': [8]}" in refusal(jo.fit, coded.assign(years=np.arange(300) % 13))
    assert jo.fit(coded, missing=8).margins["a"].values[-1] == 5


def test_long_data():
    remedy = r"pivot\(index='id', columns='time'\)"
    with pytest.raises(ValueError, match=remedy):
        jo.polychoric(LONG)
    with pytest.warns(jo.JaxordWarning, match=remedy):
        jo.fit(LONG)


def test_what_a_csv_file_adds_changes_nothing():
    saved = (CLEAN - [9, 0, 0]).to_csv(lineterminator=",\n").replace("-", "\u2212")
    assert_close(jo.fit(pd.read_csv(io.StringIO(saved))).mean(), CLEAN.mean() - [9, 0, 0], 1e-12)
    assert jo.fit(polars().read_csv(saved.encode())).names == ("a", "b", "c")


def test_missing_codes_fold_typography_and_must_occur():
    text = pd.Series(np.array(OPINIONS)[np.minimum(CODES[:, 0], 3) - 1]).mask(SOME, CURLY)
    found = jo.polychoric(CLEAN.assign(a=text), levels=OPINIONS[:3], missing=["Don't know"])
    assert_close(found.corr, jo.polychoric(CLEAN.assign(a=CLEAN.a.clip(1, 3).mask(SOME))).corr, 0)
    with pytest.warns(jo.JaxordWarning, match=r"missing= has \[99\]"):
        jo.fit(CLEAN, missing=[99])


@pytest.mark.parametrize("cuts", [[-1, 0, 1], [0.0]])
def test_our_own_code_for_a_missed_visit(cuts):
    observed = np.arange(3)[None] <= np.random.default_rng(0).integers(0, 4, (3000, 1))
    model = jo.regression.cumulative(cuts, np.zeros((3000, 3)), 0.5, observed=observed)
    drawn, whole = (np.asarray(model.sample(KEY, dtype=x))[:, 1:] for x in (None, int))
    assert np.array_equal(np.isnan(drawn), ~observed[:, 1:])
    assert "missing=-1" in refusal(jo.polychoric, whole).replace("[-1]", "-1")
    assert_close(jo.polychoric(drawn).corr, jo.polychoric(whole, missing=-1).corr, 1e-12)


def test_two_labels_need_their_order():
    two = CLEAN.assign(a=np.where(CLEAN.a > 2, "Agree", "Disagree"))
    assert "levels=" in refusal(jo.polychoric, two)
    assert jo.polychoric(two, levels=["Disagree", "Agree"]).corr[0, 1] > 0


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("column", "remedy"),
    [
        (["750", "900", "1.200", ""], "thousands="),
        (["2020-01-01", "2020-02-01", "2021-03-01", "2020-01-01"], "holds dates"),
        (["$20", "$30", "$20", "$45"], "Strip the signs"),
        (["50%", "20%", "50%", "5%"], "Strip the signs"),
        (["0", "1", "2", "3+"], "open-ended answer '3\\+'. List its answers"),
        (["How old are you?", '{"ImportId":"QID1"}', "20", "30"], r"skiprows=\[1, 2\]"),
    ],
)
def test_numbers_and_dates_as_text(column, remedy):
    for library in (pd, polars()):
        with pytest.raises(ValueError, match=remedy):
            jo.fit(library.DataFrame({"a": column, "b": [1, 2, 1, 2]}))


def test_remedies_fit_the_fault():
    with pytest.raises(ValueError, match="has no rows"):
        jo.fit(CLEAN[:0], weights="a")
    with pytest.raises(ValueError, match="pyreadstat"):
        jo.fit((CLEAN, object()))
    with pytest.raises(ValueError, match="Drop the duplicates"):
        jo.regression.linear_predictor("a", pd.concat([LONG, LONG[:1]]), [1.0])
    with pytest.raises(ValueError, match="probabilities"):
        jo.regression.cumulative([0.2, 0.5, 0.3], np.zeros((4, 2)), 0.3)


def test_named_clusters_and_occasions():
    visits = pd.DataFrame(
        {
            "centre": list("aaaaabbbbb"),
            "id": [1, 1, 1, 2, 2, 1, 1, 2, 2, 2],
            "week": [0, 3, 6, 0, 6, 0, 3, 0, 3, 6],
            "x": np.arange(1.0, 11),
        }
    )
    predictor = jo.regression.linear_predictor
    assert "start again" in refusal(predictor, "x", visits, [1.0], pad=True)
    unique = visits.assign(id=visits.id + 2 * (visits.centre == "b"))
    assert "'week' at different occasions" in refusal(predictor, "x", unique, [1.0], pad=True)
    eta = predictor("x", visits, [1.0], pad=True, cluster=["centre", "id"], occasion="week")
    assert np.nan_to_num(eta).tolist() == [[1, 2, 3], [4, 0, 5], [6, 7, 0], [8, 9, 10]]


def test_arrow_categoricals_in_pandas():
    labels = ["low", "mid", "high"]
    codes = np.minimum(CODES[:, 0], 3).astype(np.int32) - 1
    column = pa.DictionaryArray.from_arrays(pa.array(codes, mask=SOME), labels, ordered=True)
    frame = pa.table({"a": column, "b": CLEAN.b}).to_pandas(types_mapper=pd.ArrowDtype)
    file = io.BytesIO(frame.to_parquet())
    expected = jo.polychoric({"a": np.where(SOME, np.nan, codes), "b": CLEAN.b.to_numpy()}).corr
    for table in (frame, pd.read_parquet(file, dtype_backend="pyarrow")):
        assert jo.fit(table).margins["a"].labels == tuple(labels)
        assert_close(jo.polychoric(table).corr, expected, 0)
    long = (
        frame.dropna().assign(id=lambda f: f.groupby("a").cumcount()).rename(columns={"a": "time"})
    )
    eta = jo.regression.linear_predictor("b", long, [1.0], pad=True)
    assert eta[0].tolist() == [long.b[long.time == label].iloc[0] for label in labels]


def test_labels_from_cut_dates_are_loaded(tmp_path):
    days = pd.Series(pd.date_range("2020-01-01", periods=300))
    model = jo.fit(CLEAN.assign(a=pd.cut(days, 3)))
    jo.save(tmp_path / "model", model)
    loaded = jo.load(tmp_path / "model")
    assert loaded.margins["a"].labels == model.margins["a"].labels
