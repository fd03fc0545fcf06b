"""Running jobs to the end: on every core, with one progress bar, and keeping what is finished.

The caller's thread traces, records and saves. Other threads only compile, or call a compiled
program, so neither the results nor the checkpoint need a lock.
"""

import collections
import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from tqdm import tqdm

from jaxord._base.notes import Note
from jaxord._runtime.machine import usable_memory
from jaxord._runtime.platform import memory_bytes, on_cpu
from jaxord._runtime.progress import progress_bar
from jaxord._runtime.threads import host_cores, programs_at_once, side_by_side, thread_pool
from jaxord._studies.checkpoints.checkpoint import Checkpoint
from jaxord._studies.engine.jobs import Job, Mistake
from jaxord._studies.engine.processes import agreed, sharing
from jaxord._studies.engine.runner import Resources, Runner
from jaxord._studies.failures import error_of_mistake
from jaxord._studies.results import Arrays, KeptResults

_POLL_SECONDS = 0.2  # Between updates of the progress bar while a program compiles.
_COMPILER_BYTES = 2**30  # The memory that is allowed for one compilation.
_MOST_COMPILERS = 16
_SEARCHED = 4096  # The replications that are replayed at a time, in search of a mistake.
_ENDLESS = 2**40  # More replications than any job has.


class _Batch(NamedTuple):
    """The replications from `first` to before `end`, of some jobs that share a round.

    `placed` holds the program's arguments for those jobs, which are on their devices already.
    """

    jobs: list[Job]
    runner: Runner
    placed: tuple[object, ...]
    first: int
    end: int

    def compute(self) -> list[np.ndarray]:
        try:
            return self.runner.compute(self.placed, self.first, self.end)
        except (RuntimeError, ValueError):
            if self.jobs[0].replicator.snapshot.was_interrupted:
                raise KeyboardInterrupt from None
            raise

    def check(self, leaves: list[np.ndarray]) -> None:
        for position, job in enumerate(self.jobs):
            own = [leaf[position] for leaf in leaves]
            may_have = Note.MISTAKE in job.replicator.snapshot.notes
            if may_have and job.results.has_note(Note.MISTAKE, self.end - self.first, own):
                raise Mistake(job, self.first, self.end)

    def record(self, leaves: list[np.ndarray]) -> None:
        share = self.runner.share_of_device(self.first, self.end)
        for position, job in enumerate(self.jobs):
            job.results.record(self.first, self.end, share, [leaf[position] for leaf in leaves])


Recorder = Callable[[_Batch, list[np.ndarray]], None]


class Engine:
    """Runs jobs. Replication `r` of each job gets the key `fold_in(key, r)`."""

    def __init__(
        self, key: Array, jobs: list[Job], mesh: Mesh | None, batch_size: int | None = None
    ) -> None:
        if mesh is not None and not isinstance(mesh, Mesh):
            raise ValueError(f"mesh is {mesh!r}. Make one with jax.make_mesh, or leave it out.")
        self._key, self._jobs = key, jobs
        memory = agreed(np.min, memory_bytes(), mesh)
        self._resources = Resources(mesh, batch_size, _count_workers(jobs, mesh), None, memory)

    def run(self, progress: bool | None, checkpoint: Checkpoint | None) -> None:
        """Fills in every job's results, from the checkpoint as far as it has them.

        It stops at the first batch in which a concrete call would have raised, with that error.
        """
        try:
            self._run(progress, checkpoint)
        except Mistake as mistake:
            raise error_of_mistake(mistake.job, self._number_of(mistake)) from None

    def _number_of(self, mistake: Mistake) -> int:
        """The first replication that left the note. Sums do not say, so the batch is replayed."""
        for first in range(mistake.first, mistake.end, _SEARCHED):
            notes = self.replay(mistake.job, first, min(first + _SEARCHED, mistake.end))[".notes"]
            if (is_noted := notes & np.uint32(Note.MISTAKE) != 0).any():
                return first + int(is_noted.argmax())
        return mistake.first

    def _run(self, progress: bool | None, checkpoint: Checkpoint | None) -> None:
        mesh = self._resources.mesh
        is_multi_process = mesh is not None and mesh.is_multi_process
        # Of several processes, only the first uses the disk and shows a bar.
        is_leader = not is_multi_process or jax.process_index() == 0
        results = [job.results for job in self._jobs]
        self._check_memory()
        with contextlib.ExitStack() as stack:
            if checkpoint is not None:
                with sharing(results) if is_multi_process else contextlib.nullcontext():
                    if is_leader:
                        stack.enter_context(checkpoint.opened())
            total, done = sum(map(len, results)), sum(len(each.done) for each in results)
            bar = stack.enter_context(progress_bar(progress if is_leader else False, total, done))

            def save_if_due() -> None:
                if checkpoint is not None and is_leader:
                    checkpoint.save_if_due()

            def record(batch: _Batch, leaves: list[np.ndarray]) -> None:
                batch.check(leaves)
                batch.record(leaves)
                bar.update((batch.end - batch.first) * len(batch.jobs))
                save_if_due()

            batches = stack.enter_context(contextlib.closing(self._all_batches(bar)))
            self._compute(batches, self._resources.workers, record, save_if_due)

    def replay(self, job: Job, first: int, end: int) -> Arrays:
        """Computes some of a job's replications again, to compare them with stored ones.

        It uses this process alone, and leaves the job's results as they are.
        """
        results = KeptResults(end, job.results.shapes)
        results.done.add(0, first)
        copy = Job(job.replicator, job.inputs, results, job.place)
        runner = Runner(self._key, [copy], self._resources._replace(mesh=None), len(job.results))
        runner.wait()
        self._compute(_batches_of(runner, is_last=True), 1, _Batch.record)
        return {path: array[first:] for path, array in results.arrays.items()}

    def _check_memory(self) -> None:
        """Compiles the programs that may not fit, so that they are refused before any work."""
        for jobs in _by_replicator(self._jobs):
            if jobs[0].replicator.profile.bytes > self._resources.memory / 8:
                Runner(self._key, jobs, self._resources).wait()

    def _all_batches(self, bar: tqdm) -> Generator[_Batch | None, None, None]:
        """Every batch that is still to be computed, or `None` while its program is compiling.

        The next few programs compile on other threads while the batches of one are running.
        """
        groups = [
            jobs for jobs in _by_replicator(self._jobs) if any(job.results.gaps() for job in jobs)
        ]
        compilers = int(min(host_cores(), usable_memory() / 4 / _COMPILER_BYTES, _MOST_COMPILERS))
        with thread_pool(compilers) if compilers > 1 else contextlib.nullcontext() as pool:
            resources = self._resources._replace(compilers=pool)
            runners = (Runner(self._key, jobs, resources) for jobs in groups)
            most_started = compilers + 1 if pool else 1
            started = collections.deque[Runner]()
            for position in range(len(groups)):
                bar.set_description("compiling", refresh=False)  # A hidden bar must stay so.
                bar.update(0)
                started.extend(itertools.islice(runners, most_started - len(started)))
                runner = started.popleft()
                while runner.is_compiling(_POLL_SECONDS):
                    bar.update(0)
                    yield None
                runner.wait()
                bar.set_description("", refresh=False)
                yield from _batches_of(runner, is_last=position == len(groups) - 1)

    def _compute(
        self,
        batches: Iterable[_Batch | None],
        workers: int,
        record: Recorder,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> None:
        """Computes and records batches in order. An interrupt keeps those that finish soon."""

        def compute(batch: _Batch) -> tuple[_Batch, list[np.ndarray]]:
            try:
                return batch, batch.compute()
            except Exception:
                # With callbacks there is one worker, so this is the caller's thread.
                if batch.jobs[0].replicator.profile.callbacks:
                    self._find_failure(batch, record)
                raise

        def salvage(finished: tuple[_Batch, list[np.ndarray]]) -> None:
            batch, leaves = finished
            with contextlib.suppress(Mistake):  # Such a batch is never stored.
                batch.check(leaves)
                batch.record(leaves)

        computed = side_by_side(
            compute,
            batches,
            workers,
            ahead=workers,  # A batch is sized when it is queued, by the time that the last took.
            while_waiting=while_waiting,
            salvage=salvage,
        )
        with contextlib.closing(computed):
            for batch, leaves in computed:
                record(batch, leaves)

    def _find_failure(self, batch: _Batch, record: Recorder) -> None:
        """Repeats a failed batch one by one, and names the first replication that fails again."""
        one_by_one = self._resources._replace(mesh=None, batch_size=1, workers=1)
        runner = Runner(self._key, batch.jobs, one_by_one)
        placed = runner.place(batch.jobs)
        for number in range(batch.first, batch.end):
            single = _Batch(batch.jobs, runner, placed, number, number + 1)
            try:
                leaves = single.compute()
            except (RuntimeError, ValueError) as error:
                raise type(error)(
                    f"Your callback failed in replication {number}{batch.jobs[0].place}, whose "
                    f"key is jax.random.fold_in(key, {number}). {error}"
                ) from None
            record(single, leaves)


def _count_workers(jobs: list[Job], mesh: Mesh | None) -> int:
    """How many batches may run at once."""
    # Python that a function calls back into need not be safe for threads.
    if any(job.replicator.profile.callbacks for job in jobs):
        return 1
    # Programs whose devices communicate must be started in one order.
    if mesh is not None and (on_cpu() or mesh.is_multi_process):
        return 1
    room = memory_bytes() / 4 / max(1, *(job.replicator.profile.bytes for job in jobs))
    # An accelerator has the next batch waiting while the host stores the last.
    return max(1, int(min(programs_at_once() if on_cpu() else 2, room)))


def _by_replicator(jobs: list[Job]) -> list[list[Job]]:
    """The jobs, in groups that share a program."""
    groups = collections.defaultdict(list)
    for job in jobs:
        groups[id(job.replicator)].append(job)
    return list(groups.values())


def _batches_of(runner: Runner, is_last: bool) -> Iterator[_Batch]:
    """Cuts what a runner's jobs still lack into batches.

    Jobs can share a round only if they lack the same replications. Each batch is sized as it is
    asked for, so that it follows the time that the earlier ones took.
    """
    by_gaps = collections.defaultdict(list)
    for job in runner.jobs:
        by_gaps[tuple(job.results.gaps())].append(job)
    groups = [
        (gaps, jobs[start : start + runner.plan.jobs])
        for gaps, jobs in by_gaps.items()
        for start in range(0, len(jobs), runner.plan.jobs)
        if gaps
    ]
    for position, (gaps, jobs) in enumerate(groups):
        placed = runner.place(jobs)
        # Later jobs keep the cores busy, so only the last one needs to taper off.
        later = 0 if is_last and position == len(groups) - 1 else _ENDLESS
        for first, end in gaps:
            while first < end:
                stop = min(end, first + runner.next_size(end - first + later))
                yield _Batch(jobs, runner, placed, first, stop)
                first = stop
