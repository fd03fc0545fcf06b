"""What the public functions take."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
from jax.typing import ArrayLike


class Frame(Protocol):
    """A pandas or polars data frame, or an Arrow table."""

    @property
    def columns(self) -> Any: ...


class SupportsArray(Protocol):
    """A Series, or anything else that NumPy can convert."""

    def __array__(self) -> Any: ...


Scalar: TypeAlias = ArrayLike
"""One number, which may be traced."""

Numbers: TypeAlias = ArrayLike | SupportsArray | Frame | Sequence[Any]
"""An array, nested sequences of numbers, or a frame or Series of them."""

Corr: TypeAlias = Numbers
"""A `(d, d)` correlation matrix, labelled or not, or one number for every pair."""

Data: TypeAlias = SupportsArray | Frame | Mapping[Any, Any] | Sequence[Any]
"""Rows of observations: a frame, a dict of columns, an array, or a list of rows."""

Shape: TypeAlias = int | np.integer | Sequence[int]
"""A number of samples, or a tuple of sizes."""

Weights: TypeAlias = Numbers | str
"""A weight for each row, or the name of the column that holds them."""

Codes: TypeAlias = Sequence[Any] | Mapping[Any, Sequence[Any]]
"""Labels or codes: one list for all columns, or a dict of lists by column."""

Missing: TypeAlias = int | float | str | Sequence[Any]
"""A code or a label that stands for a missing value, or a list of them."""

Kind: TypeAlias = Literal["pearson", "spearman", "kendall"]
"""A kind of correlation."""

Repair: TypeAlias = Literal["nearest", "observed", "none"]
"""What to do with an indefinite latent matrix."""

SolverMethod: TypeAlias = Literal["auto", "grid"]
FitMethod: TypeAlias = Literal["match", "polychoric", "likelihood", "tables"]
LinkName: TypeAlias = Literal["logit", "probit", "cloglog", "cauchit"]
Working: TypeAlias = Literal["independence", "exchangeable", "ar1"]
Errors: TypeAlias = Literal[
    "model", "between-within", "robust", "mancl-derouen", "kauermann-carroll"
]

KINDS: tuple[Kind, ...] = get_args(Kind)
REPAIRS: tuple[Repair, ...] = get_args(Repair)
