"""What the Gaussian and the t copula share: a full latent matrix, and its factor."""

from jax import Array

from jaxord._base.arrays import AnyArray, Flags, numpy_unless_traced, poison, with_diagonal
from jaxord._base.placement import is_traced, on_device
from jaxord._margins.collection import Margins, kept_in_model, stack_of
from jaxord._margins.precision import refuse_rare_categories
from jaxord._matching.repair import checked_factor
from jaxord._models.copula import Copula
from jaxord._models.info import unmatched_info
from jaxord._models.soundness import Laws, latent_laws


class DenseCopula(Copula):
    """A copula that stores its whole latent matrix."""

    _latent: Array
    _factor: Array

    def _assign_latent(self, margins: Margins, latent: AnyArray, sound: Flags = True) -> None:
        """Factors the latent matrix and sets the fields. `sound` says if other input was valid."""
        factor, indefinite = checked_factor(latent)
        xp = numpy_unless_traced(latent, indefinite)
        ok = stack_of(margins).valid() & ~xp.isnan(xp.sum(latent)) & ~xp.asarray(indefinite) & sound
        if is_traced(indefinite):  # A concrete one has raised already.
            latent = with_diagonal(poison(~indefinite, latent), 1)
        refuse_rare_categories(margins)
        info = unmatched_info(ok, latent.dtype, latent.shape)
        self._assign(info=info, margins=kept_in_model(margins))
        self._assign(**on_device({"_latent": latent, "_factor": factor}))

    @property
    def latent_corr(self) -> Array:
        """The correlation matrix of the latent normal variables, after any repair."""
        return self._latent

    def _laws(self) -> Laws:
        yield from super()._laws()
        yield self._factor.ndim == 3, "its matrices have the wrong shape"
        yield from latent_laws(self._latent, self._factor, self._event_shape)

    def _latent_pair(self, i: int, j: int) -> Array:
        return self._latent[i, j]
