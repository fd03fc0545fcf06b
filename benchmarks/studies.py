"""Monte Carlo studies, in JAX's default float32."""

import tempfile
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxord as jo
from benchmarks import baseline, numpy_samplers
from benchmarks.harness import ROOT, Timing, cpu_timing, isolated, measured, once, race
from benchmarks.peers import in_c, in_r, search_in_mcpower
from benchmarks.rows import contest, cost, memory, row, seconds, speedup, two_digits
from jaxord._studies import monte_carlo
from jaxord._studies.checkpoints.checkpoint import Checkpoint

N, D, REPS, LOOPED = 200, 10, 100_000, 10_000
CRITICAL = stats.t.isf(0.025, N - 2)


def rejects(x, xp=jnp):
    """The t test of the first two variables' correlation."""
    r = xp.corrcoef(x[:, 0], x[:, 1])[0, 1]
    return r**2 * (N - 2) > CRITICAL**2 * (1 - r**2)


def null_model():
    probs, corr = baseline.workload(D, 5, loadings=(0.2, 0.6))
    corr[0, 1] = corr[1, 0] = 0
    return probs, jo.match(probs, corr, repair="nearest")


def all_reject(x):
    """`rejects` in NumPy, for the rows of many samples at once."""
    a, b = (x[:, j].reshape(-1, N).astype(np.float32) for j in (0, 1))
    a, b = a - a.mean(1, keepdims=True), b - b.mean(1, keepdims=True)
    squared = np.sum(a * b, 1) ** 2 / (np.sum(a * a, 1) * np.sum(b * b, 1))
    return squared * (N - 2) > CRITICAL**2 * (1 - squared)


def power():
    """The rivals run `LOOPED` replications, and their times are scaled up."""
    probs, model = null_model()
    latent, rng = np.asarray(model.latent_corr, float), np.random.default_rng(0)
    factor = np.linalg.cholesky(latent)
    cuts = special.ndtri(np.cumsum(probs, axis=1)[:, :-1])

    def replicate():
        z = rng.standard_normal((N, D)) @ factor.T
        return rejects(np.stack([np.searchsorted(t, z[:, j]) for j, t in enumerate(cuts)], 1), np)

    def study():
        return jo.monte_carlo(jax.random.key(0), model, rejects, n=N, reps=REPS, progress=False)

    rows = N * LOOPED
    rivals = {
        "a NumPy loop": lambda: np.array([replicate() for _ in range(LOOPED)]),
        "tuned NumPy": lambda: all_reject(numpy_samplers.tuned_copula(rng, probs, latent, rows)),
    }
    if mkl := numpy_samplers.mkl_copula():
        rivals["MKL and Numba"] = lambda: all_reject(mkl(probs, factor.astype("f4"), rows))
    ours, *theirs = race(study, *rivals.values(), repeats=2)
    times = {name: each.best * REPS / LOOPED for name, each in zip(rivals, theirs, strict=True)}
    times.setdefault("MKL and Numba", None)
    work = "A power study of 100,000 samples of 200 x 10"
    rate, error = float(np.mean(study())), (0.05 * 0.95 / REPS) ** 0.5
    return [
        *contest(work, ours, times, REPS, "replications", {"a NumPy loop": 5}),
        row(
            "The power study's rejection rate under the null",
            "",
            "0.05",
            f"{rate:.4f}, standard error {error:.4f}",
            "within 3 errors",
            abs(rate - 0.05) < 3 * error,
        ),
    ]


def trial(key, n=100, controlled=False):
    """The README's trial, with an effect of 0.7."""
    arm = (jnp.arange(n) % 2)[:, None] * 1.0
    model = jo.regression.cumulative([-1.0, 1.0], 0.7 * arm)
    y = model.sample(key)
    fit = jo.analysis.cumulative(y[:, 0], arm, categories=3)
    return (fit, jo.controls(model, y, arm[..., None])) if controlled else fit


def effect_line(controlled, reps, keep=True):
    """Runs a study of the trial, and gives the effect's line of its table."""
    replicate = partial(trial, controlled=controlled)
    options = {"reps": reps, "truth": [-1, 1, 0.7], "keep": keep, "progress": False}
    return jo.study(jax.random.key(0), replicate, **options).summarize().iloc[-1]


def controls():
    """What `controls` gain in variance, and what they cost in time, `summarize` included."""
    costs = []
    for reps, keep in [(10_000, True), (100_000, True), (100_000, False)]:
        ours, plain = race(*(partial(effect_line, each, reps, keep) for each in (True, False)))
        work = f"A study with `controls`, {reps:,} replications, `keep={keep}`"
        costs.append(cost(work, ours, "without", plain.best, 1.2))
    sharp, plain = effect_line(True, 10_000), effect_line(False, 10_000)
    gains = []
    # The mean squared error's variance falls by the same factor as its root's.
    for name, column, least in [
        ("bias", "bias_mcse", 1000),
        ("root mean squared error", "rmse_mcse", 30),
        ("power", "rejection_rate_mcse", 2.5),
    ]:
        fall = float(plain[column] / sharp[column]) ** 2
        gains.append(
            row(
                f"Monte Carlo error of the {name}, with `controls`: 10,000 trials of 100",
                f"{sharp[column]:.2g}",
                f"without: {plain[column]:.2g}",
                f"{two_digits(fall)}x less variance",
                f"at least {least:g}x",
                fall >= least,
            )
        )
    return gains + costs


def counted_trial(key, n=100.0):
    """The same trial, drawn and fitted as a table."""
    arms = np.array([0.0, 1.0])
    model = jo.regression.cumulative([-1.0, 1.0], 0.7 * arms[:, None])
    rows, counts = model.sample_counts(key, n / 2)
    return jo.analysis.cumulative(rows[:, 0], {"arm": arms}, 3, counts=counts)


def search(is_counted):
    """The CPU time of `solve_power`, the number of its fits, and the size that it found."""
    replicate, bounds = (counted_trial, (20.0, 5000.0)) if is_counted else (trial, (20, 5000))
    start, key = time.process_time(), jax.random.key(0)
    found = jo.solve_power(
        key,
        lambda key, n: replicate(key, n).p_value[-1] < 0.05,
        bounds,
        power=0.9,
        step=2,
        progress=False,
    )
    return time.process_time() - start, len(found.values) * found.reps, int(found.value)


def five_sizes(is_counted):
    replicate, kind = (counted_trial, float) if is_counted else (trial, int)
    start, sizes = time.process_time(), list(map(kind, (50, 100, 200, 400, 800)))
    jo.study(
        jax.random.key(0),
        lambda key, n: replicate(key, n),
        {"n": sizes},
        reps=10_000,
        progress=False,
    )
    return time.process_time() - start


def sample_size():
    """R is charged for as many fits as our search made, at the size that it found."""
    with tempfile.TemporaryDirectory() as folder:
        (cold, fits, size), (again, *_) = (
            isolated(search, True, settings={"JAXORD_CACHE_DIR": folder}) for _ in range(2)
        )
    arm = np.arange(size) % 2
    y = jo.regression.cumulative([-1.0, 1.0], 0.7 * arm[:, None]).sample(jax.random.key(0))[:, 0]
    each = in_r("rms", "lrm.fit(x, y)", y=y, x=arm)
    work = "`solve_power` of the README's trial as counts, from cold"
    rivals = {
        "as rows": isolated(search, False)[0],
        f"{fits:,} calls of `lrm.fit`": each and each * fits,
        "MCPower's search for a logistic model, with as many replications": search_in_mcpower(
            10_000
        ),
    }
    five = "A study of five sizes as counts, from cold"
    return [
        *(speedup(work, cold, name, theirs) for name, theirs in rivals.items() if theirs),
        speedup("The same search in a second process", again, "the first", cold),
        speedup(five, isolated(five_sizes, True), "as rows", isolated(five_sizes, False)),
    ]


def per_replication(is_counted, n):
    """The CPU time of a study's compilation and of one replication, and what `in_c` checks."""
    reps = 600_000 if is_counted or n < 1000 else 30_000
    replicate = partial(counted_trial if is_counted else trial, n=n)

    def run():
        return jo.study(jax.random.key(0), lambda key: replicate(key), reps=reps, progress=False)[0]

    (first, best), fit = cpu_timing(run), run()
    return {
        "timing": (first - best + best / reps, best / reps),
        "slope": float(np.mean(np.asarray(fit.estimate)[:, -1], dtype=float)),
        "variance": float(np.mean(np.asarray(fit.stderr)[:, -1] ** 2, dtype=float)),
    }


def counts():
    """The C draws rows, counts them, and fits their table."""
    lines = []
    for n in (400, 10_000):
        ours, by_rows = (isolated(per_replication, each, n) for each in (True, False))
        work = f"A replication: the README's trial as counts, n = {n:,}"
        rivals = {"tuned C, which draws rows": in_c("two_arms", np.array([n]), ours)}
        lines += contest(work, Timing(*ours["timing"]), rivals, 1, "replications")
        lines.append(speedup(work, ours["timing"][1], "as rows", by_rows["timing"][1]))
    return lines


def against_map(name, replicate, reps):
    key = jax.random.key(0)

    @jax.jit
    def plain():
        return jax.lax.map(lambda r: replicate(jax.random.fold_in(key, r)), jnp.arange(reps))

    ours, theirs = race(
        lambda: jo.study(key, replicate, reps=reps, progress=False)[0], plain, repeats=2
    )
    return cost(f"`study` of {name}, {reps:,} times", ours, "`lax.map`", theirs.best, 1.2)


def engine():
    """`study` against the loop that a user of JAX would write."""

    def mean(key):
        return jax.random.normal(key, (100,)).mean()

    return [
        against_map("a mean of 100 normals", mean, 500_000),
        against_map("the README's trial, n = 100", trial, 50_000),
    ]


def streamed(values):
    model, total = null_model()[1], jax.jit(lambda chunk: jnp.sum(chunk, axis=0))
    chunks = jo.stream(jax.random.key(0), model, values // D, dtype=jnp.int8)
    return measured(lambda: sum(np.asarray(total(chunk), np.int64) for chunk in chunks), repeats=0)


def stream():
    small, large = (isolated(streamed, values) for values in (2 * 10**8, 2 * 10**9))
    met = large["peak"] < 1 and large["peak"] <= 1.1 * small["peak"]
    against, figure = f"2e8 values: peak {small['peak']:.2f} GB", f"peak {large['peak']:.2f} GB"
    return [
        row(
            "`stream`, 2e9 values",
            seconds(large["time"][0]),
            against,
            figure,
            "under 1 GB, and within 10%",
            met,
        )
    ]


def checkpoint():
    """Times the checkpoint's own code inside one run: two runs differ by more than it costs."""
    model, spent = null_model()[1], []

    def timed(function):
        def wrapper(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return wrapper

    def study(reps, path=None):
        return jo.monte_carlo(
            jax.random.key(0), model, rejects, n=N, reps=reps, checkpoint=path, progress=False
        )

    reps = int(15 / race(lambda: study(REPS), repeats=1)[0].best * REPS)
    Checkpoint.resume, Checkpoint.save = timed(Checkpoint.resume), timed(Checkpoint.save)
    monte_carlo._identify = timed(monte_carlo._identify)
    with tempfile.TemporaryDirectory(dir=ROOT) as path:  # On a real disk, not a temporary one.
        total = once(lambda: study(reps, path))
    share = sum(spent) / total
    return [
        row(
            "Checkpointing",
            seconds(sum(spent)),
            f"the whole run: {seconds(total)}",
            f"{share:.1%} of the time",
            "under 5%",
            share < 0.05,
        )
    ]


def summed_up(reps):
    def run():
        found = jo.study(
            jax.random.key(0), jax.random.normal, reps=reps, truth=0.0, keep=False, progress=False
        )
        line = found.summarize().iloc[0]
        assert abs(line["bias"]) < 5 * reps**-0.5 and abs(line["empirical_se"] - 1) < 5 * reps**-0.5

    return measured(run, repeats=0)


def summed():
    small, large = (isolated(summed_up, reps) for reps in (3 * 10**7, 3 * 10**8))
    return [
        memory("`study(keep=False)` of 3e7 normal draws", small),
        memory("`study(keep=False)` of 3e8 normal draws", large, round(1.1 * small["peak"], 2)),
    ]
