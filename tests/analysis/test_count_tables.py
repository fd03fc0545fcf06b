"""A table of counts gives the result of the rows that it counts, and so do rows that we count."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from jaxord._tracing.constants import constant_value
from jaxord.analysis import _run_regression
from tests.support import KEY, assert_close, tolerance

A = jo.analysis
DOSE, SITE = np.array([0.0, 1, 2, 0, 1, 2]), np.array([0.0, 0, 0, 1, 1, 1])
SERIES = np.indices((3, 3)).reshape(2, -1).T
# The fit, its responses, and their number of categories.
FITS = {
    "cumulative": (A.cumulative, np.arange(3), 3),
    "probit, robust": (
        functools.partial(A.cumulative, link="probit", errors="robust"),
        np.arange(3),
        3,
    ),
    "binary": (A.binary, np.arange(2), None),
    "firth": (functools.partial(A.binary, firth=True), np.arange(2), None),
    "linear": (A.linear, np.array([0.0, 1, 5]), None),
    "nominal": (A.baseline_category, np.arange(3), 3),
    "continuation": (A.continuation_ratio, np.arange(3), 3),
    "adjacent": (A.adjacent_category, np.arange(3), 3),
    "clusters": (A.cumulative, SERIES, 3),
    "gee": (
        functools.partial(A.binary, working="exchangeable"),
        np.indices((2, 2, 2)).reshape(3, -1).T,
        None,
    ),
    "random intercept": (functools.partial(A.cumulative, random_intercept=True), SERIES, 3),
}


def problem(name, seed=0):
    fit, responses, categories = FITS[name]
    alike = np.ptp(responses.reshape(len(responses), -1), axis=1) == 0
    table = np.random.default_rng(seed).poisson(5 + 9 * alike, (6, len(responses)))
    table[0, 1] = 0
    row, column = np.repeat(np.indices(table.shape).reshape(2, -1), table.ravel(), axis=1)
    fit = functools.partial(fit, **({"categories": categories} if categories else {}))
    return fit, responses, table, responses[column], {"dose": DOSE[row], "site": SITE[row]}


def assert_same(found, expected, dtype):
    assert found.ok and expected.ok
    for field in ("estimate", "stderr", "p_value"):
        assert_close(getattr(found, field), getattr(expected, field), tolerance(dtype, 1e-7, 3e-4))


@pytest.mark.parametrize("name", FITS)
def test_a_table_gives_the_fit_of_its_rows(name, dtype):
    fit, responses, table, y, x = problem(name)
    by_row = {"dose": DOSE, "site": SITE}
    assert_same(fit(responses, by_row, counts=table), fit(y, x), dtype)
    assert_same(jax.jit(lambda t: fit(responses, by_row, counts=t))(table), fit(y, x), dtype)


@pytest.fixture
def rows_fitted(monkeypatch):
    """How many rows each traced fit was left with."""
    sizes, tabulated = [], _run_regression.tabulated

    def watched(*arguments):
        rows = tabulated(*arguments)
        sizes.append(len(rows.y))
        return rows

    monkeypatch.setattr(_run_regression, "tabulated", watched)
    return sizes


@pytest.mark.parametrize("name", [name for name in FITS if name != "linear"])
def test_rows_with_few_distinct_covariates_are_counted(name, dtype, rows_fitted):
    fit, _, table, y, x = problem(name)
    assert_same(jax.jit(lambda y: fit(y, x))(y), fit(y, x), dtype)
    assert rows_fitted == [table.size, len(y)]


def test_counting_rows_keeps_what_is_missing_separated_or_wrong(rows_fitted):
    fit, _, _, y, x = problem("cumulative")
    x["dose"][:3] = np.nan
    traced = jax.jit(lambda y: fit(y, x))
    gappy = np.where(np.arange(len(y)) % 7 == 0, np.nan, y)
    assert_same(traced(gappy), fit(gappy, x), np.float64)
    assert rows_fitted[0] < len(y) / 2
    assert not traced(np.where(x["site"] > 0, 2.0, np.minimum(y, 1))).ok
    for wrong in (3, -1, 0.5):
        assert not traced(np.where(np.arange(len(y)) == 9, wrong, y * 1.0)).ok


def test_constants_are_known_inside_jit_and_arguments_are_not():
    makers = [
        lambda: jnp.arange(9) % 2,
        lambda: (jnp.arange(9) >= 4).astype(float),
        lambda: (jnp.arange(9) - 4) // 3,
        lambda: jnp.repeat(jnp.array([0.0, 1.0]), 4),
        lambda: jnp.stack([jnp.tile(jnp.arange(3), 2), jnp.ones(6, int)], axis=1)[1:],
        lambda: jnp.where(jnp.arange(6) < 2, 0.5, -0.5)[:, None] * jnp.arange(3)[None],
    ]
    found = []
    jax.make_jaxpr(lambda x: found.extend(constant_value(f()) for f in [*makers, lambda: x + 1]))(1)
    assert found.pop() is None
    for value, make in zip(found, makers, strict=True):
        np.testing.assert_array_equal(value, make(), strict=True)


def test_a_table_with_a_formula_and_as_expected_counts():
    fit, responses, table, y, x = problem("cumulative")
    design = pd.DataFrame({"dose": DOSE, "site": SITE})
    found = fit(responses, "~ dose * site", data=design, counts=table)
    assert_same(found, fit(y, "~ dose * site", data=pd.DataFrame(x)), np.float64)
    model = jo.regression.cumulative([-1.0, 1.0], np.outer(DOSE, [0.4, 0.4]), 0.3)
    rows, probs = model.outcomes()
    assert_close(fit(rows, DOSE, expected_counts=50 * probs).estimate, [-1, 1, 0.4], 1e-8)


def test_the_labels_of_a_crosstab_win():
    fit, responses, _, y, x = problem("cumulative")
    crosstab = pd.crosstab(x["dose"], y).iloc[[2, 0, 1], [1, 2, 0]]
    found = fit(responses, {"dose": DOSE[:3]}, counts=crosstab)
    assert_same(found, fit(y, {"dose": x["dose"]}), np.float64)


def test_a_table_as_it_was_typed():
    fit, responses, table, *_ = problem("cumulative")
    words, sites = ["none", "mild", "severe"], [f"site {name}" for name in "abcdef"]
    typed = pd.DataFrame(table, columns=["None ", "MILD", "severe"]).assign(
        site=sites, notes=np.nan, by="me"
    )
    typed = typed.reindex([5, 4, 9, 3, 2, 1, 0]).iloc[:, ::-1]
    expected = fit(responses, {"site": sites}, counts=table)
    assert_same(fit(words, {"site": sites}, levels=words, counts=typed), expected, np.float64)
    assert_same(fit(words, typed[["site"]], levels=words, counts=typed), expected, np.float64)
    with pytest.raises(ValueError, match="do not match"):
        fit(words, {"site": ["site x", *sites[1:]]}, levels=words, counts=typed)
    frame, doses = pd.DataFrame(table).iloc[::-1], pd.DataFrame({"dose": DOSE})
    assert_same(fit(responses, doses, counts=frame), fit(responses, DOSE, counts=table), np.float64)


def test_labels_that_are_values_win_in_every_form():
    pain, shares = ["none", "mild", "severe"], np.array([[31, 22, 9], [12, 30, 25]])
    table = pd.DataFrame(shares, ["drug", "placebo"], pain).sort_index(axis=1)
    ordered = pd.Categorical(pain, pain, ordered=True)
    expected = A.mann_whitney([0, 1, 2], [0, 1, 2], counts=shares).p_value
    for counts in (table, (table.loc["drug"], table.loc["placebo"])):
        assert A.mann_whitney(ordered, ordered, counts=counts).p_value == expected
    by_value = pd.Series({1: 30, 2: 25, 0: 12})
    assert_close(A.t_test([0, 1, 2], counts=by_value).estimate, 80 / 67, 1e-12)
    assert_close(A.cumulative([0, 1, 2], None, counts=by_value).estimate[0], np.log(12 / 55), 1e-8)

    fit, responses, counts, y, x = problem("cumulative")
    design, expected = {"dose": DOSE, "site": SITE}, fit(y, x)
    crosstab = pd.crosstab([pd.Series(x[name], name=name) for name in x], y)
    assert_same(fit(responses, design, counts=crosstab), expected, np.float64)
    own = crosstab.index.to_frame(index=False)
    assert_same(fit(responses, own, counts=crosstab), expected, np.float64)
    by_site = pd.crosstab(x["site"].astype(int), y)
    assert_same(fit(responses, {"site": [1, 0]}, counts=by_site), fit(y, x["site"]), np.float64)
    with pytest.raises(ValueError, match="default labels"):
        fit(responses[::-1], DOSE, counts=pd.DataFrame(counts))
    with pytest.raises(ValueError, match="alphabetical"):
        fit(responses, [1, 0], counts=table)


def test_a_wrong_table_is_refused():
    fit, responses, table, *_ = problem("cumulative")
    with pytest.raises(ValueError, match="a response for each column"):
        fit(responses[:2], DOSE, counts=table)
    with pytest.raises(ValueError, match="row 0 and column 1"):
        fit(responses, DOSE, counts=table - 1)
    totals = pd.DataFrame([*table, table.sum(axis=0)], [*"abcdef", "Total"])
    with pytest.raises(ValueError, match="sums of the others"):
        fit(responses, {"site": totals.index}, counts=totals)
    assert not jax.jit(lambda t: fit(responses, DOSE, counts=t))(table - 1).ok


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["traced", "concrete"])
def test_two_samples_with_counts_against_scipy(wrap, dtype):
    values, pairs = np.array([0, 1, 2, 7]), np.indices((4, 4)).reshape(2, -1)

    @wrap
    def p_values(table, by_pair):
        apart, together = {"counts": (table[0], table[1])}, {"counts": by_pair}
        return [
            A.mann_whitney(values, values, **apart).p_value,
            A.t_test(values + 10**9, values + 10**9, **apart).p_value,
            A.signed_rank(*pairs, **together).p_value,
            A.t_test(*pairs, paired=True, **together).p_value,
        ]

    for seed in range(20):
        rng = np.random.default_rng(seed)
        table, by_pair = rng.poisson([[1, 9, 4, 3], [5, 5, 5, 0.5]]), rng.poisson(2, 16)
        a, b = (np.repeat(values, row) for row in table)
        x, y = np.repeat(pairs, by_pair, axis=1)
        expected = [
            stats.mannwhitneyu(a, b, method="asymptotic").pvalue,
            stats.ttest_ind(a, b, equal_var=False).pvalue,
            stats.wilcoxon(x, y, correction=True, method="approx").pvalue,
            stats.ttest_rel(x, y).pvalue,
        ]
        assert_close(p_values(table, by_pair), expected, tolerance(dtype, 1e-9, 2e-5))


def test_factor_analysis_of_traced_counts(dtype):
    model = jo.FactorCopula([[0.3, 0.4, 0.3]] * 4, [0.8, 0.7, 0.6, 0.5])
    rows, counts = model.sample_counts(KEY, 900)
    expanded = np.repeat(rows, counts, axis=0)

    @jax.jit
    def analyse(n):
        rows, counts = model.sample_counts(KEY, n)
        fit = A.cfa(rows, [[True]] * 4, categories=3, counts=counts)
        return fit, jo.polychoric(rows, categories=3, counts=counts)

    fit, polychoric = analyse(900.0)
    assert_same(fit, A.cfa(expanded, [[True]] * 4), dtype)
    assert_close(polychoric.corr, jo.polychoric(expanded).corr, tolerance(dtype, 1e-8, 1e-5))
