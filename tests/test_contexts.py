"""The main jobs under each of JAX's contexts, and on other kinds of machine."""

import ctypes
import math
import os
import sys
from types import SimpleNamespace
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from jaxord._runtime import machine, platform, threads
from jaxord._sampling.buffers import aligned_empty
from tests.support import CORR, KEY, PROBS, four_devices

ROWS = baseline.sample(np.random.default_rng(0), PROBS, CORR, 500)
CONTEXTS = {
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("a",), devices=jax.devices()[:1])),
    "mesh of four": lambda: jax.set_mesh(jax.make_mesh((4,), ("a",), devices=four_devices())),
    "strict promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "debug_nans": lambda: jax.debug_nans(True),
    "transfer guard": lambda: jax.transfer_guard("disallow"),
    "default device": lambda: jax.default_device(jax.devices()[-1]),
}


def total(x):
    return jnp.sum(x)


def main_jobs(model, key):
    return {
        "match": lambda: jo.match(PROBS, CORR).latent_corr,
        "match near a bound": lambda: jo.match(jo.Binary([0.5, 0.5]), 0.9).latent_corr,
        "mixed": lambda: jo.match([PROBS[1], jo.Poisson(3.0), stats.gamma(2)], 0.3).corr(),
        "bounds": lambda: jo.corr_bounds(PROBS),
        "nearest": lambda: jo.nearest_corr(1.8 * np.eye(3) - 0.8),
        "polychoric": lambda: jo.polychoric(ROWS).stderr,
        "fit": lambda: jo.fit(ROWS).latent_corr,
        "small sample": lambda: model.sample(key, 10, dtype=np.int8),
        "large sample": lambda: model.sample(key, 400_000, dtype=np.int8),
        "stream": lambda: list(jo.stream(key, model, 400_000, chunk_size=300_000)),
        "log_prob": lambda: model.pairwise_log_prob(ROWS[:5]),
        "regression": lambda: jo.regression.cumulative([-1, 1], np.zeros((4, 2)), 0.5).sample(key),
        "monte_carlo": lambda: jo.monte_carlo(key, model, total, n=10, reps=20),
        "summarize": lambda: jo.summarize(ROWS, 0.5, 1.0).coverage,
    }


@pytest.mark.parametrize("name", CONTEXTS)
def test_the_main_jobs_under_each_context(name, single):
    jobs = main_jobs(jo.match(PROBS, CORR), jax.random.key(0))
    expected = {job: jax.device_get(run()) for job, run in jobs.items()}
    with CONTEXTS[name]():
        found = {job: jax.device_get(run()) for job, run in jobs.items()}
    chex.assert_trees_all_close(found, expected, atol=1e-5)


def test_a_type_is_checked_without_an_implicit_fetch(single, monkeypatch):
    """A CPU's transfer guard lets every fetch pass, so this watches NumPy's way in."""
    model, convert = jo.match(PROBS, CORR), np.asarray

    def watched(value, *args, **kwargs):
        own = sys._getframe(1).f_globals["__name__"].startswith("jaxord")
        assert not (own and isinstance(value, jax.Array)), "an implicit fetch"
        return convert(value, *args, **kwargs)

    monkeypatch.setattr(np, "asarray", watched)
    assert model._read_dtype(np.int8) == np.int8


def test_the_default_device_decides_the_platform_and_the_memory():
    device = mock.Mock(platform="gpu", **{"memory_stats.return_value": {"bytes_limit": 123}})
    with mock.patch.object(platform, "_chosen_device", return_value=device):
        assert (platform.on_cpu(), platform.memory_bytes()) == (False, 123)
    with mock.patch("jax.default_backend", return_value="gpu"):
        assert not platform.on_cpu()
        for chosen in (jax.devices("cpu")[-1], "cpu"):
            with jax.default_device(chosen):
                assert platform.on_cpu() and platform.memory_bytes() == machine.usable_memory()


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda a: jo.GaussianCopula(PROBS, a), CORR),
        (lambda a: jo.StudentCopula(PROBS, a, 4.0), CORR),
        (lambda a: jo.MixtureCopula(PROBS, a, jo.Mixture.skewed(1.0)), CORR),
        (lambda a: jo.FactorCopula(PROBS, a), [[0.5], [0.4], [0.3]]),
        (lambda a: jo.GaussianCopula(a, 0.3), [[0.5, 0.5], [0.25, 0.75]]),
        (lambda a: jo.Normal(a, a), [1.0, 2.0]),
        (lambda a: jo.Ordinal([0.5, 0.5], values=a), [0.5, 2.0]),
        (lambda a: jo.regression.binary(0.0, a, 0.5), np.ones((4, 3))),
        (lambda a: jo.regression.binary(0.0, np.ones((4, 3)), a), CORR),
        (lambda a: jo.urn_ar(PROBS[1], a, 4), [0.5]),
    ],
)
def test_a_model_owns_its_arrays(make, values, dtype):
    given = aligned_empty(np.shape(values), np.dtype(dtype))
    given[...] = values
    model = make(given)
    before = [np.array(leaf) for leaf in jax.tree.leaves(model)]
    given[...] = 0
    chex.assert_trees_all_equal(jax.device_get(jax.tree.leaves(model)), before)


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    def lay_out(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        machine.usable_memory.cache_clear(), machine._cpu_quota.cache_clear()

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(96), raising=False)
    monkeypatch.delenv("JAXORD_NUM_THREADS", raising=False)
    yield lay_out
    machine.usable_memory.cache_clear(), machine._cpu_quota.cache_clear()


@pytest.mark.cpu
def test_nested_limits_of_containers(control_groups):
    files = {"job/memory.max": "2000", "job/step/memory.max": "max", "memory.max": "9000"}
    files |= {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}
    control_groups("0::/job/step\n", files)
    assert (platform.memory_bytes(), threads.cores()) == (2000, 3)
    files = {"memory/a/memory.limit_in_bytes": "1000", "cpu/a/b/cpu.cfs_quota_us": "-1"}
    files |= {"cpu/a/cpu.cfs_quota_us": "200000", "cpu/a/cpu.cfs_period_us": "100000"}
    control_groups("4:memory:/a/b\n3:cpu,cpuacct:/a/b\n", files)
    assert (platform.memory_bytes(), threads.cores()) == (1000, 2)


@pytest.mark.cpu
def test_one_setting_caps_the_threads(control_groups, monkeypatch):
    control_groups("", {})
    assert threads.programs_at_once() == 192
    monkeypatch.setenv("JAXORD_NUM_THREADS", "3")
    assert threads.cores() == threads.programs_at_once() == 3
    monkeypatch.setenv("JAXORD_NUM_THREADS", "0")
    with pytest.raises(ValueError, match="JAXORD_NUM_THREADS is '0'"):
        threads.cores()


@pytest.mark.cpu
def test_many_cores_and_little_memory_can_stream(control_groups, single):
    control_groups("", {"memory.max": str(2 * 10**9)})
    chunk = next(jo.stream(KEY, jo.GaussianCopula(PROBS, CORR), 10**10))
    assert 10**7 < chunk.nbytes < 2e9 / 8


@pytest.mark.cpu
def test_without_sysconf(control_groups, monkeypatch, single):
    def report(status):
        status[1] = 8 * 10**9
        return 1

    monkeypatch.delattr(os, "sysconf")
    control_groups("", {})
    assert platform.memory_bytes() == math.inf
    model = jo.GaussianCopula(PROBS, CORR)
    with mock.patch.object(threads, "ThreadPoolExecutor", wraps=threads.ThreadPoolExecutor) as pool:
        model.sample(KEY, 10**6)
    assert pool.call_args.args[0] > 1
    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=report))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.setattr(machine, "sys", SimpleNamespace(platform="win32"))
    control_groups("", {})
    with pytest.raises(ValueError, match="has 8.0 GB of memory"):
        model.sample(KEY, 10**9)


@pytest.mark.every_case
@pytest.mark.parametrize(
    "call",
    [
        lambda: jo.mvn_logcdf(np.zeros(1_000_000), 0.5),
        lambda: jo.mvn_logcdf(np.zeros(3), 0.5, draws=10**12),
        lambda: jo.GaussianCopula(PROBS, CORR).log_prob(ROWS, draws=10**12),
        lambda: jo.regression.binary(0.0, np.ones((4, 3)), 0.5).log_prob(
            np.ones((4, 3)), draws=10**12
        ),
        lambda: jo.regression.binary(0.0, np.ones((1, 1_000_000)), 0.5),
        lambda: jo.population(jo.Binary([0.5] * 39), 0.1, size=10**12),
        lambda: jo.population(jo.Binary([0.5] * 50), 0.1, size=10**12),
        lambda: jo.structures.exchangeable(1_000_000, 0.5),
    ],
)
def test_oversize_input_is_refused(call):
    with pytest.raises(ValueError, match="GB of memory"):
        call()
