"""The controls of a copula, a population or an urn, whose independent units are its rows.

Each variable is centred and scaled into about [-1, 1]. The terms are features of those values `u`,
less their expectations: the values, their products and squares, and for variables with few
categories, whether a value or a pair lies at or below each category.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, by_precision, matmul, numpy_unless_traced, require
from jaxord._base.notes import Note, noted
from jaxord._base.placement import at_once_unless_traced, is_traced
from jaxord._controls.selection import MOST_CATEGORIES, Selection, select_features
from jaxord._controls.statistics import Controls, from_terms
from jaxord._margins.collection import Margins, Stack, name_at, stack_of
from jaxord._margins.discrete import Discrete
from jaxord._margins.interface import Block
from jaxord._margins.observations import read_observations
from jaxord._margins.tabulated import Tabulated
from jaxord._models.copula import Copula
from jaxord._models.marginal import MarginalModel
from jaxord._models.population import Population
from jaxord._models.urns.base import Urn
from jaxord._reading.weights import read_weights
from jaxord._runtime.compilation import kernel

_FAR_OUT = 4.0  # On the latent scale. The values there stand for a variable's extremes.
# In standard deviations. A normal variable reaches 4, an exponential one 9 and a lognormal one 24.
_HEAVY_TAIL = 12.0


class _Scales(NamedTuple):
    """What the features need to know of each variable, with a row for each.

    Attributes:
        origin: A value that it takes, from which the others differ without rounding.
        centre: Its mean, less the origin. The mean of values such as years would be rounded.
        factor: One over its greatest likely distance from the mean; 0 for a constant.
        is_light: Whether its tails are light enough for its square and its products to be of use.
        cuts: The values of its first categories, if it is discrete.
        below: The probability at or below each of those.
        limits: The least and the greatest value that it can take.
    """

    origin: Array
    centre: Array
    factor: Array
    is_light: Array
    cuts: Array
    below: Array
    limits: Array


def row_controls(
    model: MarginalModel | Urn, sample: Any, variables: Sequence[Hashable] | None, counts: Any
) -> Controls:
    """Reads one sample of the model, and returns its controls."""
    margins = model._columns() if isinstance(model, Urn) else model.margins
    x, shape, _ = read_observations(margins, sample)
    if len(shape) != 1 or shape == (0,):
        raise ValueError(
            f"sample has shape {(*shape, len(margins))}, but must be one data set, with shape "
            f"(n, {len(margins)}). Use vmap for several."
        )
    selection = select_features(margins, variables, isinstance(model, Copula | Population))
    with at_once_unless_traced(model):
        scales = _scales(stack_of(margins), model.var())
        expected = _expectations(model, margins, scales, selection)
    is_possible = _check_limits(margins, x, scales.limits) & model.info.ok
    # The accuracy of the correlations, which only a discrete Gaussian copula has to rounding error.
    is_exact = stack_of(margins).discrete and not hasattr(model, "df")
    accuracy = by_precision(expected, single=1e-6, double=1e-10 if is_exact else 1e-6)
    counts = None if counts is None else read_weights(counts, np.ones(shape, bool), "counts")
    return _controls(x, scales, expected, is_possible, counts, selection, accuracy)


def _check_limits(margins: Margins, x: AnyArray, limits: AnyArray) -> AnyArray:
    """Whether no value lies beyond its variable's categories. Concrete ones that do raise."""
    xp = numpy_unless_traced(x, limits)
    limits = limits if is_traced(limits) else jax.device_get(limits)
    is_beyond = (x < limits[:, :1]) | (x > limits[:, 1:]) | xp.isinf(x)
    require(
        ~is_beyond,
        x,
        lambda variable, row: (
            f"Row {row} of sample has {x[variable, row]:g} for variable "
            f"{name_at(margins, variable)}, which this model cannot draw. Pass the sample as it "
            "was drawn, with NaN for any value that is missing."
        ),
    )
    return noted(~xp.any(is_beyond), {Note.MISTAKE: is_beyond})


@kernel(effort="usual")
def _scales(stack: Stack, var: Array) -> _Scales:
    """Describes each variable. One whose extremes are equal counts as a constant."""
    latent = jnp.broadcast_to(jnp.array([-_FAR_OUT, 0, _FAR_OUT], stack.dtype), (stack.size, 3))
    low, median, high = stack.transform(lambda block: block.transform(stack.dtype))(latent).T
    medians = stack.to_stacked(median)
    means = [
        _mean_beyond(block, medians[span])
        for block, span in zip(stack.blocks, stack.spans(), strict=True)
    ]
    centre = stack.to_given(jnp.concatenate(means))
    reach = jnp.maximum(high - median - centre, median - low + centre)
    factor = jnp.where(low < high, 1 / jnp.where(low < high, reach, 1), 0)
    is_discrete = stack.collect(lambda block: np.full(block.size, block.discrete))
    is_light = is_discrete | (reach**2 < _HEAVY_TAIL**2 * var)

    def first_categories(block: Block, field: str) -> Array:
        if not isinstance(block, Discrete):
            return jnp.zeros((block.size, MOST_CATEGORIES), stack.dtype)
        table = getattr(block.widened(max(block.width, MOST_CATEGORIES)), field)
        return jnp.asarray(table[:, :MOST_CATEGORIES], stack.dtype)

    def limits(block: Block) -> Array:
        if isinstance(block, Discrete):
            return jnp.asarray(block.values[:, [0, -1]], stack.dtype)
        return jnp.broadcast_to(jnp.array([-np.inf, np.inf], stack.dtype), (block.size, 2))

    cuts = stack.collect(lambda block: first_categories(block, "values"))
    probs = stack.collect(lambda block: first_categories(block, "probs"))
    below = jnp.cumsum(probs, axis=1)
    return _Scales(median, centre, factor, is_light, cuts, below, stack.collect(limits))


def _mean_beyond(block: Block, origin: Array) -> AnyArray:
    """The mean of each variable less its origin, of the values as they are drawn."""
    if isinstance(block, Discrete):
        return Discrete(block.probs, block.values.astype(origin.dtype) - origin[:, None]).mean()
    if isinstance(block, Tabulated):
        return Tabulated(block.table - origin[:, None]).mean()
    return block.mean() - origin


def _features(x: Array, scales: _Scales, selection: Selection) -> Array:
    """Returns shape `(features, rows)`, with NaN where a feature needs a value that is missing."""
    # The barrier keeps XLA from adding the two constants first, which would round them.
    gaps = lax.optimization_barrier(x - scales.origin[:, None])
    u = (gaps - scales.centre[:, None]) * scales.factor[:, None]
    light = u * scales.is_light[:, None]

    def at_or_below(variables: np.ndarray, categories: np.ndarray) -> Array:
        values, cuts = x[variables], scales.cuts[variables, categories]
        return jnp.where(jnp.isnan(values), np.nan, values <= cuts[:, None]).astype(x.dtype)

    features = []
    if selection.pools:
        total = jnp.mean(light, axis=0)
        features += [total[None], jnp.mean(light**2, axis=0)[None]]
        if selection.needs_corr:
            features.append(total[None] ** 2)
    first, second = _columns(selection.products, 2)
    features += [u[np.array(selection.means)], light[first] * light[second]]
    first, row, second, column = _columns(selection.cells, 4)
    features.append(at_or_below(first, row) * at_or_below(second, column))
    features.append(at_or_below(*_columns(selection.categories, 2)))
    return jnp.concatenate(features)


def _expectations(
    model: MarginalModel | Urn, margins: Margins, scales: _Scales, selection: Selection
) -> Array:
    """The mean of each feature, over the rows that have it."""
    if isinstance(model, Population):
        return _weighted_means(model.rows, model.weights, scales, selection=selection)
    var = model.var()
    if not is_traced(var) and not np.isfinite(var).all() and model.info.ok:
        raise ValueError(
            f"Variable {name_at(margins, int(np.argmin(np.isfinite(var))))} has no finite "
            "variance, so it cannot serve as a control. Leave the controls out of this study."
        )
    corr = model.corr() if selection.needs_corr else None
    table = None
    if selection.cells:
        assert isinstance(model, Copula)
        table = model.pair_probs(*selection.means)
    return _from_moments(var, corr, table, scales, selection=selection)


@kernel(effort="usual")
def _weighted_means(rows: Array, weights: Array, scales: _Scales, *, selection: Selection) -> Array:
    features = _features(rows.T.astype(weights.dtype), scales, selection)
    seen = ~jnp.isnan(features)
    mass = jnp.sum(seen * weights[None], axis=1)
    total = jnp.sum(jnp.where(seen, features, 0) * weights[None], axis=1)
    return total / jnp.where(mass > 0, mass, 1)


@kernel(effort="usual")
def _from_moments(
    var: Array, corr: Array | None, table: Array | None, scales: _Scales, *, selection: Selection
) -> Array:
    """The means of `_features`, in its order. `table` has the pair's joint probabilities."""
    sd = jnp.sqrt(var) * scales.factor * scales.is_light
    means = []
    if selection.pools:
        means += [jnp.zeros(1, sd.dtype), jnp.mean(sd**2)[None]]
        if corr is not None:
            means.append(matmul(sd, matmul(corr, sd))[None] / len(sd) ** 2)
    first, second = _columns(selection.products, 2)
    of_pairs = 1 if corr is None else corr[first, second]  # Without corr there are only squares.
    means += [jnp.zeros(len(selection.means), sd.dtype), sd[first] * sd[second] * of_pairs]
    if table is not None:
        _, row, _, column = _columns(selection.cells, 4)
        means.append(jnp.cumsum(jnp.cumsum(table, axis=0), axis=1)[row, column])
    means.append(scales.below[*_columns(selection.categories, 2)])
    return jnp.concatenate(means)


@functools.partial(jax.jit, static_argnames=("selection", "accuracy"))
def _controls(
    x: Array,
    scales: _Scales,
    expected: Array,
    ok: Array,
    counts: Array | None,
    selection: Selection,
    accuracy: float,
) -> Controls:
    features = _features(x.astype(expected.dtype), scales, selection)
    terms = jnp.where(jnp.isnan(features), 0, features - expected[:, None])
    return from_terms(terms, ok, accuracy, counts)


def _columns(items: tuple[tuple[int, ...], ...], width: int) -> np.ndarray:
    """Tuples of indices as one array for each of their places, even if there are none."""
    return np.array(items, np.int32).reshape(-1, width).T
