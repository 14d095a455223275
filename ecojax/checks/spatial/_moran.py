"""Moran's I of values at distinct places, among nearest neighbours or by classes of distance.

The usual variance of I takes the values to be exchangeable. Residuals are not: they vary more
where a species is neither rare nor everywhere, and where there were more visits. So the variance
here is estimated from the products themselves, as by Born and Breitung (2011).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.special import gammaincc

_CLASSES = 10
# A class of distance is cut down to about this many pairs, as judged from a sample of places.
_MOST_PAIRS, _SAMPLE = 500_000, 2000
# With fewer pairs than this, a class is joined to the next.
_FEWEST_PAIRS = 30


class Pairs(NamedTuple):
    """Pairs of places, by their numbers. A pair that is listed twice has twice the weight."""

    first: np.ndarray
    second: np.ndarray


class Moran(NamedTuple):
    """The statistic, and its mean and standard deviation if the values are independent."""

    moran_i: float
    expected: float
    se: float


def moran(values: np.ndarray, pairs: Pairs) -> Moran:
    """Moran's I of values that vary."""
    z, size = _standardized(values), len(values)
    weights = _weights(pairs, size).tocoo()
    products = z[weights.row] * z[weights.col]
    # I less its mean is a sum over all pairs, of their products times their weight less this.
    even, squares = 2 / (size * (size - 1)), z**2
    all_pairs = (squares.sum() ** 2 - squares @ squares) / 2
    variance = (weights.data * (weights.data - 2 * even)) @ products**2 + even**2 * all_pairs
    se = float(np.sqrt(max(variance, 1e-30)))
    return Moran(float(weights.data @ products), -1 / (size - 1), se)


def p_value(values: np.ndarray, pairs: Pairs) -> float:
    """One-sided, against values that are alike in a pair.

    Neighbours form triangles, which skew I to the right. So it is referred to the gamma
    distribution with the three moments that it would have if the values' signs were random.
    """
    found, size = moran(values, pairs), len(values)
    u, even, upper = np.abs(_standardized(values)), 2 / (size * (size - 1)), _weights(pairs, size)
    # The third moment is the trace of the cube of `near - even * outer(u, u)`.
    near = (upper + upper.T + even * eye_array(size)).multiply(u).multiply(u[:, None]).tocsr()
    pushed = near @ u
    third = (near @ near).multiply(near).sum() - 3 * even * pushed @ pushed
    third += 3 * even**2 * size * u @ pushed - (even * size) ** 3
    shape = 4 / max(third / found.se**3, 1e-3) ** 2
    distance = (found.moran_i - found.expected) / found.se
    return float(gammaincc(shape, max(shape + distance * np.sqrt(shape), 0)))


def _standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def _weights(pairs: Pairs, size: int) -> csr_array:
    """The share of each pair, in the upper triangle of a matrix."""
    shares = np.full(len(pairs.first), 1 / len(pairs.first))
    return csr_array((shares, (np.minimum(*pairs), np.maximum(*pairs))), (size, size))


def nearest(places: np.ndarray, neighbors: int) -> Pairs:
    """Each place with each of its nearest others."""
    others = KDTree(places).query(places, neighbors + 1)[1][:, 1:]
    return Pairs(np.repeat(np.arange(len(places)), neighbors), others.ravel())


class DistanceClass(NamedTuple):
    """The pairs that lie over `lower` and up to `upper` apart, among some of the places."""

    lower: float
    upper: float
    #: The mean over the pairs.
    distance: float
    #: The numbers of those places. The pairs count among these.
    members: np.ndarray
    pairs: Pairs


def distance_classes(places: np.ndarray) -> Iterator[DistanceClass]:
    """Classes of growing width, from that of nearest neighbours to half the study's extent.

    One that would have too many pairs is made of a random sample of the places.
    """
    order = np.random.default_rng(0).permutation(len(places))
    places = places[order]
    sample = np.sort(pdist(places[:_SAMPLE]))
    # The factor keeps the first edge off the distances of a regular grid.
    spacing = 1.2 * np.median(KDTree(places).query(places, 2)[0][:, 1])
    lower = 0.0
    for upper in np.geomspace(spacing, max(sample[-1] / 2, 2 * spacing), _CLASSES):
        share = max(sample.searchsorted(upper, "right"), 1) / len(sample)
        some = places[: int(np.sqrt(2 * _MOST_PAIRS / share))]
        first, second = KDTree(some).query_pairs(upper, output_type="ndarray").T
        distances = np.hypot(*(some[first] - some[second]).T)
        inside = distances > lower
        if inside.sum() >= _FEWEST_PAIRS:
            pairs, mean = Pairs(first[inside], second[inside]), float(distances[inside].mean())
            yield DistanceClass(lower, float(upper), mean, order[: len(some)], pairs)
            lower = float(upper)
