"""Telling a study that a traced fit has failed, and why."""

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxord._base.notes import Note, noted
from jaxord.analysis._core.solver import Status

_CAUSES = {
    Status.EMPTY_CATEGORY: Note.SEPARATED,
    Status.SEPARATED: Note.SEPARATED,
    Status.NO_VARIANCE: Note.NOT_CONVERGED,
    Status.NO_ERRORS: Note.NO_ERRORS,
    Status.NO_WORKING_CORRELATION: Note.NOT_CONVERGED,
    Status.ROUGH: Note.NOT_CONVERGED,
    Status.NOT_CONVERGED: Note.NOT_CONVERGED,
    Status.COLLINEAR: Note.COLLINEAR,
    Status.CONSTANT: Note.CONSTANT_DATA,
    Status.INVALID: Note.INVALID_DATA,
}


def with_notes(found: Any, own_causes: Mapping[Status, Note] | None = None) -> Any:
    """Returns a solver's result, with the notes of its `status` tied to every array in it."""
    flags: dict[Note, Any] = collections.defaultdict(np.bool_)
    for status, cause in {**_CAUSES, **(own_causes or {})}.items():
        flags[cause] |= found.status == status
    return noted(found, {Note.FAILED_FIT: found.status != Status.CONVERGED, **flags})
