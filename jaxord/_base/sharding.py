"""Running code that knows nothing of meshes on arrays whose types name Explicit axes."""

from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def explicit_mesh(*trees: Any) -> Any:
    """The mesh of any array that lives on Explicit axes."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def unsharded(tree: T) -> T:
    """Gives every device all of each array that is split along Explicit axes."""
    mesh = explicit_mesh(tree)
    return (
        tree if mesh is None else jax.sharding.reshard(tree, NamedSharding(mesh, PartitionSpec()))
    )
