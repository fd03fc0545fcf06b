import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from benchmarks import baseline
from tests.support import CORR, KEY, PROBS, assert_close, joint_table, symmetric


@pytest.fixture
def model():
    yield jo.match(dict(zip("abc", PROBS, strict=True)), CORR)
    plt.close("all")


def test_achieved(model):
    x = baseline.sample(np.random.default_rng(0), PROBS, np.asarray(model.latent_corr), 500)
    marginals, correlations = (
        np.asarray(ax.collections[0].get_offsets()) for ax in jo.plot.achieved(model, x).axes
    )
    assert_close(marginals[:, 0], np.concatenate(PROBS), 1e-12)
    assert_close(marginals[:2, 1], np.bincount(x[:, 0]) / 500, 1e-12)
    assert_close(correlations[0], [0.4, np.corrcoef(x.T)[0, 1]], 1e-12)
    assert jo.plot.achieved(model, x, 0.5).axes[1].get_legend() is not None


def test_curve(model):
    (ax,) = jo.plot.curve(model, "a", "b").axes
    latent, observed = max((line.get_xydata() for line in ax.lines), key=len)[150]
    assert_close(observed, baseline.implied_corr(PROBS[:2], symmetric(latent))[0, 1], 1e-11)
    assert "upper bound 0.530" in [text.get_text() for text in ax.texts]


@pytest.mark.slow
def test_thresholds(model):
    ax = jo.plot.thresholds(model, "a", "b").axes[0]
    assert_close(ax.lines[0].get_xdata(), -0.67449, 1e-5)  # Wicklin's figure B.4.
    cells = joint_table(*PROBS[:2], float(model.latent_corr[0, 1]))
    assert ax.texts[0].get_text() == f"{100 * cells[0, 0]:.0f}"


def test_power(model, single):
    def z_test(key, effect, n=100):
        return effect * n**0.5 + jax.random.normal(key) > 1.96

    found = jo.study(KEY, z_test, {"n": [25, 100], "effect": [0.4, 0.0, 0.2]}, reps=500)
    (ax,) = jo.plot.power(found).axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["n = 25", "n = 100"]
    expected = [[0.0, found[4].mean()], [0.2, found[5].mean()], [0.4, found[3].mean()]]
    assert_close(np.array(ax.containers[1][0].get_xydata(), float), expected, 1e-6)
    search = jo.solve_power(KEY, z_test, (0.0, 1.0), reps=500)
    assert_close(jo.plot.power(search).axes[0].lines[0].get_xydata()[:, 1], search.powers, 0)
    with pytest.raises(ValueError, match="is no test"):
        jo.plot.power(jo.study(KEY, lambda key, n: jax.random.uniform(key), {"n": [1]}, reps=9))


def written(figure):
    """Every text that is drawn as it was given, and not as mathematics."""
    figure.canvas.draw()
    texts = figure.findobj(plt.Text)
    plt.close(figure)
    return {text.get_text() for text in texts if not text.get_parse_math()}


def test_names_and_labels_stay_text():
    labels = ["$", "$$", "$5 to $10"]
    answers = pd.Categorical(labels * 30 + labels[:2], labels, ordered=True)
    model = jo.fit(pd.DataFrame({"$a$": answers, "$^$": np.arange(92) % 2}), method="match")
    assert {*labels, "Latent $a$", "Latent $^$"} <= written(jo.plot.thresholds(model))
    assert "$a$ and $^$" in written(jo.plot.curve(model))


@pytest.mark.parametrize(
    "names", [("$x$", "_b"), ("mean", "reps"), ("failed", "quantity"), ("mean", "mean_")]
)
def test_power_takes_any_names_of_factors(names):
    def rejects(key, **row):
        return jax.random.uniform(key) < row[names[1]] / len(row[names[0]])

    found = jo.study(KEY, rejects, {names[0]: ["$", "$$"], names[1]: [0.2, 0.9]}, reps=100)
    figure = jo.plot.power(found, x=names[0])
    rates = [container.lines[0].get_ydata() for container in figure.axes[0].containers]
    assert_close(np.ravel(rates, "F").astype(float), [np.mean(row) for row in found], 1e-6)
    assert {"$", "$$", names[0], f"{names[1]} = 0.2", f"{names[1]} = 0.9"} <= written(figure)
