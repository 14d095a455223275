"""Damped Newton steps, which finish a descent whose objective has a cheap exact Hessian.

Near a minimum they converge in a few steps. Towards a boundary, where a quasi-Newton method takes
dozens, they lengthen for as long as the objective keeps falling.
"""

import numpy as np

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.optimize._optimizer_result import (
    OptimizerResult,
    is_finite,
    stopped_at_nonfinite,
    tolerance,
)

# The lengths that a step is tried at, if the whole one is too long, and if it is too short.
_SHORTER, _LONGER = (0.3, 0.05), (3, 9)
# For a gain below this, a descent does not creep up to values where the objective is not finite.
_NEGLIGIBLE = 1e-4


@np.errstate(all="ignore")
def finish(
    objective: PointFunction, result: OptimizerResult, metric: np.ndarray, max_steps: int | np.int32
) -> tuple[OptimizerResult, bool]:
    """Go on from `result` within the span of `metric`. Says whether the descent is over.

    It is not if a step fails, as one does beside values where the objective is not finite, unless
    next to nothing is left to gain there.
    """
    dtype, length = metric.dtype, 1.0
    while result.steps < max_steps:
        step = _step(objective.hessian(result.point), result, metric)
        if not np.isfinite(slope := result.gradient @ step):
            return result, False
        if -slope / 2 < tolerance(dtype):
            break
        if length == 1:  # This step will likely do too, and the Hessian there brings the rest.
            objective.hessian((result.point + step).astype(dtype))
        if (found := _line_search(objective, result, step, slope, dtype)) is None:
            return result, False
        result, length = found
        if stopped_at_nonfinite(result):
            break
    return result, True


def _step(hessian: np.ndarray, result: OptimizerResult, metric: np.ndarray) -> np.ndarray:
    """The damping keeps a step short where the curvature is slight, and fades at a minimum."""
    damping = np.abs(result.gradient) / np.maximum(3, np.abs(result.point))
    matrix = metric.T @ (hessian + np.diag(damping)) @ metric
    if not np.isfinite(matrix).all():
        return np.full(len(hessian), np.nan)
    diagonal = np.maximum(np.abs(np.diagonal(matrix)), damping @ metric**2)
    scale = np.where(diagonal > 1e-30, diagonal, 1) ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    axes = (metric * scale) @ vectors
    least = 1e3 * np.finfo(metric.dtype).eps
    return np.asarray(-axes @ (result.gradient @ axes / np.maximum(np.abs(values), least)))


def _line_search(
    objective: PointFunction,
    result: OptimizerResult,
    step: np.ndarray,
    slope: float,
    dtype: np.dtype,
) -> tuple[OptimizerResult, float] | None:
    """The next point, and the multiple of the step that leads there, which is 0 to give up."""
    longest = 1 / np.max(np.abs(step) / np.maximum(3, np.abs(result.point)))
    noise = 16 * np.finfo(dtype).eps * (1 + abs(result.value))

    def at(length: float) -> OptimizerResult:
        point = (result.point + length * step).astype(dtype)
        value, gradient = objective.value_and_gradient(point)
        return OptimizerResult(point, value, gradient, result.steps + 1, point * np.nan)

    for length in min(longest, 1) * np.array([1, *_SHORTER]):
        best = at(length)
        rise, flattened = best.value - result.value, abs(best.gradient @ step) < -0.8 * slope
        # Where rounding hides the change in value, the slope decides.
        if is_finite(best) and (rise <= 1e-4 * length * slope or (rise <= noise and flattened)):
            break
        if not is_finite(best) and -slope / 2 < _NEGLIGIBLE:
            return result._replace(rejected=best.point), 0
    else:
        return None
    if length < 1 or best.gradient @ step > 0.3 * slope:
        return best, length
    for longer in np.unique(np.minimum(_LONGER, longest)):
        further = at(longer)
        if not is_finite(further) or further.value > best.value or further.gradient @ step > 0:
            break
        best, length = further, longer
    return best, length
