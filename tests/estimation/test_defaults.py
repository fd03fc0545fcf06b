"""What `fit` chooses by itself, and that its draws are then like the table."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from tests.support import KEY, SIGMAS, assert_close, symmetric

pytestmark = pytest.mark.usefixtures("single")


def drawn(model, n=50_000):
    return jo.to_frame(model, model.sample(KEY, n), categorical=False)


def test_a_nominal_column_keeps_each_of_its_associations(tmp_path):
    site, place = np.repeat([0, 1, 2], 300), np.arange(900) % 100
    table = pd.DataFrame(
        {
            "site": np.array(list("abc"))[site],
            "event": place < np.array([50, 68, 50])[site],
            "old": place * 37 % 100 < np.array([30, 50, 70])[site],
        }
    )
    model = jo.fit(table)
    shares = drawn(model).groupby("site").mean()
    assert_close(shares, table.groupby("site").mean(), SIGMAS * 0.5 / (50_000 / 3) ** 0.5)
    assert "method=\"tables\", because one correlation misses ('site', 'event')" in repr(model)
    jo.save(tmp_path / "model", model)
    assert (
        repr(jo.load(tmp_path / "model")) == repr(pickle.loads(pickle.dumps(model))) == repr(model)
    )
    for call in (lambda: model.sample_exact(KEY, 9), lambda: model.log_prob(table)):
        with pytest.raises(ValueError, match='method="match"'):
            call()
    assert not hasattr(model, "latent_corr")


def test_an_outlier_makes_no_correlation():
    i = np.arange(400)
    table = pd.DataFrame({"a": np.append(i % 20 + 1.0, 100), "b": np.append(i // 20 + 1.0, 100)})
    model = jo.fit(table)
    assert_close(model.corr("spearman"), table.corr("spearman"), 1e-5)
    assert 'kind="spearman"' in repr(model)
    assert drawn(model).to_numpy().max() == 20
    as_it_was = jo.fit(table, method="match", kind="pearson", allow_copies=True)
    assert_close(as_it_was.corr(), table.corr(), 1e-5)


@pytest.mark.parametrize("argument", ["counts", "weights"])
def test_a_cross_table_counts_its_respondents(argument):
    cells = np.array([400, 50, 50, 50, 50, 400, 400, 50, 50])
    model = jo.fit(
        {"a": np.repeat([0, 1, 2], 3), "b": [0, 1, 2] * 3, "n": cells}, **{argument: "n"}
    )
    assert_close(1500 * model.pair_probs("a", "b").ravel(), cells, 0.05)


@pytest.mark.slow
def test_blanks_choose_the_likelihood(optimised):
    rng, n = np.random.default_rng(0), 8000
    x = baseline.sample(rng, [[0.25] * 4] * 2, symmetric(0.77), n).astype(float)
    x[rng.random(n) < 0.25 * x[:, 0], 1] = np.nan
    model = jo.fit(x)
    assert 'method="likelihood"' in repr(model)
    assert abs(model.mean()[1] - 1.5) < SIGMAS * 1.12 / (n / 4) ** 0.5 < 1.5 - np.nanmean(x[:, 1])


@pytest.mark.slow
def test_a_skipped_question_keeps_its_blanks(optimised):
    table = pd.DataFrame({"smokes": ["no", "yes", "yes"] * 50, "brand": [None, "a", "b"] * 50})
    found = drawn(jo.fit(table))
    assert (found["brand"].isna() == (found["smokes"] == "no")).all()


@pytest.mark.slow
@pytest.mark.parametrize("items", [3, 6])
def test_a_sum_is_kept_or_refused(items, optimised):
    rng = np.random.default_rng(0)
    x = baseline.sample(rng, [[0.3, 0.4, 0.3]] * 8, 0.6 * np.eye(8) + 0.4, 1000)
    table = pd.DataFrame(x, columns=list("abcdefgh"))
    table.insert(0, "total", x[:, :items].sum(axis=1))
    model = jo.fit(table)
    found = drawn(model)
    assert (found["total"] == found.iloc[:, 1 : items + 1].sum(axis=1)).all()
    assert_close(model.corr(), table.corr(), 1e-3)
    table["a"] = rng.normal(size=1000)
    table["total"] = table.iloc[:, 1 : items + 1].mean(axis=1)
    with pytest.raises(ValueError, match="'total' is computed from.*compute it afterwards"):
        jo.fit(table)


def test_a_table_that_nothing_can_serve_is_refused_by_its_pairs():
    rng = np.random.default_rng(0)
    table = {name: rng.integers(0, 150, 3000) for name in "abcdefg"}
    table |= {"u": np.arange(3000) % 3, "v": np.arange(3000) % 3 == 1}
    with pytest.raises(ValueError, match=r"misses \('u', 'v'\).*categories in all"):
        jo.fit(table, ordinal=list("abcdefg"))


@pytest.mark.slow
def test_sampling_error_alone_changes_no_method():
    chosen = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        n, strength = rng.choice([60, 300, 3000]), rng.uniform(0, 0.8)
        probs = list(rng.dirichlet([3] * 4, 5))
        x = baseline.sample(rng, probs, (1 - strength) * np.eye(5) + strength, n)
        table = pd.DataFrame(x).assign(group=rng.choice(list("abc"), n))
        chosen.append(isinstance(jo.fit(table), jo.GaussianCopula))
    assert sum(chosen) >= 98


@pytest.mark.slow
@pytest.mark.parametrize("name", ["anes96", "ccard", "spector", "statecrime", "modechoice"])
def test_real_tables_keep_their_rank_correlations(name, optimised):
    table = getattr(sm.datasets, name).load_pandas().data
    table = table.drop(columns="individual", errors="ignore")
    found = stats.spearmanr(drawn(jo.fit(table))).statistic
    assert_close(found, table.corr("spearman"), 2 / len(table) ** 0.5)


@pytest.mark.slow
def test_a_skip_survives_a_stray_answer_and_a_threshold(optimised):
    age = np.random.default_rng(0).integers(5, 80, 4800)
    jobs = {"job": [1] * 2400 + [0] * 2400, "hours": [1, 2, 3, 4] * 600 + [1] + [np.nan] * 2399}
    found = drawn(jo.fit(jobs))
    assert found["hours"][found["job"] == 0].notna().mean() < 0.002
    found = drawn(jo.fit({"age": age, "votes": np.where(age < 18, np.nan, age % 3 == 0)}))
    assert found["votes"][found["age"] < 12].isna().all()


@pytest.mark.slow
def test_dummies_rounded_means_and_long_totals_keep_their_rules(optimised):
    rng = np.random.default_rng(0)
    dummies = pd.get_dummies(rng.choice(list("abcdefgh"), 5000), drop_first=True)
    assert drawn(jo.fit(dummies)).sum(axis=1).max() == 1
    items = pd.DataFrame(1 + baseline.sample(rng, [[0.2] * 5] * 6, 0.6 * np.eye(6) + 0.4, 1500))
    for rule in (
        lambda x: x[[0, 1, 2]].mean(axis=1).round(1),
        lambda x: x[[*range(6)]].sum(axis=1),
    ):
        found = drawn(jo.fit(items.assign(score=rule(items))))
        assert_close(found["score"], rule(found), 1e-6)


@pytest.mark.slow
def test_the_tables_keep_a_close_pair_of_measurements(optimised):
    rng = np.random.default_rng(0)
    before, group = rng.normal(size=5000), rng.integers(0, 3, 5000)
    table = {"before": before, "after": before + 0.1 * rng.normal(size=5000), "group": group}
    found = drawn(jo.fit(table | {"is_second": group == 1}))
    assert_close((found["after"] - found["before"]).std(), 0.1, 0.01)
