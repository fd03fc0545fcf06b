"""What the release drew and pickled."""

import pickle

import jax
import numpy as np
import pytest

import jaxord as jo
from tests.compat.cases import CASES, FOLDER, draws

RECORDED = np.load(FOLDER / "draws.npz")


def assert_same_draws(x, expected):
    assert x.dtype == expected.dtype
    np.testing.assert_allclose(x, expected, rtol=2e-5 * (x.dtype.kind == "f"))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_keys_give_the_released_draws(name, dtype):
    make, n = CASES[name]
    assert_same_draws(draws(make(), n), RECORDED[f"{name} {np.finfo(dtype).bits}"])


def test_released_pickles_load(single, tmp_path):
    for name, model in pickle.loads((FOLDER / "models.pickle").read_bytes()).items():
        make, n = CASES[name]
        assert_same_draws(draws(model, n), RECORDED[f"{name} 32"])
        assert repr(model) == repr(make())
        assert jax.tree.structure(model) == jax.tree.structure(make())
        np.testing.assert_allclose(model.mean(), make().mean(), rtol=1e-6)
        jo.save(tmp_path / "model", model)
        assert_same_draws(draws(jo.load(tmp_path / "model"), n), RECORDED[f"{name} 32"])
