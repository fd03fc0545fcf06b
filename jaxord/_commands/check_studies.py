"""The whole studies that `python -m jaxord --check` runs: results, checkpoints and speed."""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxord as jo
from jaxord._commands.demo import timed
from jaxord._runtime.platform import by_platform, on_cpu, platform_name
from jaxord._studies.tables import Study
from jaxord._studies.tallies import Tally

ARM = (np.arange(100) % 2)[:, None] * 1.0
VISITS = np.stack(np.broadcast_arrays(ARM, np.arange(4.0)[None]), axis=2)
_ANSWERS, _LOADING = [0.1, 0.2, 0.4, 0.2, 0.1], 0.7
_STORED = 1000


def trial(key: Array, effect: float = 0.0) -> Any:
    y = jo.regression.cumulative([-1.0, 1.0], effect * ARM).sample(key)
    return jo.analysis.cumulative(y[:, 0], ARM, categories=3)


def gee(key: Array, effect: float = 0.0, errors: Any = None) -> Any:
    y = jo.regression.binary(0.0, effect * ARM - 0.2 * VISITS[..., 1], 0.5).sample(key)
    return jo.analysis.binary(y, VISITS, working="exchangeable", errors=errors)


def one_factor(key: Array) -> Any:
    x = jo.FactorCopula([_ANSWERS] * 10, [_LOADING] * 10).sample(key, 200)
    return jo.analysis.cfa(x, np.ones((10, 1), bool), categories=5)


def two_tests(key: Array) -> Any:
    a, b = jo.GaussianCopula([_ANSWERS] * 2, 0.0).sample(key, 60).T
    return jo.analysis.t_test(a, b), jo.analysis.mann_whitney(a, b)


def _study(replicate: Callable[..., Any], reps: int, **options: Any) -> Study:
    return jo.study(jax.random.key(0), replicate, reps=reps, progress=False, **options)


def size_error(replicate: Callable[..., Any], p_values: Callable[[Any], Any]) -> Any:
    """How far the rejection rate of a true null is from 5%, in standard errors. NaN rejects."""
    found = np.asarray(p_values(_study(replicate, 4000)[0]))
    return (np.mean(~(found >= 0.05), axis=-1) - 0.05) / math.sqrt(0.05 * 0.95 / 4000)


def loading_error() -> Any:
    """How far a factor analysis's mean loadings are from the truth, in standard errors."""
    loadings = np.asarray(_study(one_factor, 400)[0].estimate, float)
    return (loadings.mean(axis=0) - _LOADING) / loadings.std(axis=0) * math.sqrt(len(loadings))


def far_from_zero(key: Array) -> Array:
    return 1000 + jax.random.normal(key)


def _sums(found: Study) -> Tally:
    """What a study's table is made from. The table itself would need pandas."""
    return found._tally(0, None, 0.95)[2]


def summed_error(replicate: Callable[..., Any], reps: int, truth: Any = None) -> Any:
    """The means and SDs that `keep=False` sums on the device, less NumPy's of the kept results.

    Where a series has an SD above 1, as squared errors can, they are in units of that SD.
    """
    summed, kept = (
        _sums(_study(replicate, reps, truth=truth, keep=keep)).columns().mean_and_sd()
        for keep in (False, True)
    )
    return np.subtract(summed, kept) / np.maximum(kept[1], 1)


def controls_error(keep: bool) -> Any:
    """The error of a sharpened mean that the controls explain wholly. The plain one's is 2e-3."""
    model = jo.GaussianCopula([_ANSWERS] * 2, 0.4)

    def mean(key: Array) -> Any:
        x = model.sample(key, 100)
        return x.mean(), jo.controls(model, x)

    found = _study(mean, 2000, keep=keep)
    (means,) = found._sharpened(0, _sums(found), [])
    return means["mean"].mean - 2 if means else math.nan


def power_error() -> float:
    """The error of `solve_power`, in standard errors. A z test has 80% power at 1.96 + 0.8416."""
    found = jo.solve_power(
        jax.random.key(0), lambda key, shift: shift + jax.random.normal(key) > 1.96, (0.0, 9.0)
    )
    return (found.value - 2.8016) / (found.interval[1] - found.interval[0]) * 2 * 1.96


def stored_study(reps: int, path: str | None) -> list[float]:
    """Runs a small study with a checkpoint at `path`, and returns its results.

    Each process matches its own model, which an accelerator may round differently.
    """
    model = jo.match([_ANSWERS] * 3, 0.4)
    found = _study(lambda key: model.sample(key, 50).mean(), reps, checkpoint=path)
    return list(np.asarray(found[0]).tolist())


def resumed_error() -> float:
    """The share of results that differ once a second process has extended a checkpoint."""
    with tempfile.TemporaryDirectory() as path:
        stored_study(_STORED, path)
        before = set(Path(path).rglob("part-*"))
        # A TPU serves one process at a time.
        found = _in_new_process(stored_study, 2 * _STORED, path, cpu=platform_name() == "tpu")
        added = set(Path(path).rglob("part-*")) - before
    if min(int(part.name.split("-")[1]) for part in added) != _STORED:
        raise RuntimeError("The second process computed stored replications again.")
    return float(np.mean(~np.isclose(found, stored_study(2 * _STORED, None))))


def speeds() -> dict[str, float]:
    """Replications a second, once compiled, with the host's share of the work."""
    reps = by_platform(cpu=50_000, accelerator=2_000_000)
    runs = {
        "Proportional odds, n = 100": (trial, reps, True),
        "The same with keep=False": (trial, reps, False),
        "Exchangeable GEE, 100 x 4": (gee, reps // 2, True),
        "CFA, 200 x 10": (one_factor, reps // 50, True),
        "t and Mann-Whitney tests, 60 and 60": (two_tests, reps, True),
        "One normal draw, with keep=False": (far_from_zero, 500 * reps, False),
    }
    return {
        name: count / timed(functools.partial(_study, replicate, count, keep=keep))[2]
        for name, (replicate, count, keep) in runs.items()
    }


def print_speeds() -> None:
    """Prints the speed of studies on this device, beside that on its host's CPU."""
    here = speeds()
    on_a_cpu = here if on_cpu() else _in_new_process(speeds, cpu=True)
    print(f"\n| {'Replications a second':<40} | {'This device':>13} | {'Its CPU':>13} |")
    print(f"|{'-' * 42}|{'-' * 14}:|{'-' * 14}:|")
    for name, speed in here.items():
        print(f"| {name:<40} | {speed:>13,.0f} | {on_a_cpu[name]:>13,.0f} |")


def _in_new_process(function: Callable[..., Any], *arguments: object, cpu: bool) -> Any:
    """Calls a function of this module in a new process, and returns its result through JSON."""
    call = f"{function.__name__}(*{arguments!r})"
    code = f"import json, {__name__} as check; print(json.dumps(check.{call}))"
    settings = {
        "JAX_ENABLE_X64": str(int(jax.config.jax_enable_x64)),  # type: ignore[attr-defined]
        "JAXORD_CACHE_DIR": "",  # Compiling is part of what is checked.
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # This process has most of the memory.
    }
    environment = os.environ | settings | ({"JAX_PLATFORMS": "cpu"} if cpu else {})
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    return json.loads(output.splitlines()[-1])
