"""The test of fit and the residuals of records over occasions and detectors.

Both compare each cell with its mean given the animal's earlier occasions, so that the centre is
learnt as the record goes. If the model is right, those differences have mean 0 in any sum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.distributions.base._base import RecordDistribution
from ecojax.distributions.base._fit_test import FitCells, FitTest


class SpatialGoodness(RecordDistribution):
    """The part of a distribution of spatial captures that `checks/goodness` asks for."""

    _fit_test = FitTest(
        "detections by detector, animal and occasion",
        "For the detectors, try covariates of density or of the detectors. For the animals, try "
        "`classes` or `mixture`, for the occasions `time` or `seen_before`, and for long moves a "
        "detection function with a longer tail",
    )

    def _fit_cells(self, y: np.ndarray) -> FitCells:
        """The detections at each detector. The further statistics aim at one fault each."""
        found, due = np.nan_to_num(y), np.asarray(self._run("expected_counts", y), float)
        due = np.where(np.isnan(y), 0, due)
        visited = found.cumsum(1) > found
        known = visited.any(2, keepdims=True)
        occasions = 2 * np.arange(y.shape[1])[:, None] + known
        places = np.asarray(self._arrays["detectors"], float).reshape(-1, y.shape[2], 2)[0]
        statistics = {
            "animal_totals": _pearson(found, due, np.arange(len(y))[:, None, None]),
            "occasion_totals": _pearson(found, due, occasions),
            "returns": _pearson(found, due, known * 1 + visited),
            "long_moves": _kurtosis(found.sum(1), places),
        }
        used = np.flatnonzero(~np.isnan(y).all((0, 1)))
        observed, expected = found.sum((0, 1))[used], due.sum((0, 1))[used]
        return FitCells(observed, expected, {"detector": used}, statistics)

    def _tails(self, y: Array) -> tuple[Array, Array, Array, Array]:
        mean = self._run("expected_counts", y)
        if self._largest_code > 1:
            return *self._run("count_tails", y), mean
        rest, seen = jnp.maximum(1 - mean, 0), y > 0
        return seen * rest, jnp.where(seen, mean, rest), ~seen * mean, mean


def _pearson(found: np.ndarray, due: np.ndarray, cells: np.ndarray) -> float:
    """The chi-square of the sums in each of the `cells`."""
    codes = np.broadcast_to(cells, found.shape).ravel()
    observed, expected = (np.bincount(codes, part.ravel()) for part in (found, due))
    return float(((observed - expected) ** 2 / np.maximum(expected, 1e-12)).sum())


def _kurtosis(totals: np.ndarray, places: np.ndarray) -> float:
    """That of the distances between two detections of one animal, which a long tail raises."""
    squares = ((places[:, None] - places) ** 2).sum(2)
    counts = totals.sum(1)
    # Each animal counts by its recaptures, and not by its pairs of detections.
    pairs = (totals.T / np.maximum(counts, 1)) @ totals
    second, fourth = ((pairs * squares**power).sum() for power in (1, 2))
    return float(fourth * (counts - 1).clip(0).sum() / second**2) if second else 0.0
