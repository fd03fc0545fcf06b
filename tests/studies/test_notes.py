"""What fails, or is doubtful, inside a replication reaches the study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxord as jo
from tests.support import KEY, assert_close

pytestmark = pytest.mark.usefixtures("single")
ARM = np.arange(20) % 2


def share(key, r):
    return (jo.GaussianCopula([[0.5, 0.5]] * 2, r).sample(key, 50)[:, 0] < 1).mean()


def in_a_while_loop(key, r):
    state = lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, share(key, r)), (0, 0.0))
    return state[1]


def with_a_rule_of_its_own(key, r):
    function = jax.custom_jvp(lambda r: share(key, r))
    function.defjvp(lambda primals, tangents: (function(*primals), tangents[0]))
    return function(r)


WRAPPED = {
    "jit": jax.jit(share),
    "vmap": lambda key, r: jax.vmap(share, (0, None))(jax.random.split(key), r).mean(),
    "scan": lambda key, r: (
        lax.scan(lambda s, k: (s + share(k, r), s), 0.0, jax.random.split(key))[0] / 2
    ),
    "while": in_a_while_loop,
    "cond": lambda key, r: lax.cond(r > 0, share, lambda key, r: share(key, 9 * r), key, r),
    "checkpoint": jax.checkpoint(share),
    "grad of jit": lambda key, r: jax.grad(jax.jit(lambda t: t * share(key, r)))(1.0),
    "grad of scan": lambda key, r: jax.grad(
        lambda t: lax.scan(lambda s, k: (s + t * share(k, r) / 2, s), 0.0, jax.random.split(key))[0]
    )(1.0),
    "custom_jvp": with_a_rule_of_its_own,
    "monte_carlo": lambda key, r: jo.monte_carlo(
        key, jo.GaussianCopula([[0.5, 0.5]] * 2, r), lambda x: (x < 1).mean(), n=9, reps=4
    ).mean(),
}


@pytest.mark.parametrize("name", WRAPPED)
@pytest.mark.accelerator
def test_an_invalid_model_is_seen_through_any_transformation(name):
    with pytest.warns(jo.JaxordWarning, match="Every replication failed in the row r=1.5"):
        found = jo.study(KEY, WRAPPED[name], {"r": [0.3, 1.5]}, reps=50)
    table = found.summarize()
    assert table["failed"].tolist() == [0, 50]
    assert abs(table["mean"][0] - 0.5) < 4.5 * table["mean_mcse"][0]
    np.testing.assert_allclose(found[0][7], WRAPPED[name](jax.random.fold_in(KEY, 7), 0.3), 1e-6)


def test_failed_fits_behind_a_boolean_are_counted():
    @jax.jit
    def fit(key, risk, slope):
        y = jax.random.bernoulli(key, risk, (20,))
        return jo.analysis.binary(y, {"arm": ARM, "other": ARM + slope * np.arange(20)})

    design = [{"risk": 0.2, "slope": 1.0}, {"risk": 0.5, "slope": 0.0}]
    with pytest.warns(jo.JaxordWarning, match="Every replication held a failed fit.*collinear"):
        found = jo.study(
            KEY, lambda key, **row: fit(key, **row).p_value[-1] < 0.05, design, reps=200
        )
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(200))
    failures = np.sum(~jax.vmap(fit, (0, None, None))(keys, 0.2, 1.0).ok)
    table = found.summarize()
    assert 20 < failures < 100 and table["failed_fits"].tolist() == [failures, 200]
    assert table["failed"].tolist() == [0, 0]


def test_missed_visits_need_no_option():
    def missed_visits(key):
        model = jo.regression.cumulative(
            [0.0, 1.0], np.zeros((20, 2)), observed=np.c_[ARM < 2, ARM > 0]
        )
        y = model.sample(key)
        whole = model.sample(key, dtype=int)
        return (
            jo.analysis.mann_whitney(y[:, 0], y[:, 1]).estimate,
            jo.analysis.mann_whitney(whole[:, 0], whole[ARM > 0, 1]).estimate,
        )

    assert_close(*jo.study(KEY, missed_visits, reps=5)[0], 1e-6)


def centred(key):
    return jo.analysis.cumulative(jax.random.randint(key, (20,), -1, 2), None, 3).ok


@pytest.mark.every_case
@pytest.mark.parametrize("keep", [True, False])
def test_a_mistake_stops_a_study_with_the_message_of_a_plain_call(keep, tmp_path):
    with pytest.raises(ValueError, match="y is -1") as plain:
        centred(jax.random.fold_in(KEY, 0))
    with pytest.raises(ValueError) as stopped:
        jo.study(KEY, centred, reps=10**6 if keep else 10**9, keep=keep, checkpoint=tmp_path)
    assert str(stopped.value) == str(plain.value)
    assert "replication 0" in stopped.value.__notes__[0]
    # The corrected function can use the same path.
    jo.study(KEY, jax.random.normal, reps=3, keep=keep, checkpoint=tmp_path)


def test_a_rare_mistake_is_found_also_inside_jit():
    def rarely(key):
        y = jnp.where(jax.random.uniform(key, (20,)) < 1e-3, -1, ARM)
        return jo.analysis.binary(y, None).estimate

    for function, message in [(rarely, "y is -1"), (jax.vmap(rarely), "negative code")]:
        with pytest.raises(ValueError, match=message):
            jo.study(KEY, lambda key, f=function: f(key if f is rarely else key[None]), reps=1000)
    model = jo.GaussianCopula(jo.Ordinal([0.1, 0.5, 0.4], [-1, 0, 1]), 0.0)
    with pytest.raises(ValueError, match="y is -1"):
        jo.monte_carlo(KEY, model, lambda x: jo.analysis.binary(x[:, 0], None), n=20, reps=9)


def test_a_study_repairs_only_when_asked():
    def agreement(key, r):
        return jo.match(jo.Binary([0.5] * 3), r).sample(key, 9).var()

    with pytest.warns(jo.JaxordWarning, match="misses a correlation by 0.2667"):
        found = jo.study(KEY, agreement, {"r": [-0.2, -0.6]}, reps=10)
    assert found.summarize()["failed"].tolist() == [0, 10]
