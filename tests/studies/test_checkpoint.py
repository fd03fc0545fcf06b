import os
import shutil
import socket
import subprocess
import sys
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxord as jo
from jaxord._studies.engine.runner import Runner
from tests.studies import study
from tests.support import ROOT, four_devices

pytestmark = pytest.mark.usefixtures("single")
FIXTURE = ROOT / "tests" / "data" / "checkpoint_v1"


def contents(path):
    return {entry.name: entry.read_bytes() for entry in path.iterdir()}


@pytest.fixture
def launch(tmp_path):
    children = []

    def start(devices=1, **options):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        command = [
            sys.executable,
            "-m",
            "tests.studies.study",
            tmp_path / f"{len(children)}.npz",
            *flags,
        ]
        environment = {
            **os.environ,
            "JAX_NUM_CPU_DEVICES": str(devices),
            "JAX_PLATFORMS": "cpu",
            "JAX_ENABLE_X64": "0",
        }
        children.append(
            subprocess.Popen(command, cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True)
        )
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


def test_extends_without_rewriting_or_recomputing(tmp_path, monkeypatch):
    study.run(301, checkpoint=tmp_path)
    before = contents(tmp_path)
    chex.assert_trees_all_equal(study.run(602, checkpoint=tmp_path), study.run(602))
    assert before.items() < contents(tmp_path).items()
    expected = study.run(301)
    monkeypatch.setattr(Runner, "compute", lambda *_: pytest.fail("recomputed"))
    chex.assert_trees_all_equal(study.run(301, checkpoint=tmp_path), expected)


def test_another_study_is_refused_and_nothing_is_touched(tmp_path):
    def below(limit):
        return lambda x: jnp.mean(x) < limit

    same = {"key": jax.random.key(7), "model": study.model(), "statistic": below(0.9), "n": 30}
    jo.monte_carlo(**same, reps=9, checkpoint=tmp_path)
    before = contents(tmp_path)
    for name, other in [
        ("key", jax.random.key(8)),
        ("model", jo.GaussianCopula(study.model().margins, 0.5001)),
        ("n", 31),
        ("statistic", below(0.9000001)),
        ("statistic", jnp.mean),
    ]:
        with pytest.raises(ValueError, match=f"different {name}, and was left untouched"):
            jo.monte_carlo(**{**same, name: other}, reps=20, checkpoint=tmp_path)

    def renamed(x):
        return jnp.mean(x) < 0.9

    assert len(jo.monte_carlo(**{**same, "statistic": renamed}, reps=9, checkpoint=tmp_path)) == 9
    assert contents(tmp_path) == before


def test_damage_is_reported(tmp_path):
    study.run(301, checkpoint=tmp_path)
    for entry in list(tmp_path.iterdir()):
        sound = entry.read_bytes()
        middle = sound.index(b"\x93NUMPY") + 130
        for broken in (b"", sound[:-30], sound[:middle] + b"\xff" + sound[middle + 1 :]):
            entry.write_bytes(broken)
            with pytest.raises(ValueError, match=f"damaged: {entry.name}"):
                study.run(301, checkpoint=tmp_path)
            assert entry.read_bytes() == broken
        entry.write_bytes(sound)
    (tmp_path / "study.npz").unlink()
    with pytest.raises(ValueError, match="study.npz is missing"):
        study.run(301, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="not a checkpoint"):
        study.run(301, checkpoint=tmp_path.parent)


def test_version_1_opens_extends_and_still_knows_its_statistic(tmp_path, monkeypatch):
    path = shutil.copytree(FIXTURE, tmp_path / "copy")

    def shifted(x):
        return study.statistic(x[::-1])

    with pytest.raises(ValueError, match="different statistic"):
        jo.monte_carlo(jax.random.key(7), study.model(), shifted, n=30, reps=301, checkpoint=path)
    results = study.run(301, checkpoint=path)
    with np.load(next(FIXTURE.glob("part-0000000000-*"))) as part:
        np.testing.assert_array_equal(results["first"][: len(part["leaf_1"])], part["leaf_1"])
    chex.assert_trees_all_close(results, study.run(301))
    monkeypatch.setattr("jaxord._studies.checkpoints.store.VERSION", 0)
    with pytest.raises(ValueError, match="Upgrade jaxord"):
        study.run(301, checkpoint=path)


@pytest.mark.slow
@pytest.mark.cpu
def test_killed_run_resumes_on_more_devices(tmp_path, launch):
    path = tmp_path / "checkpoint"
    child = launch(reps=10**6, batch_size=3, checkpoint=path)
    while len(list(path.glob("part-*"))) < 3:
        assert child.poll() is None, child.communicate()[1]
        time.sleep(0.002)
    with pytest.raises(ValueError, match="in use by another run"):
        study.run(301, checkpoint=path)
    child.kill()
    child.wait()
    (path / ".unfinished-write").write_bytes(b"PK")  # As a kill during a write leaves.
    parts = sorted(path.glob("part-*"))
    parts[1].unlink()  # The remedy for a damaged part.
    reps = int(parts[-1].stem.split("-")[2]) + 500
    mesh = jax.make_mesh((4,), ("reps",), devices=four_devices())
    chex.assert_trees_all_equal(
        study.run(reps, checkpoint=path, mesh=mesh, batch_size=64), study.run(reps)
    )
    assert not list(path.glob(".unfinished*"))


@pytest.mark.slow
def test_full_disk_loses_nothing(tmp_path, launch):
    path = tmp_path / "checkpoint"
    study.run(301, checkpoint=path)
    before = contents(path)
    child = launch(reps=5000, checkpoint=path, file_limit=4096)
    assert "What was saved before is intact" in child.communicate(timeout=300)[1]
    assert contents(path) == before
    chex.assert_trees_all_equal(study.run(602, checkpoint=path), study.run(602))


@pytest.mark.slow
@pytest.mark.cpu
def test_two_processes_over_loopback(tmp_path, launch):
    path = tmp_path / "checkpoint"
    study.run(301, checkpoint=path)
    study.summed(301, checkpoint=tmp_path / "sums")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = {"devices": 2, "reps": 602, "batch_size": 100, "checkpoint": path, "port": port}
    options["summed"], table = tmp_path / "sums", study.summed(6020, keep=True)
    for process, child in enumerate([launch(process=i, **options) for i in range(2)]):
        errors = child.communicate(timeout=300)[1]
        assert child.returncode == 0, errors
        chex.assert_trees_all_equal(dict(np.load(tmp_path / f"{process}.npz")), study.run(602))
        found = dict(np.load(tmp_path / f"{process}.npz.summed.npz"))
        chex.assert_trees_all_close(found, table, rtol=1e-5)
    parts = sorted(entry.name for entry in (tmp_path / "sums").rglob("part-*"))
    assert parts[-1].endswith("6020.npz") and any("part-0000000301" in name for name in parts)
    assert max(entry.name for entry in path.glob("part-*")).endswith("602.npz")
