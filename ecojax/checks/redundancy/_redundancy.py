"""Parameter redundancy of a model and its data, with or without a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecojax.checks.redundancy._examination import Examination, Maximum, Redundancy
from ecojax.checks.redundancy._ranks import TOLERANCE
from ecojax.checks.redundancy._space import space_of
from ecojax.checks.redundancy._terms import Terms
from ecojax.fitted import _estimation
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._runaway import RUNS_OFF
from ecojax.inference.density import _checks
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._quantities import describe_draws
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._ready import problem_of

# Covariates that were kept in float32 are collinear only to this.
_SINGLE = 1e-6


def redundancy(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    random: Sequence[str] | None = None,
) -> Redundancy:
    """Which parameters no data could estimate in a model, and which its data cannot, before a fit.

    A fit's own `redundancy` adds what its Hessian shows, and estimates of what is estimable.

    Args:
        model: a ready model, or a NumPyro model function.
        data: the function's keyword arguments.
        seed: the seed of the generic parameter values and of the simulated records.
        random: the sites of a hand-written model that are random effects. By default, they are
            the vectors whose prior or scale is another parameter.

    >>> import ecojax as ej
    >>> redundancy(ej.models.occupancy(ej.Surveys([[1], [0], [1]]))).estimable.index[0]
    'occupancy * detection'
    """
    problem = problem_of(model, data, "float64")
    with problem.context():
        problem.integrate(random, 1)
        _checks.check_model(problem, problem.point(None))
    return _examine(problem, None if random is None else problem.random, None, seed)


def of_result(result: Fitted, seed: int) -> Redundancy:
    problem = result.problem
    problem.check_runnable()
    chosen = bool(problem.random) or _is_mle(result)
    return _examine(problem, problem.random if chosen else None, result, seed)


def _is_mle(result: Fitted | None) -> bool:
    return isinstance(result, PointEstimate) and result.target == "likelihood"


def _examine(
    given: ModelProblem, random: Sequence[str] | None, result: Fitted | None, seed: int
) -> Redundancy:
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    best = None if result is None else result.maximum
    problem, observed = given.in_float64()
    decisive = _is_mle(result) and given.precision == "float64" and not given.random
    maximum = Maximum(best.result.point, best.covariance, given.dtype, decisive) if best else None
    estimate = None if result is None else result.points(None)[-1].astype(float)
    tolerance = _SINGLE if given.data_precision == "float32" else TOLERANCE
    with problem.context():
        terms = Terms(problem, observed)
        space, random = space_of(
            terms, problem.random if problem.parameters else random, estimate, rng, tolerance
        )
        examination = Examination(space, random, problem.parameters, maximum)
        found, products = examination.result()
        if products and maximum is not None:
            found.estimable[:] = examination.estimates(products, maximum)
        elif products and result is not None:
            values = np.array([examination.quantities.values(p) for p in result.points(None)])
            found.estimable[:] = describe_draws(np.stack([p.of(values) for p in products], 1), 0.95)
    if given.placement.distributed:
        found.notes.append("Only the rows of this process were examined.")
    if result is None or not terms.thinned:
        return found
    return _with_runaway(found, result, problem, random)


def _with_runaway(
    found: Redundancy, result: Fitted, problem: ModelProblem, random: Sequence[str]
) -> Redundancy:
    """Priors hide an abundance that runs off, so the likelihood is maximised without them."""
    maximum, opening = result.maximum, "The likelihood has no maximum: "
    if not (maximum and maximum.runs_off) and not _is_mle(result):
        opening = "Only the priors hold these estimates in. Without them, "
        try:
            maximum = _estimation.estimate(problem.integrating(random), "likelihood").maximum
        except ValueError as error:
            note = f"It could not be checked whether abundance {RUNS_OFF}. {error}"
            return replace(found, notes=[*found.notes, note])
    if maximum is None or not maximum.runs_off:
        return found
    return replace(found, runs_off=True, warnings=[f"{opening}{maximum.failure}.", *found.warnings])
