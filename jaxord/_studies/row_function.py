"""A study's function on one kind of row: tracing it, and explaining its mistakes."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array

from jaxord._base.limits import check_result
from jaxord._studies.design import Row
from jaxord._studies.snapshot import Outcome, Snapshot
from jaxord._tracing.frozen import FrozenDrawError
from jaxord._tracing.operations import Profile

_USE_THE_KEY = "Draw with jax.random from the key that it is given, split once for each use."


@dataclasses.dataclass(frozen=True, eq=False)
class RowFunction:
    """A study's `Replicator`: it takes a key and a row's traced values, and gives an `Outcome`."""

    snapshot: Snapshot

    @property
    def profile(self) -> Profile:
        return self.snapshot.profile

    @property
    def key(self) -> Hashable:
        return self.snapshot.key

    def bind(self, traced: list[Array]) -> Callable[[Array], Outcome]:
        return lambda key: self.snapshot.call(key, traced)


def trace_rows(replicate: Callable[..., Any], key: Array, rows: list[Row]) -> list[RowFunction]:
    """Each row's function. Rows that have the same program get the same object."""
    _check_arguments(replicate, rows[0])
    by_kind: dict[Hashable, RowFunction] = {}
    by_program: dict[Hashable, RowFunction] = {}
    for row in rows:
        if row.kind not in by_kind:
            function = _trace_row(replicate, key, row)
            by_kind[row.kind] = by_program.setdefault(function.key, function)
    return [by_kind[row.kind] for row in rows]


def untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function without the `jax.jit` around it, so that it can raise and warn."""
    return function.__wrapped__ if isinstance(function, jax.stages.Wrapped) else function  # type: ignore[attr-defined]


def _check_arguments(replicate: Callable[..., Any], row: Row) -> None:
    """Raises if `replicate` cannot be called with a key and the design's factors."""
    if not callable(replicate):
        raise ValueError(f"replicate is {replicate!r}. Give a function of a key and the factors.")
    try:
        signature = inspect.signature(replicate)
    except ValueError:  # A built-in function may have none.
        return
    try:
        signature.bind("key", **row.values)
    except TypeError as error:
        named = [name for name in row.values if name not in signature.parameters]
        unknown = f" It has no argument for the factor {named[0]!r}." if named else ""
        raise ValueError(
            f"replicate takes {signature}, which does not fit the design: {error}.{unknown} Give "
            f"it the arguments ({', '.join(['key', *row.values])}), or change the factors."
        ) from None


def _trace_row(replicate: Callable[..., Any], key: Array, row: Row) -> RowFunction:
    """Traces the function on one row. An error names the row, and its likely cause."""

    def outcome(key: Array, traced: list[Array]) -> Any:
        result = replicate(key, **row.filled(traced))
        check_result("replicate", result)
        if not jax.tree.leaves(result):
            raise ValueError("replicate returned nothing. Return a number, an array or a pytree.")
        return result

    try:
        snapshot = Snapshot(outcome, key, row.traced, remedy=_USE_THE_KEY, needs_key=True)
    except (TypeError, ValueError, IndexError) as error:
        floats = [name for name, value in row.values.items() if isinstance(value, float)]
        was_traced = isinstance(error, FrozenDrawError)
        if floats and not was_traced and _traces_with_python_numbers(replicate, key, row):
            raise ValueError(
                f"The row {row} cannot be traced. The factors {floats} are floats, which are "
                "traced, so they can set no shape and decide no `if`. Write a size as an integer "
                f"in every level, as 100 and not 100.0, or use jnp.where. JAX said: {error}"
            ) from error
        if row.labels:
            error.add_note(f"This happened in the row {row}.")
        raise
    return RowFunction(snapshot)


def _traces_with_python_numbers(replicate: Callable[..., Any], key: Array, row: Row) -> bool:
    """Whether a function that failed works once the row's floats can set shapes and decide `if`."""
    whole = {n: int(x) for n, x in row.values.items() if isinstance(x, float) and x.is_integer()}
    try:
        with warnings.catch_warnings(action="ignore"):
            jax.eval_shape(lambda key: replicate(key, **row.values | whole), key)
    except Exception:  # Whatever it is, the floats are not the only cause.
        return False
    return True
