"""Saving a model to one file, and loading it.

Version 1 is a NumPy archive without pickle. Its `header` is JSON with the `format`, the `version`,
the `model`'s class, its `settings`, and a description of its `margins`. The other members are
arrays, named for what they mean: the manual lists them.
"""

import dataclasses
import json
import operator
import os
from typing import Any

import jax
import numpy as np

from jaxord._base.errors import warn
from jaxord._base.labels import Unordered
from jaxord._base.placement import is_traced, on_device
from jaxord._margins.collection import (
    Margins,
    Stack,
    exact_of,
    labels_of,
    names_of,
    stack_of,
    widths_of,
)
from jaxord._margins.discrete import Discrete, rounding_errors
from jaxord._margins.exact import Counts, Parametric
from jaxord._margins.gaussian import Linear
from jaxord._margins.tabulated import Tabulated
from jaxord._models.info import Info
from jaxord._models.model import MODELS, Model
from jaxord._models.soundness import find_fault
from jaxord._sampling.drawable import check_model
from jaxord._storage.archive import DamagedError, local_path, read_archive, write_archive
from jaxord._storage.literals import from_json, to_json

VERSION = 1
_FORMAT = "jaxord model"
_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "discrete": (Discrete, ("probs", "values")),
    "normal": (Linear, ("loc", "scale")),
    "continuous": (Tabulated, ("quantiles",)),
    "counts": (Counts, ("rate", "dispersion", "zero_inflation", "log_rest", "start")),
    "parametric": (Parametric, ("inverse_a", "inverse_b", "loc", "scale", "power", "mode")),
}
_FORM = ("link", "is_normal", "is_moved")
# What reading an arbitrary header or arbitrary arrays can raise.
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
_RENAMED = {"_latent": "latent_corr", "_factor": "latent_root", "_common": "corr"}


def _stored_name(field: str) -> str:
    """The name that a file has for a field. It must stay the same if the field is renamed."""
    return _RENAMED.get(field, field.lstrip("_"))


def save(path: str | os.PathLike[str], model: Model) -> None:
    """Writes a model, with its names and labels, to one file that later releases can read.

    The file is replaced only once the new one is safely on disk. Nothing in it is pickled.

    Args:
        path: The file's name, which is used as it is. A link is followed, and a file that is
            replaced keeps its permissions.
        model: Any model, or a batch of models made with `vmap`.

    Returns:
        Nothing. `load` reads the file.

    Raises:
        ValueError: If the model is traced, or a label cannot be stored.
        OSError: If the file cannot be written. An earlier one is then untouched.

    Examples:
        >>> import os, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jo.save(os.path.join(folder, "coins.jaxord"), jo.match(jo.Binary([0.5, 0.5]), 0.3))
        ...     jo.load(os.path.join(folder, "coins.jaxord"))
        GaussianCopula(2 discrete)
    """
    check_model(model)
    if is_traced(model):
        raise ValueError("The model is traced, and has no values yet. Save it outside jit.")
    if MODELS.get(type(model).__name__) is not type(model):
        raise ValueError(
            f"{type(model).__name__} is not one of jaxord's models, so cannot be saved."
        )
    header: dict[str, Any] = {"format": _FORMAT, "version": VERSION, "model": type(model).__name__}
    header |= {"settings": {}, "reason": vars(model).get("_reason")}
    arrays: dict[str, Any] = {}
    for field in dataclasses.fields(model):  # type: ignore[arg-type]
        name, value = _stored_name(field.name), getattr(model, field.name)
        if isinstance(value, Margins):
            header["margins"] = _write_margins(value, arrays)
        elif isinstance(value, Info):
            parts = dataclasses.fields(value)  # type: ignore[arg-type]
            arrays |= {f"info/{_stored_name(f.name)}": getattr(value, f.name) for f in parts}
        elif value is not None and field.metadata.get("static"):
            header["settings"][name] = to_json(value)
        elif value is not None:
            arrays[name] = value
    header["arrays"] = sorted(arrays)
    target = local_path(path)
    try:
        write_archive(target, {"header": np.array(json.dumps(header)), **jax.device_get(arrays)})
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {target}: {error.strerror or error}. Any earlier file there is intact.",
        ) from error


def _write_margins(margins: Margins, arrays: dict[str, Any]) -> dict[str, Any]:
    """Adds the margins' arrays to `arrays`, and returns their description for the header."""
    all_labels, exact = labels_of(margins), exact_of(margins)
    return {
        "groups": _write_stack(stack_of(margins), "margins", arrays),
        "exact": exact and _write_stack(exact, "exact", arrays),
        "names": to_json(names_of(margins)),
        "sizes": widths_of(margins),
        "labels": [to_json(labels and tuple(labels)) for labels in all_labels],
        "nominal": [i for i, labels in enumerate(all_labels) if isinstance(labels, Unordered)],
    }


def _write_stack(stack: Stack, folder: str, arrays: dict[str, Any]) -> list[dict[str, Any]]:
    order = stack.order or range(stack.size)
    groups: list[dict[str, Any]] = []
    for number, (block, span) in enumerate(zip(stack.blocks, stack.spans(), strict=True)):
        kind = next(kind for kind, (cls, _) in _KINDS.items() if isinstance(block, cls))
        names = (*_KINDS[kind][1], "values_error", "values_last_error")
        if isinstance(block, Discrete) and block.log_probs is not None:
            arrays[f"{folder}/{number}/log_probs"] = block.log_probs
            block = block._replace(log_probs=None)
        # The last two names are for a discrete block's `rest`, which most lack.
        pairs = zip(names, jax.tree.leaves(block), strict=False)
        arrays |= {f"{folder}/{number}/{name}": leaf for name, leaf in pairs}
        groups.append({"kind": kind, "variables": list(order[span])})
        if isinstance(block, Parametric):
            groups[-1]["settings"] = {name: getattr(block, name) for name in _FORM}
    return groups


def load(path: str | os.PathLike[str]) -> Any:
    """Reads a model that `save` wrote. A key gives the same draws from it as from the original.

    Args:
        path: The file's name.

    Returns:
        The model, after a check that its arrays make sense together.

    Raises:
        ValueError: If the file is damaged, is not a saved model, or is from a newer jaxord.

    Examples:
        >>> import os, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = os.path.join(folder, "coins.jaxord")
        ...     jo.save(path, jo.GaussianCopula(jo.Binary([0.5, 0.25]), 0.3))
        ...     jo.load(path).mean().tolist()
        [0.5, 0.25]
    """
    source = local_path(path)
    unreadable = f"{source} is damaged, or is not a model that jaxord.save wrote"
    try:
        arrays = read_archive(source)
        header = json.loads(arrays.pop("header").item())
        version, kind = operator.index(header["version"]), header["model"]
        is_model = header["format"] == _FORMAT and version >= 1 and isinstance(kind, str)
    except DamagedError as error:
        raise ValueError(f"{unreadable} ({error}). Restore it, or save the model again.") from error
    except _MALFORMED:
        is_model = False
    if not is_model:
        raise ValueError(f"{unreadable}. Check the path.")
    if version > VERSION or kind not in MODELS:
        raise ValueError(
            f"{source} is from a newer jaxord (a {kind} in format version "
            f"{version}; this one reads up to version {VERSION}). Upgrade jaxord."
        )
    try:
        model = _read_model(header, {name: _numbers(arrays[name]) for name in header["arrays"]})
        hash(jax.tree.structure(model))  # Fails if a setting or a label is unfit for jit.
    except _MALFORMED as error:
        raise ValueError(f"{unreadable} ({error!r:.200}). Restore it, or save it again.") from error
    if fault := find_fault(model):
        raise ValueError(f"{unreadable}: {fault}. Restore it, or save the model again.")
    if jax.dtypes.canonicalize_dtype(model.info.max_error.dtype) != model.info.max_error.dtype:
        warn(
            f"{source} holds a float64 model, which was rounded to float32, so a few draws may "
            "differ. Set the environment variable JAX_ENABLE_X64=1 to load it as it was."
        )
        model = jax.tree.map(_rounded, model, is_leaf=lambda node: isinstance(node, Discrete))
    return on_device(model)._explained(str(header.get("reason") or ""))


def _numbers(array: np.ndarray) -> np.ndarray:
    """Returns an array from a file, unless it has a type that no model holds."""
    if array.dtype not in (bool, np.int8, np.int32, np.int64, np.float32, np.float64):
        raise TypeError(f"an array of {array.dtype}")
    return array


def _rounded(node: Any) -> Any:
    """Rounds the values of a float64 discrete block to float32, keeping their errors."""
    if isinstance(node, Discrete) and not node.whole and node.values.ndim == 2:
        values, rest = rounding_errors(node.exact_values(), np.dtype(np.float32))
        return node._replace(values=values, rest=rest)
    return node


def _read_model(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    """Builds a model from a header and its arrays. The caller checks that they agree."""
    cls, fields = MODELS[header["model"]], {}
    for field in dataclasses.fields(cls):  # type: ignore[arg-type]
        name = _stored_name(field.name)
        value: Any
        if name == "margins":
            value = _read_margins(header["margins"], arrays)
        elif name == "info":
            parts = dataclasses.fields(Info)  # type: ignore[arg-type]
            value = Info._make(**{f.name: arrays[f"info/{_stored_name(f.name)}"] for f in parts})
        elif field.metadata.get("static"):
            settings = header["settings"]
            value = from_json(settings.get(name) if field.default is None else settings[name])
        else:
            value = arrays.get(name) if field.default is None else arrays[name]
        fields[field.name] = value
    return cls._make(**fields)


def _read_stack(groups: list[dict[str, Any]], folder: str, arrays: dict[str, np.ndarray]) -> Stack:
    blocks = []
    for number, group in enumerate(groups):
        (cls, names), prefix = _KINDS[group["kind"]], f"{folder}/{number}/"
        parts: list[Any] = [arrays[prefix + name] for name in names]
        if f"{prefix}values_error" in arrays:
            parts.append((arrays[f"{prefix}values_error"], arrays[f"{prefix}values_last_error"]))
        logs = {"log_probs": arrays[f"{prefix}log_probs"]} if f"{prefix}log_probs" in arrays else {}
        blocks.append(cls(*parts, **logs, **group.get("settings", {})))
    order = tuple(operator.index(at) for group in groups for at in group["variables"])
    return Stack(tuple(blocks), order)


def _read_margins(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Margins:
    """The inverse of `_write_margins`."""
    stack = _read_stack(header["groups"], "margins", arrays)
    if stack.order == tuple(range(len(stack.order or ()))):
        stack = stack._replace(order=None)
    labels = list(map(from_json, header["labels"]))
    for position in header["nominal"]:
        labels[position] = Unordered(labels[position])
    names, sizes = from_json(header["names"]), tuple(map(operator.index, header["sizes"]))
    if not all(value is None or isinstance(value, tuple) for value in (names, *labels)):
        raise TypeError("names and labels must be tuples")
    exact = _read_stack(header["exact"], "exact", arrays) if header.get("exact") else None
    return Margins(stack, names, sizes, tuple(labels), exact)
