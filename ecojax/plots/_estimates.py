"""Estimates with their limits. One that has no limits never looks like one that has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ecojax.plots._canvas import (
    ALARM,
    BLUE,
    GREY,
    ORANGE,
    colors,
    grid,
    legend,
    name_ticks,
    new_figure,
    plain,
)

_UNSOUND = "no interval: on a boundary or not estimable"
_CROSS: dict[str, Any] = {"marker": "x", "linestyle": "", "markersize": 8, "markeredgewidth": 1.5}
_FIXED: dict[str, Any] = {"marker": "s", "linestyle": "", "markerfacecolor": "white"}
_MARKERS, _LINES = "o^Dv<>ph", ("-", "--", "-.", (0, (6, 1, 1, 1, 1, 1)))
_BESIDE: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "color": GREY}
_MOST_NAMED = 40


@dataclass(frozen=True, kw_only=True)
class Panel:
    """A parameter against one variable.

    `table` has `x`, `group`, `estimate`, `lower` and `upper`. An `x` that is categorical gives
    the order of its levels. "points" and "series", which joins them, have bars; a "curve" a band.
    """

    table: pd.DataFrame
    name: str
    x: str = ""
    style: Literal["points", "series", "curve"] = "points"
    note: str = ""
    probability: bool = False


@dataclass(frozen=True, kw_only=True)
class MatrixPanel:
    """Chances of moving. `table` has the three columns of values, row by row of the matrix."""

    table: pd.DataFrame
    name: str
    states: Sequence[Any]
    note: str = ""


def estimates(panels: Sequence[Panel | MatrixPanel], *, title: str | None = None) -> Figure:
    """A grid of panels, with one key to the marks for fixed and unsound values."""
    figure, axes = grid(len(panels), 4.6, 3.7, title)
    marks: dict[str, Any] = {}
    for ax, panel in zip(axes, panels, strict=True):
        marks |= _matrix(ax, panel) if isinstance(panel, MatrixPanel) else _panel(ax, panel)
        ax.set_title(plain(panel.note, 55), fontsize="small", color=GREY)
    legend(figure, marks, loc="outside lower center", ncols=2)
    return figure


def intervals(
    tables: Mapping[str, pd.DataFrame], *, label: str, zero: bool = False, title: str | None = None
) -> Figure:
    """A row for each estimate, named by the index, and a scale for each table."""
    heights = [min(len(table), _MOST_NAMED) + 0.6 for table in tables.values()]
    figure = new_figure(8.5, 0.25 * sum(heights) + 0.55 * len(tables) + 1, title)
    axes = figure.subplots(len(tables), squeeze=False, height_ratios=heights)[:, 0]
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        value, lower, upper, sound = _columns(table)
        rows = np.arange(len(table))
        ax.hlines(rows[sound], lower[sound], upper[sound], color=BLUE)
        ax.plot(value[sound], rows[sound], "o", color=BLUE, markersize=5)
        # An arbitrary or endless value would set the scale, so it is written and not drawn.
        for row in rows[~sound]:
            text = f"{value[row]:.3g}, {_UNSOUND}" if len(rows) <= _MOST_NAMED else "no interval"
            place = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": "small"}
            ax.text(0.01, row, text, color=ALARM, bbox={"color": "white", "pad": 0}, **place)
        for row in rows[sound] if len(rows) <= _MOST_NAMED else ():
            text, edge = _in_words(value[row], lower[row], upper[row]), ("axes fraction", "data")
            ax.annotate(text, (1, row), (6, -3), xycoords=edge, **_BESIDE)
        if not sound.any():
            ax.set_xticks([])
        elif zero:
            ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        name_ticks(ax.yaxis, list(table.index), most=_MOST_NAMED)
        ax.set_ylim(len(rows) - 0.3, -0.7)
        ax.set_title(plain(name, 70), loc="left", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    axes[-1].set_xlabel(plain(label, 80))
    return figure


def _in_words(value: float, lower: float, upper: float) -> str:
    return f"{value:.3g}" + f" ({lower:.3g} to {upper:.3g})" * bool(lower != upper)


def _columns(table: pd.DataFrame) -> tuple[np.ndarray, ...]:
    value, lower, upper = table[["estimate", "lower", "upper"]].to_numpy(float).T
    return value, lower, upper, np.isfinite(lower) & np.isfinite(upper)


def _panel(ax: Axes, panel: Panel) -> dict[str, Any]:
    table, marks, entries = panel.table, {}, {}
    levels = table["x"].cat.categories if table["x"].dtype == "category" else None
    ticks = np.arange(0 if levels is None else len(levels))
    if panel.style == "series" and levels is not None and levels.dtype.kind in "if":
        ticks = levels.to_numpy()
    places = np.asarray(table["x"] if levels is None else ticks[table["x"].cat.codes], float)
    gap = np.diff(np.unique(places)).min() if np.ptp(places) else 1
    codes, groups = pd.factorize(table["group"])
    for index, (group, color) in enumerate(zip(groups, colors(len(groups)), strict=True)):
        rows = np.flatnonzero(codes == index)
        rows = rows[np.argsort(places[rows], kind="stable")]
        x, (value, lower, upper, sound) = places[rows], _columns(table.iloc[rows])
        known = np.where(sound, value, np.nan)
        if panel.style == "curve":
            ax.fill_between(x, lower, upper, where=list(sound), color=color, alpha=0.2, linewidth=0)
            (entries[group],) = ax.plot(x, known, color=color, linestyle=_LINES[index % 4])
            shown = np.flatnonzero(~sound)[:: max(1, (~sound).sum() // 12)]
        else:
            x = x + gap * (index - (len(groups) - 1) / 2) * min(0.15, 0.6 / len(groups))
            fixed, shown = sound & (lower == upper), np.flatnonzero(~sound)
            known[fixed] = np.nan
            # The bars are one broken line, because a legend keeps clear only of lines.
            bars = np.c_[lower, upper, np.full(len(x), np.nan)][sound]
            ax.plot(np.repeat(x[sound], 3), bars.ravel(), color=color, solid_capstyle="butt")
            line = "-" if panel.style == "series" else ""
            shape: Any = {"marker": _MARKERS[index % 8], "markersize": 5, "linestyle": line}
            (entries[group],) = ax.plot(x, known, color=color, linewidth=0.8, **shape)
            if fixed.any():
                ax.plot(x[fixed], value[fixed], color=color, **_FIXED)
                marks["fixed"] = Line2D([], [], color="k", **_FIXED)
        if len(shown):
            ax.plot(x[shown], value[shown], color=color, **_CROSS)
            marks[_UNSOUND] = Line2D([], [], color="k", **_CROSS)
    if levels is not None:
        name_ticks(ax.xaxis, list(levels), ticks)
        ax.set_xlim(ticks.min() - 0.6 * gap, ticks.max() + 0.6 * gap)
    else:
        ax.locator_params(axis="x", nbins=6)
    if panel.probability:
        ax.set_ylim(-0.03, 1.03)
    elif table["estimate"].min() >= 0:
        ax.update_datalim([(places[0], 0)])
        ax.autoscale_view(scalex=False)
    if len(table) == 1 and np.isfinite(table["lower"].iloc[0]):
        text = _in_words(*(column[0] for column in _columns(table)[:3]))
        ax.annotate(text, (places[0], table["estimate"].iloc[0]), (8, -3), **_BESIDE)
    ax.set(xlabel=plain(panel.x), ylabel=plain(panel.name))
    ax.grid(axis="y", color="#EEEEEE")
    ax.set_axisbelow(True)
    if len(groups) > 1:
        legend(ax, entries, loc="best", ncols=1 + (len(groups) > 4))
    return marks


def _matrix(ax: Axes, matrix: MatrixPanel) -> dict[str, Any]:
    size = len(matrix.states)
    value, lower, upper, sound = (part.reshape(size, size) for part in _columns(matrix.table))
    image = ax.imshow(np.where(sound, value, np.nan), cmap="Blues", vmin=0, vmax=1, aspect="auto")
    digits = 3 if size < 4 else 2
    if size <= 5:
        for cell in np.ndindex(size, size):
            limits = (
                "fixed"
                if lower[cell] == upper[cell]
                else f"{lower[cell]:.{digits}f}-{upper[cell]:.{digits}f}"
            )
            ink = "white" if value[cell] > 0.6 else "black"
            limits, ink = (limits, ink) if sound[cell] else ("no interval", ALARM)
            style: dict[str, Any] = {"color": ink, "fontsize": 10 if size < 4 else 8}
            ax.text(
                cell[1],
                cell[0],
                f"{value[cell]:.{digits}f}\n{limits}",
                ha="center",
                va="center",
                **style,
            )
    else:
        ax.figure.colorbar(image, ax=ax)
        ax.plot(*np.nonzero(~sound)[::-1], color="k", **_CROSS)
    for axis in (ax.xaxis, ax.yaxis):
        name_ticks(axis, matrix.states)
    ax.set(xlabel="to", ylabel=plain(f"{matrix.name} from"))
    return {} if size <= 5 or sound.all() else {_UNSOUND: Line2D([], [], color="k", **_CROSS)}


def richness(table: pd.DataFrame, means: pd.DataFrame | None, *, title: str) -> Figure:
    """`table` is by site, or by site and season, and then `means` is by season."""
    figure, axes = grid(1 if means is None else 3, 4.2, 4, title)
    last = table if means is None else table.xs(means.index[-1], level=1)
    last, ax = last.sort_values(["estimate", "observed"]), axes[-1]
    places = np.arange(1, len(last) + 1)
    band = ax.fill_between(
        places, last["lower"], last["upper"], step="mid", color=BLUE, alpha=0.2, linewidth=0
    )
    (line,) = ax.plot(places, last["estimate"], color=BLUE)
    (seen,) = ax.plot(places, last["observed"], ".", color=ORANGE, markersize=3)
    ax.set(xlabel="sites, sorted", ylabel="species", ylim=(-0.2, None))
    ax.locator_params(integer=True)
    keys = {"estimate": line, "interval": band, "observed": seen}
    legend(figure, keys, loc="outside lower center", ncols=3)
    if means is None:
        return figure
    ax.set_title("each site, in the last season", fontsize="medium")
    trend, heat, seasons = axes[0], axes[1], np.arange(len(means))
    trend.fill_between(seasons, means["lower"], means["upper"], color=BLUE, alpha=0.2, linewidth=0)
    trend.plot(seasons, means["estimate"], color=BLUE)
    trend.plot(seasons, means["observed"], ".", color=ORANGE)
    trend.set(ylabel="species", ylim=(0, 1.1 * np.nanmax(means["upper"])))
    trend.set_title("mean over the sites", fontsize="medium")
    cells = table["estimate"].to_numpy().reshape(-1, len(means))
    image = heat.imshow(cells[np.argsort(-cells.mean(1))], aspect="auto", interpolation="nearest")
    figure.colorbar(image, ax=heat, label="species")
    heat.set_ylabel("sites, sorted")
    heat.set_title("each site and season", fontsize="medium")
    for one in (trend, heat):
        name_ticks(one.xaxis, list(means.index))
        one.set_xlabel("season")
    return figure


_TITLES = {"bias": "bias", "sd": "standard deviation", "coverage": "coverage", "power": "power"}
_MOST_ROWS = 12


def designs(table: pd.DataFrame, *, x: str, level: float, count: int, title: str) -> Figure:
    """A row of panels for each `parameter`, with a line for each `group` against the column `x`."""
    names, groups = list(table["parameter"].unique()), list(table["group"].unique())
    if len(names) > _MOST_ROWS:
        names, title = names[:_MOST_ROWS], f"{title}. The first {_MOST_ROWS} of {len(names)} rows."
    scores = [score for score in _TITLES if table[score].notna().any()] or ["bias"]
    figure = new_figure(2.8 * len(scores) + 1, 1.7 * len(names) + 1.3, title)
    axes, entries = figure.subplots(len(names), len(scores), sharex=True, squeeze=False), {}
    noise = 2 * np.sqrt(level * (1 - level) / count)
    for row, name in zip(axes, names, strict=True):
        own = table[table["parameter"] == name]
        row[0].set_ylabel(plain(name, 16))
        for ax, score in zip(row, scores, strict=True):
            for i, (group, color) in enumerate(zip(groups, colors(len(groups)), strict=True)):
                line = own[own["group"] == group].sort_values("x")
                style = {"color": color, "marker": "o^Dv<>ph"[i % 8], "markersize": 4}
                (entries[group],) = ax.plot(line["x"], line[score], **style)
            if score == "bias":
                ax.axhline(0, color=GREY, linewidth=0.8)
            elif score == "coverage":
                band = ax.axhspan(level - noise, level + noise, color="#E8E8E8", zorder=0)
                entries["nominal coverage, within simulation error"] = band
            elif own[score].isna().all():
                ax.text(0.5, 0.5, "no null value", color=GREY, ha="center", transform=ax.transAxes)
                ax.set_yticks([])
            else:
                ax.set_ylim(0, 1.03 if score == "power" else 1.1 * own[score].max())
            ax.spines[["top", "right"]].set_visible(False)
    for top, bottom, score in zip(axes[0], axes[-1], scores, strict=True):
        top.set_title(_TITLES[score], fontsize="medium")
        bottom.set_xlabel(plain(x))
        if table["x"].nunique() <= 6:
            bottom.set_xticks(sorted(table["x"].unique()))
    legend(figure, {k: v for k, v in entries.items() if k}, loc="outside lower center", ncols=3)
    return figure
