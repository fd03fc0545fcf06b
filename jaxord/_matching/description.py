"""The margins as matching sees them: Hermite coefficients, and what the exact paths need."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import Kind
from jaxord._base.arrays import AnyArray, inverse_root, numpy_unless_on_device, outer, with_diagonal
from jaxord._base.compilation import Effort, kernel
from jaxord._base.pytree import PyTree, static
from jaxord._base.sizes import (
    CATEGORIES,
    PER_CATEGORY,
    PER_PAIR,
    PER_VARIABLE,
    VARIABLES,
    Axes,
    pad,
)
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete, thresholds
from jaxord._margins.interface import Block
from jaxord._margins.scaled import Rule, ScaledStack, given_scale
from jaxord._margins.tabulated import Tabulated
from jaxord._matching import fine, grid, series
from jaxord._numerics import normal

GRID_WIDTH = 2048  # Wider margins are so nearly smooth that a long series beats their grid.


class Mixed(NamedTuple):
    """A block at every scale of a t copula, as its middle axis, and how much each scale counts."""

    side: Any
    sds: Any

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.side.cuts) if isinstance(self.side, grid.Steps) else 0, self.sds.shape[1]

    def padded(self, shape: list[int]) -> "Mixed":
        scales = len(self.sds)
        return Mixed(
            self.side.padded([shape[0], scales, shape[1]]), pad(self.sds, (scales, shape[1]))
        )


Side: TypeAlias = grid.Steps | fine.Table | Mixed | None


class Traits(NamedTuple):
    """What matching needs to know of each variable, beside its coefficients.

    Attributes:
        faulty: Whether it lacks this kind of correlation.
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
        return outer(~self.faulty, ~self.faulty)


class Curves(PyTree):
    """The margins as matching sees them.

    Attributes:
        coefs: Hermite coefficients; `None` for Kendall's tau, which has no such series.
        traits: A vector of each.
        sides: Each block as the exact paths take it; `None` if they need nothing of it.
        offset: The correlations at a latent 0, which under a t copula are not 0.
        sizes: The number of variables in each block.
    """

    coefs: Array | None
    traits: Traits
    sides: tuple[Side, ...]
    offset: Array | None
    sizes: tuple[int, ...] = static()


def prepare(stack: Stack, kind: Kind) -> Curves:
    scaled = isinstance(stack, ScaledStack)
    terms = max(_terms(block, kind == "spearman" or scaled) for block in stack.blocks)

    def describe(block: Block) -> tuple[Any, ...]:
        options: dict[str, Any] = {"kind": kind, "terms": terms, "gridded": is_gridded(block)}
        if isinstance(stack, ScaledStack):
            *found, steps, table, sds = _describe_scaled(
                block, stack.df, rule=stack.rule, **options
            )
            return *found, Mixed(steps or table, sds)
        coefs, traits, steps, table = _describe(block, **options)
        return coefs, traits, None, steps or table

    parts = list(map(describe, stack.blocks))
    coefs, traits, means = jax.tree.map(
        lambda *leaves: (
            numpy_unless_on_device(leaves).concatenate(leaves, axis=-1) if leaves[1:] else leaves[0]
        ),
        *(part[:3] for part in parts),
    )
    sides, sizes = tuple(part[3] for part in parts), tuple(block.size for block in stack.blocks)
    return Curves(coefs, traits, sides, _offset(means) if scaled else None, sizes)


@kernel(pad={"means": PER_VARIABLE}, crop=PER_PAIR)
def _offset(means: Array) -> Array:
    product = series.products(means, means)
    return with_diagonal((product + product.T) / 2, 0)


@kernel(
    pad={"block": PER_CATEGORY},
    crop=[
        PER_VARIABLE,
        PER_VARIABLE,
        PER_VARIABLE,
        Axes(CATEGORIES, ..., VARIABLES),
        PER_VARIABLE,
        PER_VARIABLE,
    ],
    effort="light",
)
def _describe_scaled(
    block: Block, df: Array, *, rule: Rule, kind: Kind, terms: int, gridded: bool
) -> tuple[Any, ...]:
    block = jax.tree.map(jnp.asarray, block)
    ranked = block.midranks() if kind == "spearman" else block
    given, means, sds = given_scale(ranked, df, rule)
    coefs, each, *sides = jax.tree.map(
        lambda x: x.reshape(*x.shape[:-1], *sds.shape),
        _describe(given, kind="pearson", terms=terms, gridded=gridded),
    )
    faulty = ~(block.valid() & ranked.has_variance()) | jnp.isnan(df)
    remainder = jnp.sqrt(jnp.sum((lax.stop_gradient(sds) * each.remainder) ** 2, axis=0))
    traits = Traits(
        faulty, ~block.is_constant(), each.gridded[0], remainder, jnp.zeros_like(remainder)
    )
    return coefs * sds[None], traits, means, *sides, sds


def is_gridded(block: Block) -> bool:
    return block.discrete and block.width <= GRID_WIDTH


def _terms(block: Block, tabulated: bool) -> int:
    if block.discrete:
        return 256 if is_gridded(block) else 2048
    return 512 if isinstance(block, Tabulated) or tabulated else 256


def _cuts(block: Block) -> AnyArray | None:
    """Thresholds, and a last infinite one. Their program is shared with sampling."""
    if not isinstance(block, Discrete):
        return None
    cuts = thresholds(block)
    return numpy_unless_on_device(cuts).concatenate(
        [cuts, np.full((len(cuts), 1), np.inf, cuts.dtype)], axis=1
    )


def _effort(block: Block, cuts: AnyArray | None) -> Effort:
    """Vectorising doubles the time to compile, and a few categories would gain a millisecond."""
    return "least" if block.discrete and block.width <= CATEGORIES.classes[0] else "light"


@kernel(
    pad={"block": PER_CATEGORY, "cuts": Axes(VARIABLES, CATEGORIES, fill=np.inf)},
    crop=[PER_VARIABLE, PER_VARIABLE, Axes(CATEGORIES, VARIABLES), PER_VARIABLE],
    effort=_effort,
)
def _description(
    block: Block, cuts: Array, *, kind: Kind, terms: int, gridded: bool
) -> tuple[Any, ...]:
    valid, varies = jnp.asarray(block.valid()), ~jnp.asarray(block.is_constant())
    flags, zero = jnp.full(block.size, gridded), jnp.zeros(block.size, block.dtype)
    if kind == "kendall":
        return None, Traits(~valid, varies, flags, zero, zero), _kendall_steps(block, cuts), None
    smooth = kind == "spearman" or not isinstance(block, Tabulated)
    block = block.midranks() if kind == "spearman" else block
    coefs = (
        block.hermite(terms, cuts[:, :-1]) if isinstance(block, Discrete) else block.hermite(terms)
    )
    remainder = series.remainder(coefs) if block.discrete or not smooth else zero
    traits = Traits(~(valid & block.has_variance()), varies, flags, remainder, zero)
    if isinstance(block, Discrete):
        steps = grid.Steps(normal.finite(cuts[:, :-1]).T, block.weights().T)
        return coefs, traits, steps, None
    if smooth or not isinstance(block, Tabulated):
        return coefs, traits, None, None
    return coefs, traits._replace(roughness=block.roughness()), None, fine.Table(block.table.T)


def _describe(block: Block, *, kind: Kind, terms: int, gridded: bool) -> tuple[Any, ...]:
    return _description(block, _cuts(block), kind=kind, terms=terms, gridded=gridded)


def _kendall_steps(block: Block, cuts: Array) -> grid.Steps | None:
    if not isinstance(block, Discrete):
        return None
    untied = 2 * jnp.sum(block.probs[:, :-1] * block.tails()[1], axis=1)
    cuts = normal.finite(cuts[:, :-1]).T
    return grid.Steps(cuts, jnp.broadcast_to(inverse_root(untied)[None, :], cuts.shape))
