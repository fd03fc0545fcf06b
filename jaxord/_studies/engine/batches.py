"""The programs that compute a range of replications, on one device or on many.

A *round* is the replications that a device computes side by side, and a *batch* is the rounds
between two visits to the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxord._numerics.keys import fold_in, is_batchable
from jaxord._runtime.loops import ceil_div, even_size
from jaxord._runtime.platform import by_platform
from jaxord._studies.engine.jobs import Replicator
from jaxord._studies.snapshot import Outcome
from jaxord._tracing.lapack import one_matrix_at_a_time
from jaxord._tracing.operations import Profile
from jaxord._tracing.rewriting import with_fixed_work_done

_CALLBACK_WIDTH = 64  # Enough to hide the fixed cost of a call to SciPy.
_SLIGHT_WORK = 2**24


class Plan(NamedTuple):
    """The shape of a batch's program.

    Attributes:
        width: The replications of each job in a round.
        jobs: The jobs that share a round. If there are several, their inputs are stacked.
        room: The most rounds in a batch.
        mesh: The devices, if there are several.
        gather: Whether each device gets all the results, as several processes need.
    """

    width: int
    jobs: int
    room: int
    mesh: Mesh | None
    gather: bool


def bytes_of_replication(profile: Profile) -> int:
    return profile.bytes + by_platform(cpu=0, accelerator=profile.workspace)


def has_costly_set_up(profile: Profile, width: int) -> bool:
    """Whether what replications share, such as a traced model's outcomes, outweighs a round."""
    return not profile.callbacks and profile.fixed_work > max(width * profile.work, _SLIGHT_WORK)


def round_width(profile: Profile, reps: int) -> int:
    """How many replications fill a device, but fit its cache and take a fraction of a second.

    Arithmetic can round differently in another width, so it never depends on a timing. `reps`
    matters only to callbacks, where every spare replication costs the user's time.
    """
    if profile.callbacks == "sequential":
        return 1
    # On the number of replications; and on the values, the bytes and the work of a round.
    limits = (
        by_platform(cpu=256, accelerator=2**16),
        by_platform(cpu=2**17, accelerator=2**24) / max(1, profile.values),
        by_platform(cpu=2**25, accelerator=2**30) / max(1, bytes_of_replication(profile)),
        by_platform(cpu=2**26, accelerator=2**36) / max(1, profile.work),
    )
    width = max(1, int(min(limits)))
    return even_size(reps, min(width, _CALLBACK_WIDTH)) if profile.callbacks else width


def _round(key: Array, inputs: object, replicator: Replicator, width: int, first: Array) -> Outcome:
    """The outcomes of `width` replications, from the number of the first."""
    from_key = replicator.bind(inputs)

    def replicate(number: Array) -> Outcome:
        return from_key(fold_in(key, number))

    numbers = first + jnp.arange(width, dtype=jnp.uint32)
    # Without vmap, loops and branches stay cheap; but a callback may expect the extra axis.
    if is_batchable(key) and (width > 1 or replicator.profile.callbacks):
        return jax.vmap(replicate)(numbers)
    return lax.map(replicate, numbers)


def _on_each_device(
    function: Callable[..., Any], mesh: Mesh | None, gather: bool, *arguments: object
) -> Any:
    """Joins the results of `function(index of the device, *arguments)`.

    The devices do not communicate, unless `gather` gives each all the results.
    """
    function = one_matrix_at_a_time(function)
    if mesh is None:
        return function(np.uint32(0), *arguments)

    def share_of_device(*arguments: object) -> Any:
        results = function(lax.axis_index(mesh.axis_names).astype(jnp.uint32), *arguments)
        return lax.all_gather(results, mesh.axis_names, tiled=True) if gather else results

    # Nothing is shared between devices, so the user's function need not be written for shard_map.
    joined = PartitionSpec(None if gather else mesh.axis_names)
    specs: dict[str, Any] = {"in_specs": PartitionSpec(), "out_specs": joined}
    return jax.shard_map(share_of_device, mesh=mesh, check_vma=False, **specs)(*arguments)


def batch_program(
    replicator: Replicator, shapes: Outcome, plan: Plan, reduce: Callable[..., Any] | None
) -> Callable[..., Any]:
    """Returns the function `(key, inputs, references, span)` that computes a batch.

    `span` is `[first, rounds, end]`: the number of the first replication, how many rounds each
    device runs, and the number after the last replication. It is an argument rather than a
    constant, so batches can grow and shrink without another compilation.

    The function returns the leaves of the outcomes, with the axes `(device, job, replication)`. The
    last axis has space for `plan.room` rounds, of which the first `rounds` are filled. If there is
    a `reduce(outcomes, counted, reference)`, it sums that axis up; `counted` marks the places that
    hold a replication that was asked for.
    """
    width, room = plan.width, plan.room

    def on_one_device(device: Array, key: Array, inputs: Any, references: Any, span: Array) -> Any:
        """Runs this device's share of the batch, which follows that of the device before it."""
        rounds, end = span[1], span[2]
        start = span[0] + device * rounds * width

        def compute(step: Any) -> Outcome:
            def of_job(inputs: object) -> Outcome:
                return _round(key, inputs, replicator, width, start + step * width)

            if plan.jobs > 1:
                return jax.vmap(of_job)(inputs)
            return jax.tree.map(lambda leaf: leaf[None], of_job(inputs))

        def store(step: Array, stored: Outcome) -> Outcome:
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_slice_in_dim(old, new, step * width, 1),
                stored,
                in_loop(step),
            )

        if room == 1:
            found = compute(np.uint32(0))
        else:
            is_split = has_costly_set_up(replicator.profile, width)
            in_loop = with_fixed_work_done(compute, np.uint32(0)) if is_split else compute
            size = (plan.jobs, room * width)
            empty = jax.tree.map(lambda leaf: jnp.zeros(size + leaf.shape, leaf.dtype), shapes)
            found = lax.fori_loop(np.uint32(0), rounds, store, empty)
        if reduce is not None:
            place = jnp.arange(room * width, dtype=jnp.uint32)
            counted = (place < rounds * width) & (start + place < end)
            found = jax.vmap(reduce, (0, None, 0))(found, counted, references)
        return jax.tree.map(lambda leaf: leaf[None], jax.tree.leaves(found))

    def run_batch(key: Array, inputs: object, references: object, span: Array) -> list[Array]:
        return _on_each_device(on_one_device, plan.mesh, plan.gather, key, inputs, references, span)

    return run_batch


def run_all(
    key: Array, inputs: object, *, replicator: Replicator, reps: int, width: int, mesh: Mesh | None
) -> Outcome:
    """Computes every replication in one differentiable loop, for use under `jit` or `grad`.

    Nothing visits the host, so there are no batches. Spare replications fill the last round, and
    are cut off at the end.
    """
    share = max(1, ceil_div(reps, mesh.size if mesh else 1))
    width = even_size(share, width)
    rounds = ceil_div(share, width)

    def on_one_device(device: Array, key: Array, inputs: object) -> Outcome:
        firsts = (device * rounds + jnp.arange(rounds, dtype=jnp.uint32)) * width
        results = lax.map(lambda first: _round(key, inputs, replicator, width, first), firsts)
        return jax.tree.map(lambda leaf: leaf.reshape(rounds * width, *leaf.shape[2:]), results)

    @jax.jit
    def run(key: Array, inputs: object) -> Outcome:
        results = _on_each_device(on_one_device, mesh, True, key, inputs)
        return jax.tree.map(lambda leaf: leaf[:reps], results)

    return run(key, inputs)


def replicated(tree: object, mesh: Mesh) -> Any:
    """Copies a pytree to every device of the mesh. Each process must hold the same values."""
    sharding = NamedSharding(mesh, PartitionSpec())

    def place(leaf: Array) -> Array:
        if jax.typeof(leaf).weak_type:  # A Python float must stay one, or types would change.
            return jax.device_put(np.asarray(leaf).item(), sharding)
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                place(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf)
            )
        local = np.asarray(jax.device_get(leaf))
        return jax.make_array_from_callback(local.shape, sharding, lambda index: local[index])

    return jax.tree.map(place, tree)
