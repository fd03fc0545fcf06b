"""jaxord models as NumPyro distributions. Import this module by name; it needs NumPyro."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxord._base.errors import check_choice, import_extra, warn
from jaxord._base.pytree import over_batch
from jaxord._margins.collection import likelihood_stack
from jaxord._margins.gaussian import Linear
from jaxord._models.copula import Copula
from jaxord._models.model import Model
from jaxord._models.urns.base import Urn
from jaxord._runtime.control import held_fixed
from jaxord.regression._model import RegressionModel

__all__ = ["distribution"]

_numpyro: Any = import_extra("numpyro", "numpyro")
_distributions: Any = _numpyro.distributions
_batch_util: Any = import_extra("numpyro.distributions.batch_util", "numpyro")
_USE_NAN = (
    "Leave it out, and put NaN in obs where a value is missing: the likelihood then integrates it "
    "out. model.sample_conditional imputes such values."
)


class _Values(_distributions.constraints.ParameterFreeConstraint):
    """The support of a model with a discrete variable, which lets every value pass.

    The model itself gives minus infinity off its support, and NaN means missing.
    """

    is_discrete, event_dim = True, 1

    def __call__(self, value: Array) -> Array:
        return jnp.ones(jnp.shape(value)[:-1], bool)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)


class _Box(_distributions.constraints.Constraint):
    """Continuous variables, each between its own two ends, which may be infinite."""

    event_dim = 1

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    def __call__(self, value: Array) -> Array:
        low, high, value = jnp.broadcast_arrays(self.low, self.high, value)
        return ~jnp.any((value < low) | (value > high), axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        return _IntoBox(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Any:
        return (self.low, self.high), (("low", "high"), {})


class _FixedBox(_Box, _distributions.constraints.ParameterFreeConstraint):
    """A box that no parameter moves, as `MixtureSameFamily` requires."""


@_distributions.transforms.biject_to.register(_FixedBox)
@_distributions.transforms.biject_to.register(_Box)
def _into_box(box: _Box) -> "_IntoBox":
    return _IntoBox(box)


class _Ends(NamedTuple):
    """How each variable is mapped into a box: as `start + reach * f(x)`, for its kind of `f`."""

    two_ends: Array
    one_end: Array
    start: Array
    reach: Array


class _IntoBox(_distributions.transforms.Transform):
    """Maps free numbers into a box, so that NumPyro can sample a latent site without constraints.

    A variable with two finite ends gets a sigmoid, one with a single end an exponential, and the
    others stay as they are.
    """

    domain = _distributions.constraints.real_vector

    def __init__(self, box: _Box) -> None:
        self.box = box

    @property
    def codomain(self) -> _Box:
        return self.box

    def _ends(self, like: Array) -> _Ends:
        low, high, _ = jnp.broadcast_arrays(self.codomain.low, self.codomain.high, like)
        below, above = jnp.isfinite(low), jnp.isfinite(high)
        start = jnp.where(below, low, jnp.where(above, high, 0))
        reach = jnp.where(below & above, high - low, jnp.where(above, -1, 1))
        return _Ends(below & above, below ^ above, start, reach)

    def __call__(self, x: Array) -> Array:
        two_ends, one_end, start, reach = self._ends(x)
        grown = jnp.where(one_end, jnp.exp(jnp.where(one_end, x, 0)), x)
        return start + reach * jnp.where(two_ends, jax.nn.sigmoid(x), grown)

    def _inverse(self, y: Array) -> Array:
        two_ends, one_end, start, reach = self._ends(y)
        share = (y - start) / reach
        odds = jnp.where(two_ends | one_end, share, 1) / jnp.where(two_ends, 1 - share, 1)
        return jnp.where(two_ends | one_end, jnp.log(odds), share)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        two_ends, one_end, _, reach = self._ends(x)
        squeezed = jnp.log(jnp.abs(reach)) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return jnp.sum(jnp.where(two_ends, squeezed, jnp.where(one_end, x, 0)), axis=-1)

    def tree_flatten(self) -> Any:
        return (self.box,), (("box",), {})


class _ModelDistribution(_distributions.Distribution):
    """A model, or a batch of models, as a distribution.

    The clusters of a regression model are independent, so they are its last batch axis.
    """

    pytree_data_fields = ("model",)
    pytree_aux_fields = ("likelihood", "draws")

    def __init__(self, model: Model, likelihood: str, draws: int) -> None:
        self.model, self.likelihood, self.draws = model, likelihood, draws
        super().__init__(self._members_shape, model._event_shape[-1:], validate_args=False)

    @property
    def _members_shape(self) -> tuple[int, ...]:
        """The batch shape as it is now. NumPyro's own misses what `vmap` or `scan` adds."""
        return (*self.model._batch_shape, *self.model._event_shape[:-1])

    @property
    def has_rsample(self) -> bool:
        return not any(block.discrete for block in self.model._support().blocks)

    @property
    def support(self) -> Any:
        if not self.has_rsample:
            return _Values()
        if all(isinstance(block, Linear) for block in self.model._support().blocks):
            return _distributions.constraints.real_vector

        @over_batch
        def ends(model: Any) -> list[Any]:
            stack = likelihood_stack(model.margins)
            low = stack.collect(lambda block: block.bounds()[0])
            high = stack.collect(lambda block: block.bounds()[1])
            return [low, high]

        first = (0,) * len(self.model._batch_shape)
        member: Any = jax.tree.map(lambda leaf: leaf[first], self.model)
        blocks = likelihood_stack(member.margins).blocks
        if all(isinstance(x, Linear) or not getattr(x, "is_moved", True) for x in blocks):
            return _FixedBox(*ends(member))
        return _Box(*ends(self.model))

    def mask(self, mask: Any) -> Any:
        by_value = jnp.ndim(mask) > 1 and jnp.shape(mask)[-1:] == self.event_shape
        if by_value and self.event_shape not in ((1,), self.batch_shape[-1:]):
            raise ValueError(
                f"obs_mask marks whole rows of a jaxord site, not single values. {_USE_NAN}"
            )
        return super().mask(mask)

    def _members(self, function: Callable[..., Array], items: Array, axis: int) -> Array:
        """Maps over the models, whose batch axes start at `axis` of the items and of the result."""
        for _ in self.model._batch_shape:
            function = jax.vmap(function, (0, axis), axis)
        return function(self.model, items)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        mask = _numpyro.get_mask()
        if mask is not None and jnp.ndim(mask) and not self.has_rsample:
            warn(f"obs_mask leaves discrete latent rows, which MCMC cannot sum over. {_USE_NAN}")
        batch = self.model._batch_shape
        keys = jax.random.split(key, batch) if batch else key
        is_discrete = self.model._support().discrete

        def draw(model: Model, key: Array) -> Array:
            # NumPyro differentiates a discrete site through log_prob, and expects nothing here.
            return (held_fixed(model) if is_discrete else model).sample(key, sample_shape)

        draws = self._members(draw, keys, 0)
        # NumPyro wants the axes of the sample before those of the batch.
        rank = len(batch)
        return jnp.moveaxis(draws, range(rank), range(len(sample_shape), len(sample_shape) + rank))

    def log_prob(self, value: Any) -> Array:
        """Broadcasts the values against the batch of models, and scores each by its own member."""
        if not self.model._batch_shape:
            return self._log_prob(self.model, value)
        shape = jnp.broadcast_shapes(jnp.shape(value)[:-1], self._members_shape)
        batch = shape[len(shape) - len(self._members_shape) :]
        rank = len(self.model._batch_shape)
        if batch != self._members_shape:  # Axes of length 1 broadcast.
            model = jax.tree.map(
                lambda x: jnp.broadcast_to(x, batch[:rank] + x.shape[rank:]), self.model
            )
            return _ModelDistribution(model, self.likelihood, self.draws).log_prob(value)
        values = jnp.broadcast_to(value, shape + self.event_shape)
        return self._members(self._log_prob, values, len(shape) - len(batch))

    def _log_prob(self, model: Any, value: Any) -> Array:
        if self.likelihood == "pairwise":
            log_prob = model.pairwise_log_prob(value)
        elif isinstance(model, Urn):
            log_prob = model.log_prob(value)
        else:
            log_prob = model.log_prob(value, draws=self.draws)
        # Parameters that make no model are impossible, so a sampler rejects them.
        ok = model._has_likelihood() if isinstance(model, Copula) else model.info.ok
        return jnp.where(ok, log_prob, -jnp.inf)

    @property
    def mean(self) -> Array:
        return self.model.mean()

    @property
    def variance(self) -> Array:
        return self.model.var()


@_batch_util.promote_batch_shape.register
def _with_added_axes(given: _ModelDistribution) -> _ModelDistribution:
    return _ModelDistribution(given.model, given.likelihood, given.draws)


def distribution(
    model: Model, *, likelihood: Literal["joint", "pairwise"] = "joint", draws: int = 256
) -> Any:
    """Wraps a model for use as an observed site, or for predictive sampling.

    Parameters for which `model.info.ok` is false have log-probability minus infinity. For missing
    values, put NaN in `obs` rather than passing `obs_mask`.

    Args:
        model: A copula, an urn model, or a `binary` or `cumulative` regression model; or a batch
            of them made with `vmap`.
        likelihood: `"joint"` uses `log_prob`. `"pairwise"` uses `pairwise_log_prob`, which is much
            faster beyond two discrete variables. It counts each variable `d - 1` times, so its
            posterior is too narrow: use it for point estimates.
        draws: The number of points for `log_prob`. They are fixed, so the target is smooth.

    Returns:
        A `numpyro.distributions.Distribution` with event shape `(d,)`. For a regression model the
        event is a cluster, `(T,)`, and the batch shape ends in `N`.

    Raises:
        ValueError: If the model has no such likelihood.

    Examples:
        >>> from jaxord.numpyro import distribution
        >>> distribution(jo.GaussianCopula(jo.Binary([0.3, 0.6]), 0.5)).event_shape
        (2,)
    """
    check_choice("likelihood", likelihood, ("joint", "pairwise"))
    clustered = isinstance(model, RegressionModel) and model.family in ("binary", "cumulative")
    is_joint_urn = isinstance(model, Urn) and likelihood == "joint"
    if not (isinstance(model, Copula) or clustered or is_joint_urn):
        raise ValueError(
            f"{type(model).__name__} has no {likelihood} likelihood. Use a copula, or a "
            "binary or cumulative regression; or an urn, with the joint likelihood."
        )
    return _ModelDistribution(model, likelihood, draws)
