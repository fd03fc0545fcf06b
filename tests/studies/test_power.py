import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxord as jo
from jaxord._studies.power_search import Search
from tests.support import KEY, SIGMAS, compilations, load

pytestmark = pytest.mark.usefixtures("single")
NEEDED = stats.norm.isf(0.025) + stats.norm.ppf(0.8)


def z_test(key, effect, n=100):
    return jnp.abs(effect * n**0.5 + jax.random.normal(key)) > 1.959964


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.accelerator
def test_an_effect_takes_one_program(sign):
    with compilations() as compiled:
        found = jo.solve_power(KEY, z_test, tuple(sorted((0.0, sign * 3.0))))
    assert sum("run_batch" in name for name in compiled) <= 1
    low, high = found.interval
    assert abs(found.value - sign * NEEDED / 10) < SIGMAS * (high - low) / 3.92 < 0.01
    assert found.powers[np.abs(found.values).argmin()] == pytest.approx(0.05, abs=0.01)


def test_a_sample_size_takes_few():
    found = jo.solve_power(KEY, lambda key, n: z_test(key, 0.1, n), (10, 100_000), step=4)
    assert found.value % 4 == 0 and len(found.values) <= 5
    assert found.interval[0] <= (NEEDED / 0.1) ** 2 <= found.interval[1] < 1.1 * found.interval[0]


def two_sided(z):
    return special.ndtr(z - 1.959964) + special.ndtr(-z - 1.959964)


# Each has its curve, bounds, step, power and replications, and whether the interval is exact.
CURVES = {
    "an effect": (two_sided, (0.0, 10.0), None, 0.8, 2000, True),
    "a ceiling": (lambda e: 0.85 * two_sided(e), (0.0, 10.0), None, 0.8, 10_000, True),
    "a hump": (lambda e: two_sided(2 * e) * special.ndtr(4 - e), (0.0, 9.0), None, 0.8, 2000, True),
    "stairs": (lambda e: two_sided(np.floor(4 * e) / 4), (0.0, 10.0), None, 0.8, 1000, False),
    "nearly 1": (two_sided, (0.0, 10.0), None, 0.999, 1000, False),
    "a size": (lambda n: two_sided(0.04 * n**0.5), (10, 100_000), 1, 0.8, 2000, True),
    "a size, capped": (lambda n: 0.85 * two_sided(0.2 * n**0.5), (20, 5000), 2, 0.8, 2000, False),
    "a step in size": (lambda n: np.where(n > 137, 0.95, 0.3), (10, 1000), 1, 0.8, 2000, False),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_interval_covers(name):
    """The search alone, on known curves, so that hundreds of searches are quick."""
    curve, bounds, step, power, reps, is_exact = CURVES[name]
    rng, runs, covered, tries = np.random.default_rng(0), 400, 0, []
    for run in range(runs):
        scale, search = rng.uniform(0.8, 1.25), Search(*bounds, step, power, reps)
        shared = np.sort(rng.random(reps))
        while (value := search.next_value()) is not None:
            # Sizes share their keys, but not always their draws.
            chance, is_shared = curve(scale * value), not step or run % 2
            count = np.searchsorted(shared, chance) if is_shared else rng.binomial(reps, chance)
            search.powers[value] = count / reps
        grid = np.linspace(*bounds, 1001)
        above = grid[np.argmax(curve(scale * grid) >= power)]
        truth = optimize.bisect(lambda x, s=scale: curve(s * x) - power, bounds[0], above)
        low, _, high = search.answer(search.crossing())
        covered += low <= truth <= high
        tries.append(len(search.powers))
    limit = SIGMAS * (0.05 * 0.95 / runs) ** 0.5
    assert 0.95 - limit < covered / runs < (0.95 + limit if is_exact else 1.01)
    assert name != "a size" or np.quantile(tries, 0.9) <= 5


def test_a_ceiling_and_a_falling_size():
    def capped(key, effect):
        first, second = jax.random.split(key)
        return (effect + jax.random.normal(first) > 1.96) & (jax.random.uniform(second) < 0.85)

    found = jo.solve_power(KEY, capped, (0.0, 10.0))
    assert abs(found.value - 3.525) < SIGMAS * np.ptp(found.interval) / 3.92 < 0.3
    with pytest.raises(ValueError, match="levels off"):
        jo.solve_power(KEY, capped, (0.0, 20.0), power=0.9)
    falling = jo.solve_power(
        KEY, lambda key, m: 5 - 0.5 * m + jax.random.normal(key) > 1.96, (1, 400)
    )
    assert falling.value == 4


def wald_test(key, log_odds_ratio, other=None):
    arm = np.arange(60) % 2
    y = jax.random.bernoulli(key, jax.nn.sigmoid(special.logit(0.3) + log_odds_ratio * arm))
    return jo.analysis.binary(y, {"arm": arm} | (other or {})).p_value[-1] < 0.05


@pytest.mark.usefixtures("optimised")
def test_a_power_that_separation_brings_down_again():
    found = jo.solve_power(KEY, wald_test, (0.0, 5.0))
    assert abs(found.value - 1.48) < 0.04
    # At 5, the treated arm has nothing but events with this chance.
    assert abs(found.failed[-1] - special.expit(special.logit(0.3) + 5) ** 30) < SIGMAS * 0.005
    with pytest.raises(ValueError, match="falls.*because fits fail.*nearer to zero"):
        jo.solve_power(KEY, wald_test, (2.0, 6.0))
    with pytest.raises(ValueError, match="100% of the replications failed.*collinear"):
        jo.solve_power(KEY, lambda k, b: wald_test(k, b, {"again": np.arange(60) % 2}), (0.0, 3.0))


def test_a_power_that_jumps():
    found = jo.solve_power(KEY, lambda key, n: jax.random.uniform(key) + n > 7, (1, 12), reps=50)
    assert (found.value, found.interval) == (7, (6, 7))


def test_bad_bounds_and_functions():
    for function, between, message in [
        (z_test, (0.0, 0.1), "do not hold the answer.*at 0.1.*above"),
        (z_test, (0.5, 0.9), "do not hold the answer.*at 0.5.*below"),
        (lambda key, n: z_test(key, 0.1, n), (10, 100), "do not hold the answer.*at 100"),
        (z_test, (1.0, 0.0), "a lower and a higher"),
        (lambda key, x: jax.random.uniform(key), (0.0, 1.0), "whether the test rejected"),
    ]:
        with pytest.raises(ValueError, match=message):
            jo.solve_power(KEY, function, between)


@pytest.mark.slow
def test_the_two_arm_trial_agrees_with_whitehead(optimised):
    given = load("analysis")["whitehead"]
    cuts = special.logit(np.cumsum(given["average_probs"])[:-1])

    def rejects(key, n):
        arm = (jnp.arange(n) % 2)[:, None] - 0.5
        y = jo.regression.cumulative(cuts, np.log(given["odds_ratio"]) * arm, 0.0).sample(key)
        return jo.analysis.cumulative(y[:, 0], arm, 5).p_value[-1] < 0.05

    found = jo.solve_power(KEY, rejects, (20, 5000), power=given["power"], step=2)
    assert abs(found.value / given["n"] - 1) < 0.05 and len(found.values) <= 5
