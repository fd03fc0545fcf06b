import jax
import numpy as np
import pytest
from scipy import optimize

import jaxord as jo
from benchmarks import baseline
from jaxord._matching import repair
from tests.support import (
    CORR,
    KEY,
    PROBS,
    N,
    assert_close,
    assert_corr,
    assert_shares,
    padded,
    symmetric,
    tolerance,
)

COINS = padded([[0.5, 0.5]] * 3)


@pytest.mark.accelerator
def test_indefinite_latent_matrix_is_repaired_and_reported(dtype):
    with pytest.warns(jo.RepairWarning, match=r"latent.*indefinite.*-0\.1756.*0\.06667") as caught:
        model = jo.match(COINS, -0.4, repair="nearest")
    assert "no distribution" not in str(caught[0].message)
    assert model.info.ok
    assert model.info.repaired
    assert_close(model.corr(), symmetric(*[-1 / 3] * 3), tolerance(dtype, 1e-12, 1e-6))
    assert_corr(model.sample(KEY, N), symmetric(*[-1 / 3] * 3))
    assert repr(model) == "GaussianCopula(3 discrete; repaired; max_error=0.067)"
    with pytest.raises(jo.InfeasibleError, match=r'repair="nearest".*0\.06667.*population'):
        jo.match(COINS, -0.4)
    with pytest.raises(jo.InfeasibleError, match="nearest_corr"):
        jo.GaussianCopula(COINS, -0.6)


def test_indefinite_target_is_called_impossible():
    margins = jo.Ordinal(padded([[0.25] * 4] * 5, 5), np.arange(5.0))
    with pytest.warns(jo.RepairWarning, match="least eigenvalue is -1, so no distribution has"):
        jo.match(margins, -0.5, repair="nearest")
    with pytest.raises(jo.InfeasibleError, match="no distribution has"):
        jo.match(margins, -0.5)


@pytest.mark.accelerator
def test_duplicated_item_needs_no_repair(dtype):
    model = jo.match([PROBS[2], PROBS[2], PROBS[1]], symmetric(1, 0.4, 0.4), repair="none")
    x = np.asarray(model.sample(KEY, N))
    np.testing.assert_array_equal(x[:, 0], x[:, 1])
    assert_corr(x[:, 1:], symmetric(0.4))


def test_a_definite_problem_runs_no_eigendecomposition(monkeypatch):
    monkeypatch.setattr(repair, "_by_eigenvalues", lambda *_, **__: pytest.fail("decomposed"))
    assert jo.match(PROBS, CORR).info.ok
    with pytest.raises(pytest.fail.Exception, match="decomposed"):
        jo.match(COINS, -0.4)


def test_under_vmap_the_repair_stays_behind_a_condition():
    jaxpr = jax.make_jaxpr(jax.vmap(lambda r: jo.match(PROBS, r)))(np.zeros(2))

    def unconditional(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for value in equation.params.values():  # The branches of a cond are in a tuple.
                inner = getattr(value, "jaxpr", value)
                yield from unconditional(inner) if hasattr(inner, "eqns") else ()

    names = set(unconditional(jaxpr))
    assert "cholesky" in names
    assert "eigh" not in names
    assert "eigh" in str(jaxpr)


@pytest.mark.slow
def test_sparse_binary_data(dtype):
    """Empty cells put targets on their bounds, and 100 rows make the latent matrix indefinite."""
    rng = np.random.default_rng(0)
    data = 0.6 * rng.normal(size=(100, 1)) + 0.8 * rng.normal(size=(100, 60)) > rng.uniform(
        0, 1.7, 60
    )
    p, target = data.mean(axis=0), np.corrcoef(data, rowvar=False)
    with pytest.warns(jo.RepairWarning):
        model = jo.match(jo.Binary(p), target, repair="nearest")
    assert np.any(model.info.status == model.info.ON_BOUND)
    achieved = baseline.implied_corr(np.c_[1 - p, p], np.asarray(model.latent_corr, float))
    assert_close(
        model.info.max_error, np.abs(achieved - target).max(), tolerance(dtype, 1e-10, 1e-5)
    )
    x = np.asarray(model.sample(KEY, 50_000))
    for column, share in zip(x.T, p, strict=True):
        assert_shares(column, [1 - share, share])
    assert_corr(x[:, ::7], achieved[::7, ::7])


@pytest.mark.slow
def test_observed_repair_finds_the_optimum():
    probs = padded([[0.9, 0.1], [0.5, 0.5], PROBS[2]])
    target = symmetric(0.3, -0.45, 0.6)

    def error(latent):
        return np.linalg.norm(baseline.implied_corr(probs, np.asarray(latent)) - target)

    def on_boundary(angles):  # Three unit vectors in a plane.
        return error(symmetric(*np.cos([angles[0], angles[1], angles[0] - angles[1]])))

    best = optimize.minimize(on_boundary, [1.0, 2.0], method="Nelder-Mead", tol=1e-10).fun
    with pytest.warns(jo.RepairWarning):
        nearest, observed = (jo.match(probs, target, repair=r) for r in ("nearest", "observed"))
    assert error(observed.latent_corr) < 0.98 * error(nearest.latent_corr)
    assert_close(error(observed.latent_corr), best, 1e-6)
    assert np.linalg.eigvalsh(observed.latent_corr)[0] > -1e-12
