"""Putting labelled input into the variables' order."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxord._base.labels import Names
from jaxord._reading.frames import index_of, is_frame, is_number, native_columns, read_vector
from jaxord._reading.numbers import read_array

# Column names that suggest an identifier of clusters, or of occasions, rather than a variable.
CLUSTER_NAME = re.compile(
    r"(?i:^id$|[_ .]id$|^id[_ .]|^(subject|subj|patient|participant|person|cluster)(id)?$)"
    r"|[a-z](ID|Id)$"
)
OCCASION_NAME = re.compile(
    r"(?i)(^|[_ .])(time(point)?|visit|wave|week|day|month|year|occasion|period|session)s?($|[_ .])"
)
PLAIN_PAIRS = (("no", "yes"), ("false", "true"), ("n", "y"))
"""The two-valued answers whose order nobody needs to be told."""
# Takes curly quotes, dashes and the like to plain ASCII, and drops invisible characters.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2018\u2019\u201a\u02bc\u2032\u00b4`", "'")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | {"\u2026": "...", "\u200b": "", "\u00ad": ""}
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # Full-width forms.
)


def _labels(index: Any) -> Names:
    """An index as a tuple, or `None` if it only counts 0, 1, 2, ..."""
    if index is None or list(index) == list(range(len(index))):
        return None
    return tuple(index)


def _label_column(table: object) -> Names:
    """The row labels in a table's first column, if that holds a distinct word for every row.

    Polars and Arrow have no index, so this is where they keep row labels.
    """
    if not is_frame(table) or _labels(index_of(table)) or len(native_columns(table)) < 2:
        return None
    vector = read_vector("The first column", native_columns(table)[0][1])
    labels = vector.labels or ()
    words = [x for x in labels if not is_number(x) and str(x).strip(" +-.0123456789e")]
    return tuple(vector.items()) if len(words) == len(vector.data) > 0 else None


def row_labels(table: object) -> Names:
    """A table's row labels, unless they only count the rows."""
    return _label_column(table) or _labels(index_of(table))


def column_labels(table: object) -> Names:
    """A table's column names, without a column of row labels; `None` if they only count."""
    if not is_frame(table):
        return None
    names = [name for name, _ in native_columns(table)]
    if _label_column(table):
        names = names[1:]
    # These are what polars calls the columns of a bare array.
    return None if names == [f"column_{i}" for i in range(len(names))] else _labels(names)


def body(name: str, table: object) -> Any:
    """A table's numbers, without a first column of labels."""
    if _label_column(table) is None:
        return read_array(name, table)
    return np.stack([read_array(name, column) for _, column in native_columns(table)[1:]], axis=1)


def align_rows(name: str, table: object, names: Names) -> Any:
    """Puts a labelled table's rows, or a mapping's values, in the order of `names`."""
    if isinstance(table, Mapping) and names is not None:
        keys = np.array(list(table), object)[positions(name, names, table)]
        return [table[key] for key in keys]
    labels = row_labels(table)
    if labels is None:
        return table
    numbers = body(name, table)
    return numbers if names is None else numbers[positions(name, names, labels)]


def align_index(name: str, values: Any, rows: Any) -> Any:
    """Puts a pandas object's rows in the order of another's index. Anything else stays as it is."""
    index = index_of(values)
    if index is None or rows is None or index.equals(rows):
        return values
    if not index.is_unique or not rows.isin(index).all():
        raise ValueError(
            f"The index of {name} does not match the table's. Take {name} from the same frame, or "
            f"pass {name}.to_numpy() to go by position."
        )
    return values.reindex(rows)


def align_square(name: str, matrix: object, names: Names) -> tuple[Any, Names]:
    """Puts a labelled matrix's rows and columns in the order of `names`.

    Returns the matrix and the names, which are its labels if `names` is `None`.
    """
    if not is_frame(matrix):
        return matrix, names
    array = body(name, matrix)
    if array.shape != (len(names or array),) * 2:
        return array, names  # The caller reports a wrong shape.
    rows, columns = row_labels(matrix), column_labels(matrix)
    labels = columns or rows  # One labelled side stands for both.
    if labels is None:
        # The labels 0, 1, 2, ... count only if the variables have just those names.
        labels = tuple(range(len(array)))
        if set(names or ()) != set(labels):
            return array, names
    names = names or labels
    by_row, by_column = (positions(name, names, side or labels) for side in (rows, columns))
    return array[np.ix_(by_row, by_column)], names


def positions(name: str, names: Sequence[Any], labels: Collection[Hashable]) -> list[int]:
    """Where each name stands among the labels."""
    unmatched = set(names) ^ set(labels)
    if unmatched or len(set(labels)) != len(labels):
        shown = [label for label in (*names, *labels) if label in unmatched][:8]
        raise ValueError(
            f"The labels of {name} must name each variable once, but {shown or 'repeated labels'} "
            f"do not match. Rename them, or pass {name}.to_numpy() to go by position."
        )
    position = {label: i for i, label in enumerate(labels)}
    return [position[label] for label in names]


def canonical(label: object) -> Any:
    """A label in a form that ignores letter case, typography and stray spaces, for comparing."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    return tidied(label).translate(_TYPOGRAPHY).casefold() if isinstance(label, str) else label


def tidied(text: str) -> str:
    """Text with composed accents and single spaces, and without byte order marks or nulls."""
    text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\0", "")
    return " ".join(text.split())
