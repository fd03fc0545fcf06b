"""The likelihood of any margin, however far out the observation; and NumPyro's as margins."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxord as jo
from tests.support import KEY, assert_close, finite_difference, tolerance

# NumPyro's distribution and SciPy's, of two positive parameters.
FAMILIES = {
    "gamma": (dist.Gamma, lambda a, b: stats.gamma(a, scale=1 / b)),
    "lognormal": (
        lambda a, b: dist.LogNormal(jnp.log(a), b**0.2),
        lambda a, b: stats.lognorm(b**0.2, scale=a),
    ),
    "weibull": (dist.Weibull, lambda a, b: stats.weibull_min(b, scale=a)),
    "beta": (dist.Beta, stats.beta),
    "inverse gamma": (
        lambda a, b: dist.InverseGamma(a + 4, b),
        lambda a, b: stats.invgamma(a + 4, scale=b),
    ),
    "t": (lambda a, b: dist.StudentT(a + 4, 1.0, b), lambda a, b: stats.t(a + 4, 1, b)),
    "gumbel": (dist.Gumbel, stats.gumbel_r),
    "binomial": (
        lambda a, b: dist.Binomial(30, a / (a + b)),
        lambda a, b: stats.binom(30, a / (a + b)),
    ),
    "negative binomial": (dist.NegativeBinomial2, lambda a, b: stats.nbinom(b, b / (a + b))),
    "poisson": (lambda a, b: dist.Poisson(a * b), lambda a, b: stats.poisson(a * b)),
}


def log_density(law, x):
    return law.logpmf(x) if hasattr(law, "pmf") else law.logpdf(x)


def score(law, x):
    return np.where(law.cdf(x) < 0.5, stats.norm.ppf(law.cdf(x)), stats.norm.isf(law.sf(x)))


@pytest.mark.parametrize("name", FAMILIES)
def test_limits_and_densities_agree_with_scipy(name, dtype):
    ours, theirs = FAMILIES[name]
    rng = np.random.default_rng(0)
    a, b = (10 ** rng.uniform(-0.4, 2, (2, 200))).astype(dtype)
    law, z = theirs(a.astype(float), b.astype(float)), rng.uniform(-7, 7, 200)
    x = np.where(z < 0, law.ppf(stats.norm.cdf(z)), law.isf(stats.norm.sf(z))).astype(dtype)
    low, high = law.support()
    kept = hasattr(law, "pmf") | ((x > np.maximum(low, -1e30) + 1e-30) & (x < high - 1e-3))

    @jax.jit
    @jax.vmap
    def seen(a, b, x):
        model = jo.GaussianCopula(ours(a, b), 0.0)
        return model.log_prob(x[None]), model.latent_bounds(x[None])[1][0]

    found, upper = (np.asarray(each)[kept] for each in seen(a, b, x))
    close = dict.fromkeys(("rtol", "atol"), tolerance(dtype, 1e-8, 3e-4))
    np.testing.assert_allclose(found, log_density(law, x.astype(float))[kept], **close)
    np.testing.assert_allclose(upper, score(law, x.astype(float))[kept], **close)


@pytest.mark.parametrize(
    "name", ["gamma", "lognormal", "weibull", "beta", "binomial", "negative binomial"]
)
def test_numpyros_margins_match_and_sample_with_derivatives(name):
    ours, theirs = FAMILIES[name]

    def model_of(margin):
        return jo.match([margin, jo.Binary(0.4)], 0.3)

    def results(at):
        model = model_of(ours(*at))
        return jnp.stack([model.latent_corr[0, 1], model.mean()[0], model.log_prob(row)])

    at, direction = np.array([2.5, 3.0]), np.array([1.0, -0.7])
    row, expected = np.array([theirs(*at).ppf(0.8), 1]), model_of(theirs(*at))
    both = jax.jit(lambda at: jax.jvp(results, (at,), (direction,)))
    value, slope = both(at)
    known = [expected.latent_corr[0, 1], theirs(*at).mean(), expected.log_prob(row)]
    assert_close(value, known, 1e-7)
    assert_close(slope, finite_difference(lambda at: both(at)[0], at, direction), 1e-6)
    assert_close(model_of(ours(*at)).sample(KEY, 500), expected.sample(KEY, 500), 1e-6)


@pytest.mark.parametrize(
    ("law", "x"),
    [
        (stats.expon(), 80),
        (stats.expon(), 0),
        (stats.gamma(20), 1e-3),
        (stats.chi2(3, 1, 2), 900),
        (stats.poisson(3), 200),
        (stats.geom(0.3), 500),
        (stats.binom(200, 0.1), 195),
        (stats.skellam(2, 3), -60),
        (stats.laplace(), -300),
    ],
    ids=lambda value: getattr(getattr(value, "dist", None), "name", value),
)
def test_a_possible_value_beyond_the_table(law, x, dtype, tmp_path):
    model = jo.GaussianCopula([law, jo.Binary(dtype(0.5))], 0.0)
    jo.save(tmp_path / "model", model)
    again = jo.GaussianCopula(list(model.margins), 0.0)
    for each in (model, again, jo.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        rough = 5e-3 if law.dist.name == "laplace" else 2e-5  # Its table is continued.
        found = each.log_prob(np.array([x, 1], dtype))
        np.testing.assert_allclose(found, log_density(law, x) + np.log(0.5), rough)
    assert model.log_prob([law.support()[0] - 1, 1]) == -np.inf


def test_counts_need_no_max_count(dtype):
    def log_prob(rate, max_count, x):
        margins = [jo.Poisson(rate, max_count, zero_inflation=0.2), jo.Binary(0.5)]
        return jo.GaussianCopula(margins, 0.0).log_prob(jnp.array([x, 1]))

    both = jax.jit(jax.value_and_grad(log_prob), static_argnums=1)
    for rate, max_count, x in [
        (25, 60, 20),
        (25, None, 300),
        (40, None, 1),
        (1e6, None, 1_000_900),
    ]:
        value, slope = both(dtype(rate), max_count, x)
        np.testing.assert_allclose(value, stats.poisson.logpmf(x, rate) + np.log(0.4), 1e-4)
        np.testing.assert_allclose(slope, x / rate - 1, 5e-3, 1e-4)


def test_a_table_that_is_too_short_gives_no_samples():
    model = jax.jit(lambda rate: jo.GaussianCopula(jo.Poisson(rate, 60), 0.0))(25.0)
    assert not model.info.ok and np.isnan(model.mean())
    assert_close(model.log_prob([20]), stats.poisson.logpmf(20, 25), 1e-4)


def given_coin(low, high, rho):
    """`log P(low < Z <= high, Y <= 0)`, by quadrature."""
    z, step = np.linspace(max(low, high - 12), high, 200_001, retstep=True)
    logs = stats.norm.logpdf(z) + stats.norm.logcdf(0, rho * z, (1 - rho**2) ** 0.5)
    return special.logsumexp(logs, b=np.r_[0.5, np.ones(len(z) - 2), 0.5]) + np.log(step)


def test_remote_and_narrow_categories(dtype):
    cuts = np.array([-14, -13, -12, 0.5, 0.5001], dtype)
    edges = np.r_[-np.inf, cuts]
    rows = np.c_[np.arange(5), np.zeros(5, int)]
    expected = [given_coin(*edges[at : at + 2], 0.5) for at in range(5)]

    def log_prob(margin):
        return jo.GaussianCopula([margin, jo.Binary(0.5)], 0.5).log_prob(rows)

    assert_close(log_prob(jo.Ordinal.from_thresholds(cuts)), expected, 5e-3)
    assert_close(jax.jit(lambda x: log_prob(jo.Ordinal.from_thresholds(x)))(cuts), expected, 5e-3)
    logits = stats.norm.logcdf(edges[1:]) - stats.norm.logsf(edges[1:])
    assert_close(log_prob(jo.Ordinal.from_cumulative_logits(logits.astype(dtype))), expected, 5e-3)


def test_cumulative_logits_have_slopes_in_both_tails(dtype):
    def log_prob(shift, code):
        margin = jo.Ordinal.from_cumulative_logits(np.array([-1, 1], dtype) + shift)
        return jo.GaussianCopula(margin, 0.0).log_prob(code[None])

    shifts, codes = np.array([-200, -200, 200, 200, 0], dtype), np.array([0, 1, 1, 2, 1])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))(shifts, codes)
    middle = -199 + np.log1p(-np.exp(-2))
    assert_close(values, [-201, middle, middle, -201, np.log(np.tanh(0.5))], 1e-3)
    assert_close(slopes, [1, 1, -1, -1, 0], 1e-3)


@pytest.mark.parametrize(
    ("given", "mean"),
    [
        (lambda: dist.Bernoulli(logits=np.array([0.0, 2.0])), special.expit([0, 2])),
        (lambda: dist.BetaBinomial(2.0, 3.0, 10), 4),
        (lambda: dist.ZeroInflatedPoisson(0.25, 4.0), 3),
        (lambda: dist.ZeroInflatedNegativeBinomial2(4.0, 2.0, gate=0.5), 2),
        (lambda: dist.Geometric(0.2), 4),
        (lambda: dist.Uniform(1.0, 3.0), 2),
        (lambda: dist.Exponential(2.0).expand([2]), 0.5),
        (lambda: dist.Normal(3.0, 2.0), 3),
    ],
)
@pytest.mark.usefixtures("single")
def test_other_distributions_of_numpyro(given, mean):
    assert_close(jo.GaussianCopula(given(), 0.0).mean(), mean, 1e-4)


def test_distributions_that_are_no_margins():
    for given, message in [
        (dist.Dirichlet(np.ones(3)), "distribution of one number"),
        (dist.VonMises(0.0, 1.0), "neither a quantile function"),
        (dist.Gamma(-1.0, 1.0, validate_args=False), "concentration -1"),
    ]:
        with pytest.raises(ValueError, match=message):
            jo.GaussianCopula([given], 0.0)


def test_latent_draws_and_their_bounds(dtype):
    margins = [jo.Normal(dtype(1), 2), [0.2, 0.5, 0.3], stats.gamma(2), jo.Poisson(3)]
    model = jo.GaussianCopula(margins, 0.3)
    z = np.random.default_rng(0).normal(size=(5, 40, 4)).astype(dtype)
    x, u = np.array(model.from_latent(z)), stats.norm.cdf(z.astype(float))
    expected = [1 + 2 * z[..., 0], np.searchsorted([0.2, 0.7], u[..., 1])]
    expected += [stats.gamma.ppf(u[..., 2], 2), stats.poisson.ppf(u[..., 3], 3)]
    assert_close(x, np.stack(expected, axis=-1), 1e-4)
    x[0, 0] = [np.nan, np.nan, -1, 0.5]
    with pytest.raises(ValueError, match="variable 2 the value -1"):
        model.latent_bounds(x)
    lower, upper = map(np.asarray, jax.jit(model.latent_bounds)(x))
    assert np.array_equal(lower[0, 0], [-np.inf, -np.inf, np.nan, np.nan], equal_nan=True)
    assert np.all((lower < z) & (z <= upper), where=[False, True, False, False])
    assert_close(np.stack([lower, upper])[:, 1:, :, ::2] - z[1:, :, ::2], 0, 1e-4)
    with pytest.raises(TypeError, match="reaches a discrete draw"):
        jax.grad(lambda z: model.from_latent(z).sum())(z)


@pytest.mark.parametrize(
    ("law", "x", "expected", "points"),
    [
        (
            lambda g: dist.ZeroInflatedDistribution(dist.Poisson(3.0), gate_logits=g),
            2,
            lambda g: stats.poisson.logpmf(2, 3) - np.logaddexp(0, g),
            [-30, 0, 16, 17, 90],
        ),
        (
            lambda c: dist.NegativeBinomial2(148.0, jnp.exp(c)),
            7,
            lambda c: stats.nbinom.logpmf(7, np.exp(c), np.exp(c) / (148 + np.exp(c))),
            np.arange(-18, 0, 0.5),
        ),
        (
            lambda odds: dist.NegativeBinomialLogits(3.0, odds),
            2,
            lambda odds: stats.nbinom.logpmf(2, 3, special.expit(-odds)),
            [29, 30, 31, 45, 60],
        ),
    ],
    ids=["gate", "concentration", "mean"],
)
def test_counts_at_the_edges_of_their_parameters(law, x, expected, points, dtype):
    def log_prob(at):
        return jo.GaussianCopula([law(at), jo.Normal()], 0.0).log_prob(np.array([x, np.nan]))

    at = np.array(points, float)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))(at.astype(dtype))
    assert_close(values, expected(at), tolerance(dtype, 1e-6, 5e-3))
    assert_close(slopes, (expected(at + 1e-4) - expected(at - 1e-4)) / 2e-4, 1e-2)


def test_rows_of_a_numpy_array_under_vmap():
    def total(logit):
        model = jo.GaussianCopula([jo.Binary.from_logits(logit), jo.Normal()], 0.0)
        return jax.vmap(model.log_prob)(np.array([[1, 0.5], [0, 2.0]])).sum()

    assert_close(jax.jit(total)(0.0), 2 * np.log(0.5) + stats.norm.logpdf([0.5, 2]).sum(), 1e-9)


def test_the_ends_of_the_latent_line_and_a_count_beyond_its_table():
    model = jo.GaussianCopula([dist.Beta(0.3, 2.0), dist.NegativeBinomial2(6.0, 1.5)], 0.9)
    assert_close(model.from_latent([[-np.inf, 0], [np.inf, 0]])[:, 0], [0, 1], 1e-9)
    drawn, count = model.sample_conditional(KEY, [np.nan, 400])
    assert drawn > 0.99 and count == 400
