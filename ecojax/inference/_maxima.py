"""From starts to maxima that have been checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecojax.inference import _delta
from ecojax.inference._curvature import Covariance, HessianAnalysis, position
from ecojax.inference._delta import StandardErrors, at_each, spread
from ecojax.inference._descent import descend
from ecojax.inference._function import PointFunction
from ecojax.inference._minibatch import approach
from ecojax.inference._objective import with_retry
from ecojax.inference._optimization_problem import OptimizationProblem
from ecojax.inference._optimizer_result import (
    OptimizerResult,
    stopped_at_nonfinite,
    tolerance,
    usable,
)
from ecojax.inference._problem import Point
from ecojax.inference._starts import scatter, settle
from ecojax.inference._streamed import Streamed
from ecojax.inference._threads import Call, compiling
from ecojax.kernels._scaling import Scaling

_MAX_ROUNDS = 30
# Maxima whose log densities differ by more than this are distinct.
_DISTINCT = 1e-4
# The user's own optimiser must come this close to a maximum, in log density.
_NEAR = 0.01
# An abundance that runs off to infinity gains less than this, and is slow to follow.
_WORTH_THE_COST = 0.5


@dataclass(frozen=True)
class LocalMaximum:
    end: OptimizerResult
    #: None unless the point is a maximum.
    geometry: Covariance | None
    spread: StandardErrors
    #: Why it is not a maximum.
    failure: str = ""
    num_starts: int = 1
    #: How much higher the curvature puts the maximum, if a wall is in the way.
    beyond: float = 0.0
    #: Whether the failure is that a parameter runs off to infinity along a ridge.
    runs_off: bool = False


def maximize(
    land: OptimizationProblem,
    points: Sequence[Point],
    count: int,
    *,
    seed: int,
    optimizer: Any,
    max_steps: int,
) -> list[LocalMaximum]:
    """The ends of `count` starts, the best first: from `points`, and then from random ones."""
    extra = count - len(points)
    if extra:
        points = [*points, land.centre]

    def attempt(scaling: Scaling) -> tuple[list[LocalMaximum], Scaling]:
        search = _Search(land, land.objective.under(scaling), optimizer, max_steps)
        with compiling(search.later_calls()):
            starts = search.evaluate(np.array(points))
            if scaling is Scaling.UNSCALED and not all(map(usable, starts)):
                return [], scaling
            rng = np.random.default_rng(seed)
            starts = settle(land, search.evaluate, starts, rng)
            if extra:
                centre = starts.pop()
                starts += [scatter(search.evaluate, centre, rng) for _ in range(extra)]
            return search.peaks(search.ends(starts, rng)), scaling

    # The unscaled objective serves if it is finite at the starts, and hides little behind its NaN.
    peaks, scaling = with_retry(
        attempt, lambda found: found[0] and all(peak.beyond < _WORTH_THE_COST for peak in found[0])
    )
    best = peaks[0]
    if best.failure and stopped_at_nonfinite(best.end):
        with scaling.applied():
            reason = land.explain(best.end.rejected)
        wall = "It ended beside values at which the model cannot be evaluated."
        peaks[0] = replace(best, failure=f"{best.failure}. {wall} {reason.rstrip('.')}")
    return peaks


def plain_maximum(land: OptimizationProblem, start: Point, max_steps: int) -> LocalMaximum | None:
    """A maximum without its geometry, for a caller that needs only fitted values.

    It is None unless one descent ends level and curves down in no direction, as it would on a
    plateau short of a maximum.
    """
    objective, steps = land.objective.unscaled, min(max_steps, 150 + 2 * land.size)
    (end,) = descend(objective, start[None], steps)
    if not usable(end) or stopped_at_nonfinite(end):
        return None
    surface = HessianAnalysis(objective, end, land.dtype)
    if not np.isfinite(surface.hessian).all():
        return None
    metric = surface.metric()
    gain, diagonal = np.sum((end.gradient @ metric) ** 2) / 2, np.abs(np.diag(surface.hessian))
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    least = np.linalg.eigvalsh(surface.hessian * scale * scale[:, None])[0]
    if gain > surface.resolution or least < -1e-3:
        return None
    return LocalMaximum(end, None, StandardErrors({}, {}, {}, {}))


class _Search:
    """Alternates the compiled descent with a look at the exact Hessian."""

    def __init__(
        self, land: OptimizationProblem, objective: PointFunction, optimizer: Any, max_steps: int
    ) -> None:
        # An optax optimiser runs in a compiled loop, and the rest of the search shares its code.
        self.land, self.objective = land, objective if optimizer is None else objective.traced
        self.optimizer, self.max_steps = optimizer, max_steps
        # L-BFGS does well within this many steps, unless it needs a better metric.
        self._round = 150 + 2 * land.size

    def evaluate(self, points: np.ndarray) -> list[OptimizerResult]:
        return descend(self.objective, points, 0)

    def later_calls(self) -> list[Call]:
        """What can be compiled while the first evaluation is."""
        objective, point = self.objective, np.zeros(self.land.size, self.land.dtype)
        return [*objective.later_calls(point), *_delta.later_calls(self.land.values, point)]

    def ends(
        self, starts: Sequence[OptimizerResult], rng: np.random.Generator
    ) -> list[OptimizerResult]:
        """Where the first descent from each start stops."""
        objective, steps = self.objective, min(self._round, self.max_steps)
        if isinstance(objective, Streamed):
            # Noise keeps minibatches from the maximum itself, so exact steps follow them.
            most = self.max_steps - min(self._round, self.max_steps // 2)
            near = [approach(objective, start, self.optimizer, most, rng) for start in starts]
            return [self._continue(end, end.point, self.max_steps, None) for end in near]
        points = np.array([start.point for start in starts])
        if self.optimizer is not None:
            return descend(objective, points, self.max_steps, optimizer=self.optimizer)
        if len(starts) == 1 and (end := self._by_way_of_a_sample(starts[0], steps)):
            return [end]
        # Integrated likelihoods are often bumpy, and a long first step may leave the start's slope.
        metric = None if objective.smooth else 0.1 * np.eye(self.land.size)
        return descend(objective, points, steps, metric=metric)

    def _by_way_of_a_sample(self, start: OptimizerResult, steps: int) -> OptimizerResult | None:
        """A few of the rows give a start and a metric for all, if they estimate everything."""
        sample = self.objective.sample()
        if sample is None or steps < self._round:
            return None
        (near,) = descend(sample, start.point[None], steps // 2)
        if not usable(near) or stopped_at_nonfinite(near) or near.steps >= steps // 2:
            return None
        if (shape := HessianAnalysis(sample, near, self.land.dtype).regular()) is None:
            return None
        (end,) = descend(self.objective, near.point[None], steps, metric=shape.factor, newton=True)
        return end if usable(end) and end.value <= start.value else None

    def peaks(self, ends: Sequence[OptimizerResult]) -> list[LocalMaximum]:
        """The distinct maxima that the ends lead to, the best first."""
        peaks: list[LocalMaximum] = []
        for end in sorted(ends, key=lambda end: float(end.value)):
            known = any(self._same(peak, end) for peak in peaks)
            for found in [end] if known else self._climb(end):
                where = found.end if isinstance(found, LocalMaximum) else found
                count = found.num_starts if isinstance(found, LocalMaximum) else 1
                i = next((i for i, peak in enumerate(peaks) if self._same(peak, where)), None)
                if i is not None:
                    peaks[i] = replace(peaks[i], num_starts=peaks[i].num_starts + count)
                elif isinstance(found, LocalMaximum):
                    peaks.append(found)
        # Among equals, a maximum goes before an end that could not be confirmed as one.
        return sorted(peaks, key=lambda peak: peak.end.value + _DISTINCT * bool(peak.failure))

    def _climb(self, end: OptimizerResult, may_restart: bool = True) -> list[LocalMaximum]:
        """Finish a descent. Looking behind a boundary may turn up a second maximum."""
        floor, limit = end.value - _NEAR, self.max_steps
        if self.optimizer is None or isinstance(self.objective, Streamed):
            floor = -np.inf
        else:
            limit = int(end.steps) + 10 * self._round
        for _ in range(_MAX_ROUNDS):
            surface = HessianAnalysis(self.objective, end, self.land.dtype)
            if not np.isfinite(surface.hessian).all():
                return [self._failed(end, "the Hessian is not finite there")]
            metric = surface.metric()
            further, gain = end, np.sum((end.gradient @ metric) ** 2) / 2
            if gain > tolerance(self.land.dtype):
                further = self._continue(end, end.point, limit, metric)
            creeping = stopped_at_nonfinite(further) and further.value > end.value - _NEAR
            if creeping and gain > surface.resolution:
                return [replace(self._failed(further, "the density was still rising"), beyond=gain)]
            if further.value > end.value - surface.resolution:
                geometry = surface.geometry()
                if surface.better is None:
                    break
                further = self._continue(end, surface.better.point, limit, None)
            if further.value < floor:
                short = f"at least {end.value - further.value:.3g} below a maximum"
                return [self._failed(end, f"the optimiser stopped {short}")]
            if further.steps >= limit:
                return [self._failed(further, f"it used all its {self.max_steps} steps")]
            end = further
        else:
            return [replace(self._failed(end, "the density was still rising"), beyond=gain)]

        step = geometry.factor.T @ end.gradient
        if step @ step / 2 > max(1e-5, surface.resolution):
            stuck = "it used all its steps" if end.steps >= limit else "no step improved on it"
            return [self._failed(further, f"the gradient is not zero, and {stuck}")]
        alone = geometry.boundary & (np.count_nonzero(geometry.basis, axis=0) == 1)
        if (np.abs(end.gradient[alone]) > max(1e-3, surface.resolution)).any():
            return [self._failed(further, "the density was still rising at the edge of its range")]
        newton = self.evaluate((end.point - geometry.factor @ step)[None])[0]
        if usable(newton) and newton.value < end.value + surface.resolution:
            end = newton._replace(steps=end.steps)
        peak = self._peak(end, geometry, alone)
        if not may_restart or not (geometry.boundary | geometry.idle).any():
            return [peak]
        return self._restart(peak, surface, geometry, floor)

    def _restart(
        self, peak: LocalMaximum, surface: HessianAnalysis, shape: Covariance, floor: float
    ) -> list[LocalMaximum]:
        """Start again from inside: a boundary can be a plateau, or just the end of a ridge."""
        edges = shape.basis[:, shape.boundary | shape.idle]
        starts = np.array([surface.interior(edges, stop) for stop in (0, 4)])
        margin, far = max(1e-6, surface.resolution), -0.4 * np.log(np.finfo(self.land.dtype).eps)

        def merit(end: OptimizerResult) -> tuple[float, int]:
            """The gain, if there is one, and then how many directions have stayed inside."""
            gain = peak.end.value - end.value if usable(end) else -np.inf
            return gain * (abs(gain) > margin), int(
                (np.abs(position(end.point, edges)) < far).sum()
            )

        again = max(descend(self.objective, starts, min(self._round, self.max_steps)), key=merit)
        gain = merit(again)[0]
        if merit(again) <= merit(peak.end):
            return [peak]
        if again.value < floor and shape.idle.any():
            return [self._failed(peak.end, "the optimiser stopped on a plateau")]
        if again.value < floor:
            return [peak]
        other = self._climb(again, may_restart=False)[0]
        if gain > _DISTINCT and not shape.idle.any():
            return [peak, replace(other, num_starts=0)]
        return [peak if other.failure and gain < _DISTINCT else other]

    def _continue(
        self, end: OptimizerResult, start: np.ndarray, limit: int, metric: np.ndarray | None
    ) -> OptimizerResult:
        steps = int(np.clip(limit - end.steps, 0, self._round))
        further = descend(self.objective, start[None], steps, metric=metric)[0]
        return further._replace(steps=further.steps + end.steps)

    def _peak(self, end: OptimizerResult, geometry: Covariance, alone: np.ndarray) -> LocalMaximum:
        """A coordinate that moves no value, as in a simplex with a 1 in it, is on the boundary."""
        idle = np.flatnonzero(geometry.idle)
        if len(idle):
            points = end.point + np.vstack([np.zeros(len(end.point)), geometry.basis.T[idle]])
            values = at_each(self.land.values, points, self.land.parameters).values()
            flat = np.hstack([value.reshape(len(points), -1) for value in values])
            boundary = geometry.boundary.copy()
            boundary[idle] = np.abs(flat[1:] - flat[0]).max(1) < 1e-5
            confounded = geometry.confounded & ~boundary
            geometry = replace(geometry, boundary=boundary, confounded=confounded)
        found = spread(self.land.values, end.point, geometry)
        # Far out, rounding hides which values depend on a coordinate.
        far = -0.7 * np.log(np.finfo(self.land.dtype).eps)
        nearer = np.where(alone, end.point.clip(-far, far), end.point)
        if (nearer != end.point).any():
            found = spread(self.land.values, nearer, geometry)._replace(estimates=found.estimates)
        return LocalMaximum(end, geometry, found)

    def _failed(self, end: OptimizerResult, failure: str) -> LocalMaximum:
        return LocalMaximum(end, None, spread(self.land.values, end.point, None), failure)

    def _same(self, peak: LocalMaximum, end: OptimizerResult) -> bool:
        """Whether the values agree, apart from those that the data leave open."""
        rounding = 32 * np.finfo(self.land.dtype).eps * abs(end.value)
        if peak.failure or abs(peak.end.value - end.value) > max(_DISTINCT, rounding):
            return False
        names = self.land.parameters
        for name, value in at_each(self.land.values, end.point, names).items():
            estimate, error = peak.spread.estimates[name], peak.spread.standard_errors[name]
            edge = np.abs(value.clip(-3, 3) - estimate.clip(-3, 3)) > 0.5
            if (
                (np.abs(value - estimate) > 0.2 * error) | (edge & peak.spread.boundary[name])
            ).any():
                return False
        return True
