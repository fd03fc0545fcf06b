"""Size classes: small concrete problems of many sizes share a few compiled programs.

A kernel declares its arguments' axes. They are padded on the host to the next class, and its
results are cropped there, which compiles nothing.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any, Literal

import jax
import numpy as np

from jaxord._base.arrays import FEW_VARIABLES

_LONG = 64  # An axis of rows or categories beyond this makes run time matter.
FREE_WORK = 2**18  # A kernel goes through so many values in a few milliseconds.
_MOST_ADDED = 0.5
_LONGEST = 2**19  # Beyond this, nothing is padded.


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """A kind of axis, such as the variables or the rows.

    Attributes:
        classes: The sizes to which it is padded, in increasing order.
        endless: Whether the classes go on in powers of two. If not, a longer axis makes the
            problem a large one, which is not padded at all.
    """

    classes: tuple[int, ...]
    endless: bool = False

    def class_of(self, size: int) -> int:
        """The size to which an axis of this size is padded."""
        return next((limit for limit in self.classes if size <= limit), _power_of_two(size))


VARIABLES, OTHER_VARIABLES = (Axis((32, FEW_VARIABLES)) for _ in range(2))
PAIRS = Axis((128, 512, 2048))
INDICATORS = Axis((64, 256, 1024))
ROWS = Axis((4096,), endless=True)
CATEGORIES = Axis((16, 64), endless=True)
# A table costs the square of its width, so its axes have finer classes than `CATEGORIES`.
TABLE_SIDE = Axis((2, 7, 12, 16), endless=True)
THRESHOLDS, OTHER_THRESHOLDS = (Axis((1, 6, 11, 16), endless=True) for _ in range(2))


class Axes:
    """The axes of every array in an argument or a result.

    Args:
        *axes: `...` stands for any number of axes that stay as they are.
        fill: What pads the arrays, unless their container has a method `padded(shape)`.
    """

    def __init__(self, *axes: Axis | EllipsisType, fill: float | Literal["identity"] = 0) -> None:
        self._axes, self._fill = axes, fill

    def _for_rank(self, rank: int) -> list[Axis | None]:
        """The kind of each axis of an array, with `None` for those that `...` stands for."""
        kinds: list[Axis | None] = []
        for axis in self._axes:
            if isinstance(axis, Axis):
                kinds.append(axis)
            else:
                kinds += [None] * (rank - len(self._axes) + 1)
        return kinds if rank else []  # A scalar has nothing to pad.

    def sizes(self, tree: object) -> dict[Axis, int]:
        """The size that each kind of axis has in these arrays."""
        sizes = {}
        for leaf in jax.tree.leaves(tree, is_leaf=_pads_itself):
            for axis, size in zip(self._for_rank(len(leaf.shape)), leaf.shape, strict=True):
                if axis is not None:
                    sizes[axis] = size
        return sizes

    def count(self, tree: object, classes: dict[Axis, int]) -> int:
        """How many values the arrays would hold, if their axes had the sizes in `classes`."""
        leaves = jax.tree.leaves(tree, is_leaf=_pads_itself)
        return sum(math.prod(self._shape(leaf, classes)) for leaf in leaves)

    def _shape(self, leaf: Any, classes: dict[Axis, int]) -> list[int]:
        axes = zip(self._for_rank(len(leaf.shape)), leaf.shape, strict=True)
        return [size if axis is None else classes[axis] for axis, size in axes]

    def padded(self, tree: object, classes: dict[Axis, int]) -> Any:
        """The arrays in NumPy, with each kind of axis padded to its size in `classes`."""

        def grow(leaf: Any) -> object:
            shape = self._shape(leaf, classes)
            if _pads_itself(leaf):
                return jax.tree.map(np.asarray, leaf).padded(shape)
            if self._fill != "identity":
                return pad(np.asarray(leaf), shape, self._fill)
            matrix = pad(np.asarray(leaf), shape)
            np.fill_diagonal(matrix[len(leaf) :, len(leaf) :], 1)
            return matrix

        return jax.tree.map(grow, tree, is_leaf=_pads_itself)

    def cropped(self, tree: object, added: dict[Axis, int]) -> Any:
        """NumPy copies of the arrays, without the `added` last entries of each kind of axis."""

        def crop(leaf: np.ndarray) -> np.ndarray:
            if not added:
                return np.array(leaf)
            extras = (added.get(axis, 0) if axis else 0 for axis in self._for_rank(leaf.ndim))
            kept = [slice(-extra or None) for extra in extras]
            return np.asarray(leaf)[*kept, ...].copy()  # The `...` keeps a scalar an array.

        return jax.tree.map(crop, tree)


AS_IS = Axes(...)
PER_VARIABLE = Axes(..., VARIABLES)
PER_PAIR = Axes(VARIABLES, VARIABLES)
CORRELATION_MATRIX = Axes(VARIABLES, VARIABLES, fill="identity")
PER_CATEGORY = Axes(VARIABLES, CATEGORIES)


def choose_classes(
    sizes: dict[Axis, int], work: Callable[[dict[Axis, int]], float]
) -> dict[Axis, int] | None:
    """The size to which each axis is padded, or `None` for a large problem.

    `work` gives the number of values that a kernel goes through, for the sizes of its axes.
    """
    for axis, size in sizes.items():
        largest = _LONGEST if axis.endless else axis.classes[-1]
        if size > largest:
            return None
    classes = {axis: axis.class_of(size) for axis, size in sizes.items()}
    if has_long_axis(classes):  # Each added variable then costs much, so we add fewer.
        classes |= {axis: _power_of_two(size) for axis, size in sizes.items() if not axis.endless}
    # Padding may add little work, or a small share of the real work. Finer classes see to that.
    allowed = max(FREE_WORK, (1 + _MOST_ADDED) * work(sizes))
    for finer in (_power_of_eight, _power_of_two, _four_to_an_octave):
        if work(classes) > allowed:
            classes = {axis: min(classes[axis], finer(size)) for axis, size in sizes.items()}
    return classes


def has_long_axis(classes: dict[Axis, int]) -> bool:
    return any(axis.endless and size > _LONG for axis, size in classes.items())


def pad(array: np.ndarray | jax.Array, shape: Sequence[int], fill: float = 0) -> np.ndarray:
    """A NumPy array of this shape, with `array` at the start of each axis and `fill` elsewhere."""
    padded = np.full(shape, fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _pads_itself(node: object) -> bool:
    return hasattr(node, "padded")


def _power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _power_of_eight(size: int) -> int:
    return 1 << -(-(size - 1).bit_length() // 3) * 3


def _four_to_an_octave(size: int) -> int:
    step = max(_power_of_two(size) // 8, 1)
    return -(-size // step) * step
