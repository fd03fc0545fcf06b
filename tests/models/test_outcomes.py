"""`outcomes()` against quadrature in SciPy, closed forms, and the frequencies of samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from tests.support import (
    CORR,
    KEY,
    PROBS,
    N,
    assert_close,
    assert_shares,
    finite_difference,
    joint_table,
    one_factor_table,
    symmetric,
    tolerance,
)

MARGINS = [*PROBS, [0.9, 0.1], [0.3, 0.3, 0.4], [0.6, 0.4]]
LOADINGS = np.array([0.9, -0.6, 0.7, 0.8, 0.5, -0.85])
ETA = np.array([[0.0, 0.3, -0.5], [1.0, -0.7, 0.2], [0.4, 0.0, 0.0]])
OBSERVED = np.array([[1, 1, 1], [1, 0, 1], [0, 0, 1]], bool)


def assert_distribution(probs):
    assert np.min(probs) >= 0
    assert_close(np.sum(probs, axis=-1, dtype=float), 1, 8 * np.finfo(probs.dtype).eps)


def assert_drawn_from(draws, rows, probs):
    """Every draw is a listed row, in the same type, and is as frequent as its probability."""
    assert draws.dtype == rows.dtype
    assert_distribution(probs)
    both = np.nan_to_num(np.concatenate([rows, draws]), nan=-99)
    distinct, which = np.unique(both, axis=0, return_inverse=True)
    assert len(distinct) == len(rows)
    place = np.argsort(which.ravel()[: len(rows)])
    assert_shares(place[which.ravel()[len(rows) :]], probs)


def correlations(rows, probs):
    cov = np.cov(np.asarray(rows, float).T, aweights=np.asarray(probs, float), ddof=0)
    return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


@pytest.mark.parametrize("d", [3, 1, 2, 4, 5, 6])
@pytest.mark.accelerator
def test_a_one_factor_copula_has_the_table_that_quadrature_gives(d, dtype):
    model = jo.FactorCopula(MARGINS[:d], LOADINGS[:d])
    rows, probs = model.outcomes()
    np.testing.assert_array_equal(rows, list(np.ndindex(*map(len, MARGINS[:d]))))
    assert (rows.dtype, probs.dtype) == (np.int32, dtype)
    assert_distribution(probs)
    error = tolerance(dtype, 1e-9, 3e-7) if d <= 5 else 1e-5
    assert_close(probs, one_factor_table(MARGINS[:d], LOADINGS[:d]).ravel(), error)
    if d > 1:
        assert_close(correlations(rows, probs), model.corr(), tolerance(dtype, 1e-6, 5e-6))


@pytest.mark.parametrize(
    "upper", [(-0.5, -0.5, -0.5), (1, 0.3, 0.3), (-1, 1, -1), (0.6, -0.3, 0.4)]
)
def test_orthants_have_their_closed_form_also_if_the_matrix_is_singular(upper, dtype):
    rows, probs = jo.GaussianCopula(jo.Binary([0.5] * 3), symmetric(*upper)).outcomes()
    signs = 2 * np.asarray(rows) - 1
    angles = (signs[:, [0, 0, 1]] * signs[:, [1, 2, 2]]) @ np.arcsin(upper)
    assert_distribution(probs)
    assert_close(probs, 1 / 8 + angles / (4 * np.pi), tolerance(dtype, 1e-9, 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize("d", [4, 6])
def test_a_singular_matrix_keeps_its_correlations_and_their_slopes(d, dtype):
    def product(rho):
        rows, probs = jo.GaussianCopula(jo.Binary([0.5] * d), rho).outcomes()
        return probs @ (rows[:, 0] * rows[:, -1]).astype(dtype)

    rho = -1 / (d - 1)
    value, slope = jax.value_and_grad(product)(dtype(rho))
    assert_close(value, 0.25 + np.arcsin(rho) / (2 * np.pi), 1e-5)
    assert_close(slope, 1 / (2 * np.pi * np.sqrt(1 - rho**2)), 1e-3)


MODELS = {
    "values and an empty category": lambda: jo.GaussianCopula(
        [jo.Ordinal([0.4, 0, 0.6], [-1.5, 0, 2]), [1.0], jo.Binary(0.3)], CORR
    ),
    "blocks out of order": lambda: jo.GaussianCopula([[0.3, 0.7], [1 / 600] * 600, [1.0]], 0.2),
    "t": lambda: jo.StudentCopula(PROBS, CORR, df=2),
    "t of five": lambda: jo.StudentCopula([PROBS[0]] * 5, 0.3, df=3),
    "conversion": lambda: jo.binary_conversion(PROBS, 0.15),
    "population": lambda: jo.population(PROBS, CORR),
    "autoregressive": lambda: jo.urn_ar(jo.Ordinal(PROBS[1], [1, 2, 5]), [0.4, -0.05], 4),
    "exchangeable": lambda: jo.urn_exchangeable(PROBS[1], 0.3, 4),
}


@pytest.mark.parametrize("name", MODELS)
def test_samples_have_the_listed_rows_and_frequencies(name, single):
    model = MODELS[name]()
    rows, probs = model.outcomes()
    assert_drawn_from(model.sample(KEY, N), rows, probs)
    assert_close(
        np.asarray(probs, float) @ np.asarray(rows), model.mean(), 1e-6 * rows.max() + 1e-6
    )


@pytest.mark.parametrize("family", ["cumulative", "binary"])
def test_each_cluster_has_its_own_missed_visits(family, dtype):
    cuts = [-1.0, 0.8] if family == "cumulative" else 0.3
    model = getattr(jo.regression, family)(cuts, ETA, CORR, observed=OBSERVED)
    rows, probs = model.outcomes()
    draws = model.sample(KEY, N // 4)
    for cluster in range(3):
        assert_drawn_from(draws[:, cluster], rows, probs[cluster])
    width = model.probs().shape[-1] + 1
    pair = np.reshape(probs[1], (width,) * 3)[1:, 0, 1:]
    expected = joint_table(*np.asarray(model.probs(), float)[1, [0, 2]], CORR[0, 2])
    assert_close(pair, expected, tolerance(dtype, 1e-9, 5e-7))


@pytest.mark.slow
def test_a_regression_is_scipys_normal_distribution_cut_at_its_quantiles():
    model = jo.regression.cumulative([-1.0, 0.8], ETA, corr=0.3, link="cloglog")
    rows, probs = model.outcomes()
    for cluster, outcome in [(0, 5), (1, 13), (2, 21)]:
        below = np.cumsum(np.pad(model.probs()[cluster], ((0, 0), (1, 0))), axis=1)
        edges = stats.norm.ppf(below.clip(1e-15, 1 - 1e-15))
        low, high = (edges[np.arange(3), np.asarray(rows[outcome]) + side] for side in (0, 1))
        law = stats.multivariate_normal(cov=model.latent_corr[cluster], seed=0)
        assert_close(probs[cluster, outcome], law.cdf(high, lower_limit=low), 3e-5)
        assert_close(correlations(rows, probs[cluster]), symmetric(0.3, 0.3, 0.3), 1e-7)


def test_one_occasion_of_any_family_has_its_marginal_probabilities(single):
    model = jo.regression.adjacent_category([0.0, np.log(2)], np.zeros((2, 1)))
    rows, probs = model.outcomes()
    assert rows.tolist() == [[0], [1], [2]]
    assert_close(probs, [[0.4, 0.4, 0.2]] * 2, 1e-6)


def margin(a):
    return jnp.stack([a, 0 * a, 0.7 - a, 0.3 + 0 * a])


BUILDERS = {
    "match": lambda p: jo.match([margin(p[0]), *PROBS[:2]], p[1]),
    "zero correlation": lambda p: jo.GaussianCopula([margin(p[0]), *PROBS], p[1] - 0.2),
    "six variables": lambda p: jo.GaussianCopula([margin(p[0]), *[PROBS[0]] * 5], p[1]),
    "t": lambda p: jo.StudentCopula([margin(p[0]), *PROBS[:2]], p[1], df=10 * p[0]),
    "conversion": lambda p: jo.binary_conversion([margin(p[0]), *PROBS[:2]], p[1] / 2),
    "autoregressive": lambda p: jo.urn_ar(margin(p[0]), p[1:], 3),
    "exchangeable": lambda p: jo.urn_exchangeable(margin(p[0]), p[1], 3),
    "regression": lambda p: jo.regression.cumulative(
        [-1.0, 0.8, np.inf], p[0] * ETA, p[1], observed=OBSERVED
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_gradients_equal_differences(name):
    @jax.jit
    @jax.value_and_grad
    def expectation(params):
        rows, probs = BUILDERS[name](params).outcomes()
        return jnp.sum(probs @ jnp.cos(jnp.prod(jnp.nan_to_num(rows + 1.0), axis=1)))

    params, direction = np.array([0.3, 0.2]), np.array([0.6, -0.8])
    expected = finite_difference(lambda at: expectation(at)[0], params, direction)
    assert_close(expectation(params)[1] @ direction, expected, 1e-7)


def test_a_batch_lists_each_member_and_an_invalid_one_has_nan(single):
    models = jax.vmap(lambda rho: jo.GaussianCopula(PROBS, rho))(jnp.array([0.25, -0.9]))
    rows, probs = models.outcomes()
    assert rows.shape == (2, 24, 3)
    assert_close(probs[0], one_factor_table(PROBS, [0.5] * 3).ravel(), 3e-7)
    assert np.isnan(probs[1]).all()


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jo.FactorCopula(jo.Binary([0.5] * 21), [0.5] * 21), "2,097,152 outcomes.*fewer"),
        (lambda: jo.urn_ar([0.5, 0.5], 0.5, 100_000), r"10\^30103 outcomes.*shorter"),
        (lambda: jo.regression.binary(0.0, np.zeros((2, 70))), "too many.*fewer occasions"),
        (lambda: jo.regression.binary(0.0, np.zeros((10**5, 20))), "pattern of covariates"),
        (lambda: jo.GaussianCopula({"a": PROBS[0], "b": jo.Normal()}, 0.0), "'b' is continuous"),
        (lambda: jo.regression.continuation_ratio([0.0, 0.0], ETA), "cannot be listed"),
    ],
)
def test_what_cannot_be_listed_is_refused(build, message, single):
    with pytest.raises(ValueError, match=message):
        build().outcomes()
