"""Questions that people skip because of another answer, whose blanks no model should fill in."""

import numpy as np

from jaxord._estimation.groups import group
from jaxord._reading.tables import Table

_MOST_ROWS, _BINS = 20_000, 20
_FEWEST_EXPECTED, _STRAYS = 12, 0.05


def find_skip(table: Table, is_ordinal: np.ndarray) -> tuple[object, object] | None:
    """A column that next to nobody in some group of another one answers, and that other one."""
    some = slice(None, None, 1 + len(table.people) // _MOST_ROWS)
    gappy = [column for column in table.columns if column.codes.min() < 0]
    if not gappy:
        return None
    people = table.people[some]
    answered = np.stack([column.codes[some] >= 0 for column in gappy], axis=1) * people[:, None]
    for column, ordinal in zip(table.columns, is_ordinal, strict=True):
        of_level = group(table, column, None if ordinal else _BINS, False).of_level[:-1]
        codes = np.concatenate([of_level, [-1]])[column.codes[some]]
        members = codes == np.arange(of_level.max() + 1)[:, None]
        found, sizes = members @ answered, members @ people
        expected = np.outer(sizes, found.sum(axis=0)) / max(sizes.sum(), 1e-30)
        is_skipped = ((expected >= _FEWEST_EXPECTED) & (found <= _STRAYS * expected)).any(axis=0)
        if is_skipped.any():
            return gappy[is_skipped.argmax()].name, column.name
    return None
