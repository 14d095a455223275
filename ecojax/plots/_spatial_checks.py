"""Figures of residuals in space, and of the folds of a cross-validation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ecojax.plots._canvas import (
    BLUE,
    GREY,
    colors,
    despine,
    grid,
    legend,
    name_ticks,
    new_figure,
    plain,
)

# More points than this are drawn as an image, in a file of any format.
_MANY = 2000


def autocorrelation(
    residuals: pd.DataFrame, correlogram: pd.DataFrame, *, unit: str, title: str
) -> Figure:
    """For each column of `residuals`, which are indexed by place, a map and a correlogram."""
    count, places = residuals.shape[1], residuals.index.to_frame().to_numpy()
    figure = new_figure(10, 3.2 * count + 0.7, title)
    handles = {}
    for name, (left, right) in zip(
        residuals, figure.subplots(count, 2, squeeze=False), strict=True
    ):
        values = residuals[name].to_numpy()
        limit = np.quantile(np.abs(values), 0.98) or np.abs(values).max()
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, **_dots(len(places))}
        figure.colorbar(left.scatter(*places.T, c=values, **style), ax=left, label="residual")
        _as_map(left, residuals.index.names)
        left.set_title(plain(name), size="medium")
        own = correlogram[correlogram["parameter"] == name]
        x, half = own["distance"], 1.96 * own["se"]
        limits = own["expected"] - half, own["expected"] + half
        band = right.fill_between(x, *limits, color=GREY, alpha=0.25, linewidth=0)
        right.axhline(0, color=GREY, linewidth=1)
        right.plot(x, own["moran_i"], "o-", color=BLUE, markersize=4)
        right.set(xscale="log", xlabel=plain(f"distance ({unit})"), ylabel="Moran's I")
        if len(x) and x.max() < 300 * x.min():
            right.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        right.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        right.xaxis.set_minor_formatter(NullFormatter())
        right.set_title(plain(name), size="medium")
        despine(left, right)
        handles = {"95% band without autocorrelation": band}
    legend(figure, handles)
    return figure


def folds(table: pd.DataFrame, places: pd.DataFrame | None, *, noun: str, title: str) -> Figure:
    """Each fold's mean score, and a map of any `places`: two coordinates and the fold's number."""
    figure, axes = grid(1 if places is None else 2, 4.8, 3.8, title)
    shades = colors(len(table))
    axes[-1].scatter(range(len(table)), table["elpd"] / table["held_out"], color=shades)
    axes[-1].axhline(table["elpd"].sum() / table["held_out"].sum(), color=GREY, linewidth=1)
    axes[-1].set(xlabel="fold", ylabel=plain(f"log predictive density per {noun}"))
    name_ticks(axes[-1].xaxis, list(table.index))
    if places is not None:
        x, y, fold = places.to_numpy().T
        axes[0].scatter(x, y, color=[shades[int(i)] for i in fold], **_dots(len(x)))
        _as_map(axes[0], places.columns)
    return figure


def _dots(count: int) -> dict:
    """The style of that many points on a map."""
    size, edge = float(np.clip(9000 / count, 0.5, 30)), 0.2 * (count <= _MANY)
    return {"s": size, "edgecolors": GREY, "linewidths": edge, "rasterized": count > _MANY}


def _as_map(ax: Axes, names: Sequence[str]) -> None:
    ax.set_aspect("equal", "datalim")
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=4)
