"""Every public computation, and a study of every analysis, with the limits that some must keep."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo
from jaxord._commands.check_studies import ARM, VISITS, gee, one_factor, trial

SIZES = {"small": (4, 100), "large": (100, 10_000)}  # Variables and rows.
SAMPLING = {"bytes": 22, "scratch": 512}
EFFECT = {"effect": [0.5]}


class Job(NamedTuple):
    name: str
    function: Callable
    arguments: tuple
    values: int = 0
    limits: dict = {}  # noqa: RUF012


class StudyJob(NamedTuple):
    """A call of `study`. Its limits are for one round, and its bytes for one replication."""

    name: str
    replicate: Callable
    design: dict | None = None
    reps: int = 10**6
    keep: bool = True
    limits: dict = {}  # noqa: RUF012


def like(*shape):
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def copula(d):
    return jax.eval_shape(jo.GaussianCopula, like(d, 5), like(d, d))


def mixed(probs):
    return [probs[1:], jo.Continuous(lambda u: u * probs[0, 0])]


def small_kernels(probs, corr):
    binary = probs[:, 0]
    return (
        jo.corr_bounds(probs),
        jo.corr_from_odds_ratios(binary, corr),
        jo.corr_from_joint_probs(corr),
        jo.binary_conversion_bounds(probs),
        jo.Ordinal.from_moments(binary, binary, np.arange(5)).probs,
        jo.bvn_cdf(corr, corr.T, corr),
        jo.bvn_logcdf(corr, corr.T, corr),
        jo.structures.factor(binary),
    )


def urns(probs, corr, x, key):
    n, d = x.shape
    models = jo.urn_ar(probs[0], corr[0, :2], d), jo.urn_exchangeable(probs[0], corr[0, 1], d)
    return [(model.sample(key, n), model.log_prob(x), model.corr()) for model in models]


def analyses(y, x):
    first, second = y[:, 0], y[:, 1]
    return (
        jo.analysis.cumulative(first, x[:, 0], 5),
        jo.analysis.cumulative(y, x, 5, link="probit", errors="mancl-derouen"),
        jo.analysis.binary(y, x, working="exchangeable"),
        jo.analysis.binary(y, x, working="ar1"),
        jo.analysis.mann_whitney(first, second),
        jo.analysis.signed_rank(first, second),
        jo.analysis.t_test(first, second),
    )


def factor_analysis(x):
    return jo.analysis.cfa(x, np.eye(2)[np.arange(x.shape[1]) % 2], categories=5)


def builders(d):
    """What builds a model compiles slowly, so it is compiled once, apart from the model's uses."""
    for name, function in {
        "`match`, with both repairs": partial(jo.match, repair="observed"),
        "`match(df=)`": lambda p, r: jo.match(p, r, df=4 + r[0, 0]),
        "`match(mixture=)`": lambda p, r: jo.match(p, r, mixture=jo.Mixture.skewed(r[0, 1])),
        "`match_factor`": lambda p, r: jo.match_factor(p, r, 2),
        "`binary_conversion`": jo.binary_conversion,
        "`nearest_corr`": lambda p, r: jo.nearest_corr(r),
        "Kendall's tau": partial(jo.implied_corr, kind="kendall"),
        "Bounds and small kernels": small_kernels,
    }.items():
        yield Job(f"{name}, d = {d}", function, (like(d, 5), like(d, d)))


def uses(d, n, key):
    problem, x = (like(d, 5), like(d, d)), like(n, d)
    full, one, two, student, skewed, conversion = jax.eval_shape(
        lambda p, r: (
            jo.GaussianCopula(mixed(p), r),
            jo.FactorCopula([p[1:], jo.Normal()], r[:, 0]),
            jo.FactorCopula(mixed(p), r[:, :2]),
            jo.StudentCopula(p, r, 4 + r[0, 0]),
            jo.MixtureCopula(mixed(p), r, jo.Mixture.skewed(r[0, 1])),
            jo.binary_conversion(p, r),
        ),
        *problem,
    )
    for name, function, *arguments in [
        ("Moments of mixed margins", lambda m: (m.corr(), m.var(), m.pair_probs(0, 1)), full),
        ("`log_prob`", lambda m, x: m.log_prob(x), full, x),
        ("`pairwise_log_prob`", lambda m, x: m.pairwise_log_prob(x), full, x),
        ("`log_prob` of a mixture", lambda m, x: m.log_prob(x), skewed, x),
        ("`pairwise_log_prob` of a t", lambda m, x: m.pairwise_log_prob(x), student, x),
        ("`log_prob`, one factor", lambda m, x: m.log_prob(x), one, x),
        ("`log_prob`, two factors", lambda m, x: m.log_prob(x), two, x),
        ("`mvn_logcdf`", jo.mvn_logcdf, x, like(d, d)),
        ("`sample_conditional`", lambda m, key, x: m.sample_conditional(key, x), full, key, x),
        ("The same with factors", lambda m, key, x: m.sample_conditional(key, x), two, key, x),
        (
            "The other samplers",
            lambda models, m, key: (
                [model.sample(key, n) for model in models],
                m.sample_relaxed(key, n, temperature=0.1),
            ),
            (two, student, skewed, conversion),
            copula(d),
            key,
        ),
        ("`sample_exact`", lambda m, key: m.sample_exact(key, min(n, 1000)), copula(d), key),
        ("Urns", urns, *problem, x, key),
        ("`controls`", jo.controls, copula(d), x),
        ("`outcomes` of four variables", lambda m: m.outcomes(), copula(4)),
        ("`polychoric`", lambda x: jo.polychoric(x, categories=5, sampling_weights=x[:, 0]), x),
        ("`summarize`", lambda x: jo.summarize(x, 0.0, x, df=x, p_values=x), x),
        ("Inside `fit` and `population`", table_kernels, x, x.update(dtype=jnp.int32), key),
    ]:
        yield Job(f"{name}, {n:,} x {d}", function, tuple(arguments))


def regressions(n, key):
    cuts, r, eta = [-1.0, 0.0, 1.0], jo.regression, like(n, 4)
    ordinal, stopping, *others = jax.eval_shape(
        lambda eta: (
            r.cumulative(cuts, eta, 0.3, observed=eta < 2),
            r.continuation_ratio(cuts, eta, 0.3),
            r.binary(0.0, eta, 0.3),
            r.baseline_category([0.0], eta[..., None], 0.3),
        ),
        eta,
    )
    for name, function, *arguments in [
        (
            "`cumulative(corr=)`",
            lambda eta: r.cumulative(cuts, eta, corr=0.3, repair="nearest"),
            eta,
        ),
        ("Its `log_prob`", lambda m, y: m.log_prob(y), ordinal, eta),
        ("`corr` of two families", lambda *models: [m.corr() for m in models], ordinal, stopping),
        (
            "Regression samplers",
            lambda key, *models: [m.sample(key) for m in models],
            key,
            ordinal,
            stopping,
            *others,
        ),
    ]:
        yield Job(f"{name}, {n:,} clusters", function, tuple(arguments))


def table_kernels(x, codes, key):
    """`fit` and `population` are Python around these programs."""
    from jaxord._estimation import association, joint
    from jaxord._population import tables, tilting

    d, weights, square = x.shape[1], x[:, 0], x[: x.shape[1]]
    probs = x[:5].T
    index = codes[:, 0][: 4 * d]
    goal = tilting.Goal(probs, x[:6].T, index, index, weights[: 4 * d], square)
    tilted = tilting.reweight(goal, codes, weights, x[0, 0], x[0, 1])
    target = tables._Target(jnp.pad(square, (0, 5)), codes[0])
    return (
        tables._draw(codes.T, target, probs, x.T, codes[0, 0], width=5),
        tables._rake(weights, codes.T, target, codes[:, :2], 0, width=5),
        association.polyserial(codes, probs, x, weights, square),
        joint._round(key, joint._State(x.T, square, probs), codes.T, weights, probs),
        tilting.renew(key, goal, square, tilted.tilt, x, tilted.log_weights),
    )


def main_jobs(population):
    """Sampling, and the jobs with limits."""
    key = jax.eval_shape(jax.random.key, 0)
    for d, n in [
        (9, 10**9 // 9),
        (100, 10**7),
        (1000, 10**6),
        (3, 1000),
        (64, 10**5),
        (100, 10**5),
        (135, 10**5),
    ]:
        yield Job(
            f"`sample`, int8, {n:,} x {d:,}",
            lambda model, key, n=n: model.sample(key, n, dtype=jnp.int8),
            (copula(d), key),
            n * d,
            SAMPLING if n * d > 9e8 else {},
        )
    yield Job(
        "`monte_carlo` of column means, 1e9 values",
        lambda model, key: jo.monte_carlo(key, model, lambda x: x.mean(0), n=200, reps=500_000),
        (copula(10), key),
        10**9,
        SAMPLING,
    )
    yield Job(
        "A population's `sample` and `corr`",
        lambda m, key: (m.sample(key, 10**7), m.corr()),
        (population, key),
    )
    for d in (25, 1000):
        yield Job(
            f"`latent_corr`, d = {d:,}",
            jo.latent_corr,
            (like(d, 5), like(d, d)),
            0,
            {"launches": 200},
        )
    gradient = jax.grad(lambda probs, corr: jo.latent_corr(probs, corr).sum(), (0, 1))
    yield Job(
        "Its gradient, d = 300", gradient, (like(300, 5), like(300, 300)), 0, {"launches": 600}
    )
    yield Job(
        "`adjacent_category(...).corr()`, 10,000 clusters of 4",
        lambda eta: jo.regression.adjacent_category([-1, 0, 1], eta, 0.5).corr(),
        (like(10_000, 4),),
        0,
        {"steps": 1000},
    )


def other_jobs(d, n):
    key = jax.eval_shape(jax.random.key, 0)
    yield from builders(d)
    yield from uses(d, n, key)
    yield from regressions(n, key)
    if (d, n) != SIZES["small"]:  # The studies have the analyses of small samples.
        yield Job(f"Regressions and tests, {n:,} x 4", analyses, (like(n, 4), like(n, 4, 3)))
        yield Job(f"`cfa`, {n:,} x 30", factor_analysis, (like(n, 30),))


def repeated(key, effect):
    return jo.regression.cumulative([-1.0, 0.0, 1.0], effect * VISITS[..., 0], 0.3).sample(key)


def two_sample_tests(key, effect):
    first, second = repeated(key, effect).T[:2]
    return (
        jo.analysis.t_test(first, second),
        jo.analysis.t_test(first, second, paired=True),
        jo.analysis.mann_whitney(first, second),
        jo.analysis.signed_rank(first, second),
    )


def other_regressions(key, effect):
    y = repeated(key, effect)
    return (
        jo.analysis.cumulative(y, VISITS, 4, link="probit", errors="mancl-derouen"),
        jo.analysis.binary(y > 1, VISITS, working="ar1"),
        jo.analysis.linear(y, VISITS, errors="kauermann-carroll"),
        jo.analysis.continuation_ratio(y[:, 0], ARM, 4),
        jo.analysis.adjacent_category(y[:, 0], ARM, 4),
        jo.analysis.baseline_category(y[:, 0], ARM, 4),
        jo.analysis.binary(y[:, 0] > 1, ARM, firth=True),
    )


def likelihoods_and_tests(key, effect):
    y = repeated(key, effect)

    def poisson(params):
        eta = params[0] + params[1] * ARM[:, 0]
        return y[:, 0] * eta - jnp.exp(eta)

    full = jo.analysis.maximize(poisson, jnp.zeros(2))
    reduced = jo.analysis.maximize(lambda params: poisson(jnp.append(params, 0)), jnp.zeros(1))
    mixed = jo.analysis.cumulative(y, VISITS, 4, random_intercept=True)
    return (
        jo.analysis.likelihood_ratio(full, reduced),
        jo.analysis.binary(y > 1, VISITS, random_intercept=True).test([1, 2], df=98),
        mixed.derive(jnp.exp),
    )


def controlled_trial(key, effect):
    model = jo.regression.cumulative([-1.0, 1.0], effect * ARM)
    y = model.sample(key)
    return jo.analysis.cumulative(y[:, 0], ARM, 3), jo.controls(model, y, ARM[..., None])


def counted_trial(key, effect, n):
    arms = np.array([[0.0], [1.0]])
    rows, counts = jo.regression.cumulative([-1.0, 1.0], effect * arms).sample_counts(key, n / 2)
    return jo.analysis.cumulative(rows[:, 0], arms, 3, counts=counts)


def robust_gee(key, effect):
    return gee(key, effect, errors="robust")


def main_studies():
    yield StudyJob("The README's trial, n = 100", trial, EFFECT, limits={"bytes": 38_179})
    yield StudyJob("The same as counts, at any n", counted_trial, EFFECT | {"n": [10_000.0]})
    yield StudyJob("Exchangeable GEE, 100 x 4", gee, EFFECT)
    yield StudyJob('The same with `errors="robust"`', robust_gee, EFFECT, limits={"bytes": 108_206})
    yield StudyJob("`cfa`, 200 x 10", one_factor, limits={"waits": 8})


def other_studies():
    """With the main ones, these have every analysis."""
    yield StudyJob("Two-sample tests", two_sample_tests, EFFECT)
    yield StudyJob("Other regressions", other_regressions, EFFECT)
    yield StudyJob("Random intercepts, `maximize` and tests", likelihoods_and_tests, EFFECT)
    effects = {"effect": np.linspace(0, 1, 50)}
    yield StudyJob("Fifty rows of the trial, with `keep=False`", trial, effects, 1000, keep=False)
    yield StudyJob("The trial with controls and `keep=False`", controlled_trial, EFFECT, keep=False)
