"""Where whole numbers lie in their distributions, from nothing but log probabilities."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: Given some cells and a row of values for each, their log probabilities, up to a constant for
#: each cell. A value of NaN stands for none.
Terms = Callable[[np.ndarray, np.ndarray], np.ndarray]

_CELLS, _WIDEST, _FARTHEST = 2**13, 256, 2**20
# A support of up to this many values is summed whole, so it may have holes.
_FEW = 64
# A sum ends at falling terms whose log is this far below its own.
_NEGLIGIBLE = 25


class Tails(NamedTuple):
    """For each cell, the probabilities of a smaller value, of its own and of a larger one."""

    below: np.ndarray
    at: np.ndarray
    above: np.ndarray
    mean: np.ndarray
    #: The probability of any value but the lowest.
    any: np.ndarray


def tails(terms: Terms, y: np.ndarray, low: float, high: float) -> Tails:
    """All are NaN for a cell that has a term of NaN, or whose sum does not end."""
    spans = (np.arange(i, min(i + _CELLS, len(y))) for i in range(0, len(y), _CELLS))
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = [_tails(terms, cells, y[cells], low, high) for cells in spans]
    return Tails(*np.concatenate([np.zeros((5, 0)), *parts], 1))


def _tails(terms: Terms, cells: np.ndarray, y: np.ndarray, low: float, high: float) -> np.ndarray:
    def logs(which: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), -np.inf, terms(cells[which], values))

    everyone = np.arange(len(y))
    # The lowest value may have a mass of its own, far from the rest.
    at, lowest = logs(everyone, np.stack([y, np.where(y > low, low, np.nan)], 1)).T
    sides, moment = np.full((2, len(y)), -np.inf), at + np.log(y - low)
    for side, sign in zip(sides, (-1, 1), strict=True):
        which, done, width = everyone, 0, int(high - low) + 1 if high - low < _FEW else 8
        while len(which) and done < _FARTHEST:
            values = y[which, None] + sign * (done + 1 + np.arange(width))
            values = np.where((values > low) & (values <= high), values, np.nan)
            found = logs(which, values)
            weighted = found + np.log(np.nan_to_num(values - low))
            side[which] = np.logaddexp(side[which], np.logaddexp.reduce(found, 1))
            moment[which] = np.logaddexp(moment[which], np.logaddexp.reduce(weighted, 1))
            matters = found[:, -1] > np.logaddexp(side[which], at[which]) - _NEGLIGIBLE
            which = which[matters | (found[:, -1] > found[:, max(width - 2, 0)])]
            done, width = done + width, min(2 * width, _WIDEST)
        side[which] = np.nan
    sums = np.array([np.logaddexp(sides[0], lowest), at, sides[1]])
    total = np.logaddexp.reduce(sums)
    some = np.logaddexp.reduce([*sides, np.where(y > low, at, -np.inf)])
    return np.vstack([np.exp(sums - total), low + np.exp(moment - total), np.exp(some - total)])
