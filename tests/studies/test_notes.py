"""What fails, or is doubtful, inside a replication reaches the study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxord as jo
from tests.support import KEY, assert_close

pytestmark = [
    pytest.mark.usefixtures("single"),
    pytest.mark.filterwarnings("ignore:The table leaves"),
]
ARM = np.arange(20) % 2


def share(key, r):
    return (jo.GaussianCopula([[0.5, 0.5]] * 2, r).sample(key, 50)[:, 0] < 1).mean()


def in_a_while_loop(f, t):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, f(t + 0 * s[0])), (0, 0.0))[1]


def in_a_scan(f, t):
    return lax.scan(lambda s, u: (s + f(t * u) / 2, s), 0.0, jnp.ones(2))[0]


def in_loops_of_two_lengths(f, t):
    totals = jax.vmap(lambda n: lax.fori_loop(0, n, lambda i, s: s + f(t + 0 * i), 0.0))
    return totals(jnp.array([1, 3])) @ jnp.array([0.4, 0.2])


def with_a_forward_rule(f, t):
    function = jax.custom_jvp(f)
    function.defjvp(lambda primals, tangents: (function(*primals), tangents[0]))
    return function(t)


def with_a_backward_rule(f, t):
    function = jax.custom_vjp(f)
    function.defvjp(lambda t: (function(t), None), lambda _, change: (change,))
    return function(t)


def times(f):
    """A function whose slope is the value of `f`, which it does not return itself."""
    return lambda u: u * f(lax.stop_gradient(u))


# Each gives `f(t)`, for a positive `t`.
TRANSFORMED = {
    "jit": lambda f, t: jax.jit(f)(t),
    "vmap": lambda f, t: jax.vmap(f)(t * jnp.ones(2)).mean(),
    "scan": in_a_scan,
    "map": lambda f, t: lax.map(f, t * jnp.ones(3), batch_size=2).mean(),
    "while": in_a_while_loop,
    "vmap of while": in_loops_of_two_lengths,
    "cond": lambda f, t: lax.cond(t > 0, f, lambda t: t, t),
    "checkpoint": lambda f, t: jax.checkpoint(f)(t),
    "custom_jvp": with_a_forward_rule,
    "custom_vjp": with_a_backward_rule,
    "custom_vmap": lambda f, t: jax.custom_batching.sequential_vmap(f)(t),
    "custom_root": lambda f, t: lax.custom_root(
        lambda x: x - t, t, lambda _, x: f(x), lambda g, y: y / g(1.0)
    ),
    "custom_linear_solve": lambda f, t: lax.custom_linear_solve(
        lambda x: x, t, lambda _, b: f(b), symmetric=True
    ),
    "grad of jit": lambda f, t: jax.grad(jax.jit(times(f)))(t),
    "grad of scan": lambda f, t: jax.grad(lambda u: in_a_scan(times(f), u))(t),
    "grad of checkpoint": lambda f, t: jax.grad(jax.checkpoint(times(f)))(t),
    "grad of cond": lambda f, t: jax.grad(lambda u: lax.cond(u > 0, times(f), jnp.sin, u))(t),
    "jvp of jit": lambda f, t: jax.jvp(jax.jit(times(f)), (t,), (1.0,))[1],
    "hessian of jit": lambda f, t: jax.hessian(jax.jit(lambda u: u * times(f)(u) / 2))(t),
}


def count_failures(transform):
    """Checks a study in which models are invalid, and tests fail, in known replications."""

    def start(key):
        return 1 + jax.random.uniform(key)

    def digits(t):
        return (t * jnp.array([2.0**4, 2.0**12])) % 1

    def statistic(t):
        is_invalid, is_constant = digits(t) < 0.3
        spread = jo.analysis.t_test(~is_constant * jnp.arange(4.0)).stderr
        own_key = jax.random.key(lax.bitcast_convert_type(t, jnp.int32))
        return t * share(own_key, jnp.where(is_invalid, 1.5, 0.5)) + jnp.nan_to_num(spread)

    def replicate(key):
        return transform(statistic, start(key))

    starts = jax.vmap(lambda number: start(jax.random.fold_in(KEY, number)))(jnp.arange(40))
    is_invalid, is_constant = (jax.vmap(digits)(starts) < 0.3).T
    assert is_invalid.sum() > 5 and is_constant.sum() > 5
    found = jo.study(KEY, replicate, reps=40)
    table = found.summarize()
    assert [table["failed"][0], table["failed_fits"][0]] == [is_invalid.sum(), is_constant.sum()]
    plain = jax.jit(jax.vmap(statistic))(starts)
    np.testing.assert_allclose(found[0], np.where(is_invalid, np.nan, plain), atol=1e-5)


@pytest.mark.parametrize("name", TRANSFORMED)
@pytest.mark.accelerator
def test_failures_are_seen_through_any_transformation(name):
    count_failures(TRANSFORMED[name])


@pytest.mark.parametrize(
    ("option", "name"),
    [
        ("jax_remat3", "grad of checkpoint"),
        ("jax_remat3", "checkpoint"),
        ("jax_custom_vjp3", "custom_vjp"),
    ],
)
def test_failures_are_seen_under_jaxs_coming_defaults(option, name):
    if option not in jax.config.values:
        pytest.skip("This JAX lacks the option.")
    before = jax.config.values[option]
    jax.config.update(option, True)
    try:
        count_failures(TRANSFORMED[name])
    finally:
        jax.config.update(option, before)


def test_a_study_inside_a_study_passes_its_failures_on():
    def nested(key, r):
        model = jo.GaussianCopula([[0.5, 0.5]] * 2, r)
        return jo.monte_carlo(key, model, lambda x: (x < 1).mean(), n=9, reps=4).mean()

    with pytest.warns(jo.JaxordWarning, match="Every replication failed in the row r=1.5"):
        found = jo.study(KEY, nested, {"r": [0.3, 1.5]}, reps=50)
    assert found.summarize()["failed"].tolist() == [0, 50]


def test_a_failed_fit_is_counted_whichever_of_its_fields_is_differentiated():
    def fit(key, scale):
        y = jax.random.bernoulli(key, 0.15, (20,))
        return jo.analysis.binary(y, {"arm": scale * ARM})

    def slope(key):
        return jax.grad(jax.jit(lambda scale: fit(key, scale).stderr[1]))(1.0)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(60))
    failures = np.sum(~jax.jit(jax.vmap(lambda key: fit(key, 1.0).ok))(keys))
    assert 10 < failures < 30
    assert jo.study(KEY, slope, reps=60).summarize()["failed_fits"].tolist() == [failures]


def test_an_operation_that_hides_failures_is_refused():
    mesh, whole = jax.sharding.Mesh(jax.devices()[:1], "x"), jax.sharding.PartitionSpec()
    spread = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole)
    with pytest.raises(ValueError, match="inside shard_map, where a study cannot see"):
        jo.study(KEY, lambda key, r: spread(key, r), {"r": [0.3]}, reps=5)


def test_two_programs_inside_custom_root_do_not_pass_for_one():
    def root(key, power):
        def solve(_, x):
            return x ** int(power)

        return lax.custom_root(lambda x: x, jax.random.uniform(key), solve, lambda _, y: y)

    found = jo.study(KEY, root, {"power": ["2", "3"]}, reps=5)
    assert_close(found[0] ** 3, found[1] ** 2, 1e-6)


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
