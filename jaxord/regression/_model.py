"""The clustered-response model of Touloumis (2016)."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxord._base.aliases import LinkName, Numbers
from jaxord._base.arrays import AnyArray, SameArray, numpy_unless_traced, poison, require
from jaxord._base.errors import NotOfferedError, read_count
from jaxord._base.notes import Note, noted
from jaxord._base.placement import is_traced
from jaxord._base.pytree import over_batch, refuse_batch, static
from jaxord._margins.collection import Stack
from jaxord._margins.discrete import Discrete
from jaxord._models.model import Model
from jaxord._models.outcomes import all_rows, check_few_outcomes
from jaxord._models.soundness import Laws, latent_laws
from jaxord._numerics.box import refuse_rough
from jaxord._numerics.keys import check_key
from jaxord._reading.numbers import read_floats
from jaxord._reading.variables import forbid_derivative_in_response
from jaxord._runtime.compilation import kernel
from jaxord._runtime.platform import check_fits
from jaxord._sampling.blocks import BLOCK_VALUES
from jaxord._sampling.drawable import Sampler
from jaxord.regression import _likelihood
from jaxord.regression._association import categorical_corr, code_moments, latent_by_category
from jaxord.regression._clusters import implied_by_cluster
from jaxord.regression._families import FAMILIES, by_category
from jaxord.regression._labels import by_cluster_and_occasion
from jaxord.regression._links import LINKS
from jaxord.regression._sampler import response_sampler, with_gaps


class RegressionModel(Model):
    """Correlated responses of `N` clusters at `T` occasions, whose marginals follow a regression.

    The functions of `jaxord.regression` build it. Responses are codes `0, ..., J - 1`. Where an
    occasion is not observed, samples and moments hold NaN, or samples of an integer `dtype` -1.

    Attributes:
        intercepts: Shape `(T, J - 1)`.
        eta: The linear predictor, without intercepts; 0 where not observed.
        latent_corr: The normal correlations behind the errors: `(T, T)`, the full matrix if one
            was given, or `(N, T, T)` with `corr=`.
        family: The name of the function that built the model.
        link: The name of the link.

    Examples:
        >>> jo.regression.binary(0.0, np.zeros((50, 3)), 0.5).sample(jax.random.key(0)).shape
        (50, 3)
    """

    intercepts: Array
    eta: Array
    latent_corr: Array
    _factor: Array
    family: str = static()
    link: LinkName = static()
    _observed: Array | None = None
    _occasions: tuple[Any, ...] | None = static(default=None)

    @property
    def observed(self) -> Array:
        """Which occasions of each cluster exist, with shape `(N, T)`."""
        shape = self._batch_shape + self._event_shape
        return jnp.ones(shape, bool) if self._observed is None else self._observed

    def _masked(self, array: Array) -> Array:
        """Puts NaN at the occasions that were not observed. The array's first axes are `(N, T)`."""
        if self._observed is None:
            return array
        seen = self._observed.reshape(*self._event_shape, *(1,) * (array.ndim - 2))
        return jnp.where(seen, array, np.nan)

    def _probs(self) -> Array:
        """`probs` without NaN, as if every occasion were observed."""
        return marginal_probs(self.intercepts, self.eta, self.family, self.link)

    def probs(self) -> Array:
        """The exact marginal probabilities, with shape `(N, T, J)`."""
        return self._masked(self._probs())

    def mean(self) -> Array:
        """The exact mean of each response, with shape `(N, T)`."""
        return self._masked(code_moments(self._probs())[0])

    def var(self) -> Array:
        """The exact variance of each response, with shape `(N, T)`."""
        return self._masked(code_moments(self._probs())[1])

    def corr(self) -> Array:
        """The correlations of the responses in each cluster, with shape `(N, T, T)`.

        They are exact for `binary`, `cumulative` and `continuation_ratio`. The other two families
        use quadrature, good to about 1e-4. With one error per category, errors of different
        categories must be independent.
        """
        clusters, times = self._event_shape
        check_fits(
            4.0 * clusters * times**2 * self.eta.dtype.itemsize, "corr()", "Use fewer clusters."
        )
        if self._errors == 1:
            corr = implied_by_cluster(self._probs(), self.latent_corr)
        else:
            latent = latent_by_category(self.latent_corr, self._event_shape[1], self._errors)
            corr = categorical_corr(
                self._probs(), latent, by_utility=FAMILIES[self.family].by_utility
            )
        return poison(self.info.ok, self._masked(self._masked(corr).mT))

    @over_batch
    def outcomes(self) -> tuple[Array, Array]:
        """Every series of responses that a cluster can have, and its probability in each cluster.

        A sum over the outcomes is an exact expectation, and is differentiable in the model's
        parameters. The work grows with `N`, so build one cluster for each pattern of covariates.
        The accuracy is that of `GaussianCopula.outcomes`.

        If the model was given `observed`, the rows also hold NaN, as its samples do. A cluster
        then has probability only on the rows that are NaN at exactly the occasions which it misses.

        Returns:
            `(rows, probs)`, of shapes `(M, T)` and `(N, M)`. The last occasion changes fastest.
            `M` is `J**T`, or `(J + 1)**T` with `observed`.

        Raises:
            ValueError: If `M` is above `2**20`; or if there are several occasions, and the family
                is neither `binary` nor `cumulative`.

        Examples:
            >>> rows, probs = jo.regression.binary(0.0, np.zeros((1, 2)), corr=0.2).outcomes()
            >>> rows.tolist(), [round(float(p), 3) for p in probs[0]]
            ([[0, 0], [0, 1], [1, 0], [1, 1]], [0.3, 0.2, 0.2, 0.3])
        """
        clusters, times = self._event_shape
        if times > 1 and not self._cuts_one_error:
            raise NotOfferedError(
                f"The outcomes of a {self.family} model with several occasions cannot be listed. "
                "Use binary or cumulative, or draw a large sample instead."
            )
        widths = (len(self._codes),) * times
        check_few_outcomes(widths, "Use fewer occasions or categories")
        check_fits(
            4.0 * clusters * math.prod(widths) * self.eta.dtype.itemsize,
            f"Listing {math.prod(widths):,} outcomes for each of {clusters:,} clusters",
            "Build the model with one cluster for each pattern of covariates.",
        )
        return _outcomes(self)

    def log_prob(self, y: Numbers, *, key: Array | None = None, draws: int = 1024) -> Array:
        """The log-probability of each cluster's responses, for `binary` and `cumulative`.

        It is exact for up to two responses in a cluster, and otherwise a quasi-Monte Carlo
        estimate that is smooth in the parameters.

        Args:
            y: Codes of shape `(..., N, T)`. NaN is missing, and is integrated out, as are the
                occasions that were not observed.
            key: Randomises the points. Without one, they are always the same.
            draws: The number of points; a power of two is best.

        Returns:
            An array of shape `(..., N)`; minus infinity off the support.
        """
        rows, shape = self._read_responses(y)
        key, draws = None if key is None else check_key(key), read_count("draws", draws, 1)
        return refuse_rough(_log_prob(self, rows, key, draws), self.info.ok, draws).reshape(shape)

    def pairwise_log_prob(self, y: Numbers) -> Array:
        """The composite log-likelihood of each cluster: the exact sum over pairs of occasions.

        Maximising it is the estimator of R's mvord, and far quicker than the joint likelihood.

        Args:
            y: As for `log_prob`. A pair with one missing response contributes the other's
                marginal probability, as it does for a copula.

        Returns:
            An array of shape `(..., N)`; minus infinity off the support.
        """
        rows, shape = self._read_responses(y)
        return _pairwise_log_prob(self, rows).reshape(shape)

    def _read_responses(self, y: Numbers) -> tuple[AnyArray, tuple[int, ...]]:
        """Returns responses as `(copies, N, T)` floats, and the shape of their likelihoods."""
        refuse_batch(self, "model.log_prob(y)")
        if not self._cuts_one_error:
            raise NotOfferedError(
                f"A {self.family} model has no likelihood. Use binary or cumulative; or probs(), "
                "which gives the likelihood under independence."
            )
        array = read_floats("y", self._by_occasion("y", y))
        if array.shape[-2:] != self._event_shape:
            raise ValueError(
                f"y has shape {array.shape}, but must end in {self._event_shape}: a row per "
                "cluster and a column per occasion."
            )
        rows = array.reshape(-1, *self._event_shape).astype(self.eta.dtype)
        forbid_derivative_in_response("y", rows)
        return self._without_negative_codes("y", rows), array.shape[:-1]

    def _without_negative_codes(self, name: str, y: SameArray) -> SameArray:
        """Returns `y`, whose last axes are `(N, T)`, unless it has one at an observed occasion."""
        xp = numpy_unless_traced(y, self._observed)
        is_wrong = y < 0
        if self._observed is not None:
            is_wrong &= xp.broadcast_to(self._observed, y.shape)
        if not is_traced(is_wrong) and is_wrong.any():
            raise ValueError(
                f"{name} holds {y[is_wrong][0]:g}, but this model draws codes from 0 to "
                f"{self._categories - 1}. Write NaN for a missing response."
            )
        return noted(y, {Note.MISTAKE: is_wrong})

    def _thresholds(self) -> Array:
        """Where the normals behind the errors are cut, with shape `(J - 1, N, T)`."""
        return LINKS[self.link].to_normal(jnp.add(*by_category(self.intercepts, self.eta)))

    def _boxes(self, y: Array) -> _likelihood.Boxes:
        falling = self.family == "binary"
        return _likelihood.boxes_of(y, self._thresholds(), self.observed, falling)

    def _by_occasion(self, name: str, table: Numbers) -> Numbers:
        occasions = self._occasions or tuple(range(self._event_shape[1]))
        return by_cluster_and_occasion(name, table, None, occasions)

    def from_errors(self, errors: Numbers) -> Array:
        """The responses that your own latent errors give.

        The marginal model holds if each error has the link's distribution (standard Gumbel for
        `adjacent_category` and `baseline_category`), and those of one occasion are independent.

        Args:
            errors: Axes `(..., subject, occasion)` for `binary` and `cumulative`. The others
                have a last axis of categories: `J - 1` for `continuation_ratio`, and otherwise `J`.

        Returns:
            Codes of shape `(..., N, T)`.
        """
        refuse_batch(self, "model.from_errors(errors)")
        self._forbid_lost_derivative()
        array = read_floats("errors", self._by_occasion("errors", errors))
        has_axis = not self._cuts_one_error
        expected = (*self._event_shape, self._errors) if has_axis else self._event_shape
        if array.shape[-len(expected) :] != expected:
            axes = "subject, occasion, category" if has_axis else "subject, occasion"
            raise ValueError(
                f"errors has shape {array.shape}, but this model needs {expected}: "
                f"{axes}. Reshape a wide matrix occasion first."
            )
        xp = numpy_unless_traced(array, self._observed)
        unused = xp.asarray(False) if self._observed is None else ~xp.asarray(self._observed)
        unused = xp.broadcast_to(unused[..., None] if has_axis else unused, array.shape)
        array = require(
            ~xp.isnan(array) | unused,
            array,
            lambda *index: f"errors{list(index)} is NaN. Every latent error must be a number.",
        )
        return _from_errors(self, (array if has_axis else array[..., None]).astype(self.eta.dtype))

    @property
    def _categories(self) -> int:
        return self.intercepts.shape[-1] + 1

    @property
    def _codes(self) -> np.ndarray:
        """What a sample of integers can hold."""
        return np.arange(0 if self._observed is None else -1, self._categories, dtype=np.int32)

    @property
    def _cuts_one_error(self) -> bool:
        """Whether a response is the interval in which its occasion's one error lies."""
        return self.family in ("binary", "cumulative")

    @property
    def _errors(self) -> int:
        """The number of latent errors at each occasion."""
        return FAMILIES[self.family].errors(self._categories)

    @property
    def _event_shape(self) -> tuple[int, ...]:
        return self.eta.shape[len(self._batch_shape) :][:2]

    def _support(self) -> Stack:
        values = self._codes[None]
        return Stack((Discrete(np.ones(values.shape, self.eta.dtype), values),), None)

    def _read_dtype(self, dtype: DTypeLike | None) -> np.dtype:
        has_gaps = dtype is None and self._observed is not None
        return np.dtype(self.eta.dtype) if has_gaps else super()._read_dtype(dtype)

    @property
    def _draws_rows_last(self) -> bool:
        return False

    def _structure(self) -> tuple[Any, ...]:
        return (*self._event_shape, self.family, self.link)

    def _block_rows(self) -> int:
        return max(1, BLOCK_VALUES // (math.prod(self._event_shape) * self._errors))

    def _sampler(self, dtype: np.dtype) -> Sampler:
        family, link = FAMILIES[self.family], LINKS[self.link]
        return response_sampler(
            family, link, self.intercepts, self.eta, self._factor, self._observed, dtype
        )

    def _laws(self) -> Laws:
        """Checks the shapes, the order of the intercepts, and the latent matrix's factor."""
        yield from super()._laws()
        yield self.family in FAMILIES and self.link in LINKS, "its family or its link is unknown"
        (clusters, times), cuts, eta = self._event_shape, self.intercepts, self.eta
        count = 1 if self.family == "binary" else cuts.shape[-1]
        yield (
            cuts.shape[1:] == (times, count) and eta.shape[3:] in ((), (count,)),
            "its shapes disagree",
        )
        yield not (np.isnan(cuts).any() or np.isnan(eta).any()), "its predictors have NaN"
        if self.family == "cumulative" and eta.ndim == 3:
            yield cuts[..., 1:] >= cuts[..., :-1], "its intercepts fall"
        mask = self._observed
        yield (
            mask is None or (mask.shape == eta.shape[:3] and mask.dtype == bool),
            "observed has the wrong shape",
        )
        yield self._factor.shape[1:-2] in ((), (clusters,)), "its matrices have the wrong shape"
        yield from latent_laws(self.latent_corr, self._factor, (times, times * self._errors))

    def _summary(self) -> str:
        clusters, times = self._event_shape
        sizes = f"{clusters:,} clusters of {times}; {self._categories} categories"
        return f"{self.family}, {self.link}; {sizes}"


@functools.partial(jax.jit, static_argnames=("family", "link"))
def marginal_probs(intercepts: Array, eta: Array, family: str, link: LinkName) -> Array:
    """The probability of each category, with shape `(N, T, J)`."""
    predictors = jnp.add(*by_category(intercepts, eta))
    return FAMILIES[family].probs(predictors, LINKS[link]).transpose(1, 2, 0)


@kernel(effort="usual")
def _outcomes(model: RegressionModel) -> tuple[Array, Array]:
    """The rows and probabilities of `outcomes`."""
    times = model._event_shape[1]
    if times == 1:
        probs = model._probs()[:, 0]
    else:
        # A binary response is 1 below its threshold, so mirror the normals, which keeps their law.
        cuts = -model._thresholds() if model.family == "binary" else model._thresholds()
        probs = _likelihood.joint_tables(cuts, model.latent_corr)
    if model._observed is not None:
        probs = _likelihood.with_missed_visits(probs, model._observed, model._categories)
    rows = all_rows(np.tile(model._codes, (times, 1)), (len(model._codes),) * times)
    if model._observed is not None:
        rows = with_gaps(rows >= 0, rows.astype(probs.dtype))
    return rows, poison(model.info.ok, probs)


@functools.partial(jax.jit, static_argnames="draws")
def _log_prob(model: RegressionModel, y: Array, key: Array | None, draws: int) -> Array:
    found = _likelihood.log_prob(model._boxes(y), model.latent_corr, key, draws)
    return poison(model.info.ok, found)


@jax.jit
def _pairwise_log_prob(model: RegressionModel, y: Array) -> Array:
    return poison(model.info.ok, _likelihood.pairwise_log_prob(model._boxes(y), model.latent_corr))


@jax.jit
def _from_errors(model: RegressionModel, errors: Array) -> Array:
    batch_axes = range(1, errors.ndim - 2)
    intercepts, eta = (
        jnp.expand_dims(x, batch_axes) for x in by_category(model.intercepts, model.eta)
    )
    responses = FAMILIES[model.family].respond(intercepts, eta, jnp.moveaxis(errors, -1, 0))
    seen = jnp.broadcast_to(model.observed, responses.shape)
    sound = model.info.ok & ~(jnp.isnan(errors).any(axis=-1) & seen)
    return poison(sound, with_gaps(seen, responses.astype(model._read_dtype(None))))
