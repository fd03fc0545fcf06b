"""Notes that a traced computation leaves for a study, because it can neither raise nor warn.

A note is a flag that passes through a named identity operation, whose result is not used. It stays
in the traced program, through any `jit`, `vmap` or `scan` around it, and a study collects it from
there. Everywhere else the compiler drops it. Differentiating a `jit` or a loop drops it too, unless
it was left by `noted`.
"""

import enum

import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxord._base.arrays import Flags
from jaxord._base.placement import is_eager

_PREFIX = "jaxord.note."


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


def note(what: Note, happened: Flags) -> None:
    """Leaves a note of whether something happened. In an eager call it does nothing."""
    if not is_eager(happened):
        checkpoint_name(jnp.asarray(happened), f"{_PREFIX}{what.name}")


def noted(what: Note, happened: Flags, value: Array) -> Array:
    """Returns `value`, with a note that lasts for as long as that value is used.

    Differentiating a `jit` or a loop prunes every operation whose result is not used, and so a
    plain note. We prevent that by letting the flag choose between two copies of the value. The
    compiler later removes the choice.
    """
    if is_eager(happened):
        return value
    flag = checkpoint_name(jnp.asarray(happened), f"{_PREFIX}{what.name}")
    return lax.select(jnp.any(flag), value, value)


def note_named(name: object) -> Note | None:
    """The note that an operation of this name stands for, if any."""
    if isinstance(name, str) and name.startswith(_PREFIX):
        return Note[name.removeprefix(_PREFIX)]
    return None
