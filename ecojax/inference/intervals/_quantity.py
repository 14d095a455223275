"""One number that depends on a point: its range, an unbounded scale for it, and its level sets."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ecojax.inference.compile._host import HostObjective
from ecojax.inference.density._problem import Point
from ecojax.inference.optimize._descent import descend

#: A function's value and gradient.
Function = Callable[[Point], tuple[float, np.ndarray]]

_EDGE_STEPS = 150
# A function that changes by this many times its first slope has no bound.
_ENDLESS = 1e3
_TINY = 1e-30


class Scale(NamedTuple):
    """From values between two edges to levels on the whole line: a logit, a log, or as they are."""

    low: float
    high: float

    @property
    def bounded(self) -> bool:
        return self.low > -np.inf or self.high < np.inf

    @np.errstate(divide="ignore", invalid="ignore")
    def level(self, value: float) -> float:
        if not self.bounded:
            return value
        below, above = np.log(np.maximum([value - self.low, self.high - value], 0))
        return (below if np.isfinite(self.low) else 0) - (above if np.isfinite(self.high) else 0)

    @np.errstate(divide="ignore", over="ignore")
    def slope(self, value: float) -> float:
        """The derivative of `level`."""
        return np.divide(1, [value - self.low, self.high - value]).sum() if self.bounded else 1.0

    def value(self, level: float) -> float:
        """The inverse of `level`."""
        if np.isinf(level):
            return self[int(level > 0)]
        if np.isfinite(self).all():
            return float(self.low + (self.high - self.low) * expit(level))
        if np.isfinite(self.low):
            return float(self.low + np.exp(level))
        return float(self.high - np.exp(-level) if self.bounded else level)


class Quantity:
    """A function on the scale of its levels. `probes` are points at which it has a slope."""

    def __init__(
        self, function: Function, centre: Point, probes: Sequence[Point], dtype: np.dtype
    ) -> None:
        self.function, self._centre = function, centre
        self._last: tuple[Point | None, tuple[float, np.ndarray]] = None, (np.nan, centre)
        self._double, self.eps = dtype == np.float64, float(np.finfo(dtype).eps)
        gradients = np.array([function(point)[1] for point in probes])
        self._used, sizes = (gradients != 0).any(0), np.linalg.norm(gradients, axis=1)
        #: Whether its level sets are parallel planes, as those of a linear predictor's are.
        self.planar = np.ptp(gradients / sizes[:, None], axis=0).max() < 1e3 * self.eps
        self.scale = Scale(*(self._edge(side, probes, sizes) for side in (-1, 1)))
        # Even beside 0, a value may be a difference such as 1 - p, and be rounded as that is.
        self._grain = float(sizes[0]) * self.scale.bounded
        margin, both = 1e-9 if self._double else 4e-6, np.isfinite(self.scale).all()
        #: The levels that rounding tells from an edge.
        self.limits = [
            self.scale.level(edge - side * max(margin * max(abs(edge), both * self._grain), _TINY))
            if np.isfinite(edge)
            else self.scale.level(side / _TINY)
            for side, edge in zip((-1, 1), self.scale, strict=True)
        ]
        #: A level in the middle of the range, and a step like one of 1 in a logit.
        self.middle = self.at(self.inside(probes[0]))[0]
        self.unit = 1.0 if self.scale.bounded else float(sizes[0])

    @np.errstate(invalid="ignore", over="ignore")
    def at(self, point: Point) -> tuple[float, np.ndarray]:
        """The level and its gradient."""
        if point is not self._last[0]:
            value, gradient = self.function(point)
            self._last = point, (self.scale.level(value), gradient * self.scale.slope(value))
        return self._last[1]

    def level(self, point: Point) -> float:
        return self.clip(self.at(point)[0])

    def clip(self, level: float) -> float:
        return float(np.clip(level, self.limits[0], self.limits[1]))

    def inside(self, point: Point) -> Point:
        """The point, or one nearer the centre if it is so far out that the slope is lost."""
        for _ in range(60):
            level, gradient = self.at(point)
            if self.limits[0] - 1 < level < self.limits[1] + 1 and has_slope(level, gradient):
                break
            point = np.where(self._used, self._centre + 0.8 * (point - self._centre), point)
        return point

    @np.errstate(all="ignore")
    def onto(self, point: Point, level: float, lead: Callable[[Point], Point]) -> Point | None:
        """Newton's method for a point at that level. `lead` turns a gradient into a direction."""
        now, gradient = self.at(point)
        value = self.scale.value(level)
        rounding = 2 * self.eps * abs(value) * self.scale.slope(value)
        enough = rounding + 8 * self.eps * self._grain * self.scale.slope(value)
        enough = min(enough, 0.5 * self.unit) + self.eps**0.5 * (self.unit + abs(level))
        for _ in range(40):
            miss = abs(level - now)
            if not has_slope(now, gradient):
                return None
            if miss <= rounding + 4 * self.eps * np.abs(gradient) @ (1 + np.abs(point)):
                return point
            direction = lead(gradient)
            step = direction * (level - now) / (gradient @ direction)
            longest = 1 / max(1, np.max(np.abs(step) / np.maximum(5, np.abs(point))))
            for share in longest * 0.5 ** np.arange(1 if miss < enough else 6):
                trial = self.at(there := point + share * step)
                if has_slope(*trial) and abs(level - trial[0]) < (1 - share / 4) * miss:
                    point, (now, gradient) = there, trial
                    break
            else:
                return point if miss < enough else None
        return None

    def _edge(self, side: int, probes: Sequence[Point], sizes: np.ndarray) -> float:
        """The furthest that the optimiser can push the value."""
        furthest = -np.inf
        for point, size in zip(probes, np.maximum(sizes, sizes[0]), strict=True):
            origin = self.function(point)[0]

            def pushed(point: Point, origin: float = origin, size: float = size) -> tuple:
                value, gradient = self.function(point)
                gain = side * (value - origin) / size
                if gain >= _ENDLESS:
                    return -_ENDLESS, np.zeros(len(point))
                return -gain, -side * gradient / size

            (end,) = descend(HostObjective.of(pushed), point[None], _EDGE_STEPS)
            if end.value <= -_ENDLESS or end.steps >= _EDGE_STEPS:
                return side * np.inf
            furthest = max(furthest, side * self.function(end.point)[0])
        # It stops just short of an edge that it only approaches, which is mostly a round number.
        tidy = round(furthest, 3 - int(np.log10(sizes[0]).round()))
        near = abs(tidy - furthest) < sizes[0] * (1e-7 if self._double else 5e-5)
        return side * (tidy if near else furthest) + 0.0


def has_slope(value: float, gradient: np.ndarray) -> bool:
    return bool(np.isfinite(value) and np.isfinite(gradient).all() and gradient.any())
