"""The text that shows a result."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxord._base.errors import import_extra
from jaxord._base.placement import is_traced
from jaxord._base.pytree import holds_arrays
from jaxord.analysis._measurable import Result

_COLUMNS = ("estimate", "stderr", "lower", "upper", "df", "p_value")
_IN_THE_TABLE = ("estimate", "stderr", "p_value", "ok", "names")


def show_test(test: Result) -> str:
    """One line, with the test's name and its numbers."""
    if placeholder := _placeholder(test):
        return placeholder
    fields = jax.device_get(test)._fields()
    shown = (f"{name} = {value:.4g}" for name, value in fields.items() if name != "ok")
    (title,) = test._names()
    return f"{title}{'' if test.ok else ' (FAILED)'}: {', '.join(shown)}"


def show_fit(result: Result) -> str:
    """A table of the estimates, and then a line with the fit's other single numbers."""
    if placeholder := _placeholder(result):
        return placeholder
    fit = jax.device_get(result)
    width = max(map(len, fit.names))
    lines = [type(fit).__name__ + ("" if fit.ok else " (FAILED)")]
    columns = _table(fit, 0.95)
    if np.ndim(fit._t_df()) == 0:  # One number is shown below, if there is any.
        del columns["df"]
    titles = [{"lower": "lower 95%", "upper": "upper 95%"}.get(name, name) for name in columns]
    lines.append(" " * width + "".join(f"{title:>11}" for title in titles))
    for name, *values in zip(fit.names, *columns.values(), strict=True):
        lines.append(f"{name:<{width}}" + "".join(f"{value:>11.4g}" for value in values))
    if others := _other_numbers(fit):
        lines.append(", ".join(others))
    return "\n".join(lines)


def as_frame(fit: Any, level: float) -> Any:
    """Does `Analysis.to_frame`."""
    if is_traced(fit):
        raise ValueError("The fit is traced, and has no values yet. Use conf_int inside jit.")
    pandas, batch = import_extra("pandas", "pandas"), np.shape(fit.ok)
    index = (
        pandas.MultiIndex.from_product([*map(range, batch), fit.names])
        if batch
        else list(fit.names)
    )
    return pandas.DataFrame(_table(jax.device_get(fit), level), index, dtype=float)


def _table(fit: Any, level: float) -> dict[str, np.ndarray]:
    lower, upper = np.moveaxis(jax.device_get(fit.conf_int(level)), -1, 0)
    df = np.asarray(np.inf if fit._t_df() is None else fit._t_df())
    df = np.broadcast_to(df.reshape(df.shape + (1,) * (lower.ndim - df.ndim)), lower.shape)
    columns = fit.estimate, fit.stderr, lower, upper, df, fit.p_value
    return dict(zip(_COLUMNS, map(np.ravel, columns), strict=True))


def _other_numbers(fit: Any) -> list[str]:
    shown = []
    for field in dataclasses.fields(fit):
        name, value = field.name, getattr(fit, field.name)
        if name in _IN_THE_TABLE or name.startswith("_") or getattr(value, "ndim", None) != 0:
            continue
        shown.append(f"{name} = {value}" if value.dtype == bool else f"{name} = {value.item():.6g}")
    return shown


def _placeholder(result: Result) -> str | None:
    """What is shown for a result that is traced, or is a batch; `None` for any other."""
    title = type(result).__name__
    if not holds_arrays(result) or is_traced(result):
        return f"{title}(...)"
    ok = jax.device_get(result.ok)
    return f"{title}(batch of {ok.shape}; {np.sum(~ok):,} failed)" if ok.ndim else None
