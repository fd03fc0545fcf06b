import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxord as jo
from benchmarks import baseline
from tests.support import SIGMAS, assert_close, joint_table, load, symmetric

LAVAAN = load("lavaan")
DATA = np.where(LAVAAN["data"], LAVAAN["data"], np.nan)


@pytest.mark.slow
@pytest.mark.accelerator
def test_agrees_with_lavaan(dtype):
    """The data have missing values, and a 2 x 2 table with an empty cell."""
    assert 0 in pd.crosstab(DATA[:, 0], DATA[:, 1]).to_numpy()
    assert_close(jo.polychoric(DATA).corr.ravel(), LAVAAN["pairwise_corr"], 1e-4)
    complete = jo.polychoric(DATA[~np.isnan(DATA).any(axis=1)])
    assert_close(complete.corr.ravel(), LAVAAN["complete_corr"], 1e-4)
    thresholds = np.asarray(complete.thresholds)
    assert_close(thresholds[np.isfinite(thresholds)], LAVAAN["complete_thresholds"], 1e-6)
    # lavaan's errors leave the empty cell uncorrected, so that first pair is not compared.
    stderr = np.asarray(complete.stderr)[np.triu_indices(6, 1)]
    assert_close(stderr[1:], LAVAAN["complete_stderr"][1:], 1e-4)


@pytest.mark.slow
def test_standard_errors_match_the_sampling_distribution_under_vmap():
    rng = np.random.default_rng(0)
    probs = [[0.2, 0.5, 0.3], [0.7, 0.3]]
    data = (
        baseline.sample(rng, probs, symmetric(0.7), 2000 * 600).reshape(2000, 600, 2).astype(float)
    )
    data[:, :150, 0] = data[:, 450:, 1] = np.nan
    data[0, 200, 0] = 7
    result = jax.jit(jax.vmap(lambda x: jo.polychoric(x, categories=3)))(data)
    assert np.isnan(result.corr[0, 0, 1])
    estimates, stderr = np.asarray(result.corr[1:, 0, 1]), np.asarray(result.stderr[1:, 0, 1])
    assert abs(estimates.mean() - 0.7) < SIGMAS * estimates.std() / 2000**0.5
    assert abs(stderr.mean() / estimates.std() - 1) < SIGMAS / (2 * 2000) ** 0.5


@pytest.mark.slow
def test_closed_form_empty_cells_and_uninformative_pairs():
    def table(*counts):
        return np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], counts, axis=0).astype(float)

    assert_close(jo.polychoric(table(40, 10, 10, 40)).corr[0, 1], np.sin(0.3 * np.pi), 1e-10)
    uncorrected = jo.polychoric(table(40, 0, 20, 40), empty_cell=0).corr[0, 1]
    assert jo.polychoric(table(40, 0, 20, 40)).corr[0, 1] < 0.97 < uncorrected
    assert jo.polychoric(table(50, 0, 0, 50)).corr[0, 1] == 0.9999
    constant = jo.polychoric(table(50, 50, 0, 0))
    assert constant.corr[0, 1] == 0
    assert np.isnan(constant.stderr[0, 1])
    disjoint = table(25, 25, 25, 25)
    disjoint[::2, 0] = disjoint[1::2, 1] = np.nan
    with pytest.warns(jo.JaxordWarning, match="share no rows"):
        assert np.isnan(jo.polychoric(disjoint).corr[0, 1])
    with pytest.raises(ValueError, match="share no rows"):
        jo.fit(disjoint, method="match")


@pytest.mark.slow
@pytest.mark.accelerator
def test_an_outlier_in_an_all_but_impossible_cell(single):
    counts = np.diag([60, 240, 400, 240, 60]) + 10 * (np.eye(5, k=1) + np.eye(5, k=-1)).astype(int)
    counts[0, 4] = 1
    h, k = (stats.norm.ppf(np.cumsum(counts.sum(axis)) / counts.sum()) for axis in (1, 0))

    def loss(rho):
        table = joint_table(counts.sum(1) / counts.sum(), counts.sum(0) / counts.sum(), rho)
        table[0, 4] = integrate.quad(
            lambda x: stats.norm.pdf(x) * stats.norm.sf(k[3], rho * x, np.sqrt(1 - rho**2)),
            -9,
            h[0],
            epsabs=0,
        )[0]
        return -np.sum(counts[counts > 0] * np.log(table[counts > 0]))

    expected = optimize.minimize_scalar(loss, bounds=(0.9, 0.995), options={"xatol": 1e-9}).x
    data = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    assert_close(jo.polychoric(data).corr[0, 1], expected, 1e-5)


def test_bad_input():
    with pytest.raises(ValueError, match="too many"):
        jo.polychoric(np.arange(400.0).reshape(200, 2))
    with pytest.raises(ValueError, match="codes 0 to 2"):
        jo.polychoric([[1, 3]], categories=3)
    with pytest.raises(ValueError, match="categories=k"):
        jax.jit(jo.polychoric)(DATA)


@pytest.mark.slow
def test_pairs_that_cores_share_agree_with_a_narrow_table(dtype):
    x = baseline.sample(np.random.default_rng(0), *baseline.workload(66, 4), 400)
    columns = [0, 1, 30, 64, 65]
    wide, narrow = jo.polychoric(x), jo.polychoric(x[:, columns])
    assert wide.corr.dtype == dtype
    for whole, part in ((wide.corr, narrow.corr), (wide.stderr, narrow.stderr)):
        own = np.asarray(whole)[np.ix_(columns, columns)]
        np.testing.assert_allclose(own, part, rtol=0, atol=1e-5 if dtype is np.float32 else 1e-10)
