"""Replicating a statistic of a model's samples."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxord._base.compilation import compiled
from jaxord._base.control import is_traced
from jaxord._base.errors import read_count
from jaxord._base.platform import by_platform, check_fits, memory_bytes
from jaxord._base.progress import progress_bar
from jaxord._base.sizes import as_result, on_device
from jaxord._base.threads import programs_at_once, side_by_side
from jaxord._models.model import Model, check_model
from jaxord._numerics.keys import check_key
from jaxord._studies import identity
from jaxord._studies.checkpoint import Checkpoint, Results, sharing
from jaxord._studies.replication import Design, Statistic, replicated, run_batch

_MOST_REPS = 2**31


def monte_carlo(
    key: Array,
    model: Model,
    statistic: Callable[[Array], Any],
    *,
    n: int | None = None,
    reps: int,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """Computes a statistic on many independent samples, without ever storing the samples.

    Replication `r` is `statistic(model.sample(jax.random.fold_in(key, r), n))`, whatever the
    batch size and the number of devices or processes.

    Args:
        key: A JAX random key.
        model: Any model. A batch of models made with `vmap` is a grid of scenarios, which share
            their random numbers and one compilation.
        statistic: A pure JAX function from one sample to a pytree of arrays. Each call traces it
            once, with the values that it then closes over.
        n: The number of rows in a sample. Leave it out for a regression model.
        reps: The number of replications.
        batch_size: The number of replications between visits to the host, over all devices and
            cores. By default it follows from the memory that the statistic needs.
        mesh: Spreads the replications over all the devices of a mesh. With several processes,
            each makes the same call and gets the whole result.
        progress: Whether to show a tqdm bar. By default, in long interactive runs.
        checkpoint: A directory in which to save results as they come. The same call resumes from
            it, and a larger `reps` extends it. Another study's checkpoint is refused.

    Returns:
        The statistic's pytree, each leaf with a leading axis of length `reps`, and then the axes
        of the grid if there is one.

    Examples:
        >>> model = jo.match([[0.5, 0.5], [0.2, 0.3, 0.5]], 0.3)
        >>> jo.monte_carlo(jax.random.key(0), model, lambda x: x.mean(0), n=50, reps=1000).shape
        (1000, 2)
    """
    key, reps = check_key(key), read_count("reps", reps)
    if reps > _MOST_REPS:
        raise ValueError(f"reps is {reps:,}, and one key gives {_MOST_REPS:,}. Split the key.")
    design = _read_design(model, statistic, n)
    # A statistic's closure can be traced even when the arguments are not.
    traced = is_traced(key, model) or design.statistic.traced
    devices = 1 if mesh is None else mesh.size
    # Python that a statistic calls back into need not be safe for threads.
    workers = 1 if traced or mesh is not None or design.statistic.opaque else programs_at_once()
    width, steps = _plan(model, design, reps, batch_size, devices * workers)
    run = functools.partial(run_batch, design=design, width=width)
    if traced:
        if checkpoint is not None:
            raise ValueError(
                "checkpoint= writes files, so it cannot be used under jit, vmap or grad."
            )
        steps = max(1, -(-reps // (width * devices)))
        found = run(key, model, np.uint32(0), steps=steps, mesh=mesh, gather=True)
        return jax.tree.map(lambda leaf: leaf[:reps], found)

    outputs = run_batch.eval_shape(key, model, np.uint32(0), design, width, steps=1)
    results = Results(reps, jax.tree.leaves(outputs))
    shared = mesh is not None and mesh.is_multi_process
    leads = not shared or jax.process_index() == 0

    def replay(first: int) -> list[np.ndarray]:
        count = max(1, identity.REPLAYED // width)
        return _to_host(run(key, model, np.uint32(first), steps=count))

    with contextlib.ExitStack() as stack:
        saver = None
        if checkpoint is not None:
            with sharing(results) if shared else contextlib.nullcontext():
                if leads:
                    saver = Checkpoint(checkpoint, results)
                    stack.enter_context(saver.opened())
                    saver.resume(identity.describe(key, model, design, outputs), replay)
        advance = stack.enter_context(
            progress_bar(progress if leads else False, reps, int(results.done.sum()))
        )
        if gaps := results.gaps():
            inputs = on_device((key, model)) if mesh is None else replicated((key, model), mesh)
            options = {"design": design, "mesh": mesh, "gather": shared}
            program, share = _fitted(inputs, options, width, steps, min(workers, reps))
            spans = (
                (first, stop)
                for start, stop in gaps
                for first in range(start, stop, share * devices)
            )

            def compute(span: tuple[int, int]) -> tuple[int, list[np.ndarray]]:
                found = _to_host(program(*inputs, np.uint32(span[0])))
                return span[0], [leaf[: span[1] - span[0]] for leaf in found]

            batches = side_by_side(compute, spans, workers)
            for first, leaves in stack.enter_context(contextlib.closing(batches)):
                end = results.put(first, leaves)
                if saver is not None:
                    saver.note(first, end)
                advance(end - first)
    return jax.tree.unflatten(jax.tree.structure(outputs), as_result(results.leaves))


def _fitted(
    inputs: Any, options: dict[str, Any], width: int, steps: int, workers: int
) -> tuple[Any, int]:
    """The batch's program, narrowed until its scratch fits, and a device's replications in it."""
    options = options | {"steps": steps, "copies": workers}
    while True:
        program = compiled(run_batch, *inputs, np.uint32(0), width=width, **options)
        size = workers * program.scratch_bytes
        if width == 1 or size <= memory_bytes() / 4:
            check_fits(size, "A batch of replications", "Make the statistic need less memory.")
            return program.run, width * steps
        width = max(1, int(width * memory_bytes() / 8 / size))


def _to_host(tree: Any) -> list[np.ndarray]:
    return jax.device_get(jax.tree.leaves(tree))


def _read_design(model: Model, statistic: Callable[[Array], Any], n: int | None) -> Design:
    check_model(model)
    if not callable(statistic):
        raise ValueError(f"statistic is {statistic!r}. Give a function of one sample.")
    sized_by_eta = len(model._event_shape) == 2
    if sized_by_eta != (n is None):
        raise ValueError(
            "Leave n out: a regression model's sample size is the number of rows of eta."
            if sized_by_eta
            else "Pass n, the number of rows in each replication's sample."
        )
    if not is_traced(model.info.ok) and not np.asarray(model.info.ok).all():
        invalid = ~np.asarray(model.info.ok)
        which = f" in scenarios {np.argwhere(invalid)[:8].tolist()}" if invalid.ndim else ""
        raise ValueError(
            f"The model is invalid{which}: model.info.ok is false. Build it outside jit and vmap "
            "to see why, or leave those scenarios out."
        )
    shape = () if n is None else (read_count("n", n),)
    dtype = model._read_dtype(None)
    sample = jax.ShapeDtypeStruct(shape + model._event_shape, dtype)
    return Design(Statistic(statistic, sample), shape, dtype)


def _plan(
    model: Model, design: Design, reps: int, batch_size: int | None, devices: int
) -> tuple[int, int]:
    """How many replications a device computes side by side, and how many such rounds per batch."""
    scenarios = math.prod(model._batch_shape)
    values = max(1, math.prod(design.shape + model._event_shape) * scenarios)
    check_fits(
        2.0 * values * design.dtype.itemsize, "One replication", "Use stream, or a smaller n."
    )
    width = min(
        max(1, by_platform(cpu=2**16, accelerator=2**24) // values),
        by_platform(cpu=256, accelerator=2**16),
        max(
            1,
            by_platform(cpu=2**25, accelerator=2**30) // max(1, design.statistic.bytes * scenarios),
        ),
    )
    if batch_size is None:
        # Small samples are cheap, so many rounds can pass before progress needs reporting.
        rounds = by_platform(cpu=2**22, accelerator=2**29) // values
        share = width * max(1, min(by_platform(cpu=64, accelerator=32), rounds))
    else:
        share = -(-read_count("batch_size", batch_size, 1) // devices)
    share = max(1, min(share, -(-reps // devices)))
    steps = -(-share // width)
    return -(-share // steps), steps
