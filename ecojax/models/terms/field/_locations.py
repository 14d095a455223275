"""The distinct places at which a field has values, and how they depend on each other."""

import math
from functools import cached_property, lru_cache

import jax
import numpy as np
from scipy.spatial import KDTree

from ecojax.inference.compile._programs import with_static
from ecojax.kernels import _field
from ecojax.kernels._field import ORDER, STEP, Conditionals, Neighborhoods, Table
from ecojax.models.terms.field._neighbors import neighborhoods, untied

# The table spans the ranges from this share of the spacing to this many times the extent.
_SHORTEST, _LONGEST = 0.3, 5.0

_with_slopes = with_static(1)(_field.with_slopes)


class Locations:
    """Distinct `points`, each of which depends on at most `size` neighbours.

    All that is computed from them is in units of their `extent`, from the corner of their box.
    """

    def __init__(self, points: np.ndarray, size: int, smoothness: float) -> None:
        self.points, self.size, self.smoothness = points, size, smoothness
        #: The diagonal of the box around them.
        self.extent = float(np.hypot(*np.ptp(points, axis=0)))
        self.places = self.scaled(points)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.points.min(0)) / self.extent)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(untied(self.places))

    def nearest(self, places: np.ndarray, count: int) -> np.ndarray:
        """On a last axis, the locations that are nearest to each of some scaled places."""
        return np.asarray(self._tree.query(places, range(1, min(count, len(self.points)) + 1))[1])

    @cached_property
    def spacing(self) -> float:
        """The median distance from a location to the nearest other, in the user's units."""
        others = self.points[self.nearest(self.places, 2)] - self.points[:, None]
        return float(np.median(np.linalg.norm(others, axis=-1).max(1)))

    @cached_property
    def graph(self) -> Neighborhoods:
        return _graph(self.places.tobytes(), self.size)

    def conditionals(self, log_range: float) -> tuple[Conditionals, Conditionals]:
        """The regressions and their derivatives at a scaled range, as NumPy arrays of float64."""
        with jax.enable_x64(True):
            found = _with_slopes(self.smoothness, np.float64(log_range), self.graph, None)
            return jax.device_get(found)  # type: ignore[no-any-return]

    def root(self, log_range: float) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the precision's root in `columns`, and their derivatives."""
        (weights, variance), slopes = self.conditionals(log_range)
        scale = variance[:, None] ** -0.5
        root = np.c_[-weights, np.ones(len(weights))] * scale
        change = np.c_[-slopes.weights, np.zeros(len(weights))] * scale
        return root, change - root * (slopes.variance / variance / 2)[:, None]

    @cached_property
    def columns(self) -> np.ndarray:
        """Each location's neighbours and then itself, which also stands for a missing neighbour."""
        own, neighbors = np.arange(len(self.points), dtype=np.int32), self.graph.neighbors
        return np.asarray(np.c_[np.where(neighbors < len(own), neighbors, own[:, None]), own])

    @cached_property
    def table(self) -> Table:
        """The regressions at the ranges that a sampler is likely to visit."""
        low, high = math.log(_SHORTEST * self.spacing / self.extent), math.log(_LONGEST)
        nodes = low + STEP * (np.arange(math.ceil((high - low) / STEP) + ORDER) - ORDER // 2)
        weights = np.empty((len(nodes), *self.graph.neighbors.shape))
        variances = np.empty(weights.shape[:2])
        for i, node in enumerate(nodes):
            weights[i], variances[i] = self.conditionals(node)[0]
        return Table(np.array(nodes[0]), weights, np.log(variances))


@lru_cache(2)
def _graph(places: bytes, size: int) -> Neighborhoods:
    """Kept, since the formulas that are tried on one data set share their locations."""
    return neighborhoods(np.frombuffer(places).reshape(-1, 2), size)
