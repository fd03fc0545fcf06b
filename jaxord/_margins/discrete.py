"""Margins with finitely many values: step functions of the latent variable."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxord._base.arrays import (
    AnyArray,
    inverse_root,
    is_foldable,
    numpy_unless_traced,
    running_sum,
    safe_log,
)
from jaxord._base.pytree import over_batch
from jaxord._margins.interface import Block, Margin, Transform
from jaxord._numerics import normal
from jaxord._runtime.compilation import kernel
from jaxord._runtime.loops import even_size
from jaxord._runtime.platform import on_cpu
from jaxord._runtime.sizes import PER_CATEGORY

MAX_CATEGORIES = 10_000
LOG_ZERO = -1e30  # Stands for minus infinity, since the arrays of a valid margin are finite.
_BINS, _BIN_WIDTH = 9216, 2.0**-9  # The grid of `_binned`, which reaches from -9 to 9.
_FEW_CATEGORIES = 24  # So many comparisons fuse into one pass.
OPEN_WIDTH = 2048  # The table of a count whose traced parameters cannot say how long it must be.
_COMPARED = 512  # Up to here, comparing with every threshold beats a binary search.


class Discrete(Block):
    """Margins with finitely many values, each padded to one width with empty categories.

    Attributes:
        probs: The probability of each category.
        values: They do not decrease along a row. Of equal values, only the first has probability.
        rest: Two corrections whose sum with `values` is exact, for observations that float32
            cannot hold.
        log_probs: The logarithms of `probs`, or `LOG_ZERO`, with which the likelihood reaches
            values whose probability underflows. Margins that were given by logits have them, for
            example.
    """

    discrete: ClassVar[bool] = True
    adjective: ClassVar[str] = "discrete"
    probs: AnyArray
    values: AnyArray
    rest: tuple[AnyArray, AnyArray] | None = None
    log_probs: AnyArray | None = None

    @classmethod
    def coded(cls, probs: AnyArray) -> "Discrete":
        """The margins whose values are the codes `0, ..., k - 1`."""
        return cls(probs, np.broadcast_to(np.arange(probs.shape[1], dtype=np.int32), probs.shape))

    @property
    def whole(self) -> bool:
        """Whether the values are stored as integers."""
        return self.values.dtype.kind == "i"

    @property
    def value_dtype(self) -> np.dtype:
        return self.values.dtype

    def widened(self, width: int) -> "Discrete":
        """Adds empty categories at the end, which repeat the last value."""
        if width == self.width:
            return self

        def extend(leaf: AnyArray, fill: float | None = None) -> AnyArray:
            xp = numpy_unless_traced(leaf)
            if fill is None:
                last = xp.asarray(leaf)[:, -1:]
            else:
                last = np.full((self.size, 1), fill, leaf.dtype)
            return xp.concatenate([leaf, xp.repeat(last, width - self.width, axis=1)], axis=1)

        values, rest = jax.tree.map(extend, (self.values, self.rest))
        logs = None if self.log_probs is None else extend(self.log_probs, LOG_ZERO)
        return Discrete(extend(self.probs, 0), values, rest, logs)

    def exact_values(self) -> np.ndarray:
        """The values of a concrete block as they were given, in float64."""
        corrections = [np.asarray(part, float) for part in self.rest or ()]
        return sum(corrections, np.asarray(self.values, float))

    def _difference(self, between: Callable[..., Array]) -> Array:
        """Takes differences of the exact values, by applying `between` to each of their parts."""
        parts = [
            between(part).astype(self.probs.dtype) for part in (self.values, *(self.rest or ()))
        ]
        return sum(parts[1:], parts[0])

    def _offsets(self) -> Array:
        """The values less each variable's lowest, which keeps digits far from zero."""
        return self._difference(lambda values: values - values[:, :1])

    def mean(self) -> Array:
        values = self.values.astype(self.probs.dtype)
        return jnp.sum(self.probs * (values + self.rest[0] if self.rest else values), axis=1)

    def var(self) -> Array:
        return self._variance(self._offsets())

    def _variance(self, offsets: Array) -> Array:
        centred = offsets - jnp.sum(self.probs * offsets, axis=1, keepdims=True)
        return jnp.sum(self.probs * centred**2, axis=1)

    def is_constant(self) -> AnyArray:
        return (numpy_unless_traced(self.probs).asarray(self.probs) > 0).sum(axis=1) == 1

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.asarray(self.values)[:, [0, -1]].T.astype(float)
        return low, high

    def tails(self) -> tuple[AnyArray, AnyArray]:
        """The probability below and above each threshold."""
        return running_sum(self.probs)[:, :-1], running_sum(self.probs, reverse=True)[:, 1:]

    def thresholds(self) -> Array:
        """The latent cut points, with shape `(size, width - 1)`; infinite where a tail is empty."""
        return _in_order(normal.quantile(*self.tails()), self.probs[:, :-1] > 0)

    def uniform_thresholds(self) -> Array:
        """The cut points of a uniform variable on (0, 1]; infinite where nothing lies above."""
        below, above = self.tails()
        cuts = jnp.where(self.probs[:, :-1] > 0, below / (below + above), 0)
        return lax.cummax(jnp.where(above > 0, cuts, jnp.inf), 1)

    def weights(self) -> Array:
        """The step of the standardised value at each threshold; zero for a constant."""
        steps = self._difference(lambda values: jnp.diff(values, axis=1))
        # In units of the range, so that the variance neither overflows nor underflows.
        span = lax.stop_gradient(jnp.sum(steps, axis=1, keepdims=True))
        unit = jnp.where(span > 0, span, 1)
        return steps / unit * inverse_root(self._variance(self._offsets() / unit))[:, None]

    def transform(self, dtype: np.dtype) -> Transform:
        cuts = thresholds(self)
        return step_function(cuts, numpy_unless_traced(self.values).asarray(self.values, dtype))

    def centred(self) -> "Discrete":
        return Discrete(self.probs, self._offsets())

    def relaxed_transform(self, temperature: Array) -> Transform:
        """The first value, plus each step times `sigmoid((z - threshold) / temperature)`."""
        values = self.values.astype(self.probs.dtype)
        cuts, heights = self.thresholds()[:, :, None], jnp.diff(values, axis=1)[:, :, None]

        def relax(z: Array) -> Array:
            soft = jax.nn.sigmoid((z[:, None] - normal.finite(cuts)) / temperature)
            passed = jnp.where(jnp.isinf(cuts), (cuts < 0).astype(z.dtype), soft)
            return values[:, :1] + jnp.sum(heights * passed, axis=1)

        return relax

    def hermite(self, terms: int, cuts: Array | None = None) -> Array:
        """The Hermite coefficients, from a closed form for each step of the margin.

        A step of standardised height `w` at the threshold `t` adds `w pdf(t) He_(n-1)(t) /
        sqrt(n!)` to coefficient `n`. `cuts` replaces the thresholds, if they are known already.
        """
        cuts = (self.thresholds() if cuts is None else cuts).T
        # An infinite cut adds nothing. Left large, it would overflow the reverse-mode recurrence.
        used = jnp.isfinite(cuts)
        cuts = jnp.where(used, cuts, 0)
        steps = jnp.where(used, self.weights().T, 0)
        if len(cuts) > 2 * _BINS:
            cuts, steps = _binned(cuts, steps)
        start = steps * normal.pdf(cuts)
        sums = normal.weighted_hermite(cuts, start, terms, lambda parts: jnp.sum(parts, axis=0))
        return sums * (np.arange(1, terms + 1)[:, None] ** -0.5).astype(sums.dtype)

    def midranks(self) -> "Discrete":
        return Discrete(self.probs, jnp.cumsum(self.probs, axis=1) - self.probs / 2)

    def edges(self) -> Array:
        """The thresholds between minus and plus infinity."""
        ends = ((0, 0), (-jnp.inf, jnp.inf))
        return jnp.pad(self._far_thresholds(), ((0, 0), (1, 1)), constant_values=ends)

    def _far_thresholds(self) -> Array:
        """The thresholds from logarithms, so that a tiny tail still has a finite one."""
        if self.log_probs is None:
            below, above = map(safe_log, self.tails())
            used = jnp.asarray(self.probs[:, :-1] > 0)
        else:
            log_probs = jnp.asarray(self.log_probs)
            below = lax.cumlogsumexp(log_probs, 1)[:, :-1]
            above = lax.cumlogsumexp(log_probs, 1, reverse=True)[:, 1:]
            used = log_probs[:, :-1] > LOG_ZERO / 2
        return _in_order(normal.quantile_from_logs(below, above), used)

    def codes(self, x: Array) -> tuple[Array, Array]:
        """The category of each observation, and whether it has one."""
        values = self.values.astype(x.dtype)
        codes = jnp.minimum(search_rows(values, x), self.width - 1)
        return codes, jnp.take_along_axis(values, codes, axis=1) == x

    def invert(self, x: Array) -> tuple[Array, Array]:
        codes, found = self.codes(x)
        edges = self.edges()
        low, high = (jnp.take_along_axis(edges, codes + side, axis=1) for side in (0, 1))
        return jnp.where(found, low, 0), jnp.where(found, high, 0)

    def log_masses(self) -> Array:
        """The logarithms of `probs`, with minus infinity for an empty category."""
        if self.log_probs is None:
            return safe_log(self.probs)
        return jnp.where(self.log_probs > LOG_ZERO / 2, self.log_probs, -jnp.inf)

    def log_mass(self, x: Array) -> Array:
        codes, found = self.codes(x)
        return jnp.where(found, jnp.take_along_axis(self.log_masses(), codes, axis=1), -jnp.inf)

    def ideal_levels(self, n: int) -> Array:
        """The sorted codes of `n` rows whose counts are nearest to `n * probs`."""
        # Largest remainders: round every expected count down, then share out the rest.
        expected = n * self.probs
        counts = jnp.floor(expected).astype(jnp.int32)
        remainder = jnp.where(self.probs > 0, expected - jnp.floor(expected), -1)
        place = jnp.argsort(jnp.argsort(-remainder, axis=1), axis=1).astype(jnp.int32)
        unplaced = n - jnp.sum(counts, axis=1, keepdims=True, dtype=jnp.int32)
        counts += ((place < unplaced) & (self.probs > 0)).astype(jnp.int32)
        positions = jnp.broadcast_to(jnp.arange(1, n + 1, dtype=jnp.int32), (self.size, n))
        ends = jnp.cumsum(counts, axis=1, dtype=jnp.int32)
        # Over millions of rows, float32 probabilities may leave the last one out.
        return search_rows(ends, jnp.minimum(positions, ends[:, -1:]))

    def ideal_values(self, n: int, dtype: np.dtype) -> Array:
        values = jnp.asarray(self.values, dtype)
        return jnp.take_along_axis(values, self.ideal_levels(n), axis=1, mode="clip")


def from_logs(log_probs: AnyArray, dtype: np.dtype) -> Discrete:
    """The coded margins with these log-probabilities, which they keep for the likelihood."""
    xp = numpy_unless_traced(log_probs)
    logs = xp.where(log_probs < LOG_ZERO, LOG_ZERO, log_probs)
    return Discrete.coded(xp.exp(logs).astype(dtype))._replace(log_probs=logs.astype(dtype))


def _in_order(cuts: Array, used: AnyArray) -> Array:
    """Mends thresholds that rounding has put out of order, or apart around an empty category.

    The values come from a running maximum, and the derivatives stay those of `cuts`.
    """
    fixed = lax.stop_gradient(cuts)
    tidy = lax.cummax(jnp.where(used | jnp.isposinf(fixed), fixed, -jnp.inf), 1)
    return tidy + jnp.where(jnp.isfinite(fixed), cuts - fixed, 0)


def _binned(cuts: Array, steps: Array) -> tuple[Array, Array]:
    """Replaces very many steps by steps on an even grid, with nearly the same Hermite sums.

    Each step is shared among the four nearest nodes by Lagrange's cubic weights, so the sum of any
    cubic in the thresholds stays the same.
    """
    place = jnp.clip(cuts / _BIN_WIDTH, 1 - _BINS // 2, _BINS // 2 - 3)
    cell = jnp.floor(place).astype(jnp.int32) + _BINS // 2
    t = place - jnp.floor(place)
    a, b, c = t + 1, t - 1, t - 2  # With t, the distances from the nodes at -1, 0, 1 and 2.
    shares = (-t * b * c / 6, a * b * c / 2, -a * t * c / 2, a * t * b / 6)
    total, variable = jnp.zeros_like(steps[:_BINS]), jnp.arange(cuts.shape[1])[None]
    for offset, share in enumerate(shares, -1):
        total = total.at[cell + offset, variable].add(steps * share)
    nodes = (jnp.arange(_BINS, dtype=cuts.dtype)[:, None] - _BINS // 2) * _BIN_WIDTH
    return jnp.broadcast_to(nodes, total.shape), total


def search_rows(table: AnyArray, x: Array) -> Array:
    """For each row, how many of the table's sorted entries lie below each `x`."""
    method = "compare_all" if table.shape[1] <= _FEW_CATEGORIES else "scan_unrolled"
    return jax.vmap(lambda row, items: jnp.searchsorted(row, items, method=method))(table, x)


def step_function(cuts: Array, values: AnyArray) -> Transform:
    """The transform that gives `values[k]` to a latent value above exactly `k` of the `cuts`."""
    if cuts.shape[1] > _FEW_CATEGORIES:
        many = cuts.shape[1] > _COMPARED or not on_cpu()
        return Partial(_look_up if many else _compare_in_passes, cuts, values)
    # Split here, outside the caller's loop, each column is contiguous and can be vectorised.
    return Partial(_compare, _columns(cuts), _columns(values))


def _columns(array: AnyArray) -> list[AnyArray]:
    return numpy_unless_traced(array).split(array, array.shape[1], axis=1)


def _look_up(cuts: Array, values: Array, z: Array) -> Array:
    """Applies a step function by searching among its thresholds."""
    return jnp.take_along_axis(values, search_rows(cuts, z), axis=1, mode="clip")


def _compare_in_passes(cuts: Array, values: Array, z: Array) -> Array:
    """Applies a step function by comparing with a few thresholds in each pass of a loop.

    A binary search does less work, but XLA does not vectorise it.
    """
    size = even_size(cuts.shape[1], _FEW_CATEGORIES)

    def passes(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, 0), (0, -cuts.shape[1] % size)), "edge")
        return padded.T.reshape(-1, size, len(rows), 1)

    def compare(result: Array, steps: tuple[Array, Array]) -> tuple[Array, None]:
        some_cuts, values_above = steps
        return _compare(list(some_cuts), [result, *values_above], z), None

    start = jnp.zeros_like(z, values.dtype) + values[:, :1]
    return lax.scan(compare, start, (passes(cuts), passes(values[:, 1:])))[0]


def _compare(cuts: list[Array], values: list[Array], z: Array) -> Array:
    """Applies a step function by comparing with each threshold in turn."""
    result = jnp.broadcast_to(values[0], z.shape)
    for cut, value in zip(cuts, values[1:], strict=True):  # Unrolled, this fuses into one pass.
        result = jnp.where(z > cut, value, result)
    return result


@kernel(pad={"block": PER_CATEGORY}, crop=PER_CATEGORY)
def thresholds(block: Discrete) -> Array:
    """`block.thresholds()` as a kernel, for eager calls and for samplers."""
    if is_foldable(block.probs) and block.width > 2:
        return block.thresholds()
    # A batch of binary margins can have one constant for every tail. XLA then simplifies one
    # operation at a time, and logs that it is stuck.
    return block._replace(probs=lax.optimization_barrier(block.probs)).thresholds()


class DiscreteMargin(Margin):
    """A margin given by its values and their probabilities."""

    _block: Discrete

    @property
    def probs(self) -> Array:
        """The probability of each value."""
        return self._unbatch(self._block.probs)

    @property
    def values(self) -> Array:
        """The values that are drawn, in increasing order."""
        return self._unbatch(self._block.values)

    @property
    @over_batch
    def thresholds(self) -> Array:
        """The points at which the latent standard normal variable is cut."""
        return self._unbatch(thresholds(self._block))


def check_width(subject: str, width: int, remedy: str, most: int = MAX_CATEGORIES) -> None:
    if width > most:
        raise ValueError(f"{subject} has {width:,} categories, and the limit is {most:,}. {remedy}")


def rounding_errors(values: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, Any]:
    """Rounds rows of exact values to `dtype`, and returns them with their `Discrete.rest`.

    Distinct values that would round to one float are moved apart, to neighbouring floats.
    """
    if dtype == np.float64:
        return values.astype(dtype), None
    bits = values.astype(dtype).view(np.int32).astype(np.int64)
    rank = np.where(bits < 0, -(bits & 0x7FFFFFFF), bits)  # Counts the floats from zero.
    # Wherever the exact values rise, the rank must rise by at least 1.
    rises = np.cumsum(np.diff(values, axis=1, prepend=values[:, :1]) > 0, axis=1)
    rank = np.maximum.accumulate(rank - rises, axis=1) + rises
    rounded = np.abs(rank).astype(np.int32).view(dtype) * np.where(rank < 0, -1, 1).astype(dtype)
    first = (values - rounded).astype(dtype)
    second = (values - rounded - first).astype(dtype)
    return rounded, (first, second)


def storable(values: AnyArray, dtype: np.dtype) -> AnyArray:
    """Integer values as int32, and others in the working precision."""
    if jnp.issubdtype(values.dtype, jnp.floating):
        return values.astype(dtype)
    if numpy_unless_traced(values) is np and np.abs(values.astype(float)).max(initial=0) >= 2**30:
        raise ValueError(
            f"Integer values must be smaller than 2**30 in size, but reach {np.abs(values).max()}. "
            "Rescale them, or give them as floats."
        )
    return values.astype(np.int32)
