"""What people call a million times: the bivariate CDF, small problems in a loop, wide margins."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo
from benchmarks import baseline
from benchmarks.analyses import cpu_seconds, in_r
from benchmarks.harness import Timing, cost, race, row, speedup

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
POINTS = 10**6
PBIVNORM = "library(pbivnorm); h <- rnorm(1e6); k <- rnorm(1e6); r <- runif(1e6, -0.99, 0.99)"


def bivariate():
    """In CPU time, because the peer uses one core."""
    rows, peer = [], in_r(["pbivnorm(h, k, r)"], setup=PBIVNORM)
    given = (*RNG.normal(size=(2, POINTS)), RNG.uniform(-0.99, 0.99, POINTS))
    for dtype in ("float64", "float32"):
        points = [jnp.asarray(part, dtype) for part in given]
        plain, logs = (
            Timing(race(work, repeats=0)[0].first, cpu_seconds(work))
            for work in (lambda p=points: jo.bvn_cdf(*p), lambda p=points: jo.bvn_logcdf(*p))
        )
        work = f"`bvn_cdf`, a million points, {dtype}, CPU time"
        skipped = row(work, plain, "`pbivnorm`", "**skipped**: it is not installed")
        rows.append(speedup(work, plain, "`pbivnorm`", peer[0], 3) if peer else skipped)
        rows.append(cost(f"`bvn_logcdf`, a million points, {dtype}", logs, "`bvn_cdf`", plain.best))
    return rows


def in_a_loop(work, seconds):
    """The first call; and typical calls at the start, and after this long."""
    times, end = [], time.perf_counter() + seconds
    while time.perf_counter() < end or len(times) < 200:
        times.append(race(work, repeats=0)[0].first)
    return Timing(times[0], np.median(times[-100:])), np.median(times[1:10])


def loops():
    def bootstrap(rows, columns):
        x = baseline.sample(RNG, *baseline.workload(columns, 6), rows)
        return lambda: jo.polychoric(x[RNG.integers(0, rows, rows)])

    problem = baseline.workload(10, 5)
    model = jo.GaussianCopula(*problem)
    works = {
        "A bootstrap of `polychoric`, 200 x 10": (bootstrap(200, 10), 15),
        "A bootstrap of `polychoric`, 2,400 x 25": (bootstrap(2400, 25), 15),
        "`match`, d = 10, in a loop": (lambda: jo.match(*problem), 20),
        "`sample`, 50,000 x 10, in a loop": (lambda: model.sample(KEY, 50_000), 5),
    }
    timings = {name: in_a_loop(*work) for name, work in works.items()}
    return [
        speedup(name, late, "its early calls", early) for name, (late, early) in timings.items()
    ]


def many_categories():
    widths = (25, 26, 100, 200)
    models = [jo.GaussianCopula(np.full((10, k), 1 / k), 0.3) for k in widths]
    few, *many = race(*(lambda model=model: model.sample(KEY, 10**6) for model in models))
    return [
        cost(f"`sample`, k = {k}, d = 10", ours, "k = 25", few.best)
        for k, ours in zip(widths[1:], many, strict=True)
    ]
