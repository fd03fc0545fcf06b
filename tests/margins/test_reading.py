"""Every form of margins and of corr, and every fault in them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from benchmarks import baseline
from tests.support import CORR, KEY, PROBS, N, assert_close, assert_shares, padded

LATENT = baseline.latent_corr(PROBS, CORR)
NAMED = dict(zip("zam", PROBS, strict=True))
UPPER = np.triu(np.ones((3, 3), bool), 1)


@pytest.mark.parametrize(
    "margins",
    [
        PROBS,
        tuple(map(tuple, PROBS)),
        NAMED.values(),
        list(map(np.array, PROBS)),
        padded(PROBS),
        np.where(padded(PROBS) == 0, np.nan, padded(PROBS)),
        pd.DataFrame(map(pd.Series, PROBS)),
        pd.Series(PROBS),
        list(map(pd.Series, PROBS)),
        NAMED,
        [np.array(p) * (1 + 9e-5) for p in PROBS],
    ],
)
def test_forms_of_margins(margins):
    assert_close(jo.latent_corr(margins, CORR), LATENT, 1e-11)


def test_jax_arrays_and_margin_objects():
    cut = [jo.Ordinal.from_thresholds(stats.norm.ppf(np.cumsum(p)[:-1])) for p in PROBS]
    for margins in [
        jnp.asarray(padded(PROBS)),
        cut,
        jo.match(NAMED, 0.1).margins,
        {"first": jo.Binary(0.75), "rest": PROBS[1:]},
        [jo.Binary(0.75), jo.Ordinal(padded(PROBS[1:]))],
        jo.Ordinal.from_counts([[1, 3, 0, 0], [5, 2, 3, 0], [4, 3, 5, 8]]),
        [jo.Ordinal.from_cumulative(c) for c in ([0.25], [0.5, 0.7, 1], [0.2, 0.35, 0.6])],
    ]:
        assert_close(jo.latent_corr(margins, jnp.asarray(CORR)), LATENT, 1e-11)


@pytest.mark.parametrize(
    "corr",
    [
        CORR.tolist(),
        np.where(UPPER, np.nan, CORR),
        np.where(UPPER.T, np.nan, CORR),
        CORR + 4e-7 * (UPPER * 1.0 - UPPER.T + np.eye(3)),
        pd.DataFrame(CORR),
        pd.DataFrame(CORR, list("zam"), list("zam")).loc[list("amz"), list("mza")],
    ],
)
def test_forms_of_corr(corr):
    assert_close(jo.latent_corr(NAMED, corr), LATENT, 1e-11)


def test_integers_and_scalars():
    assert_close(jo.latent_corr(PROBS, np.eye(3, dtype=int)), np.eye(3), 0)
    assert_close(jo.latent_corr(PROBS, 0.4)[0, 1], LATENT[0, 1], 1e-11)


def test_precision_follows_the_arrays():
    model = jo.match(padded(PROBS).astype("f4"), 0.3)
    assert model.latent_corr.dtype == model.corr().dtype == np.float32


def test_names_keep_their_order_through_jit():
    model = jax.jit(lambda model: model)(jo.match(NAMED, CORR))
    assert model.names == ("z", "a", "m")
    assert_close(model.margins["a"].probs, PROBS[1], 1e-15)
    assert repr(model) == "GaussianCopula(3 discrete: z, a, m)"
    assert jo.match(PROBS, pd.DataFrame(CORR, list("xyz"), list("xyz"))).names == ("x", "y", "z")
    with pytest.raises(ValueError, match="no variable 'b'"):
        model.pair_probs("a", "b")
    with pytest.raises(AttributeError):
        model.info = None


def test_rounded_probabilities_are_rescaled_with_a_warning():
    with pytest.warns(jo.JaxordWarning, match=r"'a'.*sum to 0\.99") as caught:
        model = jo.match({**NAMED, "a": [0.33, 0.33, 0.33]}, 0.2)
    assert caught[0].filename == __file__
    assert_close(model.margins["a"].probs, 1 / 3, 1e-15)


def test_rounding_error_makes_no_phantom_category(dtype):
    probs = [0.1, 0.2, 0.4, 0.2, 0.1, -2e-16]
    x = jo.match([probs], 0.0).sample(KEY, N)
    assert x.shape == (N, 1)
    assert_shares(x, probs[:5])
    assert len(jo.Ordinal.from_cumulative(np.cumsum([0.1] * 10, dtype=dtype)).probs) == 10


def test_category_too_rare_for_float32(single):
    with pytest.raises(ValueError, match="too rare.*float32"):
        jo.match([[1 - 1e-9, 1e-9], *PROBS[1:]], 0.0)


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        ({"pain": [20, 30, 50]}, "'pain'.*sum to 100.*percentages.*from_counts"),
        ([[0.5, 0.5], [12, 7, 40]], "Variable 1.*counts.*from_counts"),
        ([[0.2, 0.5, 1.0]], "cumulative.*from_cumulative"),
        ([[0.3]], "Binary"),
        (padded(PROBS).T, "columns.*transpose"),
        ([[0.5, 0.5], [0.5, 0.05]], r"Variable 1.*sum to 0\.55.*typo"),
        ([[0.6, -0.1, 0.5]], r"negative value -0\.1"),
        ([[0.5, np.nan, 0.5]], "finite"),
        ([[0.5, np.inf]], "finite"),
        ([0.3, 0.7], "ambiguous"),
        ([], "empty"),
        ([[0.5, 0.5], 0.3], "Binary"),
        (np.full((2, 2, 2), 0.5), "shape"),
        ([["a", "b"]], "real numbers"),
        ([np.full(10_001, 1 / 10_001)], "10,001 categories"),
        ([stats.gamma], "parameters"),
        ([stats.gamma(-1)], "valid"),
        ([stats.zipf(1.5)], "10,000 categories"),
    ],
)
def test_bad_margins(margins, message):
    with pytest.raises(ValueError, match=message):
        jo.match(margins, 0.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jo.Ordinal([0.5, 0.5], [2, 1]), "increasing"),
        (lambda: jo.Ordinal([0.5, 0.5], [1, 1]), "increasing"),
        (lambda: jo.Ordinal([0.5, 0.5], [1, np.nan]), "finite"),
        (lambda: jo.Ordinal([0.5, 0.5], [1, 2, 3]), "one value for each"),
        (lambda: jo.Ordinal([0.5, 0.5], [0, 2**40]), "floats"),
        (lambda: jo.Ordinal([0.5, 0.5], labels=["a", "a"]), "different label"),
        (lambda: jo.Ordinal.from_counts([0, 0]), "not all zero"),
        (lambda: jo.Ordinal.from_cumulative([0.5, 0.2]), "must rise"),
        (lambda: jo.Ordinal.from_thresholds([1, 0]), "must not decrease"),
        (lambda: jo.Binary([0.2, 30]), "variable 1: p is 30"),
        (lambda: jo.Normal(0, 0), "positive"),
        (lambda: jo.Normal([0, 1], [1, 1, 1]), "shapes"),
        (lambda: jo.Poisson(-1), "at least 0"),
        (lambda: jo.Poisson(5, max_count=10), "max_count=2[56]"),
        (lambda: jo.Poisson(1e6), "10,000"),
        (lambda: jo.Poisson(1, zero_inflation=2), r"\[0, 1\]"),
        (lambda: jo.Continuous(lambda u: -u), "increasing"),
        (lambda: jo.Continuous(lambda u: 1.0), "elementwise"),
        (lambda: jo.Empirical([1, np.nan]), "finite"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("corr", "message"),
    [
        (np.tril(CORR), "triangle is all zero"),
        (4 * CORR, "covariance"),
        (CORR + np.diag([0.1, 0], 1), r"not symmetric.*\('z', 'a'\)"),
        (np.where(CORR == 0.3, np.nan, CORR), r"nan for the pair \('z', 'm'\)"),
        (np.inf, "finite"),
        (np.eye(2), r"\(3, 3\)"),
        (pd.DataFrame(CORR, list("zaq"), list("zaq")), "'m', 'q'"),
    ],
)
def test_bad_corr(corr, message):
    with pytest.raises(ValueError, match=message):
        jo.match(NAMED, corr)


@pytest.mark.parametrize("option", ["kind", "repair"])
def test_unknown_option(option):
    with pytest.raises(ValueError, match=f"{option}='other'.*Use one of"):
        jo.match(PROBS, CORR, **{option: "other"})


def test_what_cannot_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match="FactorCopula"):
        jo.match(jo.Binary(np.full(1_000_000, 0.5)), 0.1)
    with pytest.raises(ValueError, match="stream"):
        jo.match(PROBS, CORR).sample(KEY, 10**13)


def test_a_fault_under_an_eager_gradient_is_nan():
    mean = jax.value_and_grad(lambda values: jo.Ordinal([0.5, 0.5], values).mean())
    assert mean(np.array([1.0, 2.0]))[0] == 1.5
    assert np.isnan(mean(np.array([2.0, 1.0]))[0])
