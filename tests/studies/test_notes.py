"""What fails, or is doubtful, inside a replication reaches the study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxord as jo
from tests.support import KEY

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
    "grad of scan": lambda key, r: jax.grad(lambda t: t * WRAPPED["scan"](key, r + 0 * t))(1.0),
    "custom_jvp": with_a_rule_of_its_own,
    "monte_carlo": lambda key, r: jo.monte_carlo(
        key, jo.GaussianCopula([[0.5, 0.5]] * 2, r), lambda x: (x < 1).mean(), n=9, reps=4
    ).mean(),
}


@pytest.mark.filterwarnings("ignore:A derivative reached a discrete draw")  # "grad of scan" does.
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


def missed_visits(key, **options):
    model = jo.regression.cumulative(
        [0.0, 1.0], np.zeros((20, 2)), observed=np.c_[ARM < 2, ARM > 0]
    )
    y = model.sample(key)
    return jo.analysis.mann_whitney(y[:, 0], y[:, 1], **options).p_value


def centred(key):
    return jo.analysis.cumulative(jax.random.randint(key, (20,), -1, 2), None, 3).ok


def weighted(key):
    y, weights = jax.random.uniform(key, (2, 20))
    return jo.analysis.binary(y < 0.5, None, weights=1 / weights).ok


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("function", "remedy"),
    [(missed_visits, "missing=-1"), (centred, "add 1"), (weighted, "sampling_weights=")],
)
def test_doubts_are_raised_once(function, remedy):
    with pytest.warns(jo.JaxordWarning, match=f"of 30 replications: .*{remedy}") as caught:
        jo.study(KEY, jax.jit(function), reps=30)
    assert len(caught) == 1


def test_what_looks_doubtful_only_by_chance_is_not():
    def changes(key):
        a, b = jax.random.randint(key, (2, 4), -2, 9)
        return jo.analysis.t_test(a, b), missed_visits(key, missing=-1)

    jo.study(KEY, changes, reps=200)
    with pytest.warns(jo.JaxordWarning, match="missing=-1"):
        model = jo.regression.binary(0.0, np.zeros((20, 1)), observed=ARM[:, None] > 0)
        jo.monte_carlo(KEY, model, lambda y: jo.analysis.t_test(y[:, 0]), reps=5)
