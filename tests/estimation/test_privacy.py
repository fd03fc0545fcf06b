"""A fitted model holds nobody's own values, and does not favour their rows."""

import os
import stat

import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from jaxord._estimation.smoothing import smooth_values
from tests.support import KEY, assert_close

pytestmark = pytest.mark.usefixtures("single")

COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "incomes": lambda rng, n: rng.lognormal(10, 1, n).round(),
    "no variance": lambda rng, n: rng.pareto(1.5, n),
    "shares": lambda rng, n: rng.beta(0.5, 0.5, n),
    "two modes": lambda rng, n: rng.normal(size=n) + 10 * (rng.random(n) < 0.3),
    "zeros": lambda rng, n: -rng.gamma(1, 50, n) * (rng.random(n) < 0.6),
    "ages": lambda rng, n: rng.uniform(18, 80, n).round(),
    "ceiling": lambda rng, n: np.minimum(rng.normal(700, 150, n).round(1), 800),
}


@pytest.mark.every_case
@pytest.mark.parametrize("name", COLUMNS)
def test_a_smooth_margin_is_within_sampling_error(name):
    places = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    for seed, n in enumerate([30, 100, 400, 5000] * 6):
        x = COLUMNS[name](np.random.default_rng(seed), n)
        levels, counts = np.unique(x, return_counts=True)
        values, shares = smooth_values(levels, counts / n, counts)
        mean = shares @ values
        assert abs(mean - x.mean()) <= x.std() / n**0.5
        spread = np.sqrt(shares @ (values - mean) ** 2)
        assert abs(spread / x.std() - 1) <= 2.5 * np.sqrt((stats.kurtosis(x) + 2) / 4 / n)
        quantiles = values[np.searchsorted(np.cumsum(shares), places)]
        below, upto = (x[:, None] < quantiles).mean(0), (x[:, None] <= quantiles).mean(0)
        gaps = np.maximum(below - places, places - upto)
        assert np.all(gaps <= 2.5 * np.sqrt(places * (1 - places) / n))
        assert set(np.sign(values)) <= set(np.sign(x))
        assert np.all(values % 1 == 0) == np.all(x % 1 == 0)
        if name in ("zeros", "ceiling"):
            assert_close(shares[values == levels[counts.argmax()]], counts.max() / n, 1 / n)


@pytest.mark.parametrize("method", [None, "tables"])
@pytest.mark.parametrize("n", [100, 12])
def test_no_income_is_drawn_or_saved(method, n, tmp_path):
    rng = np.random.default_rng(0)
    table = {"income": rng.lognormal(10, 0.8, n), "owns": rng.random(n) < 0.5}

    def found_in(model):
        jo.save(tmp_path / "model", model)
        arrays = [x.ravel() for x in np.load(tmp_path / "model").values() if x.dtype.kind == "f"]
        numbers = np.concatenate([*arrays, model.sample(KEY, 1000)[:, 0]])
        return np.isin(table["income"].astype(np.float32), numbers).sum()

    assert found_in(jo.fit(table, method=method)) == 0
    assert found_in(jo.fit(table, method=method, allow_copies=True)) == n


def test_an_outlier_cannot_be_read_from_the_model():
    x = np.random.default_rng(0).lognormal(10, 0.5, 99)
    rich, richer = (jo.fit({"income": np.append(x, top)}) for top in (1e7, 1e9))
    np.testing.assert_array_equal(rich.sample(KEY, 1000), richer.sample(KEY, 1000))
    assert np.isfinite(jo.fit({"income": x}).log_prob({"income": x})).all()
    with pytest.raises(ValueError, match="fewer than 5 people.*allow_copies"):
        jo.fit({"claim": [0] * 97 + [1234.56, 77.1, 9000.25]})
    with pytest.raises(ValueError, match="fewer than 5 people"):
        jo.fit({"income": [51234, 77713, 25000]})
    gifts = jo.fit({"gift": [0, 10, 20, 50, 100] * 100 + [1234.56, 777.13, 25000.5]})
    assert gifts.margins["gift"].values.tolist() == [0, 10, 20, 50, 100]


def test_a_rare_label_does_not_spell_out_its_row():
    rng = np.random.default_rng(0)
    table = {name: rng.integers(0, 3, 600) for name in "abc"}
    table["born"] = np.append("there", rng.choice(["here", "near"], 599))
    for allow_copies, rows in ((False, 27), (True, 1)):
        model = jo.fit(table, method="tables", allow_copies=allow_copies)
        frame = jo.to_frame(model, model.rows)
        assert len(frame[frame["born"] == "there"].drop_duplicates()) <= rows
        rare = np.asarray(model.weights)[frame["born"] == "there"].sum()
        assert_close(rare, 1 / 600, 1e-6)
        own = (frame[list("abc")] == [table[name][0] for name in "abc"]).all(axis=1)
        share = np.asarray(model.weights)[own & (frame["born"] == "there")].sum() / rare
        assert share > 0.999 if allow_copies else share < 0.2


def hits(draws, rows):
    own = set(map(tuple, rows.tolist()))
    return np.mean([row in own for row in map(tuple, draws.tolist())])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "d", "k", "method"),
    [(60, 10, 5, "tables"), (60, 6, 5, "tables"), (100, 8, 3, "tables"), (10, 24, 2, None)],
)
def test_own_rows_are_hit_about_as_often_as_held_out_ones(n, d, k, method, optimised):
    latent = 0.6 * np.eye(d) + 0.4 if method else np.eye(d)
    x = baseline.sample(np.random.default_rng(0), [[1 / k] * k] * d, latent, 101 * n)
    own, *held_out = np.split(x, 101)
    model = jo.fit(own, method=method)
    draws = np.asarray(model.sample(KEY, 10_000))
    assert hits(draws, own) <= 3 * np.mean([hits(draws, rows) for rows in held_out]) + 0.005
    assert_close(model.corr(), np.corrcoef(own.T), 2 / n**0.5)
    if d == 10:
        assert hits(own, model.rows) == 0
        assert hits(own, jo.fit(own, method=method, allow_copies=True).rows) == 1
    if method is None:
        with pytest.raises(ValueError, match="allow_copies=True"):
            jo.fit(own, method="match")


def test_saving_keeps_a_mode_and_follows_a_link(tmp_path):
    first, second = jo.match(jo.Binary([0.5, 0.5]), 0.1), jo.match(jo.Binary([0.5, 0.25]), 0.1)
    target, link = tmp_path / "model", tmp_path / "latest"
    link.symlink_to("model")
    before = os.umask(0o027)
    try:
        jo.save(link, first)
        assert stat.S_IMODE(target.stat().st_mode) == 0o640
        for mode in (0o600, 0o664):
            target.chmod(mode)
            jo.save(link, second)
            assert stat.S_IMODE(target.stat().st_mode) == mode
    finally:
        os.umask(before)
    assert link.is_symlink()
    assert jo.load(target).mean()[1] == 0.25
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not an ordinary file"):
        jo.save(tmp_path / "pipe", first)
    assert sorted(os.listdir(tmp_path)) == ["latest", "model", "pipe"]
