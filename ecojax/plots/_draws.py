"""Draws from a posterior, chain by chain."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ecojax.plots._canvas import colors, grid, legend, plain

Draws = Mapping[str, np.ndarray]


def traces(
    draws: Draws, *, diverging: np.ndarray | None = None, title: str | None = None
) -> Figure:
    """Each value's draws, shaped (chain, draw), in order, with a tick for each divergence."""
    figure, axes, keys = _panels(draws, 4.2, title)
    places: Any = [] if diverging is None else np.flatnonzero(diverging.any(0))
    for ax, chains in zip(axes, draws.values(), strict=True):
        for chain, color in zip(chains, colors(len(chains)), strict=True):
            ax.plot(chain, color=color, linewidth=0.5, alpha=0.75)
        ax.margins(x=0)
        if len(places):
            bottom = ax.get_xaxis_transform()
            (keys["divergence"],) = ax.plot(places, [0.03] * len(places), "k|", transform=bottom)
    for ax in axes[-min(len(axes), 2 if len(axes) == 4 else 3) :]:
        ax.set_xlabel("draw")
    legend(figure, keys, loc="outside lower center", ncols=min(len(keys), 5))
    return figure


def densities(draws: Draws, *, level: float = 0.95, title: str | None = None) -> Figure:
    """Each value's density in each chain, over its median and central interval."""
    figure, axes, keys = _panels(draws, 3.4, title)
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
            (keys[name],) = ax.plot(limits, [0] * 3, "k-o", linewidth=2, markevery=[1])
        ax.set_yticks([])
        ax.locator_params(axis="x", nbins=5)
        ax.spines["left"].set_visible(False)
    legend(figure, keys, loc="outside lower center", ncols=min(len(keys), 5))
    return figure


def _panels(draws: Draws, width: float, title: str | None) -> tuple[Figure, list[Axes], dict]:
    figure, axes = grid(len(draws), width, 2.2, title)
    for ax, name in zip(axes, draws, strict=True):
        ax.set_title(plain(name), fontsize="medium")
    shades = colors(len(next(iter(draws.values()))))
    keys = {f"chain {i}": Line2D([], [], color=color) for i, color in enumerate(shades)}
    return figure, axes, keys if len(keys) <= 10 else {}


def _density(values: np.ndarray) -> Any:
    """ArviZ's estimate, which puts no mass past a bound."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its notices on import, and on choosing a bandwidth.
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.kde(values)
        from arviz_stats.base import array_stats

        return array_stats.kde(values)[:2]
