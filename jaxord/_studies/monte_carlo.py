"""Replicating a statistic of a model's samples."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxord._base.control import is_staging, is_traced
from jaxord._base.errors import read_count
from jaxord._base.platform import by_platform, check_fits
from jaxord._base.progress import progress_bar
from jaxord._models.model import Model, check_key, check_model
from jaxord._studies import identity
from jaxord._studies.checkpoint import Checkpoint, Results, sharing
from jaxord._studies.replication import Design, replicated, run_batch

_ROUNDS_PER_BATCH = 32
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
        statistic: A pure JAX function from one sample to a pytree of arrays. It is traced
            once, as under `jit`, so later changes to a global that it reads are not seen.
        n: The number of rows in a sample. Leave it out for a regression model.
        reps: The number of replications.
        batch_size: The number of replications between visits to the host, over all devices. It
            limits how many are in memory at once; lower it if the statistic needs much memory.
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
    devices = 1 if mesh is None else mesh.size
    width, steps = _plan(model, design, reps, batch_size, devices)
    run = functools.partial(run_batch, design=design, width=width)
    # A statistic's closure can be traced even when the arguments are not.
    closure = jax.make_jaxpr(design.jitted())(design.sample_type(model)).consts
    if is_traced(key, model, closure) or is_staging():
        if checkpoint is not None:
            raise ValueError(
                "checkpoint= writes files, so it cannot be used under jit, vmap or grad."
            )
        steps = max(1, -(-reps // (width * devices)))
        found = run(key, model, np.uint32(0), steps=steps, mesh=mesh, gather=True)
        return jax.tree.map(lambda leaf: leaf[:reps], found)

    outputs = jax.eval_shape(functools.partial(run, steps=1), key, model, np.uint32(0))
    results = Results(reps, jax.tree.leaves(outputs))
    shared = mesh is not None and mesh.is_multi_process
    leads = not shared or jax.process_index() == 0

    def replay(first: int) -> list[np.ndarray]:
        count = max(1, identity.REPLAYED // width)
        return _to_host(run(key, model, np.uint32(first), steps=count))

    saver = None
    if checkpoint is not None:
        with sharing(results) if shared else contextlib.nullcontext():
            if leads:
                saver = Checkpoint(checkpoint, results)
                saver.resume(identity.describe(key, model, design, outputs), replay)

    inputs = (key, model) if mesh is None else replicated((key, model), mesh)
    batch = width * steps * devices
    bar = progress_bar(progress if leads else False, reps, int(results.done.sum()))
    with bar as advance, saver or contextlib.nullcontext():
        for start, stop in results.gaps():
            for first in range(start, stop, batch):
                found = run(*inputs, np.uint32(first), steps=steps, mesh=mesh, gather=shared)
                end = results.put(first, [leaf[: stop - first] for leaf in _to_host(found)])
                if saver is not None:
                    saver.note(first, end)
                advance(end - first)
    return jax.tree.unflatten(jax.tree.structure(outputs), map(jnp.asarray, results.leaves))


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
    if not is_traced(model.info.ok) and not np.all(model.info.ok):
        invalid = ~np.asarray(model.info.ok)
        which = f" in scenarios {np.argwhere(invalid)[:8].tolist()}" if invalid.ndim else ""
        raise ValueError(
            f"The model is invalid{which}: model.info.ok is false. Build it outside jit and vmap "
            "to see why, or leave those scenarios out."
        )
    shape = () if n is None else (read_count("n", n),)
    hashable = statistic if isinstance(statistic, Hashable) else functools.partial(statistic)
    return Design(hashable, shape, model._read_dtype(None))


def _plan(
    model: Model, design: Design, reps: int, batch_size: int | None, devices: int
) -> tuple[int, int]:
    """How many replications a device computes side by side, and how many such rounds per batch."""
    values = max(1, math.prod(design.shape + model._event_shape + np.shape(model.info.ok)))
    check_fits(
        2.0 * values * design.dtype.itemsize, "One replication", "Use stream, or a smaller n."
    )
    width = min(
        max(1, by_platform(cpu=2**16, accelerator=2**25) // values),
        by_platform(cpu=256, accelerator=2**16),
    )
    if batch_size is None:
        # Small samples are cheap, so many rounds can pass before progress needs reporting.
        rounds = by_platform(cpu=2**21, accelerator=2**29) // values
        share = width * max(1, min(_ROUNDS_PER_BATCH, rounds))
    else:
        share = -(-read_count("batch_size", batch_size, 1) // devices)
    share = max(1, min(share, -(-reps // devices)))
    steps = -(-share // width)
    return -(-share // steps), steps
