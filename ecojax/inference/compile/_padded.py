"""Functions whose points are padded to a standard length, so that they share compiled code."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecojax.inference.compile._function import Padding, PointFunction, Untraced


@dataclass(frozen=True)
class Padded(Untraced):
    """A traced function of a longer point, whose extra coordinates are 0 and have no effect."""

    inputs: PointFunction
    padding: Padding

    @classmethod
    def of(
        cls, function: PointFunction, padding: Padding, trace: Callable[[], PointFunction]
    ) -> "Padded":
        return cls(function, function.code, trace, padding)

    @property
    def unwrapped(self) -> tuple[PointFunction, Padding]:
        return self.inputs, self.padding

    @property
    def smooth(self) -> bool:
        return self.inputs.smooth

    def value_and_gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self.inputs.value_and_gradient(self.padding.pad(point))
        return value, self.padding.crop(gradient)
