"""What the release drew and pickled."""

import json
import pickle

import jax
import numpy as np
import pytest

import jaxord as jo
from tests.calls import returned_classes
from tests.compat import returned
from tests.compat.cases import CASES, FOLDER, draws

RECORDED = np.load(FOLDER / "draws.npz")


def assert_same_draws(x, expected):
    assert x.dtype == expected.dtype
    np.testing.assert_allclose(x, expected, rtol=2e-5 * (x.dtype.kind == "f"))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.accelerator
def test_keys_give_the_released_draws(name, dtype):
    make, n = CASES[name]
    assert_same_draws(draws(make(), n), RECORDED[f"{name} {np.finfo(dtype).bits}"])


def with_tables_alone(model):
    """A pickle holds the tables of its margins, and not the formulas that they came from."""
    has_margins = "margins" in vars(model)
    return model._replace(margins=model.margins._replace(_exact=None)) if has_margins else model


@pytest.mark.accelerator
def test_released_pickles_load(single, tmp_path):
    for name, model in pickle.loads((FOLDER / "models.pickle").read_bytes()).items():
        make, n = CASES[name]
        assert_same_draws(draws(model, n), RECORDED[f"{name} 32"])
        assert repr(model) == repr(make())
        assert jax.tree.structure(model) == jax.tree.structure(with_tables_alone(make()))
        np.testing.assert_allclose(model.mean(), make().mean(), rtol=1e-6)
        jo.save(tmp_path / "model", model)
        assert_same_draws(draws(jo.load(tmp_path / "model"), n), RECORDED[f"{name} 32"])


PICKLES = np.load(returned.FOLDER / "pickles.npz")
READINGS = json.loads((returned.FOLDER / "readings.json").read_text())


@pytest.mark.every_case
@pytest.mark.parametrize("name", READINGS)
def test_every_returned_object_opens(name, single):
    found = pickle.loads(PICKLES[name].tobytes())
    assert " object at " not in repr(found)
    for copy in (found, pickle.loads(pickle.dumps(found))):
        read, recorded = returned.readings(copy), np.array(READINGS[name])
        if name in ("study", "summed study"):  # Sharpened errors allow for skew, and so have grown.
            columns = copy.summarize().select_dtypes("number").columns
            is_error = np.resize(columns.str.endswith("_mcse"), len(read))
            assert not np.any((read < 0.9999 * recorded) & is_error)
            read, recorded = read[~is_error], recorded[~is_error]
        np.testing.assert_allclose(read, recorded, 1e-4, 1e-6)


def test_a_pickled_mixture_opens(single):
    model, mixture = pickle.loads((returned.FOLDER / "mixture.pickle").read_bytes())
    np.testing.assert_allclose(model.corr()[0], [1, 0.3, -0.2], atol=1e-5)
    np.testing.assert_allclose(mixture.scales, jo.Mixture.skewed([1, 2, -1]).scales, 1e-6)


def test_every_returned_class_has_a_pickle(single):
    recorded = {type(pickle.loads(PICKLES[name].tobytes())) for name in READINGS}
    recorded |= set(map(type, pickle.loads((FOLDER / "models.pickle").read_bytes()).values()))
    recorded |= set(map(type, pickle.loads((returned.FOLDER / "mixture.pickle").read_bytes())))
    assert set(returned_classes()) <= recorded


def test_a_pickled_fit_is_the_same_kind_of_fit_as_a_new_one(single):
    pairs = (pickle.loads(PICKLES[name].tobytes()) for name in READINGS if "nested" in name)
    assert [tuple(full._form) for full, _ in pairs] == [
        ("cumulative", "logit", None, 3),
        ("binary", "logit", 21, 2),
        ("baseline-category", None, None, 3),
    ]
