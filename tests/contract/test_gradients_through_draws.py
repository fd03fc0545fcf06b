"""Gradients that look right and are not. Finite differences of one draw cannot show these."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import special, stats

import jaxord as jo
from jaxord.numpyro import distribution
from jaxord.typing import Model
from tests.contract.entries import listen
from tests.support import KEY, SIGMAS, assert_close, tolerance

REMEDIES = "discrete draw.*outcomes.*sample_relaxed.*same key.*stop_gradient"
LOGITS = np.array([-200.0, -80, -40, -17, 0.3, 17, 40, 80, 200])


def mixed(rho):
    return jo.GaussianCopula([jo.Normal(), jo.Binary(0.3)], rho)


def coins(rho):
    return jo.GaussianCopula(jo.Binary([0.3, 0.5]), rho)


def mean_draw(model):
    return jnp.mean(model.sample(KEY, 4) * 1.0)


def trace_slope(function):
    """The error comes while JAX traces, so nothing needs to be compiled."""
    return jax.eval_shape(jax.grad(function), 0.4)


def twice_in_a_scan(function):
    return lambda x: lax.scan(lambda total, _: (total + function(x), None), 0.0, length=2)[0]


DISCRETE_DRAWS = {
    "match": lambda t: jo.match([jo.Normal(), jo.Binary(0.3)], t).sample(KEY, 4),
    "margin": lambda t: jo.GaussianCopula(jo.Binary.from_logits(t), 0.0).sample(KEY, 4),
    "count": lambda t: jo.GaussianCopula(jo.Poisson(t, 15), 0.0).sample(KEY, 4, dtype=jnp.int8),
    "factor": lambda t: jo.FactorCopula(jo.Binary([0.3, 0.5]), jnp.full(2, t)).sample(KEY, 4),
    "student": lambda t: jo.StudentCopula(jo.Binary([0.3, 0.5]), 0.2, 3 + t).sample(KEY, 4),
    "urn": lambda t: jo.urn_ar([0.3, 0.7], t, 3).sample(KEY, 4, dtype=float),
    "conditional": lambda t: coins(t).sample_conditional(KEY, [[1, np.nan]]),
    "exact": lambda t: coins(t).sample_exact(KEY, 4),
    "monte_carlo": lambda t: jo.monte_carlo(KEY, coins(t), jnp.sum, n=4, reps=2),
    "errors": lambda t: jo.regression.binary(t, np.zeros((1, 1))).from_errors([[0.0]]),
    "regression": lambda t: jo.regression.binary(0.0, t * np.ones((3, 2)), 0.5).sample(KEY),
}


@pytest.mark.parametrize("draw", DISCRETE_DRAWS)
def test_a_derivative_that_reaches_a_discrete_draw_is_refused(draw):
    with pytest.raises(TypeError, match=REMEDIES):
        trace_slope(lambda t: jnp.mean(DISCRETE_DRAWS[draw](t) * 1.0))


def test_the_weights_of_a_population_are_refused():
    model = jo.population(jo.Binary([0.5, 0.5]), 0.3)
    with pytest.raises(TypeError, match=REMEDIES):
        trace_slope(lambda t: mean_draw(model._replace(weights=model.weights**t)))


@pytest.mark.every_case
@pytest.mark.parametrize(
    "differentiate",
    [
        lambda f: lambda x: jax.jvp(f, (x,), (1.0,)),
        lambda f: jax.grad(jax.jit(f)),
        lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.full(2, x)).sum()),
        lambda f: jax.grad(twice_in_a_scan(f)),
    ],
    ids=["jvp", "jit", "vmap", "scan"],
)
def test_every_transformation_raises_unless_the_model_is_held_fixed(differentiate):
    with pytest.raises(TypeError, match=REMEDIES):
        jax.eval_shape(differentiate(lambda rho: mean_draw(mixed(rho))), 0.4)
    jax.eval_shape(differentiate(lambda rho: mean_draw(lax.stop_gradient(mixed(rho)))), 0.4)


def test_derivatives_that_are_right_are_taken():
    def margins(t):
        return [jo.Normal(t, 1 + t), jo.Ordinal([0.3, 0.7], jnp.array([0, 1 + t]))]

    for function in [
        lambda t: mean_draw(jo.GaussianCopula(jo.Normal([0, 1]), t)),
        lambda t: mean_draw(jo.GaussianCopula(margins(t), 0.4)),
        lambda t: mixed(t).sample_relaxed(KEY, 4, temperature=0.1, straight_through=True).mean(),
        lambda t: t * mean_draw(mixed(0.4)),
        lambda t: distribution(jo.GaussianCopula(jo.Binary(t), 0.0)).sample(KEY).mean() * t,
    ]:
        assert not listen(lambda function=function: trace_slope(function)).said


def test_the_check_leaves_the_program_as_it_was(monkeypatch):
    def lowered():
        return jax.jit(lambda rho: mixed(rho).sample(KEY, 4)).lower(0.4).as_text()

    watched = lowered()
    monkeypatch.setattr(Model, "_forbid_lost_derivative", lambda self: None)
    assert watched == lowered()


@pytest.mark.slow
def test_a_score_function_estimate_is_right():
    n, p = 4000, 0.3

    def surrogate(p):
        model = jo.GaussianCopula(jo.Binary(p), 0.0)
        x = lax.stop_gradient(model).sample(KEY, n)
        return jnp.mean(x[:, 0] * model.log_prob(x))

    assert abs(jax.jit(jax.grad(surrogate))(p) - 1) < SIGMAS * ((1 - p) / p / n) ** 0.5


def fitted_latent(x, weights):
    def log_likelihood(free):
        return jo.GaussianCopula(jo.Binary([0.5, 0.5]), jnp.tanh(free[0])).pairwise_log_prob(x)

    return jo.analysis.maximize(log_likelihood, jnp.zeros(1), expected_counts=weights).estimate[0]


@pytest.mark.slow
def test_traced_data_that_are_not_differentiated_are_taken():
    slope = jax.grad(fitted_latent, argnums=1)
    assert not listen(lambda: jax.eval_shape(slope, np.ones((9, 2)), np.ones(9))).said


@pytest.mark.parametrize(
    "estimate",
    [
        lambda x: jo.analysis.binary(x[:, 1], x[:, 0]).estimate[1],
        lambda x: jo.polychoric(x, categories=2).corr[0, 1],
        lambda x: jo.GaussianCopula(jo.Binary([0.5, 0.5]), 0.3).log_prob(x).mean(),
        lambda x: jo.regression.binary(0.0, np.zeros((400, 2)), 0.3).log_prob(x).mean(),
        lambda x: fitted_latent(x, np.ones(400)),
    ],
    ids=["binary", "polychoric", "log_prob", "a regression's log_prob", "maximize"],
)
def test_an_estimate_from_straight_through_samples_warns(estimate):
    def of_latent(rho):
        model = jo.GaussianCopula(jo.Binary([0.5, 0.5]), rho)
        return estimate(model.sample_relaxed(KEY, 400, temperature=0.1, straight_through=True))

    with pytest.raises(TypeError, match="derivative reaches.*outcomes.*stop_gradient"):
        trace_slope(of_latent)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_recipe_for_masking_a_failed_member(derivative, dtype):
    def build(scale, share):
        return jo.GaussianCopula(jo.Binary(scale * share), 0.0)

    def masked(scale, share):
        ok = build(lax.stop_gradient(scale), share).info.ok
        model = build(jnp.where(ok, scale, lax.stop_gradient(scale)), share)
        return jnp.where(ok, model.var()[0], 0)

    def total(scale):
        return jax.vmap(masked, (None, 0))(scale, jnp.array([0.25, 2.0])).sum()

    assert_close(jax.jit(derivative(total))(1.0), 0.25 * (1 - 2 * 0.25), 1e-6)
    assert_close(jax.jit(derivative(derivative(total)))(1.0), -2 * 0.25**2, 1e-6)


@pytest.mark.parametrize("beside", [[], [jo.Normal()], [[0.2, 0.5, 0.3]]], ids=str)
def test_the_likelihood_of_a_large_logit(beside, dtype):
    def log_prob(logit, y):
        model = jo.GaussianCopula([jo.Binary.from_logits(logit), *beside], 0.0)
        return model.log_prob(jnp.array([y, *[np.nan for _ in beside]]))

    logits, y = np.repeat(LOGITS, 2), np.tile([0.0, 1.0], len(LOGITS))
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))(logits, y)
    close = tolerance(dtype, 1e-9, 2e-5)
    np.testing.assert_allclose(value, stats.logistic.logcdf((2 * y - 1) * logits), close, close)
    assert_close(slope, y - special.expit(logits), tolerance(dtype, 1e-9, 1e-4))


def test_a_margin_from_logits(dtype, tmp_path):
    logits = LOGITS[1:-1]
    expected = special.expit(np.stack([-logits, logits], axis=1))
    for build in (jo.Binary.from_logits, jax.jit(jo.Binary.from_logits)):
        assert build(logits).probs.dtype == dtype
        np.testing.assert_allclose(build(logits).probs, expected, tolerance(dtype, 1e-13, 1e-6))
        assert build(np.array([-np.inf, np.inf])).probs.tolist() == [[1, 0], [0, 1]]
    assert np.isnan(jax.jit(jo.Binary.from_logits)(np.nan).mean())
    with pytest.raises(ValueError, match="variable 1: the logit is NaN"):
        jo.Binary.from_logits([0, np.nan])

    model = jo.GaussianCopula(jo.Binary.from_logits(pd.Series({"a": 200, "b": -np.inf})), 0.0)
    jo.save(tmp_path / "model", model)
    for copy in (jo.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.names == ("a", "b")
        np.testing.assert_allclose(copy.log_prob([[0, 0], [1, 1]]), [-200, -np.inf], 1e-5)


def test_a_step_on_the_arrays_of_a_model_is_refused_once_it_leaves_jit():
    @jax.jit
    def step(model):
        return model._replace(_latent=model._latent - 0.1 * (1 - np.eye(2)))

    with pytest.raises(ValueError, match="was edited.*unconstrain"):
        step(jo.GaussianCopula(jo.Binary([0.5, 0.5]), 0.4)).corr()


def test_a_mixed_likelihood_has_a_derivative_only_in_its_continuous_values():
    model = jo.GaussianCopula({"z": jo.Normal(), "coin": jo.Binary(0.5)}, 0.6)
    with pytest.raises(TypeError, match="derivative reaches x.*dict of columns"):
        trace_slope(lambda t: model.log_prob(jnp.array([t, t])))
    with pytest.raises(TypeError, match="derivative reaches a discrete column"):
        trace_slope(lambda t: model.log_prob({"z": t[None], "coin": t[None]})[0])
    slope = jax.jit(jax.grad(lambda z: model.log_prob({"coin": np.ones(1), "z": z[None]})[0]))(0.4)
    assert_close(slope, -0.4 + 0.75 * stats.norm.pdf(0.3) / stats.norm.cdf(0.3), 1e-8)
