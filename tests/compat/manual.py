"""Studies from the manual of release 02f45c9, which lean on that release's defaults.

Run as a script with that release installed, it wrote `tests/data/manual_v2`. Never run it again.
Where a default changes, these calls take the step that `docs/upgrading.md` gives, and nothing more.
"""

import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo

FOLDER = Path(__file__).parent.parent / "data" / "manual_v2"
REPS = 200
CUTS = np.array([-1.0, 0.0, 1.5])


def missed_visits(key):
    """`observed=`, and the default errors of a GEE."""
    for_dose, for_visits, for_responses = jax.random.split(key, 3)
    x = {"arm": jnp.arange(60) % 2, "dose": jax.random.normal(for_dose, (60, 4))}
    eta = 0.5 * x["arm"][:, None] + 0.3 * x["dose"]
    attended = jax.random.bernoulli(for_visits, 0.85, (60, 4))
    model = jo.regression.binary(-0.5, eta, 0.4, observed=attended)
    y = model.sample(for_responses)
    return jo.analysis.binary(y, x, working="exchangeable", errors="robust"), jo.controls(
        model, y, x
    )


def ragged_draws(**options):
    """`observed=`, with the draws themselves stored."""
    eta = np.linspace(-1, 1, 12).reshape(4, 3)
    model = jo.regression.cumulative(CUTS, eta, 0.5, observed=eta < 0.5)
    return [jo.monte_carlo(jax.random.key(5), model, lambda y: y[2:], dtype=jnp.int32, **options)]


def masked(key, n):
    """A -1 for the rows beyond `n`."""
    arm = jnp.arange(100) % 2
    y = jo.regression.cumulative(CUTS, 0.7 * arm[:, None]).sample(key)[:, 0]
    y = jnp.where(jnp.arange(100) < n, y, -1)
    return jo.analysis.cumulative(y, {"arm": arm}, categories=4, missing=-1)


def sequential(key):
    """`weights=`, for the patients who have come by each look."""
    arm, sizes = np.arange(150) % 2, np.array([50, 100, 150])
    enrolled = np.arange(150) < sizes[:, None]
    y = jo.regression.cumulative(CUTS, 0.6 * arm[:, None]).sample(key)[:, 0]
    looks = jax.vmap(lambda w: jo.analysis.cumulative(y, {"arm": arm}, 4, counts=w))(enrolled)
    crossed = jnp.abs(looks.test("arm").statistic) > 2.004 * np.sqrt(150 / sizes)
    return {"rejected": crossed.any(), "patients": jnp.where(crossed, sizes, 150).min()}


def wards(key):
    """The default errors of clusters under independence."""
    treated = np.tile(np.arange(24)[:, None] % 2, 5)
    y = jo.regression.cumulative(CUTS, 0.8 * treated, 0.1).sample(key)
    fit = jo.analysis.cumulative(y, {"treated": treated}, 4, errors="robust")
    return {"fit": fit, "test": fit.test("treated")}


def derived(key):
    """`derive`, whose p-values test against zero."""
    arm = np.arange(100) % 2
    y = jo.regression.binary(-0.5, 0.8 * arm[:, None]).sample(key)[:, 0]

    def effects(b):
        risks = jax.nn.sigmoid(b[0]), jax.nn.sigmoid(b[0] + b[1])
        return {"odds ratio": jnp.exp(b[1]), "risk difference": risks[1] - risks[0]}

    return jo.analysis.binary(y, {"arm": arm}).derive(effects, null=0)


def repaired_model():
    with warnings.catch_warnings(action="ignore", category=jo.RepairWarning):
        return jo.match(jo.Binary([0.5] * 3), -0.4, repair="nearest")


def repaired(**options):
    def total(x):
        return x.sum(axis=1).var()

    return [jo.monte_carlo(jax.random.key(5), repaired_model(), total, n=50, **options)]


def repaired_inside(key, r):
    """The second row's model is repaired while it is traced."""
    return jo.match(jo.Binary([0.5] * 3), r, repair="nearest").sample(key, 50).sum(axis=1).var()


def study(replicate, design=None, **options):
    return jo.study(jax.random.key(5), replicate, design, **options)


KEPT = {
    "missed_visits": functools.partial(study, missed_visits, truth=[-0.5, 0.5, 0.3]),
    "ragged_draws": ragged_draws,
    "masked": functools.partial(study, masked, {"n": [60.0, 100.0]}, truth=[*CUTS, 0.7]),
    "sequential": functools.partial(study, sequential),
    "wards": functools.partial(study, wards),
    "derived": functools.partial(study, derived),
    "repaired": repaired,
    "repaired_inside": functools.partial(study, repaired_inside, {"r": [-0.2, -0.6]}),
}
SUMMED = {name: functools.partial(KEPT[name], keep=False) for name in ("masked", "derived")}


if __name__ == "__main__":
    FOLDER.mkdir()
    for name, run in KEPT.items():
        run(reps=REPS, checkpoint=FOLDER / name)
    for name, run in SUMMED.items():
        table = run(reps=REPS, checkpoint=FOLDER / f"{name}_summed").summarize()
        table.to_csv(FOLDER / f"{name}_summed.csv", index=False)
