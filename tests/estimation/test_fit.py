import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxord as jo
from tests.support import KEY, assert_close, assert_corr, tolerance

EXACT = {"method": "match", "kind": "pearson", "allow_copies": True}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model misses the two-way tables.*DoleLR")
@pytest.mark.parametrize("name", ["anes96", "fair"])
def test_real_tables(name):
    data = getattr(sm.datasets, name).load_pandas().data
    if name == "anes96":
        # logpopul is a function of popul, so their other correlations cannot both be kept.
        with pytest.warns(jo.RepairWarning):
            whole = jo.fit(data, **EXACT)
        assert_close(
            whole.info.max_error, np.abs(whole.corr() - data.corr().to_numpy()).max(), 1e-12
        )
        assert whole.info.max_error < 0.01
        data = data.drop(columns="logpopul")
    model = jo.fit(data, **EXACT)
    assert model.names == tuple(data.columns)
    np.testing.assert_allclose([model.mean(), model.var()], [data.mean(), data.var(ddof=0)], 1e-10)
    assert not model.info.repaired
    assert_close(model.corr(), data.corr(), 1e-9)
    frame = jo.to_frame(model, model.sample(KEY, 50_000)).astype(float)
    assert_corr(frame, data.corr().to_numpy())
    assert all(frame[column].isin(data[column]).all() for column in data)


def survey():
    rng = np.random.default_rng(0)
    z = 0.7 * rng.normal(size=(300, 1)) + 0.7 * rng.normal(size=(300, 4))
    levels = ["never", "sometimes", "often", "always"]
    frame = pd.DataFrame(
        {
            "often": pd.Categorical.from_codes(
                np.searchsorted([-0.5, 0.5], z[:, 0]), levels, ordered=True
            ),
            "smokes": pd.array(z[:, 1] > 0.3, "boolean"),
            "rating": pd.array(np.array([1, 2, 5])[np.searchsorted([-0.4, 0.6], z[:, 2])], "Int64"),
            "site": 3,
            "income": np.exp(z[:, 3] / 2),
        }
    )
    return frame.mask(rng.random(frame.shape) < 0.05)


def as_numbers(frame):
    return frame.assign(often=frame["often"].cat.codes.replace(-1, np.nan)).astype(float)


@pytest.mark.slow
@pytest.mark.accelerator
def test_column_types_labels_and_missing_values(dtype):
    data = survey()
    model = jo.fit(data, **EXACT)
    assert_close(
        model.corr(),
        as_numbers(data).corr().fillna(0) + np.diag([0, 0, 0, 1, 0]),
        tolerance(dtype, 1e-9, 1e-5),
    )
    frame = jo.to_frame(model, model.sample(KEY, 1000))
    assert frame["often"].dtype == data["often"].dtype
    assert "always" not in set(frame["often"])
    assert list(frame["smokes"].cat.categories) == [False, True]
    assert list(frame["rating"].cat.categories) == [1, 2, 5]
    assert set(frame["site"]) == {3}
    assert frame["income"].isin(data["income"]).all()
    if dtype == np.float64:
        by_label = model.pairwise_log_prob(data[data.columns[::-1]].iloc[:9])
        assert np.isfinite(by_label).all()
        np.testing.assert_array_equal(
            by_label, model.pairwise_log_prob(as_numbers(data).to_numpy()[:9])
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spearman", "kendall"])
def test_rank_correlations(kind):
    data = as_numbers(survey()).dropna()[["smokes", "rating"]]
    assert_close(jo.fit(data, kind=kind).corr(kind), data.corr(kind), 1e-9)


@pytest.mark.slow
def test_polychoric_and_polyserial():
    data = survey()
    latent = np.asarray(jo.fit(data, method="polychoric").latent_corr)
    assert_close(latent[:4, :4], jo.polychoric(data.iloc[:, :4]).corr, 1e-12)
    numbers = as_numbers(data)
    scores = pd.Series(stats.norm.ppf((numbers["income"].rank() - 0.5) / numbers["income"].count()))
    scores = (scores - scores.mean()) / scores.std(ddof=0)
    cut, sign = stats.norm.isf(numbers["smokes"].mean()), 2 * numbers["smokes"] - 1

    def loss(rho):
        return -np.nansum(stats.norm.logcdf(sign * (rho * scores - cut) / np.sqrt(1 - rho**2)))

    assert_close(
        latent[1, 4],
        optimize.minimize_scalar(loss, bounds=(0, 0.9), options={"xatol": 1e-9}).x,
        1e-6,
    )


@pytest.mark.slow
def test_indefinite_estimates_are_repaired():
    pair = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [9, 1, 1, 9], axis=0)
    data = np.full((60, 3), np.nan)
    data[:20, :2], data[20:40, 1:], data[40:, ::2] = pair, pair, pair ^ [0, 1]
    with pytest.warns(jo.RepairWarning, match="indefinite"):
        model = jo.fit(data, method="polychoric")
    assert_close(model.latent_corr[0, 1:], [0.5, -0.5], 1e-10)
    assert_close(model.info.max_error, 0.8 - 1 / 3, 1e-10)


def test_the_rule_can_be_overridden():
    data = pd.DataFrame({"a": np.arange(40) % 20, "b": np.arange(40) * 11 % 21})

    def categorical(**options):
        model = jo.fit(data, **options)
        return [isinstance(margin, jo.Ordinal) for margin in model.margins]

    assert categorical() == [True, False]
    assert categorical(ordinal=["b"], continuous=[0]) == [False, True]
    with pytest.raises(ValueError, match="no column 'c'"):
        jo.fit(data, ordinal=["c"])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1,5", "2,5", "?"], "'bad' holds numbers as text.*decimal="),
        (pd.to_datetime(["2020-01-01"] * 3), "'bad'.*not real numbers"),
        ([np.nan] * 3, "'bad' has no values"),
        ([1, np.inf, 2], "'bad' is infinite in row 1"),
    ],
)
def test_bad_columns_are_named(column, message):
    with pytest.raises(ValueError, match=message):
        jo.fit(pd.DataFrame({"good": [1, 2, 1], "bad": column}))


def test_a_file_read_with_the_wrong_separator():
    with pytest.raises(ValueError, match="sep="):
        jo.fit(pd.read_csv(io.StringIO("a;b\n1;2,5\n2;3,75\n")))
    with pytest.raises(ValueError, match="skiprows="):
        jo.fit(pd.read_csv(io.StringIO("sep=,\nid,a,b\n1,x,no\n2,y,yes\n")))
