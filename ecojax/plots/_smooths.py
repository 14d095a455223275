"""The figure of a fit's smooths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ecojax.plots._canvas import BLUE, GREY, despine, grid, plain


@dataclass(frozen=True, kw_only=True)
class SmoothPanel:
    """A curve, or a surface whose `table` runs along its first axis and then its second.

    `table` has `estimate`, `se`, `lower` and `upper`.
    """

    axes: Mapping[str, np.ndarray]
    table: pd.DataFrame
    name: str
    note: str


def smooths(panels: Sequence[SmoothPanel], *, title: str) -> Figure:
    """Curves with bands. A surface has contours where its interval begins to leave out 0."""
    figure, axes = grid(len(panels), 4.6, 3.7, title)
    for ax, panel in zip(axes, panels, strict=False):
        names, values = list(map(plain, panel.axes)), list(panel.axes.values())
        shape = [len(one) for one in values[::-1]]
        estimate, lower, upper = (
            panel.table[name].to_numpy().reshape(shape) for name in ("estimate", "lower", "upper")
        )
        ax.set_xlabel(names[0])
        ax.set_title(plain(panel.note, 55), fontsize="small", color=GREY)
        if len(names) == 1:
            ax.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
            ax.fill_between(values[0], lower, upper, color=BLUE, alpha=0.2, linewidth=0)
            ax.plot(values[0], estimate, color=BLUE)
            ax.set_ylabel(plain(panel.name))
            if np.abs(np.nan_to_num([estimate, lower, upper])).max() < 0.01:
                ax.set_ylim(-1, 1)
            despine(ax)
            continue
        most = max(np.nanmax(np.abs(estimate)), 0.01)
        mesh = ax.pcolormesh(
            *values, estimate, cmap="RdBu_r", vmin=-most, vmax=most, rasterized=True
        )
        for limit, style in ((lower, "-"), (upper, "--")):
            if (limit < 0).any() and (limit > 0).any():
                ax.contour(*values, limit, [0], colors="k", linewidths=0.7, linestyles=style)
        ax.set_ylabel(names[1])
        figure.colorbar(mesh, ax=ax, label=plain(f"{panel.name}\nlines: a limit crosses 0", 80))
    return figure
