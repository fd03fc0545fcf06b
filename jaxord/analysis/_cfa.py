"""Ordinal confirmatory factor analysis: reading the data and the pattern."""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxord._base.aliases import Codes, Data, Numbers, Weights
from jaxord._base.arrays import AnyArray, numpy_unless_traced
from jaxord._base.errors import FailedFitWarning, warn
from jaxord._base.labels import Names
from jaxord._base.limits import check_limit
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced, on_device
from jaxord._estimation.covariance import check_covariance_fits
from jaxord._estimation.polychoric import estimate_items
from jaxord._reading.items import Items, read_items
from jaxord._reading.labels import align_rows, column_labels
from jaxord._reading.numbers import read_array
from jaxord._reading.weights import named_weights
from jaxord.analysis._factor_model import fit
from jaxord.analysis._factor_pattern import Pattern
from jaxord.analysis._results import FactorFit

_MOST_ITEMS = 250


def cfa(
    data: Data,
    pattern: Numbers,
    *,
    orthogonal: bool = False,
    residual_pairs: Sequence[Sequence[Hashable]] = (),
    counts: Weights | None = None,
    sampling_weights: Weights | None = None,
    expected_counts: Weights | None = None,
    weights: None = None,
    categories: int | None = None,
    levels: Codes | None = None,
    missing: Codes | None = None,
) -> FactorFit:
    """Confirmatory factor analysis of ordinal items, as lavaan's WLSMV with `std.lv=TRUE`.

    It fits the polychoric correlations by diagonally weighted least squares, with robust errors
    and the scaled and shifted test. The factors have variance 1.

    A 2 x 2 table with an empty cell is corrected as in `polychoric`, and the corrected table gives
    both the correlation and its error. lavaan takes the error from the uncorrected rows, so it
    weights that correlation differently, and then its results differ somewhat from these.

    Args:
        data: A row per respondent, in any form that `polychoric` takes. As in lavaan, a row with
            a missing answer is left out.
        pattern: A boolean `(items, factors)` matrix of the loadings that are free. A frame's row
            labels are aligned with the items' names, and its columns name the factors.
        orthogonal: Whether the factors are uncorrelated, as in a bifactor model.
        residual_pairs: The pairs of items whose residuals correlate, by name or by position from
            0, as in `[("x1", "x2")]`.
        counts: How many respondents each row stands for, or the name of the column that says so.
        sampling_weights: Survey weights, in the same forms. Their scale does not matter.
        expected_counts: `n` times a model's probabilities, which give the estimator's limit.
        weights: Refused, because it does not say which of those three it is.
        categories: Says that the data are codes from 0. It is needed if they are traced.
        levels: The labels of text columns from lowest to highest, as for `polychoric`.
        missing: The codes that stand for a missing answer. A negative code needs it: `()` says
            that there are none, as on a scale from -2 to 2.

    Returns:
        The loadings, factor by factor with each one's first positive, then the factors'
        correlations, and then the residuals' covariances, with the test and the indices of fit.
        If the fit fails, `ok` is false, and a concrete call warns with why.

    Raises:
        ValueError: If the model is not identified.

    Examples:
        >>> items = jo.FactorCopula([[0.3, 0.4, 0.3]] * 4, [0.8, 0.7, 0.6, 0.5])
        >>> found = jo.analysis.cfa(items.sample(jax.random.key(0), 2000), np.ones((4, 1), bool))
        >>> [round(float(loading), 1) for loading in found.estimate]
        [0.8, 0.7, 0.6, 0.5]
    """
    read = read_items(
        data,
        categories,
        named_weights(counts, sampling_weights, expected_counts, weights),
        levels,
        missing,
    )
    check_limit(read.codes.shape[1], _MOST_ITEMS, "data has {} items", "Fit the scales in turn.")
    check_covariance_fits(read.codes.shape[1])
    items = read.names or tuple(f"x{i}" for i in range(read.codes.shape[1]))
    free = Pattern(
        _read_loadings(pattern, read.names, len(items)),
        _read_orthogonal(orthogonal),
        _read_residual_pairs(residual_pairs, items),
    )
    _check_identified(free)
    names, factors_of_each = _describe(free, items, column_labels(pattern))
    complete, rows = _complete_rows(read)
    pairs = estimate_items(complete, 0.5, cov=True)
    assert pairs.cov is not None
    found = fit(pairs.corr, pairs.cov, rows, read.weight_kind == "expected_counts", pattern=free)
    if is_traced(found):
        found = noted(found, {Note.FAILED_FIT: ~found.ok})
    else:
        _report(found, np.asarray(complete.codes), pairs.stderr, items)
    return on_device(found._replace(names=names, _factors=factors_of_each))


def _complete_rows(read: Items) -> tuple[Items, AnyArray]:
    """The items with every answer missing in the rows that are left out, and how many remain."""
    xp, weights = numpy_unless_traced(read.codes, read.weights), read.weights
    counts = xp.all(read.codes >= 0, axis=1) & xp.all(read.valid)
    if weights is not None:
        counts = xp.where(counts, weights, 0)
    codes = xp.where(counts[:, None] > 0, read.codes, -1)
    complete = read._replace(codes=codes, weights=None if weights is None else counts)
    return complete, xp.sum(
        counts > 0 if read.weight_kind == "sampling_weights" else counts
    ).astype(read.dtype)


def _describe(
    pattern: Pattern, items: tuple[object, ...], factors: Names
) -> tuple[tuple[str, ...], tuple[tuple[int, ...], ...]]:
    """Each parameter's name in lavaan's syntax, and the factors whose sign changes its own."""
    factors = factors or tuple(f"f{k}" for k in range(pattern.factors))
    loadings = np.transpose(pattern.places).tolist()
    pairs = np.transpose(pattern.factor_pairs).tolist()
    described = [
        *((f"{factors[k]} =~ {items[i]}", (k,)) for k, i in loadings),
        *((f"{factors[k]} ~~ {factors[m]}", (k, m)) for k, m in pairs),
        *((f"{items[i]} ~~ {items[j]}", ()) for i, j in pattern.residual_pairs),
    ]
    names, factors_of_each = zip(*described, strict=True)
    return names, factors_of_each


def _read_loadings(given: Numbers, items: Names, count: int) -> tuple[tuple[bool, ...], ...]:
    """Checks `pattern`, and returns it as tuples, with a row for each item in the data's order."""
    matrix = read_array("pattern", align_rows("pattern", given, items))
    if is_traced(matrix):
        raise ValueError("pattern is traced, but sets the result's shape. Build it with NumPy.")
    if matrix.ndim != 2 or len(matrix) != count or not np.isin(matrix, (0, 1)).all():
        raise ValueError(
            f"pattern has shape {matrix.shape} and values up to {matrix.max(initial=0):g}, and "
            f"data has {count} items. Give a boolean matrix with a row for each item and a column "
            "for each factor, such as loadings != 0."
        )
    if not matrix.any(axis=1).all():
        item = int(matrix.any(axis=1).argmin())
        raise ValueError(
            f"Item {items[item] if items else item!r} loads on no factor. Drop it from the data."
        )
    return tuple(map(tuple, matrix.astype(bool).tolist()))


def _read_orthogonal(given: object) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise ValueError(f"orthogonal is {given!r}, but must be True or False.")
    return bool(given)


def _read_residual_pairs(given: object, items: tuple[object, ...]) -> tuple[tuple[int, int], ...]:
    """Checks `residual_pairs`, and returns each pair's positions, with the earlier first."""
    if is_traced(given):
        raise ValueError("residual_pairs is traced, but sets the result's shape. Give a list.")
    table = np.array(given, object)
    if table.shape != (0,) and (table.ndim != 2 or table.shape[1] != 2):
        raise ValueError(
            f"residual_pairs is {given!r}. Give a list of pairs of items, such as "
            f"[{tuple(items[:2])!r}] or [(0, 1)]."
        )
    pairs: list[tuple[int, int]] = []
    for pair in table.tolist():
        i, j = sorted(_position(item, items) for item in pair)
        if i == j:
            raise ValueError(
                f"residual_pairs pairs item {items[i]!r} with itself, but a residual's variance "
                "follows from the loadings. Name two different items."
            )
        if (i, j) in pairs:
            raise ValueError(f"residual_pairs has {(items[i], items[j])!r} twice. Give it once.")
        pairs.append((i, j))
    return tuple(pairs)


def _position(item: object, items: tuple[object, ...]) -> int:
    """The position of an item that is given by name or by position.

    Where the items' names are numbers, a number is always a name.
    """
    if not isinstance(item, bool) and item in items:
        return items.index(item)
    has_numbers = any(isinstance(name, int | np.integer) for name in items)
    if isinstance(item, int | np.integer) and not isinstance(item, bool) and not has_numbers:
        position = int(item)
        if 0 <= position < len(items):
            return position
    positions = "" if has_numbers else f", or a position from 0 to {len(items) - 1}"
    shown = ", ".join(map(repr, items[:12])) + (", ..." if len(items) > 12 else "")
    raise ValueError(
        f"residual_pairs has {item!r}, which is no item. Give one of {shown}{positions}."
    )


def _check_identified(pattern: Pattern) -> None:
    """Raises if the model is not identified, with the least change that is known to help."""
    if pattern.is_identified():
        return
    free = np.array(pattern.rows)
    if pattern._replace(residual_pairs=()).is_identified():
        remedy = (
            "Drop some of residual_pairs: each takes one correlation away from the loadings, and "
            "too few are left."
        )
    elif pattern._replace(orthogonal=True).is_identified():
        remedy = "Pass orthogonal=True if it is a bifactor model, or free fewer loadings."
    elif pattern.orthogonal and free.sum(axis=0).min() < 3:
        remedy = "Give each factor three items, which uncorrelated factors need."
    else:
        remedy = (
            "Give each factor three items, or two if several factors correlate, and for each "
            "factor some that load on no other."
        )
    raise ValueError(
        f"This model is not identified: different parameters give the same correlations. {remedy}"
    )


def _report(
    found: FactorFit, codes: np.ndarray, stderr: AnyArray, items: tuple[object, ...]
) -> None:
    """Warns of an improper solution, and says why a fit failed."""
    if found.heywood:
        warn(
            "This is a Heywood case: an item's residual variance is negative, or the correlations "
            "of the factors or residuals are impossible. The sample may be too small, or the "
            "model wrong."
        )
    if found.ok:
        return
    rows = codes[codes[:, 0] >= 0]  # A row that was left out is missing throughout.
    constant, unknown = np.all(rows == rows[:1], axis=0), np.argwhere(np.isnan(stderr))
    if not len(rows):
        cause = "every row has a missing answer. Drop the items with the most, or impute them."
    elif constant.any():
        cause = f"item {items[constant.argmax()]!r} is constant in the complete rows. Drop it."
    elif len(unknown):
        pair = tuple(items[i] for i in unknown[0])
        cause = f"the items {pair} have a correlation of +-1. Drop one, or use more rows."
    else:
        cause = (
            "the estimates do not converge, or these data do not identify them, as when a factor's "
            "items hardly correlate. Use more rows, or a simpler pattern."
        )
    warn(f"The fit failed, and gives NaN: {cause}", FailedFitWarning)
