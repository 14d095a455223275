"""Fitting one model to a batch of data sets."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, groupby

import jax.numpy as jnp
import numpy as np

from ecojax.fitted._bounds import BoundCheck
from ecojax.fitted._estimation import ModelFunction, Values, optimization_of
from ecojax.fitted._runaway import RunawayCheck, disqualified
from ecojax.inference import _progress
from ecojax.inference.compile._placement import DeviceOption, Placement
from ecojax.inference.density._data import numbers
from ecojax.inference.density._objective import Objective
from ecojax.inference.density._problem import Point, Precision
from ecojax.inference.density._sites import Target
from ecojax.inference.density._verification import verify, with_fallback
from ecojax.inference.laplace._integration import Integration
from ecojax.inference.optimize import _many
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.inference.optimize._optimization_problem import OptimizationProblem
from ecojax.inference.optimize._optimizer_result import OptimizerResult
from ecojax.inference.optimize._starts import whole_number
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._ready import _TRIED, problem_of_stacks
from ecojax.models.problem._replicates import Replicate
from ecojax.resampling._batch import FitBatch, Outcome

# Where only fitted values are wanted, a bound may cost this much log-likelihood.
_ROUGHLY = 0.01


def fit_many(
    model: ModelFunction,
    data: Values,
    *,
    over: Sequence[str] = ("y",),
    seed: int = 0,
    init: Values | None = None,
    keep: Sequence[str] | None = None,
    random: Sequence[str] | None = None,
    quadrature: int = 1,
    max_steps: int = 20_000,
    precision: Precision = "float64",
    device: DeviceOption = None,
) -> FitBatch:
    """Fit one model to each of many data sets by maximum likelihood, on shared compiled code.

    A data set on which the model cannot be evaluated gets NaN estimates, and is flagged. A fault of
    the model, or records that a ready model's design does not cover, are an error. With random
    effects, the fits run one by one.

    Parameters
    ----------
    model : ReadyModel or callable
        A ready model, or a NumPyro model function.
    data : mapping
        The function's keyword arguments. For a ready model, ``{"y": records}``, where each set of
        records has the shape of its data's `y`, as from `Fit.simulate`.
    over : list of str, default ("y",)
        The entries of `data` that have the data sets on their first axis.
    seed : int, default 0
        The seed of any random starts.
    init : mapping, optional
        Starting values by parameter, on their own scale.
    keep : list of str, optional
        The parameters and deterministic sites to store, by default all.
    random : list of str, optional
        The sites of a hand-written model to integrate out. A ready model's random effects always
        are.
    quadrature : int, default 1
        The nodes of adaptive Gauss-Hermite quadrature, for a single scalar random effect. One node
        is Laplace's method.
    max_steps : int, default 20000
        The most steps of the optimiser for one data set.
    precision : {"float64", "float32"}, default "float64"
        That of the arithmetic, whatever JAX's own setting.
    device : str or JAX device, optional
        Where to run, such as "cpu", "gpu" or "gpu:1". By default, JAX's own choice.

    Returns
    -------
    FitBatch
        The estimates and standard errors of each data set, and whether its fit converged.

    Examples
    --------
    >>> import ecojax as ej
    >>> model = ej.datasets.occupancy().model()
    >>> records = ej.fit_mle(model).simulate(5)
    >>> batch = ej.fit_many(model, {"y": records})
    >>> batch.estimates["occupancy"].shape
    (5, 3)

    A model of your own:

    >>> import numpy as np, numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     chance = numpyro.sample("chance", dist.Uniform())
    ...     numpyro.sample("y", dist.Binomial(10, chance), obs=y)
    >>> batch = ej.fit_many(model, {"y": np.array([[2, 4], [7, 9]])})
    >>> batch.estimates["chance"].round(6).tolist()
    [0.3, 0.8]
    """
    whole_number("seed", seed, 0)
    whole_number("max_steps", max_steps, 1)
    stacks, placement = _stacks(data, over), Placement.of(device)
    problem, doubts = problem_of_stacks(model, data, stacks, init, precision, placement)
    with problem.context():
        problem.integrate(random, quadrature)
        names, start = problem.chosen(keep, "keep"), problem.point(init)

        def fit(problem: ModelProblem) -> FitBatch:
            replicates = problem.stacked_replicates(stacks)
            found = outcomes(
                problem, "likelihood", replicates, start, seed=seed, max_steps=max_steps
            )
            found = _progress.counted(found, len(next(iter(stacks.values()))), "data sets")
            texts = list(doubts)
            verified = _verified(problem, stacks, found, texts)
            return FitBatch._collect(problem, names, verified, texts)

        return with_fallback(problem, fit)._announced()


def _verified(
    problem: ModelProblem,
    stacks: dict[str, np.ndarray],
    found: Iterator[Outcome],
    doubts: list[str],
) -> Iterator[Outcome]:
    """The outcomes, of which the first and the last are checked against the model as written.

    All data sets run the same compiled code. Any warning is added to `doubts`.
    """
    chosen: list[tuple[int, LocalMaximum]] = []
    for index, outcome in enumerate(found):
        if outcome.maximum is not None:
            chosen = [*chosen[:1], (index, outcome.maximum)]
        yield outcome
    if problem.trusted:
        return
    for index, maximum in chosen:
        arrays = [
            jnp.asarray(stacks[name][index], array.dtype) if name in stacks else array
            for name, array in zip(problem.data.names, problem.data.arrays, strict=True)
        ]
        result = maximum.result
        if problem.random:  # The fit has the integral, but NumPyro gives what is integrated.
            joint = problem.objective("likelihood").protected
            joint = replace(joint, inputs=(joint.inputs[0], arrays))
            result = OptimizerResult(result.point, *joint.value_and_gradient(result.point))
        values = maximum.errors.estimates
        if texts := verify(problem, "likelihood", [result], values=values, arrays=arrays):
            doubts += texts
            return


def outcomes(
    problem: ModelProblem,
    target: Target,
    replicates: Iterable[Replicate],
    start: Point,
    *,
    seed: int = 0,
    max_steps: int = 20_000,
    errors: bool = True,
) -> Iterator[Outcome]:
    """Fit each of the replicates in turn, in the problem's context.

    Each maximum is confirmed as that of a single fit is. Without `errors`, the caller wants only
    the fitted values, which are sound even on a ridge, so a maximum may lack its covariance.
    Each replicate gets a bound on abundance that does not matter to it, or else has failed.
    """
    fit = partial(
        _outcomes, target=target, start=start, seed=seed, max_steps=max_steps, errors=errors
    )
    if problem.bound is None:
        return fit(problem, replicates)
    return _within_bounds(problem, replicates, fit, None if errors else _ROUGHLY)


def _within_bounds(
    problem: ModelProblem,
    replicates: Iterable[Replicate],
    fit: Callable[[ModelProblem, Iterable[Replicate]], Iterator[Outcome]],
    tolerance: float | None,
) -> Iterator[Outcome]:
    """Fit each replicate under a bound that holds its counts, and again while that matters."""

    def settled(own: ModelProblem, outcome: Outcome) -> Outcome:
        maximum, replicate = outcome.maximum, outcome.replicate
        if maximum is None or replicate is None:
            return outcome
        found = BoundCheck.of(own, maximum.result.point, replicate, tolerance)
        if found is None or not found.matters:
            return outcome
        if (larger := own.with_larger_bound(replicate)) is not None:
            return settled(larger, next(fit(larger, [larger.rebuilt(replicate)])))
        maximum = disqualified(own, maximum, found.failure)
        return replace(outcome, maximum=maximum, failure=found.failure or outcome.failure)

    def alike(least: list[int], group: Iterator[Replicate]) -> Iterator[Outcome]:
        if not least:
            return (Outcome(None, "a count is above every bound on abundance") for _ in group)
        own = problem.with_bound(least[0])
        found = fit(own, group if own is problem else map(own.rebuilt, group))
        return (settled(own, outcome) for outcome in found)

    for least, group in groupby(replicates, lambda one: problem.bounds(one)[:1]):
        yield from alike(least, group)


def _outcomes(
    problem: ModelProblem,
    replicates: Iterable[Replicate],
    *,
    target: Target,
    start: Point,
    seed: int,
    max_steps: int,
    errors: bool,
) -> Iterator[Outcome]:
    """`outcomes`, under the problem's own bound."""
    shared, common = optimization_of(problem, start, target)
    waiting, explained = deque[tuple[Replicate, Integration | None]](), count()

    def explain(replicate: Replicate, point: Point) -> str:
        whole = common.whole(point) if common else point
        return replicate.explain(whole) if next(explained) < _TRIED else ""

    def optimization_problem(replicate: Replicate) -> OptimizationProblem:
        integration = common and common.suited_to(replicate.objective(target))
        waiting.append((replicate, integration))
        values = shared.values if common else replicate.values
        own = _objective(replicate, integration, target)
        return replace(shared, objective=own, values=values, explain=partial(explain, replicate))

    first = start[common.outer] if common else start
    runaway = RunawayCheck(problem, None if problem.trusted else problem.at(start))
    for optimization, maximum in _many.maximize_each(
        map(optimization_problem, replicates),
        first,
        seed=seed,
        max_steps=max_steps,
        placement=problem.placement,
        errors=errors,
        costly=bool(problem.fields),
    ):
        replicate, integration = waiting.popleft()
        if isinstance(maximum, str):
            yield Outcome(None, maximum[0].lower() + maximum[1:].strip())
            continue
        value = float(maximum.result.value)
        if target != "likelihood":
            value = _objective(replicate, integration, "likelihood").value(maximum.result.point)
        # The directions that random effects add to the covariance do not count as estimates.
        failure = _failure(maximum)
        if integration:
            joint = replicate.objective(target)
            maximum = integration.with_effects(maximum, optimization, joint, replicate.values)
        if errors:
            maximum = runaway(optimization, maximum, replicate.at)
        yield Outcome(maximum, maximum.failure or failure, -value, replicate)


def _objective(replicate: Replicate, integration: Integration | None, target: Target) -> Objective:
    """A replicate's objective, with any random effects integrated out."""
    joint = replicate.objective(target)
    if integration is None:
        return joint
    if replicate.resample is None:
        return joint.map(integration.around)
    weights, weighted = replicate.resample
    return Objective(
        lambda scaling: integration.around(joint.under(scaling), weights, weighted(target, scaling))
    )


def _failure(maximum: LocalMaximum) -> str:
    """Why a search does not count as converged, or nothing."""
    covariance = maximum.covariance
    if covariance is not None and maximum.result.point.size and not covariance.variance.any():
        return "the data estimate nothing: every parameter is on a boundary or unidentified"
    return maximum.failure


def _stacks(data: object, over: object) -> dict[str, np.ndarray]:
    """The entries of `data` that `over` names, as arrays with equally many data sets."""
    if not isinstance(data, Mapping):
        raise ValueError("`data` must be a mapping such as {'y': records}, with stacked entries.")
    names = [over] if isinstance(over, str) else over
    if not isinstance(names, Sequence) or not names:
        raise ValueError(f"`over` must list entries of `data`, such as ['y'], not be {over!r}.")
    stacks = {}
    for name in names:
        if name not in data:
            raise ValueError(f"`over` names {name!r}, but `data` has {', '.join(map(str, data))}.")
        value = data[name]
        if isinstance(value, list | tuple) and len({np.shape(one) for one in value}) > 1:
            raise ValueError(f"The data sets in `{name}` differ in shape. Pad records with NaN.")
        stack = numbers(np.array(value) if isinstance(value, list | tuple) else value)
        if stack is None or not stack.ndim or not len(stack):
            raise ValueError(f"`{name}` must be a numeric array, with data sets on its first axis.")
        stacks[name] = stack
    if len({len(stack) for stack in stacks.values()}) > 1:
        lengths = ", ".join(f"`{name}` has {len(stack)}" for name, stack in stacks.items())
        raise ValueError(f"The entries in `over` must hold as many data sets each, but {lengths}.")
    return stacks
