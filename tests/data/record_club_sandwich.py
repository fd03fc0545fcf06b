"""Records clubSandwich's tests of unequal clusters from inference.json, in club_sandwich.json."""

import subprocess
from pathlib import Path

SCRIPT = """
suppressMessages({library(clubSandwich); library(jsonlite)})
d <- data.frame(fromJSON("inference.json")$data)
d <- d[rep(0:9, 12) < 3 + (d$id - 1) %% 8, ]
d$ward <- factor(d$id)
tests <- function(fit) with(coef_test(fit, vcov = "CR2", cluster = d$id),
                            list(stderr = SE, df = df_Satt, p_value = p_Satt))
out <- list(about = paste(R.version.string, "clubSandwich", packageVersion("clubSandwich")),
            linear = tests(lm(score ~ dose + site + arm, d)),
            binary = tests(glm(event ~ dose + site + arm, binomial, d, epsilon = 1e-14)),
            wards = tests(lm(score ~ dose + ward, d)))
writeLines(toJSON(out, digits = 12, auto_unbox = TRUE), "club_sandwich.json")
"""

if __name__ == "__main__":
    subprocess.run(["Rscript", "-e", SCRIPT], check=True, cwd=Path(__file__).parent)
