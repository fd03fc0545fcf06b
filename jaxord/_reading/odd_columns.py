"""Columns that could mean something other than what they literally hold, such as a tick box."""

import re

import numpy as np

from jaxord._base.errors import NoCopulaError, warn
from jaxord._reading.columns import Column
from jaxord._reading.labels import PLAIN_PAIRS, canonical
from jaxord._reading.tables import Table

_ID_NAME = re.compile(r"(?i:^id$|[_ .]id$|^id[_ .])|[a-z](ID|Id)$")


def warn_of_identifiers(table: Table) -> None:
    """Warns of a column that is named as an id, and has another whole number in each row."""
    for column in table.columns:
        is_whole = column.kind == "number" and column.levels.dtype.kind != "f"
        all_differ = 20 < len(column.levels) == np.count_nonzero(column.codes >= 0)
        if is_whole and all_differ and _ID_NAME.search(str(column.name)):
            warn(
                f"{column} has a different whole number in every row, like an identifier. "
                "It was taken as a variable. If it only numbers the rows, drop it."
            )
            return


def refuse_tick_boxes(table: Table) -> None:
    """Raises for a column with one mark and otherwise blanks, which may mean no, or be missing."""

    def is_ticked_or_blank(column: Column) -> bool:
        used, blanks = column.compact(), np.mean(column.codes < 0)
        if len(used.levels) != 1:
            return False
        # A few gaps in a number that happens to be constant are ordinary.
        mark = canonical(used.labels[0]) if used.labels else used.levels[0]
        if isinstance(mark, str):
            return bool(blanks >= 0.1 and mark not in [no for no, _ in PLAIN_PAIRS])
        return bool(blanks >= 0.3 and mark == 1)

    if names := [column.name for column in table.columns if is_ticked_or_blank(column)]:
        others = f" (so do {names[1:9]})" if len(names) > 1 else ""
        raise NoCopulaError(
            f"Column {names[0]!r} has one value and otherwise blanks, like a tick box{others}. If "
            'the blanks mean no, fill them in, as with .notna(), or use fit(method="tables"), '
            "which keeps blanks. If they are missing, the column is constant: drop it.",
            f"the blanks of {names[0]!r} may be answers, as in a tick box",
        )


def is_unordered(column: Column) -> bool:
    """Whether a column is text whose order is not known. That of no and yes is."""
    labels = column.labels or ()
    is_plain = len(labels) < 2 or tuple(map(canonical, labels)) in PLAIN_PAIRS
    return column.kind == "nominal" and not is_plain


def refuse_unordered(table: Table) -> None:
    for column in table.columns:
        if is_unordered(column):
            labels = list(column.labels or ())
            shown = repr(labels) if len(labels) <= 12 else f"{labels[:12]!r}"[:-1] + ", ...]"
            raise ValueError(
                f"Column {column.name!r} holds unordered text. Give its labels from lowest to "
                f"highest, as in levels={{{column.name!r}: {shown}}}, or drop it."
            )


def refuse_contingency_table(table: Table) -> None:
    """Raises for a few rows of whole numbers that hardly repeat, and so are no answers."""
    rows = len(table.columns[0].codes)
    if rows > 12 or table.weights is not None or not 2 <= len(table.columns) <= 12:
        return
    if any(
        c.kind != "number" or c.levels.dtype.kind == "f" or c.levels[0] < 0 for c in table.columns
    ):
        return
    distinct = np.mean([len(column.levels) for column in table.columns])
    if distinct >= 0.6 * rows and max(c.levels[-1] for c in table.columns) > 10:
        raise ValueError(
            f"data has only {rows} rows of counts, like a contingency table, but needs a row for "
            "each respondent. Use polychoric_from_table; or, if the numbers are answers, make "
            "them ordered categoricals."
        )
