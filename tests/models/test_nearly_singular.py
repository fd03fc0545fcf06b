"""Likelihoods where samplers and optimisers go: at singular matrices, and in long series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from tests.support import KEY, assert_close, symmetric

pytestmark = pytest.mark.filterwarnings("ignore::jaxord.RepairWarning")
THIRDS = [0.3, 0.4, 0.3]


def random_models(rng, count, d, dtype):
    """A third each are singular, nearly so, and repaired."""
    factors = rng.normal(size=(count, d, d - 1)) * (rng.random((count, 1, d - 1)) < 0.8)
    factors[:, :, 0] = rng.normal(size=(count, d))
    factors /= np.linalg.norm(factors, axis=2, keepdims=True)
    latent = factors @ factors.mT
    ridge = 10 ** rng.uniform(-7, -2, (count // 3, 1, 1))
    latent[::3] += ridge * (np.eye(d) - latent[::3])
    rough = rng.uniform(-0.9, 0.9, (count // 3, d, d))
    latent[1::3] = jax.vmap(jo.nearest_corr)((np.triu(rough) + np.triu(rough, 1).mT).astype(dtype))
    chances = rng.uniform(0.05, 0.95, (count, d))
    build = jax.vmap(lambda p, matrix: jo.GaussianCopula(jo.Binary(p), matrix))
    return jax.jit(build)(chances.astype(dtype), latent.astype(dtype))


def test_the_outcomes_of_random_models_have_their_probabilities(dtype):
    models = random_models(np.random.default_rng(0), 60, 4, dtype)
    rows, exact = jax.jit(lambda models: models.outcomes())(models)
    found = np.exp(jax.jit(jax.vmap(lambda model: model.log_prob(rows[0])))(models))
    assert models.info.ok.all()
    assert_close(found.sum(axis=1), 1, 1e-2)
    assert_close(found, exact, 6e-3)
    alone = jax.tree.map(lambda leaf: leaf[1], models)
    assert_close(np.exp(alone.log_prob(rows[0])), exact[1], 6e-3)


def test_a_repaired_and_a_barely_indefinite_model(dtype):
    target = symmetric(0.1, -0.2, 0.2, 0.3, 0.5, -0.4).astype(dtype)
    model = jo.match(jo.Binary([0.7, 0.7, 0.6, 0.7]), target, repair="nearest")
    assert_close(model.log_prob([0, 1, 1, 0]), np.log(model.outcomes()[1][6]), 0.02)
    gap = 1.6e-3 if dtype == np.float32 else 8e-6
    twins = jo.match(jo.Binary([0.5] * 3), symmetric(0.5, 0.5 + gap, 1).astype(dtype))
    assert_close(twins.log_prob([1, 1, 1]), np.log(0.375), 0.01)


def test_a_smooth_series(dtype):
    latent = np.exp(-(np.subtract.outer(*[np.arange(20)] * 2) ** 2) / 50)
    row = np.array(list("11111000001112222222"), int)
    model = jo.GaussianCopula([THIRDS] * 20, latent.astype(dtype))
    draws = model.sample(KEY, 2_000_000, dtype=jnp.int8)
    assert_close(model.log_prob(row), np.log(np.all(np.asarray(draws) == row, axis=1).mean()), 0.25)


def by_filtering(row, rho):
    grid, step = np.linspace(-6, 6, 1201, retstep=True)
    edges = stats.norm.ppf(np.cumsum([0, *THIRDS]).clip(1e-12, 1 - 1e-12))
    moves = stats.norm.pdf(grid[:, None], rho * grid, (1 - rho**2) ** 0.5) * step
    mass, total = stats.norm.pdf(grid) * step, 0
    for code in row:
        ends = np.clip((edges[code : code + 2, None] - grid) / step + 0.5, 0, 1)
        mass = mass * (ends[1] - ends[0])
        mass, total = moves @ mass / mass.sum(), total + np.log(mass.sum())
    return total


@pytest.mark.slow
@pytest.mark.usefixtures("single")
def test_a_long_series():
    model = jo.GaussianCopula([THIRDS] * 400, jo.structures.ar1(400, 0.97))
    rows = np.asarray(model.sample(KEY, 2))
    assert_close(model.log_prob(rows), [by_filtering(row, 0.97) for row in rows], 0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("single")
def test_too_few_draws_are_refused():
    latent = np.exp(-(np.subtract.outer(*[np.arange(300)] * 2) ** 2) / 50)
    model = jo.GaussianCopula([THIRDS] * 300, latent)
    rows = model.sample(KEY, 2)
    with pytest.raises(ValueError, match="draws=256 is too few"):
        model.log_prob(rows, draws=256)
    assert np.isnan(jax.jit(lambda rows: model.log_prob(rows, draws=256))(rows)).any()


def test_rare_cells_of_a_pair(dtype):
    cut = stats.norm.isf(1e-5)
    z, step = np.linspace(cut, cut + 8, 40_001, retstep=True)
    expected = np.trapezoid(stats.norm.pdf(z) * stats.norm.sf(cut, 0.2 * z, 0.96**0.5), dx=step)
    table = jo.GaussianCopula(jo.Binary(np.full(2, 1e-5, dtype)), 0.2).pair_probs(0, 1)
    np.testing.assert_allclose([table[1, 1], table[0, 1]], [expected, 1e-5 - expected], 2e-4)


def nearest_above(matrix, floor):
    """Dykstra's alternating projections."""
    correction = 0 * matrix
    for _ in range(2000):
        values, vectors = np.linalg.eigh(matrix - correction)
        projected = vectors * np.maximum(values, floor) @ vectors.T
        correction, matrix = projected - (matrix - correction), projected
        np.fill_diagonal(matrix := matrix.copy(), 1)
    return matrix


def test_min_eigenvalue_gives_the_nearest_matrix_above_it(dtype):
    def latent(target, floor):
        model = jo.match(jo.Binary([0.5] * 4), target, repair="nearest", min_eigenvalue=floor)
        return model.latent_corr, model.info.repaired

    rng = np.random.default_rng(1)
    targets = np.array([symmetric(*rng.uniform(-0.4, 0.4, 6)) for _ in range(12)], dtype)
    floors = rng.uniform(0.01, 0.3, 12).astype(dtype)
    found, repaired = jax.jit(jax.vmap(latent))(targets, floors)
    pairwise = np.sin(np.pi / 2 * targets.astype(float))
    assert_close(found, list(map(nearest_above, pairwise, floors)), 2e-5)
    assert np.array_equal(repaired, np.linalg.eigvalsh(pairwise)[:, 0] < floors)
    assert 0 < repaired.sum() < 12
    assert_close(latent(targets[0], floors[0])[0], found[0], 2e-5)
    with pytest.raises(ValueError, match='needs repair="nearest"'):
        jo.match(jo.Binary([0.5] * 4), 0.1, min_eigenvalue=0.1)


@pytest.mark.slow
def test_the_slope_of_a_likelihood_through_a_repair():
    def loss(r):
        target = jnp.array([[1, r, -r], [r, 1, r], [-r, r, 1]])
        margins = jo.Binary(jnp.array([r, 0.5, 0.4]))
        return jo.match(margins, target, repair="nearest", min_eigenvalue=0.05).log_prob([1, 0, 1])

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(loss))
        (value, slope), step = both(0.5), 1e-5
        assert value > -60
        np.testing.assert_allclose(
            slope, (both(0.5 + step)[0] - both(0.5 - step)[0]) / 2 / step, 1e-5
        )
