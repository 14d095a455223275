"""Figures of a profile likelihood and of a likelihood-ratio test."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from ecojax.plots._canvas import ALARM, BLUE, GREY, ORANGE, grid, legend, plain, tint

Span = tuple[float, float]


def profile_curve(
    table: pd.DataFrame,
    maxima: pd.DataFrame,
    *,
    name: str,
    cutoff: float,
    intervals: Sequence[Span],
    interval_label: str,
    ridge: Span | None = None,
) -> Figure:
    """A profile log-likelihood, with its confidence `intervals` shaded.

    `table` and `maxima` have `value` and `log_likelihood`, and the best of the maxima is first.
    `cutoff` is the log-likelihood at the intervals' limits. `ridge` is the span of a flat maximum.
    """
    figure, (ax,) = grid(1, 6.4, 3.7, None)
    x, y = table.sort_values("value").to_numpy().T
    top, handles = maxima["log_likelihood"].iloc[0], dict[str, Artist]()
    ax.plot(x, np.where(np.isfinite(y), y, np.nan), ".-", color=BLUE, markersize=4)
    if x[0] >= 0 and x[-1] > 300 * x[x > 0].min(initial=np.inf).clip(1):
        ax.set_xscale("log")
    left, right = ax.get_xlim()
    for low, high in intervals:
        span = np.clip([low, high], left, right)
        handles[interval_label] = ax.axvspan(*span, color=tint(BLUE), alpha=0.35, linewidth=0)
    handles["height of its limits"] = ax.axhline(cutoff, color=GREY, linestyle="--", linewidth=1)
    peaks = maxima if ridge is None else maxima[1:]
    if ridge is not None:
        span = np.clip(ridge, left, right)
        (handles["flat ridge"],) = ax.plot(span, [top, top], color=ALARM, linewidth=3)
    if len(peaks):
        word = "maximum" if len(peaks) == 1 else "maxima"
        (handles[word],) = ax.plot(*peaks.to_numpy().T, "o", color=ALARM)
    drop, finite = top - cutoff, y[np.isfinite(y)]
    # Values far down a cliff would flatten the part that matters, unless there are no others.
    lowest = finite.min(initial=top)
    floor = top - 4 * drop if (finite > top - 4 * drop).sum() > len(finite) / 2 else lowest
    bottom = min(max(lowest, floor), cutoff)
    ax.set_ylim(bottom - 0.05 * (top - bottom), top + 0.08 * (top - bottom))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlim=(left, right), xlabel=plain(name, 70), ylabel="log-likelihood")
    legend(figure, handles, ncols=2)
    return figure


def tail(
    values: np.ndarray, chances: np.ndarray, statistic: float, p_value: float, *, title: str
) -> Figure:
    """A test's statistic on its null distribution: the `chances` of at least each of `values`."""
    figure, (ax,) = grid(1, 6, 3.6, title)
    (curve,) = ax.plot(values, chances, color=BLUE)
    level = ax.axhline(0.05, color=GREY, linestyle=":")
    seen = ax.axvline(statistic, color=ORANGE)
    ax.set(xlabel="likelihood-ratio statistic", ylabel="chance of at least this", ylim=(0, 1.02))
    handles: dict[str, Artist] = {"if the smaller model is true": curve}
    handles |= {f"observed, p = {p_value:.3g}": seen, "5%": level}
    legend(figure, handles, ncols=3)
    return figure
