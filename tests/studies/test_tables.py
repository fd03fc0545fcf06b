"""Truths, and what a table makes of each kind of result."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from jaxord._studies.engine.runner import Runner
from tests.support import KEY, SIGMAS, assert_close, four_devices, polars_frame

pytestmark = pytest.mark.usefixtures("single")


def two_fits(key, effect):
    arm = np.arange(200) % 2
    fit = jo.analysis.binary(
        jax.random.bernoulli(key, jax.nn.sigmoid(effect * arm - 1)), {"arm": arm}
    )
    return {"fit": fit, "other": {"mean": jax.random.normal(key), "same": fit}}


def test_truths_go_by_name_in_every_form():
    found = jo.study(KEY, two_fits, {"effect": [0.5, 0.7]}, reps=20)
    named, unknown = {"arm": 0.5, "intercept": -1.0}, np.nan

    def truths(truth):
        return found.summarize(truth)["truth"].to_numpy().reshape(2, 5)

    first_only, both = [-1, 0.5, unknown, unknown, unknown], [-1, 0.5, unknown, -1, 0.5]
    for truth, expected in [
        ({"fit": pd.Series(named)}, first_only),
        ({"fit": named}, first_only),
        ({"fit": [-1, 9], "fit: arm": 0.5}, first_only),
        ({"fit": named, "other": {"same": pd.Series(named)}}, both),
        ({"other": [-1, 0.5], "other.mean": 0}, [unknown, unknown, 0, -1, 0.5]),
        (pd.DataFrame([named]), both),
        (pd.Series(named).to_frame("value"), both),
        (polars_frame({"quantity": list(named), "value": list(named.values())}), both),
    ]:
        np.testing.assert_array_equal(truths(truth), [expected] * 2)
    by_row = pd.DataFrame({"effect": [0.7, 0.5], "arm": [0.7, 0.5], "intercept": -1})
    for frame in (by_row, by_row.set_index("effect"), by_row.melt("effect")):
        assert truths(frame)[:, :2].tolist() == [[-1, 0.5], [-1, 0.7]]
    for truth, message in [
        ({"fit": pd.Series({"arms": 1.0})}, "names 'fit.arms'"),
        ({"other": {"men": 0}}, "names 'other.men'"),
        (by_row.drop(columns="effect"), "2 lines for the row"),
    ]:
        with pytest.raises(ValueError, match=message):
            found.summarize(truth)


def test_a_dict_of_an_estimate_and_its_error():
    def replicate(key):
        x = 3 + jax.random.normal(key, (5,))
        return {"estimate": x.mean(), "stderr": x.std(ddof=1) / 5**0.5, "df": 4}

    found = jo.study(KEY, replicate, reps=500)
    table, raw = found.summarize(3.0).set_index("quantity"), jax.device_get(found[0])
    covered = np.abs(raw["estimate"] - 3) <= stats.t.isf(0.025, 4) * raw["stderr"]
    assert table["coverage"]["estimate"] == covered.mean()
    assert table["bias"].notna().to_dict() == {"df": False, "estimate": True, "stderr": False}


@pytest.mark.slow
def test_each_factor_is_turned_toward_the_truth():
    loadings = np.array([0.05, 0.7, 0.7, 0.7, 0.7])
    model = jo.FactorCopula([[0.3, 0.4, 0.3]] * 5, loadings)

    def replicate(key):
        return jo.analysis.cfa(model.sample(key, 200), np.ones((5, 1), bool), categories=3)

    found = jo.study(KEY, replicate, reps=300)
    assert np.mean(found[0].estimate[:, 1] < 0) > 0.1
    table = found.summarize(loadings)
    assert np.all(np.abs(table["bias"]) < SIGMAS * table["bias_mcse"])
    assert_close(found.summarize()["mean"], table["mean"], 1e-12)
    assert_close(found.summarize({"f0 =~ x0": 0.05})["mean"], table["mean"], 1e-12)
    lines = found.to_frame().query("quantity == 'f0 =~ x1'")
    assert_close(
        lines[["chi_square", "heywood"]].astype(float).T, [found[0].chi_square, found[0].heywood], 0
    )


def far_from_zero(key, shift):
    x = jax.random.normal(key, (8,))
    count = 2**30 + jax.random.randint(key, (2,), 0, 9)
    test = jo.analysis.t_test(1e5 + shift + jnp.where(x[0] > 1.7, 0, x))
    return {"test": test, "count": count, "sign": x[1] > 0}


def summed(reps=3001, **options):
    options = {"truth": lambda shift: 1e5 + shift, "level": 0.9} | options
    return jo.study(KEY, far_from_zero, {"shift": [0.0, 0.3]}, reps=reps, **options)


def assert_same_table(found, expected):
    pd.testing.assert_frame_equal(found.summarize(), expected.summarize(), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("devices", [1, 4])
@pytest.mark.accelerator
def test_the_summary_alone_is_that_of_all_the_results(devices):
    mesh = jax.make_mesh((4,), ("reps",), devices=four_devices()) if devices > 1 else None
    found, expected = summed(keep=False, mesh=mesh), summed()
    assert_same_table(found, expected)
    assert 50 < found.summarize()["failed_fits"][0] < 300
    assert_close(found.summarize()["mean"][:2], expected.summarize()["mean"][:2], 1e-5)
    for call in (
        lambda: found[0],
        found.to_frame,
        lambda: found.summarize(0.0),
        lambda: found.summarize(level=0.95),
    ):
        with pytest.raises(ValueError, match="ran with keep=False"):
            call()


def test_sums_resume_and_extend(tmp_path, monkeypatch):
    summed(1000, keep=False, checkpoint=tmp_path)
    monkeypatch.setattr("jaxord._studies.checkpoints.identity.__version__", "later")
    for reps in (3001, 2000, 3001):
        assert_same_table(summed(reps, keep=False, checkpoint=tmp_path), summed(reps))
    stored = sorted(part.name for part in next(tmp_path.glob("row-*")).glob("part-*"))
    assert sum(name.startswith("part-0000000000") for name in stored) == 1
    for options, what in [
        ({"keep": True}, "keep="),
        ({"keep": False, "level": 0.8}, "truth or level"),
    ]:
        with pytest.raises(ValueError, match=f"different {what}"):
            summed(checkpoint=tmp_path, **options)


def test_a_stopped_study_keeps_its_sums(tmp_path, monkeypatch):
    compute, starts, last = Runner.compute, [], 1000

    def stopping(self, placed, first, end):
        if first > last:
            raise KeyboardInterrupt
        starts.append(first)
        return compute(self, placed, first, end)

    monkeypatch.setattr(Runner, "compute", stopping)
    monkeypatch.setattr("jaxord._studies.engine.runner._GROWTH", 1)
    with pytest.raises(KeyboardInterrupt):
        summed(keep=False, checkpoint=tmp_path)
    starts, last = [], np.inf
    found = summed(keep=False, checkpoint=tmp_path)
    assert starts.count(0) == 1  # That of the second row.
    assert_same_table(found, summed())


@pytest.mark.parametrize("keep", [True, False])
def test_large_counts_with_their_truths_in_order(keep):
    def counts(key):
        step = 2 * jax.random.bernoulli(key) - 1
        return 20_000_001 + step, jnp.stack([3 * step, -20_000_001 - 2 * step])

    truth = [20_000_001, 0, -20_000_001]
    table = jo.study(KEY, counts, reps=50, truth=truth, keep=keep).summarize()
    assert_close(table["rmse"], [1, 3, 2], 1e-6)


def test_a_truth_goes_only_to_the_quantities_that_it_means():
    arm, age = np.arange(8) % 2, np.arange(8.0)

    def replicate(key, adjusted):
        x = {"arm": arm, "age": age} if adjusted else {"arm": arm}
        fit = jo.analysis.linear(arm + jax.random.normal(key, (8,)), x)
        return {"fit": fit, "means": fit.derive(lambda b: jnp.stack([b[0], b[0] + b[1]]))}

    found = jo.study(KEY, replicate, {"adjusted": [False, True]}, reps=5, truth={"age": 0})
    assert found.summarize().dropna(subset="bias")["quantity"].tolist() == ["fit: age"]
    table = found.summarize(lambda adjusted: [0, 1, 0][: 2 + adjusted])
    assert table["bias"].isna().tolist() == table["quantity"].str.startswith("means").tolist()


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e12, 1e36])
def test_sums_beyond_the_range_of_float32(scale):
    def estimate(key, scale):
        draws = scale * jax.random.uniform(key, (2,), minval=1, maxval=2)
        return {"estimate": draws[0], "stderr": draws[1] / 4}

    kept, summed = (
        jo.study(KEY, estimate, {"scale": [scale]}, reps=500, truth=1.5 * scale, keep=keep)
        for keep in (True, False)
    )
    pd.testing.assert_frame_equal(summed.summarize(), kept.summarize(), rtol=1e-4, atol=0)
    assert summed.summarize()["empirical_se"][0] == pytest.approx(scale / 12**0.5, rel=0.1)


def test_many_numbers_are_summed_by_one_piece_of_code():
    def sums_in_program(count):
        def numbers(key):
            draws = jax.random.normal(key, (count,))
            return {f"{at}": draws[at] > 0 if at % 2 else draws[at] for at in range(count)}

        kept, summed = (jo.study(KEY, numbers, reps=99, truth=0, keep=x) for x in (True, False))
        pd.testing.assert_frame_equal(summed.summarize(), kept.summarize(), atol=1e-6)
        results = summed._results[0]
        program = jax.make_jaxpr(results.reducer)(
            kept._results[0], np.ones(99, bool), results.reference
        )
        return str(program).count("reduce_sum")

    assert sums_in_program(4) == sums_in_program(20)


@pytest.mark.parametrize("has_truths", [True, False], ids=["now", "release 0.5"])
def test_sums_resume_when_the_truth_moves_in_its_last_bit(has_truths, tmp_path, monkeypatch):
    def run(truth, reps, **options):
        def draws(key):
            return 0.3 + 0.05 * jax.random.normal(key, (9,))

        return jo.study(KEY, draws, reps=reps, truth=truth, keep=False, **options).summarize()

    def without_truths(results):
        return {"keep=": False, "truth or level": ["a digest", results.level]}

    with monkeypatch.context() as patch:
        if not has_truths:
            patch.setattr("jaxord._studies.checkpoints.rows.describe_keeping", without_truths)
        run(np.float32(0.3), 500, checkpoint=tmp_path)
    moved = np.nextafter(np.full(9, 0.3, np.float32), np.arange(9, dtype=np.float32) % 2)
    resumed = run(moved, 900, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(resumed, run(moved, 900), rtol=1e-4)
    for other in (0.3002, None, [0.3] * 8 + [0.301]):
        with pytest.raises(ValueError, match="different truth or level"):
            run(other, 900, checkpoint=tmp_path)


def test_a_level_is_not_wrapped_into_32_bits():
    with pytest.raises(ValueError, match="cannot hold"):
        jo.study(KEY, lambda key, x: x, {"x": [np.array([3_000_000_000, 1])]}, reps=2)


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.filterwarnings("ignore:The table leaves out")
def test_a_trial_whose_fit_fails_does_not_reject(keep):
    arm, risks, reps = np.arange(60) % 2, np.array([0.08, 0.48]), 4000

    def small_trial(key):
        fit = jo.analysis.binary(jax.random.bernoulli(key, risks[arm]), {"arm": arm})
        ratios = fit.derive(lambda b: {"log": b[1], "ratio": jnp.exp(b[1])}, null={"log": 0})
        return {"derived": ratios, "fit": fit, "rejected": fit.p_value[1] < 0.05}

    table = jo.study(KEY, small_trial, reps=reps, keep=keep).summarize().set_index("quantity")
    a, b = np.meshgrid(np.arange(1, 30), np.arange(1, 30))
    z = np.log(b / (30 - b) / a * (30 - a)) / np.sqrt(1 / a + 1 / b + 1 / (30 - a) + 1 / (30 - b))
    chances = stats.binom.pmf(a, 30, risks[0]) * stats.binom.pmf(b, 30, risks[1])
    line = table.loc["fit: arm"]
    assert_close(line.rejection_rate, chances[abs(z) > 1.96].sum(), SIGMAS * 0.0054)
    assert_close(line.rejection_rate_mcse, 0.0054, 3e-4)
    assert_close(
        [table["mean"]["rejected"], table.rejection_rate["derived: log"]], line.rejection_rate, 1e-6
    )
    untested = table.loc["derived: ratio"]
    assert np.isnan(untested.rejection_rate) and untested.failed == line.failed > 0
