"""The analyses and whole studies, in float32, against R if it is installed or else statsmodels.

Times are of the CPU, for one replication. Ours include drawing the data, and the peers' do not.
"""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxord as jo
from benchmarks.first_calls import once
from benchmarks.harness import Timing, cost, in_units, isolated, race, speedup, unit

KEY, CUTS = jax.random.key(0), [-2.2, -0.8, 0.8, 2.2]
ARM = (np.arange(188) % 2)[:, None] * 1.0
VISITS = np.stack(np.broadcast_arrays(ARM[:100], np.arange(4.0)[None]), axis=2)
ETA = VISITS @ [0.5, -0.2]

R_SETUP = """
suppressMessages({library(MASS); library(rms); library(geepack); library(lavaan)})
y <- if (is.matrix(d$y) && ncol(d$y) <= 4) c(t(d$y)) else d$y
arm <- rep(0:1, length.out = NROW(d$y))[rep(1:NROW(d$y), each = NCOL(d$y))]
visit <- rep(0:3, 100); id <- rep(1:100, each = 4); items <- data.frame(d$y)
one_factor <- paste("f =~", paste(names(items), collapse = "+"))
"""
R_SCRIPT = """
d <- jsonlite::fromJSON(commandArgs(TRUE)[1])
eval(parse(text = d$setup))
for (call in d$calls) {
  code <- parse(text = call); eval(code); runs <- 0; start <- proc.time()
  while ((spent <- sum((proc.time() - start)[1:2])) < 1) { eval(code); runs <- runs + 1 }
  cat(spent / runs, "")
}
"""


def in_r(calls, y=(), setup=R_SETUP):
    """The seconds that each call takes, or `None` if R or a package is missing."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").write_text(json.dumps({"y": y, "calls": calls, "setup": setup}))
        Path(folder, "r").write_text(R_SCRIPT)
        run = subprocess.run(["Rscript", f"{folder}/r", f"{folder}/data"], capture_output=True)
    return None if run.returncode else list(map(float, run.stdout.split()))


def ordered_model(y):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    return OrderedModel(y[:, 0], ARM, distr="logit").fit(method="bfgs", disp=False)


def gee(y):
    import statsmodels.api as sm

    x, clusters = sm.add_constant(VISITS.reshape(-1, 2)), np.arange(400) // 4
    kinds = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
    return sm.GEE(y.ravel(), x, clusters, **kinds).fit()


def both_tests(x, tests=(jo.analysis.mann_whitney, jo.analysis.t_test)):
    return [test(x[:30, 0], x[30:, 0]) for test in tests]


# Each has its model, n, analysis, replications, R's calls, a Python peer, and the mark.
CASES = {
    "Proportional odds, 188 rows": lambda: (
        jo.regression.cumulative(CUTS, 0.7 * ARM, 0.0),
        None,
        lambda y: jo.analysis.cumulative(y[:, 0], ARM, 5),
        30_000,
        {"`polr`": "polr(factor(y) ~ arm, Hess = TRUE)", "`lrm.fit`": "lrm.fit(arm, y)"},
        ordered_model,
        70,
    ),
    "Exchangeable GEE, 100 x 4": lambda: (
        jo.regression.binary(0.0, ETA, 0.5),
        None,
        lambda y: jo.analysis.binary(y, VISITS, working="exchangeable"),
        10_000,
        {
            "`geeglm`": 'geeglm(y ~ arm + visit, binomial, id = id, corstr = "exchangeable")',
            "`geese.fit`": "geese.fit(cbind(1, arm, visit), y, id, family = binomial(), "
            'corstr = "exchangeable")',
        },
        gee,
        40,
    ),
    "Ordinal sandwich, 100 x 4": lambda: (
        jo.regression.cumulative(CUTS, ETA, 0.5),
        None,
        lambda y: jo.analysis.cumulative(y, VISITS, 5),
        10_000,
        {"`lrm`, `robcov`": "robcov(lrm(y ~ arm + visit, x = TRUE, y = TRUE), id)"},
        None,
        None,
    ),
    "WLSMV, 200 x 10": lambda: (
        jo.FactorCopula([[0.1, 0.2, 0.4, 0.2, 0.1]] * 10, [0.7] * 10),
        200,
        lambda x: jo.analysis.cfa(x, np.ones((10, 1), bool), categories=5),
        1000,
        {"lavaan": "cfa(one_factor, items, ordered = TRUE, std.lv = TRUE)"},
        None,
        50,
    ),
    "Mann-Whitney and Welch, 30 and 90": lambda: (
        jo.GaussianCopula([[0.1, 0.2, 0.4, 0.2, 0.1]], 0.0),
        120,
        both_tests,
        100_000,
        {"R": "wilcox.test(y[1:30], y[-(1:30)], exact = FALSE); t.test(y[1:30], y[-(1:30)])"},
        lambda x: both_tests(x, (stats.mannwhitneyu, stats.ttest_ind)),
        None,
    ),
}


def cpu_seconds(work, repeats=3):
    def timed():
        start = time.process_time()
        jax.block_until_ready(work())
        return time.process_time() - start

    return min(timed() for _ in range(repeats + 1))


def peers(y, calls, in_python):
    if times := in_r(list(calls.values()), y.tolist()):
        return dict(zip(calls, times, strict=True))
    return {"statsmodels or SciPy": cpu_seconds(lambda: in_python(y))} if in_python else {}


def first_call(name):
    model, n, analyse, *_ = CASES[name]()
    y = np.asarray(model.sample(KEY, n or ()))
    return once(lambda: analyse(y)), unit()


def analyses():
    rows = []
    for name, case in CASES.items():
        model, n, analyse, reps, calls, in_python, mark = case()

        def study(model=model, analyse=analyse, n=n, reps=reps):
            return jo.monte_carlo(KEY, model, analyse, n=n, reps=reps, progress=False)

        first, u = isolated(first_call, name)
        ours, y = Timing(first, cpu_seconds(study) / reps), np.asarray(model.sample(KEY, n or ()))
        for at, (peer, theirs) in enumerate(peers(y, calls, in_python).items()):
            rows.append(speedup(f"{name}, CPU time", ours, peer, theirs, None if at else mark))
        rows.append(in_units(f"{name}: first call", first, u, 20 if "WLSMV" in name else 6))
    return rows


def trial(key, n, effect=0.7):
    arm = (jnp.arange(n) % 2)[:, None] * 1.0
    y = jo.regression.cumulative(CUTS, effect * arm, 0.0).sample(key)
    return jo.analysis.cumulative(y[:, 0], arm, 5)


def whole_studies():
    def rejects(key, n):
        return trial(key, n).p_value[-1] < 0.05

    start = time.perf_counter()
    search = jo.solve_power(KEY, rejects, (20, 5000), power=0.9, step=2, progress=False)
    cold, fits = time.perf_counter() - start, len(search.values) * search.reps
    model, _, _, _, calls, in_python, _ = CASES["Proportional odds, 188 rows"]()
    work = f"`solve_power` of a two-arm trial, from cold: {fits:,} fits"
    rows = [
        speedup(work, cold, peer, each * fits)
        for peer, each in peers(np.asarray(model.sample(KEY)), calls, in_python).items()
    ]
    for name, function, reps in [
        ("a mean of 100 normals", lambda key: jax.random.normal(key, (100,)).mean(), 500_000),
        ("the trial", lambda key: trial(key, 188), 50_000),
    ]:
        plain = jax.jit(
            lambda f=function, reps=reps: jax.lax.map(
                lambda r: f(jax.random.fold_in(KEY, r)), jnp.arange(reps)
            )
        )
        ours, theirs = race(
            lambda f=function, reps=reps: jo.study(KEY, f, reps=reps, progress=False)[0],
            plain,
            repeats=2,
        )
        rows.append(cost(f"`study` of {name}, {reps:,} times", ours, "`lax.map`", theirs.best, 1.2))
    return rows
