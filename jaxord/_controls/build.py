"""The public function `controls`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxord._base.aliases import Data, Numbers
from jaxord._controls.clusters import cluster_controls
from jaxord._controls.rows import row_controls
from jaxord._controls.statistics import Controls
from jaxord._models.marginal import MarginalModel
from jaxord._models.model import Model
from jaxord._models.urns.base import Urn
from jaxord._sampling.drawable import check_model
from jaxord.regression._model import RegressionModel


def controls(
    model: Model,
    sample: Data,
    x: Numbers | Mapping[Any, Numbers] | None = None,
    *,
    variables: Sequence[Hashable] | None = None,
    counts: Numbers | None = None,
) -> Controls:
    """Statistics of one sample whose means are exactly 0, for use as control variates.

    Return them from a replication, beside its results. `Study.summarize` then removes from each
    measure the Monte Carlo error that they explain, which for a bias is usually nearly all of it.
    It also tests their means, and if those are not zero it warns and gives the plain measures.

    Args:
        model: The model that the sample was drawn from.
        sample: One whole sample, as `model.sample` gave it: `(n, d)`, or `(N, T)` for a regression
            model. Values may have been removed completely at random, as NaN. If their removal
            depends on the responses, pass the sample from before it.
        x: A regression's covariates, with shape `(N, T, p)`, `(N, p)` or `(N,)`, or a dict or a
            frame of them, as the analyses take. They may be redrawn in each replication, but must
            not depend on the responses. By default the linear predictor stands in for them.
        variables: For the other models, the positions or names of the variables that your
            analysis uses. By default all count, and beyond twelve the first count most.
        counts: With the `rows` of `sample_counts` as the sample, their counts.

    Returns:
        At most about 200 numbers, whatever the size of the model.

    Raises:
        ValueError: If the sample has a shape or a value that the model cannot draw.

    Examples:
        >>> def trial(key):
        ...     arm = jnp.arange(100) % 2
        ...     model = jo.regression.binary(-0.5, 0.7 * arm[:, None])
        ...     y = model.sample(key)
        ...     return jo.analysis.binary(y[:, 0], {"arm": arm}), jo.controls(model, y, arm)
        >>> table = jo.study(jax.random.key(0), trial, reps=2000).summarize([-0.5, 0.7])
        >>> bool(table["bias_mcse"][1] < 0.1 * table["empirical_se"][1] / 2000**0.5)
        True
    """
    check_model(model, "jo.controls(model, sample)")
    if isinstance(model, RegressionModel):
        if variables is not None:
            raise ValueError("variables= is not for a regression model. Give its covariates as x.")
        return cluster_controls(model, sample, x, counts)
    if x is not None:
        raise ValueError(
            "x is for the covariates of a regression model, and this model has none. Leave it "
            "out, or name the variables that your analysis uses with variables=."
        )
    assert isinstance(model, MarginalModel | Urn)
    return row_controls(model, sample, variables, counts)
