"""Reading the one or two samples of a test."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxord._base.arrays import AnyArray, float_dtype, is_unusable, numpy_unless_traced, require
from jaxord._base.placement import is_traced
from jaxord._reading.count_labels import by_their_values, order_of_responses
from jaxord._reading.frames import index_of, is_frame
from jaxord._reading.labels import align_index, body, column_labels
from jaxord._reading.numbers import read_array, shape_of
from jaxord._reading.variables import (
    forbid_derivative_in_response,
    read_variable,
    without_missing_codes,
)
from jaxord._reading.weights import read_weights
from jaxord._runtime.sharding import unsharded

_RANK_THEM = (
    "List them from lowest to highest, as in pandas.Categorical(a, {labels}, ordered=True)."
)
_SCORE_THEM = "Give each a score, as with .cat.codes and missing=-1, or use a rank test."


class Sample(NamedTuple):
    """One sample.

    Attributes:
        values: Float64 if they are concrete. Where they are not `seen` they are arbitrary.
        seen: Which are not missing.
        rounding: The relative error with which they were given; 0 for integers.
        counts: How often each was observed, if that was given. It is 0 where they are not `seen`.
    """

    values: AnyArray
    seen: AnyArray
    rounding: float
    counts: AnyArray | None = None


def read_samples(
    a: Any, b: Any, missing: Any, counts: Any, *, ranked: bool, paired: bool
) -> list[Sample]:
    """Reads two samples into one type. A single number for `b` is the partner of all of `a`.

    `ranked` says that only the order of the values matters, so that ordered labels and infinities
    will do.
    """
    null = b if paired and is_scalar(b) else None
    given = {"a": a} if null is not None else {"a": a, "b": b}
    if paired and null is None:
        given["b"] = align_index("b", b, index_of(a))
    _check_shapes(given, paired)
    if ranked:
        forbid_derivative_in_response("the samples of a rank test", (a, b))
    read = _traced if is_traced(a, b) else _concrete
    samples = read(given, missing, ranked, null)
    if counts is None:
        return samples
    if paired:
        both = samples[0]._replace(seen=samples[0].seen & samples[1].seen)
        both = _with_counts(both, _aligned(counts, *given.values()))
        return [both, samples[1]._replace(seen=both.seen)]
    pair = zip(samples, _as_pair(counts, a, b), strict=True)
    return [_with_counts(sample, own) for sample, own in pair]


def _aligned(counts: Any, *samples: Any) -> Any:
    counts = by_their_values("counts", counts, [(None, each) for each in samples])
    return align_index("counts", counts, index_of(samples[0]))


def _as_pair(counts: Any, *samples: Any) -> list[Any]:
    """The counts of two independent samples: a pair of vectors, or the rows of a table."""
    if shape_of(counts)[:1] != (2,) or len(shape_of(counts)) != 2:
        raise ValueError(
            f"counts has shape {shape_of(counts)}, but the samples are independent. Give a pair, "
            "with the counts of a and then those of b."
        )
    if is_frame(counts) and index_of(counts) is not None and len(counts.columns) == 2:
        raise ValueError("counts is a 2 x 2 frame. Give a pair of its rows, or of its columns.")
    if not is_frame(counts):
        return list(map(_aligned, counts, samples))
    orders = [order_of_responses("counts", column_labels(counts), each) for each in samples]
    rows = zip(body("counts", counts), orders, strict=True)
    return [row if order is None else row[order] for row, order in rows]


def _with_counts(sample: Sample, given: Any) -> Sample:
    """Values that never occurred are not seen. A traced count that is not allowed leaves none."""
    counts = read_weights(given, sample.seen, "counts")
    is_valid = ~numpy_unless_traced(counts).isnan(counts).any()
    seen = (counts > 0) & is_valid
    return sample._replace(seen=seen, counts=numpy_unless_traced(counts).where(seen, counts, 0))


def is_scalar(value: object) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _check_shapes(given: dict[str, Any], paired: bool) -> None:
    shapes = [shape_of(value) for value in given.values()]
    are_vectors = all(len(shape) == 1 and shape != (0,) for shape in shapes)
    if not are_vectors or (paired and len(set(shapes)) > 1):
        described = " and ".join(f"{n} has shape {s}" for n, s in zip(given, shapes, strict=True))
        length = " of one length" if paired else ""
        raise ValueError(f"{described}. Give two vectors{length}, and use vmap for many.")


def _rounding(value: object) -> float:
    """The machine epsilon of the type that the values were given in."""
    kind = getattr(value, "dtype", None)
    if isinstance(kind, np.dtype) and jnp.issubdtype(kind, jnp.floating):
        return float(jnp.finfo(kind).eps)
    single = str(kind).casefold().startswith("float32")  # As polars and pandas name their types.
    return float(np.finfo(np.float32 if single else np.float64).eps)


def _concrete(given: dict[str, Any], missing: Any, ranked: bool, null: Any) -> list[Sample]:
    """Reads samples of any form on the host. `null` is a number to pair them with, or `None`."""
    name = "The data" if len(given) > 1 else "a"
    columns = [jax.device_get(v) if isinstance(v, jax.Array) else v for v in given.values()]
    by_order = ranked and null is None
    remedy = _RANK_THEM if by_order else _SCORE_THEM
    variable = read_variable(name, columns, missing, remedy, by_order=by_order)
    for label, column, values in zip(given, columns, variable.parts, strict=True):
        # An invalid model's integer draws hold the least value of their type.
        invalid = is_unusable(column) if _is_integer(column) else np.isinf(values) & (not ranked)
        require(~invalid, values, lambda i, n=label: f"{n}[{i}] is infinite or invalid. Remove it.")
    parts, sources = list(variable.parts), list(given.values())
    if null is not None:
        parts.append(np.full(len(parts[0]), read_array("b", null), float))
        sources.append(null)
    return [
        Sample(values, ~np.isnan(values), _rounding(source))
        for values, source in zip(parts, sources, strict=True)
    ]


def _is_integer(column: object) -> bool:
    return isinstance(column, np.ndarray) and column.dtype.kind == "i"


def _traced(given: dict[str, Any], missing: Any, ranked: bool, null: Any) -> list[Sample]:
    """Reads arrays of numbers, of which some are traced. Integers stay integers."""
    arrays = [unsharded(read_array(name, value)) for name, value in given.items()]
    present = [without_missing_codes(array, missing) for array in arrays]
    if null is not None:
        arrays.append(jnp.full(len(arrays[0]), null))
        present.append(np.ones(len(arrays[0]), bool))
    whole = all(array.dtype.kind in "biu" for array in arrays)
    common = jax.dtypes.canonicalize_dtype(np.int64) if whole else float_dtype(arrays)
    invalid = jnp.any(jnp.stack([jnp.any(is_unusable(x) & ~jnp.isinf(x)) for x in arrays]))
    values = [jnp.asarray(array).astype(common) for array in arrays]
    rounding = 0.0 if whole else max(map(_rounding, [*arrays, values[0]]))
    # An invalid draw leaves no values, so the test fails.
    return [
        Sample(x, seen & ~jnp.isnan(x) & ~invalid, rounding)
        for x, seen in zip(values, present, strict=True)
    ]
