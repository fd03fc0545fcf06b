"""Taking a replication's result apart into the quantities that a table has lines for."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced
from jaxord._controls.statistics import Controls
from jaxord.analysis._measurable import Columns, Result


class Part(NamedTuple):
    """One array or analysis of a result. Its arrays have a leading axis of replications.

    Attributes:
        path: Where it stands in the result, such as `fit` or `arms.0`.
        node: The array, the `Result`, or the `Columns` of a dict with an estimate and its error.
        batch: The shape of the array, or of the batch of analyses, in one replication.
        names: What each of an analysis's estimates is called.
    """

    path: str
    node: Any
    batch: tuple[int, ...]
    names: tuple[str, ...] = ("",)

    @property
    def is_estimate(self) -> bool:
        """Whether a truth that names nothing is meant for it rather than for plain numbers."""
        return isinstance(self.node, Columns) or getattr(self.node, "_has_truth", False)

    @property
    def events(self) -> list[str]:
        """What a table counts beside its measures."""
        return [*(self.node._columns(None).events or ())] if isinstance(self.node, Result) else []

    @property
    def tested(self) -> np.ndarray:
        """False for the quantities of an analysis that have no p-value."""
        return np.resize(self.node._tested() if isinstance(self.node, Result) else True, self.size)

    @property
    def size(self) -> int:
        return math.prod(self.batch) * len(self.names)

    @property
    def local_names(self) -> list[str]:
        """The quantities' names within the part, such as `arm`, `[0, 1]` or `[2] arm`."""
        places = [f"[{', '.join(map(str, at))}]" if at else "" for at in np.ndindex(self.batch)]
        return [f"{place} {name}".strip() for place in places for name in self.names]

    @property
    def quantities(self) -> list[str]:
        """The quantities' names in a table, such as `fit: arm` or `means[0]`."""
        separator = ": " if isinstance(self.node, Result) else ""
        names = (separator.join(filter(None, (self.path, name))) for name in self.local_names)
        return [name or "result" for name in names]

    def columns(self, truth: AnyArray | None = None) -> Columns:
        """What to measure, with every array in the shape `(replications, size)`."""
        if isinstance(self.node, Result):
            shaped = None if truth is None else truth.reshape(*self.batch, len(self.names))
            found = self.node._columns(shaped)
        else:
            found = self.node if isinstance(self.node, Columns) else Columns(self.node)
        return jax.tree.map(self.spread, found)

    def spread(self, values: AnyArray) -> AnyArray:
        """Flattens to `(replications, size)`. A whole analysis's value is repeated."""
        each = math.prod(values.shape[1:])
        flat = values.reshape(len(values), each)
        if each == self.size:
            return flat
        return numpy_unless_traced(values).repeat(flat, self.size // each, axis=1)


def parts_of(result: Any) -> list[Part]:
    """The parts that get lines in a table. Controls and empty arrays get none."""
    return [part for part in _parts(_without_controls(result), ()) if part.size]


def _without_controls(tree: Any) -> Any:
    """The result as it would be without its controls, so that adding them renames nothing.

    They leave a tuple or a list, and one with a single item left becomes that item.
    """

    def is_controls(node: Any) -> bool:
        leaves = jax.tree.leaves(node, is_leaf=lambda leaf: isinstance(leaf, Controls))
        return bool(leaves) and all(isinstance(leaf, Controls) for leaf in leaves)

    def has_controls_among_items(node: Any) -> bool:
        return type(node) in (tuple, list) and any(map(is_controls, node))

    def stripped(node: Any) -> Any:
        if not has_controls_among_items(node):
            return None if isinstance(node, Controls) else node
        others = [_without_controls(item) for item in node if not is_controls(item)]
        return others[0] if len(others) == 1 else others

    def is_leaf(node: Any) -> bool:
        return isinstance(node, Controls | Result) or has_controls_among_items(node)

    return jax.tree.map(stripped, tree, is_leaf=is_leaf)


def blank(shapes: Any) -> Any:
    """A result of no replications, which has the names and the shapes of the quantities."""
    return jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), shapes)


def _parts(tree: Any, above: tuple[Any, ...]) -> Iterator[Part]:
    """Walks a result, whose own path is `above`.

    An analysis is one part. A dict with an estimate and its error is visited on its own, so that
    its `estimate` is measured like an analysis, and its other entries as plain numbers.
    """

    def is_whole(node: Any) -> bool:
        return isinstance(node, Result) or (node is not tree and _estimates_in(node) is not None)

    estimates = _estimates_in(tree)
    for keys, node in jax.tree.leaves_with_path(tree, is_leaf=is_whole):
        path = jax.tree_util.keystr((*above, *keys), simple=True, separator=".")
        if isinstance(node, Result):
            yield Part(path, node, node.ok.shape[1:], node._names())
        elif not hasattr(node, "dtype"):
            yield from _parts(node, (*above, *keys))
        elif node.dtype.kind == "c":
            raise ValueError(f"The result {path} is complex. Return its two parts instead.")
        elif estimates is not None and jax.tree_util.keystr(keys, simple=True) == "estimate":
            yield Part(path, estimates, node.shape[1:])
        else:
            yield Part(path, node, node.shape[1:])


def _estimates_in(node: Any) -> Columns | None:
    """The columns of a dict or a named tuple that has `estimate` and `stderr`; else `None`."""
    fields = node._asdict() if hasattr(node, "_asdict") else node
    if not isinstance(fields, Mapping):
        return None
    shape = getattr(fields.get("estimate"), "shape", None)
    if shape is None or getattr(fields.get("stderr"), "shape", None) != shape:
        return None
    others = {
        name: fields[name]
        for name in ("p_value", "df")
        if getattr(fields.get(name), "shape", None) in (shape, shape[:1])
    }
    return Columns(fields["estimate"], fields["stderr"], **others)
