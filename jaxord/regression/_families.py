"""How each family of marginal model turns its linear predictors and errors into a response.

Arrays have the category on the first axis; the other axes are free.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxord.regression._links import Link


class Family(NamedTuple):
    """The rules of one family, for `J - 1` predictors `intercept_j + eta`.

    Attributes:
        errors: The number of latent errors per occasion, given `J`.
        probs: The `J` marginal probabilities.
        respond: The response, given predictors and errors.
        by_utility: Whether the response is the category of greatest utility.
    """

    errors: Callable[[int], int]
    probs: Callable[[Array, Link], Array]
    respond: Callable[[Array, Array], Array]
    by_utility: bool = False


def _with(array: Array, before: float | None = None, after: float | None = None) -> Array:
    ends = [[] if end is None else [jnp.full_like(array[:1], end)] for end in (before, after)]
    return jnp.concatenate([*ends[0], array, *ends[1]])


def _cumulative_probs(predictors: Array, link: Link) -> Array:
    below, above = link.tails(predictors)
    from_below = jnp.diff(_with(below, 0, 1), axis=0)
    from_above = -jnp.diff(_with(above, 1, 0), axis=0)
    probs = jnp.where(_with(below, after=1) <= _with(above, before=1), from_below, from_above)
    return jnp.where(probs < 0, 0, probs)


def _count_exceeded(predictors: Array, errors: Array) -> Array:
    # Python loops over the few categories unroll into one fused pass.
    return sum(((errors[0] > cut).astype(jnp.int32) for cut in predictors), jnp.int32(0))


def _continuation_probs(predictors: Array, link: Link) -> Array:
    stop, go_on = link.tails(predictors)
    return _with(stop, after=1) * _with(jnp.cumprod(go_on, axis=0), before=1)


def _first_stop(predictors: Array, errors: Array) -> Array:
    response = jnp.full(errors.shape[1:], len(predictors), jnp.int32)
    for category in reversed(range(len(predictors))):
        response = jnp.where(errors[category] <= predictors[category], category, response)
    return response


def _baseline_utilities(predictors: Array) -> Array:
    return _with(predictors, after=0)


def _adjacent_utilities(predictors: Array) -> Array:
    totals = [jnp.zeros_like(predictors[0])]
    for predictor in predictors[::-1]:
        totals.append(totals[-1] + predictor)
    return jnp.stack(totals[::-1])


def _utility_family(utilities: Callable[[Array], Array]) -> Family:
    def respond(predictors: Array, errors: Array) -> Array:
        totals = utilities(predictors) + errors
        best, response = totals[0], jnp.zeros(totals.shape[1:], jnp.int32)
        for category in range(1, len(totals)):
            response = jnp.where(totals[category] > best, category, response)
            best = jnp.maximum(best, totals[category])
        return response

    return Family(lambda j: j, lambda x, _: jax.nn.softmax(utilities(x), axis=0), respond, True)


FAMILIES = {
    "binary": Family(
        lambda _: 1,
        lambda predictors, link: jnp.concatenate(link.tails(predictors)[::-1]),
        lambda predictors, errors: 1 - _count_exceeded(predictors, errors),
    ),
    "cumulative": Family(lambda _: 1, _cumulative_probs, _count_exceeded),
    "continuation_ratio": Family(lambda j: j - 1, _continuation_probs, _first_stop),
    "adjacent_category": _utility_family(_adjacent_utilities),
    "baseline_category": _utility_family(_baseline_utilities),
}
