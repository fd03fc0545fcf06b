"""The distribution of greatest entropy on given values, for a given mean and variance.

With the features `f(x) = (x - mean, (x - mean)**2 - variance)`, that distribution has probabilities
proportional to `exp(theta @ f(x))`. Here `theta` minimises the convex dual `log sum_x exp(theta @
f(x))`, whose gradient is the features' mean and whose Hessian is their covariance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.arrays import AnyArray, matmul, numpy_unless_traced, poison, show
from jaxord._base.errors import InfeasibleError
from jaxord._base.placement import is_traced
from jaxord._runtime.compilation import kernel
from jaxord._runtime.sizes import PER_CATEGORY, VARIABLES, Axes

_STEPS = 60


def from_mean_and_sd(mean: AnyArray, sd: AnyArray, values: AnyArray, dtype: np.dtype) -> AnyArray:
    """The probabilities for columns of means and standard deviations, on one row of values.

    Moments that no distribution on these values has raise `InfeasibleError`, or give NaN if traced.
    """
    xp, span = numpy_unless_traced(mean, sd, values), values[:, -1:] - values[:, :1]
    least, most = _variance_range(mean, values)
    in_float32 = is_traced(mean, sd, values) and dtype == np.float32  # NumPy checks in float64.
    slack = (1e-6 if in_float32 else 1e-12) * span**2
    inside = (mean >= values[:, :1]) & (mean <= values[:, -1:])
    sound = inside & (sd >= 0) & (sd**2 >= least - slack) & (sd**2 <= most + slack)
    if xp is np and not sound.all():
        row = int(np.argmin(sound))
        allowed = (
            f"sd is {sd[row, 0]:.6g}, but with that mean the attainable range is "
            f"{least[row, 0] ** 0.5:.4f} to {most[row, 0] ** 0.5:.4f}"
            if inside[row]
            else "it must lie between the lowest and the highest"
        )
        place = f" in row {row}" if len(mean) > 1 else ""
        raise InfeasibleError(
            f"The mean is {mean[row, 0]:.6g}{place} on the values "
            f"{show(values)}; {allowed}. Check the scale, and that sd is not a variance or a "
            "standard error."
        )
    unit = xp.where(span > 0, span, 1)
    gaps, variance = (x.astype(dtype) for x in ((values - mean) / unit, (sd / unit) ** 2))
    return poison(sound, _greatest_entropy(gaps, np.ones(gaps.shape, bool), variance))


def _variance_range(mean: AnyArray, values: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The least and the greatest variance that a distribution with this mean can have.

    The least puts all mass on the two values next to the mean, and the greatest on the two ends.
    """
    xp, gaps = numpy_unless_traced(mean, values), values - mean
    below = xp.max(xp.where(gaps <= 0, gaps, gaps[:, :1]), axis=1, keepdims=True)
    above = xp.min(xp.where(gaps >= 0, gaps, gaps[:, -1:]), axis=1, keepdims=True)
    return abs(below * above), abs(gaps[:, :1] * gaps[:, -1:])


@kernel(
    pad={"gaps": PER_CATEGORY, "real": PER_CATEGORY, "variance": Axes(VARIABLES, ...)},
    crop=PER_CATEGORY,
)
def _greatest_entropy(gaps: Array, real: AnyArray, variance: Array) -> Array:
    """Solves for each row. `gaps` are the values less the mean, in units of their range.

    `real` is false for categories that only pad a row.
    """
    return jax.vmap(_solve)(gaps, real, variance[:, 0])


def _solve(gaps: Array, real: AnyArray, variance: Array) -> Array:
    """Minimises the dual of one variable by Newton's method, and returns the probabilities."""
    eps = float(jnp.finfo(gaps.dtype).eps)
    features = jnp.stack([gaps, gaps**2 - variance])

    def newton(logits: Array, features: Array) -> Array:
        """A Newton step, as a change in the logits, which are carried in place of `theta`."""
        probs = jax.nn.softmax(logits)
        gradient = matmul(features, probs)
        centred = features - gradient[:, None]
        (a, b), (_, c) = matmul(centred * probs[None], centred.T)
        # A small ridge, since the covariance is singular once two values have all the mass.
        a, c = (x * (1 + 16 * eps) + eps**2 for x in (a, c))
        step = jnp.stack([c * gradient[0] - b * gradient[1], a * gradient[1] - b * gradient[0]])
        return -matmul(step / (a * c - b * b), features)

    fixed = lax.stop_gradient(features)

    def advance(logits: Array, _: Array) -> tuple[Array, None]:
        """Takes the longest of eight shortened steps that is within rounding of the best."""
        change, lengths = newton(logits, fixed), 0.25 ** np.arange(8, dtype=gaps.dtype)
        dual = jax.nn.logsumexp(logits[None] + lengths[:, None] * change[None], axis=1)
        allowed = dual <= jnp.min(dual) + 4 * eps
        best = logits + jnp.asarray(lengths)[jnp.argmax(allowed)] * change
        # The logits are normalised, so the dual is 0 before the step. It must not rise.
        return jax.nn.log_softmax(jnp.where(jnp.min(dual) <= 4 * eps, best, logits)), None

    start = jax.nn.log_softmax(jnp.where(real, 0 * fixed[1], -1e30))
    logits = lax.scan(advance, start, length=_STEPS)[0]
    for _ in range(2):  # At the solution, these carry its first two derivatives and move nothing.
        change = newton(logits, features)
        logits += change - lax.stop_gradient(change)
    return jax.nn.softmax(logits)
