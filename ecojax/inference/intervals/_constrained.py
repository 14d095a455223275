"""Constrained optimisation for a profile likelihood: maxima with one quantity held at a level.

A `Quantity` is any function of the point, on an unbounded scale. The objective runs on the code
that its fit compiled. Where the level sets are planes, a metric keeps the compiled descent within
one. Elsewhere each trial is carried onto the level set, and its gradient back, by the implicit
function theorem.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._host import HostObjective
from ecojax.inference.density._objective import Objective
from ecojax.inference.density._problem import Point
from ecojax.inference.optimize._curvature import Covariance
from ecojax.inference.optimize._descent import descend
from ecojax.inference.optimize._optimizer_result import is_finite, stopped_at_nonfinite
from ecojax.inference.optimize._starts import random_start

_ROUNDS = 8
# A coordinate this far out may be on a boundary's plateau, which has no slope to lead it back.
_FAR, _BACK = 5.0, 3.0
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


class ConstrainedMaximum(NamedTuple):
    """The best point found at one level, and the log density there."""

    point: Point
    height: float
    #: Whether a further descent gained nothing.
    settled: bool = False


class ConstrainedOptimization:
    """Maximises an objective with one quantity held at a level, for a profile likelihood."""

    def __init__(
        self,
        objective: Objective,
        quantity: Quantity,
        centre: Point,
        estimate: Point,
        covariance: Covariance | None,
    ) -> None:
        """`covariance` is that around `estimate`."""
        self._objective, self.quantity, size = objective, quantity, len(centre)
        here, middle = descend(objective.unscaled, np.array([estimate, centre]), 0)
        #: Whether a descent that fails without underflow protection is taken again with it.
        self._retries = not is_finite(here)
        # Random starts stray to where records are costly, so they stay unscaled if they can.
        unscaled = is_finite(middle) or is_finite(here)
        self._for_random = objective.unscaled if unscaled else objective.protected
        if not is_finite(here):
            here = descend(objective.protected, estimate[None], 0)[0]
        self._middle = middle if is_finite(middle) else here
        self._steps = 150 + 2 * size
        #: The smallest change in height that is not rounding.
        self.resolution = max(1e-8, 16 * quantity.eps * abs(float(here.value)))
        self._metric, errors = np.eye(size), np.full(size, np.inf)
        if covariance is not None:
            regular, basis = covariance.variance > 0, covariance.basis
            self._metric = np.where(regular, covariance.factor, basis / np.abs(basis).max(0))
            loose = np.abs(self._metric[:, ~regular]).sum(1) > 1e-3
            errors = np.where(loose, np.inf, np.linalg.norm(self._metric, axis=1))
        self._weights = np.minimum(errors, 1) ** 2
        # A coordinate that is large and well estimated is not on a boundary.
        large = np.abs(estimate - centre) > np.maximum(_FAR + 1, 2 * errors)
        self._interior = np.where(large, estimate, centre)
        self._spread = np.where(large, np.maximum(errors, 1), 1)

    def error(self, point: Point) -> float:
        """Roughly the standard error of the level."""
        _, gradient = self.quantity.at(self.quantity.inside(point))
        return float(np.linalg.norm(gradient @ self._metric))

    def allow_protected(self) -> bool:
        """Fall back on underflow protection from now on. Says whether that is new."""
        before, self._retries = self._retries, True
        return not before

    def at(self, level: float, near: Sequence[Point]) -> ConstrainedMaximum | None:
        """The highest point at a level that any of the points `near` it leads to.

        One point alone is also tried from the interior. Between two, they have been.
        """
        out = (near[0] - self._interior) / self._spread
        inside = self._interior + _BACK * self._spread * np.sign(out)
        back = np.where(np.abs(out) > _FAR, inside, near[0])
        return self._best([*near, back][:2], level, -np.inf)

    def from_start(
        self, start: Point, level: float | None = None, to_beat: float = -np.inf
    ) -> ConstrainedMaximum | None:
        """The maximum that a start leads to, finished only if it may reach `to_beat`.

        Without a `level`, nothing is held.
        """
        return self._best([start], level, to_beat)

    def at_random(
        self, level: float | None, rng: np.random.Generator, to_beat: float
    ) -> ConstrainedMaximum | None:
        """`from_start`, with a random start."""
        start = random_start(
            partial(descend, self._for_random, max_steps=0), self._middle, rng
        ).point
        return self._best([start], level, to_beat, self._for_random)

    def _best(
        self,
        starts: list[Point],
        level: float | None,
        to_beat: float,
        only: PointFunction | None = None,
    ) -> ConstrainedMaximum | None:
        """Descents go on afresh from the best point until they stop gaining, if it is promising."""

        def climb(start: Point) -> ConstrainedMaximum | None:
            attempt = partial(self._climb, near=start, level=level)
            if only is not None:
                return attempt(only)
            return self._objective.retry(attempt, lambda found: found or not self._retries)

        distinct = {start.tobytes(): start for start in starts}.values()
        best = max(filter(None, map(climb, distinct)), key=lambda one: one.height, default=None)
        for _ in range(_ROUNDS):
            if best is None or best.settled or best.height < to_beat - 0.01:
                break
            further = climb(best.point)
            if further is None or further.height < best.height + 10 * self.resolution:
                return best._replace(settled=further is not None)
            best = further
        return best

    def _onto_level(self, objective: PointFunction, point: Point, level: float) -> Point | None:
        """To a level, either straight or with the other parameters following as correlated."""
        quantity, metric = self.quantity, self._metric
        point = quantity.inside(point)
        leads = (
            lambda gradient: self._weights * gradient,
            lambda gradient: metric @ (gradient @ metric),
        )
        moved = [one for lead in leads if (one := quantity.onto(point, level, lead)) is not None]
        if len(moved) == 2 and np.allclose(moved[0], moved[1], 0, 1e-3):
            return moved[0]
        results = list(filter(is_finite, descend(objective, np.array(moved), 0))) if moved else []
        return min(results, key=lambda result: float(result.value)).point if results else None

    def _climb(
        self, objective: PointFunction, near: Point, level: float | None
    ) -> ConstrainedMaximum | None:
        """None if the model cannot be evaluated at the start, or on the way to a maximum."""
        quantity, followed, metric = self.quantity, objective, self._metric
        if (start := near if level is None else self._onto_level(objective, near, level)) is None:
            return None
        if level is not None:
            gradient = quantity.at(start)[1]
            normal, direction = gradient @ metric, self._weights * gradient
            metric = metric - np.outer(metric @ normal, normal) / (normal @ normal)
            if not quantity.planar:
                followed = self._on_level_set(objective, level, direction)
        (result,) = descend(followed, start[None], self._steps, metric=metric, newton=True)
        gain = np.sum((result.gradient @ metric) ** 2) / 2 if is_finite(result) else np.inf
        if not is_finite(result) or (stopped_at_nonfinite(result) and gain > 0.005):
            return None
        point = result.point
        if level is not None:
            point = quantity.onto(point, level, lambda _: direction)
        if followed is objective:
            if point is None or not np.allclose(point, result.point, 1e-4, 0.05):
                quantity.planar = False  # It was so only where it was probed.
                return self._climb(objective, start, level)
            if (point != result.point).any():
                result = descend(objective, point[None], 0)[0]
        if point is None or not is_finite(result):
            return None
        return ConstrainedMaximum(point, -float(result.value), bool(gain < self.resolution / 100))

    def _on_level_set(
        self, objective: PointFunction, level: float, direction: Point
    ) -> PointFunction:
        """The objective where the line from a point along `direction` meets the level."""

        shift = np.zeros(len(direction))  # The last trial's is a good guess at the next one's.

        def function(point: Point) -> tuple[float, np.ndarray]:
            there = self.quantity.onto(point + shift, level, lambda _: direction)
            shift[:] = 0 if there is None else there - point
            if there is None:
                return np.nan, point * np.nan
            (result,), normal = descend(objective, there[None], 0), self.quantity.at(there)[1]
            with np.errstate(all="ignore"):
                share = (result.gradient @ direction) / (normal @ direction)
                return result.value, result.gradient - share * normal

        return HostObjective.of(function)
