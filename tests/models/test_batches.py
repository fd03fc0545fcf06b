"""Every method of every class, on a batch made with vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxord as jo
from jaxord.numpyro import distribution
from tests.support import KEY, assert_close

P, ETA, VALUES = [0.2, 0.5, 0.3], np.linspace(-1, 1, 6).reshape(3, 2), np.array([0.1, 0.3])
MODELS = {
    "gaussian": lambda r: jo.GaussianCopula([P, jo.Binary(r)], r),
    "student": lambda r: jo.StudentCopula([P, jo.Binary(r)], r, 4.0),
    "mixture": lambda r: jo.MixtureCopula([P, jo.Binary(r)], r, jo.Mixture.skewed(r)),
    "factor": lambda r: jo.FactorCopula([P, jo.Binary(r)], jnp.stack([r, r])),
    "conversion": lambda r: jo.binary_conversion([P, jo.Binary(r)], r / 2),
    "autoregressive": lambda r: jo.urn_ar(jo.Binary(r), r, 2),
    "exchangeable": lambda r: jo.urn_exchangeable(jo.Binary(r), r, 2),
    "regression": lambda r: jo.regression.cumulative([-1.0, 1.0], r * ETA, r),
    "population": lambda r: jo.population([P, jo.Binary(r)], r),
}
MAPPED = {
    "mean": (), "var": (), "corr": (), "probs": (), "pair_probs": (0, 1),
    "latent_corr": None, "rows": None, "observed": None,
}  # fmt: skip
REFUSED = {
    "sample": lambda m: m.sample(KEY, 2),
    "sample_counts": lambda m: m.sample_counts(KEY, 2),
    "sample_exact": lambda m: m.sample_exact(KEY, 2),
    "sample_relaxed": lambda m: m.sample_relaxed(KEY, 2, temperature=0.1),
    "sample_conditional": lambda m: m.sample_conditional(KEY, [0, np.nan]),
    "log_prob": lambda m: m.log_prob([0, 1]),
    "pairwise_log_prob": lambda m: m.pairwise_log_prob([0, 1]),
    "from_latent": lambda m: m.from_latent([0, 1]),
    "latent_bounds": lambda m: m.latent_bounds([0, 1]),
    "from_errors": lambda m: m.from_errors(ETA),
    "info": lambda m: jo.to_frame(m, [[0, 1]]),
    "mean": lambda m: jo.stream(KEY, m, 2),
    "var": lambda m: jo.plot.achieved(m, [[0, 1], [1, 0]]),
    "margins": lambda m: jo.match(m.margins, 0.1),
}


def use(value, name, arguments):
    return getattr(value, name) if arguments is None else getattr(value, name)(*arguments)


def stacked(members):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_models(kind):
    members = [MODELS[kind](jnp.asarray(r)) for r in VALUES]
    batch = stacked(members)
    allowed = 1e-7 if kind == "student" else 1e-12  # A traced df takes a finer quadrature.
    for name, arguments in MAPPED.items():
        if hasattr(members[0], name):
            expected = np.array([use(member, name, arguments) for member in members], float)
            assert_close(use(batch, name, arguments), expected, allowed)
    for place, found in enumerate(batch.outcomes()):
        assert_close(found, [member.outcomes()[place] for member in members], allowed)
    for name, call in REFUSED.items():
        if hasattr(members[0], name):
            with pytest.raises(ValueError, match="batch of|offers no"):
                call(batch)
    methods = {name for name in dir(batch) if name[0] != "_" and callable(getattr(batch, name))}
    assert methods <= {*MAPPED, *REFUSED, "outcomes"}
    assert "batch of (2,)" in repr(batch)


def test_two_batch_axes_and_a_models_margins():
    grid = jax.vmap(jax.vmap(lambda r: jo.GaussianCopula([P, [0.6, 0.4]], r)))(np.zeros((2, 3)))
    assert_close(grid.mean(), np.tile([1.1, 0.4], (2, 3, 1)), 1e-15)
    assert_close(grid.margins[1].var(), np.full((2, 3), 0.24), 1e-15)


@pytest.mark.parametrize(
    "make",
    [
        jo.Binary,
        lambda r: jo.Ordinal(jnp.array([[r, 1 - r], [0.5, 0.5]])),
        lambda r: jo.Normal(r, 2 * r),
        lambda r: jo.Poisson(r, 12),
        lambda r: jo.NegativeBinomial(r, 0.1, 15),
        lambda r: jo.Empirical(jnp.array([r, 1, 2])),
        lambda r: jo.Continuous(lambda u: r * u),
    ],
)
def test_margins(make):
    batch = jax.vmap(make)(VALUES)
    properties = dict.fromkeys(["probs", "values", "thresholds", "loc", "scale"])
    for name, arguments in ({"mean": (), "var": ()} | properties).items():
        if hasattr(type(batch), name):
            expected = [use(make(r), name, arguments) for r in VALUES]
            assert_close(use(batch, name, arguments), expected, 1e-9)


@pytest.mark.slow
def test_numpyro_takes_a_batch():
    members = [MODELS["gaussian"](jnp.asarray(r)) for r in VALUES]
    batch = distribution(stacked(members))
    assert (batch.batch_shape, batch.event_shape) == ((2,), (2,))
    x = batch.sample(KEY, (5,))
    assert x.shape == (5, 2, 2)
    expected = np.stack([m.log_prob(x[:, i]) for i, m in enumerate(members)], axis=1)
    assert_close(batch.log_prob(x), expected, 1e-12)
    assert_close(batch.log_prob(x[0, 0]), [m.log_prob(x[0, 0]) for m in members], 1e-12)
