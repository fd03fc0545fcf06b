"""The replications that `fits` times."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo

_RNG, CUTS = np.random.default_rng(0), [-2.2, -0.8, 0.8, 2.2]
ANSWERS = [0.1, 0.2, 0.4, 0.2, 0.1]
TWO = np.c_[np.arange(188) % 2, _RNG.normal(size=188)]
VISITS = np.stack(np.broadcast_arrays(TWO[:100, :1], np.arange(4.0)[None]), axis=2)
SITES = _RNG.normal(size=(20, 30, 2))
MIXED = {"random_intercept": True, "nodes": 7, "errors": "model"}


class Case(NamedTuple):
    """`draw(key)` gives what `analyse` takes. `reps` is enough to count as a long study."""

    draw: Callable
    analyse: Callable
    reps: int


def _odds(cuts, x, coefs, reps):
    model = jo.regression.cumulative(cuts, (x @ coefs)[:, None], 0.0)
    return Case(model.sample, lambda y: jo.analysis.cumulative(y[:, 0], x, len(cuts) + 1), reps)


def _gee(errors):
    model = jo.regression.binary(0.0, VISITS @ [0.5, -0.2], 0.5)
    options = {"working": "exchangeable", "errors": errors}
    return Case(model.sample, lambda y: jo.analysis.binary(y, VISITS, **options), 100_000)


def _sandwich(errors):
    model = jo.regression.cumulative(CUTS, VISITS @ [0.5, -0.2], 0.5)
    return Case(model.sample, lambda y: jo.analysis.cumulative(y, VISITS, 5, errors=errors), 50_000)


def _with_new_covariates(key):
    first, second = jax.random.split(key)
    x = jax.random.normal(first, (200, 2))
    y = jo.regression.binary(0.0, x @ jnp.array([[0.5], [0.3]]), 0.0).sample(second)
    return y[:, 0], x


def _with_random_intercepts(cuts, x):
    def draw(key):
        first, second = jax.random.split(key)
        eta = x @ [0.5, -0.2] + jax.random.normal(first, (len(x), 1))
        return jo.regression.cumulative(cuts, eta, 0.0).sample(second)

    return draw


def _rows_of(model, n):
    return lambda key: model.sample(key, n)


def _both_tests(y):
    return [test(y[:30, 0], y[30:, 0]) for test in (jo.analysis.mann_whitney, jo.analysis.t_test)]


CASES = {
    "proportional_odds": lambda: _odds(CUTS, TWO, [0.7, 0.3], 100_000),
    "gee": lambda: _gee("robust"),
    "corrected_gee": lambda: _gee(None),
    "logistic": lambda: Case(_with_new_covariates, lambda data: jo.analysis.binary(*data), 150_000),
    "mixed_odds": lambda: Case(
        _with_random_intercepts(CUTS, VISITS),
        lambda y: jo.analysis.cumulative(y, VISITS, 5, **MIXED),
        4000,
    ),
    "mixed_logistic": lambda: Case(
        _with_random_intercepts([0.0], SITES), lambda y: jo.analysis.binary(y, SITES, **MIXED), 8000
    ),
    "sandwich": lambda: _sandwich("robust"),
    "corrected_sandwich": lambda: _sandwich(None),
    "cfa": lambda: Case(
        _rows_of(jo.FactorCopula([ANSWERS] * 10, [0.7] * 10), 200),
        lambda y: jo.analysis.cfa(y, np.ones((10, 1), bool), categories=5),
        2000,
    ),
    "two_tests": lambda: Case(
        _rows_of(jo.GaussianCopula([ANSWERS], 0.0), 120), _both_tests, 200_000
    ),
}


def measure(name):
    """The CPU time of a study's compilation and of one replication, and its last slope."""
    start, times = time.process_time(), []
    draw, analyse, reps = CASES[name]()  # Building the model counts toward the first call.

    def replicate(key):
        return analyse(draw(key))

    for _ in range(3):
        fit = jo.study(jax.random.key(0), replicate, reps=reps, progress=False)[0]
        times.append(time.process_time() - start)
        start = time.process_time()
    best = min(times[1:])
    found = {"compilation": times[0] - best, "seconds": best / reps}
    if name != "two_tests":
        found["slope"] = float(np.nanmean(fit.estimate[:, -1], dtype=float))
        found["variance"] = float(np.nanmean(fit.stderr[:, -1] ** 2, dtype=float))
    return found
