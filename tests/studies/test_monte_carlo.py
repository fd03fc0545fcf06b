import functools
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxord as jo
from jaxord._margins.collection import stack_of
from jaxord._sampling import tiles
from jaxord._studies.engine.batches import Plan, batch_program, replicated
from jaxord._studies.monte_carlo import _read_replicator
from tests.studies import study
from tests.support import KEY, PROBS, SIGMAS, assert_close, four_devices

pytestmark = pytest.mark.usefixtures("single")


@pytest.mark.accelerator
def test_replications_can_be_regenerated_and_ignore_the_batch_size():
    results = study.run(301)
    for r in (0, 300):
        sample = study.model().sample(jax.random.fold_in(jax.random.key(7), r), study.ROWS)
        chex.assert_trees_all_close(
            jax.tree.map(lambda x, r=r: x[r], results), study.statistic(sample)
        )
    for batch_size in (1, 7):
        chex.assert_trees_all_equal(study.run(301, batch_size=batch_size), results)
    assert study.run(0)["first"].shape == (0, 2)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "kind"), [((4,), AxisType.Auto), ((2, 2), AxisType.Explicit)])
def test_four_devices(shape, kind):
    names = ("a", "b")[: len(shape)]
    mesh = jax.make_mesh(shape, names, (kind,) * len(shape), devices=four_devices())
    expected = study.run(301)
    chex.assert_trees_all_equal(study.run(301, mesh=mesh, batch_size=64), expected)
    with jax.set_mesh(mesh):
        inside = jax.jit(lambda: study.run(301, mesh=mesh))()
    chex.assert_trees_all_equal(jax.device_get(inside), jax.device_get(expected))
    replicator = _read_replicator(study.model(), study.statistic, study.ROWS)
    inputs = replicated((KEY, study.model()), mesh)
    run = batch_program(replicator, replicator.snapshot.outputs, Plan(16, 1, 1, mesh, False), None)
    program = jax.jit(run).lower(*inputs, None, np.zeros(3, np.uint32))
    text = program.compile().as_text()
    assert "partition-id" in text
    assert not any(
        word in text for word in ("all-reduce", "all-gather", "all-to-all", "collective")
    )


@pytest.mark.parametrize(("d", "n"), [(10, 200), (130, 20)])
def test_continuous_draws_are_identical_to_the_last_digit(d, n):
    model = jo.GaussianCopula(jo.Normal(np.zeros(d)), 0.3)
    key = jax.random.fold_in(KEY, 5)
    expected = jax.jit(lambda model, key: model.sample(key, n))(model, key)
    for batch_size in (None, 1):
        draws = jo.monte_carlo(KEY, model, jnp.asarray, n=n, reps=40, batch_size=batch_size)
        np.testing.assert_array_equal(draws[5], expected)
    # A small eager sample is cut from a larger product, whose d terms XLA may add in another order.
    rounding = d * np.finfo(np.float32).eps if tiles.can_draw(stack_of(model.margins), n) else 0
    np.testing.assert_allclose(model.sample(key, n), expected, rtol=0, atol=rounding)


def test_a_grid_of_scenarios_is_traced_once():
    chex.clear_trace_counter()

    @chex.assert_max_traces(1)
    def product(x):
        return jnp.mean(x[:, 0] * x[:, 1])

    build = jax.vmap(lambda rho: jo.GaussianCopula(jo.Normal([0, 0]), rho))
    rhos = np.array([-0.5, 0.0, 0.8])
    run = functools.partial(jo.monte_carlo, KEY, statistic=product, n=50, reps=400)
    results = np.asarray(run(build(rhos)))
    assert results.shape == (400, 3)
    assert np.all(np.abs(results.mean(0) - rhos) < SIGMAS * results.std(0) / 20)
    chex.clear_trace_counter()  # Each call traces it once.
    assert_close(jax.vmap(run)(build(rhos)).T, results, 1e-6)
    chex.clear_trace_counter()
    faulty = build(np.array([-0.5, 1.5, 0.8]))
    assert np.isnan(jax.vmap(run)(faulty)).all(axis=1).tolist() == [False, True, False]
    with pytest.raises(ValueError, match=r"invalid in scenarios \[\[1\]\]"):
        run(faulty)


def test_regression_and_urn_models():
    model = jo.regression.binary(0.0, np.zeros((6, 2)), 0.5)
    draws = jo.monte_carlo(KEY, model, lambda y: y, reps=5)
    np.testing.assert_array_equal(draws[3], model.sample(jax.random.fold_in(KEY, 3)))
    with pytest.raises(ValueError, match="Leave n out"):
        jo.monte_carlo(KEY, model, jnp.mean, n=6, reps=5)
    urn = jo.urn_ar(PROBS[1], 0.5, 4)
    draws = jo.monte_carlo(KEY, urn, lambda y: y, n=3, reps=5)
    np.testing.assert_array_equal(draws[3], urn.sample(jax.random.fold_in(KEY, 3), 3))
    with pytest.raises(ValueError, match="Pass n"):
        jo.monte_carlo(KEY, urn, jnp.mean, reps=5)


def test_progress_bar(capsys, monkeypatch):
    study.run(301)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxord._runtime.progress._LONG_RUN_SECONDS", 0)
    study.run(301)
    assert "301/301 [00:00<00:00" in capsys.readouterr().err
    study.run(301, progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.accelerator
def test_stream_gives_the_rows_of_sample():
    model, n = study.model(), 700_001
    whole = model.sample(KEY, n)
    for chunk_size in (None, 100_003):
        chunks = list(jo.stream(KEY, model, n, chunk_size=chunk_size))
        np.testing.assert_array_equal(np.concatenate(chunks), whole)
    assert list(map(len, chunks)) == [100_003] * 6 + [99_983]
    assert list(jo.stream(KEY, model, 0)) == []


def test_stream_does_not_repeat_past_two_to_the_32():
    from jaxord._sampling.drivers import _chunk

    rows = 2**18
    first, *later = (
        _chunk(
            KEY,
            study.model(),
            np.uint32(start // rows),
            np.int32(0),
            size=rows,
            rows=rows,
            dtype=np.dtype("i4"),
        )
        for start in (0, 2**31, 2**32, 2**33)
    )
    np.testing.assert_array_equal(
        next(jo.stream(KEY, study.model(), 2**34, chunk_size=rows)), first
    )
    for chunk in later:
        assert abs(np.corrcoef(first[:, 1], chunk[:, 1])[0, 1]) < SIGMAS / rows**0.5
