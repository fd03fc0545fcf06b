"""A derivative that reaches a response is lost wherever only its categories or ranks count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxord as jo
from jaxord import analysis

CODES = np.random.default_rng(0).integers(0, 2, (30, 4)).astype(float)
DOSE = np.linspace(0, 1, 30)
LOST = "derivative reaches.*sample_relaxed.*outcomes.*shared keys.*stop_gradient"
LOSE_IT = {
    "binary": lambda y: analysis.binary(y[:, 0], DOSE),
    "cumulative": lambda y: analysis.cumulative(y, None, 2),
    "continuation_ratio": lambda y: analysis.continuation_ratio(y, None, 2),
    "adjacent_category": lambda y: analysis.adjacent_category(y, None, 2),
    "baseline_category": lambda y: analysis.baseline_category(y, None, 2),
    "mann_whitney": lambda y: analysis.mann_whitney(CODES[:, 0], y[:, 1]),
    "signed_rank": lambda y: analysis.signed_rank(y[:, 0], 0.5),
    "cfa": lambda y: analysis.cfa(y, np.ones((4, 1)), categories=2),
    "polychoric": lambda y: jo.polychoric(y, categories=2),
}
KEEP_IT = {
    "covariate": lambda y: analysis.binary(CODES[:, 0], y[:, 1]),
    "weights": lambda y: analysis.binary(jnp.asarray(CODES[:, 0]), None, counts=1 + y[:, 1]),
    "linear": lambda y: analysis.linear(y[:, 0], DOSE),
    "t_test": lambda y: analysis.t_test(y[:, 0], y[:, 1]),
    "held fixed": lambda y: analysis.binary(lax.stop_gradient(y[:, 0]), y[:, 1]),
}


def trace_derivative(analyse):
    """The error comes while JAX traces, so nothing needs to be compiled."""
    jax.eval_shape(jax.grad(jax.jit(lambda y: jax.tree.leaves(analyse(y))[0].sum())), CODES)


@pytest.mark.parametrize("name", LOSE_IT)
def test_a_lost_derivative_is_refused(name):
    with pytest.raises(TypeError, match=LOST):
        trace_derivative(LOSE_IT[name])


@pytest.mark.parametrize("name", KEEP_IT)
def test_a_right_derivative_is_not(name):
    trace_derivative(KEEP_IT[name])
