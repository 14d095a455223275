"""The map of where the activity centres of the animals that were caught may be."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ecojax.plots._canvas import ALARM, grid, legend, plain
from ecojax.plots._maps import Layer, as_grid, draw_detectors, draw_layer

# Outlines of more animals than this in one panel would hide each other.
_MOST_OUTLINES, _SHARE = 30, 0.5


class Centers(NamedTuple):
    """The animals of one session."""

    #: Shaped (points, 2), and the area of each one's cell.
    points: np.ndarray
    area: float
    #: By animal and point, the chance that its centre is there.
    probs: np.ndarray
    detectors: np.ndarray


def centers(panels: Mapping[str, Centers], *, unit: str, area_unit: str, title: str) -> Figure:
    """A panel for each key: the sum of the animals' chances, under the mean centre of each."""
    wide, high = np.ptp(next(iter(panels.values())).points, axis=0)
    size, shape = 5.2 if len(panels) == 1 else 3.4, np.clip((high or 1) / (wide or 1), 0.5, 1.4)
    figure, axes = grid(len(panels), size + 0.6, size * shape + 0.3, title)
    sums = [one.probs.sum(0) / one.area for one in panels.values()]
    scale = ScalarMappable(Normalize(0, max(one.max() for one in sums)), "Blues")
    handles = {}
    for ax, (key, one), total in zip(axes, panels.items(), sums, strict=True):
        x, y = one.points.T
        draw_layer(ax, as_grid(Layer(x, y, total[None])), 0, scale, size)
        ax.set_facecolor("#E4E4E4")
        handles["detector"] = draw_detectors(ax, one.detectors, "black")
        means = (one.probs @ one.points).T
        (handles["an animal's mean centre"],) = ax.plot(*means, "o", color=ALARM, markersize=3)
        for probs in one.probs if len(one.probs) <= _MOST_OUTLINES else ():
            layer = as_grid(Layer(x, y, probs[None]))
            if layer.values.ndim == 3 and min(layer.values.shape[1:]) > 1:
                ordered = np.sort(probs)[::-1]
                level = 0.999 * ordered[ordered.cumsum().searchsorted(_SHARE)]
                values = np.nan_to_num(layer.values[0])
                ax.contour(layer.x, layer.y, values, [level], colors=ALARM, linewidths=0.6)
                handles[f"its {_SHARE:.0%} region"] = Line2D([], [], color=ALARM, linewidth=0.6)
        ax.set_title(plain(key, 30), fontsize="medium")
        ax.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    label = f"centres of caught animals per {area_unit}"
    figure.colorbar(scale, ax=axes, label=label, shrink=0.8 if len(axes) < 4 else 0.5, aspect=30)
    legend(figure, handles, ncols=3)
    return figure
