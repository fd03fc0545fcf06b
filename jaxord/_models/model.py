"""The base class of all models: sampling, the checks on its arguments, and the printed form."""

import inspect
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxord._base.aliases import KINDS, Numbers, Shape
from jaxord._base.arrays import FEW_VARIABLES, Flags, numpy_unless_traced, poison
from jaxord._base.errors import NotOfferedError, read_count
from jaxord._base.notes import Note, noted
from jaxord._base.placement import at_once_unless_traced, is_eager, is_traced
from jaxord._base.pytree import PyTree, holds_arrays, over_batch, refuse_batch
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete
from jaxord._margins.interface import Block
from jaxord._models.info import Info
from jaxord._models.soundness import Laws, verified, verify
from jaxord._numerics.keys import check_key
from jaxord._runtime.control import forbid_derivative
from jaxord._sampling import drivers
from jaxord._sampling.blocks import BLOCK_VALUES, check_sample_fits
from jaxord._sampling.drawable import Drawable, Sampler
from jaxord._sampling.tables import draw_counts, read_draws

MODELS: dict[str, type["Model"]] = {}
"""Every class of model, by the name that a saved file has for it."""

_LOST_DERIVATIVE = (
    "A derivative reaches a discrete draw. Its slope is 0 wherever it has one, so the gradient of "
    "a statistic of this sample is not the gradient of that statistic's mean. Average exactly over "
    "model.outcomes(), draw with a copula's sample_relaxed, or take differences between samples "
    "with the same key. If you mean to hold the sample fixed, as a score-function estimator does, "
    "write jax.lax.stop_gradient(model).sample(...)."
)


class Model(Drawable, PyTree):
    """An immutable pytree that draws samples and knows its exact moments.

    Attributes:
        info: Whether the model is valid, and how close it is to what was requested.

    Examples:
        >>> model = jo.match(jo.Binary([0.5, 0.25]), 0.3)
        >>> model.sample(jax.random.key(0), 10).shape, model.mean().tolist()
        ((10, 2), [0.5, 0.25])
    """

    info: Info

    def __init_subclass__(cls) -> None:
        """Registers the class for `load`, and wraps its public methods.

        The moments then work on a batch of models, and every method first checks for edited arrays.
        """
        super().__init_subclass__()
        if cls.__module__.startswith("jaxord."):
            MODELS[cls.__name__] = cls
        for name in {"mean", "var", "corr", "probs", "pair_probs"} & set(vars(cls)):
            setattr(cls, name, over_batch(vars(cls)[name]))
        for name, method in list(vars(cls).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(cls, name, verified(method))

    @verified
    def sample(
        self,
        key: Array,
        shape: Shape = (),
        *,
        dtype: DTypeLike | None = None,
        out_sharding: jax.NamedSharding | None = None,
    ) -> Array:
        """Draws independent samples.

        Args:
            key: A JAX random key.
            shape: The number of samples, or a tuple of sizes.
            dtype: By default int32 if every value is an integer and none is missing, and
                otherwise the model's float type. `jnp.int8` takes a quarter of the memory.
            out_sharding: A `NamedSharding` for the result. Each device then draws only its rows.

        Returns:
            An array of shape `shape + (d,)`, or `shape + (N, T)` for a regression model.

        Raises:
            TypeError: If a derivative reaches a discrete draw, which passes none on.
        """
        refuse_batch(self, "model.sample(key, n)")
        self._forbid_lost_derivative()
        dtype = self._read_dtype(dtype)
        key = check_key(key)
        if out_sharding is None:
            return self._noted(self._draw(key, self._read_shape(shape, dtype), dtype))
        if not isinstance(out_sharding, jax.NamedSharding):
            raise ValueError(
                f"out_sharding is {out_sharding!r}. Give jax.NamedSharding(mesh, spec)."
            )
        return self._noted(drivers.sample(self, key, read_sizes(shape), dtype, out_sharding))

    def _check(self, call: str | None) -> None:
        """Raises if its arrays disagree; and, if a `call` is named, if this is a batch."""
        if call is not None:
            refuse_batch(self, call)
        verify(self)

    def _forbid_lost_derivative(self, *draws: object, joint: bool = True) -> None:
        """Raises if JAX differentiates anything that decides which category is drawn.

        A discrete draw is a step function of those parameters, so JAX finds a slope of 0, although
        the draw's mean has another. The values of the categories and the parameters of continuous
        margins only move a draw, and their derivatives are right. Latent `draws` decide too, and
        without `joint` the model's own dependence does not.
        """
        if not is_traced(self, draws) or not any(x.discrete for x in self._support().blocks):
            return
        deciding, used = list(draws), self if joint else self._support()
        for part in jax.tree.leaves(used, is_leaf=lambda node: isinstance(node, Block | Info)):
            if isinstance(part, Discrete):
                deciding.append(part.probs)
            elif not isinstance(part, Block | Info):
                deciding.append(part)
        forbid_derivative(deciding, _LOST_DERIVATIVE)

    def _noted(self, draws: Array) -> Array:
        """Returns the draws, with a note for any enclosing study if the model is invalid.

        A statistic of an invalid model's draws can look valid, so a study cannot tell from that.
        """
        if not is_traced(draws):
            return draws
        ok = self.info.ok
        return noted(draws, {Note.INVALID_MODEL: ~(ok if is_traced(ok) else jax.device_get(ok))})

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Draws a sample from checked arguments. A subclass may have a quicker way."""
        return drivers.sample(self, key, shape, dtype, None)

    def _checked_sampler(self, dtype: np.dtype) -> Sampler:
        """The sampler, whose draws are marked if the model is invalid or `dtype` too narrow."""
        draw, ok = self._sampler(dtype), self.info.ok & _holds(self._support(), dtype)
        return lambda key, rows: poison(ok, draw(key, rows))

    def mean(self) -> Array:
        """The exact mean of each variable."""
        raise NotImplementedError

    def var(self) -> Array:
        """The exact variance of each variable."""
        raise NotImplementedError

    def corr(self) -> Array:
        """The exact Pearson correlation matrix. A constant variable's correlations are 0."""
        raise NotImplementedError

    def outcomes(self) -> tuple[Array, Array]:
        """Every outcome of a discrete model, and its exact probability.

        Raises:
            NotOfferedError: If this kind of model cannot list its outcomes.
        """
        raise NotOfferedError(
            f"A {type(self).__name__} cannot list its outcomes. Draw a large sample instead, and "
            "average over its rows."
        )

    @verified
    def sample_counts(self, key: Array, n: Numbers) -> tuple[Array, Array]:
        """Draws how often each of the `outcomes` occurs in a sample of size `n`.

        The time does not grow with `n`, and `n` may be traced, so one program serves every size.
        Give the result to an analysis, with `counts=`. The draws are not those of `sample`.

        Args:
            key: A JAX random key.
            n: A whole number up to a billion, as an integer or a float. For a regression model it
                is the number of copies of each cluster: one number, or one for each.

        Returns:
            `(rows, counts)`, in the shapes of `outcomes`. The counts are int32, and add up to `n`.

        Raises:
            ValueError: If `n` is not whole, or the model cannot list its outcomes.

        Examples:
            >>> model = jo.match(jo.Binary([0.5, 0.5]), 0.2)
            >>> rows, counts = model.sample_counts(jax.random.key(0), 10**7)
            >>> rows.tolist(), int(counts.sum())
            ([[0, 0], [0, 1], [1, 0], [1, 1]], 10000000)
        """
        refuse_batch(self, "model.sample_counts(key, n)")
        with at_once_unless_traced(self):
            rows, probs = self.outcomes()
        forbid_derivative((probs, n), _LOST_DERIVATIVE)
        counts = draw_counts(check_key(key), *read_draws(n, probs.shape[:-1]), probs)
        return rows, self._noted(counts)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.info.ok)

    @property
    def _event_shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        raise NotImplementedError

    def _support(self) -> Stack:
        """Margins that take every value which the model can draw."""
        raise NotImplementedError

    def _sampler(self, dtype: np.dtype) -> Sampler:
        """The function that draws one block of rows from a key, with its set-up done."""
        raise NotImplementedError

    def _laws(self) -> Laws:
        """Yields the conditions that the arrays of a sound model meet. Subclasses add theirs."""
        info = self.info
        yield (
            info.ok.shape == info.repaired.shape == info.max_error.shape,
            "its info has the wrong shape",
        )
        is_listed = (info._kind >= 0) & (info._kind < len(KINDS))
        yield is_listed & (info._kind.dtype.kind == "i"), "its kind is unknown"
        yield info.max_error.dtype.kind == "f", "its info has the wrong type"

    def _summary(self) -> str:
        """The text between the brackets of the printed model."""
        raise NotImplementedError

    @property
    def _draws_rows_last(self) -> bool:
        """Whether the sampler works with rows last in memory, and ends by transposing."""
        return self._event_shape[0] < FEW_VARIABLES

    def _structure(self) -> tuple[Any, ...]:
        """The sizes and settings that, beside its arrays, identify the model in a checkpoint."""
        return self._event_shape

    def _block_rows(self) -> int:
        """The most rows in a block of draws: enough to vectorise, and few enough for the cache."""
        width = math.prod(self._event_shape)
        usual = BLOCK_VALUES // width // 16 * 16
        # Wide rows get a larger block, of up to 2**21 values.
        fewest = min(256, max(1, 2**21 // width))
        return max(usual, fewest)

    def _read_shape(self, shape: Shape, dtype: np.dtype) -> tuple[int, ...]:
        """Reads the sizes of a sample, and refuses one that would not fit in memory."""
        sizes = read_sizes(shape)
        # Inside a jit the result may be spread over every device.
        devices = 1 if is_eager() else jax.device_count()
        check_sample_fits(
            float(math.prod(sizes + self._event_shape)) * dtype.itemsize / devices,
            f"A sample of shape {sizes + self._event_shape}",
        )
        return sizes

    def _read_dtype(self, dtype: DTypeLike | None) -> np.dtype:
        """Chooses the type of a sample, or checks that the given one holds every value."""
        support = self._support()
        whole = all(isinstance(b, Discrete) and b.whole for b in support.blocks)
        if dtype is None:
            return np.dtype(np.int32 if whole else support.dtype)
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
        if not jnp.issubdtype(dtype, jnp.integer) and not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(f"dtype must be an integer or float type, not {dtype}. Use jnp.int8.")
        holds = _holds(support, dtype)
        if not is_traced(holds) and not holds:
            raise ValueError(
                f"dtype={dtype} cannot hold every value that this model draws. Use a wider "
                "type, or leave dtype out."
            )
        return dtype

    def __repr__(self) -> str:
        if not holds_arrays(self):
            return f"{type(self).__name__}(...)"
        parts = [self._summary()]
        if not is_traced(self.info) and np.ndim(self.info.ok):
            parts.append(f"batch of {np.shape(self.info.ok)}")
        elif not is_traced(self.info):
            error = float(self.info.max_error)
            if not self.info.ok:
                parts.append("INVALID")
            if self.info.repaired:
                parts.append("repaired")
            if error > 1e-5:
                parts.append(f"max_error={error:.2g}")
        reason = vars(self).get("_reason")
        return f"{type(self).__name__}({'; '.join(parts)})" + (f"\n{reason}" if reason else "")

    def _explained(self, reason: str | None) -> Self:
        """The model, with a line for its printed form that says how it was chosen.

        That is no field, so that models with different reasons can be stacked and share programs.
        """
        return self._replace(_reason=reason) if reason else self


def read_sizes(shape: Shape) -> tuple[int, ...]:
    """Reads a number of samples, or a sequence of sizes, as a shape."""
    shape = shape.tolist() if isinstance(shape, np.ndarray) else shape
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(read_count("shape", size) for size in sizes)


def _holds(support: Stack, dtype: np.dtype) -> Flags:
    """Whether `dtype` can hold every value that has a positive probability.

    A float type may round, but one of 16 bits must not merge neighbouring counts or codes.
    """
    integer = jnp.issubdtype(dtype, jnp.integer)
    if integer:
        least, most = max(np.iinfo(dtype).min, -(2**30)), min(np.iinfo(dtype).max, 2**30)
    else:
        # Up to here a float type has every integer.
        most = 2 ** (jnp.finfo(dtype).nmant + 1)
        least = -most
    holds: Flags = support.discrete or not integer
    for block in support.blocks:
        if not isinstance(block, Discrete):
            continue
        if integer or (dtype.itemsize < 4 and block.whole):
            xp = numpy_unless_traced(block)
            if not is_traced(block):
                block = jax.device_get(block)
            values = xp.where(block.probs > 0, block.values, 0)
            holds = holds & xp.all((values >= least) & (values <= most) & (values % 1 == 0))
    return holds
