"""Maxima with one quantity held at a level.

The objective runs on the code that its fit compiled. Where the level sets are planes, a metric
keeps the compiled descent within one. Elsewhere each trial is carried onto the level set, and
its gradient back, by the implicit function theorem.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._host import HostObjective
from ecojax.inference.density._objective import Objective
from ecojax.inference.density._problem import Point
from ecojax.inference.intervals._quantity import Quantity
from ecojax.inference.optimize._curvature import Covariance
from ecojax.inference.optimize._descent import descend
from ecojax.inference.optimize._optimizer_result import is_finite, stopped_at_nonfinite
from ecojax.inference.optimize._starts import random_start

_ROUNDS = 8
# A coordinate this far out may be on a boundary's plateau, which has no slope to lead it back.
_FAR, _BACK = 5.0, 3.0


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
        self._for_random = (
            objective.unscaled if is_finite(middle) or is_finite(here) else objective.protected
        )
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

    def free(self, start: Point, to_beat: float = -np.inf) -> ConstrainedMaximum | None:
        """The maximum that a start leads to, with nothing held."""
        return self._best([start], None, to_beat)

    def at(self, level: float, near: Sequence[Point]) -> ConstrainedMaximum | None:
        """The highest point at a level that any of the points `near` it leads to.

        One point alone is also tried from the interior. Between two, they have been.
        """
        out = (near[0] - self._interior) / self._spread
        back = np.where(
            np.abs(out) > _FAR, self._interior + _BACK * self._spread * np.sign(out), near[0]
        )
        return self._best([*near, back][:2], level, -np.inf)

    def again(self, level: float, start: Point, to_beat: float) -> ConstrainedMaximum | None:
        """The maximum at a level from one more start, finished only if it may reach `to_beat`."""
        return self._best([start], level, to_beat)

    def at_random(
        self, level: float | None, rng: np.random.Generator, to_beat: float
    ) -> ConstrainedMaximum | None:
        """The same from a random start. A level of None holds nothing."""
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
        leads = (self._straight, lambda gradient: metric @ (gradient @ metric))
        moved = [one for lead in leads if (one := quantity.onto(point, level, lead)) is not None]
        if len(moved) == 2 and np.allclose(moved[0], moved[1], 0, 1e-3):
            return moved[0]
        results = list(filter(is_finite, descend(objective, np.array(moved), 0))) if moved else []
        return min(results, key=lambda result: float(result.value)).point if results else None

    def _straight(self, gradient: Point) -> Point:
        return self._weights * gradient

    def _climb(
        self, objective: PointFunction, near: Point, level: float | None
    ) -> ConstrainedMaximum | None:
        """None if the model cannot be evaluated at the start, or on the way to a maximum."""
        quantity, followed, metric = self.quantity, objective, self._metric
        if (start := near if level is None else self._onto_level(objective, near, level)) is None:
            return None
        if level is not None:
            gradient = quantity.at(start)[1]
            normal, direction = gradient @ metric, self._straight(gradient)
            metric = metric - np.outer(metric @ normal, normal) / (normal @ normal)
            followed = (
                objective if quantity.planar else self._on_level_set(objective, level, direction)
            )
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
