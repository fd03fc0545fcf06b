"""`fit(method="tables")`, and the check that the other methods make of their own tables."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import anes96, fair

import jaxord as jo
from jaxord._commands.demo import packaged
from tests.support import HAS_POLARS, KEY, assert_close, assert_shares, polars_frame

ANES = anes96.load_pandas().data[["TVnews", "selfLR", "ClinLR", "DoleLR", "PID", "educ", "vote"]]


def survey(rows=600):
    """A rule between two columns, one-hot columns, a skipped question and a weight."""
    rng = np.random.default_rng(0)
    first, party = rng.integers(1, 4, rows), rng.integers(0, 3, rows)
    smokes = rng.random(rows) < np.array([0.6, 0.05, 0.6])[party]
    return pd.DataFrame(
        {
            "first": first,
            "last": np.maximum(first, rng.integers(1, 4, rows)),
            **{f"party_{at}": (party == at) * 1 for at in range(3)},
            "smokes": np.where(smokes, "yes", "no"),
            "brand": pd.Series(rng.choice(["a", "b", "c"], rows)).where(smokes),
            "weight": rng.integers(1, 4, rows) * first,
        }
    )


def worst_cell(model, data, weights=None):
    rows = jo.to_frame(model, model.rows, categorical=False)
    weights = np.ones(len(data)) if weights is None else np.asarray(weights, float)

    def table(frame, shares, pair):
        keys = [frame[name].astype(object).fillna("").to_numpy() for name in pair]
        return pd.Series(shares / shares.sum()).groupby(keys).sum()

    ours = np.asarray(model.weights, float)
    return max(
        table(rows, ours, pair).sub(table(data, weights, pair), fill_value=0).abs().max()
        for pair in itertools.combinations(data.columns, 2)
    )


def test_tables_rules_blanks_and_weights_survive(dtype, tmp_path):
    data = survey()
    model = jo.fit(data, method="tables", weights="weight")
    weights = data.pop("weight")
    error = worst_cell(model, data, weights)
    assert error < 1e-4
    assert_close(model.info.max_error, error, 2e-6)
    drawn = jo.to_frame(model, model.sample(KEY, 20_000), categorical=False)
    assert (drawn["first"] <= drawn["last"]).all()
    assert (drawn.filter(like="party").sum(axis=1) == 1).all()
    assert (drawn["brand"].isna() == (drawn["smokes"] == "no")).all()
    shares = weights.groupby(data["first"]).sum() / weights.sum()
    assert_shares(drawn["first"] - 1, shares)

    jo.save(tmp_path / "model", model)
    x = model.sample(KEY, 100)
    np.testing.assert_array_equal(jo.load(tmp_path / "model").sample(KEY, 100), x)
    np.testing.assert_array_equal(jax.jit(lambda m: m.sample(KEY, 100))(model), x)
    assert sum(map(len, jo.stream(KEY, model, 100))) == 100
    means = jo.monte_carlo(KEY, model, lambda x: x[:, 0].mean(), n=100, reps=200)
    assert abs(means.mean() - shares @ shares.index) < 4.5 * means.std() / 200**0.5
    with pytest.raises(ValueError, match="must be a float"):
        model.sample(KEY, 3, dtype=np.int32)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["anes", pytest.param("fair", marks=pytest.mark.release)])
def test_public_surveys(single, optimised, name):
    data = ANES if name == "anes" else fair.load_pandas().data.drop(columns="affairs")
    data = data.astype(np.float32)
    assert (
        worst_cell(jo.fit(polars_frame(data) if HAS_POLARS else data, method="tables"), data) < 1e-4
    )


@pytest.mark.slow
@pytest.mark.accelerator
def test_continuous_columns_keep_their_values_and_a_bend(single):
    rng = np.random.default_rng(1)
    x = np.round(rng.normal(size=800) * 64) / 64 + 1000
    data = pd.DataFrame({"x": x, "far": abs(x - 1000) + 0.3 * rng.normal(size=800) > 0.8})
    model = jo.fit(data, method="tables", allow_copies=True)
    rows, weights = np.asarray(model.rows, float), np.asarray(model.weights, float)
    values, counts = np.unique(x, return_counts=True)
    assert np.isin(rows[:, 0], values).all()
    assert_close(np.bincount(np.searchsorted(values, rows[:, 0]), weights), counts / 800, 1e-6)
    for side in (rows[:, 0] < 998.6, rows[:, 0] > 1001.4):
        assert np.average(rows[side, 1], weights=weights[side]) > 0.9


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_missed_table_is_named():
    with pytest.warns(jo.JaxordWarning, match=r"\('DoleLR', 'vote'\).*method=\"tables\""):
        jo.fit(ANES, method="match")
    group = np.repeat([0, 1, 2], 300)
    data = {
        "group": pd.Categorical.from_codes(group, list("abc"), ordered=True),
        "event": np.arange(900) % 20 < np.array([12, 1, 12])[group],
    }
    for method in ("match", "polychoric", "likelihood"):
        with pytest.warns(jo.JaxordWarning, match=r"\('group', 'event'\)"):
            jo.fit(data, method=method)
    pair = jo.fit(data, method="tables").pair_probs("group", "event")
    assert_close(3 * pair[:, 1], [0.6, 0.05, 0.6], 3e-4)


def test_a_clean_survey_is_quiet():
    data = packaged("bfi")
    model = jo.match(jo.Ordinal.from_counts(data["counts"], values=data["values"]), data["corr"])
    assert isinstance(jo.fit(model.sample(KEY, data["n"])), jo.GaussianCopula)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.release
def test_a_population_of_few_rows_is_not_anonymous():
    rows = np.random.default_rng(2).integers(0, 2, (15, 21))
    with pytest.warns(jo.JaxordWarning, match="not anonymous"):
        jo.population([[1 - p, p] for p in rows.mean(axis=0)], np.corrcoef(rows.T))
