"""`match`, which builds the copula whose variables have the wanted correlations."""

import functools
from collections.abc import Callable
from typing import Any, overload

import numpy as np

from jaxord._base.aliases import REPAIRS, Corr, Kind, Repair, Scalar
from jaxord._base.arrays import AnyArray, require
from jaxord._base.errors import check_choice
from jaxord._base.placement import is_traced, on_device
from jaxord._margins.collection import Margins, kept_in_model, stack_of
from jaxord._margins.mixing.given import with_mixing
from jaxord._margins.mixing.mixture import Mixture, read_mixture
from jaxord._margins.mixing.scale import RandomScale
from jaxord._margins.precision import refuse_rare_categories
from jaxord._margins.reading import MarginsLike
from jaxord._matching.curves import bound_matrices
from jaxord._matching.inputs import check_kind, read_problem
from jaxord._matching.pipeline import Matched, match_arrays
from jaxord._matching.reports import CLIP_ADVICE, MIXTURE_ADVICE, report_bounds, report_repair
from jaxord._models.gaussian import GaussianCopula
from jaxord._models.info import Info, kind_code
from jaxord._models.mixed import MixtureCopula, mixture_fields
from jaxord._models.student import StudentCopula, df_fields, read_df
from jaxord._reading.numbers import read_floats


def matched_info(matched: Matched, repair: Repair, kind: Kind = "pearson") -> Info:
    """What a model reports of its matching."""
    repaired: Any = np.False_ if repair == "none" else matched.indefinite
    return on_device(Info(matched.ok, repaired, matched.max_error, matched.status, kind_code(kind)))


def from_matched(
    margins: Margins, matched: Matched, repair: Repair, kind: Kind = "pearson"
) -> GaussianCopula:
    """The copula with a matched latent matrix, which needs no further check."""
    latent, factor = on_device((matched.latent, matched.factor))
    info = matched_info(matched, repair, kind)
    return GaussianCopula._make(
        info=info, margins=kept_in_model(margins), _latent=latent, _factor=factor
    )


@overload
def match(
    margins: MarginsLike,
    corr: Corr,
    *,
    kind: Kind = ...,
    repair: Repair = ...,
    min_eigenvalue: Scalar = ...,
    clip: bool = ...,
    df: None = ...,
    mixture: None = ...,
) -> GaussianCopula: ...
@overload
def match(
    margins: MarginsLike,
    corr: Corr,
    *,
    kind: Kind = ...,
    repair: Repair = ...,
    min_eigenvalue: Scalar = ...,
    clip: bool = ...,
    df: Scalar,
) -> StudentCopula: ...
@overload
def match(
    margins: MarginsLike,
    corr: Corr,
    *,
    kind: Kind = ...,
    repair: Repair = ...,
    min_eigenvalue: Scalar = ...,
    clip: bool = ...,
    mixture: Mixture,
) -> MixtureCopula: ...
def match(
    margins: MarginsLike,
    corr: Corr,
    *,
    kind: Kind = "pearson",
    repair: Repair = "none",
    min_eigenvalue: Scalar = 0.0,
    clip: bool = False,
    df: Scalar | None = None,
    mixture: Mixture | None = None,
) -> GaussianCopula | StudentCopula | MixtureCopula:
    """Builds the model whose variables have exactly these margins and correlations.

    Args:
        margins: A list of probability vectors, margin objects and SciPy's or NumPyro's
            distributions; a `(d, k)` array padded with zeros or NaN; one margin object; or a dict
            from names to any of these. Categories are `0, ..., k - 1` unless given values.
        corr: The `(d, d)` target matrix, or one number for every pair. A data frame is aligned
            with named margins.
        kind: `"pearson"`, `"spearman"` (Pearson on midranks) or `"kendall"` (tau-b).
        repair: What to do if the latent matrix is indefinite. `"none"` raises. `"nearest"` takes
            the nearest correlation matrix. `"observed"` searches for the one whose achieved
            correlations are closest to the target, and has no derivative.
        min_eigenvalue: With `"nearest"`, the least eigenvalue that the latent matrix may have. A
            repaired matrix is otherwise singular, and gives some rows no probability. To train on a
            likelihood, use 0.01 to 0.1.
        clip: Move targets that are outside their bounds onto them, with a warning.
        df: Gives a `StudentCopula` with these degrees of freedom, in place of a `GaussianCopula`.
        mixture: Gives a `MixtureCopula`, whose dependence can be skewed.

    Returns:
        The model. With traced input nothing can raise: check `model.info.ok`.

    Raises:
        InfeasibleError: If a target is outside its bounds, or needs a repair and none is allowed.

    Examples:
        >>> model = jo.match([[0.25, 0.75], [0.5, 0.2, 0.3]], 0.4)
        >>> round(float(model.latent_corr[0, 1]), 4), round(float(model.corr()[0, 1]), 4)
        (0.6616, 0.4)
        >>> model.sample(jax.random.key(0), 1000).shape
        (1000, 2)
    """
    model, report = match_quietly(margins, corr, kind, repair, clip, df, min_eigenvalue, mixture)
    report()
    refuse_rare_categories(model.margins)
    return model


def _read_floor(min_eigenvalue: Scalar, repair: Repair, dtype: np.dtype) -> AnyArray | None:
    floor = read_floats("min_eigenvalue", min_eigenvalue)
    if not is_traced(floor) and not floor.any():
        return None
    if floor.ndim or repair != "nearest":
        raise ValueError('min_eigenvalue is one number, and needs repair="nearest". Pass that too.')
    return require(
        (floor >= 0) & (floor < 1),
        floor,
        lambda: f"min_eigenvalue is {floor}, but must be at least 0 and below 1. Try 0.05.",
    ).astype(dtype)


def match_quietly(
    margins: MarginsLike,
    corr: Corr,
    kind: Kind,
    repair: Repair,
    clip: bool,
    df: Scalar | None,
    min_eigenvalue: Scalar = 0.0,
    mixture: Mixture | None = None,
) -> tuple[Any, Callable[[], None]]:
    """The model of `match`, and the function that raises or warns if it misses its target."""
    check_choice("repair", repair, REPAIRS)
    read, target = read_problem(margins, corr, "corr", latent=False)
    if df is not None and mixture is not None:
        raise ValueError("Give df or mixture, not both. For heavy tails, add a wide component.")
    freedom: Any = None if df is None else read_df(df, stack_of(read).dtype)
    scale = None if freedom is None else RandomScale(freedom)
    finite = None if mixture is None else read_mixture(mixture, read)
    stack = with_mixing(stack_of(read), scale or finite)
    check_kind(read, kind, stack)
    floor = _read_floor(min_eigenvalue, repair, stack.dtype)
    solve = functools.partial(match_arrays, stack, target, None, floor, kind=kind, clip=bool(clip))
    matched = solve(repair=repair)

    def report() -> None:
        # A t copula reaches the bounds of any distribution, and the Gaussian ones cost less.
        bounds = functools.partial(bound_matrices, stack if finite else stack_of(read), kind=kind)
        report_bounds(
            read, target, matched.status, bounds, MIXTURE_ADVICE if finite else CLIP_ADVICE
        )
        copula = "mixture" if finite else "t" if scale else "Gaussian"
        report_repair(
            matched, target, repair, solve, copula=copula, exact=stack.discrete and not finite
        )

    model = from_matched(read, matched, repair, kind)
    if finite:
        return MixtureCopula._make(**vars(model), **mixture_fields(finite)), report
    return StudentCopula._make(**vars(model), **df_fields(freedom)) if scale else model, report
