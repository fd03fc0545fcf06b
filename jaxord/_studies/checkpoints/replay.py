"""Recognising a function by computing some of its stored replications again."""

from collections.abc import Callable

import numpy as np

from jaxord._base.notes import Note
from jaxord._studies.results import Arrays, Part

REPLAYED = 256
"""How many stored replications are computed again."""

THOROUGHLY = 2**16
"""How many, if the stored ones could also be those of a similar row."""

_FEW = 32  # With fewer ordinary fits than this, agreement among them proves too little.
_OLD_ACCURACY = 1e-2  # That of the solver of release 0.3, in a slow fit.


def replay_agrees(
    parts: list[Part],
    replay: Callable[[int, int], Arrays],
    *,
    strictly: bool,
    thoroughly: bool,
    has_old_fits: bool,
) -> bool:
    """Whether stored replications come out the same when they are computed again.

    Args:
        parts: The stored replications.
        replay: Computes those from one number to before another.
        strictly: Whether all must agree. Otherwise a few may differ, because on other software
            rounding can move a draw across a threshold.
        thoroughly: Whether to compare `THOROUGHLY` replications, rather than `REPLAYED`.
        has_old_fits: Whether the stored ones come from the solver of release 0.3.
    """
    if not parts:
        return True
    first, old = _first_run(parts, THOROUGHLY if thoroughly else REPLAYED)
    count = len(old[".notes"])
    new = replay(first, first + count)
    # Notes, and fields that were added since, are not the function's doing.
    paths = [path for path in old if path != ".notes" and path in new]

    def differing(tolerance: float) -> np.ndarray:
        return np.any([~_agree(old[p], new[p], tolerance).all(axis=1) for p in paths], axis=0)

    differs = differing(1e-6 if strictly else 1e-4)
    if has_old_fits:
        differs &= ~_explained_by_the_solver(old, new, paths)
        # It stopped early in some slow fits. A small change in the function would show in most.
        if differs.sum() <= count // 10:
            differs &= differing(_OLD_ACCURACY)
    allowed = 0 if strictly else count // (10_000 if thoroughly else 100)
    return bool(differs.sum() <= allowed)


def _first_run(parts: list[Part], most: int) -> tuple[int, Arrays]:
    """The first number, and at most `most` outcomes, of the first stored run without a gap."""
    run = [parts[0]]
    for part in parts[1:]:
        if part.first == run[-1].end < run[0].first + most:
            run.append(part)
    paths = [path for path in run[0].arrays if all(path in part.arrays for part in run)]
    return run[0].first, {
        path: np.concatenate([part.arrays[path][:most] for part in run])[:most] for path in paths
    }


def _agree(old: np.ndarray, new: np.ndarray, tolerance: float) -> np.ndarray:
    """Which entries are close, with a row for each replication."""
    old, new = (array.astype(complex).reshape(len(array), -1) for array in (old, new))
    sizes = np.abs(old[np.isfinite(old)])
    # Not the largest, which may be an estimate that has run away.
    size = (np.quantile(sizes, 0.6) or sizes.max()) if sizes.size else 0
    return np.isclose(old, new, tolerance, max(tolerance / 10, 1e-6) * size, equal_nan=True)


def _explained_by_the_solver(old: Arrays, new: Arrays, paths: list[str]) -> np.ndarray:
    """Marks the replications that may differ only because release 0.3 had another solver.

    That solver dropped some estimates that exist, and gave some that do not. It did so in fits that
    now fail, or are noted as delicate.
    """
    marks = np.uint32(Note.FAILED_FIT | Note.DELICATE_FIT)
    delicate = (old[".notes"] | new[".notes"]) & marks != 0
    if np.sum(~delicate) >= _FEW:
        return delicate
    # With so few others to go by, a difference must at least be one that a failure can make.
    has_failed = new[".notes"][:, None] & np.uint32(Note.FAILED_FIT) != 0
    is_spoiled = new[".notes"][:, None] & np.uint32(Note.DELICATE_FIT) != 0
    for path in paths:
        pair = np.stack([old[path], new[path]]).astype(complex).reshape(2, len(delicate), -1)
        was_blank, is_blank = ~np.isfinite(pair) | (pair == 0)
        is_of_a_fit = path.endswith((".estimate", ".stderr", ".p_value", ".cov", ".log_likelihood"))
        explained = was_blank | (is_blank & has_failed) | (is_spoiled & is_of_a_fit)
        delicate &= (explained | _agree(old[path], new[path], _OLD_ACCURACY)).all(axis=1)
    return delicate
