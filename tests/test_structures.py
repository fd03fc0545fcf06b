import jax
import numpy as np
import pytest
from scipy import linalg

from jaxord import structures
from tests.support import assert_close, symmetric


def test_patterns():
    assert_close(structures.exchangeable(3, 0.2), symmetric(0.2, 0.2, 0.2), 0)
    assert_close(structures.ar1(3, -0.5), linalg.toeplitz([1, -0.5, 0.25]), 0)
    assert_close(structures.toeplitz([1, 0.5, 0.1]), linalg.toeplitz([1, 0.5, 0.1]), 0)
    assert_close(structures.factor([[0.5, 0.5], [0.5, 0], [0, -1]]), symmetric(0.25, -0.5, 0), 0)
    expected = symmetric(0.5, 0.1, 0.1, 0.1, 0.1, 0.3)
    assert_close(structures.block([2, 2], [0.5, 0.3], 0.1), expected, 0)


def test_traced_parameters():
    slope = jax.jit(jax.jacfwd(lambda rho: structures.ar1(3, rho)[0]))
    assert_close(slope(0.0), [0, 1, 0], 0)
    assert np.isnan(jax.jit(lambda rho: structures.exchangeable(2, rho))(1.5)[0, 1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: structures.exchangeable(3, 1.5), r"\[-1, 1\]"),
        (lambda: structures.ar1(0.5, 3), "integer"),
        (lambda: structures.toeplitz([0.5, 0.2]), "Put a 1 in front"),
        (lambda: structures.factor([[0.9, 0.9]]), "sum to 1.62"),
        (lambda: structures.block([2, 2], [0.1] * 3), "shape"),
        (lambda: structures.block([1, 1], 0.5, [[0, 0.1], [0.2, 0]]), "symmetric"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()
