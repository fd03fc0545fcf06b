"""One use of each library that jaxord leans on. CI also runs this with their lowest versions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxord as jo
from jaxord.numpyro import distribution


def test_tables_formulas_and_plots():
    data = pd.DataFrame({"arm": ["a", "b", "b", "a"], "dose": pd.array([1, 2, 1, 1], "Int64")})
    eta = jo.regression.linear_predictor("~ arm + dose", data, [10, 1], occasions=2)
    assert eta.tolist() == [[1, 12], [11, 1]]
    model = jo.fit(data)
    x = model.sample(jax.random.key(0), 50)
    assert set(jo.to_frame(model, x)["arm"]) == {"a", "b"}
    assert len(jo.plot.achieved(model, x).axes) == 2


@pytest.mark.slow
def test_numpyro_optax_scipy_tqdm_and_filelock(tmp_path):
    model = jo.match_factor([stats.bernoulli(0.5)] * 2, 1 / 3, rank=1)
    np.testing.assert_allclose(np.exp(distribution(model).log_prob(np.ones(2))), 1 / 3, atol=1e-4)
    options = {"n": 2, "reps": 3, "progress": True, "checkpoint": tmp_path}
    assert len(jo.monte_carlo(jax.random.key(0), model, np.sum, **options)) == 3
