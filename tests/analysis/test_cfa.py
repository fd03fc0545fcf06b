import jax
import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from jaxord.analysis import cfa
from tests.support import KEY, SIGMAS, assert_close, load, tolerance

R = load("analysis")["cfa"]
DATA, PATTERN = np.array(R["data"]), np.array(R["pattern"])


def assert_matches(found, expected):
    assert found.ok and not found.heywood
    for name in {"estimate", "stderr", "chi_square", "df", "fit_p_value"} & set(expected):
        assert_close(getattr(found, name), expected[name], 1e-4)


@pytest.mark.accelerator
def test_the_covariance_is_lavaans_gamma(dtype):
    found = jo.polychoric(DATA, cov=True)
    assert_close(found.cov, R["polychoric_cov"], tolerance(dtype, 1e-8, 1e-7))
    assert jo.polychoric(DATA).cov is None


def test_the_covariance_with_weights_gaps_and_strong_pairs():
    rng = np.random.default_rng(0)
    latent = [[1, 0.995, 0.3], [0.995, 1, 0.3], [0.3, 0.3, 1]]
    x = np.array(jo.GaussianCopula([[0.3, 0.4, 0.3]] * 3, latent).sample(KEY, (400, 1500)), float)
    x[rng.random(x.shape) < 0.2] = np.nan
    weights = rng.uniform(0.5, 2, 1500)
    found = jax.vmap(lambda x: jo.polychoric(x, categories=3, sampling_weights=weights, cov=True))(
        x
    )
    assert_close(jo.polychoric(x[0], sampling_weights=weights, cov=True).cov, found.cov[0], 1e-12)
    spread = np.cov(np.asarray(found.corr)[:, *np.triu_indices(3, 1)].T)
    scale = np.sqrt(np.outer(np.diag(spread), np.diag(spread)))
    assert_close(found.cov.mean(0) / scale, spread / scale, SIGMAS * (2 / 400) ** 0.5)


@pytest.mark.accelerator
def test_agreement_with_lavaan(dtype):
    assert_matches(cfa(DATA, PATTERN), R)


@pytest.mark.slow
@pytest.mark.accelerator
def test_batches_and_their_failures(dtype):
    constant = np.c_[DATA[:, :5], np.ones(250, int)]
    batch = np.stack([DATA, constant, np.where(DATA == 3, 7, DATA)])
    found = jax.jit(jax.vmap(lambda x: cfa(x, PATTERN, categories=5)))(batch)
    assert_matches(jax.tree.map(lambda leaf: leaf[0], found), R)
    assert found.ok.tolist() == [True, False, False] and np.isnan(found.estimate[1:]).all()
    with pytest.warns(jo.JaxordWarning, match="item 'x5' is constant"):
        assert not cfa(constant, PATTERN).ok


def test_a_frame_with_gaps_a_reversed_item_and_a_cross_loading(dtype):
    items = pd.DataFrame(DATA + 1.0, columns=list("uvwxyz"))
    items.loc[::10, "v"], items["x"] = np.nan, 5 - items["x"]
    pattern = pd.DataFrame(PATTERN, index=items.columns, columns=["a", "b"])
    pattern.loc["y", "a"] = True
    found = cfa(items, pattern[::-1])
    assert_matches(found, load("more_analyses")["cfa"])
    assert found.names[3:5] + found.names[-1:] == ("a =~ y", "b =~ x", "a ~~ b")


def test_a_heywood_case_is_reported(single):
    latent = [[1, 0.7, 0.7], [0.7, 1, 0.2], [0.7, 0.2, 1]]
    x = jo.GaussianCopula([[0.3, 0.4, 0.3]] * 3, latent).sample(KEY, 2000)
    with pytest.warns(jo.JaxordWarning, match="Heywood"):
        found = cfa(x, np.ones((3, 1)))
    r = jo.polychoric(x).corr
    assert found.heywood and found.df == 0 and np.isnan(found.fit_p_value)
    assert_close(found.estimate[0] ** 2, r[0, 1] * r[0, 2] / r[1, 2], 1e-4)


def test_patterns_that_are_refused():
    for pattern, message in [
        (np.ones((6, 2)), "not identified"),
        (np.eye(2)[[0, 0, 0, 0, 0, 1]], "not identified"),
        (np.c_[np.ones(6), np.zeros(6)], "not identified"),
        (np.eye(6, 1), "loads on no factor"),
        (PATTERN.T, "a row for each item"),
        (0.7 * PATTERN, "boolean"),
    ]:
        with pytest.raises(ValueError, match=message):
            cfa(DATA, pattern)


@pytest.mark.slow
@pytest.mark.release
def test_size_and_coverage(single, optimised):
    loadings, reps = np.array([0.8, 0.7, 0.6, 0.6, -0.7, 0.5]), 1500
    root = np.linalg.cholesky([[1, 0.4], [0.4, 1]])
    model = jo.FactorCopula([[0.2, 0.5, 0.3]] * 6, (PATTERN * loadings[:, None]) @ root)
    found = jo.monte_carlo(KEY, model, lambda x: cfa(x, PATTERN, categories=3), n=1500, reps=reps)
    limit = SIGMAS * (0.05 * 0.95 / reps) ** 0.5
    assert found.ok.all()
    assert_close(np.mean(found.fit_p_value < 0.05), 0.05, limit)
    assert_close(jo.summarize(found.estimate, [*loadings, 0.4], found.stderr).coverage, 0.95, limit)
