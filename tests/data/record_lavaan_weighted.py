"""Records lavaan's weighted polychoric correlations of a simulated table. Needs R with lavaan."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import baseline

SCRIPT = """
suppressMessages(library(lavaan))
x <- read.csv(commandArgs(TRUE)[1], header = FALSE)
fit <- lavaan("V1 ~~ V2 + V3 + V4; V2 ~~ V3 + V4; V3 ~~ V4", x, ordered = names(x)[1:4],
              sampling.weights = "V5", auto.th = TRUE, estimator = "ULS", do.fit = FALSE)
r <- lavInspect(fit, "sampstat")$cov[names(x)[1:4], names(x)[1:4]]
cat(as.character(packageVersion("lavaan")), format(r[lower.tri(r)], digits = 10))
"""

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    data = baseline.sample(rng, *baseline.workload(4, 4), 300)
    weights = np.round(rng.uniform(0.2, 2, 300) * (1 + (data[:, 0] == data[:, 1])), 3)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        np.savetxt(file.name, np.c_[data, weights], "%g", ",")
        version, *corr = subprocess.check_output(
            ["Rscript", "-e", SCRIPT, file.name], text=True
        ).split()
    recorded = {
        "lavaan": version,
        "data": data.tolist(),
        "weights": weights.tolist(),
        "corr": list(map(float, corr)),
    }
    Path(__file__).with_name("lavaan_weighted.json").write_text(json.dumps(recorded) + "\n")
