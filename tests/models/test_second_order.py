"""Second derivatives and far tails of every likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxord as jo
from jaxord._numerics import normal, rectangle
from tests.support import KEY, assert_close, finite_difference, given_factor, tolerance

P = [0.1, 0.2, 0.4, 0.2, 0.1]
X = np.array([[0, 1, 2], [2, 2, 2], [3, 4, 4], [1, 1, 0], [2, 3, 2]])
SIX, GAPS = np.c_[X, X[::-1]], np.where(X == 1, np.nan, X)
ETA, CUTS = np.linspace(-2, 2, 15).reshape(5, 3), np.array([-2.0, -1, 1, 2])
MIXED = np.array([[0, 1.5, 0.2], [19, -3, 6], [3, np.nan, 1]])


def mixed(t):
    return [jo.Poisson(4 * t, 30), jo.Normal(t, 1 + t), stats.gamma(2)]


def ordinal(t, link):
    return jo.regression.cumulative(CUTS.copy() * (1 + t), t * ETA.copy(), t, link=link)


LIKELIHOODS = {
    "one factor": lambda t: jo.FactorCopula([P] * 6, jnp.full(6, t)).log_prob(SIX),
    "two factors": lambda t: jo.FactorCopula([P] * 6, t * np.eye(2)[[0, 1] * 3]).log_prob(SIX),
    "joint": lambda t: jo.GaussianCopula([P] * 3, t).log_prob(GAPS, draws=64),
    "pairwise": lambda t: jo.GaussianCopula([P] * 6, t).pairwise_log_prob(SIX),
    "thresholds": lambda t: jo.GaussianCopula(
        [jo.Ordinal.from_thresholds(2 * t * CUTS.copy())] * 2, 0.9
    ).log_prob(SIX[:, 2:4]),
    "mixed": lambda t: jo.GaussianCopula(mixed(t), t).log_prob(MIXED),
    "mixed pairs": lambda t: jo.GaussianCopula(mixed(t), t).pairwise_log_prob(MIXED),
    "logit": lambda t: ordinal(t, "logit").log_prob(X),
    "cloglog pairs": lambda t: ordinal(t / 2, "cloglog").pairwise_log_prob(GAPS),
    "urn": lambda t: jo.urn_ar(P, t, 6).log_prob(SIX) + jo.urn_exchangeable(P, t, 6).log_prob(SIX),
    "orthant": lambda t: jo.mvn_logcdf(-6 * t * np.array([1, 2, 1.5]), t / 2, draws=64),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_hessians(name, dtype):
    def total(t):
        return LIKELIHOODS[name](t).sum()

    def with_hessian(t):
        (value, _), (_, hessian) = jax.jvp(jax.value_and_grad(total), (t,), (1.0,))
        return value, hessian

    both, points = jax.jit(with_hessian), (0.3, 0.9)
    value = (lambda t: both(float(t))[0]) if dtype is np.float64 else jax.jit(total)
    with jax.enable_x64(True):
        expected = [
            finite_difference(lambda s: finite_difference(value, s, 1.0, 2e-4), t, 1.0, 2e-4)
            for t in points
        ]
    np.testing.assert_allclose([both(t)[1] for t in points], expected, tolerance(dtype, 1e-3, 1e-2))


@pytest.mark.slow
def test_a_factor_hessian_against_dense_quadrature(dtype):
    found = jax.hessian(lambda t: jo.FactorCopula([P] * 3, jnp.full(3, t)).log_prob(X).sum())(0.9)
    assert_close(found, -327.323, tolerance(dtype, 1e-3, 2e-2))


def test_the_normal_tail_to_second_order(dtype):
    z = np.array([-1e4, -35, -29, -27, -11, -9, 0, 6, 1e4])
    found = jax.vmap(jax.hessian(normal.log_cdf))(z.astype(dtype))
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-z[1:-1] / 2**0.5)
    assert_close(found, [-1, *(-ratio * (z[1:-1] + ratio)), 0], tolerance(dtype, 1e-7, 1e-3))


@pytest.mark.slow
def test_remote_corners_to_second_order_in_float32():
    points = np.array(
        [[-3, -3, -0.99], [-40, 9, 0.3], [-25, -25, 0.5], [-12, -3, -0.8], [-20, -20, 0.95]]
    )
    hessian = jax.jit(jax.vmap(jax.hessian(lambda at: jo.bvn_logcdf(*at))))
    expected = np.asarray(hessian(points))
    assert_close(expected[0, 0, 0], -50.2, 0.05)
    with jax.enable_x64(False):
        np.testing.assert_allclose(hessian(points), expected, 5e-3, 5e-3)


@pytest.mark.accelerator
def test_corners_and_quadrature_agree(dtype):
    rng = np.random.default_rng(0)
    low, rho = rng.normal(-0.5, 2, (2, 20_000)), np.sin(rng.uniform(-1.57, 1.57, 20_000))
    high = low + rng.choice([0.01, 0.5, 2, 1e3], low.shape)
    limits = [x.astype(dtype) for x in (low[0], high[0], low[1], high[1], rho)]
    lowest = np.full_like(limits[0], -1e4)
    for found, arguments in [
        (rectangle.log_rectangle(*limits), limits),
        (jax.vmap(rectangle.log_rectangle)(*limits), limits),
        (jo.bvn_logcdf(*limits[::2]), [lowest, limits[0], lowest, limits[2], limits[4]]),
    ]:
        with jax.enable_x64(True):
            expected = np.asarray(jax.jit(rectangle._by_quadrature)(*np.array(arguments, float)))
            by_corners = ~np.isnan(rectangle._by_corners(False, *np.array(arguments, dtype)))
        assert 0.1 < by_corners.mean() < 0.9
        error = np.abs(np.asarray(found) - expected) / np.maximum(-expected, 1)
        assert error[by_corners].max() < tolerance(dtype, 1e-10, 1e-5)
        assert error[expected > -200].max() < tolerance(dtype, 1e-10, 1e-4)


def test_tied_thresholds_keep_their_own_gradients():
    slopes = jax.jacobian(lambda cuts: jo.Ordinal.from_thresholds(cuts).probs)(jnp.zeros(2))
    assert_close(slopes / stats.norm.pdf(0), [[1, 0], [-1, 1], [0, -1]], 1e-12)


def test_possible_observations_are_finite(dtype):
    def count(rate, at):
        margins = [jo.Poisson(rate, max_count=600), [0.5, 0.5]]
        return jo.GaussianCopula(margins, 0.0).log_prob(np.array([at, np.nan]))

    for rate, at in [(45.0, 0), (300.0, 0), (2.0, 500)]:
        expected = stats.poisson.logpmf(at, rate)
        value, slope = jax.value_and_grad(count)(rate, at)
        np.testing.assert_allclose([count(rate, at), value], expected, 1e-5)
        np.testing.assert_allclose(slope, at / rate - 1, tolerance(dtype, 1e-8, 2e-3))
    eta = np.array([[4.0], [6.0], [-200.0]])
    for link, expected in [
        ("cloglog", [-np.exp(4), -np.exp(6), -200]),
        ("logit", -np.logaddexp(0, [4, 6, 200])),
    ]:
        found = jo.regression.binary(0.0, eta, link=link).log_prob([[0], [0], [1]])
        np.testing.assert_allclose(found, expected, 1e-5)
    ends = jo.GaussianCopula([stats.expon(), stats.lognorm(1)], 0.0)
    assert_close(ends.log_prob([0, np.nan]), 0, 1e-3)
    assert np.isneginf(ends.log_prob([[-1e-9, np.nan], [np.nan, 0]])).all()


@pytest.mark.parametrize(("rank", "between"), [(3, 0.0), (2, 0.0), (2, 0.6), (3, 0.5)])
def test_a_posterior_that_ends_in_walls(rank, between, dtype):
    f = np.linspace(-8, 8, 1601)
    root = np.linalg.cholesky(jo.structures.exchangeable(rank, between)).astype(float)
    # Given a common part, exchangeable factors are independent.
    kernel = stats.norm.pdf(f, between**0.5 * f[:, None], (1 - between) ** 0.5)
    for loading in (0.9, 0.95):
        each = integrate.trapezoid(
            kernel * given_factor(np.array([0.1, 0.9]), loading, f)[1] ** 30, f
        )
        expected = np.log(integrate.trapezoid(stats.norm.pdf(f) * each**rank, f))
        loadings = loading * np.repeat(root, 30, axis=0)
        model, ones = jo.FactorCopula(jo.Binary([0.9] * 30 * rank), loadings), np.ones(30 * rank)
        assert_close(model.log_prob(ones), expected, 5e-3)
    assert_close(model.log_prob(ones, draws=8192), expected, 3e-4)


@pytest.mark.slow
def test_polychoric_has_the_derivatives_of_its_estimate():
    def estimates(table):
        found = jo.polychoric_from_table(table)
        return jnp.stack([found.corr[0, 1], found.stderr[0, 1], found.thresholds[0, 0]])

    table, x = (
        np.array([[30.0, 10, 5], [4, 12, 20]]),
        np.array(jo.match([P] * 3, 0.4).sample(KEY, 99)),
    )
    slopes = jax.jit(jax.jacobian(estimates))(table)
    assert_close(slopes[0], [[0.00514, -0.00468, -0.02318], [-0.02364, -0.00337, 0.00718]], 1e-5)
    assert_close(
        slopes[:, 0, 1],
        finite_difference(estimates, table, np.eye(2, 3, 1) * [0, 1, 0], 0.01),
        1e-8,
    )

    def weighted(t):
        return jo.polychoric(x, categories=6, sampling_weights=1 + t * x[:, 0]).corr[0, 2]

    assert_close(
        jax.jit(jax.grad(weighted))(0.3), finite_difference(weighted, 0.3, 1.0, 0.01), 1e-7
    )


def test_conditional_draws_refuse_a_derivative():
    def draw(rho):
        return jo.GaussianCopula(jo.Normal([0, 0]), rho).sample_conditional(KEY, [1, np.nan])[1]

    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(draw)(0.5)


def test_the_pairwise_likelihood_of_a_regression(dtype):
    cuts = np.array([[0, np.inf, np.inf, np.inf], CUTS, CUTS / 2])
    y, corr = np.c_[X[:, 0] > 1, GAPS[:, 1:]], np.asarray(jo.structures.ar1(3, 0.6))

    def model(cuts):
        return jo.regression.cumulative(cuts, ETA, corr)

    pairs = [model(cuts).log_prob(np.where(np.arange(3) == left, np.nan, y)) for left in range(3)]
    assert_close(model(cuts).pairwise_log_prob(y), sum(pairs), tolerance(dtype, 1e-10, 1e-4))
    assert model(cuts).sample(KEY, 99)[..., 0].max() == 1
    assert model(cuts).pairwise_log_prob(y + 2 * np.eye(5, 3))[0] == -np.inf
    slopes = jax.grad(
        lambda cuts: model(cuts).pairwise_log_prob(y).sum() + model(cuts).mean().sum()
    )(cuts)
    np.testing.assert_array_equal(slopes == 0, np.isinf(cuts))
    assert np.isfinite(slopes).all()
