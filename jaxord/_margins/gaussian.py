"""Normal margins: linear functions of the latent variable."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import AnyArray, float_dtype, require, require_finite
from jaxord._margins.interface import Block, Margin, Transform, as_columns, cast_transform
from jaxord._margins.tabulated import uniform_block
from jaxord._reading.alignment import align_parameters
from jaxord._reading.numbers import read_floats


class Linear(Block):
    """Normal margins, `loc + scale * z`. Each array is one column."""

    adjective: ClassVar[str] = "normal"
    loc: AnyArray
    scale: AnyArray

    def mean(self) -> AnyArray:
        return self.loc[:, 0]

    def var(self) -> AnyArray:
        return self.scale[:, 0] ** 2

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        loc, scale = (np.asarray(leaf, float)[:, 0] for leaf in (self.loc, self.scale))
        return loc - scale, loc + scale

    def transform(self, dtype: np.dtype) -> Transform:
        return cast_transform(Linear._at, self, dtype)

    def _at(self, z: Array) -> AnyArray:
        return self.loc + self.scale * z

    def centred(self) -> "Linear":
        return Linear(0 * self.loc, self.scale)

    def hermite(self, terms: int) -> Array:
        """A linear margin is the first Hermite polynomial, and has no other terms."""
        return jnp.zeros((terms, self.size), self.loc.dtype).at[0].set(1)

    def midranks(self) -> Block:
        return uniform_block(self.size, self.loc.dtype)

    def invert(self, x: Array) -> tuple[Array, Array]:
        inside = jnp.isfinite(x)
        z = (jnp.where(inside, x, 0) - self.loc) / self.scale
        return z, jnp.where(inside, -jnp.log(self.scale), -jnp.inf)


class Normal(Margin):
    """A normal variable.

    Args:
        loc: The mean; a vector makes several variables, which a Series also names.
        scale: The standard deviation.

    Raises:
        ValueError: If a parameter is not finite, or the scale is negative.

    Examples:
        >>> float(jo.Normal(50, 10).var())
        100.0
    """

    _block: Linear

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        dtype = float_dtype(loc, scale)
        parameters, names = align_parameters({"loc": loc, "scale": scale})
        loc, given = parameters["loc"], read_floats("scale", parameters["scale"])
        spread = require(
            (given > 0) & (given < np.inf),
            given,
            lambda *index: (
                f"Normal: scale is {given[index]:.6g}, but a standard deviation must be positive "
                "and finite. For a constant c, use Ordinal([1.0], values=[c])."
            ),
        )
        centre = require_finite("loc", read_floats("loc", loc))
        columns, single = as_columns("Normal", centre, spread)
        block = Linear(*(column.astype(dtype) for column in columns))
        self._assign(_block=block, _single=single, _labels=None, _names=names)

    @property
    def loc(self) -> Array:
        """The mean."""
        return self._unbatch(self._block.loc[..., 0], trailing=0)

    @property
    def scale(self) -> Array:
        """The standard deviation."""
        return self._unbatch(self._block.scale[..., 0], trailing=0)

    def _describe(self) -> str:
        return f"loc={self._block.loc[0, 0]:.6g}, scale={self._block.scale[0, 0]:.6g}"
