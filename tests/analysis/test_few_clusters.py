"""Kauermann and Carroll's errors, and the size of tests that have few clusters."""

import numpy as np
import pytest
from scipy import linalg, special

import jaxord as jo
from jaxord.analysis import binary, cumulative
from tests.support import KEY, SIGMAS, assert_close, load, tolerance

R = load("inference")
DATA = {name: np.reshape(column, (12, 10)) for name, column in R["data"].items()}
X = {name: DATA[name] for name in ("dose", "site", "arm")}
COLUMNS = [np.ones((12, 10)), DATA["dose"], DATA["site"] == "b", DATA["site"] == "c", DATA["arm"]]


@pytest.mark.accelerator
def test_linear_errors_are_cr2(dtype):
    found = jo.analysis.linear(DATA["score"], X, errors="kauermann-carroll")
    assert_close(found.stderr, R["linear_cr2"], tolerance(dtype, 1e-8, 1e-4))


@pytest.mark.parametrize("working", ["independence", "exchangeable"])
def test_binary_errors_against_each_clusters_hat_matrix(working, dtype):
    found = binary(DATA["event"], X, working=working, errors="kauermann-carroll")
    design = np.stack(COLUMNS, axis=-1)
    risks = special.expit(design @ np.asarray(found.estimate, float))
    sds, rho = np.sqrt(risks * (1 - risks)), float(found.working_corr or 0)
    whitening = linalg.inv(linalg.sqrtm(rho + (1 - rho) * np.eye(10)))
    slopes, residuals = (
        whitening @ (sds[..., None] * design),
        (DATA["event"] - risks) / sds @ whitening,
    )
    bread = linalg.inv(np.einsum("ntp,ntq->pq", slopes, slopes))
    scores = [
        d.T @ linalg.solve(linalg.sqrtm(np.eye(10) - d @ bread @ d.T), r)
        for d, r in zip(slopes, residuals, strict=True)
    ]
    assert_close(
        found.cov, bread @ np.transpose(scores) @ scores @ bread, tolerance(dtype, 1e-7, 1e-4)
    )


def test_plain_errors_warn_below_twenty_clusters():
    y, dose = DATA["event"].reshape(20, 6), DATA["dose"].reshape(20, 6)
    assert binary(y, {"dose": dose}).ok
    with pytest.warns(jo.JaxordWarning, match="fewer than 20 clusters.*kauermann-carroll"):
        binary(y[1:], {"dose": dose[1:]})


@pytest.mark.slow
def test_size_with_ten_clusters_of_fifty(single, optimised):
    arm, reps = np.repeat(np.arange(10)[:, None] % 2, 50, axis=1), 4000
    model = jo.regression.cumulative([-1.0, 0.0, 1.0], 0.0 * arm, 0.1)

    def trial(key):
        y, x = model.sample(key), {"arm": arm}
        return [
            cumulative(y, x, 4, errors="kauermann-carroll").test("arm", df=8),
            binary(y <= 1, x, errors="kauermann-carroll").test("arm", df=8),
            binary(y <= 1, x).test("arm"),
        ]

    with pytest.warns(jo.JaxordWarning, match="4,000 of 4,000.*fewer than 20 clusters"):
        rates = jo.study(KEY, trial, reps=reps).summarize().rejection_rate
    print(rates)
    margin = SIGMAS * np.sqrt(0.05 * 0.95 / reps)
    assert_close(rates[:2], 0.05, margin)
    assert rates[2] > 0.1
