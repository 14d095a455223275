"""The detection curves of `kernels/spatial/_hazards.py` in NumPy, with their derivatives."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from ecojax.kernels.spatial._hazards import LOG_ZERO, Form

# The bounds on the links, and on the power of a hazard rate, are those of `log_curve`.
_MOST, _STEEPEST, _NEAR = 100, 20, -4
_LIMITS = np.finfo(float)
#: Below this, a log chance and the log of its hazard are the same number.
_FAR = np.log(_LIMITS.eps)


class Curve(NamedTuple):
    """The log of the chance or hazard of detection is `level` less `decline`.

    The arrays broadcast to (profiles, detectors, points).
    """

    level: np.ndarray
    decline: np.ndarray
    #: The first derivatives of that log by each link, and the second by pairs of them, if not 0.
    slopes: list[np.ndarray]
    curvatures: dict[tuple[int, int], np.ndarray]


def curve(form: Form, links: list[np.ndarray], squared: np.ndarray, order: int) -> Curve:
    """At `squared` distances, from the links of the level, sigma and any shape.

    It has the derivatives up to that `order`.
    """
    level, log_sigma = links[0].clip(LOG_ZERO, _MOST), links[1].clip(-_MOST, _MOST)
    slopes, curvatures = [np.ones(level.shape)], {}
    if form.is_chance:
        slopes, curvatures = [expit(-level)], {(0, 0): -expit(level) * expit(-level)}
        level = log_expit(level)
    if form.detection_function != "hazard_rate":
        power = 2 if form.detection_function == "half_normal" else 1
        decline = (squared if power == 2 else np.sqrt(squared)) * (
            np.exp(-power * log_sigma) / power
        )
        if order > 0:
            slopes.append(power * decline)
        if order > 1:
            curvatures[1, 1] = -power * slopes[1]
        return Curve(level, decline, slopes, curvatures)
    shape = np.exp(links[2].clip(-_STEEPEST, _STEEPEST))
    t = np.maximum(shape * (np.log(np.maximum(squared, _LIMITS.tiny)) / 2 - log_sigma), _NEAR)
    rate = np.exp(-np.minimum(t, -_FAR))
    seen = -np.expm1(-rate)
    if order > 0:
        slope = rate * (1 - seen) / seen
        slopes += [slope * shape, -slope * t]
    if order > 1:
        bend = slope * (1 - slope - rate)
        curvatures[1, 1], curvatures[2, 2] = bend * shape**2, (bend * t - slope) * t
        curvatures[1, 2] = (slope - bend * t) * shape
    return Curve(level, np.maximum(t + _FAR, 0) - np.log(seen), slopes, curvatures)


def hazards(form: Form, own: Curve) -> tuple[np.ndarray, np.ndarray]:
    """The hazard for one unit of effort, and its derivative by the log of the curve."""
    if not form.is_chance:
        return (hazard := np.exp(own.level) * np.exp(-own.decline)), hazard
    less = (np.exp(own.level) * (_LIMITS.epsneg - 1)) * np.exp(-own.decline)
    hazard = np.log1p(less)
    return np.negative(hazard, hazard), less / (-1 - less)


def log_odds(form: Form, log: np.ndarray, hazard: np.ndarray, effort: np.ndarray) -> np.ndarray:
    """What a detection adds, as in `hazard_and_odds`, from the `log` curve and its `hazards`."""
    odds = np.maximum(log, LOG_ZERO)
    if form.is_chance:
        np.log(hazard, out=odds, where=log > _FAR)
    odds += np.log(effort)
    if form.detector_type == "proximity":
        odds += competition(hazard * effort, 0)
    return odds


def odds_derivatives(
    form: Form, hazard: np.ndarray, slope: np.ndarray, effort: np.ndarray, second: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The first and perhaps the `second` of `log_odds` by the log of the curve, from `hazards`."""
    first, bend = np.ones(hazard.shape), np.zeros(hazard.shape) if second else None
    if form.is_chance:
        np.divide(slope, hazard, out=first, where=hazard > _LIMITS.eps)
        bend = first * (1 + slope - first) if second else None
    if form.detector_type == "proximity":
        total, rise = hazard * effort, slope * effort
        gain = competition(total, 1) * rise
        first = first + gain
        if bend is not None:
            bend += competition(total, 2) * rise**2 + gain * (1 + form.is_chance * slope)
    return first, bend


def competition(total: np.ndarray, order: int) -> np.ndarray:
    """log((exp(H) - 1) / H) at the hazards `total`, or its derivative of that `order`."""
    square = total * total
    if order == 0:
        value = total / 2 + square * (1 / 24 - square / 2880)
    elif order == 1:
        value = 1 / 2 + total * (1 / 12 - square / 720)
    else:
        value = 1 / 12 - square / 240
    # Most points are far from any one detector, where those series are exact to rounding.
    large = total > 2e-3
    h = total[large]
    caught = -np.expm1(-h)
    if order == 0:
        value[large] = h + np.log(caught / h)
    elif order == 1:
        value[large] = 1 / caught - 1 / h
    else:
        value[large] = 1 / h**2 - (1 - caught) / caught**2
    return value
