"""Functions whose points are padded to a standard length, so that they share compiled code."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecojax.inference._frozen import Frozen, Padding


@dataclass(frozen=True)
class Padded(Frozen):
    """A traced function of a longer point, whose extra coordinates are 0 and have no effect."""

    inputs: Frozen
    places: Padding
    #: Gives the same function of the point itself, for JAX to compose with others.
    trace: Callable[[], Frozen]

    @classmethod
    def of(cls, function: Frozen, padding: Padding, trace: Callable[[], Frozen]) -> "Padded":
        return cls(function, function.code, padding, trace)

    @property
    def unwrapped(self) -> tuple[Frozen, Padding]:
        return self.inputs, self.places

    @cached_property
    def traced(self) -> Frozen:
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
