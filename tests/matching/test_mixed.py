"""Normal, count and continuous margins, and rank correlations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxord as jo
from benchmarks import baseline
from tests.support import (
    KEY,
    SIGMAS,
    N,
    assert_close,
    assert_corr,
    assert_shares,
    finite_difference,
    joint_table,
    symmetric,
    tolerance,
)

# Amatya and Demirtas (2015).
ORDINAL = [[0.3, 0.7], [0.3, 0.4, 0.3], [0.4, 0.2, 0.3, 0.1]]
NORMAL = {"loc": [11.5, 24.3, 19.1, 17.8], "scale": [12.8, 18.9, 15.8, 9.5]}
CONSTANTS = np.array([0.75872749, 0.89773847, 0.90819498])
CROSS = np.array(
    [
        [0.20878586, 0.007379469, -0.27810121, 0.30889965],
        [0.182164203, 0.18854796, -0.03481523, 0.391789550],
        [-0.39909073, -0.26690257, -0.372371652, -0.08703733],
    ]
)
PUBLISHED = [
    [0.275663000, 0.009688273, -0.366716693, 0.407009283],
    [0.20286867, 0.21002325, -0.03877934, 0.43626976],
    [-0.43959233, -0.29349050, -0.41007599, -0.09584821],
]
SIGMA1 = symmetric(
    0.44, 0.75, 0.52, 0.77, -0.09, -0.67, -0.35, 0.02, 0.46, 0.98, -0.93,
    -0.70, 0.47, -1.00, -0.22, -0.08, -0.22, -0.20, -0.64, 0.90, -0.09,
)  # fmt: skip
SIGMA2 = symmetric(
    0.9672239, 0.8885764, 0.7513335, 0.3898887, 0.5813620, -0.4199120, 0.8908442,
    0.7687458, 0.1500516, 0.6786741, -0.5896419, 0.7484841, 0.3102147, 0.7085261,
    -0.2208334, 0.2398711, 0.1810759, -0.3896097, -0.2001247, 0.5699228, -0.3796390,
)  # fmt: skip
TABLE4 = symmetric(
    0.18, 0.30, 0.21, 0.31, -0.03, -0.27, -0.14, 0.01, 0.18, 0.39, -0.37,
    -0.28, 0.19, -0.40, -0.09, -0.03, -0.09, -0.08, -0.26, 0.36, -0.04,
)  # fmt: skip


def test_ordnor_intermediate_matrix_and_bounds():
    margins = [*ORDINAL, jo.Normal(**NORMAL)]
    target = np.block([[np.eye(3), CROSS], [CROSS.T, np.eye(4)]])
    latent = np.asarray(jo.latent_corr(margins, target))[:3, 3:]
    assert_close(latent, PUBLISHED, 1e-3)
    assert_close(CROSS / latent - CONSTANTS[:, None], 0, 1e-8)
    lower, upper = map(np.asarray, jo.corr_bounds(margins))
    assert_close([-lower[:3, 3], upper[:3, 6]], [CONSTANTS] * 2, 1e-8)
    assert_close([lower[3, 4], upper[3, 4]], [-1, 1], 1e-15)
    # The paper is right that Sigma2 breaks no ordinal-normal bound, though only just.
    assert 0 < np.min(CONSTANTS[:, None] - np.abs(SIGMA2[:3, 3:])) < 0.008


def test_ordnor_invalid_matrices():
    margins = [*ORDINAL, jo.Normal(**NORMAL)]
    with pytest.raises(jo.InfeasibleError, match="no distribution has") as first:
        jo.match(margins, SIGMA1)
    assert "pair (2, 5): requested -1, but the range is -0.908 to 0.908" in str(first.value)
    with pytest.raises(jo.InfeasibleError, match="3 target correlations") as second:
        jo.match(margins, SIGMA2)
    for bounds in ("-0.845 to 0.845", "-0.773 to 0.690", "-0.866 to 0.866"):
        assert bounds in str(second.value)


@pytest.mark.accelerator
def test_ordnor_example_in_any_order(dtype):
    order = [3, 0, 4, 5, 1, 2, 6]
    margins = [*ORDINAL, *map(jo.Normal, *NORMAL.values())]
    model = jo.match([margins[i] for i in order], TABLE4[np.ix_(order, order)])
    x = np.asarray(model.sample(KEY, N))[:, np.argsort(order)]
    assert x.dtype == dtype
    assert_corr(x, TABLE4)
    for column, probs in zip(x.T, ORDINAL, strict=False):
        assert_shares(column, probs)
    z = (x[:, 3:] - NORMAL["loc"]) / NORMAL["scale"]
    assert stats.kstest(z[:, 1], "norm").pvalue > 1e-4
    assert_close(z.mean(axis=0), 0, SIGMAS / N**0.5)


@pytest.mark.accelerator
def test_closed_forms(dtype):
    atol = tolerance(dtype, 1e-8, 1e-5)
    lognormals = [stats.lognorm(1.0), jo.Continuous(lambda u: np.exp(0.5 * special.ndtri(u)))]
    uniforms = [stats.uniform(), jo.Continuous(lambda u: 3 * u)]
    scale = np.sqrt(np.expm1(1) * np.expm1(0.25))
    for rho in (-0.999, -0.4, 0.7, 0.999):
        for margins, kind, target in [
            (lognormals, "pearson", np.expm1(0.5 * rho) / scale),
            (uniforms, "pearson", 6 / np.pi * np.arcsin(rho / 2)),
            (lognormals, "spearman", 6 / np.pi * np.arcsin(rho / 2)),
            (lognormals, "kendall", 2 / np.pi * np.arcsin(rho)),
        ]:
            assert_close(jo.latent_corr(margins, target, kind=kind)[0, 1], rho, atol)
    bounds = np.array(jo.corr_bounds(lognormals))[:, 0, 1]
    assert_close(bounds, np.expm1([-0.5, 0.5]) / scale, atol)


@pytest.mark.slow
def test_gradient_through_a_quantile_function():
    def latent(sigma):
        margin = jo.Continuous(lambda u: jnp.exp(sigma * jax.scipy.special.ndtri(u)))
        return jo.latent_corr([margin, margin], 0.5)[0, 1]

    expected = finite_difference(lambda s: np.log1p(0.5 * np.expm1(s**2)) / s**2, 0.8, 1.0)
    assert_close(jax.jit(jax.grad(latent))(0.8), expected, 1e-7)


def quantile(distribution, z):
    return np.where(z < 0, distribution.ppf(special.ndtr(z)), distribution.isf(special.ndtr(-z)))


def midranks(p):
    return np.cumsum(p) - np.asarray(p) / 2


def kendall_by_enumeration(p, q, rho):
    table = joint_table(p, q, rho)
    rows, columns = (np.sign(np.subtract.outer(*[np.arange(len(x))] * 2)) for x in (p, q))
    ties = (1 - np.sum(np.square(p))) * (1 - np.sum(np.square(q)))
    return np.sum(table * (rows @ table @ columns.T)) / np.sqrt(ties)


def by_quadrature(a, b, rho, kind):
    """The correlation of two margins: probability vectors (first), or SciPy distributions."""
    sd = np.sqrt(1 - rho**2)
    if isinstance(b, np.ndarray):
        if kind == "kendall":
            return kendall_by_enumeration(a, b, rho)
        scores = [midranks(a), midranks(b)] if kind == "spearman" else None
        return baseline.implied_corr([a, b], symmetric(rho), scores)[0, 1]
    z = np.linspace(-8, 8, 16_001)
    weight = stats.norm.pdf(z) * (z[1] - z[0])
    if kind == "spearman":
        b = stats.uniform()
    y = (quantile(b, z) - b.mean()) / b.std()
    if not isinstance(a, np.ndarray):
        if kind != "pearson":
            return (
                2 / np.pi * np.arcsin(rho) if kind == "kendall" else 6 / np.pi * np.arcsin(rho / 2)
            )
        nodes, weights = np.polynomial.hermite_e.hermegauss(24)
        x = quantile(a, rho * z[::40, None] + sd * nodes) @ weights / weights.sum()
        return 40 * np.sum((weight * y)[::40] * x) / a.std()
    cuts, steps = baseline.standardize(a, midranks(a) if kind == "spearman" else None)
    above = special.ndtr((rho * z[:, None] - cuts) / sd)
    if kind != "kendall":
        return np.sum(weight * y * (above @ steps))
    density = -np.diff(above, prepend=1, append=0) * stats.norm.pdf(z)[:, None]
    earlier = integrate.cumulative_simpson(density, x=z, axis=0, initial=0)
    signs = np.sign(np.subtract.outer(*[np.arange(density.shape[1])] * 2))
    return (
        2
        * integrate.simpson(np.sum(density * (earlier @ signs.T), axis=1), x=z)
        / np.sqrt(1 - a @ a)
    )


COUNTS = stats.poisson(2).pmf(np.arange(16)) / stats.poisson(2).cdf(15)
MIXED = [np.array([0.6, 0.25, 0.15]), COUNTS, stats.gamma(0.7), stats.beta(0.5, 3), stats.norm()]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Error in function boost")  # In tails of negligible weight.
@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall"])
def test_every_pairing_up_to_its_bounds(kind):
    lower, upper = map(np.asarray, jo.corr_bounds(MIXED, kind=kind))
    for bound, share in [(upper, 0.99), (lower, 0.99), (upper, 0.4)]:
        target = np.where(np.eye(5), 1, share * bound)
        latent = np.asarray(jo.latent_corr(MIXED, target, kind=kind))
        for i, j in itertools.combinations(range(5), 2):
            assert_close(by_quadrature(MIXED[i], MIXED[j], latent[i, j], kind), target[i, j], 1e-6)
    assert_close(
        [lower[0, 1], upper[0, 1]], [by_quadrature(*MIXED[:2], r, kind) for r in (-1, 1)], 1e-9
    )

    x = np.asarray(jo.match(MIXED, 0.35, kind=kind).sample(KEY, 40_000)).reshape(40, 1000, 5)
    measure = {"pearson": stats.pearsonr, "spearman": stats.spearmanr, "kendall": stats.kendalltau}
    for i, j in itertools.combinations(range(5), 2):
        batches = [measure[kind](batch[:, i], batch[:, j]).statistic for batch in x]
        assert abs(np.mean(batches) - 0.35) < SIGMAS * stats.sem(batches)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spearman", "kendall"])
def test_rank_gradients_in_float32(kind, single):
    q, direction = np.array([0.3, 0.3, 0.4]), np.array([1.0, -0.3, -0.7])

    def latent(p):
        return jo.latent_corr([p, q, jo.Normal()], 0.4, kind=kind)[0, 1:]

    rho, slope = jax.jit(lambda p: jax.jvp(latent, (p,), (direction,)))(MIXED[0])
    for other, r, dr in zip([q, stats.norm()], rho.tolist(), slope.tolist(), strict=True):
        assert_close(by_quadrature(MIXED[0], other, r, kind), 0.4, 1e-5)

        def along_solution(t, other=other, r=r, dr=dr):
            return by_quadrature(MIXED[0] + t * direction, other, r + t * dr, kind)

        assert abs(dr) > 0.01
        assert_close(finite_difference(along_solution, 0.0, 1.0), 0, 1e-5)


def test_fifteen_skewed_betas():
    margins = [stats.beta(*shape) for shape in [(0.5, 8), (8, 0.5), (1, 4)] * 5]
    with pytest.raises(jo.InfeasibleError, match=r"pair \(0, 1\): requested 0\.8, but the range"):
        jo.match(margins, jo.structures.ar1(15, 0.8))
    margins = [stats.beta(1 + i / 10, 6) for i in range(15)]
    latent = jo.match(margins, jo.structures.ar1(15, 0.8)).latent_corr
    assert_close(by_quadrature(margins[2], margins[4], float(latent[2, 4]), "pearson"), 0.64, 1e-6)


def test_five_ordinal_and_three_skewed_continuous():
    margins = [*baseline.workload(5, 4)[0], stats.gamma(1), stats.lognorm(0.7), stats.beta(1, 6)]
    target = np.asarray(jo.structures.ar1(8, 0.55))
    latent = np.asarray(jo.match(margins, target).latent_corr)
    for i, j in itertools.combinations(range(8), 2):
        assert_close(
            by_quadrature(margins[i], margins[j], latent[i, j], "pearson"), target[i, j], 1e-6
        )


def test_wide_discrete_margins():
    """Blocks of different widths, one of them too wide for the grid."""
    observations = np.random.default_rng(0).gamma(2, size=2500)
    probs = [np.ones(2500) / 2500, [0.6, 0.4], np.ones(400) / 400, [0.55, 0.45]]
    scores = [np.sort(observations), [0, 1], np.arange(400), [0, 1]]
    margins = [jo.Empirical(observations), *probs[1:]]
    target = baseline.implied_corr(probs, symmetric(0.98, 0.3, -0.5, 0.97, 0.96, 0.2), scores)
    latent = jo.latent_corr(margins, target)
    assert_close(latent, symmetric(0.98, 0.3, -0.5, 0.97, 0.96, 0.2), 1e-9)
