"""The Gaussian copula with a low-rank latent matrix, for very many variables."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.aliases import Corr, Data, Kind, Numbers
from jaxord._base.arrays import (
    FEW_VARIABLES,
    AnyArray,
    numpy_unless_traced,
    poison,
    sign_of,
    with_diagonal,
)
from jaxord._base.errors import InfeasibleError, read_count
from jaxord._base.placement import is_traced, on_device
from jaxord._base.pytree import over_batch
from jaxord._margins.collection import Stack, kept_in_model, likelihood_stack, stack_of
from jaxord._margins.observations import read_observations
from jaxord._margins.precision import refuse_rare_categories
from jaxord._margins.reading import MarginsLike, read_margins
from jaxord._matching.curves import bound_matrices
from jaxord._matching.description import prepare
from jaxord._matching.inputs import check_kind, check_tolerance, read_loadings, read_problem
from jaxord._matching.pipeline import largest_error
from jaxord._matching.repair import observed_loss
from jaxord._matching.reports import report_bounds
from jaxord._matching.solver import solve
from jaxord._models import factor_likelihood
from jaxord._models.copula import Copula
from jaxord._models.factor_posterior import Items, draw_given, sampling_work
from jaxord._models.info import Info, kind_code, unmatched_info
from jaxord._models.latent import BoxSampler
from jaxord._models.soundness import SLACK, Laws
from jaxord._numerics.factorization import gram_correlation
from jaxord._numerics.minimize import minimize
from jaxord._reading.alignment import labels_of_rows
from jaxord._runtime.control import refuse_derivative
from jaxord._runtime.platform import check_matrices_fit
from jaxord._sampling.correlated import LatentSampler, Source, factor_normals, unique_spread


class FactorCopula(Copula):
    """A Gaussian copula whose latent matrix is `loadings @ loadings.T` off the diagonal.

    Sampling, conditional sampling and, up to rank 3, `log_prob` take time linear in `d`.
    `latent_corr`, `corr` and `pairwise_log_prob` form a `d x d` matrix.

    Args:
        margins: The variables' distributions, in any form that `match` takes.
        loadings: Shape `(d, rank)`, or `(d,)` for one factor. No row may be longer than 1.

    Attributes:
        loadings: The `(d, rank)` loadings.

    Raises:
        ValueError: If the loadings do not fit the margins, or a variable's squared loadings sum to
            more than 1.

    Examples:
        >>> model = jo.FactorCopula(jo.Binary(np.full(5000, 0.3)), np.full(5000, 0.6))
        >>> model.sample(jax.random.key(0), 10, dtype=jnp.int8).shape
        (10, 5000)
    """

    loadings: Array

    def __init__(self, margins: MarginsLike, loadings: Numbers) -> None:
        read = read_margins(margins, loadings, labels=labels_of_rows(loadings))
        rows = read_loadings(loadings, stack_of(read).dtype, read)
        refuse_rare_categories(read)
        info = unmatched_info(_is_valid(stack_of(read), rows), rows.dtype)
        self._assign(info=info, margins=kept_in_model(read), loadings=on_device(rows))

    @property
    @over_batch
    def latent_corr(self) -> Array:
        """The correlation matrix of the latent normal variables, formed on request."""
        check_matrices_fit(len(self.margins), self.loadings.dtype.itemsize, 4)
        return gram_correlation(self.loadings)

    def _latent_pair(self, i: int, j: int) -> Array:
        return gram_correlation(jnp.stack([self.loadings[i], self.loadings[j]]))[0, int(i != j)]

    def _latent_sampler(self) -> LatentSampler:
        return factor_normals(self.loadings)

    def _latent_sources(self) -> list[Source]:
        loadings = jax.device_get(self.loadings)
        spread = np.diagflat(unique_spread(loadings))
        return [Source(loadings, False), Source(spread, len(loadings) < FEW_VARIABLES)]

    def _log_prob(self, x: Data, key: Array | None, draws: int) -> Array:
        stack = likelihood_stack(self.margins)
        discrete = sum(block.size for block in stack.blocks if block.discrete)
        dense_is_exact = stack.size <= FEW_VARIABLES and discrete <= 2
        if dense_is_exact or self.loadings.shape[1] > factor_likelihood.MOST_FACTORS:
            return super()._log_prob(x, key, draws)
        rows, shape, _ = read_observations(self.margins, x)
        found = factor_likelihood.log_prob(
            stack, self.loadings, rows, self._has_likelihood(), draws
        )
        return found.reshape(shape)

    def _box_sampler(self) -> tuple[BoxSampler, int]:
        if len(self.margins) <= FEW_VARIABLES:
            return super()._box_sampler()
        items = Items.of(self.loadings)

        def draw(*batches: Array) -> tuple[Array, Array]:
            return lax.map(lambda batch: draw_given(items, *batch), batches)

        return draw, sampling_work(items)

    def _laws(self) -> Laws:
        yield from super()._laws()
        yield (
            self.loadings.ndim == 3 and self.loadings.shape[1:2] == self._event_shape,
            "its loadings have the wrong shape",
        )
        yield (
            np.sum(self.loadings**2, axis=-1) <= 1 + SLACK,
            "a variable's squared loadings sum to more than 1",
        )

    def _summary(self) -> str:
        return f"{super()._summary()}; rank {self.loadings.shape[-1]}"


def _is_valid(stack: Stack, loadings: AnyArray) -> Array:
    xp = numpy_unless_traced(loadings)
    return stack.valid() & ~xp.isnan(xp.asarray(loadings)).any()


def match_factor(
    margins: MarginsLike, corr: Corr, rank: int, *, kind: Kind = "pearson", tolerance: float = 1e-3
) -> FactorCopula:
    """Fits the factor model whose achieved correlations are closest to a target.

    The loadings minimise the Frobenius error on the observed scale, by L-BFGS from a principal
    axis solution. The search has no derivative. Few targets have exactly this form, so say what
    error you accept, and read the one that remains from `model.info.max_error`.

    Args:
        margins: The variables' distributions, in any form that `match` takes.
        corr: The target matrix, or one number for every pair.
        rank: The number of factors.
        kind: `"pearson"`, `"spearman"` or `"kendall"`.
        tolerance: The most by which a correlation may be missed.

    Returns:
        A `FactorCopula`. With traced input nothing can raise: check `model.info.ok`.

    Raises:
        InfeasibleError: If a target is outside its bounds, or is missed by more than `tolerance`.

    Examples:
        >>> model = jo.match_factor([[0.2, 0.5, 0.3]] * 6, 0.3, rank=1)
        >>> bool(model.info.max_error < 1e-4)
        True
    """
    read, target = read_problem(margins, corr, "corr", latent=False)
    check_kind(read, kind)
    check_tolerance(tolerance)
    if read_count("rank", rank, 1) > len(read):
        raise ValueError(f"rank is {rank}, but there are only {len(read)} variables. Lower it.")
    stack, target = refuse_derivative(
        (stack_of(read), target),
        "match_factor is an iterative search and has no derivative. Differentiate "
        "FactorCopula(margins, loadings) in its loadings, or use match.",
    )
    curves = prepare(stack, kind)
    solution = solve(stack, curves, target)
    advice = "Change the targets or the margins; corr_bounds gives every pair's range."
    report_bounds(read, target, solution.status, lambda: bound_matrices(stack, kind=kind), advice)
    loadings = _fit_loadings(stack, solution.latent, target, int(rank), kind)
    error = largest_error(stack, curves, gram_correlation(loadings), target, None)
    if is_traced(error):
        loadings = poison(error <= tolerance, loadings)
    elif error > tolerance:
        raise InfeasibleError(
            f"The closest model with {rank} factor(s) misses a correlation by {float(error):.4g}, "
            f"which is more than tolerance={tolerance:g}. Raise rank or tolerance, or use match."
        )
    ok = _is_valid(stack, loadings)
    info = on_device(Info(ok, jnp.asarray(False), error, solution.status, kind_code(kind)))
    refuse_rare_categories(read)
    return FactorCopula._make(info=info, margins=kept_in_model(read), loadings=loadings)


@functools.partial(jax.jit, static_argnames=("rank", "kind"))
def _fit_loadings(stack: Stack, latent: Array, target: Array, rank: int, kind: Kind) -> Array:
    """The loadings whose achieved correlations are closest to `target`, in the Frobenius norm.

    Three rounds of principal-axis factoring of the matched `latent` matrix give the start. Each
    factor's sign makes its loadings sum to a positive number.
    """

    def principal_axes(_: Array, loadings: Array) -> Array:
        communality = jnp.minimum(jnp.sum(loadings**2, axis=1), 1)
        values, vectors = jnp.linalg.eigh(with_diagonal(latent, communality[None, :]))
        largest = np.s_[: -rank - 1 : -1]
        # A factor that started at zero could never leave it.
        return vectors[:, largest] * jnp.sqrt(jnp.maximum(values[None, largest], 1e-3))

    def lengths(rows: Array) -> Array:
        return jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True) + 1e-20)

    def to_loadings(free: Array) -> Array:
        return free * jnp.sinc(lengths(free) / jnp.pi)  # Rows of length sin|free|, so at most 1.

    unit_communality = jnp.full((len(latent), rank), rank**-0.5, latent.dtype)
    axes = lax.fori_loop(0, 3, principal_axes, unit_communality)
    start = axes * jnp.arcsin(jnp.minimum(lengths(axes), 0.98)) / lengths(axes)
    loss = observed_loss(stack, target, None, kind)
    best = minimize(lambda free: loss(gram_correlation(to_loadings(free))), start, 500)
    loadings = to_loadings(best)
    signs = sign_of(jnp.sum(loadings, axis=0, keepdims=True))
    return poison(~jnp.isnan(jnp.sum(latent)), loadings * signs)
