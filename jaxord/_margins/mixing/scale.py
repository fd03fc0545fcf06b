"""Student's t as a mixture: a normal vector over a scale `s`, with `s^2 ~ chi^2(df) / df`."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import by_precision
from jaxord._base.placement import is_traced
from jaxord._margins.interface import Transform
from jaxord._margins.mixing.interface import Components, Latent, LatentSampler, Mixing, Node, Rule
from jaxord._margins.tabulated import NODES, Tabulated
from jaxord._numerics import student
from jaxord._numerics.draws import normals
from jaxord._numerics.keys import fold
from jaxord._runtime.steering import apart

_STEP = 0.5  # In `log s^2`, between the three points to which a likelihood's form is fitted.
_FEWEST_POINTS, _MOST_SHARES = 64, 8


class RandomScale(Mixing):
    """The scale of a t vector. Only draws need the `series`, which is `student.scale_series`."""

    df: Array
    series: Array | None = None

    def rows(self, index: Any) -> Self:
        return self._replace(series=None)

    def is_valid(self) -> Array:
        return ~jnp.isnan(self.df)

    @property
    def cost(self) -> int:
        return 32

    def rule(self, is_discrete: bool) -> Rule:
        # The range of the scale grows as 1 / df, and a continuous margin needs its far tail.
        depth = 25 if is_discrete else 40
        is_heavy = is_traced(self.df) or float(self.df) < 2
        return Rule(round(depth * (3.8 if is_heavy else 2.2)), depth)

    def components(self, rule: Rule | None) -> Components:
        assert rule is not None
        scales, weights = student.scale_rule(self.df, *rule)
        return Components(weights, jnp.zeros_like(scales[:, None, None]), scales[:, None, None])

    def from_normal(self, z: Array) -> Array:
        return student.from_normal(z, self.df)

    def to_normal(self, is_drawn: bool = False) -> Transform:
        """Interpolates in a table of the normal values, against `student.flattened`."""
        table = Tabulated(student.normal_score(jnp.asarray(NODES, self.df.dtype), self.df)[None])

        def scores(t: Array) -> Array:
            flat = student.flattened(t, self.df).reshape(1, -1)
            return table.transform(t.dtype)(flat).reshape(t.shape)

        return scores

    def inverse_scale(self, z: Array) -> Array:
        """`1 / s` from a normal draw."""
        assert self.series is not None
        return student.inverse_scale(self.series, z)

    def mixed(self, latent: LatentSampler, rows_last: bool) -> LatentSampler:
        def draw(key: Array, rows: int) -> Array:
            score = normals(fold(key, np.uint32(1)), (rows,), self.df.dtype)
            scale, z = apart(lambda: self.inverse_scale(score)), latent(key, rows)
            return z * scale[None] if rows_last else (z.T * scale[:, None]).T

        return draw

    def far_from_normal(self, z: Array) -> Latent:
        return Latent(*student.far_from_normal(z, self.df))

    def nodes(self, log_likelihood: Callable[[Node], Array], exponent: Array) -> tuple[Array, Node]:
        """Puts the nodes where this row makes the scale likely, which an outlier moves far.

        The likelihood of `p` continuous values is `s^p exp(-q s^2 / 2)`, and that of intervals is
        nearly of that form. So we fit `p` and `q` to three points, twice, and the posterior of
        `s^2` is then about a gamma with `df + p` degrees of freedom.
        """
        df = lax.stop_gradient(self.df)

        def at(x: Array) -> Node:
            return Node(jnp.arange(len(x), dtype=np.int32), 0 * x[:, None], x[:, None] / 2)

        def refit(centre: Array, _: None) -> tuple[Array, Array]:
            three = at(centre + np.array([-_STEP, 0, _STEP], df.dtype))
            low, middle, high = jax.vmap(log_likelihood)(three._replace(number=0 * three.number))
            pull = jnp.maximum((2 * middle - low - high) / (math.cosh(_STEP) - 1), 0)  # q s^2
            slope = (high - low) / _STEP
            power = jnp.maximum(slope + pull * (math.sinh(_STEP) / _STEP), 0)
            pull = jnp.maximum(power - slope, 0) * (_STEP / math.sinh(_STEP))
            moved = jnp.log1p(power / df) - jnp.logaddexp(0, jnp.log(pull / df) - centre)
            is_found = jnp.isfinite(moved)
            return jnp.where(is_found, moved, centre), jnp.where(is_found, power, 0)

        centre, powers = lax.scan(refit, -2 * lax.stop_gradient(exponent), length=2)
        count = int(by_precision(df, single=28, double=56))
        depth = by_precision(df, single=14, double=26)
        offsets, log_steps = student.log_gamma_rule(df + powers[-1], count, depth)
        prior, prior_steps = student.log_gamma_rule(df, count, depth)
        total = jax.nn.logsumexp(student.log_scale_density(prior, self.df) + prior_steps)
        x = centre + offsets
        return student.log_scale_density(x, self.df) + log_steps - total, at(x)

    def shares(self, draws: int) -> int:
        """Neighbouring nodes have nearly one likelihood, so their errors average out."""
        return 1 if draws % _FEWEST_POINTS else math.gcd(_MOST_SHARES, draws // _FEWEST_POINTS)
