import jax
import jax.extend.random
import numpy as np
import pytest
from scipy import special, stats

import jaxord as jo
from jaxord._numerics import draws, normal
from jaxord._numerics.quantile import upper_quantile
from tests.support import KEY, SIGMAS, assert_close, tolerance


def test_generator_is_jax_threefry():
    words = np.random.default_rng(0).integers(2**32, size=66, dtype=np.uint32)
    ours = jax.jit(draws.threefry)(words[:2], words[2:34], words[34:])
    expected = jax.extend.random.threefry_2x32(words[:2], words[2:])
    np.testing.assert_array_equal(np.concatenate(ours), expected)


@pytest.mark.accelerator
def test_quantile_matches_scipy(dtype):
    p = (2.0 ** -np.linspace(1, tolerance(dtype, 65, 33), 5000)).astype(dtype)
    expected = -special.ndtri(p.astype(float))
    error = (jax.jit(upper_quantile)(p) - expected) / (1 + expected)
    assert_close(error, 0, tolerance(dtype, 1e-13, 4e-7))


@pytest.mark.accelerator
def test_thresholds_are_exact_far_into_the_tails(dtype):
    p = (2.0 ** -np.linspace(1, tolerance(dtype, 510, 62), 5000)).astype(dtype)
    expected = special.ndtri(p.astype(float))
    error = (jax.jit(normal.quantile)(p, 1 - p) - expected) / (1 - expected)
    assert_close(error, 0, 3 * np.finfo(dtype).eps)


@pytest.mark.accelerator
def test_draws_are_normal_and_independent(dtype):
    z = np.asarray(draws.normals(KEY, (2, 250_001), np.dtype(dtype)), float)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    for a, b in [(z[0], z[1]), (z[0, 1:], z[0, :-1]), (z[0] ** 2, z[1] ** 2)]:
        assert abs(np.corrcoef(a, b)[0, 1]) < SIGMAS / len(a) ** 0.5


@pytest.mark.cpu
def test_vector_width_does_not_change_the_draws(dtype):
    """Only the outermost call gets the widest vectors, even if its arguments are not traced."""
    model = jo.GaussianCopula(jo.Normal([0.0, 1.0, 2.0]), 0.3)
    nested = jax.jit(lambda: model.sample(KEY, 200_001))()
    np.testing.assert_array_equal(model.sample(KEY, 200_001), nested)


def test_precisions_agree_and_every_kind_of_key_works():
    double, single = (draws.normals(KEY, (2, 250_001), np.dtype(t)) for t in ("f8", "f4"))
    assert_close(single, double, 1e-4)
    legacy = draws.uniforms(jax.random.PRNGKey(0), (9999,), np.dtype("f4"))
    other = draws.uniforms(jax.random.key(0, impl="rbg"), (9999,), np.dtype("f4"))
    assert min(stats.kstest(u, "uniform").pvalue for u in (legacy, other)) > 1e-4
