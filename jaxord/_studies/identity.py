"""Deciding whether a checkpoint belongs to the study that is being run."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.version import __version__
from jaxord._models.model import Model
from jaxord._studies.replication import Design

REPLAYED = 256
"""How many stored replications are recomputed when the programs cannot be compared."""

_DERIVED = r"^\.info|^\._factor|\.rest\["


def describe(
    key: Array, model: Model, design: Design, outputs: Any
) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The study as JSON values, and the parameters of its model."""
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(model)}
    parameters = {
        name: np.asarray(leaf) for name, leaf in leaves.items() if not re.search(_DERIVED, name)
    }

    # Without the names of its functions, so that renaming one does not orphan a checkpoint.
    symbols: dict[str, int] = {}
    program = re.sub(
        r"(?<=module )@\S+|(?:(?<=private )|(?<= call )|(?<=\.call ))@[^\s(]+",
        lambda found: f"@{symbols.setdefault(found[0], len(symbols))}",
        design.jitted().lower(design.sample_type(model)).as_text(),
    )
    header = {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "n": list(design.shape),
        "dtype": design.dtype.name,
        "model": [type(model).__name__, *model._structure(), *(model._support().order or ())],
        "statistic": [
            [jax.tree_util.keystr(path), list(leaf.shape[1:]), leaf.dtype.name]
            for path, leaf in jax.tree.leaves_with_path(outputs)
        ],
        "program": hashlib.sha256(program.encode()).hexdigest(),
        "software": [
            __version__,
            jax.__version__,
            jax.default_backend(),
            str(jnp.result_type(float)),
        ],
    }
    return header, list(parameters.values())


def difference(
    stored: tuple[dict[str, Any], list[np.ndarray]],
    current: tuple[dict[str, Any], list[np.ndarray]],
    replay_agrees: Callable[[], bool],
) -> str | None:
    """Names what differs between two studies, if anything does.

    A statistic is known by its compiled program, with the values that it closes over. Other
    software compiles it differently, so there it is known by the results that it gives.
    """
    (old, old_parameters), (new, new_parameters) = stored, current
    for field in ("key", "n", "model", "dtype"):
        if old.get(field) != new[field]:
            return field
    if len(old_parameters) != len(new_parameters) or not all(
        map(_same, old_parameters, new_parameters)
    ):
        return "model"
    if old.get("statistic") != new["statistic"]:
        return "statistic"
    same_software = old.get("software") == new["software"]
    same = old.get("program") == new["program"] if same_software else replay_agrees()
    return None if same else "statistic"


def _same(old: np.ndarray, new: np.ndarray) -> bool:
    """Matching on other hardware can move the last digits."""
    if old.shape != new.shape or old.dtype != new.dtype:
        return False
    if old.dtype.kind != "f":
        return np.array_equal(old, new)
    tolerance = 1e-11 if old.dtype == np.float64 else 2e-6
    return np.allclose(old, new, rtol=tolerance, atol=tolerance * 1e-2)


def results_agree(stored: list[np.ndarray], replayed: list[np.ndarray]) -> bool:
    """Whether replications agree, but for rounding and the rare draw that it moves."""
    count = min(len(stored[0]), len(replayed[0]))
    agree = np.ones(count, bool)
    for old, new in zip(stored, replayed, strict=True):
        old, new = (a[:count].astype(complex).reshape(count, -1) for a in (old, new))
        size = np.max(np.abs(old), where=np.isfinite(old), initial=0)
        agree &= np.isclose(old, new, rtol=1e-4, atol=1e-5 * size, equal_nan=True).all(axis=1)
    return bool(np.sum(~agree) <= count // 100)
