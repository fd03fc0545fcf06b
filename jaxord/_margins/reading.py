"""Reading every form of the `margins` argument."""

import collections
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

from jaxord._base.aliases import Frame, SupportsArray
from jaxord._base.arrays import float_dtype
from jaxord._base.labels import Names
from jaxord._base.limits import check_nesting
from jaxord._margins.collection import Margins, stack_blocks, stack_exact
from jaxord._margins.discrete import Discrete
from jaxord._margins.from_numpyro import is_numpyro_distribution, read_numpyro_distribution
from jaxord._margins.from_scipy import is_distribution, read_distribution
from jaxord._margins.interface import Margin
from jaxord._margins.ordering import in_category_order, values_in_labels
from jaxord._margins.ordinal import Ordinal
from jaxord._margins.precision import refuse_coarse_values
from jaxord._margins.probabilities import normalize, read_rows, read_values
from jaxord._reading.alignment import only_counts, other_labels
from jaxord._reading.frames import index_of, is_series
from jaxord._reading.labels import row_labels

_UNNAMED = object()


class Distribution(Protocol):
    """A frozen `scipy.stats` distribution, or one of NumPyro's."""

    @property
    def support(self) -> Any: ...


MarginsLike: TypeAlias = (
    Margin | Margins | Distribution | Mapping[Any, Any] | Iterable[Any] | SupportsArray | Frame
)
"""A margin, a matrix of probabilities, or a list or a dict of margins in any form."""


def read_margins(margins: Any, *companions: object, labels: Names = None) -> Margins:
    """Checks and stacks margins, in the precision that they and the other arguments call for.

    `labels` are what those arguments call the variables.
    """
    check_nesting("An argument", (margins, companions))
    if isinstance(margins, Margins):
        _refuse_batch(margins)
        dtype = float_dtype(margins, companions)
        exact = margins._exact and margins._exact.astype(dtype)
        return margins._replace(_stack=margins._stack.astype(dtype), _exact=exact)
    if isinstance(margins, Iterator | ValuesView):
        margins = list(margins)
    if _is_vector(margins):
        raise ValueError(
            "margins is a flat vector of numbers, which is ambiguous. Use [probs] for one variable "
            "with these probabilities, or Binary(p) for binary variables with these means."
        )
    items = list(_flatten(margins, _UNNAMED))
    if not items or (isinstance(margins, list | tuple) and not margins):
        raise ValueError("margins is empty. Give at least one variable.")
    dtype = float_dtype([item for _, item in items], companions)
    parts: list[Margin] = []
    names: list[Any] = []
    from_parameters: list[Any] = []
    for name, item in items:
        parts.append(_read_item(item, name, len(names), dtype))
        expanded = _expand_name(name, item, parts[-1])
        names += expanded
        if name is _UNNAMED and parts[-1]._names:
            from_parameters += parts[-1]._names
        else:
            from_parameters += expanded
    if from_parameters != names:
        names = _with_parameter_labels(names, from_parameters, labels)

    widths: list[int] = []
    category_labels: list[tuple[Any, ...] | None] = []
    for part in parts:
        widths += [part._block.width] * part._block.size
        category_labels += [part._labels] * part._block.size
    stack = stack_blocks([part._block for part in parts], dtype)
    read = Margins(
        stack, _final_names(names), tuple(widths), tuple(category_labels), stack_exact(parts, dtype)
    )
    refuse_coarse_values(read)
    return read


def _refuse_batch(margins: Margin | Margins) -> None:
    if any(np.ndim(leaf) != 2 for leaf in jax.tree.leaves(margins)):
        raise ValueError("This is a batch of margins made with vmap. Use it under vmap too.")


def _is_vector(value: Any) -> bool:
    """Whether this is a flat sequence of numbers, rather than a sequence of margins."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_number, value))
    if is_series(value) and index_of(value) is None:
        return True
    return getattr(value, "ndim", None) == 1 and (value.dtype != object or _is_vector(list(value)))


def _is_number(value: Any) -> bool:
    return value is None or isinstance(value, int | float) or getattr(value, "ndim", None) == 0


def _flatten(value: Any, name: Any) -> Iterator[tuple[Any, Any]]:
    """Yields margin objects, distributions and arrays of probabilities, each with its name.

    Members of a named container are called `name[key]`.
    """
    is_column = getattr(value, "ndim", None) == 1 and not _is_vector(value)
    if isinstance(value, Margins):
        value = dict(zip(value._names, value, strict=True)) if value._names else list(value)
    if isinstance(value, Mapping) or (is_column and index_of(value) is not None):
        for key, item in value.items():
            yield from _flatten(item, key if name is _UNNAMED else f"{name}[{key}]")
    elif is_column or (isinstance(value, list | tuple) and not _is_vector(value)):
        # One check for all rows is much quicker than one for each.
        if len(value) == 0 or _is_rectangle(value):
            yield name, list(value)
        else:
            for index, item in enumerate(value):
                yield from _flatten(item, name if name is _UNNAMED else f"{name}[{index}]")
    else:
        yield name, value


def _is_rectangle(rows: Any) -> bool:
    """Whether these are unlabelled vectors of one length, which can be read as one matrix."""
    plain = all(_is_vector(row) and not is_series(row) for row in rows)
    return plain and len({len(row) for row in rows}) == 1


def _read_item(item: Any, name: Any, position: int, dtype: np.dtype) -> Margin:
    """Makes a margin of one item of `_flatten`, whose first variable is at `position`."""
    if isinstance(item, Margin):
        _refuse_batch(item)
        return item
    subject = f"Variable {position}" if name is _UNNAMED else f"Variable {name!r}"
    if is_numpyro_distribution(item):
        return read_numpyro_distribution(item, dtype, subject)
    if is_distribution(item):
        return read_distribution(item, dtype, subject)
    item = in_category_order(subject, item)
    rows, single = read_rows(subject, item)

    def describe(row: int) -> str:
        label = name if single else _row_names(name, item, len(rows))[row]
        return f"Variable {position + row}" if label is _UNNAMED else f"Variable {label!r}"

    probs = normalize(rows, dtype, describe)
    values = values_in_labels(item)
    block = (
        Discrete.coded(probs) if values is None else Discrete(*read_values(values, probs, dtype))
    )
    return Ordinal._make(_block=block, _single=single, _labels=())


def _expand_name(name: Any, item: Any, margin: Margin) -> list[Any]:
    """A name, or `_UNNAMED`, for each of an item's variables."""
    return [name] if margin._single else _row_names(name, item, margin._block.size)


def _row_names(name: Any, item: Any, count: int) -> list[Any]:
    labels = row_labels(item)
    if name is _UNNAMED:
        return list(labels or [_UNNAMED] * count)
    return [f"{name}[{key}]" for key in labels or range(count)]


def _with_parameter_labels(names: list[Any], labelled: list[Any], labels: Names) -> list[Any]:
    """Names variables by the labels that their parameters came with, where that is safe.

    `labelled` is `names` with those labels filled in, and `labels` are what the other arguments
    call the variables. If those include all that are known, the remaining ones go to the unnamed
    variables in order.
    """
    known = [name for name in labelled if name is not _UNNAMED]
    if len(set(known)) < len(known):
        return names
    if labels is not None and len(labels) == len(names):
        if set(known) <= set(labels) and len(set(labels)) == len(labels):
            others = (label for label in labels if label not in known)
            return [next(others) if name is _UNNAMED else name for name in labelled]
        if not only_counts(labels):
            raise other_labels("A margin's parameter", tuple(known), labels)
    # Whole numbers are what is left of a frame's row numbers, and would be taken for positions.
    is_named = len(known) == len(names) and not any(isinstance(name, int) for name in known)
    return labelled if is_named else names


def _final_names(names: list[Any]) -> tuple[Any, ...] | None:
    """Gives unnamed variables their positions if any other has a name, and refuses repeats."""
    if all(name is _UNNAMED for name in names):
        return None
    final = tuple(i if name is _UNNAMED else name for i, name in enumerate(names))
    name, count = collections.Counter(final).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} variables are named {name!r}. Give each its own name.")
    return final
