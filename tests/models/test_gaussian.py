import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from tests.support import (
    CORR,
    KEY,
    PROBS,
    SIGMAS,
    N,
    assert_close,
    assert_corr,
    assert_shares,
    finite_difference,
    joint_table,
    padded,
    symmetric,
    tolerance,
)


@pytest.mark.accelerator
def test_samples_reproduce_marginals_correlations_and_tables(dtype):
    model = jo.match(PROBS, CORR)
    x = np.asarray(model.sample(KEY, N))
    assert x.dtype == np.int32
    for column, probs in zip(x.T, PROBS, strict=True):
        assert_shares(column, probs)
    assert_corr(x, CORR)
    table = model.pair_probs(1, 2)
    atol = tolerance(dtype, 1e-12, 1e-6)
    assert_close(table, joint_table(*PROBS[1:], float(model.latent_corr[1, 2])), atol)
    assert_shares(4 * x[:, 1] + x[:, 2], table)
    assert_close(model.mean(), [0.75, 0.8, 1.85], atol)  # Wicklin's figure B.1, from 0.
    assert_close(model.var(), [0.1875, 0.76, 1.3275], atol)
    assert_close(model.corr(), CORR, atol)
    assert model.info.max_error < atol


def test_empty_categories_and_constants(dtype):
    probs = [[0, 0.4, 0, 0.6], [0, 0, 1, 0], [0.2, 0.5, 0.3, 0]]
    x = np.asarray(jo.match(probs, symmetric(0, 0.3, 0)).sample(KEY, N))
    for column, p in zip(x.T, probs, strict=True):
        assert_shares(column, p)


def test_values_and_dtypes():
    codes = np.asarray(jo.match(PROBS, CORR).sample(KEY, N))
    model = jo.match([PROBS[0], jo.Ordinal(PROBS[1], [-100, 50, 200]), PROBS[2]], CORR)
    np.testing.assert_array_equal(
        model.sample(KEY, N)[:, 1], np.array([-100, 50, 200])[codes[:, 1]]
    )
    for narrow in (jnp.int8, jnp.uint8, bool):
        with pytest.raises(ValueError, match="dtype"):
            model.sample(KEY, 5, dtype=narrow)
    assert np.all(jax.jit(lambda m: m.sample(KEY, 2, dtype=jnp.int8))(model) == -128)


def test_shapes():
    model = jo.match(PROBS, CORR)
    for shape, expected in [((), (3,)), (1, (1, 3)), ((2, 0), (2, 0, 3)), ([4, 5], (4, 5, 3))]:
        assert jax.eval_shape(lambda s=shape: model.sample(KEY, s)).shape == expected
    assert model.sample(KEY, 0).shape == (0, 3)
    for key, shape, message in [(0, 5, "random.key"), (KEY, 1e3, "integer"), (KEY, -1, "least")]:
        with pytest.raises(ValueError, match=message):
            model.sample(key, shape)
    assert_close(pickle.loads(pickle.dumps(model)).corr(), CORR, 1e-12)


@pytest.mark.accelerator
def test_many_variables_with_a_singular_matrix(single):
    """From 64 variables on, sampling relies on a triangular factor."""
    latent = baseline.workload(70, 5)[1]
    latent[69], latent[:, 69] = latent[0], latent[0]
    latent[69, 69] = latent[0, 69] = latent[69, 0] = 1
    x = np.asarray(jo.GaussianCopula(jo.Normal(np.zeros(70)), latent).sample(KEY, 20_001))
    assert_close(x[:, 0], x[:, 69], 1e-4)
    assert_corr(x[:, 1::6], latent[1::6, 1::6])
    assert_close(x.var(axis=0), 1, SIGMAS * (2 / len(x)) ** 0.5)


@pytest.mark.accelerator
def test_input_table_under_jit_vmap_and_scan(single):
    """One compiled program meets sound and faulty input, and never mistakes one for the other."""
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def run(probs, corr):
        def simulate(probs, corr):
            model = jo.match(probs, corr, repair="nearest")
            return model.info, model.latent_corr, model.sample(KEY, 50, dtype=jnp.int8)

        return jax.lax.scan(lambda _, x: (None, jax.vmap(simulate)(*x)), None, (probs, corr))[1]

    def once(probs, corr):
        batch = (np.array([[padded(PROBS), probs]]), np.array([[CORR, corr]]))
        results = jax.tree.map(np.asarray, run(*batch))
        assert results[0].ok[0, 0]  # A fault does not leak to the rest of the batch.
        assert_close(results[1][0, 0], baseline.latent_corr(PROBS, CORR), 1e-6)
        return jax.tree.map(lambda x: x[0, 1], results)

    def with_row(row):
        return padded([PROBS[0], row, PROBS[2]])

    good, upper = padded(PROBS), np.triu(np.ones((3, 3)), 1) > 0
    for probs, corr in [
        (with_row([0.33, 0.33, 0.33]), CORR),
        (with_row([0.5, 0.2, 0.3, -2e-16]), CORR + 5e-7 * upper),
        (with_row([0.5, 0.2, 0.3, np.nan]), np.where(upper, np.nan, CORR)),
        (with_row([0, 1]), symmetric(np.nan, 0.3, np.nan)),
        (with_row(PROBS[2]), symmetric(0.3, 0.3, 1)),
    ]:
        info, _, x = once(probs, corr)
        assert info.ok
        assert not info.repaired
        assert info.max_error < 1e-5
        assert x.min() == 0
    info, latent, _ = once(padded([[0.5, 0.5]] * 3), symmetric(-0.4, -0.4, -0.4))
    assert info.ok
    assert info.repaired
    assert_close([latent[0, 1], info.max_error], [-0.5, 0.4 - 1 / 3], 1e-6)

    first_pair, second_variable = symmetric(1, 0, 0), symmetric(1, 0, 1)
    for probs, corr, affected in [
        (with_row([50, 20, 30]), CORR, second_variable),
        (with_row([0.6, -0.1, 0.5]), CORR, second_variable),
        (with_row([0.5, np.nan, 0.5]), CORR, second_variable),
        (with_row([0, 1]), CORR, second_variable),
        (good, CORR + np.diag([0, 1, 0]), second_variable),
        (good, symmetric(0.9, 0.3, 0.4), first_pair),
        (good, symmetric(np.inf, 0.3, 0.4), first_pair),
        (good, symmetric(np.nan, 0.3, 0.4), first_pair),
        (good, np.tril(CORR), symmetric(1, 1, 1)),
    ]:
        info, latent, x = once(probs, corr)
        assert not info.ok
        np.testing.assert_array_equal(np.isnan(latent), affected - np.eye(3))
        assert np.all(x == -128)
    with pytest.raises(ValueError, match="shape"):
        jax.jit(jo.match)(good, np.eye(2))


def test_forbidden_repair_under_jit(single):
    @jax.jit
    def run(corr):
        model = jo.match(padded([[0.5, 0.5]] * 3), corr, repair="none")
        return model.info.ok, model.sample(KEY, dtype=jnp.uint8), model.sample(KEY, dtype=float)

    ok, unsigned, floats = run(-0.4)
    assert not ok
    assert np.all(unsigned == 255)
    assert np.isnan(floats).all()


@pytest.mark.slow
def test_relaxed_samples():
    model = jo.match(PROBS, CORR)
    hard = np.asarray(model.sample(KEY, N))
    gaps = [np.abs(model.sample_relaxed(KEY, N, temperature=t) - hard).mean() for t in (0.1, 1e-5)]
    assert gaps[1] < 1e-4 < 0.01 < gaps[0]
    with pytest.raises(ValueError, match="positive"):
        model.sample_relaxed(KEY, temperature=0)

    def products(x):
        model = jo.GaussianCopula([jo.Binary(x[0]), PROBS[2]], x[1])
        draws = model.sample_relaxed(KEY, (50, 4000), temperature=0.03, straight_through=True)
        exact = jnp.arange(4.0) @ model.pair_probs(0, 1)[1]
        return jnp.append(jnp.mean(draws[..., 0] * draws[..., 1], axis=1), exact), draws

    point = np.array([0.3, 0.5])
    slopes, draws = jax.jit(jax.jacfwd(products, has_aux=True))(point)
    assert set(np.unique(draws)) == {0, 1, 2, 3}

    def exact(x):
        return joint_table([1 - x[0], x[0]], PROBS[2], x[1])[1] @ np.arange(4)

    assert_close(slopes[-1], [finite_difference(exact, point, e) for e in np.eye(2)], 1e-8)
    assert np.all(np.abs(slopes[:-1].mean(0) - slopes[-1]) < SIGMAS * slopes[:-1].std(0) / 50**0.5)


@pytest.mark.slow
@pytest.mark.accelerator
def test_exact_sample(dtype):
    probs, corr = baseline.workload(10, 5)
    x = np.asarray(jo.match(probs, corr).sample_exact(KEY, 1000))
    for column, expected in zip(x.T, 1000 * probs, strict=True):
        counts = np.floor(expected)
        counts[np.argsort(counts - expected)[: int(1000 - counts.sum())]] += 1
        np.testing.assert_array_equal(np.bincount(column), counts)
    assert_close(np.corrcoef(x, rowvar=False), corr, 0.005)


def test_exact_sample_of_mixed_margins():
    model = jo.match([jo.Normal(5, 2), [0.3, 0, 0.7], [1.0]], symmetric(0.5, 0, 0))
    x = np.asarray(model.sample_exact(KEY, 40))
    assert_close(np.sort(x[:, 0]), stats.norm(5, 2).ppf((np.arange(40) + 0.5) / 40), 1e-12)
    np.testing.assert_array_equal(np.bincount(x[:, 1].astype(int)), [12, 0, 28])
    assert_close(np.corrcoef(x[:, :2].T)[0, 1], 0.5, 0.005)


def test_gradient_of_draws_with_a_triangular_factor():
    def draws(rho):
        return jo.GaussianCopula(jo.Normal(np.zeros(70)), rho).sample(KEY, 3)

    both = jax.jit(jax.value_and_grad(lambda rho: jnp.sum(draws(rho) ** 3)))
    assert_close(both(0.3)[1], finite_difference(lambda rho: both(rho)[0], 0.3, 1.0), 1e-7)
