"""Names and labels as JSON values that keep their types."""

import datetime
import decimal
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxord._base.errors import import_extra

_READERS: dict[str, Callable[[Any], Any]] = {
    "tuple": lambda items: tuple(map(from_json, items)),
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "datetime64": np.datetime64,
    "interval": lambda parts: _interval(*from_json(parts)),
}


def _interval(left: object, right: object, closed: str) -> object:
    pandas = import_extra("pandas", "pandas")
    if isinstance(left, datetime.datetime) and isinstance(right, datetime.datetime):
        # Stored offsets can differ across a change of the clocks, and pandas wants one zone.
        if left.tzinfo:
            right = right.astimezone(left.tzinfo)
        left, right = pandas.Timestamp(left), pandas.Timestamp(right)
    return pandas.Interval(left, right, closed)


def to_json(value: Any) -> Any:
    """A label as JSON. A type that JSON lacks becomes `{name of the type: content}`."""
    if isinstance(value, np.datetime64):
        return {"datetime64": str(value)}
    # A time difference would become a bare count of its unit.
    if isinstance(value, np.generic) and not isinstance(value, np.timedelta64):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return {"tuple": list(map(to_json, value))}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, decimal.Decimal):
        return {"decimal": str(value)}
    if isinstance(value, datetime.date):
        return {"datetime" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    if type(value).__name__ == "Interval":  # What pandas.cut gives.
        return {"interval": to_json((value.left, value.right, value.closed))}
    raise ValueError(
        f"The name or label {value!r} is a {type(value).__name__}, which cannot be saved. Use "
        "text, numbers, dates or tuples of them."
    )


def from_json(value: Any) -> Any:
    """The inverse of `to_json`."""
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return _READERS[kind](content)
