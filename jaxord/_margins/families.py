"""The continuous families whose likelihood is exact, under SciPy's names and parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxord._base.arrays import AnyArray, numpy_unless_traced
from jaxord._base.placement import is_traced
from jaxord._margins.exact import Parametric
from jaxord._margins.interface import as_columns


class _Form(NamedTuple):
    """With `u = (x - loc) / scale / unit`, `exp(power * link(u))` is gamma with the shape `a`.

    Or it has the odds of a beta variable, if there is a `b`; and without `a` it is lognormal.
    """

    link: str
    a: Any = None
    b: Any = None
    power: Any = 1.0
    unit: Any = 1.0


FAMILIES: dict[str, Callable[..., _Form]] = {
    "expon": lambda: _Form("log", 1.0),
    "gamma": lambda a: _Form("log", a),
    "erlang": lambda a: _Form("log", a),
    "chi2": lambda df: _Form("log", df / 2, unit=2.0),
    "invgamma": lambda a: _Form("log", a, power=-1.0),
    "weibull_min": lambda c: _Form("log", 1.0, power=c),
    "rayleigh": lambda: _Form("log", 1.0, power=2.0, unit=2**0.5),
    "halfnorm": lambda: _Form("log", 0.5, power=2.0, unit=2**0.5),
    "gumbel_r": lambda: _Form("identity", 1.0, power=-1.0),
    "lognorm": lambda s: _Form("log", power=1 / s),
    "beta": lambda a, b: _Form("logit", a, b),
    "logistic": lambda: _Form("identity", 1.0, 1.0),
    "t": lambda df: _Form("asinh", df / 2, df / 2, 2.0, df**0.5),
    "cauchy": lambda: _Form("asinh", 0.5, 0.5, 2.0),
}


def parametric(name: str, dtype: np.dtype, *parameters: AnyArray) -> Parametric:
    """The block of a family, from its valid shapes, location and scale."""
    start, length = parameters[-2:]
    is_moved = is_traced(start) or bool(np.any(start))
    is_moved |= name == "beta" and (is_traced(length) or bool(np.any(length != 1)))
    (*shapes, loc, scale), _ = as_columns(name, *parameters)
    link, a, b, power, unit = FAMILIES[name](*shapes)
    xp = numpy_unless_traced(parameters)
    mode = 0.0 if a is None else xp.log(a if b is None else a / b)
    reciprocals = (0.0 if shape is None else 1 / shape for shape in (a, b))
    columns = (*reciprocals, loc, scale * unit, power, mode)
    arrays = (xp.broadcast_to(xp.asarray(column, dtype), loc.shape) for column in columns)
    return Parametric(*arrays, link=link, is_normal=a is None, is_moved=is_moved)  # type: ignore[misc]
