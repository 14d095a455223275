"""Whether a density keeps rising as sizes grow and chances shrink in step.

The density is maximised with the chance held at three values, a little way back from where a
search ended. It is smooth in the chance, so a parabola through those shows its course down to 0.
The descents run on the code that the search has compiled.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecojax.inference.optimize._curvature import HessianAnalysis
from ecojax.inference.optimize._descent import descend
from ecojax.inference.optimize._optimization_problem import OptimizationProblem
from ecojax.inference.optimize._optimizer_result import OptimizerResult, is_finite

#: A search that has run off ends at a chance below this.
SMALL = 0.3
# Log chances this far apart may belong to groups of records with parameters of their own.
_GAP = 0.7
# A maximum that is no higher than this above the limit is not told from it.
_GAIN = 1e-3


@dataclass(frozen=True)
class RunawayRidge:
    """The ridge along which each record's abundance (size) times detection (chance) is fixed."""

    optimization: OptimizationProblem
    #: At a point, the records' log sizes and log chances, shaped (2, records), and their Jacobian.
    logs: Callable[[np.ndarray], np.ndarray]
    slopes: Callable[[np.ndarray], np.ndarray]
    #: The records with several visits, which alone can tell a size from a chance.
    repeated: np.ndarray

    def runaways(self, point: np.ndarray) -> np.ndarray:
        """The records whose size runs off: all, none, or groups that the model keeps apart."""
        chance = self.logs(point)[1]
        order = np.sort(chance)
        gaps = np.diff(order)
        widest = np.argsort(-gaps)[:3]
        cuts = [*np.sort(order[widest[gaps[widest] > _GAP]]), np.inf]
        found, left = np.zeros(len(chance), bool), np.ones(len(chance), bool)
        for cut in cuts:
            band = left & (chance <= cut)
            if not (band & self.repeated).any():
                continue
            if (typical := np.exp(chance[band].mean())) > SMALL:
                break
            least = 1e-3 if self.optimization.dtype == np.float64 else 2e-2
            targets = np.maximum(typical * np.array([1.2, 1.6, 2]), least * np.arange(1, 4))
            if self._moved(point, band, 2 * targets[0]) is None:
                continue
            left &= ~band
            starts = [self._moved(point, band, target) for target in targets]
            if all(start is not None for start in starts) and self._rises(starts, band):
                found |= band
        return found

    def _moved(self, point: np.ndarray, band: np.ndarray, chance: float) -> np.ndarray | None:
        """A point with the same products, and that typical chance in `band`, if there is one."""
        before = self.logs(point)
        shift = np.log(chance) - before[1, band].mean()
        goal = before + shift * np.outer([-1, 1], band)
        # Far out towards the edge of its range, a coordinate has no derivative left.
        point = np.where(self.slopes(point).any((0, 1)), point, point.clip(-15, 15))
        for _ in range(30):
            slopes = self.slopes(point).reshape(-1, len(point))
            misses = (goal - self.logs(point)).ravel()
            if not np.isfinite(slopes).all() or not np.isfinite(misses).all():
                return None
            norms = np.linalg.norm(slopes, axis=0)
            norms[norms == 0] = 1
            step = np.linalg.lstsq(slopes / norms, misses, rcond=1e-8)[0] / norms
            reach = np.maximum(np.abs(point) / 2, 2)
            point = point + step.clip(-reach, reach)
            if np.abs(slopes @ step).max() < 1e-3:
                break
        squares = ((goal - self.logs(point)) ** 2).max(0)
        worst = max(squares[part].mean() for part in (band, ~band) if part.any())
        return point if worst < (0.3 * min(shift, 2)) ** 2 else None

    def _rises(self, starts: list[np.ndarray | None], band: np.ndarray) -> bool:
        """Whether the profile through the starts rises all the way to a chance of 0."""
        results = [self._profile(start, band) for start in starts if start is not None]
        if not all(map(is_finite, results)):
            return False
        chances = np.exp([self.logs(result.point)[1, band].mean() for result in results])
        if not (np.diff(chances) > 0.05 * chances[0]).all():
            return False
        values = np.array([float(result.value) for result in results])
        rounding = 32 * np.finfo(self.optimization.dtype).eps * abs(values[0])
        parabola = np.polyfit(chances / chances[-1], values - values[0], 2)
        course = np.polyval(parabola, np.linspace(0, 1, 200))
        rises = course[-1] - course[0] > max(1e-7, rounding)
        return bool(rises and course[0] - course.min() < max(_GAIN, rounding))

    def _profile(self, start: np.ndarray, band: np.ndarray) -> OptimizerResult:
        """The best point with the band's typical chance as it is at `start`."""
        held = self.slopes(start)[1, band].mean(0)
        objective, result = self.optimization.objective.retry(
            lambda function: (function, descend(function, start[None], 0)[0]),
            lambda found: is_finite(found[1]),
        )
        if not is_finite(result):
            return result
        analysis = HessianAnalysis(objective, result, self.optimization.dtype)
        metric = analysis.metric() if np.isfinite(analysis.hessian).all() else np.eye(len(start))
        across = held @ metric
        metric = metric - np.outer(metric @ across, across) / (across @ across)
        return descend(objective, start[None], self.optimization.round_steps, metric=metric)[0]
