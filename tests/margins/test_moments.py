import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxord as jo
from tests.support import assert_close, finite_difference, tolerance

VALUES = np.arange(1, 6)


def test_it_has_the_moments_and_the_greatest_entropy(dtype):
    means, sds = np.array([3.8, 3, 1.05, 2.5, 4.2, 3]), np.array([0.9, 1.9, 0.3, 0.501, 1.59, 0.01])
    items = jo.Ordinal.from_moments(means, sds, VALUES)
    assert_close([items.mean(), items.var()], [means, sds**2], tolerance(dtype, 1e-11, 1e-5))
    moments = {
        "type": "eq",
        "fun": lambda p: [p.sum() - 1, p @ VALUES - 3.8, p @ (VALUES - 3.8) ** 2 - 0.81],
    }
    best = optimize.minimize(
        lambda p: -special.entr(p).sum(),
        np.full(5, 0.2),
        bounds=[(1e-9, 1)] * 5,
        constraints=moments,
        tol=1e-14,
    )
    assert_close(items.probs[0], best.x, 1e-5)
    far = jo.Ordinal.from_moments(10**6 + 3.8, 0.9, 10**6 + VALUES)
    assert_close(far.probs, best.x, 1e-5)


def test_the_ends_of_the_range(dtype):
    ends = jo.Ordinal.from_moments([2.5, 3, 1, 2], [0.5, 2, 0, 0], VALUES).probs
    expected = [[0, 0.5, 0.5, 0, 0], [0.5, 0, 0, 0, 0.5], [1, 0, 0, 0, 0], [0, 1, 0, 0, 0]]
    assert_close(ends, expected, tolerance(dtype, 1e-9, 1e-5))
    assert_close(jo.Ordinal.from_moments(0.3, 0.21**0.5, [0, 1]).probs, [0.7, 0.3], 1e-6)
    with pytest.raises(jo.InfeasibleError, match="range is 0.4000 to 1.8330"):
        jo.Ordinal.from_moments(3.8, 2.0, VALUES)
    with pytest.raises(jo.InfeasibleError, match="between the lowest and the highest"):
        jo.Ordinal.from_moments(5.5, 1.0, VALUES)


@pytest.mark.slow
def test_derivatives_and_traced_faults():
    @jax.jit
    def probs(x):
        return jo.Ordinal.from_moments(x[0], x[1], VALUES).probs

    x = np.array([3.8, 0.9])
    assert_close(jax.jacrev(probs)(x).T, [finite_difference(probs, x, e) for e in np.eye(2)], 1e-8)
    assert np.isnan(probs(np.array([3.8, 3.0]))).all()
