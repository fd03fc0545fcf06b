"""The exception and warnings that jaxord raises, and checks on simple arguments."""

import contextlib
import importlib
import operator
import os
import sys
import warnings
from collections.abc import Collection
from types import FrameType, ModuleType
from typing import Any

import jax

# The files that can stand between a user's line and a warning. JAX calls through `contextlib`.
_LIBRARY_FILES = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(jax.__file__) + os.sep,
    contextlib.__file__,
)


class InfeasibleError(ValueError):
    """The input is well formed, but the model cannot have the requested correlations.

    Examples:
        >>> try:
        ...     jo.match(jo.Binary([0.5, 0.1]), 0.9)
        ... except jo.InfeasibleError:
        ...     print("out of reach")
        out of reach
    """


class NoCopulaError(ValueError):
    """No copula can be fitted to a table, although its two-way tables can be kept."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


class NotOfferedError(NotImplementedError, ValueError):
    """This model lacks a method or an option that other models have."""


class NoDerivativeError(TypeError, ValueError):
    """JAX was asked for a derivative that does not exist, or that it would get wrong."""


class JaxordWarning(UserWarning):
    """Base class of every warning that jaxord gives.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jo.JaxordWarning):
        ...     thirds = jo.Ordinal([0.33, 0.33, 0.33])
    """


class RepairWarning(JaxordWarning):
    """The model's correlations differ from the requested ones; the message says how much.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jo.RepairWarning):
        ...     bool(jo.match(jo.Binary([0.5] * 3), -0.4, repair="nearest").info.repaired)
        True
    """


class FailedFitWarning(JaxordWarning):
    """An analysis has no result for these data, and gives NaN. The message says why."""


def warn(message: str, category: type[JaxordWarning] = JaxordWarning) -> None:
    """Warns at the user's line: the first outside jaxord and JAX, however deep the call is.

    Python shows a warning once for each line. One that pointed into JAX, as from inside a `jit`,
    would be shown for only the first call in a process.
    """
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY_FILES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raises unless the argument called `name` is one of these strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, choices))}."
        )


def read_count(name: str, value: Any, minimum: int = 0) -> int:
    """Reads a size, which must be known at compile time."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(
            f"{name} must be an integer, not {value!r}. It sets an array's shape, so write "
            "1_000_000 rather than 1e6, and mark it static under jit."
        ) from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}.")
    return count


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        if not isinstance(error, ModuleNotFoundError) or error.name != package:
            raise ImportError(
                f"{package} is installed, but importing it failed: {error}. Upgrade or reinstall "
                f"it, with `pip install --upgrade {package}`."
            ) from error
        raise ImportError(
            f"This part of jaxord needs {package}. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a clone of jaxord.'
        ) from error
