"""Tables as they come: text, nominal columns, weights and missing codes."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from tests.support import (
    KEY,
    SIGMAS,
    assert_close,
    assert_shares,
    load,
    polars_frame,
    symmetric,
    tolerance,
)

SCALE = ["Never", "Sometimes", "Often"]
CODES = baseline.sample(np.random.default_rng(0), *baseline.workload(3, 3), 600)
NUMBERS = pd.DataFrame(CODES, columns=list("abc"))
TEXT = NUMBERS.map(SCALE.__getitem__)


def test_levels_case_spaces_blanks_and_codes():
    messy, expected = TEXT.copy(), NUMBERS.astype(float)
    messy.loc[::3, "a"] = " " + messy["a"].str.upper() + "\xa0"
    messy.loc[:9, "b"], messy.loc[10:19, "b"], expected.loc[:19, "b"] = " ", "refused", np.nan
    messy = pd.concat([messy, pd.DataFrame({"a": [None, ""]})])
    for table in (messy, polars_frame(messy)):
        for levels in (SCALE, dict.fromkeys("abc", SCALE)):
            model = jo.fit(table, levels=levels, missing={"b": ["Refused"]})
            assert_close(model.latent_corr, jo.fit(expected).latent_corr, 1e-12)
            assert model.margins["a"].labels == tuple(SCALE)
    chex.assert_trees_all_close(
        jo.polychoric(messy, levels=SCALE, missing="Refused"), jo.polychoric(expected)
    )
    for levels in (SCALE, {"b": SCALE}):
        with pytest.raises(ValueError, match="'b' has the label 'refused'"):
            jo.fit(messy, levels=levels)
    with pytest.raises(ValueError, match=r"as in levels={'a': \['Never', 'Often'"):
        jo.polychoric(TEXT)
    two = (NUMBERS > 0).map({False: "no", True: "Yes"}.get)
    assert_close(jo.polychoric(two).corr, jo.polychoric(NUMBERS > 0).corr, 0)


def test_missing_codes_among_numbers():
    coded, blank = NUMBERS.copy(), NUMBERS.astype(float)
    coded.loc[:9, "a"], blank.loc[:9, "a"] = -99, np.nan
    as_text = coded.assign(a=coded["a"].astype(str).replace("-99", "Refused"))
    for table in (coded, as_text):
        chex.assert_trees_all_close(jo.fit(table, missing=[-99, "Refused"]), jo.fit(blank))


def incomes(n=8000):
    rng = np.random.default_rng(0)
    group = rng.integers(0, 4, n)
    return pd.DataFrame(
        {"group": group, "income": np.round(rng.normal(np.array([30, 60, 20, 45])[group], 10))}
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["match", "polychoric"])
def test_nominal_columns_keep_their_shares_and_their_means(method):
    data = incomes().assign(group=lambda t: t["group"].map(dict(enumerate("wxyz"))))
    model = jo.fit(data, method=method)
    shares = data["group"].value_counts(normalize=True)[list(model.margins["group"].labels)]
    assert_close(model.margins["group"].probs, shares, 1e-15)
    frame = jo.to_frame(model, model.sample(KEY, 100_000))
    assert not frame["group"].cat.ordered
    assert_shares(frame["group"].cat.codes, shares)
    assert_close(
        frame.groupby("group", observed=True)["income"].mean()[list("wxyz")], [30, 60, 20, 45], 3
    )


@pytest.mark.filterwarnings("ignore:The model misses the two-way tables.*group")
def test_numbers_as_names_and_free_text():
    data = incomes(1000)
    assert jo.fit(data, method="match", nominal=["group"]).margins["group"].labels == (2, 0, 3, 1)
    coded = data.astype({"group": "category"})
    with pytest.raises(ValueError, match=r"nominal=\['group'\].*ordinal="):
        jo.fit(coded)
    assert jo.fit(coded, method="match", ordinal=["group"]).margins["group"].values.tolist() == [
        0,
        1,
        2,
        3,
    ]
    assert jo.fit(NUMBERS.astype("category")).info.ok
    with pytest.raises(ValueError, match="'comment' has 1,000 different labels"):
        jo.fit(data.assign(comment=[f"remark {i}" for i in range(1000)]))


def test_plain_columns():
    model = jo.fit({"kids": CODES[:, 0], "pet": TEXT["b"].to_numpy(), "smokes": CODES[:, 2] > 0})
    frame = jo.to_frame(model, model.sample(KEY, 5000), categorical=False)
    assert (frame["kids"].dtype, frame["smokes"].dtype, set(frame["pet"])) == (
        int,
        bool,
        set(SCALE),
    )
    assert abs(frame.kids.mean() - CODES[:, 0].mean()) < SIGMAS * CODES[:, 0].std() / 5000**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kind": "spearman"},
        {"kind": "kendall"},
        {"method": "polychoric"},
        {"method": "likelihood"},
    ],
    ids=str,
)
def test_whole_weights_repeat_rows(options, dtype, optimised):
    rng = np.random.default_rng(1)
    data = NUMBERS.assign(b=TEXT["b"], c=CODES[:, 2] + rng.normal(size=600)).iloc[:150]
    data = data.mask(rng.random(data.shape) < 0.05)
    weights = rng.integers(0, 4, 150)
    repeated = jo.fit(data.loc[data.index.repeat(weights)], **options)
    weighted = jo.fit(data.assign(w=weights), counts="w", **options)
    assert_close(weighted.latent_corr, repeated.latent_corr, tolerance(dtype, 1e-9, 1e-5))
    assert_close(weighted.mean(), repeated.mean(), tolerance(dtype, 1e-9, 1e-5))


def test_weighted_estimates_agree_with_lavaan():
    recorded = load("lavaan_weighted")
    data, weights = np.array(recorded["data"]), np.array(recorded["weights"])
    found = jo.polychoric(data, sampling_weights=weights)
    assert_close(found.corr[np.triu_indices(4, 1)], recorded["corr"], 1e-4)
    chex.assert_trees_all_close(
        found, jo.polychoric(data, sampling_weights=1e3 * weights), atol=1e-12
    )
    shuffled = pd.Series(weights).sample(frac=1, random_state=0)
    assert_close(jo.polychoric(pd.DataFrame(data), sampling_weights=shuffled).corr, found.corr, 0)


@pytest.mark.slow
def test_weighted_standard_errors_match_the_sampling_distribution():

    rng = np.random.default_rng(0)
    x = baseline.sample(rng, [[0.2, 0.5, 0.3], [0.7, 0.3]], symmetric(0.5), 2000 * 800).reshape(
        2000, 800, 2
    )
    weights = rng.uniform(0.2, 2, (2000, 800)) * (1 + x[..., 1])
    found = jax.vmap(lambda x, w: jo.polychoric(x, categories=3, sampling_weights=w))(x, weights)
    assert abs(found.stderr[:, 0, 1].mean() / found.corr[:, 0, 1].std() - 1) < SIGMAS / 4000**0.5


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], "-1.0 in row 1"),
        ([1, None, 1], "nan in row 1"),
        ([0, 0, 0], "all zero"),
        ([1], "1 entries"),
        ("w", "no column 'w'"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        jo.fit(NUMBERS.iloc[:3], weights=weights)


def test_from_a_table_of_counts():
    assert_close(jo.polychoric_from_table([[40, 10], [15, 35]]).corr[0, 1], 0.713, 5e-4)
    found = jo.polychoric_from_table(pd.crosstab(NUMBERS["a"], NUMBERS["b"] > 0))
    chex.assert_trees_all_close(
        found, jo.polychoric(np.c_[CODES[:, 0], CODES[:, 1] > 0]), atol=1e-12
    )
    assert not found.corrected.any()
    assert jo.polychoric_from_table([[40, 0], [20, 40]]).corrected.tolist() == [
        [False, True],
        [True, False],
    ]
    rows = np.repeat([[0, 0], [1, 0], [1, 1]], [40, 20, 40], axis=0)
    latent = [jo.fit(rows, method="polychoric", empty_cell=e).latent_corr[0, 1] for e in (0.5, 0.1)]
    assert latent[0] < latent[1] == jo.polychoric(rows, empty_cell=0.1).corr[0, 1]
    with pytest.raises(ValueError, match="totals"):
        jo.polychoric_from_table(pd.crosstab(NUMBERS["a"], NUMBERS["b"], margins=True))
    with pytest.raises(ValueError, match="not negative"):
        jo.polychoric_from_table([[4, -1], [1, 3]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.polychoric([[40, 10], [15, 35]]), "polychoric_from_table"),
        (
            lambda: jo.polychoric(NUMBERS.mask(NUMBERS.index.to_series() < 5, -99, axis=0)),
            r"missing=\[-99\]",
        ),
        (lambda: jo.fit(NUMBERS.assign(a=np.r_[999, CODES[1:, 0]])), r"missing=\[999\]"),
    ],
)
def test_a_likelier_reading_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_clean_scales_get_no_warning():
    rng = np.random.default_rng(0)
    ranges = [(0, 10), (-1, 2), (-9, 10), (0, 100), (18, 100), (1, 1000), (0, 10**7)]
    assert jo.fit(np.stack([rng.integers(*r, 300) for r in ranges], axis=1)).info.ok


@pytest.mark.slow
def test_ties_are_intervals():
    z = np.random.default_rng(0).multivariate_normal(np.zeros(4), 0.4 * np.eye(4) + 0.6, 6000)
    data = np.c_[np.maximum(z[:, :2] - 1.2816, 0), z[:, 2] > 0, z[:, 3]]
    # The tetrachoric correlation of who is above zero has less information, and this error.
    stderr = jo.polychoric(data[:, :3] > 0).stderr.max()
    assert_close(jo.fit(data, method="polychoric").latent_corr, 0.4 * np.eye(4) + 0.6, 3.5 * stderr)


@pytest.mark.slow
def test_kendall_from_tables_and_by_sorting(dtype):
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(np.zeros(4), 0.5 * np.eye(4) + 0.5, 200_000)
    data = pd.DataFrame(np.round(z * [1, 1, 6, 8]).clip([-2, -2, -99, -99], [2, 2, 99, 99]))
    data = data.mask(rng.random(data.shape) < 0.1)
    expected = [
        stats.kendalltau(*data[[i, j]].dropna().T.to_numpy()).statistic
        for i in range(4)
        for j in range(i + 1, 4)
    ]
    assert_close(
        jo.fit(data, kind="kendall").corr("kendall"),
        symmetric(*expected),
        tolerance(dtype, 1e-9, 1e-5),
    )


def waves(n=20_000):
    rng = np.random.default_rng(0)
    x = baseline.sample(rng, [[0.25] * 4] * 2, symmetric(0.7), n).astype(float)
    x[(x[:, 0] >= 2) & (rng.random(n) < 0.7), 1] = np.nan
    return x


@pytest.mark.slow
def test_the_likelihood_is_right_under_dropout(dtype, optimised):
    x = waves()
    model = jo.fit(x, method="likelihood")
    assert abs(jo.fit(x, method="match").mean()[1] - 1.5) > 0.2
    # With 30% kept, the errors are at most those of 30% of the rows.
    assert abs(model.latent_corr[0, 1] - 0.7) < 3.5 * 0.65 / (0.3 * len(x)) ** 0.5
    assert abs(model.mean()[1] - 1.5) < 3.5 * 1.12 / (0.3 * len(x)) ** 0.5
    chex.assert_trees_all_equal(model, jo.fit(x[::-1], method="likelihood"))


def test_the_likelihood_shows_progress_and_raises_if_unsettled(
    single, optimised, capsys, monkeypatch
):
    monkeypatch.setattr("jaxord._estimation.joint.MOST_ROUNDS", 1)
    with pytest.raises(ValueError, match="not converged"):
        jo.fit(waves(), method="likelihood", progress=True)
    assert "30.0sweep" in capsys.readouterr().err


def test_the_likelihood_settles_with_a_constant_column(single, optimised):
    model = jo.fit(np.c_[waves(500), np.full(500, 3)], method="likelihood")
    assert_close(model.latent_corr[2], [0, 0, 1], 0)


def test_what_a_table_is_warned_of():
    with pytest.warns(jo.JaxordWarning, match="'case_id'.*identifier"):
        jo.fit(NUMBERS.assign(case_id=np.arange(600)))
    with pytest.warns(jo.JaxordWarning, match="empty-cell correction"):
        jo.polychoric(np.random.default_rng(0).random((500, 20)) < 0.01)
