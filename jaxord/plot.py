"""Diagnostic plots. They need matplotlib, which is imported when one is drawn.

Each function returns a `matplotlib.figure.Figure` sized for a page, and takes existing axes.
"""

import itertools
from collections.abc import Hashable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxord._base.aliases import Corr, Data, Kind
from jaxord._base.errors import import_extra
from jaxord._base.pytree import refuse_batch
from jaxord._margins.collection import Margins, block_at, labels_of, names_of, position_of, stack_of
from jaxord._margins.discrete import Discrete
from jaxord._margins.mixing.given import with_mixing
from jaxord._margins.observations import as_values
from jaxord._margins.reading import MarginsLike, read_margins
from jaxord._matching.curves import implied_matrix
from jaxord._matching.inputs import check_kind, read_problem
from jaxord._models.copula import Copula
from jaxord._models.marginal import MarginalModel
from jaxord._models.model import Model
from jaxord._models.urns.base import Urn
from jaxord._reading.numbers import read_floats
from jaxord._sampling.drawable import check_model
from jaxord._studies.power import PowerSearch
from jaxord._studies.tables import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["achieved", "curve", "power", "thresholds"]

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#7F7F7F"  # Distinct for colour-blind readers.
_MOST_LABELS = 8
_AS_WRITTEN: dict[str, Any] = {"parse_math": False, "usetex": False}  # For the user's own words.
_LATENT_RANGE = 3.2


def achieved(model: Model, samples: Data, corr: Corr | None = None, *, axes: Any = None) -> Any:
    """Plots a sample's marginals and Pearson correlations against the requested ones.

    Args:
        model: Any model but a regression.
        samples: Its samples, with shape `(n, d)`.
        corr: The requested correlations, so that the effect of a repair shows. By default the
            model's own.
        axes: Two axes to draw on.

    Returns:
        The figure.

    Raises:
        ValueError: If the model is a regression, or the samples are not its own shape.

    Examples:
        >>> model = jo.match([[0.3, 0.7], [0.2, 0.5, 0.3]], 0.4)
        >>> figure = jo.plot.achieved(model, model.sample(jax.random.key(0), 1000))
    """
    check_model(model, "model.corr()")
    if not isinstance(model, MarginalModel | Urn):
        raise ValueError(
            "achieved needs identically distributed rows. Use model.probs() for regressions."
        )
    margins = model._columns() if isinstance(model, Urn) else model.margins
    x = read_floats("samples", as_values(margins, samples, "samples"))
    if x.ndim != 2 or x.shape[1] != len(margins) or len(x) < 2:
        raise ValueError(f"samples has shape {x.shape}. Give at least two rows of {len(margins)}.")
    figure, (left, right) = _axes(axes, 2, (7.0, 3.5))
    shares = np.concatenate(
        [_shares(margins, i, np.asarray(x[:, i])) for i in range(len(margins))], axis=1
    )
    _identity_plot(left, shares[0], shares[1], "Marginal probabilities")
    exact = np.asarray(model.corr())
    target = exact
    if corr is not None:
        target = np.asarray(read_problem(margins, corr, "corr", latent=False)[1])
    upper = np.triu_indices(len(margins), 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        sampled = np.nan_to_num(np.atleast_2d(np.corrcoef(x, rowvar=False)))
    _identity_plot(right, target[upper], sampled[upper], "Correlations")
    if np.abs(exact - target).max() > 1e-4:
        size = _marker_size(len(upper[0]))
        right.scatter(
            target[upper],
            exact[upper],
            size,
            _ORANGE,
            marker="+",
            linewidths=0.7,
            label="model (exact)",
        )
        right.legend(
            frameon=False, loc="lower right", fontsize="small", markerscale=(28 / size) ** 0.5
        )
    return figure


def curve(
    margins: MarginsLike | Copula,
    i: Hashable = 0,
    j: Hashable = 1,
    *,
    kind: Kind = "pearson",
    ax: "Axes | None" = None,
) -> Any:
    """Plots a pair's observed correlation against its latent one, with the bounds.

    Args:
        margins: Margins in any form, or a copula model, whose own point is then marked.
        i: The position or name of one variable.
        j: That of the other.
        kind: `"pearson"`, `"spearman"` or `"kendall"`.
        ax: Axes to draw on.

    Returns:
        The figure.

    Raises:
        ValueError: If there is no such variable.

    Examples:
        >>> figure = jo.plot.curve([[0.3, 0.7], [0.2, 0.5, 0.3]])
    """
    read = read_margins(margins.margins if isinstance(margins, Copula) else margins)
    i, j = position_of(read, i), position_of(read, j)
    figure, (ax,) = _axes(ax, 1, (3.7, 3.5))
    marked = float(margins._latent_pair(i, j)) if isinstance(margins, Copula) else 0.0
    # The grid is finest near -1 and 1, where the curve can be steep. The model's point goes last.
    grid = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 201))
    latent = np.append(grid, marked).astype(stack_of(read).dtype)
    pair = read_margins([read[i], read[j]])
    stack = stack_of(pair)
    if isinstance(margins, Copula) and (mixing := margins._mixing()):
        stack = with_mixing(stack, mixing.rows(np.array([i, j])))
    check_kind(pair, kind, stack)
    matrices = latent[:, None, None] * np.ones((1, 2, 2), latent.dtype)
    observed = np.asarray(
        jax.vmap(lambda rho: implied_matrix(stack, rho, kind=kind)[0, 1])(matrices)
    )
    ax.plot([-1, 1], [-1, 1], color=_GREY, linewidth=0.6, linestyle=":")
    bounds = [("lower", observed[0], 0.97, "right"), ("upper", observed[-2], -0.97, "left")]
    for name, bound, x, side in bounds:
        ax.axhline(bound, color=_GREY, linewidth=0.8, linestyle="--")
        label = _with_minus_signs(f"{name} bound {bound:.3f}")
        ax.text(x, bound + 0.02, label, ha=side, va="bottom", fontsize="small")
    ax.plot(latent[:-1], observed[:-1], color=_BLUE, linewidth=1.8)
    if isinstance(margins, Copula):
        label = _with_minus_signs(f"({marked:.3f}, {observed[-1]:.3f})")
        offset, side = ((-7, 0), "right") if marked > 0 else ((9, -3), "left")
        ax.annotate(
            label,
            (marked, observed[-1]),
            offset,
            textcoords="offset points",
            ha=side,
            color=_ORANGE,
            fontsize="small",
        )
        ax.plot(marked, observed[-1], "o", color=_ORANGE, markersize=5)
    ticks = np.linspace(-1, 1, 5)
    ax.set(
        xlim=(-1, 1), ylim=(-1.15, 1.15), xticks=ticks, yticks=ticks, xlabel="Latent correlation"
    )
    ax.set_ylabel(f"{kind.capitalize()} correlation")
    ax.set_title(f"{_title(read, i)} and {_title(read, j)}", fontsize="medium", **_AS_WRITTEN)
    return figure


def thresholds(model: Copula, i: Hashable = 0, j: Hashable = 1, *, ax: "Axes | None" = None) -> Any:
    """Plots a pair's thresholds over its latent density, with the probability of each cell.

    Args:
        model: A `GaussianCopula` or a `FactorCopula`.
        i: The position or name of the horizontal variable.
        j: That of the vertical variable.
        ax: Axes to draw on.

    Returns:
        The figure.

    Raises:
        ValueError: If the model is not a Gaussian or a factor copula.

    Examples:
        >>> model = jo.match([[0.3, 0.7], [0.2, 0.5, 0.3]], 0.4)
        >>> figure = jo.plot.thresholds(model)
    """
    if not isinstance(model, Copula) or model._mixing():
        raise ValueError(
            "thresholds draws a normal density. Give a GaussianCopula or a FactorCopula."
        )
    refuse_batch(model, "model.pair_probs(i, j)")
    margins = model.margins
    i, j = position_of(margins, i), position_of(margins, j)
    figure, (ax,) = _axes(ax, 1, (4.0, 3.9))
    rho = float(model._latent_pair(i, j))
    drawn = np.clip(rho, -0.998, 0.998)  # At 1 there is no density to draw.
    x, y = np.meshgrid(*[np.linspace(-_LATENT_RANGE, _LATENT_RANGE, 301)] * 2)
    density = np.exp(-(x**2 - 2 * drawn * x * y + y**2) / (2 * (1 - drawn**2)))
    ax.contourf(
        x, y, density, [0.02, 0.1, 0.25, 0.5, 0.75, 1.01], cmap="Blues", vmin=-0.1, vmax=1.9
    )
    centres = [
        _draw_cuts(margins, i, ax.axvline, ax.secondary_xaxis("top")),
        _draw_cuts(margins, j, ax.axhline, ax.secondary_yaxis("right")),
    ]
    if all(0 < len(side) <= _MOST_LABELS for side in centres):
        table = np.asarray(model.pair_probs(i, j))
        for (a, across), (b, up) in itertools.product(*(side.items() for side in centres)):
            text = f"{100 * table[a, b]:.0f}" if table[a, b] >= 0.005 else "<1"
            ax.text(across, up, text, ha="center", va="center", fontsize="x-small")
    note = "; cells in %" if ax.texts else ""
    ax.set_xlabel(f"Latent {_title(margins, i)}", **_AS_WRITTEN)
    ax.set_ylabel(f"Latent {_title(margins, j)}", **_AS_WRITTEN)
    ax.set_aspect("equal")
    title = _with_minus_signs(f"Latent correlation {rho:.3f}{note}")
    ax.set_title(title, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(True)
    return figure


def power(
    result: Study | PowerSearch,
    *,
    x: str | None = None,
    quantity: str | None = None,
    ax: "Axes | None" = None,
) -> Any:
    """Plots a power curve, with 95% intervals for the Monte Carlo error.

    Args:
        result: What `solve_power` returns; or a study of analyses, or of whether a test rejected.
        x: The factor of a study to plot along; each level of the others gets a curve. By default,
            the numeric factor with the most levels.
        quantity: Which of `result.summarize()`'s quantities to plot. By default, the last.
        ax: Axes to draw on.

    Returns:
        The figure.

    Raises:
        ValueError: If the study has no such factor or quantity, or that is not a rate.

    Examples:
        >>> def z_test(key, effect):
        ...     return effect * 10 + jax.random.normal(key) > 1.96
        >>> figure = jo.plot.power(jo.solve_power(jax.random.key(0), z_test, (0.0, 1.0)))
    """
    if isinstance(result, PowerSearch):
        error = np.sqrt(result.powers * (1 - result.powers) / result.reps)
        label, curves = "Value", {"": (result.values, result.powers, error)}
    elif isinstance(result, Study):
        label, curves = _power_curves(result, x, quantity)
    else:
        raise ValueError(f"result is a {type(result).__name__}. Give a study, or a power search.")
    figure, (axes,) = _axes(ax, 1, (5.0, 3.5))
    drawn = [
        axes.errorbar(values, rates, 1.96 * error, marker="o", markersize=3, label=name)
        for name, (values, rates, error) in curves.items()
    ]
    if words := [
        *dict.fromkeys(x for curve in curves.values() for x in curve[0] if isinstance(x, str))
    ]:
        axes.set_xticks(words, words, **_AS_WRITTEN)
    if isinstance(result, PowerSearch):
        axes.axhline(result.power, color=_GREY, linewidth=0.6, linestyle="--")
        axes.axvspan(*result.interval, color=_ORANGE, alpha=0.3, linewidth=0)
    if len(curves) > 1:
        # Matplotlib would leave out a label that starts with an underscore.
        legend = axes.legend(drawn, ["?"] * len(drawn), frameon=False, fontsize="small")
        for text, name in zip(legend.get_texts(), curves, strict=True):
            text.set(text=name, **_AS_WRITTEN)
    axes.set_xlabel(label, **_AS_WRITTEN)
    axes.set(ylabel="Power", ylim=(0, 1.02))
    return figure


def _power_curves(study: Study, x: str | None, quantity: str | None) -> tuple[str, dict[str, Any]]:
    """Reads power curves from a study's summary.

    Returns the name of the factor on the horizontal axis, and for each setting of the other factors
    its values, the rejection rates and their Monte Carlo errors.
    """
    table, factors = study.summarize(), list(study.design[0])
    # A measure that has a factor's name is marked in the table.
    design, table = (
        table[factors],
        table.drop(columns=factors).rename(columns=lambda name: name.rstrip("_")),
    )
    x = x or max(
        factors,
        key=lambda name: (design[name].dtype.kind in "if", design[name].nunique()),
        default="",
    )
    tests = table.dropna(subset="rejection_rate") if "rejection_rate" in table else table
    default = (table if tests.empty else tests)["quantity"].iloc[-1]
    lines = table[table["quantity"] == (quantity or default)]
    if x not in factors or lines.empty:
        raise ValueError(
            f"Give x one of the factors {factors}, and quantity one of "
            f"{list(table['quantity'].unique()[:20])}."
        )
    tested = "rejection_rate" in lines and lines["rejection_rate"].notna().any()
    rate = "rejection_rate" if tested else "mean"
    # Only the mean of zeros and ones has this error, so it tells a rate from any other mean.
    squared_error = lines["mean"] * (1 - lines["mean"]) / (lines["reps"] - lines["failed"] - 1)
    is_rate = np.allclose(lines["mean_mcse"] ** 2, squared_error, atol=1e-12, equal_nan=True)
    if not tested and not is_rate:
        raise ValueError("That quantity is no test. Return an analysis, or whether it rejected.")
    design = design.loc[lines.index]
    along = (
        design[x].sort_values(kind="stable") if design[x].dtype.kind in "if" else design[x].map(str)
    )
    others = design.loc[along.index].drop(columns=x)
    names = [", ".join(f"{name} = {others[name][at]}" for name in others) for at in along.index]
    groups = lines.loc[along.index].groupby(np.array(names), sort=False)
    return x, {name: (along[rows.index], rows[rate], rows[f"{rate}_mcse"]) for name, rows in groups}


def _axes(given: Any, count: int, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    """The figure and its `count` axes: those that were given, or new ones of this size."""
    if given is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        given = pyplot.subplots(1, count, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(given))
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} axes, but got {len(axes)}.")
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes[0].figure, axes


def _title(margins: Margins, position: int) -> str:
    names = names_of(margins)
    return f"variable {position}" if names is None else str(names[position])


def _with_minus_signs(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def _shares(margins: Margins, position: int, x: np.ndarray) -> np.ndarray:
    """Requested and sampled probabilities: of each category, or of five fixed ranges."""
    block = block_at(margins, position)
    if isinstance(block, Discrete):
        values, probs = np.asarray(block.values, float)[0], np.asarray(block.probs)[0]
        values, probs = values[probs > 0], probs[probs > 0]
        cuts = (values[1:] + values[:-1]) / 2
    else:
        probs = np.array([0.05, 0.2, 0.5, 0.2, 0.05])
        quantiles = [NormalDist().inv_cdf(p) for p in np.cumsum(probs)[:-1]]
        z = np.array([quantiles], stack_of(margins).dtype)
        cuts = np.asarray(block.transform(z.dtype)(jnp.asarray(z)))[0]
    return np.stack([probs, np.bincount(np.searchsorted(cuts, x), minlength=len(probs)) / len(x)])


def _marker_size(points: int) -> float:
    return float(np.clip(160 / np.sqrt(max(points, 1)), 2, 28))


def _identity_plot(ax: "Axes", requested: np.ndarray, sampled: np.ndarray, title: str) -> None:
    """Plots sampled against requested values, with the line on which they would be equal."""
    both = np.concatenate([requested, sampled, [] if len(requested) else [0.0]])
    pad = max(0.08 * np.ptp(both), 0.02)
    limits = (both.min() - pad, both.max() + pad)
    ax.plot(limits, limits, color=_GREY, linewidth=0.6, zorder=0)
    many = len(requested) > 1000
    ax.scatter(
        requested, sampled, _marker_size(len(requested)), _BLUE,
        alpha=0.35 if many else 0.85, linewidths=0, rasterized=many, label="sample",
    )  # fmt: skip
    gap = np.abs(requested - sampled).max(initial=0)
    ax.text(
        0.04, 0.96, f"largest gap {gap:.4f}", transform=ax.transAxes, va="top", fontsize="small"
    )
    ax.set(xlim=limits, ylim=limits, xlabel="Requested", ylabel="Achieved", aspect="equal")
    ax.locator_params(nbins=5)
    ax.set_title(title, fontsize="medium")


def _draw_cuts(margins: Margins, position: int, line: Any, axis: Any) -> dict[int, float]:
    """Draws a variable's thresholds, and returns the centre of each category that can be seen."""
    block, centres = block_at(margins, position), {}
    labels: dict[float, Any] = {}
    if isinstance(block, Discrete):
        edges = np.clip(np.asarray(block.edges())[0], -_LATENT_RANGE, _LATENT_RANGE)
        cuts = np.unique(edges)[1:-1]
        for cut in cuts[:: 1 + len(cuts) // 60]:
            line(cut, color="black", linewidth=0.6 if len(cuts) < _MOST_LABELS else 0.25)
        centres = {
            int(a): (edges[a] + edges[a + 1]) / 2 for a in np.flatnonzero(np.diff(edges) > 0)
        }
        names = labels_of(margins)[position] or [f"{v:g}" for v in np.asarray(block.values)[0]]
        gap = 0.2 if len(centres) <= _MOST_LABELS else 0.7  # Keeps neighbouring labels apart.
        for category, centre in centres.items():
            if centre > max(labels, default=-np.inf) + gap:
                labels[centre] = names[category]
    axis.set_ticks(list(labels), list(labels.values()), fontsize="small", **_AS_WRITTEN)
    axis.tick_params(length=0)
    return centres
