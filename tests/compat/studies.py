"""Studies whose checkpoints release d747fc3 stored.

Run as a script with that release installed, it wrote `tests/data/studies_v1`. Never run it again.
"""

import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo

FOLDER = Path(__file__).parent.parent / "data" / "studies_v1"
REPS = 300
ARM = np.arange(60) % 2
SMALL_SITE = np.arange(60) < 4


def trial(key, n, effect):
    arm = (jnp.arange(n) % 2)[:, None] * 1.0
    y = jo.regression.cumulative([-1.0, 1.0], effect * arm).sample(key)
    return jo.analysis.cumulative(y[:, 0], arm, categories=3)


def tiny(key, link):
    """Many of these are separated, and the release took some of those for sound."""
    x, noise = jax.random.normal(key, (2, 7))
    return jo.analysis.binary(1.5 * x + noise > 0, x, link=link)


def small_site(key, level=0.05):
    """The small site often has no event, and the release then gave no estimate at all."""
    y = jax.random.bernoulli(key, 0.15 + 0.35 * ARM * ~SMALL_SITE)
    return jo.analysis.binary(y, {"arm": ARM, "small": SMALL_SITE}).p_value[1] < level


def outliers(key, level=0.05):
    """The release took some of these for separated."""
    size, noise = jax.random.normal(key, (2, 60))
    x = jnp.exp(3 * size)
    return jo.analysis.binary(0.5 * x - 1 + noise > 0, x, link="probit").p_value[1] < level


def visits(key):
    arm, visit = np.meshgrid(np.arange(40) % 2, np.arange(3), indexing="ij")
    y = jo.regression.binary(-0.5, 0.8 * arm, 0.5).sample(key)
    fit = jo.analysis.binary(
        y, {"arm": arm, "visit": visit}, working="exchangeable", errors="robust"
    )
    return {"fit": fit, "change": jo.analysis.signed_rank(y[:, 0], y[:, 2])}


def factors(key, model):
    return jo.analysis.cfa(model.sample(key, 150), np.ones((4, 1), bool), categories=3)


def mean_of(key, draw):
    return draw(key, 20).mean()


def shifted(shift, key, n):
    return shift + jax.random.normal(key, (n,))


def coins():
    return [jo.GaussianCopula([[1 - p, p]] * 2, 0.3) for p in (0.1, 0.9)]


def items():
    return jo.FactorCopula([[0.3, 0.4, 0.3]] * 4, [0.8, 0.7, 0.6, 0.5])


def study(replicate, design=None, reps=REPS, **options):
    return list(jo.study(jax.random.key(5), replicate, design, reps=reps, **options))


def statistics(reps=REPS, **options):
    model = jo.regression.binary(-0.5, 0.8 * ARM[:, None])

    def fit(y):
        return jo.analysis.binary(y[:, 0], ARM)

    return [jo.monte_carlo(jax.random.key(5), model, fit, reps=reps, **options)]


STUDIES = {
    "trial": lambda **options: study(trial, {"n": [40], "effect": [0.0, 0.7]}, **options),
    "tiny": lambda **options: study(tiny, {"link": ["probit", "cauchit"]}, **options),
    "small_site": functools.partial(study, small_site),
    "outliers": functools.partial(study, outliers),
    "visits": functools.partial(study, visits),
    "factors": lambda **options: study(factors, {"model": [items()]}, **options),
    "partials": lambda **options: study(
        mean_of, {"draw": [functools.partial(shifted, shift) for shift in (0.0, 5.0)]}, **options
    ),
    # Both rows have one name there, under which are the results of the first.
    "methods": lambda **options: study(mean_of, {"draw": [m.sample for m in coins()]}, **options),
    "monte_carlo": statistics,
}


if __name__ == "__main__":
    FOLDER.mkdir()
    warnings.simplefilter("ignore", jo.JaxordWarning)
    for name, run in STUDIES.items():
        run(checkpoint=FOLDER / name)
