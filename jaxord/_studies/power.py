"""Searching for the sample size, or the effect, that gives a power."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxord._base.errors import read_count, warn
from jaxord._base.notes import Note
from jaxord._base.placement import is_eager
from jaxord._numerics.keys import check_key
from jaxord._runtime.platform import on_the_platform_of_its_mesh
from jaxord._studies.design import read_design
from jaxord._studies.engine.jobs import Job
from jaxord._studies.engine.running import Engine
from jaxord._studies.failures import Health, cause_of_failure, health_of, report_data_warnings
from jaxord._studies.power_search import Crossing, Search
from jaxord._studies.results import KeptResults
from jaxord._studies.row_function import RowFunction, trace_rows, untraced
from jaxord._studies.study import make_jobs

_ONE_BOOLEAN = (
    "replicate must return one boolean that says whether the test rejected, such as "
    "fit.p_value[-1] < 0.05."
)


@dataclasses.dataclass(frozen=True, repr=False)
class PowerSearch:
    """What `solve_power` returns.

    Attributes:
        value: The sample size, rounded up to a multiple of `step`; or the effect.
        interval: A 95% interval for it, which allows for the Monte Carlo error. It ends at a
            bound if `reps` are too few to tell the power there from the one that is wanted.
        values: The values that were tried, in increasing order.
        powers: The share of replications that rejected at each.
        power: The power that was asked for.
        reps: The number of replications at each value.
        failed: The share of replications at each value that held a failed fit or an invalid
            model, or returned NaN.

    Examples:
        >>> def z_test(key, shift):
        ...     return shift + jax.random.normal(key) > 1.96
        >>> found = jo.solve_power(jax.random.key(0), z_test, (0.0, 9.0))
        >>> round(found.value, 1)
        2.8
    """

    value: float
    interval: tuple[float, float]
    values: np.ndarray
    powers: np.ndarray
    power: float
    reps: int
    failed: np.ndarray = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"PowerSearch(power {self.power:g} at {self.value:.4g}; 95% interval {low:.4g} to "
            f"{high:.4g}; {len(self.values)} values tried)"
        )


@on_the_platform_of_its_mesh
def solve_power(
    key: Array,
    replicate: Callable[[Array, Any], Any],
    between: tuple[float, float],
    *,
    power: float = 0.8,
    reps: int = 10_000,
    step: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> PowerSearch:
    """Finds the sample size, or the effect, at which a test has a given power.

    Every value is tried on the same keys. A sample size usually takes three to five tries. With
    float bounds they share one compilation, and otherwise each has its own. It is a search, so it
    does not work under `jit`.

    Args:
        key: A JAX random key.
        replicate: Says, from a key and a value, whether the test rejected. A failed fit has a NaN
            p-value, so `p_value < 0.05` counts it as not rejecting.
        between: Bounds for the answer. Two integers seek a size, which is a Python integer. Floats
            seek a value that is traced: an effect, or with `step` a size for `sample_counts`. If
            the power crosses its target more than once, the answer is the crossing nearest to zero.
        power: The chance of rejecting that is wanted.
        reps: The number of replications at each value.
        step: Sizes are multiples of this, such as 2 for two equal arms. With integer bounds it
            is 1 by default.
        mesh: As for `monte_carlo`.
        progress: As for `monte_carlo`.

    Returns:
        The value, with an interval and the powers that were measured on the way.

    Raises:
        ValueError: If the bounds do not hold the answer. The message says what shape was seen.

    Examples:
        >>> def z_test(key, effect):
        ...     return effect * 10 + jax.random.normal(key) > 1.96
        >>> round(jo.solve_power(jax.random.key(0), z_test, (0.0, 1.0)).value, 2)
        0.28
    """
    key, reps = check_key(key), read_count("reps", reps, 20)
    if not is_eager(key):
        raise ValueError("solve_power is a search. Call it outside jit, vmap and grad.")
    if not 0 < power < 1:
        raise ValueError(f"power is {power}, but must lie between 0 and 1, as 0.8 does.")
    low, high, step, is_traced = _read_bounds(between, step)
    search = Search(low, high, step, power, reps)
    trials = _Trials(key, replicate, is_traced, reps, mesh, progress)
    while (value := search.next_value()) is not None:
        search.powers[value] = trials.power_at(value)
    values = sorted(search.powers)
    report_data_warnings(
        [trials.healths[value] for value in values], [f" at {v:g}" for v in values]
    )
    if (crossing := search.crossing()) is None:
        raise ValueError(_explain_no_answer(search, trials))
    low, value, high = search.answer(crossing)
    _check_crossing(search, crossing, value, trials)
    powers, failed = (np.array([at[v] for v in values]) for at in (search.powers, trials.failed))
    return PowerSearch(value, (low, high), np.array(values), powers, power, reps, failed)


@dataclasses.dataclass
class _Trials:
    """Runs the user's function at one value after another, and remembers what failed."""

    key: Array
    replicate: Callable[[Array, Any], Any]
    is_traced: bool
    reps: int
    mesh: Mesh | None
    progress: bool | None
    healths: dict[float, Health] = dataclasses.field(default_factory=dict)
    failed: dict[float, float] = dataclasses.field(default_factory=dict)
    _functions: list[RowFunction] = dataclasses.field(default_factory=list)

    def power_at(self, value: float) -> float:
        """Runs all the replications at one value, and returns the share that rejected."""
        rows = read_design({"value": [self._given(value)]})
        if not self._functions or not self.is_traced:
            self._functions = trace_rows(
                lambda key, value: self.replicate(key, value), self.key, rows
            )
            _check_one_value(self._functions[0].snapshot.outputs.result)
        jobs: list[Job] = make_jobs(self.key, self._plain, rows, self._functions, self.reps)
        Engine(self.key, jobs, self.mesh).run(self.progress, None)
        results = jobs[0].results
        assert isinstance(results, KeptResults)
        result, notes = results.outcomes()
        is_invalid = notes & np.uint32(Note.INVALID_MODEL) != 0
        rejected = np.where(is_invalid, np.nan, result.astype(float).ravel())
        if not np.isin(rejected[~np.isnan(rejected)], (0, 1)).all():
            raise ValueError(_ONE_BOOLEAN)
        self.healths[value] = health_of(results)
        has_failed_fit = notes & np.uint32(Note.FAILED_FIT) != 0
        self.failed[value] = float(np.mean(np.isnan(rejected) | has_failed_fit))
        return float(np.mean(rejected == 1))

    def _given(self, value: float) -> float:
        return float(value) if self.is_traced else value

    def _plain(self, key: Array, value: float) -> object:
        return untraced(self.replicate)(key, self._given(value))

    def failures_at(self, value: float) -> str:
        """Two sentences on how many replications failed at a value, and why."""

        def rerun(number: int) -> object:
            return self._plain(jax.random.fold_in(self.key, number), value)

        cause = cause_of_failure(self.healths[value], rerun)
        return f"At {value:g}, {self.failed[value]:.0%} of the replications failed. {cause}"


def _check_one_value(shapes: Any) -> None:
    if math.prod(getattr(shapes, "shape", (0,))) != 1:
        raise ValueError(_ONE_BOOLEAN)


def _explain_no_answer(search: Search, trials: _Trials) -> str:
    """The message for a power that never crosses its target, with advice that suits its shape."""
    powers = search.powers
    noise = 2 / math.sqrt(search.reps)  # At least four standard errors of a power.
    is_short = powers[search.low] < search.power
    # The value whose power came nearest to the target. A bound stands for it if it is as good.
    best = (max if is_short else min)(sorted(powers), key=powers.__getitem__)
    best_bound = min((search.high, search.low), key=lambda v: abs(powers[v] - powers[best]))
    if abs(powers[best_bound] - powers[best]) <= noise:
        best = best_bound

    seen = f"the power is {powers[best]:.3f} at {best:g}, and {search.power:g} is wanted."
    shortfall = search.power - powers[best]
    if is_short and trials.failed[best] > min(0.5, shortfall / 2 + 0.05):
        return f"No value tried has enough power: {seen} {trials.failures_at(best)}"

    plateau = [value for value in sorted(powers) if abs(powers[value] - powers[best]) <= noise / 4]
    is_wide = np.ptp(plateau) >= (search.high - search.low) / 2
    another = "Change the design, or the power that is wanted."
    if best != best_bound:
        turn = "rises and then falls" if is_short else "falls and then rises"
        advice = f"That is its extreme, for it {turn}. {another}"
    elif np.ptp([*powers.values()]) == 0:
        advice = "It is the same at every value tried. Widen between=, or check the function."
    elif is_short and len(plateau) < len(powers) and is_wide:
        advice = f"It levels off there, from {plateau[0]:g} to {plateau[-1]:g}. {another}"
    else:
        advice = f"Widen between=, {'above' if best == search.high else 'below'} that bound."
    return f"The bounds do not hold the answer: {seen} {advice}"


def _check_crossing(search: Search, crossing: Crossing, value: float, trials: _Trials) -> None:
    """Raises if failed fits make the crossing. Warns if they shape it, or if there is another."""
    nearest = min(search.powers, key=lambda tried: abs(tried - value))
    failed, peak = trials.failed[nearest], max(search.powers, key=search.powers.__getitem__)
    falls_from_zero = crossing.direction * value < 0
    others = [each for each in search.crossings() if each.is_closed and each != crossing]
    if falls_from_zero and failed > trials.failed[peak] + (1 - search.power) / 4:
        failures = trials.failures_at(nearest)
        raise ValueError(
            f"The power falls to {search.power:g} at {value:.4g} because fits fail there, and a "
            f"failed fit does not reject. It is {search.powers[peak]:.3f} at {peak:g}, so the "
            f"value that you want is probably nearer to zero: widen between=. {failures}"
        )
    if failed > 0.5:
        warn(f"Failed fits, which do not reject, shape this answer. {trials.failures_at(nearest)}")
    elif others and search.low < 0 < search.high:
        ends = sorted(others[0].values)
        warn(
            f"The power also crosses {search.power:g} between {ends[0]:.4g} and {ends[-1]:.4g}. "
            "Narrow between= to the side that you want."
        )


def _read_bounds(between: Any, step: int | None) -> tuple[float, float, int | None, bool]:
    """The bounds, the step, and whether values are traced. Sizes are multiples of the step."""
    bounds: list[Any] = [0, 0]  # Anything but a pair is refused below, as an empty range.
    if np.shape(between) == (2,) and np.isfinite(between).all():
        bounds = [np.asarray(bound).item() for bound in between]
    low, high = bounds
    whole = all(isinstance(bound, numbers.Integral) for bound in bounds)
    if whole or step is not None:
        if isinstance(step, float) and step.is_integer():  # As is natural beside float bounds.
            step = int(step)
        step = 1 if step is None else read_count("step", step, 1)
        low, high = max(step, math.ceil(low / step) * step), int(high // step) * step
    if not low < high:
        raise ValueError(
            f"between is {between!r}. Give a lower and a higher bound: for a size, with two "
            "multiples of step from one to the other; or floats for an effect."
        )
    if step and not whole and high > 2**24 and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError("In float32 a traced size is exact up to 16,777,216. Lower between=.")
    return (low, high, step, not whole) if step else (float(low), float(high), None, True)
