"""Studies and analyses through an accelerator's branches, forced on a CPU."""

import contextlib
from unittest import mock

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from benchmarks import gpu_jobs
from jaxord._commands import check_studies
from jaxord._runtime.platform import on_cpu
from jaxord._studies.engine import runner
from tests.support import KEY
from tests.test_devices import pretending

pytestmark = pytest.mark.usefixtures("single")


@contextlib.contextmanager
def on_an_accelerator():
    """Only the engine's branches, so that JAX's caches need not be cleared."""
    with (
        mock.patch.object(runner, "on_cpu", lambda: False),
        mock.patch("jaxord._studies.engine.running.on_cpu", lambda: False),
    ):
        yield


@pytest.fixture
def fetched(monkeypatch):
    """For each batch: how many replications it computed, and how many numbers came back."""
    batches, compute = [], runner.Runner.compute

    def counted(self, placed, first, end):
        with mock.patch.object(runner, "jax", wraps=jax) as spy:
            leaves = compute(self, placed, first, end)
        (found,) = spy.device_get.call_args.args
        computed = self.share_of_device(first, end) * self.plan.jobs
        batches.append((computed, sum(leaf.size for leaf in found)))
        return leaves

    monkeypatch.setattr("jaxord._studies.engine.running._count_workers", lambda *_: 1)
    monkeypatch.setattr(runner.Runner, "compute", counted)
    return batches


def shifted(key, shift):
    return shift + jax.random.normal(key)


def run(key=KEY, reps=1001, **options):
    return jo.study(key, shifted, {"shift": np.linspace(0, 1, 7)}, reps=reps, **options)


def test_rows_share_a_round_and_nothing_more_is_fetched(fetched):
    expected = list(run())
    fetched.clear()
    with on_an_accelerator():
        chex.assert_trees_all_close(list(run()), expected, atol=1e-6)
    assert fetched == [(7 * 1001, 2 * 7 * 1001)]  # A result and its notes.


def test_keys_that_cannot_be_batched_waste_little(fetched):
    key = jax.random.key(0, impl="rbg")
    expected = list(run(key, 100))
    fetched.clear()
    with on_an_accelerator():
        chex.assert_trees_all_close(list(run(key, 100)), expected, atol=1e-6)
    computed, numbers = np.sum(fetched, axis=0)
    assert computed == 700 and numbers < 2 * 2 * 700


def test_sums_take_many_rounds_for_each_visit_to_the_host(fetched, monkeypatch):
    expected = run(reps=20_001, truth=lambda shift: shift).summarize()
    fetched.clear()
    monkeypatch.setattr(runner, "_WIDEST", 500)
    monkeypatch.setattr(runner, "_BATCH_SECONDS", 1e9)
    with on_an_accelerator():
        found = run(reps=20_001, truth=lambda shift: shift, keep=False).summarize()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-6)
    computed, numbers = np.sum(fetched, axis=0)
    assert len(fetched) < 20 and computed < 1.02 * 7 * 20_001 and numbers < computed / 100


def test_rounds_are_sized_by_the_scratch_that_the_compiler_reports(fetched, monkeypatch):
    def sorted_often(key):
        x = jax.random.normal(key, (50,))
        return sum((x * (1 + at)).sort()[at] for at in range(12))

    def widest():
        fetched.clear()
        with on_an_accelerator():
            jo.study(KEY, sorted_often, reps=5000)
        return max(computed for computed, _ in fetched)

    monkeypatch.setattr("jaxord._studies.engine.running.memory_bytes", lambda: 4e6)
    monkeypatch.setattr(runner.Runner, "_first_capacity", lambda _: 5000)
    assert 10 < widest() < 4e6 / 4 / (50 * 4)
    monkeypatch.setattr(runner.Runner, "_first_capacity", lambda _: 2)
    monkeypatch.setattr(runner, "_MANY_ROUNDS", 100)
    assert 10 < widest() < 4e6 / 4 / (50 * 4)


def every_analysis(key, effect):
    return {
        "trial": check_studies.trial(key, effect),
        "gee": check_studies.gee(key, effect),
        "tests": gpu_jobs.two_sample_tests(key, effect),
        "cfa": jo.analysis.cfa(gpu_jobs.repeated(key, effect), np.ones((4, 1), bool), categories=4),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxord.JaxordWarning")
@pytest.mark.release
def test_analyses_give_the_same_results():
    def table():
        found = jo.study(KEY, every_analysis, {"effect": [0.0, 0.5]}, reps=16).to_frame()
        return found[["quantity", "estimate", "stderr", "p_value"]]

    expected = table()
    with pretending(mock.patch("jax.default_backend", return_value="gpu")):
        found = table()
    assert expected["stderr"].notna().mean() > 0.9
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_the_device_check_resumes_in_a_second_process():
    assert check_studies.resumed_error() == 0
    assert np.abs(check_studies.summed_error(check_studies.far_from_zero, 10**6)).max() < 1e-5


def test_a_round_leaves_room_for_the_eigensolver(fetched, monkeypatch):
    def largest(key):
        return jax.numpy.linalg.eigvalsh(jax.random.normal(key, (33, 33)))[-1]

    monkeypatch.setattr("jaxord._studies.engine.running.memory_bytes", lambda: 2.0**27)
    with on_an_accelerator():
        jo.study(KEY, largest, reps=200)
    assert 4 < max(computed for computed, _ in fetched) <= 32


@pytest.mark.cpu
def test_a_study_plans_for_the_platform_of_its_mesh():
    seen = []

    def draw(key):
        seen.append(on_cpu())
        return jax.random.normal(key)

    mesh = jax.sharding.Mesh(jax.devices("cpu")[:1], "reps")
    with mock.patch("jax.default_backend", return_value="gpu"):
        jo.study(KEY, draw, reps=3, mesh=mesh)
    assert seen == [True]
