"""Rough estimates of a spatial model's parameters, from which its search starts."""

from typing import NamedTuple

import numpy as np

from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.data.spatial._mask import Mask, nearest
from ecojax.kernels.spatial._hazards import log_hazard

#: Of the hazard rate. With a shape of 2 or less, the area that is sampled has no end.
USUAL_SHAPE = 5.0
#: The spread of detections along an axis, over sigma.
_SPREADS = {"half_normal": 1.0, "exponential": 3**0.5, "hazard_rate": 1.0}
_POINTS = 300


class Guess(NamedTuple):
    """On the log scale."""

    sigma: float
    hazard: float
    #: Animals in a square unit of the coordinates.
    density: float


def design_scale(data: SpatialCaptures, mask: Mask) -> float:
    """A length that the design alone gives: the usual distance between neighbouring detectors."""
    places = np.unique(data._xy, axis=0)
    return float(np.median(nearest(places))) if len(places) > 1 else 4 * mask.spacing


def guess(data: SpatialCaptures, masks: list[Mask], detection_function: str) -> Guess:
    """Sigma from the spread of each animal's detections, and the rest from how many there are.

    `masks` has that of each session.
    """
    least = max(design_scale(data, masks[0]) / 4, masks[0].spacing / 2)
    sigma = np.log(np.fmax(data._movement() / _SPREADS[detection_function], least))
    effort, occasions = data._effort.sum(1), data._effort.any(2).sum(1)
    levels = np.linspace(-9, 3, 49)[:, None] - np.log(data._effort[data._effort > 0].mean())
    animals, detections, shape = 0.0, 0.0, np.log(USUAL_SHAPE)
    curves: dict[int, np.ndarray] = {}
    for mask, total, count in zip(masks, effort, occasions, strict=True):
        if id(mask) not in curves:
            # The golden ratio keeps the sample out of step with the rows of the grid.
            places = (np.arange(min(len(mask), _POINTS)) * 0.6180339887 % 1 * len(mask)).astype(int)
            points = mask.points[places] if len(mask) > _POINTS else mask.points
            distances = np.linalg.norm(points[:, None] - data._xy, axis=2)
            logs = log_hazard(np, distances, 0.0, sigma, shape, detection_function, False)
            curves[id(mask)] = np.exp(logs)
        hazard, area = np.exp(levels) * (curves[id(mask)] @ total), len(mask) * mask.spacing**2
        animals += area * -np.expm1(-hazard).mean(1)
        if data.detector_type == "multi":
            hazard = count * -np.expm1(-hazard / count)
        detections += area * hazard.mean(1)
    seen, animals = data._counts.sum(), np.maximum(animals, np.finfo(float).tiny)
    wanted = (np.nansum(data._y) + 0.5) / seen
    best = np.abs(detections / animals - wanted).argmin()
    return Guess(float(sigma), float(levels[best, 0]), float(np.log(seen) - np.log(animals[best])))
