"""The tests' environment, which must be set before JAX starts a backend."""

import gc
import os
from importlib.metadata import version

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests' time goes into compiling hundreds of small programs, so XLA optimises less by default.
# An XLA_FLAGS of your own, even an empty one, tests the compiler as users have it.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)

import jax
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)  # Tracing makes many small objects, and few cycles.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _strict_float64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def single(_strict_float64):
    """JAX's default mode, in which there is no float64 at all."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request, _strict_float64):
    with jax.enable_x64(request.param is np.float64):
        yield request.param
