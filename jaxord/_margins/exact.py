"""Margins as the likelihood sees them, where a table would not reach every observation.

These blocks have only `invert` and what goes with it. They stand beside the tables, which matching
and sampling use.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, safe_log
from jaxord._base.pytree import static
from jaxord._margins.discrete import LOG_ZERO
from jaxord._margins.interface import Block
from jaxord._margins.tabulated import NODES
from jaxord._numerics import log_beta, normal
from jaxord._numerics.log_beta import Shapes

_REMOTEST = -(normal.UNBOUNDED**2) / 5  # A smaller log-probability would have an infinite score.


def _score(below: Array, above: Array) -> Array:
    return normal.quantile_from_logs(*(jnp.maximum(tail, _REMOTEST) for tail in (below, above)))


class Counts(Block):
    """Negative binomial or Poisson counts from `start` on, with a share of extra zeros.

    `P(X < k)` is the upper tail, at `log(rate / k)`, of `log_beta` with the shapes `k` and
    `1 / dispersion`. The probability of `k - 1` is a simple multiple of the density there.
    `log_rest` is `log(1 - inflation)`, which keeps its digits where the inflation rounds to 1.
    """

    discrete: ClassVar[bool] = True
    rate: AnyArray
    dispersion: AnyArray
    inflation: AnyArray
    log_rest: AnyArray
    start: AnyArray

    def _counts(self, x: Array) -> tuple[Array, Array]:
        """The counts, with 0 for a value that is impossible; and which values are possible."""
        k = x.astype(self.dtype) - self.start
        varies = (self.rate > 0) & (self.log_rest > LOG_ZERO / 2)
        is_count = (k == 0) | ((k > 0) & (k < jnp.inf) & (k == jnp.round(k)) & varies)
        return jnp.where(is_count, k, 0), is_count

    def _point(self, k: Array) -> tuple[Shapes, Array]:
        rate = jnp.maximum(self.rate, 1e-18)
        return Shapes(1 / k, jnp.asarray(self.dispersion)), jnp.log(rate / k)

    def _with_zeros(self, log_prob: Array) -> Array:
        """`log(inflation + (1 - inflation) exp(log_prob))`, with a slope at an inflation of 0."""
        top = lax.stop_gradient(jnp.maximum(safe_log(self.inflation), log_prob))
        extra = self.inflation * jnp.exp(jnp.minimum(-top, 80))
        return top + jnp.log(extra + jnp.exp(self.log_rest + log_prob - top))

    def invert(self, x: Array) -> tuple[Array, Array]:
        k, is_count = self._counts(x)

        def cut_below(k: Array) -> Array:
            from_k_on, below = log_beta.log_tails(*self._point(k))
            return _score(self._with_zeros(below), self.log_rest + from_k_on)

        low, high = jax.vmap(cut_below)(jnp.stack([jnp.maximum(k, 1), k + 1]))
        return jnp.where(is_count, jnp.where(k > 0, low, -jnp.inf), 0), jnp.where(is_count, high, 0)

    def log_mass(self, x: Array) -> Array:
        k, is_count = self._counts(x)
        shapes, t = self._point(k + 1)
        ratio = (1 + self.dispersion * self.rate) / (1 + self.dispersion * k) / (k + 1)
        plain = log_beta.log_density(shapes, t) + jnp.log(ratio) - t
        found = jnp.where(k > 0, self.log_rest + plain, self._with_zeros(plain))
        return jnp.where(is_count, found, -jnp.inf)


class _Link(NamedTuple):
    """A map from the support, which lies between `low` and `high`, onto the whole line."""

    low: float
    high: float
    forward: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]
    backward: Callable[[Array], Array]


LINKS = {
    "identity": _Link(-jnp.inf, jnp.inf, lambda u: u, jnp.zeros_like, lambda h: h),
    "log": _Link(0, jnp.inf, safe_log, lambda u: -safe_log(u), jnp.exp),
    "logit": _Link(
        0,
        1,
        lambda u: safe_log(u) - jnp.log1p(-u),
        lambda u: -safe_log(u) - jnp.log1p(-u),
        jax.nn.sigmoid,
    ),
    "asinh": _Link(-jnp.inf, jnp.inf, jnp.arcsinh, lambda u: -jnp.log(jnp.hypot(1, u)), jnp.sinh),
}


class Parametric(Block):
    """Continuous margins for which `power * link((x - loc) / scale) - mode` has a known law.

    That is `log_beta` with the reciprocal shapes `first` and `second`, or else the standard normal.
    Unless it `is_moved`, its support is that of the link.
    """

    first: AnyArray
    second: AnyArray
    loc: AnyArray
    scale: AnyArray
    power: AnyArray
    mode: AnyArray
    link: str = static()
    is_normal: bool = static()
    is_moved: bool = static()

    @property
    def _shapes(self) -> Shapes:
        return Shapes(jnp.asarray(self.first), jnp.asarray(self.second))

    def bounds(self) -> tuple[AnyArray, AnyArray]:
        link, (loc, scale) = LINKS[self.link], (self.loc[:, 0], self.scale[:, 0])
        low, high = (
            loc + end * scale
            if self.is_moved and abs(end) <= 1
            else np.full(self.size, end, self.dtype)
            for end in (link.low, link.high)
        )
        return low, high

    def invert(self, x: Array) -> tuple[Array, Array]:
        """A value on an end of the support has rounded to it, unless the density there is 0."""
        link, precision = LINKS[self.link], jnp.finfo(self.dtype)
        inside = jnp.isfinite(x)
        u = (jnp.where(inside, x, 0) - self.loc) / self.scale
        starts_high = (self.power > 0) & (self.power <= self.first)
        inside &= (u > link.low) | ((u == link.low) & starts_high)
        inside &= (u < link.high) | ((u == link.high) & (self.second >= 1))
        u = jnp.where(u <= link.low + 32 * precision.tiny, link.low + 32 * precision.tiny, u)
        u = jnp.where(inside, jnp.where(u >= link.high, link.high * (1 - precision.epsneg), u), 0.5)
        z = t = self.power * link.forward(u) - self.mode
        log_slope = jnp.log(jnp.abs(self.power) / self.scale) + link.log_slope(u)
        if not self.is_normal:
            z = _score(*log_beta.log_tails(self._shapes, t))
            log_slope += log_beta.log_density(self._shapes, t) - normal.log_pdf(z)
        return jnp.sign(self.power) * z, jnp.where(inside, log_slope, -jnp.inf)

    @jax.jit
    def quantiles(self) -> AnyArray:
        """Each variable's value at the `NODES`."""
        z = jnp.asarray(NODES, self.dtype)
        t = z[None] if self.is_normal else log_beta.from_normal(self._shapes, z)
        linked = (jnp.where(self.power < 0, t[:, ::-1], t) + self.mode) / self.power
        if self.link != "identity":
            most = 0.8 * jnp.log(jnp.finfo(self.dtype).max)
            linked = jnp.clip(linked, -most if self.link == "asinh" else None, most)
        return self.loc + self.scale * LINKS[self.link].backward(linked)
