"""Reading the weights of rows."""

from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxord._base.arrays import AnyArray, poison
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced
from jaxord._reading.frames import read_vector
from jaxord._reading.numbers import read_floats
from jaxord._runtime.sharding import unsharded

WeightKind: TypeAlias = Literal["counts", "sampling_weights", "expected_counts", "weights"]
"""The argument that weights came in. Only `fit`, which has no errors, takes plain `weights`."""


class Weighting(NamedTuple):
    """A weight for each row, in any form or `None`, and what it means."""

    kind: WeightKind
    values: Any = None

    @classmethod
    def of(cls, **given: Any) -> "Weighting":
        """The one among these arguments that is not `None`. Without any, each row counts once."""
        found: list[Any] = [(kind, x) for kind, x in given.items() if x is not None]
        if len(found) > 1:
            raise ValueError(f"Both {found[0][0]}= and {found[1][0]}= were given. Give only one.")
        return cls(*found[0]) if found else cls("counts")


def named_weights(
    counts: Any, sampling_weights: Any, expected_counts: Any, weights: Any
) -> Weighting:
    """The weights of an estimator, whose standard errors depend on what they mean."""
    if weights is not None:
        raise ValueError(
            "weights= does not say what the weights mean, and the standard errors depend on that. "
            "Pass counts= for how often each row was observed, sampling_weights= for survey or "
            "inverse-probability weights, or expected_counts= for n times a model's probabilities."
        )
    return Weighting.of(
        counts=counts, sampling_weights=sampling_weights, expected_counts=expected_counts
    )


def check_errors_suit_weights(errors: str, kind: WeightKind) -> None:
    if kind == "sampling_weights" and errors in ("model", "between-within"):
        raise ValueError(
            f'errors="{errors}" takes weights for counts. With sampling_weights, leave errors out.'
        )


def averaging_one(weights: AnyArray) -> AnyArray:
    """Sampling weights on the scale on which the positive ones average 1."""
    return weights * ((weights > 0).sum().astype(weights.dtype) / weights.sum())


def read_weights(given: Any, counted: AnyArray, name: WeightKind) -> AnyArray:
    """A weight for each row. Those of the rows that do not count are not checked, and become 0.

    Concrete weights are float64. A traced one that is not allowed becomes NaN.
    """
    if is_traced(given):
        weights = unsharded(read_floats(name, given))
    elif isinstance(given, str):
        raise ValueError(f"{name} is a name, but there is no table here. Pass data[{given!r}].")
    else:
        try:
            weights = read_vector(name, given).floats()
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a number for each row: {error}") from None
    if weights.shape != counted.shape:
        raise ValueError(
            f"{name} has {weights.size:,} entries, but the data have {len(counted):,} rows. Give "
            "one for each row."
        )
    if is_traced(weights, counted):
        weights = jnp.where(counted, weights, 0)
        weights = noted(weights, {Note.MISTAKE: weights < 0})  # An earlier fit may have left NaN.
        return poison((weights >= 0) & (weights < np.inf) & jnp.any(weights > 0), weights)
    weights = np.where(counted, weights, 0)
    is_wrong = ~((weights >= 0) & (weights < np.inf))
    if is_wrong.any():
        raise ValueError(
            f"{name} is {weights[is_wrong][0]} in row {is_wrong.argmax()}, but each must be "
            "finite and not negative. Fill it in, or give that row a weight of 0."
        )
    if counted.any() and not weights.any():
        raise ValueError(f"{name} are all zero. At least one row needs a positive weight.")
    return weights


def rows_with_weight(seen: AnyArray, weights: AnyArray | None) -> AnyArray:
    """Which observations `(N, T)` are seen and have weight. If `seen` is traced, all count as seen.

    The result is then as concrete as the weights are, and the same in every replication of a study.
    """
    used: AnyArray = np.ones(seen.shape, bool) if is_traced(seen) else seen
    return used if weights is None else used & (weights[:, None] > 0)
