import jax
import numpy as np
import pytest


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
