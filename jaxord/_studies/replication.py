"""Computing a range of replications, on one device or on many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxord._base.arrays import poison
from jaxord._base.compilation import jit_with
from jaxord._models.model import Model, checked_sampler, draw_shape


class Design(NamedTuple):
    """What one replication does, apart from its key and its model."""

    statistic: Callable[[Array], Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    def jitted(self) -> Any:
        """The statistic under `jit`, whose cache lets it be traced once for all its uses."""
        return jax.jit(self.statistic)

    def sample_type(self, model: Model) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape + model._event_shape, self.dtype)


def _replicator(key: Array, model: Model, design: Design) -> Callable[[Array], Any]:
    """The function from a replication's number to its result."""
    if model.info.ok.ndim:  # A grid of scenarios, which share their random numbers.
        return lambda r: jax.vmap(lambda one: _replicator(key, one, design)(r))(model)
    sampler = checked_sampler(model, design.dtype)

    def mark(result: Any) -> Array:
        result = jnp.asarray(result)
        # A statistic of invalid draws can look valid. A boolean has no way to say otherwise.
        return result & model.info.ok if result.dtype == bool else poison(model.info.ok, result)

    def replicate(r: Array) -> Any:
        sample = draw_shape(model, sampler, jax.random.fold_in(key, r), design.shape)
        return jax.tree.map(mark, design.jitted()(sample))

    return replicate


@jit_with("wide", "design", "width", "steps", "mesh", "gather")
def run_batch(
    key: Array,
    model: Model,
    first: Array,
    design: Design,
    width: int,
    steps: int,
    mesh: Mesh | None = None,
    gather: bool = False,
) -> Any:
    """Runs `steps` rounds of `width` replications on each device, from number `first`.

    With a mesh the devices do not communicate, unless `gather` gives each all the results.
    """

    def on_device(key: Array, model: Model, first: Array) -> Any:
        if mesh is not None:
            first += lax.axis_index(mesh.axis_names).astype(jnp.uint32) * (steps * width)
        numbers = first + jnp.arange(steps * width, dtype=jnp.uint32).reshape(steps, width)
        results = lax.map(jax.vmap(_replicator(key, model, design)), numbers)
        results = jax.tree.map(lambda x: x.reshape(steps * width, *x.shape[2:]), results)
        return lax.all_gather(results, mesh.axis_names, tiled=True) if mesh and gather else results

    if mesh is None:
        return on_device(key, model, first)
    # Nothing is shared between devices, so the statistic need not be written for shard_map.
    specs: dict[str, Any] = {
        "in_specs": PartitionSpec(),
        "out_specs": PartitionSpec(None if gather else mesh.axis_names),
    }
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(key, model, first)


def replicated(tree: Any, mesh: Mesh) -> Any:
    """Copies values that every process has to every device of the mesh."""
    sharding = NamedSharding(mesh, PartitionSpec())

    def place(leaf: Any) -> Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                place(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf)
            )
        local = np.asarray(leaf)
        return jax.make_array_from_callback(local.shape, sharding, lambda index: local[index])

    return jax.tree.map(place, tree)
