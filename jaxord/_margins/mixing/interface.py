"""What matching, sampling and likelihoods ask of a latent mixture of normal vectors.

Given its component, the latent vector is `mean + normal / stretch`. So every Gaussian formula holds
in each component, at standardised thresholds, and its results are then averaged. A `Mixture` has a
few components. Student's t has a continuum of them, and gives the nodes of a quadrature.

Latent values have the shape `(variables, n)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxord._base.arrays import Flags
from jaxord._base.pytree import PyTree
from jaxord._margins.interface import Transform

LatentSampler: TypeAlias = Callable[[Array, int], Array]
"""Draws latent values of shape `(d, rows)` from a key."""


class Rule(NamedTuple):
    """The quadrature over a continuum of components.

    Attributes:
        nodes: The number of components.
        depth: How far their log-density has fallen at the outermost ones.
    """

    nodes: int
    depth: float


class Components(NamedTuple):
    """Weights `(K,)`; and means and stretches `(K, variables, 1)`, or with 1 for all variables."""

    weights: Array
    means: Array
    stretches: Array


class Latent(NamedTuple):
    """The latent value `value * exp(exponent)`, and the log of its slope in the normal score.

    A far observation's t value would overflow as one number.
    """

    value: Array
    exponent: Array
    log_slope: Array


class Node(NamedTuple):
    """One component as a likelihood takes it. Its arrays have an entry for each variable, or one.

    Attributes:
        number: Its place among the components.
    """

    number: Array
    mean: Array
    log_stretch: Array


class Mixing(PyTree):
    """The law of the component, and so of each latent variable."""

    def rows(self, index: Any) -> Self:
        """The same for some of the variables."""
        raise NotImplementedError

    def is_valid(self) -> Flags:
        raise NotImplementedError

    @property
    def cost(self) -> int:
        """About how many Gaussian likelihoods one of this mixture takes."""
        raise NotImplementedError

    def rule(self, is_discrete: bool) -> Rule | None:
        """The quadrature that matching needs, if any."""
        return None

    def components(self, rule: Rule | None) -> Components:
        raise NotImplementedError

    def from_normal(self, z: Array) -> Array:
        """The latent values with the quantiles of these normal ones, which may be infinite."""
        raise NotImplementedError

    def to_normal(self, is_drawn: bool = False) -> Transform:
        """The inverse, with its set-up done. Values that are drawn are never very far out."""
        raise NotImplementedError

    def mixed(self, normals: LatentSampler, rows_last: bool) -> LatentSampler:
        """Draws latent vectors, from a sampler of the normal ones."""
        raise NotImplementedError

    def far_from_normal(self, z: Array) -> Latent:
        """`from_normal` for a likelihood, at any finite `z`."""
        raise NotImplementedError

    def nodes(self, log_likelihood: Callable[[Node], Array], exponent: Array) -> tuple[Array, Node]:
        """The log-weights and the components over which to average one row's likelihood.

        `exponent` is the largest that the row forces on any of its latent values.
        """
        raise NotImplementedError

    def shares(self, draws: int) -> int:
        """Into how many sets the components may split the points of a likelihood's estimate."""
        return 1

    def average(self, table: Callable[[Array], Array], edges: Array, rule: Rule) -> Array:
        """The mean over the components of `table(standardised edges)`."""

        @jax.checkpoint
        def add(total: Array, component: Components) -> tuple[Array, None]:
            weight, mean, stretch = component
            return total + weight * table((edges - mean) * stretch), None

        nothing = jnp.zeros_like(table(edges))  # Under shard_map it varies as the tables do.
        return lax.scan(add, nothing, self.components(rule))[0]
