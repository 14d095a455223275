"""The retry for underflow: first the unscaled likelihood, and the protected one if that fails.

The unscaled form compiles in half the time, and is exact wherever it is finite. Most fits never
need the other, so it is traced only when an attempt is rejected.
"""

import threading
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.optimize._optimizer_result import OptimizerResult, is_finite
from ecojax.kernels._scaling import Scaling

T = TypeVar("T")


def with_retry(attempt: Callable[[Scaling], T], accept: Callable[[T], object]) -> T:
    """The result of the unscaled attempt if it is accepted, and otherwise of the protected one."""
    result = attempt(Scaling.UNSCALED)
    return result if accept(result) else attempt(Scaling.PROTECTED)


class Objective:
    """A function of a point under both scalings, each built once and when first needed."""

    def __init__(self, build: Callable[[Scaling], PointFunction]) -> None:
        self._build, self._built = build, dict[Scaling, PointFunction]()
        # Building may run the model, and NumPyro's handlers are global.
        self._lock = threading.Lock()

    def under(self, scaling: Scaling) -> PointFunction:
        with self._lock:
            if scaling not in self._built:
                self._built[scaling] = self._build(scaling)
            return self._built[scaling]

    @property
    def unscaled(self) -> PointFunction:
        return self.under(Scaling.UNSCALED)

    @property
    def protected(self) -> PointFunction:
        return self.under(Scaling.PROTECTED)

    def map(self, transform: Callable[[PointFunction], PointFunction]) -> "Objective":
        """The objective that `transform` makes of this one, under either scaling."""
        return Objective(lambda scaling: transform(self.under(scaling)))

    def with_unscaled(self, function: PointFunction) -> "Objective":
        """The same objective, with another way to evaluate it unscaled."""
        return Objective(lambda one: function if one is Scaling.UNSCALED else self.protected)

    def retry(self, use: Callable[[PointFunction], T], accept: Callable[[T], object]) -> T:
        """``use(unscaled)`` if that is accepted, and otherwise ``use(protected)``."""
        return with_retry(lambda scaling: use(self.under(scaling)), accept)

    def value(self, point: np.ndarray) -> float:
        return self.retry(lambda function: function.value(point), np.isfinite)

    def evaluate(self, point: np.ndarray) -> OptimizerResult:
        """The value and the gradient at a point."""

        def at(function: PointFunction) -> OptimizerResult:
            return OptimizerResult(point, *function.value_and_gradient(point))

        return self.retry(at, is_finite)
