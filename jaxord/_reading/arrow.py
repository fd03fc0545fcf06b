"""The forms of Arrow data that narwhals does not take, or reads otherwise than pandas would."""

import graphlib
import itertools
import re
from typing import Any

import numpy as np

_INDEX = re.compile(r"__index_level_\d+__")


def is_arrow(value: object) -> bool:
    return type(value).__module__.startswith("pyarrow")


def in_chunks(value: Any) -> Any:
    """An array as a chunked one, and a batch as a table, without the index that pandas left."""
    import pyarrow

    if isinstance(value, pyarrow.Array):
        return pyarrow.chunked_array([value])
    table = pyarrow.table(value) if isinstance(value, pyarrow.RecordBatch) else value
    if not isinstance(table, pyarrow.Table):
        return table
    indexes = [name for name in table.column_names if _INDEX.fullmatch(name)]
    others = [name for name in table.column_names if name not in indexes]
    # The index of a square matrix labels its rows, which a first column of text does too.
    square = indexes if len(table) == len(others) else []
    labels = [name for name in square if set(table[name].to_pylist()) == set(others)]
    return table.select([*labels, *others]) if indexes else table


def is_dictionary(column: object) -> bool:
    """Whether this is an Arrow dictionary, or a pandas column of one, which has no `.cat`."""
    dtype = getattr(column, "type", None) if is_arrow(column) else getattr(column, "dtype", None)
    return hasattr(getattr(dtype, "pyarrow_dtype", dtype), "index_type")


def read_dictionary(subject: str, column: Any) -> tuple[np.ndarray, tuple[Any, ...], bool]:
    """A dictionary's codes, with -1 for a null; its labels, in its own order; and `ordered`."""
    column = in_chunks(column if is_arrow(column) else column.array.__arrow_array__())
    own = [_labels(chunk.dictionary) for chunk in column.chunks]
    labels = _merged(
        subject, [[x for x in each if x is not None] for each in own], column.type.ordered
    )
    place = {label: code for code, label in enumerate(labels)}
    codes = [np.zeros(0, np.int32)]
    for chunk, each in zip(column.chunks, own, strict=True):
        places = np.array([*(place.get(label, -1) for label in each), -1], np.int32)
        codes.append(places[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
    return np.concatenate(codes), tuple(labels), column.type.ordered


def _labels(dictionary: Any) -> list[Any]:
    if hasattr(dictionary.type, "to_pandas_dtype") and hasattr(dictionary, "storage"):
        return list(dictionary.to_pandas())  # As the intervals of pandas.cut are.
    labels = dictionary.to_pylist()
    return [tuple(x.values()) if isinstance(x, dict) else x for x in labels]


def _merged(subject: str, chunks: list[list[Any]], ordered: bool) -> list[Any]:
    """One order of the labels that agrees with each chunk's."""
    sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter()
    as_met = list(dict.fromkeys(itertools.chain(*chunks)))
    for label in as_met:
        sorter.add(label)
    for lower, higher in itertools.chain(*map(itertools.pairwise, chunks)):
        sorter.add(higher, lower)
    try:
        labels = list(sorter.static_order())
    except graphlib.CycleError:
        labels = []
    neighbours = set(itertools.chain(*map(itertools.pairwise, chunks)))
    is_decided = len(labels) == len(as_met) and neighbours.issuperset(itertools.pairwise(labels))
    if ordered and not is_decided:
        raise ValueError(
            f"{subject} is ordered, but its chunks do not give one order of {as_met[:12]}. Give "
            "every chunk the same dictionary."
        )
    return labels if is_decided else as_met
