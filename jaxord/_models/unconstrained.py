"""`unconstrain`, which turns a copula into free parameters for optimisers and samplers."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxord._base.placement import is_traced, on_device
from jaxord._margins.collection import labels_of, stack_of, with_blocks
from jaxord._margins.discrete import Discrete
from jaxord._margins.gaussian import Linear
from jaxord._margins.interface import Block
from jaxord._models.factor import FactorCopula
from jaxord._models.gaussian import GaussianCopula
from jaxord._numerics.factorization import bounded_rows, correlation_from_vector
from jaxord._sampling.drawable import check_model

Fitted = TypeVar("Fitted", bound=GaussianCopula | FactorCopula)

_LARGEST_LOG = 35.0  # Within this, no scale or probability leaves the range of float32.
_INSIDE = 1e-4  # How far a singular matrix is moved, so that it has finite parameters.


class _FreeBlock(NamedTuple):
    """A block of margins as free parameters, and the function from them back to a block."""

    params: dict[str, Any]
    rebuild: Callable[[dict[str, Array]], Block]


def unconstrain(model: Fitted) -> tuple[dict[str, Any], Callable[[dict[str, Any]], Fitted]]:
    """Turns a copula into free parameters, and gives the function that turns them back.

    Any finite parameters give a valid model, so an optimiser needs no constraints. They are the
    latent correlations or the loadings, the probabilities of ordinal and binary margins, and the
    means and scales of normal ones. Other margins, and empty categories, stay as they are.

    Args:
        model: A concrete `GaussianCopula` or `FactorCopula`, to start from.

    Returns:
        A pytree of floats, and `build`, which makes the model of any such pytree. It works under
        `jit`, `vmap` and `grad`.

    Raises:
        ValueError: If the model is of another kind, is a batch, or is traced.

    Examples:
        >>> params, build = jo.unconstrain(jo.GaussianCopula(jo.Binary([0.5, 0.3]), 0.0))
        >>> moved = build(jax.tree.map(lambda value: value + 0.75, params))
        >>> round(float(moved.latent_corr[0, 1]), 3)
        0.6
    """
    check_model(model, "model.log_prob(x)")
    is_offered = isinstance(model, GaussianCopula | FactorCopula)
    if not is_offered or is_traced(model) or not model.info.ok:
        raise ValueError(
            "unconstrain takes a valid GaussianCopula or FactorCopula, outside jit and grad. For "
            "another model, call the function that builds it inside your loss."
        )
    margins, stack = model.margins, jax.device_get(stack_of(model.margins))
    ordinal = stack.to_stacked(np.array([labels is not None for labels in labels_of(margins)]))
    spans = zip(stack.blocks, stack.spans(), strict=True)
    freed = [_free(block, ordinal[span]) for block, span in spans]
    params: dict[str, Any] = {"margins": [block.params for block in freed]}
    if isinstance(model, FactorCopula):
        # The inverse of bounded_rows: loadings in units of the unique standard deviation.
        loadings = np.asarray(model.loadings, float)
        unique = np.maximum(1 - np.sum(loadings**2, axis=1, keepdims=True), _INSIDE)
        params["loadings"] = (loadings / np.sqrt(unique)).astype(stack.dtype)
    else:
        params["latent_corr"] = _to_vector(np.asarray(model.latent_corr, float)).astype(stack.dtype)

    def build(params: dict[str, Any]) -> Fitted:
        by_block = zip(freed, params["margins"], strict=True)
        moved = with_blocks(margins, tuple(block.rebuild(values) for block, values in by_block))
        if isinstance(model, FactorCopula):
            return cast(Fitted, FactorCopula(moved, bounded_rows(params["loadings"])))
        return cast(Fitted, GaussianCopula(moved, correlation_from_vector(params["latent_corr"])))

    return on_device(params), build


def _to_vector(latent: np.ndarray) -> np.ndarray:
    """Inverts `correlation_from_vector`: each row of the Cholesky factor, over its diagonal."""
    if np.linalg.eigvalsh(latent)[0] < _INSIDE / 10:
        latent = (1 - _INSIDE) * latent + _INSIDE * np.eye(len(latent))
    root = np.linalg.cholesky(latent)
    return (root.T / np.diagonal(root))[np.triu_indices(len(root), 1)]


def _free(block: Block, ordinal: np.ndarray) -> _FreeBlock:
    """Frees a block's parameters, if it is normal or has variables that are marked `ordinal`."""
    if isinstance(block, Linear):
        params = {"loc": block.loc[:, 0], "log_scale": np.log(block.scale[:, 0])}
        return _FreeBlock(params, _rebuild_normal)
    if isinstance(block, Discrete) and ordinal.any():
        return _free_categories(block, ordinal)
    return _FreeBlock({}, lambda _: block)


def _rebuild_normal(params: dict[str, Array]) -> Block:
    return Linear(params["loc"][:, None], lax.exp(_limited(params["log_scale"]))[:, None])


def _free_categories(block: Discrete, ordinal: np.ndarray) -> _FreeBlock:
    """Frees probabilities as log-odds against each variable's commonest category.

    That category has no parameter, so none is redundant. Empty categories stay empty.
    """
    probs, used = np.asarray(block.probs), np.asarray(block.probs > 0)
    is_reference = np.arange(block.width) == probs.argmax(axis=1)[:, None]
    free = used & ordinal[:, None] & ~is_reference

    def rebuild(params: dict[str, Array]) -> Block:
        logits = jnp.zeros(probs.shape, probs.dtype)
        logits = logits.at[np.nonzero(free)].set(_limited(params["logits"]))
        odds = jnp.where(used, jnp.exp(logits), 0)
        moved = jnp.where(ordinal[:, None], odds / jnp.sum(odds, axis=1, keepdims=True), probs)
        if block.log_probs is None:
            return block._replace(probs=moved)
        logs = jnp.log(jnp.where(moved > 0, moved, 1))
        logs = jnp.where(used & ordinal[:, None], logs, block.log_probs)
        return block._replace(probs=moved, log_probs=logs)

    odds = probs / probs.max(axis=1, keepdims=True)
    return _FreeBlock({"logits": np.log(odds[free])}, rebuild)


def _limited(logs: Array) -> Array:
    return jnp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)
