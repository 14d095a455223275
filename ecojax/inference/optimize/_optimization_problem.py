"""All that a search for maxima needs to know of a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.density._checks import explain
from ecojax.inference.density._objective import Objective
from ecojax.inference.density._problem import Point, Problem
from ecojax.inference.density._sites import Target


@dataclass(frozen=True)
class OptimizationProblem:
    """An objective to minimise, with its default start and the values that are reported of it."""

    #: The default start.
    centre: Point
    objective: Objective
    #: The value of each site, and the names of those that are parameters.
    values: PointFunction
    parameters: tuple[str, ...]
    #: Why the objective or its gradient is not finite at a point.
    explain: Callable[[Point], str]

    @classmethod
    def of(cls, problem: Problem, target: Target) -> "OptimizationProblem":
        """That of a model's likelihood or posterior density, with nothing integrated out."""
        return cls(
            problem.point(None),
            problem.objective(target),
            problem.values,
            tuple(problem.slices),
            partial(explain, problem, target=target),
        )

    @property
    def size(self) -> int:
        return len(self.centre)

    @property
    def dtype(self) -> np.dtype:
        return self.centre.dtype

    @property
    def round_steps(self) -> int:
        """The steps within which L-BFGS does well, unless it needs a better metric."""
        return 150 + 2 * self.size
