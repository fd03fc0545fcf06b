"""Refusing input that is too large or too deep, before any work is done on it."""

import itertools
from typing import Any

import jax

from jaxord._base.errors import read_count

MOST_ESTIMATES = 5000
_MOST_CATEGORIES, _MOST_ARRAYS = 1000, 10_000
_DEEPEST, _CONTAINERS = 32, (dict, list, tuple)


def check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    """`what` has a `{}` in the place of the count."""
    if count > limit:
        raise ValueError(f"{what.format(f'{count:,}')}, and the limit is {limit:,}. {remedy}")


def read_categories(categories: object) -> int:
    """Reads the `categories=` of an analysis."""
    count = read_count("categories", categories, 2)
    remedy = "It is the number of codes that a response can take. Merge some, or use linear."
    check_limit(count, _MOST_CATEGORIES, "categories is {}", remedy)
    return count


def check_nesting(name: str, tree: object) -> None:
    """Refuses dicts, lists and tuples that a recursive walk would never get out of."""
    level = {id(tree): tree} if isinstance(tree, _CONTAINERS) else {}
    for _ in range(_DEEPEST):
        parts = (node.values() if isinstance(node, dict) else node for node in level.values())
        items = list(itertools.chain.from_iterable(parts))
        if not any(issubclass(kind, _CONTAINERS) for kind in set(map(type, items))):
            return
        level = {id(item): item for item in items if isinstance(item, _CONTAINERS)}
    raise ValueError(
        f"{name} contains itself, or is nested too deeply: the limit is {_DEEPEST} levels of "
        "dicts, lists and tuples. Flatten it, or use arrays."
    )


def leaves_of(trees: tuple[object, ...], **options: Any) -> list[Any]:
    """`jax.tree.leaves` of a user's arguments. On a cycle, that would damage the interpreter."""
    for tree in trees:
        if isinstance(tree, list | dict):
            check_nesting("An argument", tree)
    return jax.tree.leaves(trees, **options)


def check_result(function: str, result: object) -> None:
    """Refuses what a user's function returns, if it has too many pieces to compile."""
    check_nesting(f"What {function} returns", result)
    count, remedy = len(jax.tree.leaves(result)), "Stack those that have one shape."
    check_limit(count, _MOST_ARRAYS, function + " returns {} separate arrays", remedy)
