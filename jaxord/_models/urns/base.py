"""What the urn models share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Data
from jaxord._base.arrays import AnyArray, numpy_unless_traced, poison, with_diagonal
from jaxord._base.labels import Names
from jaxord._base.placement import on_device
from jaxord._base.pytree import over_batch, refuse_batch, static
from jaxord._margins.collection import (
    Margins,
    Stack,
    kept_in_model,
    per_variable,
    repeated,
    stack_of,
    summary_of,
    widths_of,
)
from jaxord._margins.discrete import Discrete, step_function
from jaxord._margins.interface import Margin
from jaxord._margins.observations import read_observations
from jaxord._margins.precision import refuse_rare_categories
from jaxord._margins.reading import read_margins
from jaxord._models.model import Model
from jaxord._models.normal_table import all_codes
from jaxord._models.outcomes import check_few_outcomes
from jaxord._models.soundness import Laws, margin_laws
from jaxord._reading.labels import column_labels
from jaxord._runtime.compilation import kernel
from jaxord._runtime.platform import check_fits
from jaxord._sampling.drawable import Sampler


class Urn(Model):
    """A series of identically distributed discrete variables.

    Attributes:
        length: The number of variables.
    """

    _margins: Margins
    length: int = static()

    @property
    def margin(self) -> Margin:
        """The distribution of every variable in the series."""
        return self._margins[0]

    def mean(self) -> Array:
        """The exact mean of each variable."""
        return self._repeated(per_variable(stack_of(self._margins), "mean"))

    def var(self) -> Array:
        """The exact variance of each variable."""
        return self._repeated(per_variable(stack_of(self._margins), "var"))

    def corr(self) -> Array:
        """The exact correlation matrix, including the effect of the start-up."""
        size = 3.0 * self.length**2 * self._discrete.probs.dtype.itemsize
        check_fits(size, "The correlation matrix", "Use a shorter series: its corner is the same.")
        return _corr(self)

    def log_prob(self, x: Data) -> Array:
        """The exact log-probability of each series, differentiable in the parameters.

        Args:
            x: Values of shape `(..., length)`. NaN is missing. In an autoregressive series only
                the end may be missing: a gap raises, or gives NaN if `x` is traced.

        Returns:
            An array of shape `x.shape[:-1]`; minus infinity off the support.
        """
        refuse_batch(self, "model.log_prob(x)")
        rows, shape, _ = read_observations(self._columns(), x)
        self._check_series(rows, column_labels(x))
        return _log_prob(self, rows).reshape(shape)

    @over_batch
    def outcomes(self) -> tuple[Array, Array]:
        """Every series that the urn can draw, and its exact probability.

        Returns:
            `(rows, probs)`, of shapes `(M, length)` and `(M,)`, as for a `GaussianCopula`.

        Raises:
            ValueError: If there are more than `2**20` outcomes.
        """
        widths = widths_of(self._margins) * self.length
        check_few_outcomes(widths, "Use a shorter series or fewer categories")
        return _outcomes(self, widths=widths, dtype=self._read_dtype(None))

    def _repeated(self, value: AnyArray) -> Array:
        return on_device(numpy_unless_traced(value).repeat(value, self.length))

    def _columns(self) -> Margins:
        return repeated(self._margins, self.length)

    @property
    def _discrete(self) -> Discrete:
        (block,) = stack_of(self._margins).blocks
        assert isinstance(block, Discrete)
        return block

    @property
    def _event_shape(self) -> tuple[int, ...]:
        return (self.length,)

    @property
    def _draws_rows_last(self) -> bool:
        return True

    def _support(self) -> Stack:
        return stack_of(self._margins)

    def _sampler(self, dtype: np.dtype) -> Sampler:
        block = self._discrete
        # A step function maps codes to values faster than a gather does.
        codes = jnp.arange(block.width - 1, dtype=jnp.int32)[None]
        lookup = step_function(codes, block.values.astype(dtype))

        def draw(key: Array, rows: int) -> Array:
            return lookup(self._draw_codes(key, rows).reshape(1, -1)).reshape(self.length, rows).T

        return draw

    def _laws(self) -> Laws:
        yield from super()._laws()
        yield from margin_laws(self._margins)
        yield len(self._margins) == 1 and self._support().discrete, "it has not one discrete margin"
        yield type(self.length) is int and self.length >= 1, "its length is not a count"

    def _check_series(self, x: AnyArray, occasions: Names) -> None:
        """Raises or warns if concrete series have gaps or an order that the urn cannot take."""

    def _draw_codes(self, key: Array, rows: int) -> Array:
        """Draws the categories of `rows` series, with shape `(length, rows)`."""
        raise NotImplementedError

    def _dependence(self) -> Array:
        """The correlation matrix, off its diagonal. It does not depend on the margin."""
        raise NotImplementedError

    def _probs_of_codes(self, codes: Array) -> Array:
        """The probabilities of `(length, M)` series. Logarithms would lose the slope of a zero."""
        raise NotImplementedError

    def _log_prob_of_codes(self, codes: Array, seen: Array) -> Array:
        """The log-probabilities of `(length, M)` series, of which only the `seen` codes count."""
        raise NotImplementedError


@kernel(effort="usual")
def _corr(urn: Urn) -> Array:
    dependence = jnp.where(urn._discrete.is_constant()[0], 0, urn._dependence())
    return with_diagonal(poison(urn.info.ok, dependence), 1)


@jax.jit
def _log_prob(urn: Urn, x: Array) -> Array:
    codes, found = (part.reshape(x.shape) for part in urn._discrete.codes(x.reshape(1, -1)))
    seen = ~jnp.isnan(x)
    supported = found & (urn._discrete.probs[0][codes] > 0)
    total = urn._log_prob_of_codes(codes, seen & supported)
    return poison(urn.info.ok, jnp.where(jnp.all(supported | ~seen, axis=0), total, -jnp.inf))


@kernel(effort="usual")
def _outcomes(urn: Urn, *, widths: tuple[int, ...], dtype: np.dtype) -> tuple[Array, Array]:
    codes = jnp.asarray(all_codes(widths))
    rows = jnp.asarray(urn._discrete.values, dtype)[0][codes.T]
    return rows, poison(urn.info.ok, urn._probs_of_codes(codes))


def read_margin(probs: Any, weights: Any) -> Margins:
    """Reads an urn's one margin. `weights` only takes part in choosing the precision."""
    margins = read_margins([probs], weights)
    if len(margins) != 1 or not stack_of(margins).discrete:
        raise ValueError(
            f"probs describes {summary_of(margins)}, but an urn has one discrete margin for the "
            "whole series. Give one probability vector, or use match for differing margins."
        )
    refuse_rare_categories(margins)
    return kept_in_model(margins)
