"""The Gaussian copula with a full latent matrix, and `match`, which builds one."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxord._base.arrays import namespace, poison, with_diagonal
from jaxord._base.control import is_traced
from jaxord._base.errors import InfeasibleError, check_choice
from jaxord._base.sizes import as_result, on_device
from jaxord._margins.collection import Margins
from jaxord._margins.precision import warn_of_rare_categories
from jaxord._matching.curves import bound_matrices
from jaxord._matching.inputs import check_kind, read_problem
from jaxord._matching.pipeline import Matched, match_arrays
from jaxord._matching.repair import REPAIRS, factorize
from jaxord._matching.reports import report_bounds, report_repair
from jaxord._models.copula import Copula
from jaxord._models.info import Info, kind_code, unmatched_info
from jaxord._numerics.correlated import WIDE, LatentSampler, Source, correlated_normals


class GaussianCopula(Copula):
    """Variables with given margins, each a monotone function of a latent normal variable.

    `match` builds one from the correlations that the variables themselves should have. Use this
    constructor when the *latent* correlations are what you know or fit.

    Args:
        margins: The variables' distributions, in any form that `match` takes.
        latent_corr: A positive semidefinite correlation matrix, or one number for every pair.

    Examples:
        >>> model = jo.GaussianCopula({"smokes": jo.Binary(0.3), "age": jo.Normal(50, 10)}, 0.4)
        >>> model
        GaussianCopula(1 discrete, 1 normal: smokes, age)
    """

    _latent: Array
    _factor: Array

    def __init__(self, margins: Any, latent_corr: Any) -> None:
        read, latent = read_problem(margins, latent_corr, "latent_corr", latent=True)
        factor, indefinite = checked_factor(latent)
        xp = namespace(latent, indefinite)
        ok = read._stack.valid() & ~xp.isnan(xp.sum(latent)) & ~xp.asarray(indefinite)
        if is_traced(indefinite):
            latent = with_diagonal(poison(~indefinite, latent), 1)
        warn_of_rare_categories(read)
        info = unmatched_info(ok, latent.dtype, latent.shape)
        latent, factor = as_result((latent, factor))
        self._assign(info=info, margins=on_device(read), _latent=latent, _factor=factor)

    @property
    def latent_corr(self) -> Array:
        """The correlation matrix of the latent normal variables, after any repair."""
        return self._latent

    def _latent_pair(self, i: int, j: int) -> Array:
        return self._latent[i, j]

    def _latent_sampler(self) -> LatentSampler:
        return correlated_normals(self._factor)

    def _latent_sources(self) -> list[Source]:
        return [Source(jax.device_get(self._factor), len(self._factor) < WIDE)]


def checked_factor(latent: Array) -> tuple[Array, Array]:
    """Factors a latent matrix that the user gave, and says if it is indefinite."""
    _, factor, least, indefinite = factorize(latent)
    if not is_traced(latent, indefinite) and indefinite:
        raise InfeasibleError(
            f"latent_corr is indefinite (least eigenvalue {float(least):.4g}), so no normal vector "
            "has it. Repair it with nearest_corr(latent_corr), or weaken the correlations."
        )
    return factor, indefinite


def matched_info(matched: Matched, repair: str, kind: str = "pearson") -> Info:
    repaired: Any = np.False_ if repair == "none" else matched.indefinite
    return as_result(Info(matched.ok, repaired, matched.max_error, matched.status, kind_code(kind)))


def from_matched(
    margins: Margins, matched: Matched, repair: str, kind: str = "pearson"
) -> GaussianCopula:
    return GaussianCopula._make(
        info=matched_info(matched, repair, kind),
        margins=on_device(margins),
        _latent=as_result(matched.latent),
        _factor=as_result(matched.factor),
    )


def match(
    margins: Any, corr: Any, *, kind: str = "pearson", repair: str = "nearest", clip: bool = False
) -> GaussianCopula:
    """Builds the model whose variables have exactly these margins and correlations.

    Args:
        margins: A list of probability vectors, margin objects and frozen `scipy.stats`
            distributions; a `(d, k)` array padded with zeros or NaN; one margin object; or a dict
            from names to any of these. Categories are `0, ..., k - 1` unless given values.
        corr: The `(d, d)` target matrix, or one number for every pair. A data frame is aligned
            with named margins.
        kind: `"pearson"`, `"spearman"` (Pearson on midranks) or `"kendall"` (tau-b).
        repair: What to do if the latent matrix is indefinite. `"nearest"` takes the nearest
            correlation matrix. `"observed"` searches for the one whose achieved correlations are
            closest to the target, and has no derivative. `"none"` raises.
        clip: Move targets that are outside their bounds onto them, with a warning.

    Returns:
        The model. With traced input nothing can raise: check `model.info.ok`.

    Raises:
        InfeasibleError: If a target is outside its bounds, or needs a repair that is forbidden.

    Examples:
        >>> model = jo.match([[0.25, 0.75], [0.5, 0.2, 0.3]], 0.4)
        >>> round(float(model.latent_corr[0, 1]), 4), round(float(model.corr()[0, 1]), 4)
        (0.6616, 0.4)
        >>> model.sample(jax.random.key(0), 1000).shape
        (1000, 2)
    """
    check_choice("repair", repair, REPAIRS)
    read, target = read_problem(margins, corr, "corr", latent=False)
    check_kind(read, kind)
    matched = match_arrays(read._stack, target, None, kind, repair, bool(clip))
    report_bounds(read, target, matched.status, lambda: bound_matrices(read._stack, kind))
    report_repair(matched, target, repair)
    warn_of_rare_categories(read)
    return from_matched(read, matched, repair, kind)
