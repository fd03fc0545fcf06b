"""Computing a range of replications, on one device or on many."""

import hashlib
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxord._base.arrays import poison
from jaxord._base.control import is_staging, is_traced
from jaxord._models.blocks import draw_shape
from jaxord._models.model import Model
from jaxord._numerics.keys import is_batchable


class Statistic:
    """A statistic as it is now, with the values that it closes over.

    Two are equal if their programs are, so an unchanged one is not compiled again.
    """

    def __init__(self, function: Callable[[Array], Any], sample: jax.ShapeDtypeStruct) -> None:
        # A new function, because JAX would answer for an old one from its cache.
        self.jitted = jax.jit(lambda x: function(x))
        jaxpr, outputs = jax.make_jaxpr(self.jitted, return_shape=True)(sample)
        self.bytes = sum(sorted(_sizes(jaxpr.jaxpr))[-3:])  # Roughly what it holds at once.
        self.traced = is_traced(jaxpr.consts) or is_staging()
        text = "" if self.traced else self.jitted.lower(sample).as_text()
        # Without the names of its functions, so that renaming one does not orphan a checkpoint.
        symbols: dict[str, int] = {}
        text = re.sub(
            r"(?<=module )@\S+|(?:(?<=private )|(?<= call )|(?<=\.call ))@[^\s(]+",
            lambda found: f"@{symbols.setdefault(found[0], len(symbols))}",
            text,
        )
        self.program = hashlib.sha256(text.encode()).hexdigest()
        self.opaque = re.search(r"custom_call @\S*callback", text) is not None
        unknown = self.traced or self.opaque
        self._identity = object() if unknown else (self.program, jax.tree.structure(outputs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Statistic) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def _sizes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        arrays = (variable.aval for variable in equation.outvars if hasattr(variable.aval, "dtype"))
        yield from (array.size * array.dtype.itemsize for array in arrays)
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _sizes(inner)


class Design(NamedTuple):
    """What one replication does, apart from its key and its model."""

    statistic: Statistic
    shape: tuple[int, ...]
    dtype: np.dtype


def _replicator(key: Array, model: Model, design: Design) -> Callable[[Array], Any]:
    """The function from a replication's number to its result."""
    if model.info.ok.ndim:  # A grid of scenarios, which share their random numbers.
        return lambda r: jax.vmap(lambda one: _replicator(key, one, design)(r))(model)
    sampler = model._checked_sampler(design.dtype)

    def mark(result: Any) -> Array:
        result = jnp.asarray(result)
        # A statistic of invalid draws can look valid. A boolean has no way to say otherwise.
        return result & model.info.ok if result.dtype == bool else poison(model.info.ok, result)

    def replicate(r: Array) -> Any:
        sample = draw_shape(model, sampler, jax.random.fold_in(key, r), design.shape)
        return jax.tree.map(mark, design.statistic.jitted(sample))

    return replicate


@partial(jax.jit, static_argnames=("design", "width", "steps", "mesh", "gather"))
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
        replicate = _replicator(key, model, design)
        side_by_side = jax.vmap(replicate) if is_batchable(key) else partial(lax.map, replicate)
        results = lax.map(side_by_side, numbers)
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
