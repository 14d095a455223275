"""The area that two densities share, from draws of each.

No monotone change of scale alters that area, so it is measured on the scale that makes the prior
standard normal. That has no boundary and no heavy tail, and leaves one density to estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, ndtri

_BINS = 2048
# The prior's quantiles are read this far apart on the normal scale, out to this many draws.
_KNOT_STEP, _TAIL_DRAWS = 0.125, 10


class Overlap(NamedTuple):
    """The area that a prior and a posterior density share, and both on a grid of values."""

    share: float
    #: Values of the parameter around its posterior, and the two densities there.
    values: np.ndarray
    prior: np.ndarray
    posterior: np.ndarray


class _Scores:
    """The monotone map that makes draws of the prior standard normal."""

    def __init__(self, prior: np.ndarray, posterior: np.ndarray) -> None:
        ordered = np.sort(prior)
        self.low, self.high = min(ordered[0], posterior.min()), max(ordered[-1], posterior.max())
        relevant = -ndtri(_TAIL_DRAWS / len(prior))
        places = (ndtr(np.arange(-relevant, relevant, _KNOT_STEP)) * len(prior)).astype(int)
        knots = np.unique(ordered[places][np.isfinite(ordered[places])])
        # Draws may tie by rounding, at the bottom of the range or the top.
        ranks = np.searchsorted(ordered, knots, "right") - 0.5
        ranks[-1] = np.searchsorted(ordered, knots[-1], "left") + 0.5
        x, first = np.unique(self._unbounded(knots), return_index=True)
        self._x, self._z = x, ndtri(ranks[first] / len(prior))
        self._inside = PchipInterpolator(self._x, self._z)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        x, z, given = self._x, self._z, self._unbounded(values)
        inside, few = given.clip(x[0], x[-1]), min(4, len(x) - 1)
        slopes = [(z[i] - z[j]) / (x[i] - x[j]) for i, j in ((0, few), (-1, -1 - few))]
        return self._inside(inside) + (given - inside) * np.where(given < inside, *slopes)

    def _unbounded(self, values: np.ndarray) -> np.ndarray:
        """A scale on which to interpolate: a vague prior may span many powers of 10."""
        if self.low < 0:
            return values
        logs = np.log(values.clip(1e-300))
        return logs if self.high > 1 else logs - np.log((1 - values).clip(1e-17))


def overlap(prior: np.ndarray, posterior: np.ndarray) -> Overlap:
    """From many draws of the prior, and the posterior's shaped (chain, draw)."""
    scores = _Scores(prior, posterior)
    edges, mass = _smoothed(scores(posterior))
    share = float(np.minimum(mass, np.diff(ndtr(edges))).sum())

    low, high = np.quantile(posterior, [0.001, 0.999])
    wide, room = np.quantile(prior, [0.002, 0.998], method="nearest"), 1.5 * (high - low)
    low, high = np.clip(wide[0], low - room, low), np.clip(wide[1], high, high + room)
    values = np.linspace(low, high + 1e-9 * (high == low), 241)
    z = scores(values)
    below = ndtr(z), np.interp(z, edges, np.r_[0, mass.cumsum()])
    heights = (np.diff(one) / np.diff(values) for one in below)
    return Overlap(share, (values[1:] + values[:-1]) / 2, *heights)


def _smoothed(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges of fine bins, and the mass that a kernel estimate gives each.

    Silverman's bandwidth would blur separate modes, so it is narrowed for as long as one half of
    each chain predicts the other clearly better.
    """
    draws = draws.clip(-10, 10)
    spread = min(draws.std(), np.subtract(*np.quantile(draws, [0.75, 0.25])) / 1.349)
    width = max(0.9 * spread * draws.size**-0.2, 1e-9)
    edges = np.linspace(draws.min() - 4 * width, draws.max() + 4 * width, _BINS + 1)
    halves = [np.histogram(half, edges)[0] / half.size for half in np.array_split(draws, 2, 1)]

    def error(bins: float) -> float:
        first, second = (gaussian_filter1d(half, bins, mode="constant") for half in halves)
        return first @ (first - 2 * halves[1]) + second @ (second - 2 * halves[0])

    bins = max(width / (edges[1] - edges[0]), 0.1)
    while bins > 1 and error(bins / 2) < 1.01 * error(bins):
        bins /= 2
    mass = gaussian_filter1d(np.histogram(draws, edges)[0] / draws.size, bins, mode="constant")
    # The kernel adds its own variance, which would raise every overlap a little.
    swollen = np.hypot(1, bins * (edges[1] - edges[0]) / max(draws.std(), 1e-9))
    return draws.mean() + (edges - draws.mean()) / swollen, mass
