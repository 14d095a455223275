"""Newton's steps beside values at which the objective is not finite."""

from types import SimpleNamespace

import numpy as np
import pytest

from ecojax.inference.optimize import _newton
from ecojax.inference.optimize._optimizer_result import OptimizerResult, stopped_at_nonfinite


def finish(value, slope, curvature, start, limit):
    """The end of a descent on a function that is NaN past `limit`, and the points it tried."""
    tried = set()

    def at(function, point):
        tried.add(float(point[0]))
        return function(point) if point[0] < limit else point * np.nan

    objective = SimpleNamespace(
        value_and_gradient=lambda point: (at(value, point)[0], at(slope, point)),
        hessian=lambda point: at(curvature, point)[None],
    )
    point = np.array([start])
    first = OptimizerResult(point, *objective.value_and_gradient(point), 0, point * np.nan)
    return *_newton.finish(objective, first, np.eye(1), 100), tried


def test_it_does_not_creep_up_to_a_limit_for_nothing():
    """Evaluations there can be slow, as they are for an abundance that runs off."""
    falling = lambda x: np.exp(-x)  # noqa: E731
    result, done, tried = finish(falling, lambda x: -falling(x), falling, 11.5, limit=12)
    assert done and stopped_at_nonfinite(result)
    assert len(tried) == 2


def test_it_reaches_a_minimum_just_inside_a_limit():
    result, done, tried = finish(
        lambda x: np.exp(x) - 20 * x, lambda x: np.exp(x) - 20, np.exp, 2.0, limit=3.001
    )
    assert max(tried) > 3.001
    assert done and not stopped_at_nonfinite(result)
    assert result.point[0] == pytest.approx(np.log(20), abs=1e-6)
