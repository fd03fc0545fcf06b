"""The labels of a margin's parameters name its variables."""

import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from tests.support import assert_close

MEANS, SDS = pd.Series({"age": 50.0, "bmi": 27.0}), pd.Series({"bmi": 4.0, "age": 9.0})


def matrix(*names):
    return pd.DataFrame(jo.structures.ar1(len(names), 0.5), names, names)


@pytest.mark.parametrize("family", [jo.Normal, stats.norm])
def test_parameters_and_matrix_in_three_orders(family):
    model = jo.match([family(MEANS, SDS), jo.Normal()], matrix("bmi", "other", "age"))
    assert model.names == ("age", "bmi", "other")
    assert_close([model.mean(), model.var()], [[50, 27, 0], [81, 16, 1]], 1e-12)
    assert_close(model.corr()[0], [1, 0.25, 0.5], 1e-12)


def test_labels_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="do not match"):
        jo.match(jo.Normal(MEANS), matrix("a", "b"))
    with pytest.raises(ValueError, match="scale has the labels"):
        jo.Normal(MEANS, pd.Series({"a": 1.0, "b": 2.0}))


def test_row_numbers_name_nothing():
    assert jo.GaussianCopula(jo.Normal(pd.Series([1.0, 2.0], [7, 3])), 0.0).names is None


def test_a_regression_keeps_its_occasions(tmp_path):
    eta = pd.DataFrame({"pre": [-2.0], "post": [1.0]})
    jo.save(tmp_path / "model", jo.regression.binary(0.0, eta))
    found = jo.load(tmp_path / "model").pairwise_log_prob(pd.DataFrame({"post": [1], "pre": [0]}))
    assert_close(found, stats.logistic.logcdf([2, 1]).sum(), 1e-9)
