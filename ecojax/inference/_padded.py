"""Functions whose points are padded to a standard length, so that they share compiled code."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecojax.inference._function import Padding, PointFunction


@dataclass(frozen=True)
class Padded(PointFunction):
    """A traced function of a longer point, whose extra coordinates are 0 and have no effect."""

    inputs: PointFunction
    places: Padding
    #: Gives the same function of the point itself, for JAX to compose with others.
    trace: Callable[[], PointFunction]

    @classmethod
    def of(
        cls, function: PointFunction, padding: Padding, trace: Callable[[], PointFunction]
    ) -> "Padded":
        return cls(function, function.code, padding, trace)

    @property
    def unwrapped(self) -> tuple[PointFunction, Padding]:
        return self.inputs, self.places

    @cached_property
    def traced(self) -> PointFunction:
        return self.trace()

    @property
    def smooth(self) -> bool:
        return self.inputs.smooth

    @property
    def host_driven(self) -> bool:
        return True

    def value_and_gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self.inputs.value_and_gradient(self.places.pad(point))
        return value, self.places.crop(gradient)
