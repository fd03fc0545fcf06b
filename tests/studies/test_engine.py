"""A study never returns another's results, never hangs, and keeps its work."""

import contextlib
import functools
import os
import random
import signal
import subprocess
import sys
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxord as jo
from jaxord._commands.demo import packaged
from jaxord._sampling.buffers import aligned_empty
from jaxord._studies.checkpoints.store import Store
from jaxord._studies.engine import runner
from jaxord._studies.engine.batches import round_width
from jaxord._studies.monte_carlo import _read_replicator
from tests.studies import study
from tests.support import KEY, ROOT, assert_close, compilations

pytestmark = pytest.mark.usefixtures("single")


def run(statistic, reps=8, n=5, **options):
    return np.asarray(jo.monte_carlo(KEY, study.model(), statistic, n=n, reps=reps, **options))


def stored(path):
    ranges = (part.stem.split("-")[1:] for part in path.glob("part-*"))
    return sum(int(end) - int(first) for first, end in ranges)


@pytest.mark.every_case
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_large_closed_over_arrays_belong_to_a_statistic(convert, tmp_path):
    def shifted(by, **options):
        w = convert(np.full(257, by, "f4"))
        return run(lambda x: jax.jit(lambda y: (y[:, 0] + w).mean())(x), n=257, **options)

    first = shifted(0, checkpoint=tmp_path)
    assert_close(shifted(100), first + 100, 1e-4)
    with pytest.raises(ValueError, match="different statistic"):
        shifted(100, checkpoint=tmp_path)
    with compilations() as compiled:
        np.testing.assert_array_equal(shifted(0), first)
    assert compiled == []


def test_changing_an_array_in_place_spoils_no_later_study():
    def shifted(w):
        return run(lambda x: (x[:, 1] + w).mean(), n=1000)

    w = aligned_empty((1000,), np.dtype("f4"))
    w[:] = np.arange(1000) % 2
    kept, first = w.copy(), shifted(w)
    w += 100
    assert_close(shifted(w), first + 100, 1e-4)
    np.testing.assert_array_equal(shifted(kept), first)


def test_a_kept_program_does_not_pin_a_float64_array():
    w = np.zeros(300)

    def shifted():
        return run(lambda x: (x[:, 1] + w).mean(), n=300)

    first = shifted()
    w += 100
    assert_close(shifted(), first + 100, 1e-4)
    w += 100
    assert_close(jnp.mean(jnp.zeros(300) + w), 200, 1e-4)
    with jax.enable_x64(True):
        assert_close(shifted().mean(), first.mean() + 200, 0.1)


def test_a_statistic_that_cannot_be_exported_is_compiled_anew(monkeypatch, tmp_path):
    monkeypatch.setattr(jax.export, "export", None)
    first, second = (np.full(999, by, "f4") for by in (0, 1))
    found = run(lambda x: (x[:, 0] + first).mean(), n=999, checkpoint=tmp_path)
    assert_close(run(lambda x: (x[:, 0] + second).mean(), n=999), found + 1, 1e-6)
    with pytest.raises(ValueError, match="different statistic"):
        run(lambda x: (x[:, 0] + second).mean(), n=999, checkpoint=tmp_path)


LINEAR_ALGEBRA = """
import jax, jax.numpy as jnp, numpy as np, jaxord as jo
key, model = jax.random.key(0), jo.GaussianCopula([[0.2, 0.3, 0.3, 0.2]] * 20, 0.3)

def statistic(x, xp=jnp):
    r = xp.corrcoef(x.T)
    own = r[None] + xp.arange(1, 65)[:, None, None] * xp.eye(20)  # A batch of its own.
    return xp.stack([
        xp.linalg.inv(r)[0, 1], xp.linalg.solve(r[1:, 1:], r[1:, 0])[0], xp.linalg.eigvalsh(r)[0],
        xp.linalg.cholesky(own).mean(), xp.linalg.inv(own).mean(), xp.linalg.svd(r)[1][0],
        xp.abs(xp.linalg.qr(own)[1]).mean(),
    ])

jo.monte_carlo(key, model, lambda x: jnp.linalg.inv(jnp.corrcoef(x.T))[0, 1], n=50, reps=20000)
found = jo.monte_carlo(key, model, statistic, n=50, reps=300)
expected = statistic(np.asarray(model.sample(jax.random.fold_in(key, 299), 50)), np)
np.testing.assert_allclose(found[299], expected, atol=1e-4)
"""


@pytest.mark.cpu
def test_linear_algebra_does_not_hang():
    """In a process of its own, so that a hang fails, and with XLA's pool as small as the cores."""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "1"}
    subprocess.run(
        [sys.executable, "-c", LINEAR_ALGEBRA], cwd=ROOT, env=environment, timeout=300, check=True
    )


def spin(x, steps):
    return lax.fori_loop(0, steps, lambda _, value: jnp.cos(value), x.mean())


@pytest.mark.cpu
def test_slow_statistics_run_few_at_a_time():
    def width(statistic):
        return round_width(_read_replicator(study.model(), statistic, 5).profile, 10**6)

    assert width(jnp.mean) == 256
    assert width(lambda x: spin(x, 10**8)) == 1
    # A loop of unknown length is quicker side by side, whether it is the user's or ours.
    assert width(lambda x: spin(x, x.sum())) == 256
    assert width(lambda x: jo.analysis.binary(x[:, 0], x[:, 1]).estimate) > 1
    assert width(lambda x: jnp.linalg.matrix_power(jnp.full((500, 500), x.mean()), 8)[0, 0]) == 1


@pytest.mark.cpu
def test_batches_follow_their_time(monkeypatch):
    sizes, compute, clock = [], runner.Runner.compute, iter(range(10**6))

    def counted(self, placed, first, end):
        sizes.append(end - first)
        return compute(self, placed, first, end)

    monkeypatch.setattr(runner.Runner, "compute", counted)
    quick = run(jnp.mean, reps=100_000)
    assert max(sizes) > 256
    sizes.clear()
    monkeypatch.setattr(runner, "time", type("Clock", (), {"perf_counter": clock.__next__}))
    np.testing.assert_array_equal(run(jnp.mean, reps=100_000), quick)
    assert max(sizes) == 256  # Now every batch seems to take a second.


def test_an_interrupt_keeps_what_has_finished(tmp_path, request):
    # A shell's background jobs inherit a handler that ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def statistic(x):
        return spin(x, 10**6 + x.sum())

    def interrupt():
        while not stored(tmp_path):
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        run(statistic, reps=10**5, checkpoint=tmp_path, batch_size=4)
    done = stored(tmp_path)
    assert 0 < done < 2000
    resumed = run(statistic, done, checkpoint=tmp_path, batch_size=4)
    np.testing.assert_array_equal(resumed, run(statistic, done, batch_size=4))


def through(function, method):
    return lambda x: jax.pure_callback(function, jnp.int32(0), x, vmap_method=method)


@pytest.mark.every_case
@pytest.mark.parametrize("method", ["sequential", "expand_dims"])
def test_callbacks_waste_few_calls_and_name_their_failure(method, tmp_path):
    seen = []

    def total(x, limit=np.inf):
        sums = np.sum(np.asarray(x), axis=(-2, -1), dtype=np.int32)
        seen.append(sums.size)
        if np.any(sums >= limit):
            raise ZeroDivisionError("too large")
        return sums

    sums = run(through(total, method), reps=1100)
    np.testing.assert_array_equal(sums, run(jnp.sum, reps=1100))
    assert 1100 <= sum(seen) < 1.03 * 1100
    failing = through(functools.partial(total, limit=sums.max()), method)
    with pytest.raises(Exception, match=f"(?s)in replication {sums.argmax()},.*too large"):
        run(failing, reps=1100, checkpoint=tmp_path)
    assert stored(tmp_path) == sums.argmax()


def test_an_interrupt_inside_a_callback_is_an_interrupt():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(through(interrupted, "sequential"))

    def failing(x):
        raise RuntimeError("This is no KeyboardInterrupt.")

    with pytest.raises(Exception, match="Your callback failed in replication 0"):
        run(through(failing, "sequential"))


GENERATOR = np.random.default_rng(0)


def noise():
    return GENERATOR.random(5)


@pytest.mark.every_case
@pytest.mark.parametrize(
    "draw",
    [
        noise,
        functools.partial(GENERATOR.normal, size=5),
        lambda: np.random.default_rng().random(5),
        lambda: np.random.rand(5),  # noqa: NPY002
        lambda: random.random(),
        lambda: jax.random.uniform(KEY, (5,)),
        lambda: jax.random.bernoulli(jax.random.PRNGKey(1), 0.5, (5,)),
        lambda: study.model().sample(KEY, 5)[:, 0],
    ],
)
def test_frozen_randomness_is_refused(draw):
    with pytest.raises(ValueError, match="every replication gets the same draw.*key"):
        _read_replicator(study.model(), lambda x: jnp.mean(x[:, 0] * draw()), 5)


def test_a_generator_in_a_module_of_the_users_is_found(tmp_path):
    helpers = types.ModuleType("helpers")
    vars(helpers).update(__file__=str(tmp_path / "helpers.py"), rng=np.random.default_rng(0))
    with pytest.raises(ValueError, match="^Your function draws from a NumPy"):
        jo.study(KEY, lambda key, sd: helpers.rng.normal() * sd, {"sd": [1.0]}, reps=2)


def test_fresh_or_deliberate_randomness_is_not():
    fixed, model = noise(), jo.GaussianCopula(jo.Binary([0.5] * 3), 0.3)
    for statistic in (
        lambda x: jnp.mean(x[:, 0] * fixed),
        lambda x: jax.random.uniform(jax.random.fold_in(KEY, x.sum())),
        lambda x: model.log_prob(x),
        through(lambda x: np.random.default_rng().integers(9, dtype="i4"), "sequential"),
    ):
        assert _read_replicator(model, statistic, 5).profile.varies


def test_the_lock_is_a_file_that_is_gone_afterwards(tmp_path):
    fcntl = pytest.importorskip("fcntl")

    @contextlib.contextmanager
    def held():
        with (tmp_path / ".lock").open("a") as file:
            yield fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    with Store(tmp_path).lock(), pytest.raises(BlockingIOError), held():
        pass
    assert list(tmp_path.iterdir()) == []
    with held(), pytest.raises(ValueError, match="in use by another run"):
        run(jnp.sum, checkpoint=tmp_path)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.cpu
def test_a_forked_child_does_not_keep_the_lock(tmp_path):
    reading, writing = os.pipe()
    with Store(tmp_path).lock():
        if (child := os.fork()) == 0:
            os.read(reading, 1)
            os._exit(0)
        with pytest.raises(ValueError, match="in use"), Store(tmp_path).lock():
            pass
    try:
        assert len(run(jnp.sum, checkpoint=tmp_path)) == 8
    finally:
        os.write(writing, b"x")
        os.waitpid(child, 0)


def test_a_power_study_of_the_real_questionnaire():
    """CI runs this on the oldest and the newest JAX. NumPy redoes the analysis."""
    data = packaged("bfi")
    shares = np.array(data["counts"]) / np.sum(data["counts"], axis=1, keepdims=True)
    model, n, reps = jo.match(shares, np.array(data["corr"])), 120, 1000

    def t_value(x, xp=jnp):
        inverse = xp.linalg.inv(xp.corrcoef(x.T))
        r = -inverse[0, 1] / xp.sqrt(inverse[0, 0] * inverse[1, 1])
        return r * xp.sqrt((n - x.shape[1]) / (1 - r**2))

    found = np.asarray(jo.monte_carlo(KEY, model, t_value, n=n, reps=reps))
    samples = (np.asarray(model.sample(jax.random.fold_in(KEY, r), n)) for r in range(20))
    assert_close(found[:20], [t_value(x, np) for x in samples], 1e-3)
    assert np.sum(np.abs(found) > 1.985) == 655  # The same on each version.


def test_a_repeated_study_of_a_fit_compiles_nothing():
    def trial(key):
        x = jax.random.normal(jax.random.wrap_key_data(jax.random.key_data(key)), (30, 1))
        return jo.analysis.linear(jo.regression.binary(0.0, x, 0.0).sample(key)[:, 0], x)

    jo.study(KEY, trial, reps=10)
    with compilations() as compiled:
        jo.study(KEY, trial, reps=10)
    assert compiled == []
