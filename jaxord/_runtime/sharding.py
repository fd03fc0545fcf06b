"""Running our code on arrays that are sharded along a mesh's Explicit axes.

Such an array's sharding is part of its type, and JAX raises at any operation whose result could be
laid out in more than one way. Our code names no layouts. So we gather the arrays, give each device
its rows, or leave the layout to the compiler.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def explicit_mesh(*trees: object) -> Any:
    """The mesh of the first array whose mesh has Explicit axes; `None` if there is none."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def unsharded(tree: T) -> T:
    """Gives every device all of each array that is split along Explicit axes."""
    mesh = explicit_mesh(tree)
    if mesh is None:
        return tree
    return jax.sharding.reshard(tree, NamedSharding(mesh, PartitionSpec()))


def placed(function: Callable[..., T], sharding: NamedSharding | None) -> Callable[..., T]:
    """Gives a function's result this sharding, and lets the compiler work back from that."""
    if sharding is None:
        return function
    if not sharding.mesh.explicit_axes:
        return lambda *args: jax.lax.with_sharding_constraint(function(*args), sharding)
    return jax.sharding.auto_axes(function, out_sharding=sharding)


def by_rows(function: Callable[[Any, jax.Array], jax.Array], shared: Any, x: Any) -> jax.Array:
    """`function(shared, x)`, with a result for each row. Each device takes its own rows of `x`."""
    mesh = explicit_mesh(x) if isinstance(x, jax.Array) else None
    if mesh is None:
        return function(shared, x)
    rows = PartitionSpec(*jax.typeof(x).sharding.spec[: x.ndim - 1])
    x = jax.sharding.reshard(x, NamedSharding(mesh, rows))
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), rows), "out_specs": rows}
    return jax.shard_map(function, mesh=mesh, check_vma=False, **specs)(unsharded(shared), x)


def with_auto_axes(function: Callable[..., T], args: Any, kwargs: Any) -> T:
    """Calls a function with the layout left to the compiler, if an argument has Explicit axes.

    JAX cannot batch a `while_loop` along an Explicit axis.
    """
    mesh = explicit_mesh(args, kwargs)
    if mesh is None:
        # JAX caches traces by the mesh that is set, and sets even an empty one in derivative
        # rules. Setting it here too lets a function and its derivative share one trace.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return function(*args, **kwargs)
    leaves, structure = jax.tree.flatten((args, kwargs))
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    def call(arrays: dict[int, jax.Array]) -> T:
        merged = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
        args, kwargs = jax.tree.unflatten(structure, merged)
        return function(*args, **kwargs)

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(arrays)
