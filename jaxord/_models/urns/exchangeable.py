"""The equicorrelated urn."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxord._base.aliases import Corr
from jaxord._base.arrays import require_finite, safe_log, show
from jaxord._base.errors import InfeasibleError, read_count
from jaxord._base.placement import is_traced
from jaxord._margins.collection import stack_of, widths_of
from jaxord._margins.discrete import step_function
from jaxord._margins.reading import MarginsLike
from jaxord._models.info import unmatched_info
from jaxord._models.soundness import Laws
from jaxord._models.urns.base import Urn, read_margin
from jaxord._numerics.draws import uniforms
from jaxord._reading.numbers import read_floats


class ExchangeableUrn(Urn):
    """The model that `urn_exchangeable` returns.

    Examples:
        >>> jo.urn_exchangeable([0.2, 0.8], 0.5, length=6).sample(jax.random.key(0), 3).shape
        (3, 6)
    """

    _common: Array

    def _draw_codes(self, key: Array, rows: int) -> Array:
        cuts = self._discrete.uniform_thresholds()
        invert = step_function(cuts, jnp.arange(self._discrete.width, dtype=jnp.int32)[None])
        weight = jnp.sqrt(self._common)

        def category(u: Array) -> Array:
            return invert(u.reshape(1, -1)).reshape(u.shape)

        u = uniforms(key, (self.length + 1, rows), cuts.dtype)
        # One uniform decides whether to copy the hidden draw and, rescaled, what to draw if not.
        return jnp.where(
            u[1:] <= weight, category(u[:1]), category((u[1:] - weight) / (1 - weight))
        )

    def _dependence(self) -> Array:
        return jnp.full((self.length, self.length), self._common)

    def _copy_chance(self) -> Array:
        """The chance that a variable copies the hidden draw."""
        # The root's slope is infinite at 0, where the likelihood's is not: stay just beside it.
        return jnp.sqrt(self._common + jnp.finfo(self._common.dtype).eps * (self._common == 0))

    def _probs_of_codes(self, codes: Array) -> Array:
        probs, weight = self._discrete.probs[0], self._copy_chance()
        fresh = (1 - weight) * probs[codes]

        @jax.checkpoint
        def add_hidden(total: Array, hidden: Array) -> tuple[Array, None]:
            conditional = fresh + jnp.where(codes == hidden, weight, 0)
            return total + probs[hidden] * jnp.prod(conditional, axis=0), None

        categories = jnp.arange(len(probs), dtype=codes.dtype)
        return lax.scan(add_hidden, jnp.zeros_like(fresh[0]), categories)[0]

    def _log_prob_of_codes(self, codes: Array, seen: Array) -> Array:
        probs, weight = self._discrete.probs[0], self._copy_chance()
        fresh = (1 - weight) * probs[codes]

        def given_hidden(hidden: Array) -> Array:
            conditional = fresh + jnp.where(codes == hidden, weight, 0)
            return jnp.sum(safe_log(jnp.where(seen, conditional, 1)), axis=0)

        by_hidden = lax.map(given_hidden, jnp.arange(len(probs), dtype=codes.dtype))
        return logsumexp(by_hidden + safe_log(probs)[:, None], axis=0)

    def _laws(self) -> Laws:
        yield from super()._laws()
        yield (
            self._common.ndim == 1 and (self._common >= 0) & (self._common <= 1),
            "corr is outside [0, 1]",
        )

    def _summary(self) -> str:
        corr = "" if is_traced(self._common) else f"; corr={show(self._common)[1:-1]}"
        return f"length {self.length:,}; {widths_of(self._margins)[0]} categories{corr}"


def urn_exchangeable(probs: MarginsLike, corr: Corr, length: int) -> ExchangeableUrn:
    """A cluster of ordinal variables in which every pair has the same correlation.

    Each variable copies a hidden draw with probability `sqrt(corr)`, and is otherwise drawn anew.

    Args:
        probs: The marginal probabilities, or a discrete margin.
        corr: The common correlation, from 0 to 1.
        length: The number of variables.

    Returns:
        An `ExchangeableUrn` model.

    Raises:
        InfeasibleError: If `corr` is outside that range.

    Examples:
        >>> jo.urn_exchangeable([0.2, 0.5, 0.3], 0.25, length=3).corr()[0].tolist()
        [1.0, 0.25, 0.25]
    """
    margins = read_margin(probs, corr)
    length = read_count("length", length, 1)
    common = require_finite("corr", read_floats("corr", corr))
    if common.ndim:
        raise ValueError(
            f"corr has shape {common.shape}. Give one number, or use match for a matrix."
        )
    ok = (common >= 0) & (common <= 1)
    if not is_traced(common) and not ok:
        raise InfeasibleError(
            f"corr is {common:.6g}, but the allowed range of an exchangeable urn is 0 to 1. For "
            "negative correlation, use match."
        )
    dtype = stack_of(margins).dtype
    info = unmatched_info(ok & stack_of(margins).valid(), dtype)
    return ExchangeableUrn(info, margins, length, jnp.asarray(common, dtype))
