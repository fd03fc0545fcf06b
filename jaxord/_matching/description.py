"""Preparing margins for matching: their Hermite coefficients, and what the exact paths need.

This work is done once for each variable, and all its pairs then share it.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import Kind
from jaxord._base.arrays import AnyArray, inverse_root, numpy_unless_on_device, outer, with_diagonal
from jaxord._base.pytree import PyTree, static
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete, thresholds
from jaxord._margins.interface import Block
from jaxord._margins.mixing.given import MixedStack, given_component
from jaxord._margins.mixing.interface import Mixing, Rule
from jaxord._margins.mixing.scale import RandomScale
from jaxord._margins.tabulated import Tabulated
from jaxord._matching import fine, grid, series
from jaxord._numerics import normal
from jaxord._runtime.compilation import kernel
from jaxord._runtime.efforts import Effort
from jaxord._runtime.sizes import (
    CATEGORIES,
    PER_CATEGORY,
    PER_PAIR,
    PER_VARIABLE,
    VARIABLES,
    Axes,
    pad,
)

GRID_WIDTH = 2048  # Wider margins are so nearly smooth that a long series beats their grid.


class MixedSide(NamedTuple):
    """A block under a mixture, as the exact paths take it.

    Attributes:
        side: The block given each component, which is its middle axis.
        sds: Weighted standard deviations, `(components, variables)`. In a component, the product
            of two is the weight of that pair's correlation.
    """

    side: Any
    sds: Any

    @property
    def shape(self) -> tuple[int, int]:
        """`(thresholds, variables)`, which are the axes that a kernel pads."""
        cuts = len(self.side.cuts) if isinstance(self.side, grid.Steps) else 0
        return cuts, self.sds.shape[1]

    def padded(self, shape: list[int]) -> "MixedSide":
        (cuts, variables), count = shape, len(self.sds)
        side = self.side.padded([cuts, count, variables])
        return MixedSide(side, pad(self.sds, (count, variables)))


Side: TypeAlias = grid.Steps | fine.Table | MixedSide | None
"""A block of margins as one side of a pair on an exact path."""


class Traits(NamedTuple):
    """What matching needs to know of each variable, beside its coefficients.

    Attributes:
        faulty: Whether its margin is invalid, or lacks this kind of correlation.
        varies: Whether it is not constant.
        gridded: Whether the grid can take it.
        remainder: The root of the variance that the whole series leaves out.
        roughness: About how far a tabulated margin's interpolation may move a correlation.
    """

    faulty: Array
    varies: Array
    gridded: Array
    remainder: Array
    roughness: Array

    def sound_pairs(self) -> Array:
        """The pairs of which neither variable is faulty."""
        return outer(~self.faulty, ~self.faulty)


class Curves(PyTree):
    """All that is needed to evaluate any pair's curve from latent to observed correlation.

    Attributes:
        coefs: Hermite coefficients; `None` for Kendall's tau, which has no such series.
        traits: Each has one entry for each variable.
        sides: Each block as the exact paths take it; `None` if they need nothing of it.
        offset: The correlations at a latent 0, which under a mixture are not 0.
        sizes: The number of variables in each block.
    """

    coefs: Array | None
    traits: Traits
    sides: tuple[Side, ...]
    offset: Array | None
    sizes: tuple[int, ...] = static()


class _Description(NamedTuple):
    """One block's part of `Curves`. At most one of `steps` and `table` is set."""

    coefs: Array | None
    traits: Traits
    steps: grid.Steps | None = None
    table: fine.Table | None = None


class _MixedDescription(NamedTuple):
    """The same under a mixture, with the weighted means and sds that `given_component` finds."""

    coefs: Array
    traits: Traits
    means: Array
    steps: grid.Steps | None
    table: fine.Table | None
    sds: Array


def prepare(stack: Stack, kind: Kind) -> Curves:
    """Describes each block for this kind of correlation, and joins the descriptions."""
    if isinstance(stack, MixedStack):
        return _prepare_mixed(stack, kind)
    terms = max(_terms(block, tabulated=kind == "spearman") for block in stack.blocks)
    parts = [_describe(b, kind=kind, terms=terms, gridded=is_gridded(b)) for b in stack.blocks]
    coefs, traits = _join([(part.coefs, part.traits) for part in parts])
    sides = tuple(part.steps or part.table for part in parts)
    return Curves(coefs, traits, sides, None, tuple(block.size for block in stack.blocks))


def _prepare_mixed(stack: MixedStack, kind: Kind) -> Curves:
    terms = max(_terms(block, tabulated=True) for block in stack.blocks)
    describe = functools.partial(_describe_mixed, rule=stack.rule, kind=kind, terms=terms)
    parts = [
        describe(block, stack.mixing.rows(span), gridded=is_gridded(block))
        for block, span in zip(stack.blocks, stack.spans(), strict=True)
    ]
    coefs, traits, means = _join([(part.coefs, part.traits, part.means) for part in parts])
    sides = tuple(MixedSide(part.steps or part.table, part.sds) for part in parts)
    return Curves(coefs, traits, sides, _offset(means), tuple(block.size for block in stack.blocks))


def _join(parts: Sequence[Any]) -> Any:
    """Joins the blocks' trees of arrays along their variables, which are the last axis."""
    if len(parts) == 1:
        return parts[0]

    def concatenate(*leaves: AnyArray) -> AnyArray:
        return numpy_unless_on_device(leaves).concatenate(leaves, axis=-1)

    return jax.tree.map(concatenate, *parts)


@kernel(pad={"means": PER_VARIABLE}, crop=PER_PAIR)
def _offset(means: Array) -> Array:
    """The correlations at a latent 0, which come from the components' different means."""
    product = series.products(means, means)
    return with_diagonal((product + product.T) / 2, 0)


def _effort(block: Block, beside: object) -> Effort:
    """The least for few categories: vectorising doubles compile time, to gain a millisecond."""
    is_small = block.discrete and block.width <= CATEGORIES.classes[0]
    return "least" if is_small and not isinstance(beside, RandomScale) else "light"


@kernel(
    pad={"block": PER_CATEGORY, "mixing": PER_VARIABLE},
    crop=[
        PER_VARIABLE,
        PER_VARIABLE,
        PER_VARIABLE,
        Axes(CATEGORIES, ..., VARIABLES),
        PER_VARIABLE,
        PER_VARIABLE,
    ],
    effort=_effort,
)
def _describe_mixed(
    block: Block, mixing: Mixing, *, rule: Rule | None, kind: Kind, terms: int, gridded: bool
) -> _MixedDescription:
    """Describes a block under a mixture, which given its component is a Gaussian copula.

    Each variable in each component is described as a margin in itself, and the components then
    become an axis before the variables.
    """
    block, mixing = jax.tree.map(jnp.asarray, (block, mixing))
    ranked = block.midranks() if kind == "spearman" else block
    given, means, sds = given_component(ranked, mixing, rule)
    flat = _describe(given, kind="pearson", terms=terms, gridded=gridded)
    each = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *sds.shape), flat)
    faulty = ~(block.valid() & ranked.has_variance()) | ~mixing.is_valid()
    remainder = jnp.sqrt(jnp.sum((lax.stop_gradient(sds) * each.traits.remainder) ** 2, axis=0))
    traits = Traits(
        faulty=faulty,
        varies=~block.is_constant(),
        gridded=each.traits.gridded[0],
        remainder=remainder,
        roughness=jnp.zeros_like(remainder),
    )
    return _MixedDescription(each.coefs * sds[None], traits, means, each.steps, each.table, sds)


def is_gridded(block: Block) -> bool:
    """Whether the block is discrete, and narrow enough for the grid path."""
    return block.discrete and block.width <= GRID_WIDTH


def _terms(block: Block, tabulated: bool) -> int:
    """How many terms a block's series gets: more if it is too wide for the grid, or tabulated.

    `tabulated` says that any continuous block will become so, as midranks or given a component.
    """
    if block.discrete:
        return 256 if is_gridded(block) else 2048
    return 512 if isinstance(block, Tabulated) or tabulated else 256


def _cuts(block: Block) -> AnyArray | None:
    """A discrete block's thresholds, and a last infinite one, so that there is one per category.

    They come from a kernel that sampling also uses, so it is compiled only once.
    """
    if not isinstance(block, Discrete):
        return None
    cuts = thresholds(block)
    return numpy_unless_on_device(cuts).concatenate(
        [cuts, np.full((len(cuts), 1), np.inf, cuts.dtype)], axis=1
    )


@kernel(
    pad={"block": PER_CATEGORY, "cuts": Axes(VARIABLES, CATEGORIES, fill=np.inf)},
    crop=[PER_VARIABLE, PER_VARIABLE, Axes(CATEGORIES, VARIABLES), PER_VARIABLE],
    effort=_effort,
)
def _description(
    block: Block, cuts: AnyArray | None, *, kind: Kind, terms: int, gridded: bool
) -> _Description:
    """Describes a block under a Gaussian copula. `cuts` are from `_cuts`.

    Spearman's correlation is Pearson's of the midranks. The series of a smooth margin converges
    even at a latent +-1, so such a margin has no remainder, and needs no exact path.
    """
    valid, varies = jnp.asarray(block.valid()), ~jnp.asarray(block.is_constant())
    on_grid, zero = jnp.full(block.size, gridded), jnp.zeros(block.size, block.dtype)
    if kind == "kendall":
        traits = Traits(~valid, varies, on_grid, remainder=zero, roughness=zero)
        return _Description(None, traits, steps=_kendall_steps(block, cuts))

    block = block.midranks() if kind == "spearman" else block

    def traits_with(remainder: Array) -> Traits:
        faulty = ~(valid & block.has_variance())
        return Traits(faulty, varies, on_grid, remainder, roughness=zero)

    if isinstance(block, Discrete):
        cuts = jnp.asarray(cuts)
        coefs = block.hermite(terms, cuts[:, :-1])
        traits = traits_with(series.remainder(coefs))
        steps = grid.Steps(normal.finite(cuts[:, :-1]).T, block.weights().T)
        return _Description(coefs, traits, steps=steps)
    coefs = block.hermite(terms)
    if isinstance(block, Tabulated) and kind == "pearson":
        traits = traits_with(series.remainder(coefs))._replace(roughness=block.roughness())
        return _Description(coefs, traits, table=fine.Table(block.table.T))
    return _Description(coefs, traits_with(zero))


def _describe(block: Block, *, kind: Kind, terms: int, gridded: bool) -> _Description:
    return _description(block, _cuts(block), kind=kind, terms=terms, gridded=gridded)


def _kendall_steps(block: Block, cuts: AnyArray | None) -> grid.Steps | None:
    """A discrete block's thresholds, each with the weight `1 / sqrt(P(two draws differ))`."""
    if not isinstance(block, Discrete) or cuts is None:
        return None
    _, above = block.tails()
    untied = 2 * jnp.sum(block.probs[:, :-1] * above, axis=1)
    finite = normal.finite(cuts[:, :-1]).T
    return grid.Steps(finite, jnp.broadcast_to(inverse_root(untied)[None, :], finite.shape))
