"""A study is the one that was asked for, and its checkpoint stays whole."""

import errno
import pathlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxord as jo
from tests.studies import study
from tests.studies.test_checkpoint import contents
from tests.support import KEY, assert_close, compilations

pytestmark = pytest.mark.usefixtures("single")


def test_a_statistic_is_seen_as_it_is_now():
    settings = {"scale": 1}

    def run():
        return jo.monte_carlo(KEY, study.model(), statistic, n=5, reps=4)

    def statistic(x):
        return settings["scale"] * x.sum()

    first = run()
    with compilations() as compiled:
        run()
    assert compiled == []
    settings["scale"] = 3
    np.testing.assert_array_equal(run(), 3 * first)


@pytest.mark.slow
def test_a_changed_callback_is_another_study(tmp_path):
    def run(function, reps):
        def statistic(x):
            return jax.pure_callback(function, jnp.int32(0), x, vmap_method="sequential")

        return jo.monte_carlo(KEY, study.model(), statistic, n=5, reps=reps, checkpoint=tmp_path)

    np.testing.assert_array_equal(run(np.max, 20), run(np.max, 30)[:20])
    with pytest.raises(ValueError, match="different statistic"):
        run(np.min, 40)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key(kind, tmp_path):
    key, model = jax.random.key(3, impl=kind), jo.GaussianCopula(jo.Normal(), 0.0)

    def run(key=key, **options):
        return jo.monte_carlo(key, model, lambda x: x[:3, 0], n=3, reps=9, **options)

    results = run(checkpoint=tmp_path)
    np.testing.assert_array_equal(run(batch_size=1), results)
    assert_close(results[5], model.sample(jax.random.fold_in(key, 5), 3)[:, 0], 1e-6)
    blocks = jo.monte_carlo(key, model, lambda x: x[:: 2**19, 0], n=3 * 2**19, reps=3)
    assert len(np.unique(blocks)) == 9
    other = jax.random.wrap_key_data(
        jax.random.key_data(key), impl=({"rbg", "unsafe_rbg"} - {kind}).pop()
    )
    with pytest.raises(ValueError, match="different kind of key"):
        run(other, checkpoint=tmp_path)
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="partitionable"):
        run(checkpoint=tmp_path)


def test_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for url in ("gs://bucket/x", pathlib.Path("s3://bucket/x")):
        with pytest.raises(ValueError, match="Mount the bucket"):
            study.run(301, checkpoint=url)
    assert list(tmp_path.iterdir()) == []
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "disk" / "lost+found").mkdir(parents=True)
    study.run(301, checkpoint="~/disk")
    assert (tmp_path / "disk" / "study.npz").exists()


def test_every_damaged_part_is_named_and_no_flipped_bit_gets_through(tmp_path, monkeypatch):
    study.run(301, checkpoint=tmp_path), study.run(602, checkpoint=tmp_path)
    expected, parts = study.run(602), sorted(tmp_path.glob("part-*"))
    sound = parts[0].read_bytes()
    for position in range(sound.index(b"PK\x01\x02"), len(sound), 7):
        parts[0].write_bytes(
            sound[:position] + bytes([sound[position] ^ 64]) + sound[position + 1 :]
        )
        try:
            chex.assert_trees_all_equal(study.run(602, checkpoint=tmp_path), expected)
        except ValueError as error:
            assert f"damaged: {parts[0].name}" in str(error)
    for part in parts:
        part.write_bytes(b"")
    with pytest.raises(ValueError, match=".*".join(part.name for part in parts)):
        study.run(602, checkpoint=tmp_path)

    def fail(path):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(pathlib.Path, "read_bytes", fail)
    with pytest.raises(OSError, match="so keep it"):
        study.run(602, checkpoint=tmp_path)


def test_a_repair_that_rounds_differently_is_the_same_model(tmp_path):
    with pytest.warns(jo.RepairWarning):
        model = jo.match(jo.Binary([0.5] * 9), -0.12, repair="nearest")

    def run(shift):
        moved = model._replace(_latent=model.latent_corr + shift * (1 - np.eye(9, dtype="f4")))
        return jo.monte_carlo(KEY, moved, jnp.sum, n=5, reps=4, checkpoint=tmp_path)

    results, before = run(0), contents(tmp_path)
    np.testing.assert_array_equal(run(2e-6), results)
    with pytest.raises(ValueError, match="different model"):
        run(1e-4)
    assert contents(tmp_path) == before


def test_summaries_keep_their_digits():
    noise = np.random.default_rng(0).normal(0.01, 0.001, 1000)
    summary = jo.summarize(1e6 + noise, 1e6, 0.005, null=1e6)
    assert_close([summary.bias, summary.empirical_se], [noise.mean(), noise.std(ddof=1)], 1e-8)
    assert_close(summary.rejection_rate, np.mean(noise > 1.959964 * 0.005), 1e-7)
    assert_close(jo.summarize(1e6 + noise, 0.0).empirical_se, noise.std(ddof=1), 1e-8)
    assert_close(jax.jit(lambda x: jo.summarize(x, 1e6 + 0.01).bias)(np.full(3, 1e6)), -0.01, 1e-8)


@pytest.mark.usefixtures("single")
@pytest.mark.parametrize("n", [5000, 200_000])
def test_other_software_may_round_draws_across_thresholds(n, tmp_path, monkeypatch):
    def run(cut, scale=1.0):
        def excess(key):
            return scale * (jax.random.normal(key, (n,)) < cut).mean() - 0.5

        return jo.study(jax.random.key(0), excess, reps=256, checkpoint=tmp_path)[0]

    stored = run(0.0)
    monkeypatch.setattr("jaxord._studies.checkpoints.identity.__version__", "later")
    assert np.array_equal(run(8e-6), stored)  # About three in a million draws cross.
    for changed in [(2e-3, 1.0), (0.0, 1 + 10 / n + 2e-4)]:
        with pytest.raises(ValueError, match="different function"):
            run(*changed)
