"""Values at the limits of a float type."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from jaxord._margins.reading import read_margins
from tests.support import CORR, KEY, PROBS, assert_close


@pytest.mark.parametrize(
    "build",
    [
        lambda: jo.Normal(1e8, 1),
        lambda: stats.gamma(2, loc=-1e7),
        lambda: jo.Ordinal([0.2, 0.8], [20_000_000, 20_000_001]),
    ],
)
def test_values_that_float32_merges_are_refused(build, dtype):
    if dtype == np.float64:
        assert len(read_margins([build()])) == 1
    else:
        with pytest.raises(ValueError, match="'far' varies too little.*float64"):
            read_margins({"near": [0.5, 0.5], "far": build()})


def test_observed_values_are_kept_beside_their_roundings(single):
    with pytest.warns(jo.JaxordWarning, match="to_frame restores them"):
        read_margins([jo.Empirical(47.6 + np.arange(50) * 1e-6)])


def test_large_values_that_float32_holds_are_not(single):
    years = jo.Ordinal([0.5, 0.5], [1_000_000, 1_000_001])
    assert len(read_margins([years, jo.Ordinal([1.0], [0.1]), jo.Normal(1e4, 1)])) == 3


@pytest.mark.parametrize("unit", [1e-25, 1e20])
def test_the_unit_of_the_scores_does_not_matter(unit, single):
    margins = [jo.Ordinal(probs, unit * np.arange(len(probs))) for probs in PROBS]
    assert_close(jo.latent_corr(margins, CORR), baseline.latent_corr(PROBS, CORR), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-25, 1e20])
def test_nor_does_it_matter_to_an_exact_sample(unit, single):
    margins = [jo.Ordinal(probs, unit * np.arange(len(probs))) for probs in PROBS]
    x = jo.match(margins, CORR).sample_exact(KEY, 1000)
    assert_close(np.corrcoef(np.asarray(x, float), rowvar=False), CORR, 0.005)


def test_a_narrow_float_type_may_not_merge_counts():
    with pytest.raises(ValueError, match="bfloat16 cannot hold"):
        jo.GaussianCopula(jo.Poisson(300.0), 0.0).sample(KEY, 5, dtype=jnp.bfloat16)
    model = jo.match(PROBS, CORR)
    narrow = model.sample(KEY, np.array([5]), dtype=jnp.bfloat16)
    np.testing.assert_array_equal(narrow.astype(int), model.sample(KEY, 5))
