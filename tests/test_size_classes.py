"""Small problems share their programs, and padding changes nothing."""

import os
import subprocess
import sys
import warnings

import chex
import jax
import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from tests.support import KEY, ROOT, assert_close, compilations, tolerance


def ordinal(d, k):
    return baseline.workload(d, k, loadings=(0.2, 0.5))


def mixed(d, k):
    probs, corr = ordinal(d, k)
    return [jo.Normal(), *probs[3:], stats.gamma(np.arange(1.0, 3))], corr


def specify(margins, corr, n):
    model = jo.match(margins, corr)
    jo.GaussianCopula(margins, jo.latent_corr(margins, corr)).sample(KEY, (2, 3), dtype=np.float32)
    jo.implied_corr(margins, corr), jo.corr_bounds(margins)
    model.mean(), model.var(), model.corr(), model.margins[1].mean(), repr(model)
    return model.sample(KEY, n)


@pytest.mark.parametrize("problem", [ordinal, mixed])
@pytest.mark.parametrize("sizes", [[(5, 3), (17, 7), (32, 5)], [(36, 8), (64, 12), (63, 9)]])
def test_after_one_problem_its_class_compiles_nothing(problem, sizes, single):
    specify(*problem(*sizes[0]), 100)
    with compilations() as compiled:
        for d, k in sizes[1:]:
            assert specify(*problem(d, k), 500_000 // d).shape == (500_000 // d, d)
        assert compiled == []
        jax.jit(lambda: 1)()
    assert len(compiled) == 1


@pytest.mark.slow
@pytest.mark.parametrize("repair", ["nearest", "observed"])
def test_repairs_share_their_programs(repair, single):
    def repaired(d):
        with pytest.warns(jo.RepairWarning):
            return jo.match(jo.Binary(np.full(d, 0.5)), -0.9 / (d - 1), repair=repair).sample(
                KEY, d
            )

    repaired(3)
    with compilations() as compiled:
        repaired(4), repaired(8)
    assert compiled == []


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_tables_share_their_programs(single):
    def estimate(rows, d, k):
        rng = np.random.default_rng(0)
        x = baseline.sample(rng, *ordinal(d, k), rows)
        jo.polychoric(x), jo.fit(x, method="polychoric"), jo.fit(x, kind="kendall")
        jo.fit(np.c_[x, rng.normal(size=rows)])

    estimate(1500, 9, 6)
    with compilations() as compiled:
        estimate(1499, 8, 6), estimate(2000, 12, 4)
    assert compiled == []


def outcome(margins, corr):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = jo.match(margins, corr)
        except jo.InfeasibleError as error:
            return str(error), None
    found = model.latent_corr, model.corr(), model.mean(), model.var(), model.info
    return [str(w.message) for w in caught], (found, model.sample(KEY, 257))


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        lambda: ordinal(1, 2),
        lambda: ordinal(32, 16),
        lambda: ordinal(33, 17),
        lambda: mixed(64, 12),
        lambda: (jo.Binary(np.full(63, 0.5)), -0.015),
        lambda: (jo.Binary(np.full(64, 0.5)), -0.015),
        lambda: ([[0.5, 0.5], [0.2, 0.3, 0.5], [0.5, 0.5]], 0.85),
        lambda: ([[0.5, 0.5], [0.9, 0.1]], 0.9),
    ],
)
def test_padded_and_exact_shapes_agree(problem, monkeypatch):
    messages, padded = outcome(*problem())
    monkeypatch.setattr("jaxord._runtime.compilation.may_visit_host", lambda *_: False)
    monkeypatch.setattr("jaxord._models.copula.may_visit_host", lambda *_: False)
    exact_messages, exact = outcome(*problem())
    assert messages == exact_messages
    if exact is not None:
        chex.assert_trees_all_close(padded[0], exact[0], atol=1e-11, rtol=0)
        # At 64 variables a singular factor is rotated, in a way that rounding decides.
        if not (messages and len(exact[1].T) == 64):
            assert_close(padded[1], exact[1], 1e-10)


@pytest.mark.slow
def test_polychoric_in_a_class_and_traced(dtype):
    x = baseline.sample(np.random.default_rng(0), *baseline.workload(4, 3), 5000).astype(dtype)
    traced = jax.jit(lambda x: jo.polychoric(x, categories=3))(x)
    chex.assert_trees_all_close(
        jo.polychoric(x), traced, atol=tolerance(dtype, 1e-12, 2e-6), rtol=0
    )


@pytest.mark.slow
def test_the_persistent_cache_catches_every_program(tmp_path):
    code = """
import jax, jaxord as jo
missed = []
jax.monitoring.register_event_listener(lambda event, **_: missed.append("cache_misses" in event))
model = jo.match([[0.3, 0.7], [0.2, 0.5, 0.3], jo.Normal()], 0.3)
model.sample(jax.random.key(0), 1000), model.sample(jax.random.key(0), 400_000)
jo.monte_carlo(jax.random.key(0), model, lambda x: x.mean(), n=5, reps=5)
print(sum(missed))
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "XLA_FLAGS": "",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "0",
    }
    command = [sys.executable, "-c", code]
    first, second = (
        int(subprocess.check_output(command, cwd=ROOT, env=os.environ | settings)) for _ in "12"
    )
    assert first > 5
    assert second == 0
