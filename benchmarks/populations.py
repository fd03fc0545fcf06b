"""Populations on targets that the Gaussian copula must repair, in float64, compilation included."""

import json
import time
import warnings
from importlib import resources

import jax
import numpy as np
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from benchmarks.harness import isolated, once, peak_gigabytes, race, unit
from benchmarks.matching import anes_items
from benchmarks.rows import cost, row


def of_table(x):
    """The margins and correlations of a table of codes, which prove themselves feasible."""
    x = x[:, x.std(axis=0) > 0].astype(int)
    probs = np.stack([np.mean(x == code, axis=0) for code in range(x.max() + 1)], axis=1)
    return probs, np.corrcoef(x, rowvar=False)


def questionnaire(rows):
    bfi = json.loads(resources.files("jaxord").joinpath("_data/bfi.json").read_text("utf-8"))
    probs = bfi["counts"] / np.sum(bfi["counts"], axis=1, keepdims=True)
    return baseline.sample(
        np.random.default_rng(0), probs, np.array(bfi["genord_latent_corr"]), rows
    )


def random_matrix(d):
    """Uniform over correlation matrices: the LKJ distribution with shape 1, from a Wishart draw."""
    cov = stats.wishart(d + 1, np.eye(d)).rvs(random_state=0)
    return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


def binary_items(d, rows):
    probs, latent = baseline.workload(d, 2)
    return baseline.sample(np.random.default_rng(0), probs, latent, rows)


# Each is a problem, its largest error, and its time in units.
PROBLEMS = {
    "18 binary items of ANES 1996": (lambda: of_table(anes_items()), 1e-8, 20),
    "25 six-point items, 40 rows": (lambda: of_table(questionnaire(40)), 1e-5, 40),
    "20 five-point items, a random matrix": (
        lambda: (np.full((20, 5), 0.2), random_matrix(20)),
        1e-5,
        40,
    ),
    "60 binary items, 100 rows": (lambda: of_table(binary_items(60, 100)), 1e-3, 150),
}


def build(name):
    """The population's time and error, the error that `match` leaves, and the peak memory."""
    warnings.simplefilter("ignore", jo.RepairWarning)
    probs, target = PROBLEMS[name][0]()
    built = []
    spent = once(lambda: built.append(jo.population(probs, target, tolerance=0.1)))
    x, weights = np.asarray(built[0].rows), np.asarray(built[0].weights, float)
    cov = np.cov(x, rowvar=False, aweights=weights)
    error = np.abs(cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))) - target).max()
    shares = np.stack([weights @ (x == code) for code in range(probs.shape[1])], axis=1)
    np.testing.assert_allclose(shares, probs, rtol=0, atol=1e-6)
    repaired = float(jo.match(probs, target, repair="nearest").info.max_error)
    return spent, error, repaired, peak_gigabytes()


def reach():
    rows, one_unit = [], isolated(unit)
    for name, (_, most_error, most_units) in PROBLEMS.items():
        spent, error, repaired, peak = isolated(build, name, float64=True)
        units = spent / one_unit
        figure = f"error {error:.0e}; {units:.0f} U; {peak:.1f} GB"
        met = error <= most_error and units <= most_units and peak < 2
        goal = f"{most_error:g} in {most_units} U"
        rows.append(
            row(
                f"`population`, {name}",
                f"{spent:.1f} s",
                f"`match`: error {repaired:.2g}",
                figure,
                goal,
                met,
            )
        )
    return rows


def tables_from_cold(name, dropped):
    from statsmodels import datasets

    data = getattr(datasets, name).load_pandas().data.drop(columns=dropped)
    start = time.process_time()
    error = float(jo.fit(data, method="tables").info.max_error)
    return time.process_time() - start, error, data.shape


def every_table():
    rows = []
    for title, name, dropped in (("ANES 1996", "anes96", "logpopul"), ("Fair", "fair", "affairs")):
        spent, error, shape = isolated(tables_from_cold, name, dropped)
        work = f'`fit(method="tables")`, {title}, {shape[0]:,} x {shape[1]}, CPU time from cold'
        rows.append(row(work, spent, "", f"error {error:.0e}", "1e-4", error < 1e-4))
    return rows


def population_sampling():
    warnings.simplefilter("ignore", jo.RepairWarning)
    problem, key = of_table(questionnaire(150) == 5), jax.random.key(0)
    models = jo.population(*problem), jo.match(*problem, repair="nearest")
    ours, copula = race(*(lambda m=m: m.sample(key, 400_000, dtype=np.int8) for m in models))
    return [cost("`Population.sample`, d = 25", ours, "the copula", copula.best, 1)]
