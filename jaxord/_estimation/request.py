"""What `fit` was asked for, once it has been read."""

from typing import NamedTuple

import numpy as np

from jaxord._base.aliases import Repair
from jaxord._reading.tables import Table


class Request(NamedTuple):
    """The table, and the options that do not depend on the method.

    Attributes:
        is_ordinal: Which columns keep their own categories.
        called_ordinal: The positions of those that the user said so of.
    """

    table: Table
    is_ordinal: np.ndarray
    called_ordinal: set[int]
    repair: Repair
    empty_cell: float
    allow_copies: bool
    progress: bool | None
