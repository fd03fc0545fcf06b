"""What people call a million times: the bivariate CDF, small problems in a loop, wide margins."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo
from benchmarks import baseline
from benchmarks.harness import Timing, cpu_timing, once, race
from benchmarks.peers import in_r
from benchmarks.rows import contest, cost, speedup

RNG = np.random.default_rng(0)
POINTS = 10**6
R_POINTS = "h <- rnorm(1e6); k <- rnorm(1e6); r <- runif(1e6, -0.99, 0.99)"


def bivariate():
    rows, theirs = [], in_r("pbivnorm", "pbivnorm(h, k, r)", R_POINTS)
    given = (*RNG.normal(size=(2, POINTS)), RNG.uniform(-0.99, 0.99, POINTS))
    for dtype in ("float64", "float32"):
        points = [jnp.asarray(part, dtype) for part in given]
        plain = cpu_timing(partial(jo.bvn_cdf, *points), repeats=3)
        logs = cpu_timing(partial(jo.bvn_logcdf, *points))
        work = f"`bvn_cdf`, a million points, {dtype}, CPU time"
        if dtype == "float64":  # R's precision.
            rivals, marks = {"`pbivnorm`": theirs}, {"`pbivnorm`": 3}
            rows += contest(work, plain, rivals, POINTS, "points", marks)
        elif theirs:
            rows.append(speedup(work, plain, "`pbivnorm`", theirs, 3))
        rows.append(cost(f"`bvn_logcdf`, a million points, {dtype}", logs, "`bvn_cdf`", plain.best))
    return rows


def small_problem():
    """The README's first example, called again and again without `jit`."""
    (probs, corr), key = baseline.workload(3, 5), jax.random.key(0)
    ours, theirs = race(
        lambda: jo.match(probs, corr, repair="nearest").sample(key, 1000),
        lambda: baseline.sample(RNG, probs, baseline.latent_corr(probs, corr), 1000),
        repeats=20,
    )
    work = "Match 3 variables and draw 1,000 rows, without `jit`"
    return contest(work, ours, {"NumPy and SciPy": theirs.best}, 1, "problems")


def in_a_loop(work, seconds):
    """The first call with a typical one after this many seconds; and a typical early call."""
    times, end = [], time.perf_counter() + seconds
    while time.perf_counter() < end or len(times) < 200:
        times.append(once(work))
    return Timing(times[0], np.median(times[-100:])), np.median(times[1:10])


def loops():
    def bootstrap(rows, columns):
        x = baseline.sample(RNG, *baseline.workload(columns, 6), rows)
        return lambda: jo.polychoric(x[RNG.integers(0, rows, rows)])

    problem = baseline.workload(10, 5)
    model, key = jo.GaussianCopula(*problem), jax.random.key(0)
    works = {
        "A bootstrap of `polychoric`, 200 x 10": (bootstrap(200, 10), 15),
        "A bootstrap of `polychoric`, 2,400 x 25": (bootstrap(2400, 25), 15),
        "`match`, d = 10, in a loop": (lambda: jo.match(*problem, repair="nearest"), 20),
        "`sample`, 50,000 x 10, in a loop": (lambda: model.sample(key, 50_000), 5),
    }
    timings = {name: in_a_loop(*work) for name, work in works.items()}
    return [
        speedup(name, late, "its early calls", early) for name, (late, early) in timings.items()
    ]


def many_categories():
    widths, key = (25, 26, 100, 200), jax.random.key(0)
    models = [jo.GaussianCopula(np.full((10, k), 1 / k), 0.3) for k in widths]
    few, *many = race(*(lambda model=model: model.sample(key, 10**6) for model in models))
    return [
        cost(f"`sample`, k = {k}, d = 10", ours, "k = 25", few.best)
        for k, ours in zip(widths[1:], many, strict=True)
    ]
