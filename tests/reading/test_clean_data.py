"""The checks that refuse a doubtful table must leave ordinary data alone."""

import numpy as np
import pandas as pd
import pytest
from statsmodels import datasets

import jaxord as jo
from jaxord._reading.covariates import read_covariate
from jaxord._reading.items import read_items
from jaxord._reading.samples import read_samples
from jaxord._reading.weights import Weighting


def likert(rng, size, points):
    """A latent normal variable, cut at uneven places, so that far categories can be empty."""
    cuts = np.linspace(-2, 2, points + 1)[1:-1] + rng.uniform(-0.05, 0.05, points - 1)
    return np.digitize(rng.normal(rng.uniform(-1, 1), rng.uniform(0.6, 1.5), size), cuts)


CODES = {
    "small count": lambda rng, n: rng.poisson(rng.uniform(0.3, 6), n),
    "overdispersed count": lambda rng, n: rng.negative_binomial(1, rng.uniform(0.2, 0.7), n),
    "count with extra zeros": lambda rng, n: rng.poisson(4, n) * (rng.random(n) < 0.6),
    "five points": lambda rng, n: 1 + likert(rng, n, 5),
    "nine points": lambda rng, n: 1 + likert(rng, n, 9),
    "pain from 0 to 10": lambda rng, n: likert(rng, n, 11),
}
NUMBERS = CODES | {
    "change score": lambda rng, n: likert(rng, n, 5) - likert(rng, n, 5),
    "age": lambda rng, n: rng.integers(18, 100, n),
    "sorted income": lambda rng, n: np.sort(rng.lognormal(10, 1, n).astype(int)),
    "length of stay": lambda rng, n: 1 + rng.lognormal(1.5, 1, n).astype(int),
    "percentage": lambda rng, n: np.round(100 * rng.beta(5, 1, n)),
    "dose": lambda rng, n: rng.permutation(np.resize([0, 1, 3, 9], n)),
    "measurement": lambda rng, n: np.round(rng.normal(0, 30, n), 1),
}


class Accepted(Exception):
    """`fit` has got past its checks."""


@pytest.fixture
def check(monkeypatch):
    def stop(*_):
        raise Accepted

    def run(table):
        with pytest.raises(Accepted):
            jo.fit(table)

    monkeypatch.setattr("jaxord._estimation.choice.fit_copula", stop)
    return run


@pytest.mark.every_case
@pytest.mark.parametrize("kind", NUMBERS)
def test_no_seeded_column_is_refused(kind, check):
    rng = np.random.default_rng(0)
    for size in np.repeat([15, 30, 60, 200, 1000], 20):
        values = NUMBERS[kind](rng, size)
        table = pd.DataFrame({"x": values, "arm": np.arange(size) % 2})
        check(table)
        read_samples(values, 0, None, None, ranked=False, paired=True)
        read_covariate("x", values, (size,), None)
        if kind in CODES:
            read_items(table, None, Weighting("counts"), None, None)


@pytest.mark.every_case
@pytest.mark.parametrize(
    "name",
    [
        *("anes96", "cancer", "ccard", "committee", "copper", "cpunish", "engel", "fair", "heart"),
        *("longley", "macrodata", "randhie", "scotland", "spector", "stackloss", "star98"),
        *("statecrime", "strikes", "sunspots"),
    ],
)
def test_no_public_table_is_refused(name, check):
    check(getattr(datasets, name).load_pandas().data)


def test_no_pair_of_labelled_shares_is_refused():
    rng = np.random.default_rng(0)
    for labels in (["no", "yes"], ["control", "treated"], ["male", "female"], ["low", "high"]):
        for p in rng.random(25):
            assert jo.Ordinal(pd.Series([p, 1 - p], labels)).probs[0] == pytest.approx(p)
