"""Saying, once a study has run, what its replications could not say while they were traced."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxord._base.arrays import is_unusable
from jaxord._base.errors import FailedFitWarning, JaxordWarning, warn
from jaxord._base.notes import Note
from jaxord._reading.data_warnings import DATA_WARNINGS
from jaxord._studies.engine.jobs import Job
from jaxord._studies.quantities import parts_of
from jaxord._studies.results import KeptResults, Results
from jaxord._studies.summed import SummedResults
from jaxord._studies.tallies import by_note, count_notes

_EXPLAINED_ROWS = 6
_FAILURES = Note.INVALID_MODEL | Note.FAILED_FIT
_CAUSES = {
    Note.INVALID_MODEL: "It samples from an invalid model, as when a target correlation is out of "
    "reach. Build that model outside jit and vmap to see why. If it is valid there, a count with "
    "traced parameters passes 2,047: give jo.Poisson or jo.NegativeBinomial a larger max_count=.",
    Note.INVALID_DATA: "The data hold a value that is not allowed, such as a negative code, "
    "one beyond categories=, an infinite covariate or a negative weight.",
    Note.CONSTANT_DATA: "The data are constant, or too few are observed.",
    Note.COLLINEAR: "A covariate is constant, or collinear with the others. The intercepts are "
    "added for you.",
    Note.SEPARATED: "The covariates predict some responses perfectly (separation), so an estimate "
    "is infinite. Use more rows, fewer covariates, or binary(firth=True).",
    Note.NOT_CONVERGED: "The estimates do not converge, or the data do not identify them.",
    Note.NO_ERRORS: "The standard errors do not exist, because one cluster decides an estimate.",
}


class Health(NamedTuple):
    """How a job went.

    Attributes:
        reps: Its number of replications.
        notes: How many left each note.
        is_lost: Whether some part of its result has no value in any replication.
        example: A replication that failed, as far as is known.
    """

    reps: int
    notes: dict[Note, int]
    is_lost: bool
    example: int

    @property
    def failed_share(self) -> float:
        failures = max(self.notes[Note.INVALID_MODEL], self.notes[Note.FAILED_FIT])
        return 1.0 if self.is_lost else failures / max(self.reps, 1)

    @property
    def cause(self) -> str:
        commonest = max(_CAUSES, key=self.notes.__getitem__)
        unknown = "Call the function outside jit and vmap to see why."
        return _CAUSES[commonest] if self.notes[commonest] else unknown


def health_of(results: Results) -> Health:
    """Counts a job's notes, and looks for a part of its result that is never a number."""
    if isinstance(results, SummedResults):
        counts = results.tally.notes
        is_lost = any(not sums["mean"].size.any() for sums in results.tally.parts)
        example = 0
    else:
        assert isinstance(results, KeptResults)
        result, notes = results.outcomes()
        counts = count_notes(notes[notes != 0])
        example = int(np.argmax(notes & np.uint32(_FAILURES) != 0)) if len(notes) else 0
        is_lost = len(notes) > 0 and _has_a_lost_part(result)
    return Health(len(results), by_note(counts), is_lost, example)


def _has_a_lost_part(result: object) -> bool:
    def is_lost(values: np.ndarray) -> bool:
        lost = is_unusable if values.dtype.kind == "i" else np.isnan
        # The first replication nearly always settles it, without a pass over the rest.
        return bool(lost(values[:1]).all() and lost(values).all())

    try:
        parts = parts_of(result)
    except ValueError:  # No table can be made of it, but the user may not want one.
        return False
    return any(is_lost(np.asarray(part.columns().estimate)) for part in parts)


def error_of_mistake(job: Job, number: int) -> ValueError:
    """What the concrete call of a replication raises. Inside the user's own `vmap` it cannot."""
    found = ValueError(
        f"{_CAUSES[Note.INVALID_DATA]} Write NaN for a missing value, or name its code in missing=."
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            job.plain_call(number)
    except ValueError as error:
        found = error
    except Exception:  # A function that needs to be traced cannot say more.
        pass
    found.add_note(
        f"This happened in replication {number}{job.place}, whose key is "
        f"jax.random.fold_in(key, {number})."
    )
    return found


def report(healths: list[Health], jobs: list[Job]) -> None:
    """Warns of jobs that mostly failed, and of what a concrete call would have warned of."""
    _report_failures(healths, jobs)
    report_data_warnings(healths, [job.place for job in jobs])


def report_data_warnings(healths: list[Health], places: list[str]) -> None:
    """Gives each warning about the data once, for the first job that deserves it."""
    for what, warning in DATA_WARNINGS.items():
        raised = [
            at
            for at, health in enumerate(healths)
            if health.notes[what] > warning.least_share * health.reps
        ]
        if raised:
            first = healths[raised[0]]
            others = f", and in {len(raised) - 1:,} more row(s)" if raised[1:] else ""
            warn(
                f"In {first.notes[what]:,} of {first.reps:,} replications{places[raised[0]]}"
                f"{others}: {warning.message}"
            )


def _report_failures(healths: list[Health], jobs: list[Job]) -> None:
    """Gives one warning for all the jobs in which most replications failed, with the causes."""
    failed = [at for at, health in enumerate(healths) if health.failed_share > 0.5]
    lines = []
    for at in failed[:_EXPLAINED_ROWS]:
        health, place = healths[at], jobs[at].place.replace(" of ", " in ", 1)
        share = f"{health.failed_share:.0%} of the replications"
        if health.failed_share == 1:
            share = "Every replication"
        has_no_result = health.is_lost or health.notes[Note.INVALID_MODEL] > health.reps / 2
        what = "failed" if has_no_result else "held a failed fit"
        cause = cause_of_failure(health, jobs[at].plain_call)
        lines.append(f"{share} {what}{place}. {cause}")
    if others := [jobs[at].place.removeprefix(" of the row ") for at in failed[_EXPLAINED_ROWS:]]:
        lines.append(f"So did {len(others):,} more rows: {'; '.join(others[:20])}.")
    if lines:
        warn("\n".join(lines))


def cause_of_failure(health: Health, rerun: Callable[[int], object]) -> str:
    """What a concrete call of a failed replication says, or else what its notes do."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxordWarning)
        try:
            rerun(health.example)
        except Exception as error:  # The finished rows must still be returned.
            return f"{type(error).__name__}: {error}"
    failures = (each for each in caught if issubclass(each.category, FailedFitWarning))
    return next((str(each.message) for each in failures), health.cause)
