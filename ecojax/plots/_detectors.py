"""The map of detectors, with the places at which each animal was detected."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ecojax.plots._canvas import GREY, grid, plain

_MOST_SESSIONS = 12
#: Successive animals are set off from their detectors in directions this far apart.
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def captures(
    detected: np.ndarray,
    places: np.ndarray,
    *,
    session: np.ndarray,
    layouts: np.ndarray,
    sessions: Sequence[object],
    unit: str,
    title: str | None = None,
) -> Figure:
    """A panel for each session, in which lines join an animal's detections in their order.

    `detected` is by animal, occasion and detector, `places` by detector and axis, and `layouts`
    by session and detector. `session` has each animal's position among the `sessions`.
    """
    count = min(len(sessions), _MOST_SESSIONS)
    if count < len(sessions):
        title = f"{title}. The first {count} of {len(sessions)} sessions."
    wide, high = np.ptp(places[layouts[0]], axis=0)
    shape = float(np.clip(high / wide if wide else np.inf, 0.5, 1.3))
    size = 5.6 if count == 1 else 3.4
    figure, axes = grid(count, size, size * shape, title)
    for place, ax in enumerate(axes):
        used, rows = places[layouts[place]], np.flatnonzero(session == place)
        shift = 0.015 * (np.ptp(used, axis=0).max() or 1)
        turns = _GOLDEN_ANGLE * np.arange(len(rows))
        tracks = [
            places[detected[row].nonzero()[1]] + shift * np.array([np.cos(turn), np.sin(turn)])
            for row, turn in zip(rows, turns, strict=True)
        ]
        ax.scatter(used[:, 0], used[:, 1], s=22, marker="+", color=GREY, linewidths=0.8)
        if tracks:
            shades = colormaps["tab10"](np.arange(len(rows)) % 10)
            ax.add_collection(LineCollection(tracks, colors=shades, linewidths=0.9, alpha=0.7))
            points, each = np.concatenate(tracks), [len(track) for track in tracks]
            ax.scatter(points[:, 0], points[:, 1], s=10, color=shades.repeat(each, 0), zorder=3)
        caught = f"{len(rows):,} animal{'' if len(rows) == 1 else 's'}"
        name = f"{plain(sessions[place])}: " if len(sessions) > 1 else ""
        ax.set_title(name + caught, fontsize="medium")
        ax.set_aspect("equal", adjustable="datalim")
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    return figure
