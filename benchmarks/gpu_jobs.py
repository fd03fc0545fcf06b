"""Every public computation, at a small and a large size, with the limits that some must keep."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo
from benchmarks.baseline import workload

MAIN_JOBS = 13  # Sampling and the jobs with limits, which come first.
SAMPLING = {"bytes": 22, "scratch": 512}


class Job(NamedTuple):
    name: str
    function: Callable
    arguments: tuple
    values: int = 0
    limits: dict = {}  # noqa: RUF012


def like(*shape):
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def copula(d):
    return jax.eval_shape(jo.GaussianCopula, like(d, 5), like(d, d))


def matching(probs, corr):
    binary = probs[:, 0]
    return (
        jo.match(probs, corr),
        jo.corr_bounds(probs),
        jo.implied_corr(probs, corr, kind="kendall"),
        jo.nearest_corr(corr),
        jo.corr_from_odds_ratios(binary, corr),
        jo.corr_from_joint_probs(corr),
        jo.binary_conversion_bounds(probs),
        jo.Ordinal.from_moments(binary, binary, np.arange(5)).probs,
        jo.bvn_cdf(corr, corr.T, corr),
        jo.bvn_logcdf(corr, corr.T, corr),
        jo.structures.factor(binary),
    )


def searches(probs, corr):
    return jo.match(probs, corr, repair="observed"), jo.match_factor(probs, corr, 2)


def likelihoods(probs, corr, x, key):
    margins = [probs[2:], jo.Normal(), jo.Continuous(lambda u: u * probs[0, 0])]
    model = jo.GaussianCopula(margins, corr)
    return (
        model.log_prob(x),
        model.pairwise_log_prob(x),
        model.pair_probs(0, 0),
        model.corr(),
        jo.FactorCopula(margins, corr[:, 0]).log_prob(x),
        jo.FactorCopula(margins, corr[:, :2]).log_prob(x),
        jo.mvn_logcdf(x, corr),
        model.sample_conditional(key, x),
        jo.FactorCopula(margins, corr[:, :2]).sample_conditional(key, x[:, : len(corr)])
        if len(corr) > 64
        else None,
    )


def other_models(probs, corr, x, key):
    n, d = x.shape
    student, urn = jo.match(probs, corr, df=4 + corr[0, 0]), jo.urn_ar(probs[0], corr[0, :2], d)
    models = (
        student,
        urn,
        jo.urn_exchangeable(probs[0], corr[0, 1], d),
        jo.binary_conversion(probs, corr),
        jo.FactorCopula(probs, corr[:, :2]),
    )
    gaussian = jo.GaussianCopula(probs, corr)
    return (
        [model.sample(key, n) for model in models],
        urn.log_prob(x),
        urn.corr(),
        gaussian.sample_relaxed(key, n, temperature=0.1),
        gaussian.sample_exact(key, min(n, 1000)),
        jo.polychoric(x, categories=5, weights=x[:, 0]),
        jo.summarize(x, 0.0, x),
    )


def regressions(eta, key):
    cuts, r = [-1.0, 0.0, 1.0], jo.regression
    ordinal = r.cumulative(cuts, eta, corr=0.3, observed=eta < 2)
    stopping = r.continuation_ratio(cuts, eta, 0.3)
    models = (
        ordinal,
        stopping,
        r.binary(0.0, eta, 0.3),
        r.baseline_category([0.0], eta[..., None], 0.3),
    )
    return (
        [model.sample(key) for model in models],
        ordinal.log_prob(eta),
        ordinal.corr(),
        stopping.corr(),
    )


def table_kernels(x, codes, key):
    """`fit` and `population` are Python around these programs."""
    from jaxord._estimation import association, joint
    from jaxord._matching import tilting

    d, weights, square = x.shape[1], x[:, 0], x[: x.shape[1]]
    probs = x[:5].T
    index = codes[:, 0][: 4 * d]
    goal = tilting.Goal(probs, x[:6].T, index, index, weights[: 4 * d], square)
    tilted = tilting.reweight(goal, codes, weights, x[0, 0], x[0, 1])
    return (
        association.polyserial(codes, probs, x, weights, square),
        joint._round(key, joint._State(x.T, square, probs), codes.T, weights, probs),
        tilting.renew(key, goal, square, tilted.tilt, x, tilted.log_weights),
    )


def jobs():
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
    population = jo.population(*workload(3, 3))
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
    for d, n in ((4, 100), (100, 10_000)):
        problem, size = (like(d, 5), like(d, d)), f"{n:,} x {d}"
        codes = jax.ShapeDtypeStruct((n, d), jnp.int32)
        yield Job(f"Matching, bounds and kernels, d = {d}", matching, problem)
        yield Job(f"The searches, d = {d}", searches, problem)
        yield Job(
            f"Likelihoods and conditional draws, {size}", likelihoods, (*problem, like(n, d), key)
        )
        yield Job(
            f"The other models and estimators, {size}", other_models, (*problem, like(n, d), key)
        )
        yield Job(f"Regression, {n:,} clusters", regressions, (like(n, 4), key))
        yield Job(f"Inside `fit` and `population`, {size}", table_kernels, (like(n, d), codes, key))
