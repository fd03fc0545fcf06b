"""Notes that a traced computation leaves for a study, because it can neither raise nor warn.

A note is an identity operation of our own, which also takes some flags. It stays in the traced
program through every transformation, and a study collects it from there. The compiler never sees
it. JAX prunes whatever is not used, so a note is tied to each value that it concerns, and to their
derivatives.
"""

import enum
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxord._base.arrays import Flags
from jaxord._base.placement import is_traced

T = TypeVar("T")


class Note(enum.IntFlag):
    """What happened in a replication. Checkpoints store these bits, so they must not change."""

    INVALID_MODEL = 1 << 0
    FAILED_FIT = 1 << 1
    # Why a fit failed.
    INVALID_DATA = 1 << 2
    CONSTANT_DATA = 1 << 3
    COLLINEAR = 1 << 4
    SEPARATED = 1 << 5
    NOT_CONVERGED = 1 << 6
    NO_ERRORS = 1 << 7
    # What a concrete call would warn of. The bits that are skipped had a meaning in stored results.
    EMPTY_CELL = 1 << 13
    FEW_CLUSTERS = 1 << 14
    LONG_LOOP = 1 << 15  # Left only by a program that was rewritten to look for one.
    UNRECORDED = 1 << 16  # The replication was stored without its notes.
    LARGE_DEVIATION = 1 << 17
    LONE_CLUSTER = 1 << 18
    # What a concrete call would refuse, and so stops a study.
    MISTAKE = 1 << 19


NOTE_BITS = max(Note).bit_length()


def noted(result: T, happened: Mapping[Note, Flags]) -> T:
    """Returns `result`, with notes that last for as long as any traced array of it is used."""
    flags = {what: flag for what, flag in happened.items() if is_traced(flag) or np.any(flag)}
    if not flags or not is_traced(result):
        return result
    operands = list(map(jnp.asarray, flags.values()))

    def tie(leaf: Any) -> Any:
        return note_p.bind(leaf, *operands, notes=tuple(flags)) if is_traced(leaf) else leaf

    return jax.tree.map(tie, result)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, notes: object) -> tuple[Any, Any]:
    change = tangents[0]
    if not isinstance(change, ad.Zero):
        change = note_p.bind(change, *primals[1:], notes=notes)
    return note_p.bind(*primals, notes=notes), change


def _transpose(change: Any, value: object, *flags: Any, notes: object) -> list[Any]:
    if not isinstance(change, ad.Zero):
        change = note_p.bind(change, *flags, notes=notes)
    return [change, *(None for _ in flags)]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, notes: object) -> tuple[Any, Any]:
    """A flag of any shape counts if any of it is true, so it simply keeps its new axis."""
    return note_p.bind(*operands, notes=notes), axes[0]


note_p = Primitive("jaxord_note")
"""`note_p.bind(value, *flags, notes=...)` gives `value`. There is a flag for each of `notes`."""
note_p.def_impl(lambda value, *flags, notes: value)
note_p.def_abstract_eval(lambda value, *flags, notes: value)
mlir.register_lowering(note_p, lambda context, value, *flags, notes: [value])
ad.primitive_jvps[note_p] = _jvp
ad.primitive_transposes[note_p] = _transpose
batching.primitive_batchers[note_p] = _batch
