"""The demo: simulates a million respondents to a real 25-item questionnaire."""

import json
import time
from collections.abc import Callable
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo

_RESPONDENTS = 1_000_000
_AGREEMENT = 5e-6


def packaged(name: str) -> Any:
    """Reads one of the JSON files that come with the package."""
    return json.loads(resources.files("jaxord").joinpath(f"_data/{name}.json").read_text("utf-8"))


def timed(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the seconds that a first and a second call take."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], seconds[1]


def _timed(label: str, work: Callable[[], Any]) -> Any:
    result, first, then = timed(work)
    print(f"{label:<32}{then * 1e3:8.1f} ms  (first call, with compilation: {first:.2f} s)")
    return result


def run() -> int:
    """Runs the demo, and returns the exit status: 1 if the match disagrees with GenOrd's."""
    data = packaged("bfi")
    print(f"The bfi questionnaire: {len(data['names'])} six-point items, {data['n']:,} respondents")
    print("(SAPA project; W. Revelle, R package psych)\n")
    items = jo.Ordinal.from_counts(data["counts"], values=data["values"])
    print(f"Device: {jax.devices()[0].device_kind}; JAX {jax.__version__}; {items.probs.dtype}")

    model = _timed("Match all 300 pairs", lambda: jo.match(items, data["corr"]))
    key = jax.random.key(0)
    draws = _timed(
        f"Draw {_RESPONDENTS:,} respondents",
        lambda: model.sample(key, _RESPONDENTS, dtype=jnp.int8),
    )

    x = np.asarray(draws)
    shares = np.stack([np.mean(x == value, axis=0) for value in data["values"][0]], axis=1)
    target = np.array(data["corr"])
    latent_gap = np.asarray(model.latent_corr) - data["genord_latent_corr"]
    gaps = {
        "latent matrix against GenOrd's": latent_gap,
        "exact correlations": np.asarray(model.corr()) - target,
        "sample marginals": shares - np.asarray(items.probs),
        "sample correlations": np.corrcoef(x, rowvar=False) - target,
    }
    print(f"\nLargest error (sampling noise is about {3 * _RESPONDENTS**-0.5:.0e})")
    for label, gap in gaps.items():
        print(f"  {label:<32}{np.abs(gap).max():.1e}")
    if not np.abs(latent_gap).max() <= _AGREEMENT:
        print(f"The latent matrix should agree with GenOrd's to {_AGREEMENT}, and does not.")
        return 1
    return 0
