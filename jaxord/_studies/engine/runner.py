"""Compiling the program of some jobs, and running batches of it.

Two sizes are chosen here. The width of a round is fixed in the program, and never follows a timing,
because another width can round differently. The number of rounds in a batch changes no result, so
it follows the clock.
"""

import time
from concurrent import futures
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxord._base.placement import on_device
from jaxord._numerics.keys import is_batchable
from jaxord._runtime.efforts import Effort
from jaxord._runtime.loops import ceil_div, even_size
from jaxord._runtime.platform import check_fits, on_cpu
from jaxord._runtime.threads import cores
from jaxord._studies.engine.batches import (
    Plan,
    batch_program,
    bytes_of_replication,
    has_costly_set_up,
    replicated,
    round_width,
)
from jaxord._studies.engine.jobs import Job
from jaxord._studies.engine.processes import agreed
from jaxord._studies.engine.programs import start_compiling
from jaxord._studies.results import bytes_of

_BATCH_SECONDS = 0.2  # Long beside a visit to the host, and short enough to interrupt.
_SET_UPS = 8  # A batch lasts as long as this many, if they are costly.
_GROWTH = 8  # A batch that was quick by luck must not make the next one very long.
_LONG_RUN = 2e10  # Operations. Below this, XLA's full optimiser costs more time than it saves.
_WIDEST = 2**17  # The most replications in an accelerator's round.
_MOST_WORK = 2**44  # The most operations in an accelerator's round.
_MANY_ROUNDS = 2**12  # From here a second compilation, for wider rounds, pays for itself.
_SUMMED_WORK = 2**30  # The operations, of some 0.1 s, whose results a CPU sums up at once.
_SUMMED_BYTES = 2**25  # Of the results that an accelerator sums up at once.


class Resources(NamedTuple):
    """What a run may use.

    Attributes:
        mesh: The devices, if there are several.
        batch_size: The most replications that may be under way, over all devices and workers.
        workers: How many batches will run at once.
        compilers: The threads that compile, if there are any to spare.
        memory: The bytes of the smallest device.
    """

    mesh: Mesh | None
    batch_size: int | None
    workers: int
    compilers: futures.Executor | None
    memory: float


class Runner:
    """Computes batches of some jobs that have one replicator. It starts compiling at once.

    Attributes:
        jobs: The jobs.
        plan: The shape of its program, which may change until `wait` has returned.
    """

    def __init__(
        self, key: Array, jobs: list[Job], resources: Resources, reps: int | None = None
    ) -> None:
        """The program suits `reps` replications of each job; by default, all that it has."""
        self._key, self.jobs, self._resources = key, jobs, resources
        self._devices = resources.mesh.size if resources.mesh else 1
        self._reps = max(1, ceil_div(reps or len(jobs[0].results), self._devices))  # On a device.
        self._rounds, self._quickest = 1, np.inf  # Of the next batch; the seconds of any so far.
        self._start(self._first_capacity())

    def _first_capacity(self) -> int:
        """How many replications a round may hold, before the compiler has said what they need."""
        profile = self.jobs[0].replicator.profile
        if not is_batchable(self._key):
            return 1
        if on_cpu() or profile.callbacks:
            return round_width(profile, self._reps)
        return self._accelerator_capacity(profile.bytes + bytes_of_replication(profile))

    def _accelerator_capacity(self, bytes_each: float) -> int:
        """How many replications of this size an accelerator should take in one round."""
        work = self.jobs[0].replicator.profile.work
        limits = self._resources.memory / 8 / max(1, bytes_each), _MOST_WORK / max(1, work)
        return max(1, int(min(_WIDEST, *limits)))

    def _start(self, capacity: int) -> None:
        """Starts compiling the program whose rounds hold at most `capacity` replications."""
        job, resources = self.jobs[0], self._resources
        self._capacity, self.plan = capacity, self._planned(capacity)
        self._compiled = start_compiling(
            batch_program(job.replicator, job.results.shapes, self.plan, job.results.reducer),
            (*self.place(self.jobs[:1]), np.zeros(3, np.uint32)),
            snapshot=job.replicator.snapshot,
            known_as=(job.replicator.key, self.plan, job.results.reducer),
            effort=self._effort(),
            pool=resources.compilers,
        )

    def _planned(self, capacity: int) -> Plan:
        """The shape of a program whose rounds hold at most `capacity` replications."""
        job, (mesh, batch_size, workers, *_) = self.jobs[0], self._resources
        is_reduced = job.results.reducer is not None
        outcome_bytes = bytes_of(job.results.shapes)

        # The most replications of one job that a device keeps between two visits to the host.
        most_kept, most_bytes = (2**18, 2**22) if is_reduced else (2**16, 2**20)
        kept = min(most_kept, most_bytes // max(1, outcome_bytes))
        if batch_size is not None:
            allowed = ceil_div(batch_size, self._devices * workers)
            capacity, kept = min(capacity, allowed), min(kept, allowed)

        width, jobs = capacity, 1
        if is_reduced and on_cpu():
            # The whole buffer is summed up, full or not, so it must not dwarf a batch.
            kept = min(kept, int(_SUMMED_WORK // max(1, job.replicator.profile.work)))
        if not on_cpu():
            # A round is large, so it is cut to what was asked for, and then filled with more jobs.
            width = even_size(self._reps, capacity)
            if not job.replicator.profile.callbacks:
                jobs = even_size(len(self.jobs), capacity // width)
            if is_reduced:  # Only sums are fetched, so a batch can take many rounds.
                kept = min(self._reps, _SUMMED_BYTES // (jobs * outcome_bytes))
            elif capacity == 1:
                kept = min(kept, self._reps)
            else:  # A batch's whole buffer is fetched, full or not, so it holds one round.
                kept = width
        gather = mesh is not None and mesh.is_multi_process
        return Plan(width, jobs, max(1, kept // width), mesh, gather)

    def _effort(self) -> Effort:
        """How hard XLA should optimise, and whether it should split kernels over the cores."""
        if self.jobs[0].replicator.profile.work * self._reps * len(self.jobs) < _LONG_RUN:
            return "light"
        return "one core" if self._resources.workers >= cores() else "wide"

    def wait(self) -> None:
        """Waits for the program, and compiles again if its scratch calls for another width.

        Rounds are narrowed until they fit. On an accelerator, a long run may first widen them once.
        """
        may_widen = not on_cpu() and self.plan.width > 1
        memory = self._resources.memory
        while True:
            per_round = self.plan.width * self.plan.jobs
            scratch = self._scratch(per_round)
            is_long = self._reps * len(self.jobs) > _MANY_ROUNDS * per_round
            if scratch > memory / 4 and per_round > 1:
                self._start(max(1, int(per_round * memory / 8 / scratch)))
            elif may_widen and is_long:
                capacity = self._accelerator_capacity(scratch / per_round)
                if capacity >= 2 * self._capacity:
                    self._start(capacity)
            else:
                break
            may_widen = False
        check_fits(scratch, "A batch of replications", "Make each replication need less memory.")

    def _scratch(self, per_round: int) -> float:
        """The memory that the workers need together, on the device that needs most."""
        reported = self._compiled.result().scratch_bytes
        unreported = 0 if on_cpu() else per_round * self.jobs[0].replicator.profile.workspace
        return agreed(np.max, self._resources.workers * (reported + unreported), self.plan.mesh)

    def is_compiling(self, patience: float) -> bool:
        """Whether the program is still not ready after so many seconds."""
        return not futures.wait([self._compiled], patience).done

    def place(self, jobs: list[Job]) -> tuple[Any, ...]:
        """The program's arguments for some jobs that share a round, on their devices."""
        # The program takes a fixed number of jobs, so the last one fills any places that are left.
        jobs = jobs + jobs[-1:] * (self.plan.jobs - len(jobs))
        inputs = _stacked([job.inputs for job in jobs]) if self.plan.jobs > 1 else jobs[0].inputs
        arguments = (self._key, inputs, _stacked([job.results.reference for job in jobs]))
        mesh = self.plan.mesh
        return on_device(arguments) if mesh is None else replicated(arguments, mesh)

    def next_size(self, left: int) -> int:
        """How many of the replications that are left the next batch should take."""
        per_round = self.plan.width * self._devices
        # The last batches shrink, so that the cores finish together.
        rounds = min(self._rounds, ceil_div(left, per_round * self._resources.workers))
        if self.plan.gather and self.plan.room > 1:
            from jax.experimental import multihost_utils

            # Every process must make the same call, whatever its clock says.
            rounds = int(multihost_utils.broadcast_one_to_all(np.int32(rounds)))
        return rounds * per_round

    def compute(self, placed: tuple[Any, ...], first: int, end: int) -> list[np.ndarray]:
        """Runs a range of replications. Any thread may call this.

        The leaves have the axes `(job, replication)`, or `(job, device)` if they were reduced.
        """
        width = self.plan.width
        rounds = ceil_div(end - first, width * self._devices)
        began = time.perf_counter()
        # An explicit transfer would be most of the time for which a batch holds Python's lock.
        with jax.transfer_guard_host_to_device("allow"):
            found = self._compiled.result()(*placed, np.array([first, rounds, end], np.uint32))
        leaves = [leaf.swapaxes(0, 1) for leaf in jax.device_get(found)]
        # The next batch gets as many rounds as this one would have managed in the target time.
        spent, target = max(time.perf_counter() - began, 1e-6), _BATCH_SECONDS
        if has_costly_set_up(self.jobs[0].replicator.profile, width):  # Each batch repeats that.
            self._quickest = min(self._quickest, spent)
            target = max(target, _SET_UPS * self._quickest)
        wanted = rounds * target / spent
        self._rounds = max(1, min(int(wanted), _GROWTH * self._rounds, self.plan.room))
        if self.jobs[0].results.reducer is not None:
            return leaves

        def filled(leaf: np.ndarray) -> np.ndarray:
            """Joins the devices' results, without the unused end of each one's buffer."""
            shape = (len(leaf), self._devices * rounds * width, *leaf.shape[3:])
            return leaf[:, :, : rounds * width].reshape(shape)[:, : end - first]

        return list(map(filled, leaves))

    def share_of_device(self, first: int, end: int) -> int:
        """How many replications each device takes of a batch."""
        return ceil_div(end - first, self.plan.width * self._devices) * self.plan.width


def _stacked(trees: list[Any]) -> Any:
    """Stacks equal pytrees along a new first axis: on the host, so that nothing is compiled."""

    def stack(*leaves: Any) -> Any:
        is_key = jax.dtypes.issubdtype(jax.typeof(leaves[0]).dtype, jax.dtypes.prng_key)
        if is_key:
            return jax.numpy.stack(leaves)
        return np.stack(jax.device_get(leaves)).astype(jax.typeof(leaves[0]).dtype)

    return jax.tree.map(stack, *trees)
