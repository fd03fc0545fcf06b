"""The tests' environment, which must be set before JAX starts a backend."""

import collections
import gc
import os
import time
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests' time goes into compiling hundreds of small programs, so XLA optimises less by default.
# An XLA_FLAGS of your own, even an empty one, tests the compiler as users have it.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    # The workers fill the cores already, so splitting a program only adds work.
    " --xla_cpu_parallel_codegen_split_count=1 --xla_disable_hlo_passes=cpu-parallel-task-assigner"
    + " --xla_cpu_use_fusion_emitters=false"
    * version("jaxlib").startswith("0.10."),
)

import jax
import numpy as np
import pytest
from hypothesis import settings

from jaxord._runtime import compilation, usage
from tests import calls

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)
usage._PATIENCE = np.inf  # What is compiled must not depend on which tests ran before.
gc.set_threshold(100_000, 50, 100)  # Tracing makes many small objects, and few cycles.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _strict_float64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each compiled kernel maps some memory, and Linux aborts a process at 65,530 maps."""
    start, maps = time.perf_counter(), Path("/proc/self/maps")
    yield
    compiled = time.perf_counter() - start > 1
    if compiled and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def single(_strict_float64):
    """JAX's default mode, in which there is no float64 at all."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request, _strict_float64):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def optimised(monkeypatch):
    """Turns XLA's optimiser back on for samplers and studies, in tests that wait for them."""
    usual = compilation.compiler_options
    level = {"xla_backend_optimization_level": 2}
    monkeypatch.setattr(
        compilation,
        "compiler_options",
        lambda effort: usual(effort) | (level if effort in ("wide", "one core", "light") else {}),
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """The quick run takes one case of each test: its first in float32, or else its first."""
    items.sort(key=lambda item: item.path.name != "test_devices.py")  # It clears JAX's caches.
    cases = collections.defaultdict(list)
    for item in items:
        if not item.get_closest_marker("every_case"):
            cases[item.path, item.originalname].append(item)
    for own in cases.values():
        quick = next(filter(_runs_in_float32, own), own[0])
        for item in own:
            if item is not quick:
                item.add_marker(pytest.mark.slow)
    if config.getoption("--quick"):
        in_full = tuple(config.getoption("--in-full"))
        items[:] = [
            item
            for item in items
            if item.nodeid.startswith(in_full) or not item.get_closest_marker("slow")
        ]
    slow_only = tuple(config.getoption("--slow-only"))
    items[:] = [
        item
        for item in items
        if item.get_closest_marker("slow") or not item.nodeid.startswith(slow_only)
    ]


def _runs_in_float32(item):
    return hasattr(item, "callspec") and item.callspec.params.get("dtype") is np.float32


def pytest_addoption(parser):
    parser.addoption("--call-everything", action="store_true", help=calls.__doc__)
    parser.addoption("--quick", action="store_true", help="Leaves out the slow tests.")
    parser.addoption("--in-full", action="append", default=[], help="A path that --quick spares.")
    parser.addoption(
        "--slow-only", action="append", default=[], help="A path that has run --quick."
    )


def pytest_configure(config):
    if config.getoption("--call-everything"):
        config.pluginmanager.register(calls.Recorder())
