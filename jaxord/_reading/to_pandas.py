"""Tables from any library as pandas frames, for the parts of jaxord that need pandas anyway."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jaxord._reading import arrow
from jaxord._reading.frames import (
    Vector,
    index_of,
    is_frame,
    is_series,
    native_columns,
    read_vector,
)


def as_pandas(pandas: ModuleType, table: Any) -> Any:
    """A pandas frame with a plain index. A pandas column keeps its type."""
    if is_frame(table) or (isinstance(table, Mapping) and any(map(is_series, table.values()))):
        table = {name: as_series(pandas, column) for name, column in native_columns(table)}
    return pandas.DataFrame(table).reset_index(drop=True)


def as_series(pandas: ModuleType, column: Any) -> Any:
    """A column of any library as a Series with a plain index. A list or an array stays as it is."""
    if index_of(column) is not None and not arrow.is_dictionary(column):
        return column.reset_index(drop=True)
    return from_vector(pandas, read_vector("A column", column)) if is_series(column) else column


def from_vector(pandas: ModuleType, vector: Vector) -> Any:
    """A Series of a plain NumPy type, or a categorical."""
    if vector.labels is None:
        if not vector.missing.any():
            return pandas.Series(vector.data)
        return pandas.Series(vector.items() if vector.data.dtype == bool else vector.floats())
    if vector.declared:
        codes = np.where(vector.missing, -1, vector.data)
        return pandas.Series(pandas.Categorical.from_codes(codes, vector.labels, vector.ordered))
    return pandas.Series(vector.items().tolist())
