"""All the margins of a model, stacked into a few blocks.

Compiled code cannot loop over variables without its size growing with them, so margins of one kind
are merged into one block of arrays. That reorders the variables: "stacked" order is that of the
blocks, and "given" order is the caller's. `Margins` adds the names and labels. Other layers read it
through the functions at the end of this module.
"""

import collections
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxord._base.arrays import AnyArray, Flags, SameArray, numpy_unless_traced, safe_log
from jaxord._base.placement import is_eager, is_traced, on_device
from jaxord._base.pytree import PyTree, holds_arrays, static
from jaxord._margins.continuous import Continuous
from jaxord._margins.discrete import LOG_ZERO, OPEN_WIDTH, Discrete, DiscreteMargin, rounding_errors
from jaxord._margins.gaussian import Linear, Normal
from jaxord._margins.interface import Block, Margin, Transform, moments
from jaxord._margins.ordinal import Ordinal
from jaxord._runtime.loops import ceil_div
from jaxord._runtime.sizes import TABLE_SIDE

_FREE_PADDING = 512  # Cells of padding that cost less than compiling for another block.


class Stack(PyTree):
    """Blocks of margins, discrete ones first. This is what jitted code takes.

    Attributes:
        blocks: One per kind, and for discrete margins one per range of widths, so that neither
            padding nor compile time grows with the number of variables.
        order: The caller's position of each stacked variable; `None` if they agree.
    """

    blocks: tuple[Block, ...]
    order: tuple[int, ...] | None = static()

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self)[0].dtype

    @property
    def discrete(self) -> bool:
        return all(block.discrete for block in self.blocks)

    def valid(self) -> Flags:
        """Whether every margin has finite parameters."""
        return self.collect(lambda block: block.valid()).all()

    def in_class(self) -> tuple["Stack", np.ndarray]:
        """Pads the blocks to a size class, so that similar models share a compiled program.

        Also returns the position of each given variable in the padded stack.
        """
        # Steps of eight: every variable that is added here is paired with all the others.
        blocks = [
            block.padded([ceil_div(block.size, 8) * 8, TABLE_SIDE.class_of(block.width)])
            for block in jax.device_get(self.blocks)
        ]
        padded = self._replace(blocks=tuple(blocks), order=None)
        spans = zip(padded.spans(), self.blocks, strict=True)
        positions = [span.start + np.arange(block.size) for span, block in spans]
        return padded, self.to_given(np.concatenate(positions))

    def spans(self) -> list[slice]:
        """The stacked positions of the variables of each block."""
        ends = list(itertools.accumulate(block.size for block in self.blocks))
        return list(map(slice, [0, *ends], ends))

    def to_stacked(self, array: SameArray, axes: Sequence[int] = (0,)) -> SameArray:
        """Reorders these axes of an array from the caller's order to that of the blocks."""
        return array if self.order is None else _permute(array, np.array(self.order), axes)

    def to_given(self, array: SameArray, axes: Sequence[int] = (0,)) -> SameArray:
        """Reorders these axes of an array from the blocks' order to the caller's."""
        return array if self.order is None else _permute(array, np.argsort(self.order), axes)

    def collect(self, method: Callable[[Block], SameArray]) -> SameArray:
        """Joins a per-variable result of each block, in the caller's order."""
        parts = [method(block) for block in self.blocks]
        if len(parts) == 1:
            return self.to_given(parts[0])
        return self.to_given(numpy_unless_traced(parts).concatenate(parts))

    def transform(self, make: Callable[[Block], Transform], axis: int = 0) -> Transform:
        """Joins the blocks' transforms, for variables on `axis` in the caller's order."""
        parts = [make(block) if axis == 0 else _across(make(block)) for block in self.blocks]

        def apply(z: Array) -> Array:
            starts = [span.start for span in self.spans()[1:]]
            pieces = jnp.split(self.to_stacked(z, (axis,)), starts, axis)
            values = [part(piece) for part, piece in zip(parts, pieces, strict=True)]
            return self.to_given(jnp.concatenate(values, axis), (axis,))

        return apply

    def variable(self, position: int) -> Block:
        """The variable at this position in the caller's order, as a block with its padding."""
        row = position if self.order is None else self.order.index(position)
        spans = zip(self.blocks, self.spans(), strict=True)
        block, span = next((block, span) for block, span in spans if row < span.stop)
        block = jax.tree.map(numpy_unless_traced(block).asarray, block)
        return block.rows(np.s_[..., row - span.start : row - span.start + 1, :])

    def astype(self, dtype: np.dtype) -> "Stack":
        """Casts the float arrays, and leaves integer values as they are."""

        def cast(leaf: AnyArray) -> AnyArray:
            differs = jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype != dtype
            return numpy_unless_traced(leaf).asarray(leaf, dtype) if differs else leaf

        return jax.tree.map(cast, self)


def _across(transform: Transform) -> Transform:
    """The transform for variables on the last axis. One that only broadcasts need not transpose."""
    if isinstance(transform, Partial) and all(x.shape[1] == 1 for x in jax.tree.leaves(transform)):
        return jax.tree.map(lambda column: column.T, transform)
    return lambda z: transform(z.T).T


def _permute(array: SameArray, index: np.ndarray, axes: Sequence[int]) -> SameArray:
    for axis in axes:
        xp = numpy_unless_traced(array)
        array = xp.take(xp.asarray(array), index.astype(np.int32), axis=axis, mode="clip")
    return array


def stack_blocks(blocks: Sequence[Block], dtype: np.dtype) -> Stack:
    """Merges blocks, given in the caller's order, into as few as is cheap."""
    starts = list(itertools.accumulate((block.size for block in blocks), initial=0))
    groups = _group_by_width({i: x for i, x in enumerate(blocks) if isinstance(x, Discrete)})
    by_kind = collections.defaultdict(list)
    for i, block in enumerate(blocks):
        if not isinstance(block, Discrete):
            by_kind[jax.tree.structure(block)].append(i)
    groups += by_kind.values()
    order = np.concatenate([np.arange(starts[i], starts[i + 1]) for group in groups for i in group])
    merged = tuple(merge_blocks([blocks[i] for i in group], dtype) for group in groups)
    in_order = np.array_equal(order, np.arange(len(order)))
    return Stack(merged, None if in_order else tuple(order.tolist()))


def _group_by_width(blocks: dict[int, Block]) -> list[list[int]]:
    """Groups the keys of discrete blocks, so that each group can be merged into one block.

    Narrower blocks join a wider one for as long as padding at most doubles the group's cells.
    """
    groups: list[list[int]] = []
    width = rows = cells = 0
    widest_first = sorted(blocks, key=lambda i: -blocks[i].width)
    for narrower, members in itertools.groupby(widest_first, key=lambda i: blocks[i].width):
        indices = list(members)
        added = sum(blocks[i].size for i in indices)
        rows, cells = rows + added, cells + added * narrower
        # A likelihood never uses an open table, and must not compute it for a neighbour's sake.
        is_open = width == OPEN_WIDTH and is_traced(blocks[groups[-1][0]])
        if not groups or is_open or rows * width > 2 * cells + _FREE_PADDING:
            groups.append([])
            width, rows, cells = narrower, added, added * narrower
        groups[-1] += indices
    return sorted(sorted(group) for group in groups)


def merge_blocks(blocks: Sequence[Block], dtype: np.dtype) -> Block:
    """Joins blocks of one kind into one, padded to the widest of them."""
    # Two categories at least, so that every discrete margin has a threshold.
    width = max(2, *(block.width for block in blocks))

    def join(*leaves: AnyArray) -> AnyArray:
        common = np.int32 if all(leaf.dtype.kind == "i" for leaf in leaves) else dtype
        cast = [numpy_unless_traced(leaf).asarray(leaf, common) for leaf in leaves]
        return numpy_unless_traced(leaves).concatenate(cast)

    alike = _with_logs(_with_rests(blocks, dtype))
    return jax.tree.map(join, *(block.widened(width) for block in alike))


def _with_rests(blocks: Sequence[Any], dtype: np.dtype) -> Sequence[Block]:
    """Gives every discrete block a `rest` if any needs one, so that their leaves can be joined.

    Integer values that are merged with floats become floats, and beyond 2**24 float32 needs a
    `rest` to keep them.
    """

    def is_lossy(block: Discrete) -> bool:
        concrete = block.whole and not is_traced(block.values)
        return concrete and np.abs(np.asarray(block.values)).max() > 2**24

    def with_rest(block: Discrete) -> Discrete:
        if is_lossy(block):
            values, rest = rounding_errors(block.exact_values(), np.dtype("f4"))
            return block._replace(values=values, rest=rest)
        return block._replace(rest=block.rest or (np.zeros(block.probs.shape, dtype),) * 2)

    if not isinstance(blocks[0], Discrete) or all(block.whole for block in blocks):
        return blocks
    needed = any(block.rest or (dtype == np.float32 and is_lossy(block)) for block in blocks)
    return list(map(with_rest, blocks)) if needed else blocks


def _with_logs(blocks: Sequence[Any]) -> Sequence[Block]:
    """Gives every discrete block `log_probs` if any has them, so that they can be joined."""

    def logs(probs: AnyArray) -> AnyArray:
        if is_traced(probs):
            return jnp.maximum(safe_log(probs), LOG_ZERO)
        return np.log(probs, where=np.asarray(probs) > 0, out=np.full(probs.shape, LOG_ZERO))

    if all(getattr(block, "log_probs", None) is None for block in blocks):
        return blocks
    return [b._replace(log_probs=logs(b.probs)) if b.log_probs is None else b for b in blocks]


class Margins(PyTree):
    """The margins of a model. Index it by position or name, or pass it wherever margins go.

    Examples:
        >>> model = jo.GaussianCopula({"smokes": jo.Binary(0.25), "age": jo.Normal(50, 10)}, 0.0)
        >>> float(model.margins["age"].mean())
        50.0
    """

    _stack: Stack
    _names: tuple[Any, ...] | None = static()
    _widths: tuple[int, ...] = static()
    _labels: tuple[tuple[Any, ...] | None, ...] = static()
    # The `Margin._exact` of those that have one. Its `order` has their positions among all.
    _exact: Stack | None = None

    def __len__(self) -> int:
        return len(self._widths)

    def __iter__(self) -> Iterator[Margin]:
        return map(self._at, range(len(self)))

    def __getitem__(self, variable: Hashable) -> Margin:
        return self._at(position_of(self, variable))

    def _at(self, position: int) -> Margin:
        """The margin of one variable, as the class that a user would have built it with."""
        block, labels = self._stack.variable(position), self._labels[position]
        kind: type[Margin] = Normal if isinstance(block, Linear) else Continuous
        if isinstance(block, Discrete):
            kind = DiscreteMargin if labels is None else Ordinal
            block = block.rows(np.s_[..., : self._widths[position]])
        exact = self._exact
        has_exact = exact is not None and position in (exact.order or ())
        return kind._of(block, labels, exact.variable(position) if exact and has_exact else None)

    def _inexact(self) -> list[tuple[int, Discrete]]:
        """The position and block of each variable whose stored values are rounded."""

        def has_rest(block: Block) -> np.ndarray:
            return np.full(block.size, isinstance(block, Discrete) and block.rest is not None)

        positions = np.flatnonzero(self._stack.collect(has_rest)).tolist()
        blocks = [(position, block_at(self, position)) for position in positions]
        return [(position, block) for position, block in blocks if isinstance(block, Discrete)]

    def __repr__(self) -> str:
        return f"Margins({summary_of(self) if holds_arrays(self) else '...'})"


def stack_of(margins: Margins) -> Stack:
    """The arrays of the margins, which is what the other layers compute with."""
    return margins._stack


def stack_exact(parts: Sequence[Margin], dtype: np.dtype) -> Stack | None:
    """What `Margins._exact` holds for these margins."""
    has_one = np.repeat([x._exact is not None for x in parts], [x._block.size for x in parts])
    if not has_one.any():
        return None
    stack = stack_blocks([part._exact for part in parts if part._exact is not None], dtype)
    return stack._replace(order=tuple(stack.to_stacked(np.flatnonzero(has_one)).tolist()))


def exact_of(margins: Margins) -> Stack | None:
    """The blocks that the likelihood uses in place of tables, if there are any."""
    return margins._exact


def likelihood_stack(margins: Margins) -> Stack:
    """`stack_of`, with exact blocks in place of the tables that have them."""
    stack, exact = margins._stack, margins._exact
    if exact is None:
        return stack
    found = [
        (block, (exact.order or ())[span])
        for block, span in zip(exact.blocks, exact.spans(), strict=True)
    ]
    positions = np.array(stack.order or range(stack.size))
    for block, span in zip(stack.blocks, stack.spans(), strict=True):
        rows = np.flatnonzero(~np.isin(positions[span], exact.order or ()))
        if len(kept := positions[span][rows]):
            width = max(2, *np.take(margins._widths, kept)) if block.discrete else None
            block = block if is_traced(block) else jax.device_get(block)
            found.append((block.rows(np.s_[rows, :width]), tuple(kept.tolist())))
    found.sort(key=lambda pair: not pair[0].discrete)
    return Stack(tuple(block for block, _ in found), sum((places for _, places in found), ()))


def block_at(margins: Margins, position: int) -> Block:
    """One variable of `stack_of(margins)`, without padding."""
    return margins._at(position)._block


def names_of(margins: Margins) -> tuple[Any, ...] | None:
    """The variables' names, or `None` if they have none."""
    return margins._names


def widths_of(margins: Margins) -> tuple[int, ...]:
    """Each variable's width without padding, which for a discrete one is its number of values."""
    return margins._widths


def labels_of(margins: Margins) -> tuple[tuple[Any, ...] | None, ...]:
    """Each variable's category labels: `None` if it is numeric, and `()` if it goes by values."""
    return margins._labels


def position_of(margins: Margins, variable: Hashable) -> int:
    """The position of a variable that a user gave by position (an integer) or by name."""
    if isinstance(variable, int | np.integer) and -len(margins) <= variable < len(margins):
        return int(variable) % len(margins)
    if margins._names is not None and variable in margins._names:
        return margins._names.index(variable)
    names = f" or one of the names {list(margins._names[:20])}" if margins._names else ""
    raise ValueError(
        f"There is no variable {variable!r}. Give a position from 0 to {len(margins) - 1}{names}."
    )


def name_at(margins: Margins, position: int) -> str:
    """How a message refers to a variable: by its quoted name, or else by its position."""
    return str(position) if margins._names is None else repr(margins._names[position])


def summary_of(margins: Margins) -> str:
    """The kinds and the first names of the variables, as in `2 discrete, 1 normal: a, b, c`."""
    kinds: dict[str, int] = {}
    for block in margins._stack.blocks:
        kinds[block.adjective] = kinds.get(block.adjective, 0) + block.size
    text = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
    if margins._names is None:
        return text
    more = ", ..." if len(margins) > 6 else ""
    return f"{text}: {', '.join(map(str, margins._names[:6]))}{more}"


def kept_in_model(margins: Margins) -> Margins:
    """Moves the margins to the device, unless that would turn constants into tracers."""
    return on_device(margins) if is_eager() else margins


def with_blocks(margins: Margins, blocks: tuple[Block, ...]) -> Margins:
    """The same variables with other parameters. Each block must keep its kind and shape."""
    return margins._replace(_stack=margins._stack._replace(blocks=blocks))


def with_names(margins: Margins, names: tuple[Any, ...] | None) -> Margins:
    """The same margins, with these names for their variables."""
    return margins._replace(_names=names)


def repeated(margins: Margins, count: int) -> Margins:
    """One margin for `count` variables, as an urn has. Its arrays are not copied."""
    stack = jax.tree.map(
        lambda x: numpy_unless_traced(x).broadcast_to(x, (count, x.shape[1])), margins._stack
    )
    return Margins(stack, None, margins._widths * count, margins._labels * count)


def per_variable(stack: Stack, method: str) -> AnyArray:
    """Every variable's `"mean"` or `"var"`; NaN for invalid margins."""
    which = ("mean", "var").index(method)
    return stack.collect(lambda block: moments(block)[which])
