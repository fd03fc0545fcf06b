"""Writes lavaan.json: a simulated table, and what R's lavaan estimates from it.

Run it from the project's root, with R and lavaan installed.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

SCRIPT = """
library(lavaan)
x <- read.csv(commandArgs(TRUE)[1], header = FALSE, na.strings = "nan")
r <- lavCor(x, ordered = names(x), missing = "pairwise")
fit <- lavCor(na.omit(x), ordered = names(x), se = "robust.sem", output = "fit")
d <- ncol(x)
se <- tail(sqrt(diag(lavInspect(fit, "gamma")) / nobs(fit)), d * (d - 1) / 2)
cat(as.character(packageVersion("lavaan")), "\\n")
for (v in list(c(r), c(lavInspect(fit, "sampstat")$cov), se, lavInspect(fit, "sampstat")$th))
  cat(format(v, digits = 10), "\\n")
"""

rng = np.random.default_rng(3)
loadings = np.array([0.9, 0.8, 0.7, -0.6, 0.97, 0.97])
z = loadings * rng.normal(size=(400, 1)) + np.sqrt(1 - loadings**2) * rng.normal(size=(400, 6))
cuts = [[-0.5], [1.6], [-1, 0, 1], [-0.3, 0.9], [-1.5, -0.5, 0.5, 1.5], [-1.4, -0.4, 0.6, 1.6]]
data = np.stack([np.searchsorted(c, column) for c, column in zip(cuts, z.T, strict=True)], 1) + 1.0
data[1:][rng.random((399, 6)) < 0.03] = np.nan
with tempfile.NamedTemporaryFile(suffix=".csv") as file:
    np.savetxt(file.name, data, "%g", ",")
    version, *lines = subprocess.check_output(
        ["Rscript", "-e", SCRIPT, file.name], text=True
    ).splitlines()
names = ["pairwise_corr", "complete_corr", "complete_stderr", "complete_thresholds"]
record = {
    "about": f"Simulated data (0 is missing), and the estimates of lavaan {version.strip()}.",
    "data": np.nan_to_num(data).astype(int).tolist(),
    **{name: list(map(float, line.split())) for name, line in zip(names, lines, strict=True)},
}
Path("tests/data/lavaan.json").write_text(json.dumps(record, separators=(",", ":")) + "\n")
