"""`Mixture`, by which a user describes a latent vector that is not normal."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Numbers
from jaxord._base.arrays import (
    AnyArray,
    by_precision,
    float_dtype,
    numpy_unless_traced,
    require,
    require_finite,
    show,
)
from jaxord._base.labels import Names
from jaxord._base.limits import check_limit
from jaxord._base.placement import is_traced, on_device
from jaxord._base.pytree import PyTree, holds_arrays, static
from jaxord._margins.collection import Margins, names_of, stack_of
from jaxord._margins.mixing.finite import FiniteMixing
from jaxord._margins.probabilities import normalize
from jaxord._reading.frames import index_of, is_series
from jaxord._reading.labels import column_labels, positions, row_labels
from jaxord._reading.numbers import read_floats

_MOST_COMPONENTS = 32
_WIDEST_RATIO = 30  # Of a variable's scales. A continuous margin's table resolves no more.
_FARTHEST = 300  # Of a mean from 0, in its component's scales. Float32 would blur the thresholds.
_MOST_SKEWED, _RARE = 4, 0.1


class Mixture(PyTree):
    """A latent vector `means[c] + scales[c] * N(0, latent_corr)`, with `c` drawn once for each row.

    Give it to `match` or to `MixtureCopula`. It changes only how the variables depend on each
    other: their margins stay as you state them.

    Args:
        weights: The chance of each of `K` components.
        means: One number, one for each component, or a `(K, d)` table with a column for each
            variable. Give a reverse-keyed item means of the opposite sign.
        scales: The components' standard deviations, in the same forms.

    Attributes:
        weights: Their shape is `(K,)`.
        means: Their shape is `(K,)`, or `(K, d)` if they or the scales differ by variable.
        scales: Likewise.

    Raises:
        ValueError: If the weights are not probabilities, or a scale is not positive.

    Examples:
        >>> jo.Mixture([0.8, 0.2], means=[0.0, 1.5], scales=[0.7, 1.3])
        Mixture(weights=[0.8, 0.2], means=[0, 1.5], scales=[0.7, 1.3])
    """

    weights: Array
    means: Array
    scales: Array
    _names: Names = static(default=None)

    def __init__(self, weights: Numbers, means: Numbers = 0.0, scales: Numbers = 1.0) -> None:
        dtype, given = float_dtype(weights, means, scales), read_floats("weights", weights)
        if given.ndim != 1 or not given.size:
            raise ValueError(f"weights has shape {given.shape}. Give one for each component.")
        check_limit(len(given), _MOST_COMPONENTS, "The mixture has {} components", "Merge some.")
        given = require_finite("weights", given)
        total = given.sum()
        if not is_traced(total) and not 0.98 <= total <= 1.02:
            raise ValueError(
                f"weights sum to {total:g}, but are chances. Divide them by their sum."
            )
        given = normalize(given[None], dtype, lambda _: "weights")[0]
        names = _names_in(means) or _names_in(scales)
        centres, spreads = (
            _read_table(name, _by_component(name, value, weights), len(given), names)
            for name, value in (("means", means), ("scales", scales))
        )
        if len({centres.shape[1:], spreads.shape[1:]} - {(), (1,)}) > 1:
            raise ValueError(
                f"means has shape {centres.shape}, and scales {spreads.shape}. Give both a column "
                "for each variable."
            )
        xp = numpy_unless_traced(centres, spreads)
        is_shared = centres.ndim == spreads.ndim == 1
        tables = xp.broadcast_arrays(*(x.reshape(len(given), -1) for x in (centres, spreads)))
        tables = [x[:, 0] if is_shared else x for x in _checked(*tables)]
        given, centres, spreads = on_device([x.astype(dtype) for x in (given, *tables)])
        self._assign(weights=given, means=centres, scales=spreads, _names=names)

    @classmethod
    def skewed(cls, skewness: Numbers | Mapping[Any, float]) -> Self:
        """A mixture whose latent variables have mean 0, variance 1 and this skewness.

        One row in ten comes from a wider component, which lies toward the long tail. So variables
        agree more at their high ends if the skewness is positive, and at their low ends if it is
        negative. The components' means hold `abs(skewness) / 8` of the variance, and alone
        correlate the latent variables by that much. At 0 the copula is the Gaussian one, and a
        derivative there is the one from above. A likelihood can have a maximum on each side of 0.

        Args:
            skewness: From -4 to 4: one number, or one for each variable, by position or by name.
                Give a reverse-keyed item the opposite sign.

        Examples:
            >>> jo.Mixture.skewed(2.0)
            Mixture(weights=[0.9, 0.1], means=[-0.166667, 1.5], scales=[0.616141, 2.02073])
        """
        names = tuple(skewness) if isinstance(skewness, Mapping) else row_labels(skewness)
        values = list(skewness.values()) if isinstance(skewness, Mapping) else skewness
        given = read_floats("skewness", values)
        if given.ndim > 1:
            raise ValueError(f"skewness has shape {given.shape}. Give a number, or a vector.")
        given = require(
            (given >= -_MOST_SKEWED) & (given <= _MOST_SKEWED),
            given,
            lambda *at: (
                f"skewness is {given[at]:g}, but must lie between -{_MOST_SKEWED} and "
                f"{_MOST_SKEWED}. For more, give Mixture a rarer component."
            ),
        )
        xp, odds = numpy_unless_traced(given), (_RARE / (1 - _RARE)) ** 0.5
        shift = (_root if xp is jnp else np.sqrt)(xp.where(given < 0, -given, given) / 8)
        # Means and variances are both linear in the component's standardised indicator, whose own
        # skewness is 1 / odds - odds. The third moment is then `shift^3 * that + 3 shift * slope`.
        slope = shift * (8 - (1 / odds - odds) * shift) / 3
        means = xp.stack([x * xp.where(given < 0, -shift, shift) for x in (-odds, 1 / odds)])
        scales = xp.sqrt(xp.stack([1 - shift**2 + x * slope for x in (-odds, 1 / odds)]))
        dtype = float_dtype(values)
        return cls([1 - _RARE, _RARE], means.astype(dtype), scales.astype(dtype))._replace(
            _names=names
        )

    def __repr__(self) -> str:
        if is_traced(self) or not holds_arrays(self) or self.weights.ndim > 1:
            return "Mixture(...)"
        if self.means.ndim > 1:
            return f"Mixture(weights={show(self.weights)}, for {self.means.shape[1]:,} variables)"
        parts = (f"{name}={show(getattr(self, name))}" for name in ("weights", "means", "scales"))
        return f"Mixture({', '.join(parts)})"


@jax.custom_jvp
def _root(x: Array) -> Array:
    """The square root. Its derivative is taken just above 0, where the copula's own is finite."""
    return jnp.sqrt(x)


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), least = primals, by_precision(primals[0], single=1e-6, double=1e-14)
    root = _root(x + jax.lax.stop_gradient(jnp.maximum(least - x, 0)))
    return root, tangents[0] / (2 * root)


def _names_in(table: object) -> Names:
    return tuple(table) if isinstance(table, Mapping) else column_labels(table)


def _by_component(name: str, given: Any, weights: Any) -> Any:
    """Puts labelled rows in the order of the labelled weights."""
    labels, wanted = row_labels(given), row_labels(weights)
    if labels and not wanted and is_series(given):
        raise ValueError(
            f"{name} has labels, but weights has none. Give weights the components' labels too; "
            f"or, for a value for each variable, give {name} as a dict by their names."
        )
    if labels and wanted and index_of(given) is not None:
        return given.iloc[positions(name, wanted, labels)]
    return given


def _read_table(name: str, given: Any, count: int, names: Names) -> AnyArray:
    """Returns shape `(K,)` or `(K, d)`, with labelled columns in the order of `names`."""
    if isinstance(given, Mapping):
        array = read_floats(name, list(given.values())).T
        array = array[None] if array.ndim == 1 else array
    else:
        array = read_floats(name, given)
    if array.ndim > 2 or array.shape[:1] not in ((), (1,), (count,)) or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {count} components. Give one number, "
            f"one for each component, or a table of shape ({count}, variables)."
        )
    if names and (own := _names_in(given)):
        array = array[:, np.array(positions(name, names, own))]
    array = require_finite(name, array)
    return numpy_unless_traced(array).broadcast_to(array, (count, *array.shape[1:]))


def _checked(means: AnyArray, scales: AnyArray) -> tuple[AnyArray, AnyArray]:
    widest = scales.max(axis=0, keepdims=True)
    checked = require(
        (scales > 0) & (scales * _WIDEST_RATIO * (1 + 1e-6) >= widest),
        scales,
        lambda c, i: (
            f"Component {c} has the scale {scales[c, i]:g}, but it must be positive, and at least "
            f"1/{_WIDEST_RATIO} of the widest, which is {widest[0, i]:g}. Widen it."
        ),
    )
    return require(
        numpy_unless_traced(means).abs(means) <= _FARTHEST * scales,
        means,
        lambda c, i: (
            f"Component {c} has the mean {means[c, i]:g}, which is over {_FARTHEST} of its scales. "
            "Subtract a constant from the means, or bring them closer: beyond 15 scales apart, "
            "components no longer overlap, and their distance changes nothing."
        ),
    ), checked


def read_mixture(mixture: object, margins: Margins) -> FiniteMixing:
    """The mixture with a column for each of these variables, in their order and precision."""
    if not isinstance(mixture, Mixture):
        raise TypeError(
            f"mixture is a {type(mixture).__name__}. Give a Mixture, such as Mixture.skewed(1.0)."
        )
    if mixture.weights.ndim > 1:
        raise ValueError("This is a batch of mixtures made with vmap. Use it under vmap too.")
    xp, names = numpy_unless_traced(mixture), names_of(margins)
    host = mixture if xp is jnp else jax.device_get(mixture)
    shape = len(host.weights), len(margins)
    tables = [x.reshape(shape[0], -1) for x in (host.means, host.scales)]
    if tables[0].shape[1] not in (1, shape[1]):
        raise ValueError(
            f"The mixture is for {tables[0].shape[1]:,} variables, but there are {shape[1]:,} "
            "margins. Give its means and scales a column for each."
        )
    if names and mixture._names:
        if odd := set(names) ^ set(mixture._names):
            raise ValueError(
                f"The mixture and the margins must name the same variables, but only one of them "
                f"has {sorted(odd, key=str)[:8]}. Give each variable a skewness, which may be 0."
            )
        tables = [x[:, np.array(positions("mixture", names, mixture._names))] for x in tables]
    arrays = host.weights, *(xp.broadcast_to(x, shape) for x in tables)
    return FiniteMixing(*(x.astype(stack_of(margins).dtype) for x in arrays))
