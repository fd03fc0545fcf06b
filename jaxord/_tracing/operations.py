"""Reading a traced function for what a replication costs, and which of its operations vary.

An operation *varies* if it depends on the function's first argument, the key or the sample. Only
those are repeated for each replication under `vmap`. The costs are rough: they choose the width of
a round and the compiler's effort, and refuse what cannot fit in memory.
"""

import functools
import itertools
import linecache
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from jaxord._runtime.control import SELDOM

FACTORIZATIONS = frozenset(
    {"cholesky", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "svd"}
    | {"eig", "eigh", "schur", "hessenberg", "tridiagonal", "triangular_solve", "tridiagonal_solve"}
)
_VECTORISED = ("expand_dims", "broadcast_all", "legacy_vectorized")  # A callback's `vmap_method`.
_DRAWS = ("random_bits", "random_gamma", "random_unwrap")  # Our own generator unwraps its key.
# These write their results to memory. Other arrays may be fused away, however large they look.
_STORED = ("random_bits", "dot_general", "sort", "scan", "while")
_LIBRARIES = (f"{Path(__file__).parents[1]}{os.sep}", f"{Path(jax.__file__).parent}{os.sep}")
_JACOBI_SIDE = 32  # A GPU takes another method for the eigenvalues of a larger matrix.
_USUAL_STEPS = 10  # What a loop counts as, if its length is not known.
_COMPARISONS_PER_ITEM = 64  # A sort costs about as much as this many passes.


class Profile(NamedTuple):
    """What one replication does.

    Attributes:
        work: About how many arithmetic operations it takes.
        fixed_work: How many more do not vary, and so serve a whole round.
        values: The size of its largest array.
        bytes: Roughly what it holds at once.
        largest_bytes: The least that it can need.
        workspace: The bytes that a GPU's eigensolver may take besides, unknown to the compiler.
        draws: About how many random numbers it takes.
        callbacks: How it calls back into Python, if it does.
        varies: Whether its result depends on the replication.
        draws_from_fixed_key: Whether it draws from a key that does not.
        constants: The arrays that it closes over, each once.
    """

    work: float
    fixed_work: float
    values: int
    bytes: int
    largest_bytes: int
    workspace: int
    draws: int
    callbacks: Literal["sequential", "vectorised"] | None
    varies: bool
    draws_from_fixed_key: bool
    constants: list[Any]


class _Operation(NamedTuple):
    """An equation of the program, and how often it runs: 0 times if it is marked as `SELDOM`."""

    equation: JaxprEqn
    varies: bool
    repeats: int


def profile(program: ClosedJaxpr) -> Profile:
    """Measures a function. Only its first argument, one array, differs between replications."""
    operations: list[_Operation] = []
    inputs_vary = [index == 0 for index in range(len(program.in_avals))]
    outputs_vary = _follow(program.jaxpr, inputs_vary, 1, operations)
    varying = [each for each in operations if each.varies]
    fixed = [each for each in operations if not each.varies]
    usual = [each for each in varying if each.repeats]
    stored = [each for each in operations if each.equation.primitive.name in _STORED]
    nested_constants = [x for each in operations for x in _constants(each.equation)]
    return Profile(
        work=sum(float(_work(each.equation)) * each.repeats for each in varying),
        fixed_work=sum(float(_work(each.equation)) * each.repeats for each in fixed),
        values=max((array.size for array in _results_of(usual)), default=1),
        bytes=sum(sorted(map(_bytes, _results_of(operations)))[-3:]),
        largest_bytes=max(map(_bytes, _results_of(stored)), default=0),
        workspace=max((_workspace(each.equation) for each in varying), default=0),
        draws=sum(_count_draws(each.equation) * each.repeats for each in varying),
        callbacks=_kind_of_callbacks(operations),
        varies=any(outputs_vary),
        draws_from_fixed_key=any(each.equation.primitive.name in _DRAWS for each in fixed),
        constants=_distinct_arrays([*program.consts, *nested_constants]),
    )


def _kind_of_callbacks(operations: list[_Operation]) -> Literal["sequential", "vectorised"] | None:
    """Callbacks are vectorised only if every one of them takes a whole round at once."""
    methods = [
        each.equation.params.get("vmap_method")
        for each in operations
        if each.equation.primitive.name.endswith(("callback", "debug_print"))
    ]
    if not methods:
        return None
    return "vectorised" if all(method in _VECTORISED for method in methods) else "sequential"


def _workspace(equation: JaxprEqn) -> int:
    """A generous allowance for cuSOLVER, which takes its workspace for each matrix of a batch."""
    if equation.primitive.name != "eigh":
        return 0
    (matrices,) = _arrays(equation.invars)
    side = matrices.shape[-1]
    each = 8 * max(side, 16) ** 2 * matrices.dtype.itemsize + 2**20 * (side > _JACOBI_SIDE)
    return each * math.prod(matrices.shape[:-2])


def _count_draws(equation: JaxprEqn) -> int:
    """JAX's generator has operations of its own. Ours reads each random word as a signed one."""
    name, results = equation.primitive.name, _arrays(equation.outvars)
    is_ours = name == "bitcast_convert_type" and results[0].dtype == np.int32
    is_ours = is_ours and _arrays(equation.invars)[0].dtype == np.uint32
    return results[0].size if is_ours or name in ("random_bits", "random_gamma") else 0


def _results_of(operations: list[_Operation]) -> list[jax.core.ShapedArray]:
    return [array for each in operations for array in _arrays(each.equation.outvars)]


def _bytes(array: jax.core.ShapedArray) -> int:
    return array.size * array.dtype.itemsize


def _follow(
    program: Jaxpr, inputs: Sequence[bool], repeats: int, operations: list[_Operation]
) -> list[bool]:
    """Appends a program's operations, nested ones too, and returns which of its outputs vary.

    `inputs` says which of its inputs vary, and `repeats` how many times the program runs.
    """
    varying = {variable for variable, varies in zip(program.invars, inputs, strict=True) if varies}

    def vary(variables: Sequence[object]) -> list[bool]:
        return [isinstance(variable, Var) and variable in varying for variable in variables]

    for equation in program.eqns:
        inputs_vary = vary(equation.invars)
        operations.append(_Operation(equation, any(inputs_vary), repeats))
        outputs_vary = [any(inputs_vary)] * len(equation.outvars)
        times = repeats
        if equation.primitive.name == "scan":
            times *= equation.params["length"]
        elif equation.primitive.name == "while":
            times *= _USUAL_STEPS
        elif SELDOM in str(equation.source_info.name_stack):
            times = 0
        for nested in nested_programs(equation):
            inner = nested.jaxpr if isinstance(nested, ClosedJaxpr) else nested
            if equation.primitive.name == "jit" and len(inner.invars) == len(inputs_vary):
                outputs_vary = _follow(inner, inputs_vary, times, operations)
            else:  # In a loop or a branch, whatever varies is taken to reach everything.
                _follow(inner, [any(inputs_vary)] * len(inner.invars), times, operations)
        varying.update(itertools.compress(equation.outvars, outputs_vary))
    return vary(program.outvars)


def is_composite(equation: JaxprEqn) -> bool:
    """Whether JAX expands the operation into others only when it lowers it, as `custom_root`."""
    return equation.primitive.name == "call_hi_primitive"


def nested_programs(equation: JaxprEqn) -> list[Any]:
    """The programs inside a call, a loop or a branch; or what a composite expands into."""
    if is_composite(equation):
        expand = functools.partial(equation.primitive.to_lojax, **equation.params)
        with equation.ctx.manager:
            return [jax.make_jaxpr(expand)(*(variable.aval for variable in equation.invars))]
    values = equation.params.values()
    items = (item for value in values for item in (value if isinstance(value, tuple) else [value]))
    return [item for item in items if hasattr(item, "eqns")]


def _arrays(variables: Sequence[object]) -> list[jax.core.ShapedArray]:
    types = (getattr(variable, "aval", None) for variable in variables)
    return [array for array in types if isinstance(array, jax.core.ShapedArray)]


def _work(equation: JaxprEqn) -> int:
    """About how many arithmetic operations an equation takes, without its nested programs."""
    name = equation.primitive.name
    inputs, outputs = _arrays(equation.invars), _arrays(equation.outvars)
    if is_composite(equation) or nested_programs(equation) or not outputs:
        return 0
    size = max(array.size for array in outputs)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return size * math.prod(inputs[0].shape[axis] for axis in summed)
    if name == "conv_general_dilated":
        return size * inputs[1].size
    if name in ("gather", "dynamic_slice", "slice"):  # These read only what they return.
        return size
    size = max(array.size for array in (*inputs, *outputs))
    if name in FACTORIZATIONS:
        return _COMPARISONS_PER_ITEM * size * max(1, inputs[0].shape[-1] // 8)
    return size * _COMPARISONS_PER_ITEM if name in ("sort", "top_k", "fft") else size


def _constants(equation: JaxprEqn) -> Iterator[Any]:
    """The literals of an equation, and what its nested programs close over."""
    yield from (getattr(variable, "val", None) for variable in equation.invars)
    for nested in nested_programs(equation):
        yield from getattr(nested, "consts", ())


def buried_constants(program: Any) -> Iterator[Any]:
    """The arrays that inner programs close over, such as a `jit` of the user's own."""
    for equation in getattr(program, "jaxpr", program).eqns:
        for nested in nested_programs(equation):
            if equation.primitive.name != "jit" or not _is_library_function(nested):
                yield from getattr(nested, "consts", ())
                yield from buried_constants(nested)


def _is_library_function(program: Any) -> bool:
    """Whether it is defined at the top of a module, ours or JAX's, and so closes over no data."""
    path, _, line = (
        (program.jaxpr.debug_info.func_src_info or "").partition(" at ")[2].rpartition(":")
    )
    return path.startswith(_LIBRARIES) and linecache.getline(path, int(line)).startswith(("@", "d"))


def _distinct_arrays(constants: list[Any]) -> list[Any]:
    arrays = {id(constant): constant for constant in constants if getattr(constant, "ndim", 0)}
    # JAX wraps NumPy arrays in a type of its own.
    return [x if isinstance(x, jax.Array) else np.asarray(x) for x in arrays.values()]
