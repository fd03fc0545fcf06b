"""Labels win over position, from pandas, polars and Arrow alike."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxord as jo
from jaxord.regression import linear_predictor
from tests.support import CORR, KEY, PROBS, assert_close, polars, polars_frame

NAMED = dict(zip("abc", PROBS, strict=True))
LEVELS = ["low", "mid", "high"]
every_library = pytest.mark.parametrize("frame", [pd.DataFrame, polars_frame, pa.table])


@every_library
def test_matrices_and_rows(frame):
    order = [2, 0, 1]
    shuffled = {"abc"[j]: CORR[order, j] for j in order}
    model = jo.match(NAMED, frame(shuffled))
    assert_close(model.corr(), CORR, 1e-10)
    assert_close(jo.match(NAMED, frame({"": list("cab")} | shuffled)).corr(), CORR, 1e-10)
    rows = frame({"c": [3, 0], "extra": [9, 9], "a": [1, 0], "b": [None, 2]})
    assert_close(
        model.pairwise_log_prob(rows), model.pairwise_log_prob([[1, np.nan, 3], [0, 2, 0]]), 0
    )


@pytest.mark.parametrize("diagonal", [0, -1])
def test_a_lower_triangle_in_another_order(diagonal):
    full = pd.DataFrame(CORR, list("abc"), list("abc")).loc[list("cab"), list("cab")]
    triangle = full.where(np.tri(3, k=diagonal, dtype=bool))
    for given in (triangle, triangle.astype(object).fillna("")):
        assert_close(jo.GaussianCopula(NAMED, given).latent_corr, CORR, 0)


@pytest.mark.parametrize(
    "table",
    [
        lambda x, y: pd.DataFrame({"x": pd.Categorical(x, LEVELS, ordered=True), "y": y}),
        lambda x, y: polars_frame({"x": polars().Series(x, dtype=polars().Enum(LEVELS)), "y": y}),
        lambda x, y: pa.table({"x": pa.array(pd.Categorical(x, LEVELS, ordered=True)), "y": y}),
    ],
)
def test_ordered_types_and_decimals(table):
    data = table(
        ["high", "low", None, "low", "high", "low"],
        [Decimal(x) for x in ("1.5", "0.1", "0.1", "0.1", "1.5", "1.5")],
    )
    model = jo.fit(data, method="match")
    assert model.margins["x"].labels == tuple(LEVELS)
    assert_close(model.margins["x"].probs, [0.6, 0, 0.4], 1e-15)
    assert model.margins["y"].values.tolist() == [0.1, 1.5]
    expected = model.log_prob([[2, 1.5], [0, 0.1], [np.nan, 0.1]])
    assert_close(model.log_prob(data)[:3], expected, 1e-15)


@every_library
def test_long_data(frame):
    visits = ["pre", "post", "followup"]
    data = frame(
        {
            "ID": [7, 3] * 3,
            "Time": np.repeat(visits, 2).tolist(),
            "x": np.int8([10, 10, 20, 20, 30, 30]),
            "w": np.int8([10, 1] * 3),
        }
    )
    assert_close(linear_predictor("~ x:w", data, [1.0]), [[100, 200, 300], [10, 20, 30]], 0)
    long = jo.to_frame(jo.regression.binary(0.0, np.zeros((2, 3))), np.zeros((2, 3), int), data)
    assert long["Time"].tolist() == visits * 2
    assert long["w"].tolist() == [10] * 3 + [1] * 3


def test_occasions_that_clusters_list_differently():
    data = pd.DataFrame(
        {"id": [1, 1, 2, 2], "time": ["pre", "post", "post", "pre"], "x": [0, 1, 1, 0]}
    )
    with pytest.raises(ValueError, match="in one order.*ordered categorical"):
        linear_predictor("~ x", data, [1.0])
    data["time"] = pd.Categorical(data["time"], ["pre", "post"], ordered=True)
    assert_close(linear_predictor("~ x", data, [1.0]), [[0, 1], [0, 1]], 0)
    with pytest.raises(ValueError, match="ID changes in row 1"):
        linear_predictor("~ x", {"ID": [1, 2, 1, 2], "x": [0, 0, 1, 1]}, [1.0], occasions=2)


def test_strings_decimals_dates_and_offsets_in_a_formula(single):
    data = pd.DataFrame(
        {
            "arm": pd.array(["a", "b"], "string"),
            "dose": [Decimal("0.5"), Decimal(2)],
            "day": pd.to_datetime(["2020-01-01", "2020-01-02"]),
            "start": [1e9, 1e9 + 1],
            "end": [1e9 + 3, 1e9 + 5],
        }
    )
    assert_close(linear_predictor("~ arm + dose", data, [10, 1], occasions=2), [[0.5, 12]], 0)
    assert_close(linear_predictor("~ start + end", data, [-1, 1], occasions=2), [[3, 4]], 0)
    with pytest.raises(ValueError, match="'day'.*Convert dates"):
        linear_predictor("~ day", data, [1], occasions=2)


def test_summaries_and_series_align():
    estimates = pd.DataFrame({"a": [1.0, 3.0], "b": [10.0, 30.0]})
    for truth in (pd.Series({"b": 20, "a": 1}), {"b": 20, "a": 1}):
        summary = jo.summarize(
            polars_frame(estimates), truth, pd.DataFrame({"b": [9, 9], "a": [0.1, 0.1]})
        )
        assert_close([summary.bias, summary.coverage], [[1, 0], [0.5, 1]], 1e-15)
    x = pd.Series([0, 0, 1, 1, 1, 0, 1, 0])
    y = pd.Series([0, 0, 1, 1, 0, 1, 1, 0])
    assert_close(jo.fit({"x": x, "y": y.sort_values()}).corr()[0, 1], 0.5, 1e-10)


def test_value_counts_in_order_of_frequency_or_with_a_gap():
    shares = pd.Series(["mid"] * 3 + ["low"] * 2 + ["high"]).value_counts(normalize=True)
    for margins in ([shares], pd.DataFrame({"a": shares, "b": shares}).T):
        with pytest.raises(ValueError, match="order of frequency"):
            jo.corr_bounds(margins)
    with pytest.raises(ValueError, match="order of the alphabet"):
        jo.corr_bounds(pd.DataFrame({"a": shares, "b": shares[::-1]}).T)
    assert jo.corr_bounds(pd.DataFrame([[0.5, 0.3, 0.2]], columns=["p0", "p1", "p2"]))[0] == 1
    gapped = pd.Series([0.25] * 4, [1, 2, 4, 5])
    assert jo.Ordinal(gapped).mean() == jo.Ordinal(gapped, gapped.index).mean() == 3
    answers = pd.Series([3, 3, 3, 1, 1, 2]).value_counts(normalize=True)
    assert_close(jo.GaussianCopula([answers], 0.0).mean(), 13 / 6, 1e-12)
    assert_close(jo.Ordinal(shares, labels=LEVELS).probs, [1 / 3, 1 / 2, 1 / 6], 1e-15)
    assert_close(jo.Ordinal(shares.reindex(LEVELS)).probs, [1 / 3, 1 / 2, 1 / 6], 1e-15)


def test_a_tables_own_values_come_back_in_float32(single):
    rng = np.random.default_rng(0)
    day = rng.integers(0, 4, 400)
    data = pd.DataFrame(
        {
            "price": np.round(21.94 + day + rng.integers(0, 30, 400) / 7, 2),
            "code": 20230101 + 100 * day,
        }
    )
    model = jo.fit(data, allow_copies=True)
    frame = jo.to_frame(model, model.sample(KEY, 2000), categorical=False)
    assert all(frame[name].isin(data[name]).all() for name in data)
    data["code"] = 20230101 + day
    with pytest.warns(jo.JaxordWarning, match="to_frame restores them"):
        model = jo.fit(data, kind="pearson", allow_copies=True)
    frame = jo.to_frame(model, model.sample(KEY, 2000), categorical=False)
    assert set(frame["code"]) == set(data["code"])
    assert_close(model.var(), data.var(ddof=0), 1e-5)
    assert_close(model.corr(), data.corr(), 1e-5)
    assert np.isfinite(model.log_prob(data)).all()


def test_every_form_of_value_counts_gives_one_variable():
    answers = pd.DataFrame({"a": [3] * 5 + [1] * 2 + [2] * 3})
    words = answers.a.map(dict(zip([1, 2, 3], LEVELS, strict=True)))
    forms = [answers.value_counts(), answers.a.value_counts().reset_index()]
    for counts in [*forms, polars().Series("a", answers.a.tolist()).value_counts()]:
        assert_close(jo.GaussianCopula([jo.Ordinal.from_counts(counts)], 0.0).mean(), [2.3], 1e-12)
    counts = polars().Series("a", words.tolist()).value_counts()
    assert_close(
        np.ravel(jo.Ordinal.from_counts(counts, labels=LEVELS).probs), [0.2, 0.3, 0.5], 1e-12
    )
    rising = pd.Series(["low"] * 2 + ["high"] * 3 + ["mid"] * 5).value_counts(ascending=True)
    for unknown in (counts, rising):
        with pytest.raises(ValueError, match="order as answers is not known"):
            jo.Ordinal.from_counts(unknown)
    with pytest.raises(ValueError, match="missing answers too"):
        jo.Ordinal.from_counts(answers.a.shift().value_counts(dropna=False))
    with pytest.raises(ValueError, match="Pass it to Ordinal"):
        jo.Binary((answers.a > 1).value_counts(normalize=True))
