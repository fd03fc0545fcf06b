"""jaxord inside other libraries' fitting code."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from numpyro import distributions, infer

import jaxord as jo
from benchmarks import baseline
from jaxord.numpyro import distribution
from tests.support import KEY, PROBS, assert_close, symmetric

pytestmark = pytest.mark.usefixtures("single")
DATA = baseline.sample(
    np.random.default_rng(0), PROBS[:2], baseline.latent_corr(PROBS[:2], symmetric(0.4)), 2000
)


@pytest.mark.slow
@pytest.mark.release
def test_nuts_recovers_the_parameters():
    rows, counts = np.unique(DATA, axis=0, return_counts=True)

    def program():
        p = numpyro.sample("p", distributions.Uniform(0, 1))
        rho = numpyro.sample("rho", distributions.Uniform(-1, 1))
        with numpyro.plate("rows", len(rows)), numpyro.handlers.scale(scale=counts):
            numpyro.sample(
                "x", distribution(jo.GaussianCopula([jo.Binary(p), PROBS[1]], rho)), obs=rows
            )

    mcmc = infer.MCMC(infer.NUTS(program), num_warmup=150, num_samples=250, progress_bar=False)
    with jax.numpy_rank_promotion("allow"):
        mcmc.run(KEY)
    for name, truth in {"p": 0.75, "rho": 0.66156}.items():
        draws = mcmc.get_samples()[name]
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < 0.15


@pytest.mark.slow
def test_optax_recovers_the_parameters_through_match():
    def loss(x):
        return (
            -jo.match([jo.Binary(x[0]), PROBS[1]], x[1], repair="none")
            .pairwise_log_prob(DATA)
            .mean()
        )

    optimizer, gradient = (
        optax.adam(optax.cosine_decay_schedule(0.02, 200)),
        jax.jit(jax.grad(loss)),
    )
    x = jnp.array([0.5, 0.0])
    state, update = optimizer.init(x), jax.jit(optimizer.update)
    for _ in range(200):
        step, state = update(gradient(x), state)
        x += step
    assert_close(x, [0.75, 0.4], 3.5 * np.sqrt(0.5 / len(DATA)))


def test_distribution_samples_and_refuses_what_has_no_likelihood():
    urn = jo.urn_exchangeable(PROBS[1], 0.25, 2)
    wrapped = distribution(urn).expand((5,))
    x = wrapped.sample(KEY)
    assert x.shape == (5, 2)
    np.testing.assert_array_equal(wrapped.log_prob(x), urn.log_prob(x))
    with pytest.raises(ValueError, match="no pairwise likelihood"):
        distribution(urn, likelihood="pairwise")


@pytest.mark.slow
def test_numpyro_knows_that_discrete_draws_have_no_derivative():
    def guide():
        p = numpyro.param("p", 0.5)
        numpyro.sample("x", distribution(jo.GaussianCopula([jo.Binary(p)], 0.0)))

    def program():
        numpyro.sample("x", distribution(jo.GaussianCopula([jo.Binary(0.9)], 0.0)))

    def loss(p):
        return infer.TraceGraph_ELBO(4000).loss(KEY, {"p": p}, program, guide)

    # The divergence has the slope logit(p) - logit(0.9), and one particle's estimate an sd below 3.
    assert abs(jax.jit(jax.grad(loss))(0.5) + np.log(9)) < 4.5 * 3 / 4000**0.5
    assert distribution(jo.GaussianCopula(PROBS, 0.0)).support.is_discrete
    assert distribution(jo.GaussianCopula(jo.Normal([0, 0]), 0.0)).has_rsample


@pytest.mark.parametrize("mask", [np.array([True, False]), np.array([[True, False], [True, True]])])
def test_obs_mask_points_to_nan(mask):
    def program():
        rho = numpyro.sample("rho", distributions.Uniform(-1, 1))
        with numpyro.plate("rows", 2):
            site = distribution(jo.GaussianCopula(PROBS[:2], rho))
            numpyro.sample("x", site, obs=DATA[:2], obs_mask=mask)

    with (
        jax.numpy_rank_promotion("allow"),
        pytest.raises((ValueError, jo.JaxordWarning), match="put NaN in obs"),
    ):
        infer.MCMC(infer.NUTS(program), num_warmup=1, num_samples=1, progress_bar=False).run(KEY)
