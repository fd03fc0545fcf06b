import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxord as jo
from benchmarks import baseline
from tests.support import (
    CORR,
    KEY,
    PROBS,
    assert_close,
    finite_difference,
    joint_table,
    symmetric,
    tolerance,
)


def edges(probs):
    return stats.norm.ppf(np.minimum(np.cumsum([0, *probs]), 1))


@pytest.mark.slow
@pytest.mark.accelerator
def test_pairwise_is_the_sum_of_exact_tables(dtype):
    model = jo.GaussianCopula(PROBS, CORR)
    tables = {
        (i, j): joint_table(PROBS[i], PROBS[j], CORR[i, j]) for i, j in [(0, 1), (0, 2), (1, 2)]
    }
    x = np.array(list(itertools.product(range(2), range(3), range(4))))
    expected = sum(np.log(table[x[:, i], x[:, j]]) for (i, j), table in tables.items())
    special_rows = [[1, np.nan, 2], [np.nan] * 3, [2, 0, 0], [0, 0.5, 0], [-1, 0, 0]]
    special_values = [np.log(tables[0, 2][1, 2] * 0.75 * 0.25), 0, -np.inf, -np.inf, -np.inf]
    atol = tolerance(dtype, 1e-10, 2e-5)
    # Many rows are looked up in tables, and few are computed directly.
    assert_close(model.pairwise_log_prob([*x, *special_rows]), [*expected, *special_values], atol)
    if dtype == np.float64:
        assert_close(
            model.pairwise_log_prob([x[7], *special_rows]), [expected[7], *special_values], atol
        )


@pytest.mark.slow
def test_far_corner_at_strong_correlation(dtype):
    def log_prob(x):
        return jo.GaussianCopula([jo.Binary(x[0]), [0.01, 0.99]], x[1]).pairwise_log_prob([1, 0])

    def exact(x):
        h, k, sd = stats.norm.isf(x[0]), stats.norm.ppf(0.01), np.sqrt(1 - x[1] ** 2)

        def log_integrand(z):
            return stats.norm.logpdf(z) + special.log_ndtr((k - x[1] * z) / sd)

        scaled = integrate.quad(
            lambda z: np.exp(log_integrand(z) - log_integrand(h)),
            h,
            h + 0.2,
            epsrel=1e-12,
            epsabs=0,
        )
        return log_integrand(h) + np.log(scaled[0])

    point = np.array([0.01, 0.99])
    value, gradient = jax.jit(jax.value_and_grad(log_prob))(point)
    assert value < -500
    np.testing.assert_allclose(value, exact(point), tolerance(dtype, 1e-11, 1e-5))
    slopes = [finite_difference(exact, point, e, 1e-6) for e in np.eye(2)]
    np.testing.assert_allclose(gradient, slopes, tolerance(dtype, 1e-6, 2e-3))


@pytest.mark.slow
def test_mixed_margins_are_exact():
    gamma = stats.gamma(2.0)
    latent = symmetric(0.5, 0.3, -0.2, 0.4, 0.1, 0.6)
    model = jo.GaussianCopula([jo.Normal(1, 2), PROBS[1], gamma, PROBS[2]], latent)

    def exact(row):
        z = np.array([(row[0] - 1) / 2, 0, stats.norm.ppf(gamma.cdf(row[2])), 0])
        jacobian = [-np.log(2), 0, gamma.logpdf(row[2]) - stats.norm.logpdf(z[2]), 0]
        known, cut = ([i for i in group if not np.isnan(row[i])] for group in ([0, 2], [1, 3]))
        total, mean, cov = 0.0, np.zeros(len(cut)), latent[np.ix_(cut, cut)]
        if known:
            block, cross = latent[np.ix_(known, known)], latent[np.ix_(cut, known)]
            total = (
                stats.multivariate_normal(cov=block).logpdf(z[known])
                + np.take(jacobian, known).sum()
            )
            gain = cross @ np.linalg.inv(block)
            mean, cov = gain @ z[known], cov - gain @ cross.T
        sd = np.sqrt(np.diag(cov))
        ends = [
            ((edges(PROBS[(i + 1) // 2])[int(row[i]) :][:2] - m) / s).clip(-9, 9)
            for i, m, s in zip(cut, mean, sd, strict=True)
        ]
        if len(cut) == 2:
            corners = baseline.bvn_cdf(ends[0][:, None], ends[1][None], cov[0, 1] / sd.prod())
            return total + np.log(np.diff(np.diff(corners), axis=0).item())
        return total + sum(np.log(np.diff(special.ndtr(end)).item()) for end in ends)

    full = np.array([2.5, 1, 0.7, 3])
    rows = np.array([np.where(seen, full, np.nan) for seen in itertools.product([1, 0], repeat=4)])
    assert_close(model.log_prob(rows), list(map(exact, rows)), 1e-6)
    pairs = rows[np.isnan(rows).sum(axis=1) == 2]
    expected = [sum(exact(pair + 0 * row) for pair in pairs) for row in rows]
    assert_close(model.pairwise_log_prob(rows), expected, 3e-6)
    rows[:, 2] = -1.0
    assert np.all(model.log_prob(rows) == -np.inf)
    assert np.all(model.pairwise_log_prob(rows) == -np.inf)


def one_factor_log_prob(probs, loadings, row):
    """With one factor, the rectangle's probability is an integral in one dimension."""
    f = np.linspace(-9, 9, 4001)[:, None]
    low, high = np.array([edges(p)[c : c + 2] for p, c in zip(probs, row, strict=True)]).T
    low, high = ((end - loadings * f) / np.sqrt(1 - loadings**2) for end in (low, high))
    mass = np.where(
        low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low)
    )
    return np.log(integrate.trapezoid(mass.prod(axis=1) * stats.norm.pdf(f[:, 0]), f[:, 0]))


@pytest.mark.slow
@pytest.mark.accelerator
def test_eight_variables_by_quasi_monte_carlo(dtype):
    probs, latent = baseline.workload(8, 4, loadings=(0.5, 0.95))
    loadings = np.sqrt(latent[0, 1] * latent[0, 2] / latent[1, 2])
    loadings = np.r_[loadings, latent[0, 1:] / loadings]
    rng = np.random.default_rng(0)
    rows = np.r_[baseline.sample(rng, probs, latent, 10), rng.integers(0, 4, (5, 8)), [[0, 3] * 4]]
    model = jo.GaussianCopula(probs, latent)
    result = model.log_prob(rows, key=KEY, draws=4096)
    assert_close(result, [one_factor_log_prob(probs, loadings, row) for row in rows], 0.01)
    np.testing.assert_array_equal(result, model.log_prob(rows, key=KEY, draws=4096))
    assert np.any(result != model.log_prob(rows, key=jax.random.key(1), draws=4096))

    latent = np.corrcoef(rng.normal(size=(8, 14)))
    rows = baseline.sample(rng, probs, latent, 16)
    result = jo.GaussianCopula(probs, latent).log_prob(rows, key=KEY, draws=4096)
    normal = stats.multivariate_normal(cov=latent, seed=0, maxpts=100_000, abseps=1e-9)
    for value, row in zip(result[:4], rows, strict=False):
        low, high = np.array([edges(p)[c : c + 2] for p, c in zip(probs, row, strict=True)]).T
        assert_close(value, np.log(normal.cdf(high, lower_limit=low)), 0.01)


@pytest.mark.slow
def test_quasi_monte_carlo_is_smooth_and_handles_missing_values():
    rows = np.array([[1, 0, 3], [0, 2, 1], [np.nan, 1, 2], [0, 3, 0]])

    @jax.jit
    def value_and_gradient(x):
        def log_prob(x):
            values = jo.GaussianCopula([jo.Binary(x[0]), *PROBS[1:]], x[1]).log_prob(rows)
            return jnp.sum(values[:3]), values

        return jax.value_and_grad(log_prob, has_aux=True)(x)

    point, direction = np.array([0.6, 0.5]), np.array([1.0, -0.7])
    (_, values), gradient = value_and_gradient(point)
    slope = finite_difference(lambda x: value_and_gradient(x)[0][0], point, direction)
    assert_close(gradient @ direction, slope, 1e-7)
    assert_close(values[2:], [np.log(joint_table(*PROBS[1:], 0.5)[1, 2]), -np.inf], 1e-10)


def test_wrong_number_of_variables():
    with pytest.raises(ValueError, match="last axis"):
        jo.GaussianCopula(PROBS, CORR).log_prob(np.zeros((3, 2)))
