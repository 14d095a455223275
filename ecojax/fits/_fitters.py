"""The fitters that maximise, and the likelihood at chosen values."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ecojax.fits import _runaway
from ecojax.fits._fit import Fit
from ecojax.fits._origin import origin
from ecojax.fits._ready import problem_of
from ecojax.fits._result import FitWarning
from ecojax.inference import _checks, _conditioned, _progress, _sites
from ecojax.inference._descent import check_optimizer, descend
from ecojax.inference._integration import Integration
from ecojax.inference._maxima import LocalMaximum, maximize
from ecojax.inference._optimization_problem import OptimizationProblem
from ecojax.inference._optimizer_result import usable
from ecojax.inference._placement import DeviceOption, DevicesOption, Placement
from ecojax.inference._problem import Point, Precision, Problem
from ecojax.inference._sites import Target
from ecojax.inference._starts import whole_number
from ecojax.inference._verification import verify, with_fallback

if TYPE_CHECKING:
    import optax

Model = Callable[..., Any]
Values = Mapping[str, Any]


def fit_mle(
    model: Model,
    data: Values | None = None,
    *,
    seed: int = 0,
    starts: int | Sequence[Values] = 1,
    init: Values | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 20_000,
    random: Sequence[str] | None = None,
    quadrature: int = 1,
    precision: Precision = "float64",
    device: DeviceOption = None,
    devices: DevicesOption = None,
    batch_size: int | None = None,
) -> Fit:
    """Maximise the likelihood of a NumPyro model. Priors give only each parameter's support.

    Args:
        model: a ready model, or a NumPyro model function with continuous parameters.
        data: the function's keyword arguments. Arrays and numeric pandas objects are traced.
        seed: the seed of the random starts.
        starts: how many starts to try, or a list of them, each like `init`. The first of a
            number of starts is `init`, and the others are random.
        init: starting values by parameter, on their own scale. Others start in the middle of
            their support.
        optimizer: an optax optimiser, in place of L-BFGS.
        max_steps: the most steps from one start.
        random: the sites of a hand-written model to integrate out, under their own distributions.
            A ready model's random effects always are.
        quadrature: the nodes of adaptive Gauss-Hermite quadrature, for a single scalar random
            effect. One node is Laplace's method.
        precision: "float64" or "float32", whatever JAX's own setting.
        device: where to run: "cpu", "gpu", "gpu:1" or a JAX device. By default, JAX's own choice.
        devices: several devices that share the rows: a list, a number, or "all". Under
            `jax.distributed`, each process passes only its own rows.
        batch_size: descend on shuffled batches of this many rows, which visit the device in turn,
            with `optimizer` or else Adam. Exact passes over all batches then finish the fit.

    >>> import numpy as np, numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     chance = numpyro.sample("chance", dist.Uniform())
    ...     numpyro.sample("y", dist.Binomial(10, chance), obs=y)
    >>> print(fit_mle(model, {"y": np.array([2, 4])}).estimates["chance"].round(6))
    0.3
    """
    problem = problem_of(model, data, precision, _placement(device, devices, batch_size))
    _integrate(problem, random, quadrature)
    return _maximize(problem, "likelihood", seed, starts, init, optimizer, max_steps)._announced()


def fit_map(
    model: Model,
    data: Values | None = None,
    *,
    seed: int = 0,
    starts: int | Sequence[Values] = 1,
    init: Values | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 20_000,
    random: Sequence[str] | None = None,
    quadrature: int = 1,
    precision: Precision = "float64",
    device: DeviceOption = None,
    devices: DevicesOption = None,
    batch_size: int | None = None,
) -> Fit:
    """Find the posterior mode, with the arguments of `fit_mle`.

    The mode is on the parameters' own scale, with no Jacobian, so uniform priors give the MLE.
    """
    problem = problem_of(model, data, precision, _placement(device, devices, batch_size))
    _integrate(problem, random, quadrature)
    return _maximize(problem, "mode", seed, starts, init, optimizer, max_steps)._announced()


def log_likelihood(
    model: Model,
    data: Values | None,
    values: Values,
    *,
    random: Sequence[str] | None = None,
    quadrature: int = 1,
    precision: Precision = "float64",
) -> float:
    """The log-likelihood of a model at `values`, a mapping from each parameter to its value.

    Priors are left out and counts given to `numpyro.handlers.scale` are included. Deterministic
    sites in `values` are ignored, so a fit's `estimates` can be passed as they are. Random effects
    are integrated out as in `fit_mle`, and need no values.
    """
    problem = problem_of(model, data, precision)
    _integrate(problem, random, quadrature)
    if not isinstance(values, Mapping):
        raise ValueError(f"`values` must map parameter names to values, not be {values!r}.")

    def missing(site: _sites.Site, transform: Any, shape: tuple[int, ...]) -> Any:
        if site["name"] in problem.random:
            return np.zeros(transform.inverse_shape(shape), problem.dtype)
        raise ValueError(f"`values` has no value for the parameter `{site['name']}`.")

    with problem.context():
        given = {name: value for name, value in values.items() if name not in problem.random}
        trace = problem.run(missing, exact=problem.as_parameters(given))
        for name in set(values) - set(_sites.values(trace)):
            raise ValueError(f"`values` names `{name}`, which is not a parameter of the model.")
        _checks.check_support(trace)
        _checks.check_values(problem, trace)
        edge = 1e-12 if precision == "float64" else 1e-6
        locate = partial(problem.point, given, "values", edge=edge)
        doubts = _conditioned.doubts(problem, trace)
        if problem.random:
            value, others = with_fallback(problem, partial(_integrated, point=locate()))
        else:
            value, others = _checks.checked_log_likelihood(problem, trace), []
    for text in (*doubts, *others):
        warnings.warn(text, FitWarning, stacklevel=2)
    return value


def _integrated(problem: Problem, point: Point) -> tuple[float, list[str]]:
    """The log-likelihood with the random effects integrated out, and any reason to doubt it."""
    integration = Integration(problem, point)
    if np.isnan(value := _likelihood_at(problem, integration, point)):
        raise ValueError(integration.explain("likelihood", point[integration.outer]))
    results = [] if problem.trusted else [problem.objective("likelihood").evaluate(point)]
    return value, verify(problem, "likelihood", results)


def _integrate(problem: Problem, random: Sequence[str] | None, quadrature: int) -> None:
    with problem.context(), problem.placement.together():
        problem.integrate(random, whole_number("quadrature", quadrature, 1))


def _likelihood_at(problem: Problem, integration: Integration | None, point: np.ndarray) -> float:
    if integration is None:
        return -problem.objective("likelihood").value(point)
    return -integration.objective("likelihood").value(point[integration.outer])


def _placement(device: DeviceOption, devices: DevicesOption, batch_size: int | None) -> Placement:
    size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    return Placement.of(device, devices, size)


def _maximize(
    problem: Problem,
    target: Target,
    seed: int,
    starts: int | Sequence[Values],
    init: Values | None,
    optimizer: Any,
    max_steps: int,
) -> Fit:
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
        return replace(fit, _origin=origin(seed))


def _search(
    problem: Problem,
    target: Target,
    search: Callable[[OptimizationProblem, list[Point]], list[LocalMaximum]],
    points: list[Point],
    doubts: list[str],
) -> Fit:
    """The fit from the given starts, once it is known to be of the model as written."""
    integration = Integration(problem, points[0], target) if problem.random else None
    if integration is None:
        optimization = OptimizationProblem.of(problem, target)
        maxima = search(optimization, points)
    else:
        optimization = integration.optimization_problem(target)
        maxima = search(optimization, [p[integration.outer] for p in points])
        maxima = [
            integration.lifted(maximum, optimization.objective, integration.joint, problem.values)
            for maximum in maxima
        ]
    # Of two mirror maxima, the one that the model does not doubt goes first.
    level = [p for p in maxima if not p.failure and p.result.value < maxima[0].result.value + 1e-6]
    best = next((p for p in level if not problem.doubts(p.errors.estimates)), maxima[0])
    maxima.sort(key=lambda maximum: maximum is not best)
    trace = _checks.check_at(problem, best.result.point)
    likelihood = partial(_likelihood_at, problem, integration)
    doubts = [*doubts, *_verify(problem, target, best, points[0])]
    maxima[0] = _runaway.examined(problem, optimization, best, trace)
    return Fit._build(problem, target, maxima, doubts, likelihood)


def _verify(problem: Problem, target: Target, maximum: LocalMaximum, start: Point) -> list[str]:
    """Check the maximum, and also the start, where a wrong gradient cannot hide behind a 0."""
    if problem.trusted:
        return []
    point, values = maximum.result.point, maximum.errors.estimates
    if problem.random:  # The fit has the integral, but NumPyro can give only what is integrated.
        results = [problem.objective(target).evaluate(one) for one in (point, start)]
        return verify(problem, target, results, values=values)
    # This is the compiled code that the search ran. It left any start that is not finite.
    first = descend(problem.objective(target).unscaled, start[None], 0)
    likelihood = None if target == "likelihood" else _likelihood_at(problem, None, point)
    results = [maximum.result, *filter(usable, first)]
    return verify(problem, target, results, values=values, log_likelihood=likelihood)
