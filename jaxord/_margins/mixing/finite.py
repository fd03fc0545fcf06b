"""A mixture of a few normal vectors, each with its own means and scales."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import Flags, numpy_unless_traced, short_sum, sign_of
from jaxord._margins.discrete import LOG_ZERO, Discrete
from jaxord._margins.interface import Transform
from jaxord._margins.mixing.interface import Components, Latent, LatentSampler, Mixing, Node, Rule
from jaxord._numerics import normal
from jaxord._numerics.draws import uniforms
from jaxord._numerics.keys import fold
from jaxord._runtime.steering import loop_on_one_array

_NEWTON_STEPS, _MOST_STEPS = 8, 140  # After the first few, every other step bisects.
_FLATTEST = 1e-12  # Between far components the density underflows. This slope stands in for it.


class FiniteMixing(Mixing):
    """Weights `(K,)`, with means and scales `(K, variables)`."""

    weights: Array
    means: Array
    scales: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """`(variables,)`, which a kernel pads."""
        return self.means.shape[1:]

    def padded(self, shape: Sequence[int]) -> Self:
        return self.rows(np.minimum(np.arange(shape[0]), self.shape[0] - 1))

    def rows(self, index: Any) -> Self:
        return self._replace(means=self.means[:, index], scales=self.scales[:, index])

    def is_valid(self) -> Flags:
        total = sum(leaf.sum() for leaf in jax.tree.leaves(self))
        return ~numpy_unless_traced(total).isnan(total)

    @property
    def cost(self) -> int:
        return len(self.weights)

    def components(self, rule: Rule | None) -> Components:
        return Components(self.weights, self.means[..., None], 1 / self.scales[..., None])

    def _log_weights(self) -> Array:
        is_used = self.weights != 0
        return jnp.where(is_used, jnp.log(jnp.where(is_used, self.weights, 1)), LOG_ZERO)

    def _standardised(self, t: Array) -> Array:
        return (t[None] - self.means[..., None]) / self.scales[..., None]

    def _log_tail(self, t: Array, side: Any) -> tuple[Array, Array]:
        """The log of the mass below `t`, or above it where `side` is -1; and its slope's size."""
        inward = self._standardised(t) * jnp.broadcast_to(side, t.shape)[None]
        logs = self._log_weights()[:, None, None] + normal.log_cdf(inward)
        most = lax.stop_gradient(jnp.max(logs, axis=0))
        parts = jnp.exp(logs - most[None])
        total = short_sum(parts, 0)
        slope = short_sum(parts * normal.hazard(inward) / self.scales[..., None], 0) / total
        return most + jnp.log(total), jnp.maximum(slope, _FLATTEST / self.scales[0, :, None])

    def from_normal(self, z: Array) -> Array:
        is_end = jnp.isinf(z)
        return jnp.where(is_end, z, _quantile(self, jnp.where(is_end, 0, z)))

    def to_normal(self, is_drawn: bool = False) -> Transform:
        def by_logs(t: Array) -> Array:
            return normal.quantile_from_logs(self._log_tail(t, 1)[0], self._log_tail(t, -1)[0])

        def directly(t: Array) -> Array:
            tails = normal.tails(self._standardised(t))
            return normal.quantile(*(short_sum(self.weights[:, None, None] * x, 0) for x in tails))

        return directly if is_drawn else by_logs

    def mixed(self, latent: LatentSampler, rows_last: bool) -> LatentSampler:
        cuts = Discrete.coded(lax.stop_gradient(self.weights)[None]).uniform_thresholds()[0]

        def draw(key: Array, rows: int) -> Array:
            u, z = uniforms(fold(key, np.uint32(1)), (rows,), cuts.dtype), latent(key, rows)
            u, z, axis = (u[None], z, 2) if rows_last else (u[:, None], z.T, 1)
            means, scales = (jnp.expand_dims(x, axis) for x in (self.means, self.scales))
            mean, scale = means[0], scales[0]
            for at in range(1, len(means)):  # Unrolled, this fuses with what follows.
                mean, scale = (
                    jnp.where(u > cuts[at - 1], new[at], old)
                    for new, old in ((means, mean), (scales, scale))
                )
            return mean + scale * z if rows_last else (mean + scale * z).T

        return draw

    def far_from_normal(self, z: Array) -> Latent:
        t, side = _quantile(self, z), -sign_of(z)
        slope = normal.hazard(side * z) / self._log_tail(t, side)[1]
        return Latent(t, jnp.zeros_like(t), jnp.log(slope))

    def nodes(self, log_likelihood: Callable[[Node], Array], exponent: Array) -> tuple[Array, Node]:
        numbers = jnp.arange(len(self.weights), dtype=np.int32)
        return self._log_weights(), Node(numbers, self.means, -jnp.log(self.scales))


@jax.custom_jvp
@jax.jit
def _quantile(mixing: FiniteMixing, z: Array) -> Array:
    """Solves `sum_c w_c Phi((t - m_c) / s_c) = Phi(z)`, in the log of the nearer tail.

    The root lies between the components' own quantiles, and Newton's steps are kept there.
    """
    side, eps = -sign_of(z), float(jnp.finfo(z.dtype).eps)
    goal = normal.log_cdf(side * z)
    own = mixing.means[..., None] + mixing.scales[..., None] * z[None]
    grain = jnp.min(mixing.scales, axis=0)[:, None]

    def advance(count: Array, search: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, moving = search
        log_tail, slope = mixing._log_tail(t, side)
        excess = side * (log_tail - goal)
        low, high = jnp.where(excess < 0, t, low), jnp.where(excess > 0, t, high)
        step = -excess / slope
        is_tiny = ~(jnp.minimum(jnp.abs(step), high - low) > 2 * eps * (jnp.abs(t) + grain))
        is_last = is_tiny | (jnp.abs(excess) <= 2 * eps * (1 - goal))
        is_inside = (t + step >= low) & (t + step <= high)
        is_trusted = (count < _NEWTON_STEPS) | (count % 2 == 0)
        moved = jnp.where(is_inside & is_trusted, t + step, (low + high) / 2)
        # A last step may be long where the density is slight, and is then not worth its risk.
        last = jnp.where(is_inside & (jnp.abs(step) < 1e-3 * grain), t + step, t)
        moved = jnp.where(moving > 0, jnp.where(is_last, last, moved), t)
        return moved, low, high, jnp.where(is_last, 0, moving)

    low, high = jnp.min(own, axis=0), jnp.max(own, axis=0)
    start = jnp.clip(short_sum(mixing.weights[:, None, None] * own, 0), low, high)
    first: tuple[Array, ...] = (start, low, high, jnp.ones_like(start))
    return loop_on_one_array(lambda search: jnp.any(search[3] > 0), advance, first, _MOST_STEPS)[0]


@_quantile.defjvp
def _quantile_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    (mixing, z), (mixing_change, z_change) = primals, tangents
    t, side = _quantile(mixing, z), -sign_of(z)
    (_, slope), (change, _) = jax.jvp(lambda x: x._log_tail(t, side), (mixing,), (mixing_change,))
    return t, (normal.hazard(side * z) * z_change - side * change) / slope
