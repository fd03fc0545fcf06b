"""The tests' environment, which must be set before JAX starts a backend."""

import collections
import gc
import os
import time
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import settings

from jaxord._runtime import efforts, usage
from tests import calls

# The workers fill the cores already, so splitting a program only adds work.
_QUICK_FLAGS = (
    "--xla_cpu_parallel_codegen_split_count=1 --xla_disable_hlo_passes=cpu-parallel-task-assigner"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
)
_CLEAR_CACHES = ("test_devices.py", "test_accelerator.py")  # That costs least at the start.
_USERS_OPTIONS = efforts._OPTIONS
_NO_OPTIMISER = "jax_disable_most_optimizations"

os.environ["JAXORD_CACHE_DIR"] = ""  # Tests of the cache name a folder of their own.
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Workers share one card.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_traceback_filtering", "off")  # The contract asks who raised an error.
usage._PATIENCE = np.inf  # What is compiled must not depend on which tests ran before.
gc.set_threshold(100_000, 50, 100)  # Tracing makes many small objects, and few cycles.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--call-everything", action="store_true", help=calls.__doc__)
    parser.addoption("--quick", action="store_true", help="Leaves out the slow tests.")
    parser.addoption("--in-full", action="append", default=[], help="A path that --quick spares.")
    parser.addoption(
        "--accelerator",
        action="store_true",
        help="Runs the tests that say most about a GPU, in float32 and with JAX as users have it.",
    )


def pytest_configure(config):
    if config.getoption("--call-everything"):
        config.pluginmanager.register(calls.Recorder())
    if config.getoption("--accelerator"):
        return
    jax.config.update("jax_num_cpu_devices", 4)
    # The time goes into compiling thousands of small programs, so XLA optimises less by default.
    # An XLA_FLAGS of your own, even an empty one, tests the compiler as users have it.
    if os.environ.setdefault("XLA_FLAGS", _QUICK_FLAGS) == _QUICK_FLAGS:
        jax.config.update(_NO_OPTIMISER, True)
        os.environ[_NO_OPTIMISER.upper()] = "1"
        efforts._OPTIONS = _USERS_OPTIONS | {"light": _USERS_OPTIONS["least"]}


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("--accelerator"):
        device = jax.devices()[0]
        terminalreporter.write_line(
            f"JAX {jax.__version__}. NO ACCELERATOR WAS FOUND: its branches ran on a CPU."
            if device.platform == "cpu"
            else f"JAX {jax.__version__}, on {device.device_kind}.",
            bold=True,
        )


@pytest.fixture(autouse=True, scope="session")
def _branches_of_an_accelerator(request):
    pretends = request.config.getoption("--accelerator") and jax.default_backend() == "cpu"
    with mock.patch("jax.default_backend", (lambda: "gpu") if pretends else jax.default_backend):
        yield


@pytest.fixture(autouse=True)
def _strict_float64(request):
    if request.node.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("concerns a CPU")
    is_double = not request.config.getoption("--accelerator")
    with jax.enable_x64(is_double), jax.numpy_rank_promotion("raise"):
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
    """Turns XLA's optimiser back on, for a test that runs for longer than it compiles."""
    before = jax.config.read(_NO_OPTIMISER)
    monkeypatch.setattr(efforts, "_OPTIONS", _USERS_OPTIONS)
    jax.config.update(_NO_OPTIMISER, False)
    yield
    jax.config.update(_NO_OPTIMISER, before)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """The quick run takes one case of each test: its first in float32, or else its first."""
    items.sort(key=_place)
    cases = collections.defaultdict(list)
    for item in items:
        cases[item.path, item.originalname].append(item)
    chosen = [next(filter(_runs_in_float32, own), own[0]) for own in cases.values()]
    for item in set(items) - set(chosen):
        if not item.get_closest_marker("every_case"):
            item.add_marker(pytest.mark.slow)
    for own in cases.values():
        _alternate_precisions(own)
    if config.getoption("--accelerator"):
        items[:] = [item for item in chosen if item.get_closest_marker("accelerator")]
    elif config.getoption("--quick"):
        in_full = tuple(config.getoption("--in-full"))
        items[:] = [
            item
            for item in items
            if item.nodeid.startswith(in_full)
            or not any(map(item.get_closest_marker, ("slow", "release")))
        ]


def _place(item):
    """Tests that share programs run together, and so in one worker."""
    entry = _parameter(item, "entry") if item.path.name == "test_rules.py" else None
    return item.path.name not in _CLEAR_CACHES, item.path, getattr(entry, "name", "")


def _alternate_precisions(cases):
    """Marks one precision of each of a test's cases, by turns, if it has several."""
    double, single = (
        [case for case in cases if _parameter(case, "dtype") is dtype]
        for dtype in (np.float64, np.float32)
    )
    if len(double) == len(single) > 1:
        for case in (*double[::2], *single[1::2]):
            case.add_marker(pytest.mark.release)


def _runs_in_float32(item):
    return _parameter(item, "dtype") is np.float32


def _parameter(item, name):
    return item.callspec.params.get(name) if hasattr(item, "callspec") else None
