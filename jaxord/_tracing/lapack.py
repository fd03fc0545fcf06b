"""Keeping batches of matrices away from LAPACK, where they can hang.

Before 0.12.1, jaxlib's batched LAPACK calls wait for XLA's thread pool from inside it. Once as many
run at a time as there are cores, in one program or in several, none ever ends. A call on a single
matrix does not use the pool, so each batched call is rewritten as a loop.
"""

import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxord._runtime.platform import on_cpu
from jaxord._tracing.operations import FACTORIZATIONS
from jaxord._tracing.rewriting import as_call, rewritten

P = ParamSpec("P")
T = TypeVar("T")


def one_matrix_at_a_time(function: Callable[P, T]) -> Callable[P, T]:
    """The same function of arrays, with no batched LAPACK call if one could hang."""
    if jax.__version_info__ >= (0, 12, 1) or not on_cpu():
        return function

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        program, outputs = jax.make_jaxpr(function, return_shape=True)(*args, **kwargs)
        leaves = jaxpr_as_fun(rewritten(program, _as_loop))(*jax.tree.leaves((args, kwargs)))
        return jax.tree.unflatten(jax.tree.structure(outputs), leaves)

    return run


def _as_loop(equation: JaxprEqn) -> JaxprEqn:
    """For a factorisation, an equation that takes one matrix of the batch at a time."""
    if equation.primitive.name not in FACTORIZATIONS:
        return equation
    operands = [variable.aval for variable in equation.invars]
    batch = max((operand.shape for operand in operands), key=len)[:-2]  # type: ignore[attr-defined]
    count = math.prod(batch)
    if count <= 1:
        return equation

    def loop(*arrays: Array) -> list[Array]:
        flat = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        found = lax.map(lambda inputs: equation.primitive.bind(*inputs, **equation.params), flat)
        return [array.reshape(batch + array.shape[1:]) for array in jax.tree.leaves(found)]

    return as_call(loop, equation)
