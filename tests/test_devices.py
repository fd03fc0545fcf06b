"""The accelerators' branches, forced on a CPU; sharded arrays; and JAX's guards."""

import contextlib
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from jaxord._sampling import buffers
from tests.support import CORR, KEY, PROBS, assert_close, four_devices

pytestmark = pytest.mark.usefixtures("single")
ETA = np.linspace(-1, 1, 12).reshape(4, 3)
ROWS = baseline.sample(np.random.default_rng(0), PROBS, CORR, 5000)


@contextlib.contextmanager
def pretending(*patches):
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        stack.callback(jax.clear_caches)
        for patch in patches:
            stack.enter_context(patch)
        yield


def matching():
    probs, corr = baseline.workload(70, 5)
    gradient = jax.jit(jax.grad(lambda p: jo.implied_corr(p, CORR).sum()))(probs[:3])
    mixed = [PROBS[0], stats.gamma(2), jo.Poisson(3.0)]
    return (
        jo.latent_corr(probs, corr),
        gradient,
        jo.implied_corr(mixed, 0.97),
        jo.latent_corr(PROBS, 0.4, kind="kendall"),
    )


def likelihoods():
    model = jo.GaussianCopula(PROBS, CORR)
    utility = jo.regression.adjacent_category([0.0, 0.5], ETA, 0.5)
    return (
        model.log_prob(ROWS[:99]),
        model.pairwise_log_prob(ROWS[:99]),
        jo.polychoric(ROWS).corr,
        utility.corr(),
    )


def samples():
    narrow, wide = (jo.GaussianCopula(*baseline.workload(d, 5)) for d in (9, 300))
    others = jo.urn_ar(PROBS[1], 0.5, 9), jo.regression.cumulative([-1, 1], ETA, 0.5)
    return (
        narrow.sample(KEY, 2_000_003, dtype=np.int8)[::101],
        wide.sample(KEY, 4000),
        *(model.sample(KEY, 70_000)[::7] for model in others),
        next(jo.stream(KEY, narrow, 10**6, chunk_size=100_001)),
        jo.monte_carlo(KEY, narrow, lambda x: x, n=20, reps=300),
    )


@pytest.mark.slow
@pytest.mark.parametrize("work", [matching, likelihoods, samples])
def test_accelerator_branches_give_the_same_results(work):
    expected = work()
    with pretending(mock.patch("jax.default_backend", return_value="gpu")):
        found = work()
    for ours, theirs in zip(found, expected, strict=True):
        if work is samples:  # Rounding moves a draw across a threshold a few times in a million.
            assert np.mean(np.asarray(ours) != np.asarray(theirs)) < 2e-5
        else:
            assert_close(ours, theirs, 1e-5)


def jacobi(matrix, symmetrize_input=False):
    """XLA's own Jacobi eigensolver, with the settings that JAX gives it on a TPU."""
    shapes = [
        jax.ShapeDtypeStruct(shape, matrix.dtype) for shape in (matrix.shape, matrix.shape[:1])
    ]
    call = jax.ffi.ffi_call(
        "Eigh", shapes, custom_call_api_version=1, legacy_backend_config="1,1,100,1e-6"
    )
    return call(matrix)[::-1]


@pytest.mark.slow
def test_the_eigensolver_of_tpus():
    singular = np.corrcoef(np.random.default_rng(0).normal(size=(50, 200)), rowvar=False)
    noise = np.triu(np.random.default_rng(0).uniform(-0.6, 0.6, (40, 40)), 1)
    indefinite = noise + noise.T + np.eye(40)
    with pretending(mock.patch("jax.numpy.linalg.eigh", side_effect=jacobi)):
        model = jo.GaussianCopula(jo.Normal(np.zeros(200)), singular)
        assert_close(model._factor @ model._factor.T, singular, 1e-4)
        assert_close(jo.nearest_corr(indefinite), baseline.nearest_corr(indefinite), 1e-4)
        with pytest.raises(jo.InfeasibleError, match="indefinite"):
            jo.GaussianCopula(jo.Normal(np.zeros(200)), 1.001 * singular - 0.001 * np.eye(200))
        assert jnp.linalg.eigh.called


@pytest.fixture(params=[AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])
def split(request):
    mesh = jax.make_mesh((4,), ("a",), (request.param,), devices=four_devices())
    return jax.NamedSharding(mesh, jax.P("a"))


@pytest.mark.slow
@pytest.mark.parametrize("ambient", [pytest.param(False, marks=pytest.mark.release), True])
@pytest.mark.parametrize("name", ["log_prob", "pairwise_log_prob", "polychoric", "match", "sample"])
def test_sharded_arrays(name, split, ambient):
    model = jo.GaussianCopula(PROBS, CORR)
    function, argument = {
        "log_prob": (lambda x: model.log_prob(x, draws=16), ROWS[:40]),
        "pairwise_log_prob": (model.pairwise_log_prob, ROWS[:40]),
        "polychoric": (lambda x: jo.polychoric(x, categories=4), ROWS),
        "match": (
            jax.vmap(lambda r: jo.match(jo.Binary([0.5] * 3), r).latent_corr),
            np.array([0.1, -0.4, 0.9, 0.3]),
        ),
        "sample": (jax.vmap(lambda key: model.sample(key, 10)), jax.random.split(KEY, 4)),
    }[name]
    expected = jax.device_get(function(argument))
    with jax.set_mesh(split.mesh) if ambient else contextlib.nullcontext():
        for run in (function, jax.jit(function)):
            chex.assert_trees_all_close(
                jax.device_get(run(jax.device_put(argument, split))), expected, atol=1e-5
            )


@pytest.mark.slow
@pytest.mark.cpu
def test_a_sharded_sample_takes_each_device_only_its_share(split):
    model = jo.GaussianCopula(*baseline.workload(9, 5))

    def sampler(n):
        return jax.jit(lambda key: model.sample(key, n, dtype=jnp.int8), out_shardings=split)

    memory = sampler(10**8).lower(KEY).compile().memory_analysis()
    assert memory.output_size_in_bytes + memory.temp_size_in_bytes < 1.2 * 9e8 / 4
    expected = np.asarray(model.sample(KEY, 10**6, dtype=jnp.int8))
    for found in (
        sampler(10**6)(KEY),
        model.sample(KEY, 10**6, dtype=jnp.int8, out_sharding=split),
    ):
        assert found.sharding.is_equivalent_to(split, 2)
        assert np.mean(np.asarray(found) != expected) < 2e-6


@pytest.mark.cpu
def test_memory_is_planned_from_the_program(monkeypatch):
    model = jo.GaussianCopula(PROBS, CORR)

    def pairs(x):
        gaps = jnp.abs(x[:, None, 0] - x[None, :, 1]).astype(float)
        return jnp.sum(gaps @ gaps)

    study = jax.jit(lambda: jo.monte_carlo(KEY, model, pairs, n=1000, reps=10**5))
    with pretending(mock.patch("jax.default_backend", return_value="gpu")):
        assert study.lower().compile().memory_analysis().temp_size_in_bytes < 2e9
    monkeypatch.setattr("jaxord._runtime.platform.memory_bytes", lambda: 4e6)
    with pytest.raises(ValueError, match="with its scratch"):
        model.sample(KEY, 10**6, dtype=jnp.int8)
    with pytest.raises(ValueError, match="A batch of replications"):
        jo.monte_carlo(KEY, model, pairs, n=1000, reps=4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jo.match([*PROBS, jo.Normal(), stats.gamma(2)], 0.2),
        lambda: jo.FactorCopula(PROBS, [0.5] * 3),
        lambda: jo.binary_conversion(PROBS, 0.1),
        lambda: jo.urn_ar(PROBS[1], 0.5, 4),
        lambda: jo.regression.binary(0.0, ETA, 0.5),
    ],
)
@pytest.mark.accelerator
def test_transfer_guard_and_key_reuse(make):
    model = make()
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(model))
    with jax.transfer_guard("disallow"):
        assert [len(model.sample(KEY, n)) for n in (10, 200_000)] == [10, 200_000]
    with jax.debug_key_reuse(True):
        key = jax.random.key(0)
        model.sample(key, 10)
        with pytest.raises(jax.errors.KeyReuseError):
            model.sample(key, 10)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.jit(lambda key: (model.sample(key, 10), model.sample(key, 10)))(jax.random.key(0))


@pytest.mark.slow
@pytest.mark.cpu
def test_scratch_does_not_grow_with_the_number_of_categories():
    def scratch(k):
        model = jo.GaussianCopula(np.full((4, k), 1 / k), 0.3)
        program = jax.jit(lambda model: model.sample(KEY, 300_000)).lower(model).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert max(scratch(25), scratch(26)) < 3 * scratch(5)


@pytest.mark.cpu
def test_the_number_of_cores_changes_nothing(monkeypatch):
    model, found = jo.GaussianCopula(PROBS, CORR), []
    for cores in (1, 5):
        monkeypatch.setattr(
            "os.sched_getaffinity", lambda _, cores=cores: range(cores), raising=False
        )
        found.append(
            (model.sample(KEY, 2 * 10**6), jo.monte_carlo(KEY, model, jnp.sum, n=9, reps=999))
        )
    chex.assert_trees_all_equal(*found)


@pytest.mark.cpu
def test_calls_that_share_buffers_keep_their_own_rows():
    model, n, keys = jo.GaussianCopula(PROBS, CORR), 10**6, jax.random.split(KEY)
    first, second = (model.sample(key, n) for key in keys)
    traced = jax.jit(lambda model: model.sample(keys[0], n))(model)
    assert np.mean(first != traced) < 1e-5  # Rounding at a threshold.
    pairs = list(zip(*(jo.stream(key, model, n, chunk_size=n // 2) for key in keys), strict=True))
    np.testing.assert_array_equal(np.concatenate(pairs, axis=1), [first, second])
    model.sample(keys[0], n)
    (kept,) = buffers._kept.values()
    for buffer in kept:
        buffer.delete()  # As when a user frees all of jax.live_arrays().
    np.testing.assert_array_equal(model.sample(keys[1], n), second)


@pytest.mark.accelerator
def test_a_huge_factor_gives_the_rows_of_the_traced_sample(single):
    d = 2200
    model = jo.GaussianCopula(jo.Binary(np.full(d, 0.5)), jo.structures.ar1(d, 0.5))
    traced = jax.jit(lambda model: model.sample(KEY, 700))(model)
    assert np.mean(model.sample(KEY, 700) != traced) < 1e-5  # Rounding at a threshold.
