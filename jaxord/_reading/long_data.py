"""A regression's arguments as a formula and a long frame, turned into those of the wide call."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced, poison
from jaxord._base.errors import import_extra
from jaxord._base.placement import is_traced
from jaxord._reading import text
from jaxord._reading.covariates import Covariate, without_missing_codes
from jaxord._reading.formula import Formula, variables_in
from jaxord._reading.frames import index_of, is_frame, read_vector
from jaxord._reading.labels import align_index
from jaxord._reading.layout import cluster_rows, layout_column, named_layout, packed_rows
from jaxord._reading.missing_codes import says_none_is_missing
from jaxord._reading.numbers import read_floats, shape_of
from jaxord._reading.to_pandas import as_pandas
from jaxord._reading.weights import Weighting


class Source(NamedTuple):
    """The frame that a formula reads, and its columns of clusters and of occasions."""

    data: Any = None
    cluster: Hashable | list[Hashable] = None
    occasion: Hashable = None


class LongData(NamedTuple):
    """A formula with its frame.

    Attributes:
        frame: The data, in pandas.
        index: The index that they came with, if any.
        y: The response: one for each row of the frame, or `(N, T)` already.
        rows: The frame's row for each cluster and occasion, or -1. Independent rows are a vector.
        places: If `y` is `(N, T)`, and its entries are to be independent rows, which are real.
    """

    formula: Formula
    frame: Any
    index: Any
    y: Any
    rows: np.ndarray
    places: np.ndarray | None = None

    def arranged(self, response: AnyArray) -> AnyArray:
        """The response, once it has been read, in the shape of `rows`."""
        if self.places is not None:
            return response.ravel()[self.places]
        if response.ndim == 2 or np.array_equal(self.rows.ravel(), np.arange(len(response))):
            response = response.reshape(self.rows.shape)
        else:
            response = response[self.rows]
        xp = numpy_unless_traced(response)
        return response if self.rows.min() >= 0 else xp.where(self.rows < 0, np.nan, response)

    def covariates(self, answered: AnyArray, missing: Any) -> list[Covariate]:
        """The formula's terms. A level has no column if it is known to have no response."""
        frame = self.formula.cleaned(self.frame)
        for name in frame.columns:
            if frame[name].isna().all():
                raise ValueError(f"The covariate {name!r} is blank. Drop it, or fill it in.")
            if frame[name].dtype.kind in "if" and not says_none_is_missing(missing):
                values = frame[name].to_numpy(float, na_value=np.nan)
                is_code = np.isnan(without_missing_codes(f"Column {name!r}", values, missing))
                frame[name] = frame[name].mask(is_code)
        is_used = np.zeros(len(frame) + 1, bool)
        is_used[self.rows] = True if is_traced(answered) else np.reshape(answered, self.rows.shape)
        is_used = is_used[:-1] & frame.notna().all(axis=1).to_numpy()
        if not is_used.any():
            raise ValueError(f"No row has a response and all of {list(frame.columns)}. Drop some.")
        for name in self.formula.factors(frame):
            column = frame[name]
            column = column.where(column.isin(column[is_used]))
            frame[name] = (
                column.cat.remove_unused_categories() if hasattr(column, "cat") else column
            )
        rows = self.rows.reshape(len(self.rows), -1)
        found = []
        for term in self.formula.evaluate(frame, list(self.frame.columns)):
            values = np.where(rows[..., None] < 0, np.nan, term.values[rows])
            found.append(Covariate(term.name, values, None, False, term._replace(values=None)))
        return found

    def weights(self, weighting: Weighting) -> Any:
        """One weight for each cluster, from a column's name or a value for each row."""
        kind, given = weighting
        if given is None:
            return None
        subject = f"The column {given!r}" if isinstance(given, str) else kind
        given = (
            _column(self.frame, given)
            if isinstance(given, str)
            else align_index(kind, given, self.index)
        )
        if shape_of(given) != (len(self.frame),):
            if shape_of(given) == self.rows.shape[:1] == shape_of(self.y)[:1]:
                return given  # Beside a response (N, T), it has one for each cluster.
            raise ValueError(
                f"{kind} has shape {shape_of(given)}, but data has {len(self.frame):,} rows. Give "
                "one for each row, or the name of a column."
            )
        values = (
            read_floats(kind, given) if is_traced(given) else read_vector(subject, given).floats()
        )
        if self.rows.ndim == 1:
            return values[self.rows]
        xp = numpy_unless_traced(values)
        table = values[self.rows]
        is_given = (self.rows >= 0) & ~xp.isnan(table)
        most = xp.max(xp.where(is_given, table, -np.inf), axis=1)
        is_constant = xp.all(~is_given | xp.isclose(table, most[:, None], 1e-6, 0), axis=1)
        if not is_traced(values) and not is_constant.all():
            raise ValueError(
                f"{subject} varies within the cluster that has row "
                f"{self.rows[is_constant.argmin()].max()}, but {kind} weights whole clusters. Give "
                "all of a cluster's rows one value; or, for counts of single rows, repeat the rows."
            )
        return poison(is_constant & is_given.any(axis=1), most)


def read_long_data(y: Any, x: Any, source: Source, weights: Any, in_time: bool) -> LongData | None:
    """Finds the formula among `y` and `x`, and lays out the rows; `None` if there is none."""
    data, cluster, occasion = source
    if isinstance(y, str) and data is None and (is_frame(x) or isinstance(x, Mapping)):
        data, x = x, None
    if not isinstance(y, str) and not isinstance(x, str):
        if any(part is not None for part in source):
            raise ValueError(
                "data=, cluster= and occasion= go with a formula, such as 'pain ~ arm'. Without "
                "one, give clusters as the rows of y."
            )
        return None
    formula = _read_formula(y, x, data)
    frame = as_pandas(import_extra("pandas", "formula"), data)
    frame = formula.with_its_names(frame, [cluster, occasion, weights])
    if cluster is None and occasion is not None:
        raise ValueError("occasion= needs the clusters too. Name their column with cluster=.")
    y = _response(formula, frame) if isinstance(y, str) else align_index("y", y, index_of(data))
    shape = shape_of(y)
    if is_frame(y) or (shape != (len(frame),) and len(shape) != 2):
        raise ValueError(
            f"y has shape {shape}, but data has {len(frame):,} rows. Give a value for each row, or "
            "an array in the shape of linear_predictor's result."
        )
    rows, places = np.arange(len(frame)), None
    if cluster is not None:
        # A file's empty rows are in no cluster.
        kept = np.flatnonzero(~_is_empty(frame))
        layout = named_layout(frame.iloc[kept].reset_index(drop=True), cluster, occasion)
        rows = np.append(kept, -1)[_clusters(layout, shape, occasion is not None, in_time)]
    elif len(shape) == 2:
        rows = _as_drawn(frame, shape).ravel()
        rows, places = rows[rows >= 0], np.flatnonzero(rows >= 0)
    return LongData(formula, frame, index_of(data), y, rows, places)


def _read_formula(y: Any, x: Any, data: Any) -> Formula:
    if isinstance(y, str) and x is not None:
        raise ValueError("y is a formula, so leave x out. Pass the frame as data=.")
    formula = Formula.of(y if isinstance(y, str) else x)
    if not is_frame(data) and not isinstance(data, Mapping):
        raise ValueError(f"The formula {formula.written!r} needs a frame. Pass it as data=.")
    if is_traced(data):
        raise ValueError("data is traced, but a formula needs fixed columns. Pass x as a dict.")
    if isinstance(y, str) and formula.response is None:
        raise ValueError(f"The formula {y!r} has no response. Name it before the ~.")
    if not isinstance(y, str) and formula.response is not None:
        raise ValueError(f"y is given, so the formula {x!r} must start with its ~.")
    if not formula.has_intercept:
        raise ValueError(
            f"The formula {formula.written!r} removes the intercept, which every regression has. "
            "Leave out its 0 or -1."
        )
    return formula


def _is_empty(frame: Any) -> np.ndarray:
    is_empty = np.ones(len(frame), bool)
    for name in frame.columns:
        if is_empty.any():
            is_empty &= text.without_codes(read_vector(f"Column {name!r}", frame[name]), ()).missing
    return is_empty


def _column(frame: Any, name: str) -> Any:
    if name not in frame:
        raise ValueError(f"There is no column {name!r}. The columns are {list(frame)[:20]}.")
    return frame[name]


def _response(formula: Formula, frame: Any) -> Any:
    """A column as it is, with its labels; or the values of an expression."""
    assert formula.response is not None
    if formula.response in frame or not variables_in([formula.response], frame):
        return _column(frame, formula.response)
    left = Formula.of(f"~ 0 + {formula.response}")
    (term,) = left.evaluate(left.cleaned(frame), list(frame.columns))
    if term.has_levels or len(term.columns) > 1:
        raise ValueError(f"The response {term.name} must be one column of numbers.")
    return term.values[:, 0]


def _clusters(frame: Any, shape: tuple[int, ...], has_occasions: bool, in_time: bool) -> np.ndarray:
    """The frame's row for each cluster and occasion."""
    if len(shape) == 2:
        return _as_drawn(frame, shape)
    if not in_time:
        return packed_rows(frame, has_occasions)
    if layout_column(frame, "time") is None:
        raise ValueError('working="ar1" needs the order of the rows. Name it with occasion=.')
    rows = cluster_rows(frame, None, pad=True)
    _check_schedule(rows >= 0)
    return rows


def _check_schedule(seen: np.ndarray) -> None:
    """Raises if the clusters do not share their occasions, whose ranks then give no lags."""
    clusters, occasions = np.nonzero(seen)
    steps, counts = np.diff(occasions)[np.diff(clusters) == 0], seen.sum(axis=0)
    around = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    if 3 * np.count_nonzero(steps == 1) < len(steps) or np.any(10 * counts < around):
        raise ValueError(
            'working="ar1" counts its lags in occasions, but the clusters do not share theirs, as '
            "with the real dates of visits. Give occasion= the number of each planned visit."
        )


def _as_drawn(frame: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The layout that `linear_predictor` gives the frame, for a response of this shape."""
    rows = cluster_rows(frame, shape[1], pad=len(frame) < shape[0] * shape[1])
    if rows.shape != shape:
        raise ValueError(
            f"y has shape {shape}, but data has {len(rows):,} clusters at {rows.shape[1]:,} "
            "occasions. Pass the frame, cluster= and occasion= that built its linear predictor."
        )
    return rows
