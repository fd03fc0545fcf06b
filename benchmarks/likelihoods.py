"""Rectangle probabilities, conditional draws, likelihoods and the t copula, in float32."""

import jax
import numpy as np
from scipy import special, stats

import jaxord as jo
from benchmarks import baseline
from benchmarks.harness import once, race, unit
from benchmarks.rows import contest, cost, in_units, row, speedup

RNG = np.random.default_rng(0)


def rectangles():
    """SciPy gets the fewest points, in steps of two, at which its error is as small as ours."""
    loadings, f = RNG.uniform(0.3, 0.8, 10), np.linspace(-8, 8, 321)
    corr = np.asarray(jo.structures.factor(loadings), float)
    low = RNG.normal(-1, 0.7, (1000, 10))
    high, timed = low + RNG.uniform(1, 3, low.shape), 100
    # Given the one factor `f` the variables are independent, so a sum over its grid is exact.
    residual_sd = np.sqrt(1 - loadings**2)[:, None]
    ends = (np.stack([low, high])[:, :timed, :, None] - np.outer(loadings, f)) / residual_sd
    exact = np.log(np.diff(special.ndtr(ends), axis=0)[0].prod(axis=1) @ stats.norm.pdf(f) / 20)

    def error(found):
        return np.sqrt(np.mean((np.asarray(found)[:timed] - exact) ** 2))

    def ours():
        return jo.mvn_logcdf(high, corr, lower=low)

    def theirs(points):
        options = {"cov": corr, "abseps": 0, "releps": 0, "maxpts": points, "rng": 0}
        return np.log(
            stats.multivariate_normal.cdf(high[:timed], lower_limit=low[:timed], **options)
        )

    first = once(ours)
    points = next(
        2**power for power in range(7, 20) if error(theirs(2**power)) <= 1.1 * error(ours())
    )
    timing, scipy = race(ours, lambda: theirs(points), repeats=3)
    work = f"`mvn_logcdf`, 1,000 rectangles, d = 10, error {error(ours()):.0e}"
    name = "SciPy, as accurate"
    rivals = {name: scipy.best * 1000 / timed}
    return contest(work, timing._replace(first=first), rivals, 1000, "rectangles", {name: 2})


def conditional():
    model, key = jo.GaussianCopula(*baseline.workload(25, 5)), jax.random.key(0)
    x = np.where(RNG.random((10_000, 25)) < 0.1, np.nan, model.sample(key, 10_000))
    ours, plain = race(
        lambda: model.sample_conditional(key, x), lambda: model.sample(key, 10_000), repeats=2
    )
    wide = jo.GaussianCopula(jo.Binary(np.full(500, 0.4)), jo.structures.ar1(500, 0.6))
    few = np.where(RNG.random((100, 500)) < 0.1, np.nan, wide.sample(key, 100))
    (long_rows,) = race(lambda: wide.sample_conditional(key, few), repeats=1)
    return [
        cost("`sample_conditional`, 10% of 10,000 x 25", ours, "`sample`", plain.best, 500),
        row("`sample_conditional`, 10% of 100 x 500", long_rows, "", ""),
    ]


def regression_likelihood():
    x = RNG.normal(size=(1000, 5))

    def model(slope, rho):
        return jo.regression.cumulative([-1.0, 0.0, 1.0], slope * x, rho)

    def both(method):
        run = jax.jit(jax.value_and_grad(lambda p: getattr(model(*p), method)(y).sum()))
        return lambda: run((0.3, 0.4))

    y = model(0.3, 0.4).sample(jax.random.key(0))
    ours, joint = race(both("pairwise_log_prob"), both("log_prob"), repeats=2)
    work = "A regression's `pairwise_log_prob` and gradient, 1,000 x 5"
    return [
        speedup(work, ours, "`log_prob`", joint.best, 90),
        in_units("First `jit(grad(...))` of its `log_prob`", joint.first, unit(), 15),
    ]


def factor_likelihood():
    probs, rows = baseline.workload(40, 5)[0], []
    model = jo.FactorCopula(probs, RNG.uniform(0.4, 0.8, 40))
    x, full = model.sample(jax.random.key(0), 2000), jo.GaussianCopula(probs, model.latent_corr)
    (ghk,) = race(lambda: full.log_prob(x), repeats=1)
    for rank in (1, 2, 3):
        ranked = jo.FactorCopula(probs, RNG.uniform(0.4, 0.8, (40, rank)) / rank**0.5)
        (ours,) = race(lambda ranked=ranked: ranked.log_prob(x), repeats=2)
        work = f"`FactorCopula.log_prob`, 2,000 x 40, rank {rank}"
        rows.append(speedup(work, ours, "GHK", ghk.best, 50 if rank == 1 else None))
    return rows


def joint_fit():
    x = baseline.sample(RNG, *baseline.workload(25, 6), 2800)
    x = np.where(RNG.random(x.shape) < 0.1, np.nan, x)
    (ours,) = race(lambda: jo.fit(x, method="likelihood"), repeats=0)
    return [in_units('`fit(method="likelihood")`, 2,800 x 25, first call', ours.first, unit(), 60)]


def student():
    problem, key = baseline.workload(100, 5, loadings=(0.2, 0.6)), jax.random.key(0)
    ours, gaussian = race(
        lambda: jo.match(*problem, df=4, repair="nearest"),
        lambda: jo.match(*problem, repair="nearest"),
    )
    models = jo.match(*problem, df=4, repair="nearest"), jo.match(*problem, repair="nearest")
    draws = race(*(lambda m=m: m.sample(key, 100_000, dtype=np.int8) for m in models))
    return [
        cost("`match(df=4)`, d = 100", ours, "Gaussian", gaussian.best, 30),
        cost("Its `sample`", draws[0], "Gaussian", draws[1].best, 2),
    ]


def mixture():
    problem, key = baseline.workload(100, 5, loadings=(0.45, 0.7)), jax.random.key(0)
    skewed = jo.Mixture.skewed(1.0)
    ours, gaussian = race(
        lambda: jo.match(*problem, mixture=skewed, repair="nearest"),
        lambda: jo.match(*problem, repair="nearest"),
        repeats=10,
    )
    rows = [cost("`match(mixture=)`, two components, d = 100", ours, "Gaussian", gaussian.best, 3)]
    for d in (9, 100):
        part = problem[0][:d], problem[1][:d, :d]
        models = (jo.match(*part, mixture=each, repair="nearest") for each in (skewed, None))
        draws = race(*(lambda m=m, n=10**7 // d: m.sample(key, n, dtype=np.int8) for m in models))
        rows.append(cost(f"Its `sample`, d = {d}", draws[0], "Gaussian", draws[1].best, 1.3))
    return rows
