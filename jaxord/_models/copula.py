"""The methods that all copulas share.

They follow from the margins and the latent normal vector, however a subclass stores that.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxord._base.aliases import Data, Kind, Numbers, Scalar, Shape
from jaxord._base.arrays import FEW_VARIABLES, poison, require
from jaxord._base.errors import read_count
from jaxord._base.placement import is_traced, may_visit_host, on_device
from jaxord._base.pytree import over_batch, refuse_batch
from jaxord._margins.collection import (
    Stack,
    block_at,
    exact_of,
    likelihood_stack,
    name_at,
    position_of,
    stack_of,
)
from jaxord._margins.discrete import thresholds
from jaxord._margins.interface import Block, Transform
from jaxord._margins.mixing.interface import LatentSampler
from jaxord._margins.observations import read_latent, read_observations, refuse_unsupported
from jaxord._matching.curves import implied_matrix
from jaxord._matching.inputs import check_kind
from jaxord._models import conditional, likelihood, rearrangement
from jaxord._models.latent import LatentModel
from jaxord._models.model import read_sizes
from jaxord._models.normal_table import cell_probs
from jaxord._models.outcomes import all_rows, listed_widths, one_block
from jaxord._models.pair_table import pair_table
from jaxord._numerics.box import refuse_rough
from jaxord._numerics.keys import check_key
from jaxord._reading.numbers import read_floats
from jaxord._runtime.compilation import kernel
from jaxord._runtime.platform import check_fits
from jaxord._runtime.sharding import by_rows
from jaxord._runtime.steering import apart
from jaxord._sampling import drivers, tiles
from jaxord._sampling.blocks import draw_shape
from jaxord._sampling.drawable import Sampler


class Copula(LatentModel):
    """Margins joined by correlated standard normal variables."""

    _tiled: ClassVar[bool] = True  # Whether `_sampling/tiles.py` can compute its draws.

    def _transform(self, block: Block, dtype: np.dtype, is_drawn: bool = True) -> Transform:
        """The function from the latent values of one of this model's blocks to its values."""
        return block.transform(dtype)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Draws a small eager sample with a program that many shapes share, to save compiling."""
        n, stack = math.prod(shape), stack_of(self.margins)
        small = self._tiled and tiles.can_draw(stack, n) and may_visit_host(self, key)
        if not (small and jax.device_get(self.info.ok)):
            return super()._draw(key, shape, dtype)
        return drivers.sample_small(self, key, shape, dtype)

    def _sampler(self, dtype: np.dtype) -> Sampler:
        return joined(self._latent_sampler(), stack_of(self.margins), self._transform, dtype)

    def corr(self, kind: Kind = "pearson") -> Array:
        """The exact correlation matrix. A constant variable's correlations are 0.

        Args:
            kind: `"pearson"`, `"spearman"` or `"kendall"`, whichever kind was matched.
        """
        stack = self._matched_stack(stack_of(self.margins))
        check_kind(self.margins, kind, stack)
        return on_device(implied_matrix(stack, self.latent_corr, kind=kind))

    def pair_probs(self, i: Hashable, j: Hashable) -> Array:
        """The exact joint probabilities of two discrete variables.

        Args:
            i: The position or name of the variable whose categories are the rows.
            j: That of the variable whose categories are the columns.
        """
        i, j = position_of(self.margins, i), position_of(self.margins, j)
        blocks: Any = block_at(self.margins, i), block_at(self.margins, j)
        for position, block in zip((i, j), blocks, strict=True):
            if not block.discrete:
                raise ValueError(
                    f"Variable {name_at(self.margins, position)} is continuous, so it has no table "
                    "of probabilities. Use log_prob or pairwise_log_prob for densities."
                )
        size = 8.0 * blocks[0].width * blocks[1].width * blocks[0].dtype.itemsize
        check_fits(size, "The table of this pair", "Round the observations, or bin them.")
        a, b = blocks
        mixing = self._mixing()
        mixing = mixing and mixing.rows(np.array([i, j], np.int32))
        return pair_table(a, b, self._latent_pair(i, j), mixing, self.info.ok)

    @over_batch
    def outcomes(self) -> tuple[Array, Array]:
        """Every row that a discrete model can draw, and its probability.

        A sum over the outcomes is an exact expectation, and is differentiable in the model's
        parameters. With `n * probs` as `expected_counts=`, an analysis of the rows gives its
        estimate's limit, and its large-sample standard error in samples of `n`.

        Up to five variables (four under a t copula) the probabilities come from quadrature, and
        are good to about 1e-11 in float64 and 1e-6 in float32. With more they are a quasi-Monte
        Carlo estimate, good to about 1e-4, which is raked to the exact table of every pair. A
        nearly singular latent matrix costs some digits: correlations computed from the outcomes
        can then be off by 1e-4, or by 1e-3 after raking. All these errors are absolute, so use
        `log_prob` for the logarithm of a very rare outcome.

        The slope in a latent correlation is good to 1e-4 of its size up to a correlation of 0.999.
        At 0.9999 it can be off by a few percent, and at 1 it is finite where the truth may not be.

        Returns:
            `(rows, probs)`, of shapes `(M, d)` and `(M,)`. The rows have the values and the type
            that `sample` gives, and the last variable changes fastest. A category without
            probability is listed too, and a count is listed up to where it is truncated.

        Raises:
            ValueError: If a variable is continuous, or there are more than `2**20` outcomes.

        Examples:
            >>> rows, probs = jo.match(jo.Binary([0.5, 0.5]), 0.2).outcomes()
            >>> rows.tolist(), [round(float(p), 3) for p in probs]
            ([[0, 0], [0, 1], [1, 0], [1, 1]], [0.3, 0.2, 0.2, 0.3])
        """
        return _outcomes(self, widths=listed_widths(self.margins), dtype=self._read_dtype(None))

    def log_prob(self, x: Data, *, key: Array | None = None, draws: int = 1024) -> Array:
        """The joint log-probability (a density in the continuous variables) of each row.

        It is exact for rows with up to two observed discrete variables. Beyond that it is a
        quasi-Monte Carlo estimate (GHK), which is smooth in the parameters. A
        `FactorCopula` of rank up to 3 uses quadrature instead, and needs no `key`.

        Args:
            x: Values of shape `(..., d)`, or a data frame. NaN is missing, and is integrated out.
            key: Randomises the points. Without one, they are always the same.
            draws: The number of points; a power of two is best.

        Returns:
            An array of shape `x.shape[:-1]`; minus infinity off the support.

        Raises:
            ValueError: If `draws` is too few for some row. Under `jit` that row is NaN.
        """
        refuse_batch(self, "model.log_prob(x)")
        key = None if key is None else check_key(key)
        draws = read_count("draws", draws, 1)

        def of_rows(shared: tuple[Copula, Array | None], rows: Data) -> Array:
            model, key = shared
            return model._log_prob(rows, key, draws)

        return by_rows(of_rows, (self, key), x)

    def _log_prob(self, x: Data, key: Array | None, draws: int) -> Array:
        rows, shape, complete = read_observations(self.margins, x)
        stack, ok = likelihood_stack(self.margins), self._has_likelihood()
        found = likelihood.joint(
            stack,
            self.latent_corr,
            self._mixing(),
            on_device(rows),
            ok,
            key,
            draws=draws,
            complete=complete,
        )
        return refuse_rough(found, ok, draws).reshape(shape)

    def _has_likelihood(self) -> Array:
        """`info.ok`, but for the tables that the likelihood does not use."""
        if exact_of(self.margins) is None or (not is_traced(self) and jax.device_get(self.info.ok)):
            return self.info.ok
        others = jax.tree.leaves(self._replace(info=None, margins=likelihood_stack(self.margins)))
        return jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in others]))

    def pairwise_log_prob(self, x: Data) -> Array:
        """The composite log-likelihood of each row: the exact sum over all pairs of variables.

        Args:
            x: Values of shape `(..., d)`, or a data frame. NaN is missing: a pair with one
                missing value contributes the other's marginal probability.

        Returns:
            An array of shape `x.shape[:-1]`; minus infinity off the support.
        """
        refuse_batch(self, "model.pairwise_log_prob(x)")
        return by_rows(Copula._pairwise_log_prob, self, x)

    def _pairwise_log_prob(self, x: Data) -> Array:
        rows, shape, _ = read_observations(self.margins, x)
        stack, ok = likelihood_stack(self.margins), self._has_likelihood()
        return likelihood.pairwise(
            stack, self.latent_corr, self._mixing(), on_device(rows), ok
        ).reshape(shape)

    def from_latent(self, z: Numbers) -> Array:
        """The values that latent draws give, so that you can attach a process of your own.

        Args:
            z: Draws of shape `(..., d)`. The margins are exact if each is standard normal; or,
                under a t copula or a mixture, if each has that latent distribution.

        Returns:
            An array of the same shape, in the type that `sample` gives. As there, a count stops
            where it is truncated, and a continuous margin other than the normal at a latent 12.

        Examples:
            >>> model = jo.GaussianCopula([[0.2, 0.5, 0.3], jo.Normal(50, 10)], 0.0)
            >>> model.from_latent([[-1.0, -1.0], [0.0, 2.0]]).tolist()
            [[0.0, 40.0], [1.0, 70.0]]
        """
        refuse_batch(self, "model.from_latent(z)")
        stack, draws = stack_of(self.margins), read_latent(self.margins, z)
        self._forbid_lost_derivative(draws, joint=False)
        return self._noted(_from_latent(self, draws.astype(stack.dtype), self._read_dtype(None)))

    def latent_bounds(self, x: Data) -> tuple[Array, Array]:
        """The latent interval of each value, of which the upper end belongs to it.

        Args:
            x: Values of shape `(..., d)`, or a data frame.

        Returns:
            `(lower, upper)`, each of shape `(..., d)`. They are equal for a continuous value,
            and infinite for a missing one.

        Raises:
            ValueError: If a value is off the support. Under `jit` its limits are NaN.

        Examples:
            >>> model = jo.GaussianCopula([[0.5, 0.5], jo.Normal(50, 10)], 0.0)
            >>> [end.round(3).tolist() for end in model.latent_bounds([1, 70])]
            [[0.0, 2.0], [inf, 2.0]]
        """
        refuse_batch(self, "model.latent_bounds(x)")
        rows, shape, _ = read_observations(self.margins, x)
        stack, ok = likelihood_stack(self.margins), self._has_likelihood()
        lower, upper = likelihood.bounds(stack, self._mixing(), on_device(rows), ok)
        if not is_traced(lower) and jax.device_get(ok):
            supported = ~np.isnan(jax.device_get(lower))
            refuse_unsupported(self.margins, rows, supported, "leave it open")
        return lower.T.reshape(*shape, stack.size), upper.T.reshape(*shape, stack.size)

    def sample_conditional(self, key: Array, x: Data, shape: Shape = ()) -> Array:
        """Draws the missing values of each row given its others, as in multiple imputation.

        The draw is exact for a row with at most one given discrete value. Otherwise it is the end
        of a short Markov chain of its own, whose accuracy the manual gives.

        Args:
            key: A JAX random key.
            x: Values of shape `(..., d)`, or a data frame, with NaN where a value is to be drawn.
            shape: The number of independent completions, or a tuple of sizes.

        Returns:
            An array of shape `shape + x.shape`, in the type and the order of variables that
            `sample` gives. Given values come back unchanged.

        Raises:
            ValueError: If given values are impossible. With traced input, their row is invalid.
        """
        refuse_batch(self, "model.sample_conditional(key, x)")
        self._forbid_lost_derivative()
        return self._noted(conditional.sample(self, check_key(key), x, read_sizes(shape)))

    def sample_relaxed(
        self, key: Array, shape: Shape = (), *, temperature: Scalar, straight_through: bool = False
    ) -> Array:
        """Draws differentiable samples, with a sigmoid in place of each threshold.

        They converge to `sample(key, shape)` as the temperature falls. The bias of means and of
        cross-moments is of order `temperature**2`, that of variances of order `temperature`, and
        the variance of gradients grows as `1 / temperature`.

        Args:
            key: A JAX random key.
            shape: The number of samples, or a tuple of sizes.
            temperature: The sigmoids' width on the latent scale; 0.05 to 0.2 is usual.
            straight_through: Return the exact samples, with the relaxed ones' derivatives.
        """
        refuse_batch(self, "model.sample_relaxed(key, n, temperature=t)")
        dtype = stack_of(self.margins).dtype
        width = read_floats("temperature", temperature)
        if width.ndim:
            raise ValueError(f"temperature must be one number, but has shape {width.shape}.")
        width = require(
            (width > 0) & (width < np.inf),
            width,
            lambda: f"temperature is {width}, but must be positive. Use sample for exact draws.",
        )
        sizes = self._read_shape(shape, dtype)
        draws = _sample_relaxed(self, check_key(key), width.astype(dtype), sizes, straight_through)
        return self._noted(draws)

    def sample_exact(self, key: Array, n: int, *, dtype: DTypeLike | None = None) -> Array:
        """One data set that reproduces the model as closely as `n` rows can.

        Category counts are `n * probs`, rounded by largest remainder; a continuous variable takes
        its quantiles at `(i + 0.5) / n`. The columns are then reordered to bring the sample's
        correlations close to the model's, in the kind that was matched.

        **The rows are not independent.** Use this to teach or to rebuild a published table,
        never in a simulation study.

        Args:
            key: A JAX random key, which picks one of the many such data sets.
            n: The number of rows.
            dtype: As for `sample`.
        """
        refuse_batch(self, "model.sample_exact(key, n)")
        self._forbid_lost_derivative()
        dtype = self._read_dtype(dtype)
        (n,) = self._read_shape(read_count("n", n), dtype)
        return self._noted(rearrangement.sample(self, check_key(key), n, dtype))


def joined(
    latent: LatentSampler,
    stack: Stack,
    make: Callable[[Block, np.dtype], Transform],
    dtype: np.dtype,
) -> Sampler:
    """A sampler that passes latent draws through the margins, and returns `(rows, d)` values.

    `make(block, dtype)` gives the function from one block's latent draws to its values.
    """
    if stack.size < FEW_VARIABLES:
        transform = stack.transform(lambda block: make(block, dtype))
        return lambda key, rows: transform(latent(key, rows)).T
    # With many variables, they are the last axis in memory. A row of int8 is too short to
    # vectorise, so integers are computed as int32 and narrowed at the end.
    wider = np.dtype(np.int32) if dtype.kind in "iu" else dtype
    across = stack.transform(lambda block: make(block, wider), axis=1)

    def draw(key: Array, rows: int) -> Array:
        z = latent(key, rows).T
        return across(z) if wider == dtype else apart(lambda: across(z)).astype(dtype)

    return draw


@functools.partial(jax.jit, static_argnames="dtype")
def _from_latent(model: Copula, z: Array, dtype: np.dtype) -> Array:
    transform = stack_of(model.margins).transform(
        lambda block: model._transform(block, dtype, is_drawn=False)
    )
    values = transform(z.reshape(-1, z.shape[-1]).T).T.reshape(z.shape)
    return poison(model.info.ok & ~jnp.isnan(z), values)


@kernel(effort="usual")
def _outcomes(model: Copula, *, widths: tuple[int, ...], dtype: np.dtype) -> tuple[Array, Array]:
    block = one_block(stack_of(model.margins), dtype)
    probs = cell_probs(thresholds(block), model.latent_corr, model._mixing(), widths=widths)
    return all_rows(block.values, widths), poison(model.info.ok, probs)


@functools.partial(jax.jit, static_argnames=("shape", "straight_through"))
def _sample_relaxed(
    model: Copula, key: Array, temperature: Array, shape: tuple[int, ...], straight_through: bool
) -> Array:
    """The draws of `sample_relaxed`, from the same latent draws as `sample` uses."""
    stack: Stack = stack_of(model.margins)
    latent = model._latent_sampler()
    soften = stack.transform(lambda block: block.relaxed_transform(temperature))
    harden = stack.transform(lambda block: block.transform(stack.dtype))

    def draw(key: Array, rows: int) -> Array:
        z = latent(key, rows)
        x = soften(z)
        if straight_through:
            x = lax.stop_gradient(harden(z)) + (x - lax.stop_gradient(x))
        return x.T

    return poison(model.info.ok & ~jnp.isnan(temperature), draw_shape(model, draw, key, shape))
