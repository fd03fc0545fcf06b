"""A model of each class. Run as a script, it wrote `tests/data/saved_v1`. Never run it again."""

import jax
import numpy as np

import jaxord as jo
from tests.compat.cases import CASES, ETA, FOLDER, PICKLED, P

SAVED = FOLDER.parent / "saved_v1"
TABLE = {
    "pet": ["cat", "dog", "eel", "cat", "dog", "cat"],
    "price": [21.94, 3.1, 0.7, 3.1, 0.7, 21.94],
}
MODELS = {name: CASES[name][0] for name in PICKLED} | {
    "student": lambda: jo.match([P, jo.Normal()], 0.3, df=4, kind="spearman"),
    "population": lambda: jo.population({"a": P, "b": [0.6, 0.4]}, 0.3),
    "fitted": lambda: jo.fit(TABLE),
    "ragged": lambda: jo.regression.binary(0.0, ETA, 0.5, observed=ETA < 0.8),
}


def draws(model):
    return np.asarray(model.sample(jax.random.key(5), 20))


if __name__ == "__main__":
    SAVED.mkdir()
    models = {name: make() for name, make in MODELS.items()}
    for name, model in models.items():
        jo.save(SAVED / f"{name}.jaxord", model)
    np.savez_compressed(SAVED / "draws.npz", **{name: draws(m) for name, m in models.items()})
