"""Reading a table of data, with its weights, levels and missing codes."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxord._base.aliases import Codes
from jaxord._base.arrays import float_dtype
from jaxord._base.placement import is_traced
from jaxord._reading import text
from jaxord._reading.columns import Column, read_column
from jaxord._reading.frames import Vector, index_of, is_frame, native_columns, read_vector, select
from jaxord._reading.labels import align_index
from jaxord._reading.missing_codes import listed, says_none_is_missing, warn_of_unused_codes
from jaxord._reading.weights import Weighting, WeightKind, read_weights
from jaxord._runtime.platform import check_fits

_NO_HEADER = re.compile(r"|Unnamed: \d+|_duplicated_\d+")  # As pandas and polars name them.


class Table(NamedTuple):
    """A table that has been read. Rows with no weight are left out, and as a rule empty ones too.

    Attributes:
        columns: The variables.
        weights: Each row's weight, if there are any.
        weight_kind: What they mean.
        named: Whether the columns have names, rather than only positions.
        dtype: The precision to work in.
    """

    columns: list[Column]
    weights: np.ndarray | None
    weight_kind: WeightKind
    named: bool
    dtype: np.dtype

    @property
    def names(self) -> list[Any]:
        return [column.name for column in self.columns]

    @property
    def counts(self) -> np.ndarray | None:
        """The weights, if they are numbers of respondents."""
        return self.weights if self.weight_kind == "counts" else None

    @property
    def people(self) -> np.ndarray:
        """How many respondents each row stands for."""
        return np.ones(len(self.columns[0].codes)) if self.counts is None else self.counts

    @property
    def effective_size(self) -> float:
        """The number of respondents; or, for other weights than counts, Kish's."""
        if self.weights is None or self.counts is not None:
            return float(self.people.sum())
        return float(1 / np.sum((self.weights / self.weights.sum()) ** 2))

    def only(self, chosen: np.ndarray) -> "Table":
        """The table with only the columns that `chosen` marks."""
        return self._replace(columns=[self.columns[i] for i in np.flatnonzero(chosen)])


def read_table(
    data: Any,
    weighting: Weighting,
    levels: Codes | None,
    missing: Codes | None,
    nominal: Collection[Hashable] = (),
    keep_empty: bool = False,
) -> Table:
    """Reads a frame, a dict of columns or an array. The arguments are those of `fit`.

    `keep_empty` keeps the rows in which every value is missing.
    """
    kind, weights = weighting
    if is_traced(data, weights):
        raise ValueError(
            "The data are traced, but the categories found in them set the shapes of the result. "
            "Call this outside jit; under jit, use polychoric(codes, categories=k)."
        )
    items, named = _split(data)
    if isinstance(weights, str | int):
        (position,) = find_columns([name for name, _ in items], [weights])
        _, weights = items.pop(position)
    elif items:
        weights = align_index(kind, weights, index_of(items[0][1]))
    names = [name for name, _ in items]
    given = [read_vector(f"Column {name!r}", values) for name, values in items]
    lengths = {len(vector.data) for vector in given}
    if len(lengths) != 1:
        raise ValueError(f"data needs columns of one length, but has lengths {sorted(lengths)}.")
    if lengths == {0}:
        raise ValueError("data has no rows. Check the filter or the file that it came from.")
    text.refuse_extra_headers(given)
    codes = _by_column(names, missing, None)
    vectors = [text.without_codes(v, listed(c)) for v, c in zip(given, codes, strict=True)]
    kept = ~np.logical_and.reduce([vector.missing for vector in vectors])
    if not kept.any():
        raise ValueError("Every value of data is missing. Check the file, and missing=.")
    kept |= keep_empty
    if weights is not None:
        weights = np.asarray(read_weights(weights, kept, kind))
        kept &= weights > 0
        weights = weights[kept]
    as_nominal = find_columns(names, nominal)
    orders = _orders(names, vectors, levels, as_nominal)
    rows = slice(None) if kept.all() else kept
    columns = []
    for i, (name, vector) in enumerate(zip(names, vectors, strict=True)):
        has_codes = len(vector.labels or ()) < len(given[i].labels or ())
        column = read_column(name, vector.take(rows), orders[i], i in as_nominal, has_codes)
        column = column._replace(is_vouched_for=says_none_is_missing(codes[i]))
        columns.append(column.as_nominal() if i in as_nominal else column)
    warn_of_unused_codes(text.unused_codes(given, list(map(listed, codes))), "the table")
    return Table(columns, weights, kind, named, float_dtype([values for _, values in items]))


def _split(data: Any) -> tuple[list[tuple[Any, Any]], bool]:
    """Each column's name and values, and whether the names are real. Misread files are refused."""
    if isinstance(data, tuple) and len(data) == 2 and is_frame(data[0]):
        raise ValueError(
            "data is a pair of a frame and something else, as pyreadstat's readers return. Unpack "
            "it, as in `frame, meta = pyreadstat.read_sav(path)`, and pass the frame."
        )
    if not isinstance(data, Mapping) and not is_frame(data):
        return _array_columns(data)
    _check_shape(*getattr(data, "shape", (np.inf, len(data))))
    items = native_columns(without_artefacts(data))
    if len(items) == 1 and re.search("[;\t|]", str(items[0][0])):
        raise ValueError(
            f"The only column is named {items[0][0]!r}, so the file was probably not split into "
            "columns. Read it with the right sep= and decimal=."
        )
    # Given rows that are longer than the header, pandas puts their first fields in the index.
    levels = getattr(index_of(data), "names", ())
    shifted = len(levels) > 1 and not any(levels) and _is_text(index_of(data)[:1])
    if 0 < len(items) <= 2 and (shifted or str(items[0][0]).startswith("sep=")):
        raise ValueError(
            f"Most of the table is in its index, and its only header is {items[0][0]!r}, so the "
            "file probably has a line above the real header. Read it with skiprows=."
        )
    unnamed = is_frame(data) and [name for name, _ in items] == list(range(len(items)))
    return items, not unnamed


def without_artefacts(table: Any) -> Any:
    """Drops what a CSV file leaves without a header: row numbers in front, and empty columns.

    Anything but a frame or a dict is returned as it is.
    """

    def is_artefact(position: int, name: Any, values: Any) -> bool:
        if not isinstance(name, str) or not _NO_HEADER.fullmatch(name) or is_traced(values):
            return False
        vector = read_vector(f"Column {position}", values)
        numbers = vector.data[~vector.missing]
        numbers_rows = position == 0 and vector.labels is None and np.all(numbers % 1 == 0)
        return not len(numbers) or bool(numbers_rows and len(set(numbers)) == len(numbers))

    if not isinstance(table, Mapping) and not is_frame(table):
        return table
    items = list(table.items()) if isinstance(table, Mapping) else native_columns(table)
    kept = [name for at, (name, values) in enumerate(items) if not is_artefact(at, name, values)]
    if len(kept) in (0, len(items)):
        return table
    return (
        {name: table[name] for name in kept} if isinstance(table, Mapping) else select(table, kept)
    )


def _is_text(rows: Any) -> bool:
    return all(isinstance(cell, str) for row in rows for cell in row)


def _array_columns(data: Any) -> tuple[list[tuple[Any, Any]], bool]:
    """As `_split`, for an array or a list of rows."""
    try:
        array = data if np.ma.isMaskedArray(data) else np.asarray(data)
    except ValueError:
        raise ValueError(
            "The rows of data differ in length. Write NaN for a missing value."
        ) from None
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names], True
    if array.ndim != 2:
        raise ValueError(
            f"data has shape {array.shape}. Give a table with a row per observation and a column "
            "per variable, such as {'x': data} for a single one."
        )
    if array.dtype.kind == "U" and not isinstance(data, np.ndarray):
        array = np.asarray(data, object)  # Keeps the numbers among the text.
    _check_shape(*array.shape)
    return list(enumerate(array.T.copy())), False


def _check_shape(rows: float, columns: int) -> None:
    advice = "Rows are observations and columns are variables: transpose it if it is the other way."
    if columns > 5000 and columns > 100 * rows:
        raise ValueError(f"data has {rows:,} rows and {columns:,} columns. {advice}")
    check_fits(40.0 * columns**2, f"A table of {columns:,} columns", advice)


def find_columns(names: list[Any], chosen: object) -> set[int]:
    """The positions of columns that are given by name or by position."""
    found = set()
    for name in listed(chosen):
        if name not in names and not (isinstance(name, int) and 0 <= name < len(names)):
            raise ValueError(f"There is no column {name!r}. The columns are {names[:20]}.")
        found.add(names.index(name) if name in names else name)
    return found


def _by_column(names: list[Any], option: object, default: object) -> list[Any]:
    """An option for each column, from one for them all or from a dict by column."""
    if not isinstance(option, Mapping):
        return [option] * len(names)
    placed = {min(find_columns(names, [name])): value for name, value in option.items()}
    return [placed.get(i, default) for i in range(len(names))]


def _orders(
    names: list[Any], vectors: list[Vector], levels: Codes | None, nominal: set[int]
) -> list[Sequence[Any] | None]:
    """Each column's levels. One list goes to every text column that it fits."""
    if levels is None or isinstance(levels, Mapping):
        orders = _by_column(names, levels, None)
        if both := [names[i] for i in nominal if orders[i] is not None]:
            raise ValueError(f"Column {both[0]!r} has levels and is listed as nominal. Pick one.")
        return [
            order if order is None or isinstance(order, str) else list(order) for order in orders
        ]
    levels, keys = listed(levels), set(map(text.match_key, listed(levels)))

    def fits(position: int) -> bool:
        vector = vectors[position]
        if vector.labels is None or vector.ordered or position in nominal:
            return False
        extra = set(map(text.match_key, text.unlisted(vector, levels)))
        shared = keys & set(map(text.match_key, vector.labels))
        # A column with mostly these labels is on this scale, and its others are errors.
        return not extra or len(shared) > len(extra) or (len(shared) == len(extra) > 1)

    orders = [levels if fits(i) else None for i in range(len(names))]
    unordered = [
        i for i, x in enumerate(vectors) if x.labels and not x.ordered and i not in nominal
    ]
    if unordered and not any(orders):
        shown = list((vectors[unordered[0]].labels or ())[:8])
        raise ValueError(
            f"levels={levels} fits no text column, such as {names[unordered[0]]!r} with its "
            f"{shown}. Correct its spelling, or leave it out."
        )
    return orders
