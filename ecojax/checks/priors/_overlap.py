"""The overlap of each parameter's prior and posterior (Garrett and Zeger 2000).

It is the area that the two densities share, from draws of each. No monotone change of scale
alters that area, so it is measured on the scale that makes the prior standard normal. That has no
boundary and no heavy tail, and leaves one density to estimate.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, ndtri

from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.fitted._text import listing
from ecojax.inference.density._prior_draws import PriorDraws
from ecojax.inference.optimize._starts import whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: Garrett and Zeger's (2000) guideline for a parameter that is weakly identified.
_THRESHOLD = 0.35
_MOST_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 100_000, 5000, 20_000_000
_MOST_PANELS = 24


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


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PriorOverlap:
    """The result of `Posterior.prior_overlap`.

    Attributes:
        table: a row for each parameter, with the `overlap` of its prior and posterior densities,
            from 0 to 1, and whether it is `flagged` for being above 0.35.
        random_effects: the sites that were left out as random effects.
        warnings: the parameters that are flagged, and those whose overlap is not defined.
    """

    table: pd.DataFrame
    random_effects: list[str]
    warnings: list[str]
    _curves: dict[str, Overlap]

    def plot(self) -> "Figure":
        """Both densities of each parameter, or of the 24 that overlap most."""
        from ecojax.plots._draws import overlaps  # matplotlib is slow to import.

        most = self.table["overlap"].nlargest(_MOST_PANELS).index
        return overlaps({k: v for k, v in self._curves.items() if k in most}, _THRESHOLD)

    def __repr__(self) -> str:
        text = self.table.to_string(float_format="{:.1%}".format, max_rows=80, index_names=False)
        lines = [f"Overlap of prior and posterior, flagged above {_THRESHOLD:.0%}", text]
        if self.random_effects:
            lines.append(f"Left out as random effects: {listing(self.random_effects)}.")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def prior_overlap(posterior: PosteriorDraws, seed: int) -> PriorOverlap:
    """The work of `Posterior.prior_overlap`, which documents the arguments."""
    problem, points = posterior.problem, posterior.chains.points
    seed = whole_number("seed", seed, 0)
    if points.shape[1] < 4:
        raise ValueError("There are too few draws to estimate a density. Draw more with `extend`.")
    with problem.context():
        problem.check_unchanged()
        source, effects = PriorDraws(problem.coefficients), problem.latent_sites(points[0, -1])
        names = [name for name in problem.reported if name not in effects]
        size = sum(source.shapes[name].size for name in names)
        count = int(np.clip(_MOST_VALUES // size, _LEAST_DRAWS, _MOST_DRAWS))
        priors = source.draw(lambda trace: [trace[name]["value"] for name in names], count, seed)
    curves, shares = {}, {}
    for name, before, after in zip(names, priors, posterior.draws(names).values(), strict=True):
        before, after = before.reshape(count, -1), after.reshape(*points.shape[:2], -1)
        for i, label in enumerate(problem.labels(name)):
            if np.isnan(before[:, i]).any():
                shares[label] = np.nan
            elif (before[:, i] != before[0, i]).any():  # A Cholesky factor has constant entries.
                curves[label] = overlap(before[:, i].astype(float), after[..., i].astype(float))
                shares[label] = curves[label].share
    faults = "; ".join(f"`{name}` {fault}" for name, fault in source.faults.items())
    if not curves:
        raise ValueError(f"An overlap needs a proper prior, but {faults}. Give one, and fit again.")
    table = pd.DataFrame({"overlap": shares}).rename_axis("parameter")
    table["flagged"] = table["overlap"] > _THRESHOLD
    texts = list(_doubts(table["overlap"], faults, posterior.converged))
    return PriorOverlap(table=table, random_effects=effects, warnings=texts, _curves=curves)


def _doubts(shares: pd.Series, faults: str, converged: bool) -> Iterator[str]:
    if len(high := shares[shares > _THRESHOLD].sort_values(ascending=False)):
        named = listing([f"{label} ({share:.0%})" for label, share in high.items()])
        yield (
            f"Prior and posterior overlap by more than {_THRESHOLD:.0%} for {named}: the data add "
            "little to the prior. Unless it was meant to be informative, look for redundancy, "
            "simplify the model, or see how the results change under another prior."
        )
    if len(unknown := shares.index[shares.isna()]):
        why = faults or "the draws from the prior are not numbers"
        yield f"There is no overlap for {listing(list(unknown))}, because {why}."
    if not converged:
        yield "The chains have not converged, so the overlaps are rough."


def _normal_scores(prior: np.ndarray, posterior: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The monotone map that makes draws of the prior standard normal.

    It is a monotone cubic (PCHIP) through the prior's quantiles, continued by straight lines.
    """
    ordered = np.sort(prior)
    low, high = min(ordered[0], posterior.min()), max(ordered[-1], posterior.max())

    def unbounded(values: np.ndarray) -> np.ndarray:
        """A scale on which to interpolate: a vague prior may span many powers of 10."""
        if low < 0:
            return values
        logs = np.log(values.clip(1e-300))
        return logs if high > 1 else logs - np.log((1 - values).clip(1e-17))

    limit = -ndtri(_TAIL_DRAWS / len(prior))
    quantiles = ordered[(ndtr(np.arange(-limit, limit, _KNOT_STEP)) * len(prior)).astype(int)]
    knots = np.unique(quantiles[np.isfinite(quantiles)])
    # Draws may tie by rounding, at the bottom of the range or the top.
    ranks = np.searchsorted(ordered, knots, "right") - 0.5
    ranks[-1] = np.searchsorted(ordered, knots[-1], "left") + 0.5
    x, first = np.unique(unbounded(knots), return_index=True)
    z, few = ndtri(ranks[first] / len(prior)), min(4, len(x) - 1)
    cubic = PchipInterpolator(x, z)
    slopes = [(z[i] - z[j]) / (x[i] - x[j]) for i, j in ((0, few), (-1, -1 - few))]

    def scores(values: np.ndarray) -> np.ndarray:
        given = unbounded(values)
        inside = given.clip(x[0], x[-1])
        return cubic(inside) + (given - inside) * np.where(given < inside, *slopes)

    return scores


def overlap(prior: np.ndarray, posterior: np.ndarray) -> Overlap:
    """The overlap of one parameter's `prior` draws and its `posterior`, shaped (chain, draw)."""
    scores = _normal_scores(prior, posterior)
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
    """A binned Gaussian kernel density estimate: the bins' edges, and the mass of each.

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
