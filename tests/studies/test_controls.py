"""Control variates: their means, the tables that they sharpen, and what misuse comes to."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxord as jo
from jaxord._studies.design import Row
from jaxord._studies.tables import Study
from tests.support import KEY, PROBS, SIGMAS, assert_close, joint_table, tolerance

ARM = np.arange(60) % 2
RISKS = np.array([0.08, 0.25])  # One trial in twelve has no event in the first arm.
EFFECT = np.diff(special.logit(RISKS))[0]
MEASURES = ["bias", "model_se", "rmse", "coverage", "rejection_rate"]


def flat(controls):
    return jnp.concatenate([controls.sums, controls.products], axis=-1)


def assert_mean_is_zero(function, tables, dtype):
    """Sums over every sample of independent units, of which each has a table of two variables."""
    cells = [list(np.ndindex(table.shape)) for table in tables]
    samples = np.array(list(itertools.product(*cells)), np.int32)
    probs = functools.reduce(np.multiply.outer, [table.ravel() for table in tables]).ravel()
    values = np.asarray(flat(jax.jit(jax.vmap(function))(samples)), float)
    assert_close(probs @ values, 0, tolerance(dtype, 1e-12, 1e-6))
    assert np.all(values.std(axis=0) > 0) and values.std(axis=0).max() > 0.1


def test_a_regression_s_controls_have_mean_zero_over_all_samples(dtype):
    x = np.array([[[0, 1.5], [0, -1]], [[1, 0.3], [1, 2]]])
    cuts, eta = np.array([-1, 0.5]), x @ [0.7, 0.3]
    probs = np.diff(special.expit(cuts + eta[..., None]), prepend=0, append=1)
    model = jo.regression.cumulative(cuts, eta, 0.5)
    tables = [joint_table(*cluster, 0.5) for cluster in probs]
    assert_mean_is_zero(lambda y: jo.controls(model, y, x), tables, dtype)


@pytest.mark.parametrize("kind", ["copula", "traced copula", "population"])
def test_the_controls_of_rows_have_mean_zero_over_all_samples(kind, dtype):
    table = joint_table(PROBS[1], PROBS[2], 0.5)
    model = jo.GaussianCopula(PROBS[1:], 0.5)
    if kind == "population":
        model, table = jo.population(PROBS[1:], 0.3), np.zeros((3, 4))
        np.add.at(table, tuple(np.asarray(model.rows).T), np.asarray(model.weights))

    def controls(x):
        if kind == "traced copula":
            return jo.controls(jo.GaussianCopula(PROBS[1:], 0.5 + 0.0 * x[0, 0]), x)
        return jo.controls(model, x)

    assert_mean_is_zero(controls, [table, table], dtype)


def survey_with_blanks():
    rng = np.random.default_rng(0)
    answers = np.digitize(rng.normal(size=(80, 1)) + rng.normal(size=(80, 3)), [-0.5, 0.5]) * 1.0
    answers[answers[:, 0] == 2, 1] = np.nan
    return jo.fit(answers, method="tables")


MODELS = {
    "mixed": lambda: jo.GaussianCopula([*PROBS, jo.Poisson(2.0), jo.Normal(50, 10)], 0.4),
    "years": lambda: jo.GaussianCopula(
        [jo.Ordinal(PROBS[1], values=10**6 + np.arange(3)), stats.gamma(4, loc=2019)], 0.5
    ),
    "lognormal": lambda: jo.GaussianCopula([jo.Normal(), stats.lognorm(1.0), *PROBS], 0.3),
    "t": lambda: jo.StudentCopula(PROBS, 0.4, 4.0),
    "mixture": lambda: jo.MixtureCopula(PROBS, 0.4, jo.Mixture.skewed([2, -1, 1])),
    "20 variables": lambda: jo.GaussianCopula([PROBS[2]] * 20, 0.4),
    "500 variables": lambda: jo.FactorCopula([PROBS[2]] * 500, np.full(500, 0.6)),
    "conversion": lambda: jo.binary_conversion(PROBS, 0.1),
    "urn": lambda: jo.urn_ar(PROBS[2], [0.4], 4),
    "blanks": survey_with_blanks,
    "nominal": lambda: jo.regression.baseline_category(
        [0.2, -0.3], np.linspace(-1, 1, 120).reshape(20, 3, 2), 0.4
    ),
}


@pytest.mark.usefixtures("single")
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_has_few_controls_of_mean_zero(name):
    model, origin = MODELS[name](), 1e6 if name == "years" else 0.0

    def replicate(key):
        sample = model.sample(key, () if name == "nominal" else 20)
        return jnp.nanmean(sample[:, 0] - origin), jo.controls(model, sample)

    found = jo.study(KEY, replicate, reps=4000)
    values = np.asarray(flat(found[0][1]), float)
    assert values.shape[1] < 200
    assert np.all(np.abs(values.mean(axis=0)) <= SIGMAS * values.std(axis=0) / 4000**0.5 + 1e-6)
    line = found.summarize().iloc[0]
    assert line["controls"] > 0
    exact = 0.8 if name == "years" else np.mean(np.asarray(model.mean())[..., 0])
    assert abs(line["mean"] - exact) < SIGMAS * line["mean_mcse"]


def log_odds_ratio(xp, first, second):
    """Woolf's estimate and error, from each arm's events. They are infinite for an empty cell."""
    cells = xp.stack([first, 30 - first, second, 30 - second]) * 1.0
    estimate = xp.log(cells[2] / cells[3]) - xp.log(cells[0] / cells[1])
    return {"estimate": estimate, "stderr": xp.sqrt((1 / cells).sum(axis=0))}


def trial(key, shift=0.0, dropout=0.0, leak=0.0, copies=0.0):
    """Each argument misuses the controls in one way, unless it is zero."""
    eta = special.logit(RISKS)[ARM, None]
    y = jo.regression.binary(0.0, eta + shift).sample(key)[:, 0]
    y = jnp.where(copies > 0, jnp.tile(y[:30], 2), y)
    seen = jnp.where((y == 1) & (np.arange(60) < 60 * dropout), np.nan, y)
    controls = jo.controls(jo.regression.binary(0.0, eta), seen, ARM + leak * y)
    return log_odds_ratio(jnp, y[::2].sum(), y[1::2].sum()), controls


@functools.cache
def exact_measures():
    """By enumeration of the trials in which the estimate exists. The others do not reject."""
    events = np.arange(1, 30)
    probs = np.outer(*(stats.binom.pmf(events, 30, risk) for risk in RISKS))
    estimate, stderr = log_odds_ratio(np, *np.meshgrid(events, events, indexing="ij")).values()
    mean = functools.partial(np.average, weights=probs)
    error, z = estimate - EFFECT, stats.norm.ppf(0.975)
    rates = mean(np.abs(error) <= z * stderr), probs[np.abs(estimate) > z * stderr].sum()
    return np.array([mean(error), mean(stderr**2) ** 0.5, mean(error**2) ** 0.5, *rates])


def measures_of(table):
    line = table.iloc[0]
    return line[MEASURES].to_numpy(float), line[[f"{m}_mcse" for m in MEASURES]].to_numpy(float)


def sliced(study, start, size, with_controls=True):
    """The study of some of the replications."""
    outcomes = jax.tree.map(lambda leaf: leaf[start : start + size], study._results[0])
    if not with_controls:
        outcomes = outcomes._replace(result=outcomes.result[0])
    return Study([Row({}, {}, {})], [outcomes], {"estimate": EFFECT})


@pytest.mark.accelerator
def test_sharpened_measures_agree_with_enumeration_although_fits_fail(dtype):
    study = jo.study(KEY, trial, reps=100_000, truth={"estimate": EFFECT})
    table = study.summarize()
    plain = sliced(study, 0, 100_000, with_controls=False).summarize()
    found, errors = measures_of(table)
    assert np.all(np.abs(found - exact_measures()) < SIGMAS * errors)
    assert np.all(errors < 0.85 * measures_of(plain)[1])
    assert table["failed"][0] > 7000
    # The controls add one column, and neither add a line nor rename one.
    assert list(table) == [*plain, "controls"] and table["controls"][0] == 5
    assert list(table["quantity"]) == list(plain["quantity"]) == ["estimate", "stderr"]


@pytest.mark.usefixtures("single")
@pytest.mark.filterwarnings("ignore:The table leaves out")
def test_errors_are_honest_from_100_replications():
    study, keys = jo.study(KEY, trial, reps=100_000), 500
    tables = [sliced(study, 100 * at, 100).summarize() for at in range(keys)]
    found, errors = np.array([measures_of(table) for table in tables]).swapaxes(0, 1)
    covered = np.abs(found - exact_measures()) < 1.96 * errors
    # Without the coverage, which is so near 1 that most studies see at most one miss.
    assert np.all(covered.mean(axis=0)[[0, 1, 2, 4]] > 0.95 - 3.5 * (0.95 * 0.05 / keys) ** 0.5)
    assert np.all(errors.mean(axis=0) < 1.5 * found.std(axis=0))
    assert np.all((found[:, 3:] >= 0) & (found[:, 3:] <= 1))
    assert sliced(study, 0, 99).summarize()["controls"].tolist() == [0, 0]


@pytest.mark.usefixtures("single")
@pytest.mark.filterwarnings("ignore:The table leaves out")
@pytest.mark.every_case
@pytest.mark.parametrize(
    "misuse", [{"shift": 0.1}, {"dropout": 0.1}, {"leak": 0.05}, {"copies": 1.0}], ids=str
)
def test_misuse_gives_the_plain_measures_and_a_warning(misuse):
    design = {name: [misuse.get(name, 0.0)] for name in ("shift", "dropout", "leak", "copies")}
    study = jo.study(KEY, trial, design, reps=4000)
    with pytest.warns(jo.JaxordWarning, match="controls.*standard errors from zero"):
        table = study.summarize({"estimate": EFFECT})
    plain = sliced(study, 0, 4000, with_controls=False).summarize()
    pd.testing.assert_frame_equal(table[list(plain)], plain)
    assert table["controls"].tolist() == [0, 0]


@pytest.mark.usefixtures("single")
@pytest.mark.accelerator
def test_sums_and_checkpoints_give_the_table_of_kept_results(tmp_path):
    run = functools.partial(jo.study, KEY, trial, truth={"estimate": EFFECT})
    expected = run(reps=3001).summarize()
    for keep in (True, False):
        run(reps=1003, keep=keep, checkpoint=tmp_path / str(keep))  # It ends in the midst of folds.
        table = run(reps=3001, keep=keep, checkpoint=tmp_path / str(keep)).summarize()
        pd.testing.assert_frame_equal(table, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.usefixtures("single")
def test_rare_events_and_impossible_values():
    model = jo.GaussianCopula(jo.Binary([0.5, 1e-4]), 0.3)

    def replicate(key, code):
        x = model.sample(key, 20)
        return x.mean(axis=0), jo.controls(model, x.at[0, 0].add(code.astype(int)))

    # The rare event does not occur, so its control is constant and below zero. That is no misuse.
    table = jo.study(KEY, replicate, {"code": [0.0]}, reps=200).summarize()
    assert_close(table["mean"], [0.5, 0], 1e-6)
    with pytest.raises(ValueError, match="which this model cannot draw"):
        jo.study(KEY, replicate, {"code": [9.0]}, reps=200)


@pytest.mark.usefixtures("single")
def test_a_perfect_fit_to_the_few_counts_seen_does_not_pass_for_an_exact_answer():
    model, counts = jo.GaussianCopula(jo.Binary([0.01, 0.01]), 0.0), np.arange(21)

    def cubed_count(key):
        x = model.sample(key, 20)
        return {"estimate": x[:, 0].sum() ** 3.0}, jo.controls(model, x, variables=[0])

    study, exact = jo.study(KEY, cubed_count, reps=30_000), stats.binom.pmf(counts, 20, 0.01)
    lines = pd.concat(sliced(study, 300 * at, 300).summarize() for at in range(100))
    covered = np.abs(lines["mean"] - exact @ counts**3) < 1.96 * lines["mean_mcse"]
    assert covered.mean() > 0.95 - 3.5 * (0.95 * 0.05 / 100) ** 0.5


@pytest.mark.slow
@pytest.mark.usefixtures("single")
def test_the_fall_in_variance_for_a_proportional_odds_trial():
    def ordinal_trial(key):
        arm = (jnp.arange(100) % 2)[:, None] * 1.0
        model = jo.regression.cumulative([-1.0, 1.0], 0.7 * arm)
        y = model.sample(key)
        return jo.analysis.cumulative(y[:, 0], arm, 3), jo.controls(model, y, arm[..., None])

    study = jo.study(KEY, ordinal_trial, reps=10_000)
    plain = jo.summarize(study[0][0].estimate[:, 2], 0.7, study[0][0].stderr[:, 2])
    line = study.summarize([-1, 1, 0.7]).iloc[2]
    for name, fall in {"bias": 1000, "rmse": 30, "rejection_rate": 2.5}.items():
        assert (getattr(plain, f"{name}_mcse") / line[f"{name}_mcse"]) ** 2 > fall
        assert abs(getattr(plain, name) - line[name]) < SIGMAS * getattr(plain, f"{name}_mcse")


def test_covariates_go_by_their_labels_and_text_is_a_factor():
    site, dose = np.array(list("abcabc")), np.array([3.0, 1, 4, 1, 5, 9])
    model, y = jo.regression.binary(0.0, np.zeros((6, 2))), np.eye(6, 2, dtype=int)
    expected = flat(jo.controls(model, y, np.c_[site == "b", site == "c", dose]))
    frame = pd.DataFrame({"site": site, "dose": dose})
    for x in (frame[::-1], {"site": site, "dose": frame["dose"][::-1]}):
        assert_close(flat(jo.controls(model, pd.DataFrame(y), x)), expected, 1e-12)


def test_what_cannot_be_a_sample_of_the_model_is_refused():
    copula, regression = jo.GaussianCopula(PROBS, 0.4), jo.regression.binary(0.0, np.zeros((5, 2)))
    x, y = np.zeros((5, 3), int), np.zeros((5, 2), int)
    for call, message in [
        (lambda: jo.controls(x, copula), "order of the arguments"),
        (lambda: jo.controls(copula, x - 1), "cannot draw"),
        (lambda: jo.controls(copula, x[0]), "one data set"),
        (lambda: jo.controls(copula, x, y), "covariates of a regression"),
        (lambda: jo.controls(copula, x, variables=["age"]), "no variable 'age'"),
        (lambda: jo.controls(regression, y[:4]), "before any rows are dropped"),
        (lambda: jo.controls(regression, y + 2), "codes from 0 to 1"),
        (lambda: jo.controls(regression, y, np.zeros((4, 2, 1))), r"\(5, 2, p\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.usefixtures("single")
def test_a_skewed_ratio_is_covered_as_often_as_without_controls():
    arm, keys = np.arange(100) % 2, 300
    model = jo.regression.binary(0.0, special.logit([0.1, 0.3])[arm, None])

    def risk_ratio(key):
        y = model.sample(key)
        ratio = (y[1::2].sum() + 0.5) / (y[::2].sum() + 0.5)
        return {"estimate": ratio}, jo.controls(model, y, arm)

    exact = 15.5 * stats.binom.pmf(np.arange(51), 50, 0.1) @ (1 / (np.arange(51) + 0.5))
    study = jo.study(KEY, risk_ratio, reps=200 * keys)

    def coverage(with_controls):
        lines = pd.concat(
            sliced(study, 200 * at, 200, with_controls).summarize() for at in range(keys)
        )
        return np.mean(np.abs(lines["mean"] - exact) < 1.96 * lines["mean_mcse"])

    assert coverage(True) > coverage(False) - 0.02 > 0.83
    assert study.summarize()["controls"][0] > 0
