"""Figures of how well a model fits: goodness-of-fit statistics, residuals and LOO diagnostics."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtri

from ecojax.plots._canvas import ALARM, BLUE, GREY, grid, legend, name_ticks, plain

_MOST_POINTS, _EXTREMES, _MOST_BINS, _NAMED = 3000, 100, 20, 5


def goodness(
    table: pd.DataFrame,
    replicates: pd.DataFrame,
    realized: pd.DataFrame | None,
    cells: pd.DataFrame,
    *,
    title: str,
) -> Figure:
    """Each statistic among those of simulated data, and the observed cells against the expected.

    `table` has each statistic's `observed` value and `p_value`, and `replicates` a column of its
    simulated values. A posterior predictive check also has `realized`, the real data's value under
    each draw, and is shown as a scatter plot in place of a histogram.
    """
    figure, axes = grid(len(table) + 1, 3.9, 3.1, title)
    for ax, (name, row) in zip(axes, table.iterrows(), strict=False):
        drawn = replicates[name].to_numpy()
        real = np.array([row["observed"]]) if realized is None else realized[name].to_numpy()
        low, high = min(drawn.min(), real.min()), max(drawn.max(), real.max())
        log = low > 0 and high > 10 * np.median(drawn) and high > 30 * low
        ax.set_title(f"{plain(name).replace('_', ' ')}: p = {row['p_value']:.2g}", size="medium")
        if realized is None:
            bins = np.geomspace(low, high, 41) if log else np.linspace(low, high + 1e-6, 41)
            ax.hist(drawn, list(bins), color=BLUE, alpha=0.4)
            line = ax.axvline(real[0], color=ALARM)
            ax.set(xlabel="statistic", ylabel="simulated data sets")
            legend(ax, {"real data": line} if ax is axes[0] else {})
        else:
            ax.plot(real[:_MOST_POINTS], drawn[:_MOST_POINTS], ".", color=BLUE, alpha=0.4)
            ax.plot([low, high], [low, high], color=GREY, linewidth=1)
            ax.set(xlabel="real data", ylabel="simulated data", yscale="log" if log else "linear")
        ax.set_xscale("log" if log else "linear")
    _cells(axes[-1], cells)
    return figure


def _cells(ax: Axes, cells: pd.DataFrame) -> None:
    """Plot observed against expected counts, and mark the first five, which fit worst."""
    shown = cells.iloc[_thinned(len(cells))]
    x, y = shown["expected"].to_numpy(), shown["observed"].to_numpy()
    low, high = min(x.min(), y.min()), max(x.max(), y.max())
    ax.plot([low, high], [low, high], color=GREY, linewidth=1)
    ax.plot(x[5:], y[5:], ".", color=BLUE, alpha=0.5)
    (worst,) = ax.plot(x[:5], y[:5], "o", color=ALARM, markersize=4)
    if low >= 0 and high > 30 * max(np.median(x), 1):
        ax.set_xscale("symlog", linthresh=1, linscale=0.5)
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.set(xlabel="expected", ylabel="observed")
    ax.set_title("cells", size="medium")
    legend(ax, {"the worst": worst})


def residuals(
    values: np.ndarray, against: Mapping[str, np.ndarray | pd.Categorical], *, title: str
) -> Figure:
    """A normal Q-Q plot of quantile residuals, and a panel against each variable in `against`."""
    figure, axes = grid(1 + len(against), 3.9, 3.4, title)
    _quantiles(axes[0], np.sort(values[~np.isnan(values)]))
    for ax, (name, column) in zip(axes[1:], against.items(), strict=True):
        x, levels = np.asarray(column), None
        if isinstance(column, pd.Categorical):
            x, levels = np.where(column.codes < 0, np.nan, column.codes), list(column.categories)
        known = np.isfinite(x) & ~np.isnan(values)
        handles = _trend(ax, x[known].astype(float), values[known], jitter=levels is not None)
        if levels is not None:
            name_ticks(ax.xaxis, levels, most=8)
        ax.set(xlabel=plain(name), ylabel="residual")
    legend(figure, handles)
    return figure


def _quantiles(ax: Axes, ordered: np.ndarray) -> None:
    """A normal Q-Q plot, with a pointwise band from the beta distribution of order statistics."""
    size = len(ordered)
    ranks = _thinned(size) + 1
    x = ndtri((ranks - 0.5) / size)
    limits = (ndtri(betaincinv(ranks, size + 1 - ranks, share)) for share in (0.025, 0.975))
    ax.fill_between(x, *limits, color=GREY, alpha=0.25, linewidth=0)
    ax.plot(x, x, color=GREY, linewidth=1)
    ax.plot(x, ordered[ranks - 1], ".", color=BLUE, markersize=3)
    ax.set(xlabel="normal quantile, with a 95% band", ylabel="residual")


def _trend(ax: Axes, x: np.ndarray, y: np.ndarray, *, jitter: bool) -> dict[str, ErrorbarContainer]:
    """Plot residuals `y` against `x`, thinned, under the binned means of all of them."""
    if not len(x):
        return {}
    shown = np.argsort(y)[_thinned(len(y))]
    shift = np.random.default_rng(0).uniform(-0.25, 0.25, len(shown)) * jitter
    ax.plot(x[shown] + shift, y[shown], ".", color=BLUE, alpha=0.25, markersize=3)
    ax.axhline(0, color=GREY, linewidth=1)
    # Values that differ only by rounding must not fall in different bins.
    x = x if jitter else x.round(9 - int(np.log10(max(np.ptp(x), 1e-9))))
    edges = np.unique(x)
    if not jitter and len(edges) > _MOST_BINS:
        count = int(np.clip(len(x) // 40, 2, _MOST_BINS))
        edges = np.unique(np.quantile(x, np.arange(count) / count, method="lower"))
    bins = edges.searchsorted(x, "right") - 1
    sizes = np.bincount(bins)
    centres, means = (np.bincount(bins, one) / sizes for one in (x, y))
    bars = ax.errorbar(centres, means, 1.96 / np.sqrt(sizes), fmt="o-", color=ALARM, markersize=3)
    return {"mean, with a 95% interval": bars}


def _thinned(size: int) -> np.ndarray:
    """The positions to draw among `size`: evenly spread, with all of those at either end."""
    places = np.arange(size)
    ends = (places < _EXTREMES) | (places >= size - _EXTREMES)
    return places[ends | (places % -(-size // _MOST_POINTS) == 0)]


def diagnostics(values: np.ndarray, limit: float, *, name: str, noun: str, title: str) -> Figure:
    """A diagnostic such as Pareto's k by animal or site, with the worst above `limit` numbered."""
    figure, (ax,) = grid(1, 7, 3.4, title)
    finite, places = np.isfinite(values), np.arange(len(values))
    shown = np.where(finite, values, 1.2 * values[finite].max(initial=max(limit, 1)))
    many = len(values) > 2000
    line = ax.axhline(limit, color=GREY, linestyle="--", linewidth=1)
    handles: dict[str, Artist] = {f"limit of {limit:.2g}": line}
    for label, chosen, marker, color in (
        ("reliable", values <= limit, "o", BLUE),
        ("too high", finite & (values > limit), "o", ALARM),
        ("infinite", ~finite, "^", ALARM),
    ):
        if chosen.any():
            size = 1.5 if many and color == BLUE else 4
            (handles[label],) = ax.plot(
                places[chosen], shown[chosen], marker, color=color, markersize=size, rasterized=many
            )
    for place in np.unique(values, return_index=True)[1][-_NAMED:]:
        if values[place] > limit:
            at = place, shown[place]
            ax.annotate(str(place), at, (4, 2), textcoords="offset points", fontsize="small")
    ax.set(xlabel=plain(f"{noun}, counted from 0"), ylabel=name)
    ax.locator_params("x", integer=True)
    legend(figure, handles, ncols=len(handles))
    return figure
