"""An estimate is reported if and only if it exists, which a linear programme decides exactly."""

import functools

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxord as jo
from jaxord.analysis import binary, cumulative
from tests.support import assert_close, tolerance

ERRORS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "cauchit": stats.cauchy,
}
SAMPLES, MOST_ROWS = 400, 30


def sides_of(y, x, categories):
    """The signed design of each threshold that bounds a response; and where those lie."""
    cuts = np.eye(categories, categories - 1)
    present = np.r_[y < categories - 1, y > 0]
    return np.r_[np.c_[cuts[y], x], -np.c_[cuts[y - 1], x]][present], present


def separated_sides(rows):
    """All that some direction makes certain, while it lowers the likelihood of none."""
    count, size = rows.shape
    rows = rows / np.median(np.abs(rows), axis=0).clip(1)
    bounds = [(None, None)] * size + [(0, 1)] * count
    cost, limits = np.r_[np.zeros(size), -np.ones(count)], np.c_[-rows, np.eye(count)]
    return optimize.linprog(cost, limits, np.zeros(count), bounds=bounds).x[size:] > 0.5


@functools.cache
def samples(kind, categories):
    """Tiny data sets that have every category, and which of their estimates exist."""
    rng, found = np.random.default_rng(categories), []
    while len(found) < SAMPLES:
        size = MOST_ROWS if kind == "lognormal" else 12
        arm, normal = np.arange(size) % 2, rng.normal(size=size)
        # On a grid, no estimate hangs on responses that are certain but for rounding.
        columns = {
            "dummies": [arm, normal < -0.7],
            "scores": [arm, np.round(2 * normal) / 2],
            "lognormal": [arm, np.exp(2 * normal)],
        }
        x = np.transpose(columns[kind]).astype("f4").astype(float)
        eta = 1.5 * x.sum(axis=1) + rng.logistic(size=size)
        y = np.digitize(eta, np.linspace(1, 3, categories - 1))
        rows = sides_of(y, x, categories)[0]
        if len(set(y)) == categories and np.linalg.matrix_rank(rows) == rows.shape[1]:
            rest = rows[~separated_sides(rows)]
            flat = linalg.null_space(rest) if len(rest) else np.eye(rows.shape[1])
            found.append((y, x, np.abs(flat).max(axis=1, initial=0) < 1e-9))
    return tuple(map(np.array, zip(*found, strict=True)))


def supremum(y, x, categories, link, start):
    """SciPy's fit without the separated sides."""
    rows, present = sides_of(y, x, categories)
    present[present] = ~separated_sides(rows)
    everywhere = np.eye(categories, categories - 1)

    def loss(params):
        upper, lower = (np.c_[everywhere[y - down], x] @ params for down in (0, 1))
        upper, lower = np.where(present.reshape(2, -1), [upper, lower], [[np.inf], [-np.inf]])
        return -np.log(np.maximum(ERRORS[link].cdf(upper) - ERRORS[link].cdf(lower), 1e-300)).sum()

    plain = np.r_[np.linspace(-1, 1, categories - 1), np.zeros(x.shape[1])]
    fits = [
        optimize.minimize(loss, at, method="BFGS", options={"gtol": 1e-8}) for at in (start, plain)
    ]
    return min(fits, key=lambda fit: fit.fun)


def fit_in_float64(fit, y, x):
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(fit))(y.astype(float), x.astype(float)))


@pytest.mark.parametrize(
    ("link", "categories"),
    [
        *[("logit", 3), ("probit", 2), ("cloglog", 3), ("cauchit", 2)],
        *(
            pytest.param(*case, marks=pytest.mark.release)
            for case in [("logit", 2), ("probit", 3), ("cloglog", 2), ("cauchit", 3)]
        ),
    ],
)
@pytest.mark.accelerator
@pytest.mark.usefixtures("optimised")
def test_tiny_samples(link, categories, dtype):
    def fit(y, x):
        return binary(1 - y, x, link=link) if categories == 2 else cumulative(y, x, 3, link=link)

    def padded(array):
        """With rows that are missing, so that all the kinds share a compilation."""
        spare = [
            (0, MOST_ROWS - array.shape[1]) if axis == 1 else (0, 0) for axis in range(array.ndim)
        ]
        return np.pad(array.astype(dtype), spare, constant_values=np.nan)

    fit_all = jax.jit(jax.vmap(fit))
    for kind in ("scores", "dummies", "lognormal"):
        y, x, exists = samples(kind, categories)
        found = jax.device_get(fit_all(padded(y), padded(x)))
        assert 0.05 < exists.all(axis=1).mean() < (1 if kind == "lognormal" else 0.9)
        if (link, kind, dtype) == ("cauchit", "lognormal", np.float32):
            # The highest maximum can be a step too sharp for float32, and the fit then fails.
            slopes = fit_in_float64(fit, padded(y), padded(x)).estimate[:, -1]
            is_sharp = np.abs(slopes) * np.median(x[..., -1], axis=1) > 100
            exists = exists & ~(is_sharp & np.isnan(found.log_likelihood))[:, None]
        np.testing.assert_array_equal(found.ok, exists.all(axis=1))
        for part in (found.estimate, found.stderr):
            np.testing.assert_array_equal(np.isfinite(part), exists)
        partial = np.flatnonzero(exists.any(axis=1) & ~found.ok)[:4]
        for i in [*partial, *np.flatnonzero(found.ok)[:2]]:
            unknown = np.r_[np.linspace(-1, 1, categories - 1) * 4, np.zeros(x.shape[2])]
            start = np.where(exists[i], found.estimate[i], unknown)
            best = supremum(y[i], x[i], categories, link, start)
            assert_close(found.log_likelihood[i], -best.fun, tolerance(dtype, 1e-6, 1e-3))
            gaps = (found.estimate[i] - best.x) / found.stderr[i]
            assert_close(gaps[exists[i]], 0, 1e-3)


def test_the_cauchit_takes_its_highest_maximum(dtype):
    y, x, exists = (part[:150] for part in samples("scores", 2))
    found = jax.jit(jax.vmap(lambda y, x: binary(1 - y, x, link="cauchit")))(y, x.astype(dtype))
    directions = np.random.default_rng(0).normal(size=(3, 4000))
    grid = np.concatenate([directions * size for size in (0.5, 2, 6, 20, 60)], axis=1)
    for i in np.flatnonzero(exists.all(axis=1)):
        best = stats.cauchy.logcdf(sides_of(y[i], x[i], 2)[0] @ grid).sum(axis=0).max()
        assert found.log_likelihood[i] > best - 1e-4


@pytest.mark.parametrize("shift", [0, 1000])
def test_an_outlier_that_is_predicted_well(shift, dtype):
    y, x = np.array([0, 0, 1, 0, 1, 1, 1]), np.array([0, 1, 2, 3, 4, 5, 1e4]) + shift
    for fit in (binary, jax.jit(binary, static_argnames="link")):
        for sign in (1, -1):
            found = fit(y, sign * x, link="probit")
            assert_close([sign * found.estimate[1], found.stderr[1]], [0.7598, 0.5004], 1e-4)  # glm


def test_a_small_site_without_events(dtype):
    y, counts = [1, 0, 1, 0, 0, 0], [20, 80, 40, 60, 4, 4]
    x = {"arm": [0, 0, 1, 1, 0, 1], "small": [0, 0, 0, 0, 1, 1]}
    with pytest.warns(jo.JaxordWarning, match=r"failed for \['small'\].*separation"):
        found = binary(y, x, counts=counts)
    error = np.sqrt(np.sum(1 / np.array(counts[:4])))
    highest = np.log([0.2, 0.8, 0.4, 0.6]) @ counts[:4]
    assert not found.ok and np.isnan(found.estimate[2])
    assert_close([found.estimate[1], found.stderr[1]], [np.log(8 / 3), error], 2e-5)
    assert_close(found.log_likelihood, highest, tolerance(dtype, 1e-8, 1e-3))


@pytest.mark.parametrize("working", ["exchangeable", "independence"])
def test_clusters_of_a_site_without_events_change_nothing(working, dtype):
    rng = np.random.default_rng(0)
    dose, small = rng.normal(size=(40, 3)), np.arange(40) < 3
    y = (dose + rng.normal(size=(40, 1)) + rng.logistic(size=(40, 3)) > 0) & ~small[:, None]
    with pytest.warns(jo.JaxordWarning, match="separation"):
        found = binary(y, {"dose": dose, "small": small}, working=working)
    rest = binary(y[3:], {"dose": dose[3:]}, working=working)
    assert_close([found.estimate[:2], found.stderr[:2]], [rest.estimate, rest.stderr], 1e-4)


def test_shares_as_weights_and_weights_of_zero():
    y, x, counts = [1, 0, 1, 0, 1, 0], [0, 0, 1, 1, 3, 3.0], np.array([10, 20, 20, 10, 0, 0.0])
    shares = binary(y, x, counts=counts / 60, errors="robust")
    assert_close(shares.stderr, binary(y, x, counts=counts).stderr * 60**0.5, 1e-9)
    slopes = jax.grad(lambda weights: binary(y, x, counts=weights).estimate[1])(counts)
    assert_close(slopes[-2:], [0.75 / 33, -24 / 33], 1e-9)


@pytest.mark.accelerator
def test_many_rows_in_float32(single):
    rng = np.random.default_rng(0)
    arm, site = np.arange(300_000) % 2, np.arange(300_000) >= 3000
    y = (rng.random(300_000) < 0.3 + 0.1 * arm) & site
    with pytest.warns(jo.JaxordWarning, match="separation"):
        found = binary(y, {"arm": arm, "site": site})
    risks = [y[site & (arm == group)].mean() for group in (0, 1)]
    assert_close(found.estimate[1], np.diff(stats.logistic.ppf(risks))[0], 1e-4)
