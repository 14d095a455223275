"""Figures of draws: traces and densities of a posterior, and what the priors imply."""

import warnings
from collections.abc import Collection, Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ecojax.plots._canvas import ALARM, BLUE, GREY, ORANGE, colors, grid, legend, plain, tint

Draws = Mapping[str, np.ndarray]
_BINS = 40


def traces(
    draws: Draws, *, diverging: np.ndarray | None = None, title: str | None = None
) -> Figure:
    """A trace plot of each value's draws, shaped (chain, draw), with ticks where `diverging`."""
    figure, axes, handles = _panels(draws, 4.2, title)
    places = np.zeros(0) if diverging is None else np.flatnonzero(diverging.any(0))
    for ax, chains in zip(axes, draws.values(), strict=True):
        for chain, color in zip(chains, colors(len(chains)), strict=True):
            ax.plot(chain, color=color, linewidth=0.5, alpha=0.75)
        ax.margins(x=0)
        if len(places):
            bottom = ax.get_xaxis_transform()
            (handles["divergence"],) = ax.plot(places, [0.03] * len(places), "k|", transform=bottom)
    for ax in axes[-min(len(axes), 2 if len(axes) == 4 else 3) :]:
        ax.set_xlabel("draw")
    legend(figure, handles, ncols=min(len(handles), 5))
    return figure


def densities(draws: Draws, *, level: float = 0.95, title: str | None = None) -> Figure:
    """Each value's density in each chain, over its median and central interval."""
    figure, axes, handles = _panels(draws, 3.4, title)
    for ax, chains in zip(axes, draws.values(), strict=True):
        finite = [chain[np.isfinite(chain)].astype(float) for chain in chains]
        for chain, color in zip(finite, colors(len(chains)), strict=True):
            if len(np.unique(chain)) > 10:
                ax.plot(*_density(chain), color=color, linewidth=1)
            elif len(chain):
                values, counts = np.unique(chain, return_counts=True)
                ax.vlines(values, 0, counts / len(chain), color=color)
        if len(every := np.concatenate(finite)):
            limits = np.quantile(every, [0.5 - level / 2, 0.5, 0.5 + level / 2])
            name = f"median and {100 * level:g}% interval"
            (handles[name],) = ax.plot(limits, [0] * 3, "k-o", linewidth=2, markevery=[1])
        _hide_density_axis(ax)
    legend(figure, handles, ncols=min(len(handles), 5))
    return figure


def _panels(
    draws: Draws, width: float, title: str | None
) -> tuple[Figure, list[Axes], dict[str, Artist]]:
    """A titled panel for each value, and a legend of the chains if they are few."""
    figure, axes = grid(len(draws), width, 2.2, title)
    for ax, name in zip(axes, draws, strict=True):
        ax.set_title(plain(name), fontsize="medium")
    shades = colors(len(next(iter(draws.values()))))
    handles: dict[str, Artist] = {
        f"chain {i}": Line2D([], [], color=color) for i, color in enumerate(shades)
    }
    return figure, axes, handles if len(handles) <= 10 else {}


def _density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid and the density on it, by ArviZ's kernel estimate, which respects bounds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its notices on import, and on choosing a bandwidth.
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.kde(values)
        from arviz_stats.base import array_stats

        return array_stats.kde(values)[:2]


def prior_histograms(draws: Mapping[str, np.ndarray], probabilities: Collection[str]) -> Figure:
    """A histogram of each parameter's prior draws, which are shaped (draw, value).

    Those named in `probabilities` are shown from 0 to 1, against a flat prior.
    """
    figure, axes = grid(len(draws), 3.6, 2.6, "What the priors imply")
    handles: dict[str, Artist] = {}
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        finite = values[np.isfinite(values)]
        if name in probabilities:
            edges = np.linspace(0, 1, _BINS + 1)
            handles["flat on the probability"] = ax.axhline(1 / _BINS, color=GREY, linestyle="--")
        else:
            edges = _edges(ax, finite)
        shares = np.histogram(finite, edges)[0] / max(len(finite), 1)
        ax.stairs(shares, edges, fill=True, facecolor=tint(BLUE), edgecolor=BLUE, linewidth=1)
        ax.set(xlabel=plain(name), ylabel="share of draws")
        if values.shape[1] > 1:
            ax.set_title(f"over {values.shape[1]} values", fontsize="small", color=GREY)
    legend(figure, handles)
    return figure


def _edges(ax: Axes, values: np.ndarray) -> np.ndarray:
    """Bins for all but the far tails, on a log axis if they span many powers of 10."""
    low, high = np.quantile(values, [0.002, 0.998]) if len(values) else (0, 1)
    if low > 0 and high > 30 * np.median(values):
        ax.set_xscale("log")
        return np.geomspace(low, high, _BINS + 1)
    return np.histogram_bin_edges(values, _BINS, (low, high))


def overlaps(
    curves: Mapping[str, tuple[float, np.ndarray, np.ndarray, np.ndarray]], threshold: float
) -> Figure:
    """Each parameter's prior and posterior densities, flagged if they overlap above `threshold`.

    Each of `curves` is the overlap, a grid of values, and the prior and posterior densities on it.
    """
    figure, axes = grid(len(curves), 3.2, 2.1, None)
    handles: dict[str, Artist] = {}
    for ax, (name, (share, values, prior, posterior)) in zip(axes, curves.items(), strict=True):
        (handles["prior"],) = ax.plot(values, prior, color=GREY, linestyle="--")
        (handles["posterior"],) = ax.plot(values, posterior, color=BLUE)
        shared = np.minimum(prior, posterior)
        handles["overlap"] = ax.fill_between(values, shared, color=tint(ORANGE))
        flagged = share > threshold
        title = f"{plain(name)}\noverlap {share:.0%}"
        if flagged:
            title += f", above {threshold:.0%}"
        ax.set_title(title, fontsize="medium", color=ALARM if flagged else "black")
        ax.set_ylim(0, 1.08 * max(posterior.max(), np.quantile(prior, 0.95)) or 1)
        _hide_density_axis(ax)
    legend(figure, handles, ncols=3)
    return figure


def _hide_density_axis(ax: Axes) -> None:
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=5)
    ax.spines["left"].set_visible(False)
