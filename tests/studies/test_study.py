import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from jaxord._studies.engine.runner import Runner
from tests.studies import designed, study
from tests.support import (
    KEY,
    ROOT,
    assert_close,
    compilations,
    four_devices,
    polars_frame,
)

pytestmark = pytest.mark.usefixtures("single")


def contents(path):
    return {str(entry): entry.is_file() and entry.read_bytes() for entry in path.rglob("*")}


@pytest.fixture
def computed(monkeypatch):
    counts, compute = [], Runner.compute

    def counted(self, placed, first, end):
        counts.append(end - first)
        return compute(self, placed, first, end)

    monkeypatch.setattr(Runner, "compute", counted)
    return counts


@pytest.mark.accelerator
def test_a_replication_is_the_function_of_its_key_and_row():
    found = designed.run(shift=[0, 0.5])
    assert found.design == [{"n": n, "shift": s} for n in (5, 8) for s in (0.0, 0.5)]
    for row, results in zip(found.design, found, strict=True):
        expected = designed.replicate(jax.random.fold_in(jax.random.key(7), 39), **row)
        chex.assert_trees_all_close(jax.tree.map(lambda x: x[39], results), expected, atol=1e-5)
    assert repr(found) == "Study(4 row(s) of n, shift; 40 replications)"


@pytest.mark.slow
def test_meshes_and_transformations_change_nothing():
    expected = jax.device_get(list(designed.run()))
    mesh = jax.make_mesh((4,), ("reps",), devices=four_devices())
    for found in (list(designed.run(mesh=mesh)), jax.jit(lambda: list(designed.run()))()):
        chex.assert_trees_all_close(jax.device_get(found), expected, atol=1e-5)
    slope = jax.grad(lambda shift: designed.run([5], [shift])[0]["test"].estimate.mean())(0.3)
    assert_close(slope, 1, 1e-6)


def test_rows_that_differ_in_traced_values_share_a_program():
    def replicate(key, effect, model, scale):
        return effect + scale[0] * model.sample(key, 3).sum()

    models = {
        name: jo.GaussianCopula(study.model().margins, r) for name, r in (("a", 0), ("b", 0.9))
    }
    design = {"effect": np.linspace(0, 1, 200), "model": models, "scale": [[1.0, 2], [3.0, 4]]}
    with compilations() as compiled:
        found = jo.study(KEY, replicate, design, reps=3)
    assert sum("run_batch" in name for name in compiled) == 1
    assert found.design[-1] == {"effect": 1.0, "model": "b", "scale": (3.0, 4.0)}
    assert found[-1][2] == 1 + 3 * models["b"].sample(jax.random.fold_in(KEY, 2), 3).sum()


@pytest.mark.parametrize("library", [polars_frame, pd.DataFrame, list])
def test_a_frame_of_rows_with_python_values(library):
    def replicate(key, flag, n, name, x):
        seen.append((flag, n, name))
        return jax.random.normal(key, (n,)) * 0 + x

    seen, rows = [], [(3, "b", True, 0.5), (2, None, False, 1.0), (3, "b", True, 0.5)]
    rows = [dict(zip(("n", "name", "flag", "x"), row, strict=True)) for row in rows]
    found = jo.study(KEY, replicate, library(rows), reps=4)
    assert found.design == rows and seen == [(True, 3, "b"), (False, 2, None)]
    assert [(own.shape, own[0, 0]) for own in found] == [((4, 3), 0.5), ((4, 2), 1), ((4, 3), 0.5)]
    assert len(found.summarize()) == 8


@pytest.mark.cpu  # On an accelerator, rows share their batches.
def test_a_checkpoint_computes_only_what_is_new(tmp_path, computed):
    designed.run(checkpoint=tmp_path)
    before = contents(tmp_path)
    computed.clear()
    found = designed.run([8, 3], [0.7, 0.5], reps=50, checkpoint=tmp_path)
    assert sum(computed) == 3 * 50 + 10
    assert before.items() < contents(tmp_path).items()
    chex.assert_trees_all_equal(list(found), list(designed.run([8, 3], [0.7, 0.5], reps=50)))


def test_another_study_is_refused_and_nothing_is_touched(tmp_path):
    def changed(key, n, shift):
        return designed.replicate(key, n, 2 * shift)

    designed.run(checkpoint=tmp_path)
    before = contents(tmp_path)
    for options, what in [
        ({"function": changed, "n": [3, 5]}, "function"),
        ({"function": changed, "n": [3]}, "function"),
        ({"seed": 8, "n": [3]}, "key"),
    ]:
        with pytest.raises(ValueError, match=f"different {what}, and was left untouched"):
            designed.run(checkpoint=tmp_path, **options)
    with pytest.raises(ValueError, match="is a checkpoint of study"):
        study.run(5, checkpoint=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.cpu
def test_a_stopped_study_resumes(tmp_path, computed, monkeypatch):
    compute = Runner.compute

    def stopping(self, *arguments):
        if len(computed) >= 2:
            raise KeyboardInterrupt
        return compute(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "compute", stopping)
        designed.run(checkpoint=tmp_path)
    found = designed.run(checkpoint=tmp_path)
    assert sum(computed) == 160
    chex.assert_trees_all_equal(list(found), list(designed.run()))


@pytest.mark.accelerator
def test_the_stored_checkpoint_opens_and_extends(tmp_path):
    path = shutil.copytree(ROOT / "tests" / "data" / "design_v1", tmp_path / "copy")
    before = contents(path)
    designed.run(checkpoint=path)
    assert contents(path) == before
    found = designed.run(reps=50, checkpoint=path)
    chex.assert_trees_all_close(list(found), list(designed.run(reps=50)), atol=1e-5)


def test_a_row_that_always_fails_is_named():
    def replicate(key, rho):
        x = jo.match([[0.5, 0.5], [0.9, 0.1]], rho).sample(key, 20)
        return {"agree": jnp.mean(x[:, 0] == x[:, 1]), "any": jnp.all(x < 2)}

    with pytest.warns(
        jo.JaxordWarning, match="(?s)row rho=0.9. Infeasible.*-0.333 to 0.333"
    ) as caught:
        found = jo.study(KEY, replicate, {"rho": [0.2, 0.9]}, reps=10)
    assert "rho=0.2" not in str(caught[0].message)
    assert np.isnan(found[1]["agree"]).all()
    assert found.summarize()["failed"].tolist() == [0, 0, 10, 10]


def test_mistakes_get_a_remedy():
    for options, message in [
        ({"n": [5, 8.0]}, r"row n=5.0.*\['n', 'shift'\] are floats.*100 and not 100.0"),
        ({"function": lambda key, n: 0}, "no argument for the factor 'shift'"),
        ({"function": lambda key, n, shift: 1 if shift > 0 else 0}, "jnp.where"),
        ({"function": lambda key, n, shift: None}, "returned nothing"),
        ({"n": []}, "no levels"),
        ({"n": [5, 10**12]}, "GB of memory"),
        ({"n": [5], "shift": np.arange(1000.0), "reps": 2**31}, "GB of memory"),
        ({"n": range(10**5), "shift": range(10**5)}, "limit is 1,000,000"),
    ]:
        with pytest.raises(ValueError, match=message):
            designed.run(**options)
    for function, message in [
        (lambda key: jax.random.normal(KEY), "a key that is the same"),
        (lambda key: np.random.default_rng(0).normal(), "NumPy"),
    ]:
        with pytest.raises(ValueError, match=f"{message}.*the key that it is given"):
            jo.study(KEY, function, reps=2)
    with pytest.warns(jo.JaxordWarning, match="ignores its key"):
        jo.study(KEY, lambda key: jnp.ones(2), reps=2)


def test_tables_follow_rsimsums_formulas():
    found = designed.run(reps=400)
    table = found.summarize(lambda shift: shift, level=0.9)
    assert list(table.columns[:3]) == ["n", "shift", "quantity"]
    assert table["quantity"].tolist()[:3] == ["first[0]", "first[1]", "test: difference"]
    test = jax.tree.map(lambda leaf: np.asarray(leaf, float), found[3]["test"])
    x, squares, first = test.estimate, test.stderr**2, np.asarray(found[3]["first"][:, 1])
    covered = np.mean(np.abs(x - 0.5) <= stats.t.isf(0.05, 7) * test.stderr)
    rejected, mse = np.mean(test.p_value < 0.1), np.mean((x - 0.5) ** 2)
    for name, expected in {
        "mean": (x.mean(), stats.sem(x)),
        "bias": (x.mean() - 0.5, stats.sem(x)),
        "empirical_se": (x.std(ddof=1), x.std(ddof=1) / (2 * 399) ** 0.5),
        "model_se": (squares.mean() ** 0.5, (squares.var(ddof=1) / (1600 * squares.mean())) ** 0.5),
        "rmse": (mse**0.5, stats.sem((x - 0.5) ** 2) / (2 * mse**0.5)),
        "coverage": (covered, (covered * (1 - covered) / 400) ** 0.5),
        "rejection_rate": (rejected, (rejected * (1 - rejected) / 400) ** 0.5),
    }.items():
        assert_close(table.iloc[-1][[name, f"{name}_mcse"]].astype(float), expected, 1e-6)
    assert_close(table["mean"].iloc[-2], first.mean(), 1e-6)
    assert found.summarize()["bias"].isna().all()
    assert found.summarize({"first[1]": 0.0})["bias"].notna().tolist()[:3] == [False, True, False]
    with pytest.raises(ValueError, match="truth has 2 values"):
        found.summarize([0, 1])
    lines = found.to_frame().query("n == 8 and shift == 0.5 and quantity == 'test: difference'")
    assert_close(lines[["estimate", "p_value"]].T, [x, test.p_value], 1e-7)
    assert lines["replication"].tolist() == list(range(400))


@pytest.mark.accelerator
def test_failed_fits_are_counted():
    def replicate(key, mean):
        y = jax.random.bernoulli(key, mean, (10,))
        return jo.analysis.binary(y, np.arange(10) % 2)

    found = jo.study(KEY, replicate, {"mean": [0.3]}, reps=300)
    with pytest.warns(jo.JaxordWarning, match="leaves out 31% of the replications"):
        table = found.summarize(0.0)
    # An arm with only one kind of response loses the slope, and only the first arm the intercept.
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(300))
    events = jax.vmap(lambda key: jax.random.bernoulli(key, 0.3, (10,)).reshape(5, 2).sum(0))(keys)
    is_constant = np.asarray(events) % 5 == 0
    assert table["failed"].tolist() == [is_constant[:, 0].sum(), is_constant.any(axis=1).sum()]
    assert table["failed_fits"].tolist() == [np.sum(~found[0].ok)] * 2
    assert 50 < table["failed"][1] < 150 and table["mean"].tolist() == [0.3] * 2
    assert_close(table["mean_"], np.nanmean(found[0].estimate, axis=0), 1e-6)
