"""Points to start from, at which the objective is finite."""

from collections.abc import Sequence

import numpy as np

from ecojax.inference.optimize._optimization_problem import OptimizationProblem
from ecojax.inference.optimize._optimizer_result import Evaluate, OptimizerResult, is_finite

_SIZES = (1.0, 0.3, 1.0, 2.0, 0.1, 0.01, 4.0, 1e-4)


class NoStartError(ValueError):
    """The objective is not finite at any start. The message explains that for one `point`."""

    def __init__(self, message: str, point: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.point = point


def finite_starts(
    optimization: OptimizationProblem,
    evaluate: Evaluate,
    starts: Sequence[OptimizerResult],
    rng: np.random.Generator,
) -> list[OptimizerResult]:
    """The starts, with any at which the objective is not finite replaced by one where it is."""
    results = list(starts)
    for i, result in enumerate(results):
        if not is_finite(result):
            centre = optimization.centre
            others = [result.point / 2, centre]
            others += [centre + size * rng.uniform(-2, 2, len(centre)) for size in _SIZES * 3]
            found = next(filter(is_finite, (evaluate(other[None])[0] for other in others)), None)
            if found is None:
                reason = optimization.explain(others[2])
                raise NoStartError(
                    f"The model cannot be evaluated at any start. {reason}", others[2]
                )
            results[i] = found
    return results


def random_start(
    evaluate: Evaluate,
    centre: OptimizerResult,
    rng: np.random.Generator,
    free: np.ndarray | bool = True,
) -> OptimizerResult:
    """A random point at which the objective is finite, or failing that, `centre` itself.

    Each `free` coordinate moves by up to 2, and less if it is the coefficient of a large covariate.
    """
    reach = 2 * free / np.maximum(1, np.abs(centre.gradient) / (1 + abs(centre.value)))
    steps = (size * reach * rng.uniform(-1, 1, len(reach)) for size in _SIZES)
    trials = (evaluate((centre.point + step)[None])[0] for step in steps)
    return next(filter(is_finite, trials), centre)


def whole_number(name: str, value: object, least: int) -> int:
    """The value of the option `name`, which is refused unless it is an integer from `least` up."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)
