"""Lowering for accelerators. This shows that the programs build, not that they have run there."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from tests.support import CORR, KEY, PROBS, assert_close, four_devices, padded, symmetric

pytestmark = pytest.mark.usefixtures("single")
ETA = np.zeros((4, 3))


def mixed(probs, corr):
    model = jo.match([probs[0], jo.Normal(), stats.gamma(2), probs[1:]], corr[0, 1])
    x = model.sample_relaxed(KEY, 4, temperature=0.1)
    return (
        model.log_prob(x),
        model.pairwise_log_prob(x),
        model.sample_exact(KEY, 9),
        model.corr("kendall"),
    )


PROGRAMS = {
    "sample": lambda probs, corr: jo.match(probs, corr).sample(KEY, 100),
    "gradient": jax.grad(lambda p, c: jo.latent_corr(jnp.tile(p, (2, 1)), c[0, 1]).sum(), (0, 1)),
    "mixture": lambda p, c: jo.match(p, c, mixture=jo.Mixture.skewed(c[0, 1])).log_prob([0, 1, 2]),
    "factor gradient": jax.grad(
        lambda p, c: jo.GaussianCopula(p, c).sample_relaxed(KEY, temperature=0.1).sum(), 1
    ),
    "mixed": mixed,
    "search": lambda probs, corr: jo.match_factor(probs, corr, 1).sample(KEY),
    "other models": lambda probs, corr: (
        jo.regression.baseline_category([0.0], ETA[..., None], corr).sample(KEY),
        jo.urn_ar(probs[0], corr[0, 1], 5).corr(),
        jo.polychoric(jnp.round(probs), categories=2).corr,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_cuda_and_tpu_in_full_float32(name):
    arguments = (padded(PROBS).astype("f4"), CORR.astype("f4"))
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda", "tpu"])(
        *arguments
    ).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*xf32>.*", text)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert not re.search(r"[x<]f64>", text)
    assert "callback" not in text


@pytest.mark.accelerator
def test_gradient_in_scan_and_vmap_is_traced_once():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def slopes(targets):
        slope = jax.vmap(jax.grad(lambda r: jo.latent_corr(jo.Binary([0.5, 0.5]), r)[0, 1]))
        return jax.lax.scan(lambda _, row: (None, slope(row)), None, targets)[1]

    for targets in np.array([[[0.0, 0.3], [-0.5, 0.95]], [[0.1, 0.2], [0.3, -0.9]]]):
        assert_close(slopes(targets), np.pi / 2 * np.cos(np.pi / 2 * targets), 1e-5)


def test_new_values_compile_nothing(caplog):
    def simulate(shift):
        probs = padded(PROBS) + shift * np.array([1, -1, 0, 0])
        return jo.match(probs, 0.3 + shift).sample(jax.random.key(int(100 * shift)), 17)

    with jax.log_compiles():
        simulate(0.0), jax.jit(lambda: 0)()
        assert "Compiling" in caplog.text
        caplog.clear()
        simulate(0.05)
    assert "Compiling" not in caplog.text


def test_inside_the_callers_shard_map():
    mesh = jax.make_mesh((4,), ("a",), devices=four_devices())
    p = np.array([0.5, 0.4, 0.3, 0.2])

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a"))
    def latent(p):
        return jo.match(jo.Binary(jnp.tile(p, 70)), 0.2).latent_corr[0, 69:]

    expected = [baseline.latent_corr([[1 - x, x]] * 2, symmetric(0.2))[0, 1] for x in p]
    assert_close(latent(jax.device_put(p, jax.NamedSharding(mesh, jax.P("a")))), expected, 1e-6)
