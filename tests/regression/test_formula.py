import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jaxord.regression import linear_predictor
from tests.support import assert_close

DATA = pd.DataFrame(
    {"id": [7, 7, 3, 3], "time": [0, 1, 0, 1], "x": [1.0, 2, 3, 4], "arm": list("aabb")}
)


def test_common_named_and_per_occasion_coefficients():
    for coefs in ([2, 10], {"arm[T.b]": 10, "x": 2}, pd.Series({"arm[T.b]": 10, "x": 2})):
        assert_close(linear_predictor("y ~ x + arm", DATA, coefs), [[2, 4], [16, 18]], 0)
    for coefs in ([[1, 0], [2, 10]], {"x": [1, 2], "arm[T.b]": [0, 10]}):
        assert_close(linear_predictor("~ x + arm", DATA, coefs), [[1, 4], [3, 18]], 0)


def test_id_and_time_place_the_rows():
    assert_close(linear_predictor("~ x", DATA.iloc[[1, 2, 0, 3]], [1]), [[1, 2], [3, 4]], 0)


def test_gradient_in_the_coefficients():
    assert jax.grad(lambda b: linear_predictor("~ x", DATA, b).sum())(np.ones(1)) == 10


@pytest.mark.parametrize(
    ("formula", "data", "coefs", "message"),
    [
        ("~ x", DATA.assign(x=[1, np.nan, 3, 4]), [1], "'x' has 1 missing.*row 1"),
        ("~ arm", DATA.assign(arm=["a", None, "b", "b"]), [1], "'arm' has 1 missing"),
        ("~ x", DATA.assign(x=["1", "2", "3", "?"]), [1], "stored as text"),
        ("~ x", DATA.iloc[:3], [1], "Cluster 3"),
        ("~ x", DATA[["x"]], [1], "occasions=T"),
        ("~ z", DATA, [1], "absent column"),
        ("~ x + arm", DATA, [0, 1, 2], r"2 columns \['x', 'arm\[T.b\]'\]"),
        ("~ x", DATA, {"w": 1}, "design matrix has"),
    ],
)
def test_bad_input(formula, data, coefs, message):
    with pytest.raises(ValueError, match=message):
        linear_predictor(formula, data, coefs)


def test_rows_that_are_not_grouped_by_id_are_refused():
    data = pd.DataFrame({"id": [7, 8, 7, 8], "week": [0, 0, 1, 1], "x": [1.0, 2.0, 3.0, 4.0]})
    with pytest.raises(ValueError, match="id changes in row 1"):
        linear_predictor("~ x", data, [1.0], occasions=2)
    with pytest.raises(ValueError, match=r"Its columns are \['id', 'week', 'x'\]"):
        linear_predictor("~ x", data, [1.0])
    eta = linear_predictor("~ x", data.sort_values(["id", "week"]), [1.0], occasions=2)
    assert eta.tolist() == [[1, 3], [2, 4]]


def columns(formula, data, count=1):
    return np.stack([linear_predictor(formula, data, b, occasions=1)[:, 0] for b in np.eye(count)])


def test_columns_mean_what_a_statistician_means():
    assert columns("~ I(t^2)", {"t": [0, 1, 2, 3]}).tolist() == [[0, 1, 4, 9]]
    assert linear_predictor("~ I(t^2)", {"t": [3]}, {"I(t ^ 2)": 2}, occasions=1) == 18
    assert columns("~ arm", {"arm": ["control", "Treated", "treated "]}).tolist() == [[0, 1, 1]]
    assert columns("~ Intercept", {"Intercept": [2.0, 5.0]}).tolist() == [[2, 5]]
    assert columns("~ I(a + b)", {"a": [True, False], "b": [True, False]}).tolist() == [[2, 0]]
    narrow = pd.DataFrame({"a": np.array([10, 20, 30], np.int8)})
    assert_close(columns("~ center(a*a)", narrow), [[-1100 / 3, -200 / 3, 1300 / 3]], 1e-9)


def test_arrow_dictionaries_keep_their_order():
    arm = pd.Categorical(["drug", "placebo"], ["placebo", "drug"])
    assert columns("~ arm", pa.table(pd.DataFrame({"arm": arm}))).tolist() == [[1, 0]]
    ages = pd.DataFrame({"age": pd.cut([35, 5, 15], [0, 10, 20, 40])})
    assert columns("~ age", pa.table(ages), 2).tolist() == [[0, 0, 1], [1, 0, 0]]

    def chunks(*labels):
        parts = [pa.DictionaryArray.from_arrays([0, len(x) - 1], x, ordered=True) for x in labels]
        return pa.table({"dose": pa.chunked_array(parts)})

    doses = chunks(["low", "high"], ["mid", "high"], ["low", "mid"])
    assert columns("~ dose", doses, 2).tolist() == [[0, 0, 1, 0, 0, 1], [0, 1, 0, 1, 0, 0]]
    with pytest.raises(ValueError, match="do not give one order"):
        columns("~ dose", chunks(["low", "high"], ["mid", "high"]), 2)


def test_names_and_labels_are_never_evaluated(tmp_path):
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    data = {"arm": ["{a}", code], code: [1, 2], "a b": [1.0, 3.0]}
    assert columns("~ arm + `a b`", data, 2).tolist() == [[1, 0], [1, 3]]
    assert not list(tmp_path.iterdir())


def test_a_huge_interaction_is_refused_at_once():
    data = pd.DataFrame({"a": np.arange(4000) % 400, "b": (np.arange(4000) // 10).astype(str)})
    with pytest.raises(ValueError, match="160,000 levels"):
        linear_predictor("~ C(a):b", data.astype({"b": "category"}), 0.0, occasions=1)
