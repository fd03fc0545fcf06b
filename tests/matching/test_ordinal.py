import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxord as jo
from benchmarks import baseline
from tests.support import CORR, PROBS, assert_close, load, padded, symmetric, tolerance

CASES = load("matching")["cases"]


def embed(case):
    """Adds independent coins, so that every case has the same shapes and one compilation."""
    d = len(case["probs"])
    probs = padded(case["probs"] + [[0.5, 0.5]] * (5 - d), 5)
    values = np.tile(np.arange(5.0), (5, 1))
    for row, own in zip(values, case["values"] or [], strict=False):
        row[:] = [*own, *[np.nan] * (5 - len(own))]
    corr = np.eye(5)
    corr[:d, :d] = case["corr"]
    return jo.Ordinal(probs, values), corr, np.s_[:d, :d]


@pytest.mark.parametrize("method", ["auto", "grid"])
@pytest.mark.accelerator
def test_reference_cases(method, dtype):
    for case in CASES:
        margins, corr, own = embed(case)
        latent = jo.latent_corr(margins, corr, method=method)
        assert latent.dtype == dtype
        latent = np.asarray(latent, float)[own]
        achieved = baseline.implied_corr(case["probs"], latent, case["values"])
        assert_close(achieved, case["corr"], tolerance(dtype, 1e-10, 1e-5))
        assert_close(latent, case["latent_corr"], tolerance(dtype, 1e-10, 1e-5))
        if "published_upper_triangle" in case:
            published = symmetric(*case["published_upper_triangle"])
            assert_close(latent, published, case["published_tolerance"])


@pytest.mark.slow
@pytest.mark.accelerator
def test_reference_bounds_and_implied_correlations(dtype):
    for case in CASES:
        margins, latent, own = embed(case)
        lower, upper = (np.asarray(bound)[own] for bound in jo.corr_bounds(margins))
        assert_close([lower, upper], [case["lower"], case["upper"]], tolerance(dtype, 1e-13, 1e-6))
        latent[own] = case["latent_corr"]
        implied = np.asarray(jo.implied_corr(margins, latent))[own]
        assert_close(implied, case["corr"], tolerance(dtype, 1e-11, 1e-5))


@pytest.mark.slow
def test_reference_derivatives():
    off_diagonal = 1 - np.eye(5)

    @jax.jit
    def slopes(margins, corr):
        return jax.jvp(lambda c: jo.latent_corr(margins, c), (corr,), (off_diagonal,))[1]

    for case in CASES:
        margins, corr, own = embed(case)
        np.testing.assert_allclose(slopes(margins, corr)[own], case["dlatent_dcorr"], rtol=1e-8)


@pytest.mark.accelerator
def test_skewed_margins_up_to_extreme_latent_correlations(dtype):
    rng = np.random.default_rng(1)
    for size in (0.85, 0.91, 0.93, 0.99, 0.999, 0.9999):
        probs = rng.dirichlet(np.full(5, 0.4), 5) + 1e-4
        probs[1] = probs[0]
        probs /= probs.sum(axis=1, keepdims=True)
        target = baseline.implied_corr(probs, symmetric(size, *rng.choice([-size, size], 9)))
        latent = jo.latent_corr(jo.Ordinal(probs, np.arange(5.0)), target)
        assert_close(baseline.implied_corr(probs, latent), target, tolerance(dtype, 1e-10, 1e-5))


def test_two_fair_coins():
    latent = jo.latent_corr(padded([[0.5, 0.5]] * 3), symmetric(-0.71, 0, 0))
    assert_close(latent[0, 1], -0.8980276, 1e-7)


@pytest.mark.slow
@pytest.mark.accelerator
def test_tiles_and_the_grid_fallback_put_each_pair_in_its_place(dtype):
    probs, corr = baseline.workload(131, 5, loadings=(0.3, 0.95))
    corr = np.minimum(corr, np.asarray(jo.corr_bounds(probs)[1]) - 0.005 * (1 - np.eye(131)))
    latent = np.asarray(jo.latent_corr(probs, corr), float)
    np.testing.assert_array_equal(latent, latent.T)
    assert np.sum(latent > 0.94) > 131 + 10
    atol = tolerance(dtype, 1e-10, 1e-5)
    assert_close(baseline.implied_corr(probs, latent), corr, atol)
    assert_close(jo.implied_corr(probs, latent), corr, atol)


def test_bounds_error_gives_the_range_and_clip_reaches_it():
    margins = {"coin": [0.5, 0.5], "smokes": [0.7, 0.3], "other": PROBS[2]}
    target = symmetric(0.9, 0, 0)
    for function in (jo.latent_corr, jo.match):
        with pytest.raises(jo.InfeasibleError, match=r"'coin', 'smokes'.*0\.9.*-0\.655 to 0\.655"):
            function(margins, target)
    with pytest.warns(jo.RepairWarning, match="clipped"):
        model = jo.match(margins, target, clip=True)
    assert model.info.ok
    assert model.info.status[0, 1] == model.info.CLIPPED
    assert_close(model.info.max_error, 0.9 - (3 / 7) ** 0.5, 1e-14)
    with pytest.raises(jo.InfeasibleError, match=r"0\.654653"):
        jo.match(margins, symmetric((3 / 7) ** 0.5 + 1e-7, 0, 0))
    on_bound = jo.match(margins, symmetric((3 / 7) ** 0.5 + 1e-13, 0, 0))
    assert on_bound.info.status[0, 1] == model.info.ON_BOUND
    assert on_bound.latent_corr[0, 1] == 1


def test_constant_variable():
    margins = [[0, 1], *PROBS[1:]]
    with_nan = np.array([[np.nan] * 3, [np.nan, 1, 0.4], [np.nan, 0.4, 1]])
    for target in (symmetric(0, 0, 0.4), with_nan):
        assert_close(jo.match(margins, target).corr(), symmetric(0, 0, 0.4), 1e-12)
    with pytest.raises(jo.InfeasibleError, match="variable 0 is constant"):
        jo.match(margins, CORR)


weights = st.lists(st.floats(0.02, 1), min_size=12, max_size=12)
margins_strategy = weights.map(
    lambda w: np.reshape(w, (3, 4)) / np.reshape(w, (3, 4)).sum(1)[:, None]
)
latents = st.lists(st.floats(-0.97, 0.97), min_size=3, max_size=3).map(lambda r: symmetric(*r))


@pytest.mark.slow
@given(margins_strategy, latents)
def test_round_trip_and_monotonicity(probs, latent):
    observed = np.asarray(jo.implied_corr(probs, latent))
    assert_close(jo.implied_corr(probs, jo.latent_corr(probs, observed)), observed, 1e-11)
    assert np.all(np.abs(observed) <= np.abs(latent) + 1e-12)
    assert np.all(jo.implied_corr(probs, np.minimum(latent + 0.02, 1)) >= observed - 1e-12)


@given(margins_strategy, latents, st.permutations(range(3)))
def test_permuting_variables_and_reversing_categories(probs, latent, order):
    target = baseline.implied_corr(probs, 0.8 * latent)
    solved = np.asarray(jo.latent_corr(probs, target))
    index = np.ix_(order, order)
    assert_close(jo.latent_corr(probs[order], target[index]), solved[index], 1e-9)
    signs = np.outer([-1, 1, 1], [-1, 1, 1])
    assert_close(jo.latent_corr([probs[0, ::-1], *probs[1:]], signs * target), signs * solved, 1e-9)


@pytest.mark.accelerator
def test_error_of_a_problem_beyond_the_size_classes(dtype):
    margins, corr = jo.Binary([0.1] + [0.5] * 69), np.eye(70)
    corr[0, 1] = corr[1, 0] = 0.5  # Its bound is sqrt(0.1 / 0.9).
    atol = tolerance(dtype, 1e-10, 1e-5)
    with pytest.warns(jo.RepairWarning, match="clipped"):
        assert_close(jo.match(margins, corr, clip=True).info.max_error, 1 / 6, atol)
    error = jax.jit(lambda corr: jo.match(margins, corr).info.max_error)
    assert np.isnan(error(corr))
    assert error(np.where(corr == 0.5, 0.2, corr)) < atol
