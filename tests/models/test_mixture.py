"""Latent mixtures, and the t copula's likelihood, against SciPy's quadrature and NumPy's draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxord as jo
import jaxord.numpyro
from tests.models import mixtures as oracle
from tests.support import (
    CORR,
    KEY,
    PROBS,
    SIGMAS,
    N,
    assert_close,
    assert_corr,
    assert_shares,
    compilations,
    finite_difference,
    four_devices,
    tolerance,
)

WEIGHTS = np.array([0.8, 0.2])
MEANS, SCALES = np.array([[0, 0.2, 0], [1.5, 1, 0.4]]), np.array([[0.7, 1, 0.8], [1.3, 1.5, 0.6]])
LAW = WEIGHTS, MEANS, SCALES
MIXED = [jo.Normal(1, 2), PROBS[1], stats.gamma(3)]  # Their blocks are in another order.
CELLS = np.indices((4, 4)).reshape(2, -1).T


def test_sweep_of_rare_categories_small_weights_and_far_components(dtype):
    rng, allowed = np.random.default_rng(0), tolerance(dtype, 1e-12, 2e-6)
    for _ in range(12):
        law, margins = oracle.hard_mixture(rng), [oracle.hard_margin(rng) for _ in range(2)]
        rho, mixture = np.tanh(1.5 * rng.normal()), jo.Mixture(*law)
        table, model = (
            oracle.pair_table(*margins, rho, *law),
            jo.MixtureCopula(margins, rho, mixture),
        )
        assert_close(model.pair_probs(0, 1), table, allowed)
        assert_close(model.outcomes()[1], table.ravel(), allowed)
        known = table.ravel() > 1e-9
        found = model.pairwise_log_prob(CELLS)
        assert np.isfinite(found).all()
        assert_close(found[known], np.log(table.ravel()[known]), tolerance(dtype, 1e-6, 3e-3))
        for kind in ("pearson", "spearman"):
            target = oracle.table_corr(table, kind)
            assert_close(model.corr(kind)[0, 1], target, allowed)
            matched = jo.match(margins, target, kind=kind, mixture=mixture)
            assert_close(matched.corr(kind)[0, 1], target, allowed)


@pytest.mark.parametrize("kind", ["pearson", "spearman"])
def test_continuous_margins_against_quadrature(kind, dtype):
    rng = np.random.default_rng(1)
    forms = [lambda z: z, lambda z: np.exp(0.7 * z)] if kind == "pearson" else [special.ndtr] * 2
    for target in (0.3, 0.9, -0.5):
        law = oracle.hard_mixture(rng)
        margins, mixture = [jo.Normal(), stats.lognorm(0.7)], jo.Mixture(*law)
        low, high = (x[0, 1] for x in jo.corr_bounds(margins, kind=kind, mixture=mixture))
        target = float(low + (high - low) * (target + 1) / 2)
        rho = float(jo.match(margins, target, kind=kind, mixture=mixture).latent_corr[0, 1])
        assert_close(
            oracle.continuous_corr(*forms, rho, *law), target, tolerance(dtype, 1e-6, 1e-5)
        )


@pytest.mark.accelerator
def test_draws_have_the_margins_the_target_and_the_law_of_numpys(dtype):
    model = jo.match(PROBS, CORR, mixture=jo.Mixture(*LAW))
    x = np.asarray(model.sample(KEY, N))
    assert_corr(x, CORR)
    t = oracle.draws(np.random.default_rng(0), N, np.asarray(model.latent_corr, float), *LAW)
    cuts = [oracle.edges(p, WEIGHTS, MEANS[:, i], SCALES[:, i]) for i, p in enumerate(PROBS)]
    plain = np.stack([np.digitize(t[:, i], cuts[i]) - 1 for i in range(3)], axis=1)
    for rows in (x, plain):
        assert_shares(np.ravel_multi_index(rows.T, (2, 3, 4)), model.outcomes()[1])
    assert np.mean(model.from_latent(t) != plain) < 1e-4
    lower, upper = model.latent_bounds(plain[:50])
    assert np.all((lower < t[:50]) & (t[:50] <= upper))


def test_mixed_margins_keep_their_own_components(dtype):
    model = jo.match(MIXED, CORR, mixture=jo.Mixture(*LAW))
    x = np.asarray(model.sample(KEY, N))
    assert_corr(x, CORR)
    assert_shares(x[:, 1], PROBS[1])
    assert (
        min(
            stats.kstest(x[:, 0], stats.norm(1, 2).cdf)[1],
            stats.kstest(x[:, 2], stats.gamma(3).cdf)[1],
        )
        > 1e-4
    )
    t = oracle.draws(np.random.default_rng(0), 9, np.eye(3), *LAW)
    expected = stats.gamma(3).ppf(
        special.ndtr(oracle.scores(t[:, 2], WEIGHTS, MEANS[:, 2], SCALES[:, 2]))
    )
    assert_close(model.from_latent(t)[:, 2], expected, 1e-4)


def test_many_variables(single):
    signs = np.where(np.arange(70) % 3, 1.0, -1.0)
    target = np.outer(signs, signs) * jo.structures.exchangeable(70, 0.3)
    model = jo.match([PROBS[2]] * 70, target, mixture=jo.Mixture.skewed(signs))
    assert_close(model.corr(), target, 1e-5)
    x = np.asarray(model.sample(KEY, 30_000))[:, [0, 1, 2, 69]]
    assert_corr(x, np.asarray(target)[[0, 1, 2, 69]][:, [0, 1, 2, 69]])
    assert_shares(x[:, 3], PROBS[2])


def test_outcomes_of_six_variables(dtype):
    law = WEIGHTS, np.tile(MEANS, 2), np.tile(SCALES, 2)
    model = jo.MixtureCopula(jo.Binary([0.3] * 6), 0.3, jo.Mixture(*law))
    rows, probs = model.outcomes()
    assert_close(probs, np.exp(model.log_prob(rows)), 2e-4)
    assert_shares(np.ravel_multi_index(np.asarray(model.sample(KEY, N)).T, (2,) * 6), probs)


@pytest.mark.parametrize("skewness", [-4, -1, 0, 0.01, 2.5, 4])
def test_the_skewed_mixture_has_its_moments(skewness):
    for mixture in (jo.Mixture.skewed(skewness), jax.jit(jo.Mixture.skewed)(float(skewness))):
        w, m, s = mixture.weights, mixture.means, mixture.scales
        assert_close([w @ m, w @ (m**2 + s**2), w @ (m**3 + 3 * m * s**2)], [0, 1, skewness], 1e-12)


def test_no_skew_is_the_gaussian_copula(dtype):
    model, gaussian = jo.match(PROBS, CORR, mixture=jo.Mixture.skewed(0)), jo.match(PROBS, CORR)
    assert_close(model.latent_corr, gaussian.latent_corr, tolerance(dtype, 1e-12, 1e-6))
    assert np.array_equal(model.sample(KEY, 500), gaussian.sample(KEY, 500))


def test_what_a_mixture_cannot_reach_is_refused_with_its_range():
    margins, mixture = {"a": PROBS[2], "b": PROBS[2]}, jo.Mixture([0.7, 0.3], [0, 4])
    law = np.array([0.7, 0.3]), np.array([[0, 0], [4.0, 4]]), np.ones((2, 2))
    near, far = (
        oracle.table_corr(oracle.pair_table(PROBS[2], PROBS[2], gap - 1, *law))
        for gap in (1e-6, 4e-6)
    )
    least = 2 * near - far  # The curve nears its end as a square root does.
    with pytest.raises(
        jo.InfeasibleError, match=f"(?s)range is {least:.3f} to 1.000.*opposite sign"
    ):
        jo.match(margins, -0.5, mixture=mixture)
    assert not jax.jit(lambda r: jo.match(margins, r, mixture=mixture).info.ok)(-0.5)
    with pytest.warns(jo.RepairWarning):
        assert_close(jo.match(margins, -0.5, mixture=mixture, clip=True).corr()[0, 1], least, 1e-4)
    with pytest.raises(jo.InfeasibleError, match="(?s)indefinite.*less skewness"):
        jo.match([PROBS[2]] * 30, 0.0, mixture=jo.Mixture.skewed(3))
    reverse = jo.Mixture([0.7, 0.3], pd.DataFrame({"b": [0, -4], "a": [0, 4]}))
    model = jo.match(margins, -0.5, mixture=reverse)
    assert_close(model.corr()[0, 1], -0.5, 1e-10)
    assert model.mixture.means[1].tolist() == [4, -4]
    by_name = jo.MixtureCopula(margins, 0.0, jo.Mixture.skewed({"b": -1, "a": 2}))
    assert_close(by_name.mixture.means, jo.Mixture.skewed([2, -1]).means, 0)


def test_names_stay_with_their_variables_and_components():
    skewed = jo.Mixture.skewed({"a": 2, "b": 1, "c": -2})
    model = jo.MixtureCopula(dict(zip("abc", PROBS, strict=True)), 0.3, skewed)
    turned = jo.MixtureCopula(dict(zip("cba", PROBS[::-1], strict=True)), 0.3, model.mixture)
    assert_close(turned.corr()[::-1, ::-1], model.corr(), 1e-12)
    marked = jo.plot.curve(model, "a", "c").axes[0].lines[-1].get_ydata()
    assert_close(marked, model.corr()[0, 2], 1e-9)
    means = pd.Series({"ill": 2.0, "well": 0.0})
    assert jo.Mixture(pd.Series({"well": 0.8, "ill": 0.2}), means).means.tolist() == [0, 2]
    with pytest.raises(ValueError, match="weights has none"):
        jo.Mixture(WEIGHTS, means)


def test_tables_under_shard_map_when_only_the_correlation_varies():
    def tables(rho):
        model = jo.StudentCopula(PROBS[:2], rho[0], 4.0)
        return jnp.stack([model.outcomes()[1], model.pair_probs(0, 1).ravel()])[None]

    mesh, values = jax.sharding.Mesh(np.array(four_devices()), "a"), np.array([0.1, 0.2, 0.3, 0.4])
    found = jax.jit(jax.shard_map(tables, mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a")))
    assert_close(found(values)[3:], tables(values[3:]), 1e-12)


def test_bad_mixtures_are_refused():
    for message, build in {
        "sum to": lambda: jo.Mixture([0.5, 0.2]),
        "2 components": lambda: jo.Mixture(WEIGHTS, [0, 1, 2]),
        "must be positive": lambda: jo.Mixture(WEIGHTS, 0, [1, 0]),
        "1/30 of the widest": lambda: jo.Mixture(WEIGHTS, 0, [1, 100]),
        "Subtract a constant": lambda: jo.Mixture(WEIGHTS, 1e6),
        "limit is 32": lambda: jo.Mixture(np.full(40, 0.025)),
        "between -4 and 4": lambda: jo.Mixture.skewed(5),
        "for 3 variables": lambda: jo.match(PROBS[:2], 0.3, mixture=jo.Mixture(*LAW)),
        "not both": lambda: jo.match(PROBS, 0.3, df=4, mixture=jo.Mixture(*LAW)),
        "kendall": lambda: jo.match(PROBS, 0.3, kind="kendall", mixture=jo.Mixture(*LAW)),
    }.items():
        with pytest.raises(ValueError, match=message):
            build()
    is_ok = jax.jit(lambda s: jo.MixtureCopula(PROBS, 0.3, jo.Mixture(WEIGHTS, 0, s)).info.ok)
    assert is_ok(1.0) and not is_ok(-1.0)


def from_vector(x):
    margins = [jnp.stack([x[0], 0.3, 0.7 - x[0]]), jo.Normal(x[5], 1.5)]
    return (
        margins,
        x[1],
        jo.Mixture(jnp.stack([x[2], 1 - x[2]]), x[3] * MEANS[:, :2], SCALES[:, :2] ** x[4]),
    )


def matched_latent(x):
    margins, target, mixture = from_vector(x)
    return jo.match(margins, target, mixture=mixture).latent_corr[0, 1]


ROWS = np.array([[0, -2.0], [2, 5.0], [1, np.nan], [np.nan, 0.3]])
SMOOTH = {
    "match": matched_latent,
    "likelihood": lambda x: jo.MixtureCopula(*from_vector(x)).log_prob(ROWS).sum(),
    "t likelihood": lambda x: jo.StudentCopula(*from_vector(x)[:2], 4 * x[2]).log_prob(ROWS).sum(),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_gradients_against_differences(name, dtype):
    x, function = np.array([0.25, 0.4, 0.7, 1.1, 0.9, 0.2]), jax.jit(SMOOTH[name])
    with jax.enable_x64(True):
        expected = [finite_difference(function, x, direction, 1e-3) for direction in np.eye(6)]
    assert_close(jax.jit(jax.grad(SMOOTH[name]))(x), expected, tolerance(dtype, 1e-6, 2e-4))


def test_the_slope_in_the_skewness_is_finite_at_zero(dtype):
    def lowest(skewness):
        return jo.match(PROBS, CORR, mixture=jo.Mixture.skewed(skewness)).outcomes()[1][0]

    with jax.enable_x64(True):
        expected = [(lowest(at + 1e-9) - lowest(at)) / 1e-9 for at in (0.0, -1.5)]
    found = jax.jit(jax.vmap(jax.grad(lowest)))(np.array([0.0, -1.5]))
    np.testing.assert_allclose(found, expected, rtol=tolerance(dtype, 1e-3, 3e-2))


def test_continuous_draws_have_a_slope_in_the_means_but_refuse_one_in_the_weights():
    def product(weight, skewness):
        mixture = (
            jo.Mixture.skewed(skewness)
            if weight is None
            else jo.Mixture(jnp.stack([weight, 1 - weight]), [0, 1])
        )
        return jo.MixtureCopula(jo.Normal([0, 0]), 0.2, mixture)

    def mean_product(weight, skewness):
        return jnp.mean(jnp.prod(product(weight, skewness).sample(KEY, N), axis=1))

    exact = jax.grad(lambda skewness: product(None, skewness).corr()[0, 1])(1.0)
    assert_close(jax.grad(mean_product, 1)(None, 1.0), exact, 2e-3)
    with pytest.raises(TypeError, match="weights of a mixture"):
        jax.grad(mean_product)(0.3, 1.0)


def test_the_skewness_is_a_traced_factor_of_a_study(single):
    def all_lowest(key, skewness):
        model = jo.match(PROBS, CORR, mixture=jo.Mixture.skewed(skewness))
        _, counts = model.sample_counts(key, 1000)
        return (counts[0] / 1000 - model.outcomes()[1][0]), counts[0] / 1000

    with compilations() as names:
        study = jo.study(KEY, all_lowest, {"skewness": [-1.0, 0.0, 1.0]}, reps=400)
    assert names.count("jit(run_batch)") == 1
    for errors, _ in study:
        assert abs(errors.mean()) < SIGMAS * errors.std() / 20
    assert study[0][1].mean() > study[2][1].mean()


def test_the_density_of_a_mixture_against_scipy(dtype):
    t = np.array([[0.1, -1, 0.5], [7, 9, -3], [-6, 0, 4]])
    z = np.stack([oracle.scores(t[:, i], WEIGHTS, MEANS[:, i], SCALES[:, i]) for i in range(3)], 1)

    def expected(chosen):
        laws = zip(MEANS[:, chosen], SCALES[:, chosen], strict=True)
        corr = CORR[np.ix_(chosen, chosen)]
        joint = [
            stats.multivariate_normal(m, corr * np.outer(s, s)).pdf(t[:, chosen]) for m, s in laws
        ]
        own = stats.norm.pdf(t[..., None], MEANS.T[None], SCALES.T[None]) @ WEIGHTS
        return np.log(WEIGHTS @ joint) + np.log(stats.norm.pdf(z) / own)[:, chosen].sum(axis=1)

    model, allowed = (
        jo.MixtureCopula(jo.Normal([0] * 3), CORR, jo.Mixture(*LAW)),
        tolerance(dtype, 1e-9, 2e-4),
    )
    assert_close(model.log_prob(z), expected([0, 1, 2]), allowed)
    assert_close(model.log_prob(z * [[1, np.nan, 1]]), expected([0, 2]), allowed)
    assert_close(model.pairwise_log_prob(z), sum(map(expected, ([0, 1], [0, 2], [1, 2]))), allowed)


MODELS = {
    "mixture": lambda margins: jo.MixtureCopula(margins, CORR, jo.Mixture(*LAW)),
    "t": lambda margins: jo.StudentCopula(margins, CORR, 2.5),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihoods_of_discrete_rows_are_those_of_the_outcomes(name, dtype):
    model = MODELS[name](PROBS)
    rows, probs = model.outcomes()
    assert_close(jaxord.numpyro.distribution(model, draws=1024).log_prob(rows), np.log(probs), 1e-3)
    rows = np.tile(rows, (2, 1))  # So many are read from tables.
    pairs = (
        np.log(model.pair_probs(i, j))[rows[:, i], rows[:, j]] for i, j in ((0, 1), (0, 2), (1, 2))
    )
    assert_close(model.pairwise_log_prob(rows), sum(pairs), tolerance(dtype, 1e-8, 2e-4))


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_of_mixed_rows_has_the_margins_far_into_their_tails(name, dtype):
    model, nan = MODELS[name]([jo.Normal(1, 2), jo.Poisson(3.0), stats.expon()]), np.nan
    rows = np.array([[nan, nan, 80], [-59, nan, nan], [nan, 150, nan], [nan, nan, nan]])
    expected = np.array([-80, stats.norm.logpdf(-59, 1, 2), stats.poisson.logpmf(150, 3), 0])
    allowed = tolerance(dtype, 1e-6, 2e-3)
    assert_close(model.log_prob(rows), expected, allowed)
    assert_close(model.pairwise_log_prob(rows), 2 * expected, allowed)
    rows = np.array([[4.0, count, 0.3] for count in range(40)])
    assert_close(special.logsumexp(model.log_prob(rows)), model.log_prob([4, nan, 0.3]), allowed)
    each_pair = sum(
        model.log_prob(np.where(np.arange(3)[None] == at, nan, rows)) for at in range(3)
    )
    assert_close(model.pairwise_log_prob(rows), each_pair, allowed)


@pytest.mark.parametrize(("discrete", "continuous"), [(1, 1), (2, 0), (0, 3), (4, 1)])
def test_sweep_of_the_t_likelihood(discrete, continuous, dtype):
    @jax.jit
    def log_prob(df, probs, latent, row):
        return jo.StudentCopula([*probs, *[jo.Normal()] * continuous], latent, df).log_prob(row)

    rng = np.random.default_rng(discrete)
    for _ in range(8):
        *problem, expected = oracle.t_problem(rng, discrete, continuous)
        assert_close(
            log_prob(*problem), expected, tolerance(dtype, 1e-8, 2e-4) + 2e-4 * (discrete > 2)
        )


def test_the_degrees_of_freedom_can_be_estimated(single):
    rows, counts = jo.StudentCopula([PROBS[2]] * 2, 0.4, 4.0).sample_counts(KEY, 200_000)

    def log_likelihood(free):
        return jo.StudentCopula([PROBS[2]] * 2, jnp.tanh(free[0]), 1 + jnp.exp(free[1])).log_prob(
            rows
        )

    fit = jo.analysis.maximize(log_likelihood, np.array([0.0, 2.0]), counts=counts)
    assert np.all(abs(fit.estimate - np.array([np.arctanh(0.4), np.log(3)])) < SIGMAS * fit.stderr)
    assert fit.stderr[1] < 0.1
