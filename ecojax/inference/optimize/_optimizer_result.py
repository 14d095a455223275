"""Where a descent stopped, and whether that point is of use."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class OptimizerResult(NamedTuple):
    """A point, with the objective's value and gradient there and the steps that led to it.

    The fields are NumPy arrays on the host and JAX arrays inside a compiled loop. The results of a
    batch may be stacked on a first axis.
    """

    point: Any
    value: Any
    gradient: Any
    steps: Any = 0
    #: The latest trial point, if the objective or its gradient was not finite there, or NaN.
    rejected: Any = None


#: From points, on a first axis, to the objective's value and gradient at each.
Evaluate = Callable[[np.ndarray], Sequence[OptimizerResult]]


def is_finite(result: OptimizerResult) -> bool:
    """Whether the value and the whole gradient are finite."""
    return bool(np.isfinite(result.value) and np.isfinite(result.gradient).all())


def stopped_at_nonfinite(result: OptimizerResult) -> bool:
    """Whether the descent ended against values at which the objective is not finite."""
    return bool(np.isfinite(result.rejected).all())


def tolerance(dtype: np.dtype) -> float:
    """The gain in log density below which a descent stops."""
    return 1e-11 if np.dtype(dtype) == np.float64 else 1e-7
