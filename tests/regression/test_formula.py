import jax
import numpy as np
import pandas as pd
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
