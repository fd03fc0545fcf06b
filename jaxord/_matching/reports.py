"""Telling the user why a request cannot be met, and what was done instead."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxord._base.aliases import Repair
from jaxord._base.arrays import AnyArray
from jaxord._base.errors import InfeasibleError, RepairWarning, warn
from jaxord._base.placement import is_traced
from jaxord._margins.collection import Margins, name_at
from jaxord._matching.inputs import constant_variables
from jaxord._matching.pipeline import Matched
from jaxord._matching.solver import CLIPPED, INVALID

_SHOWN = 6  # How many pairs a message lists, unless it can list them all in twice as many lines.
CLIP_ADVICE = "Change the targets or the margins, or pass clip=True to match to use the bounds."
_SHARED_MEANS = (
    "A mixture's means move the variables together, whatever the latent correlation. So use less "
    "skewness, or components that differ less; and give a reverse-keyed item a skewness, or means, "
    "of the opposite sign."
)
MIXTURE_ADVICE = f"Those ranges are this mixture's. {_SHARED_MEANS} Or pass clip=True to use them."


def report_bounds(
    margins: Margins,
    target: AnyArray,
    status: AnyArray,
    bounds: Callable[[], tuple[Any, Any]],
    advice: str = CLIP_ADVICE,
) -> None:
    """Raises for targets outside their bounds, or warns if they were clipped.

    `bounds` computes the lower and upper matrices, and is called only if there is a message.
    """
    if is_traced(status, target, margins):
        return
    status = np.asarray(status)
    worst = status.max()
    if worst < CLIPPED:
        return
    if worst == INVALID:
        # An invalid margin spoils all its pairs, so it has the most.
        variable = int(np.argmax((status == INVALID).sum(axis=1)))
        raise ValueError(
            f"Variable {name_at(margins, variable)} has a margin with NaN in it, as invalid "
            "parameters leave under jit. Build the margin outside jit to see what is wrong."
        )
    target, outside = np.asarray(target), np.triu(status >= CLIPPED, 1)
    lower, upper = map(np.asarray, bounds())
    pairs = describe_pairs(margins, target, outside, lower, upper)
    if worst == CLIPPED:
        warn(f"{pairs}\nEach was clipped to its bound.", RepairWarning)
    else:
        raise InfeasibleError(f"{pairs}\n{impossible_target(target)}{advice}")


def describe_pairs(
    margins: Margins, target: np.ndarray, outside: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> str:
    """Lists the pairs that are `outside` their bounds, the worst first, each with its range."""
    constant = constant_variables(margins)
    rows, columns = np.nonzero(outside)
    excess = np.maximum(target - upper, lower - target)[rows, columns]
    count = len(excess)
    subject = "target correlations lie" if count > 1 else "target correlation lies"
    lines = [f"{count:,} {subject} outside the attainable range:"]
    shown = count if count <= 2 * _SHOWN else _SHOWN
    for pair in np.argsort(-excess, kind="stable")[:shown]:
        i, j = rows[pair], columns[pair]
        line = f"  pair ({name_at(margins, i)}, {name_at(margins, j)}): "
        line += describe_range(target[i, j], lower[i, j], upper[i, j])
        if constant[i] or constant[j]:
            name = name_at(margins, i if constant[i] else j)
            line += f", as variable {name} is constant (write 0 or NaN)"
        lines.append(line)
    if count > shown:
        lines.append(f"  and {count - shown:,} more.")
    return "\n".join(lines)


def describe_range(target: float, lower: float, upper: float) -> str:
    """Words a target and its range, to three decimals or as many as show that it is outside."""
    excess = max(target - upper, lower - target, 1e-12)
    digits = int(np.clip(np.ceil(-np.log10(excess)), 3, 12))
    lower, upper = lower + 0, upper + 0  # Turns -0.0 into 0.0.
    return (
        f"requested {target:.{digits + 3}g}, but the range is {lower:.{digits}f} to "
        f"{upper:.{digits}f}"
    )


def impossible_target(target: np.ndarray) -> str:
    """A sentence if the target itself is indefinite, and otherwise nothing."""
    matrix = target.astype(float, copy=False)
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrix)  # Many times quicker than the eigenvalues.
        return ""
    values = np.linalg.eigvalsh(matrix)
    rounding = 8 * np.finfo(target.dtype).eps * values[-1] + 1e-10
    if values[0] >= -rounding:
        return ""
    return (
        "The target matrix is indefinite (not positive semidefinite): its least eigenvalue is "
        f"{values[0]:.4g}, so no distribution has this correlation matrix. "
    )


def report_repair(
    matched: Matched,
    target: AnyArray | None,
    repair: Repair,
    solve: Callable[..., Matched],
    subject: str = "",
    copula: str = "Gaussian",
    exact: bool = False,
) -> None:
    """Raises or warns if the latent matrix was indefinite.

    Args:
        matched: The outcome of matching.
        target: The requested matrix, so that the message can say if it is itself indefinite.
        repair: The repair that was asked for.
        solve: Matches again with another `repair=`, to say how far that would miss.
        subject: Text with which to open the message.
        copula: The copula's name.
        exact: Whether to suggest `population`, which may reach the target exactly.
    """
    if is_traced(matched) or not matched.indefinite:
        return
    impossible = "" if target is None else impossible_target(np.asarray(target))
    subject += impossible
    other = " population(margins, corr) may reach it exactly." if exact and not impossible else ""
    least = float(matched.least_eigenvalue)
    fault = "indefinite" if least < 0 else "too nearly singular for min_eigenvalue"
    cause = (
        f"{subject}The latent correlation matrix is {fault} "
        f"(least eigenvalue {least:.4g}), so the {copula} "
        "copula cannot reach the target."
    )
    verb = "Weaken"
    if copula == "mixture" and not impossible:
        verb, other = "Change", f" {_SHARED_MEANS}"
    if repair == "none" or not matched.ok:
        miss = float(np.max(solve(repair="nearest").max_error))
        if exact and impossible:
            other = " Not even population(margins, corr) can reach it."
        raise InfeasibleError(
            f'{cause} {verb} the correlations; or pass repair="nearest" for the closest model, '
            f"which misses a correlation by {miss:.4g}.{other}"
        )
    advice = ' repair="observed" may come closer.' if repair == "nearest" else ""
    warn(
        f"{cause} It was repaired: the largest error in the achieved correlations is "
        f"{float(matched.max_error):.4g}. The marginals stay exact; see model.corr()."
        f"{advice}{other}",
        RepairWarning,
    )
