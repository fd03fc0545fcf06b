"""Noticing a table whose rows are not one for each respondent."""

import re

import numpy as np

from jaxord._reading.columns import Column
from jaxord._reading.labels import CLUSTER_NAME, OCCASION_NAME
from jaxord._reading.tables import Table

TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|all")


def refuse_totals(table: Table) -> None:
    if _ends_in_totals(table.columns):
        raise ValueError(
            "The last row holds the sums of the others, like a row of totals. Drop it."
        )


def long_layout_message(table: Table) -> str | None:
    """What to say if the table has several rows for each subject."""
    if (pair := _long_layout(table.columns)) is None:
        return None
    ids, time = pair
    return (
        f"The columns {ids!r} and {time!r} suggest long data, with several rows for each subject, "
        "but rows count as independent, so the correlation within a subject is lost. Use the wide "
        f"form, as from data.pivot(index={ids!r}, columns={time!r}), or drop {ids!r}."
    )


def refuse_a_total(name: str, columns: list[np.ndarray]) -> None:
    """Raises if a single variable ends in the sum of its other values.

    With no other column to confirm it, a total must stand out much further than in a table.
    """
    if any(_ends_in_its_sum(values[np.isfinite(values)], 5) for values in columns):
        raise ValueError(
            f"{name} ends in the sum of its other values, like a row of totals. Drop it; or pass "
            "missing=() if every value is an observation."
        )


def _ends_in_its_sum(values: np.ndarray, ratio: float) -> bool:
    """Whether the last value is the sum of the others, and over `ratio` times their largest."""
    outstanding = len(values) > 4 and abs(values[-1]) > ratio * np.abs(values[:-1]).max()
    return bool(outstanding and np.isclose(values[-1], values[:-1].sum(), rtol=1e-4))


def _ends_in_totals(columns: list[Column]) -> bool:
    """Whether the last row has two signs of being totals: sums, or a label such as "Total"."""

    def is_sum(column: Column) -> bool:
        return _ends_in_its_sum(column.levels[column.codes[column.codes >= 0]].astype(float), 1.5)

    def is_label(column: Column) -> bool:
        last = column.codes[-1]
        once = np.count_nonzero(column.codes == last) == 1
        return bool(once and column.labels and TOTAL.fullmatch(str(column.labels[last])))

    filled = [column for column in columns if column.codes[-1] >= 0]
    # A total is the only row with the highest or the lowest value.
    numeric = [c for c in filled if c.kind == "number" and c.codes[-1] in (0, len(c.levels) - 1)]
    return sum(map(is_sum, numeric)) + any(map(is_label, filled)) >= 2


def _long_layout(columns: list[Column]) -> tuple[object, object] | None:
    """The names of a column of repeated ids and one of times, if the two identify the rows."""
    for ids in (column for column in columns if CLUSTER_NAME.search(str(column.name))):
        for time in (column for column in columns if OCCASION_NAME.search(str(column.name))):
            cells = (ids.codes.astype(np.int64) + 1) * (len(time.levels) + 1) + time.codes
            repeated = 2 < len(ids.levels) <= len(cells) / 1.3
            if repeated and len(np.unique(cells)) > 0.95 * len(cells):
                return ids.name, time.name
    return None
