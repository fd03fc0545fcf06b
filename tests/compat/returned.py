"""One of each kind of object that release 02f45c9 returns, and what a user reads from it.

Run as a script with that release installed, it wrote `tests/data/returned`. Never run it again.
"""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxord as jo
from jaxord import analysis
from jaxord.typing import (
    Analysis,
    Margin,
    Margins,
    Model,
    Polychoric,
    PowerSearch,
    Study,
)

FOLDER = Path(__file__).parent.parent / "data" / "returned"
P = [0.2, 0.5, 0.3]


def readings(found):
    """Numbers that need the object's methods to work, as one vector."""
    if isinstance(found, tuple):
        parts = [analysis.likelihood_ratio(*found).p_value]
    elif isinstance(found, Study):
        parts = [found.summarize().select_dtypes("number").to_numpy(float)]
    elif isinstance(found, PowerSearch):
        parts = [found.value, found.interval, found.values, found.powers, found.failed]
    elif isinstance(found, Analysis):
        parts = [found.estimate, found.stderr, found.p_value, found.test(-1).p_value]
    elif isinstance(found, Polychoric):
        parts = [found.corr, found.thresholds, found.stderr]
    elif isinstance(found, Model):
        parts = [found.mean(), np.nan_to_num(found.sample(jax.random.key(5), 4), nan=-1)]
    elif isinstance(found, Margins):
        parts = [readings(margin) for margin in found]
    elif isinstance(found, Margin):
        parts = [found.mean(), found.var()]
    else:
        parts = jax.tree.leaves(found)
    return np.concatenate([np.ravel(part).astype(float) for part in parts])


def _fits():
    arm, site = np.arange(60) % 2, np.repeat(["a", "b", "c"], 20)
    visits = jo.regression.cumulative([-1.0, 1.0], np.outer(arm, [0.3, 0.5, 0.7]), 0.5)
    y, x = np.asarray(visits.sample(jax.random.key(1))), {"arm": arm, "site": site}
    items = jo.FactorCopula([P] * 4, [0.8, 0.7, 0.6, 0.5]).sample(jax.random.key(2), 200)
    ordinal, mixed = (
        analysis.cumulative(y[:, 0], x),
        analysis.binary(y > 0, x, random_intercept=True),
    )
    nominal = analysis.baseline_category(y[:, 0], x)
    return {
        "cumulative": ordinal,
        "gee": analysis.binary(y > 0, x, working="exchangeable"),
        "random intercept": mixed,
        "linear": analysis.linear(y.sum(axis=1), x),
        "nested": (ordinal, analysis.cumulative(y[:, 0], {"arm": arm})),
        "nested, on a boundary": (mixed, analysis.binary(y > 0, x)),
        "nested, nominal": (nominal, analysis.baseline_category(y[:, 0], {"arm": arm})),
        "derived": ordinal.derive(lambda b: {"odds ratio": jnp.exp(b[2])}),
        "joint test": ordinal.test("site"),
        "mann_whitney": analysis.mann_whitney(y[::2, 2], y[1::2, 2]),
        "signed_rank": analysis.signed_rank(y[:, 0], y[:, 2]),
        "t_test": analysis.t_test(y[::2, 2], y[1::2, 2]),
        "maximize": analysis.maximize(lambda p: -((y[:, 0] - p["mean"]) ** 2) / 2, {"mean": 0.0}),
        "cfa": analysis.cfa(items, np.ones((4, 1), bool)),
        "polychoric": jo.polychoric(items),
        "controls": jo.controls(visits, y, arm),
    }


def _studies():
    def trial(key, n, effect):
        arm = jnp.arange(n) % 2
        model = jo.regression.binary(-0.5, effect * arm[:, None])
        y = model.sample(key)
        return analysis.binary(y[:, 0], {"arm": arm}), jo.controls(model, y, arm)

    def mean(key, model):
        return model.sample(key, 20).mean()

    key, design = jax.random.key(5), {"n": [80], "effect": [0.7]}
    options = {"reps": 120, "truth": [-0.5, 0.7], "level": 0.9}
    models = {"model": [jo.GaussianCopula([P] * 2, rho) for rho in (0.1, 0.6)]}
    noise = np.random.default_rng(0).normal(size=50)
    return {
        "study": jo.study(key, trial, design, **options),
        "summed study": jo.study(key, trial, design, keep=False, **options),
        "study of models": jo.study(key, mean, models, reps=50),
        "power search": jo.solve_power(
            key, lambda key, shift: shift + jax.random.normal(key) > 1.96, (0.0, 9.0)
        ),
        "summary": jo.summarize(noise, 0.0, stderr=1.0),
    }


def _models():
    table = {"pet": ["cat", "dog", "eel", "cat", "dog", "cat"], "price": [9.5, 3.1, 0.7] * 2}
    student, eta = jo.match([P, jo.Normal()], 0.3, df=4), np.linspace(-1, 1, 12).reshape(4, 3)
    return {
        "student": student,
        "info": student.info,
        "population": jo.population({"a": P, "b": [0.6, 0.4]}, 0.3),
        "fitted": jo.fit(table),
        "ragged": jo.regression.binary(0.0, eta, 0.5, observed=eta < 0.8),
        "margins": jo.GaussianCopula({"a": P, "b": stats.gamma(2.0)}, 0.2).margins,
        "Ordinal": jo.Ordinal(P, [1, 2, 5], ["no", "maybe", "yes"]),
        "Binary": jo.Binary(0.3),
        "Normal": jo.Normal(40, 9),
        "Poisson": jo.Poisson(3.0),
        "NegativeBinomial": jo.NegativeBinomial(3.0, 0.5),
        "Continuous": jo.Continuous(jax.scipy.special.logit),
        "Empirical": jo.Empirical([0.5, 1.5, 1.5, 4.0]),
    }


if __name__ == "__main__":
    objects = _fits() | _studies() | _models()
    read = {name: readings(found).tolist() for name, found in objects.items()}
    pickles = {name: pickle.dumps(found, protocol=4) for name, found in objects.items()}
    FOLDER.mkdir()
    (FOLDER / "readings.json").write_text(json.dumps(read))
    np.savez_compressed(
        FOLDER / "pickles.npz", **{name: np.frombuffer(x, np.uint8) for name, x in pickles.items()}
    )
