"""Polychoric correlations against R's lavaan, in float64."""

import shutil
import subprocess
import tempfile

import numpy as np

import jaxord as jo
from benchmarks import baseline
from benchmarks.harness import race, row, seconds, speedup

WORK = "`polychoric`, 4,000 rows of 135 six-point items"
SCRIPT = """
suppressMessages(library(lavaan))
x <- read.csv(commandArgs(TRUE)[1], header = FALSE)
elapsed <- system.time(r <- lavCor(x, ordered = names(x)))[["elapsed"]]
cat(elapsed, format(c(r), digits = 10))
"""


def has_lavaan():
    check = ["Rscript", "-e", "library(lavaan)"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


def polychoric():
    data = baseline.sample(np.random.default_rng(0), *baseline.workload(135, 6), 4000)
    (ours,) = race(lambda: jo.polychoric(data), repeats=3)
    if not has_lavaan():
        return [row(WORK, ours, "lavaan", "**skipped**: R with lavaan is not installed")]
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        np.savetxt(file.name, data, "%d", ",")
        output = subprocess.check_output(["Rscript", "-e", SCRIPT, file.name], text=True)
    elapsed, *estimates = map(float, output.split())
    np.testing.assert_allclose(np.ravel(jo.polychoric(data).corr), estimates, rtol=0, atol=1e-4)
    figure = f"{elapsed / ours.first:.1f}x faster"
    return [
        speedup(WORK, ours, "`lavCor`", elapsed, 20),
        row(
            "The same with compilation",
            seconds(ours.first),
            "",
            figure,
            "at least 1x",
            ours.first < elapsed,
        ),
    ]
