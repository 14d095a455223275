"""From starts to confirmed local maxima, each with its covariance and standard errors.

A descent that has stopped need not be at a maximum. Each end is examined with the exact Hessian
(`_curvature.py`), and the descent goes on with that as its metric until nothing is left to gain.
The objective is the negative log density, so a maximum here is a minimum of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecojax.inference.compile._evaluation import at_each
from ecojax.inference.compile._threads import compiling
from ecojax.inference.density._objective import with_retry
from ecojax.inference.density._problem import Point
from ecojax.inference.intervals import _delta
from ecojax.inference.intervals._delta import StandardErrors, delta_method
from ecojax.inference.optimize import _newton
from ecojax.inference.optimize._curvature import Covariance, HessianAnalysis, position
from ecojax.inference.optimize._descent import Optimizer, descend
from ecojax.inference.optimize._minibatch import approach
from ecojax.inference.optimize._optimization_problem import OptimizationProblem
from ecojax.inference.optimize._optimizer_result import (
    OptimizerResult,
    is_finite,
    stopped_at_nonfinite,
    tolerance,
)
from ecojax.inference.optimize._starts import finite_starts, random_start
from ecojax.inference.rows._rows import Streamed
from ecojax.kernels._scaling import Scaling

# A rough descent stops when it expects to gain this little.
_ROUGH = 1e-4
_MAX_ROUNDS = 30
_RISING = "the fit was still improving when the search ended"
# Maxima whose log densities differ by more than this are distinct.
_DISTINCT = 1e-4
# The user's own optimiser must come this close to a maximum, in log density.
_OPTIMIZER_SHORTFALL = 0.01
# An abundance that runs off to infinity gains less than this, and is slow to follow.
_WORTH_THE_COST = 0.5


@dataclass(frozen=True)
class LocalMaximum:
    """Where a search ended, with its standard errors or the reason that it is no maximum."""

    result: OptimizerResult
    #: None unless the point is a maximum.
    covariance: Covariance | None
    errors: StandardErrors
    #: Why it is not a maximum.
    failure: str = ""
    num_starts: int = 1
    #: How much higher the curvature puts the maximum, if values that are not finite are in the way.
    beyond: float = 0.0
    #: Whether the failure is that a parameter runs off to infinity along a ridge.
    runs_off: bool = False


def maximize(
    optimization: OptimizationProblem,
    points: Sequence[Point],
    count: int,
    *,
    seed: int,
    max_steps: int,
    optimizer: Optimizer | None = None,
) -> list[LocalMaximum]:
    """The maxima from `count` starts, the best first: from `points`, and then from random ones."""
    if not optimization.size:
        return [_only_point(optimization, count)]
    extra = count - len(points)
    if extra:
        points = [*points, optimization.centre]

    def attempt(scaling: Scaling) -> tuple[list[LocalMaximum], Scaling]:
        search = _MaximumSearch(optimization, scaling, optimizer, max_steps)
        blank = np.zeros_like(optimization.centre)
        later = search.objective.later_calls(blank) + _delta.later_calls(optimization.values, blank)
        with compiling(later):  # They compile while the first evaluation does.
            starts = search.evaluate(np.array(points))
            if scaling is Scaling.UNSCALED and not all(map(is_finite, starts)):
                return [], scaling
            rng = np.random.default_rng(seed)
            starts = finite_starts(optimization, search.evaluate, starts, rng)
            if extra:
                centre = starts.pop()
                starts += [random_start(search.evaluate, centre, rng) for _ in range(extra)]
            return search.maxima(search.first_descents(starts, rng)), scaling

    # The unscaled objective serves if it is finite at the starts, and hides little behind its NaN.
    maxima, scaling = with_retry(
        attempt,
        lambda found: found[0] and all(maximum.beyond < _WORTH_THE_COST for maximum in found[0]),
    )
    best = maxima[0]
    if best.failure and stopped_at_nonfinite(best.result):
        with scaling.applied():
            reason = optimization.explain(best.result.rejected)
        where = "It ended next to values at which the model cannot be evaluated."
        maxima[0] = replace(best, failure=f"{best.failure}. {where} {reason.rstrip('.')}")
    return maxima


def _only_point(optimization: OptimizationProblem, count: int) -> LocalMaximum:
    """The maximum of a model that has nothing to estimate, such as a strip transect."""
    point = np.zeros(0, optimization.dtype)
    (result,) = descend(optimization.objective.under(Scaling.PROTECTED), point[None], 0)
    if not is_finite(result):
        raise ValueError(f"The data are impossible in this model. {optimization.explain(point)}")
    # The delta method needs a direction, and this one moves nothing.
    covariance = Covariance.regular(np.zeros((0, 1)), np.zeros(1))
    errors = delta_method(optimization.values, point, covariance)
    return LocalMaximum(result, covariance, errors, num_starts=count)


def newton_maximum(
    optimization: OptimizationProblem, start: Point, max_steps: int
) -> LocalMaximum | None:
    """A maximum without its covariance, for a caller that needs only fitted values.

    The objective must have a cheap Hessian, and `start` be near. The result is None unless Newton's
    method ends level and curves down in no direction, as it would on a plateau short of a maximum.
    """
    objective, steps = optimization.objective.unscaled, min(max_steps, optimization.round_steps)
    start = start.astype(optimization.dtype)
    objective.hessian(start)  # That brings the value and the gradient too.
    (result,) = descend(objective, start[None], 0)
    if not is_finite(result):
        return None
    result, done = _newton.finish(objective, result, np.eye(len(start), dtype=start.dtype), steps)
    if not done:
        return None
    analysis = HessianAnalysis(objective, result, optimization.dtype)
    if not np.isfinite(analysis.hessian).all():
        return None
    metric = analysis.metric()
    gain, diagonal = np.sum((result.gradient @ metric) ** 2) / 2, np.abs(np.diag(analysis.hessian))
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    least = np.linalg.eigvalsh(analysis.hessian * scale * scale[:, None])[0]
    if gain > analysis.resolution or least < -1e-3:
        return None
    return LocalMaximum(result, None, StandardErrors({}, {}, {}, {}))


def rough_maximum(
    optimization: OptimizationProblem, start: Point, max_steps: int
) -> LocalMaximum | None:
    """As `newton_maximum`, for a costly objective: where one descent ends, if it ends level."""
    objective, steps = optimization.objective.unscaled, min(max_steps, optimization.round_steps)
    (result,) = descend(objective, start[None], steps, gain=_ROUGH)
    if not is_finite(result) or stopped_at_nonfinite(result) or result.steps >= steps:
        return None
    return LocalMaximum(result, None, StandardErrors({}, {}, {}, {}))


class _MaximumSearch:
    """Alternates descents with a look at the exact Hessian, under one scaling of the objective."""

    def __init__(
        self,
        optimization: OptimizationProblem,
        scaling: Scaling,
        optimizer: Optimizer | None,
        max_steps: int,
    ) -> None:
        objective = optimization.objective.under(scaling)
        # An optax optimiser runs in a compiled loop, and the rest of the search shares its code.
        self.objective = objective if optimizer is None else objective.traced
        self.optimization, self.dtype = optimization, optimization.dtype
        self.optimizer, self.max_steps = optimizer, max_steps
        self._round = optimization.round_steps

    def evaluate(self, points: np.ndarray) -> list[OptimizerResult]:
        return descend(self.objective, points, 0)

    def first_descents(
        self, starts: Sequence[OptimizerResult], rng: np.random.Generator
    ) -> list[OptimizerResult]:
        """Where the first descent from each start stops."""
        objective, steps = self.objective, min(self._round, self.max_steps)
        if isinstance(objective, Streamed):
            # Noise keeps minibatches from the maximum itself, so exact steps follow them.
            most = self.max_steps - min(self._round, self.max_steps // 2)
            near = [approach(objective, start, self.optimizer, most, rng) for start in starts]
            return [self._continue(result, result.point, self.max_steps, None) for result in near]
        points = np.array([start.point for start in starts])
        if self.optimizer is not None:
            return descend(objective, points, self.max_steps, optimizer=self.optimizer)
        if len(starts) == 1 and (result := self._from_subsample(starts[0], steps)):
            return [result]
        # Integrated likelihoods are often bumpy, and a long first step may leave the start's slope.
        metric = None if objective.smooth else 0.1 * np.eye(self.optimization.size)
        return descend(objective, points, steps, metric=metric)

    def _from_subsample(self, start: OptimizerResult, steps: int) -> OptimizerResult | None:
        """A few of the rows give a start and a metric for all, if they estimate everything."""
        sample = self.objective.sample()
        if sample is None or steps < self._round:
            return None
        (near,) = descend(sample, start.point[None], steps // 2)
        if not is_finite(near) or stopped_at_nonfinite(near) or near.steps >= steps // 2:
            return None
        if (covariance := HessianAnalysis(sample, near, self.dtype).regular()) is None:
            return None
        metric = covariance.factor
        (result,) = descend(self.objective, near.point[None], steps, metric=metric, newton=True)
        return result if is_finite(result) and result.value <= start.value else None

    def maxima(self, results: Sequence[OptimizerResult]) -> list[LocalMaximum]:
        """The distinct maxima that the results lead to, the best first."""
        maxima: list[LocalMaximum] = []

        def merged(result: OptimizerResult, num_starts: int) -> bool:
            """Count the starts towards a known maximum, if the result is at one."""
            for i, known in enumerate(maxima):
                if self._same(known, result):
                    maxima[i] = replace(known, num_starts=known.num_starts + num_starts)
                    return True
            return False

        for result in sorted(results, key=lambda result: float(result.value)):
            if not merged(result, 1):
                for found in self._confirm(result):
                    if not merged(found.result, found.num_starts):
                        maxima.append(found)
        # Among equals, a maximum goes before a point that could not be confirmed as one.
        return sorted(maxima, key=lambda one: one.result.value + _DISTINCT * bool(one.failure))

    def _confirm(self, result: OptimizerResult, may_restart: bool = True) -> list[LocalMaximum]:
        """Finish a descent, and confirm that it ends at a maximum or say why not.

        Looking behind a boundary may turn up a second maximum. The user's own optimiser fails if
        much is left to finish.
        """
        floor, limit = result.value - _OPTIMIZER_SHORTFALL, self.max_steps
        if self.optimizer is None or isinstance(self.objective, Streamed):
            floor = -np.inf
        else:
            limit = int(result.steps) + 10 * self._round
        for _ in range(_MAX_ROUNDS):
            analysis = HessianAnalysis(self.objective, result, self.dtype)
            if not np.isfinite(analysis.hessian).all():
                why = "the curvature (Hessian) cannot be computed where the search ended"
                return [self._failed(result, why)]
            metric = analysis.metric()
            further, gain = result, np.sum((result.gradient @ metric) ** 2) / 2
            if gain > max(tolerance(self.dtype), self.objective.least_gain):
                further = self._continue(result, result.point, limit, metric)
            creeping = (
                stopped_at_nonfinite(further)
                and further.value > result.value - _OPTIMIZER_SHORTFALL
            )
            if creeping and gain > analysis.resolution:
                return [replace(self._failed(further, _RISING), beyond=gain)]
            if further.value > result.value - analysis.resolution:
                covariance = analysis.covariance()
                if analysis.better is None:
                    break
                further = self._continue(result, analysis.better.point, limit, None)
            if further.value < floor:
                short = f"at least {result.value - further.value:.3g} below a maximum"
                return [self._failed(result, f"the optimiser stopped {short}")]
            if further.steps >= limit:
                return [self._failed(further, f"the search used all its {self.max_steps} steps")]
            result = further
        else:
            return [replace(self._failed(result, _RISING), beyond=gain)]

        step = covariance.factor.T @ result.gradient
        if step @ step / 2 > max(1e-5, analysis.resolution):
            stuck = "it used all its steps" if result.steps >= limit else "no step led higher"
            return [self._failed(further, f"the search ended short of a maximum, because {stuck}")]
        alone = covariance.boundary & (np.count_nonzero(covariance.basis, axis=0) == 1)
        if (np.abs(result.gradient[alone]) > max(1e-3, analysis.resolution)).any():
            return [self._failed(further, f"{_RISING}, with a value at the edge of its range")]
        newton = self.evaluate((result.point - covariance.factor @ step)[None])[0]
        if is_finite(newton) and newton.value < result.value + analysis.resolution:
            result = newton._replace(steps=result.steps)
        maximum = self._maximum(result, covariance, alone)
        if not may_restart or not (covariance.boundary | covariance.idle).any():
            return [maximum]
        return self._restart(maximum, analysis, covariance, floor)

    def _restart(
        self, maximum: LocalMaximum, analysis: HessianAnalysis, covariance: Covariance, floor: float
    ) -> list[LocalMaximum]:
        """Start again from inside: a boundary can be a plateau, or just the end of a ridge."""
        edges = covariance.basis[:, covariance.boundary | covariance.idle]
        starts = np.array([analysis.interior(edges, stop) for stop in (0, 4)])
        margin, far = max(1e-6, analysis.resolution), -0.4 * np.log(np.finfo(self.dtype).eps)

        def merit(result: OptimizerResult) -> tuple[float, int]:
            """The gain, if there is one, and then how many directions have stayed inside."""
            gain = maximum.result.value - result.value if is_finite(result) else -np.inf
            inside = np.abs(position(result.point, edges)) < far
            return gain if abs(gain) > margin else 0.0, int(inside.sum())

        again = max(descend(self.objective, starts, min(self._round, self.max_steps)), key=merit)
        gain = merit(again)[0]
        if merit(again) <= merit(maximum.result):
            return [maximum]
        if again.value < floor and covariance.idle.any():
            return [self._failed(maximum.result, "the optimiser stopped on a plateau")]
        if again.value < floor:
            return [maximum]
        other = self._confirm(again, may_restart=False)[0]
        if gain > _DISTINCT and not covariance.idle.any():
            return [maximum, replace(other, num_starts=0)]
        return [maximum if other.failure and gain < _DISTINCT else other]

    def _continue(
        self, result: OptimizerResult, start: np.ndarray, limit: int, metric: np.ndarray | None
    ) -> OptimizerResult:
        """Another round of descent from `start`, which adds its steps to those of `result`."""
        steps = int(np.clip(limit - result.steps, 0, self._round))
        further = descend(self.objective, start[None], steps, metric=metric)[0]
        return further._replace(steps=further.steps + result.steps)

    def _maximum(
        self, result: OptimizerResult, covariance: Covariance, alone: np.ndarray
    ) -> LocalMaximum:
        """A confirmed maximum. `alone` marks the single coordinates that are on a boundary."""
        values, point = self.optimization.values, result.point
        if len(idle := np.flatnonzero(covariance.idle)):
            # A coordinate that moves no value, as in a simplex with a 1 in it, is on the boundary.
            points = point + np.vstack([np.zeros(len(point)), covariance.basis.T[idle]])
            moved = at_each(values, points, self.optimization.parameters).values()
            flat = np.hstack([value.reshape(len(points), -1) for value in moved])
            boundary = covariance.boundary.copy()
            boundary[idle] = np.abs(flat[1:] - flat[0]).max(1) < 1e-5
            confounded = covariance.confounded & ~boundary
            covariance = replace(covariance, boundary=boundary, confounded=confounded)
        found = delta_method(values, point, covariance)
        # Far out, rounding hides which values depend on a coordinate.
        far = -0.7 * np.log(np.finfo(self.dtype).eps)
        nearer = np.where(alone, point.clip(-far, far), point)
        if (nearer != point).any():
            found = delta_method(values, nearer, covariance)._replace(estimates=found.estimates)
        return LocalMaximum(result, covariance, found)

    def _failed(self, result: OptimizerResult, failure: str) -> LocalMaximum:
        estimates = delta_method(self.optimization.values, result.point, None)
        return LocalMaximum(result, None, estimates, failure)

    def _same(self, maximum: LocalMaximum, result: OptimizerResult) -> bool:
        """Whether the values agree, apart from those that the data leave open."""
        rounding = 32 * np.finfo(self.dtype).eps * abs(result.value)
        if maximum.failure or abs(maximum.result.value - result.value) > max(_DISTINCT, rounding):
            return False
        names = self.optimization.parameters
        for name, value in at_each(self.optimization.values, result.point, names).items():
            estimate, error = maximum.errors.estimates[name], maximum.errors.standard_errors[name]
            edge = np.abs(value.clip(-3, 3) - estimate.clip(-3, 3)) > 0.5
            apart = np.abs(value - estimate) > 0.2 * error
            if (apart | (edge & maximum.errors.boundary[name])).any():
                return False
        return True
