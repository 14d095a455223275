"""Maps of an estimate and its standard error, from a grid or from scattered points."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from ecojax.plots._canvas import GREY, new_figure, plain

# More scattered points than this are averaged in a grid of about `_BINS` squared cells.
_MOST_POINTS, _BINS = 40_000, 150
# Points are cells of a grid if they are this near its lines, in steps, and fill this share of it.
_NEAR, _FILLED = 0.05, 0.05


class Layer(NamedTuple):
    """One map's values, with NaN in the gaps.

    `values` has the estimates and then the standard errors on its first axis. It is shaped
    (2, points), or for a grid (2, len(y), len(x)).
    """

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    #: The places of any detectors to mark, shaped (detectors, 2).
    detectors: np.ndarray | None = None


def maps(layers: Mapping[str, Layer], *, name: str, x: str, y: str, title: str) -> Figure:
    """A map of each layer's estimates on the left, and of its standard errors on the right.

    The keys are the panels' titles. `name` is that of the estimate, and `x` and `y` of the axes.
    """
    drawn = {key: as_grid(layer) for key, layer in layers.items()}
    first = next(iter(drawn.values()))
    shape = float(np.clip((np.ptp(first.y) or 1) / (np.ptp(first.x) or 1), 0.3, 1.8))
    columns = 1 if len(drawn) < 4 else 2 if len(drawn) < 9 else 3
    rows, width = math.ceil(len(drawn) / columns), (4.2, 2.6, 2.0)[columns - 1]
    figure = new_figure(2 * columns * width + 1.2, rows * (width * shape + 0.3) + 1.7, title)
    figure.set_layout_engine("compressed")
    axes = figure.subplots(rows, 2 * columns, sharex=True, sharey=True, squeeze=False)
    for side, (label, shades) in enumerate([(name, "viridis"), ("standard error", "magma_r")]):
        block = axes[:, side * columns : (side + 1) * columns].ravel()
        known = np.concatenate(
            [v[np.isfinite(v)] for v in (a.values[side] for a in drawn.values())]
        )
        low, high = (known.min(), known.max()) if len(known) else (0, 1)
        scale = ScalarMappable(Normalize(0 if side else low, high), shades)
        for ax, (key, layer) in zip(block, drawn.items(), strict=False):
            draw_layer(ax, layer, side, scale, width)
            if (detectors := layers[key].detectors) is not None:
                draw_detectors(ax, detectors, "white")
            ax.set_title(plain(key, 30), fontsize="medium")
        for ax in block[len(drawn) :]:
            ax.set_axis_off()
        figure.colorbar(scale, ax=block, location="top", label=plain(label), aspect=30, shrink=0.9)
    for ax in axes[-1]:
        ax.set_xlabel(plain(x))
    for ax in axes[:, 0]:
        ax.set_ylabel(plain(y))
    # An image sets the shared limits to its own, which need not hold the others.
    corners = np.concatenate([ax.dataLim.get_points() for ax in axes.flat if ax.has_data()])
    margin = 0 if first.values.ndim == 3 else 0.03 * (np.ptp(corners, axis=0).max() or 1)
    (left, bottom), (right, top) = corners.min(0) - margin, corners.max(0) + margin
    axes[0, 0].set(xlim=(left, right), ylim=(bottom, top))
    return figure


def draw_layer(ax: Axes, layer: Layer, side: int, scale: ScalarMappable, inches: float) -> None:
    """Draw the estimates or the errors as pixels, so that a file is small in any format."""
    x, y, values = layer.x, layer.y, layer.values[side]
    shades: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm}
    if values.ndim == 1:
        size = float(np.clip(600 * inches**2 / len(x), 2, 50))
        ax.scatter(x, y, size, values, lw=0, rasterized=True, **shades)
    elif all(np.allclose(np.diff(c), _step(c, 1), rtol=_NEAR, atol=0) for c in (x, y)):
        across, up = _step(x, _step(y, 1)) / 2, _step(y, _step(x, 1)) / 2
        extent = x[0] - across, x[-1] + across, y[0] - up, y[-1] + up
        ax.imshow(values, interpolation="nearest", origin="lower", extent=extent, **shades)
    else:
        ax.pcolormesh(x, y, values, rasterized=True, **shades)
    ax.set_aspect("equal")
    ax.locator_params(nbins=4 if inches > 3 else 2)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.tick_params(labelsize="small")


def draw_detectors(ax: Axes, places: np.ndarray, color: str) -> Line2D:
    """Mark them with crosses, which are edged if white so that they show on any shade."""
    edge = [withStroke(linewidth=1.5, foreground=GREY)] if color == "white" else []
    size = float(np.clip(40 / np.sqrt(len(places)), 2, 5))
    return ax.plot(*places.T, "+", color=color, ms=size, mew=0.7, path_effects=edge)[0]


def _step(coordinates: np.ndarray, default: float) -> float:
    return np.ptp(coordinates) / (len(coordinates) - 1) if len(coordinates) > 1 else default


def as_grid(layer: Layer) -> Layer:
    """The layer as a grid whose coordinates rise, unless it is a modest number of loose points."""
    x, y, values, _ = layer
    if values.ndim == 3:
        across, up = np.argsort(x), np.argsort(y)
        return Layer(x[across], y[up], values[:, up][:, :, across])
    (column, xs), (row, ys) = _lattice(x), _lattice(y)
    if not 0 < len(xs) * len(ys) * _FILLED <= len(x):
        if len(x) <= _MOST_POINTS:
            return layer
        step = max(math.sqrt(np.ptp(x) * np.ptp(y)) / _BINS, max(np.ptp(x), np.ptp(y)) / 1000)
        column, row = (np.rint((c - c.min()) / step).astype(int) for c in (x, y))
        xs, ys = (c.min() + step * np.arange(i.max() + 1) for c, i in ((x, column), (y, row)))
    cell, size, means = row * len(xs) + column, len(xs) * len(ys), []
    for part, known in zip(values, np.isfinite(values), strict=True):
        counts = np.bincount(cell[known], minlength=size)
        means.append(np.bincount(cell[known], part[known], size) / np.where(counts, counts, np.nan))
    return Layer(xs, ys, np.reshape(means, (-1, len(ys), len(xs))))


def _lattice(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's place among evenly spaced lines, and those lines: none if it is not on any."""
    distinct = np.unique(coordinates)
    span, gaps, none = np.ptp(distinct), np.diff(distinct), np.zeros(0)
    if not span:
        return np.zeros(len(coordinates), int), distinct
    gaps = gaps[gaps > 1e-7 * span]  # Less is rounding.
    count = round(span / gaps[gaps < 1.5 * gaps.min()].mean())
    steps = (coordinates - distinct[0]) / span * count
    if count * _FILLED > len(coordinates) or np.abs(steps - np.rint(steps)).max() > _NEAR:
        return none, none
    return np.rint(steps).astype(int), np.linspace(distinct[0], distinct[-1], count + 1)
