"""Every public function that takes data or parameters, with a small valid call."""

import functools

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pandas as pd

import jaxord as jo
import jaxord.numpyro
from tests.contract.arguments import (
    CASE,
    KNOWN_OCCASION,
    KNOWN_TERM,
    KNOWN_VARIABLE,
    OCCASION,
    OTHER_ROW,
    ROW,
    TERM,
    VARIABLE,
    WORDS,
    Answers,
    Fixed,
    Measurements,
    Parameter,
    Probabilities,
    Symmetric,
    Weights,
)
from tests.contract.entries import Entry
from tests.support import KEY

_rng = np.random.default_rng(0)
_DOSE = _rng.normal(size=(120, 3))
_LATENT = _DOSE + _rng.normal(size=(120, 1)) + _rng.logistic(size=(120, 3))
_GRADES, _EVENTS = np.digitize(_LATENT, [-1, 1]), (_LATENT > 0) * 1
_ITEMS = np.digitize(_rng.normal(size=(120, 1)) + _rng.normal(size=(120, 4)), [-0.6, 0.6])
_COUNTS = _rng.integers(1, 4, 120)
_PROBS = np.array([[0.25, 0.45, 0.3], [0.52, 0.21, 0.27], [0.2, 0.15, 0.65]])
_CORR = np.array([[1, 0.4, 0.1], [0.4, 1, 0.25], [0.1, 0.25, 1]])

MARGINS, CORR = Probabilities(_PROBS, VARIABLE, None), Symmetric(_CORR, VARIABLE)
LOADINGS = Parameter([0.8, 0.5, 0.3], VARIABLE, beyond=1.5)
SCORES = Parameter([1, 2, 4], beyond=5)
RATES = Parameter([1, 0.5, 2], VARIABLE, beyond=-1)
SHARES = Parameter([0.3, 0.5, 0.6], VARIABLE, beyond=1.5)
RHO = Parameter(0.4, beyond=1.5)
ETA, CUTS = Parameter(_DOSE[:4], CASE, OCCASION), Parameter([-1, 0.5])
LATENT = Symmetric(_CORR, OCCASION)
ROWS = Answers(_GRADES[:20], CASE, KNOWN_VARIABLE)
VISITS = Answers(_GRADES[:20], CASE, KNOWN_OCCASION)
ITEMS = Answers(_ITEMS, ROW, VARIABLE)
EVENT, GRADE = Answers(_EVENTS[:, 0], ROW), Answers(_GRADES[:, 0], ROW)
X = Measurements(_DOSE[:, :2], ROW, TERM)
FREQUENCIES, SAMPLING_WEIGHTS = Weights(_COUNTS), Weights(_COUNTS, sampling=True)

TERMS = TERM.labels(2)
FORMULA = "~ `term 0` * `term 1`"
RESULTS = ("DerivedFit", "FactorFit", "LikelihoodFit", "RegressionFit", "TTest")

SEARCH = {"traced": "It is a search, whose result's shape depends on the values."}
STEPS = {"gradient": "Its results are discrete. See test_gradients_through_draws.py."}


def named_margins():
    items = zip(KNOWN_VARIABLE.labels(3), _PROBS, strict=True)
    return {name: jo.Ordinal(probs, labels=WORDS) for name, probs in items}


def gaussian(latent=_CORR):
    return jo.GaussianCopula(named_margins(), latent)


def student():
    return jo.StudentCopula(named_margins(), _CORR, 5.0)


def one_factor(loadings=LOADINGS.value):
    return jo.FactorCopula(named_margins(), loadings)


def trial(cuts=CUTS.value):
    eta = pd.DataFrame(_DOSE[:20], columns=KNOWN_OCCASION.labels(3))
    return jo.regression.cumulative(cuts, eta, 0.4)


def key_for(x):
    """One key, but a traced one if `x` is, since a study refuses a key that is plainly fixed."""
    return jax.random.fold_in(KEY, x[0, 0] > 99 if isinstance(x, jax.core.Tracer) else 0)


def shares(model):
    return {"probs": model.probs(), "latent": model.latent_corr, "ok": model.info.ok}


def drawn_family(name, eta=ETA, intercepts=CUTS):
    build = getattr(jo.regression, name)
    return Entry(
        f"regression.{name}",
        lambda **arguments: shares(build(**arguments)),
        eta=eta,
        intercepts=intercepts,
        latent_corr=LATENT,
    )


def fitted(method):
    def call(data, **options):
        model = jo.fit(data, method=method, **options)
        return {"estimate": model.corr(), "var": model.var()}

    return Entry(f"fit, {method}", call, data=ITEMS, weights=SAMPLING_WEIGHTS, exempt=SEARCH)


def fitted_family(name, exempt=None):
    separated = np.digitize(_DOSE[:, 0], [-1, 1])
    return Entry(
        f"analysis.{name}",
        y=GRADE,
        x=X,
        counts=FREQUENCIES,
        when_traced={"categories": 3},
        fails_with=[{"y": separated}, {"y": GRADE.with_entry(3)}],
        exempt=exempt,
    )


def table_of(data):
    return (
        dict(zip(TERMS, np.asanyarray(data).T, strict=True))
        if isinstance(data, list | np.ndarray)
        else data
    )


def by_dose(fit):
    return lambda y, dose, **options: fit(y, {"dose": dose}, **options)


def long_predictor(x, coefs):
    return jo.regression.linear_predictor(
        "~ `term 0` + `term 1`", dict(zip(TERMS, x.T, strict=True)), coefs, occasions=3
    )


def measured(**arguments):
    summary = jo.summarize(**arguments)
    return summary.bias, summary.bias_mcse, summary.rmse, summary.model_se, summary.coverage


def framed(samples):
    return jo.to_frame(gaussian(), samples).apply(lambda column: column.cat.codes).to_numpy()


@functools.cache
def first_fit():
    """Made by the first eager call, so that only what follows the fit is traced."""
    return jax.device_get(jo.analysis.binary(EVENT.value, pd.DataFrame(X.value, columns=TERMS)))


def fit_of_terms():
    return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), first_fit())


def poisson_regression(y, x, **weights):
    return jo.analysis.maximize(
        lambda b: y * (b[0] + b[1] * x) - jnp.exp(b[0] + b[1] * x), [0.0, 0.0], **weights
    )


def against_no_covariates(y, x, **options):
    fits = (jo.analysis.binary(y, covariates, **options) for covariates in (x, None))
    return jo.analysis.likelihood_ratio(*fits)


def rebuilt(free):
    with jax.ensure_compile_time_eval():
        params, build = jo.unconstrain(gaussian())
    return build(jax.tree.map(lambda leaf: leaf + free, params))


TABLE = [
    # Margins.
    Entry("Ordinal", probs=MARGINS, values=SCORES),
    Entry("Ordinal.from_counts", counts=Parameter(40 * _PROBS, VARIABLE, None, beyond=-1)),
    Entry(
        "Ordinal.from_cumulative",
        cumulative=Parameter([[0.1, 0.5, 0.7], [0.3, 0.4, 0.9]], VARIABLE, None, beyond=50),
    ),
    Entry(
        "Ordinal.from_thresholds",
        thresholds=Parameter([[-1, 0, 1], [0, 1, 2]], VARIABLE, None, beyond=-3),
    ),
    Entry(
        "Ordinal.from_cumulative_logits",
        logits=Parameter([[-1, 0, 1], [0, 1, 2]], VARIABLE, None, beyond=-3),
    ),
    Entry(
        "Ordinal.from_moments",
        mean=Parameter([2.2, 2.6, 3], VARIABLE, beyond=5),
        sd=Parameter([0.9, 1.1, 1.2], VARIABLE, beyond=3),
        values=SCORES,
    ),
    Entry("Binary", p=SHARES),
    Entry("Binary.from_logits", logits=Parameter([-1, 0.5, 2], VARIABLE)),
    Entry("Normal", loc=Parameter([50, 27, 3], VARIABLE), scale=RATES),
    Entry("Poisson", rate=RATES, zero_inflation=SHARES, max_count=20),
    Entry(
        "NegativeBinomial",
        mean=RATES,
        dispersion=Parameter(SHARES.value, VARIABLE, beyond=-1),
        max_count=60,
    ),
    Entry(
        "Continuous",
        lambda scale: jo.Continuous(lambda p: scale * jax.scipy.special.logit(p)),
        scale=Parameter(2, beyond=-1),
    ),
    Entry(
        "Empirical",
        observations=Measurements(_DOSE[:20, 0], ROW),
        exempt={"empty rows": "It refuses missing values."},
    ),
    # Matching and models.
    Entry("match", margins=MARGINS, corr=CORR, fails_with=[{"corr": CORR.with_entry(0.99)}]),
    Entry("latent_corr", margins=MARGINS, corr=CORR),
    Entry("implied_corr", margins=MARGINS, latent_corr=CORR),
    Entry("corr_bounds", margins=MARGINS),
    Entry("nearest_corr", matrix=Symmetric(2.4 * _CORR - 1.4 * np.eye(3), VARIABLE, None)),
    Entry("corr_from_joint_probs", joint=Symmetric(0.25 + _CORR / 4, VARIABLE, beyond=0.6)),
    Entry("corr_from_odds_ratios", p=SHARES, odds_ratios=Symmetric(6 * _CORR, VARIABLE, -1)),
    Entry("GaussianCopula", margins=MARGINS, latent_corr=CORR),
    Entry("StudentCopula", margins=MARGINS, latent_corr=CORR, df=Parameter(5, beyond=-1)),
    Entry(
        "Mixture",
        weights=Parameter([0.7, 0.3], beyond=-1),
        means=Parameter([0, 1.5]),
        scales=Parameter([1, 2], beyond=-1),
    ),
    Entry("Mixture.skewed", skewness=Parameter(1.5, beyond=5)),
    Entry(
        "MixtureCopula",
        lambda margins, latent_corr, skewness: jo.MixtureCopula(
            margins, latent_corr, jo.Mixture.skewed(skewness)
        ),
        margins=MARGINS,
        latent_corr=CORR,
        skewness=Parameter([1, -0.5, 2], VARIABLE, beyond=5),
    ),
    Entry(
        "MixtureCopula.log_prob",
        lambda x, skewness: jo.MixtureCopula(
            named_margins(), _CORR, jo.Mixture.skewed(skewness)
        ).log_prob(x, draws=256),
        covers=["StudentCopula.log_prob"],
        x=ROWS,
        skewness=Parameter(1.5, beyond=5),
    ),
    Entry("FactorCopula", margins=MARGINS, loadings=LOADINGS),
    Entry(
        "match_factor",
        margins=MARGINS,
        corr=Symmetric(0.3 * _CORR + 0.2 + 0.5 * np.eye(3), VARIABLE),
        rank=1,
        tolerance=0.1,
        exempt={"gradient": "It has none, and raises to say so."},
    ),
    Entry("population", margins=MARGINS, corr=CORR, exempt=SEARCH),
    Entry("binary_conversion", margins=MARGINS, corr=CORR),
    Entry("binary_conversion_bounds", margins=MARGINS),
    Entry(
        "urn_ar", probs=Probabilities(_PROBS[0]), coefs=Parameter([0.4, 0.2], beyond=1), length=3
    ),
    Entry("urn_exchangeable", probs=Probabilities(_PROBS[0]), corr=RHO, length=3),
    Entry("unconstrain", rebuilt, free=Parameter(0.2)),
    # What models make of data.
    Entry(
        "to_frame",
        framed,
        samples=Fixed(ROWS.value, CASE, KNOWN_VARIABLE),
        exempt={"traced": "Its result is a data frame."},
    ),
    Entry("GaussianCopula.log_prob", lambda x, rho: gaussian(rho).log_prob(x), x=ROWS, rho=RHO),
    Entry(
        "GaussianCopula.pairwise_log_prob",
        lambda x, rho: gaussian(rho).pairwise_log_prob(x),
        covers=[f"{kind}Copula.pairwise_log_prob" for kind in ("Factor", "Student", "Mixture")],
        x=ROWS,
        rho=RHO,
    ),
    Entry(
        "GaussianCopula.latent_bounds",
        lambda x: jnp.clip(jnp.stack(gaussian().latent_bounds(x)), -9, 9),
        covers=[
            "FactorCopula.latent_bounds",
            "StudentCopula.latent_bounds",
            "MixtureCopula.latent_bounds",
        ],
        x=ROWS,
    ),
    Entry(
        "GaussianCopula.from_latent",
        lambda z: jo.GaussianCopula(jo.Normal([1, 2], 3), 0.3).from_latent(z),
        covers=[
            "FactorCopula.from_latent",
            "StudentCopula.from_latent",
            "MixtureCopula.from_latent",
        ],
        z=Parameter([-1, 0.5]),
    ),
    Entry(
        "FactorCopula.log_prob",
        lambda x, rho: one_factor(rho * jnp.ones(3)).log_prob(x),
        x=ROWS,
        rho=RHO,
    ),
    Entry(
        "GaussianCopula.sample_conditional",
        lambda x: gaussian().sample_conditional(key_for(x), x),
        x=ROWS,
    ),
    Entry(
        "FactorCopula.sample_conditional",
        lambda x: one_factor().sample_conditional(key_for(x), x),
        x=ROWS,
    ),
    Entry(
        "GaussianCopula.sample_relaxed",
        lambda rho, temperature: gaussian(rho).sample_relaxed(KEY, 5, temperature=temperature),
        rho=RHO,
        temperature=Parameter(0.3, beyond=-1),
        covers=[
            "FactorCopula.sample_relaxed",
            "StudentCopula.sample_relaxed",
            "MixtureCopula.sample_relaxed",
        ],
    ),
    Entry(
        "AutoregressiveUrn.log_prob",
        lambda x, rho: jo.urn_ar(jo.Ordinal(_PROBS[0], labels=WORDS), [rho], 3).log_prob(x),
        x=VISITS,
        rho=RHO,
        exempt={"labels": "An urn has no names. It refuses occasions that are out of order."},
    ),
    Entry(
        "ExchangeableUrn.log_prob",
        lambda x, rho: jo.urn_exchangeable(jo.Ordinal(_PROBS[0], labels=WORDS), rho, 3).log_prob(x),
        x=VISITS,
        rho=RHO,
    ),
    Entry(
        "controls", lambda x: jo.controls(gaussian(), x), x=Answers(_GRADES, ROW, KNOWN_VARIABLE)
    ),
    Entry(
        "numpyro.distribution",
        lambda x: jaxord.numpyro.distribution(gaussian(), likelihood="pairwise").log_prob(x),
        x=ROWS,
    ),
    # Regression models.
    drawn_family("binary", intercepts=Parameter([-1, 0, 0.5], OCCASION)),
    drawn_family("cumulative", intercepts=Parameter([-1, 0.5], beyond=-2)),
    drawn_family("continuation_ratio"),
    drawn_family("adjacent_category"),
    drawn_family("baseline_category", Parameter(_DOSE[:8].reshape(4, 3, 2))),
    Entry(
        "regression.cumulative, targets and missed visits",
        lambda **arguments: shares(jo.regression.cumulative(**arguments)),
        eta=Parameter(ETA.value / 4, CASE, OCCASION),
        intercepts=Parameter([[-1, 0.5], [-0.5, 1], [0, 0.8]], OCCASION, None),
        corr=LATENT,
        observed=Fixed(np.arange(12).reshape(4, 3) % 5 > 0, CASE, OCCASION),
    ),
    Entry("RegressionModel.log_prob", lambda y, cuts: trial(cuts).log_prob(y), y=VISITS, cuts=CUTS),
    Entry(
        "RegressionModel.pairwise_log_prob",
        lambda y, cuts: trial(cuts).pairwise_log_prob(y),
        y=VISITS,
        cuts=CUTS,
    ),
    Entry(
        "controls, regression",
        lambda sample, x: jo.controls(trial(), sample, x),
        sample=Answers(_GRADES[:20], None, KNOWN_OCCASION),
        x=Measurements(_DOSE[20:40, 0], None),
    ),
    Entry(
        "RegressionModel.from_errors",
        lambda errors: trial().from_errors(errors),
        errors=Parameter(_LATENT[:20], None, KNOWN_OCCASION),
        exempt=STEPS,
    ),
    Entry(
        "regression.linear_predictor",
        lambda coefs: long_predictor(_DOSE[:6, :2], coefs),
        coefs=Parameter([0.5, -1], KNOWN_TERM),
    ),
    # Estimation.
    *map(fitted, ["match", "polychoric"]),  # The slow methods read their table as these do.
    Entry("polychoric", data=ITEMS, counts=FREQUENCIES, when_traced={"categories": 3}),
    Entry(
        "polychoric_from_table",
        counts=Parameter([[30, 10, 5], [15, 25, 9], [4, 12, 20]], beyond=-1),
    ),
    # Analyses.
    Entry(
        "analysis.binary",
        y=EVENT,
        x=X,
        counts=FREQUENCIES,
        fails_with=[{"y": (_DOSE[:, 0] > 0) * 1}, {"y": EVENT.with_entry(2)}],
    ),
    Entry(
        "analysis.binary, clusters",
        by_dose(jo.analysis.binary),
        y=Answers(_EVENTS, ROW, KNOWN_OCCASION),
        dose=Measurements(_DOSE, ROW, KNOWN_OCCASION),
        sampling_weights=SAMPLING_WEIGHTS,
        working="ar1",
    ),
    Entry(
        "analysis.binary, Firth",
        y=EVENT,
        x=X,
        counts=FREQUENCIES,
        firth=True,
        exempt={"sampling weights": "It refuses them."},
    ),
    *map(fitted_family, ["cumulative", "continuation_ratio", "adjacent_category"]),
    fitted_family(
        "baseline_category",
        exempt={
            "text": "Its categories have no order, and its estimates bear their labels.",
            "missing codes": "Without an order, no answer is a category like any other.",
        },
    ),
    Entry(
        "analysis.cumulative, random intercept",
        by_dose(jo.analysis.cumulative),
        y=Answers(_GRADES[:40], ROW, KNOWN_OCCASION),
        dose=Measurements(_DOSE[:40], ROW, KNOWN_OCCASION),
        counts=Weights(_COUNTS[:40]),
        random_intercept=True,
        nodes=7,
        when_traced={"categories": 3},
    ),
    Entry("analysis.linear", y=Measurements(_LATENT[:, 0], ROW), x=X, counts=FREQUENCIES),
    Entry(
        "analysis.cfa",
        data=ITEMS,
        pattern=Fixed(np.ones((4, 1), bool), VARIABLE, None),
        counts=FREQUENCIES,
        when_traced={"categories": 3},
    ),
    Entry(
        "analysis.maximize",
        poisson_regression,
        y=Fixed(_GRADES[:, 0], ROW),
        x=Parameter(_DOSE[:, 0], ROW),
        counts=FREQUENCIES,
        exempt={"labels": "The data are inside the user's function, so the units go by position."},
    ),
    Entry(
        "analysis.likelihood_ratio",
        against_no_covariates,
        y=Fixed(EVENT.value, ROW),
        x=Parameter(X.value, ROW, TERM),
        counts=FREQUENCIES,
    ),
    Entry(
        "Analysis.test",
        lambda **arguments: fit_of_terms().test(TERMS, **arguments),
        covers=[f"{name}.test" for name in RESULTS],
        null=Parameter([0.6, -0.2], KNOWN_TERM),
        df=Parameter(8, beyond=-1),
    ),
    Entry(
        "Analysis.derive",
        lambda dose: fit_of_terms().derive(lambda b: jax.nn.sigmoid(b[0] + b[1] * dose), null=0.5),
        covers=[f"{name}.derive" for name in RESULTS],
        dose=Parameter([0, 0.5]),
    ),
    Entry(
        "Analysis.conf_int",
        lambda level: fit_of_terms().conf_int(level),
        covers=[f"{name}.conf_int" for name in RESULTS],
        level=Parameter(0.9, beyond=95),
    ),
    Entry(
        "analysis.cumulative, formula",
        lambda y, data, **options: jo.analysis.cumulative(
            y, FORMULA, data=table_of(data), **options
        ),
        y=GRADE,
        data=Fixed(_DOSE[:, :2], ROW, KNOWN_TERM),
        counts=FREQUENCIES,
        when_traced={"categories": 3},
    ),
    Entry("analysis.mann_whitney", a=GRADE, b=Answers(_ITEMS[:50, 0], OTHER_ROW)),
    Entry("analysis.signed_rank", a=GRADE, b=Answers(_GRADES[:, 1], ROW)),
    Entry("analysis.t_test", a=GRADE, b=Answers(_ITEMS[:50, 0], OTHER_ROW)),
    Entry(
        "analysis.t_test, pairs",
        a=Measurements(_DOSE[:, 0], ROW),
        b=Measurements(_DOSE[:, 1], ROW),
        paired=True,
    ),
    Entry(
        "summarize",
        measured,
        estimates=Measurements(_DOSE, ROW, TERM),
        truth=Parameter([0.1, 0, -0.2], TERM),
        stderr=Measurements(1 + _LATENT**2 / 9, ROW, TERM),
    ),
    # Normal probabilities and structures.
    Entry(
        "bvn_cdf", h=Parameter([0, 1, -1], VARIABLE), k=Parameter([2, 0.5, 0], VARIABLE), rho=SHARES
    ),
    Entry(
        "bvn_logcdf",
        h=Parameter([0, 1, -1], VARIABLE),
        k=Parameter([2, 0.5, 0], VARIABLE),
        rho=SHARES,
    ),
    Entry(
        "mvn_logcdf",
        corr=CORR,
        upper=Parameter([0, 1, 0.5], VARIABLE),
        lower=Parameter([-1, -2, -3], VARIABLE),
    ),
    Entry("structures.exchangeable", d=3, rho=RHO),
    Entry("structures.ar1", d=3, rho=RHO),
    Entry("structures.toeplitz", lambda rho: jo.structures.toeplitz([1, rho, 0.1]), rho=RHO),
    Entry("structures.factor", loadings=LOADINGS),
    Entry("structures.from_vector", v=Parameter([0.5, -1, 2])),
    Entry("structures.block", sizes=Fixed([2, 4, 3], VARIABLE), within=SHARES, between=CORR),
]

# The reasons why the other names have no entry. A key holds patterns, with spaces between them.
EXEMPT = {
    "*.sample *.sample_counts *.sample_exact stream": "They take a key and sizes, but no data.",
    "*.corr *.pair_probs": "They take only a kind of correlation, or the names of variables.",
    "StudentCopula.sample_conditional MixtureCopula.sample_conditional": "They only raise.",
    "save load": "They take a model and a path. tests/compat has their round trips.",
    "study monte_carlo solve_power Study.summarize": (
        "They take a function, or its results. The study rule runs every entry through their "
        "engine, and tests/studies has their designs and truths."
    ),
    "*.to_frame": "They take only the level, which they hand to conf_int.",
    "plot.*": "They return axes and no numbers. tests/test_plot.py reads what they draw.",
}
