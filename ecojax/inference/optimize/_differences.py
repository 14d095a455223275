"""Hessians by finite differences of the gradient, for objectives with no second derivative."""

import numpy as np

from ecojax.inference.optimize._optimizer_result import Evaluate, OptimizerResult


def hessian_products(
    evaluate: Evaluate, point: np.ndarray, steps: np.ndarray, gradient: np.ndarray | None = None
) -> np.ndarray:
    """The Hessian at `point` times each of `steps`, and NaN where the objective is not finite.

    The differences are central. Given the `gradient` at the point they are forward, at half the
    cost. `point` may have a leading axis of separate objectives, which `steps` has as its second.
    """
    moves = np.concatenate([steps, -steps]) if gradient is None else steps
    found = np.array(list(map(_gradient, evaluate(point + moves))))
    if gradient is not None:
        return found - gradient
    return (found[: len(steps)] - found[len(steps) :]) / 2


def hessian(evaluate: Evaluate, point: np.ndarray, share: float) -> np.ndarray:
    """By central differences over about `share` of each coordinate's standard error."""
    steps, wide = np.full(len(point), share / 10), np.ones(len(point), bool)
    matrix = np.zeros((len(point),) * 2)
    for _ in range(6):
        matrix[wide] = hessian_products(evaluate, point, np.diag(steps)[wide]) / steps[wide, None]
        errors = np.abs(np.diag(matrix)).clip(1e-30) ** -0.5
        wide = ~(steps < 10 * share * errors)
        if not wide.any():
            break
        steps[wide] = np.fmin(steps / 10, share * errors)[wide]
    return matrix


def _gradient(result: OptimizerResult) -> np.ndarray:
    finite = np.isfinite(result.value) & np.isfinite(result.gradient).all(-1)
    return np.where(np.expand_dims(finite, -1), result.gradient, np.nan)
