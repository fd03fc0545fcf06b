"""Checks the accuracy of the device that JAX finds, against packaged values and closed forms.

Each check returns its errors, of which the largest must be within a limit. Several use that two
fair coins with the latent correlation `rho` have the correlation `2 arcsin(rho) / pi`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo
from jaxord._commands import check_studies as studies
from jaxord._commands.demo import packaged, timed
from jaxord._runtime.threads import host_cores

_SIGMAS = 5.5  # For the largest of some thousands of sampling errors.


def _questionnaire() -> tuple[Any, Any]:
    bfi = packaged("bfi")
    return jo.Ordinal.from_counts(bfi["counts"]), np.array(bfi["corr"])


def _bivariate() -> Any:
    h, k, rho, cdf = np.array([row[:4] for row in packaged("bvn")["rows"]]).T
    usable = np.abs(rho) < 0.995  # Beyond that, rounding rho to float32 is most of the error.
    return (np.asarray(jo.bvn_cdf(h, k, rho)) - cdf)[usable]


def _matching() -> Any:
    case = packaged("matching")["cases"][0]
    found = jo.latent_corr(case["probs"], case["corr"]), *jo.corr_bounds(case["probs"])
    return np.array(found) - [case[name] for name in ("latent_corr", "lower", "upper")]


def _strong_matching() -> Any:
    return np.asarray(jo.latent_corr(jo.Binary([0.5, 0.5]), 0.9))[0, 1] - math.sin(0.45 * math.pi)


def _large_matching() -> Any:
    return np.asarray(jo.latent_corr(jo.Binary(np.full(1000, 0.5)), 1 / 3))[0, 1:] - 0.5


def _against_genord() -> Any:
    latent = np.asarray(jo.match(*_questionnaire()).latent_corr)
    return latent - packaged("bfi")["genord_latent_corr"]


@jax.jit
@jax.grad
def _slope(target: float) -> Any:
    return jo.match(jo.Binary([0.5, 0.5]), target).latent_corr[0, 1]


def _repair() -> Any:
    """The nearest valid matrix to an exchangeable one at -0.2 is exchangeable at `-1 / (d - 1)`."""
    return np.asarray(jo.nearest_corr(jo.structures.exchangeable(200, -0.2)))[0, 1:] + 1 / 199


def _singular() -> Any:
    """A singular matrix must come back unchanged from a copula with normal margins."""
    corr = np.corrcoef(np.random.default_rng(0).normal(size=(50, 200)), rowvar=False)
    return np.asarray(jo.GaussianCopula(jo.Normal(np.zeros(200)), corr).corr()) - corr


def _sampling(d: int) -> Any:
    """The errors of each coin's mean and of its agreement with the next, in standard errors."""
    n, model = 10**8 // d, jo.GaussianCopula(jo.Binary(np.full(d, 0.5)), 0.5)
    x = model.sample(jax.random.key(0), n, dtype=jnp.int8)
    heads, agree = (np.asarray(jnp.sum(a, 0, jnp.int32)) / n for a in (x, x[:, 1:] == x[:, :-1]))
    return np.append((heads - 0.5) / 0.5, (agree - 2 / 3) / math.sqrt(2 / 9)) * math.sqrt(n)


def _study() -> Any:
    """The errors of the items' means over four million rows, in standard errors."""
    model = jo.match(*_questionnaire())
    means = jo.monte_carlo(
        jax.random.key(0), model, lambda x: x.mean(0), n=200, reps=20_000, progress=False
    )
    return (np.asarray(means, float).mean(axis=0) - model.mean()) / np.sqrt(model.var() / 4e6)


def _polychoric() -> Any:
    """These counts have the correlation 0.6, so the latent one is `sin(0.3 pi)`."""
    corr = np.asarray(jo.polychoric_from_table([[40, 10], [10, 40]]).corr)
    return corr[0, 1] - math.sin(0.3 * math.pi)


def _maximum() -> Any:
    """A Poisson regression on two arms gives the logarithms of their means, 2 and 6."""
    y, arm = np.tile([1.0, 3.0, 5.0, 7.0], 25), np.tile([0.0, 0.0, 1.0, 1.0], 25)
    fit = jo.analysis.maximize(
        lambda b: y * (b[0] + b[1] * arm) - jnp.exp(b[0] + b[1] * arm), [0.0, 0.0]
    )
    expected = [math.log(2), math.log(3), 0.1, math.sqrt(1 / 100 + 1 / 300)]
    return np.append(fit.estimate, fit.stderr) - expected


_CHECKS: list[tuple[str, Callable[[], Any], float]] = [
    ("bvn_cdf against mpmath", _bivariate, 2e-6),
    ("Matching and bounds against mpmath", _matching, 1e-5),
    ("Matching near a bound", _strong_matching, 1e-5),
    ("Matching 1,000 variables", _large_matching, 1e-5),
    ("The bfi items against GenOrd", _against_genord, 1e-5),
    ("The gradient of match", lambda: _slope(1 / 3) - math.pi * math.sqrt(3) / 4, 1e-4),
    ("nearest_corr, d = 200", _repair, 1e-5),
    ("A singular matrix, d = 200", _singular, 1e-5),
    ("polychoric", _polychoric, 1e-5),
    ("mvn_logcdf, d = 10", lambda: jo.mvn_logcdf(np.zeros((1000, 10)), 0.5) + math.log(11), 5e-3),
    ("1e8 values, d = 9 (standard errors)", lambda: _sampling(9), _SIGMAS),
    ("1e8 values, d = 100 (standard errors)", lambda: _sampling(100), _SIGMAS),
    ("1e8 values, d = 1,000 (standard errors)", lambda: _sampling(1000), _SIGMAS),
    ("A study of 1e8 values (standard errors)", _study, _SIGMAS),
    (
        "A trial's size (standard errors)",
        lambda: studies.size_error(studies.trial, lambda fit: fit.p_value[:, -1]),
        _SIGMAS,
    ),
    (
        "A GEE's size (standard errors)",
        lambda: studies.size_error(studies.gee, lambda fit: fit.p_value[:, 1]),
        _SIGMAS,
    ),
    (
        "Two tests' sizes (standard errors)",
        lambda: studies.size_error(studies.two_tests, lambda tests: [t.p_value for t in tests]),
        _SIGMAS,
    ),
    ("A CFA's loadings (standard errors)", studies.loading_error, _SIGMAS),
    ("solve_power (standard errors)", studies.power_error, _SIGMAS),
    ("maximize", _maximum, 1e-4),
    ("controls", lambda: studies.controls_error(keep=True), 1e-5),
    ("controls with keep=False", lambda: studies.controls_error(keep=False), 1e-5),
    ("keep=False, far from zero", lambda: studies.summed_error(studies.far_from_zero, 10**6), 1e-5),
    (
        "keep=False, a trial's table",
        lambda: studies.summed_error(studies.trial, 4000, [-1, 1, 0]),
        1e-3,
    ),
    ("A checkpoint in a second process", studies.resumed_error, 1e-3),
]


def run() -> int:
    """Runs every check, and returns the exit status: 1 if any missed its limit.

    It prints a table in Markdown, so that it can be pasted into a report.
    """
    print(
        f"jaxord {jo.__version__}; JAX {jax.__version__}; {jnp.result_type(float)}; "
        f"{jax.device_count()} x {jax.devices()[0].device_kind}; {host_cores()} CPU core(s)\n"
    )
    print(f"| {'Check':<40} |   Error |   Limit | First call |      Then | Result |")
    print(f"|{'-' * 42}|--------:|--------:|-----------:|----------:|--------|")
    misses = 0
    for name, check, limit in _CHECKS:
        try:
            gaps, first, then = timed(check)
            error, note = float(np.abs(gaps).max()), "MISS"
        except Exception as failure:  # The other rows still tell something.
            error, first, then, note = math.nan, math.nan, math.nan, f"MISS: {failure!r}"
        passed = error <= limit  # False for NaN.
        if not passed:
            misses += 1
        times = f"{first:>8.2f} s | {then * 1e3:>6.0f} ms"
        result = "ok" if passed else note
        print(f"| {name:<40} | {error:>7.1e} | {limit:>7.1e} | {times} | {result:<6} |", flush=True)
    print(f"\n{misses} of {len(_CHECKS)} checks missed their limit.", flush=True)
    return int(misses > 0)


def run_and_time() -> int:
    status = run()
    studies.print_speeds()
    return status
