import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxord as jo
from benchmarks import baseline
from jaxord._matching import series_solver
from tests.support import CORR, PROBS, assert_close, finite_difference, padded, symmetric, tolerance

WEIGHTS = symmetric(1.0, -2.0, 0.7)
PAIRS = np.triu_indices(3, 1)


def unpack(x, xp=np):
    """Probabilities, scores and correlations from one vector."""
    probs = x[:12].reshape(3, 4)
    upper = (
        jnp.zeros((3, 3), x.dtype).at[PAIRS].set(x[24:])
        if xp is jnp
        else np.triu(symmetric(*x[24:]), 1)
    )
    return probs, x[12:24].reshape(3, 4), upper + upper.T + xp.eye(3)


def pack(probs, corr):
    return np.concatenate([np.ravel(probs), np.tile([0, 1, 2.5, 3], 3), corr[PAIRS]])


def oracle(function):
    def loss(x):
        probs, scores, corr = unpack(x)
        return np.sum(WEIGHTS * function(probs, corr, list(scores)))

    return loss


def ours(function):
    def loss(x):
        probs, scores, corr = unpack(x, jnp)
        return jnp.sum(WEIGHTS * function(jo.Ordinal(probs, scores), corr))

    return loss


def direction_at(x):
    direction = np.random.default_rng(0).normal(size=len(x))
    return np.where((np.arange(len(x)) < 12) & (x == 0), 0, direction)


FULL = [[0.2, 0.3, 0.4, 0.1], [0.22, 0.28, 0.38, 0.12], PROBS[2]]
POINTS = [
    pack(padded(PROBS), CORR),
    pack(padded([[0, 0.4, 0.6], [0.3, 0, 0.7], [0.2, 0.5, 0.3]]), symmetric(0.3, 0.0, -0.25)),
    pack(FULL, symmetric(0.93, 0.2, 0.25)),  # The first pair needs the grid.
]


def repaired_latent(probs, corr, scores):
    return baseline.nearest_corr(baseline.latent_corr(probs, corr, scores), tol=1e-14)


@pytest.mark.slow
def test_match_to_second_order_under_jit_and_vmap():
    """Forward over reverse, through the solver, the factorisation and, last, a repair."""
    points = np.array([*POINTS, pack(FULL, symmetric(-0.48, -0.48, -0.48))])
    directions = np.array([direction_at(x) for x in points])
    loss = ours(lambda margins, corr: jo.match(margins, corr, repair="nearest").latent_corr)
    both = jax.jit(jax.vmap(lambda x, v: jax.jvp(jax.value_and_grad(loss), (x,), (v,))))
    (_, gradients), (slopes, curvatures) = both(points, directions)
    expected = [
        finite_difference(oracle(repaired_latent), *p) for p in zip(points, directions, strict=True)
    ]
    assert_close(np.sum(gradients * directions, axis=1), expected, 1e-6)
    assert_close(slopes, expected, 1e-6)
    change = finite_difference(lambda x: both(x, directions)[0][1], points, directions, 1e-5)
    np.testing.assert_allclose(curvatures, change, 1e-6, 1e-6)


@pytest.mark.slow
def test_implied_corr_reverse_over_reverse():
    loss = ours(jo.implied_corr)

    @jax.jit
    def both(x, v):
        return jax.value_and_grad(lambda x: jax.grad(loss)(x) @ v)(x)

    for x in POINTS:
        v = direction_at(x)
        slope, curvature = both(x, v)
        assert_close(slope, finite_difference(oracle(baseline.implied_corr), x, v), 1e-6)
        assert_close(
            curvature @ v, finite_difference(lambda y, v=v: both(y, v)[0], x, v, 1e-5), 1e-5
        )


@pytest.mark.slow
def test_thresholds_bounds_and_many_variables(dtype):
    """Sixty variables take the tiled path; one pair is on its bound."""
    probs, corr = baseline.workload(60, 3)
    probs[1], corr[0, 1], corr[1, 0] = probs[0], 1, 1
    cuts = special.ndtri(np.cumsum(probs, axis=1)[:, :-1])
    own = np.s_[57:, 57:]

    def loss(cuts, corr):
        latent = jo.latent_corr(jo.Ordinal.from_thresholds(cuts), corr)
        return jnp.sum(WEIGHTS * latent[own]) + latent[0, 1]

    def expected(cuts):
        probs = np.diff(special.ndtr(cuts[57:]), prepend=0, append=1)
        return np.sum(WEIGHTS * baseline.latent_corr(probs, corr[own]))

    by_cuts, by_corr = jax.jit(jax.grad(loss, (0, 1)))(cuts, corr)
    direction = np.random.default_rng(0).normal(size=cuts.shape)
    slope = finite_difference(expected, cuts, direction)
    assert_close(np.sum(by_cuts * direction), slope, tolerance(dtype, 1e-6, 1e-4))
    assert by_corr[0, 1] == 0
    assert np.isfinite(by_corr).all()


@pytest.mark.parametrize(
    "build",
    [lambda r: jo.match(PROBS, r, repair="observed"), lambda r: jo.match_factor(PROBS, r, 1)],
)
def test_searches_refuse_to_be_differentiated(build):
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(lambda r: build(r).latent_corr[0, 1])(0.3)


@pytest.mark.slow
@pytest.mark.accelerator
def test_padding_in_float32_under_a_vmap_of_one(single):
    """Infinite thresholds must not overflow, nor a batch axis of length 1 mislead the compiler."""
    probs = np.tile(padded(FULL, 5), (9, 1))
    probs[::2] = padded([PROBS[1]], 5)
    latent = np.where(np.eye(27), 1, np.resize([0.5, 0.97], 27)[:, None] * np.ones(27))
    latent = np.minimum(latent, latent.T)
    direction = np.where(probs > 0, np.random.default_rng(0).normal(size=probs.shape), 0)

    def loss(probs):
        implied = jo.implied_corr(probs, latent)
        return implied.mean(), implied

    gradient, implied = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(probs[None])
    assert_close(implied[0], baseline.implied_corr(probs, latent), 1e-6)
    slope = finite_difference(lambda p: baseline.implied_corr(p, latent).mean(), probs, direction)
    assert_close(np.sum(gradient[0] * direction), slope, 1e-5)


@pytest.mark.parametrize(
    ("d", "rho", "kind"),
    [
        (2, 0.5, "pearson"),
        (2, 0.99, "pearson"),
        (2, -0.7, "kendall"),
        (9, 0.8, "pearson"),
        (70, 0.85, "pearson"),
    ],
)
def test_the_solver_gives_the_slope_at_its_root(dtype, d, rho, kind):
    # For fair coins every kind of correlation is 2 asin(rho) / pi.
    coins = np.full((d, 2), 0.5, dtype)
    target = np.asarray(2 * np.arcsin(rho) / np.pi, dtype)
    slope = jax.jit(jax.grad(lambda r: jo.latent_corr(coins, r, kind=kind)[0, -1]))(target)
    assert_close(slope, np.pi / 2 * np.sqrt(1 - rho**2), 5e-6 if dtype == np.float32 else 1e-11)


def test_a_gradient_traces_the_solver_once(monkeypatch):
    calls, solve = [], series_solver._tile_solver
    monkeypatch.setattr(
        series_solver, "_tile_solver", lambda *args: calls.append(1) or solve(*args)
    )
    probs = np.full((7, 13), 1 / 13)  # A shape that no other test has traced.
    jax.make_jaxpr(jax.grad(lambda r: jo.latent_corr(probs, r).sum()))(0.3)
    assert len(calls) == 1


@pytest.mark.parametrize("width", [2, 3])
def test_constant_margins_compile_quietly(capfd, width):
    def slopes(rho):
        slope = jax.grad(lambda rho, probs: jo.latent_corr(probs, rho)[0, 1])
        return jax.vmap(slope, (None, 0))(rho, jnp.full((2, 2, width), 1 / width))

    probs = np.full((2, width), 1 / width)

    def oracle(rho):
        return baseline.latent_corr(probs, np.array([[1, rho], [rho, 1]]))[0, 1]

    assert_close(jax.jit(slopes)(0.3), finite_difference(oracle, 0.3, 1.0), 1e-6)
    assert not capfd.readouterr().err


def test_few_constant_margins_have_their_thresholds_folded():
    def program(function, *arguments):
        return jax.jit(function).lower(*arguments).compile().as_text()

    probs = padded(PROBS)
    assert "reduce-window" in program(jo.latent_corr, probs, 0.3)  # Their running maximum.
    assert "reduce-window" not in program(lambda rho: jo.latent_corr(probs, rho), 0.3)
