"""Replicating a statistic of a model's samples."""

import math
import os
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxord._base.errors import read_count
from jaxord._base.limits import check_result
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced, on_device
from jaxord._models.model import Model
from jaxord._numerics.keys import check_key
from jaxord._runtime.platform import check_fits, on_the_platform_of_its_mesh
from jaxord._sampling.blocks import draw_shape
from jaxord._sampling.drawable import check_model
from jaxord._studies.checkpoints.checkpoint import Checkpoint
from jaxord._studies.checkpoints.identity import Identity, identify, structure_of
from jaxord._studies.checkpoints.store import Store
from jaxord._studies.checkpoints.stored import Entry
from jaxord._studies.engine.batches import round_width, run_all
from jaxord._studies.engine.jobs import Job, read_reps
from jaxord._studies.engine.running import Engine
from jaxord._studies.failures import health_of, report
from jaxord._studies.results import KeptResults, bytes_of, check_results_fit
from jaxord._studies.row_function import untraced
from jaxord._studies.snapshot import Outcome, Snapshot, marked
from jaxord._tracing.operations import Profile

_WORK_OF_A_DRAW = 100  # Operations, for each value of a sample.
_GIVE_IT_A_KEY = (
    "A statistic gets no key: use jaxord.study, whose function gets one for each replication, or "
    "make what is random one more variable of the model."
)


@on_the_platform_of_its_mesh
def monte_carlo(
    key: Array,
    model: Model,
    statistic: Callable[[Array], Any],
    *,
    n: int | None = None,
    reps: int,
    dtype: DTypeLike | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """Computes a statistic on many independent samples, without ever storing the samples.

    Replication `r` is `statistic(model.sample(jax.random.fold_in(key, r), n))`, up to rounding,
    whatever the batch size and the number of devices or processes.

    Args:
        key: A JAX random key.
        model: Any model. A batch of models made with `vmap` is a grid of scenarios, which share
            their random numbers and one compilation.
        statistic: A pure JAX function from one sample to a pytree of arrays. Each call traces it
            once, with the values that it then closes over.
        n: The number of rows in a sample. Leave it out for a regression model.
        reps: The number of replications.
        dtype: The type of the samples, as for `sample`.
        batch_size: The most replications between visits to the host, over all devices and
            cores. By default it follows from the time and memory that the statistic needs.
        mesh: Spreads the replications over all the devices of a mesh. With several processes,
            each makes the same call and gets the whole result.
        progress: Whether to show a tqdm bar. By default, in long interactive runs.
        checkpoint: A directory in which to save results as they come. The same call resumes from
            it, and a larger `reps` extends it. Another study's checkpoint is refused.

    Returns:
        The statistic's pytree, each leaf with a leading axis of length `reps`, and then the axes
        of the grid if there is one.

    Raises:
        ValueError: If the results would not fit in memory, or the checkpoint is damaged, in use, or
            from another study.

    Examples:
        >>> model = jo.match([[0.5, 0.5], [0.2, 0.3, 0.5]], 0.3)
        >>> jo.monte_carlo(jax.random.key(0), model, lambda x: x.mean(0), n=50, reps=1000).shape
        (1000, 2)
    """
    key, reps = check_key(key), read_reps(reps)
    if batch_size is not None:
        batch_size = read_count("batch_size", batch_size, 1)
    replicator = _read_replicator(model, statistic, n, dtype)
    # A statistic's closure can be traced even when the arguments are not.
    if is_traced(key, model) or replicator.snapshot.traced:
        if checkpoint is not None:
            raise ValueError(
                "checkpoint= writes files, so it cannot be used under jit, vmap or grad."
            )
        width = min(round_width(replicator.profile, reps), batch_size or max(1, reps))
        outcomes = run_all(key, model, replicator=replicator, reps=reps, width=width, mesh=mesh)
        return outcomes.result

    in_one_scenario = replicator.snapshot.outputs
    shapes = in_one_scenario._replace(
        result=jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(model._batch_shape + leaf.shape, leaf.dtype),
            in_one_scenario.result,
        )
    )
    remedy = "Return less from each replication, or use jaxord.study with keep=False."
    check_results_fit(reps, [shapes], remedy)
    check_fits(float(reps) * bytes_of(shapes.result), f"Returning {reps:,} results", remedy)
    results = KeptResults(reps, shapes)

    def plain_call(number: int) -> None:
        if not model._batch_shape:
            sample = model.sample(jax.random.fold_in(key, number), replicator.shape, dtype=dtype)
            untraced(statistic)(sample)

    job = Job(replicator, model, results, plain_call=plain_call)
    engine, saver = Engine(key, [job], mesh, batch_size), None
    if checkpoint is not None:
        entry = Entry(job, _identify(key, model, replicator, shapes), engine.replay)
        saver = Checkpoint(Store(checkpoint), [entry])
    engine.run(progress, saver)
    # NaN is the user's own to judge here, since no table leaves it out.
    report([health_of(results)._replace(is_lost=False)], [job])
    return on_device(results.outcomes().result)


class _StatisticOfSample(NamedTuple):
    """The `Replicator` of `monte_carlo`: it draws a sample in each scenario, for the statistic.

    Attributes:
        snapshot: The statistic.
        shape: The shape that `sample` is asked for: `(n,)`, or `()` for a regression.
        dtype: The type of the draws.
        values: How many values one sample has.
        scenarios: How many models the batch has.
    """

    snapshot: Snapshot
    shape: tuple[int, ...]
    dtype: np.dtype
    values: int
    scenarios: int

    @property
    def profile(self) -> Profile:
        statistic = self.snapshot.profile
        return statistic._replace(
            work=(statistic.work + _WORK_OF_A_DRAW * self.values) * self.scenarios,
            values=self.values * self.scenarios,
            bytes=statistic.bytes * self.scenarios,
            workspace=statistic.workspace * self.scenarios,
            draws=(statistic.draws + self.values) * self.scenarios,
        )

    @property
    def key(self) -> Hashable:
        return self.snapshot.key, self.shape, self.dtype

    def bind(self, model: Model) -> Callable[[Array], Outcome]:
        """The function from a key to the outcome, for one model or for a batch of them."""

        def on_the_grid(key: Array) -> Outcome:
            """The scenarios share their random numbers."""
            result, notes = jax.vmap(lambda one: self.bind(one)(key))(model)
            return Outcome(result, jnp.bitwise_or.reduce(notes))

        if model._batch_shape:
            return on_the_grid
        sampler, ok = model._checked_sampler(self.dtype), model.info.ok

        def replicate(key: Array) -> Outcome:
            result, notes = self.snapshot.call(draw_shape(model, sampler, key, self.shape))
            return Outcome(noted(marked(ok, result), {Note.INVALID_MODEL: ~ok}), notes)

        return replicate


def _read_replicator(
    model: Model, statistic: Callable[[Array], Any], n: int | None, dtype: DTypeLike | None = None
) -> _StatisticOfSample:
    """Checks `monte_carlo`'s arguments, and traces the statistic on one sample."""
    check_model(model)
    model._forbid_lost_derivative()
    if not callable(statistic):
        raise ValueError(f"statistic is {statistic!r}. Give a function of one sample.")
    sized_by_eta = len(model._event_shape) == 2
    if sized_by_eta != (n is None):
        raise ValueError(
            "Leave n out: a regression model's sample size is the number of rows of eta."
            if sized_by_eta
            else "Pass n, the number of rows in each replication's sample."
        )
    if not is_traced(model.info.ok) and (invalid := ~jax.device_get(model.info.ok)).any():
        which = f" in scenarios {np.argwhere(invalid)[:8].tolist()}" if invalid.ndim else ""
        raise ValueError(
            f"The model is invalid{which}: model.info.ok is false. Build it outside jit and vmap "
            "to see why, or leave those scenarios out."
        )
    shape = () if n is None else (read_count("n", n),)
    sample = jax.ShapeDtypeStruct(shape + model._event_shape, model._read_dtype(dtype))
    scenarios = math.prod(model._batch_shape)
    size = 2.0 * sample.size * scenarios * sample.dtype.itemsize
    check_fits(size, "One replication", "Use stream, or a smaller n.")

    def checked(x: Array) -> Any:
        check_result("statistic", result := statistic(x))
        return result

    snapshot = Snapshot(checked, sample, remedy=_GIVE_IT_A_KEY)
    return _StatisticOfSample(snapshot, shape, sample.dtype, sample.size, scenarios)


def _identify(key: Array, model: Model, replicator: _StatisticOfSample, shapes: object) -> Identity:
    fields = {
        "n": list(replicator.shape),
        "dtype": replicator.dtype.name,
        "model": structure_of(model),
    }
    return identify(key, replicator.snapshot, shapes, [model], "statistic", **fields)
