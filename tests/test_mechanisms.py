"""The few mechanisms that every kernel is built from."""

import itertools
from types import SimpleNamespace
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxord as jo
from jaxord._base.placement import is_eager, is_traced, may_visit_host
from jaxord._numerics.roots import solve_correlation, with_slope
from jaxord._runtime import loops, sizes, usage
from jaxord._runtime.compilation import jit_if_traced, kernel
from jaxord._runtime.control import run_if
from tests.support import CORR, KEY, PROBS, assert_close, tolerance


class Found(NamedTuple):
    inverse: jax.Array
    least: jax.Array
    scale: jax.Array


def test_a_shape_that_is_used_much_gets_its_own_program(monkeypatch):
    shapes, clock = [], itertools.count()
    monkeypatch.setattr(usage, "_PATIENCE", 3.0)
    monkeypatch.setattr(usage, "time", SimpleNamespace(perf_counter=lambda: next(clock)))

    @kernel(pad={"x": sizes.PER_VARIABLE}, crop=sizes.PER_VARIABLE)
    def double(x):
        shapes.append(x.shape)
        return 2 * x

    for calls, size, compiled in ((5, 3, [(32,)]), (5, 3, [(32,), (3,)]), (5, 4, [(32,), (3,)])):
        for _ in range(calls):
            found = double(np.arange(size))
            assert isinstance(found, np.ndarray) and found.tolist() == list(range(0, 2 * size, 2))
        assert shapes == compiled


@pytest.mark.slow
def test_a_program_of_its_own_changes_only_the_rounding(monkeypatch, dtype):
    def work():
        model = jo.match(PROBS, CORR)
        x = model.sample(KEY, 500)
        found = jo.polychoric(x)
        return model.latent_corr, x, found.corr, found.stderr, jo.fit(x).latent_corr

    early = work()
    monkeypatch.setattr(usage.Usage, "is_hot", lambda *_: True)
    chex.assert_trees_all_close(work(), early, atol=tolerance(dtype, 1e-12, 2e-6), rtol=0)


def test_a_kernel_pads_crops_and_compiles_once_for_a_class():
    shapes = []

    @kernel(
        pad={
            "matrix": sizes.CORRELATION_MATRIX,
            "cuts": sizes.Axes(sizes.VARIABLES, sizes.CATEGORIES, fill=np.inf),
        },
        crop=[sizes.PER_PAIR, sizes.PER_VARIABLE, sizes.AS_IS],
    )
    def work(matrix, cuts, scale, *, power):
        shapes.append(cuts.shape)
        return Found(jnp.linalg.inv(matrix), cuts.min(axis=1), scale**power)

    def check(d, k, run=work, place=np.asarray):
        cuts = 1.0 + np.arange(d * k).reshape(d, k)
        found = run(place(2 * np.eye(d)), cuts, np.array([3.0]), power=2)
        for ours, expected in zip(found, (np.eye(d) / 2, cuts[:, 0], [9]), strict=True):
            assert_close(ours, expected, 1e-12)
        return type(found.inverse) is np.ndarray

    assert all(check(d, k) for d, k in [(1, 2), (32, 16), (33, 17), (64, 64), (3, 65)])
    assert shapes == [(32, 16), (64, 64), (4, 128)]
    assert not check(65, 2)
    assert not check(5, 2, run=jax.jit(lambda *args, power: work(*args, power=2)))
    assert not check(6, 2, place=lambda matrix: jax.device_put(matrix, jax.devices()[0]))
    assert shapes[3:] == [(65, 2), (5, 2), (6, 2)]


def test_where_values_are():
    def ask(x):
        answers.append((is_traced(x), is_eager(x), may_visit_host(x)))

    answers = []
    ask(np.ones(2)), ask(jax.device_put(1.0, jax.devices()[0]))
    jax.jit(lambda: ask(np.ones(2)))(), jax.vmap(ask)(np.ones(2))
    assert answers == [(0, 1, 1), (0, 1, 0), (0, 0, 0), (1, 0, 0)]


def test_run_if_skips_work_eagerly_under_jit_and_under_vmap():
    runs = []

    @jit_if_traced
    def root(x):
        def mend():
            jax.debug.callback(lambda: runs.append(1))
            return -x

        return run_if(x < 0, mend, x)

    def count(function, x):
        runs.clear()
        np.testing.assert_array_equal(function(x), np.abs(x))
        jax.effects_barrier()
        return len(runs)

    assert [count(f, x) for f in (root, jax.jit(root)) for x in (1.0, -1.0)] == [0, 1, 0, 1]
    assert [count(jax.vmap(root), np.array([1.0, x])) for x in (2.0, -2.0)] == [0, 1]
    np.testing.assert_array_equal(jax.vmap(jax.grad(root))(np.array([1.0, -2.0])), [1, -1])


@pytest.mark.parametrize("share", [0.3, 0.0, 1.0])
def test_map_selected_computes_only_the_batches_that_it_needs(share):
    x, runs = np.arange(35.0).reshape(5, 7), []
    selected = np.random.default_rng(0).random(x.shape) < share

    def function(i, j, entries):
        jax.debug.callback(lambda: runs.append(1))
        return entries**2 + 100 * i - j

    def mapped(x):
        return jnp.where(selected, loops.map_selected(function, selected, x, batch=4, most=35), 0)

    i, j = np.indices(x.shape)
    np.testing.assert_array_equal(mapped(jnp.asarray(x)), selected * (x**2 + 100 * i - j))
    assert len(runs) == np.ceil(selected.sum() / 4)
    np.testing.assert_array_equal(jax.grad(lambda x: mapped(x).sum())(x), selected * 2 * x)


@pytest.mark.parametrize("most", [4, 0, 1, 11, 50])
def test_loops_over_batches(most):
    x = np.arange(1.0, 23).reshape(11, 2)
    np.testing.assert_array_equal(loops.map_items(jnp.prod, x, most), x.prod(axis=1))
    np.testing.assert_array_equal(loops.map_batches(lambda rows: 1 / rows, x, most), 1 / x)
    assert loops.sum_batches(jnp.sum, x, most) == 253
    assert [loops.even_size(n, 4) for n in (0, 4, 5, 9, 11)] == [1, 4, 3, 3, 4]


def test_the_root_finder(dtype):
    goal = np.array([0, 0.3, -1.2, 1.56, -1.5706, np.nan], dtype)
    curve, start = with_slope(lambda rho: jnp.arcsin(rho) - goal), np.full(6, 0.5, dtype)
    root = solve_correlation(curve, start, settle=jnp.asarray(True))
    # The last step is at most 2e-7 in float64, and leaves its square.
    assert_close(root.rho[:5], np.sin(goal[:5]), tolerance(dtype, 2e-7**2, 2e-7))
    assert_close(root.slope[:3], 1 / np.cos(goal[:3]), tolerance(dtype, 1e-13, 1e-5))
    assert np.isnan(root.miss[5]) and np.all(root.miss[:3] < tolerance(dtype, 1e-14, 1e-6))
    limited = solve_correlation(curve, start, limit=jnp.full(6, 0.9, dtype))
    assert_close(limited.rho[:5], np.clip(np.sin(goal[:5]), -0.9, 0.9), 2e-7)
    assert_close(limited.miss[3], 1.56 - np.arcsin(0.9), 1e-6)
    assert limited.slope is None


def test_the_root_finder_bisects_where_newton_would_run_away():
    root = solve_correlation(with_slope(lambda x: jnp.tanh(200 * (x - 0.3))), np.array([-0.9, 0.9]))
    assert_close(root.rho, 0.3, 1e-12)
