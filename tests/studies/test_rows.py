"""Each row gets its own results, from a run and from a checkpoint."""

import collections
import datetime
import decimal
import enum
import functools
import gc
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import jaxord as jo
from jaxord._runtime.efforts import known_options, options_for
from jaxord._studies.engine import programs
from jaxord._studies.engine.runner import Runner
from tests.compat.studies import coins, mean_of, shifted
from tests.support import KEY, PROBS, assert_close

pytestmark = pytest.mark.usefixtures("single")
Up, Down = (collections.namedtuple(name, "size") for name in ("Up", "Down"))


def closure(shift):
    def draw(key, n):
        return shifted(shift, key, n)

    return draw


def nudged(model):
    """As another device would round it."""
    return jax.tree.map(lambda x: jnp.nextafter(x, 9 * x) if x.dtype.kind == "f" else x, model)


@pytest.fixture
def computed(monkeypatch):
    """The ranges that are computed beyond the replications that a check may replay."""
    ranges, compute = [], Runner.compute

    def counted(self, placed, first, end):
        ranges.extend([(first, end)] * (end > 256))
        return compute(self, placed, first, end)

    monkeypatch.setattr(Runner, "compute", counted)
    return ranges


LEVELS = {
    "methods": lambda: (mean_of, [model.sample for model in coins()], [0.1, 0.9]),
    "closures": lambda: (mean_of, [closure(0.0), closure(5.0)], [0, 5]),
    "partials": lambda: (mean_of, [functools.partial(shifted, x) for x in (0.0, 5.0)], [0, 5]),
    "pytree partials": lambda: (
        mean_of,
        {"a": Partial(closure(0.0)), "b": Partial(closure(5.0))},
        [0, 5],
    ),
    "named tuples": lambda: (
        lambda key, draw: shifted(draw.size * (type(draw) is Up), key, 20).mean(),
        {"up": Up(5.0), "down": Down(5.0)},
        [5, 0],
    ),
    "models in tuples": lambda: (
        lambda key, draw: draw[0].sample(key, 20)[:, 0].mean(),
        [(jo.GaussianCopula(m, 0.0),) for m in ([PROBS[0], jo.Normal()], [jo.Normal(), PROBS[0]])],
        [0.75, 0],
    ),
}


@pytest.mark.parametrize("name", LEVELS)
def test_rows_that_look_alike(name, tmp_path, computed):
    function, levels, means = LEVELS[name]()

    def run(levels):
        found = jo.study(KEY, function, {"draw": levels}, reps=300, checkpoint=tmp_path)
        assert len({str(row) for row in found.design}) == len(found)
        return [row.mean() for row in found]

    items = list(levels.items() if isinstance(levels, dict) else levels)
    assert_close(run(type(levels)(items[:1])), means[:1], 0.06)
    assert_close(run(type(levels)(items[1:])), means[1:], 0.06)
    computed.clear()
    assert_close(run(type(levels)(items[::-1])), means[::-1], 0.06)
    assert computed == []


def test_a_changed_function_of_functions_is_refused(tmp_path):
    design = {"draw": [functools.partial(shifted, x) for x in (0.0, 5.0)]}
    jo.study(KEY, mean_of, design, reps=5, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="different function"):
        jo.study(KEY, lambda key, draw: draw(key, 21).mean(), design, reps=5, checkpoint=tmp_path)


@pytest.mark.every_case
@pytest.mark.parametrize("is_factor", [False, True])
def test_a_model_that_is_rounded_differently_resumes(is_factor, tmp_path, computed):
    def run(model):
        def replicate(key, model=model):
            return model.sample(key, 20).mean()

        design = {"model": [model]} if is_factor else None
        return jo.study(KEY, replicate, design, reps=600, checkpoint=tmp_path)[0]

    first = run(jo.match(PROBS, 0.3))
    computed.clear()
    chex.assert_trees_all_equal(run(nudged(jo.match(PROBS, 0.3))), first)
    assert computed == []
    if is_factor:
        run(jo.match(PROBS, 0.3001))
        assert computed
    else:
        with pytest.raises(ValueError, match="different function"):
            run(jo.match(PROBS, 0.3001))


def test_dates_decimals_and_enums_are_their_own_labels():
    day, seen = datetime.datetime(2024, 2, 29), []
    Arm = enum.Enum("Arm", "placebo active")
    for levels, expected in [
        (np.array([day], "datetime64[ns]"), [day]),
        (pd.Series([day]), [day]),
        (np.array([3], "timedelta64[D]").astype("m8[ns]"), [datetime.timedelta(3)]),
        ([np.timedelta64(5, "ns")], [np.timedelta64(5, "ns")]),
        ([decimal.Decimal("0.1"), decimal.Decimal("0.2")], None),
        (list(Arm), None),
    ]:
        seen.clear()
        found = jo.study(
            KEY, lambda k, x: seen.append(x) or jax.random.normal(k), {"x": levels}, reps=2
        )
        assert seen == [row["x"] for row in found.design] == (expected or levels)
        assert not any(type(level) is int for level in seen)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
@pytest.mark.cpu
def test_old_programs_are_released(monkeypatch, request):
    def mappings_after(sizes):
        jo.study(KEY, lambda key, n: jax.random.normal(key, (n,)).sort(), {"n": sizes}, reps=2)
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    gc.freeze()  # Searching all that earlier tests have left would take seconds.
    request.addfinalizer(gc.unfreeze)
    monkeypatch.setattr(programs, "_MOST_KEPT", 6)
    before = mappings_after(range(2, 9))
    monkeypatch.setattr(programs, "_MOST_KEPT", 1)
    released = before - mappings_after([9])
    assert released > 0
    assert mappings_after(range(10, 16)) - before < -released / 2


def test_results_must_fit_the_host_whatever_the_device(monkeypatch):
    monkeypatch.setattr("jaxord._runtime.platform._device_memory", lambda _: 1e15)
    with pytest.raises(ValueError, match="this machine has.*keep=False"):
        jo.study(KEY, lambda key: jax.random.normal(key, (1000,)), reps=2**31)


@pytest.mark.cpu
def test_each_size_is_traced_and_lowered_once_and_then_only_traced():
    traces, lowered = [], []

    def replicate(key, n, shift):
        traces.append(n)
        return jo.analysis.t_test(shift + jax.random.normal(key, (n,)))

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            lowered.append(details["fun_name"])

    def run():
        design = {"n": [11, 12], "shift": [0.0, 0.1, 0.2]}
        traces.clear(), lowered.clear()
        jo.study(KEY, replicate, design, reps=50).summarize(lambda shift: shift)

    known_options(options_for("light"))  # Its first use tries each option on a program.
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run()
        assert (traces, lowered) == ([11, 12], ["jit(run_batch)"] * 2)
        run()
        assert (traces, lowered) == ([11, 12], [])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_small_entry_of_a_vector_is_no_rounding(tmp_path):
    def run(small):
        rates = jnp.array([small, 1], jnp.float32)
        return jo.study(
            KEY, lambda key: jax.random.uniform(key, (2,)) < rates, reps=9, checkpoint=tmp_path
        )

    run(1e-6)
    with pytest.raises(ValueError, match="different function"):
        run(5e-6)


def test_a_level_keeps_its_order_and_its_labels():
    def first(key, means):
        return next(iter(means["inner"].values())) + 0 * jax.random.normal(key)

    levels = [{"inner": {"z": 1.0, "a": 2.0}}, {"inner": {"a": 2.0, "z": 1.0}}]
    found = jo.study(KEY, first, {"means": levels}, reps=2)
    assert [found[0][0], found[1][0]] == [1, 2]
    means = [pd.Series({"z": 1.0, "a": 2.0}), pd.Series({"a": 1.0, "z": 2.0})]
    found = jo.study(KEY, lambda key, m: m["z"] + 0 * jax.random.normal(key), {"m": means}, reps=2)
    assert [found[0][0], found[1][0]] == [1, 2]
