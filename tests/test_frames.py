import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from tests.support import PROBS


def test_wide_form(dtype):
    margins = {
        "mood": jo.Ordinal(PROBS[1], labels=["low", "mid", "high"]),
        "dose": jo.Ordinal([0.5, 0.5], [0.1, 2.5]),
        "visits": jo.Poisson(2.0),
        "age": jo.Normal(),
    }
    model = jo.GaussianCopula(margins, 0.0)
    frame = jo.to_frame(model, np.array([[2, 0.1, 3, 0.5], [0, 2.5, 0, -1]], dtype))
    assert frame.to_dict("list") == {
        "mood": ["high", "low"],
        "dose": [0.1, 2.5],
        "visits": [3, 0],
        "age": [0.5, -1],
    }
    assert frame["mood"].dtype == pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    assert frame["visits"].dtype == np.int64
    with pytest.raises(ValueError, match="'mood' has the value 7"):
        jo.to_frame(model, np.array([[7, 0.1, 3, 0.5]], dtype))


def test_long_form():
    model = jo.regression.binary(0.0, np.zeros((2, 2)))
    y = np.array([[0, 1], [1, 1]])
    frame = jo.to_frame(model, y, {"arm": ["a", "b"], "x": [[1, 2], [3, 4]]})
    assert frame.to_dict("list") == {
        "id": [0, 0, 1, 1],
        "time": [0, 1, 0, 1],
        "y": [0, 1, 1, 1],
        "arm": list("aabb"),
        "x": [1, 2, 3, 4],
    }
    shuffled = frame.drop(columns="y").iloc[[1, 2, 0, 3]]
    pd.testing.assert_frame_equal(jo.to_frame(model, y, shuffled), frame)
    assert jo.to_frame(model, np.stack([y, y]))["rep"].tolist() == [0] * 4 + [1] * 4
    with pytest.raises(ValueError, match="3 rows"):
        jo.to_frame(model, y, pd.DataFrame({"x": [1, 2, 3]}))


def test_urns_in_either_form():
    urn, y = jo.urn_ar(jo.Ordinal([0.5, 0.5], labels=["no", "yes"]), 0.5, 2), [[0, 1]]
    assert jo.to_frame(urn, y).iloc[0].tolist() == ["no", "yes"]
    assert jo.to_frame(urn, y, long=True).to_numpy().tolist() == [[0, 0, 0], [0, 1, 1]]
