"""Our distribution wherever NumPyro's own work, and a whole posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxord as jo
from jaxord.numpyro import distribution
from tests.support import KEY, assert_close


@pytest.fixture(autouse=True)
def as_numpyro_needs(single):
    with jax.numpy_rank_promotion("allow"):
        yield


RHOS = np.array([-0.5, 0.1, 0.7], np.float32)
MARGINS = {
    "discrete": lambda: [[0.3, 0.7], [0.2, 0.5, 0.3]],
    "positive": lambda: [dist.Gamma(2.0, 1.0), dist.LogNormal(0.0, 1.0)],
}
ROWS = {
    "discrete": np.array([[0, 1], [1, 2], [1, 0]]),
    "positive": np.exp([[0, 1], [1, 2], [-1, 0]]),
}


@pytest.fixture(params=MARGINS)
def case(request):
    def build(rho):
        return jo.GaussianCopula(MARGINS[request.param](), rho)

    rows = jnp.asarray(ROWS[request.param])
    return build, rows, np.array([build(rho).log_prob(rows) for rho in RHOS])


@pytest.mark.parametrize("copies", [(), (2,)])
def test_a_site_inside_scan(case, copies):
    build, rows, table = case

    def program():
        def step(_, item):
            with numpyro.plate_stack("copies", copies):
                return None, numpyro.sample("x", distribution(build(item[0])), obs=item[1])

        scan(step, None, (jnp.asarray(RHOS), jnp.stack([rows] * 2, 1) if copies else rows))

    assert_close(log_density(program, (), {}, {})[0], np.trace(table) * (1 + len(copies)), 1e-4)


def test_a_distribution_that_was_built_under_vmap(case):
    build, rows, table = case
    batch = jax.vmap(lambda rho: distribution(build(rho)))(RHOS)
    assert_close(batch.log_prob(rows), np.diagonal(table), 1e-4)
    assert_close(batch.log_prob(rows[:, None]), table.T, 1e-4)
    assert batch.sample(KEY, (5,)).shape == (5, 3, 2)


def test_a_mixture_of_models(case):
    build, rows, table = case
    weights = np.array([0.2, 0.3, 0.5], np.float32)
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), distribution(jax.vmap(build)(RHOS)))
    assert_close(mixture.log_prob(rows), special.logsumexp(table.T, b=weights, axis=1), 1e-4)
    assert mixture.sample(KEY, (7,)).shape == (7, 2)


@pytest.mark.slow
def test_a_posterior_with_a_count_and_a_gamma_margin_is_that_of_a_grid():
    truth = jo.GaussianCopula([jo.NegativeBinomial(6.0, 1.0), stats.gamma(2.0)], 0.5)
    x = np.asarray(truth.sample(KEY, 15), float)

    def program():
        mean, shape = (numpyro.sample(name, dist.LogNormal(1.0, 1.0)) for name in ("mean", "shape"))
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        model = jo.GaussianCopula([dist.NegativeBinomial2(mean, 1.0), dist.Gamma(shape, 1.0)], rho)
        numpyro.sample("x", distribution(model), obs=x)

    chain = MCMC(NUTS(program), num_warmup=300, num_samples=3000, progress_bar=False)
    chain.run(KEY)
    axes = np.geomspace(1, 60, 60), np.geomspace(0.7, 6, 40), np.linspace(-0.98, 0.98, 50)
    mean, shape, rho = (axis[..., None] for axis in np.meshgrid(*axes, indexing="ij", sparse=True))
    z = stats.norm.ppf(stats.gamma.cdf(x[:, 1], shape))
    ends = (stats.norm.isf(stats.nbinom.sf(x[:, 0] - k, 1, 1 / (1 + mean))) for k in (0, 1))
    upper, lower = (stats.norm.cdf(end, rho * z, np.sqrt(1 - rho**2)) for end in ends)
    joint = np.prod((upper - lower) * stats.gamma.pdf(x[:, 1], shape), axis=-1, keepdims=True)
    joint *= stats.norm.pdf(np.log(mean), 1) * stats.norm.pdf(np.log(shape), 1)
    for name, values in {"mean": mean, "shape": shape, "rho": rho}.items():
        centre = np.sum(joint * values) / joint.sum()
        sd = np.sqrt(np.sum(joint * (values - centre) ** 2) / joint.sum())
        draws = chain.get_samples()[name]
        assert_close([draws.mean(), draws.std()], [centre, sd], 0.12 * sd)
