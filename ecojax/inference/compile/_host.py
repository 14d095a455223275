"""Functions of a point that NumPy evaluates, so that they compile nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import numpy as np

from ecojax.inference.compile._function import Code, PointFunction, PyTree, Untraced
from ecojax.inference.optimize._optimizer_result import Evaluate

# The complex step. No difference is taken, so it can be far below the precision.
_STEP = 1e-30


@dataclass(frozen=True)
class HostFunction(Untraced):
    """An elementary function with many results, differentiated exactly by a complex step.

    Its code takes points with any leading axes, real or complex, and gives a tree of arrays that
    have those axes too. It must be analytic: whatever compares values looks at their real parts.
    """

    dtype: np.dtype
    #: For the results that depend on only some of the coordinates, the places of those.
    coordinates: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls,
        function: Callable[[np.ndarray], PyTree],
        dtype: np.dtype,
        trace: Callable[[], PointFunction],
        coordinates: Mapping[str, np.ndarray] | None = None,
    ) -> "HostFunction":
        """`trace` gives the same function for JAX, and is called only if that is needed."""
        return cls(None, Code("host", function), trace, dtype, coordinates or {})

    def at(self, points: np.ndarray) -> PyTree:
        with np.errstate(all="ignore"):
            results = self.code.function(np.asarray(points, float))
            return jax.tree.map(lambda result: np.asarray(result, self.dtype), results)

    def slopes(self, point: np.ndarray, directions: np.ndarray) -> PyTree:
        """The derivative of each result along each of `directions`, which may have leading axes."""
        return complex_step(self.code.function, point, directions)


def composed(
    inner: PointFunction,
    on_host: Callable[[np.ndarray], PyTree],
    trace: Callable[[], PointFunction],
) -> PointFunction:
    """A function that calls `inner`: `on_host` if that runs in NumPy, and else ``trace()``."""
    if isinstance(inner, HostFunction):
        return HostFunction.of(on_host, inner.dtype, trace)
    return trace()


def complex_step(
    function: Callable[[PyTree], PyTree], values: PyTree, directions: PyTree
) -> PyTree:
    """The directional derivatives of an analytic function of a tree of arrays.

    This is the complex-step method (Squire and Trapp 1998), which is exact to rounding.
    """
    with np.errstate(all="ignore"):
        moved = jax.tree.map(lambda value, step: value + 1j * _STEP * step, values, directions)
        return jax.tree.map(lambda result: np.imag(result) / _STEP, function(moved))


@dataclass(frozen=True)
class HostObjective(PointFunction):
    """An objective that `descend` follows step by step. Its code gives a value and a gradient."""

    @classmethod
    def of(cls, function: Callable[[np.ndarray], tuple[float, np.ndarray]]) -> "HostObjective":
        return cls(None, Code("host", function))

    @classmethod
    def evaluated_by(cls, evaluate: Evaluate) -> "HostObjective":
        def function(point: np.ndarray) -> tuple[float, np.ndarray]:
            (result,) = evaluate(point[None])
            return result.value, result.gradient

        return cls.of(function)

    @property
    def host_driven(self) -> bool:
        return True

    def value_and_gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.code.function(point)
