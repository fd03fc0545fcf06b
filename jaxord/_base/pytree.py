"""The base class of margins, models and results: immutable objects that are JAX pytrees.

JAX rebuilds a pytree from tracers, shapes or other placeholders, which a constructor that checks
its input would refuse. So we rebuild one without calling its constructor.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Protocol, Self, TypeVar, cast, dataclass_transform

import jax
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declares a hashable field that is part of the tree's structure rather than a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


def holds_arrays(tree: object) -> bool:
    """Whether all leaves are arrays. JAX also builds, and may print, trees of shapes or axes."""
    leaves = jax.tree.leaves(tree)
    return bool(leaves) and all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.dtype.kind != "V"
        for leaf in leaves
    )


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class PyTree:
    """Makes each subclass a frozen dataclass and registers it with JAX."""

    def __init_subclass__(cls) -> None:
        """Registers the class, with its `static` fields as structure and the others as leaves."""
        generate_init = "__init__" not in cls.__dict__
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=generate_init)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        static_names = [field.name for field in fields if field.metadata.get("static")]
        leaf_names = [field.name for field in fields if field.name not in static_names]

        def flatten(tree: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
            # A field with a default may be absent, as it is from the pickles of earlier releases.
            structure = tuple(getattr(tree, name) for name in static_names)
            return [getattr(tree, name) for name in leaf_names], structure

        def flatten_with_keys(tree: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            keys = map(jax.tree_util.GetAttrKey, leaf_names)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> PyTree:
            settings = dict(zip(static_names, structure, strict=False))
            return cls._make(**settings, **dict(zip(leaf_names, children, strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def _make(cls, **fields: object) -> Self:
        """Builds an instance from fields that are already checked."""
        tree = object.__new__(cls)
        tree._assign(**fields)
        return tree

    def _assign(self, **fields: object) -> None:
        self.__dict__.update(fields)

    def _replace(self, **fields: object) -> Self:
        return self._make(**{**self.__dict__, **fields})


class Batched(Protocol):
    """A model or a margin whose arrays may have leading axes from `vmap`."""

    @property
    def _batch_shape(self) -> tuple[int, ...]: ...


def over_batch(method: F) -> F:
    """Maps a method over its object's `_batch_shape`. All members share the other arguments."""

    @functools.wraps(method)
    def run(self: Batched, *args: object, **kwargs: object) -> Any:
        if not self._batch_shape:
            return method(self, *args, **kwargs)
        return jax.vmap(lambda member: run(member, *args, **kwargs))(self)

    return cast(F, run)


def refuse_batch(model: Batched, call: str) -> None:
    """Raises if `model` is a batch. `call` is the refused call, as the remedy should show it."""
    if model._batch_shape:
        raise ValueError(
            f"This is a batch of models made with vmap, of shape {model._batch_shape}. Use it "
            f"under vmap too, as in jax.vmap(lambda model: {call})(models), or take one out with "
            "jax.tree.map(lambda leaf: leaf[0], models)."
        )
