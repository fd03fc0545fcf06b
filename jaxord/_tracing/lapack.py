"""Keeping batches of matrices away from LAPACK, where they can hang.

Before 0.12.1, jaxlib's batched LAPACK calls wait for XLA's thread pool from inside it. Once as many
run at a time as there are cores, in one program or in several, none ever ends. A call on a single
matrix does not use the pool, so each batched call is rewritten as a loop.
"""

import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from jaxord._runtime.platform import on_cpu

P = ParamSpec("P")
T = TypeVar("T")

FACTORIZATIONS = frozenset(
    {"cholesky", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "svd"}
    | {"eig", "eigh", "schur", "hessenberg", "tridiagonal", "triangular_solve", "tridiagonal_solve"}
)


def one_matrix_at_a_time(function: Callable[P, T]) -> Callable[P, T]:
    """The same function of arrays, with no batched LAPACK call if one could hang."""
    if jax.__version_info__ >= (0, 12, 1) or not on_cpu():
        return function

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        program, outputs = jax.make_jaxpr(function, return_shape=True)(*args, **kwargs)
        leaves = jaxpr_as_fun(_rewritten(program))(*jax.tree.leaves((args, kwargs)))
        return jax.tree.unflatten(jax.tree.structure(outputs), leaves)

    return run


def _rewritten(value: T) -> T:
    """Rewrites a program, and returns any other parameter of an equation as it is.

    A program without a batched call stays the same object, so JAX's caches still know it.
    """
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    inner: Any = getattr(value, "jaxpr", value)
    equations = list(map(_rewritten_equation, inner.eqns))
    if all(new is old for new, old in zip(equations, inner.eqns, strict=True)):
        return value
    changed = inner.replace(eqns=equations)
    return changed if inner is value else value.replace(jaxpr=changed)  # type: ignore[call-arg,return-value]


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    """Rewrites a factorisation, or the programs inside a `jit`, a loop or a branch."""
    if equation.primitive.name in FACTORIZATIONS:
        return _as_loop(equation)
    old, structure = jax.tree.flatten(dict(equation.params))
    new = list(map(_rewritten, old))
    if all(a is b for a, b in zip(new, old, strict=True)):
        return equation
    return equation.replace(params=jax.tree.unflatten(structure, new))


def _as_loop(equation: JaxprEqn) -> JaxprEqn:
    """An equation that makes the same call on one matrix of the batch at a time."""
    operands = [variable.aval for variable in equation.invars]
    batch = max((operand.shape for operand in operands), key=len)[:-2]  # type: ignore[attr-defined]
    count = math.prod(batch)
    if count <= 1:
        return equation

    @jax.jit
    def loop(*arrays: Array) -> list[Array]:
        flat = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        found = lax.map(lambda inputs: equation.primitive.bind(*inputs, **equation.params), flat)
        return [array.reshape(batch + array.shape[1:]) for array in jax.tree.leaves(found)]

    (call,) = jax.make_jaxpr(loop)(*operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
