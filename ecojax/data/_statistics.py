"""The summaries of a data set from which a model takes its levels, scaling and knots."""

import numpy as np
import numpy.typing as npt

from ecojax.data._covariate import Covariate

Axes = int | tuple[int, ...] | None


class Statistics:
    """Reductions over all the rows of a data set.

    Whatever shapes a model is worked out through the data's own `Statistics`, and not with NumPy
    directly. These methods serve data that are all in memory. `models/_hosts.py` overrides them
    for data that are spread over several hosts, so no call may depend on a condition that holds
    for some rows alone.
    """

    def any(self, flags: npt.ArrayLike, axis: Axes = None) -> np.ndarray:
        return np.asarray(np.any(flags, axis))

    def sum(self, values: npt.ArrayLike, axis: Axes = None) -> np.ndarray:
        return np.sum(values, axis)

    def range(
        self, values: np.ndarray, axis: Axes = None, where: npt.ArrayLike = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value. With no values, they are inf and -inf."""
        values, where = np.asarray(values, float), np.asarray(where)
        return (
            values.min(axis, where=where, initial=np.inf),
            values.max(axis, where=where, initial=-np.inf),
        )

    def unique(self, values: npt.ArrayLike) -> np.ndarray:
        """The distinct values of a vector, or the distinct rows of a matrix, sorted."""
        return np.unique(values, axis=0 if np.ndim(values) > 1 else None)

    def sample(self, values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The finite values of a variable, flat, and their frequency weights.

        A variable that is the same in all rows, such as the time, counts once.
        """
        finite = np.isfinite(values)
        by_row = np.ones(1) if len(values) == 1 else counts
        return values[finite], np.repeat(by_row, values[0].size)[finite.ravel()]

    def quantiles(self, values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """R's default (type 7) quantiles, with each value repeated by its weight.

        Weights are first scaled up, if need be, until the least is 1.
        """
        order = np.argsort(values)
        values, ends = values[order], np.cumsum(weights[order] / weights.min(initial=1))
        rank = (ends[-1] - 1) * shares
        at = ends.searchsorted(rank, side="right")
        step = values.take(at + 1, mode="clip") - values[at]
        return values[at] + step * (rank + 1 - ends[at]).clip(0, 1)

    def moments(
        self, weight: float, mean: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of all rows, from those in memory and their total weight."""
        return mean, covariance

    def covariate(self, name: str, covariate: Covariate, num_rows: int) -> Covariate:
        """A covariate of the rows in memory, with the levels and axes that it has over all rows."""
        return covariate


IN_MEMORY = Statistics()
