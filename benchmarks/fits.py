"""One replication of a study against its rivals: tuned C, MCPower, R, statsmodels and SciPy.

Times are of the CPU. Ours, in float32, and those of C and MCPower include drawing the data.
"""

import jax
import numpy as np
from scipy import stats

from benchmarks import fit_cases
from benchmarks.fit_cases import ANSWERS, CASES, SITES, TWO, VISITS
from benchmarks.harness import Timing, cpu_timing, isolated
from benchmarks.peers import in_c, in_mcpower, in_r
from benchmarks.rows import contest, cost

# Turns clusters, with their two covariates, into the long data that R takes.
LONG = "id <- factor(c(t(row(y)))); y <- c(t(y)); a <- c(t(x[, , 1])); b <- c(t(x[, , 2]))"


def sample(name):
    return jax.device_get(CASES[name]().draw(jax.random.key(0)))


def against(title, ours, rivals, marks=None):
    timing = Timing(ours["compilation"] + ours["seconds"], ours["seconds"])
    return contest(f"A replication: {title}", timing, rivals, 1, "replications", marks)


def odds_rivals(y):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    def in_statsmodels():
        return OrderedModel(y[:, 0], TWO, distr="logit").fit(method="bfgs", disp=False)

    return {
        "`lrm.fit`": in_r("rms", "lrm.fit(x, y)", y=y[:, 0], x=TWO),
        "`polr`": in_r("MASS", "polr(factor(y) ~ x, Hess = TRUE)", y=y[:, 0], x=TWO),
        "statsmodels": cpu_timing(in_statsmodels).best,
    }


def gee_rivals(y):
    import statsmodels.api as sm

    def in_statsmodels():
        x, clusters = sm.add_constant(VISITS.reshape(-1, 2)), np.arange(400) // 4
        kinds = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
        return sm.GEE(y.ravel(), x, clusters, **kinds).fit()

    options = 'id = id, family = binomial(), corstr = "exchangeable"'
    calls = {
        "`geese.fit`": f"geese.fit(cbind(1, a, b), y, {options})",
        "`geeglm`": f"geeglm(y ~ a + b, {options})",
    }
    rivals = {name: in_r("geepack", call, LONG, y, VISITS) for name, call in calls.items()}
    return rivals | {"statsmodels": cpu_timing(in_statsmodels).best}


def logistic_rivals(data):
    return {
        "MCPower": in_mcpower(30_000),
        "`glm.fit`": in_r("stats", "glm.fit(cbind(1, x), y, family = binomial())", "", *data),
    }


def fits():
    rows, marks = [], {"`polr`": 70, "`geeglm`": 40, "MCPower": 2}
    for name, title, packages in [
        ("proportional_odds", "proportional odds, 188 rows, 2 covariates", odds_rivals),
        ("gee", "exchangeable GEE, 100 x 4", gee_rivals),
        ("logistic", "logistic, 200 rows, 2 redrawn covariates", logistic_rivals),
    ]:
        ours = isolated(fit_cases.measure, name)
        rivals = {"tuned C": in_c(name, TWO, ours), **packages(sample(name))}
        rows += against(title, ours, rivals, marks)
    return rows


def mixed_fits():
    clmm = "clmm(factor(y) ~ a + b + (1 | id), nAGQ = 7)"
    glmer = "glmer(y ~ a + b + (1 | id), family = binomial, nAGQ = 7)"
    marks = {"`clmm`": 250, "`glmer`": 250, "MCPower": 3}
    return [
        *against(
            "cumulative with a random intercept, 100 x 4, 7 nodes",
            isolated(fit_cases.measure, "mixed_odds"),
            {"`clmm`": in_r("ordinal", clmm, LONG, sample("mixed_odds"), VISITS)},
            marks,
        ),
        *against(
            "logistic with a random intercept, 20 x 30, 7 nodes",
            isolated(fit_cases.measure, "mixed_logistic"),
            {
                "`glmer`": in_r("lme4", glmer, LONG, sample("mixed_logistic"), SITES),
                "MCPower": in_mcpower(500, clusters=20),
            },
            marks,
        ),
    ]


def corrected_errors():
    """What the default errors of clusters cost, beside the plain sandwich."""
    rows = []
    for name, work in (("gee", "exchangeable GEE"), ("sandwich", "proportional odds")):
        plain, ours = (
            isolated(fit_cases.measure, x)["seconds"] for x in (name, f"corrected_{name}")
        )
        rows.append(
            cost(
                f"A replication with corrected errors: {work}, 100 x 4",
                ours,
                '`errors="robust"`',
                plain,
                1.5,
            )
        )
    return rows


def two_tests_in_scipy(reps=10_000):
    """SciPy tests all the replications in one call."""
    a, b = np.split(np.random.default_rng(0).choice(5, (reps, 120), p=ANSWERS), [30], axis=1)

    def both():
        return stats.mannwhitneyu(a, b, axis=1), stats.ttest_ind(a, b, axis=1, equal_var=False)

    return cpu_timing(both).best / reps


def other_analyses():
    robcov = "robcov(lrm(y ~ a + b, x = TRUE, y = TRUE), id)"
    items = 'items <- data.frame(y); model <- paste("f =~", paste(names(items), collapse = "+"))'
    cfa = "cfa(model, items, ordered = TRUE, std.lv = TRUE)"
    tests = "wilcox.test(y[1:30], y[-(1:30)], exact = FALSE); t.test(y[1:30], y[-(1:30)])"
    return [
        *against(
            "ordinal sandwich, 100 x 4",
            isolated(fit_cases.measure, "sandwich"),
            {"`lrm`, `robcov`": in_r("rms", robcov, LONG, sample("sandwich"), VISITS)},
        ),
        *against(
            "`cfa`, 200 x 10",
            isolated(fit_cases.measure, "cfa"),
            {"lavaan": in_r("lavaan", cfa, items, sample("cfa"))},
            {"lavaan": 50},
        ),
        *against(
            "Mann-Whitney and Welch, 30 and 90",
            isolated(fit_cases.measure, "two_tests"),
            {
                "SciPy, on a batch": two_tests_in_scipy(),
                "R": in_r("stats", tests, y=sample("two_tests")[:, 0]),
            },
        ),
    ]
