"""From a real table to a model that simulates more of it."""

from collections.abc import Collection
from typing import Any, Literal, TypedDict, Unpack, get_args, overload

from jaxord._base.aliases import KINDS, REPAIRS, Codes, Data, FitMethod, Kind, Repair, Weights
from jaxord._base.errors import check_choice, warn
from jaxord._estimation import choice
from jaxord._estimation.margins import classify
from jaxord._estimation.nominal import refuse_free_text
from jaxord._estimation.polychoric import check_empty_cell
from jaxord._estimation.request import Request
from jaxord._models.gaussian import GaussianCopula
from jaxord._models.population import Population
from jaxord._reading import odd_columns
from jaxord._reading.missing_codes import refuse_unnamed_codes
from jaxord._reading.odd_rows import long_layout_message, refuse_totals
from jaxord._reading.tables import find_columns, read_table
from jaxord._reading.weights import Weighting


class _Options(TypedDict, total=False):
    allow_copies: bool
    repair: Repair
    ordinal: Collection[Any]
    continuous: Collection[Any]
    weights: Weights | None
    counts: Weights | None
    levels: Codes | None
    nominal: Collection[Any]
    missing: Codes | None
    empty_cell: float
    progress: bool | None


@overload
def fit(
    data: Data,
    *,
    method: Literal["match", "polychoric", "likelihood"],
    kind: Kind | None = ...,
    **options: Unpack[_Options],
) -> GaussianCopula: ...
@overload
def fit(
    data: Data, *, method: Literal["tables"], kind: Kind | None = ..., **options: Unpack[_Options]
) -> Population: ...
@overload
def fit(
    data: Data, *, method: None = ..., kind: Kind | None = ..., **options: Unpack[_Options]
) -> GaussianCopula | Population: ...
def fit(
    data: Data,
    *,
    method: FitMethod | None = None,
    kind: Kind | None = None,
    allow_copies: bool = False,
    repair: Repair = "nearest",
    ordinal: Collection[Any] = (),
    continuous: Collection[Any] = (),
    weights: Weights | None = None,
    counts: Weights | None = None,
    levels: Codes | None = None,
    nominal: Collection[Any] = (),
    missing: Codes | None = None,
    empty_cell: float = 0.5,
    progress: bool | None = None,
) -> GaussianCopula | Population:
    """Builds a model with a table's names, values, labels, marginals and dependence.

    A column is ordinal if it is boolean, ordered or a categorical of numbers, or has at most 20
    distinct numbers. Text without an order is nominal. Any other column is continuous, and gets a
    smooth margin. The method follows from the table, and the printed model says which and why.

    Args:
        data: A data frame, a dict of columns, or an array with a row per observation.
        method: By default, a copula if that describes every pair, and otherwise the tables.
            `"match"` reproduces the table's correlations. `"polychoric"` estimates the latent
            ones instead, pair by pair. Both leave missing values out pair by pair.
            `"likelihood"` estimates margins and latent correlations together, which is right also
            when whether a value is missing depends on the others in its row. These three give a
            copula, draw no blanks, and warn if they miss a pair's table.
            `"tables"` keeps every two-way table, with blanks as a category.
        kind: The correlation that `"match"` reproduces: by default Spearman's if a column is
            continuous, and otherwise Pearson's. Naming it alone chooses `"match"`.
        allow_copies: Whether the model may hold and draw the respondents' own values and rows.
            Continuous columns then get `Empirical` margins.
        repair: As for `match`, but by default `"nearest"`, with a warning, because estimates from a
            small table often need it. Pairwise deletion can also put a correlation outside its
            bounds; it is then clipped, with a warning.
        ordinal: Columns to treat as ordinal whatever the rule says, by name or by position.
        continuous: Columns to treat as continuous.
        weights: A weight for each row, or the name of the column that holds them. Their scale does
            not matter.
        counts: Instead, how many respondents each row stands for.
        levels: The labels of text columns, from lowest to highest: a dict by column, or one list
            for every text column that it fits.
        nominal: Columns whose values have no order. Their categories are ordered inside by their
            relation to the other columns, which captures one direction of association.
        missing: Codes that stand for a missing answer: a list, or a dict of lists by column. `()`
            says that there are none, so that a value such as -99 is real.
        empty_cell: With `"polychoric"`, as for `polychoric`.
        progress: Whether a long search shows a bar. By default, in interactive runs.

    Returns:
        A `GaussianCopula`; or, by `"tables"`, a `Population`.

    Raises:
        ValueError: If a column cannot be read, as free text and dates cannot; or if no model is
            like the table without copying its respondents.

    Examples:
        >>> table = {"rating": [1, 2, 2, 5, 5, 1], "returned": [1, 1, 0, 0, 1, 0]}
        >>> model = jo.fit(table)
        >>> model.margins["rating"].values.tolist()
        [1, 2, 5]
    """
    check_choice("method", "match" if method is None else method, get_args(FitMethod))
    check_choice("kind", "pearson" if kind is None else kind, KINDS)
    check_choice("repair", repair, REPAIRS)
    check_empty_cell(empty_cell)
    weighting = Weighting.of(weights=weights, counts=counts)
    table = read_table(data, weighting, levels, missing, nominal, keep_empty=method == "tables")
    refuse_totals(table)
    if message := long_layout_message(table):
        warn(message)
    refuse_free_text(table)
    is_ordinal = classify(table, ordinal, continuous, allow_copies)
    refuse_unnamed_codes(table.columns, table.counts)
    odd_columns.warn_of_identifiers(table)
    called_ordinal = find_columns(table.names, ordinal)
    request = Request(table, is_ordinal, called_ordinal, repair, empty_cell, allow_copies, progress)
    if method is None and kind is None:
        return choice.by_default(request)
    return choice.by_name(request, method or "match", kind)
