"""jaxord models as NumPyro distributions. Import this module by name; it needs NumPyro."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxord._base.errors import check_choice, import_extra
from jaxord._models.copula import Copula
from jaxord._models.urns.base import Urn

__all__ = ["distribution"]

_distributions: Any = import_extra("numpyro.distributions", "numpyro")


class _ModelDistribution(_distributions.Distribution):
    pytree_data_fields = ("model",)
    pytree_aux_fields = ("likelihood", "draws")
    # Values off the support get minus infinity from the model, and NaN means missing.
    support = _distributions.constraints.real_vector

    def __init__(self, model: Copula | Urn, likelihood: str, draws: int) -> None:
        self.model, self.likelihood, self.draws = model, likelihood, draws
        super().__init__(event_shape=model._event_shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.model.sample(key, sample_shape)

    def log_prob(self, value: Any) -> Array:
        if isinstance(self.model, Urn):
            log_prob = self.model.log_prob(value)
        elif self.likelihood == "pairwise":
            log_prob = self.model.pairwise_log_prob(value)
        else:
            log_prob = self.model.log_prob(value, draws=self.draws)
        # Parameters that make no model are impossible, so a sampler rejects them.
        return jnp.where(self.model.info.ok, log_prob, -jnp.inf)

    @property
    def mean(self) -> Array:
        return self.model.mean()

    @property
    def variance(self) -> Array:
        return self.model.var()


def distribution(model: Copula | Urn, *, likelihood: str = "joint", draws: int = 256) -> Any:
    """Wraps a model for use as an observed site, or for predictive sampling.

    Parameters for which `model.info.ok` is false have log-probability minus infinity.

    Args:
        model: A `GaussianCopula`, a `FactorCopula` or an urn model.
        likelihood: `"joint"` uses `log_prob`. `"pairwise"` uses `pairwise_log_prob`, which is much
            faster beyond two discrete variables. It counts each variable `d - 1` times, so its
            posterior is too narrow: use it for point estimates.
        draws: The number of points for `log_prob`. They are fixed, so the target is smooth.

    Returns:
        A `numpyro.distributions.Distribution` with event shape `(d,)`.

    Examples:
        >>> from jaxord.numpyro import distribution
        >>> distribution(jo.GaussianCopula(jo.Binary([0.3, 0.6]), 0.5)).event_shape
        (2,)
    """
    check_choice("likelihood", likelihood, ("joint", "pairwise"))
    if not isinstance(model, Copula if likelihood == "pairwise" else Copula | Urn):
        raise ValueError(
            f"{type(model).__name__} has no {likelihood} likelihood. Use a model from match, "
            "GaussianCopula or FactorCopula, or an urn model with the joint likelihood."
        )
    return _ModelDistribution(model, likelihood, draws)
