"""Where the rows of a data frame in long form belong."""

from typing import Any

import numpy as np

from jaxord._base.errors import read_count


def cluster_rows(frame: Any, occasions: int | None) -> np.ndarray:
    """The position in the frame of each cluster and occasion, with shape `(N, T)`."""
    if {"id", "time"} <= set(frame.columns):
        return _by_columns(frame, occasions)
    if occasions is None:
        raise ValueError(
            "Pass occasions=T, or give the data frame columns named id and time. Its columns are "
            f"{list(frame.columns[:12])}."
        )
    if len(frame) == 0 or len(frame) % read_count("occasions", occasions, 1):
        raise ValueError(
            f"The data frame has {len(frame)} rows, which do not make whole clusters of "
            f"{occasions}. Give one row per cluster and occasion."
        )
    rows = np.arange(len(frame)).reshape(-1, occasions)
    if "id" in frame.columns and not frame["id"].is_unique:  # A unique one only numbers the rows.
        cluster = frame["id"].factorize()[0][rows]
        if (mixed := cluster != cluster[:, :1]).any():
            raise ValueError(
                f"The column id changes in row {rows[mixed][0]}, inside a cluster of {occasions}. "
                "Sort the rows by id and then by occasion, or name the occasions' column time."
            )
    return rows


def _by_columns(frame: Any, occasions: int | None) -> np.ndarray:
    (cluster, ids), (occasion, times) = frame["id"].factorize(), frame["time"].factorize(sort=True)
    if len(frame) == 0 or min(cluster.min(), occasion.min()) < 0:
        raise ValueError("The columns id and time are empty or have missing values. Fill them in.")
    if len(ids) * len(times) != len(frame) or frame.duplicated(["id", "time"]).any():
        counts = np.bincount(
            cluster[~frame.duplicated(["id", "time"], keep=False)], minlength=len(ids)
        )
        raise ValueError(
            f"Cluster {ids.tolist()[np.argmin(counts)]!r} does not have exactly one row for each "
            f"of the {len(times)} times. Complete it; or, if time is a covariate that differs "
            "between clusters, rename it and pass occasions=T."
        )
    if occasions not in (None, len(times)):
        raise ValueError(
            f"The column time has {len(times)} values, but there are {occasions} occasions."
        )
    rows = np.empty((len(ids), len(times)), int)
    rows[cluster, occasion] = np.arange(len(frame))
    return rows
