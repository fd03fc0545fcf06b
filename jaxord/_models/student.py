"""The t copula: the same margins and correlations as the Gaussian one, with dependent tails."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Corr, Scalar
from jaxord._base.arrays import AnyArray, numpy_unless_traced, require
from jaxord._base.placement import is_traced, on_device
from jaxord._margins.collection import stack_of
from jaxord._margins.mixing.scale import RandomScale
from jaxord._margins.reading import MarginsLike
from jaxord._matching.inputs import read_problem
from jaxord._models.mixed import MixedCopula
from jaxord._models.soundness import Laws
from jaxord._numerics import student
from jaxord._reading.numbers import read_floats
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import AS_IS


class StudentCopula(MixedCopula):
    """Variables with given margins, each a monotone function of a latent t variable.

    The latent vector is a normal one over a common random scale, so extremes come together, also
    at a latent correlation of 0. `match(..., df=)` builds one from the correlations that the
    variables themselves should have. It has no conditional draws and no Kendall's tau.

    Args:
        margins: The variables' distributions, in any form that `match` takes.
        latent_corr: A positive semidefinite correlation matrix, or one number for every pair.
        df: The degrees of freedom, from 1 up. As it grows, the copula becomes the Gaussian one.

    Attributes:
        df: The degrees of freedom.

    Raises:
        ValueError: As for `GaussianCopula`, or if `df` is below 1.

    Examples:
        >>> model = jo.StudentCopula(jo.Binary([0.05, 0.05]), 0.0, df=3)
        >>> round(float(model.corr()[0, 1]), 2)
        0.11
    """

    df: Array
    _scale_series: Array

    def __init__(self, margins: MarginsLike, latent_corr: Corr, df: Scalar) -> None:
        read, latent = read_problem(margins, latent_corr, "latent_corr", latent=True)
        df = read_df(df, stack_of(read).dtype)
        self._assign_latent(read, latent, ~numpy_unless_traced(df).isnan(df))
        self._assign(**df_fields(df))

    def _laws(self) -> Laws:
        yield from super()._laws()
        yield self.df.ndim == 1 and (self.df >= 1) & (self.df < 1e30), "df is below 1"
        yield (
            student.fits_df(np.asarray(self._scale_series), np.asarray(self.df)),
            "df is not the one that its samples use",
        )

    def _mixing(self) -> RandomScale:
        return RandomScale(self.df, self._scale_series)

    def _summary(self) -> str:
        if is_traced(self.df) or np.ndim(self.df):
            return super()._summary()
        return f"{super()._summary()}; df={float(self.df):g}"


def read_df(df: Scalar, dtype: np.dtype) -> AnyArray:
    given = read_floats("df", df)
    if given.ndim:
        raise ValueError(f"df must be one number, but has shape {given.shape}. Use vmap for many.")
    return require(
        (given >= 1) & (given < 1e30),
        given,
        lambda: f"df is {given}, but must be finite and at least 1. The Gaussian copula has no df.",
    ).astype(dtype)


def df_fields(df: AnyArray) -> dict[str, Array]:
    """The fields that a `StudentCopula` has beyond those of a `GaussianCopula`."""
    return on_device({"df": df, "_scale_series": _scale_series(df)})


@kernel(crop=AS_IS)
def _scale_series(df: AnyArray) -> Array:
    return student.scale_series(jnp.asarray(df))
