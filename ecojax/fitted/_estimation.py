"""From starts to a point estimate that has been checked against the model as it is written."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ecojax.fitted._bounds import BoundCheck
from ecojax.fitted._fitted import origin
from ecojax.fitted._labels import listing
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._runaway import RunawayCheck, disqualified
from ecojax.inference import _progress
from ecojax.inference.compile import _evaluation
from ecojax.inference.density import _checks
from ecojax.inference.density._problem import Point
from ecojax.inference.density._sites import Target
from ecojax.inference.density._verification import verify, with_fallback
from ecojax.inference.laplace._integration import Integration
from ecojax.inference.optimize._descent import Optimizer, check_optimizer, descend
from ecojax.inference.optimize._maxima import LocalMaximum, maximize
from ecojax.inference.optimize._optimization_problem import OptimizationProblem
from ecojax.inference.optimize._optimizer_result import is_finite
from ecojax.inference.optimize._starts import whole_number
from ecojax.models.problem._interface import ModelProblem

ModelFunction = Callable[..., Any]
Values = Mapping[str, Any]
# The draws around a mode at which a bound is tried before sampling.
_TRIAL_DRAWS = 40
# A bias of this many standard errors takes a 95% interval's coverage to 92%. A field's own standard
# deviation and range are allowed twice as much.
_BIAS = 0.5


def estimate(
    problem: ModelProblem,
    target: Target,
    seed: int = 0,
    starts: int | Sequence[Values] = 1,
    init: Values | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int = 20_000,
) -> PointEstimate:
    """Maximise the target, with the options of `fit_mle`.

    This checks the model, searches from each start, verifies a hand-written model's best maximum
    against plain NumPyro, and examines it for an abundance that runs off. The result's problem has
    a larger bound on abundance, if the given one mattered.
    """
    whole_number("seed", seed, 0)
    whole_number("max_steps", max_steps, 1)
    with _progress.task("Fitting"), problem.context():
        with problem.placement.together():
            if isinstance(starts, list | tuple) and starts:
                points = [] if init is None else [problem.point(init)]
                points += [problem.point(values, "starts") for values in starts]
                count = len(points)
            else:
                points, count = [problem.point(init)], whole_number("starts", starts, 1)
            doubts = _checks.check_model(problem, points[0])
            if optimizer is not None:
                check_optimizer(optimizer, points[0][~problem.covers(problem.random)])
        problem.check_shared(
            [target, seed, count, max_steps, optimizer is None, problem.num_nodes, *points]
        )
        search = partial(maximize, count=count, seed=seed, optimizer=optimizer, max_steps=max_steps)
        fit = with_fallback(problem, lambda own: _search(own, target, search, points, doubts))
        return replace(fit, origin=origin(seed))


def optimization_of(
    problem: ModelProblem, start: Point, target: Target
) -> tuple[OptimizationProblem, Integration | None]:
    """What to maximise, and the integration that has taken any random effects out of it."""
    if not problem.random:
        return OptimizationProblem.of(problem, target), None
    integration = Integration(problem, start, target)
    return integration.optimization_problem(target), integration


def _search(
    problem: ModelProblem,
    target: Target,
    search: Callable[[OptimizationProblem, list[Point]], list[LocalMaximum]],
    points: list[Point],
    doubts: list[str],
) -> PointEstimate:
    """The fit from the given starts, once it is known to be of the model as written."""
    optimization, integration = optimization_of(problem, points[0], target)
    if integration is None:
        maxima = search(optimization, points)
    else:
        found = search(optimization, [point[integration.outer] for point in points])
        joint, values = integration.joint, problem.values
        maxima = [integration.with_effects(one, optimization, joint, values) for one in found]
    # Of two mirror maxima, the one that the model does not doubt goes first.
    level = [p for p in maxima if not p.failure and p.result.value < maxima[0].result.value + 1e-6]
    best = next((p for p in level if not problem.doubts(p.errors.estimates)), maxima[0])
    maxima.sort(key=lambda maximum: maximum is not best)
    if bounded := BoundCheck.of(problem, best.result.point):
        if bounded.matters and (larger := problem.with_larger_bound()):
            # From a boundary, a search could not tell that the maximum now lies inside.
            regular = best.covariance is not None and best.covariance.variance.all()
            first = best.result.point.astype(problem.dtype) if regular else points[0]
            return _search(larger, target, search, [first, *points[1:]], doubts)
        # A lower maximum that the bound has made is none of the model's.
        others = (one for one in maxima[1:] if not _is_cut_short(problem, one))
        best = disqualified(problem, best, bounded.failure)
        maxima, doubts = [best, *others], [*doubts, *bounded.warnings]
    trace = _checks.check_at(problem, best.result.point)
    likelihood = partial(likelihood_at, problem, integration)
    doubts = [*doubts, *_verify(problem, target, best, points[0])]
    doubts += _laplace_doubts(problem, integration, target, best)
    maxima[0] = RunawayCheck(problem, trace)(optimization, best)
    return PointEstimate.of_maxima(problem, target, maxima, doubts, likelihood)


def _laplace_doubts(
    problem: ModelProblem, integration: Integration | None, target: Target, maximum: LocalMaximum
) -> list[str]:
    """A warning if the error of Laplace's method is much of a standard error, for a field."""
    if integration is None or (point := integration.corrected(maximum, target)) is None:
        return []
    moved, errors = list[str](), maximum.errors
    for name, value in _evaluation.at_each(problem.values, point, tuple(problem.reported)).items():
        limit = _BIAS if name in problem.columns else 2 * _BIAS
        change = np.abs(value - errors.estimates[name])
        moved += problem.labels(name, change > limit * errors.standard_errors[name])
    if not moved:
        return []
    return [
        f"Laplace's method is too rough for this field, and biases {listing(moved)} by half a "
        "standard error or more. That is usual where each place has few records of 0 or 1. Give "
        "quadrature=15 to every model that you compare, or use fit_nuts."
    ]


def _is_cut_short(problem: ModelProblem, maximum: LocalMaximum) -> bool:
    found = BoundCheck.of(problem, maximum.result.point)
    return bool(found and found.failure)


def bounded_for_sampling(problem: ModelProblem) -> ModelProblem:
    """The problem with a bound that is likely to hold its posterior, as judged from the mode."""
    if problem.bound is None:
        return problem
    mode = estimate(problem, "mode")
    if not mode.converged:
        return mode.problem
    found = BoundCheck.of(mode.problem, mode.sample_points(_TRIAL_DRAWS, np.random.default_rng(0)))
    return (mode.problem.with_larger_bound() if found and found.matters else None) or mode.problem


def _verify(
    problem: ModelProblem, target: Target, maximum: LocalMaximum, start: Point
) -> list[str]:
    """Check the maximum, and also the start, where a wrong gradient cannot hide behind a 0."""
    if problem.trusted:
        return []
    point, values = maximum.result.point, maximum.errors.estimates
    if problem.random:  # The fit has the integral, but NumPyro can give only what is integrated.
        results = [problem.objective(target).evaluate(one) for one in (point, start)]
        return verify(problem, target, results, values=values)
    # This is the compiled code that the search ran. It left any start that is not finite.
    first = descend(problem.objective(target).unscaled, start[None], 0)
    likelihood = None if target == "likelihood" else likelihood_at(problem, None, point)
    results = [maximum.result, *filter(is_finite, first)]
    return verify(problem, target, results, values=values, log_likelihood=likelihood)


def likelihood_at(
    problem: ModelProblem, integration: Integration | None, point: np.ndarray
) -> float:
    """The log-likelihood at a point, with any random effects integrated out."""
    if integration is None:
        return -problem.objective("likelihood").value(point)
    return -integration.objective("likelihood").value(point[integration.outer])
