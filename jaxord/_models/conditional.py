"""Drawing some variables of a copula given the others.

A given value confines its latent variable to an interval, or to a point if it is continuous. The
latent vector is drawn inside that box, and the margins turn it into the missing values.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import Data
from jaxord._base.arrays import AnyArray, poison
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced
from jaxord._margins.collection import likelihood_stack, stack_of
from jaxord._margins.observations import read_observations, refuse_unsupported
from jaxord._models.latent import LatentModel
from jaxord._models.likelihood import gather_evidence
from jaxord._numerics.gibbs import OPEN
from jaxord._numerics.keys import fold
from jaxord._numerics.normal import UNBOUNDED
from jaxord._runtime.compilation import kernel
from jaxord._runtime.control import refuse_derivative
from jaxord._runtime.loops import map_batches, split_batches
from jaxord._runtime.platform import by_platform, check_fits

# A step for a row or two is nearly all overhead, so small batches run side by side.
_FULL_VECTOR, _MOST_WORK = 32, 2**23


def sample(model: LatentModel, key: Array, x: Data, shape: tuple[int, ...]) -> Array:
    """Reads and checks the arguments of `sample_conditional`, and returns its draws."""
    given, row_shape, _ = read_observations(model.margins, x)
    dtype, d = model._read_dtype(None), len(model.margins)
    size = 8.0 * math.prod(shape + row_shape) * d * given.dtype.itemsize
    check_fits(size, "This conditional sample", "Draw it in parts, each with its own key.")
    if not stack_of(model.margins).discrete:
        model, given = refuse_derivative(
            (model, given),
            "sample_conditional runs a Markov chain, and has no derivative. Use log_prob, or "
            "apply jax.lax.stop_gradient to the model and the rows.",
        )
    if given.size * math.prod(shape) == 0:
        return jnp.zeros((*shape, *row_shape, d), dtype)
    draws, supported, possible = _sample(model, key, given, copies=math.prod(shape), dtype=dtype)
    if is_traced(draws):
        draws = noted(draws, {Note.MISTAKE: ~supported & model.info.ok})
    elif model.info.ok:
        _report(model, np.asarray(given), np.asarray(supported), np.asarray(possible))
    return draws.reshape(*shape, *row_shape, d)


def _report(
    model: LatentModel, given: np.ndarray, supported: np.ndarray, possible: np.ndarray
) -> None:
    """Raises for the first row whose given values have no probability."""
    refuse_unsupported(model.margins, given, supported, "have it drawn")
    if not possible.all():
        raise ValueError(
            f"The values in row {possible.argmin()} of x are impossible together, because the "
            "latent matrix is singular, as it is after a repair. Write NaN for one of them, or "
            "shrink the matrix a little toward the identity."
        )


@kernel(effort="wide")
def _sample(
    model: LatentModel, key: Array, x: AnyArray, *, copies: int, dtype: np.dtype
) -> tuple[Array, ...]:
    """Completes `(d, rows)` values `copies` times.

    Returns:
        The `(copies, rows, d)` draws; which given values lie on their margin's support; and which
        rows' values are possible together.
    """
    model, x = lax.stop_gradient((model, x))
    stack = likelihood_stack(model.margins)
    evidence = gather_evidence(stack, x, widen=False)
    known = evidence.seen[len(evidence.low) :]

    def limits(ends: Array, sign: int) -> Array:
        ends = jnp.where(sign * ends >= UNBOUNDED, sign * OPEN, ends)
        both = jnp.concatenate([ends, jnp.where(known, evidence.z, sign * OPEN)])
        return jnp.tile(stack.to_given(both).T, (copies, 1))

    low, high = limits(evidence.low, -1), limits(evidence.high, 1)
    draw, work = model._box_sampler()
    # Each batch has a key of its own, so a change in this size would change the draws.
    most = max(1, by_platform(cpu=2**18, accelerator=2**25) // work)

    def draw_batches(rows: Array) -> tuple[Array, Array]:
        keys = lax.map(lambda first_row: fold(key, first_row), rows[:, 0])
        return draw(keys, low[rows], high[rows])

    batches = split_batches(jnp.arange(len(low)), most, "edge")
    side_by_side = min(_FULL_VECTOR // most, _MOST_WORK // (most * work))
    found = map_batches(draw_batches, batches, side_by_side)
    z, possible = (part.reshape(-1, *part.shape[2:])[: len(low)] for part in found)
    to_values = stack_of(model.margins).transform(lambda block: block.transform(dtype))
    drawn = to_values(z.T).T.reshape(copies, -1, len(x))
    missing = jnp.isnan(x)
    # A row with nothing to draw comes back as it is.
    possible = jnp.all(possible.reshape(copies, -1), axis=0) | ~jnp.any(missing, axis=0)
    filled = jnp.where(missing.T[None], drawn, jnp.where(missing, 0, x).T[None].astype(dtype))
    ok = model.info.ok & possible & evidence.possible
    return poison(ok[None], filled), stack.to_given(evidence.supported), possible
