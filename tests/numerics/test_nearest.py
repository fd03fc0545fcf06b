import jax
import numpy as np
import pytest

import jaxord as jo
from benchmarks import baseline
from tests.support import CORR, assert_close, finite_difference, symmetric, tolerance


@pytest.mark.accelerator
def test_highams_example(dtype):
    result = jo.nearest_corr([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    assert_close(result, symmetric(0.7607, 0.1573, 0.7607), 1e-4)  # Higham (2002)
    assert np.all(np.diag(result) == 1)
    assert np.linalg.eigvalsh(result)[0] > -tolerance(dtype, 1e-14, 1e-6)


@pytest.mark.slow
@pytest.mark.accelerator
def test_agrees_with_alternating_projections(dtype):
    for scale in (0.1, 1.0):
        noise = np.triu(np.random.default_rng(0).normal(0, scale, (60, 60)), 1)
        matrix = baseline.workload(60, 5)[1] + noise + noise.T
        expected = baseline.nearest_corr(matrix, tol=1e-12)
        assert_close(jo.nearest_corr(matrix), expected, tolerance(dtype, 1e-10, 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_optimality_when_either_sign_of_eigenvalue_is_rare(sign):
    """Large enough that the rarer eigenvectors fill more than one panel."""
    rows = np.random.default_rng(0).normal(size=(450, 240))
    matrix = sign * rows @ rows.T / 80
    np.fill_diagonal(matrix, 1)
    assert 128 < np.sum(sign * np.linalg.eigvalsh(matrix) > 0) < len(matrix) / 2
    result = np.asarray(jo.nearest_corr(matrix))
    # The optimum is the result for which this multiplier is semidefinite and annihilates it.
    multiplier = result - matrix - np.diag(np.diag((result - matrix) @ result))
    assert_close(multiplier @ result, 0, 1e-10)
    assert min(np.linalg.eigvalsh(m)[0] for m in (result, multiplier)) > -1e-10


def test_valid_matrix_is_unchanged():
    np.testing.assert_array_equal(jo.nearest_corr(CORR), CORR)


def test_derivatives_also_at_repeated_eigenvalues():
    direction = symmetric(0.3, -1.0, 0.6) - np.eye(3)
    weights = symmetric(1.0, 2.0, -0.5)

    def oracle(matrix):
        return np.sum(weights * baseline.nearest_corr(matrix, tol=1e-14))

    gradient = jax.grad(lambda matrix: (weights * jo.nearest_corr(matrix)).sum())
    both = jax.jit(lambda matrix: jax.jvp(gradient, (matrix,), (direction,)))
    for matrix in (symmetric(-0.7, -0.7, -0.7), symmetric(0.9, -0.4, 0.8), np.eye(3), CORR):
        first, second = both(matrix)
        assert_close(np.sum(first * direction), finite_difference(oracle, matrix, direction), 1e-8)
        assert_close(second, finite_difference(lambda m: both(m)[0], matrix, direction), 1e-7)
    assert_close(first, weights - np.eye(3), 1e-15)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [(np.ones((2, 3)), "square"), ([[1, 0.2], [0.5, 1]], "symmetric"), (CORR * np.inf, "finite")],
)
def test_bad_input(matrix, message):
    with pytest.raises(ValueError, match=message):
        jo.nearest_corr(matrix)


def test_entries_that_swamp_the_answer_are_refused(dtype):
    ones = symmetric(1.0, 1.0, 1.0)
    assert_close(jo.nearest_corr(-50 * ones), symmetric(-0.5, -0.5, -0.5), 1e-4)
    huge = tolerance(dtype, 1e13, 1e5) * symmetric(0.9, -0.4, 0.8)
    with pytest.raises(ValueError, match="Divide a covariance"):
        jo.nearest_corr(huge)
    value, slope = jax.jit(jax.value_and_grad(lambda m: jo.nearest_corr(m)[0, 1]))(huge)
    assert np.isnan(value)
    assert np.isnan(slope[0, 1])
