"""The t copula: the same margins and correlations as the Gaussian one, with dependent tails."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxord._base.aliases import Corr, Data, Scalar, Shape
from jaxord._base.arrays import AnyArray, numpy_unless_traced, require
from jaxord._base.errors import NotOfferedError
from jaxord._base.placement import is_traced, on_device
from jaxord._margins.collection import Stack, stack_of
from jaxord._margins.discrete import Discrete, step_function
from jaxord._margins.interface import Block, Transform
from jaxord._margins.reading import MarginsLike
from jaxord._margins.scaled import ScaledStack, score_table, to_normal
from jaxord._matching.inputs import read_problem
from jaxord._models.copula import joined, pair_table
from jaxord._models.dense import DenseCopula
from jaxord._models.normal_table import Scale
from jaxord._models.soundness import Laws
from jaxord._numerics import normal, student
from jaxord._numerics.draws import normals
from jaxord._numerics.keys import fold
from jaxord._reading.numbers import read_floats
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import AS_IS
from jaxord._runtime.steering import apart
from jaxord._sampling.correlated import LatentSampler, correlated_normals
from jaxord._sampling.drawable import Sampler


class StudentCopula(DenseCopula):
    """Variables with given margins, each a monotone function of a latent t variable.

    The latent vector is a normal one over a common random scale, so extremes come together, also
    at a latent correlation of 0. `match(..., df=)` builds one from the correlations that the
    variables themselves should have. It has no likelihood, conditional draws or Kendall's tau.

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
    _tiled: ClassVar[bool] = False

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

    def _matched_stack(self, stack: Stack) -> Stack:
        return ScaledStack.of(stack, self.df)

    def _scale(self) -> Scale:
        return Scale(self.df, self._scale_series)

    def _t_sampler(self) -> LatentSampler:
        """Draws the latent t vectors: normal ones, each divided by its row's scale."""
        latent = correlated_normals(self._factor)

        def draw(key: Array, rows: int) -> Array:
            score = normals(fold(key, np.uint32(1)), (rows,), self.df.dtype)
            scale = apart(lambda: student.inverse_scale(self._scale_series, score))
            z = latent(key, rows)
            return z * scale[None] if self._draws_rows_last else (z.T * scale[:, None]).T

        return draw

    def _latent_sampler(self) -> LatentSampler:
        """Draws the normal scores of the latent t vectors."""
        draw, table = self._t_sampler(), score_table(self.df)
        return lambda key, rows: to_normal(table, draw(key, rows), self.df)

    def _sampler(self, dtype: np.dtype) -> Sampler:
        """Moves the thresholds to the t scale, so that discrete draws need no normal scores."""

        def on_t_scale(block: Block, dtype: np.dtype) -> Transform:
            if isinstance(block, Discrete):
                cuts = student.from_normal(block.thresholds(), self.df)
                return step_function(cuts, jnp.asarray(block.values, dtype))
            table, transform = score_table(self.df), block.transform(dtype)
            return lambda t: transform(to_normal(table, t, self.df))

        return joined(self._t_sampler(), stack_of(self.margins), on_t_scale, dtype)

    def _pair_table(self, a: Discrete, b: Discrete, rho: Array) -> Array:
        return _mixed_table(a, b, rho, self.df)

    def _summary(self) -> str:
        if is_traced(self.df) or np.ndim(self.df):
            return super()._summary()
        return f"{super()._summary()}; df={float(self.df):g}"

    def log_prob(self, x: Data, *, key: Array | None = None, draws: int = 1024) -> Array:
        """Not offered: raises."""
        raise _not_offered("likelihood")

    def pairwise_log_prob(self, x: Data) -> Array:
        """Not offered: raises."""
        raise _not_offered("likelihood")

    def sample_conditional(self, key: Array, x: Data, shape: Shape = ()) -> Array:
        """Not offered: raises."""
        raise _not_offered("conditional draws")


def _not_offered(what: str) -> NotOfferedError:
    return NotOfferedError(
        f"A StudentCopula (t copula) offers no {what}. Use pair_probs for two discrete variables, "
        "or a GaussianCopula."
    )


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


@jax.jit
def _mixed_table(a: Discrete, b: Discrete, rho: Array, df: Array) -> Array:
    """A pair's table under a t copula: the mean, over the scale, of tables under a normal one."""
    scales, weights = student.scale_rule(df, 128, 32)
    cuts = [normal.finite(student.from_normal(x.thresholds(), df), 1e20) for x in (a, b)]

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        scale, weight = node
        return total + weight * pair_table(*(x * scale for x in cuts), rho), None

    return jax.lax.scan(add, jnp.zeros_like(a.probs.T * b.probs * rho), (scales, weights))[0]
