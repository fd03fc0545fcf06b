import datetime
import json
import os
import pickle

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from jaxord._models.model import Model
from tests.calls import leaf_classes
from tests.compat.saved import MODELS, SAVED, draws
from tests.support import PROBS

pytestmark = pytest.mark.usefixtures("single")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.accelerator
def test_version_1_opens_and_saves_again(name, tmp_path):
    model = jo.load(SAVED / f"{name}.jaxord")
    np.testing.assert_allclose(  # A missed visit was recorded as -1.
        np.nan_to_num(draws(model), nan=-1) if name == "ragged" else draws(model),
        np.load(SAVED / "draws.npz")[name],
        rtol=1e-5,
        atol=1e-5,
    )
    jo.save(tmp_path / "copy", model)
    chex.assert_trees_all_equal(jo.load(tmp_path / "copy"), model)
    assert os.listdir(tmp_path) == ["copy"]
    assert not any("/_" in member or member[0] == "_" for member in np.load(tmp_path / "copy"))


def test_a_saved_mixture_opens_and_saves_again(tmp_path):
    model = jo.load(SAVED / "mixture.jaxord")
    np.testing.assert_allclose(draws(model), np.load(SAVED / "mixture_draws.npy"), 1e-5, 1e-5)
    np.testing.assert_allclose(model.corr()[0], [1, 0.3, -0.2], atol=1e-5)
    np.testing.assert_allclose(model.mixture.means, jo.Mixture.skewed([1, 2, -1]).means, 1e-6)
    jo.save(tmp_path / "copy", model)
    chex.assert_trees_all_equal(jo.load(tmp_path / "copy"), model)


def test_every_class_has_a_fixture_and_labels_survive():
    assert {type(jo.load(path)) for path in SAVED.glob("*.jaxord")} == set(leaf_classes(Model))
    fitted = jo.load(SAVED / "fitted.jaxord")
    frame = jo.to_frame(fitted, draws(fitted))
    assert not frame["pet"].cat.ordered
    assert set(frame["pet"].cat.categories) == {"cat", "dog", "eel"}
    assert list(frame["price"].cat.categories) == [0.7, 3.1, 21.94]


def test_odd_labels_and_batches(tmp_path):
    labels = [True, ("a", 1), datetime.date(2020, 1, 1), pd.Interval(0, 5)]
    margins = {("wave", 1): jo.Ordinal(PROBS[2], labels=labels), 7: PROBS[0]}
    models = jax.vmap(lambda r: jo.GaussianCopula(margins, r))(np.array([0.1, 0.2]))
    jo.save(tmp_path / "m", models)
    loaded = jo.load(tmp_path / "m")
    chex.assert_trees_all_equal(loaded, models)
    assert loaded.margins[0].labels == tuple(labels)
    assert loaded.names == (("wave", 1), 7)
    for name in (object(), pd.Timedelta(days=1), np.timedelta64(5, "ns")):
        with pytest.raises(ValueError, match="cannot be saved"):
            jo.save(tmp_path / "m", jo.GaussianCopula({name: PROBS[0]}, 0.0))
    chex.assert_trees_all_equal(jo.load(tmp_path / "m"), models)


def test_float64_is_kept_or_its_loss_is_reported(tmp_path):
    with jax.enable_x64(True):
        model = jo.match(PROBS, 0.3)
        jo.save(tmp_path / "m", model)
        chex.assert_trees_all_equal(jo.load(tmp_path / "m"), model)
    with pytest.warns(jo.JaxordWarning, match="rounded to float32"):
        assert jo.load(tmp_path / "m").latent_corr.dtype == np.float32


def test_damaged_foreign_and_newer_files(tmp_path):
    sound, path = (SAVED / "factor.jaxord").read_bytes(), tmp_path / "m.npz"
    model = jo.load(SAVED / "factor.jaxord")
    refused = 0
    for position in range(0, len(sound), 23):
        path.write_bytes(sound[:position] + bytes([sound[position] ^ 16]) + sound[position + 1 :])
        try:
            chex.assert_trees_all_equal(jo.load(path), model)
        except ValueError as error:
            refused += "damaged" in str(error) or pytest.fail(str(error))
    assert refused > len(sound) / 46
    for foreign in (b"", sound[:-40], pickle.dumps([1])):
        path.write_bytes(foreign)
        with pytest.raises(ValueError, match="not a model that jaxord.save wrote"):
            jo.load(path)
    np.savez(path, x=[1])
    with pytest.raises(ValueError, match="not a model"):
        jo.load(path)
    arrays = dict(np.load(SAVED / "factor.jaxord"))
    np.savez(
        path,
        **arrays | {"header": json.dumps(json.loads(arrays["header"].item()) | {"version": 2})},
    )
    with pytest.raises(ValueError, match="Upgrade jaxord"):
        jo.load(path)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path, model = tmp_path / "m", jo.load(SAVED / "factor.jaxord")
    path.write_bytes(b"old")

    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="earlier file there is intact"):
        jo.save(path, model)
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"old"]
