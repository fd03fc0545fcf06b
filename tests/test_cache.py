"""The programs that are kept on disk between processes."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxord as jo
from jaxord._runtime import executables, private_cache
from jaxord._runtime.compilation import kernel
from jaxord._studies.engine import programs
from tests.support import KEY, ROOT, compilations, four_devices

SECRET = np.random.default_rng(0).normal(size=400)
pytestmark = pytest.mark.cpu


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache. JAX's own is off, since what comes from there is not stored again."""
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    monkeypatch.setenv("JAXORD_CACHE_DIR", str(tmp_path / "cache"))
    yield tmp_path / "cache"
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


def run_anew(function=lambda x: jnp.sin(x) + 1, *arguments):
    """Calls a kernel that this process has not seen, and says whether that compiled it."""

    def anew(*arguments):
        return function(*arguments)

    with compilations() as names:
        found = kernel()(anew)(*arguments or [np.float32(0)])
    return np.asarray(found).tolist(), "jit(anew)" in names


def study_anew(replicate, **options):
    programs._kept.clear()
    with compilations() as names:
        results = jo.study(KEY, lambda key, a: replicate(key), {"a": [1.0]}, reps=8, **options)
    return np.asarray(results[0]), "jit(run_batch)" in names


def test_an_entry_is_found_only_by_the_same_program_in_the_same_place(folder, monkeypatch):
    assert (run_anew(), run_anew()) == ((1, True), (1, False))
    one, two, long = np.float32(1), np.float32(2), np.arange(4000.0)
    assert run_anew(lambda x, y: x + 1, one, two) == (2, True)
    assert run_anew(lambda x, y: y + 1, one, two) == (3, True)
    assert run_anew(lambda x: (x * long).max(), one) == (3999, True)
    assert run_anew(lambda x: (x * (long + 1)).max(), one) == (4000, True)
    for owner, name, value in [
        (executables, "processor", lambda: ["another"]),
        (executables.jaxlib, "__version__", "9"),
        (executables, "_FLAGS", ()),
    ]:
        monkeypatch.setattr(owner, name, value)
        assert run_anew() == (1, True), name


def test_a_loaded_program_gives_arrays_of_the_usual_types(folder):
    def results(key, x):
        return jax.random.split(key), x + 1, x > 0, 2.0

    compiled, loaded = (kernel()(lambda *x: results(*x))(KEY, np.ones(3)) for _ in range(2))
    assert len(os.listdir(folder)) == 1
    assert list(map(jax.typeof, loaded)) == list(map(jax.typeof, compiled))
    assert not any(each.committed for each in loaded)


def test_a_damaged_entry_is_compiled_again(folder):
    run_anew()
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    run_anew(lambda x: x + 5)
    (other,) = set(folder.iterdir()) - {entry}
    for content in (b"", whole[:-9], whole[:900] + b"x" + whole[901:], other.read_bytes()):
        entry.write_bytes(content)
        assert (run_anew(), run_anew()) == ((1, True), (1, False))


def test_nothing_is_loaded_that_others_could_have_written(folder, monkeypatch):
    run_anew()
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    for path, mode in [(folder, 0o770), (folder, 0o707), (entry, 0o666)]:
        path.chmod(mode)
        assert run_anew() == (1, True)
        path.chmod(0o700)
    assert run_anew() == (1, False)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert run_anew() == (1, True)


def test_where_the_folder_is(folder, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    for nowhere in ("", str(tmp_path / "file" / "cache")):
        monkeypatch.setenv("JAXORD_CACHE_DIR", nowhere)
        assert run_anew() == run_anew() == (1, True)
    assert os.listdir(tmp_path) == ["file"]
    monkeypatch.delenv("JAXORD_CACHE_DIR")
    run_anew()
    assert len(os.listdir(tmp_path / ".cache" / "jaxord")) == 1


@pytest.mark.parametrize(("limit", "value"), [("_MOST_BYTES", 8 * 1032), ("_MOST_FILES", 8)])
def test_the_folder_is_bounded_and_loses_only_our_stalest(folder, monkeypatch, limit, value):
    monkeypatch.setattr(private_cache, limit, value)
    entries = [private_cache.entry_for(private_cache.cache_folder(), str(at)) for at in range(20)]
    (folder / "notes.txt").write_bytes(bytes(10**5))
    for at, entry in enumerate(entries):
        private_cache.write_entry(entry, bytes(1000))
        os.utime(entry, (at, at))
        assert private_cache.read_entry(entries[0]) == bytes(1000)
    assert set(folder.iterdir()) == {folder / "notes.txt", entries[0], *entries[-7:]}


@pytest.mark.every_case
@pytest.mark.parametrize("devices", [1, 4])
def test_a_loaded_study_takes_new_data_and_holds_none(folder, devices):
    mesh = Mesh(np.array(four_devices()[::-1]), "reps") if devices > 1 else None

    def on(data):
        return lambda key: jnp.sum(jax.random.normal(key, data.shape) * data) + jnp.sum(data[:3])

    first, was_compiled = study_anew(on(SECRET), mesh=mesh)
    second, is_compiled = study_anew(on(-2 * SECRET), mesh=mesh)
    assert was_compiled and not is_compiled
    assert np.array_equal(second, -2 * first)
    assert_holds_no_data(folder)


def assert_holds_no_data(folder):
    stored = b"".join(entry.read_bytes() for entry in folder.iterdir())
    assert b"confidential" not in stored
    for dtype in (np.float32, np.float64):
        assert SECRET[:2].astype(dtype).tobytes() not in stored


def test_data_stay_off_the_disk_however_they_are_closed_over(folder):
    inner = jax.jit(lambda x: jnp.sum(x * SECRET))
    margins = {
        "confidential": jo.Ordinal([0.5, 0.5], np.sort(SECRET[:2])),
        "b": jo.Ordinal([0.5, 0.5], -np.sort(-SECRET[:2])[::-1]),
    }
    model = jo.match(margins, 0.3)
    model.sample(KEY, 9), model.sample_counts(KEY, 9), model.log_prob(model.sample(KEY, 9))

    def fitted(key):
        y = model.sample(key, 400)[:, 0]
        return jo.analysis.linear(y, {"confidential": SECRET}).estimate

    study_anew(lambda key: inner(jax.random.normal(key, (400,))))
    study_anew(fitted)
    assert not study_anew(fitted)[1]
    assert_holds_no_data(folder)


SEARCH = """
import json, jax, jaxord as jo
from tests.support import compilations
key = jax.random.key(0)
with compilations() as names:
    model = jo.match([[0.3, 0.7], [0.2, 0.5, 0.3]], 0.3)
    def rejects(key, n):
        rows, counts = model.sample_counts(key, n)
        return jo.analysis.t_test(rows[:, 1], 1.0, counts=counts).p_value < 0.05
    found = jo.solve_power(key, rejects, (20.0, 2000.0), step=1, reps=500).value
    found = [found, model.sample(key, 1000).tolist()[-9:], model.sample(key, 400_000)[-9:].tolist()]
print(json.dumps([found, names]))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_of_ours(tmp_path):
    """The first two run at once, and what JAX's own cache gives the third must not spoil ours."""

    def start(ours, **settings):
        settings |= {
            "JAXORD_CACHE_DIR": str(tmp_path / ours),
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(
            [sys.executable, "-c", SEARCH], cwd=ROOT, env=os.environ | settings, **pipes
        )

    def result(process):
        output, errors = process.communicate(timeout=300)
        assert process.returncode == 0, errors
        return json.loads(output)

    (found, names), (beside, _) = map(result, [start("a"), start("a")])
    assert "jit(run_batch)" in names and found == beside
    assert result(start("b"))[0] == found
    (again, left), (after_jax, _) = map(result, [start("a"), start("b")])
    assert again == after_jax == found
    assert set(left) <= {"jit(dynamic_slice)", "jit(stage)"}
