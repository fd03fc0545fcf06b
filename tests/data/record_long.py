"""Records R's fits of real long data, with unequal clusters and shuffled rows, in long.json.

The data are `bacteria` (Menzies School of Health Research, by way of MASS) and `wine` (Randall
1989, by way of ordinal), without some of its ratings.
"""

import subprocess
from pathlib import Path

SCRIPT = """
suppressMessages({library(geepack); library(jsonlite); library(MASS); library(ordinal)})
set.seed(1)
found <- function(b, v) list(estimate = unname(b), stderr = unname(sqrt(diag(v))))
b <- with(bacteria, data.frame(child = ID, week, trt, found = 1 * (y == "y")))
gee <- function(working) {
  fit <- geeglm(found ~ trt * week, binomial, b, id = child, corstr = working,
                waves = as.integer(factor(b$week)), control = geese.control(epsilon = 1e-10))
  c(found(coef(fit), vcov(fit)), joint = anova(fit)[3, 3])
}
w <- wine[-c(1, 2, 11, 30, 31, 32, 65), c("judge", "rating", "temp", "contact")]
flipped <- function(fit, count) {
  signs <- rep(c(1, -1), c(4, count))
  found(signs * coef(fit)[seq_along(signs)], vcov(fit)[seq_along(signs), seq_along(signs)])
}
line <- lm(as.integer(rating) ~ temp * contact, w)
out <- list(
  about = R.version.string, bacteria = b[sample(nrow(b)), ], wine = w[sample(nrow(w)), ],
  exchangeable = gee("exchangeable"), ar1 = gee("ar1"), lm = found(coef(line), vcov(line)),
  clm = flipped(clm(rating ~ temp * contact, data = w, control = list(gradTol = 1e-10)), 3),
  clmm = flipped(clmm(rating ~ temp + contact + (1 | judge), data = w, nAGQ = 21), 2))
rownames(out$bacteria) <- rownames(out$wine) <- NULL
writeLines(toJSON(out, digits = 10, auto_unbox = TRUE, dataframe = "columns"), "long.json")
"""

if __name__ == "__main__":
    subprocess.run(["Rscript", "-e", SCRIPT], check=True, cwd=Path(__file__).parent)
