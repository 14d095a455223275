"""What all figures share: their making, colours, and text that is never read as mathematics."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, pyplot
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
BLUE, ORANGE, ALARM, GREY = _COLORS[0], _COLORS[1], _COLORS[5], "#777777"


def new_figure(width: float, height: float, title: str | None) -> Figure:
    """One that pyplot knows of, so that notebooks and `show` display it."""
    try:
        figure = pyplot.figure(figsize=(width, height), layout="constrained")
    except ImportError:  # The chosen back end needs a screen, and there is none.
        figure = Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(plain(title, int(width * 11)), fontsize="medium")
    return figure


def grid(count: int, width: float, height: float, title: str | None) -> tuple[Figure, list[Axes]]:
    """A figure of `count` axes, each of about the given size."""
    columns = 2 if count == 4 else min(count, 3 if count < 13 else 4)
    rows = math.ceil(count / columns)
    figure = new_figure(max(columns * width, 6), rows * height + 0.6, title)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(label: Any, width: int = 40) -> str:
    """A label as wrapped text, with its dollar signs shown as they are."""
    text = f"{label:.10g}" if isinstance(label, float) else str(label)
    lines = (textwrap.fill(line, width, max_lines=4) for line in text.splitlines())
    return "\n".join(lines).replace("$", r"\$")


def colors(count: int) -> list[Any]:
    if count <= len(_COLORS):
        return list(_COLORS[:count])
    return list(colormaps["viridis"](np.linspace(0, 0.95, count)))


def tint(color: Any) -> tuple[float, ...]:
    return tuple(0.6 + 0.4 * part for part in to_rgb(color))


def name_ticks(axis: Axis, labels: Sequence[Any], places: Any = None, most: int = 12) -> None:
    """Label the places, or evenly spread ones if there are over `most`."""
    places = np.arange(len(labels)) if places is None else np.asarray(places)
    step = math.ceil(len(labels) / most)
    texts = [plain(label) for label in labels[::step]]
    crowded = isinstance(axis, XAxis) and (max(map(len, texts)) + 1) * len(texts) > 3.7 * most
    slant: Any = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(places[::step], texts, **slant)


def legend(owner: Axes | Figure, entries: Mapping[str, Any], **options: Any) -> None:
    if entries:
        labels = [plain(label, 60) for label in entries]
        owner.legend(list(entries.values()), labels, fontsize="small", frameon=False, **options)
