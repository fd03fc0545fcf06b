"""The binary conversion method of Kaiser, Träger and Leisch (2011, section 3.1).

Each variable is a mixture of a low and a high distribution, chosen by a binary variable whose
mean is the variable's own, rescaled to [0, 1]. Only the binary variables are correlated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import REPAIRS, Corr, Repair
from jaxord._base.arrays import AnyArray, outer, poison, with_diagonal
from jaxord._base.errors import check_choice
from jaxord._base.placement import on_device
from jaxord._base.pytree import over_batch
from jaxord._margins.collection import Margins, Stack, kept_in_model, name_at, stack_of
from jaxord._margins.discrete import Discrete, step_function, thresholds
from jaxord._margins.interface import Block, Transform
from jaxord._margins.precision import refuse_rare_categories
from jaxord._margins.reading import MarginsLike, read_margins
from jaxord._matching.curves import bound_matrices, implied_matrix
from jaxord._matching.inputs import read_problem
from jaxord._matching.pipeline import match_arrays
from jaxord._matching.reports import report_bounds, report_repair
from jaxord._models.marginal import MarginalModel
from jaxord._models.match import matched_info
from jaxord._models.normal_table import cell_probs
from jaxord._models.outcomes import all_rows, listed_widths, one_block, recoded
from jaxord._models.soundness import Laws, latent_laws
from jaxord._numerics.draws import uniforms
from jaxord._runtime.compilation import kernel
from jaxord._runtime.platform import check_matrices_fit
from jaxord._runtime.sizes import PER_CATEGORY, PER_PAIR, VARIABLES, Axes
from jaxord._sampling.correlated import by_variable, correlated_normals
from jaxord._sampling.drawable import Sampler

_ADVICE = (
    "These are the bounds of binary conversion. match(margins, corr) reaches the widest range "
    "that the margins allow (see corr_bounds); or pass clip=True to use these bounds."
)


class BinaryConversion(MarginalModel):
    """The model that `binary_conversion` returns.

    Attributes:
        latent_corr: The latent normal correlations of the binary variables.

    Examples:
        >>> round(float(jo.binary_conversion([[0.2, 0.5, 0.3]] * 2, 0.1).corr()[0, 1]), 3)
        0.1
    """

    latent_corr: Array
    _factor: Array

    def corr(self) -> Array:
        """The exact Pearson correlation matrix. A constant variable's correlations are 0."""
        switches, scale = _binarize(stack_of(self.margins))
        return on_device(_scaled(implied_matrix(switches, self.latent_corr, kind="pearson"), scale))

    @over_batch
    def outcomes(self) -> tuple[Array, Array]:
        """Every row that the model can draw, and its probability, as for a `GaussianCopula`."""
        return _outcomes(self, widths=listed_widths(self.margins), dtype=self._read_dtype(None))

    def _laws(self) -> Laws:
        yield from super()._laws()
        yield self._factor.ndim == 3, "its matrices have the wrong shape"
        yield from latent_laws(self.latent_corr, self._factor, self._event_shape)
        yield stack_of(self.margins).discrete, "a margin is continuous"

    def _sampler(self, dtype: np.dtype) -> Sampler:
        """Draws the binary variables, and then each variable from its low or high distribution."""
        stack = stack_of(self.margins)
        latent = correlated_normals(self._factor)
        (switches,) = _binarize(stack)[0].blocks
        assert isinstance(switches, Discrete)
        cuts = switches.thresholds()
        low, high = (
            stack.transform(functools.partial(_conditional, side=side, dtype=dtype))
            for side in (0, 1)
        )

        def draw(key: Array, rows: int) -> Array:
            switch_key, category_key = jax.random.split(key)
            u = by_variable(uniforms, category_key, stack.size, rows, stack.dtype)
            return jnp.where(latent(switch_key, rows) > cuts, high(u), low(u)).T

        return draw


@kernel(effort="usual")
def _outcomes(
    model: BinaryConversion, *, widths: tuple[int, ...], dtype: np.dtype
) -> tuple[Array, Array]:
    """The table of the binary variables, each then replaced by its low or high distribution."""
    block = one_block(stack_of(model.margins), dtype)
    shares = jnp.stack(_shares(block), axis=2)
    totals = jnp.sum(shares, axis=1, keepdims=True)
    cuts = thresholds(Discrete.coded(totals[:, 0]))
    switches = cell_probs(cuts, model.latent_corr, widths=(2,) * len(widths))
    probs = recoded(switches, shares / jnp.where(totals > 0, totals, 1), widths)
    return all_rows(block.values, widths), poison(model.info.ok, probs)


def _shares(block: Block) -> tuple[AnyArray, AnyArray]:
    """Splits each category's probability into its low and its high part."""
    assert isinstance(block, Discrete)
    values, used = block.values.astype(block.probs.dtype), block.probs > 0
    # Empty outer categories do not count, so that padding leaves the bounds unchanged.
    least = jnp.min(jnp.where(used, values, values[:, -1:]), axis=1, keepdims=True)
    most = jnp.max(jnp.where(used, values, values[:, :1]), axis=1, keepdims=True)
    span = jnp.where(most > least, most - least, 1)
    high = jnp.where(used, (values - least) / span, 0)
    return block.probs * (1 - high), block.probs * high


def _conditional(block: Block, side: int, dtype: np.dtype) -> Transform:
    """Inverts the distribution function of a variable given its binary variable, on (0, 1]."""
    assert isinstance(block, Discrete)
    cuts = Discrete(_shares(block)[side], block.values).uniform_thresholds()
    return step_function(cuts, block.values.astype(dtype))


@kernel(pad={"block": PER_CATEGORY}, crop=Axes(VARIABLES, ...))
def _switch_moments(block: Block) -> Array:
    """For each variable: its binary variable's two probabilities, and the attenuation.

    With `s` the value rescaled to [0, 1] and `B` the binary variable, the attenuation is
    `sd(s) / sd(B)`. A pair's correlation is that of its binary variables times both attenuations.
    """
    assert isinstance(block, Discrete)
    low, high = _shares(block)
    unit_scores = high / jnp.where(block.probs > 0, block.probs, 1)
    zero, one = (jnp.sum(part, axis=1, keepdims=True) for part in (low, high))
    variance = jnp.sum(block.probs * (unit_scores - one) ** 2, axis=1, keepdims=True)
    constant = variance == 0
    ratio = jnp.sqrt(jnp.where(constant, 1, variance / jnp.where(constant, 1, zero * one)))
    return jnp.concatenate([zero, one, ratio], axis=1)


def _binarize(stack: Stack) -> tuple[Stack, AnyArray]:
    """The binary variables, and the factor by which each pair's correlation shrinks."""
    summary = stack.collect(_switch_moments)
    switches = Stack((Discrete.coded(summary[:, :2]),), None)
    return switches, with_diagonal(outer(summary[:, 2], summary[:, 2]), 1)


@kernel(pad={"matrices": PER_PAIR, "scale": PER_PAIR}, crop=PER_PAIR)
def _scaled(matrices: Any, scale: AnyArray) -> Any:
    return jax.tree.map(lambda matrix: matrix * scale, matrices)


def _check_discrete(margins: Margins) -> None:
    continuous = stack_of(margins).collect(lambda block: np.full(block.size, not block.discrete))
    if continuous.any():
        raise ValueError(
            f"Variable {name_at(margins, int(np.argmax(continuous)))} is continuous, but binary "
            "conversion is for ordinal variables. Use match for mixed margins."
        )


def _bounds(switches: Stack, scale: AnyArray) -> tuple[Array, Array]:
    return on_device(_scaled(bound_matrices(switches, kind="pearson"), scale))


def binary_conversion_bounds(margins: MarginsLike) -> tuple[Array, Array]:
    """The range of correlations that `binary_conversion` can give each pair.

    Args:
        margins: Discrete margins, in any form that `match` takes.

    Returns:
        Matrices `(lower, upper)`, which lie within those of `corr_bounds`.

    Raises:
        ValueError: If a margin is invalid, or not ordinal.

    Examples:
        >>> lower, upper = jo.binary_conversion_bounds([[0.5, 0.5], [0.7, 0.3]])
        >>> round(float(upper[0, 1]), 3)
        0.655
    """
    read = read_margins(margins)
    _check_discrete(read)
    check_matrices_fit(len(read), stack_of(read).dtype.itemsize, 7)
    return _bounds(*_binarize(stack_of(read)))


def binary_conversion(
    margins: MarginsLike, corr: Corr, *, repair: Repair = "none", clip: bool = False
) -> BinaryConversion:
    """Builds ordinal variables with these margins and correlations from correlated binary ones.

    The method reaches a narrower range than `match`, and its joint distribution differs. Use it
    to reproduce work that did, or to check that a result does not depend on the Gaussian copula.

    Args:
        margins: Discrete margins, in any form that `match` takes.
        corr: The target Pearson matrix, or one number for every pair.
        repair: As for `match`.
        clip: As for `match`.

    Returns:
        A `BinaryConversion` model.

    Raises:
        InfeasibleError: If a target is outside `binary_conversion_bounds`.

    Examples:
        >>> model = jo.binary_conversion([[0.3, 0.3, 0.4], [0.5, 0.2, 0.3]], 0.2)
        >>> round(float(model.corr()[0, 1]), 4)
        0.2
    """
    check_choice("repair", repair, REPAIRS)
    read, target = read_problem(margins, corr, "corr", latent=False)
    _check_discrete(read)
    switches, scale = _binarize(stack_of(read))
    solve = functools.partial(
        match_arrays, switches, target, scale, kind="pearson", clip=bool(clip)
    )
    matched = solve(repair=repair)
    report_bounds(read, target, matched.status, lambda: _bounds(switches, scale), _ADVICE)
    report_repair(matched, target, repair, solve, exact=True)
    refuse_rare_categories(read)
    matrices = on_device((matched.latent, matched.factor))
    return BinaryConversion(matched_info(matched, repair), kept_in_model(read), *matrices)
