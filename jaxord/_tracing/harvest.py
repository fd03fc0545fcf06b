"""Running a traced function so that it also returns the notes that were left anywhere inside it.

`jaxord._base.notes` leaves a note as an operation that does nothing. This module walks the
program, and rebuilds each `jit`, loop and branch that holds a note with one more result: the bits
of the notes that came true.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxord._base.errors import NotOfferedError
from jaxord._base.notes import Note, note_p
from jaxord._tracing.operations import is_composite, nested_programs

Noted = tuple[list[Any], Array]
"""A program's results, and the bits of its notes."""

_NONE = np.uint32(0)


def notes_in(program: Any) -> Note:
    """Every note that a program can leave."""
    found, waiting = Note(0), [program]
    seen: dict[int, Any] = {}  # It holds the programs, so that none of their ids is used again.
    while waiting:
        for equation in waiting.pop().eqns:
            for what, _ in _flags_of(equation):
                found |= what
            unseen = [inner for inner in nested_programs(equation) if id(inner) not in seen]
            seen.update((id(inner), inner) for inner in unseen)
            waiting += unseen
    return found


def run_noted(program: Any, arguments: Sequence[Any]) -> Noted:
    """Evaluates a jaxpr, closed or not, and returns its results with the bits of its notes."""
    jaxpr = getattr(program, "jaxpr", program)
    constants = getattr(program, "consts", ())
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*constants, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    bits: Any = _NONE
    counted = set()  # A note is tied to several values.
    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        if any(map(notes_in, nested_programs(equation))):
            outputs, inner_bits = _RULES.get(equation.primitive.name, _run_twice)(equation, inputs)
            bits |= inner_bits
        else:
            outputs = bind(equation, inputs)
        for what, flag in _flags_of(equation):
            if (what, id(flag)) not in counted:
                counted.add((what, id(flag)))
                bits |= jnp.where(jnp.any(*read([flag])), np.uint32(what), _NONE)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), jnp.asarray(bits)


def _flags_of(equation: JaxprEqn) -> list[tuple[Note, Any]]:
    """The notes that an equation leaves by itself, each with the variable that holds its flag."""
    if equation.primitive is not note_p:
        return []
    return list(zip(equation.params["notes"], equation.invars[1:], strict=True))


def bind(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Applies an equation's operation to these inputs, as JAX's own evaluation would."""
    # A study spreads the program over a mesh of its own, which is not the one it was traced in.
    mesh = jax.sharding.get_abstract_mesh()
    with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        found = equation.primitive.bind(
            *inputs, **equation.primitive.get_bind_params(equation.params)
        )
    return list(found) if equation.primitive.multiple_results else [found]


def _inlined(equation: JaxprEqn, inputs: list[Any]) -> Noted:
    """Evaluates a call's program in place."""
    return run_noted(equation.params["jaxpr"], inputs)


def _scan(equation: JaxprEqn, inputs: list[Any]) -> Noted:
    """Rebuilds a scan with the bits in its carry. Its inputs are constants, carry, and stacks."""
    body = equation.params["jaxpr"]
    # What is scanned over has one more axis outside the body than inside it.
    scanned = _count_stacked(equation.invars, body.in_avals)
    carried = len(equation.outvars) - _count_stacked(equation.outvars, body.out_avals)
    fixed = len(inputs) - scanned - carried

    def step(state: Noted, items: list[Any]) -> tuple[Noted, list[Any]]:
        outputs, bits = run_noted(body, [*inputs[:fixed], *state[0], *items])
        return (outputs[:carried], state[1] | bits), outputs[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    start = (inputs[fixed : fixed + carried], jnp.asarray(_NONE))
    (carry, bits), stacked = lax.scan(step, start, inputs[fixed + carried :], **options)
    return [*carry, *stacked], bits


def _count_stacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    return sum(outer.aval.ndim > inner.ndim for outer, inner in zip(outside, inside, strict=True))


def _while(equation: JaxprEqn, inputs: list[Any]) -> Noted:
    """Rebuilds a while loop with the bits in its carry.

    A loop's condition can return nothing but its answer, so the body runs it again for its notes.
    Under `vmap` it has an answer for each member, along the first axes of the carry.
    """
    params = equation.params
    # The inputs are the condition's constants, those of the body, and then the carry.
    split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def test(carry: list[Any]) -> Noted:
        return run_noted(params["cond_jaxpr"], [*inputs[:split], *carry])

    def advance(state: Noted) -> Noted:
        carry, bits = run_noted(params["body_jaxpr"], [*inputs[split:end], *state[0]])
        if params["cond_jaxpr"].out_avals[0].ndim:
            (is_active,), _ = test(state[0])
            carry = [_where(is_active, *pair) for pair in zip(carry, state[0], strict=True)]
        return carry, state[1] | bits | test(carry)[1]

    def goes_on(state: Noted) -> Array:
        (answer,), _ = test(state[0])
        return jnp.any(answer)

    start = (inputs[end:], test(inputs[end:])[1])
    return lax.while_loop(goes_on, advance, start)


def _where(chosen: Array, new: Array, old: Array) -> Array:
    return lax.select(lax.broadcast_in_dim(chosen, new.shape, range(chosen.ndim)), new, old)


def _cond(equation: JaxprEqn, inputs: list[Any]) -> Noted:
    """Rebuilds a branch, so that only the side that is taken leaves its notes."""
    branches = [
        lambda operands, branch=branch: run_noted(branch, operands)
        for branch in equation.params["branches"]
    ]
    return lax.switch(inputs[0], branches, inputs[1:])


def _run_twice(equation: JaxprEqn, inputs: list[Any]) -> Noted:
    """Keeps a call as it is, and runs its program a second time for the notes.

    Inlining a `custom_jvp`, or the like, would lose its rule.
    """
    if not (is_composite(equation) or {"call", "call_jaxpr"} & set(equation.params)):
        raise NotOfferedError(
            f"Your function samples or fits inside {equation.primitive.name}, where a study cannot "
            "see what fails. Sample and fit outside it. To use several devices, give the study "
            "a mesh=."
        )
    (program,) = nested_programs(equation)
    return bind(equation, inputs), run_noted(program, lax.stop_gradient(inputs))[1]


def _linear_solve(equation: JaxprEqn, inputs: list[Any]) -> Noted:
    """As `_run_twice`. The inputs are the constants of four programs, and the right-hand side."""
    ends = np.cumsum(equation.params["const_lengths"])
    of_solver = lax.stop_gradient([*inputs[ends[1] : ends[2]], *inputs[ends[3] :]])
    return bind(equation, inputs), run_noted(equation.params["jaxprs"].solve, of_solver)[1]


_RULES: dict[str, Callable[[JaxprEqn, list[Any]], Noted]] = {
    "jit": _inlined,
    "remat2": _inlined,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
}
