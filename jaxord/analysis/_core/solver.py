"""The one solver: Newton's method with step halving, and its implicit derivative.

An estimate need not exist: under separation the likelihood rises for ever along some direction. The
information along it then falls to zero, and `sweep` *holds* a parameter, which takes no more steps.
The others still converge, and the caller learns from what is held which estimates exist.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxord._base.arrays import Flags, by_precision, outer
from jaxord._base.pytree import PyTree
from jaxord.analysis._core.sweep import sweep

_STRIDE = 16  # How many times its last step a search leaps when it finds a separation.

SEARCH_SCOPE = "jaxord.newton"
"""What the search is called in a traced program, and so in a profile."""


class Status(enum.IntEnum):
    """How a fit ended. Where several hold, the greatest is reported."""

    CONVERGED = 0
    EMPTY_CATEGORY = 1
    SEPARATED = 2  # Up to here, some estimates may exist.
    NO_ERRORS = 3
    NO_WORKING_CORRELATION = 4
    ROUGH = 5
    NOT_CONVERGED = 6
    NO_VARIANCE = 7
    COLLINEAR = 8
    CONSTANT = 9
    INVALID = 10


def status_if(holds: Flags, status: Status) -> Array:
    """`status` where the condition holds, and otherwise `CONVERGED`."""
    return jnp.where(holds, np.int32(status), np.int32(Status.CONVERGED))


def worst(*statuses: Array) -> Array:
    return functools.reduce(jnp.maximum, statuses)


class Evaluation(NamedTuple):
    """A loss, its negative gradient, and its Hessian or something positive definite near that.

    Equations that minimise nothing have a loss of zero.
    """

    loss: Array
    score: Array
    information: Array


class Step(NamedTuple):
    """What a search is to try next.

    Attributes:
        change: The change in the parameters.
        size: Its length before it was limited, as `Stopping` judges it. NaN if it is unusable.
        held: The most parameters that have been held so far.
    """

    change: Array
    size: Array
    held: Array


class Stopping(NamedTuple):
    """The search ends after a `tiny` step, after two `small` ones, or after `most`."""

    small: float
    tiny: float
    most: int


class Equations(PyTree):
    """A model's equations, with their data. The estimate is where the score is zero."""

    longest_step: ClassVar[float] = 3.0

    def start(self) -> Array:
        """Where the search begins, unless `solve` is given a start."""
        raise NotImplementedError

    def evaluate(self, params: Array) -> Evaluation:
        """The loss, the score and the information at some parameters."""
        raise NotImplementedError

    def held(self) -> Array | None:
        """Marks the parameters that are known in advance to have no estimate, if there are any."""
        return None

    def stopping(self, like: Array) -> Stopping:
        """When to stop. The default suits an exact Hessian, with which a step squares the error."""
        if like.dtype == np.float64:
            return Stopping(1e-6, 1e-10, 250)
        return Stopping(1e-3, 1e-5, 60)

    def step(self, params: Array, at: Evaluation, last: Step) -> Step:
        """Newton's step: the inverse of the information times the score, for what is not held."""
        swept = sweep(at.information, at.score, self.held())
        held = jnp.maximum(jnp.sum(swept.held, dtype=params.dtype), last.held)
        # If a direction has just become flat, the last step was leading to infinity. One long
        # stride makes the responses that it separates certain, so that they bear on nothing else.
        stride = jnp.where(held > last.held, _STRIDE * last.change, 0)
        return self.limited(params, swept.solution + stride, held)

    def is_lower(self, loss: Array, step: Step, old_loss: Array, old_step: Step) -> Array:
        """Whether a point with this loss and this next step is no worse than the one before."""
        return loss <= old_loss + 32 * float(jnp.finfo(loss.dtype).eps) * jnp.abs(old_loss)

    def limited(self, params: Array, change: Array, held: Array) -> Step:
        """Measures a change, relative to `1 + |params|`, and shortens it to `longest_step`.

        Convergence is judged by this size, because under separation the score vanishes while the
        steps stay large.
        """
        # The product with zero passes a NaN in the change on to the size.
        size = jnp.max(jnp.abs(change) / (1 + jnp.abs(params))) + 0 * jnp.sum(change)
        return Step(change * jnp.minimum(1, self.longest_step / size), size, held)


def linear_stopping(like: Array) -> Stopping:
    """When to stop a search whose steps only shrink the error by some factor."""
    small = by_precision(like, single=1e-4, double=1e-9)
    return Stopping(small, small / 5, 200)


class Solution(NamedTuple):
    """Where a search ended.

    Attributes:
        params: The estimate.
        loss: The loss there.
        information: The information there.
        converged: Whether the steps became small.
        held_at_first: How many parameters were held at the start.
    """

    params: Array
    loss: Array
    information: Array
    converged: Array
    held_at_first: Array


class _Search(NamedTuple):
    """The last point that was accepted, and the step that is to be tried from it.

    Its counts are floats too, so that a loop can carry it as one vector. XLA compiles several
    kernels for each array that a loop carries.

    Attributes:
        count: How many points have been evaluated.
        params: The point.
        loss: The loss there.
        information: The information there.
        step: The step from it.
        earlier_size: The size of the step that led to it.
        held_at_first: How many parameters were held at the start.
    """

    count: Array  # type: ignore[assignment]
    params: Array
    loss: Array
    information: Array
    step: Step
    earlier_size: Array
    held_at_first: Array


def solve(equations: Equations, start: Array | None = None) -> Solution:
    """Searches for the point at which the score is zero.

    Derivatives in the equations' data are those of that point, and do not go through the search.
    """
    return _solve(equations, lax.stop_gradient(equations.start() if start is None else start))


@jax.custom_jvp
def _solve(equations: Equations, start: Array) -> Solution:
    """Takes one step after another, and halves any that raises the loss or leads to NaN."""
    small, tiny, most = equations.stopping(start)

    def has_arrived(search: _Search) -> Array:
        size = search.step.size
        # On the way to infinity, steps look small beside the parameters, but do not shrink.
        is_settling = (search.step.held <= search.held_at_first) | (size < search.earlier_size / 2)
        return (size <= tiny) | ((size <= small) & (search.earlier_size <= small) & is_settling)

    def is_unfinished(packed: Array) -> Array:
        search = unpack(packed)
        return (search.count < most) & ~has_arrived(search) & ~jnp.isnan(search.step.size)

    def advance(packed: Array) -> Array:
        """Evaluates the end of the step, and either moves there or halves the step."""
        old = unpack(packed)
        count, params = old.count + 1, old.params + old.step.change
        at = equations.evaluate(params)
        step = equations.step(params, at, old.step)
        step = step._replace(held=step.held.astype(start.dtype))
        held_at_first = jnp.where(count == 1, step.held, old.held_at_first)
        new = _Search(count, params, at.loss, at.information, step, old.step.size, held_at_first)
        halved = old._replace(count=count, step=old.step._replace(change=old.step.change / 2))
        # The loss cannot tell whether a small step was good, so that is always taken.
        is_lower = equations.is_lower(at.loss, step, old.loss, old.step)
        is_good = (is_lower | (old.step.size <= small)) & ~jnp.isnan(step.size + at.loss)
        return jnp.where(is_good | (count == 1), ravel_pytree(new)[0], ravel_pytree(halved)[0])

    zero = jnp.zeros_like(start)
    none, infinity = zero[0], zero[0] + jnp.inf
    # The first step is of length zero, so that the start too is evaluated inside the loop.
    first = _Search(
        count=none,
        params=start,
        loss=infinity,
        information=outer(zero, zero),
        step=Step(change=zero, size=infinity, held=none),
        earlier_size=infinity,
        held_at_first=none,
    )
    packed, unpack = ravel_pytree(first)
    with jax.named_scope(SEARCH_SCOPE):
        last = unpack(lax.while_loop(is_unfinished, advance, packed))
    return Solution(
        params=last.params + last.step.change,
        loss=last.loss,
        information=last.information,
        converged=has_arrived(last) & jnp.isfinite(last.loss),
        held_at_first=last.held_at_first,
    )


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """By the implicit function theorem: `d params = -(d score / d params)^-1 d score`.

    The Jacobian is that of the score itself, because the information may only be near to it.
    """
    equations, found = primals[0], _solve(*primals)
    root = found.params
    jacobian = jax.jacfwd(lambda at: equations.evaluate(at).score)(root)
    evaluate, data, data_change = _in_moving_data(equations, tangents[0])
    score_change = jax.jvp(lambda data: evaluate(data, root).score, (data,), (data_change,))[1]
    # A parameter that is held stays where it is.
    free = ~sweep(lax.stop_gradient(found.information), None, equations.held()).held
    system = jnp.where(outer(free, free), -jacobian, np.eye(len(root), dtype=root.dtype))
    change = jnp.linalg.solve(system, jnp.where(free, score_change, 0))
    moved = jax.jvp(evaluate, (data, root), (data_change, change))[1]
    flag: Any = np.zeros((), jax.dtypes.float0)  # The tangent of a boolean.
    count = jnp.zeros_like(found.held_at_first)
    return found, Solution(change, moved.loss, moved.information, flag, count)


def _in_moving_data(
    equations: Equations, tangents: Any
) -> tuple[Callable[[list[Array], Array], Evaluation], list[Array], list[Array]]:
    """`evaluate` as a function of the arrays that have a tangent; those arrays; their tangents.

    A tangent of zeros for the others would look like a derivative to a likelihood that refuses one
    in its discrete data.
    """
    leaves, structure = jax.tree.flatten(equations)
    changes = jax.tree.leaves(tangents)
    moving = [at for at, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def evaluate(data: list[Array], params: Array) -> Evaluation:
        given = dict(zip(moving, data, strict=True))
        replaced = [given.get(at, leaf) for at, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, replaced).evaluate(params)

    return evaluate, [leaves[at] for at in moving], [changes[at] for at in moving]
