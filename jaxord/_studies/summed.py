"""The results of a job that keeps only their sums."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxord._base.arrays import AnyArray
from jaxord._base.notes import NOTE_BITS, Note
from jaxord._studies.quantities import blank, parts_of
from jaxord._studies.results import Part, Results, paths_of
from jaxord._studies.snapshot import Outcome
from jaxord._studies.tallies import Groups, Packed, Tally, by_note, groups_of, tally, tally_kept

_SMALLEST = 1e-17  # The square of a smaller number loses digits in float32.


@dataclasses.dataclass(frozen=True)
class _Reducer:
    """`tally` at a confidence level. Unlike closures, equal ones share a compilation."""

    level: float
    groups: Groups = ()

    def __call__(self, outcomes: Outcome, counted: AnyArray, truths: list[Any]) -> Packed:
        return tally(outcomes, counted, truths, self.level, self.groups)


class SummedResults(Results):
    """A `Tally` of the replications so far, in constant memory.

    Attributes:
        truths: Each part's true values, which are NaN where they are not known.
        level: The confidence level.
        tally: The sums.
    """

    def __init__(self, reps: int, shapes: Outcome, truths: list[np.ndarray], level: float) -> None:
        super().__init__(reps, shapes)
        self.truths, self.level = truths, level
        self._groups = groups_of(parts_of(blank(shapes.result)))
        self.reducer = _Reducer(level, self._groups)
        self.reference = list(map(_in_two_floats, truths))
        self.tally = tally_kept(blank(shapes), truths, level)
        self._structure, self._paths = jax.tree.structure(self.tally), paths_of(self.tally)
        with np.errstate(invalid="ignore"):
            empty = self.reducer(blank(shapes), np.zeros(0, bool), self.reference)
        self._packing, self._packed_paths = jax.tree.structure(empty), paths_of(empty)
        self._unsaved: list[tuple[int, int, Tally]] = []

    def record(self, first: int, end: int, share: int, leaves: list[np.ndarray]) -> None:
        """Adds a batch's sums, of which each leaf has a row for each device."""
        if not self.done.gaps(first, end):
            return
        sizes = list(map(len, self.truths))
        by_device = [
            jax.tree.unflatten(self._packing, row).unpacked(self._groups, sizes)
            for row in zip(*leaves, strict=True)
        ]
        for device, sums in enumerate(by_device):
            if sums.controls is not None:
                renumbered = sums.controls.starting_at(first + device * share)
                by_device[device] = sums._replace(controls=renumbered)
        new = functools.reduce(Tally.__add__, by_device)
        self.tally += new
        self.done.add(first, end)
        # Neighbouring batches are saved as one part.
        if self._unsaved and self._unsaved[-1][1] == first:
            first, _, earlier = self._unsaved.pop()
            new = earlier + new
        self._unsaved.append((first, end, new))

    def has_note(self, what: Note, count: int, leaves: list[np.ndarray]) -> bool:
        return by_note(leaves[self._packed_paths.index(".tally.notes")].sum(axis=0))[what] > 0

    def load(self, part: Part) -> None:
        """Sums cannot be cut, so a part that reaches beyond what was asked for is not used."""
        sums, is_wanted = self.tally_in(part), self.done.gaps(*part[:2]) == [part[:2]]
        if part.end <= len(self) and is_wanted and not is_out_of_range(sums):
            # A later release may know more kinds of note.
            self.tally += sums._replace(notes=np.pad(sums.notes, (0, NOTE_BITS - len(sums.notes))))
            self.done.add(part.first, part.end)

    def tally_in(self, part: Part) -> Tally:
        return jax.tree.unflatten(
            self._structure, [np.asarray(part.arrays[path], float) for path in self._paths]
        )

    def save(self, write: Callable[[Part], None]) -> bool:
        has_news = bool(self._unsaved)
        while self._unsaved:
            first, end, sums = self._unsaved[0]
            write(Part(first, end, dict(zip(self._paths, jax.tree.leaves(sums), strict=True))))
            del self._unsaved[0]
        return has_news

    def progress(self) -> Any:
        return self.done, self.tally

    def restore(self, progress: Any) -> None:
        self.done, self.tally = progress


def is_out_of_range(sums: Tally) -> bool:
    """Whether squares overflowed or underflowed, as those of release 0.5 could in float32."""
    if not sums.parts:
        return False
    count, shift, _, squares = sums.columns()
    is_tiny = (np.abs(shift) < _SMALLEST) & (shift != 0) & (count > 1)
    return bool(np.any(~np.isfinite(squares) | (is_tiny & (squares == 0))))


def _in_two_floats(truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Splits a truth into the nearest float32 and the rest.

    A device subtracts the first exactly from an estimate that is close, so a small bias of a large
    value keeps its digits.
    """
    rounded = truth.astype(np.float32)
    with np.errstate(invalid="ignore"):
        return rounded, np.nan_to_num(truth - rounded, posinf=0, neginf=0)
