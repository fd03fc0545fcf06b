"""Changing some operations of a traced program, however deep inside it they are."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxord._base.notes import Note, noted
from jaxord._tracing.harvest import bind, run_noted
from jaxord._tracing.operations import is_composite, nested_programs

T = TypeVar("T")
Rule: TypeAlias = Callable[[JaxprEqn], JaxprEqn]
"""Gives the equation that replaces another, or that same one."""


def rewritten(value: T, rule: Rule) -> T:
    """Rewrites a program, and returns any other parameter of an equation as it is.

    A program that the rule leaves alone stays the same object, so JAX's caches still know it.
    """
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    inner: Any = getattr(value, "jaxpr", value)
    equations = [rule(_with_rewritten_programs(equation, rule)) for equation in inner.eqns]
    if all(new is old for new, old in zip(equations, inner.eqns, strict=True)):
        return value
    changed = inner.replace(eqns=equations)
    return changed if inner is value else value.replace(jaxpr=changed)  # type: ignore[call-arg,return-value]


def _with_rewritten_programs(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    """Rewrites the programs inside a `jit`, a loop or a branch."""
    if is_composite(equation):
        return _with_rewritten_expansion(equation, rule)
    old, structure = jax.tree.flatten(dict(equation.params))
    new = [rewritten(parameter, rule) for parameter in old]
    if all(a is b for a, b in zip(new, old, strict=True)):
        return equation
    return equation.replace(params=jax.tree.unflatten(structure, new))


def _with_rewritten_expansion(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    """Replaces a composite by its rewritten expansion, but keeps its rule of differentiation."""
    (old,) = nested_programs(equation)
    if (new := rewritten(old, rule)) is old:
        return equation
    call = jax.custom_jvp(lambda *inputs: jaxpr_as_fun(new)(*inputs))
    call.defjvp(functools.partial(jax.jvp, lambda *inputs: bind(equation, list(inputs))))
    return as_call(call, equation)


def as_call(function: Callable[..., list[Array]], equation: JaxprEqn) -> JaxprEqn:
    """An equation that calls the function, with another's inputs and results."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(each.aval for each in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def with_fixed_work_done(function: Callable[[Any], T], example: Any) -> Callable[[Any], T]:
    """The same function of one array. Whatever does not depend on that array is computed now.

    XLA does that for a loop's simple operations, but not for the loops and branches inside it.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    known: dict[Any, Any] = dict(zip(program.jaxpr.constvars, program.consts, strict=True))

    def read(variables: list[Any], values: dict[Any, Any]) -> list[Any]:
        return [each.val if isinstance(each, Literal) else values[each] for each in variables]

    def apply(equation: JaxprEqn, values: dict[Any, Any]) -> None:
        found = bind(equation, read(equation.invars, values))
        values.update(zip(equation.outvars, found, strict=True))

    later = []
    for equation in program.eqns:
        is_fixed = all(isinstance(each, Literal) or each in known for each in equation.invars)
        if is_fixed and not equation.effects:
            apply(equation, known)
        else:
            later.append(equation)

    def run(argument: Any) -> T:
        values = known | {program.jaxpr.invars[0]: argument}
        for equation in later:
            apply(equation, values)
        return jax.tree.unflatten(jax.tree.structure(shapes), read(program.jaxpr.outvars, values))

    return run


def with_watched_callbacks(program: T, on_interrupt: Callable[[], None]) -> T:
    """A program that says when a callback is interrupted, which XLA would turn into mere text."""

    def watch(equation: JaxprEqn) -> JaxprEqn:
        if (callback := equation.params.get("callback")) is None:
            return equation

        def watched(*arrays: object) -> Any:
            try:
                return callback(*arrays)
            except KeyboardInterrupt:
                on_interrupt()
                raise

        return equation.replace(params={**equation.params, "callback": watched})

    return rewritten(program, watch)


def has_long_loop(function: Callable[[Array], Any], key: Array, scope: str, steps: int) -> Array:
    """Whether a call has a `while_loop`, in this named scope, that takes at least `steps`.

    A loop that runs for several starts side by side counts only if all of them do.
    """

    def count(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name != "while" or scope not in str(equation.source_info.name_stack):
            return equation
        params = equation.params
        test, body = jaxpr_as_fun(params["cond_jaxpr"]), jaxpr_as_fun(params["body_jaxpr"])
        split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def counted(*inputs: Array) -> list[Array]:
            def step(carry: list[Array], _: None) -> tuple[list[Array], Array]:
                return body(*inputs[split:end], *carry), test(*inputs[:split], *carry)[0]

            goes_on = lax.scan(step, list(inputs[end:]), length=steps)[1]
            return noted(bind(equation, list(inputs)), {Note.LONG_LOOP: jnp.all(goes_on)})

        return as_call(counted, equation)

    notes = run_noted(rewritten(jax.make_jaxpr(function)(key), count), [key])[1]
    return notes & jnp.uint32(Note.LONG_LOOP) != 0
