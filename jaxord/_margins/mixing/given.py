"""Margins under a latent mixture, as matching takes them.

Given the component, each margin is again a function of a normal variable. So the Gaussian formulas
apply to each.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.pytree import static
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete
from jaxord._margins.interface import Block
from jaxord._margins.mixing.interface import Mixing, Rule
from jaxord._margins.tabulated import NODES, Tabulated
from jaxord._numerics import normal


class MixedStack(Stack):
    """Margins with the mixture behind them, in stacked order. Matching takes it as any stack."""

    mixing: Mixing
    rule: Rule | None = static()


def with_mixing(stack: Stack, mixing: Mixing | None) -> Stack:
    """The margins as matching must see them. `None` stands for the Gaussian copula."""
    if mixing is None:
        return stack
    return MixedStack(
        stack.blocks, stack.order, stacked(mixing, stack), mixing.rule(stack.discrete)
    )


def stacked(mixing: Mixing, stack: Stack) -> Mixing:
    return mixing if stack.order is None else mixing.rows(np.array(stack.order, np.int32))


def given_component(block: Block, mixing: Mixing, rule: Rule | None) -> tuple[Block, Array, Array]:
    """The margins in every component, as one block with the component as its slower axis.

    Also returns their centred means and their standard deviations, each `(components, variables)`.
    Both are multiplied by the root of the component's weight, and divided by the variable's overall
    standard deviation. By the law of total covariance, two variables then have the correlation
    `sum(mean_i mean_j + sd_i sd_j r)`, where `r` is their correlation given the component.
    """
    weights, means, stretches = mixing.components(rule)
    block, count = block.centred(), len(weights)
    given: Block
    if isinstance(block, Discrete):
        edges = (normal.finite(mixing.from_normal(block.edges()), 1e20)[None] - means) * stretches
        probs = normal.interval(edges[..., :-1], edges[..., 1:]).reshape(-1, block.width)
        # What is left of a category far from this component would only overflow derivatives.
        probs = jnp.where(probs > jnp.finfo(probs.dtype).eps ** 1.5, probs, 0)
        span = lax.stop_gradient(block.values[:, -1:])
        given = Discrete(probs, jnp.tile(block.values / jnp.where(span > 0, span, 1), (count, 1)))
    else:
        latent = (means + NODES.astype(weights.dtype)[None, None] / stretches).swapaxes(0, 1)
        z = mixing.to_normal()(latent.reshape(len(latent), -1))
        values = block.transform(z.dtype)(jnp.broadcast_to(z, (block.size, z.shape[1])))
        values = (values - block.mean()[:, None]) * lax.rsqrt(block.var())[:, None]
        by_component = values.reshape(block.size, count, -1).swapaxes(0, 1)
        given = Tabulated(by_component.reshape(-1, len(NODES)))
    mean, var = (x.reshape(count, -1) for x in (given.mean(), given.spread()))
    weights = weights[:, None]
    mean -= jnp.sum(weights * mean, axis=0, keepdims=True)
    total = jnp.sum(weights * (var + mean**2), axis=0, keepdims=True)
    varies = ~block.is_constant()[None]
    unit = jnp.where(varies, jnp.sqrt(weights + 1e-30) * lax.rsqrt(jnp.where(varies, total, 1)), 0)
    return given, unit * mean, unit * jnp.where(var > 0, jnp.sqrt(jnp.where(var > 0, var, 1)), 0)
