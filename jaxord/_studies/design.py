"""Reading a design into rows, and telling the values that set shapes from those that are traced.

Floats and arrays are traced, so rows that differ only in those share one program. Everything else,
such as an integer, a labelled Series or a function, reaches the user's function as it is, and
each such value is traced separately.
"""

import collections
import contextlib
import datetime
import enum
import inspect
import itertools
import math
import numbers
import pathlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import numpy as np

from jaxord._base.aliases import Frame
from jaxord._base.limits import check_limit, check_nesting
from jaxord._base.placement import is_traced
from jaxord._base.pytree import PyTree
from jaxord._reading.frames import is_frame, is_series, native_columns, plain_list
from jaxord._reading.labels import row_labels
from jaxord._runtime.platform import check_fits

Design: TypeAlias = Mapping[str, Any] | Frame | Sequence[Mapping[str, Any]]
"""A dict of factors to cross, or a frame or a list of rows."""

_MOST_ROWS = 10**6
_ROW_BYTES = 4000.0  # About what Python needs for one row, to refuse a design that cannot fit.
_NO_LABEL = object()  # `None` is a label.
_LITERALS = (
    str
    | bytes
    | numbers.Number
    | enum.Enum
    | pathlib.PurePath
    | np.datetime64
    | np.timedelta64
    | datetime.date
    | datetime.time
    | datetime.timedelta
    | None
)

Naming: TypeAlias = Literal["by name", "by a shared name", "by place"]
"""How well a label identifies a level that is not written out, such as a function."""


class _Level(NamedTuple):
    """One level of a factor. Its fields are as in `Row`."""

    label: object
    value: object
    position: int | None
    naming: Naming


class Row(NamedTuple):
    """One scenario. Pickles name this module, and hold the four fields in this order.

    Attributes:
        labels: What tables show for each factor.
        values: What the function gets.
        positions: Where each level stands in its factor's list; `None` if the user named it.
        naming: How well its labels identify it, which is as well as the worst of them does.
    """

    labels: dict[str, Any]
    values: dict[str, Any]
    positions: dict[str, int | None]
    naming: Naming = "by name"

    @property
    def traced(self) -> list[Any]:
        """The floats and arrays among the values, in the order of their leaves."""
        return [leaf for leaf in jax.tree.leaves(self.values) if is_traced_kind(leaf)]

    def filled(self, traced: Sequence[object]) -> dict[str, Any]:
        """The values, with these in place of the traced ones."""
        others = iter(traced)
        filled = jax.tree.map(
            lambda leaf: next(others) if is_traced_kind(leaf) else leaf, self.values
        )
        return _in_order_of(self.values, filled)

    @property
    def kind(self) -> Hashable:
        """What a trace depends on: the types of the traced values, and the others themselves."""
        leaves, structure = jax.tree.flatten(self.values)
        return structure, _orders(self.values), *map(_kind_of, leaves)

    @property
    def is_written_out(self) -> bool:
        """Whether its values can be written down whole, unlike a function."""

        def is_clear(value: Any) -> bool:
            if type(value) in (list, tuple):
                return all(map(is_clear, value))
            return is_plain(value) or is_traced_kind(value) or is_series(value)

        return all(isinstance(value, PyTree) or is_clear(value) for value in self.values.values())

    @property
    def place(self) -> str:
        """Names the row at the end of a message, as in " of the row n=100"."""
        return f" of the row {self}" if self.labels else ""

    def __str__(self) -> str:
        return ", ".join(f"{name}={label!r}" for name, label in self.labels.items())


def _is_dict(node: object) -> bool:
    return type(node) is dict


def _in_order_of(given: Any, rebuilt: Any) -> Any:
    """Gives the dicts of `rebuilt` the order of those in `given`.

    JAX sorts a dict that it rebuilds, but the order of margins or of covariates matters.
    """

    def restore(old: Any, new: Any) -> Any:
        return {key: _in_order_of(old[key], new[key]) for key in old} if _is_dict(old) else new

    return jax.tree.map(restore, given, rebuilt, is_leaf=_is_dict)


def _orders(tree: Any) -> Hashable:
    """The keys of every dict in a pytree, in their own order."""
    dicts = filter(_is_dict, jax.tree.leaves(tree, is_leaf=_is_dict))
    return tuple((tuple(each), _orders(list(each.values()))) for each in dicts)


def is_plain(value: object) -> bool:
    return value is None or isinstance(value, int | float | str)


def is_literal(value: object) -> bool:
    """Whether a value is all that its `repr` says."""
    return isinstance(value, _LITERALS)


def is_traced_kind(leaf: object) -> bool:
    return isinstance(leaf, float | np.floating | np.ndarray | jax.Array)


def is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _kind_of(leaf: object) -> Hashable:
    """A traced leaf is known by its type, a literal by its text, and any other by its identity."""
    if is_traced_kind(leaf):
        return jax.typeof(leaf)
    return id(type(leaf)), repr(leaf) if is_literal(leaf) else id(leaf)


def read_design(design: Design | None) -> list[Row]:
    """A design's rows: every combination of a dict's levels, or the lines of a frame or a list."""
    if design is None:
        return [Row({}, {}, {})]
    check_nesting("design", design)
    if isinstance(design, Mapping):
        factors = {name: _read_factor(name, given) for name, given in design.items()}
        count = math.prod(map(len, factors.values()))
        check_limit(count, _MOST_ROWS, "The design has {} rows", "Use fewer levels.")
        check_fits(_ROW_BYTES * count, f"A design of {count:,} rows", "Use fewer levels.")
        lines: Iterable[Sequence[_Level]] = itertools.product(*factors.values())
    else:
        factors = {name: _read_factor(name, given) for name, given in _columns(design)}
        lines = zip(*factors.values(), strict=True)
    if odd := [name for name in factors if not isinstance(name, str)]:
        raise ValueError(f"A factor is named {odd[0]!r}. Name each for an argument of replicate.")
    return [_as_row(dict(zip(factors, line, strict=True))) for line in lines]


def _as_row(levels: dict[str, _Level]) -> Row:
    namings = {level.naming for level in levels.values()}
    return Row(
        {name: level.label for name, level in levels.items()},
        {name: level.value for name, level in levels.items()},
        {name: level.position for name, level in levels.items()},
        max(namings, key=get_args(Naming).index, default="by name"),
    )


def _columns(design: Any) -> list[tuple[str, list[object]]]:
    """The name and the values of each factor, in a design that is given row by row."""
    if is_frame(design) and (columns := native_columns(design)):
        return [(name, plain_list(column)) for name, column in columns]
    rows = design if isinstance(design, list | tuple) else []
    if not rows or not all(isinstance(row, Mapping) and set(row) == set(rows[0]) for row in rows):
        raise ValueError(
            'design must be a dict of factors, such as {"n": [50, 100]}, or a frame or a list of '
            "rows that all have the same names."
        )
    return [(name, [row[name] for row in rows]) for name in rows[0]]


def _read_factor(name: str, given: Any) -> list[_Level]:
    """A factor's levels, from a sequence, from a dict that names them, or from a single value."""
    if isinstance(given, set | frozenset):
        raise ValueError(f"The factor {name!r} is a set, which has no order. Give a list.")
    if isinstance(given, jax.Array) and not is_traced(given) and not is_key(given):
        # The shortest decimal that rounds to each float32, so that 0.3 is labelled 0.3.
        given = np.asarray(given)
        given = given.astype(str).astype(float) if given.dtype == np.float32 else given
    if isinstance(given, Mapping):
        levels = list(given.values())
    elif is_series(given):
        levels = plain_list(given)
    elif isinstance(given, str | PyTree) or not np.iterable(given):
        levels = [given]
    else:
        levels = list(given)
    if not levels:
        raise ValueError(f"The factor {name!r} has no levels. Give it at least one.")
    values = list(map(_read_value, levels))
    if any(isinstance(value, float) for value in values):  # So that [0, 0.5] is one program.
        values = [float(value) if type(value) is int else value for value in values]
    if isinstance(given, Mapping):
        pairs = zip(given, values, strict=True)
        return [_Level(label, value, None, "by name") for label, value in pairs]
    return _labelled(values)


def _labelled(values: list[Any]) -> list[_Level]:
    """Labels levels that were given no names, so that those that differ get labels that differ.

    A level's label is its own value if that can be shown, or else its `__name__`, or else its
    position. Where several share a name, the position is added to it.
    """
    ids_by_name = collections.defaultdict(set)
    for value in values:
        ids_by_name[name_of(value)].add(id(value))
    levels = []
    for position, value in enumerate(values):
        name, literal = name_of(value), _literal_label(value)
        if literal is not _NO_LABEL:
            levels.append(_Level(literal, value, position, "by name"))
        elif name is None:
            levels.append(_Level(position, value, position, "by place"))
        elif len(ids_by_name[name]) > 1:
            levels.append(_Level(f"{name} {position}", value, position, "by a shared name"))
        else:
            # A method's name is that of every object's, and a closure's that of its siblings.
            is_shared = inspect.ismethod(value) or getattr(value, "__closure__", None)
            naming: Naming = "by a shared name" if is_shared else "by name"
            levels.append(_Level(name, value, position, naming))
    return levels


def name_of(value: Any) -> str | None:
    name = getattr(value, "__name__", "")
    return name if isinstance(name, str) and name.isidentifier() else None


def _literal_label(value: Any) -> object:
    """The label of a literal or a short vector, which is its value. Others get `_NO_LABEL`."""
    if (isinstance(value, np.ndarray) or is_series(value)) and value.ndim == 1 and len(value) <= 12:
        return tuple(value.tolist())
    if isinstance(value, list | tuple) and all(map(is_literal, value)):
        return value if hasattr(value, "_fields") else tuple(value)
    return value if is_literal(value) else _NO_LABEL


def _read_value(value: Any) -> Any:
    """Makes NumPy's scalars Python's, and a list of floats or a Series without labels an array."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.datetime64 | np.timedelta64):
        return _as_python_time(value)
    if isinstance(value, np.generic):
        return value.item()
    if is_series(value) and row_labels(value) is not None:
        return value
    if isinstance(value, np.ndarray) or is_series(value):
        return _without_wrapping(np.array(value))
    if type(value) in (list, tuple):
        with contextlib.suppress(ValueError, TypeError):  # Ragged lists stay lists.
            if (array := np.array(value)).dtype.kind == "f":
                return array
        return type(value)(map(_read_value, value))
    return value


def _without_wrapping(array: np.ndarray) -> np.ndarray:
    """Returns the array, unless it has integers that would overflow when JAX narrows them."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else None
    if narrow is not None and np.any(array.astype(narrow) != array):
        raise ValueError(
            f"A level of the design has integers that JAX's {narrow} cannot hold. Give them as "
            "floats, or turn on jax_enable_x64."
        )
    return array


def _as_python_time(value: Any) -> Any:
    """A NumPy date or duration as Python's, if that is exact; and otherwise as it is.

    `.item()` alone would turn nanoseconds, and months, into a bare integer.
    """
    if not isinstance(value.item(), int):
        return value.item()
    coarser = value.astype(f"{value.dtype.kind}8[us]") if "s]" in value.dtype.str else value
    return coarser.item() if coarser == value and not isinstance(coarser.item(), int) else value
