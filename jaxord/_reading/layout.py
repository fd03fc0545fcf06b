"""Finding the cluster and the occasion of each row of a data frame in long form."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxord._base.arrays import row_numbers
from jaxord._base.errors import read_count
from jaxord._reading.labels import OCCASION_NAME, canonical, tidied
from jaxord._reading.occasions import order_in_time
from jaxord._runtime.platform import check_fits


def layout_column(frame: Any, role: str) -> Any:
    """The column `id` or `time`, in whatever letter case; `None` if there is none."""
    alike = (name for name in frame.columns if str(name).strip().casefold() == role)
    return role if role in frame.columns else next(alike, None)


def named_layout(frame: Any, cluster: Hashable | list[Hashable], occasion: Hashable) -> Any:
    """Copies the columns that the user named to `id` and `time`.

    Several cluster columns become one code. With `None`, `layout_column` looks for the usual name.
    """
    if isinstance(cluster, list):
        parts = cluster
    elif cluster is None:
        parts = []
    else:
        parts = [cluster]
    named = parts if occasion is None else [*parts, occasion]
    if absent := [name for name in named if name not in frame]:
        raise ValueError(f"There is no column {absent[0]!r}. The columns are {list(frame)[:20]}.")
    if occasion is not None and not parts and layout_column(frame, "id") is None:
        raise ValueError("occasion= needs the clusters too. Name their column with cluster=.")
    roles = {} if occasion is None else {"time": _tidied(frame[occasion])}
    if len(parts) == 1:
        roles["id"] = _tidied(frame[parts[0]])
    elif parts:
        codes = np.stack([_tidied(frame[name]).factorize()[0] for name in parts], axis=1)
        roles["id"] = np.where((codes < 0).any(axis=1), np.nan, row_numbers(codes))
    for role, given in (("id", cluster), ("time", occasion)):
        if role in roles and (gaps := frame.assign(**roles)[role].isna().to_numpy()).any():
            raise ValueError(
                f"The column {given} has missing values, as in row {gaps.argmax()}. Fill them in."
            )
    return frame.assign(**roles)


def _tidied(column: Any) -> Any:
    """A column of text with one spelling for each label. Single letters keep their case."""
    if hasattr(column, "cat") or column.dtype.kind != "O":
        return column
    spellings: dict[object, object] = {"": None}

    def first(label: object) -> object:
        if not isinstance(label, str):
            return label
        return spellings.setdefault(
            canonical(label) if len(tidied(label)) > 1 else tidied(label), tidied(label)
        )

    return column.map({label: first(label) for label in column.dropna().unique()})


def packed_rows(frame: Any, has_occasions: bool) -> np.ndarray:
    """As `cluster_rows`, where only the clusters matter: each one's rows fill its first places."""
    cluster, names = _codes(frame["id"])
    place = frame.groupby(cluster).cumcount().to_numpy()
    if has_occasions:
        occasion, times = _codes(frame["time"])
        _refuse_repeats(cluster, names, occasion, times)
    return _placed(cluster, place, place.max() + 1)


def cluster_rows(frame: Any, occasions: int | None, pad: bool = False) -> np.ndarray:
    """The position in the frame of each cluster and occasion: `(N, T)`, and -1 where padded."""
    ids, time = layout_column(frame, "id"), layout_column(frame, "time")
    if ids is not None and time is not None:
        try:
            return _by_columns(frame[ids], frame[time], occasions, pad)
        except ValueError:
            # Under another spelling, time may be only a covariate.
            if occasions is None or (ids, time) == ("id", "time") or pad:
                raise
    if pad:
        return _by_cluster(frame, ids, occasions)
    if occasions is None:
        raise ValueError(
            "Pass occasions=T, or give the data frame columns named id and time, or name yours "
            "with cluster= and occasion=. Its columns are "
            f"{list(frame.columns[:12])}."
        )
    if len(frame) == 0 or len(frame) % read_count("occasions", occasions, 1):
        raise ValueError(
            f"The data frame has {len(frame)} rows, which do not make whole clusters of "
            f"{occasions}. Give one row per cluster and occasion, or pass pad=True."
        )
    rows = np.arange(len(frame)).reshape(-1, occasions)
    if ids is not None and not frame[ids].is_unique:  # A unique one only numbers the rows.
        cluster = frame[ids].factorize()[0][rows]
        if (mixed := cluster != cluster[:, :1]).any():
            raise ValueError(
                f"The column {ids} changes in row {rows[mixed][0]}, inside a cluster of "
                f"{occasions}. Sort the rows by {ids} and then by occasion, or name the "
                "occasions' column time."
            )
    return rows


def _codes(column: Any, sort: bool = False) -> tuple[np.ndarray, Any]:
    codes, labels = column.factorize(sort=sort)
    if len(codes) == 0 or codes.min() < 0:
        raise ValueError(f"The column {column.name} is empty or has missing values. Fill them in.")
    return codes, labels


def _placed(cluster: np.ndarray, occasion: np.ndarray, times: int) -> np.ndarray:
    """The `(N, T)` table of each row's position in the frame, with -1 where there is no row."""
    check_fits(16.0 * (cluster.max() + 1) * times, "Padding the clusters", "Use fewer occasions.")
    rows = np.full((cluster.max() + 1, times), -1)
    rows[cluster, occasion] = np.arange(len(cluster))
    return rows


def _by_cluster(frame: Any, ids: Any, occasions: int | None) -> np.ndarray:
    """`cluster_rows` without a column of times: each cluster's rows fill its first occasions."""
    if ids is None:
        raise ValueError("pad=True needs a column named id, which says what cluster a row is in.")
    cluster = _codes(frame[ids])[0]
    place = frame.groupby(cluster).cumcount().to_numpy()
    times = place.max() + 1
    if reason := _contradiction(frame, ids, cluster, place):
        raise ValueError(
            f"Each cluster's rows would fill its first occasions, but {reason}. Say what is "
            "meant, as in linear_predictor(..., cluster=['centre', 'id'], occasion='week'), or "
            "call those columns id and time."
        )
    return _placed(
        cluster, place, times if occasions is None else read_count("occasions", occasions, times)
    )


def _contradiction(frame: Any, ids: Hashable, cluster: np.ndarray, place: np.ndarray) -> str | None:
    """A reason to think that packing each cluster's rows misreads the frame, or `None`."""
    runs = 1 + np.count_nonzero(np.diff(cluster))
    # Rows that are sorted by visit, or shuffled, seldom follow one of their own cluster.
    if runs >= 1.3 * (cluster.max() + 1) and runs <= 0.7 * len(cluster):
        return f"the values of {ids} start again further down, as if in each centre"
    for name in (name for name in frame.columns if OCCASION_NAME.search(str(name))):
        codes, times = frame[name].factorize()
        radix = len(times) + 1  # Makes one number of a pair, so that distinct pairs can be counted.
        varies = len(np.unique(cluster * radix + codes)) > cluster.max() + 1
        shared = len(times) <= len(cluster) / 2
        if varies and shared and len(np.unique(place * radix + codes)) > len(times):
            return f"that puts one value of {name!r} at different occasions"
    return None


def _by_columns(ids: Any, time: Any, occasions: int | None, pad: bool) -> np.ndarray:
    """`cluster_rows` from columns of ids and times, which must name each row once."""
    (cluster, names), (occasion, times) = _codes(ids), _codes(time, sort=True)
    _refuse_repeats(cluster, names, occasion, times)
    filled = np.bincount(cluster)
    if not pad and filled.min() < len(times):
        raise ValueError(
            f"Cluster {names.tolist()[filled.argmin()]!r} does not have exactly one row for each "
            f"of the {len(times)} times. Complete it, or pass pad=True if visits were missed; "
            f"or, if {time.name} is a covariate that differs between clusters, rename it and pass "
            "occasions=T."
        )
    if occasions not in (None, len(times)):
        raise ValueError(
            f"The column {time.name} has {len(times)} values, but there are {occasions} occasions."
        )
    rows = _placed(cluster, occasion, len(times))
    return rows[:, _listed_order(rows, times.tolist(), time.name)] if _is_unordered(time) else rows


def _refuse_repeats(cluster: np.ndarray, names: Any, occasion: np.ndarray, times: Any) -> None:
    cells, counts = np.unique(cluster * len(times) + occasion, return_counts=True)
    if counts.max() > 1:
        faulty, when = divmod(cells[counts.argmax()], len(times))
        raise ValueError(
            f"Cluster {names.tolist()[faulty]!r} does not have exactly one row at each time: it "
            f"has {counts.max()} at {times.tolist()[when]!r}. Drop the duplicates; or, if ids "
            "start again in each centre, pass cluster=['centre', 'id']. An analysis needs no "
            "occasion= if a cluster has several rows at a time."
        )


def _is_unordered(time: Any) -> bool:
    """Whether the times are text that only the alphabet has put in order."""
    if hasattr(time, "cat") and (
        time.cat.ordered or not time.cat.categories.is_monotonic_increasing
    ):
        return False
    return isinstance(time.iloc[0], str)


def _listed_order(rows: np.ndarray, times: list[str], name: Hashable) -> np.ndarray:
    """The order in which the clusters list occasions that are text, as positions in `times`.

    Each pair of occasions is ordered by a vote of the clusters. It raises unless they all agree,
    or the labels themselves give the order.
    """
    seen = rows >= 0
    # before[s, t] counts the clusters that list occasion s before occasion t.
    before = np.array(
        [np.sum((rows[:, [t]] < rows) & seen[:, [t]] & seen, axis=0) for t in range(len(times))]
    )
    usual = before > 4 * before.T  # A few stray rows do not decide; a shuffle decides nothing.
    for _ in range(len(times).bit_length()):  # What follows through a third occasion.
        usual |= usual @ usual
    order = np.argsort(usual.sum(axis=0), kind="stable")
    if not usual[order[:-1], order[1:]].all() or usual.diagonal().any():
        order = np.arange(len(times))
    # A pivot lists "month 12" before "month 2", and so does the long form that is made from it.
    if np.all(np.diff(order) > 0) and (by_number := order_in_time(tuple(times))):
        return np.array(by_number)
    if np.tril(before[np.ix_(order, order)]).any() or not usual[order[:-1], order[1:]].all():
        if by_number := order_in_time(tuple(times)):
            return np.array(by_number)
        raise ValueError(
            f"The clusters do not all list the occasions of {name}, {times[:12]}, in one order. "
            "Make the column an ordered categorical, or number the occasions."
        )
    return order
