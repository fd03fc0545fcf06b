"""The base of every result, through which a study's table measures it."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jax import Array

from jaxord._base.arrays import AnyArray
from jaxord._base.pytree import PyTree


class Columns(NamedTuple):
    """What a study's table measures. Each array has a value for every estimate, or for every fit.

    Attributes:
        estimate: The estimates, which are NaN where there is none.
        stderr: Their standard errors.
        p_value: Their p-values.
        df: The degrees of freedom of their intervals, if those are not normal ones.
        tests: The p-values of other tests, by the name of the column for their rejection rate.
        events: Whatever else is to be counted, by the name of its column.
    """

    estimate: Any
    stderr: Any = None
    p_value: Any = None
    df: Any = None
    tests: dict[str, Any] | None = None
    events: dict[str, Any] | None = None


class Result(PyTree):
    """What every analysis returns: it has a flag `ok`, and tells a study how to measure it."""

    # Whether it estimates something, so that `summarize` expects a true value for it.
    _has_truth: ClassVar[bool] = True

    if TYPE_CHECKING:

        @property
        def ok(self) -> Array: ...

    def _names(self) -> tuple[str, ...]:
        """What each of its lines in a table is called."""
        raise NotImplementedError

    def _tested(self) -> list[bool]:
        """Which of its lines have a p-value."""
        return [True] * len(self._names())

    def _columns(self, truth: AnyArray | None) -> Columns:
        """What a table measures in many replications, which lie along the first axis.

        `truth` is NaN where it is not known.
        """
        raise NotImplementedError

    def _fields(self) -> dict[str, Any]:
        """The arrays that have a value for each estimate or for each fit, the main one first."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        shapes = (next(iter(fields.values())).shape, self.ok.shape)
        return {
            name: value
            for name, value in fields.items()
            if getattr(value, "shape", None) in shapes and not name.startswith("_")
        }
