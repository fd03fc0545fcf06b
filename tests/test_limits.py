"""Input past a stated limit is refused before it can take time or memory.

The cases run as a script, in a process whose memory is capped.
"""

import json
import re
import resource
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxord as jo
from jaxord import analysis
from tests.support import KEY, ROOT, compilations

SPARE_BYTES = 2**30
Y = np.arange(100) % 2
COINS = [[0.5, 0.5]] * 2
CYCLE = {}
CYCLE["self"] = CYCLE


def nested(value, depth=2000):
    for _ in range(depth):
        value = [value]
    return value


def items(count):
    codes = np.random.default_rng(0).integers(0, 3, (300, count))
    return analysis.cfa(codes, np.ones((count, 1), bool))


def load_large(path, start):
    with open(path, "wb") as file:
        file.write(start)
        file.truncate(8 * 2**30)
    return jo.load(path)


# Each case has the limit that its message must name, as the manual must too.
CASES = {
    "categories": ("1,000", lambda: analysis.cumulative(Y, categories=10**9)),
    "some categories": ("1,000", lambda: analysis.cumulative(Y, categories=5000)),
    "polychoric": ("1,000", lambda: jo.polychoric(np.c_[Y, Y], categories=10**9)),
    "cfa": ("250", lambda: items(600)),
    "larger cfa": ("250", lambda: items(2000)),
    "maximize": ("5,000", lambda: analysis.maximize(lambda p: -(p**2), np.ones(20_000))),
    "covariates": ("5,000", lambda: analysis.binary(Y, np.ones((100, 100_000)))),
    "named covariates": ("5,000", lambda: analysis.binary(Y, dict.fromkeys(range(10**5), Y))),
    "occasions": ("5,000", lambda: analysis.binary(np.ones((3, 10**5)), working="ar1")),
    "design": ("1,000,000", lambda: jo.study(KEY, print, dict.fromkeys("abc", range(200)), reps=1)),
    "arrays": ("10,000", lambda: jo.study(KEY, lambda key: [key] * 10**5, reps=1)),
    "result": ("32", lambda: jo.study(KEY, nested, reps=1)),
    "truth": ("32", lambda: jo.study(KEY, jax.random.normal, reps=1, truth=CYCLE)),
    "level": ("32", lambda: jo.study(KEY, print, {"a": [CYCLE]}, reps=1)),
    "margins": ("32", lambda: jo.match(CYCLE, 0.3)),
    "target": ("32", lambda: jo.match(COINS, nested(0.3))),
    "response": ("32", lambda: analysis.binary(nested(1))),
    "table": ("32", lambda: jo.fit(CYCLE)),
    "start": ("32", lambda: analysis.maximize(print, CYCLE)),
}
OTHERS = {
    "wide": ("Transpose it", lambda: analysis.binary(Y, np.ones((100, 4000)))),
    "large file": ("not a model", lambda: load_large("large", b"")),
    "large archive": ("not a model", lambda: load_large("large", b"PK\x03\x04")),
    "endless file": ("not a model", lambda: jo.load("/dev/zero")),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads and caps the address space.")
def test_input_past_a_limit_is_refused_at_once(tmp_path):
    script = f"import sys; sys.path.insert(0, {str(ROOT)!r}); import {__name__} as t; t.main()"
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr
    messages, page = json.loads(run.stdout), (ROOT / "docs/limits.md").read_text("utf-8")
    for name, (limit, _) in CASES.items():
        assert re.search(rf"the limit is {limit}\b", messages[name]), name
        assert f"| {limit} |" in page
    for name, (words, _) in OTHERS.items():
        assert words in messages[name]


def main():
    jo.study(KEY, jax.random.normal, reps=1)  # JAX's threads take their own address space.
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_BYTES,) * 2)
    messages = {}
    with compilations() as compiled:
        for name, (_, call) in (CASES | OTHERS).items():
            with pytest.raises(ValueError) as refusal:
                call()
            messages[name] = str(refusal.value)
    assert not compiled
    print(json.dumps(messages))
