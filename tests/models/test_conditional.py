import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from tests.support import (
    KEY,
    PROBS,
    SIGMAS,
    assert_close,
    assert_shares,
    given_factor,
    one_factor_table,
    symmetric,
)

pytestmark = pytest.mark.usefixtures("optimised")
NAN = np.nan
F = np.linspace(-10, 10, 4001)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.5, 0.95])
@pytest.mark.accelerator
def test_patterns_against_enumeration(rho, dtype):
    probs = [*PROBS, [0.3, 0.7]]
    table = one_factor_table(probs, [rho**0.5] * 4)
    rows = np.array([[NAN, 1, NAN, NAN], [1, NAN, 0, NAN], [0, 2, NAN, 1], [NAN] * 4, [1, 1, 1, 1]])
    x = np.asarray(jo.GaussianCopula(probs, rho).sample_conditional(KEY, rows, 20_000))
    assert (x.shape, x.dtype) == ((20_000, 5, 4), np.int32)
    for row, drawn in zip(rows, x.swapaxes(0, 1), strict=True):
        missing = np.isnan(row)
        assert np.all(drawn[:, ~missing] == row[~missing])
        if missing.any():
            part = table[
                tuple(slice(None) if m else int(v) for m, v in zip(missing, row, strict=True))
            ]
            assert_shares(np.ravel_multi_index(drawn[:, missing].T, part.shape), part / part.sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "rho", "p", "pattern"),
    [
        (25, 0.95, [0.5, 0.5], [1]),
        (25, 0.95, [0.1, 0.2, 0.4, 0.2, 0.1], [2, 2, 3]),
        (25, 0.3, [0.98, 0.02], [1]),
        (7, 0.9, [0.3, 0.4, 0.3], [0, 2]),
        (70, 0.95, [0.5, 0.5], [1]),
        (70, 0.3, [0.98, 0.02], [1]),
    ],
)
def test_strong_and_improbable_patterns_against_quadrature(d, rho, p, pattern, single):
    codes = np.resize(pattern, d - 1)
    posterior = stats.norm.pdf(F) * given_factor(np.array(p), rho**0.5, F)[codes].prod(axis=0)
    last = np.full(10, 0.1)
    expected = given_factor(last, rho**0.5, F) @ posterior / posterior.sum()
    model = jo.FactorCopula([p] * (d - 1) + [last], np.full(d, rho**0.5))
    assert_shares(model.sample_conditional(KEY, np.append(codes, NAN), 10_000)[:, -1], expected)


@pytest.mark.slow
def test_continuous_values_frames_and_jit(dtype):
    margins = {
        "age": jo.Normal(50, 10),
        "ill": jo.Ordinal([0.7, 0.3], labels=["no", "yes"]),
        "z": jo.Normal(),
    }
    model = jo.GaussianCopula(margins, 0.8)
    frame = pd.DataFrame({"z": [None, None], "ill": [None, "yes"], "age": [61.3, 45.0]})
    x = np.asarray(model.sample_conditional(KEY, frame, 20_000))
    assert np.all(x[..., 0] == dtype([61.3, 45]))
    assert stats.kstest(x[:, 0, 2], stats.norm(0.8 * 1.13, 0.6).cdf).pvalue > 1e-4
    latent = -0.4 + 0.6 * stats.truncnorm.mean((stats.norm.ppf(0.7) + 0.4) / 0.6, np.inf)
    assert abs(x[:, 1, 2].mean() - 4 / 9 * (latent - 0.5)) < SIGMAS * x[:, 1, 2].std() / 20_000**0.5
    rows = np.array([[61.3, NAN, NAN], [45, 7, NAN]], dtype)
    traced = jax.jit(jax.vmap(model.sample_conditional))(jax.random.split(KEY), rows)
    assert np.isnan(traced).tolist() == [[False] * 3, [True] * 3]


def test_impossible_values_are_errors():
    model = jo.GaussianCopula([[0.5, 0, 0.5]] * 3, symmetric(1, 0.4, 0.4))
    for value in (1, 0.5, np.inf):
        with pytest.raises(ValueError, match="Row 1 of x gives variable 0"):
            model.sample_conditional(KEY, [[0, NAN, NAN], [value, NAN, NAN]])
    with pytest.raises(ValueError, match="row 1 of x are impossible together"):
        jo.GaussianCopula([[0.3, 0.4, 0.3]] * 3, symmetric(1, 0.4, 0.4)).sample_conditional(
            KEY, [[0, 0, NAN], [0, 2, NAN]]
        )
    assert_close(model.sample_conditional(KEY, [[2, NAN, 0]] * 2)[:, 1], [2, 2], 0)
