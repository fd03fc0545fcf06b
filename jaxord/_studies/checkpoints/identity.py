"""Deciding whether a checkpoint belongs to the study that is being run.

Another study's results must never be taken for this one's. Yet a study must resume on another
machine, where a matched model differs in its last digits, and after an upgrade, when its program is
exported differently. So keys and settings must be equal, arrays need only be close, and a function
whose program cannot be compared must reproduce some stored replications.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.version import __version__
from jaxord._models.model import Model
from jaxord._numerics.keys import key_kind
from jaxord._runtime.loops import ceil_div
from jaxord._runtime.platform import on_cpu, platform_name
from jaxord._studies.checkpoints.store import Header, is_of_another_release
from jaxord._studies.results import paths_of
from jaxord._studies.snapshot import Snapshot

# The paths of a model's arrays that follow from its others, and so are not compared.
_DERIVED = r"^\.(info|_factor|_scale_series)|\.rest\[|\.log_probs|\._exact"
_INPUTS = (
    "kind of key",
    "jax_threefry_partitionable",
    "key",
    "n",
    "model",
    "dtype",
    "keep=",
)
_SOLVED = 1e-5  # What another machine's repair, or its float32 matching, may move.
_LAST_DIGITS = 5e-7  # A few roundings of a float32.
_MOST_CONSTANTS = 4096  # The most entries of one array that a header stores.


class Identity(NamedTuple):
    """What identifies a study.

    Attributes:
        header: What is stored of it.
        slack: For each of its models' parameters, the error that another machine may leave in it.
        snapshot: Its function.
        noun: What messages call that function.
    """

    header: Header
    slack: list[float]
    snapshot: Snapshot
    noun: str


def describe_key(key: Array) -> dict[str, Any]:
    """The JSON values that decide which random numbers a key gives."""
    return {
        "key": jax.device_get(jax.random.key_data(key)).tolist(),
        "kind of key": key_kind(key),
        "jax_threefry_partitionable": bool(jax.config.jax_threefry_partitionable),  # type: ignore[attr-defined]
    }


def identify(
    key: Array, function: Snapshot, shapes: Any, models: list[Model], noun: str, **fields: Any
) -> Identity:
    """Builds a study's identity. `shapes` are one replication's, and `fields` are JSON values."""
    leaves = zip(paths_of(shapes), jax.tree.leaves(shapes), strict=True)
    fields |= describe_key(key) | {
        "statistic": [[path, list(leaf.shape), leaf.dtype.name] for path, leaf in leaves],
        "program": function.exported.digest,
        "outline": function.exported.outline,
        "software": [__version__, jax.__version__, platform_name(), str(jnp.result_type(float))],
    }
    defining = [pair for model in models for pair in _parameters(model)]
    constants = list(map(_shortened, function.float_arrays()))
    header = Header(fields, [array for array, _ in defining], constants, [])
    return Identity(header, [slack for _, slack in defining], function, noun)


def structure_of(model: Model) -> list[Any]:
    """What defines a model besides its arrays, as JSON values."""
    return [type(model).__name__, *model._structure(), *(model._support().order or ())]


def _parameters(model: Model) -> list[tuple[np.ndarray, float]]:
    """The arrays that define a model, each with its slack."""
    model = jax.device_get(model)
    is_single = model._support().dtype == np.float32
    latent_slack = 2e-6 if is_single else 0.0
    if np.any(model.info.repaired):
        latent_slack = _SOLVED
    return [
        (np.asarray(leaf), latent_slack if "latent" in path else 0.0)
        for path, leaf in zip(paths_of(model), jax.tree.leaves(model), strict=True)
        if not re.search(_DERIVED, path)
    ]


def _shortened(constant: np.ndarray) -> np.ndarray:
    """What a header stores of an array: all of a small one, and weighted means of a large one."""
    if constant.size <= _MOST_CONSTANTS:
        return constant
    rows = ceil_div(constant.size, _MOST_CONSTANTS)
    table = np.resize(constant, (rows, _MOST_CONSTANTS))
    weights = 1 + np.cos(np.arange(rows) ** 2) / 2  # So that the entries' order counts.
    return np.average(table, axis=0, weights=weights).astype(constant.dtype)


def differing_input(old: Header, current: Identity) -> str | None:
    """Names what differs between two studies, apart from their functions."""
    new = current.header
    for field in _INPUTS:
        # A release may draw in another type by default, and the replay tells if that matters.
        is_replayed = field == "dtype" and is_of_another_release(old)
        if old.fields.get(field) != new.fields.get(field) and not is_replayed:
            return field
    same_count = len(old.parameters) == len(new.parameters)
    if not same_count or not all(map(_is_close, old.parameters, new.parameters, current.slack)):
        return "model"
    return None


def is_same_function(old: Header, current: Identity, replay_agrees: Callable[[bool], bool]) -> bool:
    """Whether the stored results come from the current function.

    A function is known by its exported program, with the values that it closes over. Other software
    exports it differently, so there it is known by the results that it gives.
    `replay_agrees(strictly)` compares those.
    """
    new, is_opaque = current.header, current.snapshot.exported.opaque
    if old.fields["software"] != new.fields["software"]:
        return replay_agrees(False)
    if old.fields["program"] == new.fields["program"]:
        return not is_opaque or replay_agrees(on_cpu())  # An accelerator's sums vary by the run.
    # The programs differ, but perhaps only in the last digits of the arrays that they hold.
    is_rounded = (
        old.fields["outline"] == new.fields["outline"]
        and len(old.constants) == len(new.constants)
        and all(
            _differs_by_rounding(*pair, current.snapshot.has_repaired_model)
            for pair in zip(old.constants, new.constants, strict=True)
        )
    )
    return is_rounded and replay_agrees(False)


def _is_close(old: np.ndarray, new: np.ndarray, slack: float) -> bool:
    """Whether two arrays are equal, but for `slack` and the rounding of other hardware."""
    if old.shape != new.shape or old.dtype != new.dtype:
        return False
    if old.dtype.kind != "f":
        return np.array_equal(old, new)
    tolerance = 1e-11 if old.dtype == np.float64 else 2e-6
    return np.allclose(old, new, rtol=tolerance, atol=tolerance * 1e-2 + slack, equal_nan=True)


def _differs_by_rounding(old: np.ndarray, new: np.ndarray, is_repaired: bool) -> bool:
    """Whether another machine could have computed `new` for `old`, which a function closes over.

    It is not known whether the array is a model's, so its shape says how much slack it gets.
    """
    size = min(1.0, float(np.max(np.abs(old), where=np.isfinite(old), initial=0)))
    slack = size * (_SOLVED if is_repaired or old.dtype == np.float32 else 1e-11)
    if old.ndim < 2 and not is_repaired:  # Only matrices come from a solver.
        slack = min(slack, size * _LAST_DIGITS)
    if _is_close(old, new, slack):
        return True
    # The factor of a singular matrix moves by the root of what the matrix does.
    is_square = old.ndim == 2 and old.shape == new.shape == old.shape[::-1]
    return is_repaired and is_square and _is_close(old @ old.T, new @ new.T, slack)
