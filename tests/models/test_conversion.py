import jax
import numpy as np
import pytest

import jaxord as jo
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

# Kaiser, Träger and Leisch (2011), section 4.3.
KAISER = [[0.05, 0.25, 0.55, 0.15], [0.1, 0.1, 0.1, 0.7], [0.2, 0.15, 0.25, 0.4]]
UPPER = symmetric(0.264983, 0.388381, 0.425721)


def test_bounds_ignore_padding():
    assert_close(jo.binary_conversion_bounds(KAISER)[1], UPPER, 1e-6)
    assert_close(jo.binary_conversion_bounds(padded(KAISER, 6))[1], UPPER, 1e-6)


@pytest.mark.accelerator
def test_samples_hit_the_target(dtype):
    target = symmetric(0.25, -0.2, 0.1)
    probs = [KAISER[0], [0.3, 0, 0.7, 0], KAISER[2]]
    model = jo.binary_conversion(probs, target / [[1, 2, 2], [2, 1, 2], [2, 2, 1]])
    x = np.asarray(model.sample(KEY, N))
    assert_close(model.corr(), (target + np.eye(3)) / 2, tolerance(dtype, 1e-12, 1e-6))
    assert_corr(x, target / 2)
    for column, p in zip(x.T, probs, strict=True):
        assert_shares(column, p)


def test_infeasible_target_gives_the_narrower_bounds():
    with pytest.raises(jo.InfeasibleError, match=r"(?s)to 0\.265.*match\(margins, corr\)"):
        jo.binary_conversion(KAISER, CORR)
    with pytest.warns(jo.RepairWarning):
        model = jo.binary_conversion(KAISER, 0.7, clip=True)
    assert_close(model.corr(), UPPER, 1e-6)
    assert_close(model.info.max_error, 0.7 - 0.264983, 1e-6)
    with pytest.raises(ValueError, match="continuous"):
        jo.binary_conversion([PROBS[0], jo.Normal()], 0.1)


def test_repair_is_reported_on_the_ordinal_scale():
    margins = [[0.25] * 4] * 3  # Each keeps 5/9 of the binary correlation.
    with pytest.warns(jo.RepairWarning, match="indefinite"):
        model = jo.binary_conversion(margins, -0.25, repair="nearest")
    with pytest.raises(jo.InfeasibleError, match="misses a correlation by 0.06481"):
        jo.binary_conversion(margins, -0.25)
    assert_close([model.corr()[0, 1], model.info.max_error], [-5 / 27, 0.25 - 5 / 27], 1e-10)


@pytest.mark.slow
def test_under_jit_and_vmap(single):
    def run(corr):
        model = jo.binary_conversion(KAISER, corr, repair="none")
        return model.info.ok, model.sample(KEY, 5).min()

    ok, least = jax.jit(jax.vmap(run))(np.array([0.2, 0.3]))
    assert ok.tolist() == [True, False]
    assert least[0] >= 0
    assert least[1] == np.iinfo(np.int32).min
