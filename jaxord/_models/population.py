"""A finite weighted population: a model that reaches correlations which no Gaussian copula has."""

from collections.abc import Callable, Hashable
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxord._base.aliases import KINDS, Kind
from jaxord._base.arrays import matmul, poison, with_diagonal
from jaxord._base.errors import NotOfferedError, check_choice
from jaxord._base.placement import is_traced
from jaxord._margins.collection import block_at, position_of, stack_of, widths_of
from jaxord._margins.discrete import Discrete
from jaxord._models.marginal import MarginalModel
from jaxord._models.soundness import SLACK, Laws
from jaxord._numerics.concordance import by_sorting
from jaxord._numerics.draws import uniforms
from jaxord._runtime.compilation import kernel
from jaxord._sampling.drawable import Sampler

_OF_COPULAS = (
    "log_prob",
    "pairwise_log_prob",
    "sample_conditional",
    "sample_exact",
    "sample_relaxed",
)


class Population(MarginalModel):
    """What `population` and `fit(method="tables")` return: it draws whole rows, by weight.

    If the fitted table had blanks, samples are floats with NaN there. The margins and moments are
    then those of the answers that were given.

    Attributes:
        weights: Each row's probability, with shape `(m,)`.

    Examples:
        >>> jo.population(jo.Binary([0.5, 0.5]), 0.3).rows.shape
        (4, 2)
    """

    _codes: Array
    weights: Array
    _blank_shares: Array | None = None  # With these, a code of -1 is a blank.

    @property
    def rows(self) -> Array:
        """The distinct rows, with shape `(m, d)`."""
        return _rows(self, dtype=self._read_dtype(None))

    def corr(self, kind: Kind = "pearson") -> Array:
        """The exact correlation matrix of the weighted rows. A constant's correlations are 0.

        Args:
            kind: `"pearson"`, `"spearman"` or `"kendall"`.
        """
        check_choice("kind", kind, KINDS)
        return _corr(self, kind=kind)

    def pair_probs(self, i: Hashable, j: Hashable) -> Array:
        """The exact joint probabilities of two variables, given by position or by name.

        If the model has blanks, they are one more row and column, at the end.
        """
        pair = [position_of(self.margins, variable) for variable in (i, j)]
        blanks = 0 if self._blank_shares is None else 1  # Their code, -1, indexes the last place.
        shape = [widths_of(self.margins)[at] + blanks for at in pair]
        table = jnp.zeros(shape, self.weights.dtype)
        return table.at[self._codes[:, pair[0]], self._codes[:, pair[1]]].add(self.weights)

    def outcomes(self) -> tuple[Array, Array]:
        """`rows` and `weights`: every row that the model can draw, and its probability."""
        return self.rows, poison(self.info.ok, self.weights)

    def __getattr__(self, name: str) -> Callable[..., NoReturn]:
        """Explains that a copula's methods are lacking, since `fit` may return either model."""
        message = (
            f"A Population is a list of weighted rows, and offers no {name}, as a copula does. Use "
            'sample or outcomes; or build a copula, with match or with fit(data, method="match").'
        )
        if name not in _OF_COPULAS:
            raise AttributeError(
                message if name == "latent_corr" else f"Population has no {name!r}."
            )

        def refuse(*args: object, **kwargs: object) -> NoReturn:
            raise NotOfferedError(message)

        return refuse

    def _read_dtype(self, dtype: DTypeLike | None) -> np.dtype:
        if self._blank_shares is None:
            return super()._read_dtype(dtype)
        if dtype is not None and not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError("This model draws blanks, as NaN, so its dtype must be a float.")
        return super()._read_dtype(self.weights.dtype if dtype is None else dtype)

    @property
    def _draws_rows_last(self) -> bool:
        return False

    def _sampler(self, dtype: np.dtype) -> Sampler:
        table, below = _rows(self, dtype=dtype), jnp.cumsum(self.weights)

        def draw(key: Array, rows: int) -> Array:
            u = uniforms(key, (rows,), below.dtype) * below[-1]
            return jnp.take(table, jnp.searchsorted(below[:-1], u), axis=0, mode="clip")

        return draw

    def _laws(self) -> Laws:
        """Checks the shapes and the codes, and that the weighted rows have the stored margins."""
        yield from super()._laws()
        codes, weights = self._codes, self.weights
        yield (
            codes.shape == weights.shape + self._event_shape and weights.ndim == 2,
            "its rows and weights differ in shape",
        )
        lowest = 0 if self._blank_shares is None else -1
        yield (
            codes.dtype.kind == "i"
            and (codes >= lowest) & (codes < np.array(widths_of(self.margins))),
            "a code is out of range",
        )
        yield (
            (weights >= 0).all() and np.abs(weights.sum(1, float) - 1) <= SLACK,
            "its weights are not probabilities",
        )
        for position in range(len(self.margins)):
            block = block_at(self.margins, position)
            if not isinstance(block, Discrete):
                raise TypeError(block)
            for column, share, probs in zip(
                codes[..., position], weights, block.probs[:, 0], strict=True
            ):
                found = np.bincount(column[column >= 0], share[column >= 0], len(probs))
                yield (
                    np.abs(found / found.sum() - probs) <= 10 * SLACK,
                    "its rows do not have its margins",
                )

    def _summary(self) -> str:
        if is_traced(self.weights) or self._batch_shape:
            return super()._summary()
        effective = 1 / np.sum(np.asarray(self.weights, float) ** 2)
        return f"{super()._summary()}; {len(self.weights):,} rows, {effective:,.0f} effective"


def _looked_up(model: Population, table: Callable[..., Array]) -> Array:
    """Looks up each row's codes in per-category values, `table(block)`. The shape is `(d, m)`."""
    return stack_of(model.margins).transform(
        lambda block: Partial(jnp.take_along_axis, table(block), axis=1)
    )(model._codes.T)


@kernel(effort="usual")
def _rows(model: Population, *, dtype: np.dtype) -> Array:
    if model._batch_shape:
        return jax.vmap(lambda member: _rows(member, dtype=dtype))(model)
    rows = _looked_up(model, lambda block: block.values.astype(dtype)).T
    return rows if model._blank_shares is None else jnp.where(model._codes < 0, jnp.nan, rows)


@kernel(effort="usual")
def _corr(model: Population, *, kind: Kind) -> Array:
    """The correlation matrix of the weighted rows. Each pair uses the rows with both answers."""
    weights, d = model.weights, len(model.margins)
    if kind == "kendall":
        upper = np.triu(np.ones((d, d), bool), 1)
        half = jnp.nan_to_num(by_sorting(model._codes + 1, model._codes + 1, weights, upper))
        return with_diagonal(half + half.T, 1)
    z = _looked_up(model, lambda block: standardized(block, kind))
    seen = (model._codes.T >= 0).astype(z.dtype)
    z, weighted = z * seen, (seen * weights[None]).T
    mass, sums = matmul(seen, weighted), matmul(z, weighted)
    means = sums / jnp.where(mass > 0, mass, 1)
    variance = matmul(z**2, weighted) - sums * means
    cov = matmul(z * weights[None], z.T) - sums * means.T
    scale = jnp.where(variance > 1e-6 * mass, lax.rsqrt(jnp.where(variance > 0, variance, 1)), 0)
    return with_diagonal(jnp.clip((cov + cov.T) / 2 * scale * scale.T, -1, 1), 1)


def standardized(block: Discrete, kind: Kind) -> Array:
    """Each category's standardised value or midrank; 0 for a constant."""
    block = block.midranks() if kind == "spearman" else block
    values = jnp.pad(jnp.cumsum(block.weights(), axis=1), ((0, 0), (1, 0)))
    return values - jnp.sum(block.probs * values, axis=1, keepdims=True)
