"""The control variates of one sample, from the terms of its independent units."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.arrays import matmul, poison
from jaxord._base.pytree import PyTree, static

_MULTIPLIED = 9  # The leading sums, of which all 45 products are taken.


class Controls(PyTree):
    """What `controls` returns. Every number in it has a mean of zero over samples.

    Attributes:
        sums: Sums over the sample's rows or clusters, each less its expectation. The most
            useful come first.
        products: Products of the leading sums, less the part that each unit has with itself.

    Examples:
        >>> model = jo.GaussianCopula(jo.Binary([0.5, 0.25]), 0.3)
        >>> found = jo.controls(model, model.sample(jax.random.key(0), 100))
        >>> found.sums.shape, found.products.shape
        ((3,), (6,))
    """

    sums: Array
    products: Array
    # How far rounding may have moved the mean of a sum, in standard deviations of that sum.
    _rounding: float = static()
    # For a table, whose size may be traced: how far it may have moved that of one unit's term.
    _unit_rounding: float = static(default=0.0)

    def __repr__(self) -> str:
        return f"Controls(sums={self.sums}, products={self.products})"


def from_terms(terms: Array, ok: Array, accuracy: float, counts: Array | None) -> Controls:
    """Returns `S = sum_i s_i` and the lower triangle of `S S' - sum_i s_i s_i'`.

    The second is the sum of `s_i s_j'` over different units. So its mean is zero by independence
    alone, and no variance needs to be known.

    Args:
        terms: The `s_i`, with shape `(terms, units)`. Each has mean zero, and its size is at most
            about 1. The test of the controls' means relies on that bound.
        ok: Whether the model and the sample are valid. Otherwise the controls are NaN.
        accuracy: The relative error of the expectations that were subtracted in `terms`.
        counts: How often each unit occurred, if not once.
    """
    weighted = terms if counts is None else terms * counts[None].astype(terms.dtype)
    sums = jnp.sum(weighted, axis=1)
    leading = terms[:_MULTIPLIED]
    first, second = np.tril_indices(len(leading))
    products = sums[first] * sums[second] - matmul(weighted[:_MULTIPLIED], leading.T)[first, second]
    rounding = accuracy * math.sqrt(terms.shape[1])
    return Controls(
        poison(ok, sums), poison(ok, products), rounding, accuracy * (counts is not None)
    )
