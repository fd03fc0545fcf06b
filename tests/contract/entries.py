"""An entry of the table, and what comes of calling it."""

import dis
import functools
import inspect
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo
from jaxord.typing import Margin, Model, Polychoric
from tests.contract.arguments import Argument

_MEASURES = ("estimate", "stderr", "statistic", "p_value", "ok")


class Entry:
    """A small valid call of a public function.

    Args:
        name: The function, without `jaxord.`, or a returned class's method. Text after a comma
            tells several entries of one function apart.
        call: Takes the arguments by name. By default it is the function itself.
        covers: Other public names of the same code, as of an inherited method.
        when_traced: Options that only a traced call needs.
        fails_with: Further values of some arguments, with which the call must fail.
        exempt: The reason why a rule does not hold, by the rule's name.
        arguments: Each is an `Argument`, or a plain option.
    """

    def __init__(
        self,
        name,
        call=None,
        *,
        covers=(),
        when_traced=None,
        fails_with=(),
        exempt=None,
        **arguments,
    ):
        self.name, self.covers = name, (name.partition(",")[0], *covers)
        self.function = _look_up(self.covers[0])
        self.call = functools.partial(
            call or self.function,
            **{key: x for key, x in arguments.items() if not isinstance(x, Argument)},
        )
        self.arguments = {key: x for key, x in arguments.items() if isinstance(x, Argument)}
        self.when_traced, self.fails_with, self.exempt = when_traced or {}, fails_with, exempt or {}

    def of_kind(self, kind):
        return {key: x for key, x in self.arguments.items() if isinstance(x, kind)}

    def takes(self, option):
        return option in inspect.signature(self.function).parameters

    def numbers(self, **changes):
        values = {key: argument.value for key, argument in self.arguments.items()}
        return numbers_of(self.call(**values | changes))

    def run(self, **changes):
        return listen(lambda: self.numbers(**changes))


def _look_up(name):
    owner = jo if hasattr(jo, name.partition(".")[0]) else jo.typing
    return functools.reduce(getattr, name.split("."), owner)


def numbers_of(result):
    """What a user would read from any result, as arrays by name."""
    if isinstance(result, Model):
        found = {"mean": result.mean(), "corr": result.corr(), "ok": result.info.ok}
    elif isinstance(result, Margin):
        found = {"mean": result.mean(), "var": result.var()}
    elif isinstance(result, Polychoric):
        found = {"estimate": result.corr, "cuts": result.thresholds, "stderr": result.stderr}
    elif hasattr(result, "p_value"):
        found = {name: getattr(result, name) for name in _MEASURES if hasattr(result, name)}
    elif isinstance(result, dict):
        found = result
    else:
        found = {f"part {i}": leaf for i, leaf in enumerate(jax.tree.leaves(result))}
    return {name: _with_nan_for_failure(name, array) for name, array in found.items()}


def _with_nan_for_failure(name, array):
    xp = jnp if isinstance(array, jax.core.Tracer) else np
    array = xp.asarray(array)
    if name == "ok":
        return xp.where(array, 1.0, np.nan)
    if array.dtype.kind == "i":
        return xp.where(array == np.iinfo(array.dtype).min, np.nan, array)
    return array


class Outcome(NamedTuple):
    """A call's numbers, which are `None` if it was refused, and all that it said."""

    numbers: dict | None
    said: str = ""

    def has_failed(self, valid):
        """Whether it was refused, or has a number that is not finite where `valid` has one."""
        if self.numbers is None:
            return True
        return any(
            _not_finite(self.numbers[name]) > _not_finite(array)
            for name, array in valid.numbers.items()
        )


def _not_finite(array):
    return np.count_nonzero(~np.isfinite(array))


def is_refusal(error):
    """Whether it comes from a `raise` in jaxord, and not from a line that calls into NumPy."""
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    frame = last.tb_frame
    is_raise = dis.opname[frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return is_raise and frame.f_globals["__name__"].startswith("jaxord.")


def listen(compute):
    """Any error but a `ValueError` that jaxord itself raised is a crash, and is let through."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jo.JaxordWarning)
        try:
            numbers = compute()
        except ValueError as error:
            if not is_refusal(error):
                raise
            return Outcome(None, str(error))
    said = [str(w.message) for w in caught if issubclass(w.category, jo.JaxordWarning)]
    return Outcome(numbers, " ".join(said))


def differences(found, expected, tolerance=1e-7, only=None):
    """The names of the numbers in which two outcomes differ."""
    if found.numbers is None or expected.numbers is None:
        return [] if found.numbers is expected.numbers else ["whether it is refused"]

    def agree(a, b):
        return np.shape(a) == np.shape(b) and np.allclose(a, b, tolerance, tolerance, True)

    names = only or expected.numbers
    return [name for name in names if not agree(found.numbers[name], expected.numbers[name])]


def assert_same(found, expected, what, **options):
    """The same numbers, without a word."""
    assert not found.said, f"{what}: {found.said}"
    assert not differences(found, expected, **options), (what, found, expected)
