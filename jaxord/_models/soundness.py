"""Noticing a model whose arrays were edited, or damaged in a file, so that they disagree.

A model stores results of its set-up, such as the factor of its latent matrix. Changing one leaf
leaves the others stale, and `corr()` would then describe other draws than `sample` gives. So each
concrete model is checked once, in NumPy, before it is first used. A traced model is not checked:
that would add a matrix product to every program that draws from it.
"""

import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import jax
import numpy as np

from jaxord._base.arrays import AnyArray
from jaxord._base.placement import is_traced
from jaxord._margins.collection import Margins, exact_of, labels_of, names_of, stack_of, widths_of
from jaxord._margins.discrete import Discrete
from jaxord._margins.exact import LINKS, Parametric
from jaxord._margins.gaussian import Linear
from jaxord._margins.tabulated import NODES, Tabulated
from jaxord._models.info import Info

F = TypeVar("F", bound=Callable[..., Any])
Laws: TypeAlias = Iterator[tuple[object, str]]
"""Pairs of a condition and the fault to report if it fails. Arrays lead with an axis of models."""

SLACK = 3e-4  # Above the rounding of any device, and below one step of an optimiser.
_MOST_CHECKED_IN_FULL = 256  # Variables of a latent matrix.


class Checkable(Protocol):
    """What the check needs of a model."""

    @property
    def info(self) -> Info: ...
    def _laws(self) -> Laws: ...


_sound: weakref.WeakSet[Checkable] = weakref.WeakSet()


def find_fault(model: Checkable) -> str | None:
    """Says what is wrong with a concrete model, or returns `None` if nothing is.

    Members of a batch whose `info.ok` is false are left out, since they may hold anything.
    """
    try:
        on_host = jax.device_get(model)
        ok = np.asarray(on_host.info.ok)
        if ok.dtype != bool:
            return "info.ok is not a boolean"
        members = jax.tree.map(lambda leaf: _of_valid_members(leaf, ok), on_host)
        with np.errstate(all="ignore"):
            return next((fault for holds, fault in members._laws() if not np.all(holds)), None)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        return "its arrays do not fit together"


def _of_valid_members(leaf: np.ndarray, ok: np.ndarray) -> np.ndarray:
    """The part of a leaf that belongs to valid members, with one leading axis of models."""
    # A scalar may be the default of a field that an old pickle lacks.
    leaf = np.broadcast_to(leaf, np.shape(leaf) or ok.shape)
    if ok.ndim == 0 and ok:
        return leaf[None]  # A mask would copy a large matrix.
    return leaf[ok]


def verify(model: Checkable) -> None:
    """Raises if a concrete model was edited. A model that passes is not checked again."""
    if model in _sound or is_traced(model):
        return
    # A model that is spread over several hosts cannot be fetched by one of them.
    if all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(model)):
        if fault := find_fault(model):
            raise ValueError(
                f"This {type(model).__name__} was edited after it was built, and {fault}. Build a "
                "new model from the new values instead. To optimise a copula, use "
                "params, build = jaxord.unconstrain(model), and update params."
            )
        _sound.add(model)


def verified(method: F) -> F:
    """Makes a method of a model call `verify` first."""

    @functools.wraps(method)
    def run(self: Checkable, *args: object, **kwargs: object) -> object:
        verify(self)
        return method(self, *args, **kwargs)

    return cast(F, run)


def margin_laws(margins: Margins) -> Laws:
    """Yields the conditions on margins: their blocks fit together, and each is a distribution."""
    stack, count = stack_of(margins), len(margins)
    names = names_of(margins) or range(count)
    yield sorted(stack.order or range(stack.size)) == list(range(count)), "some variable is lost"
    yield len(set(names)) == len(names) == len(labels_of(margins)) == count, "its names do not fit"
    for block, span in zip(stack.blocks, stack.spans(), strict=True):
        leaves = jax.tree.leaves(block)
        shapes = {leaf.shape for leaf in leaves}
        yield len(shapes) == 1 and leaves[0].ndim == 3, "margins differ in shape"
        yield block.dtype.kind == "f" and block.dtype == stack.dtype, "margins differ in type"
        yield [np.isfinite(leaf).all() for leaf in leaves], "a margin is not finite"
        if isinstance(block, Discrete):
            yield from _discrete_laws(margins, block, (stack.order or range(count))[span])
        elif isinstance(block, Linear):
            yield block.width == 1 and block.scale > 0, "a normal margin's scale is not positive"
        elif isinstance(block, Tabulated):
            fall = -np.diff(block.table) / (np.abs(block.table[..., 1:]) + 1)
            yield block.width == len(NODES) and fall <= SLACK, "a margin's quantiles fall"
        else:
            yield False, "a margin has no table"
    if (exact := exact_of(margins)) is not None:
        places = exact.order or ()
        yield len({*places} & {*range(count)}) == len(places) == exact.size, "some margin is lost"
        for block in exact.blocks:
            leaves = jax.tree.leaves(block)
            yield len({leaf.shape for leaf in leaves}) == 1, "margins differ in shape"
            yield [np.isfinite(leaf).all() for leaf in leaves], "a margin is not finite"
            if isinstance(block, Parametric):
                yield block.link in LINKS and block.scale > 0, "a margin's form is unknown"


def _discrete_laws(margins: Margins, block: Discrete, positions: Any) -> Laws:
    """Yields the conditions on one discrete block, whose variables are at these positions."""
    probs = np.asarray(block.probs)
    widths = np.array([widths_of(margins)[i] for i in positions])
    yield (
        widths.dtype.kind == "i" and (widths >= 1) & (widths <= block.width),
        "its sizes do not fit",
    )
    label_counts = np.array([len(labels_of(margins)[i] or ()) for i in positions])
    yield (label_counts == 0) | (label_counts == widths), "its labels do not fit"
    # The sum is 1 with and without the padding, which must be empty.
    is_category = np.arange(block.width) < widths[:, None]
    totals = [probs.sum(-1, dtype=float, where=is_category), probs.sum(-1, dtype=float)]
    yield np.abs(np.subtract(totals, 1)) <= SLACK, "its probabilities do not sum to 1"
    yield probs >= 0, "a probability is negative"
    yield block.values[..., 1:] >= block.values[..., :-1], "a margin's values fall"
    if block.log_probs is not None:
        yield np.abs(np.exp(block.log_probs) - probs) <= SLACK, "its probabilities are stale"


def latent_laws(latent: AnyArray, factor: AnyArray, sizes: tuple[int, ...]) -> Laws:
    """Yields the conditions on a latent correlation matrix and its factor.

    Both are on the last two axes, and their side must be one of `sizes`.
    """
    d = latent.shape[-1]
    yield (
        latent.shape == factor.shape and latent.shape[-2] == d and d in sizes,
        "its matrices have the wrong shape",
    )
    yield np.abs(np.diagonal(latent, 0, -2, -1) - 1) <= SLACK, "latent_corr has no unit diagonal"
    if d <= _MOST_CHECKED_IN_FULL:
        probes, slack = np.eye(d), SLACK
    else:  # The whole product costs d**3, so compare the two sides on three irregular vectors.
        probes, slack = np.cos(np.outer(np.arange(d) ** 2, [1, 2, 3])), SLACK * d**0.5
    probes = probes.astype(latent.dtype)
    gaps = factor @ (np.swapaxes(factor, -1, -2) @ probes) - latent @ probes
    yield np.abs(gaps) <= slack, "latent_corr does not match the factor that its samples use"
