"""A job: the replications of one model, or of one row of a design."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Protocol

from jax import Array

from jaxord._base.errors import read_count
from jaxord._studies.results import Results
from jaxord._studies.snapshot import Outcome, Snapshot
from jaxord._tracing.operations import Profile

_MOST_REPS = 2**31


class Replicator(Protocol):
    """What a replication does, apart from its arrays."""

    @property
    def snapshot(self) -> Snapshot:
        """The user's function."""

    @property
    def profile(self) -> Profile:
        """The costs of a whole replication, with any draws that are made for that function."""

    @property
    def key(self) -> Hashable:
        """Replicators with equal keys share a compilation."""

    def bind(self, inputs: Any, /) -> Callable[[Array], Outcome]:
        """The function from a replication's key to its outcome."""


@dataclasses.dataclass(eq=False)
class Job:
    """The replications of one model or row, with the results that they have given so far.

    Attributes:
        replicator: What a replication does. Jobs with the same one share a program.
        inputs: The arrays that it takes: a model, or a row's traced values. Jobs with one
            replicator have inputs of the same shapes.
        results: Where its outcomes go.
        place: Names the job in a message, as in " of the row n=100".
        plain_call: Makes the concrete call of the replication with a given number, which can say
            best why it fails.
    """

    replicator: Replicator
    inputs: Any
    results: Results
    place: str = ""
    plain_call: Callable[[int], object] = lambda number: None


class Mistake(Exception):
    """A batch of a job holds a replication that a concrete call would have refused."""

    def __init__(self, job: Job, first: int, end: int) -> None:
        self.job, self.first, self.end = job, first, end


def read_reps(reps: int, minimum: int = 0) -> int:
    reps = read_count("reps", reps, minimum)
    if reps > _MOST_REPS:
        raise ValueError(f"reps is {reps:,}, and one key gives {_MOST_REPS:,}. Split the key.")
    return reps
