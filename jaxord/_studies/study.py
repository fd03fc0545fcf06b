"""Running any function of a key over the rows of a design."""

import functools
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxord._base.arrays import contents
from jaxord._base.placement import is_traced
from jaxord._numerics.keys import check_key
from jaxord._runtime.platform import check_fits, on_the_platform_of_its_mesh
from jaxord._studies.checkpoints.rows import RowCheckpoint
from jaxord._studies.design import Design, Row, read_design
from jaxord._studies.engine.batches import round_width, run_all
from jaxord._studies.engine.jobs import Job, read_reps
from jaxord._studies.engine.running import Engine
from jaxord._studies.failures import health_of, report
from jaxord._studies.quantities import blank, parts_of
from jaxord._studies.results import KeptResults, check_results_fit
from jaxord._studies.row_function import RowFunction, trace_rows, untraced
from jaxord._studies.summary import check_level
from jaxord._studies.summed import SummedResults
from jaxord._studies.tables import Study, filled
from jaxord._studies.truths import TruthOfRow, read_truths


@on_the_platform_of_its_mesh
def study(
    key: Array,
    replicate: Callable[..., Any],
    design: Design | None = None,
    *,
    reps: int,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    truth: TruthOfRow = None,
    level: float = 0.95,
    keep: bool = True,
) -> Study:
    """Runs a simulation study: many replications of each row of a design.

    Replication `r` of a row is `replicate(jax.random.fold_in(key, r), **row)`, up to rounding,
    however the work is batched. So the rows share their random numbers, which sharpens comparisons
    between them.

    Args:
        key: A JAX random key.
        replicate: A pure JAX function of a key and a row's values, which returns any pytree.
        design: A dict of factors, which are crossed with the first varying slowest; or a frame of
            rows. A factor is a list, or a dict from labels to values. Integers, booleans, text
            and `None` stay Python values, so they can set shapes, and each has its own program.
            Floats, arrays and models are traced, and share one. A factor with any float is all
            floats.
        reps: The number of replications of each row.
        mesh: As for `monte_carlo`.
        progress: Whether to show a tqdm bar. By default, in long interactive runs.
        checkpoint: A directory in which to save results as they come. A later call computes only
            the rows and the replications that are new. A changed function is refused.
        truth: The true values that `summarize` uses by default, in any form that it takes.
        level: The confidence level that it uses by default.
        keep: With `False`, the results are summed up on the device, and only their summary is
            kept. Memory is then constant, however many replications there are.

    Returns:
        The results, by row. A row in which most replications fail gets a warning that says why,
        and so does whatever a concrete call would have warned of.

    Raises:
        ValueError: If the function does not fit the design, or the results would not fit in memory.
            Also at the first replication whose data a concrete call would refuse.

    Examples:
        >>> def mean(key, n, shift):
        ...     return shift + jax.random.normal(key, (n,)).mean()
        >>> found = jo.study(jax.random.key(0), mean, {"n": [9, 99], "shift": [0, 0.5]}, reps=500)
        >>> found.design[1], found[1].shape
        ({'n': 9, 'shift': 0.5}, (500,))
    """
    key, reps, rows = check_key(key), read_reps(reps, 1), read_design(design)
    level, functions = check_level(level), trace_rows(replicate, key, rows)
    if is_traced(key, [row.traced for row in rows]) or any(f.snapshot.traced for f in functions):
        if checkpoint is not None or not keep:
            raise ValueError("checkpoint= and keep=False cannot be used under jit, vmap or grad.")
        outcomes = [
            run_all(
                key,
                row.traced,
                replicator=f,
                reps=reps,
                width=round_width(f.profile, reps),
                mesh=mesh,
            )
            for row, f in zip(rows, functions, strict=True)
        ]
        return Study(rows, outcomes, truth, level)

    jobs = make_jobs(key, replicate, rows, functions, reps, truth, level, keep)
    # Equal rows share a job, which runs once.
    distinct = list({id(job): (row, job) for row, job in zip(rows, jobs, strict=True)}.values())
    engine = Engine(key, [job for _, job in distinct], mesh)
    saver = (
        None
        if checkpoint is None
        else RowCheckpoint(checkpoint, key, replicate, engine.replay, distinct)
    )
    engine.run(progress, saver)
    report([health_of(job.results) for _, job in distinct], [job for _, job in distinct])
    results: Any = [
        job.results.outcomes() if isinstance(job.results, KeptResults) else job.results
        for job in jobs
    ]
    return Study(rows, results, truth, level)


def make_jobs(
    key: Array,
    replicate: Callable[..., Any],
    rows: list[Row],
    functions: list[RowFunction],
    reps: int,
    truth: TruthOfRow = None,
    level: float = 0.95,
    keep: bool = True,
) -> list[Job]:
    """Each row's job. Rows have one job only if they have one program and the same values."""
    largest = max(function.profile.largest_bytes for function in functions)
    check_fits(largest, "One replication", "Use smaller sizes in the design.")
    if keep:
        remedy = "Pass keep=False, which keeps only the summary; or return less."
        check_results_fit(reps, [function.snapshot.outputs for function in functions], remedy)

    def plain_call(row: Row, number: int) -> object:
        # The function has had its floats as arrays, and may use their methods.
        values = {k: np.float64(x) if type(x) is float else x for k, x in row.values.items()}
        return untraced(replicate)(jax.random.fold_in(key, number), **values)

    known: dict[Hashable, Job] = {}
    jobs = []
    # A mistake in the truth is better found before the run.
    needs_truths = truth is not None or not keep
    measured = set(functions) if needs_truths else ()
    parts = {function: parts_of(blank(function.snapshot.outputs.result)) for function in measured}
    of_all_rows = [part for each in parts.values() for part in each]
    for row, function in zip(rows, functions, strict=True):
        shapes, truths = function.snapshot.outputs, []
        if needs_truths:
            truths = filled(read_truths(truth, row, parts[function], of_all_rows), parts[function])
        # Sums depend on the truth, whereas kept results can be measured against any.
        arrays = [*row.traced] if keep else [*row.traced, *truths]
        name = (id(function), *map(contents, arrays))
        if name not in known:
            results = (
                KeptResults(reps, shapes) if keep else SummedResults(reps, shapes, truths, level)
            )
            known[name] = Job(
                function, row.traced, results, row.place, functools.partial(plain_call, row)
            )
        jobs.append(known[name])
    return jobs
