"""A mask: the grid of points over which the centres of animals' home ranges are summed."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate

#: secr's default, which is this many columns of points across the detectors and their buffer.
_COLUMNS = 64
#: A default spacing is widened if it gives more points than this.
_MANY_POINTS = 10_000
#: And it is at most this share of the buffer, which is about sigma if the buffer suits the animals.
_COARSEST = 1 / 4
_MOST_CELLS = 20_000_000


@dataclass(frozen=True, eq=False)
class Mask:
    """The centres of square cells of habitat, in the unit of the detectors' coordinates."""

    #: (points, 2).
    points: np.ndarray
    #: The side of a cell.
    spacing: float
    #: Each has the shape (points,).
    covariates: Mapping[str, Covariate] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    def frame(self) -> pd.DataFrame:
        """A row for each point, with `x`, `y` and the covariates."""
        columns = {name: value.column() for name, value in self.covariates.items()}
        return pd.DataFrame({"x": self.points[:, 0], "y": self.points[:, 1], **columns})


def positive_length(value: object, name: str) -> float:
    """The option `buffer` or `spacing`."""
    if isinstance(value, numbers.Real) and value is not True and 0 < float(value) < np.inf:
        return float(value)
    raise ValueError(
        f"`{name}` must be a distance above 0, in the unit of the detectors' coordinates, not "
        f"{value!r}."
    )


def nearest(points: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
    """The distance from each of the `points` to the nearest of the `others`, or of the rest."""
    from scipy.spatial import KDTree  # It is slow to import.

    if others is None:
        return np.asarray(KDTree(points).query(points, k=[2])[0])[:, 0]
    return np.asarray(KDTree(others).query(points)[0])


def buffer_mask(detectors: np.ndarray, buffer: float, spacing: float | None = None) -> Mask:
    """The points of a grid that are within `buffer` of any of the `detectors`, shaped (K, 2).

    The grid starts half a cell inside the south-western corner of the buffer, as secr's does.
    """
    buffer = positive_length(buffer, "buffer")
    if spacing is None:
        coarsest = _COARSEST * buffer
        area = len(_within(detectors, buffer, coarsest)) * coarsest**2
        usual = (np.ptp(detectors[:, 0]) + 2 * buffer) / _COLUMNS
        spacing = min(max(usual, np.sqrt(area / _MANY_POINTS)), coarsest)
    elif (spacing := positive_length(spacing, "spacing")) > buffer:
        raise ValueError(
            f"`spacing` ({spacing:g}) is more than `buffer` ({buffer:g}), so the mask would miss "
            "detectors. Make the buffer about 4 times sigma, and the spacing less than sigma."
        )
    return Mask(_within(detectors, buffer, spacing), float(spacing))


def _within(detectors: np.ndarray, buffer: float, spacing: float) -> np.ndarray:
    low, high = detectors.min(0) - buffer, detectors.max(0) + buffer
    counts = np.floor((high - low) / spacing + 0.5 + 1e-9)
    if counts.prod() > _MOST_CELLS:
        raise ValueError(
            f"A buffer of {buffer:g} with points {spacing:g} apart spans {counts[0]:,.0f} by "
            f"{counts[1]:,.0f} cells, which is over the limit of {_MOST_CELLS:,}. Both are in the "
            "unit of the detectors' coordinates. Widen `spacing`, or make distant groups of "
            "detectors sessions of their own."
        )
    x, y = (low[axis] + spacing * (np.arange(counts[axis]) + 0.5) for axis in range(2))
    grid = np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])
    return grid[nearest(grid, detectors) <= buffer * (1 + 1e-12)]


def grid_spacing(points: np.ndarray) -> float | None:
    """The side of the cells whose centres these distinct points are, or None if they are no grid.

    Cells may be missing, and coordinates rounded. Where the cells are not quite square, as in a
    raster that was projected anew, it is the side of a square of their area.
    """
    if len(points) < 2:
        return None
    apart = float(np.median(nearest(points)))
    steps = [_step(values, apart) for values in points.T if np.ptp(values) > apart / 2]
    if not steps or not np.isfinite(steps).all():
        return None
    if abs(min(steps) / apart - 1) > 0.15 or max(steps) > 1.5 * min(steps):
        return None
    return float(f"{np.prod(steps) ** (1 / len(steps)):.10g}")


def _step(values: np.ndarray, apart: float) -> float:
    """The distance between a grid's columns or rows, which is roughly `apart`, or NaN."""
    values = np.unique(values)
    gaps = np.diff(values)
    if not (wide := gaps[gaps > apart / 4]).size:
        return np.nan
    index = np.r_[0, np.round(gaps / wide[wide < 1.5 * wide.min()].mean()).cumsum()]
    index, values = index - index.mean(), values - values.mean()
    step = index @ values / (index @ index)
    return float(step) if np.abs(values - step * index).max() < 0.15 * step else np.nan
