"""Binomial quantiles and multinomial draws, against SciPy's distributions."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxord._numerics.multinomial import binomial_quantile, multinomial
from tests.support import KEY, SIGMAS, tolerance


def test_each_quantile_is_that_of_the_binomial(dtype):
    """The count at `z` is right if `Phi(z)` lies in that count's step of the true CDF."""
    rng = np.random.default_rng(0)
    trials = np.exp(rng.uniform(0, np.log(1e7), 400_000)).astype(np.int32)
    means = np.where(
        trials % 2, np.exp(rng.uniform(-14, 16, len(trials))), rng.uniform(0, 60, len(trials))
    )
    chance = np.minimum(means / trials, rng.uniform(0.3, 0.7, len(trials)).clip(max=0.5))
    z, chance = rng.uniform(-5.5, 5.5, len(trials)).astype(dtype), chance.astype(dtype)
    counts = np.asarray(jax.jit(binomial_quantile)(z, trials, chance))
    law, wanted = stats.binom(trials, chance.astype(float)), stats.norm.cdf(z.astype(float))
    missed = np.maximum(law.cdf(counts - 1) - wanted, wanted - law.cdf(counts))
    # A float32 mean is rounded, which moves it by this many standard deviations.
    rounding = np.finfo(dtype).eps * law.std()
    assert np.all(missed < tolerance(dtype, 1e-6, 5e-6) + rounding)
    in_tail = (z > 3) & ((z < 4.5) | (law.mean() < 10))  # Rare events need a relative error.
    assert np.all((law.sf(counts) < 1.02 * (1 - wanted))[in_tail])
    assert np.all((law.sf(counts - 1) > 0.98 * (1 - wanted))[in_tail])


@pytest.mark.parametrize(
    ("cells", "trials"), [(6, 10**7), (2, 1), (32, 350), (70, 40), (1100, 10**9)]
)
def test_counts_add_up_and_have_the_multinomial_law(cells, trials, dtype):
    rng, reps = np.random.default_rng(cells), 2_000_000 // max(cells, 50)
    probs = rng.dirichlet(np.full(cells, 2.0))
    if cells > 2:
        probs[[1, -1]] = 0.3 / trials, 0
    probs = (probs / probs.sum()).astype(dtype)
    weights = np.tile(probs[:, None], reps)
    counts = np.asarray(multinomial(KEY, np.full(reps, trials, np.int32), weights)).astype(np.int64)
    probs = probs.astype(float) / probs.sum(dtype=float)
    assert np.all(counts.sum(axis=0) == trials) and counts.min() >= 0
    assert not counts[probs == 0].any()
    counts, probs = counts[probs > 0], probs[probs > 0, None]
    law = stats.binom(trials, probs)
    uniform = law.cdf(counts) - rng.random(counts.shape) * law.pmf(counts)
    assert stats.kstest(uniform, "uniform", axis=1).pvalue.min() > 1e-3 / cells
    scores = (counts - law.mean()) / law.std()
    pearson = np.sum((counts - law.mean()) ** 2 / law.mean(), axis=0)
    assert abs(pearson.mean() - (len(probs) - 1)) <= SIGMAS * pearson.std() / reps**0.5 + 1e-9
    odds = np.sqrt(probs / (1 - probs))[:, 0]
    products = scores[0] * scores[1:] + odds[0] * odds[1:, None]
    assert np.all(abs(products.mean(axis=1)) <= SIGMAS * products.std(axis=1) / reps**0.5 + 1e-9)
