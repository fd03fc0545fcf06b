import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxord as jo
from tests.support import KEY, assert_close, finite_difference, given_factor, tolerance

F = np.linspace(-25, 25, 20_001)


@pytest.mark.parametrize(
    ("d", "low", "high"), [(3, -0.99, 0.995), (40, 0.3, 0.9), (300, 0.8, 0.97), (300, 0.2, 0.3)]
)
@pytest.mark.accelerator
@pytest.mark.usefixtures("optimised")
def test_one_factor_against_dense_quadrature(d, low, high, dtype):
    rng = np.random.default_rng(0)
    probs, loadings = rng.dirichlet(np.full(4, 2.0), d), np.linspace(low, high, d)
    model = jo.FactorCopula(probs, loadings)
    x = np.array(model.sample(KEY, 6), float)
    x[0], x[1, ::2], x[2] = 3, np.nan, np.nan
    expected = np.tile(stats.norm.logpdf(F), (6, 1))
    for p, loading, column in zip(probs, loadings, x.T, strict=True):
        table = np.log(np.vstack([given_factor(p, loading, F), np.ones_like(F)]) + 1e-300)
        expected += table[np.nan_to_num(column, nan=-1).astype(int)]
    expected = special.logsumexp(expected, axis=1) + np.log(F[1] - F[0])
    np.testing.assert_allclose(
        model.log_prob(x), expected, tolerance(dtype, 0, 2e-5), tolerance(dtype, 1e-8, 2e-5)
    )


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_mixed_margins_against_the_full_matrix_and_their_gradients(rank):
    margins = [jo.Normal(1, 2), *[[0.2, 0.5, 0.3]] * 4, jo.Poisson(20.0), stats.gamma(2)]
    loadings = np.random.default_rng(0).uniform(-0.9, 0.9, (7, rank)) / rank**0.5
    model = jo.FactorCopula(margins, loadings)
    x = np.array(model.sample(KEY, 5))
    x[0, :2], x[1, 0] = np.nan, np.nan
    expected = jo.GaussianCopula(margins, model.latent_corr).log_prob(x, draws=2**14)
    assert_close(model.log_prob(x), expected, 1e-4)
    total = jax.jit(
        jax.value_and_grad(lambda w: jo.FactorCopula(model.margins, w).log_prob(x).sum())
    )
    assert_close(
        np.sum(total(loadings)[1] * loadings),
        finite_difference(lambda w: total(w)[0], loadings, loadings),
        1e-5,
    )
    x[2, 1] = 0.5
    assert model.log_prob(x)[2] == -np.inf
