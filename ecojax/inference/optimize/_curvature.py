"""The shape of an objective around a minimum: curved, flat, or levelling off at a boundary.

No threshold on the Hessian's own size is used, since that depends on the units of the data.
A direction is regular if the objective really is the parabola that the Hessian predicts, over a
step that should cost a tiny fixed amount. Along a ridge or towards a boundary, it is not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.optimize._descent import descend
from ecojax.inference.optimize._local_covariance import LocalCovariance
from ecojax.inference.optimize._optimizer_result import Evaluate, OptimizerResult, is_finite

_STEPS = np.array([1e-2, 0.1, 0.5, 2.0, 6.0])
# Places on a line, out towards the point. Far on the other side, it offsets another's boundary.
_DISTANCES = np.array([-60.0, -30.0, -15.0, -2.0, 0.0, 1.0, 2.0, 4.0, 6.0, 9.0, 12.0, 16.0])


@dataclass(frozen=True)
class Covariance:
    """Directions in the columns of `basis`, each regular, confounded or towards a boundary."""

    basis: np.ndarray
    #: The inverse curvature of each direction, and 0 for those that are not regular.
    variance: np.ndarray
    confounded: np.ndarray
    boundary: np.ndarray
    #: The coordinates that have no effect on the objective.
    idle: np.ndarray
    #: What random effects add to the covariance of `basis`.
    local: LocalCovariance | None = None

    @classmethod
    def regular(cls, basis: np.ndarray, variance: np.ndarray) -> "Covariance":
        """One in which every direction is regular."""
        none = np.zeros(len(variance), bool)
        return cls(basis, variance, none, none, none)

    def draws(self, point: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """From the normal approximation around `point`."""
        points = point + rng.normal(size=(count, len(self.variance))) @ self.factor.T
        if self.local is None:
            return points
        noise = rng.normal(size=(count, *self.local.places.shape))
        return points + self.local.scatter(noise, len(point))

    def scaled(self, ratio: float) -> "Covariance":
        """With every variance multiplied by `ratio`."""
        local = self.local and self.local.scaled(ratio)
        return replace(self, variance=self.variance * ratio, local=local)

    @property
    def factor(self) -> np.ndarray:
        """``factor @ factor.T`` is the covariance of whatever the data can estimate."""
        return self.basis * np.sqrt(self.variance)


def regular_axes(
    hessian: np.ndarray, products: Callable[[np.ndarray], np.ndarray], dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The principal axes, the variance along each, and whether every one of them is regular.

    Two steps along all axes at once show whether the gradient changes as the Hessian predicts.
    Leading axes are separate objectives. `products` takes rows of steps, and gives the Hessian
    times each by central differences.
    """
    size, diagonal = hessian.shape[-1], np.diagonal(hessian, axis1=-2, axis2=-1)
    regular = np.isfinite(hessian).all((-2, -1)) & (diagonal > 1e-30).all(-1)
    basis, curvature = _principal_axes(np.where(regular[..., None, None], hessian, np.eye(size)))
    regular &= curvature.min(-1) > 50 * np.finfo(dtype).eps
    variance = 1 / np.where(regular[..., None], curvature, 1)
    if regular.any():
        steps = basis * np.sqrt(2 * _probe_cost(dtype) * variance)[..., None, :]
        weights = _weights(size)
        ratio = products(weights @ steps.mT) @ steps / (2 * _probe_cost(dtype) * weights)
        regular &= (np.abs(ratio - 1) < 0.2).all((-2, -1))
    return basis, variance, regular


def _principal_axes(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axes in columns, and their curvatures, with each coordinate first scaled to 1."""
    scale = 1 / np.sqrt(np.diagonal(hessian, axis1=-2, axis2=-1))[..., None]
    curvature, vectors = np.linalg.eigh(hessian * scale.mT * scale)
    return scale * vectors, curvature


def resolution(value: ArrayLike, dtype: np.dtype) -> np.ndarray:
    """The smallest change in an objective of that value that is not rounding."""
    return np.maximum(1e-8, 32 * float(np.finfo(dtype).eps) * np.abs(value, dtype=float))


@lru_cache(64)
def _weights(size: int) -> np.ndarray:
    """With equal weights, two axes can cancel in the very coordinate that is not regular."""
    return np.random.default_rng(0).uniform(0.5, 1.5, (2, size))


def _probe_cost(dtype: np.dtype) -> float:
    """The rise in the objective that a step is sized to cause, in testing a direction."""
    return 1e-6 if dtype == np.float64 else 1e-3


def position(point: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far out a point lies along each direction, in the coordinate that it moves most."""
    return np.linalg.lstsq(_units(directions), point, rcond=None)[0]


def _units(directions: np.ndarray) -> np.ndarray:
    return directions / np.abs(directions).max(0)


class HessianAnalysis:
    """The Hessian where a descent ended, and what kind of direction each of its axes is."""

    def __init__(self, objective: PointFunction, result: OptimizerResult, dtype: np.dtype) -> None:
        self.objective, self.result, self.dtype = objective, result, dtype
        self._double = dtype == np.float64
        self._eps = float(np.finfo(dtype).eps)
        self.resolution = float(resolution(result.value, dtype))
        self.hessian = self._hessian_at(result.point)
        #: A point found on the way with a lower objective, if any.
        self.better: OptimizerResult | None = None

    def metric(self) -> np.ndarray:
        """Coordinates in which the curvature is about 1, also away from a minimum."""
        slope = np.abs(self.result.gradient) / np.maximum(3, np.abs(self.result.point))
        diagonal = np.maximum(np.abs(np.diag(self.hessian)), slope)
        scale = 1 / np.sqrt(np.where(diagonal > 1e-30, diagonal, 1))
        values, vectors = np.linalg.eigh(self.hessian * scale * scale[:, None])
        return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e3 * self._eps))

    def regular(self) -> Covariance | None:
        """The covariance, if every direction is regular."""
        basis, variance, regular = regular_axes(self.hessian, self._products, self.dtype)
        return Covariance.regular(basis, variance) if regular else None

    def covariance(self) -> Covariance:
        """Sort the directions into regular, confounded and on a boundary. This may set `better`."""
        if (regular := self.regular()) is not None:
            return regular
        size, diagonal = len(self.hessian), np.diag(self.hessian)
        # Single coordinates first: most boundaries are one parameter running to infinity.
        basis, variance = np.eye(size), np.zeros(size)
        idle, boundary = np.zeros((2, size), bool)
        for i in np.flatnonzero(~self._regular(basis, diagonal)):
            level = self._level_sides(basis[:, i], diagonal[i])
            idle[i], boundary[i] = level != 1, level == 1
        rest = np.flatnonzero(~idle & ~boundary)
        basis[np.ix_(rest, rest)], curvature = _principal_axes(self.hessian[np.ix_(rest, rest)])
        regular = self._regular(basis[:, rest], curvature) & (curvature > 50 * self._eps)
        variance[rest[regular]] = 1 / curvature[regular]
        null = rest[~regular]
        for i, value in zip(null, curvature[~regular], strict=True):
            self._level_sides(basis[:, i], value)
        if len(null) and self.better is None:
            basis[:, null], boundary[null] = self._split(basis, variance, null, rest)
        return Covariance(basis, variance, (variance == 0) & ~boundary, boundary, idle)

    def interior(self, directions: np.ndarray, stop: float = 0) -> np.ndarray:
        """The point nearest the origin along `directions`, or one that stops short on each."""
        far = position(self.result.point, directions)
        return self.result.point - _units(directions) @ (far - far.clip(-stop, stop))

    def _hessian_at(self, point: np.ndarray) -> np.ndarray:
        """Exact if JAX can give it, and else by differences. All NaN if any of it is not finite."""
        objective, point = self.objective, point.astype(self.dtype)
        try:
            hessian = objective.hessian(point) if objective.smooth else None
        except TypeError as error:
            # Some models, such as those that solve a differential equation, have no forward mode.
            if "custom_vjp" not in str(error):
                raise
            hessian = None
        if hessian is None:
            evaluate = partial(descend, objective, max_steps=0)
            share = 1e-3 if self._double else 0.1
            hessian = _hessian_by_differences(evaluate, point.astype(float), share)
        return (hessian + hessian.T) / 2 if np.isfinite(hessian).all() else hessian * np.nan

    def _evaluate(self, points: np.ndarray) -> list[OptimizerResult]:
        """The objective at each point. The lowest is kept, if it is `better`."""
        results = descend(self.objective, points, 0) if len(points) else []
        for result in results:
            best = self.result.value - self.resolution if self.better is None else self.better.value
            if is_finite(result) and result.value < best:
                self.better = result
        return results

    def _products(self, steps: np.ndarray) -> np.ndarray:
        return hessian_products(self._evaluate, self.result.point, steps)

    def _regular(self, basis: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Whether the gradient changes along each column of `basis` as its curvature predicts."""
        regular = curvature > 1e-30
        if regular.any():
            steps = (
                basis[:, regular] * np.sqrt(2 * _probe_cost(self.dtype) / curvature[regular])
            ).T
            ratio = (self._products(steps) * steps).sum(1) / (2 * _probe_cost(self.dtype))
            regular[regular] = (ratio > 0.5) & (ratio < 2)
        return regular

    def _level_sides(self, direction: np.ndarray, curvature: float) -> int:
        """On how many sides the objective stays level along a line. Looks for a better point."""
        largest = np.abs(direction).max()
        unit = direction / largest
        out = position(self.result.point, unit[:, None])[0]
        moves = [_STEPS, -_STEPS, np.copysign(1, out) * _DISTANCES - out]
        if curvature < 0:
            step = largest * np.sqrt(2 * _probe_cost(self.dtype) / -curvature)
            natural = step * np.array([3, 100])
            moves += [np.minimum(natural, 1), -np.minimum(natural, 1)]
        move = np.concatenate(moves)
        results = self._evaluate(self.result.point + move[:, None] * unit)
        values = np.array([result.value for result in results])
        rises = values > self.result.value + max(1e-6, 3 * self.resolution)
        # Only on the way out can NaN mean that a level stretch has run into overflow.
        rises |= np.isnan(values) & (move * out <= 0) & (np.abs(out + move) < max(abs(out), 7))
        return int(not rises[move > 0].any()) + int(not rises[move < 0].any())

    def _split(
        self, basis: np.ndarray, variance: np.ndarray, null: np.ndarray, rest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn the directions `null` so that each is confounded or leads to a boundary.

        A curved ridge gains curvature a little off the minimum, and a straight one has none
        anywhere. A boundary has none off the minimum, but gains it back in the interior.
        """

        def by_curvature(directions: np.ndarray, point: np.ndarray) -> list[np.ndarray]:
            change = basis[:, rest].T @ self._hessian_at(point) @ directions
            if not np.isfinite(change).all():
                return [directions, directions[:, :0]]
            _, sizes, turn = np.linalg.svd(change, full_matrices=False)
            curved = sizes > (1e-6 if self._double else 1e-3)
            return [directions @ turn[curved].T, directions @ turn[~curved].T]

        aside = basis @ (np.sqrt(variance) * np.random.default_rng(0).normal(size=len(basis)))
        aside /= max(1, 2 * np.abs(aside).max())
        ridges, level = by_curvature(basis[:, null], self.result.point + aside)
        edges, straight = by_curvature(level, self.interior(level)) if level.size else (level,) * 2
        return np.hstack([edges, ridges, straight]), np.arange(len(null)) < edges.shape[1]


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


def _hessian_by_differences(evaluate: Evaluate, point: np.ndarray, share: float) -> np.ndarray:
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
