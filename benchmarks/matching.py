"""Matching, its gradient and its repair, in float64."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from benchmarks.harness import isolated, measured, race
from benchmarks.rows import contest, cost, memory, row, speedup

SUBSET = 30  # The baseline solves these variables' pairs, and its time is scaled up.
BASELINE = "SciPy, a pair at a time"


def against_baseline(probs, corr):
    """Our timing and the baseline's seconds. The baseline also checks our solution."""
    part = np.s_[:SUBSET, :SUBSET]
    ours, theirs = race(
        lambda: jo.latent_corr(probs, corr),
        lambda: baseline.latent_corr(probs[:SUBSET], corr[part]),
    )
    achieved = baseline.implied_corr(probs[:SUBSET], jo.latent_corr(probs, corr)[part])
    np.testing.assert_allclose(achieved, corr[part], rtol=0, atol=1e-10)
    return ours, theirs.best * math.comb(len(corr), 2) / math.comb(SUBSET, 2)


def speed():
    ours, theirs = against_baseline(*baseline.workload(1000, 5))
    work, pairs = "Match all pairs of 1,000 variables (`latent_corr`)", math.comb(1000, 2)
    return contest(work, ours, {BASELINE: theirs}, pairs, "pairs", {BASELINE: 300})


def other_speeds():
    rows = []
    probs, corr = baseline.workload(1000, 5, loadings=(0.7, 0.9))
    corr = np.minimum(corr, np.asarray(jo.corr_bounds(probs)[1]) - 0.005 * (1 - np.eye(1000)))
    ours, theirs = against_baseline(probs, corr)
    rows.append(speedup("`latent_corr`, 1,000 loadings of 0.7 to 0.9", ours, BASELINE, theirs, 40))

    probs, corr = baseline.workload(1000, 5)
    gammas = jo.GaussianCopula(stats.gamma(np.linspace(0.5, 10, 1000)), 0.0).margins
    ours, ordinal = race(lambda: jo.latent_corr(gammas, corr), lambda: jo.latent_corr(probs, corr))
    rows.append(
        cost("`latent_corr`, 1,000 tabulated gammas", ours, "1,000 ordinal", ordinal.best, 3)
    )

    def loss(probs, corr):
        return jnp.sum(jo.latent_corr(probs, corr) ** 2)

    problem = jax.device_put(baseline.workload(300, 5))
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss, (0, 1)))
    ours, alone = race(lambda: both(*problem), lambda: value(*problem), repeats=15)
    return [*rows, cost("Value and gradient, d = 300, k = 5", ours, "value alone", alone.best, 5)]


def repair():
    noise = np.triu(np.random.default_rng(0).normal(0, 0.1, (500, 500)), 1)
    matrix = baseline.workload(500, 5)[1] + noise + noise.T
    ours, theirs = race(
        lambda: jo.nearest_corr(matrix), lambda: baseline.nearest_corr(matrix), repeats=2
    )
    # The baseline stops at 1e-9; ours must be at least as close to a far tighter solution.
    tight = baseline.nearest_corr(matrix, tol=1e-13)
    np.testing.assert_allclose(jo.nearest_corr(matrix), tight, rtol=0, atol=1e-11)
    return [speedup("`nearest_corr`, d = 500", ours, "alternating projections", theirs.best, 2)]


def anes_items():
    """The first 100 respondents of the 1996 election study, each column split at its quartiles."""
    import statsmodels.api as sm

    data = sm.datasets.anes96.load_pandas().data.drop(columns="logpopul").to_numpy()[:100]
    items = np.concatenate([data > cut for cut in np.quantile(data, [0.25, 0.75], axis=0)], axis=1)
    return np.unique(items[:, items.any(axis=0)], axis=1)


def real_repair():
    items = anes_items()
    margins, target = jo.Binary(items.mean(axis=0)), np.corrcoef(items, rowvar=False)
    warnings.simplefilter("ignore", jo.RepairWarning)
    rows = []
    for method in ("nearest", "observed"):
        (ours,) = race(lambda m=method: jo.match(margins, target, repair=m), repeats=5)
        model = jo.match(margins, target, repair=method)
        norm = np.linalg.norm(model.corr() - target)
        errors = f"Frobenius error {norm:.3f}, largest {model.info.max_error:.3f}"
        rows.append(
            row(f'`repair="{method}"`, {len(target)} binary items of ANES 1996', ours, "", errors)
        )
    return rows


def banded_problem(d):
    """The workload's margins, with an AR(1) target, whose latent matrix needs no repair."""
    probs = np.random.default_rng(0).dirichlet(np.full(5, 4.0), d)
    lags = np.arange(d, dtype=np.int32)
    return probs, np.where(lags < 40, 0.5 ** np.minimum(lags, 40), 0)[abs(lags[:, None] - lags)]


def match_and_sample(d, rows):
    probs, corr = banded_problem(d)
    return measured(
        lambda: jo.match(probs, corr, repair="nearest").sample(jax.random.key(0), rows), repeats=0
    )


def scale():
    small, large = baseline.workload(500, 5), baseline.workload(5000, 5)
    ours, ten_small = race(
        lambda: jo.latent_corr(*large),
        lambda: [jo.latent_corr(*small) for _ in range(10)],
        repeats=1,
    )
    scaled = ten_small.best / 10 * math.comb(5000, 2) / math.comb(500, 2)
    largest = isolated(match_and_sample, 10_000, 1000, float64=True)
    return [
        cost("`latent_corr`, d = 5,000", ours, "as many pairs at d = 500", scaled, 1.5),
        memory("`match` and 1,000 rows, d = 10,000, AR(1) target", largest),
    ]


def large_repair():
    warnings.simplefilter("ignore", jo.RepairWarning)
    probs, corr = baseline.workload(2000, 5)
    found = measured(lambda: jo.match(probs, corr, repair="nearest"), repeats=0)
    return [memory("`match`, d = 2,000, with a repair", found)]


def ragged_work(wide, task):
    p = np.random.default_rng(0).uniform(0.2, 0.8, 1000)
    margins = [
        jo.Binary(p[:500]),
        jo.Poisson(300.0, max_count=499) if wide else jo.Binary(p[500]),
        jo.Binary(p[501:]),
    ]
    corr = np.asarray(jo.structures.ar1(1000, 0.2))
    if task == "matching":
        return lambda: jo.match(margins, corr, repair="nearest")
    model = jo.GaussianCopula(margins, corr)
    return lambda: model.sample(jax.random.key(0), 10_000)


def ragged_memory(wide, task):
    return measured(ragged_work(wide, task))


def ragged():
    rows = []
    for task in ("matching", "sampling"):
        work = f"{task.capitalize()}, a 500-category count among 999 binary"
        ours, plain = race(ragged_work(True, task), ragged_work(False, task))
        wide, narrow = (
            isolated(ragged_memory, w, task, float64=True)["peak"] for w in (True, False)
        )
        rows.append(cost(work, ours, "1,000 binary", plain.best, 3))
        figure = f"{wide / narrow:.2f}x the memory"
        rows.append(
            row(
                work,
                f"{wide:.2f} GB",
                f"1,000 binary: {narrow:.2f} GB",
                figure,
                "at most 3x",
                wide <= 3 * narrow,
            )
        )
    return rows
