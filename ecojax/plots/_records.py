"""Figures of records and decoded states, as rasters with a row for each animal or site."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import numpy.typing as npt
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from matplotlib.typing import ColorType

from ecojax.plots._canvas import BLUE, GREY, colors, legend, name_ticks, new_figure, plain, tint

Labels = Sequence[object] | None

#: About the pixels that the rows have. More rows are thinned evenly after sorting.
_MOST_ROWS = 400
_MOST_KEYS = 24
_BLANK, _PALE = "#FFFFFF", "#E4E4E4"


def histories(
    y: npt.ArrayLike,
    *,
    counts: npt.ArrayLike | None = None,
    occasions: Labels = None,
    states: Labels = None,
    lost: npt.ArrayLike | None = None,
    recoveries: int = 0,
    title: str | None = None,
) -> Figure:
    """Capture histories in order of marking, under the number caught on each occasion.

    `y` is shaped (rows, T), with 0, 1..S or NaN. `counts` gives the animals in each row, and
    `lost` whether they were removed at their last capture. With `recoveries`, 1 is seen alive and
    2 is found dead, and each occasion has that many columns.
    """
    y = _records(y, 2)
    states = states or range(1, int(np.fmax.reduce(y, axis=None, initial=1)) + 1)
    names = ["caught"] if len(states) == 1 else [f"caught in {state}" for state in states]
    names, verb = (["seen alive", "found dead"], "encountered") if recoveries else (names, "caught")
    keys: dict[str, ColorType] = {"not yet marked": _BLANK, f"not {verb}": _PALE}
    keys |= {"not surveyed": GREY, "removed": "k"}
    codes, unmarked = np.empty(y.shape, np.int16), np.empty(len(y), np.int32)
    for rows in _batches(y):
        part, seen = y[rows], y[rows] > 0
        marked = np.logical_or.accumulate(seen, axis=1)
        codes[rows] = np.select([seen, np.isnan(part), marked], [np.nan_to_num(part) + 3, 2, 1], 0)
        unmarked[rows] = (~marked).sum(1)
        if lost is not None:
            ended = ~np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
            codes[rows][ended & np.asarray(lost)[rows, None].astype(bool)] = 3
    keys |= dict(zip(names, colors(len(names)), strict=True))
    order = np.lexsort([*-codes.T[::-1], unmarked])
    figure = _raster(codes, order, counts, keys, range(4, len(keys)), "animals", verb, title)
    width = max(recoveries, 1)
    return _label_columns(figure, "occasion", occasions, y.shape[1] // width, width)


def surveys(
    y: npt.ArrayLike,
    *,
    counts: npt.ArrayLike | None = None,
    seasons: Labels = None,
    visits: Labels = None,
    nouns: Sequence[str] = ("season", "visit"),
    inner: str = "visits",
    title: str | None = None,
) -> Figure:
    """Detections or counts at sites, under the number of sites with any on each visit.

    `y` is shaped (rows, J) or (rows, R, J), with NaN for no visit. `counts` gives the sites in
    each row, `nouns` what R and J count, and `inner` the plural of the second.
    """
    y = _records(y, 2, 3)
    flat = y.reshape(len(y), -1)
    most = int(np.fmax.reduce(flat, axis=None, initial=0))
    starts = np.arange(1, most + 1) if most < 7 else np.unique(np.geomspace(1, most, 7)[:-1] // 1)
    ranges = zip(starts, [*(starts[1:] - 1), most][: len(starts)], strict=True)
    names = [f"{low:.0f} to {high:.0f}" if high > low else f"{low:.0f}" for low, high in ranges]
    shades = colormaps["viridis_r"](np.linspace(0.08, 1, len(names)))
    keys: dict[str, ColorType] = {"not surveyed": _BLANK, "not detected": _PALE}
    if most > 1:
        keys |= {f"count of {name}": shade for name, shade in zip(names, shades, strict=True)}
    else:
        keys["detected"] = BLUE
    codes, totals = np.empty(flat.shape, np.int8), np.empty(len(flat))
    for rows in _batches(flat):
        values = np.nan_to_num(flat[rows])
        shade = 1 + np.searchsorted(starts, values, side="right")
        codes[rows], totals[rows] = np.where(np.isnan(flat[rows]), 0, shade), values.sum(1)
    order = np.lexsort([*-codes.T[::-1], -totals])
    detected = range(2, len(keys))
    figure = _raster(codes, order, counts, keys, detected, "sites", "sites with any", title)
    if y.ndim == 2:
        return _label_columns(figure, nouns[-1], visits, y.shape[1])
    name = f"{nouns[0]}, with its {y.shape[2]} {inner}"
    return _label_columns(figure, name, seasons, *y.shape[1:])


def paths(
    states: npt.ArrayLike,
    *,
    names: Sequence[object],
    seen: npt.ArrayLike | None = None,
    counts: npt.ArrayLike | None = None,
    times: Labels = None,
    time: str = "occasion",
    unit: str = "animals",
    title: str | None = None,
) -> Figure:
    """Decoded states shaped (rows, T), which index `names`, with -1 outside the study.

    With `seen`, state 0 is dead or absent, and the others are paler where they are only inferred.
    Each of the `times` may have several columns, as with live-dead pairs.
    """
    codes = _records(states, 2).astype(int) + 1
    order = np.lexsort([*-codes.T[::-1], (codes > 0).argmax(1)])
    keys: dict[str, ColorType] = {"outside the study": _BLANK}
    if seen is None:
        keys |= dict(zip(map(str, names), colors(len(names)), strict=True))
    else:
        keys[str(names[0])] = _PALE
        for name, color in zip(names[1:], colors(len(names) - 1), strict=True):
            keys |= {f"{name}, seen": color, f"{name}, inferred": tint(color)}
        codes = np.where(codes > 1, 2 * codes - 1 - np.asarray(seen, int), codes)
    summed = range(1 if seen is None else 2, len(keys))
    figure = _raster(codes, order, counts, keys, summed, unit, "decoded", title)
    count = len(times or codes.T)
    return _label_columns(figure, time, times, count, codes.shape[1] // count)


def sites(
    inferred: npt.ArrayLike,
    seen: npt.ArrayLike,
    *,
    label: str,
    names: tuple[str, str],
    counts: npt.ArrayLike | None = None,
    title: str | None = None,
) -> Figure:
    """One hidden quantity a site, in falling order, with the part of it that was `seen`."""
    inferred, seen = _records(inferred, 1), _records(seen, 1)
    known = np.flatnonzero(inferred >= 0)
    rows, edges = _thinned(known[np.lexsort([-seen[known], -inferred[known]])], counts)
    figure = new_figure(7, 4, title)
    ax = figure.add_subplot()
    whole = ax.stairs(inferred[rows], edges, fill=True, color=tint(BLUE))
    part = ax.stairs(seen[rows], edges, fill=True, color=BLUE)
    ax.set(xlim=(0, edges[-1]), xlabel="sites, in falling order", ylabel=plain(label, 50))
    ax.spines[["top", "right"]].set_visible(False)
    legend(figure, dict(zip(names, (whole, part), strict=True)), ncols=2)
    return figure


def _records(values: npt.ArrayLike, *ranks: int) -> np.ndarray:
    """The values as floats, if they have one of these numbers of axes and are not empty."""
    array = np.asarray(values, float)
    if array.ndim not in ranks or not array.size:
        axes = " or ".join(map(str, ranks))
        raise ValueError(f"Cannot plot records of shape {array.shape}: they need {axes} axes.")
    return array


def _batches(table: np.ndarray) -> Iterator[slice]:
    """Runs of rows, so that large records need no temporary arrays of their own size."""
    step = max(2**20 // table.shape[1], 1)
    return (slice(start, start + step) for start in range(0, len(table), step))


def _thinned(order: np.ndarray, counts: npt.ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows to draw and their edges, so that each takes up room in step with its count."""
    ends = np.cumsum(np.ones(len(order)) if counts is None else np.asarray(counts, float)[order])
    if len(order) <= _MOST_ROWS:
        return order, np.r_[0, ends]
    edges = np.linspace(0, ends[-1], _MOST_ROWS + 1)
    return order[np.searchsorted(ends, (edges[1:] + edges[:-1]) / 2)], edges


def _raster(
    codes: np.ndarray,
    order: np.ndarray,
    counts: npt.ArrayLike | None,
    keys: Mapping[str, ColorType],
    summed: range,
    unit: str,
    total: str,
    title: str | None,
) -> Figure:
    """Draw `codes`, shaped (rows, columns), as coloured cells with the rows in `order`.

    A code is a position in `keys`, which has its label and colour. Bars above the columns count the
    codes in `summed`, over all rows. `unit` names the rows, and `total` the bars.
    """
    palette, columns = np.array([to_rgb(color) for color in keys.values()]), codes.shape[1]
    weights = np.ones(len(codes)) if counts is None else np.asarray(counts, float)
    totals = np.stack([np.bincount(column, weights, len(keys)) for column in codes.T], 1)
    rows, edges = _thinned(order, counts)
    figure = new_figure(8, 6, title)
    top, ax = figure.subplots(2, sharex=True, height_ratios=(1, 4))
    bounds, base = np.arange(columns + 1) - 0.5, np.zeros(columns)
    for code in summed:
        top.stairs(base + totals[code], bounds, baseline=base, fill=True, color=palette[code])
        base = base + totals[code]
    top.set(ylabel=total, ylim=(0, max(base.max(), 1) * 1.05))
    top.spines[["top", "right"]].set_visible(False)
    ax.spines[:].set_position(("outward", 1))
    ax.pcolormesh(bounds, edges, palette[codes[rows]], rasterized=True)
    thinned = f" ({len(rows)} evenly spaced ones drawn)" if len(rows) < len(order) else ""
    ax.set(ylim=(edges[-1], 0), xlim=bounds[[0, -1]], ylabel=f"{unit}, sorted{thinned}")
    for axis, most in ((top.yaxis, 3), (ax.yaxis, 8)):
        axis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    used = [(name, palette[code]) for code, name in enumerate(keys) if totals[code].any()]
    patches = {name: Patch(facecolor=color, edgecolor=GREY) for name, color in used[:_MOST_KEYS]}
    legend(ax, patches, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _label_columns(figure: Figure, name: str, labels: Labels, count: int, width: int = 1) -> Figure:
    """Label the horizontal axis, as `count` blocks of `width` columns with lines between them."""
    starts, (top, ax) = np.arange(count) * width - 0.5, figure.axes
    name_ticks(ax.xaxis, labels or range(1, count + 1), starts + width / 2, most=15)
    ax.set_xlabel(plain(name))
    if count <= 60:
        for start in starts[1:]:
            top.axvline(start, color=_BLANK, linewidth=1)
            ax.axvline(start, color=_BLANK if width == 1 else "k", linewidth=0.8)
    return figure
