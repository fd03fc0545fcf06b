"""Kauermann and Carroll's errors, and the size of tests that have few clusters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special

import jaxord as jo
from jaxord.analysis import binary
from tests.support import KEY, assert_close, load, tolerance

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


UNEQUAL = np.arange(10)[None] < 3 + np.arange(12)[:, None] % 8
CLUB = load("club_sandwich")


@pytest.mark.accelerator
def test_the_default_is_clubsandwichs_test(dtype):
    found = jo.analysis.linear(np.where(UNEQUAL, DATA["score"], np.nan), X)
    for name in ("stderr", "df", "p_value"):
        np.testing.assert_allclose(
            getattr(found, name), CLUB["linear"][name], tolerance(dtype, 1e-8, 1e-3)
        )
    for other in (
        found.test("arm"),
        found.test(["arm"]),
        found.derive(lambda b: 2 * b[-1], null=0),
    ):
        np.testing.assert_allclose(other.p_value, found.p_value[-1], 1e-4)
    # For a logistic model clubSandwich takes another root, so its errors are only near.
    found = binary(np.where(UNEQUAL, DATA["event"], np.nan), X)
    np.testing.assert_allclose(
        [found.stderr, found.df], [CLUB["binary"][x] for x in ("stderr", "df")], 0.01
    )


def cr2(design, y):
    """Bell and McCaffrey's errors and degrees of freedom, from the whole hat matrix."""
    x, bread = np.concatenate(design), linalg.inv(sum(d.T @ d for d in design))
    rest = np.eye(len(x)) - x @ bread @ x.T
    clusters = np.split(np.arange(len(x)), len(design))
    roots = [linalg.inv(linalg.sqrtm(rest[np.ix_(rows, rows)])) for rows in clusters]
    g = np.stack(
        [rest[:, rows] @ root @ x[rows] @ bread for rows, root in zip(clusters, roots, strict=True)]
    )
    products = np.einsum("aik,bik->kab", g, g)
    df = np.trace(products, axis1=1, axis2=2) ** 2 / np.sum(products**2, axis=(1, 2))
    return np.linalg.norm(np.einsum("aik,i->ak", g, y.ravel()), axis=0), df


@pytest.mark.parametrize("clusters", [40, 6])
def test_a_sweep_of_leverages_small_and_large(clusters, dtype):
    rng = np.random.default_rng(0)
    x = rng.standard_t(rng.choice([2, 4, 50], (30, 1, 1, 1)), (30, clusters, 3, 2))
    y = rng.normal(size=(30, clusters, 3)) + rng.normal(size=(30, clusters, 1))
    fit = jax.jit(jo.analysis.linear)
    for each in zip(y.astype(dtype), x.astype(dtype), strict=True):
        found = fit(*each)
        design = np.pad(each[1].astype(float), ((0, 0), (0, 0), (1, 0)), constant_values=1)
        np.testing.assert_allclose(
            [found.stderr, found.df], cr2(design, each[0]), tolerance(dtype, 1e-8, 5e-4)
        )


def test_only_what_rests_on_one_cluster_loses_its_error(dtype):
    wards = {"dose": DATA["dose"], "ward": np.array(list("abcdefghijkl"))}
    with pytest.warns(jo.JaxordWarning, match=r"'ward\[b\]'.*single cluster"):
        found = jo.analysis.linear(np.where(UNEQUAL, DATA["score"], np.nan), wards)
    assert np.isfinite(found.estimate).all() and np.isfinite(found.stderr).sum() == 1
    expected = [CLUB["wards"][name][1] for name in ("stderr", "df")]
    np.testing.assert_allclose(
        [found.stderr[1], found.df[1]], expected, tolerance(dtype, 1e-8, 1e-3)
    )
    for errors in (None, "mancl-derouen"):
        with pytest.warns(jo.JaxordWarning, match=r"\['arm'\] have no standard error"):
            found = binary(
                DATA["event"], {"dose": DATA["dose"], "arm": np.arange(12) == 1}, errors=errors
            )
        assert np.isnan(found.p_value).tolist() == [False, False, True]


def test_plain_errors_warn_below_twenty_clusters():
    y, dose = DATA["event"].reshape(20, 6), DATA["dose"].reshape(20, 6)
    assert binary(y, {"dose": dose}, errors="robust").ok
    with pytest.warns(jo.JaxordWarning, match="fewer than 20 clusters.*Leave errors out"):
        binary(y[1:], {"dose": dose[1:]}, errors="robust")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "least", "most"),
    [
        ([8, 10, 12, 15, 20, 30, 45, 70, 100, 150], 0, 0.08),
        pytest.param([15] * 10, 0.035, 0.065, marks=pytest.mark.release),
        pytest.param([15] * 20, 0.035, 0.065, marks=pytest.mark.release),
    ],
)
def test_the_size_of_the_default_tests(sizes, least, most, single, optimised):
    """The manual's table of sizes comes from this."""
    ward, seen = np.arange(len(sizes))[:, None], np.arange(max(sizes))[None] < np.c_[sizes]
    two, three = {"arm": ward % 2}, {"arm": np.array(list("abc"))[ward % 3]}

    def trial(key):
        own, shared = jax.random.normal(key, (2, *seen.shape))
        z = jnp.where(seen, 0.9**0.5 * own + 0.1**0.5 * shared[:, :1], np.nan)
        y = jnp.ceil(jnp.clip(z - 0.25, 0, 0.5))
        gee = binary(y, two, working="exchangeable")
        fits = [
            binary(y, two),
            gee,
            binary(y, three),
            binary(y, two, random_intercept=True, nodes=7),
        ]
        return [fit.test("arm") for fit in fits]

    table = jo.study(KEY, trial, reps=4000).summarize()
    print(table[["rejection_rate", "failed"]])
    assert table.rejection_rate.between(least, most).all()
    assert table.failed.max() <= 2
