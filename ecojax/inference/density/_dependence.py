"""Which random effect touches which row, found from derivatives.

Label one side of a function, its coordinates or its terms, and `sole_labels` finds the one label
that each place on the other side is linked to. This is group testing, so it takes two derivatives
for each binary digit of the labels, however many places there are. Leave-one-out labels the rows
and asks about the effects. The bootstrap labels blocks of effects and asks about the rows.

Laplace's method needs another relation, that between pairs of effects: see `laplace/_sparsity.py`.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._programs import program

#: In place of a label: linked to nothing that has one, and linked to several.
UNLINKED, SHARED = -1, -2
#: From a mask of one side of a function, to a mask of all that it is linked to on the other.
Links = Callable[[np.ndarray], np.ndarray]


def sole_labels(links: Links, labels: np.ndarray) -> np.ndarray:
    """For each place on the other side, the one label that it is linked to.

    Each binary digit splits the labels in two, and a place of one label touches only one half.
    A place that is labelled `UNLINKED` is ignored, and all that touches a `SHARED` one is shared.
    """
    shared = links(labels == SHARED)
    found = np.zeros(len(shared), int)
    for digit in range(int(labels.max()).bit_length()):
        off, on = (links((labels >= 0) & (labels >> digit & 1 == side)) for side in (0, 1))
        shared, found = shared | (off & on), found | on << digit
    return np.select([shared, links(labels >= 0)], [SHARED, found], UNLINKED)


def to_terms(terms: PointFunction, point: np.ndarray, *block: np.ndarray) -> Links:
    """From coordinates to the terms that depend on them at a point, by forward mode."""
    direction = np.random.default_rng(0).uniform(1, 2, len(point))
    return lambda chosen: _evaluation.along(terms, point, chosen * direction, *block)[1] != 0


def to_coordinates(terms: PointFunction, points: np.ndarray) -> Links:
    """From terms to the coordinates that they depend on at any of the points, by reverse mode."""
    rng = np.random.default_rng(0)

    def links(chosen: np.ndarray) -> np.ndarray:
        weights = (chosen * rng.uniform(1, 2, (len(points), len(chosen)))).astype(points.dtype)
        pairs = zip(points, weights, strict=True)
        return np.any([np.asarray(weighted_gradient(terms, *pair)) != 0 for pair in pairs], 0)

    return links


@program
def weighted_gradient(terms: PointFunction, point: Array, weights: Array) -> Array:
    """The gradient of a weighted sum of the terms."""
    return jax.grad(lambda point: (terms(point) * weights).sum())(point)
