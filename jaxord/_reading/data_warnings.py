"""The warnings about data that traced code can give too.

A concrete call warns at once. A traced one leaves a note, and a study warns when it has run.
"""

from typing import NamedTuple

from jaxord._base.arrays import Flags
from jaxord._base.errors import warn
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced


class DataWarning(NamedTuple):
    """A warning, and when a study gives it.

    Attributes:
        message: The warning, with its remedy.
        least_share: The study warns only if more than this share of its replications would.
    """

    message: str
    least_share: float = 0.0


DATA_WARNINGS = {
    Note.FEW_CLUSTERS: DataWarning(
        "There are fewer than 20 clusters, with which plain sandwich errors are too small, and "
        "tests reject too often. Leave errors out, for a correction."
    ),
    Note.LONE_CLUSTER: DataWarning(
        "A single cluster or row decides some estimate, as when only one is treated. Its residuals "
        "are then zero, so the sandwich leaves its variance out, and that error is too small. Use "
        "more of them, or a model of the variance."
    ),
    Note.LARGE_DEVIATION: DataWarning(
        "With these nodes the random intercept's quadrature is rough, and the estimates may depend "
        "on it. Leave nodes out, so that it is as fine as the data need.",
        least_share=0.1,
    ),
    Note.EMPTY_CELL: DataWarning(
        "A pair of items has an empty cell that could well be empty by chance, because a category "
        "is rare. Its correlation comes from the empty-cell correction rather than from the data. "
        "Drop the rare items, or use more rows.",
        least_share=0.01,
    ),
}


def warn_if(what: Note, raised: Flags) -> None:
    """Gives the warning if `raised` is true, or leaves its note if `raised` is traced."""
    if is_traced(raised):
        noted(raised, {what: raised})
    elif raised:
        warn(DATA_WARNINGS[what].message)
