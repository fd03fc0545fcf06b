"""What a new process waits for, in float32, import aside."""

import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxord as jo
from benchmarks import baseline
from benchmarks.harness import isolated, once, unit
from benchmarks.rows import in_units


def specification():
    key, problem = jax.random.key(0), baseline.workload(3, 5)
    problems = [baseline.workload(d, 3 + d // 3 % 5) for d in range(3, 31, 3)]
    warnings.simplefilter("ignore", jo.RepairWarning)
    return [
        once(lambda: jo.match(*problem, repair="nearest").sample(key, 1000)),
        once(lambda: jo.match(*problem, repair="nearest").sample(key, 1234)),
        once(
            lambda: [jo.match(*p, repair="nearest").sample(key, 100 * len(p[0])) for p in problems]
        ),
    ]


def table():
    x = baseline.sample(np.random.default_rng(0), *baseline.workload(25, 6), 2400)
    return [once(lambda: jo.polychoric(x)), once(lambda: jo.polychoric(x[1:, 1:]))]


def traced_table():
    x = baseline.sample(np.random.default_rng(0), *baseline.workload(10, 6), 200)
    return [once(lambda: jax.jit(lambda x: jo.polychoric(x, categories=6))(x))]


def gradient(in_margins):
    slope = jax.grad(lambda p, r: jo.match(p, r).latent_corr.sum(), (0, 1) if in_margins else 1)
    probs = baseline.workload(3, 5)[0]
    if in_margins:
        return [once(lambda: jax.jit(slope)(probs, 0.3))]
    return [once(lambda: jax.jit(lambda r: slope(probs, r))(0.3))]


def training_step():
    probs, corr = baseline.workload(3, 5)
    x = baseline.sample(np.random.default_rng(0), probs, corr, 64)
    step = jax.value_and_grad(lambda p, r: jo.match(p, r).log_prob(x).sum(), (0, 1))
    return [once(lambda: jax.jit(step)(probs, 0.3))]


def others():
    probs, corr = baseline.workload(3, 5)
    x = baseline.sample(np.random.default_rng(0), probs, corr, 500)
    return [
        once(lambda: jo.Ordinal.from_moments(3.8, 0.9, [1, 2, 3, 4, 5]).probs),
        once(lambda: jo.polychoric_from_table([[40, 10], [15, 35]])),
        once(lambda: jo.fit(x)),
        once(lambda: jo.match(probs, corr, df=4, repair="nearest").sample(jax.random.key(0), 1000)),
    ]


def mixture():
    probs = baseline.workload(3, 5)[0]
    return [
        once(
            lambda: jo.match(probs, 0.3, mixture=jo.Mixture.skewed(1.0)).sample(
                jax.random.key(0), 1000
            )
        )
    ]


def counts():
    model = jo.match(baseline.workload(3, 5)[0], 0.3)
    return [once(lambda: model.sample_counts(jax.random.key(0), 1000))]


def with_unit(name, *arguments):
    """A function's times, each with the unit as this same process then measures it."""
    times, u = globals()[name](*arguments), unit()
    return [(time, u) for time in times]


def median(function, *arguments, runs=1):
    """Each of a function's times with its unit, from the process in which it was the median."""
    found = [isolated(with_unit, function.__name__, *arguments) for _ in range(runs)]
    return [
        sorted(versions, key=lambda pair: pair[0] / pair[1])[runs // 2]
        for versions in zip(*found, strict=True)
    ]


def with_cache():
    with tempfile.TemporaryDirectory() as folder:
        settings = {"JAXORD_CACHE_DIR": folder}
        isolated(specification, settings=settings)
        cached = isolated(specification, settings=settings)[0]
    return [(cached, isolated(unit))]


def first_calls():
    works = [
        ("First `match` of 3 variables and 1,000 rows", 3.5),
        ("Then another `n`", 0.15),
        ("Then ten problems, d = 3 to 30, k = 3 to 7", 6),
        ("The first again, in a new process with the cache", 2),
        ("First `polychoric` of 2,400 x 25", 5),
        ("Then a table with a row and a column fewer", 0.5),
        ("First `jit(polychoric)` of 200 x 10", 7.5),
        ("First `jit(grad(...))` of `match` in the target, d = 3", 8),
        ("The same in the margins too", 6),
        ("First training step through `match` and `log_prob` of 64 rows", None),
        ("First `Ordinal.from_moments`", None),
        ("Then a first `polychoric_from_table`", None),
        ("Then a first `fit` of 500 x 3", None),
        ("Then a first t copula and 1,000 rows", None),
        ("First `match` with a mixture, and 1,000 rows", 8),
        ("First `sample_counts` of a copula, d = 3, k = 5", None),
    ]
    found = [
        *median(specification, runs=3),
        *with_cache(),
        *median(table),
        *median(traced_table),
        *median(gradient, False),
        *median(gradient, True),
        *median(training_step),
        *median(others),
        *median(mixture, runs=3),
        *median(counts),
    ]
    return [in_units(work, *pair, limit) for (work, limit), pair in zip(works, found, strict=True)]


def exact(name):
    """Times `controls` or `outcomes` of a model that has already been built and drawn from."""
    arm = (np.arange(100) % 2)[:, None] * 1.0
    if "copula" in name:
        model = jo.GaussianCopula(*baseline.workload(3, 5))
        sample, x = model.sample(jax.random.key(0), 100), None
    else:
        model = jo.regression.cumulative([-1.0, 1.0], 0.7 * arm * np.ones(3), 0.5)
        sample, x = model.sample(jax.random.key(0)), np.stack([arm] * 3, axis=1)
    jax.block_until_ready(sample)
    if "controls" in name:
        return once(lambda: jo.controls(model, sample, x))
    return once(model.outcomes)


def first_exact():
    names = [
        f"First `{function}` of a {model}"
        for function in ("controls", "outcomes")
        for model in ("copula, d = 3, k = 5", "regression, 100 x 3, k = 3")
    ]
    u = unit()
    return [in_units(name, isolated(exact, name), u) for name in names]


def analyses():
    """A call of each analysis, and the most units that its first call should take."""
    rng, analysis = np.random.default_rng(0), jo.analysis
    x = rng.normal(size=(100, 4, 2))
    y = np.digitize(x[..., 0] + rng.normal(size=(100, 1)) + rng.logistic(size=(100, 4)), [-1, 1])
    rows, events = (y[:, 0], x[:, 0]), y > 0
    items = baseline.sample(rng, *baseline.workload(10, 5, loadings=(0.5, 0.8)), 200)
    mixed = {"random_intercept": True}

    def log_likelihood(b):
        return jax.nn.log_sigmoid(np.where(events[:, 0], 1, -1) * (x[:, 0] @ b))

    def two_tests():
        return [test(y[:30, 0], y[30:, 0]) for test in (analysis.mann_whitney, analysis.t_test)]

    def tested():
        full = analysis.cumulative(*rows)
        full.test("x0", alternative="less"), full.derive(jnp.exp)
        return analysis.likelihood_ratio(full, analysis.cumulative(y[:, 0], x[:, 0, :1]))

    return {
        "`cumulative`": (lambda: analysis.cumulative(*rows), 6),
        "`cumulative` of clusters": (lambda: analysis.cumulative(y, x), 6),
        "exchangeable GEE": (lambda: analysis.binary(events, x, working="exchangeable"), 6),
        "`linear`": (lambda: analysis.linear(*rows), 8),
        "`continuation_ratio`": (lambda: analysis.continuation_ratio(*rows), 8),
        "`adjacent_category`": (lambda: analysis.adjacent_category(*rows), 8),
        "`baseline_category`": (lambda: analysis.baseline_category(*rows), 8),
        "`binary(firth=True)`": (lambda: analysis.binary(events[:, 0], x[:, 0], firth=True), 8),
        "`binary(random_intercept=True)`": (lambda: analysis.binary(events, x, **mixed), 12),
        "`cumulative(random_intercept=True)`": (lambda: analysis.cumulative(y, x, **mixed), 12),
        "`cfa`": (lambda: analysis.cfa(items, np.ones((10, 1), bool)), 20),
        "`mann_whitney` and `t_test`": (two_tests, 6),
        "`maximize`": (lambda: analysis.maximize(log_likelihood, np.zeros(2)), 8),
        "two fits, with `test`, `derive` and `likelihood_ratio`": (tested, None),
    }


def first_analysis(name):
    return once(analyses()[name][0])


def first_fits():
    u = unit()
    return [
        in_units(f"First {name}", isolated(first_analysis, name), u, most)
        for name, (_, most) in analyses().items()
    ]
