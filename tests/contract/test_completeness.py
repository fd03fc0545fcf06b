"""A public name that takes arguments is in the table, or exempt for a reason."""

import dataclasses
import inspect
from fnmatch import fnmatchcase

import numpy as np
import pytest

import jaxord as jo
import jaxord.numpyro
from jaxord._base.arrays import outer
from tests.calls import returned_classes
from tests.contract.arguments import Weights
from tests.contract.entries import listen
from tests.contract.table import EXEMPT, TABLE


def with_arguments(name, value, constructible=True):
    """The names, in a module or a class, of whatever can be called with an argument."""
    function = value if inspect.isroutine(value) else None
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from with_arguments(f"{name}.{member}", getattr(value, member))
    elif dataclasses.is_dataclass(value) or value is jo.typing.Study:
        function = value.__init__ if constructible else None
        for member in (member for member in dir(value) if not member.startswith("_")):
            yield from with_arguments(f"{name}.{member}", getattr(value, member))
    if function and set(inspect.signature(function).parameters) - {"self"}:
        yield name.removeprefix("jaxord.")


def functions_with_arguments():
    found = {*with_arguments("jaxord", jo), *with_arguments("jaxord.numpyro", jaxord.numpyro)}
    for cls in returned_classes():
        if cls.__name__ not in jo.__all__:
            found.update(with_arguments(cls.__name__, cls, constructible=False))
    return found


def matching(patterns, names):
    return {name for name in names for p in patterns.split() if fnmatchcase(name, p)}


def test_every_public_function_is_in_the_table_or_exempt():
    public, covered = functions_with_arguments(), {name for e in TABLE for name in e.covers}
    exempt = matching(" ".join(EXEMPT), public)
    assert not public - covered - exempt, "Add these to tests/contract/table.py."
    assert not covered - public and not covered & exempt


def test_every_exemption_is_in_use_and_has_its_reason():
    public = functions_with_arguments()
    for patterns, reason in EXEMPT.items():
        assert all(matching(pattern, public) for pattern in patterns.split()), patterns
        assert reason.endswith(".")


def test_every_function_with_weights_has_an_entry_with_them():
    weighted = {entry.function for entry in TABLE if entry.of_kind(Weights)}
    weighted.add(jo.Mixture)  # Its weights are the chances of components, and not those of rows.
    assert not [e.name for e in TABLE if e.takes("weights") and e.function not in weighted]


def test_entries_have_different_names():
    assert len({entry.name for entry in TABLE}) == len(TABLE)


def test_an_error_inside_numpy_is_no_refusal():
    assert listen(lambda: jo.Binary(2.0)).numbers is None
    for crash in (lambda: outer(np.ones((2, 2)), np.ones((3, 3))), lambda: np.stack([])):
        with pytest.raises(ValueError, match="broadcast|stack"):
            listen(crash)
