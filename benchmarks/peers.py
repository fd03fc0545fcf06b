"""The CPU time of peers in R, C and Rust. A peer that is not installed gives `None`."""

import ctypes
import importlib.util
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import cpu_timing

# It runs the call once, which loads its code, and then again and again for a second.
R_SCRIPT = """
given <- jsonlite::fromJSON(commandArgs(TRUE)[1])
suppressMessages(library(given$package, character.only = TRUE))
y <- given$y; x <- given$x
eval(parse(text = given$setup))
code <- parse(text = given$call); result <- eval(code); runs <- 0; start <- proc.time()
while ((spent <- sum((proc.time() - start)[1:2])) < 1) { eval(code); runs <- runs + 1 }
cat(spent / runs)
"""


def r_has(*packages):
    if not shutil.which("Rscript"):
        return False
    check = "; ".join(f'find.package("{package}")' for package in packages)
    return subprocess.run(["Rscript", "-e", check], capture_output=True).returncode == 0


def in_r(package, call, setup="", y=(), x=()):
    """The seconds that a call takes. It and its `setup`, which is not timed, see `y` and `x`."""
    if not r_has(package, "jsonlite"):
        return None
    given = {"package": package, "call": call, "setup": setup}
    given |= {"y": np.asarray(y).tolist(), "x": np.asarray(x).tolist()}
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "script.R"), Path(folder, "given.json")
        script.write_text(R_SCRIPT)
        data.write_text(json.dumps(given))
        return float(subprocess.check_output(["Rscript", script, data]).split()[-1])


def in_c(name, x, expected, reps=20_000):
    """The seconds that a replication of native_fits.c takes.

    Its mean slope and variance must agree with the `expected` ones, which are jaxord's.
    """
    if not shutil.which("cc"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("native_fits.c"), f"{folder}/fits.so"
        flags = ["-O3", "-march=native", "-ffast-math", "-shared", "-fPIC"]
        # Linked apart from -ffast-math, which would otherwise change this process's rounding.
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{folder}/fits.o"], check=True)
        subprocess.run(["cc", "-shared", f"{folder}/fits.o", "-o", built, "-lm"], check=True)
        library = ctypes.CDLL(built)
    fit, columns = getattr(library, name), np.ascontiguousarray(x.T, np.float32)
    fit.restype = ctypes.c_double
    library.seed()
    slope = fit(reps, columns.ctypes) / reps
    variance = ctypes.c_double.in_dll(library, "variances").value / reps
    np.testing.assert_allclose([slope, variance], [expected["slope"], expected["variance"]], 0.03)
    return cpu_timing(lambda: fit(reps, columns.ctypes)).best / reps


def in_mcpower(reps, clusters=None):
    """The seconds for a replication of a logistic regression on two normal covariates.

    It has 200 rows, or else `clusters` of 30 with a random intercept.
    """
    if importlib.util.find_spec("mcpower") is None:
        return None
    from mcpower import MCPower

    model = MCPower("y = a + b + (1|site)" if clusters else "y = a + b", family="logit")
    model.set_effects("a=0.5, b=0.3").set_baseline_probability(0.5)
    if clusters:
        model.set_cluster("site", ICC=0.25, n_clusters=clusters)
    size, nodes = (30 * clusters, 7) if clusters else (200, None)
    quiet = {"progress_callback": False, "verbose": False}
    return cpu_timing(lambda: model.find_power(size, n_sims=reps, agq=nodes, **quiet)).best / reps


def search_in_mcpower(reps):
    """The seconds of its search for a sample size, for a logistic regression on two arms."""
    if importlib.util.find_spec("mcpower") is None:
        return None
    from mcpower import MCPower

    model = MCPower("y = arm", family="logit").set_variable_type("arm=binary")
    model.set_effects("arm=0.7").set_baseline_probability(0.3).set_power(90)
    quiet = {"progress_callback": False, "verbose": False}
    return cpu_timing(
        lambda: model.find_sample_size(from_size=20, to_size=1000, n_sims=reps, **quiet), 0
    ).first
