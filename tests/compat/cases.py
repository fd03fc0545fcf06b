"""Models whose draws and pickles were recorded from release 4fc2775.

Run as a script with that release installed, it writes `tests/data/released`. Never run it again.
"""

import pickle
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxord as jo
from benchmarks.baseline import workload

FOLDER = Path(__file__).parent.parent / "data" / "released"
P = [0.2, 0.5, 0.3]
ETA = np.linspace(-1, 1, 24).reshape(8, 3)
KEPT = 150  # Rows from each end of a sample.


def repaired(d):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jo.RepairWarning)
        return jo.match(jo.Binary(np.full(d, 0.5)), -0.9 / (d - 1), repair="nearest")


def mixed():
    margins = {
        "age": jo.Normal(40, 9),
        "answer": jo.Ordinal(P, [1, 2, 5], ["no", "maybe", "yes"]),
        "cost": stats.gamma(2.0),
        "visits": jo.Poisson(150.0),
        "smokes": jo.Binary(0.3),
    }
    return jo.match(margins, 0.3)


# Each case is a model and a number of rows.
CASES = {
    "three": (lambda: jo.match(*workload(3, 5)), 1000),
    "one row": (lambda: jo.match(*workload(3, 5)), 1),
    "half a million": (lambda: jo.GaussianCopula(*workload(25, 6)), 20_000),
    "several blocks": (lambda: jo.GaussianCopula(*workload(9, 5)), 150_001),
    "63": (lambda: jo.GaussianCopula(*workload(63, 12)), 777),
    "64": (lambda: jo.GaussianCopula(*workload(64, 12)), 777),
    "100": (lambda: jo.GaussianCopula(*workload(100, 5)), 12_001),
    "repaired": (lambda: repaired(5), 999),
    "mixed": (mixed, 501),
    "factor": (lambda: jo.FactorCopula([P] * 6, np.linspace(-0.6, 0.6, 12).reshape(6, 2)), 333),
    "wide factor": (lambda: jo.FactorCopula([P] * 64, np.linspace(0, 0.8, 64)), 333),
    "conversion": (lambda: jo.binary_conversion([P, [0.5, 0.2, 0.3]], 0.2), 400),
    "autoregressive": (lambda: jo.urn_ar(P, [0.4, 0.2], 6), 400),
    "exchangeable": (lambda: jo.urn_exchangeable(P, 0.3, 4), 400),
    "cumulative": (lambda: jo.regression.cumulative([-1.0, 1.0], ETA, 0.5), 20),
    "adjacent": (lambda: jo.regression.adjacent_category([-1.0, 1.0], ETA, 0.5), 20),
}
PICKLED = ["mixed", "factor", "conversion", "autoregressive", "exchangeable", "cumulative"]


def draws(model, n):
    x = np.asarray(model.sample(jax.random.key(11), n))
    return np.concatenate([x[:KEPT], x[-KEPT:]])


if __name__ == "__main__":
    FOLDER.mkdir()
    recorded = {}
    for bits in (32, 64):
        with jax.enable_x64(bits == 64):
            recorded |= {f"{name} {bits}": draws(make(), n) for name, (make, n) in CASES.items()}
    np.savez_compressed(FOLDER / "draws.npz", **recorded)
    models = {name: CASES[name][0]() for name in PICKLED}
    (FOLDER / "models.pickle").write_bytes(pickle.dumps(models, protocol=4))
