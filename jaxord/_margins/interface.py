"""The margin interface: a margin is a non-decreasing function of a standard normal variable.

A `Margin` is what users build. It holds a `Block`, which has the arrays and the computations.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxord._base.arrays import AnyArray, float_dtype, numpy_unless_traced, poison, show
from jaxord._base.placement import is_traced, on_device
from jaxord._base.pytree import PyTree, over_batch, static
from jaxord._numerics import normal
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import PER_CATEGORY, PER_VARIABLE

Transform: TypeAlias = Callable[[Array], Array]
"""Maps latent values to those of a block. It is a pytree, with its set-up as the leaves."""


class Block(PyTree):
    """Several margins of one kind. Every leaf has shape `(variables, width)`.

    Matching, sampling and likelihoods use margins through these methods alone. Arguments and
    results have one row per variable. Invalid traced parameters are NaN.
    """

    discrete: ClassVar[bool] = False
    adjective: ClassVar[str] = "continuous"

    @property
    def size(self) -> int:
        """The number of variables."""
        return jax.tree.leaves(self)[0].shape[-2]

    @property
    def width(self) -> int:
        """The entries per variable: categories with their padding, or points of a table."""
        return jax.tree.leaves(self)[0].shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self)[0].dtype

    @property
    def value_dtype(self) -> np.dtype:
        """The type of the values, which may be an integer where the parameters are floats."""
        return self.dtype

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of variables and of categories, which decide the size class."""
        return self.size, self.width if self.discrete else 0

    def padded(self, shape: Sequence[int]) -> "Block":
        """A concrete block with its last variable repeated, and with empty categories added."""
        return self.widened(shape[1]).rows(np.minimum(np.arange(shape[0]), self.size - 1))

    def widened(self, width: int) -> "Block":
        """The same margins, padded so that they can be stacked with wider ones."""
        return self

    def rows(self, index: Any) -> "Block":
        """The block with `index` applied to every array, as for choosing variables."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def valid(self) -> AnyArray:
        """Which variables have only finite parameters."""
        xp = numpy_unless_traced(self)
        finite = [xp.isfinite(xp.asarray(leaf)) for leaf in jax.tree.leaves(self)]
        return xp.all(xp.concatenate(finite, axis=1), axis=1)

    def mean(self) -> AnyArray:
        raise NotImplementedError

    def var(self) -> AnyArray:
        raise NotImplementedError

    def spread(self) -> AnyArray:
        """The variance as computed, even if the tail is too heavy to trust it."""
        return self.var()

    def has_variance(self) -> AnyArray:
        """Which margins have a Pearson correlation; a NumPy array if that is known already."""
        return np.ones(self.size, bool)

    def is_constant(self) -> AnyArray:
        """Which variables take one value only."""
        return np.zeros(self.size, bool)

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """A low and a high value of each variable, between which much of it lies. Not traceable."""
        raise NotImplementedError

    def bounds(self) -> tuple[AnyArray, AnyArray]:
        """The ends of a continuous variable's support: NumPy arrays if no parameter moves them."""
        return np.full(self.size, -np.inf, self.dtype), np.full(self.size, np.inf, self.dtype)

    def transform(self, dtype: np.dtype) -> Transform:
        """The function from standard normal draws to values, with its set-up done."""
        raise NotImplementedError

    def centred(self) -> "Block":
        """The same margins moved near zero, where their differences keep their digits."""
        return self

    def relaxed_transform(self, temperature: Array) -> Transform:
        """A differentiable `transform`, which it approaches as the temperature falls."""
        return self.transform(temperature.dtype)

    def hermite(self, terms: int) -> Array:
        """Coefficients 1 to `terms` of the standardised margin, with shape `(terms, size)`.

        For the margin `g`, coefficient `n` is `E[g(Z) He_n(Z)] / sqrt(n!)`, where `He_n` is the
        probabilists' Hermite polynomial. Their squares sum to 1 over all `n`.
        """
        raise NotImplementedError

    def midranks(self) -> "Block":
        """The margins of the variables' midranks."""
        raise NotImplementedError

    def invert(self, x: Array) -> tuple[Array, Array]:
        """Maps observations back to the latent variable.

        Discrete margins give its lower and upper limit, which are equal off the support. Continuous
        margins give its value and `log dz/dx`, which is minus infinity off the support.
        """
        raise NotImplementedError

    def log_mass(self, x: Array) -> Array:
        """The log-probabilities of a discrete margin's values; minus infinity off the support."""
        raise NotImplementedError

    def ideal_levels(self, n: int) -> Array:
        """Integers that rise wherever `ideal_values` does, however those are rounded."""
        return jnp.broadcast_to(jnp.arange(n, dtype=jnp.int32), (self.size, n))

    def ideal_values(self, n: int, dtype: np.dtype) -> Array:
        """The sorted sample of size `n` closest to the margin: quantiles at `(i + 0.5) / n`."""
        below = (jnp.arange(n, dtype=self.dtype) + 0.5) / n
        scores = jnp.broadcast_to(normal.quantile(below, below[::-1]), (self.size, n))
        return self.transform(dtype)(scores)


def cast_transform(
    method: Callable[[Any, Array], AnyArray], block: Block, dtype: np.dtype
) -> Transform:
    """The transform that applies `method(block, z)`, and casts its result to `dtype`."""
    return Partial(_casting(method, np.dtype(dtype)), block)


@functools.cache  # A pytree's function must be the same object each time, or jit traces it anew.
def _casting(method: Callable[[Any, Array], AnyArray], dtype: np.dtype) -> Callable[..., Array]:
    return lambda block, z: jnp.asarray(method(block, z), dtype)


@kernel(pad={"block": PER_CATEGORY}, crop=PER_VARIABLE)
def moments(block: Block) -> tuple[AnyArray, AnyArray]:
    """The means and variances; NaN for invalid margins."""
    return poison(block.valid(), block.mean()), poison(block.valid(), block.var())


class Margin(PyTree):
    """The distribution of one variable, or of a block of them along a leading axis.

    Examples:
        >>> isinstance(jo.Binary(0.3), jo.typing.Margin)
        True
    """

    _block: Block
    _single: bool = static()
    # None for a numeric variable, and empty for categories that go by their values.
    _labels: tuple[Any, ...] | None = static()
    # The labels that the parameters of several variables came with.
    _names: tuple[Any, ...] | None = static(default=None)
    # What the likelihood uses in place of `_block`, if that is a table with ends.
    _exact: Block | None = None

    @classmethod
    def _of(cls, block: Block, labels: tuple[Any, ...] | None, exact: Block | None = None) -> Self:
        """One variable, from arrays that are already checked."""
        return cls._make(_block=block, _single=True, _labels=labels, _exact=exact)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(jax.tree.leaves(self)[0])[:-2]

    @over_batch
    def mean(self) -> Array:
        """The exact mean."""
        return self._unbatch(moments(self._block)[0], trailing=0)

    @over_batch
    def var(self) -> Array:
        """The exact variance."""
        return self._unbatch(moments(self._block)[1], trailing=0)

    def _unbatch(self, array: AnyArray, trailing: int = 1) -> Array:
        """Drops the axis of variables if there is a single one, and moves the array to the device.

        `trailing` is the number of axes that come after that of the variables.
        """
        if self._single:
            array = numpy_unless_traced(array).asarray(array).squeeze(-1 - trailing)
        return on_device(array)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if is_traced(self) or any(np.ndim(leaf) != 2 for leaf in leaves):
            return f"{type(self).__name__}(...)"
        if not self._single:
            return f"{type(self).__name__}({self._block.size:,} variables)"
        return f"{type(self).__name__}({self._describe()})"

    def _describe(self) -> str:
        return f"mean={show(self.mean())[1:-1]}, var={show(self.var())[1:-1]}"


def as_columns(kind: str, *parameters: AnyArray) -> tuple[list[AnyArray], bool]:
    """Broadcasts scalar or vector parameters to `(variables, 1)`; also says if all were scalar."""
    shapes = [parameter.shape for parameter in parameters]
    lengths = {shape for shape in shapes if shape not in ((), (1,))}
    if len(lengths) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        raise ValueError(
            f"The parameters of {kind} have shapes {shapes}. Give scalars for one variable, or "
            "vectors of one length for several."
        )
    if is_traced(parameters):
        dtype = float_dtype(*filter(is_traced, parameters))
        parameters = tuple(parameter.astype(dtype) for parameter in parameters)
    arrays = numpy_unless_traced(parameters).broadcast_arrays(*parameters)
    return [array.reshape(-1, 1) for array in arrays], not any(shapes)
